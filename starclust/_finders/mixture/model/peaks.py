"""Gather components into clusters: a cluster is one peak of their joint density."""

import itertools

import numpy as np

from starclust._base import Floats
from starclust._finders.mixture.model.component import Component
from starclust._finders.mixture.model.search import Mixture, Part

#: A peak stands by itself if the density falls below this share of it on the way to a higher one.
_SADDLE = 0.5
#: Components farther apart than this many half-member radii of both do not touch.
_APART = 4
_STEPS = np.linspace(0, 1, 21)


def gather(mixture: Mixture) -> list[list[Part]]:
    """Return the parts of each cluster, the best attested first.

    Parts are joined in the order of the saddles between them, highest first, and only if the lower
    of the two peaks would not stand by itself, or lacks the evidence to. So a wide halo joins one
    cluster, but cannot join two.
    """
    parts = [part for part in mixture.parts if part.is_cluster or part.is_detail]
    heights, saddles = np.zeros(len(parts)), []
    for (i, one), (j, other) in itertools.combinations(enumerate(parts), 2):
        if _touch(one.component, other.component):
            density = _along(mixture, one.component, other.component)
            heights[[i, j]] = np.maximum(heights[[i, j]], density[[0, -1]])
            saddles.append((density.min(), i, j))
    peak = np.arange(len(parts))
    for saddle, i, j in sorted((link for link in saddles if link[0] > 0), reverse=True):
        lower, higher = sorted(peak[[i, j]], key=lambda k: heights[k])
        is_attested = any(parts[k].is_cluster for k in np.flatnonzero(peak == lower))
        if saddle > _SADDLE * heights[lower] or not is_attested:
            peak[peak == lower] = higher
    order = np.lexsort(np.reshape([(-p.evidence, not p.is_cluster) for p in parts], (-1, 2)).T)
    groups = [[parts[k] for k in order[peak[order] == top]] for top in np.unique(peak)]
    return [group for group in groups if group[0].is_cluster]


def _touch(one: Component, other: Component) -> bool:
    reach = _APART * (one.profile.radius + other.profile.radius)
    return bool(np.hypot(*(one.profile.center - other.profile.center)) < reach)


def _along(mixture: Mixture, one: Component, other: Component) -> Floats:
    """Return their joint density in place and traits, on the line from one to the other."""
    path = one.profile.center + _STEPS[:, None] * (other.profile.center - one.profile.center)
    on_sky = [fit.n_members * fit.profile.density(path) for fit in (one, other)]
    return np.sum(on_sky * mixture.traits.likeness(one.shared, other.shared, _STEPS), axis=0)
