"""The steps shared by the finders that fit a mixture and name each cluster's members."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import shapely
from scipy.special import ndtri_exp

from starclust._background import Background
from starclust._base import Bools, Floats, InputError, Ints, warn
from starclust._field import Field
from starclust._finders.adaptive import adaptive_maps
from starclust._finders.base import FALSE_ALARM, Detection, Finder, Meaning
from starclust._finders.extents import MEMBERSHIP, Extent
from starclust._finders.mixture.model.component import Component, fit_component
from starclust._finders.mixture.model.features import FeatureModel
from starclust._finders.mixture.model.merging import merge_components
from starclust._finders.mixture.model.search import Mixture
from starclust._finders.mixture.model.sky import Sky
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

# These were chosen by judgement.
#: With fewer stars there is no field to compare a cluster with.
_FEWEST_STARS = 20
#: A table with fewer field stars than that, or than this share of all, is flagged: its field is too
#: poorly known to tell which stars on the fringe of a cluster are members.
_LITTLE_FIELD = 0.1
#: The M steps that fit one set of parameters to all the components of a cluster.
_JOINT_STEPS = 5
#: The maps show the stars like a cluster's among about so many around the clusters.
_MAPPED_STARS = 100_000
#: The share of such stars in the field is smoothed over this fraction of the field's width. So many
#: more in each kernel, at their overall share, keep it from following the noise.
_SHARE_SMOOTHING, _SHARE_PRIOR_STARS = 0.2, 10


class Cluster(NamedTuple):
    """One or more components that form one peak.

    Attributes
    ----------
    main
        The component at the peak, with parameters that were fitted to all of them.
    stars, probability
        The stars that may be members, and the probability of each, shape (n,).
    log_likelihood_ratio
        The sum over the components.
    false_alarm
        The chance that a field without clusters shows anything as strong.
    """

    main: Component
    stars: Ints
    probability: Floats
    log_likelihood_ratio: float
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
        self,
        field: Field,
        background: Background,
        stars: Ints,
        features: FeatureModel[Any],
        false_alarm_share: float,
    ) -> Mixture:
        """Set up the search of some of the stars, which may use this share of the false alarms."""
        n_by_chance = -np.log1p(-false_alarm_share * self.false_alarm)
        threshold = np.log(features.trials_factor / n_by_chance)
        return Mixture(Sky(field, background, stars), features, threshold, max(self.min_members, 2))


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


def clusters_of(mixture: Mixture, false_alarm_share: float) -> list[Cluster]:
    """Return the clusters of a search that could use this share of the false alarms."""
    clusters = []
    for candidates in merge_components(mixture.features, mixture.candidates):
        components = [candidate.component for candidate in candidates]

        # A star's probability is the sum of those of the components.
        listed = np.concatenate([component.stars for component in components])
        stars, position = np.unique(listed, return_inverse=True)
        shares = np.concatenate([mixture.probability(component) for component in components])
        probability = np.minimum(np.bincount(position, shares), 1, dtype=float)

        main = components[0]
        if len(components) > 1 and main.params is not None:
            main = replace(main, params=_joint_params(mixture, main, stars, probability))

        # Chance detections are a Poisson process, so that of at least one is 1 - exp(-expected).
        evidence = max(each.log_bayes_factor for each in candidates if each.is_cluster)
        n_by_chance = mixture.features.trials_factor * np.exp(-evidence)
        false_alarm = -np.expm1(-n_by_chance) / false_alarm_share
        log_ratio = sum(component.log_likelihood_ratio for component in components)
        clusters.append(Cluster(main, stars, probability, log_ratio, false_alarm))
    return clusters


def _joint_params(mixture: Mixture, main: Component, stars: Ints, probability: Floats) -> Any:
    """Return one set of parameters for several components, or None if the field's do as well."""
    sky, features = mixture.sky, mixture.features
    n_members = probability.sum()
    others = mixture.total.copy()
    not_member = np.maximum(1 - probability, 1e-12)
    others[stars] = np.maximum(others[stars] * not_member, sky.density[stars])
    log_ratio = np.log(mixture.total[stars] / others[stars]).sum() - n_members
    by_position = fit_component(
        sky, features, others, main.profile, None, n_members, give_up_below=log_ratio
    )
    if by_position.log_likelihood_ratio > log_ratio:
        return None
    params = main.params
    for _ in range(_JOINT_STEPS):
        params = features.m_step(params, stars, probability, main.profile, thorough=False)
    return params


def detection_of(
    mixture: Mixture,
    stars: Ints,
    clusters: list[Cluster],
    columns: dict[str, Floats],
    flags: dict[str, Bools],
) -> Detection:
    """Return what a search of these `stars` found, with the finder's `columns` and `flags`."""
    points = mixture.sky.points
    extents = [Extent(_outline(points, c), stars[c.stars], c.probability) for c in clusters]
    values = {
        "n_excess_error": [np.sqrt(c.probability @ (1 - c.probability)) for c in clusters],
        "significance": [-ndtri_exp(-c.log_likelihood_ratio) for c in clusters],
        "n_members": [c.probability.sum() for c in clusters],
        "r_half": [_half_radius(points, c) for c in clusters],
        **columns,
        "false_alarm": [c.false_alarm for c in clusters],
    }
    n_field = len(points) - sum(c.probability.sum() for c in clusters)
    has_little_field = n_field < max(_LITTLE_FIELD * len(points), _FEWEST_STARS)
    flags = flags | {"little_field": np.full(len(clusters), has_little_field)}
    density, significance, background = _maps(mixture, clusters)
    return Detection(
        extents,
        density,
        significance,
        columns={name: np.array(column, dtype=float) for name, column in values.items()},
        centers=np.reshape([c.main.profile.center for c in clusters], (-1, 2)),
        background=background,
        flags=flags,
    )


def _outline(points: Floats, cluster: Cluster) -> shapely.Polygon:
    """Return the hull of the members, with a margin of half their spacing."""
    profile = cluster.main.profile
    members = points[cluster.stars[cluster.probability >= MEMBERSHIP]]
    hull = shapely.MultiPoint(np.vstack([members, profile.center])).convex_hull
    spacing = np.sqrt(np.pi / max(len(members), 1)) * profile.radius
    return hull.buffer(spacing / 2, quad_segs=4)


def _half_radius(points: Floats, cluster: Cluster) -> float:
    """Return the radius that holds half of the summed probability."""
    radii = np.hypot(*(points[cluster.stars] - cluster.main.profile.center).T)
    return float(np.quantile(radii, 0.5, weights=cluster.probability, method="inverted_cdf"))


def _maps(mixture: Mixture, clusters: list[Cluster]) -> tuple[Floats, Floats, Floats]:
    """Return the density, significance and background of the stars with a cluster's features.

    A star counts, wherever it lies, if it would be a member at that cluster's half-member radius.
    Without clusters, all stars count.
    """
    sky, field, background = mixture.sky, mixture.sky.field, mixture.sky.background
    is_alike = np.full(len(sky.points), all(c.main.params is None for c in clusters))
    in_field = np.ones(len(sky.points))
    for cluster in clusters:
        main = cluster.main
        in_field[cluster.stars] -= cluster.probability
        is_alike[cluster.stars[cluster.probability >= MEMBERSHIP]] = True
        if main.params is not None:
            near = sky.stars_around(main.profile, fewest=_MAPPED_STARS // len(clusters))
            at_half_radius = main.n_members / (4 * np.pi * main.profile.radius**2)  # for Plummer
            intensity = at_half_radius * mixture.features.likelihood_ratio(main.params, near)
            is_alike[near] |= intensity > sky.density[near]

    # Their background is that of all stars, times their smoothed share of the field's stars.
    grid, in_field = field.grid, np.maximum(in_field, 0)
    sigma = _SHARE_SMOOTHING * np.sqrt(field.size) / grid.pixel
    n_alike = smooth(grid.count(sky.points, in_field * is_alike), sigma)
    n_all = smooth(grid.count(sky.points, in_field), sigma)
    overall_share = (n_alike.sum() + 1) / (n_all.sum() + 1)
    prior_count = _SHARE_PRIOR_STARS / (4 * np.pi * sigma**2)
    share = (n_alike + prior_count) / (n_all + prior_count / overall_share)
    level = background.density * share * (len(sky.points) / len(field.points))

    counted = replace(field, counts=grid.count(sky.points[is_alike]))
    return *adaptive_maps(counted, replace(background, density=level)), level
