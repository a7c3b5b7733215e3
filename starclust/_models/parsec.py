"""The built-in isochrones: a thinned grid of PARSEC models (Bressan et al. 2012).

tools/make_parsec_grid.py makes the file.
"""

from functools import cache
from importlib import resources

import numpy as np
from astropy.table import Table


@cache
def parsec_table() -> Table:
    """Return the grid in the form of a user's table: logAge, MH, Mini and a column for each band.

    The table is shared, and must not be changed.
    """
    with (
        (resources.files(__package__) / "parsec.npz").open("rb") as stream,
        np.load(stream) as grid,
    ):
        # The file holds differences along the rows and across the bands: (n_bands, n_rows).
        steps = grid["differences"].cumsum(axis=0, dtype=int).cumsum(axis=1)
        columns = {
            "logAge": np.repeat(grid["log_age"], grid["n_rows"]),
            "MH": np.repeat(grid["metallicity"], grid["n_rows"]),
            "Mini": grid["mass"].astype(float),
            **dict(zip(grid["bands"].tolist(), steps * grid["step"], strict=True)),
        }
    return Table(columns, copy=False)
