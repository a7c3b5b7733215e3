"""What the report says about the clusters, in the plain types of JSON."""

from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import QTable

from starclust._base import Floats
from starclust._results import Findings
from starclust._results.summary import headline
from starclust.analysis._measurements import Dossier

#: The columns of the table, from the inspection or else the search: their headings and formats.
SHOWN = {
    "id": ("id", "d"),
    "name": ("name", "s"),
    "flags": ("flags", "s"),
    "significance": ("sigma", ".1f"),
    "false_alarm": ("false alarm", ".1g"),
    "n_members": ("members", ".0f"),
    "r_half": ("r half", ".3g"),
    "pmra": ("pmra", ".2f"),
    "pmdec": ("pmdec", ".2f"),
    "parallax": ("parallax", ".3f"),
    "distance_modulus": ("modulus", ".2f"),
}
CURVE_POINTS = 40


def on_map(findings: Findings, points: Floats) -> Floats:
    """Turn points of the search's plane, whose x runs west on the sky, into those of the map."""
    return points * (-1, 1) if findings.frame.on_sky else points


def center_of(findings: Findings, dossier: Dossier) -> Floats:
    """Return a cluster's fitted centre in the plane of the search."""
    return findings.frame.project(np.asarray(dossier.fitted.profile.center)[None])[0]


def summary(findings: Findings, n_inspected: int) -> str:
    """Return the line below the title."""
    is_all = n_inspected == len(findings.clusters)
    return headline(findings, "" if is_all else f"{n_inspected:,} inspected")


def table(findings: Findings, inspected: QTable) -> list[dict[str, Any]]:
    """Return each column with its values to sort by and its texts to show."""
    found = findings.clusters[np.isin(findings.clusters["id"], inspected["id"])]
    columns = []
    for name, (heading, form) in SHOWN.items():
        source = next((t for t in (inspected, found) if name in t.colnames), None)
        if source is None:
            continue
        values = _texts(source[name]) if form == "s" else np.asarray(source[name]).tolist()
        if name == "flags":
            both = zip(_texts(found[name]), values, strict=True)
            values = [
                ", ".join(filter(None, f"{a},{b}".split(","))).replace("_", " ") for a, b in both
            ]
        values = [value if form == "s" or np.isfinite(value) else None for value in values]
        columns.append(
            {
                "key": name,
                "heading": heading,
                "unit": str(source[name].unit or "").replace(" ", ""),
                "description": source[name].info.description or "",
                "is_text": form == "s",
                "values": values,
                "texts": ["" if value is None else format(value, form) for value in values],
            }
        )
    return columns


def _texts(column: Any) -> list[str]:
    return [text or "" for text in column.tolist()]


def cluster_view(findings: Findings, dossier: Dossier) -> dict[str, Any]:
    """Return the place of a cluster on the map, its radial profile and its isochrone."""
    profile = dossier.fitted.profile
    rings = {name: u.Quantity(column).value for name, column in profile.table.columns.items()}
    radius = dossier.fitted.ring_radii
    curve = np.geomspace(radius[0] / 2, rings["r_outer"][-1], CURVE_POINTS)
    is_fitted = np.isfinite(profile.n_members.value)
    track = np.empty((0, 2)) if dossier.isochrone is None else dossier.isochrone
    return {
        "id": dossier.id,
        "name": dossier.name,
        "center": on_map(findings, center_of(findings, dossier)).tolist(),
        "reach": dossier.map_reach,
        "of_members": dossier.fitted.of_members,
        "rings": {
            "r": _short(radius),
            **{name: _short(rings[name]) for name in ("density", "density_low", "density_high")},
        },
        "king": {
            "r": _short(curve) if is_fitted else [],
            "density": _short(dossier.fitted.density("king", curve)) if is_fitted else [],
        },
        "isochrone": {"color": _short(track[:, 0]), "magnitude": _short(track[:, 1], 5)},
    }


def field_view(findings: Findings) -> dict[str, Any]:
    """Return the view that shows everything."""
    low, high = np.reshape(shapely.bounds(findings.footprint), (2, 2))
    center = on_map(findings, (low + high) / 2).tolist()
    return {"id": None, "name": "", "center": center, "reach": 0.52 * float(np.max(high - low))}


def _short(values: Floats, digits: int = 4) -> list[float | None]:
    """Round values, with None for a gap: JSON has no NaN."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]
