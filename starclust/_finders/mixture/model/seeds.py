"""Try a cluster on many stars, at every size, in a time proportional to their number.

A seed is compared with a fixed number of stars around it. Larger sizes are reached by thinning: a
rich cluster shows among the best measured stars alone, and a poor wide one is near enough for its
stars to have rare motions. Each thinned sample has seeds of its own.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from starclust._base import Bools, Floats, Ints
from starclust._finders.mixture.model.features import SeedScores
from starclust._finders.mixture.model.seed_kernels import (
    Blocks,
    SeedStars,
    Workspace,
    score_by_motion,
    score_by_ratio,
)
from starclust._geometry.ordering import bounds, stable_order
from starclust._parallel.threads import map_ranges

# These were chosen by judgement. They trade time against the poorest clusters that get a seed.
#: Stars are gathered into blocks of this size, and a seed is compared with so many blocks.
_BLOCK_SIZE, _NEIGHBOR_BLOCKS = 64, 16
_NEIGHBORS = _BLOCK_SIZE * _NEIGHBOR_BLOCKS
#: Where the stars that match are picked beforehand, fewer of them fill the same area.
_SMALL_BLOCK_SIZE = 12
#: Each thinning keeps one star in so many, which doubles the radius that a seed reaches.
_THINNING = 4

#: The `score` of `Seeds`.
Scorer = Callable[[Ints, Floats], SeedScores]


class _Sample(NamedTuple):
    """A thinned sample of the stars, in the order of its blocks.

    Attributes
    ----------
    stars
        The index of each among all the stars searched, shape (n,).
    blocks
        Their blocks.
    share
        The share of a cluster's members that the sample is expected to hold.
    seeds
        The places in the sample of the stars that are seeds.
    data
        What the kernel needs to know of each star.
    """

    stars: Ints
    blocks: Blocks
    share: float
    seeds: Ints
    data: Any


def motion_seeds(
    stars: SeedStars, by_error: Ints, rarity: Floats, field_density: Callable[[], Floats]
) -> tuple[Ints, Scorer]:
    """Return the `stars` and the `score` of `Seeds` that move like one star each.

    Parameters
    ----------
    stars
        All the stars searched.
    by_error
        Their indices, from the best measured to the worst.
    rarity
        For each, a number that is large if few field stars could be mistaken for it.
    field_density
        Returns f(t) at each star, as it is fitted at the time.
    """
    n_stars = len(by_error)
    stars = SeedStars(*(np.ascontiguousarray(array, dtype=np.float32) for array in stars))
    by_rarity = stable_order(-rarity)

    def sample_of(chosen: Ints, share: float, is_seed: Bools) -> _Sample:
        order, blocks = _gather_in_blocks(stars.points[:, chosen].T.astype(float), _BLOCK_SIZE)
        index = chosen[order]
        data = SeedStars(*(array.take(index, axis=1) for array in stars))
        return _Sample(index, blocks, share, np.flatnonzero(is_seed[index]), data)

    # A cluster that can be found at all has some members in the better measured half.
    is_promising = np.zeros(n_stars, dtype=bool)
    is_promising[by_error[: max(n_stars // 2, _NEIGHBORS)]] = True
    is_promising[by_rarity[: n_stars // 4]] = True
    samples = [sample_of(np.arange(n_stars), 1.0, is_promising)]
    count, every_star = n_stars, np.ones(n_stars, dtype=bool)
    while count > _NEIGHBORS / 2:
        count //= _THINNING
        samples.append(sample_of(by_error[:count], count / n_stars, every_star))
        # If one member has a rare motion, all have.
        samples.append(sample_of(by_rarity[:count], 1.0, every_star))

    def score(sample: _Sample, seeds: Ints, intensity: Floats) -> SeedScores:
        arguments = sample.data, sample.stars, sample.share, intensity, field_density()
        return _run_kernel(score_by_motion, seeds, sample, *arguments)

    return _concatenate(samples, score)


def ratio_seeds(points: Floats, ratios: Iterable[Floats]) -> tuple[Ints, Ints, Scorer]:
    """Return the `stars` of `Seeds`, the kind of cluster that each is for, and their `score`.

    Each of `ratios` is c(t) / f(t) at every star, for one kind of cluster. `points` has the shape
    (n_stars, 2).
    """
    samples, kinds = [], [np.zeros(0, dtype=np.int32)]
    for kind, ratio in enumerate(ratios):
        chosen = np.flatnonzero(ratio > 1)
        chosen = chosen[np.argsort(-ratio[chosen], kind="stable")]
        while len(chosen) > 2:
            order, blocks = _gather_in_blocks(points[chosen], _SMALL_BLOCK_SIZE)
            index = chosen[order].astype(np.int32)
            # The mean of c / f over field stars is the integral of c, so this is the share of the
            # members whose features are like those of the chosen stars.
            share = min(ratio[chosen].sum() / len(ratio), 1)
            seeds = np.flatnonzero(order < max(len(order) // 2, _SMALL_BLOCK_SIZE))
            data = (ratio[index] / share).astype(np.float32)
            samples.append(_Sample(index, blocks, share, seeds, data))
            kinds.append(np.full(len(seeds), kind, dtype=np.int32))
            if len(blocks.reach) <= _NEIGHBOR_BLOCKS:  # a seed already reaches every star
                break
            chosen = chosen[: len(chosen) // _THINNING]

    def score(sample: _Sample, seeds: Ints, intensity: Floats) -> SeedScores:
        ratios = sample.data / intensity[sample.stars]
        return _run_kernel(score_by_ratio, seeds, sample, points[sample.stars], ratios)

    stars, scorer = _concatenate(samples, score)
    return stars, np.concatenate(kinds), scorer


def _gather_in_blocks(points: Floats, size: int) -> tuple[Ints, Blocks]:
    """Return an order of the points, shape (n, 2), in which each run of `size` is compact."""
    n_points = len(points)
    n_blocks = -(-n_points // size)

    # Cut the points into strips in x, and sort each strip in y, so that blocks are about square.
    low, high = bounds(points)
    width, height = high - low + 1e-30
    blocks_per_strip = int(np.clip(np.sqrt(n_blocks * height / width), 1, n_blocks))
    order = stable_order(points[:, 0])
    strip = np.arange(n_points) // (blocks_per_strip * size)
    order = order[stable_order(2 * height * strip + points[order, 1])]

    starts = np.arange(n_blocks) * size
    counts = np.diff(starts, append=n_points)
    points = points.take(order, axis=0)
    centers = np.add.reduceat(points, starts) / counts[:, None]
    n_neighbors = min(_NEIGHBOR_BLOCKS, n_blocks)
    distances, neighbors = KDTree(centers).query(centers, range(1, n_neighbors + 1))

    # The mean squared radius of the points in a disc is half the square of its edge.
    dx, dy = (points - np.repeat(centers, counts, axis=0)).T
    mean_square = np.add.reduceat(dx**2 + dy**2, starts) / counts
    reach = np.sqrt(2 * np.mean(distances**2 + mean_square[neighbors], axis=1))
    return order, Blocks(size, neighbors, reach)


def _concatenate(
    samples: list[_Sample], score_sample: Callable[[_Sample, Ints, Floats], SeedScores]
) -> tuple[Ints, Scorer]:
    """Return the stars and the score of the seeds of all the samples, taken as one sequence."""
    firsts = np.cumsum([0, *(len(sample.seeds) for sample in samples)])

    def score(chosen: Ints, intensity: Floats) -> SeedScores:
        scores = np.empty((len(SeedScores._fields), len(chosen)))
        order = np.argsort(chosen, kind="stable")
        by_sample = np.split(order, np.searchsorted(chosen[order], firsts[1:]))
        for sample, first, places in zip(samples, firsts, by_sample, strict=False):
            if len(places):
                seeds = sample.seeds[chosen[places] - first]
                scores[:, places] = score_sample(sample, seeds, intensity)
        return SeedScores(*scores)

    stars = [sample.stars[sample.seeds] for sample in samples]
    return np.concatenate([np.zeros(0, dtype=np.intp), *stars]), score


def _run_kernel(
    kernel: Callable[..., None], seeds: Ints, sample: _Sample, *arguments: Any
) -> SeedScores:
    """Score some seeds of a sample on all threads, counting the members outside the sample too."""
    scores = SeedScores(*np.empty((len(SeedScores._fields), len(seeds))))

    def run(start: int, stop: int) -> None:
        work = Workspace.of_size(_NEIGHBORS)
        kernel(start, stop, seeds, sample.blocks, *arguments, work, scores)

    map_ranges(run, len(seeds), size=2048)
    return scores._replace(n_members=scores.n_members / sample.share)
