"""The mean radial velocity of a cluster's members."""

from typing import NamedTuple

import numpy as np
from astropy.stats import mad_std

from starclust._base import Ints
from starclust._catalog.measured import Measured

#: The degrees of freedom of the Student t distribution of the velocities. So few give binaries and
#: field stars almost no weight, and lose only a tenth in efficiency if there are none.
_FREEDOM = 3.0
#: No cluster's velocities scatter by less than this many km/s, if binaries are counted, and a
#: single one without an error is no surer than the second (by judgement).
_LEAST_SPREAD, _LONE_ERROR = 0.5, 5.0
_ITERATIONS = 50


class MeanVelocity(NamedTuple):
    """In km/s, and NaN if `n_stars`, the number of members with a velocity, is 0."""

    value: float
    error: float
    n_stars: int


def mean_velocity(velocities: Measured, members: Ints) -> MeanVelocity:
    """Fit the centre and the spread of a Student t distribution, widened by each star's error."""
    members = members[np.isfinite(velocities.values[members])]
    if not len(members):
        return MeanVelocity(np.nan, np.nan, 0)
    values = velocities.values[members]
    errors = (
        np.full(len(values), np.nan) if velocities.errors is None else velocities.errors[members]
    )
    # A star without an error is taken to be measured like the worst of the others.
    fallback = np.nanmax(errors) if np.isfinite(errors).any() else _LONE_ERROR * (len(values) == 1)
    variances = np.where(np.isfinite(errors), errors, fallback) ** 2

    mean, spread2 = np.median(values), max(mad_std(values), _LEAST_SPREAD) ** 2
    for _ in range(_ITERATIONS):
        # E step: a star far from the mean gets less weight (Peel & McLachlan 2000).
        scale2, residuals2 = variances + spread2, (values - mean) ** 2
        robust_weights = (_FREEDOM + 1) / (_FREEDOM + residuals2 / scale2)
        # M step: the weighted mean, and the scatter that the errors do not explain.
        mean = np.average(values, weights=robust_weights / scale2)
        excess = np.average(robust_weights * residuals2 - variances, weights=scale2**-2)
        spread2 = max(excess, _LEAST_SPREAD**2)

    # The Fisher information of a Student t distribution about its centre.
    information = (_FREEDOM + 1) / (_FREEDOM + 3) * np.sum(1 / (variances + spread2))
    return MeanVelocity(float(mean), float(information**-0.5), len(members))
