"""Merge components into clusters: a cluster is one peak of their joint density."""

import itertools
from typing import NamedTuple

import numpy as np

from starclust._base import Floats
from starclust._finders.mixture.model.component import Component
from starclust._finders.mixture.model.search import Candidate, Mixture

# These were chosen by judgement.
#: A peak stands by itself if the density falls below this share of it on the way to a higher one.
_DEEP_SADDLE = 0.5
#: Components farther apart than this many times the sum of their half-member radii do not touch.
_APART = 4
#: The density is worked out at these fractions of the way from one component to another.
_STEPS = np.linspace(0, 1, 21)


class _Saddle(NamedTuple):
    """The lowest density on the line between two components."""

    density: float
    one: int
    other: int


def merge_components(mixture: Mixture) -> list[list[Candidate]]:
    """Return the components of each cluster, starting with that of the highest Bayes factor.

    Components are joined in the order of the saddles between them, highest first, and only if the
    lower of the two peaks would not stand by itself, or lacks the evidence to. So a wide halo joins
    one cluster, but cannot join two.
    """
    candidates = [c for c in mixture.candidates if c.is_cluster or c.is_substructure]
    heights, saddles = np.zeros(len(candidates)), []
    for (i, one), (j, other) in itertools.combinations(enumerate(candidates), 2):
        if _touch(one.component, other.component):
            density = _density_between(mixture, one.component, other.component)
            heights[i] = max(heights[i], density[0])
            heights[j] = max(heights[j], density[-1])
            if density.min() > 0:
                saddles.append(_Saddle(density.min(), i, j))

    # Each component points to the highest one of its cluster.
    peak_of = np.arange(len(candidates))
    for saddle in sorted(saddles, reverse=True):
        lower, higher = sorted(peak_of[[saddle.one, saddle.other]], key=lambda k: heights[k])
        has_evidence = any(candidates[k].is_cluster for k in np.flatnonzero(peak_of == lower))
        if saddle.density > _DEEP_SADDLE * heights[lower] or not has_evidence:
            peak_of[peak_of == lower] = higher

    clusters = []
    for peak in np.unique(peak_of):
        parts = [candidates[k] for k in np.flatnonzero(peak_of == peak)]
        parts.sort(key=lambda part: (not part.is_cluster, -part.log_bayes_factor))
        if parts[0].is_cluster:
            clusters.append(parts)
    return clusters


def _touch(one: Component, other: Component) -> bool:
    reach = _APART * (one.profile.radius + other.profile.radius)
    return bool(np.hypot(*(one.profile.center - other.profile.center)) < reach)


def _density_between(mixture: Mixture, one: Component, other: Component) -> Floats:
    """Return the sum of N p(x) c(t) of two components on the line between them, (n_steps,)."""
    path = one.profile.center + _STEPS[:, None] * (other.profile.center - one.profile.center)
    on_sky = [part.n_members * part.profile.density(path) for part in (one, other)]
    in_features = mixture.features.densities_between(one.params, other.params, _STEPS)
    return np.sum(on_sky * in_features, axis=0)
