"""A directory holds one result, and no inspection of another."""

import shutil

import pytest
from storage.handmade import make_result
from storage.releases import unpack

from starclust import InputError, StarclustWarning, _storage, analysis, read_result

SEARCH = {"clusters.ecsv", "members.fits", "clusters.reg", "cores.reg", "density.fits"}
SEARCH |= {"overview.png"}
INSPECTION = {"inspection.ecsv", "subclusters.ecsv", "membership.fits", "cluster_1.png"}
#: How release 8986dda's reports begin.
OLD_REPORT = '<!DOCTYPE html>\n<meta name="generator" content="starclust 1.1.0, format version 1">'


def tree(directory):
    files = (path for path in directory.rglob("*") if path.is_file())
    return {path.relative_to(directory).as_posix(): path.read_bytes() for path in files}


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    from starclust._plotting import new_figure

    monkeypatch.setattr("starclust._plotting.overview", lambda *_, **__: new_figure(0.1, 0.1))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack("8986dda", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def other():
    return make_result()


@pytest.fixture(scope="module")
def inspection(release):
    return analysis.inspect(read_result(release / "comoving"))


@pytest.fixture
def out(release, tmp_path):
    """A result by motion with its inspection and report, as the release left them."""
    out = shutil.copytree(release / "comoving", tmp_path / "out")
    (out / "report.html").write_text(OLD_REPORT)
    return out


def test_overwriting_removes_all_that_an_earlier_run_wrote(out, release, other):
    shutil.copy(release / "image" / "stars.fits", out)
    shutil.copytree(release / "comoving", out / "cluster_3", ignore=lambda *_: SEARCH)
    other.write(out, overwrite=True)
    assert {path.name for path in out.iterdir()} == SEARCH


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_result_in_a_folder_named_for_a_cluster_stays_whole(release, tmp_path, other, overwrite):
    own = shutil.copytree(release / "comoving", tmp_path / "cluster_1")
    before = tree(own)
    other.write(tmp_path, overwrite=overwrite)
    assert tree(own) == before


def test_the_users_files_stay_though_they_have_our_names(tmp_path, other):
    names = {"report.html", "stars.fits", "tiles.ecsv", "cluster_2.png", "tiles/3-5.fits"}
    (tmp_path / "tiles").mkdir()
    for name in names:
        (tmp_path / name).write_text("mine")
    other.clusters.write(tmp_path / "inspection.ecsv")
    other.write(tmp_path, overwrite=True)
    assert set(tree(tmp_path)) == SEARCH | names | {"inspection.ecsv"}


def test_an_inspection_of_the_same_search_stays(out):
    read_result(out).write(out, overwrite=True)
    assert set(tree(out)) == SEARCH | INSPECTION | {"report.html"}


def test_a_result_is_not_put_beside_the_inspection_of_another(out, other):
    result = read_result(out)
    for name in SEARCH:
        (out / name).unlink(missing_ok=True)
    before = tree(out)
    with pytest.raises(InputError, match=r"inspection of another search.*--overwrite"):
        other.write(out)
    assert tree(out) == before
    result.write(out)
    assert before.items() <= tree(out).items()


def test_an_inspection_is_not_put_beside_another_result(inspection, release, tmp_path):
    out = shutil.copytree(release / "image", tmp_path / "out")
    before = tree(out)
    for write in (inspection.write, inspection.write_report):
        with pytest.raises(InputError, match=r"result of another search.*starclust inspect"):
            write(out)
        assert tree(out) == before
    with pytest.warns(StarclustWarning, match="now holds the one inspected"):
        inspection.write(out, overwrite=True)
    assert set(tree(out)) == SEARCH | INSPECTION
    assert read_result(out).clusters.meta["method"] == "comoving"


@pytest.mark.parametrize("keep_report", [False, True])
def test_a_report_can_stay_only_if_it_names_this_search(out, other, keep_report):
    clusters = read_result(out).clusters
    writers = {"inspection.ecsv": lambda path: _storage.write_ecsv(clusters, path)}
    for shown in (other.clusters, clusters):
        generator = _storage.report_generator(shown)
        (out / "report.html").write_text(f'<meta name="generator" content="{generator}">')
        _storage.write_inspection(
            out, writers, clusters, {}, overwrite=True, keep_report=keep_report
        )
        assert (out / "report.html").exists() == (keep_report and shown is clusters)
    assert not (out / "cluster_1.png").exists()
