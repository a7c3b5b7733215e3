"""Measure the width of the stars and their recovery in images, for the manual.

    python benchmarks/images.py DIR

DIR is the folder of real catalogues, with its two images. The tables go to docs/results.
"""

import sys
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from motions import write
from scipy.spatial import KDTree

import starclust
from starclust._images import load_image

TRIALS = 5
N_STARS = 60
SKY = 400
WIDTHS = (1.7, 2.5, 4, 7, 12, 20)
#: The side of an image in FWHM, and the signal to noise of its faintest stars with the best filter.
SIDE, FAINTEST = 50, 15


def trial(fwhm: float, rng: np.random.Generator) -> tuple[float, float, int]:
    """Return the measured over the true width, the share of stars found, and the false ones."""
    side, sigma = round(SIDE * fwhm), fwhm / 2.3548
    points = rng.uniform(0, side - 1, (N_STARS, 2))
    faintest = FAINTEST * np.sqrt(SKY) / (np.sqrt(np.pi) * sigma)
    heights = faintest / rng.uniform(0.01, 1, N_STARS)
    across, up = (np.exp(-(((np.arange(side) - at[:, None]) / sigma) ** 2) / 2) for at in points.T)
    pixels = rng.poisson(SKY + (up.T * heights) @ across)
    pixels[*rng.integers(0, side, (2, N_STARS))] += 10 * SKY  # hot pixels

    image = load_image(fits.ImageHDU(pixels))
    found = image.catalog.positions
    recall = np.mean(KDTree(found).query(points)[0] < fwhm / 2)
    n_false = np.sum(KDTree(points).query(found)[0] > fwhm)
    return image.record["fwhm"].value / fwhm, float(recall), int(n_false)


def simulated() -> list[list[str]]:
    """Return a row for each width."""
    rows = [["FWHM (pixels)", "Measured / true", "Stars found", "False stars"]]
    for number, fwhm in enumerate(WIDTHS):
        outcomes = [trial(fwhm, np.random.default_rng([number, seed])) for seed in range(TRIALS)]
        ratios, recalls, n_false = np.transpose(outcomes)
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        rows.append([f"{fwhm:g}", spread, f"{recalls.mean():.0%}", f"{n_false.sum():.0f}"])
    return rows


def real(folder: Path) -> list[list[str]]:
    """Return a row for each real image."""
    plate = folder / "images" / "m67_plate.fits"
    images = {
        "M67, Digitized Sky Survey": plate,
        "Its central 400 x 400 pixels": fits.ImageHDU(fits.getdata(plate)[330:730, 330:730]),
        "M13, exposed for 5 s": folder / "images" / "m13_blue.fits",
    }
    rows = [["Image", "FWHM (pixels)", "Stars", "Clusters", "Significance"]]
    for name, image in images.items():
        result = starclust.find_clusters(image)
        clusters = result.clusters
        fwhm = u.Quantity(clusters.meta["image"]["fwhm"]).value
        best = f"{clusters['significance'][0]:.1f}" if len(clusters) else "none"
        rows.append([name, f"{fwhm:.1f}", f"{len(result.stars):,}", str(len(clusters)), best])
    return rows


if __name__ == "__main__":
    write("images_simulated", simulated())
    write("images_real", real(Path(sys.argv[1])))
