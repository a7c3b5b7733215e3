"""The search by position on smooth and on dusty fields, with and without a cluster."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scenes
from astropy.table import Table

import starclust
from scores import Figure, Run, generators, mean, rate

PAPER_METHODS = ("counts", "nn", "voronoi", "svt", "mst")


def offsets(clusters: Table, members: np.ndarray) -> np.ndarray:
    """Return the distance of each detection from the middle of some members."""
    x, y = members.mean(axis=0)
    return np.hypot(np.asarray(clusters["x"]) - x, np.asarray(clusters["y"]) - y)


def smooth_alarm(rng: np.random.Generator) -> bool:
    """Search a smooth field without a cluster."""
    field, _ = scenes.smooth_field(rng)
    return len(starclust.find_clusters(scenes.as_table(field)).clusters) > 0


def band_alarm(rng: np.random.Generator) -> bool:
    """Search the slanted band."""
    return len(starclust.find_clusters(scenes.as_table(scenes.slanted_band(rng))).clusters) > 0


def count_errors(rng: np.random.Generator) -> list[float]:
    """Return each method's fractional error in the count of a cluster on a smooth field.

    It is NaN for a miss. The paper's methods outline only the dense part of a cluster, so theirs
    is taken against the members that they enclose. The default method's is against all members.
    """
    field, density = scenes.smooth_field(rng, most_stars=30_000)
    members = scenes.cluster_on(density, rng)
    first, errors = starclust.find_clusters(scenes.as_table(members, field)), []
    for result in [first, *map(first.with_method, PAPER_METHODS)]:
        near = result.clusters[offsets(result.clusters, members) < 2 * members.std(axis=0).mean()]
        enclosed = np.isin(result.labels[: len(members)], near["id"]).sum()
        truth = len(members) if result is first else enclosed
        errors.append(near["n_excess"].sum() / max(truth, 1) - 1 if len(near) else np.nan)
    return errors


def outcome_in_dust(field: np.ndarray, members: np.ndarray) -> tuple[bool, bool]:
    """Return whether a cluster is found within 1.5 of its sigma, and whether anything else is."""
    found = starclust.find_clusters(scenes.as_table(members, field)).clusters
    is_near = offsets(found, members) < 1.5 * members.std(axis=0).mean()
    return bool(is_near.any()), not is_near.all()


def in_dust(rng: np.random.Generator) -> tuple[bool, bool]:
    """Search for 110 stars behind dust whose patches are as large as the cluster."""
    return outcome_in_dust(scenes.dusty_field(rng), scenes.cluster_in_dust(rng))


def in_any_dust(rng: np.random.Generator) -> tuple[bool, bool]:
    """Search behind dust of any depth and grain, for a cluster that peaks at 4 times the field."""
    n_points, depth = round(scenes.log_uniform(10_000, 100_000, rng)), rng.uniform(0.3, 1.5)
    field = scenes.dusty_field(rng, n_points, depth, size=scenes.log_uniform(2, 12, rng))
    size = scenes.log_uniform(0.1, 0.3, rng)
    n_stars = round(3 * 2 * np.pi * size**2 * len(field) / 100) + 20
    return outcome_in_dust(field, scenes.cluster_in_dust(rng, n_stars, size))


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    alarms = run(smooth_alarm, generators("smooth", 200))
    yield rate("Smooth fields of any shape with a false alarm", alarms, "lower")
    alarms = run(band_alarm, generators("band", 50))
    yield rate("Slanted bands with a false alarm", alarms, "lower")

    errors = np.transpose(run(count_errors, generators("cluster on smooth", 60)))
    for method, values in zip(("multiscale", *PAPER_METHODS), errors, strict=True):
        yield rate(f"Cluster on a smooth field: found by {method}", np.isfinite(values), "higher")
        yield mean(f"Cluster on a smooth field: bias of {method}", values, "nearer zero", "+.1%")

    for name, trial, count in ("Dust", in_dust, 120), ("Dust of any kind", in_any_dust, 80):
        found, others = np.transpose(run(trial, generators(name, count)))
        yield rate(f"{name}: cluster found", found, "higher")
        yield rate(f"{name}: fields with a false alarm", others, "lower")
