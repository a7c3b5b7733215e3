"""Fit a smooth surface to the logarithm of the density, by Poisson likelihood.

The surface is the simplest that the counts call for: a constant, a plane, or a plane plus a
penalised cubic spline (Eilers & Marx 1996) whose stiffness maximises the marginal likelihood.
photutils' Background2D is not used, as its clipping suits Gaussian noise. In sparse counts the
stars themselves are the outliers, and at 0.3 stars a pixel or fewer it returns 0.

Throughout, `counts` is a map of the stars in each pixel, in one, two or three dimensions, and
`exposure` a map of the share of each pixel's stars that could be counted.
"""

from dataclasses import dataclass

import numpy as np

from starclust._background.newton import PoissonFit, bounded, maximize
from starclust._background.splines import TensorModel, n_splines, roughness, spline_basis
from starclust._base import Floats, InputError

#: The log-likelihood ratio that a plane needs. Derived: an even field passes once in e^5 = 150.
_PLANE_THRESHOLD = 5.0
#: The log Bayes factor that a spline needs on an even field: "strong" for Kass & Raftery (1995).
_SPLINE_THRESHOLD = 3.0
#: The precision of the prior on a plane's level, slopes and cross terms such as x y. The first two
#: are weak, and only keep the fit finite. The last removes the cross terms of the tensor product.
_PLANE_PRIOR = (1e-6, 0.1, 1e12)
#: The spline has a coefficient for this many stars, within these limits. Chosen for speed.
_STARS_PER_COEFFICIENT = 30
_COEFFICIENTS = (36, 500)
#: It may have this many if the user asks for a fine scale.
_MOST_COEFFICIENTS_ON_REQUEST = 3000
#: No detail is followed that holds fewer stars than this, and no gradient in fewer than this.
#: Chosen by judgement: that many stars give a density to 15%.
_STARS_PER_DETAIL = 40
_STARS_FOR_GRADIENT = 60
#: The posterior variance understates the error under a mask: the stiffness is itself uncertain and
#: was chosen without the highest peaks, and real patches have longer tails than the prior. Tuned on
#: simulated patchy fields.
_VARIANCE_INFLATION = 1.5
#: Derived: a thin-plate spline of bandwidth h smooths like a Gaussian of full width 2.8 h.
_WIDTH_PER_BANDWIDTH = 2.8
#: Tension flattens the spline across gaps wider than this share of the field. That lowers the dome
#: which the wings of a masked cluster raise beneath it. Chosen by judgement.
_TENSION_LENGTH = 0.25
#: A spline that smooths over this many lengths of the field adds nothing to the plane.
_RIGID = 8.0
#: No finer spline is tried once the log evidence is this far below its best. Chosen for speed.
_HOPELESS = 12


@dataclass(frozen=True)
class Surface:
    """A fitted map of the stars in a fully observed pixel.

    Attributes
    ----------
    rate, variance
        The map, and the posterior variance of its logarithm.
    log_evidence
        The log of its Bayes factor against a constant rate.
    scale
        The width in pixels of the finest detail that it follows; infinite for a constant or plane.
    is_too_stiff
        Whether the counts ask for finer detail than they are enough to support.
    """

    rate: Floats
    variance: Floats
    log_evidence: float = 0.0
    scale: float = np.inf
    is_too_stiff: bool = False


def fit_constant(counts: Floats, exposure: Floats) -> Surface:
    """Return the mean rate; half a star stands in for none, so that it is never zero."""
    total = max(float(counts.sum()), 0.5)
    ones = np.ones(counts.shape)
    return Surface(rate=ones * total / exposure.sum(), variance=ones / total)


def fit_plane(counts: Floats, exposure: Floats) -> Surface:
    """Return the rate exp(a + b x + c y) that fits best, or a constant if that does as well."""
    constant = fit_constant(counts, exposure)
    if counts.sum() < _STARS_FOR_GRADIENT:
        return constant
    bases = [np.column_stack([np.ones(n), np.linspace(-1, 1, n)]) for n in counts.shape]
    model = TensorModel(bases, counts, exposure * constant.rate)
    degree = np.indices(model.sizes).sum(axis=0).ravel()
    fit = maximize(model, np.diag(np.choose(np.minimum(degree, 2), _PLANE_PRIOR)))

    # The constant has eta = 0, and so the log likelihood -sum(mu).
    log_likelihood_ratio = fit.log_posterior + model.exposure.sum()
    if log_likelihood_ratio < _PLANE_THRESHOLD:
        return constant
    rate = constant.rate * np.exp(bounded(model.log_rate(fit.coefficients)))
    return Surface(rate, model.variance(fit), log_likelihood_ratio - _PLANE_THRESHOLD)


def fit_surface(
    counts: Floats, exposure: Floats, scale: float | None = None, *, stiff: bool = False
) -> Surface:
    """Return the smooth rate map that the counts support.

    Parameters
    ----------
    counts, exposure
        The maps.
    scale
        The width in pixels of the finest detail to follow; by default chosen from the counts.
    stiff
        Use the fewest knots, so that the surface cannot follow a cluster.
    """
    plane = fit_plane(counts, exposure)
    if scale is None and counts.sum() < _STARS_FOR_GRADIENT:
        return plane
    spline = _Spline(counts, exposure, plane, _knot_spacing(counts, scale, stiff))
    if scale is not None:
        return spline.surface(
            spline.fit(min(scale, _RIGID * spline.length)), scale, is_too_stiff=False
        )

    finest = (_STARS_PER_DETAIL / plane.rate[exposure > 0].max()) ** (1 / counts.ndim)
    # A field with a gradient is unlikely to have exactly an exponential one, so any gain will do.
    threshold = 0 if stiff or np.ptp(plane.rate) > 0 else _SPLINE_THRESHOLD
    best = spline.best_fit(finest, threshold)
    if best is None:
        return plane
    return spline.surface(best, best.width, is_too_stiff=best.width < 2 * finest)


@dataclass(frozen=True)
class _SplineFit:
    """A spline that smooths over `width` pixels, and its log Bayes factor against the plane."""

    width: float
    fit: PoissonFit
    log_evidence: float


class _Spline:
    """The model ``rate = plane * exp(spline)``, with knots `spacing` pixels apart."""

    def __init__(self, counts: Floats, exposure: Floats, plane: Surface, spacing: float) -> None:
        self._exposure, self._plane, self._spacing = exposure, plane, spacing
        bases = [spline_basis(n, spacing) for n in counts.shape]
        self._model = TensorModel(bases, counts, exposure * plane.rate)
        self.length = field_length(exposure)

        # The Fisher information of a knot is its number of stars. With R scaled by that, the width
        # of the smoothing depends on the stiffness alone.
        stars_per_knot = max(counts.sum(), 1) / exposure.sum() * spacing**counts.ndim
        tension = spacing / (_TENSION_LENGTH * self.length)
        self._roughness = stars_per_knot * roughness(self._model.sizes, tension)
        self._rigid, self._log_evidence_of_plane = self._maximize(_RIGID * self.length, None)

    def _maximize(self, width: float, start: Floats | None) -> tuple[PoissonFit, float]:
        """Return the fit with the penalty P = stiffness R, and its log evidence.

        The stiffness is (bandwidth / spacing)^4. The evidence leaves out det R, which is the same
        at every width.
        """
        stiffness = (width / _WIDTH_PER_BANDWIDTH / self._spacing) ** 4
        fit = maximize(self._model, stiffness * self._roughness, start)
        return fit, fit.log_evidence(len(self._roughness) * np.log(stiffness))

    def fit(self, width: float, start: PoissonFit | None = None) -> _SplineFit:
        """Return the spline that smooths over `width` pixels."""
        fit, log_evidence = self._maximize(width, (start or self._rigid).coefficients)
        return _SplineFit(width, fit, log_evidence - self._log_evidence_of_plane)

    def best_fit(self, finest: float, threshold: float) -> _SplineFit | None:
        """Return the fit of greatest evidence down to the `finest` width, if above `threshold`."""
        # Narrow the smoothing by half an octave at a time.
        trials: list[_SplineFit] = []
        width, highest = 2.0 * self.length, threshold
        while width > max(self._spacing / 3, finest):
            trials.append(self.fit(width, trials[-1].fit if trials else None))
            highest = max(highest, trials[-1].log_evidence)
            if trials[-1].log_evidence < highest - _HOPELESS:
                break
            width /= np.sqrt(2)
        if highest <= threshold:
            return None

        k = int(np.argmax([trial.log_evidence for trial in trials]))
        if k in (0, len(trials) - 1):
            return trials[k]

        # Take the top of a parabola, or the width would jump from one trial to the next.
        near = trials[k - 1 : k + 2]
        a, b, _ = np.polyfit([np.log(t.width) for t in near], [t.log_evidence for t in near], 2)
        return self.fit(float(np.exp(-b / (2 * a))), trials[k].fit)

    def surface(self, spline: _SplineFit, scale: float, is_too_stiff: bool) -> Surface:
        """Return the maps of a fit, scaled to hold as many stars as were counted."""
        model, plane = self._model, self._plane
        rate = plane.rate * np.exp(bounded(model.log_rate(spline.fit.coefficients)))
        rate *= max(model.counts.sum(), 0.5) / np.sum(rate * self._exposure)
        variance = np.maximum(_VARIANCE_INFLATION * model.variance(spline.fit), plane.variance)
        return Surface(
            rate, variance, plane.log_evidence + spline.log_evidence, scale, is_too_stiff
        )


def field_length(exposure: Floats) -> float:
    """Return the length of a field, however it is turned: that of a rectangle with its moments."""
    places = np.argwhere(exposure > 0)  # (n_observed, ndim)
    moments = np.atleast_2d(np.cov(places.T, bias=True))
    # A row of n pixels has the variance (n^2 - 1) / 12.
    return float(np.sqrt(12 * np.linalg.eigvalsh(moments).max() + 1))


def _knot_spacing(counts: Floats, scale: float | None, stiff: bool) -> float:
    """Return the distance between knots in pixels; at most `scale`, if that is given."""

    def n_coefficients(spacing: float) -> float:
        return float(np.prod([n_splines(n, spacing) for n in counts.shape], dtype=float))

    fewest, most = _COEFFICIENTS
    wanted = fewest if stiff else np.clip(counts.sum() / _STARS_PER_COEFFICIENT, fewest, most)
    spacing = max(float(counts.size / wanted) ** (1 / counts.ndim), 1.5)
    while n_coefficients(spacing) > most:  # the splines beyond the edges count too
        spacing *= 1.05
    if scale is None or scale >= spacing:
        return spacing
    if scale < 2 or n_coefficients(scale) > _MOST_COEFFICIENTS_ON_REQUEST:
        raise InputError(
            "background_scale is too small for this field: a background can follow about 50 "
            "details across it (10 in three dimensions). Give a larger one, or none."
        )
    return scale
