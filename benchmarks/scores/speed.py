"""The CPU time of the search by position, over that of scipy's search for neighbours."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scenes
from scipy.spatial import KDTree

import starclust
from scores import Figure, Run

#: On a busy machine, a ratio of CPU times varies by about this share from run to run.
NOISE = 0.25


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """Return the least CPU time of some repeats, after one that warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times[1:])


def ratio(name: str, points: np.ndarray, repeats: int) -> Figure:
    """Time a search of some points, and the search for the 20 nearest neighbours of each."""
    stars = scenes.as_table(points)
    ours = cpu_seconds(lambda: starclust.find_clusters(stars), repeats)
    value = ours / cpu_seconds(lambda: KDTree(points).query(points, 20), repeats)
    return Figure(
        f"CPU time divided by scipy's: {name}", value, NOISE * value, "lower", f"{value:.2f}"
    )


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    rng = np.random.default_rng(0)
    for n_stars, repeats in (4000, 5), (500_000, 3):
        cluster = rng.normal(1, 0.2, (n_stars // 40, 2))
        field = rng.uniform(-5, 5, (n_stars, 2))
        yield ratio(f"{n_stars:,} even stars and a cluster", np.vstack([cluster, field]), repeats)
    yield ratio("the slanted band", scenes.slanted_band(rng), 3)
    yield ratio("dust", scenes.dusty_field(rng), 3)
