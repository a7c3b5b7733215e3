"""Try two components in the place of one.

A fit that starts between two neighbours can settle on both, and leave too little unexplained for a
seed to find. This is the split step of split-and-merge expectation-maximisation.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import entr

from starclust._base import Floats
from starclust._finders.mixture.model.component import Component
from starclust._finders.mixture.model.features import FeatureModel
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky

# These trade time against precision, and were chosen by judgement.
#: The halves are fitted to the stars that belong to the whole with at least this probability.
_LEAST_MEMBERSHIP = 0.01
#: The fit takes at most so many steps, and ends when one raises ln L by less than this.
_MOST_STEPS, _TOLERANCE = 30, 0.1
#: The steps to come are taken to add at most so many times what the last one did.
_STEPS_AHEAD = 10


def split_component(
    sky: Sky, features: FeatureModel[Any], others: Floats, whole: Component, give_up_below: float
) -> list[Component]:
    """Fit two components together, starting on either side of the minor axis of one.

    `others` is the intensity of everything but the `whole`, shape (n_stars,). The ln L of each half
    is by how much the pair beats the whole. A fit that will plainly not reach `give_up_below` is
    left unfinished.
    """
    is_used = whole.membership(others) > _LEAST_MEMBERSHIP
    stars = whole.stars[is_used]
    points, rest = sky.points[stars], others[stars]
    smallest_radius = sky.spacing(whole.profile.center)

    # The members that are left out are taken to stay as many, or the halves would shrink.
    membership = whole.membership(others)[is_used]
    n_left_out = max(whole.n_members - membership.sum(), 0)
    log_ratio_of_whole = np.log1p(whole.intensity[is_used] / rest).sum() - whole.n_members

    offsets = points - whole.profile.center
    halves = [
        replace(whole, profile=profile, n_members=whole.n_members / 2, stars=stars)
        for profile in _halves(whole.profile, offsets, membership)
    ]
    log_ratio = -np.inf
    for step in range(_MOST_STEPS + 1):
        # E step. The intensities and responsibilities have the shape (2, n).
        intensities = np.array(
            [
                half.n_members
                * half.profile.density(points)
                * features.likelihood_ratio(half.params, stars)
                for half in halves
            ]
        )
        pair = intensities.sum(axis=0)
        responsibilities = intensities / (pair + rest)
        previous = log_ratio
        log_ratio = np.log1p(pair / rest).sum() - sum(half.n_members for half in halves)
        progress = abs(log_ratio - previous)
        within_reach = log_ratio - log_ratio_of_whole + _STEPS_AHEAD * progress
        if progress < _TOLERANCE or within_reach < give_up_below or step == _MOST_STEPS:
            break

        # M step.
        for k, (half, weights) in enumerate(zip(halves, responsibilities, strict=True)):
            profile = half.profile.m_step(points, weights, smallest_radius)
            params = features.m_step(half.params, stars, weights, profile, thorough=False)
            n_members = weights.sum() * (1 + n_left_out / responsibilities.sum())
            halves[k] = replace(half, profile=profile, params=params, n_members=n_members)

    improvement = float(log_ratio - log_ratio_of_whole)
    return [
        replace(half, intensity=intensity, log_likelihood_ratio=improvement)
        for half, intensity in zip(halves, intensities, strict=True)
    ]


def classification_entropy(halves: list[Component], others: Floats) -> float:
    """Return how uncertain it is to which of two halves their members belong.

    It is minus the sum of p ln(p / (p_1 + p_2)) over the stars and the probabilities p of both
    halves. Taken from the log Bayes factor, it gives the integrated completed likelihood (ICL),
    which prefers two components only if they hold different stars.
    """
    intensities = np.array([half.intensity for half in halves])
    pair = intensities.sum(axis=0) + 1e-300
    membership = pair / (pair + others[halves[0].stars])
    return float(entr(intensities / pair).sum(axis=0) @ membership)


def _halves(profile: SkyProfile, offsets: Floats, membership: Floats) -> list[SkyProfile]:
    """Return round profiles on the mean places of the members on either side of the minor axis."""
    _, axes = np.linalg.eigh(profile.shape)
    along_major = offsets @ axes[:, -1]
    halves = []
    for is_on_side in along_major < 0, along_major >= 0:
        weights = membership * is_on_side
        center = profile.center + weights @ offsets / (weights.sum() + 1)
        halves.append(SkyProfile.round(profile.field, center, profile.radius / np.sqrt(2)))
    return halves
