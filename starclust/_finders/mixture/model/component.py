"""Fit one component against all else that explains the stars, by expectation-maximisation.

If everything else has the intensity `others` at a star, a component of N members changes the
Poisson log likelihood by

    ln L = sum over stars of ln(1 + N odds) - N,    odds = p(x) c(t) / (f(t) others),

and a star belongs to it with the probability N odds / (1 + N odds).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.features import FeatureModel
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky

# These trade time against precision, and were chosen by judgement.
#: A fit runs in cycles. Each starts with all the stars around the component, and then takes a few
#: steps with only those whose odds of membership are above this.
_NEGLIGIBLE_ODDS = 2e-4
_STEPS_PER_CYCLE, _MOST_CYCLES = 3, 12
#: It ends when a cycle raises the log likelihood by less than this.
_TOLERANCE = 0.2


@dataclass(frozen=True)
class Component:
    """A cluster, or a part of one.

    Attributes
    ----------
    profile
        Where its members are.
    params
        The parameters of their features, or None if they have those of the field.
    n_members
        N, the number of members in the footprint.
    stars, intensity
        The stars that may be members, and N p(x) c(t) / f(t) at each, shape (n,).
    log_likelihood_ratio
        ln L.
    """

    profile: SkyProfile
    params: Any
    n_members: float
    stars: Ints
    intensity: Floats
    log_likelihood_ratio: float

    def membership(self, others: Floats) -> Floats:
        """Return the probability of each of `stars`, given the other intensity at every star."""
        return self.intensity / (self.intensity + others[self.stars])


@dataclass
class Candidate:
    """A component, and what the search takes it to be.

    Attributes
    ----------
    component, log_bayes_factor
        The fit, and the evidence for it against the field.
    is_cluster
        Whether the evidence suffices. If not, it stays in the mixture as a lump in the field, which
        other components have to stand out from.
    is_substructure
        Whether it lies among the members of a cluster. If so, even a lump is part of that cluster.
    is_settled
        Whether its evidence is that of an overdensity or a dominant cluster, and stands as it is.
    n_when_whole
        The number of members that it had when splitting it was last tried in vain, or 0.
    """

    component: Component
    log_bayes_factor: float
    is_cluster: bool
    is_substructure: bool = False
    is_settled: bool = False
    n_when_whole: float = 0


def fit_component(
    sky: Sky,
    features: FeatureModel[Any],
    others: Floats,
    profile: SkyProfile,
    params: Any,
    n_members: float,
    *,
    give_up_below: float = 0,
    thorough: bool = False,
) -> Component:
    """Climb to the nearest peak of the likelihood.

    Parameters
    ----------
    sky, features
        The stars, and the model of their features.
    others
        The intensity of everything else, shape (n_stars,).
    profile, params, n_members
        Where to start. If `params` is None, only the positions are fitted.
    give_up_below
        A fit whose ln L will plainly not reach this is left unfinished.
    thorough
        Whether to choose the degrees of freedom, and other discrete parameters, too.
    """
    smallest_radius = sky.spacing(profile.center)
    log_ratio = -np.inf

    def odds_of(stars: Ints) -> Floats:
        by_position = profile.density(sky.points.take(stars, axis=0)) / others[stars]
        if params is None:
            return by_position
        return by_position * features.likelihood_ratio(params, stars)

    for cycle in range(_MOST_CYCLES + 1):
        stars = sky.stars_around(profile)
        odds = odds_of(stars)
        n_members = best_n_members(odds, n_members)
        previous, log_ratio = log_ratio, float(np.log1p(n_members * odds).sum() - n_members)
        is_relevant = n_members * odds > _NEGLIGIBLE_ODDS
        stars, odds = stars[is_relevant], odds[is_relevant]

        # The cycles to come are taken to add at most twice what the last one did.
        improvement = log_ratio - previous
        is_hopeless = log_ratio + 2 * improvement < give_up_below or n_members < 1
        if improvement < _TOLERANCE or cycle == _MOST_CYCLES or is_hopeless:
            break

        points = sky.points[stars]
        for step in range(_STEPS_PER_CYCLE):
            # E step.
            if step > 0:
                odds = odds_of(stars)
                n_members = best_n_members(odds, n_members, n_steps=1)
            membership = 1 - 1 / (1 + n_members * odds)

            # M step.
            is_thorough_step = thorough and step == 0
            if is_thorough_step:
                profile = profile.with_best_dof(points, membership)
            profile = profile.m_step(points, membership, smallest_radius)
            if params is not None:
                params = features.m_step(params, stars, membership, profile, is_thorough_step)

    intensity = n_members * odds * others[stars]
    return Component(profile, params, n_members, stars, intensity, log_ratio)


def best_n_members(odds: Floats, start: float, n_steps: int = 4) -> float:
    """Return the N that maximises ln L, where S(N) = sum of odds / (1 + N odds) is 1.

    Newton's method is applied to 1 / S, which is nearly linear in N. N stays positive, as a step
    may divide it by 8 at most.
    """
    n = start
    for _ in range(n_steps):
        terms = odds / (1 + n * odds)
        slope, curvature = terms.sum(), max(terms @ terms, 1e-300)
        n = max(n + slope * (slope - 1) / curvature, n / 8, 0.1)
    return float(n)


def against_new_field(sky: Sky, features: FeatureModel[Any], component: Component) -> Component:
    """Return a component with the intensity that it has after f was fitted anew."""
    profile, stars = component.profile, component.stars
    intensity = profile.density(sky.points[stars]) * component.n_members
    if component.params is not None:
        intensity *= features.likelihood_ratio(component.params, stars)
    return replace(component, intensity=intensity)
