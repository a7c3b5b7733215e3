"""No input is replaced or removed, and nothing is removed that starclust did not write."""

import multiprocessing
import os
import signal
from pathlib import Path

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from starclust import InputError, simulate
from starclust._cli import main
from starclust._storage import write_files
from starclust._storage.atomic import files_among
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
    write_files(tmp_path, NEW, overwrite=True, optional=r".*\.fits", inputs=inputs)
    assert set(tree(tmp_path)) == {"a", "b", "theirs.fits", "input.fits"}


def die(directory, moves):
    """Write files, but be killed while writing them or after moving so many."""
    steps, move = iter(range(99)), Path.replace

    def kill(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    Path.replace = lambda *paths: (kill if next(steps) == moves else move)(*paths)
    write_files(directory, NEW | ({"b": kill} if moves is None else {}), overwrite=True)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("moves", [None, 1, 2])
def test_what_a_killed_run_left_is_cleared_and_the_old_files_come_back(moves, tmp_path):
    for name in NEW:
        (tmp_path / name).write_text("old")
    process = multiprocessing.get_context("fork").Process(target=die, args=(tmp_path, moves))
    process.start()
    process.join()
    assert list(tmp_path.glob(".starclust-*"))
    write_files(tmp_path, {"c": Path.touch}, overwrite=False)
    assert tree(tmp_path) == {"a": b"old", "b": b"old", "c": b""}


def test_hidden_folders_of_living_runs_and_of_the_user_stay(tmp_path):
    for name in (".starclust-notes/todo", ".starclust-x1y2z3w4/a"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()

    def meanwhile(path):
        path.touch()
        write_files(tmp_path, NEW, overwrite=False)

    write_files(tmp_path, {"c": meanwhile}, overwrite=False)
    assert set(tree(tmp_path)) == {"a", "b", "c", ".starclust-notes", ".starclust-notes/todo"}
