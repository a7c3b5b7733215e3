"""Measure the method comoving beside HDBSCAN, and write the tables of the manual.

Usage: python benchmarks/motions.py CATALOGUES [real] [empty] [injected] [probabilities] [speed]
"""

import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import astropy.units as u
import gaia_fields
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy import stats
from scipy.spatial import KDTree

import starclust
from starclust import simulate
from starclust._catalog import load_catalog
from starclust._catalog.astrometry import read_astrometry
from starclust._field import Frame
from starclust._finders.mixture import comoving
from starclust._finders.mixture.model.measurements import AU_PER_YEAR
from starclust._io import read_table

RESULTS = Path(__file__).parents[1] / "docs" / "results"
NAMES = ("pmra", "pmdec", "parallax")
#: Real fields whose astrometry is shuffled: sparse and dense, shallow and deep.
SHUFFLED = (
    "gaia/control_ra45_dec0.parquet",
    "gaia/control_taurus.vot",
    "gaia/control_cygnus.vot",
    "fields/ngc103_gaiadr3.csv",
    "fields/czernik30_gaiaedr3.dat",
    "gaia/ruprecht152.dat",
)
Found = tuple[list[dict[str, float]], np.ndarray]
Rows = list[list[str]]


def by_starclust(table: Table, method: str = "comoving") -> Found:
    """Return the clusters and labels."""
    result = starclust.find_clusters(table, method=method)
    columns = {
        name: result.clusters[name].value
        for name in ("ra", "dec", *NAMES)
        if name in result.clusters.colnames
    }
    return [
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ], result.labels


def five_columns(table: Table) -> tuple[np.ndarray, np.ndarray, Frame]:
    """Return the rows that have astrometry, their place in a plane with it, and the plane."""
    catalog = load_catalog(table)
    frame = Frame.around(catalog.positions)
    values = np.hstack(
        [frame.project(catalog.positions), read_astrometry(table).values[catalog.rows]]
    )
    known = np.isfinite(values).all(axis=1)
    return catalog.rows[known], values[known], frame


def describe(table: Table, labels: np.ndarray) -> list[dict[str, float]]:
    """Return the median place and motion of each group of stars."""
    rows, values, frame = five_columns(table)
    middles = [np.median(values[labels[rows] == k], axis=0) for k in range(1, labels.max() + 1)]
    places = [np.append(frame.deproject(m[None, :2])[0], m[2:]) for m in middles]
    return [dict(zip(("ra", "dec", *NAMES), place, strict=True)) for place in places]


def scaled(values: np.ndarray) -> np.ndarray:
    """Return columns less their median, over their interquartile range."""
    return (values - np.median(values, axis=0)) / stats.iqr(values, axis=0)


def by_hdbscan(table: Table) -> Found:
    """Search after Hunt & Reffert (2023): leaves at four sizes, kept if denser than the field.

    A group passes if its stars' distances to their tenth neighbour in it are shorter, at 3 sigma by
    the Mann-Whitney test, than those of the field stars next to it.
    """
    from fast_hdbscan import HDBSCAN

    rows, values, _ = five_columns(table)
    points, labels = scaled(values), np.zeros(len(table), dtype=int)
    tree = KDTree(points)
    for size in (80, 40, 20, 10):
        found = HDBSCAN(
            min_cluster_size=size, min_samples=10, cluster_selection_method="leaf"
        ).fit_predict(points)
        for k in range(found.max() + 1):
            group = np.flatnonzero(found == k)
            if len(group) <= 10 or labels[rows[group]].any():
                continue
            around = np.setdiff1d(tree.query(points[group], 50)[1], group)
            inside = KDTree(points[group]).query(points[group], 11)[0][:, -1]
            outside = tree.query(points[around], 11)[0][:, -1]
            if stats.mannwhitneyu(inside, outside, alternative="less").pvalue < stats.norm.sf(3):
                labels[rows[group]] = labels.max() + 1
    return describe(table, labels), labels


def real(folder: Path) -> Rows:
    """Score the real fields."""
    searches: dict[str, Callable[[Table], Found]] = {
        "``comoving``": by_starclust,
        "HDBSCAN": by_hdbscan,
        "``multiscale``, by place alone": lambda table: by_starclust(table, "multiscale"),
    }
    tables = {name: read_table(folder / name) for name in gaia_fields.field_names(folder)}
    rows = [["Search", "Clusters found", "Other detections", "Median member F1", "Missed"]]
    for label, search in searches.items():
        scores = [gaia_fields.score(folder, name, t, *search(t)) for name, t in tables.items()]
        found, missed, others, f1 = (
            [item for score in scores for item in getattr(score, part)]
            for part in ("found", "missed", "others", "f1")
        )
        print(label, {n: len(s.others) for n, s in zip(tables, scores, strict=True) if s.others})
        names = ", ".join(missed) if len(missed) <= 5 else str(len(missed))
        total = len(found) + len(missed)
        rows.append(
            [label, f"{len(found)} of {total}", str(len(others)), f"{np.median(f1):.2f}", names]
        )
    return rows


def bare_field(path: Path) -> Table:
    """Return a real field's stars that have astrometry, less the members of its clusters."""
    table = read_table(path)
    catalog, astrometry = load_catalog(table), read_astrometry(table)
    # A group that peaks beyond the edge is not listed, but its stars are no field stars either.
    with mock.patch.object(comoving, "_within_field", lambda _sky, _motions, group, _: group):
        probability = starclust.find_clusters(table, method="comoving").probability
    is_field = np.random.default_rng(0).random(len(table)) > probability
    keep = (is_field & np.isfinite(astrometry.values[:, 0]))[catalog.rows]
    rows = catalog.rows[keep]
    columns = [
        *catalog.positions[keep].T,
        *astrometry.values[rows].T,
        *np.sqrt(astrometry.variances[rows]).T,
    ]
    return Table(columns, names=["ra", "dec", *NAMES, *(f"{name}_error" for name in NAMES)])


def shuffled(table: Table, rng: np.random.Generator) -> Table:
    """Return a field in which each place has the astrometry of another."""
    mixed = table[rng.permutation(len(table))]
    mixed["ra"], mixed["dec"] = table["ra"], table["dec"]
    return mixed


def simulated(n_stars: int, seed: int, *clusters: object, size: float = 1) -> Table:
    """Return a simulated field in a random direction near the Galactic plane."""
    rng = np.random.default_rng([seed, n_stars])
    center = SkyCoord(rng.uniform(0, 360), rng.normal(0, 20), unit="deg", frame="galactic")
    return simulate.field(
        clusters,
        n_stars=n_stars,
        size=size * u.deg,
        center=center,
        astrometry=True,
        correlations=True,
        seed=rng,
    )


def empty_fields(folder: Path, first_seed: int) -> Iterator[tuple[str, Iterator[Table]]]:
    """Yield each kind of field without clusters, and its instances."""
    rng = np.random.default_rng(first_seed)
    for n_stars, trials in (1000, 100), (10_000, 20):
        seeds = range(first_seed, first_seed + trials)
        yield f"Simulated, {n_stars:,} stars", (simulated(n_stars, seed) for seed in seeds)
    bare = [bare_field(folder / name) for name in SHUFFLED]
    yield "Real, astrometry shuffled", (shuffled(t, rng) for t in bare for _ in range(10))


def empty(folder: Path) -> Rows:
    """Count the fields without clusters that raise a false alarm."""
    rows = [["Fields", "With a false alarm"]]
    for label, tables in empty_fields(folder, first_seed=5000):
        alarms = [len(by_starclust(table)[0]) > 0 for table in tables]
        rows.append([label, f"{sum(alarms)} of {len(alarms)}"])
    return rows


def with_cluster(field: Table, n: int, rng: np.random.Generator) -> tuple[Table, np.ndarray]:
    """Add a Plummer sphere of 2 pc and 0.5 km/s at 1 to 3 kpc that moves like a field star there.

    Its members, which the second array marks, have the errors of random field stars.
    """
    parallax = 1 / rng.uniform(1, 3)
    like = field[
        rng.choice(
            np.argsort(np.hypot(field["parallax"] - parallax, field["parallax_error"]))[:100]
        )
    ]
    frame = Frame.around(np.column_stack([field["ra"], field["dec"]]))
    points = frame.project(np.column_stack([field["ra"], field["dec"]]))
    radii = 2 * parallax * u.mrad.to(u.arcmin) / np.sqrt(1 / rng.uniform(0, 0.95, n) - 1)
    turn = rng.uniform(0, 2 * np.pi, n)
    places = rng.choice(points) / 2 + radii[:, None] * np.column_stack([np.cos(turn), np.sin(turn)])
    members = field[rng.choice(len(field), n)]
    members["ra"], members["dec"] = frame.deproject(places).T
    spread = 0.5 / AU_PER_YEAR * parallax
    for name, mean, own in (
        ("pmra", like["pmra"], spread),
        ("pmdec", like["pmdec"], spread),
        ("parallax", parallax, 0),
    ):
        members[name] = rng.normal(mean, np.hypot(own, members[f"{name}_error"]))
    members = members[KDTree(points).query(places)[0] < 1]  # those within the field
    return vstack([field, members]), np.arange(len(field) + len(members)) >= len(field)


def injected(folder: Path, trials: int = 30) -> Rows:
    """Find poor clusters in the field of NGC 103: a detection must be mostly of their stars."""
    field, rng = bare_field(folder / "fields/ngc103_gaiadr3.csv"), np.random.default_rng(7)
    rows = [["Members", "``comoving``", "HDBSCAN"]]
    for n in (15, 25):
        found = np.zeros(2)
        for _ in range(trials):
            table, is_member = with_cluster(shuffled(field, rng), n, rng)
            for k, search in enumerate((by_starclust, by_hdbscan)):
                labels = search(table)[1]
                found[k] += any((np.bincount(labels, is_member) > np.bincount(labels) / 3)[1:])
        rows.append([str(n), *(f"{count:.0f} of {trials}" for count in found)])
    return rows


def probabilities(_: Path) -> Rows:
    """Compare the probabilities with the share of true members, in clusters of many kinds."""
    rng, given, truth = np.random.default_rng(3), [], []
    for seed in range(40):
        model = (simulate.King, simulate.Gaussian, simulate.Elliptical)[seed % 3]
        distance = rng.uniform(0.8, 5) * u.kpc
        size = (rng.uniform(1.5, 4) * u.pc / distance).to(u.arcmin, u.dimensionless_angles())
        cluster = model(n_stars=int(rng.uniform(60, 400)), size=size, distance=distance)
        table = simulated(4000, seed, cluster, size=0.7)
        given.append(starclust.find_clusters(table, method="comoving").probability)
        truth.append(table["true_cluster"] > 0)
    p, is_member = np.concatenate(given), np.concatenate(truth)
    rows = [["Probability", "Stars", "Their mean probability", "Share of true members"]]
    for low in (0.1, 0.3, 0.5, 0.7, 0.9):
        some = (low <= p) & (p < low + 0.2)
        shares = (f"{values[some].mean():.2f}" for values in (p, is_member))
        rows.append([f"{low:.1f} to {min(low + 0.2, 1):.1f}", f"{some.sum():,}", *shares])
    return rows


def crowded_sky(n_stars: int) -> Table:
    """Return a field of 10,000 stars to the square degree, with a cluster in each of those."""
    rng, width = np.random.default_rng(1), np.sqrt(n_stars / 10_000)
    clusters = [
        simulate.King(
            n_stars=100,
            size=2 * u.arcmin,
            center=rng.uniform(-0.45, 0.45, 2) * width * u.deg,
            distance=rng.uniform(1, 3) * u.kpc,
        )
        for _ in range(max(n_stars // 10_000, 1))
    ]
    return simulated(n_stars, 1, *clusters, size=width)


def speed(_: Path) -> Rows:
    """Return the CPU time of a search and of one fit by fast_hdbscan: the best of three runs."""
    from fast_hdbscan import HDBSCAN

    def seconds(work: Callable[[], object]) -> float:
        return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))

    rows = [["Stars", "``comoving`` (s)", "One fast_hdbscan fit (s)", "Ratio"]]
    for n in (2000, 10_000, 100_000, 1_000_000):  # the first only warms both up
        table = crowded_sky(n)
        points = scaled(five_columns(table)[1])
        ours = seconds(lambda t=table: starclust.find_clusters(t, method="comoving"))
        peer = seconds(lambda p=points: HDBSCAN(min_cluster_size=20, min_samples=10).fit(p))
        rows.append([f"{n:,}", f"{ours:.1f}", f"{peer:.1f}", f"{ours / peer:.2f}"])
    return [rows[0], *rows[2:]]


def write(name: str, rows: Rows) -> None:
    """Print a table, and store it for the manual."""
    table = Table(rows=rows[1:], names=rows[0])
    table.pprint_all()
    table.write(RESULTS / f"{name}.rst", format="ascii.rst", overwrite=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", starclust.StarclustWarning)
    parts = {part.__name__: part for part in (real, empty, injected, probabilities, speed)}
    for chosen in sys.argv[2:] or parts:
        write(f"motions_{chosen}", parts[chosen](Path(sys.argv[1])))
