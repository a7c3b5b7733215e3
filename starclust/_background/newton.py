"""Fit a model to Poisson counts, with a Gaussian prior on its coefficients.

For counts n, an exposure E and a log rate eta(c), the expected counts are mu = E exp(eta). The fit
maximises the log posterior

    sum(n eta - mu) - c^T P c / 2,

where the penalty P is the precision matrix of the prior. Each step of Newton's method solves

    (I + P) step = score - P c,

with the score J^T (n - mu), the Fisher information I = J^T diag(mu) J, and J = d eta / d c.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from starclust._base import Floats

#: Safeguards, which a fit that converges never meets. Log rates are limited so that exp is finite.
_MOST_STEPS, _MOST_HALVINGS, _LARGEST_LOG_RATE = 50, 30, 30
#: A step may lower the log posterior by this much, which is rounding.
_ROUNDING = 1e-6


class PoissonModel(Protocol):
    """The `counts` and `exposure`, in arrays of one shape, and a model of their log rate."""

    counts: Floats
    exposure: Floats

    def log_rate(self, coefficients: Floats) -> Floats:
        """Return eta, in the shape of the counts, for coefficients of shape (n_coefficients,)."""

    def derivatives(self, coefficients: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Return the score (n_coefficients,) and the information (n_coefficients,) * 2."""


@dataclass(frozen=True)
class PoissonFit:
    """The best `coefficients`, their `log_posterior`, and the lower Cholesky factor of I + P."""

    coefficients: Floats
    log_posterior: float
    cholesky: Floats

    @property
    def covariance(self) -> Floats:
        """The posterior covariance of the coefficients, (I + P)^-1."""
        return linalg.cho_solve((self.cholesky, True), np.eye(len(self.coefficients)))

    def log_evidence(self, log_det_penalty: float) -> float:
        """Return the log marginal likelihood, in Laplace's approximation.

        It is ln Z = log posterior + ln(det P) / 2 - ln(det(I + P)) / 2.
        """
        log_volume_ratio = log_det_penalty / 2 - np.log(np.diag(self.cholesky)).sum()
        return float(self.log_posterior + log_volume_ratio)

    def log_occam(self, penalty: Floats) -> float:
        """Return the log of the Occam factor: the log evidence less the log likelihood."""
        log_prior = -self.coefficients @ penalty @ self.coefficients / 2
        log_likelihood = self.log_posterior - log_prior
        return float(self.log_evidence(np.linalg.slogdet(penalty)[1]) - log_likelihood)


def bounded(log_rate: Floats) -> Floats:
    """Return log rates within the limits that the fit keeps them to."""
    return np.clip(log_rate, -_LARGEST_LOG_RATE, _LARGEST_LOG_RATE)


def maximize(
    model: PoissonModel, penalty: Floats, start: Floats | None = None, tolerance: float = 0.5
) -> PoissonFit:
    """Maximise the log posterior by Newton's method, halving any step that would lower it.

    Parameters
    ----------
    model
        The counts and their model.
    penalty
        P, of shape (n_coefficients, n_coefficients).
    start
        The first coefficients; by default zeros.
    tolerance
        The fit ends after a step that should raise the log posterior by less than this. The next
        step would raise it by about the square of that.
    """

    def evaluate(coefficients: Floats) -> tuple[float, Floats]:
        log_rate = bounded(model.log_rate(coefficients))
        expected = model.exposure * np.exp(log_rate)
        log_likelihood = np.sum(model.counts * log_rate - expected)
        return float(log_likelihood - coefficients @ penalty @ coefficients / 2), expected

    coefficients = np.zeros(len(penalty)) if start is None else start
    log_posterior, expected = evaluate(coefficients)
    for _ in range(_MOST_STEPS):
        score, information = model.derivatives(coefficients, expected)
        gradient = score - penalty @ coefficients
        # The transpose of the symmetric matrix has the memory layout that LAPACK works in.
        curvature = (information + penalty).T
        cholesky = linalg.cholesky(curvature, lower=True, overwrite_a=True, check_finite=False)
        step = linalg.cho_solve((cholesky, True), gradient, check_finite=False)
        predicted_rise = gradient @ step / 2

        for _ in range(_MOST_HALVINGS):
            trial, expected = evaluate(coefficients + step)
            if trial >= log_posterior - _ROUNDING:
                break
            step /= 2
        coefficients, log_posterior = coefficients + step, trial
        if predicted_rise < tolerance:
            break
    return PoissonFit(coefficients, log_posterior, cholesky)
