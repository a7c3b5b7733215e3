"""Add components to the mixture one at a time, for as long as their Bayes factors call for them."""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.component import (
    Candidate,
    Component,
    against_new_field,
    fit_component,
)
from starclust._finders.mixture.model.dominant import (
    BROAD_THEN_FREE,
    Dominant,
    find_dominant,
    fit_field,
)
from starclust._finders.mixture.model.evidence import log_bayes_factor, log_occam_factor
from starclust._finders.mixture.model.features import FeatureModel, Seeds
from starclust._finders.mixture.model.merging import merge_components, saddle_ratio
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.sky import Sky
from starclust._finders.mixture.model.splitting import classification_entropy, split_component

# These limit the effort of a search, and were chosen by judgement.
#: Seeds are fitted in the order of their rough ln L, down to this, until so many fail in a row.
_WEAKEST_SEED, _MOST_FAILURES = 3.0, 15
#: After the first round, only the seeds that reached this ln L are scored again.
_WEAKEST_KEPT_SEED = 1.0
#: A fit uses up the seeds on all stars whose odds are at least this share of the highest.
_TRIED_ODDS = 0.1
#: The Occam factor of any cluster takes at least this much from its ln L.
_LEAST_OCCAM_PENALTY = 10.0
#: Seeds whose scores are out of date are scored again in batches, which double from this size.
_FIRST_BATCH = 32
#: The field is fitted again without the clusters, and searched again, at most so often.
_MOST_ROUNDS = 3
#: A refit that changes the number of members by less than this share has left them as they were.
_SETTLED_GROWTH = 0.03
#: Clusters that hold this share of a dominant one's members can grow to take the rest.
_CORE_SHARE = 0.2
#: It is one cluster, and no blend, if one of them holds this share of what all of them hold.
_UNRIVALLED_SHARE = 0.75
#: A component of fewer members is not split, as the seeds can resolve what it could hide.
_FEWEST_TO_SPLIT = 50
#: The density between the halves must fall below this share of the lower. Tuned on the scorecard:
#: neighbours in Orion have 0.25 or less, and the two ends of one group in Ophiuchus have 0.43.
_SPLITTING_SADDLE = 1 / 3


class Overdensity(NamedTuple):
    """What a search by position alone found, with the log Bayes factor of its false-alarm rate."""

    outline: shapely.Geometry
    center: Floats
    log_bayes_factor: float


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
        features.fit_field(np.ones(len(sky.points)))
        self._start_from_field()

    def search(self, overdensities: Iterable[Overdensity] = ()) -> None:
        """Find the clusters, and explain with them all that a search by position found."""
        seeds = self.features.seeds()
        chosen: Ints = np.arange(len(seeds.stars))

        # A cold component that dominates the table may be a blend, which the seeds can take apart.
        # A warm one is most of the table, and would only mislead them, so it goes first.
        dominant = find_dominant(self.sky, self.features, self.threshold)
        if dominant is None or dominant.is_cold:
            chosen = self._fit_best_seeds(seeds, chosen)
            self._drop_lumps()
            self._split_clusters()
        is_dominated = dominant is not None and self._include(dominant)
        for overdensity in overdensities:
            self._explain(overdensity)
        if not self.candidates:
            return

        # The first field was fitted to the clusters' stars too, and lets go of them only slowly.
        if is_dominated:
            for broad in BROAD_THEN_FREE:
                self._refit_all(broad)
        else:
            n_members = self._n_members()
            self._refit_all()
            if self._n_members() > (1 + _SETTLED_GROWTH) * n_members:
                self._refit_all()

        # Against the cleaner field, more clusters may stand out.
        for _ in range(_MOST_ROUNDS - 1):
            n_before = len(self._clusters())
            self._split_clusters()
            chosen = self._fit_best_seeds(seeds, chosen)
            if len(self._clusters()) == n_before:
                break
            self._refit_all()

    def probability(self, component: Component) -> Floats:
        """Return the probability that each of a candidate's `stars` belongs to it."""
        # The companion of a member is a member, so pairs count only as evidence against a cluster.
        total = self.total[component.stars] - self._companions[component.stars]
        return component.intensity / np.maximum(total, component.intensity)

    def _clusters(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.is_cluster]

    def _n_members(self) -> float:
        return sum(cluster.component.n_members for cluster in self._clusters())

    def _start_from_field(self) -> None:
        """Make the field all of the mixture."""
        self._companions = self.features.companion_intensity()
        self.candidates: list[Candidate] = []
        self.total = self.sky.density + self._companions
        self._cluster_intensity = np.zeros(len(self.total))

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

    def _fit_best_seeds(self, seeds: Seeds, chosen: Ints) -> Ints:
        """Fit components on the `chosen` seeds, best first; return those worth another round.

        A score can only fall as components are added. So a seed is scored again only when it comes
        to the top of the queue (a lazy greedy search).
        """
        scores = seeds.score(chosen, self.total)
        kept = chosen[scores.log_likelihood_ratio > _WEAKEST_KEPT_SEED]
        queue: list[_QueuedSeed] = []

        def enqueue(positions: Ints) -> None:
            for k in positions[scores.log_likelihood_ratio[positions] > _WEAKEST_SEED]:
                entry = _QueuedSeed(-scores.log_likelihood_ratio[k], k, len(self.candidates))
                heapq.heappush(queue, entry)

        enqueue(np.arange(len(chosen)))
        is_tried = np.zeros(len(self.total), dtype=bool)
        n_failures, batch = 0, _FIRST_BATCH
        while queue and n_failures < _MOST_FAILURES:
            star = seeds.stars[chosen[queue[0].position]]
            if is_tried[star]:
                heapq.heappop(queue)
                continue
            if queue[0].n_candidates < len(self.candidates):
                n_stale, batch = min(batch, len(queue)), 2 * batch
                stale = np.array([heapq.heappop(queue).position for _ in range(n_stale)])
                for old, new in zip(scores, seeds.score(chosen[stale], self.total), strict=True):
                    old[stale] = new
                enqueue(stale)
                continue

            k, batch = heapq.heappop(queue).position, _FIRST_BATCH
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
        return kept

    def _judge(self, component: Component) -> Candidate | None:
        """Weigh a component that is not in `total`; return None if chance would explain it."""
        log_ratio, model = component.log_likelihood_ratio, (self.sky, self.features, self.total)
        if log_ratio < self.threshold or component.n_members < 1:
            return None
        if log_ratio + log_occam_factor(*model, component) < self.threshold:
            return None

        # It is no chance, but may yet be a flaw in the model of the field.
        evidence = log_bayes_factor(*model, component, self.sky.excess_variance(component.profile))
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
        self._add(Candidate(best, overdensity.log_bayes_factor, is_cluster=True, is_settled=True))

    def _include(self, dominant: Dominant) -> bool:
        """Add a dominant component, unless its core was found; return whether it is one cluster."""
        stars = self.sky.stars_around(dominant.profile)
        n_members = dominant.share * len(self.total)
        ratios = self.features.likelihood_ratio(dominant.params, stars)
        intensity = n_members * dominant.profile.density(self.sky.points[stars]) * ratios
        membership = intensity / (intensity + self.sky.density[stars])

        membership_of_all = np.zeros(len(self.total))
        membership_of_all[stars] = membership / membership.sum()

        def share_held(parts: list[Candidate]) -> float:
            fits = [part.component for part in parts if part.component.params is not None]
            return sum(float(membership_of_all[f.stars] @ self.probability(f)) for f in fits)

        clusters = merge_components(self.features, self.candidates)
        shares = [share_held(parts) for parts in clusters]
        if sum(shares) < _CORE_SHARE:
            component = Component(dominant.profile, dominant.params, n_members, stars, intensity, 0)
            self._add(Candidate(component, dominant.log_bayes_factor, True, is_settled=True))
            return True
        if max(shares) < _UNRIVALLED_SHARE * sum(shares):
            return False
        main, *_ = clusters[int(np.argmax(shares))]
        main.is_settled = True
        return True

    def _split_clusters(self) -> None:
        """Replace each component by two, if those fit better and are separate peaks."""
        waiting = self._clusters()
        while waiting:
            whole = waiting.pop()
            component = whole.component
            if component.params is None or component.n_members < _FEWEST_TO_SPLIT:
                continue
            if whole.log_bayes_factor < 2 * self.threshold:  # too little evidence for two clusters
                continue
            if abs(whole.n_when_whole / component.n_members - 1) < _SETTLED_GROWTH:
                continue
            self._remove(whole)
            halves = self._halves_of(whole)
            whole.n_when_whole = component.n_members
            for candidate in halves or [whole]:
                self._add(candidate)
            waiting += halves

    def _halves_of(self, whole: Candidate) -> list[Candidate]:
        """Return two clusters for one that is not in `total`, or none if it is better as it is."""
        model = self.sky, self.features, self.total
        halves = split_component(*model, whole.component, self.threshold + _LEAST_OCCAM_PENALTY)
        smaller, larger = sorted(halves, key=lambda half: half.n_members)
        if smaller.n_members < 2 * self._min_members:
            return []
        evidence = smaller.log_likelihood_ratio + log_occam_factor(*model, smaller)
        entropy = classification_entropy(halves, self.total)
        if evidence - entropy < self.threshold:
            return []
        if saddle_ratio(self.features, *halves) > _SPLITTING_SADDLE:
            return []
        return [
            replace(whole, component=larger),
            Candidate(smaller, min(evidence, whole.log_bayes_factor), is_cluster=True),
        ]

    def _refit_all(self, broad: bool = False) -> None:
        """Fit the field without the clusters, and then each cluster beside the others."""
        clusters = self._clusters()
        in_field = np.ones(len(self.total))
        for cluster in clusters:
            in_field[cluster.component.stars] -= self.probability(cluster.component)
        in_field = np.maximum(in_field, 0)
        fit_field(self.sky, self.features, in_field, broad)
        self._start_from_field()
        for cluster in clusters:
            cluster.component = against_new_field(self.sky, self.features, cluster.component)
            self._add(cluster)

        for cluster in clusters:
            self._remove(cluster)
            old = cluster.component
            new = self._fit(old.profile, old.params, old.n_members, thorough=not broad)
            if new.n_members < 1:
                continue
            if new.params is not None and not broad:
                new = self._drop_needless_features(new)
            if broad or new.params is None or self._still_stands(cluster, new):
                # A field fitted without a cluster flatters it, so the first Bayes factor is kept.
                self._add(replace(cluster, component=new))

    def _still_stands(self, cluster: Candidate, refitted: Component) -> bool:
        """Return whether a cluster is still one after it was refitted, or a part of one."""
        # Evidence enough for two clusters is not weighed again, unless the fit has lost some.
        has_gained = refitted.log_likelihood_ratio >= cluster.component.log_likelihood_ratio
        if cluster.is_settled or (has_gained and cluster.log_bayes_factor > 2 * self.threshold):
            return True
        candidate = self._judge(refitted)
        return candidate is not None and (candidate.is_cluster or candidate.is_substructure)

    def _drop_needless_features(self, component: Component) -> Component:
        """Return a component, or one with the field's features if that does about as well."""
        to_beat = component.log_likelihood_ratio - self.features.parameter_penalty
        by_position = self._fit(component.profile, None, component.n_members, give_up_below=to_beat)
        return by_position if by_position.log_likelihood_ratio > to_beat else component
