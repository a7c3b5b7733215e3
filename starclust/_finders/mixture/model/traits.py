"""What a search needs to know of the traits that a cluster's members share."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.profile import SkyProfile

#: The parameters that describe one cluster's traits.
Shared = TypeVar("Shared")


class Seeds(NamedTuple):
    """Places to start a fit from.

    `stars` holds the star at the centre of each. ``score(chosen, intensity)`` gives for some of
    them a rough log likelihood ratio, a radius and a number of members, a row each, given the
    density of stars already explained. ``start(k)`` gives the traits of one.
    """

    stars: Ints
    score: Callable[[Ints, Floats], Floats]
    start: Callable[[int], object]


class Doubt(NamedTuple):
    """How far the logarithm of a real field's density strays from the model.

    It does so for the stars of some traits `everywhere`, and for those stars `in_place`. To that
    adds the scatter of all stars about the background, times the `patchiness`.
    """

    everywhere: float
    in_place: float
    patchiness: float


class Traits(Protocol[Shared]):
    """The distribution of some measurements among field stars, and among a cluster's members.

    `stars` are always indices of the stars searched, and `weights` their probabilities.
    """

    #: The expected number of chance detections in a field is this, times exp(-evidence).
    trials: float
    doubt: Doubt
    #: Stars are taken to share traits if that gains this much over a fit to their places alone.
    least_gain: float

    def fit_field(self, weights: Floats) -> None:
        """Fit the field, given each star's probability of belonging to it."""

    def companions(self) -> Floats:
        """Return the intensity at each star with which the field makes it another's companion."""

    def ratio(self, shared: Shared, stars: Ints) -> Floats:
        """Return how much likelier each star's traits are for a member than for a field star."""

    def refit(
        self, shared: Shared, stars: Ints, weights: Floats, profile: SkyProfile, thorough: bool
    ) -> Shared:
        """Take a step towards the best fit; if `thorough`, in the shape of the wings too."""

    def log_prior(self, shared: Shared, stars: Ints, weights: Floats, profile: SkyProfile) -> float:
        """Return the log prior probability of traits as close to these as the fit can tell."""

    def likeness(self, one: Shared | None, other: Shared | None, steps: Floats) -> Floats:
        """Return the densities of two clusters' traits, a row each, from one to the other.

        They are those for a well measured star, in one unit for all clusters. None stands for the
        traits of the field.
        """

    def seeds(self) -> Seeds:
        """Return the places to start from."""

    def guess(self, stars: Ints, weights: Floats) -> Shared:
        """Return the traits that some stars, drawn mostly from one cluster, have in common."""
