"""The method comoving: the real Gaia fields, fields without clusters, and poor clusters."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import astropy.units as u
import gaia_fields
import motions
import numpy as np
import scenes
from astropy.table import Table

from scores import Figure, Run, count, generators, rate
from starclust._io import read_table


def score_field(folder: Path, name: str) -> gaia_fields.Score:
    """Search one real field."""
    table = read_table(folder / name)
    return gaia_fields.score(folder, name, table, *motions.by_starclust(table))


def raises_alarm(kind: str, rng: np.random.Generator) -> bool:
    """Search a simulated square degree without clusters, whose density is of some kind."""
    if kind == "even":
        points = rng.uniform(-5, 5, (1000, 2))
    elif kind == "smooth":
        points, _ = scenes.smooth_field(rng, most_stars=10_000)
    else:
        points = scenes.dusty_field(rng, n_points=10_000, size=8)
    table = motions.simulated(len(points), int(rng.integers(2**31)))[: len(points)]
    table["ra"], table["dec"] = (points[: len(table)].T / 10 + [[100], [0]]) * u.deg
    return len(motions.by_starclust(table)[0]) > 0


def finds_poor_cluster(field: Table, n_members: int, rng: np.random.Generator) -> bool:
    """Search a shuffled real field for a cluster: a third of a detection must be its stars."""
    table, is_member = motions.with_cluster(motions.shuffled(field, rng), n_members, rng)
    labels = motions.by_starclust(table)[1]
    return bool(any((np.bincount(labels, is_member) > np.bincount(labels) / 3)[1:]))


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    names = gaia_fields.field_names(catalogues)
    scores = run(partial(score_field, catalogues), names)
    found, missed = sum(len(s.found) for s in scores), sum(len(s.missed) for s in scores)
    yield count("Listed objects found", found, "higher", found + missed)
    yield count("Other detections", sum(len(s.others) for s in scores), "lower")
    controls = [len(s.others) for n, s in zip(names, scores, strict=True) if "control" in n]
    yield count("Other detections in the control fields", sum(controls), "lower")
    f1 = float(np.median([value for s in scores for value in s.f1]))
    yield Figure("Median member F1", f1, 0.01, "higher", f"{f1:.2f}")

    for kind, n_fields in ("even", 30), ("smooth", 30), ("dusty", 10):
        alarms = run(partial(raises_alarm, kind), generators(f"motions {kind}", n_fields))
        yield rate(f"False alarms: {kind} fields", alarms, "lower")

    field = motions.bare_field(catalogues / "fields/ngc103_gaiadr3.csv")
    outcomes = run(partial(finds_poor_cluster, field, 15), generators("15 members", 30))
    yield rate("Clusters of 15 members found", outcomes, "higher")
