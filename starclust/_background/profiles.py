"""Fit the counts in a row of strips with a few bumps and steps, each as sharp as it needs to be.

    log rate = level + slope * x + sum over k of height[k] * feature_k(x)

A feature is a Gaussian or an error function, of any place and width. Features are added one at a
time, always the one that the residuals call for most: orthogonal matching pursuit (Pati, Rezaiifar
& Krishnaprasad 1993). Unlike a spline of one stiffness, that follows a sharp edge in one place and
leaves the noise alone in all others.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from starclust._background.newton import bounded, maximize
from starclust._background.tails import log_likelihood_ratio
from starclust._base import Floats

#: The strips of a profile. Chosen to match the finest map that a background is fitted on.
N_STRIPS = 256
#: The widths of the features, in strips. Those of one width lie one width apart.
_WIDTHS = 2.0 ** np.arange(7)
#: The standard deviation of the prior on a height, in e-folds. Chosen by judgement.
_PRIOR_HEIGHT = 1.0
#: The width in strips and the prior height for `with_broad_features`: a sixteenth of the field, and
#: the error that is left without them. Tuned on the scorecard's gradient fields.
_BROAD_WIDTH, _BROAD_HEIGHT = 16, 0.1
#: A safeguard: the sharpest cusp in 300,000 stars takes about half as many features.
_MOST_FEATURES = 16


@dataclass(frozen=True)
class Profile:
    """The log rate in each strip, and the log of the Occam factor of its features."""

    log_rate: Floats
    log_occam: float


@dataclass
class _LinearModel:
    """A `newton.PoissonModel` with a `design` matrix of shape (n_strips, n_coefficients)."""

    counts: Floats
    exposure: Floats
    design: Floats

    def log_rate(self, coefficients: Floats) -> Floats:
        return self.design @ coefficients

    def derivatives(self, coefficients: Floats, expected: Floats) -> tuple[Floats, Floats]:
        return (self.counts - expected) @ self.design, (self.design.T * expected) @ self.design


@cache
def _features() -> tuple[Floats, Floats]:
    """Return all features as columns (N_STRIPS, n_features), and the log prior of each.

    Every width and kind is as likely as any other, and so is every place.
    """
    columns, log_priors = [], []
    for width in _WIDTHS:
        places = np.arange(0, N_STRIPS + 1, width)
        x = (np.arange(N_STRIPS)[:, None] + 0.5 - places) / width
        columns += [np.exp(-(x**2) / 2), special.ndtr(x) - 0.5]
        log_priors += [np.full(2 * len(places), -np.log(2 * len(_WIDTHS) * len(places)))]
    return np.hstack(columns), np.concatenate(log_priors)


def fit_profile(counts: Floats, exposure: Floats) -> Profile:
    """Return the profile of the stars in some strips; both arrays have the shape (N_STRIPS,)."""
    features, log_priors = _features()
    mean_rate = max(counts.sum(), 0.5) / exposure.sum()
    design = np.column_stack([np.ones(N_STRIPS), np.linspace(-1, 1, N_STRIPS)])
    coefficients, log_prior = np.zeros(2), 0.0
    while True:
        model = _LinearModel(counts, exposure * mean_rate, design)
        fit = maximize(model, np.eye(len(coefficients)) / _PRIOR_HEIGHT**2, coefficients)
        log_rate = bounded(model.log_rate(fit.coefficients))
        expected = model.exposure * np.exp(log_rate)

        # Rao's score test: a feature would raise the log likelihood by score^2 / (2 information),
        # where the information leaves out what the features so far can mimic.
        score = (counts - expected) @ features
        overlap = (design.T * expected) @ features  # (n_coefficients, n_features)
        mimicked = np.sum(overlap * (fit.covariance @ overlap), axis=0)
        information = expected @ features**2 - mimicked + 1 / _PRIOR_HEIGHT**2
        log_odds = score**2 / (2 * information) + log_priors
        best = int(log_odds.argmax())
        if log_odds[best] < 0 or len(coefficients) == 2 + _MOST_FEATURES:
            break

        design = np.column_stack([design, features[:, best]])
        coefficients = np.append(fit.coefficients, 0)
        log_prior += log_priors[best]

    # Every model of the field has a level, so its Occam factor, 1 / sqrt(1 + N h^2) for N stars and
    # the prior height h, is divided out.
    log_occam = fit.log_occam(np.eye(len(coefficients)) / _PRIOR_HEIGHT**2) + log_prior
    log_occam += np.log(expected.sum() * _PRIOR_HEIGHT**2 + 1) / 2
    return Profile(log_rate + np.log(mean_rate), float(log_occam))


def with_broad_features(profile: Profile, counts: Floats, exposure: Floats) -> Profile:
    """Add to a profile the broad features that were each too weak to be chosen.

    Left out, they would be errors of up to 3 sigma along the whole ridge, which add to the noise in
    large windows. So all are fitted together, under a narrow prior. They are no evidence for the
    ridge: the Occam factor takes back what they add to the likelihood.
    """
    places = np.arange(0, N_STRIPS + 1, _BROAD_WIDTH)
    x = (np.arange(N_STRIPS)[:, None] + 0.5 - places) / _BROAD_WIDTH  # (N_STRIPS, n_features)
    design = np.exp(-(x**2) / 2)
    model = _LinearModel(counts, exposure * np.exp(profile.log_rate), design)
    fit = maximize(model, np.eye(len(places)) / _BROAD_HEIGHT**2)
    correction = model.log_rate(fit.coefficients)
    rise = log_likelihood_ratio(counts, model.exposure, np.exp(correction))
    return Profile(profile.log_rate + correction, profile.log_occam - rise)
