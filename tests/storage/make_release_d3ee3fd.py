"""How ``release_d3ee3fd.tar.xz`` was made: an inspected search and a survey, with their catalogue.

Never make it anew. It was run with ``PYTHONPATH`` set to an export of commit d3ee3fd, in the same
way as ``make_release_8986dda.py``. That release recorded the absolute path of the catalogue.
"""

import os
import tarfile
import tempfile
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table
from make_release_8986dda import CENTER, in_memory

import starclust
from starclust import analysis, simulate, survey
from starclust._field import field
from starclust._plotting import figures
from starclust.survey._output import figure, maps

field._PIXEL_LIMITS[2], figures._DPI = (48**2, 64**2), 10
maps._LONGEST_SIDE, figure._PIXELS = 40, 120

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    cluster = simulate.Gaussian(n_stars=80, size=2 * u.arcmin, age=1 * u.Gyr)
    stars = simulate.field(
        cluster, n_stars=500, size=30 * u.arcmin, center=CENTER, astrometry=True, seed=1
    )
    stars.meta.clear()
    (folder / "data").mkdir()
    stars.write(
        catalog := folder / "data" / "stars.csv", formats=dict.fromkeys(stars.colnames, ".4f")
    )
    os.utime(catalog, (1_700_000_000, 1_700_000_000))  # whole seconds survive the archive

    result = starclust.find_clusters(catalog, method="auto")
    result.write(folder / "search")
    analysis.inspect(result).write(folder / "search")
    np.savez(folder / "search.npz", **in_memory(result))

    surveyed = survey.find_clusters(catalog, folder / "survey", method="comoving", workers=1)
    np.savez(folder / "survey.npz", clusters=Table(surveyed.clusters).as_array())

    with tarfile.open(Path(__file__).with_name("release_d3ee3fd.tar.xz"), "x:xz") as archive:
        for path in sorted(folder.iterdir()):
            archive.add(path, path.name)
