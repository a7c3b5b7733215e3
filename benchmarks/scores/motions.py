"""The method comoving: real Gaia fields and cones of them, empty fields, and poor clusters."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import gaia_fields
import motions
import numpy as np
import scenes
from astropy.coordinates import SkyCoord
from astropy.table import Table

import starclust
from scores import Figure, Run, count, generators, rate
from starclust._catalog import load_catalog
from starclust._catalog.astrometry import read_astrometry
from starclust._io import read_table

#: Fields whose small cones, where they hold no cluster, should show none.
CONED = ("gaia/control_cygnus.vot", "gaia/ruprecht41.dat", "gaia/ruprecht152.dat")
#: Crowded fields, in which a small change to one fit would alter many others.
CROWDED = ("gaia/ubc482_multi.csv", "gaia/ophiuchus.vot", "hard/orion_groups.csv")
#: Changes to their tables that should alter nothing.
CHANGES = ("a shift in RA", "shuffling the rows", "a rounding error")
#: Two tables of photometry that a globular cluster fills, and its published distance modulus.
GLOBULARS = {"M13": ("deep/m13_sdss.csv", 14.35), "NGC 5053": ("deep/ngc5053_sdss.csv", 16.22)}


class Searched(NamedTuple):
    """The score and the labels of a real field, and the F1 in a cone about each rich cluster."""

    score: gaia_fields.Score
    labels: np.ndarray
    cone_f1: list[float]


def search_field(folder: Path, name: str) -> Searched:
    """Search one real field, and a cone about each cluster that has 50 members within it."""
    table = read_table(folder / name)
    clusters, labels = motions.by_starclust(table)
    score = gaia_fields.score(folder, name, table, clusters, labels)
    number_of = {found: number for number, found in score.names.items()}
    cone_f1 = []
    for known in gaia_fields.listed_objects(folder, name):
        if known["wanted"] == "1" and known["name"] in number_of:
            in_cone = gaia_fields.is_within_half_radius(table, known)
            is_member = labels[in_cone] == number_of[known["name"]]
            if is_member.sum() >= 50:
                _, cone_labels = motions.by_starclust(table[in_cone])
                cone_f1.append(gaia_fields.best_f1(cone_labels, is_member))
    return Searched(score, labels, cone_f1)


def share_changed(folder: Path, name: str, labels: np.ndarray, change: str) -> float:
    """Make one of the `CHANGES` to a table; return the share of the members whose label changes."""
    table = read_table(folder / name)
    order = np.arange(len(table))
    if change == "a shift in RA":
        ra, _ = load_catalog(table).columns
        table[ra] = (np.asarray(table[ra], dtype=float) + 123.456) % 360
    elif change == "shuffling the rows":
        order = np.random.default_rng(0).permutation(len(table))
    else:
        pmra, *_ = read_astrometry(table).columns
        table[pmra] = table[pmra].astype(float) * (1 + 1e-12)
    _, changed = motions.by_starclust(table[order])
    return np.count_nonzero(changed != labels[order]) / np.count_nonzero(labels)


def share_kept_of_list(folder: Path, name: str, labels: np.ndarray) -> float:
    """Search 30 random members of a field's first cluster; return the share in one cluster."""
    members = np.random.default_rng(0).choice(np.flatnonzero(labels == 1), 30, replace=False)
    _, found = motions.by_starclust(read_table(folder / name)[members])
    return float(np.mean(found == 1))


def small_cone_raises_alarm(field: Table, rng: np.random.Generator) -> bool:
    """Search the 60 to 600 stars nearest to a random one, for a cluster with a motion."""
    places = SkyCoord(field["ra"], field["dec"], unit="deg")
    nearest = np.argsort(places.separation(places[rng.integers(len(field))]))
    clusters, _ = motions.by_starclust(field[nearest[: int(60 * 10 ** rng.random())]])
    return any(np.isfinite(cluster["pmra"]) for cluster in clusters)


def modulus_error(folder: Path, name: str) -> float:
    """Return the error of `isochrone` on a globular cluster; NaN unless it finds exactly one."""
    path, modulus = GLOBULARS[name]
    finder = starclust.IsochroneFilter(
        bands={"g": "sdss_g", "r": "sdss_r"}, metallicity=-1.8, reddening=0.02
    )
    found = starclust.find_clusters(folder / path, method=finder).clusters["distance_modulus"]
    return float(found[0].value - modulus) if len(found) == 1 else np.nan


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
    all_names = list(
        dict.fromkeys([*names, *(o["file"] for o in gaia_fields.listed_objects(catalogues))])
    )
    searched = dict(zip(all_names, run(partial(search_field, catalogues), all_names), strict=True))
    scores = [searched[name].score for name in names]
    found, missed = sum(len(s.found) for s in scores), sum(len(s.missed) for s in scores)
    yield count("Listed objects found", found, "higher", found + missed)
    yield count("Other detections", sum(len(s.others) for s in scores), "lower")
    controls = [len(s.others) for n, s in zip(names, scores, strict=True) if "control" in n]
    yield count("Other detections in the control fields", sum(controls), "lower")
    f1 = float(np.median([value for s in scores for value in s.f1]))
    yield Figure("Median member F1", f1, 0.01, "higher", f"{f1:.2f}")

    orion = searched["hard/orion_groups.csv"].score
    harder = [s.score for name, s in searched.items() if name not in names and s.score is not orion]
    for title, group in ("Harder fields", harder), ("Groups in Orion", [orion]):
        found, missed = sum(len(s.found) for s in group), sum(len(s.missed) for s in group)
        yield count(f"{title}: listed objects found", found, "higher", found + missed)
    kept = [f1 >= 0.8 for each in searched.values() for f1 in each.cone_f1]
    yield count("Clusters that keep their members in a tight cone", sum(kept), "higher", len(kept))
    for title, name in ("M71", "hard/m71.csv"), ("Ursa Minor", "hard/ursaminor.vot"):
        n_members = np.count_nonzero(searched[name].labels)
        yield Figure(f"Members of {title}", n_members, 0.05 * n_members, "higher", f"{n_members:,}")
    rich = [name for name in names if np.count_nonzero(searched[name].labels == 1) >= 100]
    kept_share = np.mean([share_kept_of_list(catalogues, n, searched[n].labels) for n in rich])
    yield Figure("Members kept of a list of 30", kept_share, 0.02, "higher", f"{kept_share:.0%}")
    for change in CHANGES:
        changed = max(share_changed(catalogues, n, searched[n].labels, change) for n in CROWDED)
        yield Figure(f"Members changed by {change}", changed, 0.02, "lower", f"{changed:.1%}")
    for name, error in zip(
        GLOBULARS, run(partial(modulus_error, catalogues), GLOBULARS), strict=True
    ):
        yield Figure(
            f"Error of isochrone's modulus: {name}", error, 0.1, "nearer zero", f"{error:+.2f}"
        )

    alarms = []
    for name in CONED:
        field = motions.bare_field(catalogues / name)
        alarms += run(partial(small_cone_raises_alarm, field), generators(f"cones {name}", 10))
    yield rate("False alarms: small cones of real fields", alarms, "lower")
    for kind, n_fields in ("even", 30), ("smooth", 30), ("dusty", 10):
        alarms = run(partial(raises_alarm, kind), generators(f"motions {kind}", n_fields))
        yield rate(f"False alarms: {kind} fields", alarms, "lower")

    field = motions.bare_field(catalogues / "fields/ngc103_gaiadr3.csv")
    outcomes = run(partial(finds_poor_cluster, field, 15), generators("15 members", 30))
    yield rate("Clusters of 15 members found", outcomes, "higher")
