"""What a search needs to know of the features that a cluster's members have in common.

The symbols are those of the package's docstring.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from starclust._base import Floats, Ints

#: The parameters of c, the distribution of features in one cluster.
Params = TypeVar("Params")


class Place(Protocol):
    """Where a cluster lies in the plane, and how large it is."""

    @property
    def center(self) -> Floats:
        """The centre, shape (2,)."""

    @property
    def radius(self) -> float:
        """The half-member radius."""


class SeedScores(NamedTuple):
    """Rough fits of a round cluster on some seeds. Each array has the shape (n_seeds,)."""

    log_likelihood_ratio: Floats
    radius: Floats
    n_members: Floats


class Seeds(NamedTuple):
    """The starting points of a search.

    Attributes
    ----------
    stars
        The star at the centre of each seed, shape (n_seeds,). A star may have several seeds.
    score
        ``score(chosen, intensity)`` tries a cluster on the chosen seeds, against the intensity at
        every star that is already explained.
    params
        ``params(k)`` gives the parameters from which a fit on seed k starts.
    """

    stars: Ints
    score: Callable[[Ints, Floats], SeedScores]
    params: Callable[[int], object]


class FieldScatter(NamedTuple):
    """How far a real field strays from the model, as standard deviations of the log density.

    Attributes
    ----------
    uniform
        For the stars of some one value of the features, over the whole field.
    local
        For those stars in one place.
    patchiness
        The factor by which the scatter of all stars about the background adds to `local`.
    """

    uniform: float
    local: float
    patchiness: float


class FeatureModel(Protocol[Params]):
    """The distribution of some features in the field (f), and among a cluster's members (c).

    In every method, `stars` are indices into the n_stars stars searched, shape (n,), and
    `membership` is the probability that each of those belongs to the cluster, shape (n,).
    """

    #: The expected number of chance detections in a field is this over their Bayes factor.
    trials_factor: float
    field_scatter: FieldScatter
    #: The log likelihood by which a fit with `Params` must beat one to the positions alone.
    parameter_penalty: float
    #: f at each star, as it was last fitted, shape (n_stars,).
    field_density: Floats

    def fit_field(self, in_field: Floats) -> None:
        """Fit f, given each star's probability of belonging to the field, shape (n_stars,)."""

    def fit_broad_field(self, in_field: Floats) -> None:
        """Do as `fit_field` does, with an f too broad to resemble any cluster."""

    def of_stars(self, stars: Ints) -> "FeatureModel[Params]":
        """Return a new model of only some of the stars, with no field fitted."""

    def sample(self, n: int) -> Ints:
        """Return at most n stars, chosen fairly and without regard to their positions."""

    def is_colder_than_field(self, params: Params) -> bool:
        """Return whether no population of the field could have features as narrow as these."""

    def as_field_population(self, params: Params) -> Params:
        """Return the parameters widened as far as a population of the field must be."""

    def companion_intensity(self) -> Floats:
        """Return the intensity of each star as another's binary companion, shape (n_stars,)."""

    def likelihood_ratio(self, params: Params, stars: Ints) -> Floats:
        """Return c(t) / f(t) for some stars, shape (n,)."""

    def m_step(
        self, params: Params, stars: Ints, membership: Floats, place: Place, thorough: bool
    ) -> Params:
        """Return parameters that raise the sum of membership * log c(t).

        A `thorough` step also chooses among discrete alternatives, such as degrees of freedom.
        """

    def log_occam_factor(
        self, params: Params, stars: Ints, membership: Floats, place: Place
    ) -> float:
        """Return the log of the prior density of `params` times the volume of their posterior."""

    def densities_between(self, one: Params | None, other: Params | None, steps: Floats) -> Floats:
        """Return c of two clusters along the line between their means, shape (2, n_steps).

        `steps` run from 0 at `one` to 1 at `other`. The densities are those for a well measured
        star, in one unit for all clusters. None stands for the features of the field.
        """

    def seeds(self) -> Seeds:
        """Return the starting points of a search."""

    def initial_params(self, stars: Ints, membership: Floats) -> Params:
        """Return rough parameters for some stars that are drawn mostly from one cluster."""
