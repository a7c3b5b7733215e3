"""Estimate the errors of astrometry that a table does not give, and those of rounding."""

import itertools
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
#: This many negative parallaxes show the size of the noise. It and the above are by judgement.
_FEWEST_NEGATIVE = 10
#: Gaia is complete to about the first magnitude, and any beyond the second is a placeholder.
_GAIA_LIMIT, _BEYOND_GAIA = 21, 25
#: No error may be less than this share of the step h that the values were rounded to. Derived: the
#: sum of a Gaussian over the steps, times h, is 1 + 2 exp(-2 pi^2 sigma^2 / h^2). At h / 2 that is
#: 1.01, but a narrower one gains by sitting on a rounded value, and finds a cluster on each.
_LEAST_ERROR_IN_STEPS = 0.5
#: Steps below this share of the errors are ignored, as they would widen those by less than 1%.
_FINE_STEP = 1 / 3
#: The user is told if the least error applies to more than this share of the stars, by judgement.
_NOTED_SHARE = 0.1


def gaia_parallax_error(magnitude: Floats | float) -> Floats:
    """Return the error in mas of a parallax in Gaia DR3, averaged over the sky as in PyGaia."""
    z = 10 ** (0.4 * (np.clip(magnitude, 13, 22) - 15))
    return 1e-3 * np.sqrt(40 + 800 * z + 30 * z**2)


def gaia_magnitude(table: Table) -> str | None:
    """Find the column of Gaia's G magnitudes."""
    return find_band(table, GAIA_MAGNITUDES)


def with_errors(astrometry: Astrometry, table: Table) -> tuple[Astrometry, str]:
    """Fill in the errors that are unknown, and say from what; that is "" if all were known.

    All errors are also widened by any rounding of the values.
    """
    is_known = astrometry.variances.all(axis=0)  # for each quantity
    if is_known.all():
        return _with_rounding(astrometry), ""
    ratios = np.array([ERROR_RATIOS[name] for name in astrometry.names]) ** 2
    variance, source = _parallax_variance(astrometry, table, ratios)
    warn(
        f"The errors of {', '.join(np.compress(~is_known, astrometry.columns))} were not found, "
        f"so they are estimated from {source}."
    )
    variances = np.where(is_known, astrometry.variances, np.reshape(variance, (-1, 1)) * ratios)
    return _with_rounding(replace(astrometry, variances=variances)), source


def _with_rounding(astrometry: Astrometry) -> Astrometry:
    """Add the error of rounding to a step h, which has the variance h^2 / 12."""
    if not any(astrometry.steps):
        return astrometry
    given, steps = astrometry.variances, astrometry.rounding
    if np.all(steps < _FINE_STEP * np.sqrt(given)):
        return astrometry
    least = (_LEAST_ERROR_IN_STEPS * steps) ** 2
    variances = np.maximum(given + steps**2 / 12, least)

    # The covariances stay as they are, so the correlations fall.
    correlations, shrinkage = astrometry.correlations.copy(), np.sqrt(given / variances)
    for k, (i, j) in enumerate(itertools.combinations(range(len(astrometry.names)), 2)):
        correlations[:, k] *= shrinkage[:, i] * shrinkage[:, j]

    is_coarse = np.mean(given < least, axis=0) > _NOTED_SHARE  # for each quantity
    if is_coarse.any():
        columns = zip(astrometry.columns, astrometry.steps, astrometry.units, strict=True)
        texts = [f"{column} to {step:.2g} {unit}" for column, step, unit in columns]
        listed = ", ".join(np.compress(is_coarse, texts))
        warn(
            f"Some values are rounded more coarsely than their errors ({listed}), so those errors "
            "are widened. More digits would show the clusters better."
        )
    return replace(astrometry, variances=variances, correlations=correlations)


def _parallax_variance(
    astrometry: Astrometry, table: Table, ratios: Floats
) -> tuple[Floats | float, str]:
    """Estimate the variance of a parallax, for each row or for all, and say from what.

    `ratios` are the variances of the quantities over that of the parallax.
    """
    is_known = astrometry.variances.all(axis=0)
    if is_known.any():
        variances = np.mean((astrometry.variances / ratios)[:, is_known], axis=1)
        return variances, f"those of {' and '.join(np.compress(is_known, astrometry.columns))}"

    if name := gaia_magnitude(table):
        magnitudes = numbers(table[name], name)
        is_measured = magnitudes < _BEYOND_GAIA
        faint = np.quantile(magnitudes[is_measured], 0.9) if is_measured.any() else _GAIA_LIMIT
        errors = gaia_parallax_error(np.where(is_measured, magnitudes, faint))
        return errors**2, f"{name}, as for Gaia DR3"

    parallaxes = astrometry.values[:, -1] if "parallax" in astrometry.names else np.zeros(0)
    if np.count_nonzero(parallaxes < 0) >= _FEWEST_NEGATIVE:
        # Negative parallaxes are pure noise. This estimate tends to be too small, which the fitted
        # spread of a cluster makes up for.
        return float(np.quantile(parallaxes[parallaxes < 0], 0.75) ** 2), "the negative parallaxes"
    variance = gaia_parallax_error(_USUAL_MAGNITUDE) ** 2
    return variance, "Gaia's typical error and each cluster's own spread"
