"""How ``format_1.tar.xz``, a survey of release 0c6c7be with its catalogue, was made.

Never make it anew. It was run with ``PYTHONPATH`` set to an export of that commit, and with coarse
maps and figures to keep it small.
"""

import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from skies import disc

from starclust import survey
from starclust._plotting import figures
from starclust.survey._output import figure, maps

maps._LONGEST_SIDE, figure._PIXELS, figures._DPI = 40, 120, 20
with tempfile.TemporaryDirectory() as folder:
    stars = disc((90, 54), 1, 1200, [(90, 54, 0.03, 100), (91, 54.2, 0.02, 50)])
    stars["mag"] = np.linspace(10, 20, len(stars)).round(1)
    stars.write(catalog := Path(folder, "stars.fits"))
    os.utime(catalog, (1_700_000_000, 1_700_000_000))  # whole seconds survive the archive
    survey.find_clusters(catalog, Path(folder, "out"), where="mag < 19.5", workers=1)
    with tarfile.open(Path(__file__).with_name("format_1.tar.xz"), "x:xz") as archive:
        for name in ("stars.fits", "out"):
            archive.add(Path(folder, name), name)
