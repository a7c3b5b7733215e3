"""Members that lie along one isochrone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.measurements import Measurements
from starclust._finders.mixture.model.motion import Motion, Motions
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.seeds import ratio_seeds
from starclust._finders.mixture.model.sequence import WIDTH, IsochroneDensity, Placement
from starclust._finders.mixture.model.traits import Doubt, Seeds

#: This share of the members, such as blue stragglers and bad measurements, may lie anywhere.
_STRAYS = 0.03
#: Moduli are fitted in steps of half the sequence's width. Seeds take every sixth, and at most so
#: many of the isochrones.
MODULUS_STEP, _SEED_STRIDE, _SEED_ISOCHRONES = WIDTH[1] / 2, 6, 6
#: A quick step of the fit looks so far in modulus, and at so many of the likeliest stars.
_NEARBY, _FITTED_STARS = 0.5, 400
#: With motions, the shares of members on the isochrone that are tried; it may be the wrong one.
_SHARES = (0.5, 0.9)
#: With motions, the field is that of stars within this share of the cluster's parallax.
_SLICE = 0.15


def _odds_by_place(weights: Floats, ratios: Floats) -> tuple[Ints, Floats]:
    """Return which stars matter most to a fit, and their odds of membership without `ratios`."""
    odds = weights / np.maximum(1 - weights, 1e-12) / ratios
    chosen = np.argsort(-odds, kind="stable")[:_FITTED_STARS]
    return chosen, odds[chosen]


class Colors:
    """The `Traits` of stars of one age, metallicity and distance, which is one of `moduli`."""

    #: Measured on deep fields with shuffled photometry.
    trials = 0.12
    #: The stars along an isochrone are a fair sample of the field, and no patchier than the rest.
    doubt = Doubt(everywhere=0.2, in_place=0.03, patchiness=1.0)
    #: The isochrone is given, and the prior has paid for its placement.
    least_gain = 0.0

    def __init__(
        self, diagram: Diagram, sequences: list[IsochroneDensity], moduli: Floats, points: Floats
    ) -> None:
        self.diagram, self.sequences, self.moduli, self.points = diagram, sequences, moduli, points

    def fit_field(self, weights: Floats) -> None:
        """Smooth the field's colour-magnitude diagram."""
        self._field = self.diagram.density(weights)

    def companions(self) -> Floats:
        """Return zeros: a pair's colours are too little evidence to matter."""
        return np.zeros(len(self.points))

    def _ratios(self, isochrone: int, moduli: Floats, stars: Ints) -> Floats:
        density, _ = self.sequences[isochrone].densities(moduli, stars)
        return _STRAYS + (1 - _STRAYS) * density / self._field[stars]

    def ratio(self, shared: Placement, stars: Ints) -> Floats:
        """Return the density of members over that of field stars in the diagram."""
        return self._ratios(shared.isochrone, np.array([shared.modulus]), stars)[0]

    def _likelihoods(
        self, shared: Placement, stars: Ints, weights: Floats, isochrones: list[int], moduli: Floats
    ) -> Floats:
        """Return the log likelihood of other placements, a row for each isochrone."""
        chosen, odds = _odds_by_place(weights, self.ratio(shared, stars))
        ratios = (self._ratios(k, moduli, stars[chosen]) for k in isochrones)
        return np.array([np.log1p(odds * ratio).sum(axis=1) for ratio in ratios])

    def refit(
        self, shared: Placement, stars: Ints, weights: Floats, profile: SkyProfile, thorough: bool
    ) -> Placement:
        """Return the likeliest placement nearby or, if `thorough`, among all isochrones."""
        moduli = self.moduli[np.abs(self.moduli - shared.modulus) < _NEARBY * (1 + thorough)]
        isochrones = list(range(len(self.sequences))) if thorough else [shared.isochrone]
        likelihoods = self._likelihoods(shared, stars, weights, isochrones, moduli)
        row, column = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
        return Placement(isochrones[row], float(moduli[column]))

    def posterior(self, shared: Placement, stars: Ints, weights: Floats) -> Floats:
        """Return the log likelihood of each isochrone and modulus, relative to the best."""
        isochrones = list(range(len(self.sequences)))
        likelihoods = self._likelihoods(shared, stars, weights, isochrones, self.moduli)
        return likelihoods - likelihoods.max()

    def log_prior(
        self, shared: Placement, stars: Ints, weights: Floats, profile: SkyProfile
    ) -> float:
        """Return the log of the share of the placements that fit about as well as the best."""
        return float(np.log(np.exp(self.posterior(shared, stars, weights)).mean()))

    def likeness(self, one: Placement | None, other: Placement | None, steps: Floats) -> Floats:
        """Return ones: two distances in one place are far likelier one system that fits ill."""
        return np.ones((2, len(steps)))

    def seeds(self) -> Seeds:
        """Return seeds for a coarse grid of isochrones and moduli."""
        spaced = np.linspace(0, len(self.sequences) - 1, _SEED_ISOCHRONES).round().astype(int)
        moduli = self.moduli[(len(self.moduli) - 1) % _SEED_STRIDE // 2 :: _SEED_STRIDE]
        placements = [Placement(k, m) for k in np.unique(spaced).tolist() for m in moduli.tolist()]
        every = np.arange(len(self.points))
        stars, kinds, score = ratio_seeds(self.points, (self.ratio(p, every) for p in placements))
        return Seeds(stars, score, lambda k: placements[kinds[k]])

    def guess(self, stars: Ints, weights: Floats) -> Placement:
        """Return the placement that suits some stars best."""
        fits = [
            np.log1p(weights * (self._ratios(k, self.moduli, stars) - 1)).sum(axis=1)
            for k in range(len(self.sequences))
        ]
        row, column = np.unravel_index(np.argmax(fits), np.shape(fits))
        return Placement(int(row), float(self.moduli[column]))


@dataclass(frozen=True, kw_only=True)
class ColoredMotion(Motion):
    """A motion, with an isochrone on which a `share` of the members lie."""

    placement: Placement
    share: float


class ColoredMotions(Motions):
    """The `Traits` of comoving stars, with an isochrone as further evidence.

    Field stars at a cluster's distance lie on a main sequence too, and the errors already tell of
    brightness. So the evidence is a star's colour at its magnitude, against the field at that
    parallax.
    """

    def __init__(self, stars: Measurements, frame: Frame, colors: Colors) -> None:
        super().__init__(stars, frame, colors.points)
        self.colors = colors

    def fit_field(self, weights: Floats) -> None:
        """Fit the field's populations, and forget its colours."""
        super().fit_field(weights)
        self._weights, self._slices = weights, dict[int, Floats]()

    def _field_colors(self, parallax: float) -> Floats:
        step = round(np.log(max(parallax, 0) + _SLICE) / _SLICE)
        if step not in self._slices:
            middle = np.exp(step * _SLICE) - _SLICE
            variances = self.stars.errors[:, 2] + (_SLICE * (middle + _SLICE)) ** 2
            near = np.exp(-((self.stars.values[:, 2] - middle) ** 2) / (2 * variances))
            weights = self._weights * (near if self.stars.ndim == 3 else 1)
            self._slices[step] = self.colors.diagram.density(weights, at_magnitude=True)
        return self._slices[step]

    def _color_ratios(self, isochrone: int, moduli: Floats, parallax: float, stars: Ints) -> Floats:
        """Return the ratios for members that lie on the isochrone, a row for each modulus."""
        field = self._field_colors(parallax)[stars]
        known, ratios = np.isfinite(field), np.ones((len(moduli), len(stars)))
        both, alone = self.colors.sequences[isochrone].densities(moduli, stars[known])
        ratios[:, known] = both / (alone + 1e-300) / field[known]
        return ratios

    def _color_ratio(self, shared: Motion, stars: Ints) -> Floats:
        if not isinstance(shared, ColoredMotion):
            return np.ones(len(stars))
        isochrone, modulus = shared.placement
        (ratios,) = self._color_ratios(isochrone, np.array([modulus]), shared.mean[3], stars)
        return 1 + shared.share * (ratios - 1)

    def ratio(self, shared: Motion, stars: Ints) -> Floats:
        """Return the ratio in astrometry times that in colour."""
        return super().ratio(shared, stars) * self._color_ratio(shared, stars)

    def _trials(self, shared: Motion, stars: Ints, weights: Floats) -> tuple[Floats, Floats]:
        """Return the moduli that the parallax allows, and gains by isochrone, share and those."""
        moduli, parallax = self.colors.moduli[::2], shared.mean[3]
        if self.stars.ndim == 3:
            moduli = moduli[np.abs(10 ** (2 - moduli / 5) - parallax) < _SLICE * (parallax + 0.5)]
        chosen, odds = _odds_by_place(weights, self._color_ratio(shared, stars))
        gains = np.zeros((len(self.colors.sequences), len(_SHARES), len(moduli)))
        for k, row in enumerate(gains):
            ratios = self._color_ratios(k, moduli, parallax, stars[chosen])
            for gain, share in zip(row, _SHARES, strict=True):
                gain[:] = np.log1p(odds / (1 + odds) * share * (ratios - 1)).sum(axis=1)
        return moduli, gains

    def refit(
        self, shared: Motion, stars: Ints, weights: Floats, profile: SkyProfile, thorough: bool
    ) -> Motion:
        """Refit the motion, and place the isochrone if that makes the stars likelier."""
        motion = super().refit(shared, stars, weights, profile, thorough)
        if isinstance(shared, ColoredMotion) and not thorough:
            return replace(shared, **vars(motion))
        moduli, gains = self._trials(shared, stars, weights)
        if not gains.size or logsumexp(gains) < np.log(gains.size):
            return motion
        k, share, column = np.unravel_index(gains.argmax(), gains.shape)
        placement = Placement(int(k), float(moduli[column]))
        return ColoredMotion(**vars(motion), placement=placement, share=_SHARES[share])

    def log_prior(self, shared: Motion, stars: Ints, weights: Floats, profile: SkyProfile) -> float:
        """Return the log prior of the motion, and that of the placement if there is one."""
        prior = super().log_prior(shared, stars, weights, profile) - np.log(2)
        if (
            isinstance(shared, ColoredMotion)
            and (gains := self._trials(shared, stars, weights)[1]).size
        ):
            prior += np.log(np.exp(gains - gains.max()).mean())
        return float(prior)
