"""Add components to the mixture one at a time, for as long as their Bayes factors call for them."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.component import Component, against_new_field, fit_component
from starclust._finders.mixture.model.evidence import log_bayes_factor, log_occam_factor
from starclust._finders.mixture.model.features import FeatureModel, Seeds, SeedScores
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky

# These limit the effort of a search, and were chosen by judgement.
#: Seeds are fitted in the order of their rough ln L, down to this, until so many fail in a row.
_WEAKEST_SEED, _MOST_FAILURES = 3.0, 15
#: After the first round, only the seeds that reached this ln L are scored again.
_WEAKEST_KEPT_SEED = 1.0
#: A fit uses up the seeds on all stars whose odds are at least this share of the highest.
_TRIED_ODDS = 0.1
#: The Occam factor of any cluster takes at least this much from its ln L.
_LEAST_OCCAM_PENALTY = 10.0
#: Seeds whose scores are out of date are scored again so many at a time.
_BATCH = 512
#: The field is fitted again without the clusters, and searched again, at most so often.
_MOST_ROUNDS = 3


class Overdensity(NamedTuple):
    """What a search by position alone found, with the log Bayes factor of its false-alarm rate."""

    outline: shapely.Geometry
    center: Floats
    log_bayes_factor: float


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
    is_overdensity
        Whether its evidence is that of an `Overdensity`.
    """

    component: Component
    log_bayes_factor: float
    is_cluster: bool
    is_substructure: bool = False
    is_overdensity: bool = False


class _QueuedSeed(NamedTuple):
    """A seed in the heap, with the number of candidates that there were when it was scored."""

    negative_score: float
    position: int
    n_candidates: int


class Mixture:
    """The field and the components found so far.

    Parameters
    ----------
    sky, features
        The stars, with a first estimate of the field's density on the sky.
    threshold
        The least log Bayes factor of a cluster.
    min_members
        The fewest stars that must be likelier members than not.

    Attributes
    ----------
    candidates
        The components.
    total
        The sum of the intensities of the field and of all components, shape (n_stars,).
    """

    def __init__(
        self, sky: Sky, features: FeatureModel[Any], threshold: float, min_members: int
    ) -> None:
        self.sky, self.features = sky, features
        self.threshold, self._min_members = threshold, min_members
        self._start_from_field(np.ones(len(sky.points)))

    def search(self, overdensities: Iterable[Overdensity] = ()) -> None:
        """Find the clusters, and explain with them all that a search by position found."""
        seeds = self.features.seeds()
        chosen = np.arange(len(seeds.stars))
        for round_number in range(_MOST_ROUNDS):
            n_before = len(self._clusters())
            scores = seeds.score(chosen, self.total)
            is_kept = scores.log_likelihood_ratio > _WEAKEST_KEPT_SEED
            self._fit_best_seeds(seeds, chosen, scores)
            if round_number == 0 and overdensities:
                self._drop_lumps()
                for overdensity in overdensities:
                    self._explain(overdensity)
            if len(self._clusters()) == n_before:
                break
            self._refit_all()
            if round_number == 0:  # the first field held the clusters, and lets go only slowly
                self._refit_all()
            chosen = chosen[is_kept]

    def probability(self, component: Component) -> Floats:
        """Return the probability that each of a candidate's `stars` belongs to it."""
        # The companion of a member is a member, so pairs count only as evidence against a cluster.
        total = self.total[component.stars] - self._companions[component.stars]
        return component.intensity / np.maximum(total, component.intensity)

    def _clusters(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.is_cluster]

    def _start_from_field(self, in_field: Floats) -> None:
        """Fit f to stars of these weights, and make the field all of the mixture."""
        self.features.fit_field(in_field)
        self._companions = self.features.companion_intensity()
        self.candidates: list[Candidate] = []
        self.total = self.sky.density + self._companions
        self._cluster_intensity = np.zeros(len(in_field))

    def _add(self, candidate: Candidate) -> None:
        stars, intensity = candidate.component.stars, candidate.component.intensity
        self.candidates.append(candidate)
        self.total[stars] += intensity
        self._cluster_intensity[stars] += candidate.is_cluster * intensity

    def _remove(self, candidate: Candidate) -> None:
        stars, intensity = candidate.component.stars, candidate.component.intensity
        self.candidates = [other for other in self.candidates if other is not candidate]
        # Where the component was nearly all of the total, rounding could leave less than the field.
        field = self.sky.density[stars] + self._companions[stars]
        self.total[stars] = np.maximum(self.total[stars] - intensity, field)
        self._cluster_intensity[stars] -= candidate.is_cluster * intensity

    def _drop_lumps(self) -> None:
        for lump in [candidate for candidate in self.candidates if not candidate.is_cluster]:
            self._remove(lump)

    def _fit(self, profile: SkyProfile, params: Any, n_members: float, **options: Any) -> Component:
        """Fit a new component against all that is in the mixture."""
        return fit_component(
            self.sky, self.features, self.total, profile, params, n_members, **options
        )

    def _fit_best_seeds(self, seeds: Seeds, chosen: Ints, scores: SeedScores) -> None:
        """Fit components on the `chosen` seeds, best first, and keep their `scores` up to date.

        A score can only fall as components are added. So a seed is scored again only when it comes
        to the top of the queue (a lazy greedy search).
        """
        queue: list[_QueuedSeed] = []

        def enqueue(positions: Ints) -> None:
            for k in positions[scores.log_likelihood_ratio[positions] > _WEAKEST_SEED]:
                entry = _QueuedSeed(-scores.log_likelihood_ratio[k], k, len(self.candidates))
                heapq.heappush(queue, entry)

        enqueue(np.arange(len(chosen)))
        is_tried = np.zeros(len(self.total), dtype=bool)
        n_failures = 0
        while queue and n_failures < _MOST_FAILURES:
            if queue[0].n_candidates < len(self.candidates):
                n_stale = min(_BATCH, len(queue))
                stale = np.array([heapq.heappop(queue).position for _ in range(n_stale)])
                for old, new in zip(scores, seeds.score(chosen[stale], self.total), strict=True):
                    old[stale] = new
                enqueue(stale)
                continue

            k = heapq.heappop(queue).position
            star = seeds.stars[chosen[k]]
            if is_tried[star]:
                continue
            component = self._fit(
                SkyProfile.round(self.sky.field, self.sky.points[star], scores.radius[k]),
                seeds.params(chosen[k]),
                scores.n_members[k],
                give_up_below=self.threshold + _LEAST_OCCAM_PENALTY,
            )

            # Seeds on the likeliest members would only lead to the same fit.
            odds = component.intensity / self.total[component.stars]
            is_tried[star] = True
            is_tried[component.stars[odds > _TRIED_ODDS * odds.max(initial=0)]] = True

            candidate = self._judge(component)
            if candidate is None:
                n_failures += 1
            else:
                n_failures = 0
                self._add(candidate)

    def _judge(self, component: Component) -> Candidate | None:
        """Weigh a component that is not in `total`; return None if chance would explain it."""
        log_ratio, model = component.log_likelihood_ratio, (self.sky, self.features, self.total)
        if log_ratio < self.threshold or component.n_members < 1:
            return None
        if log_ratio + log_occam_factor(*model, component) < self.threshold:
            return None

        # It is no chance, but may yet be a flaw in the model of the field.
        evidence = log_bayes_factor(*model, component)
        membership = component.membership(self.total)
        n_likely = np.count_nonzero(membership > 1 / 2)
        is_cluster = bool(evidence >= self.threshold and n_likely >= self._min_members)
        in_other_clusters = self._cluster_intensity[component.stars] / self.total[component.stars]
        is_substructure = bool(np.average(in_other_clusters, weights=membership) > 1 / 2)
        return Candidate(component, evidence, is_cluster, is_substructure)

    def _explain(self, overdensity: Overdensity) -> None:
        """Add a cluster for an overdensity, unless those found account for it."""
        sky, outline = self.sky, overdensity.outline
        centers = (candidate.component.profile.center for candidate in self.candidates)
        if any(shapely.contains_xy(outline, *center) for center in centers):
            return
        radius = np.sqrt(outline.area / np.pi) / 2
        profile = SkyProfile.round(sky.field, overdensity.center, radius)
        stars = sky.stars_around(profile, fewest=0)
        stars = stars[shapely.contains_xy(outline, *sky.points[stars].T)]
        if len(stars) < self._min_members:
            return
        n_excess = len(stars) - outline.area * sky.density[stars].mean()
        in_field = (sky.density + self._companions)[stars] / self.total[stars]
        if np.sum(1 - in_field) > n_excess / 2:
            return

        by_position = self._fit(profile, None, n_excess)
        if not len(by_position.stars):
            return
        # Its stars may have features in common too, though not enough to be found by them.
        params = self.features.initial_params(by_position.stars, by_position.membership(self.total))
        with_features = self._fit(by_position.profile, params, n_excess)
        improvement = with_features.log_likelihood_ratio - by_position.log_likelihood_ratio
        best = with_features if improvement > self.features.parameter_penalty else by_position
        self._add(
            Candidate(best, overdensity.log_bayes_factor, is_cluster=True, is_overdensity=True)
        )

    def _refit_all(self) -> None:
        """Fit the field without the clusters, and then each cluster beside the others."""
        clusters = self._clusters()
        in_field = np.ones(len(self.total))
        for cluster in clusters:
            in_field[cluster.component.stars] -= self.probability(cluster.component)
        in_field = np.maximum(in_field, 0)
        self.sky.refit(in_field)
        self._start_from_field(in_field)
        for cluster in clusters:
            cluster.component = against_new_field(self.sky, self.features, cluster.component)
            self._add(cluster)

        for cluster in clusters:
            self._remove(cluster)
            old = cluster.component
            new = self._fit(old.profile, old.params, old.n_members, thorough=True)
            if new.params is not None:
                new = self._drop_needless_features(new)
            if cluster.is_overdensity or new.params is None or self._still_stands(new):
                # A field fitted without a cluster flatters it, so the first Bayes factor is kept.
                self._add(replace(cluster, component=new))

    def _still_stands(self, component: Component) -> bool:
        """Return whether a refitted component is a cluster, or a part of one."""
        candidate = self._judge(component)
        return candidate is not None and (candidate.is_cluster or candidate.is_substructure)

    def _drop_needless_features(self, component: Component) -> Component:
        """Return a component, or one with the field's features if that does about as well."""
        to_beat = component.log_likelihood_ratio - self.features.parameter_penalty
        by_position = self._fit(component.profile, None, component.n_members, give_up_below=to_beat)
        return by_position if by_position.log_likelihood_ratio > to_beat else component
