"""Finished surveys: those of the first release, and opening, naming and inspecting any."""

import json
import os
import shutil
import tarfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from matplotlib import pyplot
from storage.releases import unpack
from survey.skies import CORNER, centers, disc, sky

import starclust
from starclust import InputError, analysis, read_result, survey
from starclust.survey._input import pieces
from starclust.survey._run import tile_search

OPTIONS = {"where": "mag < 19.5"}
pytestmark = pytest.mark.filterwarnings("ignore:The finished tiles.*starclust 1.0.0")


@pytest.fixture
def release(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_1.tar.xz")) as archive:
        for member in archive:
            path = tmp_path / member.name
            if member.isfile():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
                os.utime(path, (member.mtime, member.mtime))
    return tmp_path


def test_a_survey_of_the_first_release_opens_without_its_input_or_state(release):
    (release / "stars.fits").rename(release / "moved.fits")
    shutil.rmtree(release / "out" / ".survey")
    result = read_result(release / "out")
    assert result.clusters["n_stars"].tolist() == [102, 52]
    assert result.tiles["tile"].tolist() == ["1-1", "1-6"]
    assert result.complete
    assert result.missed is None
    assert repr(result).startswith("2 clusters among 1,275 stars in 2 tiles (multiscale)")
    assert [region.meta["text"] for region in result.regions] == ["1", "2"]
    pyplot.close(result.plot())
    with pytest.raises(InputError, match=r"place is not known. Give it as catalog"):
        result.around(2)
    assert np.sum(result.around(2, catalog=release / "moved.fits").labels == 2) == 52


def test_a_survey_of_the_first_release_resumes(release, client, monkeypatch):
    searched, search = [], tile_search._search
    monkeypatch.setattr(tile_search, "_search", lambda *a: searched.append(a[1].name) or search(*a))
    arguments, before = (release / "stars.fits", release / "out"), read_result(release / "out")
    result = survey.find_clusters(*arguments, scheduler=client, **OPTIONS)
    assert not searched
    for name in before.clusters.colnames:
        assert np.array_equal(result.clusters[name], before.clusters[name])

    (release / "out" / ".survey" / "tiles" / "1-6.npz").unlink()
    result = survey.find_clusters(*arguments, scheduler=client, **OPTIONS)
    assert searched == ["1-6"]
    assert (centers(result.clusters).separation(centers(before.clusters)) < 1 * u.arcmin).all()


@pytest.mark.filterwarnings("ignore:The finished tiles.*starclust 1.1.0")
def test_a_survey_by_motion_of_release_d3ee3fd_opens_and_resumes(client, tmp_path, monkeypatch):
    monkeypatch.setattr(tile_search, "_search", None)
    catalog, output = unpack("d3ee3fd", tmp_path) / "data" / "stars.csv", tmp_path / "survey"
    state = output / ".survey" / "source.json"  # which holds an absolute path
    state.write_text(json.dumps(json.loads(state.read_text()) | {"path": str(catalog)}))
    held = np.load(tmp_path / "survey.npz")["clusters"]

    def check(result):
        for name in held.dtype.names:
            np.testing.assert_array_equal(np.asarray(result.clusters[name]), held[name])
        around = result.around(1)
        assert np.sum(around.probability >= 0.5) == np.sum(around.labels == 1) == held["n_stars"][0]
        assert len(around.cores) > 0

    check(read_result(output))
    check(survey.find_clusters(catalog, output, method="comoving", scheduler=client))


def test_a_survey_finds_its_catalog_after_it_has_moved_alone(release, client, tmp_path_factory):
    survey.find_clusters(release / "stars.fits", release / "out", scheduler=client, **OPTIONS)
    moved = (release / "out").rename(tmp_path_factory.mktemp("elsewhere") / "out")
    assert np.sum(read_result(moved).around(2).labels == 2) == 52


def test_a_survey_finds_its_catalog_after_both_have_moved(release, client, tmp_path_factory):
    survey.find_clusters(release / "stars.fits", release / "out", scheduler=client, **OPTIONS)
    assert release.name not in (release / "out" / "clusters.ecsv").read_text()
    moved = release.rename(tmp_path_factory.mktemp("elsewhere") / "moved")
    assert np.sum(read_result(moved / "out").around(2).labels == 2) == 52
    survey.find_clusters(moved / "stars.fits", moved / "out", scheduler=client, **OPTIONS)


def test_an_earlier_versions_tiles_are_kept_with_a_note(release, client):
    state = release / "out" / ".survey" / "job.json"
    before = json.loads(state.read_text())
    del before["false_alarm"]  # as if the option had come later
    state.write_text(json.dumps(before | {"the version of starclust": "0.9"}))
    arguments = release / "stars.fits", release / "out"
    with pytest.raises(InputError, match="a change in false_alarm"):
        survey.find_clusters(*arguments, method=starclust.Multiscale(false_alarm=0.2), **OPTIONS)
    with pytest.warns(starclust.StarclustWarning, match="searched by starclust 0.9, and are kept"):
        survey.find_clusters(*arguments, scheduler=client, **OPTIONS)


@pytest.mark.parametrize(
    ("name", "edit", "fault"),
    [
        ("clusters.reg", lambda data: data[: data.rindex(b"polygon")], "do not belong together"),
        ("members.fits", lambda data: data[:7000], "damaged"),
        (
            "tiles.ecsv",
            lambda data: data.replace(b"format_version: 1", b"format_version: 9"),
            "Upgrade",
        ),
    ],
)
def test_damage_is_noticed(name, edit, fault, release):
    path = release / "out" / name
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(InputError, match=fault):
        read_result(release / "out")


def test_known_clusters_name_the_detections_without_a_new_search(release, client, monkeypatch):
    monkeypatch.setattr(tile_search, "_search", None)
    known = Table(
        rows=[("Far", 200, 0), ("B}é", 91, 54.2), ("Faint", 89.5, 53.6), ("A", 90, 54)],
        names=["name", "ra", "dec"],
    )
    arguments = release / "stars.fits", release / "out"
    made = survey.find_clusters(*arguments, known=known, scheduler=client, **OPTIONS)
    (release / "out" / "clusters.reg").write_text("# saved again by ds9")
    for result in (made, read_result(release / "out")):
        assert result.regions[1].vertices.ra.deg.tolist() == made._rings[1].vertices[:, 0].tolist()
        assert result.clusters["name"].tolist() == ["A", "B}é"]
        assert result.missed["name"].tolist() == ["Faint"]
        assert result.regions[0].meta["text"] == "1 A"
        assert "Known but not found: Faint" in repr(result)


def test_a_cluster_is_inspected_from_the_files_that_hold_its_surroundings(
    client, tmp_path, monkeypatch
):
    (tmp_path / "in").mkdir()
    near, far = disc(CORNER, 1.5, 3000, [(*CORNER, 0.03, 150)]), disc((135, 19.47), 1, 500, seed=1)
    for name, part in {"a": far, "b": near[:1000], "c": near[1000:]}.items():
        part.write(tmp_path / "in" / f"{name}.fits")
    options = {"background": "global", "method": "svt", "scheduler": client}
    survey.find_clusters(tmp_path / "in", tmp_path / "out", **options)
    result, read, reader = read_result(tmp_path / "out"), set(), pieces.FilePiece.read
    monkeypatch.setattr(pieces.FilePiece, "read", lambda *a: read.add(a[0].path.stem) or reader(*a))
    for path in (tmp_path / "out" / "tiles").iterdir():
        if path.stem != result.clusters["tile"][0]:
            path.unlink()
    around = result.around(1)
    assert read == {"b", "c"}

    table, members = around._findings.table, Table.read(tmp_path / "out" / "members.fits")
    assert (
        table["survey_row"][around.labels == 1].tolist()
        == members["row"][members["cluster_id"] == 1].tolist()
    )
    assert np.array_equal(table["source_id"], near["source_id"][table["survey_row"] - len(far)])
    apart = centers(near).separation(sky(CORNER))
    assert len(table) == pytest.approx(
        np.sum(apart < min(15 * result.clusters["r_eq"][0], 1.5 * u.deg)), rel=0.02
    )
    assert u.isclose(
        np.nanmedian(around.density.background), 3000 / (np.pi * (90 * u.arcmin) ** 2), rtol=0.1
    )
    (row,) = analysis.inspect(around, cluster=1).clusters
    assert u.isclose(row["r_half"], 1.177 * 0.03 * u.deg, rtol=0.2)

    with pytest.raises(InputError, match="no cluster 99"):
        result.around(99)
    with pytest.raises(InputError, match="does not have the rows"):
        result.around(1, catalog=disc(CORNER, 1.5, 3650))
