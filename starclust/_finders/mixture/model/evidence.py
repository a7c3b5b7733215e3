"""The Bayes factor of a component against a field that the model describes imperfectly.

By Laplace's approximation it is the likelihood ratio at the best fit times an Occam factor, the
share of the prior that the posterior fills. In every function here, `others` is the intensity of
everything but the component, shape (n_stars,).
"""

from typing import Any

import numpy as np
from scipy import optimize

from starclust._base import Floats
from starclust._finders.mixture.model.component import Component, best_n_members
from starclust._finders.mixture.model.features import FeatureModel
from starclust._finders.mixture.model.sky import Sky

#: The log contrast of an excess is sought up to this, which only keeps its exponential finite.
_LARGEST_LOG_CONTRAST = 30


def log_bayes_factor(
    sky: Sky,
    features: FeatureModel[Any],
    others: Floats,
    component: Component,
    excess_variance: float,
) -> float:
    """Return the log of the robust likelihood ratio times the Occam factor.

    `excess_variance` is the fractional variance of all stars about b, over the component's size.
    """
    robust = _robust_log_likelihood_ratio(sky, features, others, component, excess_variance)
    # If only a share of the log likelihood stands, the posterior is wider, as if the likelihood
    # were raised to that power. It holds the information of one star at least.
    tempering = np.clip(robust / component.log_likelihood_ratio, 1 / component.n_members, 1)
    return robust + log_occam_factor(sky, features, others, component, tempering)


def log_occam_factor(
    sky: Sky,
    features: FeatureModel[Any],
    others: Floats,
    component: Component,
    tempering: float = 1,
) -> float:
    """Return the log Occam factor of a component's centre and of its features.

    The likelihood is raised to the power `tempering`. Information grows as the square of a star's
    membership, so that is multiplied by the root.
    """
    stars, profile = component.stars, component.profile
    membership = component.membership(others) * np.sqrt(tempering)
    of_center = profile.log_occam_factor(sky.points[stars], membership)
    return of_center + features.log_occam_factor(component.params, stars, membership, profile)


def log_ratio_if_spread(
    sky: Sky, features: FeatureModel[Any], others: Floats, component: Component, params: Any
) -> float:
    """Return ln L of a population with these `params` that is spread like the field.

    It takes the place of the `component`.
    """
    stars = np.arange(len(others))
    odds = features.likelihood_ratio(params, stars) * sky.density / (sky.n_field * others)
    n_members = best_n_members(odds, component.n_members, n_steps=8)
    return float(np.log1p(n_members * odds).sum() - n_members)


def _robust_log_likelihood_ratio(
    sky: Sky,
    features: FeatureModel[Any],
    others: Floats,
    component: Component,
    excess_variance: float,
) -> float:
    """Return ln L of a component, less what errors in the model of the field could explain.

    The field may hold more stars with the component's features than the model has. They may be
    spread like the field (a *uniform* excess, as from a stream), or like the component (a *local*
    one, as behind a gap in the dust). Each excess has a log contrast s, with a Gaussian prior whose
    width is in `FieldScatter`, and holds M (e^s - 1) stars, where M doubles the density. So

        ln P(s) = sum over stars of ln(1 + sum of M (e^s - 1) odds) - sum of M (e^s - 1)
                  - sum of (s / width)^2 / 2.

    A cluster is a local excess of any contrast. The result is the highest ln P with that freedom,
    less the highest without.
    """
    profile, n_members = component.profile, component.n_members
    stars = sky.stars_around(profile)
    field_density = sky.density[stars]

    # The odds that each star belongs to an excess of one star, shape (2, n).
    by_features = features.likelihood_ratio(component.params, stars) / others[stars]
    local_odds = by_features * profile.density(sky.points[stars])
    n_field = np.sum(field_density / (others[stars] * (1 + n_members * local_odds)))
    uniform_odds = by_features * field_density / max(n_field, 1)
    odds = np.array([uniform_odds, local_odds])

    # M is the geometric mean of 1 / odds over the members, weighted by what each adds to ln L.
    # Poorly measured members show less contrast only because they are blurred.
    log_terms = np.log1p(n_members * local_odds)
    membership = -np.expm1(-log_terms)
    weights = membership * log_terms
    n_doubling = np.exp(-np.log(odds + 1e-300) @ weights / weights.sum())  # (2,)
    scaled_odds = odds * n_doubling[:, None]

    def highest_log_posterior(widths: Floats, *starts: Floats) -> float:
        def cost_and_gradient(log_contrasts: Floats) -> tuple[float, Floats]:
            excess = np.expm1(log_contrasts)
            relative_density = 1 + excess @ scaled_odds
            log_likelihood = np.log(relative_density).sum() - excess @ n_doubling
            gradient = (scaled_odds @ (1 / relative_density) - n_doubling) * (1 + excess)
            penalty = np.sum((log_contrasts / widths) ** 2) / 2
            return penalty - log_likelihood, log_contrasts / widths**2 - gradient

        bounds = [(0, _LARGEST_LOG_CONTRAST)] * 2
        fits = (optimize.minimize(cost_and_gradient, s, jac=True, bounds=bounds) for s in starts)
        return -min(fit.fun for fit in fits)

    scatter = features.field_scatter
    local_variance = scatter.local**2 + scatter.patchiness**2 * excess_variance
    # The log contrasts at which either excess alone would hold all the members.
    all_uniform, all_local = np.diag(np.log1p(n_members / n_doubling))
    with_cluster = highest_log_posterior(np.array([scatter.uniform, np.inf]), all_local)
    without_cluster = highest_log_posterior(
        np.array([scatter.uniform, np.sqrt(local_variance)]),
        (all_uniform + all_local) / 2,
        all_uniform,
    )
    return with_cluster - without_cluster
