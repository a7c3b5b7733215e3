"""Identifiers come out exactly as they went in, at any size of file and by any route."""

import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import MaskedColumn, Table

from starclust import NearestNeighbor, find_clusters
from starclust._catalog import load_catalog
from starclust._io import read_table
from starclust._io.stacking import stack_tables
from starclust._io.text import blocks
from starclust._storage.columns import from_hdu, to_hdu

N = 120
#: Odd numbers, which no float of this size can hold.
FIRST = {"int64": 5_290_000_000_000_000_459, "uint64": 2**63 + 1, "wider": 10**21 + 1}
RA, DEC = np.random.default_rng(1).uniform(50, 51, (2, N))


def digits(column):
    """The identifiers as text, after a round trip through members.fits; None for gaps."""
    stored = from_hdu(*to_hdu(Table({"row": np.arange(len(column))}), Table({"id": column})))["id"]
    return [None if cell is None else str(cell) for cell in stored.tolist()]


@pytest.fixture(params=["line by line", "one block", "many blocks"])
def parser(request, monkeypatch):
    if request.param != "line by line":
        monkeypatch.setattr(blocks, "SHORT", 0)
    if request.param == "many blocks":
        monkeypatch.setattr(blocks, "BLOCK", 700)


@pytest.mark.usefixtures("parser")
@pytest.mark.parametrize("first", [*FIRST.values(), 1001])
@pytest.mark.parametrize("gap", ["", " nan", "NaN ", " null", " ", "-999.0", "5.29e+18", "none?"])
def test_text_keeps_every_digit_whatever_stands_in_a_gap(first, gap, tmp_path):
    ids = [str(first + 2 * k) for k in range(N)]
    cells = [gap if 40 <= k < 90 else cell for k, cell in enumerate(ids)]
    rows = [f"{ra:.5f},{cell},{dec:.5f}\n" for ra, cell, dec in zip(RA, cells, DEC, strict=True)]
    (path := tmp_path / "stars.csv").write_text("ra,id,dec\n" + "".join(rows))
    kept = np.r_[0:40, 90:N]
    for rows in (None, np.array([3, 50, 51, 52, 100])):
        column = read_table(path, rows=rows)["id"]
        place = np.arange(N) if rows is None else rows
        found = np.array(digits(column))[np.isin(place, kept)]
        if first < 2**53 and gap[-1:].isdigit():  # short numbers beside a float are floats, exactly
            found = [cell.removesuffix(".0") for cell in found]
        assert list(found) == [ids[k] for k in place if k in kept]


@pytest.mark.usefixtures("parser")
@pytest.mark.parametrize("separator", [",", ", ", ";", "|", "\t", "  "])
@pytest.mark.parametrize("gap", [None, "-999.0"])
@pytest.mark.parametrize("order", ["id ra dec", "ra dec id"])
def test_leading_zeros_are_kept_even_if_only_the_last_row_has_one(separator, gap, order, tmp_path):
    ids = [*map(str, range(100, 99 + N)), "007"]
    ids[-2] = gap or ids[-2]
    columns = {"id": ids, "ra": [f"{x:09.5f}" for x in RA], "dec": [f"{x:.5f}" for x in DEC]}
    rows = zip(*([name, *columns[name]] for name in order.split()), strict=True)
    (path := tmp_path / "stars").write_text("".join(separator.join(row) + "\n" for row in rows))
    table = read_table(path)
    assert digits(table["id"]) == ids
    assert table["ra"].dtype == float
    assert digits(read_table(path, rows=np.array([0, N - 1]))["id"]) == ["100", "007"]


@pytest.mark.usefixtures("parser")
def test_padded_numbers_are_still_selected_as_numbers_and_are_no_positions(tmp_path):
    rows = [f"{k:04d} {RA[k]:.5f} {DEC[k]:.5f} {k % 60:02d}\n" for k in range(N)]
    (path := tmp_path / "stars").write_text("".join(rows))
    for where, expected in {
        "col1 < 2": [0, 1],
        "col1 in (7, 8)": [7, 8],
        "col1 == '0009'": [9],
        "col1 & 127 == 100": [100],
    }.items():
        catalog = load_catalog(path, where=where, frame="icrs")
        assert catalog.rows.tolist() == expected
    assert catalog.columns == ("col2", "col3")
    assert catalog.table["col4"].tolist() == [k % 60 for k in range(N)]  # as minutes are written


def test_padded_numbers_are_compared_with_each_other_as_numbers(tmp_path):
    rows = [f"{RA[k]},{DEC[k]},{k:03d},0010,{k % 2:03d}\n" for k in range(N)]
    (path := tmp_path / "stars.csv").write_text("ra,dec,a,b,flag\n" + "".join(rows))
    assert load_catalog(path, where="a <= b").rows.tolist() == list(range(11))
    assert load_catalog(path, where="flag == False").rows.tolist() == list(range(0, N, 2))


def test_labels_that_are_only_partly_numbers_are_compared_as_text():
    table = Table({"ra": RA[:4], "dec": DEC[:4], "a": list("12U3"), "b": list("13U3")})
    assert load_catalog(table, where="a == b").rows.tolist() == [0, 2, 3]


def test_padded_numbers_serve_as_weights(tmp_path):
    rows = [f"{RA[k]},{DEC[k]},{k + 1:03d}\n" for k in range(N)]
    (path := tmp_path / "stars.csv").write_text("ra,dec,mass\n" + "".join(rows))
    result = find_clusters(path, method=NearestNeighbor(weights="mass"))
    assert result.clusters.meta["parameters"]["mean_weight"] == pytest.approx((N + 1) / 2)


@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
def test_padded_degrees_are_still_part_of_a_position(tmp_path):
    rows = [f"06 43 {k / 2:05.2f} 010 {k % 60:02d} 06.50\n" for k in range(N)]
    (path := tmp_path / "stars").write_text("".join(rows))
    first = load_catalog(path).positions[0]
    assert first == pytest.approx([15 * (6 + 43 / 60), 10 + 6.5 / 3600])


def masked_table():
    ids = MaskedColumn(FIRST["int64"] + 2 * np.arange(N), mask=np.arange(N) % 7 == 0)
    return Table({"ra": RA, "dec": DEC, "id": ids})


@pytest.mark.parametrize(
    "kind", ["fits", "votable", "parquet", "ascii.ecsv", "ascii.ipac", "ascii.csv", "ascii.basic"]
)
def test_every_format_keeps_identifiers_with_gaps(kind, tmp_path):
    table = masked_table()
    table.write(tmp_path / "stars", format=kind)
    assert digits(read_table(tmp_path / "stars")["id"]) == digits(table["id"])


@pytest.mark.parametrize("first", FIRST.values())
@pytest.mark.parametrize("route", ["objects", "nullable", "arrow", "decimals"])
def test_tables_in_memory_and_databases_keep_them(first, route, tmp_path):
    ids = [None if k % 7 == 0 else first + 2 * k for k in range(N)]
    if route == "decimals" or (first >= 2**64 and route != "objects"):
        column = pa.array([i and decimal.Decimal(i) for i in ids], pa.decimal128(38, 0))
        pq.write_table(pa.table({"ra": RA, "dec": DEC, "id": column}), source := tmp_path / "p")
    elif route == "arrow":
        source = pa.table({"ra": RA, "dec": DEC, "id": pa.array(ids, pa.uint64())})
    else:
        dtype = object if route == "objects" else "UInt64" if first >= 2**63 else "Int64"
        source = pd.DataFrame({"ra": RA, "dec": DEC, "id": pd.array(ids, dtype=dtype)})
    assert digits(load_catalog(source).table["id"]) == [i and str(i) for i in ids]


@pytest.mark.parametrize(
    ("other", "kind"),
    [
        (MaskedColumn([np.nan], mask=True), "i"),
        (MaskedColumn([""], mask=True), "i"),
        ([np.nan], "i"),
        (np.array([7], np.uint64), "i"),
        (np.array([2**63 + 1], np.uint64), "u"),
        ([-999.5], "U"),
        (["HD 1"], "U"),
    ],
)
def test_stacked_tables_keep_them(other, kind):
    first, second = masked_table()[["id"]], Table({"id": other})
    stacked = stack_tables([second, first, Table({"ra": [1.0]})])["id"]
    assert stacked.dtype.kind == kind
    assert digits(stacked) == [*digits(second["id"]), *digits(first["id"]), None]
    assert first["id"].dtype == np.int64
