"""The real Gaia fields, and how a search of one is scored against the published clusters."""

import csv
from dataclasses import dataclass, field
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, angular_separation
from astropy.table import Table

from starclust._catalog import load_catalog
from starclust._vocabulary.names import find_column

CONTROL_WITHOUT_ENTRY = "gaia/control_ra45_dec0.parquet"


@dataclass
class Score:
    """The wanted clusters found and missed, the other detections, and the members' F1."""

    found: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    others: list[int] = field(default_factory=list)
    f1: list[float] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)


def read_rows(path: Path) -> list[dict[str, str]]:
    """Return the rows of a CSV file."""
    with path.open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def field_names(folder: Path) -> list[str]:
    """Return the files of the fields."""
    listed = (row["file"] for row in read_rows(folder / "known_motions.csv"))
    return list(dict.fromkeys([*listed, CONTROL_WITHOUT_ENTRY]))


def listed_objects(folder: Path, name: str | None = None) -> list[dict[str, str]]:
    """Return the objects listed for one field, or for all, the harder ones among them."""
    harder = read_rows(folder / "hard" / "known.csv")
    rows = read_rows(folder / "known_motions.csv")
    rows += [row | {"file": f"hard/{row['file']}"} for row in harder]
    return [row for row in rows if name in (None, row["file"])]


def is_within_half_radius(table: Table, known: dict[str, str]) -> np.ndarray:
    """Mark the rows that lie within the listed half-member radius of an object."""
    catalog, is_within = load_catalog(table), np.zeros(len(table), dtype=bool)
    center = np.radians([float(known["ra"]), float(known["dec"])])
    angles = angular_separation(*np.radians(catalog.positions.T), *center)
    is_within[catalog.rows] = np.degrees(angles) * 60 < float(known["r50_arcmin"])
    return is_within


def best_f1(labels: np.ndarray, is_member: np.ndarray) -> float:
    """Return the F1 of the cluster that agrees best with some members, or 0 if there is none."""
    both = np.bincount(labels, is_member)
    return float(np.max((2 * both / (np.bincount(labels) + is_member.sum()))[1:], initial=0))


def mismatch(cluster: dict[str, float], known: dict[str, str]) -> float:
    """Return the worst offset in place, motion and parallax, as a share of what is allowed."""
    ra, dec, r50, pmra, pmdec, parallax = (
        float(known[name]) for name in ("ra", "dec", "r50_arcmin", "pmra", "pmdec", "parallax")
    )
    angle = angular_separation(*np.radians([cluster["ra"], cluster["dec"], ra, dec]))
    in_place = np.degrees(angle) * 60 / max(1.5 * r50, 2)
    if "pmra" not in cluster:
        return in_place
    return (
        max(
            in_place,
            np.hypot(cluster["pmra"] - pmra, cluster["pmdec"] - pmdec) / (0.35 + 0.5 * parallax),
            abs(cluster["parallax"] - parallax) / (0.15 + 0.15 * parallax),
        )
        if np.isfinite(cluster["pmra"])
        else np.inf
    )


def score(
    folder: Path, name: str, table: Table, clusters: list[dict[str, float]], labels: np.ndarray
) -> Score:
    """Score the clusters of one field, whose ids count from 1."""
    known = listed_objects(folder, name)
    pairs = [(mismatch(c, row), k + 1, row) for k, c in enumerate(clusters) for row in known]
    result, taken = Score(), {}
    # The wanted entries go first, as another list may have the same cluster by another name.
    for offset, number, row in sorted(pairs, key=lambda p: (p[2]["wanted"] == "0", p[0])):
        if offset <= 1 and number not in result.names and row["name"] not in taken:
            result.names[number], taken[row["name"]] = row["name"], number
    for row in known:
        if row["wanted"] == "1":
            (result.found if row["name"] in taken else result.missed).append(row["name"])
    result.others = [k + 1 for k in range(len(clusters)) if k + 1 not in result.names]
    for row in read_rows(folder / "members" / "index.csv"):
        if row["file"] == name:
            result.f1.append(_f1(table, labels, Table.read(folder / row["members"])))
    return result


def _f1(table: Table, labels: np.ndarray, members: Table) -> float:
    """Return the F1 of the cluster that agrees best with a list, among stars of G < 18."""
    catalog, listed = load_catalog(table), load_catalog(members[members["PMemb"] > 0.5])
    magnitude = table[find_column(table, ["phot_g_mean_mag", "Gmag"])]
    is_bright = np.ma.filled(np.ma.array(magnitude) < 18, False)[catalog.rows]
    stars = SkyCoord(*catalog.positions[is_bright].T, unit="deg")
    _, apart, _ = stars.match_to_catalog_sky(SkyCoord(*listed.positions.T, unit="deg"))
    is_listed, labels = apart < 1 * u.arcsec, labels[catalog.rows[is_bright]]
    return best_f1(labels, is_listed)
