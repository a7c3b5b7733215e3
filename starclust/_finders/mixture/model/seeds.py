"""Try a cluster on many stars, at every size, in a time proportional to their number.

A seed is compared with a fixed number of stars around it. Larger sizes are reached by thinning: a
rich cluster shows among the best measured stars alone, and a poor wide one is near enough for its
stars to have rare motions.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.kernels import score_places, score_seeds
from starclust._parallel.threads import map_ranges

#: Stars are gathered into compact blocks of this size, and each is compared with so many blocks.
_BLOCK, _NEAR_BLOCKS = 64, 16
#: Where the stars that match are picked beforehand, fewer of them fill the same area.
_SMALL_BLOCK = 12
#: Each level of thinning keeps one star in so many.
_THINNING = 4


class _Level(NamedTuple):
    """Some of the stars, in blocks, as the kernels take them, and their share of any members."""

    stars: Floats
    rows: Ints
    blocks: Ints
    reaches: Floats
    share: float


def _in_blocks(points: Floats, size: int = _BLOCK) -> tuple[Ints, Ints, Floats]:
    """Return an order of the points in which each block of this `size` is compact.

    With it come the blocks near each block, and the radius that those fill.
    """
    n_blocks = -(-len(points) // size)
    width, height = np.ptp(points, axis=0) + 1e-30
    per_strip = int(np.clip(np.sqrt(n_blocks * height / width), 1, n_blocks))
    order = np.argsort(points[:, 0], kind="stable")
    order = order[np.lexsort((points[order, 1], np.arange(len(order)) // (per_strip * size)))]
    starts = np.arange(n_blocks) * size
    sizes = np.diff(starts, append=len(points))
    centers = np.add.reduceat(points[order], starts) / sizes[:, None]
    offsets = points[order] - np.repeat(centers, sizes, axis=0)
    own = 2 * np.add.reduceat(np.sum(offsets**2, axis=1), starts) / sizes
    distances, blocks = KDTree(centers).query(centers, range(1, min(_NEAR_BLOCKS, n_blocks) + 1))
    # The mean squared radius of a disc is half the square of its edge.
    return order, blocks, np.sqrt(np.mean(2 * distances**2 + own[blocks], axis=1))


def motion_seeds(
    columns: Floats, faintness: Floats, rarity: Floats, field: Callable[[], Floats]
) -> tuple[Ints, Callable[[Ints, Floats], Floats]]:
    """Return the `stars` and the `score` of `Seeds`.

    Parameters
    ----------
    columns
        The stars, as `score_seeds` takes them.
    faintness, rarity
        For each star, the rank of its errors, and how few field stars it could be mistaken for.
    field
        Gives the present density of the field's traits at each star.
    """
    n = len(faintness)
    columns = columns.astype(np.float32)
    # Equal errors are taken in an order that has nothing to do with position.
    best = np.lexsort((np.arange(n) * (np.sqrt(5) - 1) / 2 % 1, faintness))
    rarest, levels, seeds = np.argsort(-rarity, kind="stable"), [], []

    def add(chosen: Ints, share: float, seeded: Ints) -> None:
        order, blocks, reaches = _in_blocks(columns[:2, chosen].T.astype(float))
        index = chosen[order]
        levels.append(
            _Level(np.ascontiguousarray(columns[:, index]), index, blocks, reaches, share)
        )
        seeds.append(np.flatnonzero(np.isin(index, seeded)))

    # A cluster that can be found at all has some members in the better half.
    add(np.arange(n), 1.0, np.union1d(best[: max(n // 2, _BLOCK * _NEAR_BLOCKS)], rarest[: n // 4]))
    count = n
    while count > _BLOCK * _NEAR_BLOCKS / 2:
        count //= _THINNING
        add(best[:count], count / n, best)
        add(rarest[:count], 1.0, rarest)

    def scores(level: _Level, seeds: Ints, intensity: Floats) -> Floats:
        return _run(score_seeds, seeds, level.share, *level, intensity, field(), _BLOCK)

    return _joined(list(zip(levels, seeds, strict=True)), scores)


def ratio_seeds(
    points: Floats, ratios: Iterable[Floats]
) -> tuple[Ints, Ints, Callable[[Ints, Floats], Floats]]:
    """Return the `stars` of `Seeds`, which of the `ratios` each belongs to, and their `score`.

    Each of the `ratios` tells how much likelier than in the field every star is in one kind of
    cluster.
    """
    levels: list[tuple[_Level, Ints]] = []
    kinds = []
    for kind, ratio in enumerate(ratios):
        chosen = np.flatnonzero(ratio > 1)
        chosen = chosen[np.argsort(-ratio[chosen], kind="stable")]
        while len(chosen) > 2:
            order, blocks, reaches = _in_blocks(points[chosen], _SMALL_BLOCK)
            # The mean ratio of field stars is 1, so theirs sum to the share of members like them.
            index, share = chosen[order].astype(np.int32), min(ratio[chosen].sum() / len(ratio), 1)
            level = _Level((ratio[index] / share).astype(np.float32), index, blocks, reaches, share)
            levels.append((level, np.flatnonzero(order < max(len(order) // 2, _SMALL_BLOCK))))
            kinds.append(np.full(len(levels[-1][1]), kind, dtype=np.int32))
            if len(blocks) <= _NEAR_BLOCKS:
                break
            chosen = chosen[: len(chosen) // _THINNING]

    def scores(level: _Level, seeds: Ints, intensity: Floats) -> Floats:
        stars = points[level.rows], level.stars / intensity[level.rows]
        return _run(
            score_places, seeds, level.share, *stars, level.blocks, level.reaches, _SMALL_BLOCK
        )

    stars, score = _joined(levels, scores)
    return stars, np.concatenate([np.zeros(0, dtype=np.int32), *kinds]), score


def _joined(
    levels: list[tuple[_Level, Ints]], scores: Callable[[_Level, Ints, Floats], Floats]
) -> tuple[Ints, Callable[[Ints, Floats], Floats]]:
    """Return the stars and the score of the seeds of several levels, taken in one sequence."""
    firsts = np.cumsum([0, *(len(seeds) for _, seeds in levels)])

    def score(chosen: Ints, intensity: Floats) -> Floats:
        out, order = np.empty((len(chosen), 3)), np.argsort(chosen, kind="stable")
        parts = np.split(order, np.searchsorted(chosen[order], firsts[1:]))
        for (level, seeds), first, some in zip(levels, firsts, parts, strict=False):
            if len(some):
                out[some] = scores(level, seeds[chosen[some] - first], intensity)
        return out

    stars = [level.rows[seeds] for level, seeds in levels]
    return np.concatenate([np.zeros(0, dtype=np.intp), *stars]), score


def _run(kernel: Callable[..., None], seeds: Ints, share: float, *arguments: Any) -> Floats:
    """Score some seeds among a `share` of the members."""
    out = np.empty((len(seeds), 3))

    def run(start: int, stop: int) -> None:
        work = np.empty((3, _BLOCK * _NEAR_BLOCKS), dtype=np.float32)
        kernel(start, stop, seeds, *arguments, work, out)

    map_ranges(run, len(seeds), size=2048)
    out[:, 2] /= share
    return out
