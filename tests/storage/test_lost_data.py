"""No input is replaced or removed, and nothing is removed that starclust did not write."""

import json
import multiprocessing
import os
import signal
from functools import partial
from pathlib import Path

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from starclust import InputError, simulate
from starclust._cli import main
from starclust._storage import files_among, write_files
from starclust._storage.layout import own_files
from starclust._storage.swap import recover
from starclust._storage.version import stamp

NEW = {"a": lambda path: path.write_text("new"), "b": lambda path: path.write_text("new")}


def tree(directory):
    return {
        str(p.relative_to(directory)): p.is_file() and p.read_bytes() for p in directory.rglob("*")
    }


@pytest.fixture(scope="module")
def stars():
    cluster, center = simulate.King(n_stars=150, size=1 * u.arcmin), SkyCoord(30, 40, unit="deg")
    table = simulate.field(cluster, n_stars=500, size=0.5 * u.deg, center=center, seed=1)
    table.meta.clear()
    return table


def linked(kind, output, other):
    """Give the file at `output` another name, and return the one that a user reads it by."""
    if kind == "itself":
        return output.parent / ".." / output.parent.name / output.name
    if kind == "link to the folder":
        other.symlink_to(output.parent)
        return other / output.name
    if kind == "link from the output":
        output.replace(other)
        output.symlink_to(other)
    else:
        (other.hardlink_to if kind == "hard link" else other.symlink_to)(output)
    return other


@pytest.mark.parametrize(
    "kind",
    ["itself", "hard link", "link to the output", "link from the output", "link to the folder"],
)
def test_an_input_is_known_under_any_name(kind, tmp_path):
    write_files(tmp_path / "out", NEW, overwrite=False)
    name = linked(kind, tmp_path / "out" / "b", tmp_path / "other")
    before = tree(tmp_path)
    with pytest.raises(InputError, match=r"out.b is .*input.*never replaced"):
        write_files(tmp_path / "out", NEW, overwrite=True, inputs=files_among(name))
    assert tree(tmp_path) == before


def test_files_are_found_among_options_of_every_kind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "abc":
        Path(name).touch()
    options = "a[SCI]", [Path("b"), 3], simulate.King(n_stars=5), "c" * 9999, "\0", "~nobody-", "."
    assert {path.name for path in files_among(*options)} == {"a", "b"}


@pytest.mark.parametrize(
    ("verb", "name"),
    [
        ("find", "members.fits"),
        ("inspect", "membership.fits"),
        ("compare", "comparison.ecsv"),
        ("completeness", "completeness.ecsv"),
    ],
)
def test_no_command_replaces_its_catalogue(verb, name, stars, tmp_path, capsys):
    stars.write(tmp_path / name)
    before = tree(tmp_path)
    assert main([verb, str(tmp_path / name), "-o", str(tmp_path), "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err
    assert tree(tmp_path) == before


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("--known", "clusters.ecsv"),
        ("--footprint", "clusters.reg"),
        ("--background", "clusters.reg"),
    ],
)
def test_a_command_keeps_the_files_of_its_options(flag, name, stars, tmp_path, capsys):
    stars.write(tmp_path / "stars.fits")
    stars[:3].write(tmp_path / "clusters.ecsv")
    (tmp_path / "clusters.reg").write_text("icrs\ncircle(30,40,0.2)\n")
    before = tree(tmp_path)
    command = "find", tmp_path / "stars.fits", "-o", tmp_path, "--overwrite", flag, tmp_path / name
    assert main(list(map(str, command))) == 1
    assert f"{name} is an input" in capsys.readouterr().err
    assert tree(tmp_path) == before


def test_of_the_stale_files_only_ours_go_and_only_if_they_are_no_input(tmp_path):
    hdu = fits.PrimaryHDU()
    hdu.writeto(tmp_path / "theirs.fits")
    stamp(hdu.header)
    for name in ("ours.fits", "input.fits"):
        hdu.writeto(tmp_path / name)
    inputs = files_among(tmp_path / "input.fits")
    stale = partial(own_files, tmp_path, r".*\.fits")
    write_files(tmp_path, NEW, overwrite=True, stale=stale, inputs=inputs)
    assert set(tree(tmp_path)) == {"a", "b", "theirs.fits", "input.fits"}


OLD_SET = {"b": b"old", "clusters.ecsv": b"old", "tiles": False, "tiles/stale": b"old"}
NEW_SET = {"a": b"new", "b": b"new", "clusters.ecsv": b"new"}


def die(directory, moves):
    """Replace the old set by the new, but be killed while writing or after so many moves."""
    steps, move = iter(range(99)), Path.replace

    def kill(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    Path.replace = lambda *paths: (kill if next(steps) == moves else move)(*paths)
    writers = {"clusters.ecsv": NEW["a"]} | NEW | ({"b": kill} if moves is None else {})
    write_files(directory, writers, overwrite=True, stale=lambda: [directory / "tiles" / "stale"])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("moves", [None, *range(7)])
def test_a_kill_at_any_moment_leaves_one_whole_set(moves, tmp_path):
    (tmp_path / "tiles").mkdir()
    for name in OLD_SET.keys() - {"tiles"}:
        (tmp_path / name).write_text("old")
    process = multiprocessing.get_context("fork").Process(target=die, args=(tmp_path, moves))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    shown = {name: data for name, data in tree(tmp_path).items() if name[0] != "."}
    assert len(set(shown.values()) - {False}) <= 1
    assert "clusters.ecsv" not in shown or shown == OLD_SET

    write_files(tmp_path, {"c": Path.touch}, overwrite=False)
    # Three files leave, and the fourth move is that of the journal.
    whole = OLD_SET if (moves or 0) < 4 else NEW_SET | {"tiles": False}
    assert tree(tmp_path) == whole | {"c": b""}


@pytest.mark.parametrize(
    ("shown", "old", "new", "outcome"),
    [({"b": "old"}, "a", "ab", b"old"), ({"a": "new"}, "ab", "b", b"new")],
)
def test_a_kill_of_an_earlier_release_leaves_one_whole_set(shown, old, new, outcome, tmp_path):
    for folder, names, text in [(".starclust-old-x", old, "old"), (".starclust-y", new, "new")]:
        (tmp_path / folder).mkdir()
        for name in [*names, ".starclust.lock"]:
            (tmp_path / folder / name).write_text(text)
    for name, text in shown.items():
        (tmp_path / name).write_text(text)
    recover(tmp_path)
    assert tree(tmp_path) == {"a": outcome, "b": outcome}


def test_a_journal_moves_nothing_outside_its_directory(tmp_path):
    scratch = tmp_path / "out" / ".starclust-x"
    scratch.mkdir(parents=True)
    (tmp_path / "mine").touch()
    (scratch / ".committed.json").write_text(json.dumps({"arrivals": [["../mine", "a"]]}))
    recover(tmp_path / "out")
    assert (tmp_path / "mine").exists()


def test_hidden_folders_of_living_runs_and_of_the_user_stay(tmp_path):
    for name in (".starclust-notes/todo", ".starclust-x1y2z3w4/a"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()

    def meanwhile(path):
        path.touch()
        write_files(tmp_path, NEW, overwrite=False)

    write_files(tmp_path, {"c": meanwhile}, overwrite=False)
    assert set(tree(tmp_path)) == {"a", "b", "c", ".starclust-notes", ".starclust-notes/todo"}
