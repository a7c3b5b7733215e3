"""Fit the *response*: the factor by which the counts depend on the value of a map.

The values are replaced by the normal scores of their ranks, so that the fit is the same for any
unit, sign or stretch of the map, and the scores are binned into *levels*. The field is cut into
square *blocks*. The stars in block b at level l are Poisson counts with the mean

    exposure[b, l] exp(f[l] + g[b]).

The log response f is a penalised cubic spline (Eilers & Marx 1996). g is a quadratic in x and y,
which takes up any gradient that the map could otherwise mimic.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, special

from starclust._background.newton import bounded, maximize
from starclust._background.tails import significance
from starclust._base import Bools, Floats, Ints
from starclust._field import Field

# Unless a reason is given, the constants were chosen by judgement, on the scenes of
# benchmarks/templates.py and tests/background/test_templates.py.

#: Normal scores end here: the outermost 0.13% of a field holds too few stars to tell more.
_LARGEST_SCORE = 3.0
#: The numbers of levels, of segments of the spline and, roughly, of blocks.
_N_LEVELS, _N_SEGMENTS, _N_BLOCKS = 121, 16, 144
#: No level of a continuous map holds more than 2% of the field, so one with this share is a tie.
_TIED_SHARE = 0.03
#: From level to level the values of such a map rise evenly, and never by this many times the usual.
_GAP = 5
#: Weights of the penalty on second differences to choose from, from a straight line to a step.
_STIFFNESSES = 10.0 ** np.arange(5, -1.1, -1)
#: Once the log evidence is this far below a straight line's, more freedom will only cost more.
_HOPELESS = 3
#: The prior sigma of every coefficient, in e-folds of the counts. It keeps an empty level finite.
_PRIOR_SIGMA = 10.0
#: The shares of the field, at either end of the map's values, that a cluster might occupy alone.
_TAILS = (0.005, 0.02, 0.08)
#: A connected area decides the response in a tail if it makes up this share of the tail. Such areas
#: are few and known beforehand, so a low threshold is enough for an excess there (p = 0.006).
_DECISIVE_SHARE = 0.25
_DECISIVE_SIGMA = 2.5
#: Stands in for zero in a divisor.
_TINY = 1e-30


class Tally(NamedTuple):
    """The stars of some pixels and their exposure, both of shape (n_blocks, n_levels)."""

    counts: Floats
    exposure: Floats

    def without(self, part: "Tally") -> "Tally":
        """Return the tally of the other pixels."""
        return Tally(*(np.maximum(whole - some, 0) for whole, some in zip(self, part, strict=True)))


@dataclass(frozen=True)
class ResponseFit:
    """A fit with one stiffness.

    Attributes
    ----------
    by_level, by_block
        The log rates f (n_levels,) and g (n_blocks,).
    covariance
        That of the coefficients of f, (n_level_terms, n_level_terms).
    degrees_of_freedom
        The effective number of those coefficients.
    log_evidence
        The log of the marginal likelihood, in Laplace's approximation.
    """

    by_level: Floats
    by_block: Floats
    covariance: Floats
    degrees_of_freedom: float
    log_evidence: float


@dataclass
class _AdditiveModel:
    """The model f[l] + g[b] for `maximize`. The coefficients of f come before those of g.

    The bases have the shapes (n_levels, n_level_terms) and (n_blocks, n_block_terms).
    """

    counts: Floats
    exposure: Floats
    level_basis: Floats
    block_basis: Floats

    def parts(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return f and g."""
        of_levels, of_blocks = np.split(coefficients, [self.level_basis.shape[1]])
        return self.level_basis @ of_levels, self.block_basis @ of_blocks

    def log_rate(self, coefficients: Floats) -> Floats:
        by_level, by_block = self.parts(coefficients)
        return by_block[:, None] + by_level

    def derivatives(self, coefficients: Floats, expected: Floats) -> tuple[Floats, Floats]:
        levels, blocks = self.level_basis, self.block_basis
        residuals = self.counts - expected
        score = np.append(residuals.sum(axis=0) @ levels, residuals.sum(axis=1) @ blocks)
        among_levels = levels.T * expected.sum(axis=0) @ levels
        among_blocks = blocks.T * expected.sum(axis=1) @ blocks
        between = blocks.T @ expected @ levels
        return score, np.block([[among_levels, between.T], [between, among_blocks]])


class ResponseModel:
    """The levels and blocks of one map over one field.

    Attributes
    ----------
    scores, level, block
        The normal score, the level and the block of each pixel of the field's grid.
    """

    def __init__(self, field: Field, values: Floats, has_gradient: bool) -> None:
        self._field = field
        self.scores = _normal_scores(values, field.coverage > 0)
        position = (self.scores / _LARGEST_SCORE + 1) * (_N_LEVELS - 1) / 2
        self.level = np.rint(position).astype(np.intp)
        self._level_basis = _level_basis(self.level, values, field.coverage)

        # Number the blocks, and give each its terms of g, with x and y from -1 to 1.
        side = max(1, round(float(np.sqrt(field.coverage.sum() / _N_BLOCKS))))
        n_rows, n_columns = (math.ceil(n / side) for n in values.shape)
        rows, columns = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
        self.block = rows // side * n_columns + columns // side
        y, x = 2 * (np.indices((n_rows, n_columns)) + 0.5) * side / max(values.shape) - 1
        terms = [np.ones(x.shape), *([x, y, x * x, x * y, y * y] if has_gradient else [])]
        self._block_basis = np.reshape(terms, (len(terms), -1)).T

    def tally(self, surface: Floats, pixels: Bools) -> Tally:
        """Add up some pixels. Their exposure is their coverage times the smooth `surface`."""
        cell = self.block[pixels] * _N_LEVELS + self.level[pixels]
        shape = len(self._block_basis), _N_LEVELS
        counts = np.bincount(cell, self._field.counts[pixels], np.prod(shape))
        exposure = np.bincount(cell, self._field.coverage[pixels] * surface[pixels], np.prod(shape))
        return Tally(1.0 * counts.reshape(shape), 1.0 * exposure.reshape(shape))

    def fit(self, tally: Tally) -> ResponseFit:
        """Return the fit whose stiffness has the greatest marginal likelihood.

        The penalty is P = stiffness D^T D + 1 / sigma^2, where D takes the second differences of
        the spline's coefficients.
        """
        mean_rate = max(tally.counts.sum(), 0.5) / max(tally.exposure.sum(), _TINY)
        model = _AdditiveModel(
            tally.counts, tally.exposure * mean_rate, self._level_basis, self._block_basis
        )
        n_level_terms, n_block_terms = self._level_basis.shape[1], self._block_basis.shape[1]
        n_terms = n_level_terms + n_block_terms
        differences = np.diff(np.eye(_N_SEGMENTS + 3, n_terms), 2, axis=0)

        fits, start = [], None
        for stiffness in _STIFFNESSES:
            penalty = stiffness * differences.T @ differences + np.eye(n_terms) / _PRIOR_SIGMA**2
            best = maximize(model, penalty, start, tolerance=1e-4)
            start, covariance = best.coefficients, best.covariance
            by_level, by_block = model.parts(best.coefficients)
            # With the information I, the effective number of terms is trace((I + P)^-1 I).
            n_effective = n_terms - np.trace(covariance @ penalty)
            fit = ResponseFit(
                by_level=by_level,
                by_block=by_block + np.log(mean_rate),
                covariance=covariance[:n_level_terms, :n_level_terms],
                degrees_of_freedom=n_effective - n_block_terms,
                log_evidence=best.log_evidence(np.linalg.slogdet(penalty)[1]),
            )
            fits.append(fit)
            if fit.log_evidence < fits[0].log_evidence - _HOPELESS:
                break
        return max(fits, key=lambda fit: fit.log_evidence)

    def maps(self, fit: ResponseFit) -> tuple[Floats, Floats]:
        """Return maps of the response, with a mean of 1, and of the variance of its logarithm."""
        response = np.exp(bounded(fit.by_level))
        area = 1.0 * np.bincount(self.level.ravel(), self._field.coverage.ravel(), _N_LEVELS)
        expected = area * response  # (n_levels,)
        variance = [self._variance(fit, expected, one_level) for one_level in np.eye(_N_LEVELS)]
        response /= np.average(response, weights=area)
        return response.astype(np.float32)[self.level], np.array(variance, np.float32)[self.level]

    def _variance(self, fit: ResponseFit, reference: Floats, weights: Floats) -> float:
        """Return the variance of the difference between two weighted means of f.

        Both sets of weights, `reference` and `weights`, have the shape (n_levels,).
        """
        contrast = (weights / weights.sum() - reference / reference.sum()) @ self._level_basis
        return float(contrast @ fit.covariance @ contrast)

    def without_lone_excesses(self, surface: Floats, is_field: Bools, plateaus: Bools) -> Bools:
        """Leave out any peak or trough of the map that holds more stars than the rest predicts.

        The response at the end of the map's range may rest on one place. A cluster there, too weak
        to have been masked, would bend the response and so hide itself. `plateaus` have shown
        by their edges that they are no clusters.

        Two cases remain. A single clear window in a cloud is left out too, and may then pass for a
        cluster. Many faint clusters, all on peaks of the map, are taken for a response to it.
        """
        tally = self.tally(surface, is_field)
        for scores in (self.scores, -self.scores):
            for share in _TAILS[::-1]:
                in_tail = (scores > -special.ndtri(share)) & is_field
                places, _ = ndimage.label(in_tail, np.ones((3, 3)))
                sizes = np.bincount(places[in_tail], minlength=1)
                is_decisive = sizes > _DECISIVE_SHARE * sizes.sum()
                is_decisive[places[plateaus]] = False
                for place in np.flatnonzero(is_decisive):
                    part = self.tally(surface, places == place)
                    rest = tally.without(part)
                    if self._excess_sigma(part, rest) > _DECISIVE_SIGMA:
                        tally, is_field = rest, is_field & (places != place)
        return is_field

    def _excess_sigma(self, part: Tally, rest: Tally) -> float:
        """Return the significance of the stars in a part of the field, given a fit to the rest."""
        fit = self.fit(rest)
        rate = np.exp(bounded(fit.by_block[:, None] + fit.by_level))
        expected_in_part = (part.exposure * rate).sum(axis=0) + _TINY  # (n_levels,)
        expected_in_rest = (rest.exposure * rate).sum(axis=0) + _TINY
        variance = self._variance(fit, expected_in_rest, expected_in_part)
        return float(significance(part.counts.sum(), expected_in_part.sum(), variance)[0])


def _normal_scores(values: Floats, observed: Bools) -> Floats:
    """Return the Gaussian deviate of each value's rank among the observed; ties share theirs."""
    distinct, inverse = np.unique(values.ravel(), return_inverse=True)
    n_pixels = np.bincount(inverse, observed.ravel(), len(distinct))
    rank = (np.cumsum(n_pixels) - n_pixels / 2) / n_pixels.sum()
    scores = np.clip(special.ndtri(rank), -_LARGEST_SCORE, _LARGEST_SCORE)
    return scores[inverse].reshape(values.shape)


def _level_basis(level: Ints, values: Floats, coverage: Floats) -> Floats:
    """Return the terms of f, of shape (n_levels, n_level_terms): B-splines, then any breaks.

    The response need not be smooth in rank at two kinds of place. One is a tie: a value such as 0
    that much of the map shares. The other is a gap between values, as between tiles of two depths.
    """
    knots = np.arange(-3, _N_SEGMENTS + 4) / _N_SEGMENTS
    splines = interpolate.BSpline.design_matrix(np.linspace(0, 1, _N_LEVELS), knots, 3).toarray()
    area = np.bincount(level.ravel(), coverage.ravel(), _N_LEVELS)
    occupied = np.flatnonzero(area)
    if len(occupied) == 1:
        return splines

    # A term of its own for each tie.
    ties = np.eye(_N_LEVELS)[:, area > _TIED_SHARE * area.sum()]

    # A step at each gap in the values, unless it is far out in a tail.
    totals = np.bincount(level.ravel(), (coverage * values).ravel(), _N_LEVELS)
    rises = np.diff(totals[occupied] / area[occupied])
    share_below = np.cumsum(area[occupied])[:-1] / area.sum()
    is_gap = rises > _GAP * ndimage.median_filter(rises, 9, mode="nearest")
    is_gap &= np.minimum(share_below, 1 - share_below) > _TAILS[0]
    steps = np.arange(_N_LEVELS)[:, None] > occupied[:-1][is_gap]
    return np.hstack([splines, ties, steps])
