"""Measure the coverage and calibration of the inspection, for the manual.

    python benchmarks/vetting.py [--catalogs DIR]

It takes about five minutes. With a folder of the real catalogues, it also compares mean
motions with the literature and tests randomly placed apertures.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.random import Generator
from regions import CircleSkyRegion, PixCoord, RectanglePixelRegion

import starclust
from starclust import analysis, simulate
from starclust._base import progress
from starclust._finders.multiscale import find_subclusters

SQUARE = RectanglePixelRegion(PixCoord(0, 0), 10, 10)
KING_CASES = {
    "100 members": simulate.King(n_stars=100, size=0.2, center=(0, 0)),
    "400 members, cut by the edge": simulate.King(
        n_stars=400, size=0.2, tidal_ratio=8, center=(4.6, 0)
    ),
    "2000 members": simulate.King(n_stars=2000, size=0.2, tidal_ratio=10, center=(0, 0)),
}
MOVING = simulate.King(n_stars=150, size=0.2)
ASTROMETRY = ("pmra", "pmdec", "parallax")
#: The cluster's mean astrometry, if the catalogue has any, and whether it gives errors.
MOTION_CASES = {
    "apart from the field": ((-9, -4, 1.2), True),
    "amid the field": ((-2, -1, 0.35), True),
    "amid the field, errors withheld": ((-2, -1, 0.35), False),
    "positions only": (None, False),
}
PROBABILITY_BINS = (0.02, 0.2, 0.5, 0.8, 0.95, 1.0)
REAL_FIELDS = {
    "NGC_2682": "m67_gaiadr3.csv",
    "NGC_188": "ngc188_gaia.fits",
    "NGC_103": "ngc103_gaiadr3.csv",
    "NGC_7419": "ngc7419_gaiaedr3.dat",
}


def search(stars: Table) -> Any:
    """Search a simulated square."""
    return starclust.find_clusters(stars, footprint=SQUARE, background="global")


def false_splits(model: simulate.Elliptical, seeds: Iterable[int]) -> float:
    """Return how often a smooth cluster is given subclusters."""
    fields = (simulate.field(model, n_stars=0, seed=seed) for seed in seeds)
    clusters = (np.column_stack([stars["x"], stars["y"]]) for stars in fields)
    return float(np.mean([bool(find_subclusters(points, points)) for points in clusters]))


def true_half_radius(model: simulate.King) -> float:
    """Return the half-member radius, by integrating astropy's King model."""
    from astropy.modeling.models import KingProjectedAnalytic1D

    radii = np.linspace(0, model.size * model.tidal_ratio, 10_000)
    enclosed = np.cumsum(radii * KingProjectedAnalytic1D(1, model.size, radii[-1])(radii))
    return float(np.interp(enclosed[-1] / 2, enclosed, radii))


def king_coverage(
    model: simulate.King, seeds: Iterable[int], mean: tuple[float, ...] | None = None
) -> dict[str, float]:
    """Return how often each 68% interval holds the truth, with astrometry if there is a `mean`."""
    truth = {
        "r_core": model.size,
        "r_tidal": model.size * model.tidal_ratio,
        "r_half": true_half_radius(model),
        "n_members": model.n_stars,
    }
    covered = []
    for seed in seeds:
        result = search(moving_field(mean, True, np.random.default_rng(seed), model))
        if len(result.clusters):
            if mean is None:
                profile = analysis.fit_profile(result, cluster=1)
            else:
                profile = analysis.inspect(result, cluster=1).profiles[1]
            estimates = (getattr(profile, name) for name in truth)
            covered.append(
                [e.low <= t <= e.high for e, t in zip(estimates, truth.values(), strict=True)]
            )
    return dict(zip(truth, np.mean(covered, axis=0).tolist(), strict=True))


def moving_field(
    mean: tuple[float, ...] | None, errors: bool, rng: Generator, model: simulate.King = MOVING
) -> Table:
    """Simulate a cluster among 4,000 field stars, with astrometry like Gaia's.

    Field stars have a spread of distances and velocities, so their proper motions are skewed and
    long-tailed and depend on parallax. Errors span a factor of 30 and grow with distance, members
    are brighter than the field, and one star in ten has no astrometry.
    """
    stars = simulate.field(model, seed=rng)
    if mean is None:
        return stars
    member, n = np.asarray(stars["true_cluster"]) == 1, len(stars)
    parallax = 1 / rng.gamma(3, 0.9, n)
    motion = (rng.normal((-12, -6), (25, 15), (n, 2)) * parallax[:, None] / 4.74) + (-1, -0.3)
    true = np.column_stack([motion, parallax])
    true[member] = rng.normal(mean, (0.08, 0.08, 0.005), (member.sum(), 3))
    faintness = rng.random(n) ** np.where(member, 0.8, 0.3 + 0.4 * np.minimum(parallax, 2))
    error = 0.02 * 30 ** faintness[:, None] * rng.uniform(0.8, 1.2, (n, 3))
    observed = rng.normal(true, error)
    observed[rng.random(n) < np.where(member, 0.03, 0.1)] = np.nan
    stars["mag"] = 13 + 7 * faintness
    for axis, name in enumerate(ASTROMETRY):
        stars[name] = observed[:, axis]
        if errors:
            stars[f"{name}_error"] = error[:, axis]
    return stars


def membership_calibration(
    mean: tuple[float, ...] | None, errors: bool, seeds: Iterable[int]
) -> tuple[list[tuple[float, float, int]], float]:
    """Return (mean probability, share of members, stars) by bin, and the coverage of the means."""
    probabilities, members, covered = [], [], []
    for seed in seeds:
        stars = moving_field(mean, errors, np.random.default_rng(seed))
        inspection = analysis.inspect(search(stars), cluster=1)
        probabilities.append(inspection.membership["probability"])
        members.append(stars["true_cluster"] == 1)
        row = inspection.clusters[0]
        for name, true in zip(ASTROMETRY, mean or (), strict=False):
            covered.append(abs(row[name].value - true) <= row[f"{name}_error"].value)
    probability, member = np.concatenate(probabilities), np.concatenate(members)
    bins = np.digitize(probability, PROBABILITY_BINS, right=True)
    chosen = [bins == k for k in range(1, len(PROBABILITY_BINS))]
    table = [(probability[c].mean(), member[c].mean(), c.sum()) for c in chosen if c.any()]
    return table, float(np.mean(covered or np.nan))


def aperture_p_values(result: Any, center: SkyCoord, radius: u.Quantity, count: int) -> np.ndarray:
    """Test random circles of 20 to 200 stars that lie outside the cluster's `radius`."""
    rng, p_values = np.random.default_rng(0), []
    stars = result._findings.frame.to_sky(result._findings.positions)
    while len(p_values) < count:
        star = stars[rng.integers(len(stars))]
        middle = star.directional_offset_by(rng.uniform(0, 360) * u.deg, 0.5 * u.arcmin)
        reach = np.sort(stars.separation(middle))[int(20 * 10 ** rng.random())]
        if middle.separation(center) > radius + reach:
            region = CircleSkyRegion(middle, reach)
            p_values.append(analysis.astrometric_test(result, region=region))
    return np.array(p_values)


def real_field(folder: Path, name: str, apertures: int) -> tuple[float, np.ndarray]:
    """Return the offset from the literature's mean motion, and the p-values of random apertures."""
    known = Table.read(folder / "lists" / "cantat_gaudin2020.csv")
    (theirs,) = known[known["Cluster"] == name]
    result = starclust.find_clusters(folder / "fields" / REAL_FIELDS[name])
    result = analysis.match_known(result, known)
    cluster = result.clusters["id"][result.clusters["name"] == name]
    (ours,) = analysis.inspect(result, cluster=cluster).clusters
    offset = np.hypot(ours["pmra"].value - theirs["pmRA*"], ours["pmdec"].value - theirs["pmDE"])
    center = SkyCoord(theirs["RA_ICRS"], theirs["DE_ICRS"], unit="deg")
    return offset, aperture_p_values(result, center, theirs["r50"] * u.deg, apertures)


def main() -> None:
    """Write the three tables."""
    from motions import write

    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--catalogs", type=Path, help="the folder with fields/ and lists/")
    parser.add_argument("--trials", type=int, default=90, help="fields per King case; apertures")
    args = parser.parse_args()
    warnings.simplefilter("ignore", starclust.StarclustWarning)

    cases = [(label, model, None) for label, model in KING_CASES.items()]
    cases += [(f"150 that move {k}", MOVING, MOTION_CASES[k][0]) for k in [*MOTION_CASES][:2]]
    rows = [["Cluster", "r_core", "r_tidal", "r_half", "n_members"]]
    for label, model, mean in cases:
        coverage = king_coverage(model, progress(range(args.trials), label), mean)
        rows.append([label, *(f"{rate:.0%}" for rate in coverage.values())])
    write("vetting_profiles", rows)

    print(f"Flat ellipses of axis ratio 4 that are split, {args.trials} each")
    for n_stars in (100, 400):
        model = simulate.Elliptical(n_stars=n_stars, axis_ratio=4)
        print(f"  {n_stars} members: {false_splits(model, range(args.trials)):.1%}")

    ranges = [f"{low} to {high:g}" for low, high in itertools.pairwise(PROBABILITY_BINS)]
    rows = [["Astrometry", *ranges, "Means"]]
    for label, case in MOTION_CASES.items():
        seeds = progress(range(max(args.trials // 6, 1)), label)
        table, covered = membership_calibration(*case, seeds)
        cells = [f"{probability:.2f}; {share:.2f}" for probability, share, _ in table]
        cells += [""] * (len(ranges) - len(cells))
        rows.append([label.capitalize(), *cells, f"{covered:.0%}" if np.isfinite(covered) else ""])
    write("vetting_members", rows)

    if args.catalogs:
        rows = [["Field", "Offset (mas/yr)", "Circles with p <= 0.05", "Circles with p <= 0.01"]]
        for name in REAL_FIELDS:
            offset, p_values = real_field(args.catalogs, name, args.trials)
            shares = (f"{np.mean(p_values <= level):.1%}" for level in (0.05, 0.01))
            rows.append([name.replace("_", " "), f"{offset:.3f}", *shares])
        write("vetting_real", rows)


if __name__ == "__main__":
    main()
