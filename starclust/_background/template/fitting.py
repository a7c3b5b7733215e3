"""Fit a background that follows a map of extinction, depth or covered fraction.

The model is

    expected counts = coverage x surface(x, y) x response(value of the map).

The surface is the usual smooth background, and `response` describes the other factor. They are
fitted in turn, each time with the clusters masked anew.
"""

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import special

from starclust._background.model import Background, BackgroundLike, estimate_background
from starclust._background.template.plateaus import find_plateaus
from starclust._background.template.response import ResponseModel
from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._geometry.grid import block_sum, smooth

#: The nominal chance that a map which has nothing to do with the stars is used: 3.7 sigma, chosen
#: by judgement. The true chance is a few times higher, as the same stars choose the stiffness.
_FALSE_USE = 1e-4
#: The response is fitted again at most so many times, chosen by judgement.
_REFITS = 2
#: The quantiles of the map at which the response is recorded.
_RECORDED = (0.01, 0.1, 0.5, 0.9, 0.99)
#: The variance that is reported as explained is that of the counts in cells of this many stars.
_STARS_PER_CELL = 10


@dataclass(frozen=True)
class _Response:
    """The response to one reading of the map. The arrays are on the field's grid.

    Attributes
    ----------
    factor, variance
        The response, and the variance of its logarithm.
    is_field, block
        The pixels that it was fitted to, and the block of each.
    """

    reading: str
    factor: Floats
    variance: Floats
    is_field: Bools
    block: Ints
    degrees_of_freedom: float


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
    without_map = plain if plain.kind == kind else estimate_background(field, kind, None, largest)
    models = {name: ResponseModel(field, values, is_local) for name, values in readings.items()}

    # A first response, on a flat surface. Until it is known, deeper data are masked like a cluster.
    plateaus = np.any([find_plateaus(field, values) for values in readings.values()], axis=0)
    flat = np.ones(field.grid.shape, np.float32)
    response = _best_response(models, flat, without_map.is_field, plateaus)
    sigma = round(_score_test(field, without_map, response), 1)
    if sigma < -special.ndtri(_FALSE_USE):
        return plain, {"used": False, "significance": sigma, "explained": 0.0}

    # Surface and response in turn, until the response changes by less than its own error.
    fitted = estimate_background(field, kind, scale, largest, response.factor)
    for _ in range(_REFITS):
        surface = fitted.density / response.factor
        better = _best_response(models, surface, fitted.is_field, plateaus)
        change = np.log(better.factor / response.factor)[field.coverage > 0]
        if np.var(change) < response.degrees_of_freedom / len(field.points):
            break
        response = better
        fitted = estimate_background(field, kind, scale, largest, response.factor)
    if plain.kind != kind:
        fitted = estimate_background(field, background, scale, largest, response.factor)

    # Under a cluster the response is a prediction, and its error adds to that of the surface.
    variance = fitted.variance + response.variance * ~response.is_field
    record = {"used": True, "significance": sigma}
    record |= _describe(field, response, readings[response.reading])
    return replace(fitted, variance=variance), record


def _best_response(
    models: dict[str, ResponseModel], surface: Floats, is_field: Bools, plateaus: Bools
) -> _Response:
    """Return the response to the reading with the greatest marginal likelihood."""
    is_field = is_field | plateaus
    fits = {name: model.fit(model.tally(surface, is_field)) for name, model in models.items()}
    # Rounded, so that of equal readings the first is taken.
    reading = max(fits, key=lambda name: round(fits[name].log_evidence, 3))
    model = models[reading]
    is_field = model.without_lone_excesses(surface, is_field, plateaus)
    fit = model.fit(model.tally(surface, is_field))
    factor, variance = model.maps(fit)
    return _Response(
        reading, factor, variance, is_field, model.block, max(fit.degrees_of_freedom, 1)
    )


def _score_test(field: Field, without_map: Background, response: _Response) -> float:
    """Return how many sigma the stars follow the response, beyond what the background does alone.

    With counts n, expected counts mu without the map, and the detail d of the log response that is
    finer than the background, the score is U = sum((n - mu) d). Its Poisson variance is
    sum(mu d^2). Real fields vary by more, so the variance is also measured from block to block.
    """
    expected = without_map.density * field.coverage * field.grid.pixel_size * response.is_field
    counts = field.counts * response.is_field
    detail = np.log(response.factor, dtype=float)
    if without_map.scale is not None and np.isfinite(without_map.scale):
        width = without_map.scale / field.grid.pixel * gaussian_fwhm_to_sigma
        detail -= smooth(detail * expected, width) / np.maximum(smooth(expected, width), 1e-30)
    detail -= np.sum(detail * expected) / max(expected.sum(), 1e-30)

    score = float(np.sum((counts - expected) * detail))
    poisson_variance = float(np.sum(expected * detail**2))
    if score <= 0 or poisson_variance < 1e-6:
        return 0.0
    slope = score / poisson_variance
    residual_scores = (counts - expected * (1 + slope * detail)) * detail
    by_block = np.bincount(response.block.ravel(), residual_scores.ravel())
    variance = max(poisson_variance, float(np.sum(by_block**2)))

    # The response was fitted to the same stars, so by chance U^2 / variance is a chi-squared of k
    # degrees of freedom. (chi^2 / k)^(1/3) is nearly Gaussian, with the mean 1 - 2 / 9k and the
    # variance 2 / 9k (Wilson & Hilferty 1931); unlike the exact tail, that does not underflow.
    chi2, k = score**2 / variance, response.degrees_of_freedom
    root_variance = 2 / (9 * k)
    return max(float(((chi2 / k) ** (1 / 3) - 1 + root_variance) / np.sqrt(root_variance)), 0.0)


def _describe(field: Field, response: _Response, values: Floats) -> dict[str, Any]:
    """Return the entries of the metadata that describe a response to the map's `values`."""
    observed = field.coverage > 0
    values, factors = values[observed], response.factor[observed]
    shown = np.argsort(values)[(len(values) * np.array(_RECORDED)).astype(int)]
    return {
        "explained": round(_explained(field, response), 3),
        "reading": response.reading,
        "values": [float(f"{value:.4g}") for value in values[shown]],
        "response": [float(f"{factor:.3g}") for factor in factors[shown]],
    }


def _explained(field: Field, response: _Response) -> float:
    """Return the share of the counts' variance, beyond Poisson, that the response accounts for."""
    counts, area = field.counts * response.is_field, field.coverage * response.is_field
    side = max(1, round(float(np.sqrt(_STARS_PER_CELL * area.sum() / max(counts.sum(), 1)))))
    counts = block_sum(counts, side)

    def excess_variance(exposure: Floats) -> float:
        expected = exposure * counts.sum() / exposure.sum()
        return float(np.sum((counts - expected) ** 2) - counts.sum())

    before = excess_variance(block_sum(area, side))
    after = excess_variance(block_sum(area * response.factor, side))
    return float(np.clip(1 - after / before, 0, 1)) if before > 0 else 0.0
