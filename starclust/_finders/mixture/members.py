"""The steps shared by the finders that weigh each star by its traits and name their members."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import shapely
from scipy.special import ndtri_exp

from starclust._background import Background
from starclust._base import Floats, InputError, Ints, warn
from starclust._field import Field
from starclust._finders.adaptive import adaptive_maps
from starclust._finders.base import FALSE_ALARM, Detection, Finder, Meaning
from starclust._finders.extents import MEMBERSHIP, Extent
from starclust._finders.mixture.model.component import Component, fit_component
from starclust._finders.mixture.model.peaks import gather
from starclust._finders.mixture.model.search import Mixture
from starclust._finders.mixture.model.sky import Sky
from starclust._finders.mixture.model.traits import Traits
from starclust._finders.options import false_alarm_option, require_number
from starclust._geometry.grid import smooth

#: The columns that all these finders add, or fill in their own way.
MEMBER_COLUMNS = {
    "n_stars": Meaning("Members: stars with a probability of at least 0.5"),
    "n_background": Meaning("Field stars expected among the members"),
    "significance": Meaning("Gaussian sigma of the likelihood ratio against the field"),
    "n_members": Meaning("Sum of the probabilities of all stars"),
    "r_half": Meaning("Radius that holds half of n_members", 1),
    "false_alarm": FALSE_ALARM,
}
#: With fewer stars there is no field to compare a cluster with.
_FEWEST_STARS = 20
#: The steps that fit one set of traits to all the components of a cluster.
_JOINT_STEPS = 5
#: The maps show the stars like a cluster's among about so many around it.
_MAPPED_STARS = 100_000


class Group(NamedTuple):
    """A cluster: its best attested component, with the traits of all, and its possible members."""

    main: Component
    stars: Ints
    probability: Floats
    gain: float
    false_alarm: float


@dataclass(frozen=True, kw_only=True)
class MixtureFinder(Finder):
    """A finder that fits the stars as a mixture of field and clusters."""

    _ndims: ClassVar = (2,)
    _names_members: ClassVar[bool] = True
    false_alarm: float = false_alarm_option()

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("false_alarm", self.false_alarm, below=1)

    def _mixture(
        self, field: Field, background: Background, stars: Ints, traits: Traits[Any], share: float
    ) -> Mixture:
        """Set up the search of some of the stars, which may use a `share` of the false alarms."""
        threshold = np.log(traits.trials / -np.log1p(-share * self.false_alarm))
        return Mixture(Sky(field, background, stars), traits, threshold, max(self.min_members, 2))


def usable_stars(field: Field, is_usable: np.ndarray, what: str) -> tuple[Ints, Ints]:
    """Return the stars that have a usable row of the table, and the first such row of each.

    `what` is what the other rows lack.
    """
    usable = np.flatnonzero(is_usable[field.rows])
    stars, first = np.unique(field.star_of_row[usable], return_index=True)
    if len(stars) < _FEWEST_STARS:
        raise InputError(
            f"Too few stars: {len(stars)} have {what}, and this method needs {_FEWEST_STARS}."
        )
    if missing := len(field.rows) - len(usable):
        warn(f"{missing:,} of {len(field.rows):,} rows lack {what} and are set aside.")
    return stars, field.rows[usable[first]]


def groups_of(mixture: Mixture, share: float) -> list[Group]:
    """Return the clusters of a search that could use a `share` of the false alarms."""
    groups = []
    for parts in gather(mixture):
        by_chance = mixture.traits.trials * np.exp(-parts[0].evidence)
        fits = [part.component for part in parts]
        stars, place = np.unique(np.concatenate([fit.stars for fit in fits]), return_inverse=True)
        summed = np.bincount(place, np.concatenate([mixture.probability(f) for f in fits]))
        gain, false_alarm = sum(fit.gain for fit in fits), -np.expm1(-by_chance) / share
        main, probability = fits[0], np.minimum(summed, 1, dtype=float)
        if len(fits) > 1 and main.shared is not None:
            main = replace(main, shared=_joint_traits(mixture, main, stars, probability))
        groups.append(Group(main, stars, probability, gain, false_alarm))
    return groups


def _joint_traits(mixture: Mixture, main: Component, stars: Ints, probability: Floats) -> Any:
    """Return the traits of several components together, or None if the field's do as well."""
    others, rest = mixture.total.copy(), np.maximum(1 - probability, 1e-12)
    others[stars] = np.maximum(others[stars] * rest, mixture.sky.density[stars])
    gain = np.log(mixture.total[stars] / others[stars]).sum() - probability.sum()
    start = main.profile, None, probability.sum()
    if fit_component(mixture.sky, mixture.traits, others, *start, least_gain=gain).gain > gain:
        return None
    shared = main.shared
    for _ in range(_JOINT_STEPS):
        shared = mixture.traits.refit(shared, stars, probability, main.profile, False)
    return shared


def detection_of(
    mixture: Mixture, stars: Ints, groups: list[Group], columns: dict[str, Floats], **more: Any
) -> Detection:
    """Return what a search of these `stars` found, with the finder's own `columns` and `more`."""
    points = mixture.sky.points
    extents = [Extent(_outline(points, g), stars[g.stars], g.probability) for g in groups]
    values = {
        "n_excess_error": [np.sqrt(g.probability @ (1 - g.probability)) for g in groups],
        "significance": [-ndtri_exp(-g.gain) for g in groups],
        "n_members": [g.probability.sum() for g in groups],
        "r_half": [_half_radius(points, g) for g in groups],
        **columns,
        "false_alarm": [g.false_alarm for g in groups],
    }
    density, significance, level = _maps(mixture, groups)
    return Detection(
        extents,
        density,
        significance,
        columns={name: np.array(column, dtype=float) for name, column in values.items()},
        centers=np.reshape([g.main.profile.center for g in groups], (-1, 2)),
        background=level,
        **more,
    )


def _outline(points: Floats, group: Group) -> shapely.Polygon:
    """Return the hull of the members, with a margin of half their spacing."""
    members = points[group.stars[group.probability >= MEMBERSHIP]]
    hull = shapely.MultiPoint(np.vstack([members, group.main.profile.center])).convex_hull
    spacing = np.sqrt(np.pi / max(len(members), 1)) * group.main.profile.radius
    return hull.buffer(spacing / 2, quad_segs=4)


def _half_radius(points: Floats, group: Group) -> float:
    radii = np.hypot(*(points[group.stars] - group.main.profile.center).T)
    return float(np.quantile(radii, 0.5, weights=group.probability, method="inverted_cdf"))


def _maps(mixture: Mixture, groups: list[Group]) -> tuple[Floats, Floats, Floats]:
    """Map the stars that are like a cluster's in their traits, wherever they lie.

    A star counts if it would be a member at that cluster's half-member radius. Without clusters,
    all stars count.
    """
    sky, field, background = mixture.sky, mixture.sky.field, mixture.sky.background
    is_alike = np.full(len(sky.points), all(group.main.shared is None for group in groups))
    in_field = np.ones(len(sky.points))
    for fit, stars, probability, *_ in groups:
        in_field[stars] -= probability
        is_alike[stars[probability >= MEMBERSHIP]] = True
        if fit.shared is not None:
            near = sky.around(fit.profile, _MAPPED_STARS // len(groups))
            members = fit.n_members / (4 * np.pi * fit.profile.radius**2)
            is_alike[near] |= members * mixture.traits.ratio(fit.shared, near) > sky.density[near]
    # The share of such stars in the field, over a fifth of the field's width.
    grid, width = field.grid, np.sqrt(field.size) / 5 / field.grid.pixel
    alike, every = (
        smooth(grid.count(sky.points, np.maximum(w, 0)), width)
        for w in (in_field * is_alike, in_field)
    )
    # Ten such stars in each kernel, at their overall share, keep it from following the noise.
    prior, overall = 10 / (4 * np.pi * width**2), (alike.sum() + 1) / (every.sum() + 1)
    share = (alike + prior) / (every + prior / overall)
    level = background.density * share * (len(sky.points) / len(field.points))
    counted = replace(field, counts=grid.count(sky.points[is_alike]))
    return *adaptive_maps(counted, replace(background, density=level)), level
