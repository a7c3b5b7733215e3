"""Membership for a cluster that was found by position, from the search's model of astrometry.

A star's odds of being a member are those from its position times the ratio of the densities of
members and field stars in astrometry. `fit_one_cluster` fits the second factor, as ``comoving``
does. This module supplies the first: a radial profile on the search's background.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp

from starclust._base import Bools, Floats
from starclust._catalog.astrometry import Astrometry
from starclust._finders.mixture.model.measurements import Measurements
from starclust._finders.mixture.model.one_cluster import Circle, fit_one_cluster
from starclust.analysis._neighborhood import Neighborhood
from starclust.analysis._polar_counts import RINGS, Cells

# The profile is (1 + (r / core)^2)^-slope * exp(-(r / taper)^2), and the best of a grid is taken.
# The cores are in outermost radii; each pair is a slope and the taper in core radii. The taper is
# smooth, as a star beyond a sharp edge could never be drawn back into the cluster.
CORES = np.geomspace(1e-3, 2, 70)
SHAPES = np.array(
    [*((1, taper) for taper in np.geomspace(0.5, 30, 16)), (1.5, np.inf), (2, np.inf)]
)
# Steps of expectation-maximisation for the number of members among the stars without astrometry.
STEPS = 50


class Membership(NamedTuple):
    """Each star's probability of membership, and the cluster's mean astrometry with its errors."""

    probability: Floats
    mean: Floats
    error: Floats


class _Profiles:
    """The densities on the sky of members, p(x), and of field stars, b(x); each integrates to 1."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        slope, taper = SHAPES.T[:, :, None, None]
        radii = np.hypot(*cells.nodes)[:, 0]
        squared = (radii / (cells.edges[-1] * CORES[:, None])) ** 2  # (n_cores, n_rings)
        logs = (-slope * np.log1p(squared) - squared / taper**2).reshape(-1, RINGS)
        #: ln p in each ring, for each profile of the grid: (n_shapes * n_cores, n_rings).
        self.log_densities = logs - logsumexp(logs, axis=1, b=cells.ring_areas, keepdims=True)

    def best(self, stars: Bools, probability: Floats) -> Floats:
        """Return ln p in each ring for the likeliest profile, given some stars' membership."""
        by_ring = np.bincount(self.cells.ring_of_star[stars], probability, minlength=RINGS)
        return self.log_densities[np.argmax(self.log_densities @ by_ring)]

    def log_odds(self, log_density: Floats, stars: Bools, probability: Floats) -> Floats:
        """Return ln[N_members p(x) / (N_field b(x))] at some stars, given their membership."""
        cells = self.cells
        log_field = np.log(cells.level_at_star[stars] / cells.areas.sum())
        # Half a star on each side keeps the odds finite.
        n_members, n_field = probability.sum() + 0.5, (1 - probability).sum() + 0.5
        return log_density[cells.ring_of_star[stars]] - log_field + np.log(n_members / n_field)


def fit_membership(
    near: Neighborhood,
    cells: Cells,
    place: Circle,
    astrometry: Astrometry,
    are_estimated: bool,
    prior: Floats,
    hold_prior: bool,
) -> Membership:
    """Fit the stars that `cells` counts; the others have probability 0.

    Parameters
    ----------
    near, cells, place
        The stars, their rings, and the cluster's centre and half-member radius.
    astrometry, are_estimated
        That of the whole catalogue, with no error missing, and whether any were estimated.
    prior : array of shape (n_stars,)
        Each star's probability from its position.
    hold_prior : bool
        Whether to keep `prior` as it is. Otherwise it is a first guess, and a profile is fitted.
    """
    is_counted = cells.ring_of_star >= 0
    has_astrometry = np.isfinite(astrometry.values[near.rows, 0])
    measured, unmeasured = is_counted & has_astrometry, is_counted & ~has_astrometry
    rows, points = near.rows[measured], near.points[measured]
    profiles = _Profiles(cells)

    def position_log_odds(probability: Floats) -> Floats:
        if hold_prior:
            return logit(prior[measured])
        return profiles.log_odds(profiles.best(measured, probability), measured, probability)

    measurements = Measurements.of(near.frame, points, *astrometry.of_rows(rows), are_estimated)
    fit = fit_one_cluster(
        measurements, near.frame, points, place, prior[measured], position_log_odds
    )

    # Stars without astrometry follow the same profile, but are members at a rate of their own.
    probability = prior * is_counted
    probability[measured] = fit.probability
    if not hold_prior:
        log_density = profiles.best(measured, fit.probability)
        for _ in range(STEPS):
            log_odds = profiles.log_odds(log_density, unmeasured, probability[unmeasured])
            probability[unmeasured] = expit(log_odds)
    return Membership(probability, fit.mean, fit.error)
