"""Merge components into clusters: a cluster is one peak of their joint density."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from starclust._base import Floats
from starclust._finders.mixture.model.component import Candidate, Component
from starclust._finders.mixture.model.features import FeatureModel

#: A peak stands by itself if the density falls below this share of it on the way to a higher one.
#: Tuned on the scorecard: neighbours in Orion have 0.5, and the two parts of NGC 2323 have 0.85.
_DEEP_SADDLE = 0.7

# These were chosen by judgement.
#: A major component has evidence of its own, and this share of the members of the richest one.
_MAJOR_SHARE = 0.5
#: Components farther apart than this many times the sum of their half-member radii do not touch.
_APART = 4
#: The density is worked out at these fractions of the way from one component to another.
_STEPS = np.linspace(0, 1, 21)


class _Saddle(NamedTuple):
    """The lowest density on the line between two components."""

    density: float
    one: int
    other: int


def merge_components(
    features: FeatureModel[Any], candidates: list[Candidate]
) -> list[list[Candidate]]:
    """Return the components of each cluster, starting with the highest of the major ones.

    Components are joined in the order of the saddles between them, highest first, and only if the
    lower of the two peaks would not stand by itself, or lacks the evidence to. So a wide halo joins
    one cluster, but cannot join two.
    """
    candidates = [c for c in candidates if c.is_cluster or c.is_substructure]
    heights, saddles = np.zeros(len(candidates)), []
    for (i, one), (j, other) in itertools.combinations(enumerate(candidates), 2):
        if _touch(one.component, other.component):
            density = _density_between(features, one.component, other.component)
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
        indices = np.flatnonzero(peak_of == peak)
        sizes = [candidates[k].component.n_members * candidates[k].is_cluster for k in indices]
        if max(sizes) > 0:
            # A small dense component is a detail, such as the crowded core of a globular cluster.
            is_major = np.greater_equal(sizes, _MAJOR_SHARE * max(sizes))
            order = np.lexsort((-heights[indices], ~is_major))
            clusters.append([candidates[k] for k in indices[order]])
    return clusters


def saddle_ratio(features: FeatureModel[Any], one: Component, other: Component) -> float:
    """Return the lowest density between two components, over that at the lower of their centres."""
    density = _density_between(features, one, other)
    return float(density.min() / min(density[0], density[-1]))


def _touch(one: Component, other: Component) -> bool:
    reach = _APART * (one.profile.radius + other.profile.radius)
    return bool(np.hypot(*(one.profile.center - other.profile.center)) < reach)


def _density_between(features: FeatureModel[Any], one: Component, other: Component) -> Floats:
    """Return the sum of N p(x) c(t) of two components on the line between them, (n_steps,)."""
    path = one.profile.center + _STEPS[:, None] * (other.profile.center - one.profile.center)
    on_sky = [part.n_members * part.profile.density(path) for part in (one, other)]
    in_features = features.densities_between(one.params, other.params, _STEPS)
    return np.sum(on_sky * in_features, axis=0)
