"""Astrometry as the features of a search, with an isochrone as further evidence.

Field stars at a cluster's distance lie on a main sequence too, and the errors already tell of
brightness. So the evidence is a star's colour at its magnitude, against the field at the cluster's
parallax. If a share s of the members lie on the isochrone, it multiplies c / f by

    1 - s + s * isochrone(colour | magnitude) / field(colour | magnitude, parallax).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.cluster_motion import Motion
from starclust._finders.mixture.model.colors import Colors, choose_fitted_stars
from starclust._finders.mixture.model.features import Place
from starclust._finders.mixture.model.measurements import PARALLAX, Measurements
from starclust._finders.mixture.model.motions import Motions
from starclust._finders.mixture.model.sequence import Placement

# These were chosen by judgement.
#: The values of s that are tried. The isochrone may be the wrong one.
_SHARES = (0.5, 0.9)
#: A slice of the field holds the stars within this share of a parallax. Parallaxes are first raised
#: by as many mas, so that the slices stay finite near 0.
_SLICE_WIDTH = 0.15
#: A modulus must agree with the parallax to that share of the parallax plus so many mas.
_PARALLAX_SLACK = 0.5


@dataclass(frozen=True, kw_only=True)
class ColoredMotion(Motion):
    """A motion, with an isochrone on which a `share` of the members lie."""

    placement: Placement
    share: float


class ColoredMotions(Motions):
    """The `FeatureModel` of stars that move together, and may lie on an isochrone."""

    def __init__(self, measurements: Measurements, frame: Frame, colors: Colors) -> None:
        super().__init__(measurements, frame, colors.points)
        self.colors = colors

    def fit_field(self, in_field: Floats) -> None:
        """Fit the field's astrometry. Its colours are fitted for each slice as that is needed."""
        super().fit_field(in_field)
        self._in_field = in_field
        self._slices: dict[int, Floats] = {}

    def likelihood_ratio(self, params: Motion, stars: Ints) -> Floats:
        """Return the ratio in astrometry times that in colour."""
        return super().likelihood_ratio(params, stars) * self._color_factor(params, stars)

    def m_step(
        self, params: Motion, stars: Ints, membership: Floats, place: Place, thorough: bool
    ) -> Motion:
        """Refit the motion, and place the isochrone if its Bayes factor is above 1."""
        motion = super().m_step(params, stars, membership, place, thorough)
        if isinstance(params, ColoredMotion) and not thorough:
            return replace(params, **vars(motion))
        moduli, log_ratios = self._scan_placements(params, stars, membership)
        if not log_ratios.size or logsumexp(log_ratios) < np.log(log_ratios.size):
            return motion
        isochrone, share, modulus = np.unravel_index(log_ratios.argmax(), log_ratios.shape)
        placement = Placement(int(isochrone), float(moduli[modulus]))
        return ColoredMotion(**vars(motion), placement=placement, share=_SHARES[share])

    def log_occam_factor(
        self, params: Motion, stars: Ints, membership: Floats, place: Place
    ) -> float:
        """Return the log Occam factor of the motion, and of the placement if there is one."""
        # The prior odds are even that the isochrone applies.
        log_factor = super().log_occam_factor(params, stars, membership, place) - np.log(2)
        if isinstance(params, ColoredMotion):
            _, log_ratios = self._scan_placements(params, stars, membership)
            if log_ratios.size:
                log_factor += np.log(np.exp(log_ratios - log_ratios.max()).mean())
        return float(log_factor)

    def _field_colors(self, parallax: float) -> Floats:
        """Return field(colour | magnitude, parallax) at each star; NaN without photometry."""
        number = round(np.log(max(parallax, 0) + _SLICE_WIDTH) / _SLICE_WIDTH)
        if number not in self._slices:
            weights, measurements = self._in_field, self.measurements
            if measurements.has_parallax:
                raised_middle = np.exp(number * _SLICE_WIDTH)
                offsets = measurements.values[:, PARALLAX] - (raised_middle - _SLICE_WIDTH)
                width = _SLICE_WIDTH * raised_middle
                variances = measurements.variances[:, PARALLAX] + width**2
                weights = weights * np.exp(-(offsets**2) / (2 * variances))
            self._slices[number] = self.colors.diagram.density(weights, at_magnitude=True)
        return self._slices[number]

    def _color_ratios(self, isochrone: int, moduli: Floats, parallax: float, stars: Ints) -> Floats:
        """Return isochrone / field, shape (n_moduli, n); 1 for a star without photometry."""
        field = self._field_colors(parallax)[stars]
        is_known = np.isfinite(field)
        joint, marginal = self.colors.sequences[isochrone].densities(moduli, stars[is_known])
        ratios = np.ones((len(moduli), len(stars)))
        ratios[:, is_known] = joint / (marginal + 1e-300) / field[is_known]
        return ratios

    def _color_factor(self, params: Motion, stars: Ints) -> Floats:
        """Return the factor of the module's docstring, shape (n,)."""
        if not isinstance(params, ColoredMotion):
            return np.ones(len(stars))
        moduli = np.array([params.placement.modulus])
        (ratios,) = self._color_ratios(params.placement.isochrone, moduli, params.parallax, stars)
        return 1 + params.share * (ratios - 1)

    def _scan_placements(
        self, params: Motion, stars: Ints, membership: Floats
    ) -> tuple[Floats, Floats]:
        """Return the moduli that the parallax allows, and ln L of each placement against none.

        The second has the shape (n_isochrones, n_shares, n_moduli).
        """
        moduli, parallax = self.colors.moduli[::2], params.parallax
        if self.measurements.has_parallax:
            implied_parallaxes = 10 ** (2 - moduli / 5)
            tolerance = _SLICE_WIDTH * (parallax + _PARALLAX_SLACK)
            moduli = moduli[np.abs(implied_parallaxes - parallax) < tolerance]

        chosen, odds, weights = choose_fitted_stars(membership, self._color_factor(params, stars))
        probability = odds / (1 + odds)
        n_isochrones = len(self.colors.sequences)
        log_ratios = np.zeros((n_isochrones, len(_SHARES), len(moduli)))
        for isochrone in range(n_isochrones):
            ratios = self._color_ratios(isochrone, moduli, parallax, stars[chosen])
            for k, share in enumerate(_SHARES):
                log_ratios[isochrone, k] = np.log1p(probability * share * (ratios - 1)) @ weights
        return moduli, log_ratios
