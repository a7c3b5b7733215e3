"""A result written in format version 1 stays readable.

The example is made by running this file as a script. Once a version is released, its example must
never be made again: add one for the next version beside it.
"""

import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import starclust
from starclust import simulate
from starclust._field import field
from starclust.analysis import match_known

STORED = Path(__file__).parent / "format_1.zip"
CENTER = SkyCoord(0.02, -45, unit="deg")
FIRST_ID = 2**62


def write_example():
    cluster = simulate.Gaussian(n_stars=150, size=0.5 * u.arcmin)
    stars = simulate.field(cluster, n_stars=450, size=15 * u.arcmin, center=CENTER, seed=1)
    rows = np.arange(len(stars))
    stars["source id"] = MaskedColumn(FIRST_ID + rows, mask=rows % 2 == 1)
    known = Table({"name": ["\u03b1", "\u03b2"], "ra": [0.02, 0.15], "dec": [-45.0, -45.1]})
    # Maps of the usual size would make the example half a megabyte.
    with mock.patch.dict(field._PIXEL_LIMITS, {2: (48**2, 64**2)}):
        result = starclust.find_clusters(stars, method="mst")
    with tempfile.TemporaryDirectory() as directory:
        match_known(result, known).write(directory)
        with zipfile.ZipFile(STORED, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in ("clusters.ecsv", "members.fits", "clusters.reg", "density.fits"):
                archive.write(Path(directory, name), name)


def test_the_stored_example(tmp_path):
    with zipfile.ZipFile(STORED) as archive:
        archive.extractall(tmp_path)
    result = starclust.read_result(tmp_path)
    first = result.clusters[0]
    assert SkyCoord(first["ra"], first["dec"]).separation(CENTER) < 0.5 * u.arcmin
    assert first["name"] == "\u03b1"
    assert result.missed["name"].tolist() == ["\u03b2"]
    assert len(result.labels) == 600
    assert np.bincount(result.labels)[1:].tolist() == result.clusters["n_stars"].tolist()

    maps = result.density
    assert maps.data.unit == u.arcmin**-2
    assert maps.labels[maps.wcs.world_to_array_index(CENTER)] == 1
    rows = np.flatnonzero(result.labels == 1)
    members = result._findings.table[rows]
    stars = SkyCoord(members["ra"].filled(), members["dec"].filled())
    assert result.regions[0].contains(stars, maps.wcs).all()
    assert members["source id"].tolist() == [None if r % 2 else FIRST_ID + r for r in rows.tolist()]

    result.write(tmp_path, overwrite=True)
    np.testing.assert_array_equal(starclust.read_result(tmp_path).labels, result.labels)


if __name__ == "__main__":
    write_example()
