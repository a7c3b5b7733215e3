"""Estimate the errors of astrometry that a table does not give."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from starclust._base import Floats, warn
from starclust._catalog.astrometry import Astrometry
from starclust._catalog.measured import numbers
from starclust._catalog.photometry import find_band

GAIA_MAGNITUDES = ("phot_g_mean_mag", "Gmag")
#: The errors of pmra and pmdec in mas/yr over that of the parallax in mas, in Gaia DR3.
ERROR_RATIOS = {"pmra": 1.03, "pmdec": 0.89, "parallax": 1.0}
#: With nothing else to go by, stars are taken to be as well measured as Gaia's of this magnitude.
_USUAL_MAGNITUDE = 17.0
_FEWEST_NEGATIVE = 10


def gaia_parallax_error(magnitude: Floats | float) -> Floats:
    """Return the error in mas of a parallax in Gaia DR3, averaged over the sky as in PyGaia."""
    z = 10 ** (0.4 * (np.clip(magnitude, 13, 22) - 15))
    return 1e-3 * np.sqrt(40 + 800 * z + 30 * z**2)


def gaia_magnitude(table: Table) -> str | None:
    """Find the column of Gaia's G magnitudes."""
    return find_band(table, GAIA_MAGNITUDES)


def with_errors(astrometry: Astrometry, table: Table) -> tuple[Astrometry, str]:
    """Fill in the errors that are unknown, and say from what; that is "" if all were known."""
    is_known = astrometry.variances.all(axis=0)
    if is_known.all():
        return astrometry, ""
    ratios = np.array([ERROR_RATIOS[name] for name in astrometry.names]) ** 2
    parallax = astrometry.values[:, -1] if "parallax" in astrometry.names else np.zeros(0)
    variance: Floats | float
    if is_known.any():
        variance = np.mean((astrometry.variances / ratios)[:, is_known], axis=1, keepdims=True)
        source = f"those of {' and '.join(np.compress(is_known, astrometry.columns))}"
    elif name := gaia_magnitude(table):
        magnitude = numbers(table[name], name)
        faint = np.quantile(known, 0.9) if len(known := magnitude[magnitude < 25]) else 21
        variance = gaia_parallax_error(np.where(magnitude < 25, magnitude, faint))[:, None] ** 2
        source = f"{name}, as for Gaia DR3"
    elif np.count_nonzero(parallax < 0) >= _FEWEST_NEGATIVE:
        # Only noise is negative. This errs small, which a cluster's fitted spread makes up for.
        variance, source = np.quantile(parallax[parallax < 0], 0.75) ** 2, "the negative parallaxes"
    else:
        variance = gaia_parallax_error(_USUAL_MAGNITUDE) ** 2
        source = "Gaia's typical error and each cluster's own spread"
    warn(
        f"The errors of {', '.join(np.compress(~is_known, astrometry.columns))} were not found, "
        f"so they are estimated from {source}."
    )
    variances = np.where(is_known, astrometry.variances, variance * ratios)
    return replace(astrometry, variances=variances), source
