"""Membership probabilities from a mixture of cluster and field, by expectation-maximisation.

In position the cluster follows a tapered power law with a core, and the field the search's
background. In astrometry the cluster is one Student distribution, widened by each star's errors,
and the field is a sum of Gaussians. The size of a star's errors is one more coordinate of both,
because it tells of brightness: faint stars move differently, and are members at another rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logit, logsumexp, ndtri

from starclust._base import Bools, Floats
from starclust.analysis._polar_counts import RINGS, Cells

# The spatial profile is (1 + (r / core)^2)^-slope * exp(-(r / taper)^2). The core is in outermost
# radii; each pair is a slope and the taper in core radii. The taper is smooth, as a star beyond a
# sharp edge could never be drawn back into the cluster.
CORES = np.geomspace(1e-3, 2, 70)
PROFILES = np.array(
    [*((1, taper) for taper in np.geomspace(0.5, 30, 16)), (1.5, np.inf), (2, np.inf)]
)
# The cluster's degrees of freedom run from tails that stand in for unknown errors to a Gaussian.
FREEDOMS = (2.0, 3.0, 5.0, 10.0, 30.0, 300.0)
# The field has one Gaussian for so many stars, within these limits.
STARS_PER_COMPONENT, COMPONENT_LIMITS = 100, (2, 12)
# Every Gaussian is widened as if by a few stars this far out, in units of the spread of all stars,
# so that none can close in on a chance clump.
PRIOR_STARS, PRIOR_WIDTH = 4.0, 0.3
# Without errors the cluster is at least this wide, in units of the spread of all stars.
NARROWEST = 1e-3
MOST_ROUNDS = 150
# The fit has converged when no probability changes by more than this in a round.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Membership:
    """Each star's probability of membership, and the cluster's mean astrometry with errors."""

    probability: Floats
    mean: Floats
    error: Floats


class _Positions:
    """The densities of members and of field stars, apart for stars with and without astrometry."""

    def __init__(self, cells: Cells, counted: Bools, measured: Bools) -> None:
        self.rings, self.groups = cells.ring_of_star[counted], measured.astype(int)
        self.log_field = np.log(cells.level_at_star[counted] / cells.areas.sum())
        slope, taper = PROFILES.T[:, :, None, None]
        squared = (np.hypot(*cells.nodes)[:, 0] / (cells.edges[-1] * CORES[:, None])) ** 2
        logs = (-slope * np.log1p(squared) - squared / taper**2).reshape(-1, RINGS)
        self.log_densities = logs - logsumexp(logs, axis=1, b=cells.ring_areas, keepdims=True)

    def log_odds(self, probability: Floats) -> Floats:
        """Fit to the present probabilities, and return the odds that position alone gives."""
        by_ring = np.bincount(self.rings, probability, minlength=RINGS)
        shape = self.log_densities[np.argmax(self.log_densities @ by_ring)]
        # Half a star on each side keeps the odds finite.
        members = np.bincount(self.groups, probability) + 0.5
        others = np.bincount(self.groups, 1 - probability) + 0.5
        return shape[self.rings] - self.log_field + np.log(members / others)[self.groups]


class _MemberMotions:
    """A Student distribution whose squared scale is a star's variance plus the cluster's own."""

    def __init__(self, values: Floats, variances: Floats, start: Floats) -> None:
        self.values, self.variances = values, variances
        self.mean = np.median(start, axis=0)
        self.spread = _robust_scale(start) ** 2 + NARROWEST**2
        self.freedom = FREEDOMS[2]

    def _scores(self) -> tuple[Floats, Floats, Floats]:
        """Return offsets from the mean, their squared scales, and weights that tame outliers."""
        offsets, scales = self.values - self.mean, self.variances + self.spread
        distances = (offsets**2 / scales).sum(axis=1, keepdims=True)
        return offsets, scales, (self.freedom + len(self.mean)) / (self.freedom + distances)

    def log_density(self, probability: Floats) -> Floats:
        """Take one step of the fit, and return the density at each star."""
        offsets, scales, weights = self._scores()
        share = probability[:, None] + 1e-12
        self.mean = np.average(self.values, axis=0, weights=share * weights / scales)
        excess = weights * offsets**2 - self.variances
        self.spread = np.maximum(np.average(excess, 0, share / scales**2), NARROWEST**2)

        offsets, scales, _ = self._scores()
        nu, half = np.array(FREEDOMS)[:, None], len(self.mean) / 2
        choices = gammaln(nu / 2 + half) - gammaln(nu / 2) - half * np.log(np.pi * nu)
        choices = choices - (nu / 2 + half) * np.log1p((offsets**2 / scales).sum(axis=1) / nu)
        best = np.argmax(choices @ probability)
        self.freedom = FREEDOMS[best]
        return choices[best] - np.log(scales).sum(axis=1) / 2

    def mean_error(self, probability: Floats) -> Floats:
        """Return the sandwich estimate, which allows for doubtful members and a wrong shape."""
        offsets, scales, weights = self._scores()
        share, pulls = probability[:, None], weights * offsets / scales
        stiffness = weights / scales - 2 * pulls**2 / (self.freedom + len(self.mean))
        curvature = (share * (stiffness - (1 - share) * pulls**2)).sum(axis=0)
        scatter = ((share * pulls) ** 2).sum(axis=0)
        # Few stars may agree by chance, but never fix the mean better than their errors allow.
        least = (share / scales).sum(axis=0) ** -0.5
        return np.maximum(np.sqrt(scatter) / np.maximum(curvature, 1e-12), least)


class _FieldMotions:
    """A sum of Gaussians, which start as shells about the median so as to follow long tails."""

    def __init__(self, values: Floats, n_stars: float) -> None:
        n, ndim = values.shape
        self.ndim = ndim + 1
        padded = np.column_stack([values, np.ones(n)])
        self.products = (padded[:, :, None] * padded[:, None, :]).reshape(n, -1)
        count = int(np.clip(n_stars / STARS_PER_COMPONENT, *COMPONENT_LIMITS))
        rank = np.argsort(np.argsort((values**2).sum(axis=1)))
        self.shares = np.eye(count)[:, (count * ((rank + 0.5) / n) ** 2).astype(int)]

    def log_density(self, probability: Floats) -> Floats:
        """Take one step of the fit, and return the density at each star."""
        sums = ((self.shares * probability) @ self.products).reshape(-1, self.ndim, self.ndim)
        stars = sums[:, -1, -1] + 1e-9
        means = sums[:, -1, :-1] / stars[:, None]
        scatter = sums[:, :-1, :-1] - stars[:, None, None] * means[:, :, None] * means[:, None, :]
        scatter += PRIOR_STARS * PRIOR_WIDTH**2 * np.eye(self.ndim - 1)
        precision = np.linalg.inv(scatter / (stars + PRIOR_STARS)[:, None, None])
        centering = np.dstack([np.broadcast_to(np.eye(self.ndim - 1), precision.shape), -means])
        forms = centering.transpose(0, 2, 1) @ precision @ centering
        heights = np.log(stars / stars.sum()) + np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        logs = heights[:, None] - forms.reshape(len(stars), -1) @ self.products.T / 2
        top = logs.max(axis=0)
        self.shares = np.exp(logs - top)
        total = self.shares.sum(axis=0)
        self.shares /= total
        return top + np.log(total)


def fit_membership(
    cells: Cells, prior: Floats, values: Floats, variances: Floats, start: Floats, held: bool
) -> Membership:
    """Fit the stars that `cells` counts; the others have probability 0.

    `prior` is each star's probability from its position: a first guess, or else `held` fixed.
    `values` and `variances` have a row for each star, with NaN for one without astrometry. `start`
    has the values of some likely members.
    """
    counted = cells.ring_of_star >= 0
    measured = np.isfinite(values[counted, 0])
    values, variances = values[counted][measured], variances[counted][measured]
    middle, unit = np.median(values, axis=0), _robust_scale(values)
    unit[unit == 0] = 1
    values, variances = (values - middle) / unit, variances / unit**2
    faintness = _normal_scores(variances.sum(axis=1))

    probability = prior[counted]
    positions = _Positions(cells, counted, measured)
    cluster = _MemberMotions(values, variances, (start - middle) / unit)
    field = _FieldMotions(np.hstack([values, faintness]), (1 - probability[measured]).sum())
    for _ in range(MOST_ROUNDS):
        share = probability[measured]
        log_odds = logit(prior[counted]) if held else positions.log_odds(probability)
        log_odds[measured] += cluster.log_density(share) + _log_normal(faintness, share)
        log_odds[measured] -= field.log_density(1 - share)
        previous, probability = probability, (1 + np.tanh(log_odds / 2)) / 2
        if np.abs(probability - previous).max() < TOLERANCE:
            break
    everyone = np.zeros(len(counted))
    everyone[counted] = probability
    error = cluster.mean_error(probability[measured])
    return Membership(everyone, middle + unit * cluster.mean, unit * error)


def _robust_scale(values: Floats) -> Floats:
    """Return the standard deviation that the quartiles of each column imply."""
    return np.subtract(*np.percentile(values, [75, 25], axis=0)) / (2 * ndtri(0.75))


def _normal_scores(values: Floats) -> Floats:
    """Return a normally distributed column in the order of `values`, or none if all are equal."""
    if np.ptp(values) == 0:
        return np.empty((len(values), 0))
    # Ties are broken at random: the rows may be sorted by position.
    order = np.lexsort([np.random.default_rng(0).random(len(values)), values])
    return ndtri((np.argsort(order) + 0.5) / len(values))[:, None]


def _log_normal(values: Floats, weights: Floats) -> Floats:
    """Return the log density of a Gaussian fitted to each column, drawn towards the unit one."""
    total = weights.sum() + PRIOR_STARS
    offsets = values - weights @ values / total
    variance = (weights @ offsets**2 + PRIOR_STARS) / total
    return -(offsets**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1) / 2
