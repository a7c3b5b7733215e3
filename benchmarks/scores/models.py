"""The search by position on even, tilted and patchy fields, and on the model clusters."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import detection
import numpy as np

import starclust
from scores import Figure, Run, generators, mean, rate
from starclust import simulate

#: The kind of empty field, its stars, and how many fields.
EMPTY = [
    ("uniform", 4000, 200),
    ("uniform", 100_000, 40),
    ("gradient", 300, 80),
    ("gradient", 4000, 80),
    ("L-shaped, holes", 4000, 80),
    ("patchy", 4000, 100),
    ("patchy", 100_000, 40),
]
#: Groups of the paper's models, and how many fields of each model.
MODELS = {
    "Faint models": (("R0.1_50", "E2_50", "E3_50"), 40),
    "Fractals": (("F1.9_100", "F1.9_200", "F1.9_500"), 30),
    "Other models": (("R0.1_200", "R1.0_100", "R1.5_100", "E3_200", "D200"), 10),
}
SHAPES = ("Disc over 70% of the frame", "King, 3,000 stars", "Two Gaussians 5 sigma apart")


def raises_alarm(kind: str, n_stars: int, rng: np.random.Generator) -> bool:
    """Search a field without clusters."""
    return len(starclust.find_clusters(detection.empty_field(kind, n_stars, rng)).clusters) > 0


def recover(name: str, rng: np.random.Generator) -> tuple[bool, float]:
    """Return whether each cluster of a model is found in one piece, and the error of the count."""
    stars = simulate.model(name, seed=rng)
    found = starclust.find_clusters(stars).clusters
    near = detection.matches(found, stars)
    error = found["n_excess"][near.any(axis=0)].sum() / sum(stars.meta["true_counts"]) - 1
    return bool(np.all(near.sum(axis=1) == 1)), error if near.any() else np.nan


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    for kind, n_stars, count in EMPTY:
        name = f"False alarms: {kind}, {n_stars:,} stars"
        yield rate(
            name, run(partial(raises_alarm, kind, n_stars), generators(name, count)), "lower"
        )

    groups = MODELS | {"Three fractals on a gradient": (("gradient_F1.9_200",), 40)}
    for group, (names, count) in groups.items():
        outcomes = [run(partial(recover, name), generators(name, count)) for name in names]
        is_whole, errors = np.concatenate(outcomes).T
        yield rate(f"{group}: found in one piece", is_whole, "higher")
        yield mean(f"{group}: bias of the count", errors, "nearer zero", "+.1%")

    for name in SHAPES:
        outcomes = run(partial(detection.recover_shapes, name), generators(name, 30))
        is_whole, shares = np.transpose(outcomes)
        yield rate(f"{name}: found in one piece", is_whole, "higher")
        yield mean(f"{name}: bias of the count", shares - 1, "nearer zero", "+.1%")
