"""Fit one cluster against all else that explains the stars, and weigh the evidence for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky
from starclust._finders.mixture.model.traits import Traits

#: A fit looks at all the stars around it only every few steps. In between, it works on those whose
#: odds of membership are above this.
_NEGLIGIBLE = 2e-4
_STEPS_PER_LOOK, _MOST_LOOKS = 3, 12
#: It ends when the log likelihood gains less than this between looks.
_TOLERANCE = 0.2


@dataclass(frozen=True)
class Component:
    """A cluster, or a part of one.

    Attributes
    ----------
    profile, shared
        Where its members are, and their traits; None for those of the field.
    n_members
        The number of members in the footprint.
    stars, intensity
        The stars that may be members, and the density of members at each over that of the field's
        traits. Divided by the sum of all intensities, it is the probability of membership.
    gain
        The log likelihood ratio of the fit.
    """

    profile: SkyProfile
    shared: Any
    n_members: float
    stars: Ints
    intensity: Floats
    gain: float


def fit_component(
    sky: Sky,
    traits: Traits[Any],
    others: Floats,
    profile: SkyProfile,
    shared: Any,
    n_members: float,
    *,
    least_gain: float = 0,
    thorough: bool = False,
) -> Component:
    """Climb to the nearest peak of the likelihood by expectation-maximisation.

    `others` is the intensity of everything else at each star. A climb that will plainly not reach
    `least_gain` is given up. A `thorough` one fits the wings too.
    """
    smallest, gain = sky.spacing(profile.center), -np.inf

    def odds(stars: Ints) -> Floats:
        """Return the odds of membership if the cluster had one member."""
        place = profile.density(sky.points[stars]) / others[stars]
        return place if shared is None else place * traits.ratio(shared, stars)

    for look in range(_MOST_LOOKS + 1):
        stars = sky.around(profile)
        each = odds(stars)
        n_members = _best_number(each, n_members)
        before, gain = gain, float(np.log1p(n_members * each).sum() - n_members)
        relevant = n_members * each > _NEGLIGIBLE
        stars, each = stars[relevant], each[relevant]
        is_hopeless = gain + 2 * (gain - before) < least_gain or n_members < 1
        if gain < before + _TOLERANCE or look == _MOST_LOOKS or is_hopeless:
            break
        points = sky.points[stars]
        for step in range(_STEPS_PER_LOOK):
            if step:
                each = odds(stars)
                n_members = _best_number(each, n_members, 1)
            weights = 1 - 1 / (1 + n_members * each)
            wings = thorough and not step
            if wings:
                profile = profile.with_best_wings(points, weights)
            profile = profile.refit(points, weights, smallest)
            if shared is not None:
                shared = traits.refit(shared, stars, weights, profile, wings)
    return Component(profile, shared, n_members, stars, n_members * each * others[stars], gain)


def _best_number(odds: Floats, n: float, steps: int = 4) -> float:
    """Solve sum(odds / (1 + n odds)) = 1 by Newton's method on the reciprocal of the sum."""
    for _ in range(steps):
        terms = odds / (1 + n * odds)
        slope = terms.sum()
        n = max(n + slope * (slope - 1) / max(terms @ terms, 1e-300), n / 8, 0.1)
    return float(n)


def log_prior(
    sky: Sky, traits: Traits[Any], others: Floats, component: Component, trust: float = 1
) -> float:
    """Return the log of the prior probability of a cluster that the fit cannot tell from this.

    If only a share of the likelihood has our `trust`, the fit tells that much less.
    """
    stars, profile = component.stars, component.profile
    weights = component.intensity / (component.intensity + others[stars]) * np.sqrt(trust)
    in_place = profile.log_occam(sky.points[stars], weights)
    return in_place + traits.log_prior(component.shared, stars, weights, profile)


def robust_gain(sky: Sky, traits: Traits[Any], others: Floats, component: Component) -> float:
    """Return the log likelihood ratio against a field that the model describes imperfectly.

    The field may hold more stars with the cluster's traits than the model has: evenly spread, as a
    stream is, or in this very place, as behind a gap in the dust. Either excess has a lognormal
    prior on its contrast, and the ratio is taken at the likeliest excess.
    """
    profile, stars = component.profile, sky.around(component.profile)
    alike = traits.ratio(component.shared, stars) / others[stars]
    local = alike * profile.density(sky.points[stars])
    n_field = np.sum(sky.density[stars] / (others[stars] * (1 + component.n_members * local)))
    odds = np.array([alike * sky.density[stars] / n_field, local])
    gains = np.log1p(component.n_members * local)
    weights = -np.expm1(-gains) * gains
    # The numbers of stars at which each excess doubles the density around the members that
    # carry the evidence. Poorly measured ones show less contrast only because they are blurred.
    doubling = np.exp(-np.log(odds + 1e-300) @ weights / weights.sum())
    odds *= doubling[:, None]

    def best(errors: Floats, *starts: Floats) -> float:
        def cost(contrasts: Floats) -> tuple[float, Floats]:
            excess = np.expm1(contrasts)
            density = 1 + excess @ odds
            value = np.log(density).sum() - excess @ doubling
            slope = (odds @ (1 / density) - doubling) * (1 + excess)
            return np.sum((contrasts / errors) ** 2) / 2 - value, contrasts / errors**2 - slope

        bounds = [(0, 30)] * 2
        return -min(optimize.minimize(cost, x, jac=True, bounds=bounds).fun for x in starts)

    fitted = np.log1p(component.n_members / doubling)
    doubt = traits.doubt
    in_place = np.sqrt(doubt.in_place**2 + doubt.patchiness**2 * sky.scatter(profile))
    with_cluster = best(np.array([doubt.everywhere, np.inf]), fitted * [0, 1])
    return with_cluster - best(np.array([doubt.everywhere, in_place]), fitted / 2, fitted * [1, 0])


def with_fresh_intensity(sky: Sky, traits: Traits[Any], component: Component) -> Component:
    """Return a component as it stands against a field whose traits have been fitted anew."""
    profile, stars = component.profile, component.stars
    intensity = profile.density(sky.points[stars]) * component.n_members
    if component.shared is not None:
        intensity *= traits.ratio(component.shared, stars)
    return replace(component, intensity=intensity)
