"""Time starclust against its peers, and print the table as reStructuredText.

The field has 90% of its stars spread evenly and 10% in one Gaussian clump, in random order. Each
time is the best of several runs after a first one that compiles, and peers get as many threads as
starclust. The peers are in the 'benchmarks' extra. All rows take about five minutes on two cores.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from astropy.table import Table
from pyarrow import csv
from scipy.spatial import Voronoi

import starclust
from starclust._base import Floats, require
from starclust._geometry import PointSet, distinct
from starclust._geometry.pointset import MANY_POINTS
from starclust._parallel.threads import thread_count

METHODS = ("multiscale", "counts", "nn", "voronoi", "svt", "mst")

#: The neighbour whose distance is measured, which is also the peer's least cluster size.
NEIGHBOR = 20

#: The scaling rows have this many times the stars.
SCALE = 10

#: The columns of the CSV file: an identifier, the position, and measurements with gaps.
COLUMNS = 30

#: A run that takes longer than this many seconds is steady enough not to be repeated.
LONG_RUN = 10


class Row(NamedTuple):
    """One line of the table."""

    work: str
    seconds: float
    peer: str
    peer_seconds: float
    peak_bytes: float | None = None
    peer_peak_bytes: float | None = None

    def cells(self) -> list[str]:
        """Return the text of each column."""
        own, peer = f"{self.seconds:.2f} s", f"{self.peer} {self.peer_seconds:.2f} s"
        ratio = f"{self.seconds / self.peer_seconds:.3g}"
        if self.peak_bytes is not None:
            own += f", {self.peak_bytes / 1e9:.2g} GB"
            if self.peer_peak_bytes is not None:
                peer += f", {self.peer_peak_bytes / 1e9:.2g} GB"
                ratio += f", {self.peak_bytes / self.peer_peak_bytes:.2g}"
        return [self.work, own, peer, ratio]


def make_points(n: int) -> Floats:
    """Return the field, in a unit square."""
    rng = np.random.default_rng(0)
    points = rng.random((n, 2))
    points[rng.choice(n, n // 10, replace=False)] = rng.normal(0.5, 0.02, (n // 10, 2))
    return points


def make_table(n: int) -> Table:
    """Return the field as a catalogue that covers about a square degree of sky."""
    x, y = make_points(n).T
    return Table({"ra": 150 + x, "dec": y - 0.5}, units={"ra": "deg", "dec": "deg"}, copy=False)


def best_time(
    work: Callable[[object], object], make: Callable[[int], object], options: argparse.Namespace
) -> float:
    """Return the least time that the work takes on a field, once it is compiled."""
    work(make(min(options.stars, 2 * MANY_POINTS)))
    field, times = make(options.stars), []
    for _ in range(options.repeat):
        start = time.perf_counter()
        work(field)
        times.append(time.perf_counter() - start)
        if times[-1] > LONG_RUN:
            break
    return min(times)


def neighbors(options: argparse.Namespace) -> Iterator[Row]:
    """Time the distance to each star's neighbour, from unsorted points back to their order."""
    peer = require("quitefastmst", "benchmarks")
    peer.omp_set_num_threads(thread_count())

    def own(points: Floats) -> Floats:
        unique, inverse = distinct(points)
        return PointSet(unique).neighbor_distance(NEIGHBOR).take(inverse)

    seconds = best_time(own, make_points, options)
    peer_seconds = best_time(lambda p: peer.knn_euclid(p, NEIGHBOR), make_points, options)
    yield Row(f"Distance to the {NEIGHBOR}th neighbour", seconds, "quitefastmst", peer_seconds)


def tree(options: argparse.Namespace) -> Iterator[Row]:
    """Time the exact Euclidean minimum spanning tree."""
    peer = require("quitefastmst", "benchmarks")
    peer.omp_set_num_threads(thread_count())
    seconds = best_time(lambda p: PointSet(distinct(p)[0]).spanning_tree(), make_points, options)
    peer_seconds = best_time(peer.mst_euclid, make_points, options)
    yield Row("Minimum spanning tree", seconds, "quitefastmst", peer_seconds)


def cells(options: argparse.Namespace) -> Iterator[Row]:
    """Time the Voronoi cells' areas and adjacency."""
    seconds = best_time(
        lambda p: PointSet(distinct(p)[0]).tessellation().pairs, make_points, options
    )
    peer_seconds = best_time(Voronoi, make_points, options)
    yield Row("Voronoi areas and adjacency", seconds, "scipy", peer_seconds)


def search_time(method: str, options: argparse.Namespace) -> float:
    """Time one method from a table in memory to the finished result, with its map."""

    def search(table: Table) -> object:
        result = starclust.find_clusters(table, method=method)
        return result.clusters, result.labels, result.regions, result.density.data

    return best_time(search, make_table, options)


def searches(options: argparse.Namespace) -> Iterator[Row]:
    """Time whole searches against a peer that gives only labels."""
    peer = require("fast_hdbscan", "benchmarks").HDBSCAN(min_cluster_size=NEIGHBOR)
    peer_seconds = best_time(peer.fit_predict, make_points, options)
    for method in options.methods:
        seconds = search_time(method, options)
        yield Row(f"Whole search, ``{method}``", seconds, "fast_hdbscan", peer_seconds)


def scaling_row(method: str, options: argparse.Namespace) -> Row:
    """Time one method at two sizes, and take the peak memory of this process."""
    small = search_time(method, options)
    large = search_time(method, argparse.Namespace(stars=SCALE * options.stars, repeat=1))
    work = f"{SCALE * options.stars:,} stars, ``{method}``"
    return Row(work, large, f"{options.stars:,} stars", small, peak_bytes())


def peak_bytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":  # where getrusage would include the peak of the parent
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    if sys.platform == "win32":
        return require("psutil", "benchmarks").Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def scaling(options: argparse.Namespace) -> Iterator[Row]:
    """Run each method in a process of its own, so that the peak memory is its own too."""
    for method in options.methods:
        yield apart(scaling_row, method, options)


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def write_csv(path: Path, n: int) -> None:
    """Write the field as an archive would."""
    rng, table = np.random.default_rng(0), make_table(n)
    columns = {"source_id": rng.integers(2**62, size=n), "ra": table["ra"], "dec": table["dec"]}
    for k in range(COLUMNS - len(columns)):
        values = rng.normal(0, 5, n).astype(np.float32)
        columns[f"value_{k}"] = pa.array(values, mask=rng.random(n) < 0.1 * (k % 3 == 0))
    csv.write_csv(pa.table(columns), path)


def time_file(module: str, function: str, path: Path, repeat: int) -> tuple[float, float]:
    """Return the least time that a function takes on a file, and the peak memory."""
    work = getattr(importlib.import_module(module), function)
    return min(timeit.repeat(lambda: work(path), number=1, repeat=repeat)), peak_bytes()


def reading(options: argparse.Namespace) -> Iterator[Row]:
    """Time a CSV file to a table, and to the finished search, against pandas reading it."""
    require("pandas", "benchmarks")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stars.csv")
        write_csv(path, options.stars)
        peer_seconds, peer_peak = apart(time_file, "pandas", "read_csv", path, options.repeat)
        for work, module, function in [
            (f"Reading a CSV file of {COLUMNS} columns", "starclust._io", "read_table"),
            ("Reading and searching it", "starclust", "find_clusters"),
        ]:
            seconds, peak = apart(time_file, module, function, path, options.repeat)
            yield Row(work, seconds, "pandas", peer_seconds, peak, peer_peak)


ROWS = {rows.__name__: rows for rows in (neighbors, tree, cells, searches, reading, scaling)}


def as_rst(rows: list[Row]) -> str:
    """Lay the rows out as a simple table."""
    lines = [["Work", "starclust", "Compared with", "Ratio"]]
    lines += [row.cells() for row in rows]
    rule = ["=" * max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(text.ljust(len(bar)) for text, bar in zip(line, rule, strict=True)).rstrip()
        for line in (rule, lines[0], rule, *lines[1:], rule)
    )


def main() -> None:
    """Run the rows that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="default: all")
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=METHODS, help="default: all"
    )
    parser.add_argument("--stars", type=int, default=1_000_000, help="default: %(default)s")
    parser.add_argument("--repeat", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--write", action="store_true", help="write docs/results/speed.rst")
    options = parser.parse_args()
    os.environ["NUMBA_NUM_THREADS"] = str(thread_count())  # for fast_hdbscan

    rows = []
    for name in options.rows:
        for row in ROWS[name](options):
            print(" | ".join(row.cells()), file=sys.stderr)
            rows.append(row)
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    text = (
        f"{as_rst(rows)}\n\n{options.stars:,} stars, {thread_count()} threads, "
        f"{platform.system()} on {platform.machine()}; Python {platform.python_version()}, "
        f"{versions}.\n"
    )
    print(text)
    if options.write:
        (Path(__file__).resolve().parents[1] / "docs" / "results" / "speed.rst").write_text(text)


if __name__ == "__main__":
    main()
