"""Measure what the default search finds, misses and invents.

    python benchmarks/detection.py [TABLE ...] [--share 0.2] [--processes N] [--write]

The tables are empty, models, shapes and gradient. All of them take about half an hour of CPU
time. With ``--write`` they go to ``docs/results``.
"""

import argparse
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from zlib import crc32

import numpy as np
from astropy.table import Table
from tqdm import tqdm

import starclust
from starclust import simulate

RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
LEVELS = (0.01, 0.05, 0.2)
#: The kind of empty field, its stars before any are cut away, and how many fields.
EMPTY = [
    ("uniform", 300, 400),
    ("uniform", 4000, 600),
    ("uniform", 100_000, 150),
    ("uniform", 1_000_000, 60),
    ("gradient", 300, 300),
    ("gradient", 4000, 300),
    ("gradient", 1_000_000, 40),
    ("round, holes", 4000, 300),
    ("L-shaped, holes", 4000, 300),
    ("L-shaped, holes", 100_000, 100),
    ("patchy", 4000, 200),
    ("patchy", 100_000, 50),
]
#: Models that are tried in more than 100 fields: those that are not always found, or whole.
COUNTS = {"R0.1_50": 500, "E2_50": 200, "F1.9_200": 150, "F1.9_500": 150}
SHAPES = {
    "Gaussian, 200 stars": [simulate.Gaussian(n_stars=200, size=0.3)],
    "King, 300 stars": [simulate.King(n_stars=300, size=0.3)],
    "King, 3,000 stars": [simulate.King(n_stars=3000, size=0.6)],
    "Disc over 70% of the frame": [simulate.Radial(n_stars=6000, size=4.72, alpha=0)],
    "Two Gaussians 6 sigma apart": [
        simulate.Gaussian(n_stars=n, size=0.2, center=(x, 0)) for n, x in [(300, -0.6), (100, 0.6)]
    ],
    **{
        f"Two Gaussians {apart} sigma apart": [
            simulate.Gaussian(n_stars=150, size=0.2, center=(side * apart / 10, 0))
            for side in (-1, 1)
        ]
        for apart in (5, 4)
    },
}
Runner = Callable[[Callable, str, int], np.ndarray]


def generator(case: str, index: int) -> np.random.Generator:
    """Return the random numbers of one realisation."""
    return np.random.default_rng([crc32(case.encode()), index, 2])


def empty_field(kind: str, n_stars: int, rng: np.random.Generator) -> Table:
    """Simulate a field without clusters."""
    patchiness = 0.3 if kind == "patchy" else 0
    stars = simulate.field(
        n_stars=n_stars, gradient=kind == "gradient", patchiness=patchiness, seed=rng
    )
    if "holes" not in kind:
        return stars
    x, y = stars["x"], stars["y"]
    outline = np.hypot(x, y) < 5 if "round" in kind else (x < 0) | (y < 0)
    return stars[outline & (np.hypot(x + 2, y + 2) > 0.8) & (np.hypot(x - 2, y + 2.5) > 0.5)]


def false_alarms(kind: str, n_stars: int, rng: np.random.Generator) -> list[int]:
    """Count the detections in an empty field at each of `LEVELS`."""
    method = starclust.Multiscale(false_alarm=max(LEVELS))
    found = starclust.find_clusters(empty_field(kind, n_stars, rng), method=method).clusters
    return [np.count_nonzero(found["false_alarm"] <= level) for level in LEVELS]


def matches(found: Table, stars: Table, radius: float = 1) -> np.ndarray:
    """Return which detections (columns) are centred within `radius` of each true cluster (rows)."""
    x, y = np.transpose(stars.meta["true_centers"])[:, :, None]
    return np.hypot(np.asarray(found["x"]) - x, np.asarray(found["y"]) - y) < radius


def recover_model(name: str, rng: np.random.Generator) -> list[float]:
    """Return the number of pieces, the largest one's measures, and the sums of the map."""
    stars = simulate.model(name, seed=rng)
    result = starclust.find_clusters(stars)
    pieces = result.clusters[matches(result.clusters, stars)[0]]
    if not len(pieces):
        return [0, *[np.nan] * 6]
    best = pieces[np.argmax(pieces["n_excess"])]
    maps = result.density
    mapped = np.nan_to_num(maps.data.value) * maps.coverage * np.prod(maps.wcs.wcs.cdelt)
    sums = mapped.sum() / len(stars), mapped[maps.labels == best["id"]].sum() / best["n_stars"]
    is_doubted = "spike" in best["flags"] or "plateau" in best["flags"]
    return [len(pieces), best["n_excess"], best["n_excess_error"], best["r_eq"], *sums, is_doubted]


def recover_shapes(name: str, rng: np.random.Generator) -> list[float]:
    """Return whether each true cluster is found once, and the total excess over the truth."""
    stars = simulate.field(SHAPES[name], seed=rng)
    found = starclust.find_clusters(stars).clusters
    near = matches(found, stars, max(SHAPES[name][0].size, 0.35))
    total = found["n_excess"][near.any(axis=0)].sum() / sum(stars.meta["true_counts"])
    return [np.all(near.sum(axis=1) == 1), total]


def recover_gradient(name: str, rng: np.random.Generator) -> list[list[float]]:
    """Return the clusters found and the other detections, for each background and method."""
    stars, scores = simulate.model(name, seed=rng), []
    for background in ("global", "local"):
        first = starclust.find_clusters(stars, method="counts", background=background)
        for method in gradient_methods(background):
            near = matches(first.with_method(method).clusters, stars)
            scores.append([near.any(axis=1).sum(), np.count_nonzero(~near.any(axis=0))])
    return scores


def gradient_methods(background: str) -> list[str]:
    """Return the methods that are tried on the gradient fields."""
    return ["counts", "nn", "voronoi", "svt", "mst"] + ["multiscale"] * (background == "local")


def empty_table(run: Runner) -> Iterable[dict]:
    """Count false alarms in fields without clusters."""
    for kind, n_stars, n_fields in EMPTY:
        counts = run(partial(false_alarms, kind, n_stars), f"{kind} {n_stars}", n_fields)
        rates = {f"At {a}": f"{np.mean(c > 0):.1%}" for a, c in zip(LEVELS, counts.T, strict=True)}
        row = {"Field": kind, "Stars": f"{n_stars:,}", "Fields": len(counts), **rates}
        yield row | {"Detections a field at 0.05": f"{counts[:, 1].mean():.2f}"}


def models_table(run: Runner) -> Iterable[dict]:
    """Search the 22 model clusters of Schmeja (2011)."""
    for name in (name for name in simulate.MODELS if not name.startswith("gradient")):
        (truth,) = simulate.model(name, seed=0).meta["true_counts"]
        results = run(partial(recover_model, name), name, COUNTS.get(name, 100))
        pieces, excess, error, radius, in_map, in_cluster, is_doubted = results.T
        whole = pieces == 1
        yield {
            "Model": name,
            "Fields": len(pieces),
            "Found": f"{np.mean(pieces > 0):.0%}",
            "In one piece": f"{np.mean(pieces == 1):.0%}",
            "Bias": f"{np.nanmean(excess) / truth - 1:+.1%}",
            "Scatter / error": f"{np.nanstd(excess, ddof=1) / np.nanmean(error):.2f}",
            "If whole": f"{excess[whole].std(ddof=1) / error[whole].mean():.2f}",
            "Mean r_eq": f"{np.nanmean(radius):.2f}",
            "Map": f"{np.nanmean(in_map) - 1:+.1%}",
            "Map in cluster": f"{np.nanmean(in_cluster) - 1:+.1%}",
            "Flagged": f"{np.nanmean(is_doubted):.0%}",
        }


def shapes_table(run: Runner) -> Iterable[dict]:
    """Search clusters with wings, frame-filling clusters and close pairs."""
    for name in SHAPES:
        right, total = run(partial(recover_shapes, name), name, 50).T
        bias = f"{total[right > 0].mean() - 1:+.1%}" if right.any() else "none found"
        yield {"Clusters": name, "Each found once": f"{right.mean():.0%}", "Bias of n_excess": bias}


def gradient_table(run: Runner) -> Iterable[dict]:
    """Search three clusters on a gradient, by every method and with either background."""
    for name in (name for name in simulate.MODELS if name.startswith("gradient")):
        scores = run(partial(recover_gradient, name), name, 100).transpose(1, 2, 0)
        cases = [(kind, m) for kind in ("global", "local") for m in gradient_methods(kind)]
        for (background, method), (found, others) in zip(cases, scores, strict=True):
            yield {
                "Clusters": name.removeprefix("gradient_"),
                "Background": background,
                "Method": method,
                "Found of 3": f"{found.mean():.2f}",
                "All three": f"{np.mean(found == 3):.0%}",
                "False alarms a field": f"{others.mean():.2f}",
            }


def warm_time() -> float:
    """Return the median seconds that a search of 4,000 stars and a cluster takes."""
    times = []
    for seed in range(11):
        stars, start = simulate.model("R1.0_100", seed=seed), time.perf_counter()
        starclust.find_clusters(stars)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def publish(name: str, rows: Iterable[dict], write: bool) -> None:
    """Print a table, and write it to the manual if asked to."""
    table = Table(rows=list(rows))
    table.pprint_all()
    if write:
        table.write(RESULTS / f"detection_{name}.rst", format="ascii.rst", overwrite=True)


def main() -> None:
    """Print the tables that were asked for."""
    simulated = {
        "empty": empty_table,
        "models": models_table,
        "shapes": shapes_table,
        "gradient": gradient_table,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(simulated), metavar="TABLE")
    parser.add_argument("--share", type=float, default=1, help="run this share of the fields")
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--write", action="store_true", help="write the tables to docs/results")
    args = parser.parse_args()
    print(f"One warm search of 4,000 stars: {warm_time():.2f} s\n")
    with ProcessPoolExecutor(args.processes) as pool:

        def run(trial: Callable, case: str, count: int) -> np.ndarray:
            seeds = [generator(case, k) for k in range(max(2, round(count * args.share)))]
            done = tqdm(pool.map(trial, seeds), case, len(seeds), leave=False, disable=None)
            return np.array(list(done), dtype=float)

        for name in args.tables:
            publish(name, simulated[name](run), args.write)


if __name__ == "__main__":
    main()
