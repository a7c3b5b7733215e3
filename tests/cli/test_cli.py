"""The verbs find and demo, and what all verbs share."""

import dataclasses
import errno
import os
import signal
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
import regions
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import starclust
from starclust import _plotting, simulate
from starclust._cli import VERBS, main, make_parser, options
from starclust._finders import POSITIONAL as METHODS
from starclust._finders import PURPOSES
from starclust._search.result import FILES

CENTER = SkyCoord(30, 40, unit="deg")


@pytest.fixture(scope="module")
def stars():
    cluster = simulate.Gaussian(n_stars=200, size=0.7 * u.arcmin)
    return simulate.field(cluster, n_stars=1200, size=30 * u.arcmin, center=CENTER, seed=1)


@pytest.fixture
def run(stars, tmp_path, monkeypatch, capsys):
    """Run a command beside stars.ecsv; return its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    stars.write("stars.ecsv")

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def parse(flags):
    return make_parser().parse_args(["find", "stars.ecsv", "-o", "out", *flags.split()])


def snapshot(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_has_help(run, verb):
    status, out, _ = run(f"{verb} --help")
    assert status == 0
    assert out.startswith(f"usage: starclust {verb}")


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "starclust", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "astropy", "matplotlib", "scipy"}


def test_version(run):
    assert run("--version") == (0, f"starclust {starclust.__version__}\n", "")


def test_demo_finds_what_it_simulated(run, tmp_path):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert set(snapshot(tmp_path / "demo")) > {*FILES, "report.html", "cluster_2.png"}
    assert "Ages: from phot_" in out
    lines = out.splitlines()
    truth = np.array([line.split() for line in lines[4:6]], float)
    assert lines[-5].split()[1:7] == ["ra", "dec", "members", "radius", "distance", "age"]
    found = np.array([line.split()[1:7] for line in lines[-2:]], float)
    np.testing.assert_allclose(found[:, :2], truth[:, :2], atol=0.5 / 60)
    np.testing.assert_allclose(found[:, [2, 4]], truth[:, 2:4], rtol=0.1)  # members and distance
    np.testing.assert_allclose(np.log10(found[:, 5] / truth[:, 4]), 0, atol=0.3)


def test_find_gives_what_python_gives_and_notes_warnings(run, stars):
    stars = stars.copy()
    stars["ra"][7] = np.nan
    stars.write("gap.ecsv")
    status, out, err = run("find gap.ecsv -o out --method nn --j 15 --background global")
    with pytest.warns(starclust.StarclustWarning):
        expected = starclust.find_clusters(
            stars, method=starclust.NearestNeighbor(j=15), background="global"
        )
    assert status == 0
    assert out.startswith(f"{expected!r}\nWrote")
    assert "Position: ra, dec" in out
    assert err.startswith("starclust: note: ")
    assert err.count("\n") == 1
    np.testing.assert_array_equal(starclust.read_result("out").labels, expected.labels)


def test_every_finder_option_has_a_flag(run):
    fields = {field.name for finder in METHODS.values() for field in dataclasses.fields(finder)}
    flags = run("find --help")[1].replace(",", " ").split()
    assert {"--" + name.replace("_", "-") for name in fields} <= set(flags)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", starclust.Multiscale()),
        ("--ndim 3 --j 8", starclust.NearestNeighbor(j=8)),
        (
            "--false-alarm 0.01 --min-members 7",
            starclust.Multiscale(false_alarm=0.01, min_members=7),
        ),
        ("--method counts --bin-size 2arcmin", starclust.StarCounts(bin_size=2 * u.arcmin)),
        (
            "--method counts --bin-size 2 5 --smooth",
            starclust.StarCounts(bin_size=(2, 5), smooth=True),
        ),
        ("--method svt --nsigma 0.5", starclust.Voronoi(smooth=True, nsigma=0.5)),
        ("--method mst --cutoff 30arcsec", starclust.MinimumSpanningTree(cutoff=30 * u.arcsec)),
        ("--method mst --cutoff most-groups", starclust.MinimumSpanningTree(cutoff="most-groups")),
    ],
)
def test_flags_make_the_finder(flags, expected):
    assert options.finder(parse(flags)) == expected


@pytest.mark.parametrize(("text", "value"), [("0.05", 0.05), ("g=0.2,r=0.1", {"g": 0.2, "r": 0.1})])
def test_the_reddening_is_one_number_or_one_for_each_column(text, value):
    args = parse(f"--method isochrone --bands g=sdss_g r=sdss_r --reddening {text}")
    assert options.finder(args).reddening == value


def test_flags_of_the_catalog_and_the_background():
    given = options.search_options(parse("--background 1.5/arcmin2 --unit hourangle deg --hdu 2"))
    del given["method"]
    assert given == {"background": 1.5 / u.arcmin**2, "unit": ("hourangle", "deg"), "hdu": 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("stars.ecsv --j 5", "--j is not an option of the method multiscale"),
        ("stars.ecsv --method nn --j 0", "j"),
        ("stars.ecsv --method counts --bin-size 2", "unit"),
        ("stars.ecsv --threads 0", "threads"),
        ("stars.ecsv --plot-cutoff", "--method mst"),
        ("stars.ecsv --on-image", "--wcs"),
        ("stars.ecsv --on-image absent.fits", "absent.fits"),
        ("stars.ecsv --known absent.csv", "absent.csv"),
        ("stars.ecsv --footprint absent.reg", "absent.reg"),
    ],
)
def test_bad_input_gives_one_line(run, tmp_path, arguments, message):
    status, _, err = run(f"find -o out {arguments}")
    assert (status, err.count("\n")) == (1, 1)
    assert err.startswith("starclust: error: ")
    assert message in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("flag", ["--bin-size 2furlongs", "--background lokal", "--cutoff brake"])
def test_values_that_cannot_be_parsed_are_quoted(run, flag):
    status, _, err = run(f"find stars.ecsv -o out {flag}")
    assert status == 2
    assert f"{flag.split()[1]!r} is not" in err


@pytest.mark.parametrize("command", ["inspect stars.ecsv", "find stars.ecsv -o out --jj", "fnid"])
def test_flags_that_cannot_be_parsed_give_one_line(run, command):
    status, _, err = run(command)
    assert (status, err.count("\n")) == (2, 1)
    assert err.startswith("starclust: error: ")
    assert "--help" in err


@pytest.mark.parametrize("verb", ["inspect", "explore"])
def test_three_dimensions_are_refused_before_the_catalog_is_opened(run, verb):
    status, _, err = run(f"{verb} absent.csv -o out --ndim 3")
    assert status == 1
    assert "two dimensions" in err


def test_the_advice_on_memory_suits_the_input(run, monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr("starclust._search.find.find_clusters", exhaust)
    fits.writeto("image.fits", np.zeros((64, 64)))
    assert "starclust survey" in run("find stars.ecsv -o out")[2]
    advice = run("find image.fits -o out")[2]
    assert "Out of memory" in advice
    assert "survey" not in advice


def test_compare_gives_each_method_its_flags(run, monkeypatch):
    def stop(catalog, methods):
        raise starclust.InputError(repr(methods))

    monkeypatch.setattr("starclust._compare.compare_methods", stop)
    flags = "--methods nn isochrone --j 9 --bands g=sdss_g r=sdss_r --min-members 7"
    bands = {"g": "sdss_g", "r": "sdss_r"}
    expected = [
        starclust.NearestNeighbor(j=9, min_members=7),
        starclust.IsochroneFilter(bands=bands, min_members=7),
    ]
    assert repr(expected) in run(f"compare stars.ecsv -o out {flags}")[2]
    assert "--j is not an option" in run("compare stars.ecsv -o out --methods mst svt --j 9")[2]


def test_the_help_describes_every_method_and_shows_defaults(run):
    text = " ".join(run("find --help")[1].split())
    assert set(PURPOSES) == {"auto", *starclust._finders.METHODS}
    places = [text.index(f"{name} {purpose}") for name, purpose in PURPOSES.items()]
    assert places == sorted(places)
    assert f"(default: {starclust.NearestNeighbor().j})" in text
    assert "--ndim" not in run("survey --help")[1]


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out").mkdir()
    for name in FILES:
        (tmp_path / "out" / name).write_text("earlier")
    return tmp_path / "out"


def test_existing_files_are_checked_before_the_catalog_is_opened(run, earlier):
    status, _, err = run("find absent.csv -o out")
    assert status == 1
    assert "--overwrite" in err
    assert run("find stars.ecsv -o out --overwrite")[0] == 0
    assert len(starclust.read_result(earlier).clusters) == 1


@pytest.mark.parametrize(
    ("fault", "expected", "message"),
    [
        (OSError(errno.ENOSPC, "No space left"), 1, f"No space left: out{os.sep}overview.png"),
        (MemoryError(), 1, "Out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (signal.SIGTERM, 143, ""),
    ],
    ids=repr,
)
def test_trouble_while_writing_spares_the_earlier_result(
    run, earlier, monkeypatch, fault, expected, message
):
    def fail(_):
        if isinstance(fault, BaseException):
            raise fault
        signal.raise_signal(fault)

    monkeypatch.setattr(_plotting, "overview", fail)
    status, _, err = run("find stars.ecsv -o out --overwrite --method counts")
    assert status == expected
    assert message in err
    assert err.count("\n") <= 1
    assert snapshot(earlier) == dict.fromkeys(FILES, b"earlier")


def test_known_clusters_and_the_cutoff(run, tmp_path):
    (tmp_path / "known.csv").write_text("name,ra,dec\nOurs 1,30.0,40.0\nGone 2,30.2,40.15\n")
    flags = "--known known.csv --method mst --cutoff break --plot-cutoff"
    status, out, _ = run(f"find stars.ecsv -o out {flags}")
    assert status == 0
    assert " 1 Ours 1 " in out
    assert "text={1 Ours 1}" in (tmp_path / "out" / "clusters.reg").read_text()
    assert set(snapshot(tmp_path / "out")) == {*FILES, "cutoff.png"}
    result = starclust.read_result("out")
    names = {*result.clusters["name"], *result.missed["name"]}
    assert names - {""} == {"Ours 1", "Gone 2"}


def test_map_on_the_image_of_a_pixel_catalog(run, stars):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (30, 40)
    wcs.wcs.crpix, wcs.wcs.cdelt = (131, 151), (-0.002, 0.002)
    fits.writeto("image.fits", np.zeros((290, 270), np.int16), wcs.to_header())
    pixels = wcs.all_world2pix(stars["ra"], stars["dec"], 1)
    Table(pixels, names=("X_IMAGE", "Y_IMAGE")).write("pixels.csv")
    assert run("find pixels.csv -o out --wcs image.fits --on-image")[0] == 0
    density = fits.getdata("out/density_on_image.fits")
    assert density.shape == (290, 270)
    peak = np.unravel_index(np.nanargmax(density), density.shape)
    assert np.hypot(peak[0] - 150, peak[1] - 130) < 0.7 / 60 / 0.002


def test_overwriting_removes_only_the_optional_files_of_the_earlier_search(run, tmp_path):
    out = tmp_path / "out"
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30, "CRVAL2": 40})
    wcs.wcs.cdelt = -0.01, 0.01
    fits.writeto("image.fits", np.zeros((20, 20)), wcs.to_header())
    assert run("find stars.ecsv -o out --method mst --plot-cutoff --on-image image.fits")[0] == 0
    (out / "cutoff_kept.png").write_bytes((out / "cutoff.png").read_bytes())
    result = starclust.read_result(out)
    assert run("find stars.ecsv -o out --method counts --overwrite")[0] == 0
    assert set(snapshot(out)) == {*FILES, "cutoff_kept.png"}

    (tmp_path / "image.fits").rename(out / "density_on_image.fits")  # not written by starclust
    result.write(out, overwrite=True)
    assert set(snapshot(out)) == {*FILES, "cutoff_kept.png", "density_on_image.fits"}


def test_three_dimensions(run):
    cluster = simulate.Gaussian(n_stars=300, size=0.3, center=(2, -1, 3))
    simulate.field(cluster, n_stars=1500, ndim=3, seed=1).write("cube.ecsv")
    assert run("find cube.ecsv -o out --ndim 3")[0] == 0
    with fits.open("out/density.fits") as hdus:
        at = WCS(hdus[0].header).world_to_array_index_values(2, -1, 3)
        assert hdus["LABELS"].data[at] == 1
    result = starclust.read_result("out")
    members = result._findings.positions[result.labels == 1]
    assert result.regions[0].contains(regions.PixCoord(*members.T[:2])).all()


def test_a_closed_pipe_and_a_plain_terminal_do_not_cost_the_result(run, tmp_path):
    Table({"name": ["\u03b1 Per"], "ra": [30.0], "dec": [40.0]}).write("known.ecsv")
    reader, writer = os.pipe()
    os.close(reader)
    command = "-m starclust find stars.ecsv -o out --known known.ecsv"
    done = subprocess.run(
        [sys.executable, *command.split()],
        stdout=writer,
        stderr=subprocess.PIPE,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert starclust.read_result("out").clusters["name"][0] == "\u03b1 Per"
