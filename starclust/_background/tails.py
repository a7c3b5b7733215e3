"""The significance of a count.

The expected count may itself be uncertain, by a fractional variance; the Poisson distribution then
widens into a negative binomial.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from starclust._base import Floats

#: Tail probabilities nearer than these to 0 and to 1 have lost their precision in float64.
_TINY, _NEARLY_ONE = 1e-280, 1 - 1e-12
#: Below this fractional variance the Poisson formulae take over.
_NEGLIGIBLE = 1e-10


def significance(count: ArrayLike, expected: ArrayLike, variance: ArrayLike = 0.0) -> Floats:
    """Return the Gaussian sigma whose tail is as likely as `count` or more; always finite.

    For a count n and a mean mu, P(N >= n) is the regularised incomplete gamma function P(n, mu).
    With a fractional variance v it is the incomplete beta function I_q(n, r), where the negative
    binomial has the shape r = 1 / v, and q = mu / (mu + r). The arguments broadcast together.
    """
    n, mean, v = np.broadcast_arrays(*np.atleast_1d(count, expected, variance))
    n, mean = np.maximum(n, 1.0, dtype=float), np.maximum(mean, 1e-30, dtype=float)
    r = 1 / np.maximum(v, _NEGLIGIBLE, dtype=float)
    q = mean / (mean + r)
    is_poisson = v <= _NEGLIGIBLE
    tail = np.empty(n.shape)
    tail[is_poisson] = special.gammainc(n[is_poisson], mean[is_poisson])
    tail[~is_poisson] = special.betainc(n[~is_poisson], r[~is_poisson], q[~is_poisson])
    sigma = -special.ndtri(tail)

    is_far, is_deficit = tail < _TINY, tail > _NEARLY_ONE
    sigma[is_far] = -special.ndtri_exp(_log_far_tail(n[is_far], r[is_far], q[is_far]))
    sigma[is_deficit] = deviance_root(n[is_deficit] - 0.5, mean[is_deficit], v[is_deficit])
    return sigma


def _log_far_tail(n: Floats, r: Floats, q: Floats) -> Floats:
    """Return ln P(N >= n) of a negative binomial, where the probability itself would underflow.

    Its terms then fall so fast that they form a geometric series: P(n) / (1 - P(n + 1) / P(n)).
    """
    log_first_term = n * np.log(q) + r * np.log1p(-q) - np.log(n) - special.betaln(n, r)
    ratio = q * (n + r) / (n + 1)
    return log_first_term - np.log1p(-ratio)


def deviance_root(count: Floats, expected: Floats, variance: float | Floats = 0.0) -> Floats:
    """Return the signed root of the deviance: a quick form of `significance`, for whole maps.

    Half the deviance is n ln(n / mu) - (n + r) ln((n + r) / (mu + r)), with r = 1 / variance.
    """
    expected = np.maximum(expected, 1e-30)
    r = 1 / np.maximum(variance, _NEGLIGIBLE)
    half = special.xlogy(count, count / expected)
    half -= (count + r) * np.log1p((count - expected) / (expected + r))
    return np.sign(count - expected) * np.sqrt(2 * np.maximum(half, 0))


def contrast_root(inner: Floats, outer: Floats, share: Floats) -> Floats:
    """Return how many sigma the `inner` of two counts stands above its `share` of their sum.

    It is the signed root of the binomial deviance, 2 sum(n ln(n / mu)) over the two counts.
    """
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
