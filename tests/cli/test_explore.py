"""The method auto, explore, and the inspection of a stored result."""

import re
import shutil
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

import starclust
from starclust import InputError, simulate
from starclust._catalog import load_catalog
from starclust._cli import main, make_parser, options
from starclust._search.choice import Automatic, choose
from starclust._search.find import Search
from starclust._search.result import FILES
from starclust.analysis._report import digest

INSPECTION = {"inspection.ecsv", "subclusters.ecsv", "membership.fits", "cluster_1.png"}


@pytest.fixture(scope="module")
def stars():
    cluster = simulate.Gaussian(n_stars=120, size=1 * u.arcmin, distance=500 * u.pc)
    sky = {"size": 30 * u.arcmin, "center": SkyCoord(30, 40, unit="deg")}
    return Table(simulate.field(cluster, n_stars=600, astrometry=True, seed=1, **sky))


@pytest.fixture(autouse=True)
def folder(stars, tmp_path, monkeypatch):
    monkeypatch.setattr("starclust._plotting.figures._DPI", 30)
    monkeypatch.chdir(tmp_path)
    stars.write("stars.ecsv")


@pytest.fixture
def run(capsys):
    return lambda command: (main(command.split()), *capsys.readouterr())


@pytest.fixture
def searches(monkeypatch):
    made, search = [], Search.run_choice
    monkeypatch.setattr(Search, "run_choice", lambda *args: made.append(1) or search(*args))
    return made


def names_in(directory):
    return {path.name for path in Path(directory).iterdir()}


def blank(stars, n_kept):
    stars["pmra"][n_kept:] = stars["pmdec"][n_kept:] = stars["parallax"][n_kept:] = np.nan


@pytest.mark.parametrize(
    ("change", "method", "reason"),
    [
        (lambda stars: None, "comoving", "every star"),
        (lambda stars: blank(stars, 360), "comoving", "360 of 720"),
        (lambda stars: blank(stars, 359), "multiscale", "only 359 of 720"),
        (lambda stars: blank(stars, 0), "multiscale", "no usable"),
        (lambda stars: stars.remove_column("pmdec"), "multiscale", "no usable"),
        (lambda stars: stars.remove_rows(slice(19, None)), "multiscale", "only 19"),
        (lambda stars: stars["pmra"].fill(1), "multiscale", "same value"),
        (lambda stars: setattr(stars["pmra"], "unit", u.kg), "multiscale", "cannot be used"),
    ],
)
def test_auto_takes_motions_only_if_most_stars_have_them(stars, change, method, reason):
    change(stars := stars.copy())
    catalog = load_catalog(stars)
    choice = Automatic().choose(catalog, catalog.rows)
    assert choice.finder._name == method
    assert reason in choice.reason


def test_auto_judges_the_selected_rows_and_records_its_choice(stars):
    stars = stars.copy()
    blank(stars, 400)
    stars["row"] = np.arange(len(stars))
    result = starclust.find_clusters(stars, method="auto", where="row >= 300")
    assert result.clusters.meta["method"] == "multiscale"
    assert "The method is multiscale, because only 100 of 420 stars" in repr(result)


def test_auto_refuses_an_option_that_its_choice_lacks(stars):
    catalog = load_catalog(stars)
    with pytest.raises(InputError, match="--detail is not one of its options"):
        Automatic({"detail": 2}).choose(catalog, catalog.rows)


def test_explore_searches_once_and_ends_with_its_table(run, stars, searches):
    Path("known.csv").write_text("name,ra,dec\nOurs,30.0,40.0\n")
    status, out, err = run("explore stars.ecsv -o out --known known.csv --false-alarm 0.01")
    assert (status, err, len(searches)) == (0, "", 1)
    assert names_in("out") == {*FILES, *INSPECTION, "report.html"}
    result = starclust.read_result("out")
    assert result.clusters.meta["method"] == "comoving"
    assert result.clusters.meta["parameters"]["false_alarm"] == 0.01

    headings, _, _, cells = (line.split() for line in out.splitlines()[-4:])
    row = dict(zip(headings, cells, strict=False))
    assert row["name"] == "Ours"
    assert int(row["members"]) == np.count_nonzero(result.labels)
    assert float(row["radius"]) == pytest.approx(1.177, rel=0.15)
    assert float(row["distance"]) == pytest.approx(500, rel=0.03)

    before = Path("out/report.html").read_bytes()
    assert run("inspect out --overwrite --color phot_g_mean_mag")[0] == 0
    assert Path("out/report.html").read_bytes() != before


def test_explore_without_the_extra_writes_the_rest(run, stars, monkeypatch):
    stars["ra", "dec"].write("positions.csv")
    monkeypatch.setitem(sys.modules, "bokeh", None)
    status, out, err = run("explore positions.csv -o out")
    assert status == 0
    assert names_in("out") == {*FILES, *INSPECTION}
    assert ".[report]" in err
    assert "Ages: none" in out
    headings, _, _, cells = (line.split() for line in out.splitlines()[-4:])
    row = dict(zip(headings, cells, strict=False))
    assert float(row["members"]) == pytest.approx(120, rel=0.15)
    assert float(row["radius"]) == pytest.approx(1.177, rel=0.15)


@pytest.mark.parametrize(
    ("flags", "is_searched_by_color"),
    [("", False), ("--method comoving", True), ("--age 1Gyr", True)],
)
def test_bands_for_the_ages_leave_an_automatic_search_alone(flags, is_searched_by_color, stars):
    words = f"explore stars.ecsv -o out --bands g=sdss_g r=sdss_r {flags}".split()
    args = make_parser(words).parse_args(words)
    finder = choose(options.finder(args), load_catalog(stars), np.arange(len(stars))).finder
    assert isinstance(finder, starclust.Comoving)
    assert bool(finder.bands) == is_searched_by_color


def test_a_flagged_age_is_marked_as_not_reliable(run):
    cluster = simulate.King(n_stars=200, size=2 * u.arcmin, age=1 * u.Gyr)
    sky = {"size": 0.7 * u.deg, "center": SkyCoord(100, 10, unit="deg")}
    table = simulate.field(cluster, n_stars=1500, astrometry=True, seed=1, **sky)
    members = table["true_cluster"] == 1
    for name in ("phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag"):
        table[name][members] = table[name][~members][: members.sum()]
    table.write("mixed.ecsv")
    *_, headings, _, _, cells, last = run("explore mixed.ecsv -o out")[1].splitlines()
    assert cells.split()[headings.split().index("age")].endswith("?")
    assert last.startswith("A value with ? is not reliable")
    assert "are not reliable" in run("inspect out --overwrite")[1]


def test_a_field_without_clusters_gets_a_page(run, stars):
    stars[stars["true_cluster"] == 0].write("field.ecsv")
    status, out, _ = run("explore field.ecsv -o out")
    assert status == 0
    assert out.endswith("No clusters among 600 stars (comoving)\n")
    assert "No cluster was found" in Path("out/report.html").read_text("utf-8")


def test_three_columns_are_searched_in_space_but_not_explored(run):
    Table(simulate.field(n_stars=300, ndim=3, seed=1)["x", "y", "z"]).write("cube.ecsv")
    assert "(nn)" in run("find cube.ecsv -o out --columns x y z --background global")[1]
    assert "two dimensions" in run("explore cube.ecsv -o other --columns x y z")[2]


def test_a_fault_of_the_inspection_does_not_cost_the_search(run):
    status, _, err = run("explore stars.ecsv -o out --method multiscale --color absent")
    assert status == 1
    assert "The search is saved" in err
    assert names_in("out") == set(FILES)


def test_a_stored_result_is_inspected_as_its_catalog_would_be(run, stars, searches):
    assert run("inspect stars.ecsv -o direct")[0] == run("find stars.ecsv -o out")[0] == 0
    expected = QTable.read("direct/inspection.ecsv")
    assert expected["astrometric_p_value"][0] < 0.01  # which takes the motions of the field

    def check(command, output):
        assert run(command)[::2] == (0, "")
        found = QTable.read(f"{output}/inspection.ecsv")
        for name in ("astrometric_p_value", "pmra", "n_members", "r_half"):
            assert u.allclose(found[name], expected[name], rtol=1e-6)

    check("inspect out", "out")
    assert names_in("out") == {*FILES, *INSPECTION}

    # The catalogue is replaced by one in another order, which must not be taken for it.
    shutil.move("stars.ecsv", "moved.ecsv")
    stars[::-1].write("stars.ecsv")
    check("inspect out --catalog moved.ecsv -o second", "second")
    assert "not the catalogue" in run("inspect out --catalog stars.ecsv -o third")[2]
    status, _, err = run("inspect out -o third")
    assert status == 0
    assert "without its catalogue" in err
    assert len(searches) == 2

    assert "(--method, --where)" in run("inspect out --method nn --where ra>0 --overwrite")[2]


def test_a_result_finds_its_catalog_after_both_have_moved_and_names_no_other_folder(run, tmp_path):
    Path("private/data").mkdir(parents=True)
    shutil.move("stars.ecsv", "private/data")
    assert run("explore private/data/stars.ecsv -o private/runs/out --method counts")[0] == 0
    for path in Path("private/runs/out").iterdir():
        assert tmp_path.name.encode() not in path.read_bytes()
    recorded = Table.read("private/runs/out/clusters.ecsv").meta["source"]["path"]
    assert recorded == "../../data/stars.ecsv"

    # A copy that is written elsewhere leads to the catalogue too.
    shutil.move("private", "shared")
    starclust.read_result("shared/runs/out").write("copy")
    assert run("inspect copy")[::2] == (0, "")


def test_no_pages_are_written_beside_another_search(run):
    assert run("find stars.ecsv -o out --method counts")[0] == 0
    status, _, err = run("inspect stars.ecsv -o out")
    assert status == 1
    assert "another search" in err
    assert names_in("out") == set(FILES)


def test_the_manual_and_the_report_explain_the_same_flags():
    page = Path(__file__).parents[2] / "docs" / "reference" / "columns.rst"
    tables = page.read_text("utf-8").partition("Flags\n-----")[2]
    flags = set(re.findall(r"(?m)^``(\w+)``  ", tables))
    assert flags == {*digest.SEARCH_FLAGS, *digest.FLAGS}
