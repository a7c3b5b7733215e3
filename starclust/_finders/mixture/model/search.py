"""Add clusters to the mixture one at a time, for as long as the evidence calls for them."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.component import (
    Component,
    fit_component,
    log_prior,
    robust_gain,
    with_fresh_intensity,
)
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky
from starclust._finders.mixture.model.traits import Seeds, Traits

#: Seeds are fitted in the order of their scores, down to this, until so many fail in a row.
_WEAKEST_SEED, _PATIENCE = 3.0, 15
#: Any cluster pays at least this much of its log likelihood for its place and traits.
_LEAST_PRIOR = 10.0
#: Seeds whose scores are out of date are scored again so many at a time.
_BATCH = 512
#: The field is fitted again without the clusters, and searched again, at most so often.
_MOST_ROUNDS = 3


class Crowd(NamedTuple):
    """A place where stars crowd, with the evidence that another search had for it."""

    outline: shapely.Geometry
    center: Floats
    evidence: float


@dataclass
class Part:
    """A component with the log of its Bayes factor against the field, and whether that suffices.

    One that does not is a lump in the field, which the other components have to stand out from.
    But if it lies among the members of a cluster, it is a detail of that cluster's shape.
    The evidence of a crowd is that of its positions alone.
    """

    component: Component
    evidence: float
    is_cluster: bool
    is_detail: bool = False
    is_crowd: bool = False


class Mixture:
    """The field and the components found so far.

    Parameters
    ----------
    sky, traits
        The stars, with a first estimate of the field's density on the sky.
    threshold
        The least evidence for a cluster.
    min_members
        The fewest stars that must be likelier members than not.
    """

    def __init__(self, sky: Sky, traits: Traits[Any], threshold: float, min_members: int) -> None:
        self.sky, self.traits = sky, traits
        self.threshold, self._min_members = threshold, min_members
        self._fit_field(np.ones(len(sky.points)))

    def _fit_field(self, weights: Floats) -> None:
        """Fit the field's traits, and make it all of the mixture."""
        self.traits.fit_field(weights)
        self._companions = self.traits.companions()
        self.parts: list[Part] = []
        #: The sum of the intensities of the field and of all parts, at each star.
        self.total = self.sky.density + self._companions
        self._in_clusters = np.zeros(len(weights))

    def search(self, crowds: Iterable[Crowd] = ()) -> None:
        """Find the clusters, and explain with them all that another search found."""
        seeds = self.traits.seeds()
        chosen = np.arange(len(seeds.stars))
        for turn in range(_MOST_ROUNDS):
            before = sum(part.is_cluster for part in self.parts)
            scores = seeds.score(chosen, self.total)
            self._grow(seeds, chosen, scores)
            if crowds:
                self._drop_lumps()
            for crowd in crowds:
                self._explain(crowd)
            crowds = ()
            if sum(part.is_cluster for part in self.parts) == before:
                break
            self._settle()
            if turn == 0:  # the first field held the clusters, and lets go of them only slowly
                self._settle()
            chosen = chosen[scores[:, 0] > _WEAKEST_SEED / 3]

    def probability(self, component: Component) -> Floats:
        """Return the probability that each of the stars of a part belongs to it."""
        # The companion of a member is a member, so pairs count only as evidence against a cluster.
        total = self.total[component.stars] - self._companions[component.stars]
        return component.intensity / np.maximum(total, component.intensity)

    def _add(self, part: Part) -> None:
        self.parts.append(part)
        self.total[part.component.stars] += part.component.intensity
        self._in_clusters[part.component.stars] += part.is_cluster * part.component.intensity

    def _remove(self, part: Part) -> None:
        self.parts = [other for other in self.parts if other is not part]
        stars = part.component.stars
        field = self.sky.density[stars] + self._companions[stars]
        self.total[stars] = np.maximum(self.total[stars] - part.component.intensity, field)
        self._in_clusters[stars] -= part.is_cluster * part.component.intensity

    def _drop_lumps(self) -> None:
        for part in [part for part in self.parts if not part.is_cluster]:
            self._remove(part)

    def _grow(self, seeds: Seeds, chosen: Ints, scores: Floats) -> None:
        """Fit the best seeds. A score can only fall as parts are added, so few need renewing."""
        strong = np.flatnonzero(scores[:, 0] > _WEAKEST_SEED)
        queue = [(-scores[k, 0], k, len(self.parts)) for k in strong]
        heapq.heapify(queue)
        scores, is_tried, failures = scores.copy(), np.zeros(len(self.total), dtype=bool), 0
        while queue and failures < _PATIENCE:
            if queue[0][2] < len(self.parts):
                stale = np.array([heapq.heappop(queue)[1] for _ in range(min(_BATCH, len(queue)))])
                scores[stale] = seeds.score(chosen[stale], self.total)
                for k in stale[scores[stale, 0] > _WEAKEST_SEED]:
                    heapq.heappush(queue, (-scores[k, 0], k, len(self.parts)))
                continue
            k = heapq.heappop(queue)[1]
            star, (_, radius, n_members) = seeds.stars[chosen[k]], scores[k]
            if is_tried[star]:
                continue
            profile = SkyProfile.round(self.sky.field, self.sky.points[star], radius)
            least = self.threshold + _LEAST_PRIOR
            component = self._fit(profile, seeds.start(chosen[k]), n_members, least_gain=least)
            odds = component.intensity / self.total[component.stars]
            is_tried[star] = is_tried[component.stars[odds > odds.max(initial=0) / 10]] = True
            if (part := self._judge(component)) is not None:
                self._add(part)
            failures = 0 if part else failures + 1

    def _explain(self, crowd: Crowd) -> None:
        """Add a cluster for a crowd of stars, unless those found account for it."""
        fits = [part.component for part in self.parts]
        if any(shapely.contains_xy(crowd.outline, *fit.profile.center) for fit in fits):
            return
        sky = self.sky
        profile = SkyProfile.round(sky.field, crowd.center, np.sqrt(crowd.outline.area / np.pi) / 2)
        stars = sky.around(profile, 0)
        stars = stars[shapely.contains_xy(crowd.outline, *sky.points[stars].T)]
        in_field = (sky.density + self._companions)[stars] / self.total[stars]
        if len(stars) < self._min_members:
            return
        excess = len(stars) - crowd.outline.area * sky.density[stars].mean()
        if np.sum(1 - in_field) > excess / 2:
            return
        bare = self._fit(profile, None, excess)
        if len(bare.stars):
            # Its stars may share traits too, though not enough to be found by them.
            weights = bare.intensity / (bare.intensity + self.total[bare.stars])
            alike = self._fit(bare.profile, self.traits.guess(bare.stars, weights), excess)
            best = alike if alike.gain > bare.gain + self.traits.least_gain else bare
            self._add(Part(best, crowd.evidence, is_cluster=True, is_crowd=True))

    def _judge(self, component: Component) -> Part | None:
        """Weigh a component that is not in `total`; return None if chance would explain it."""
        if component.gain < self.threshold or component.n_members < 1:
            return None
        prior = log_prior(self.sky, self.traits, self.total, component)
        if component.gain + prior < self.threshold:
            return None
        gain = robust_gain(self.sky, self.traits, self.total, component)
        trust = np.clip(gain / component.gain, 1 / component.n_members, 1)
        evidence = gain + log_prior(self.sky, self.traits, self.total, component, trust)
        stars, others = component.stars, self.total[component.stars]
        n_likely = np.count_nonzero(component.intensity > others)
        weights = component.intensity / (component.intensity + others)
        is_detail = bool(np.average(self._in_clusters[stars] / others, weights=weights) > 1 / 2)
        is_cluster = bool(evidence >= self.threshold and n_likely >= self._min_members)
        return Part(component, evidence, is_cluster, is_detail)

    def _settle(self) -> None:
        """Fit the field without the clusters, and then each cluster beside the others."""
        parts = [part for part in self.parts if part.is_cluster]
        in_field = np.ones(len(self.total))
        for part in parts:
            in_field[part.component.stars] -= self.probability(part.component)
        in_field = np.maximum(in_field, 0)
        self.sky.refit(in_field)
        self._fit_field(in_field)
        for part in parts:
            part.component = with_fresh_intensity(self.sky, self.traits, part.component)
            self._add(part)
        for part in parts:
            self._remove(part)
            old = part.component
            new = self._fit(old.profile, old.shared, old.n_members, thorough=True)
            if new.shared is not None:
                new = self._with_or_without_traits(new)
            if part.is_crowd or new.shared is None:
                self._add(replace(part, component=new))
            elif (judged := self._judge(new)) is not None and (
                judged.is_cluster or judged.is_detail
            ):
                # A field fitted without a cluster flatters it, so the first evidence stands.
                self._add(replace(part, component=new))

    def _fit(self, profile: SkyProfile, shared: Any, n_members: float, **options: Any) -> Component:
        return fit_component(
            self.sky, self.traits, self.total, profile, shared, n_members, **options
        )

    def _with_or_without_traits(self, fit: Component) -> Component:
        """Return a component, or one with the field's traits if that does about as well."""
        bare = self._fit(
            fit.profile, None, fit.n_members, least_gain=fit.gain - self.traits.least_gain
        )
        return bare if bare.gain > fit.gain - self.traits.least_gain else fit
