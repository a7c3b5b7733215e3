"""Fit how the counts depend on a map of extinction, depth or covered fraction.

The model is ``expected = coverage * surface(x, y) * response(value of the map)``. The logarithm of
the response is a penalised spline (Eilers & Marx 1996) in the normal scores of the map's ranks, so
that it is the same for any unit, sign or stretch of the map. Surface and response are fitted in
turn, each time with the clusters masked anew.
"""

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from scipy import interpolate, linalg, ndimage, special

from starclust._background.model import Background, BackgroundLike, estimate_background
from starclust._background.tails import significance
from starclust._background.template.plateaus import find_plateaus
from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._geometry.grid import block_sum, smooth

#: Normal scores end here: the outermost 0.13% of a field holds too few stars to tell more.
_REACH = 3.0
#: The scores are binned this finely, and the spline has this many segments.
_LEVELS = 121
_SEGMENTS = 16
#: No level of a continuous map holds more than 2% of the field, so one with this share is a tie.
_SHARED_LEVEL = 0.03
#: From level to level the values of such a map rise evenly, and never by this many times the usual.
_GAP = 5
#: Stiffnesses to choose from, from a straight line to a step; a coefficient is an e-fold in counts.
_STIFFNESSES = 10.0 ** np.arange(5, -1.1, -1)
#: The spread, in e-folds, that is expected of any coefficient. It keeps an empty level finite.
_PRIOR_SPREAD = 10.0
#: The field is cut into about this many tiles: to fit a gradient beside the response, and, as
#: patches that vary independently, to judge it.
_TILES = 144
#: The nominal chance that a map which has nothing to do with the stars is used. The true chance is
#: a few times higher, since the stiffness is chosen from the same stars.
_FALSE_USE = 1e-4
#: The shares of the field, at either end of the map's values, that a cluster might occupy alone.
_TAILS = (0.005, 0.02, 0.08)
#: A place decides the response in a tail if it is this share of it. Such places are few and known
#: beforehand, so an excess there needs no allowance for the rest of the field: 0.6% is enough.
_DECISIVE_SHARE = 0.25
_DECISIVE_SIGMA = 2.5
_REFITS = 2
#: The quantiles of the map at which the response is recorded.
_RECORDED = (0.01, 0.1, 0.5, 0.9, 0.99)
#: The variance that is explained is that of the counts in cells of this many stars.
_STARS_PER_CELL = 10


def fit_template(
    field: Field,
    readings: dict[str, Floats],
    background: BackgroundLike = "local",
    scale: float | u.Quantity | None = None,
    largest: float = np.inf,
) -> tuple[Background, dict[str, Any]]:
    """Return the background with a map taken into account, and a record of what the map explains.

    Parameters
    ----------
    field, background, scale, largest
        As for `estimate_background`, whose result is returned if the map explains nothing.
    readings
        The map on the field's grid, read in one or more ways. The one that fits best is used.
    """
    plain = estimate_background(field, background, scale, largest)
    is_local = plain.kind == "local"
    # The response is a property of the whole field, even if its level comes from elsewhere.
    kind = "local" if is_local else "global"
    without = plain if plain.kind == kind else estimate_background(field, kind, None, largest)
    models = {name: _Model(field, values, is_local) for name, values in readings.items()}

    # Until the response is known, a patch of deeper data is masked like a cluster.
    plateaus = np.any([find_plateaus(field, values) for values in readings.values()], axis=0)
    flat = np.ones(field.grid.shape, np.float32)
    fit = _respond(models, flat, without.is_field, plateaus)
    sigma = round(_significance(field, without, fit), 1)
    if sigma < -special.ndtri(_FALSE_USE):
        return plain, {"used": False, "significance": sigma, "explained": 0.0}

    current = estimate_background(field, kind, scale, largest, fit.response)
    for _ in range(_REFITS):
        better = _respond(models, current.density / fit.response, current.is_field, plateaus)
        change = np.log(better.response / fit.response)[field.coverage > 0]
        # A response is not known better than this.
        if np.var(change) < fit.freedom / len(field.points):
            break
        fit, current = better, estimate_background(field, kind, scale, largest, better.response)
    if plain.kind != kind:
        current = estimate_background(field, background, scale, largest, fit.response)
    values, response = (m[field.coverage > 0] for m in (readings[fit.reading], fit.response))
    shown = np.argsort(values)[(len(values) * np.array(_RECORDED)).astype(int)]
    record = {
        "used": True,
        "significance": sigma,
        "explained": round(_explained(field, fit.response, fit.is_field), 3),
        "reading": fit.reading,
        "values": [float(f"{value:.4g}") for value in values[shown]],
        "response": [float(f"{factor:.3g}") for factor in response[shown]],
    }
    return replace(current, variance=current.variance + fit.variance * ~fit.is_field), record


@dataclass(frozen=True)
class _Response:
    """The fit to one reading, as maps: its variance, the pixels that it rests on, their tiles."""

    reading: str
    response: Floats
    variance: Floats
    is_field: Bools
    tile: Ints
    freedom: float


@dataclass(frozen=True)
class _Fit:
    """The log rate of each level and tile, the covariance of the spline, and its worth."""

    by_level: Floats
    by_tile: Floats
    covariance: Floats
    freedom: float
    evidence: float


class _Model:
    """Counts by tile and by level of the map, with a log rate that is a sum of one for each."""

    def __init__(self, field: Field, values: Floats, has_gradient: bool) -> None:
        self.field = field
        self.scores = _normal_scores(values, field.coverage > 0)
        self.level = np.rint((self.scores / _REACH + 1) * (_LEVELS - 1) / 2).astype(np.intp)
        side = max(1, round(float(np.sqrt(field.coverage.sum() / _TILES))))
        row, column = np.arange(values.shape[0])[:, None], np.arange(values.shape[1])
        self.tile = row // side * -(-values.shape[1] // side) + column // side
        # A quadratic in x and y takes up gradients, which a map could otherwise mimic.
        centers = (np.indices(self.tile[::side, ::side].shape) + 0.5) * side
        y, x = 2 * centers / max(values.shape) - 1
        terms = [np.ones(x.shape), *([x, y, x * x, x * y, y * y] if has_gradient else [])]
        self.tile_basis = np.reshape(terms, (len(terms), -1)).T
        self.level_basis = _level_basis(self.level, values, field.coverage)

    def tabulate(self, surface: Floats, pixels: Bools) -> Floats:
        """Return the counts and the exposure of some pixels, by tile and level."""
        cell = self.tile[pixels] * _LEVELS + self.level[pixels]
        size = len(self.tile_basis) * _LEVELS
        maps = self.field.counts[pixels], self.field.coverage[pixels] * surface[pixels]
        return np.reshape([np.bincount(cell, values, size) for values in maps], (2, -1, _LEVELS))

    def fit(self, table: Floats) -> _Fit:
        """Return the fit whose stiffness has the greatest marginal likelihood."""
        counts, exposure = table
        mean = max(counts.sum(), 0.5) / max(exposure.sum(), 1e-30)
        n_spline = self.level_basis.shape[1]
        bending = np.diff(np.eye(_SEGMENTS + 3, n_spline + self.tile_basis.shape[1]), 2, axis=0)
        coefficients: Floats = np.zeros(bending.shape[1])
        fits = []
        for stiffness in _STIFFNESSES:
            penalty = stiffness * bending.T @ bending + np.eye(len(coefficients)) / _PRIOR_SPREAD**2
            coefficients, value, information = self._maximize(
                counts, exposure * mean, penalty, coefficients
            )
            covariance = linalg.inv(information + penalty)
            occam = np.linalg.slogdet(penalty @ covariance)[1] / 2
            freedom = np.trace(covariance @ information) - self.tile_basis.shape[1]
            by_level, by_tile = self._log_rates(coefficients)
            spline = covariance[:n_spline, :n_spline]
            fits.append(_Fit(by_level, by_tile + np.log(mean), spline, freedom, value + occam))
            if fits[-1].evidence < fits[0].evidence - 3:  # more freedom will only cost more
                break
        return max(fits, key=lambda fit: fit.evidence)

    def _log_rates(self, coefficients: Floats) -> tuple[Floats, Floats]:
        spline, gradient = np.split(coefficients, [self.level_basis.shape[1]])
        return self.level_basis @ spline, self.tile_basis @ gradient

    def _maximize(
        self, counts: Floats, exposure: Floats, penalty: Floats, coefficients: Floats
    ) -> tuple[Floats, float, Floats]:
        """Return the best coefficients, their penalised likelihood and their information."""
        levels, tiles = self.level_basis, self.tile_basis

        def evaluate(trial: Floats) -> tuple[float, Floats]:
            by_level, by_tile = (np.clip(rates, -30, 30) for rates in self._log_rates(trial))
            expected = exposure * np.outer(np.exp(by_tile), np.exp(by_level))
            value = counts.sum(axis=0) @ by_level + counts.sum(axis=1) @ by_tile - expected.sum()
            return float(value - trial @ penalty @ trial / 2), expected

        value, expected = evaluate(coefficients)
        for _ in range(50):  # Newton's method with step halving
            cross = tiles.T @ expected @ levels
            information = np.block(
                [
                    [levels.T * expected.sum(axis=0) @ levels, cross.T],
                    [cross, tiles.T * expected.sum(axis=1) @ tiles],
                ]
            )
            left = counts - expected
            score = np.append(left.sum(axis=0) @ levels, left.sum(axis=1) @ tiles)
            score -= penalty @ coefficients
            step = np.linalg.solve(information + penalty, score)
            if score @ step < 1e-4:
                break
            for _ in range(30):
                better, expected = evaluate(coefficients + step)
                if better >= value:
                    break
                step /= 2
            coefficients, value = coefficients + step, better
        return coefficients, value, information

    def maps(self, fit: _Fit) -> tuple[Floats, Floats]:
        """Return the response, with a mean of 1, and the variance of its logarithm."""
        response = np.exp(np.clip(fit.by_level, -30, 30))
        weights = 1.0 * np.bincount(self.level.ravel(), self.field.coverage.ravel(), _LEVELS)
        variance = [self.error(fit, weights * response, level) for level in np.eye(_LEVELS)]
        response /= np.average(response, weights=weights)
        return response.astype(np.float32)[self.level], np.array(variance, np.float32)[self.level]

    def error(self, fit: _Fit, reference: Floats, weights: Floats) -> float:
        """Return the variance of the log response in one mix of levels, relative to another."""
        contrast = (weights / weights.sum() - reference / reference.sum()) @ self.level_basis
        return float(contrast @ fit.covariance @ contrast)

    def without_lone_excesses(self, surface: Floats, is_field: Bools, plateaus: Bools) -> Bools:
        """Leave out any peak or trough of the map that holds more stars than the rest foretells.

        The response at the end of the map's range may rest on one place. A cluster there, too weak
        to have been masked, would bend the response and so hide itself. `plateaus` have shown
        by their edges that they are no clusters.
        """
        table = self.tabulate(surface, is_field)
        for scores in (self.scores, -self.scores):
            for share in _TAILS[::-1]:
                in_tail = (scores > -special.ndtri(share)) & is_field
                places, _ = ndimage.label(in_tail, np.ones((3, 3)))
                sizes = np.bincount(places[in_tail], minlength=1)
                is_decisive = sizes > _DECISIVE_SHARE * sizes.sum()
                is_decisive[places[plateaus]] = False
                for place in np.flatnonzero(is_decisive):
                    part = self.tabulate(surface, places == place)
                    if self._excess(part, np.maximum(table - part, 0)) > _DECISIVE_SIGMA:
                        table, is_field = np.maximum(table - part, 0), is_field & (places != place)
        return is_field

    def _excess(self, part: Floats, rest: Floats) -> float:
        """Return the significance of the stars in one table, given a fit to another."""
        fit = self.fit(rest)
        rate = np.exp(np.clip(fit.by_tile[:, None] + fit.by_level, -60, 60))
        expected, reference = ((table[1] * rate).sum(axis=0) + 1e-30 for table in (part, rest))
        variance = self.error(fit, reference, expected)
        return float(significance(part[0].sum(), expected.sum(), variance)[0])


def _respond(
    models: dict[str, _Model], surface: Floats, is_field: Bools, plateaus: Bools
) -> _Response:
    """Return the response to the reading that fits best, given the rest of the background."""
    is_field = is_field | plateaus
    fits = {name: model.fit(model.tabulate(surface, is_field)) for name, model in models.items()}
    reading = max(fits, key=lambda name: round(fits[name].evidence, 3))
    model = models[reading]
    is_field = model.without_lone_excesses(surface, is_field, plateaus)
    fit = model.fit(model.tabulate(surface, is_field))
    return _Response(reading, *model.maps(fit), is_field, model.tile, max(fit.freedom, 1))


def _level_basis(level: Ints, values: Floats, coverage: Floats) -> Floats:
    """Return the B-splines at each level, then a free term for each break in the map's values.

    Ranks close up the gap between two depths, and give a widely shared value, such as 0 or a
    placeholder, no width. The curve need not be smooth at either.
    """
    knots = np.arange(-3, _SEGMENTS + 4) / _SEGMENTS
    splines = interpolate.BSpline.design_matrix(np.linspace(0, 1, _LEVELS), knots, 3).toarray()
    area, total = (
        np.bincount(level.ravel(), m.ravel(), _LEVELS) for m in (coverage, coverage * values)
    )
    shared = np.eye(_LEVELS)[:, area > _SHARED_LEVEL * area.sum()]
    taken = np.flatnonzero(area)
    if len(taken) == 1:
        return splines
    rises = np.diff(total[taken] / area[taken])
    below = np.cumsum(area[taken])[:-1] / area.sum()
    is_gap = rises > _GAP * ndimage.median_filter(rises, 9, mode="nearest")
    is_gap &= np.minimum(below, 1 - below) > _TAILS[0]
    return np.hstack([splines, shared, np.arange(_LEVELS)[:, None] > taken[:-1][is_gap]])


def _normal_scores(values: Floats, observed: Bools) -> Floats:
    """Return the Gaussian deviate of each value's rank among the observed; ties share theirs."""
    distinct, inverse = np.unique(values.ravel(), return_inverse=True)
    tally = np.bincount(inverse, observed.ravel(), len(distinct))
    rank = (np.cumsum(tally) - tally / 2) / tally.sum()
    return np.clip(special.ndtri(rank), -_REACH, _REACH)[inverse].reshape(values.shape)


def _significance(field: Field, without: Background, fit: _Response) -> float:
    """Return how many sigma the stars follow the response, beyond what the background does alone.

    This is a score test for the part of the log response that is finer than the background. Real
    fields vary by more than Poisson noise, so its variance is also measured, from the tiles.
    """
    expected = without.density * field.coverage * field.grid.pixel_size * fit.is_field
    counts, detail = field.counts * fit.is_field, np.log(fit.response, dtype=float)
    if without.scale is not None and np.isfinite(without.scale):
        width = without.scale / field.grid.pixel / np.sqrt(8 * np.log(2))
        detail -= smooth(detail * expected, width) / np.maximum(smooth(expected, width), 1e-30)
    detail -= np.sum(detail * expected) / max(expected.sum(), 1e-30)
    poisson = float(np.sum(expected * detail**2))
    score = float(np.sum((counts - expected) * detail))
    if score <= 0 or poisson < 1e-6:
        return 0.0
    left = (counts - expected * (1 + score / poisson * detail)) * detail
    measured = float(np.sum(np.bincount(fit.tile.ravel(), left.ravel()) ** 2))
    # The response was fitted to the same stars, so by chance the square is a chi-squared.
    square, freedom = score**2 / max(poisson, measured), fit.freedom
    # The approximation of Wilson and Hilferty, which does not underflow.
    spread = 2 / (9 * freedom)
    return max(float(((square / freedom) ** (1 / 3) - 1 + spread) / np.sqrt(spread)), 0.0)


def _explained(field: Field, response: Floats, is_field: Bools) -> float:
    """Return the share of the counts' variance, beyond Poisson, that the response accounts for."""
    counts, area = field.counts * is_field, field.coverage * is_field
    side = max(1, round(float(np.sqrt(_STARS_PER_CELL * area.sum() / max(counts.sum(), 1)))))
    counts = block_sum(counts, side)
    excess = []
    for exposure in (block_sum(area, side), block_sum(area * response, side)):
        expected = exposure * counts.sum() / exposure.sum()
        excess.append(float(np.sum((counts - expected) ** 2) - counts.sum()))
    return float(np.clip(1 - excess[1] / excess[0], 0, 1)) if excess[0] > 0 else 0.0
