"""Measure the isochrone filter in the field of DELVE 6, and write the table of the manual.

Usage: python benchmarks/isochrone.py CATALOGUES
"""

import sys
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from motions import shuffled, write

import starclust
from starclust._io import read_table

DELVE_6 = SkyCoord(33.07, -66.056, unit="deg")
COLUMNS = {
    "ra": "RA",
    "dec": "DEC",
    "g": "WAVG_EXT_CORRECTED_G",
    "r": "WAVG_EXT_CORRECTED_R",
    "g_err": "WAVG_MAGERR_PSF_G",
    "r_err": "WAVG_MAGERR_PSF_R",
}
TRIALS, EMPTY_TRIALS = 30, 60


def dwarf(
    field: Table, model: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[Table, SkyCoord]:
    """Return n observed members and their centre, drawn by the file's own mass function."""
    modulus, stars = rng.uniform(18, 21), rng.uniform(model[0, 14], model[-1, 14], 200_000)
    members = Table()
    for band, column in ("g", 9), ("r", 10):
        true = np.interp(stars, model[:, 14], model[:, column]) + modulus
        order = np.argsort(field[band])
        errors = field[f"{band}_err"][order[np.searchsorted(field[band][order[:-1]], true)]]
        members[band], members[f"{band}_err"] = rng.normal(true, errors), errors
        members[f"{band}_true"] = true
    limit = np.max(field["g"])
    members = members[
        (members["g"] < limit) & (members["r"] < limit) & (members["g_true"] < limit + 0.3)
    ][:n]
    turn = rng.uniform(0, 360, n + 1) * u.deg
    center = DELVE_6.directional_offset_by(turn[0], rng.uniform(5, 20) * u.arcmin)
    places = center.directional_offset_by(
        turn[1:], (1 / rng.uniform(0, 0.98, n) - 1) ** -0.5 * u.arcmin
    )
    members["ra"], members["dec"] = places.ra.deg, places.dec.deg
    return members[field.colnames], center


def main(folder: Path) -> None:
    """Run the trials."""
    path = folder / "isochrones" / "parsec_cmd27_decam_13.5gyr_z0.0001.dat"
    finder = starclust.IsochroneFilter(
        isochrone=path, bands={"g": "DES-g", "r": "DES-r"}, distance=(20 * u.kpc, 300 * u.kpc)
    )
    table = read_table(folder / "deep" / "delve6_decam.fits")
    field = Table({ours: np.array(table[theirs], dtype=float) for ours, theirs in COLUMNS.items()})
    result, rng = starclust.find_clusters(field, method=finder), np.random.default_rng(11)
    first = result.clusters[0]
    offset = SkyCoord(first["ra"], first["dec"]).separation(DELVE_6).arcmin
    real = (
        f"{len(result.clusters)} found; the first {offset:.1f}' from DELVE 6, at "
        f"{first['distance_modulus'].value:.2f} +- {first['distance_modulus_error'].value:.2f}"
    )
    rows = [["Field", "Result"], ["As observed", real]]
    field = field[rng.random(len(field)) > result.probability]
    searches = (
        starclust.find_clusters(shuffled(field, rng), method=finder) for _ in range(EMPTY_TRIALS)
    )
    alarms = sum(len(found.clusters) > 0 for found in searches)
    rows.append(["Shuffled", f"A false alarm in {alarms} of {EMPTY_TRIALS}"])
    model = np.loadtxt(path)
    for n in 20, 12:
        hits = np.zeros(2, dtype=int)
        for _ in range(TRIALS):
            members, center = dwarf(field, model, n, rng)
            found = starclust.find_clusters(vstack([shuffled(field, rng), members]), method=finder)
            for k, clusters in enumerate(
                (found.clusters, found.with_method("multiscale").clusters)
            ):
                hits[k] += np.any(
                    SkyCoord(clusters["ra"], clusters["dec"]).separation(center).arcmin < 1.5
                )
        text = f"Found in {hits[0]} of {TRIALS}; by position alone in {hits[1]}"
        rows.append([f"With a dwarf of {n} stars", text])
    write("isochrone", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
