"""How ``release_8986dda.tar.xz`` was made: results by motion, by isochrone and from an image.

Never make it anew. It was run with ``PYTHONPATH`` set to an export of commit 8986dda, on simulated
stars, and with coarse maps and figures to keep it small. Beside each folder, ``NAME.npz`` holds
what that release had in memory, so that the tests need not trust today's reader for the truth.
"""

import tarfile
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import starclust
from starclust import analysis, simulate
from starclust._field import field
from starclust._plotting import figures

CENTER = SkyCoord(120, -30, unit="deg")


def by_motion():
    cluster = simulate.Gaussian(n_stars=80, size=2 * u.arcmin)
    stars = simulate.field(
        cluster, n_stars=700, size=30 * u.arcmin, center=CENTER, astrometry=True, seed=1
    )
    stars["source_id"] = 2**62 + np.arange(len(stars))
    known = Table({"name": ["Found", "Missed"], "ra": [120, 120.2], "dec": [-30, -30.2]})
    return analysis.match_known(starclust.find_clusters(stars, method="comoving"), known)


def by_isochrone():
    """A dwarf galaxy at a distance modulus of 19.5, on a made-up isochrone."""
    knots, mass = [0.3, 0.5, 0.7, 0.76, 0.78, 0.795, 0.8], np.linspace(0.3, 0.8, 101)
    g = np.interp(mass, knots, [10, 8, 5.2, 4, 3.3, 0.5, -2])
    r = g - np.interp(mass, knots, [1.1, 0.7, 0.3, 0.22, 0.45, 0.6, 1.1])
    dwarf = simulate.Gaussian(n_stars=40, size=1 * u.arcmin)
    stars = simulate.field(dwarf, n_stars=700, size=20 * u.arcmin, center=CENTER, seed=1)
    rng, is_member = np.random.default_rng(1), stars["true_cluster"] > 0
    stars["g"] = 24 - rng.exponential(2.5, len(stars)) % 8
    stars["r"] = stars["g"] - rng.normal(1, 0.4, len(stars))
    masses = rng.uniform(0.735, 0.8, is_member.sum())
    for name, track in ("g", g), ("r", r):
        stars[name][is_member] = rng.normal(np.interp(masses, mass, track) + 19.5, 0.03)
        stars[f"{name}_err"] = 0.03
    finder = starclust.IsochroneFilter(
        isochrone=Table({"Mini": mass, "gmag": g, "rmag": r}),
        bands={"g": "gmag", "r": "rmag"},
        distance=(20 * u.kpc, 300 * u.kpc),
    )
    return starclust.find_clusters(stars, method=finder)


def from_image():
    rng = np.random.default_rng(1)
    places = np.vstack([rng.uniform(0, 160, (60, 2)), rng.normal(80, 11, (60, 2))])
    across, up = (np.exp(-((np.arange(160) - at[:, None]) ** 2) / 2) for at in places.T)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [120, -30]
    wcs.wcs.crpix, wcs.wcs.cdelt = [81, 81], [-5e-4, 5e-4]
    pixels = rng.poisson(10 + 100 * up.T @ across).astype(np.int16)
    return starclust.find_clusters(fits.PrimaryHDU(pixels, wcs.to_header()))


def in_memory(result):
    arrays = {"labels": result.labels, "density": result.density.data.value}
    arrays["clusters"] = Table(result.clusters).as_array()
    if result.probability is not None:
        arrays["probability"] = result.probability
    if result.stars is not None:
        arrays["stars"] = result.stars.as_array()
    return arrays


if __name__ == "__main__":
    field._PIXEL_LIMITS[2], figures._DPI = (48**2, 64**2), 10
    results = {"comoving": by_motion(), "isochrone": by_isochrone(), "image": from_image()}
    with tempfile.TemporaryDirectory() as folder:
        for name, result in results.items():
            result.write(Path(folder, name))
            np.savez(Path(folder, f"{name}.npz"), **in_memory(result))
        analysis.inspect(results["comoving"]).write(Path(folder, "comoving"))
        with tarfile.open(Path(__file__).with_name("release_8986dda.tar.xz"), "x:xz") as archive:
            for path in sorted(Path(folder).iterdir()):
                archive.add(path, path.name)
