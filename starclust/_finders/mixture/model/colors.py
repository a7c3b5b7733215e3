"""Colour and magnitude as the features of a search: members lie along one isochrone."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.features import FieldScatter, Place, Seeds
from starclust._finders.mixture.model.seeds import ratio_seeds
from starclust._finders.mixture.model.sequence import WIDTH, IsochroneDensity, Placement

#: Moduli are fitted in steps of half the sequence's width in magnitude, which samples it fully.
MODULUS_STEP = WIDTH[1] / 2

# These were chosen by judgement.
#: This share of the members, such as blue stragglers and bad measurements, may lie anywhere.
_OUTLIER_SHARE = 0.03
#: Seeds take every sixth modulus, and at most so many of the isochrones.
_SEED_STRIDE, _SEED_ISOCHRONES = 6, 6
#: An M step tries the moduli within so many magnitudes, or twice as many if it is thorough.
_MODULUS_RANGE = 0.5
#: A broad field has this half width in colour, in magnitudes: ten times that of a sequence.
_BROAD_COLOR = 0.35
#: Placements are compared on at most so many stars.
_FITTED_STARS = 400
#: c / f is about this for a star on the isochrone.
_USUAL_RATIO = 10.0


class FittedStars(NamedTuple):
    """The stars on which placements are compared. Each array has the shape (n_chosen,).

    Attributes
    ----------
    chosen
        Their places among the possible members.
    odds
        Their odds of membership apart from colour and magnitude.
    weights
        The number of stars that each stands for.
    """

    chosen: Ints
    odds: Floats
    weights: Floats


def choose_fitted_stars(membership: Floats, color_ratios: Floats) -> FittedStars:
    """Choose a fair sample of the possible members, whatever their colours.

    `membership` includes the likelihood ratios `color_ratios`; both have the shape (n,). For a poor
    cluster, the stars of the highest odds hold nearly all the evidence. In a rich one those would
    be its crowded core alone. There a star is chosen with a chance in proportion to its membership
    if it lay on the isochrone, and is weighted by the inverse of that chance.
    """
    odds = membership / np.maximum(1 - membership, 1e-12) / color_ratios
    order = np.argsort(-odds, kind="stable")
    if membership.sum() < _FITTED_STARS / 4:
        chosen = order[:_FITTED_STARS]
        return FittedStars(chosen, odds[chosen], np.ones(len(chosen)))

    importance = 1 - 1 / (1 + _USUAL_RATIO * odds[order])
    chance = np.minimum(importance * _FITTED_STARS / max(importance.sum(), 1e-300), 1)
    # Systematic sampling: take a star each time that the summed chances pass a half-integer.
    is_chosen = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    chosen = order[is_chosen]
    return FittedStars(chosen, odds[chosen], 1 / chance[is_chosen])


class Colors:
    """The `FeatureModel` of stars of one age, metallicity and distance.

    Its parameters are a `Placement`: one of the `sequences`, at one of the `moduli`.
    """

    #: Measured on the field of benchmarks/isochrone.py, with its photometry shuffled.
    trials_factor = 0.12
    #: The stars along an isochrone are a fair sample of the field, and no patchier than the rest.
    #: The first two were chosen by judgement.
    field_scatter = FieldScatter(uniform=0.2, local=0.03, patchiness=1.0)
    #: The isochrone is given, and the Occam factor has paid for its placement.
    parameter_penalty = 0.0

    def __init__(
        self, diagram: Diagram, sequences: list[IsochroneDensity], moduli: Floats, points: Floats
    ) -> None:
        self.diagram, self.sequences, self.moduli, self.points = diagram, sequences, moduli, points

    def fit_field(self, in_field: Floats) -> None:
        """Smooth the field's colour-magnitude diagram."""
        self.field_density = self.diagram.density(in_field)

    def fit_broad_field(self, in_field: Floats) -> None:
        """Keep the field's magnitudes, and give it a Cauchy distribution in colour."""
        joint = self.diagram.density(in_field)
        of_magnitude = joint / self.diagram.density(in_field, at_magnitude=True)
        colors, _ = self.diagram.values.T
        of_color = stats.cauchy.pdf(colors, np.median(colors), _BROAD_COLOR)
        self.field_density = of_magnitude * of_color

    def of_stars(self, stars: Ints) -> "Colors":
        """Return a new model of some of the stars."""
        diagram = self.diagram.of_rows(stars)
        sequences = [IsochroneDensity(each.isochrone, diagram) for each in self.sequences]
        return Colors(diagram, sequences, self.moduli, self.points[stars])

    def sample(self, n: int) -> Ints:
        """Return at most n stars, evenly spaced in the order of their magnitudes."""
        by_magnitude = np.lexsort(self.diagram.values.T)
        return by_magnitude[np.unique(np.linspace(0, len(self.points) - 1, n).astype(np.intp))]

    def is_colder_than_field(self, params: Placement) -> bool:
        """Return False: a stream, or the halo's turn-off, lies along an isochrone too."""
        return False

    def as_field_population(self, params: Placement) -> Placement:
        """Return the placement as it is, for the same reason."""
        return params

    def companion_intensity(self) -> Floats:
        """Return zeros: a pair's colours are too little evidence to matter."""
        return np.zeros(len(self.points))

    def likelihood_ratio(self, params: Placement, stars: Ints) -> Floats:
        """Return c / f in the colour-magnitude diagram."""
        (ratios,) = self._ratios(params.isochrone, np.array([params.modulus]), stars)
        return ratios

    def m_step(
        self, params: Placement, stars: Ints, membership: Floats, place: Place, thorough: bool
    ) -> Placement:
        """Return the likeliest placement nearby; if `thorough`, among all isochrones."""
        reach = 2 * _MODULUS_RANGE if thorough else _MODULUS_RANGE
        moduli = self.moduli[np.abs(self.moduli - params.modulus) < reach]
        isochrones = list(range(len(self.sequences))) if thorough else [params.isochrone]
        log_likelihoods = self._log_likelihoods(params, stars, membership, isochrones, moduli)
        row, column = np.unravel_index(log_likelihoods.argmax(), log_likelihoods.shape)
        return Placement(isochrones[row], float(moduli[column]))

    def log_posterior(self, params: Placement, stars: Ints, membership: Floats) -> Floats:
        """Return ln L of every placement less the highest, shape (n_isochrones, n_moduli)."""
        isochrones = list(range(len(self.sequences)))
        log_likelihoods = self._log_likelihoods(params, stars, membership, isochrones, self.moduli)
        return log_likelihoods - log_likelihoods.max()

    def log_occam_factor(
        self, params: Placement, stars: Ints, membership: Floats, place: Place
    ) -> float:
        """Return the log of the mean likelihood of all placements over that of the best."""
        return float(np.log(np.exp(self.log_posterior(params, stars, membership)).mean()))

    def densities_between(
        self, one: Placement | None, other: Placement | None, steps: Floats
    ) -> Floats:
        """Return ones: two distances in one place are far likelier one system that fits ill."""
        return np.ones((2, len(steps)))

    def seeds(self) -> Seeds:
        """Return seeds for a coarse grid of isochrones and moduli."""
        spaced = np.linspace(0, len(self.sequences) - 1, _SEED_ISOCHRONES).round().astype(int)
        first = (len(self.moduli) - 1) % _SEED_STRIDE // 2  # centres the coarse grid on the fine
        placements = [
            Placement(isochrone, modulus)
            for isochrone in np.unique(spaced).tolist()
            for modulus in self.moduli[first::_SEED_STRIDE].tolist()
        ]
        all_stars = np.arange(len(self.points))
        ratios = (self.likelihood_ratio(placement, all_stars) for placement in placements)
        stars, kinds, score = ratio_seeds(self.points, ratios)
        return Seeds(stars, score, lambda k: placements[kinds[k]])

    def initial_params(self, stars: Ints, membership: Floats) -> Placement:
        """Return the placement with the highest sum of ln(1 - p + p c / f), for memberships p."""
        log_likelihoods = [
            np.log1p(membership * (self._ratios(isochrone, self.moduli, stars) - 1)).sum(axis=1)
            for isochrone in range(len(self.sequences))
        ]
        row, column = np.unravel_index(np.argmax(log_likelihoods), np.shape(log_likelihoods))
        return Placement(int(row), float(self.moduli[column]))

    def _ratios(self, isochrone: int, moduli: Floats, stars: Ints) -> Floats:
        """Return c / f for one isochrone, shape (n_moduli, n). Outliers are like the field."""
        density, _ = self.sequences[isochrone].densities(moduli, stars)
        return _OUTLIER_SHARE + (1 - _OUTLIER_SHARE) * density / self.field_density[stars]

    def _log_likelihoods(
        self,
        params: Placement,
        stars: Ints,
        membership: Floats,
        isochrones: list[int],
        moduli: Floats,
    ) -> Floats:
        """Return ln L of other placements, up to a constant, shape (n_isochrones, n_moduli).

        `membership` is that under `params`. The profile and the number of members are held fixed.
        """
        chosen, odds, weights = choose_fitted_stars(
            membership, self.likelihood_ratio(params, stars)
        )
        ratios = (self._ratios(isochrone, moduli, stars[chosen]) for isochrone in isochrones)
        return np.array([np.log1p(odds * ratio) @ weights for ratio in ratios])
