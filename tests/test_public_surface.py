"""The names that users rely on. A released line of public_surface.txt may only grow."""

import argparse
import dataclasses
import inspect
import json
import re
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import starclust
from starclust import analysis, simulate, survey
from starclust._cli import make_parser
from starclust._finders import METHODS

ROOT = Path(__file__).parents[1]
MODULES = (starclust, analysis, simulate, survey)
API = (ROOT / "docs" / "reference" / "api.rst").read_text(encoding="utf-8")


def pinned(*kinds):
    lines = (ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line.startswith(kinds)]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def class_lines(path, cls):
    is_built_by_users = f"autoclass:: {cls.__name__}\n" in API
    yield f"class {path}{signature(cls) if is_built_by_users else ''}"
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in sorted({*vars(cls), *fields}):
        member = getattr(cls, name, None)
        if not name.startswith("_") and inspect.isfunction(member):
            yield f"def {path}.{name}{signature(member)}"
        elif not name.startswith("_") and not is_built_by_users:
            yield f"name {path}.{name}"


def python_lines():
    for module in MODULES:
        for name in sorted(module.__all__):
            path, member = f"{module.__name__}.{name}", getattr(module, name)
            if inspect.isclass(member):
                yield from class_lines(path, member)
            else:
                yield f"def {path}{signature(member)}" if callable(member) else f"name {path}"


def command_lines():
    (verbs,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for verb, parser in verbs.choices.items():
        words = [word for a in parser._actions for word in a.option_strings or [a.metavar]]
        yield f"command {verb}: {' '.join(sorted(words))}"


def file_lines(directory):
    cluster = simulate.King(n_stars=300, size=1 * u.arcmin)
    center = SkyCoord(30, 40, unit="deg")
    stars = simulate.field(cluster, n_stars=1000, size=0.5 * u.deg, center=center, seed=1)
    rng, member = np.random.default_rng(1), stars["true_cluster"] == 1
    for name in ("pmra", "pmdec", "parallax", "mass"):
        stars[name] = rng.normal(np.where(member, 9, 6), np.where(member, 0.1, 1))
    result = starclust.find_clusters(stars)
    inspection = analysis.inspect(result, cluster=1)
    comparison = starclust.compare_methods(stars, methods=["counts", "nn"])
    completeness = analysis.completeness(result, n_stars=50, r_half=1 * u.arcmin, n_trials=1)
    yield f"meta clusters: {' '.join(result.clusters.meta)}"
    for name, table in {
        "clusters": result.clusters,
        "comparison": comparison.clusters,
        "inspection": inspection.clusters,
        "subclusters": inspection.subclusters,
        "membership": inspection.membership,
        "profile": inspection.profiles[1].table,
        "completeness": completeness.table,
    }.items():
        yield f"columns {name}: {' '.join(table.colnames)}"
    result.write(directory)
    inspection.write(directory)
    for path in sorted(directory.iterdir()):
        if path.suffix != ".fits":
            yield f"file {path.name}"
            continue
        with fits.open(path) as hdus:
            keys = [k for k in ("CREATOR", "SCFORMAT", "BTYPE", "BUNIT") if k in hdus[0].header]
            yield f"file {path.name}: {' '.join(hdu.name for hdu in hdus)}; {' '.join(keys)}"


def survey_lines(directory):
    cluster = simulate.King(n_stars=100, size=1 * u.arcmin)
    center = SkyCoord(45, 19.5, unit="deg")
    stars = simulate.field(cluster, n_stars=500, size=0.5 * u.deg, center=center, seed=1)
    result = survey.find_clusters(stars["ra", "dec"], directory, workers=1)
    yield f"survey meta: {' '.join(result.clusters.meta)}"
    yield f"survey columns clusters: {' '.join(result.clusters.colnames)}"
    yield f"survey columns tiles: {' '.join(result.tiles.colnames)}"
    for path in sorted(path for path in directory.rglob("*") if path.is_file()):
        words = []
        if path.suffix == ".fits":
            with fits.open(path) as hdus:
                words = [hdu.name for hdu in hdus] + [f"[{hdus[0].header['SCFORMAT']}]"]
                words += [] if hdus[1].is_image else hdus[1].columns.names
        elif path.suffix == ".npz":
            with np.load(path) as arrays:
                words = [*arrays, *json.loads(arrays["text"].tobytes())]
        elif path.suffix == ".json":
            words = [key.replace(" ", "_") for key in json.loads(path.read_text())]
        yield f"survey file {path.relative_to(directory).as_posix()}: {' '.join(words)}".rstrip(
            ": "
        )


def test_the_files_and_the_state_of_a_survey(tmp_path):
    assert list(survey_lines(tmp_path)) == pinned("survey")


def test_names_and_signatures():
    assert list(python_lines()) == pinned("class", "def", "name")


def test_commands_and_flags():
    assert list(command_lines()) == pinned("command")


def test_the_columns_that_each_method_declares():
    lines = [f"method {name}: {' '.join(f._added)}".rstrip() for name, f in METHODS.items()]
    assert lines == pinned("method")


def test_files_and_columns(tmp_path):
    assert list(file_lines(tmp_path)) == pinned("meta", "columns", "file")


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_the_manual_lists_every_name(module):
    section = API.split(f".. module:: {module.__name__}\n")[1].split(".. module::")[0]
    names = set(module.__all__) - {"__version__", "analysis", "simulate", "survey"}
    assert set(re.findall(r"^\.\. \w+:: (\w+)", section, re.MULTILINE)) == names
