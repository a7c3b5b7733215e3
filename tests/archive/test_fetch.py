"""fetch against a mock: what it asks, what it writes, and every way in which it can fail."""

import re
import shutil
import socket
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust import InputError, fetch_gaia
from starclust._archive import gaia
from starclust._catalog.astrometry import find_astrometry
from starclust._cli import main
from starclust._io import read_table

pytest.importorskip("pyvo")

M67 = SkyCoord(132.846, 11.814, unit="deg")


def cone(query):
    return [float(n) for n in re.search(r"CIRCLE\('ICRS', (.*?)\)", query)[1].split(",")]


def test_the_table_is_whole_ordered_and_credited(mock):
    stars = fetch_gaia("M67", radius=30 * u.arcmin, magnitude_limit=18.5)
    sent = mock.stars[np.argsort(mock.stars["SOURCE_ID"])]
    assert stars["source_id"].tolist() == sent["SOURCE_ID"].tolist()
    np.testing.assert_array_equal(stars["pmra"], sent["pmra"].filled(np.nan))
    assert stars["pmra"].unit == u.mas / u.yr
    assert len(find_astrometry(stars).names) == 9  # three each of values, errors and correlations

    count, query = mock.queries
    assert count.partition("FROM")[2] == query.partition("FROM")[2]
    assert cone(query) == [132.846, 11.814, 0.5]
    assert query.endswith("phot_g_mean_mag < 18.5000")
    assert stars.meta["query"] == query
    assert "DPAC" in stars.meta["credit"]
    assert mock.n_deleted == 2


@pytest.mark.parametrize(
    "target",
    [
        M67.galactic,
        (132.846, 11.814),
        (M67.ra.to(u.rad), M67.dec),
        "132.846, +11.814",
        "08:51:23.04 +11:48:50.4",
        "8 51 23.04 11 48 50.4",
        "8h51m23.04s 11d48m50.4s",
    ],
    ids=range(7),
)
def test_positions_need_no_resolver(mock, target):
    fetch_gaia(target)
    assert cone(mock.queries[0]) == pytest.approx([132.846, 11.814, 1], abs=1e-7)
    assert mock.names == []


def test_a_name_goes_to_the_resolver_and_never_into_the_query(mock):
    name = "M67')) OR 1=1 -- & ?"
    assert fetch_gaia(name).meta["query"] == fetch_gaia(M67).meta["query"]
    assert mock.names == [name]


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("", {}, "name of a target"),
        ("132.8", {}, "RA and Dec"),
        ("132.8 95", {}, "not a name or a position"),
        ("400 10", {}, "0 to 360"),
        ((np.nan, 0), {}, "finite"),
        (SkyCoord([1, 2], [3, 4], unit="deg"), {}, "one position"),
        (M67, {"radius": 1}, "with its unit"),
        (M67, {"radius": "1) OR (1=1"}, "with its unit"),
        (M67, {"radius": np.nan * u.deg}, "above 0"),
        (M67, {"radius": 60 * u.deg}, "at most 45"),
        (M67, {"magnitude_limit": "18 OR 1=1"}, "must be a number"),
        (M67, {"magnitude_limit": np.nan}, "must be a number"),
        (M67, {"url": "no address"}, "https://"),
    ],
    ids=range(13),
)
def test_bad_input_is_refused_before_any_query(mock, target, options, message):
    with pytest.raises(InputError, match=message):
        fetch_gaia(target, **options)
    assert mock.queries == []


@pytest.mark.parametrize("ending", ["fits", "ecsv", "vot", "csv"])
def test_each_format_keeps_the_ids_the_query_and_the_credit(mock, tmp_path, ending):
    path = tmp_path / f"m67.{ending}"
    url = mock.url.replace("//", "//me:secret@") + "/tap"
    assert main(["fetch", "132.8", "-11.8", "-o", str(path), "--url", url]) == 0
    assert cone(mock.queries[0]) == [132.8, -11.8, 1]
    assert read_table(path)["source_id"].tolist() == sorted(mock.stars["SOURCE_ID"])
    stored = Table.read(path, comment="#") if ending == "csv" else Table.read(path)
    text = " ".join(" ".join(np.hstack(list(stored.meta.values()))).split())
    assert mock.queries[1] in text
    assert gaia.CREDIT in text
    assert "secret" not in text
    if ending == "fits" and shutil.which("fitsverify"):
        subprocess.run(["fitsverify", "-q", path], check=True)


@pytest.mark.parametrize(
    ("fault", "arguments", "message"),
    [
        (None, "Nowhere 1", "'Nowhere 1' is not known"),
        ("resolver", "M67", "resolver did not answer"),
        (None, "M67 --max-rows 10", "holds 50 stars, and the limit is 10. Give a radius"),
        ("empty", "M67", "no stars"),
        (500, "M67", "error 500"),
        (404, "M67", "address of a TAP service"),
        ("failed", "M67", "No such table"),
        ("silent", "M67 --timeout 0.3", "timed out"),
        ("endless", "M67 --timeout 4", "timed out"),
        ("web page", "M67 --timeout 30", "is not TAP"),
        ("row limit", "M67", "counted 50 stars but sent 20"),
        ("unreported limit", "M67", "counted 50 stars but sent 20"),
        ("broken", "M67", "cut short"),
        ("rounded ids", "M67", "source_id"),
    ],
)
def test_a_failure_gives_one_line_and_no_file(mock, tmp_path, capsys, fault, arguments, message):
    mock.fault = fault
    assert main(["fetch", *arguments.split(), "-o", str(tmp_path / "new" / "stars.fits")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not any(tmp_path.iterdir())
    if "--max-rows" in arguments:
        assert len(mock.queries) == 1
    if fault in ("failed", "endless"):
        assert mock.n_deleted == 1


def test_a_name_is_looked_up_anew_each_time(mock):
    """A cache would also keep a wrong answer, such as a network's login page, for good."""
    fetch_gaia("M67")
    mock.fault = "resolver"
    with pytest.raises(InputError, match="resolver did not answer"):
        fetch_gaia("M67")
    assert mock.names == ["M67", "M67"]


def test_one_failed_look_at_a_job_is_not_the_end(mock):
    mock.fault = "hiccup"
    assert len(fetch_gaia(M67)) == 50


def test_an_archive_that_is_down():
    with socket.socket() as closed:  # it holds a port, and does not listen
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="cannot be reached"):
            fetch_gaia(M67, url=f"http://127.0.0.1:{closed.getsockname()[1]}/tap")


def test_the_output_and_the_extra_are_checked_first(mock, tmp_path, capsys, monkeypatch):
    (tmp_path / "m67.fits").write_text("mine")
    for name, message in [("m67.fits", "--overwrite"), ("m67", ".fits")]:
        assert main(["fetch", "M67", "-o", str(tmp_path / name)]) == 1
        assert message in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "pyvo", None)
    with pytest.raises(InputError, match=r"\[archive\]"):
        fetch_gaia("M67")
    assert mock.queries == mock.names == []


@pytest.mark.parametrize("text", ["132.85 \u221211.8", "132.85\xb0 -11.8\xb0"])
def test_a_typeset_position_is_no_name(mock, text):
    fetch_gaia(text)
    assert "132.85000000, -11.80000000" in mock.queries[0]
    assert not mock.names
