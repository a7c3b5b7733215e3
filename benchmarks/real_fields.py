"""Score the default search on real fields, and measure whether it gives the same answer twice.

    python benchmarks/real_fields.py FOLDER [--turns 2] [--method NAME]

FOLDER holds the catalogues, with ``known.csv`` and ``known_motions.csv``. It takes about four CPU
minutes. The scorecard sums up both tables for the manual.
"""

import argparse
import warnings
from collections.abc import Iterable
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.optimize import linear_sum_assignment
from scipy.special import comb

import starclust

FOLDERS = ("fields", "gaia", "deep", "young")
OPTIONS = {
    "young/w5_koenig2008.csv": {"where": 'Type != "III"'},
    "deep/eridanus2_hst.cat": {"columns": ["col1", "col2"], "frame": "plane"},
}
#: Objects that the two lists lack: name, RA, Dec, and the arcminutes within which to match them.
MORE = {
    "deep/delve6_decam.fits": [("DELVE 6", 33.07, -66.056, 2)],
    "wide/orionA_2mass.fits": [
        ("NGC 1977", 83.887, -4.830, 10),
        ("L1641S", 85.620, -8.150, 10),
        ("KMS 35", 84.475, -6.956, 10),
    ],
    "young/w5_koenig2008.csv": [("IC 1848", 42.855, 60.419, 5), ("AFGL 4029", 45.385, 60.487, 5)],
    "young/cra_esplin2022_mrt.txt": [("Coronet", 285.475, -36.953, 10)],
}
#: Single clusters with lumpy wings, which are turned four times as often as the other fields.
OFTEN = ("fields/m67_gaiadr3.csv", "fields/ngc103_gaiadr3.csv")
#: An object is matched within its listed radius, or this many arcminutes if that is more.
LEAST_RADIUS = 2


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """Return the adjusted Rand index of two labellings, over the rows that neither marks -1."""
    both = (first >= 0) & (second >= 0)
    table = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(table, (first[both], second[both]), 1)
    rows, columns = (comb(table.sum(axis=axis), 2).sum() for axis in (0, 1))
    chance, most = rows * columns / comb(both.sum(), 2), (rows + columns) / 2
    return np.nan if np.isclose(most, chance) else (comb(table, 2).sum() - chance) / (most - chance)


def repeatability(result: starclust.Result, method: str, turns: int) -> tuple[str, float]:
    """Turn the stars by random angles, leave out 1%, and compare every two searches.

    Returns the range of the number of detections, and the mean `agreement`, or NaN if none.
    """
    points = result._findings.positions
    searched = np.isfinite(points[:, 0])
    runs, counts = [np.where(searched, result.labels, -1)], [len(result.clusters)]
    for turn in range(turns):
        rng = np.random.default_rng([3, turn])
        kept = searched & (rng.random(len(points)) > 0.01)
        turned = points[kept] @ [1, 1j] * np.exp(2j * np.pi * rng.random())
        again = starclust.find_clusters(Table({"x": turned.real, "y": turned.imag}), method=method)
        runs.append(np.full(len(points), -1))
        runs[-1][kept] = again.labels
        counts.append(len(again.clusters))
    indices = [x for pair in combinations(runs, 2) if np.isfinite(x := agreement(*pair))]
    turned = "-".join(map(str, sorted({min(counts[1:]), max(counts[1:])})))
    return turned, float(np.mean(indices)) if indices else np.nan


def listed(folder: Path) -> dict[str, list[tuple[str, float, float, float]]]:
    """Return the objects that are known in each file."""
    objects: dict[str, list] = {}
    for row in Table.read(folder / "known.csv"):
        objects[row["file"]] = [(row["name"], row["ra"], row["dec"], row["radius_arcmin"])]
    named = set(objects)
    for row in Table.read(folder / "known_motions.csv"):
        if row["wanted"] and row["file"] not in named:
            entry = row["name"], row["ra"], row["dec"], row["r50_arcmin"]
            objects.setdefault(row["file"], []).append(entry)
    return {file: objects.get(file, []) + MORE.get(file, []) for file in objects | MORE}


def field_files(folder: Path) -> list[str]:
    """Return the files of the fields, relative to the folder."""
    paths = [path for name in FOLDERS for path in sorted((folder / name).iterdir())]
    return [*(path.relative_to(folder).as_posix() for path in paths), "wide/orionA_2mass.fits"]


class Score(NamedTuple):
    """What the search of one field found and missed, and what `repeatability` says of it."""

    n_stars: int
    found: list[str]
    missed: list[str]
    n_detections: int
    turned: str
    agreement: float


def score_field(folder: Path, method: str, turns: int, file: str) -> Score:
    """Search a field, and match each listed object, the smallest first, to one detection."""
    result = starclust.find_clusters(folder / file, method=method, **OPTIONS.get(file, {}))
    clusters, found, missed = result.clusters, {}, []
    for name, ra, dec, radius in sorted(listed(folder).get(file, []), key=lambda entry: entry[3]):
        center = SkyCoord(ra, dec, unit="deg")
        offsets = center.separation(SkyCoord(clusters["ra"], clusters["dec"])).arcmin
        near = [k for k in np.flatnonzero(offsets < max(radius, LEAST_RADIUS)) if k not in found]
        if near:
            found[near[0]] = f"{name} ({near[0] + 1}, {offsets[near[0]]:.1f}')"
        else:
            missed.append(name)
    hits, repeated = [found[k] for k in sorted(found)], repeatability(result, method, turns)
    return Score(clusters.meta["n_searched"], hits, missed, len(clusters), *repeated)


def turned_columns(turned: str, agreement: float) -> dict[str, str]:
    """Return the columns that show what `repeatability` measured."""
    return {"Turned": turned, "Agreement": "none" if np.isnan(agreement) else f"{agreement:.2f}"}


def fields_table(folder: Path, method: str, turns: int) -> Iterable[dict]:
    """Search every field."""
    for file in field_files(folder):
        score = score_field(folder, method, turns * (4 if file in OFTEN else 1), file)
        yield {
            "Field": Path(file).stem,
            "Stars": f"{score.n_stars:,}",
            "Found (rank, offset)": ", ".join(score.found),
            "Missed": ", ".join(score.missed),
            "Detections": score.n_detections,
            **turned_columns(score.turned, score.agreement),
        }


def recovered(labels: np.ndarray, groups: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the groups that a detection of their own matches at F1 above 0.5, and the others."""
    labels, groups = labels[groups != "X"], groups[groups != "X"]
    names = sorted(set(groups) - {"U"})
    theirs, ours = groups == np.c_[names], labels == np.c_[1 : labels.max() + 1]
    f1 = 2 * (1.0 * theirs) @ ours.T / (theirs.sum(axis=1)[:, None] + ours.sum(axis=1))
    rows, columns = linear_sum_assignment(f1 > 0.5, maximize=True)
    hits = [names[row] for row in rows[f1[rows, columns] > 0.5]]
    return hits, [name for name in names if name not in hits]


def groups_table(folder: Path, method: str, turns: int) -> Iterable[dict]:
    """Compare with the groups of young stars of Getman et al. (2018)."""
    stars = Table.read(folder / "labelled" / "sfincs_getman2018.csv")
    for region in stars.group_by("region").groups:
        result = starclust.find_clusters(region, method=method)
        groups = np.array(region["group"].filled("X"))
        hits, misses = recovered(result.labels, groups)
        finer = result.with_method(starclust.Multiscale(detail=2))
        yield {
            "Region": region["region"][0],
            "Stars": f"{len(region):,}",
            "Found": " ".join(hits),
            "Missed": " ".join(misses),
            "Detections": len(result.clusters),
            **turned_columns(*repeatability(result, method, turns)),
            "Found at detail 2": " ".join(recovered(finer.labels, groups)[0]),
            "Detections at 2": len(finer.clusters),
        }


def main() -> None:
    """Print the two tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder of real catalogues")
    parser.add_argument("--turns", type=int, default=2, help="further searches of each field")
    parser.add_argument("--method", default="multiscale")
    args = parser.parse_args()
    warnings.simplefilter("ignore", starclust.StarclustWarning)  # of repeated positions
    for table in (groups_table, fields_table):
        Table(rows=list(table(args.folder, args.method, args.turns))).pprint_all()


if __name__ == "__main__":
    main()
