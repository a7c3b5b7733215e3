"""Measure what a map of dust or depth gains, for the manual.

    python benchmarks/templates.py [--trials N] [--catalogs DIR]

A trial takes about a second. With a folder of the real catalogues, it also searches Orion A with
and without the Planck map. The tables go to docs/results.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from motions import write
from numpy.random import Generator
from scipy import ndimage

import starclust
from starclust._base import Floats, progress

#: The field is a square degree, and the map has this many pixels a side.
SIDE = 240
N_STARS = 12_000
#: The Gaussian sigma, in pixels, over which the dust is smooth, and of the cluster.
DUST_SCALE = 5.0
CLUSTER_SIGMA = 4.0
N_MEMBERS = 65
ORION = {
    "ONC": (83.819, -5.390),
    "NGC 1977": (83.887, -4.830),
    "L1641S": (85.620, -8.150),
    "KMS 35": (84.475, -6.956),
}


@dataclass(frozen=True)
class Case:
    """What hides stars, the blur and noise of its map, and where the clusters are.

    Three are put anywhere, or one on the map's peak or in its trough.
    """

    cause: str | None = "dust"
    blur: float = 0
    noise: float = 0
    place: str = "anywhere"


CASES = {
    "Dust, exact map": Case(),
    "Dust, blurred and noisy map": Case(blur=2, noise=0.1),
    "Dust, cluster in the clearest spot": Case(place="trough"),
    "Covered fraction from 0 to 1": Case(cause="coverage"),
    "Cluster on the peak of an unrelated map": Case(cause=None, place="peak"),
}


def projection() -> WCS:
    """Return the WCS of the simulated maps."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("GLON-TAN", "GLAT-TAN"), (160, -20)
    wcs.wcs.crpix, wcs.wcs.cdelt = [(SIDE + 1) / 2] * 2, (-1 / SIDE, 1 / SIDE)
    return wcs


def simulate(case: Case, rng: Generator) -> tuple[Floats, Floats, Floats, fits.ImageHDU]:
    """Return the pixels of field stars, of members and of their centres; and the map."""
    clouds = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), DUST_SCALE, mode="wrap")
    # Log-normal extinction, behind which the counts vary five-fold from the 5th to 95th percentile.
    values = np.exp(0.45 * clouds / clouds.std())
    if case.cause == "coverage":
        values = np.clip(clouds / clouds.std() + 1, 0, 1)
    stars = rng.uniform(-0.5, SIDE - 0.5, (10 * N_STARS, 2))
    if case.cause == "dust":
        depth = ndimage.map_coordinates(values, stars.T[::-1], order=1, mode="nearest")
        stars = stars[rng.random(len(stars)) < np.exp(-depth)]
    elif case.cause == "coverage":
        stars = stars[rng.random(len(stars)) < values[*np.rint(stars.T[::-1]).astype(int)]]
    centers = SIDE * (rng.uniform(0.1, 0.4, (3, 2)) + np.array([[0, 0], [0.5, 0], [0, 0.5]]))
    if case.place != "anywhere":
        inner = values[12:-12, 12:-12] * (1 if case.place == "peak" else -1)
        centers = 12.0 + np.array([np.unravel_index(inner.argmax(), inner.shape)[::-1]])
    members = rng.normal(np.repeat(centers, N_MEMBERS, axis=0), CLUSTER_SIGMA)
    seen = ndimage.gaussian_filter(values, case.blur) + rng.normal(0, case.noise, clouds.shape)
    return stars[:N_STARS], members, centers, fits.ImageHDU(seen, projection().to_header())


def trial(case: Case, rng: Generator) -> list[float]:
    """Return the share of clusters found, and if anything else is: without the map, and with it."""
    stars, members, centers, template = simulate(case, rng)
    wcs, outcome = projection(), []
    for given in (None, template):
        result = starclust.find_clusters(
            wcs.pixel_to_world(*np.vstack([stars, members]).T), template=given
        )
        found = SkyCoord(result.clusters["ra"], result.clusters["dec"])
        apart = found[:, None].separation(wcs.pixel_to_world(*centers.T).icrs)
        is_near = apart.deg < 2 * CLUSTER_SIGMA / SIDE
        outcome += [is_near.any(axis=0).mean(), not is_near.any(axis=1).all()]
    return outcome


def orion(catalogs: Path) -> list[list[str]]:
    """Return what is found in Orion A without and with the Planck map."""
    stars = catalogs / "wide" / "orionA_2mass.fits"
    planck = catalogs / "maps" / "planck_ebv_nside256_ring_icrs.fits.gz"
    places = SkyCoord(list(ORION.values()), unit="deg")
    rows = [["Background", "Map explains", "Detections", *ORION]]
    for background, template in itertools.product(("local", "global"), (None, planck)):
        clusters = starclust.find_clusters(stars, background=background, template=template).clusters
        nearest, apart, _ = places.match_to_catalog_sky(SkyCoord(clusters["ra"], clusters["dec"]))
        members = [f"{n:.0f}" for n in clusters["n_excess"][nearest]]
        explained = f"{clusters.meta['template']['explained']:.0%}" if template else "no map"
        shown = np.where(apart < 6 * u.arcmin, members, "missed").tolist()
        rows.append([background, explained, str(len(clusters)), *shown])
    return rows


def main() -> None:
    """Run the trials and write the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=20, help="fields for each case")
    parser.add_argument("--catalogs", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore", starclust.StarclustWarning)
    rows = [["Case", "Fields", "Found, no map", "False, no map", "Found, map", "False, map"]]
    for number, (name, case) in enumerate(CASES.items()):
        seeds = progress(range(args.trials), name)
        outcomes = [trial(case, np.random.default_rng([number, seed])) for seed in seeds]
        row = [name, str(args.trials)]
        for found, false in np.reshape(np.sum(outcomes, axis=0), (2, 2)):
            row += [f"{found / args.trials:.0%}", f"{false:.0f}"]
        rows.append(row)
    write("templates", rows)
    if args.catalogs:
        write("templates_orion", orion(args.catalogs))


if __name__ == "__main__":
    main()
