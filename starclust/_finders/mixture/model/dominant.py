"""Find a cluster that is so much of the table that the model of the field takes it in.

In a tight cone around a cluster, a field that is fitted to all the stars has a peak at the
cluster's features and a dome at its place. Little is left to stand out, and the fit stays there. So
this one starts from the other side, with a field that is even on the sky and too broad to resemble
a cluster, and frees the field only once the cluster holds its members.

Such a start also draws the peak of a true field into the component. What tells a cluster is that it
is colder than any field; a concentration on the sky adds to the evidence, but is not required. A
warmer one, such as a massive globular cluster, must be most of the table and plainly concentrated.
"""

from typing import Any, NamedTuple

import numpy as np

from starclust._base import Floats
from starclust._finders.mixture.model.component import Component, fit_component
from starclust._finders.mixture.model.evidence import log_bayes_factor, log_ratio_if_spread
from starclust._finders.mixture.model.features import FeatureModel
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky

#: Whether the field is broad, in each round of fitting it and then the clusters. By judgement: on
#: the cones of the scorecard, the last round of either kind adds a few per cent of the members.
BROAD_THEN_FREE = (True, True, True, False, False)
#: The field has up to 24 Gaussians, and can spare one or two for a cluster of this share of the
#: stars. A smaller one is left to the seeds.
DOMINANT_SHARE = 2 / 24
#: The fit starts with this share of the stars in the cluster, by judgement.
_INITIAL_SHARE = 0.2
#: It uses at most so many stars, of which a cluster that it can find has 250.
_SAMPLE_SIZE = 3000
#: An M step changes a variance by a factor of e at most, so these reach from a seed's to a field's.
_OVERALL_STEPS = 8
#: A narrow population of the field holds less than this share of the stars. Tuned on the scorecard:
#: the outer disc is a quarter of the stars around Ruprecht 152, and more in some small cones.
_MAJORITY = 0.5
#: Its profile must also differ from an even one by this Kullback-Leibler divergence. That is half
#: of 3 ln 2 - 2, the divergence of a Plummer profile within its half-member radius.
_LEAST_CONCENTRATION = (3 * np.log(2) - 2) / 2


class Dominant(NamedTuple):
    """A cluster that holds a large `share` of the stars, and the evidence for it."""

    profile: SkyProfile
    params: Any
    share: float
    is_cold: bool
    log_bayes_factor: float


def fit_field(sky: Sky, features: FeatureModel[Any], in_field: Floats, broad: bool) -> None:
    """Fit b and f to stars of these weights, shape (n_stars,): freely, or even and `broad`."""
    if broad:
        sky.flatten(in_field)
        features.fit_broad_field(in_field)
    else:
        sky.refit(in_field)
        features.fit_field(in_field)


def find_dominant(sky: Sky, features: FeatureModel[Any], threshold: float) -> Dominant | None:
    """Return the cluster that dominates the table, if its log Bayes factor reaches `threshold`.

    `features` has its field fitted to all the stars. The fits here have their own models of a
    sample of the stars, so `sky` and `features` are not changed.
    """
    sample = features.sample(_SAMPLE_SIZE)
    field_alone = features.field_density[sample]
    sky, features = sky.of_stars(sample), features.of_stars(sample)
    stars = np.arange(len(sample))
    field_radius = np.sqrt(sky.field.size / np.pi)
    profile = SkyProfile.round(sky.field, sky.points.mean(axis=0), field_radius)

    # Start from the features that most stars share.
    membership = np.full(len(sample), _INITIAL_SHARE)
    fit_field(sky, features, 1 - membership, broad=True)
    commonest = features.initial_params(stars, membership)
    found = _fit_from(sky, features, profile, commonest, _INITIAL_SHARE, field_alone)

    # A list of members has no field to stand out from. So if the stars are cold as a whole, start
    # from them all too.
    overall = commonest
    for _ in range(_OVERALL_STEPS):
        overall = features.m_step(overall, stars, np.ones(len(sample)), profile, thorough=False)
    if features.is_colder_than_field(overall):
        features = features.of_stars(stars)
        fit_field(sky, features, np.full(len(sample), _INITIAL_SHARE), broad=True)
        other = _fit_from(sky, features, profile, overall, 1 - _INITIAL_SHARE, field_alone)
        if found is None or (other is not None and other.log_bayes_factor > found.log_bayes_factor):
            found = other
    return found if found is not None and found.log_bayes_factor >= threshold else None


def _fit_from(
    sky: Sky,
    features: FeatureModel[Any],
    profile: SkyProfile,
    params: Any,
    share: float,
    field_alone: Floats,
) -> Dominant | None:
    """Fit a component and the field in turn, and weigh the evidence. The first field is fitted.

    `field_alone` is f at each star if there is no cluster, shape (n_stars,).
    """
    n_stars = len(sky.points)
    n_members = share * n_stars
    in_field = np.empty(0)
    for round_number, broad in enumerate(BROAD_THEN_FREE):
        if round_number > 0:
            fit_field(sky, features, in_field, broad)
        component = fit_component(
            sky, features, sky.density, profile, params, n_members, thorough=not broad
        )
        profile, params, n_members = component.profile, component.params, component.n_members
        if n_members < DOMINANT_SHARE * n_stars or component.log_likelihood_ratio <= 0:
            return None
        in_field = np.ones(n_stars)
        in_field[component.stars] -= component.membership(sky.density)

    is_cold = features.is_colder_than_field(params)
    if is_cold:
        evidence = _evidence_if_cold(sky, features, component, field_alone)
    else:
        evidence = _evidence_if_warm(sky, features, component)
    return Dominant(profile, params, n_members / n_stars, is_cold, evidence)


def _evidence_if_cold(
    sky: Sky, features: FeatureModel[Any], component: Component, field_alone: Floats
) -> float:
    """Return the log Bayes factor of a cold component against the best of its rivals."""
    n_stars = len(sky.points)
    model = sky, features, sky.density

    # The scatter about the background is largely this cluster's own, so it is left out.
    against_field = log_bayes_factor(*model, component, excess_variance=0)

    # A field that was fitted without the component has a hole where that lies, which flatters it.
    # So the two together must also beat the field alone, on the same shape of b.
    field_ratios = sky.n_field * features.field_density / (n_stars * field_alone)
    change_of_field = np.log(field_ratios).sum() + n_stars - sky.n_field
    evidence = min(against_field, component.log_likelihood_ratio + change_of_field)

    # Where the errors are large, a fit stays as cold as its prior. So it must beat the coldest
    # population that a field can have, unless it is too much of the table to be one.
    if component.n_members < _MAJORITY * n_stars:
        population = features.as_field_population(component.params)
        log_ratio = component.log_likelihood_ratio - log_ratio_if_spread(
            *model, component, population
        )
        points, membership = sky.points[component.stars], component.membership(sky.density)
        evidence = min(evidence, log_ratio + component.profile.log_occam_factor(points, membership))

    # The trials factor stands for the many small groups of a real field, not for this one fit.
    return float(evidence + np.log(features.trials_factor))


def _evidence_if_warm(sky: Sky, features: FeatureModel[Any], component: Component) -> float:
    """Return the log Bayes factor of a component that only its concentration tells from a field."""
    model = sky, features, sky.density
    relative_density = component.profile.density(sky.points[component.stars]) * sky.field.size
    concentration = np.average(np.log(relative_density), weights=component.membership(sky.density))
    if component.n_members < _MAJORITY * len(sky.points) or concentration < _LEAST_CONCENTRATION:
        return -np.inf
    if_spread = log_ratio_if_spread(*model, component, component.params)
    against_field = log_bayes_factor(*model, component, excess_variance=0)
    return min(against_field, component.log_likelihood_ratio - if_spread)
