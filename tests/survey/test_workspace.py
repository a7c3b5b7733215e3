"""A survey destroys nothing that it should not, and nothing before it has to."""

import json
import os
import shutil
from pathlib import Path

import astropy.units as u
import pytest
from astropy.io import fits
from survey.skies import QUICK, disc, small

import starclust
from starclust import InputError, analysis, survey
from starclust._cli import main
from starclust._storage import swap
from starclust.survey._input.source import Source
from starclust.survey._output import publish
from starclust.survey._run import identity, tile_search


def tree(directory):
    return {p.relative_to(directory): p.is_file() and p.read_bytes() for p in directory.rglob("*")}


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    small().write(folder / "stars.fits")
    survey.find_clusters(folder / "stars.fits", folder / "out", scheduler=client, **QUICK)
    return folder


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    folder = tmp_path_factory.mktemp("single")
    starclust.find_clusters(small(), background=0.13 / u.arcmin**2, method="nn").write(folder)
    return folder


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original / "out", tmp_path / "out")


@pytest.fixture
def run(original, out, client):
    def run(catalog=original / "stars.fits", **options):
        return survey.find_clusters(catalog, out, scheduler=client, **QUICK | options)

    return run


def test_a_catalogue_in_the_folder_of_maps_is_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiles").mkdir()
    for name in ("45-1.fits", "1-0.fits"):
        small().write(tmp_path / "tiles" / name)
    (tmp_path / "link").symlink_to("tiles")
    before = tree(tmp_path)
    for catalog, fault in [
        ("tiles", "mixed"),
        ("link", "mixed"),
        ("tiles/1-0.fits", "is an input"),
    ]:
        assert main(["survey", catalog, "-o", ".", "--overwrite", "--workers", "1"]) == 1
        assert fault in capsys.readouterr().err
        assert tree(tmp_path) == before


def test_the_users_files_outlast_an_overwrite(out, run):
    theirs = [out / name for name in ("tiles/2023-01.fits", "tiles/3-5.fits", ".survey/notes.fits")]
    for path in theirs:
        fits.PrimaryHDU().writeto(path)
    run(disc((135, 19.47), 1, 1500), overwrite=True)
    assert all(path.exists() for path in theirs)
    assert {p.name for p in (out / "tiles").iterdir()} == {"2023-01.fits", "3-5.fits", "1-4.fits"}
    assert [p.name for p in (out / ".survey" / "tiles").iterdir()] == ["1-4.npz"]
    assert not (out / ".survey" / "next").exists()
    assert run(disc((135, 19.47), 1, 1500)).complete


def test_a_refusal_leaves_the_earlier_survey_as_it_was(out, run):
    fits.PrimaryHDU().writeto(out / "tiles" / "1-4.fits")
    before = tree(out)
    for fault, options in {
        "selects none": {"where": "truth < 0"},
        "No tile could be searched": {"method": starclust.StarCounts(bin_size=2)},
        "1-4.fits was not written by starclust": {"catalog": disc((135, 19.47), 1, 1500)},
        "members.fits is an input": {"catalog": out / "members.fits"},
        "clusters.ecsv is an input": {"known": out / "clusters.ecsv"},
        "clusters.reg is an input": {"footprint": out / "clusters.reg"},
        "list of known clusters": {"known": out / "absent.csv", "where": "truth < 9"},
    }.items():
        with pytest.raises(InputError, match=fault):
            run(overwrite=True, **options)
        assert tree(out) == before


def test_an_interrupted_overwrite_keeps_the_old_survey_and_resumes(out, run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = tree(out)
    with monkeypatch.context() as patch:
        patch.setattr(publish, "merge", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(overwrite=True, where="truth < 9")
    assert before.items() <= tree(out).items()
    monkeypatch.setattr(tile_search, "_search", None)
    assert run(overwrite=True, where="truth < 9").clusters.meta["where"] == "truth < 9"
    assert tree(out).keys() == before.keys()


@pytest.mark.parametrize("has_digests", [True, False])
def test_repeating_a_survey_does_not_replace_a_result_written_since(has_digests, single, out, run):
    if not has_digests:
        (out / ".survey" / "published.json").unlink()
    shutil.copytree(single, out, dirs_exist_ok=True)  # as release 1.1 overwrote a survey
    before = tree(out)
    with pytest.raises(InputError, match=r"already holds clusters\.ecsv.*--overwrite"):
        run()
    assert tree(out) == before
    assert run(overwrite=True).complete
    assert not (out / "density.fits").exists()


def test_a_search_and_a_survey_replace_each_other_whole(single, out, run):
    surveyed = tree(out).keys()
    analysis.inspect(run().around(1), cluster=1).write(out)
    result = starclust.read_result(single)
    with pytest.raises(InputError, match=r"another search.*Choose another directory\."):
        analysis.inspect(result, cluster=[]).write(out, overwrite=True)
    result.write(out, overwrite=True)
    assert tree(out).keys() == tree(single).keys()
    run(overwrite=True)
    assert tree(out).keys() == surveyed


@pytest.mark.parametrize("twin", ["south.fits", "stars.fits"])
@pytest.mark.parametrize("release", ["this", "1.1"])
def test_a_file_of_the_same_size_and_time_is_another_catalogue(twin, release, original, out, run):
    if release == "1.1":
        state = json.loads((out / ".survey" / "job.json").read_text())
        del state[identity._NAME], state[identity._CONTENT]
        (out / ".survey" / "job.json").write_text(json.dumps(state))
    stars, twin, status = small(), out.parent / twin, (original / "stars.fits").stat()
    stars["dec"] *= -1
    stars.write(twin)
    os.utime(twin, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert twin.stat().st_size == status.st_size
    if release == "this" or twin.name != "stars.fits":
        with pytest.raises(InputError, match="a change in the catalogue's"):
            run(twin)
    assert run(twin, overwrite=True).clusters["dec"][0] < 0


def test_a_large_catalogue_is_sampled_throughout(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "_SAMPLE", 400)
    monkeypatch.setattr(identity, "_BLOCK", 100)
    source, digests = Source([], None, files=frozenset([tmp_path / "stars"])), set()
    for quarter in range(4):
        (tmp_path / "stars").write_bytes(bytes(1000 * quarter).ljust(4000, b"x"))
        digests.add(identity._content_digest(source))
    assert len(digests) == 4


@pytest.mark.parametrize("last", ["members.fits", "job.json", "1-4.fits", "clusters.ecsv"])
def test_an_overwrite_cut_short_in_its_last_moves_is_one_survey(last, out, run, monkeypatch):
    """A copy of the directory, made at some move, is what a kill would have left."""
    left, move = out.with_name("left"), swap._move

    def copying(source, target):
        is_due = last == (source if last == "members.fits" else target).name
        if is_due and "next" not in target.parts and not left.exists():
            shutil.copytree(out, left)
        move(source, target)

    monkeypatch.setattr(swap, "_move", copying)
    before = tree(out)
    run(disc((135, 19.47), 1, 1500), overwrite=True)
    starclust.read_result(left)
    expected = before if last == "members.fits" else tree(out)
    found = {
        p: data for p, data in tree(left).items() if not {"next", "lock", "stars"} & {*p.parts}
    }
    del found[Path(".survey/published.json")], expected[Path(".survey/published.json")]
    assert found == expected


def test_a_second_survey_is_turned_away_while_the_first_runs(out, run, monkeypatch):
    def meanwhile(*arguments):
        with pytest.raises(InputError, match="Another survey is running"):
            run(overwrite=True, where="truth < 9")
        return merge(*arguments)

    merge = publish.merge
    monkeypatch.setattr(publish, "merge", meanwhile)
    assert run().complete


def test_what_a_killed_run_left_neither_blocks_nor_stays(out, run):
    before = tree(out)
    (out / ".survey" / "lock").touch()
    for name in ("members.fits", "tiles/1-0.fits", ".survey/tiles/1-0.npz", ".survey/plan.json"):
        folder = (out / name).with_name(".starclust-k1ll3d00")
        folder.mkdir()
        (folder / (out / name).name).write_text("half")
    run()
    assert tree(out).keys() == before.keys()


def test_a_task_that_outlives_its_run_cannot_write_into_another_survey(out, run, monkeypatch):
    def taken_over(*arguments):
        (out / ".survey" / "job.json").write_text("{}")
        return search(*arguments)

    search = tile_search._search
    monkeypatch.setattr(tile_search, "_search", taken_over)
    (out / "tiles" / "1-0.fits").unlink()
    with pytest.raises(InputError, match="Another survey has taken over"):
        run()
    assert not (out / "tiles" / "1-0.fits").exists()
