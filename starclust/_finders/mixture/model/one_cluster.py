"""The members of one cluster that is already known, from the search's model of astrometry."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from starclust._base import Floats
from starclust._field import Frame
from starclust._finders.mixture.model.cluster_motion import to_east_north
from starclust._finders.mixture.model.measurements import Measurements
from starclust._finders.mixture.model.motions import Motions

# These trade time against precision, and were chosen by judgement.
#: The field is fitted again after so many steps for the cluster, at most so often.
_STEPS_PER_CYCLE, _MOST_CYCLES = 12, 4
#: The fit has converged when a cycle moves no more than this share of the members in or out.
_TOLERANCE = 0.01


class Circle(NamedTuple):
    """A `Place`: a cluster's centre in the plane, shape (2,), and its half-member radius."""

    center: Floats
    radius: float


class OneCluster(NamedTuple):
    """The fit of a known cluster.

    Attributes
    ----------
    probability
        Each star's probability of membership, shape (n,).
    mean, error
        The mean astrometry at the centre in the table's columns, and its standard errors, (ndim,).
    """

    probability: Floats
    mean: Floats
    error: Floats


def fit_one_cluster(
    measurements: Measurements,
    frame: Frame,
    points: Floats,
    place: Circle,
    start: Floats,
    position_log_odds: Callable[[Floats], Floats],
) -> OneCluster:
    """Fit a cluster and a field to the astrometry of n stars, by expectation-maximisation.

    Parameters
    ----------
    measurements
        Their proper motions, their parallaxes, or both.
    frame, points
        The plane, and their positions in it, shape (n, 2).
    place
        Where the cluster lies.
    start
        A first guess of each star's probability of membership, shape (n,).
    position_log_odds
        Given the present probabilities, returns the log odds of membership from position alone,
        ln(N p(x) / b(x)), shape (n,). It may refit a profile to them, or ignore them.
    """
    motions, stars = Motions(measurements, frame, points), np.arange(len(points))
    probability = start
    motions.fit_field(1 - probability)
    motion = motions.initial_params(stars, probability)
    for cycle in range(_MOST_CYCLES):
        if cycle:
            motions.fit_field(1 - probability)
        previous = probability
        for step in range(_STEPS_PER_CYCLE):
            log_ratio = np.log(motions.likelihood_ratio(motion, stars) + 1e-300)
            probability = expit(position_log_odds(probability) + log_ratio)
            motion = motions.m_step(motion, stars, probability, place, thorough=step == 0)
        if np.abs(probability - previous).sum() < _TOLERANCE * probability.sum():
            break

    rotation = to_east_north(frame, place.center)
    covariance = rotation @ motions.cluster.mean_covariance(motion, stars, probability) @ rotation.T
    mean, error = rotation @ motion.mean(), np.sqrt(np.diag(covariance))
    return OneCluster(probability, mean[measurements.is_measured], error[measurements.is_measured])
