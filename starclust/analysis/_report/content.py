"""What the report says about the clusters, in the plain types of JSON."""

from typing import Any

import astropy.units as u
import numpy as np
import shapely

from starclust._base import Floats
from starclust._plotting.maps import cluster_outlines
from starclust._results import Findings
from starclust._results.summary import headline, one_line
from starclust.analysis._measurements import Dossier
from starclust.analysis._report.digest import Entry

#: The King profile is drawn through this many points.
CURVE_POINTS = 40
#: A view is this many times as wide as the area that it is to show.
MARGIN = 1.04
#: The map labels this many clusters at most, with names of at most this many letters.
MOST_LABELS, LONGEST_NAME = 300, 20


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


def table(entries: list[Entry]) -> list[dict[str, Any]]:
    """Return the columns of the list of clusters; the position is left to the card."""
    columns = [entry._asdict() for entry in entries if entry.key not in ("ra", "dec", "x", "y")]
    for column in columns:
        del column["remarks"]
        if column["key"] == "flags":
            column["texts"] = [text.replace("_", " ") for text in column["texts"]]
    return columns


def labels(findings: Findings) -> list[dict[str, Any]]:
    """Return the label of each cluster on the map, and the top and bottom of its outline."""
    clusters = findings.clusters[:MOST_LABELS]
    names = clusters["name"].tolist() if "name" in clusters.colnames else [""] * len(clusters)
    found = []
    for number, name, shape in zip(clusters["id"], names, cluster_outlines(findings), strict=False):
        if shape.is_empty:
            continue
        body = max(shapely.get_parts(shape), key=shapely.area)
        corners = on_map(findings, shapely.get_coordinates(body))
        found.append(
            {
                "id": int(number),
                "text": f"{number} {one_line(name)[:LONGEST_NAME]}".strip(),
                "top": corners[corners[:, 1].argmax()].tolist(),
                "bottom": corners[corners[:, 1].argmin()].tolist(),
            }
        )
    return found


def cluster_view(findings: Findings, dossier: Dossier) -> dict[str, Any]:
    """Return the place of a cluster on the map, its radial profile and its isochrone."""
    profile = dossier.fitted.profile
    rings = {name: u.Quantity(column).value for name, column in profile.table.columns.items()}
    radius = dossier.fitted.ring_radii
    curve = np.geomspace(radius[0] / 2, rings["r_outer"][-1], CURVE_POINTS)
    is_fitted = np.isfinite(profile.n_members.value)
    track = np.empty((0, 2)) if dossier.isochrone is None else dossier.isochrone
    center = center_of(findings, dossier)
    low, high = center - dossier.map_reach, center + dossier.map_reach
    if findings.names_members:  # their hull is wide enough, and may lie to one side of the centre
        hull = findings.boundaries[findings.clusters["id"].tolist().index(dossier.id)]
        low, high = np.reshape(hull.buffer(hull.length / 30).bounds, (2, 2))
    return {
        "id": dossier.id,
        "name": dossier.name,
        "center": on_map(findings, center).tolist(),
        **_frame(findings, low, high),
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
    frame = _frame(findings, np.full(2, -np.inf), np.full(2, np.inf))
    return {"id": None, "name": "", "center": frame["middle"], **frame}


def _frame(findings: Findings, low: Floats, high: Floats) -> dict[str, list[float]]:
    """Return the middle and the half sides of a map of the observed part of a box."""
    low, high = np.clip([low, high], *np.reshape(findings.footprint.bounds, (2, 2)))
    middle = on_map(findings, (low + high) / 2)
    return {"middle": middle.tolist(), "reach": (MARGIN * (high - low) / 2).tolist()}


def _short(values: Floats, digits: int = 4) -> list[float | None]:
    """Round values, with None for a gap: JSON has no NaN."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]
