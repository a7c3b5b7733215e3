"""The significance of a count.

The expected count may itself be uncertain, by a fractional variance; the Poisson distribution then
widens into a negative binomial.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from starclust._base import Floats

_TINY = 1e-280
#: Below this fractional variance the Poisson formulae take over.
_NEGLIGIBLE = 1e-10


def significance(count: ArrayLike, expected: ArrayLike, variance: ArrayLike = 0.0) -> Floats:
    """Return the Gaussian sigma whose tail is as likely as `count` or more; always finite."""
    n, mean, spread = np.broadcast_arrays(*np.atleast_1d(count, expected, variance))
    n, mean = np.maximum(n, 1.0, dtype=float), np.maximum(mean, 1e-30, dtype=float)
    shape = 1 / np.maximum(spread, _NEGLIGIBLE, dtype=float)
    share = mean / (mean + shape)
    is_poisson = spread <= _NEGLIGIBLE
    tail = np.empty(n.shape)
    tail[is_poisson] = special.gammainc(n[is_poisson], mean[is_poisson])
    tail[~is_poisson] = special.betainc(n[~is_poisson], shape[~is_poisson], share[~is_poisson])
    sigma = -special.ndtri(tail)
    # Where the tail underflows, its terms fall so fast that they form a geometric series.
    far = tail < _TINY
    k, r, q = n[far], shape[far], share[far]
    first = k * np.log(q) + r * np.log1p(-q) - np.log(k) - special.betaln(k, r)
    sigma[far] = -special.ndtri_exp(first - np.log1p(-q * (k + r) / (k + 1)))
    deficit = tail > 1 - 1e-12
    sigma[deficit] = deviance_root(n[deficit] - 0.5, mean[deficit], spread[deficit])
    return sigma


def deviance_root(count: Floats, expected: Floats, variance: float | Floats = 0.0) -> Floats:
    """Return the signed root of the deviance: a quick form of `significance`, for whole maps."""
    expected = np.maximum(expected, 1e-30)
    shape = 1 / np.maximum(variance, _NEGLIGIBLE)
    half = special.xlogy(count, count / expected)
    half -= (count + shape) * np.log1p((count - expected) / (expected + shape))
    return np.sign(count - expected) * np.sqrt(2 * np.maximum(half, 0))


def contrast_root(inner: Floats, outer: Floats, share: Floats) -> Floats:
    """Return how many sigma the `inner` of two counts stands above its `share` of their sum."""
    total = np.maximum(inner + outer, 1e-30)
    share = np.clip(share, 1e-9, 1 - 1e-9)
    half = _times_log_ratio(inner, total * share) + _times_log_ratio(outer, total * (1 - share))
    return np.sign(inner - total * share) * np.sqrt(2 * np.maximum(half, 0))


def log_likelihood_ratio(counts: Floats, exposure: Floats, rate: Floats) -> float:
    """Return the Poisson log-likelihood ratio of a rate to a constant, each at its best level.

    It is sum(n ln(rate / mean rate)), where the mean is weighted by the exposure.
    """
    mean_rate = np.sum(rate * exposure) / exposure.sum()
    return float(np.sum(counts * np.log(np.maximum(rate / mean_rate, 1e-30))))


def _times_log_ratio(count: Floats, expected: Floats) -> Floats:
    """Return n ln(n / expected), which is 0 for no count; scipy's xlogy is four times as slow."""
    return count * np.log(np.where(count > 0, count / expected, 1))
