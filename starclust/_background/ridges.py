"""Fit a ridge: a density that changes across a curve, and stays the same along it.

The Galactic plane, a lane of dust and the edge of a deeper survey are ridges. A surface that is
smooth in every direction follows them badly, and what it leaves looks like a row of clusters. But a
ridge can be fitted as sharply as it is, since all the stars along it tell of one profile. This is a
term of projection pursuit regression (Friedman & Stuetzle 1981), with a bent axis:

    log rate = f(s) + t u,      s = w - sum_k a_k L_k(u) - w sum_k b_k L_k(u).

u runs along the ridge and w across it, both in units of the field's radius. f is the *profile*. The
Legendre polynomials L_k bend the ridge (a_k) and widen it (b_k), and t tilts it. Those coefficients
are its *shape*, and have a Gaussian prior.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from starclust._background.cells import Cells, Term, pixel_places
from starclust._background.newton import PoissonFit, maximize
from starclust._background.profiles import N_STRIPS, fit_profile, with_broad_features
from starclust._background.surface import fit_plane
from starclust._background.tails import log_likelihood_ratio
from starclust._base import Bools, Floats, Ints
from starclust._geometry.grid import block_sum

#: The standard deviations of the priors on a_0 to a_6, on b_0 to b_2, and on t. Chosen by
#: judgement: they allow a ridge to bend as sharply as the edge of a round field, and to widen by a
#: third along its length.
_BEND_PRIORS = (0.3, 0.3, 0.2, 0.1, 0.05, 0.03, 0.02)
_FLARE_PRIORS = (0.15, 0.15, 0.15)
_TILT_PRIOR = 0.3
_PRIOR_WIDTHS = np.array([*_BEND_PRIORS, *_FLARE_PRIORS, _TILT_PRIOR])
_BEND_DEGREE, _FLARE_DEGREE = len(_BEND_PRIORS) - 1, len(_FLARE_PRIORS) - 1
#: The coefficients that are 0 for a straight ridge of one width: all but a_0, a_1, b_0 and t.
_IS_BEND = ~np.isin(np.arange(len(_PRIOR_WIDTHS)), [0, 1, _BEND_DEGREE + 1, len(_PRIOR_WIDTHS) - 1])
#: Derived: a profile has at least the detail of the Gaussians of `with_broad_features`, whose
#: standard deviation is 1/16 of the field. Each of those averages over sqrt(pi) / 16 of it.
_N_BROAD_STRIPS = 16 / np.sqrt(np.pi)
#: The variation along a ridge is measured in so many tiles a side, and a masked tile counts as
#: at most so many sigma. Chosen by judgement.
_TILES, _OUTLIER = 12, 3
#: The search tries so many directions, and these values of a_2. On a map of so many cells a
#: side, a ridge then strays from the nearest trial by about a cell.
_N_DIRECTIONS, _TRIAL_BENDS, _SEARCH_SIDE = 32, np.linspace(-0.36, 0.36, 7), 32
#: The shape is fitted on a map of about so many cells a side. Chosen for speed.
_FIT_SIDE = 96
#: Shape and profile are fitted in turn until the log evidence rises by less than this, which is
#: within its noise, or so many times.
_TOLERANCE, _MOST_ROUNDS = 0.5, 12


@dataclass(frozen=True)
class _Axes:
    """The coordinates u and w about a `center` in pixels, turned by `angle`, over a `radius`."""

    center: Floats
    radius: float
    angle: float

    def coordinates(self, places: Floats) -> tuple[Floats, Floats]:
        """Return u and w of some places (n_places, 2)."""
        row, column = ((places - self.center) / self.radius).T
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        return np.clip(cos * column + sin * row, -1, 1), cos * row - sin * column


@dataclass(frozen=True)
class Trial:
    """The best trial of `search`: its axes, and its `bend` a_2.

    `score` is its log-likelihood ratio, and `typical_score` the median of all trials. Clusters and
    patches look alike from all sides, so they raise both.
    """

    axes: _Axes
    bend: float
    score: float
    typical_score: float


class _Model:
    """A ridge at some cells: a `newton.PoissonModel` of its shape, for the profile last fitted.

    The coefficients are a_k, b_k and t, in that order.
    """

    def __init__(self, cells: Cells, axes: _Axes) -> None:
        self.counts, self.exposure, self._axes = cells.counts, cells.exposure, axes
        self._u, self._w = axes.coordinates(cells.places)
        self._terms = _terms(self._u, self._w)
        #: The middles of the strips, and the log rate in each.
        self._strips: Floats = np.zeros(N_STRIPS)
        self._profile: Floats = np.zeros(N_STRIPS)

    def log_rate(self, coefficients: Floats) -> Floats:
        """Return f(s) + t u at each cell."""
        s = self._w - self._terms @ coefficients[:-1]
        return np.interp(s, self._strips, self._profile) + coefficients[-1] * self._u

    def log_rate_at(self, coefficients: Floats, places: Floats) -> Floats:
        """Return the same at other places (n_places, 2)."""
        u, w = self._axes.coordinates(places)
        s = w - _terms(u, w) @ coefficients[:-1]
        return np.interp(s, self._strips, self._profile) + coefficients[-1] * u

    def derivatives(self, coefficients: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """Return the score and information, from d log rate / d a_k = -f'(s) L_k(u) and so on."""
        s = self._w - self._terms @ coefficients[:-1]
        slopes = np.gradient(self._profile, self._strips)
        slope = np.interp(s, self._strips, slopes, left=0, right=0)
        jacobian = np.column_stack([-slope[:, None] * self._terms, self._u])
        return (self.counts - expected) @ jacobian, (jacobian.T * expected) @ jacobian

    def fit_profile(self, coefficients: Floats, *, is_last: bool = False) -> float:
        """Fit the profile for a shape, and return the log of its Occam factor."""
        s = self._w - self._terms @ coefficients[:-1]
        strip = _strip_of(s, N_STRIPS)
        tilted = self.exposure * np.exp(coefficients[-1] * self._u)
        counts, exposure = (np.bincount(strip, m).astype(float) for m in (self.counts, tilted))
        profile = fit_profile(counts, exposure)
        if is_last:
            profile = with_broad_features(profile, counts, exposure)
        self._strips = s.min() + (np.arange(N_STRIPS) + 0.5) * np.ptp(s) / N_STRIPS
        self._profile = profile.log_rate
        return profile.log_occam


def _terms(u: Floats, w: Floats) -> Floats:
    """Return L_0(u), L_1(u), ..., w L_0(u), w L_1(u), ... as columns."""
    polynomials = legendre.legvander(u, _BEND_DEGREE)
    return np.hstack([polynomials, w[:, None] * polynomials[:, : _FLARE_DEGREE + 1]])


def fit_ridge(counts: Floats, exposure: Floats, start: Trial) -> Term:
    """Fit a ridge to two-dimensional maps, by fitting its profile and its shape in turn."""
    penalty = np.diag(_PRIOR_WIDTHS**-2)
    coefficients: Floats = np.zeros(len(penalty))
    coefficients[2] = start.bend

    model = _Model(Cells.of(counts, exposure, _FIT_SIDE), start.axes)
    log_evidence = -np.inf
    for _ in range(_MOST_ROUNDS):
        log_occam_profile = model.fit_profile(coefficients)
        fit = maximize(model, penalty, coefficients)
        coefficients = fit.coefficients
        rate = np.exp(model.log_rate(coefficients))
        before = log_evidence
        log_evidence = log_likelihood_ratio(model.counts, model.exposure, rate) + log_occam_profile
        if log_evidence < before + _TOLERANCE:
            break

    # Fit a straight ridge too, by narrowing the priors, and keep the one of greater evidence. Each
    # has the prior probability 1/2.
    straight_penalty = np.diag(np.where(_IS_BEND, _PRIOR_WIDTHS / 100, _PRIOR_WIDTHS) ** -2)
    straight = maximize(model, straight_penalty, coefficients * ~_IS_BEND)
    if _log_evidence(straight, straight_penalty) > _log_evidence(fit, penalty):
        fit, penalty = straight, straight_penalty
    coefficients = fit.coefficients
    log_occam_shape = fit.log_occam(penalty) - np.log(2)

    # The profile is sharpest on the pixels themselves.
    model = _Model(Cells.of(counts, exposure), start.axes)
    log_occam_profile = model.fit_profile(coefficients, is_last=True)
    rate = np.exp(model.log_rate_at(coefficients, pixel_places(counts.shape))).reshape(counts.shape)
    return Term(rate / np.average(rate, weights=exposure), log_occam_profile + log_occam_shape)


def _log_evidence(fit: PoissonFit, penalty: Floats) -> float:
    """Return the log evidence of a fit with a diagonal penalty."""
    return fit.log_evidence(log_det_penalty=np.log(np.diag(penalty)).sum())


def fit_variance(ridge: Floats, n_stars: float) -> Floats:
    """Return a map of the fractional variance of a ridge that was fitted to so many stars.

    `ridge` is its rate, with a mean of 1. The level at a place rests on the stars of one broad
    strip, so the variance is 1 over their number.
    """
    return _N_BROAD_STRIPS / (max(n_stars, 1) * ridge)


def unevenness(counts: Floats, expected: Floats, ridge: Floats, masked: Bools) -> Floats:
    """Return the map of the fractional variance that a ridge has by varying along its length.

    A real lane of dust is deeper in one place than in the next. Let the ridge's height be h, the
    logarithm of its rate over the median, and let it vary from tile to tile by the factor 1 + d. A
    tile then has the score S = sum(h (n - mu)) and the information I = sum(h^2 mu), and on average
    S^2 = I + I^2 var(d). The variance at a pixel is h^2 var(d).

    What is `masked` in a lane may be a gap in it, so it counts too. But a gap can do no more than
    remove the lane (|S| <= I), and a cluster must not hide itself (|S| <= 3 sqrt(I)).
    """
    height = np.log(ridge / np.median(ridge[expected > 0]))
    side = max(1, round(np.sqrt(counts.size) / _TILES))

    def score_and_information(pixels: Bools) -> tuple[Floats, Floats]:
        h = height * pixels
        return block_sum(h * (counts - expected), side), block_sum(h**2 * expected, side)

    score, information = score_and_information(~masked)
    gap_score, gap_information = score_and_information(masked & (height < 0))
    limit = np.minimum(gap_information, _OUTLIER * np.sqrt(gap_information))
    score, information = score + np.clip(gap_score, -limit, limit), information + gap_information
    excess = np.sum(score**2 - information) / max(np.sum(information**2), 1e-30)
    return height**2 * max(excess, 0)


def search(counts: Floats, exposure: Floats) -> Trial:
    """Try straight and bent strips in all directions across a field: a Radon transform.

    A trial gives each strip a rate of its own. Its score is the log-likelihood ratio against a
    plane, less 1 for each strip (Akaike's penalty), at the width of strips that scores best.
    """
    cells = Cells.of(counts, exposure * fit_plane(counts, exposure).rate, _SEARCH_SIDE)
    center = (cells.places.min(axis=0) + cells.places.max(axis=0)) / 2
    radius = float(np.linalg.norm(cells.places - center, axis=1).max(initial=1))
    axes = [_Axes(center, radius, np.pi * k / _N_DIRECTIONS) for k in range(_N_DIRECTIONS)]
    u, w = np.swapaxes([each.coordinates(cells.places) for each in axes], 0, 1)
    parabola = (3 * u**2 - 1) / 2  # L_2
    s = w[:, None] - _TRIAL_BENDS[:, None] * parabola[:, None]  # (n_directions, n_bends, n_cells)

    # Sum the cells by trial and strip.
    n_trials, n_strips = _N_DIRECTIONS * len(_TRIAL_BENDS), _SEARCH_SIDE
    strip = _strip_of(s, n_strips).reshape(n_trials, -1)
    index = (strip + n_strips * np.arange(n_trials)[:, None]).ravel()
    observed, expected = (
        np.bincount(index, np.tile(values, n_trials), n_trials * n_strips).reshape(n_trials, -1)
        for values in (cells.counts, cells.exposure)
    )

    # Score them, then join the strips in pairs and score them again.
    scores = np.full(n_trials, -np.inf)
    while n_strips >= 4:
        ratios = np.maximum(observed, 1e-30) / np.maximum(expected, 1e-30)
        scores = np.maximum(scores, np.sum(observed * np.log(ratios), axis=1) - n_strips)
        observed = observed[:, ::2] + observed[:, 1::2]
        expected = expected[:, ::2] + expected[:, 1::2]
        n_strips //= 2
    direction, bend = divmod(int(scores.argmax()), len(_TRIAL_BENDS))
    return Trial(axes[direction], _TRIAL_BENDS[bend], scores.max(), float(np.median(scores)))


def _strip_of(s: Floats, n_strips: int) -> Ints:
    """Return which of so many equal strips each value is in; they span the last axis of `s`."""
    low, span = s.min(axis=-1, keepdims=True), np.ptp(s, axis=-1, keepdims=True)
    return np.minimum(((s - low) * (n_strips / (span + 1e-12))).astype(np.intp), n_strips - 1)
