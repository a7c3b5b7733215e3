"""Text that is read in blocks, against astropy's reading of all of it."""

import gzip
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import MaskedColumn, Table, vstack

from starclust import InputError
from starclust._io import files, from_arrow, read_table, stream_table
from starclust._io.text import blocks

N = 600


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "SHORT", 0)
    monkeypatch.setattr(blocks, "HEAD", 3000)
    monkeypatch.setattr(blocks, "BLOCK", 4000)


def stars(n=N):
    rng, late = np.random.default_rng(5), np.arange(n) < n // 2
    table = Table(
        {
            "source_id": 2**62 + np.arange(n),
            "designation": [f"Gaia DR3 {k}, é" for k in range(n)],
            "ra": rng.uniform(50, 51, n),
            "dec": rng.uniform(20, 21, n),
            "mag": MaskedColumn(rng.uniform(9, 20, n), dtype="f4", mask=rng.random(n) < 0.2),
            "transits": MaskedColumn(np.arange(n) % 9, dtype="i2", mask=late),
            "variable": rng.random(n) < 0.5,
            "code": [f"{k:03}" for k in range(n)],
        },
        units={"ra": "deg", "dec": "deg"},
        meta={"RELEASE": "DR3"},
    )
    table["ra"].meta["ucd"] = "pos.eq.ra"
    return table


def packed(tmp_path, table, **options):
    table.write(tmp_path / "plain", **options)
    text = (tmp_path / "plain").read_bytes().replace(b",,", b",null,")
    (tmp_path / "stars.csv.gz").write_bytes(gzip.compress(text))
    return tmp_path / "stars.csv.gz"


def assert_same(found, expected):
    assert found.colnames == expected.colnames
    for name in found.colnames:
        assert found[name].tolist() == expected[name].tolist()
        assert found[name].unit == expected[name].unit
        assert found[name].dtype.kind == "U" or found[name].dtype == expected[name].dtype


@pytest.mark.parametrize("delimiter", [",", " "])
def test_ecsv_keeps_its_types_units_and_metadata(tmp_path, delimiter):
    path = packed(tmp_path, stars(), format="ascii.ecsv", delimiter=delimiter)
    table = read_table(path)
    assert_same(table, stars())
    assert (table.meta["RELEASE"], table["ra"].meta["ucd"]) == ("DR3", "pos.eq.ra")
    chunks = list(stream_table(path, lambda sample: ["dec", "transits", "ra"]))
    assert len(chunks) > 10
    assert_same(vstack(chunks), stars()["ra", "dec", "transits"])
    assert_same(read_table(path, rows=np.array([0, 77, N - 1])), stars()[[0, 77, N - 1]])


def test_ecsv_is_read_only_as_far_as_the_last_row_wanted(tmp_path):
    stars().write(tmp_path / "a.ecsv")
    with (tmp_path / "a.ecsv").open("a") as file:
        file.write("1 " * 9 + "\n")
    assert_same(read_table(tmp_path / "a.ecsv", rows=np.array([5, 300])), stars()[[5, 300]])
    with pytest.raises(InputError, match="cells where 8 are expected"):
        read_table(tmp_path / "a.ecsv")


def test_rows_are_numbered_alike_whichever_columns_are_read(tmp_path):
    lines = [f"{k},{'' if k % 7 else 1.5},{k}.5" for k in range(3000)]
    lines[1000:1000] = [",,", "# a remark", "id,rare,x", "---,---,---", ""]
    (tmp_path / "a").write_text("\n".join(["id,rare,x", *lines, ""]))
    assert read_table(tmp_path / "a")["id"].tolist() == list(range(3000))
    rare = read_table(tmp_path / "a", choose=lambda sample: ["rare"])["rare"]
    assert np.flatnonzero(~rare.mask).tolist() == list(range(0, 3000, 7))


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("007", "A12", ["007", "A12"]),
        ("1", "1.5", [1.0, 1.5]),
        ("", "text", [None, "text"]),
        ("NA", "text", ["NA", "text"]),
        ("1", "true", ["1", "true"]),
        ("1", str(10**22 + 1), ["1", str(10**22 + 1)]),
        ("999", '"1,234"', [999, 1234]),
        ("a", '"two\nlines"', ["a", "two\nlines"]),
    ],
)
def test_a_late_cell_can_change_the_type_of_a_column(tmp_path, early, late, expected):
    rows = [f"1.5,2.5,{cell}\n" for cell in [early] * 1000 + [late] * 1000]
    (tmp_path / "a").write_text("".join(["x,y,v\n", *rows]))
    assert read_table(tmp_path / "a")["v"].tolist() == [v for v in expected for _ in range(1000)]


def test_a_fault_names_its_line(tmp_path):
    (tmp_path / "a").write_text("x,y\n" + "1.5,2.5\n" * 2000 + "1,2,3\n1.5,2.5\n")
    with pytest.raises(InputError, match=r"Cannot read .*line 2,002 has 3 cells"):
        list(stream_table(tmp_path / "a"))


def test_only_the_chosen_columns_are_held(tmp_path, monkeypatch):
    text = (
        ",".join(["x", "y", *(f"c{k}" for k in range(20))]) + "\n" + ("1.5," * 21 + "2\n") * 50_000
    )
    (tmp_path / "a").write_bytes(gzip.compress(text.encode()))
    monkeypatch.setattr(blocks, "BLOCK", 50_000)
    monkeypatch.setattr(files, "MAX_UNPACKED", len(text) // 2)
    next(stream_table(tmp_path / "a"))  # for the imports
    tracemalloc.start()
    try:
        assert len(read_table(tmp_path / "a", choose=lambda sample: ["x"])) == 50_000
        assert tracemalloc.get_traced_memory()[1] < len(text) / 2
    finally:
        tracemalloc.stop()


def test_other_formats_come_whole(tmp_path):
    stars(5)["ra", "dec"].write(tmp_path / "a.fits")
    assert [len(chunk) for chunk in stream_table(tmp_path / "a.fits")] == [5]
    assert read_table(tmp_path / "a.fits", rows=np.array([3]))["ra"][0] == stars(5)["ra"][3]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([1, None, 3, 2**62 + 1], pa.int64()),
        ([1.5, None, 3.0, 4.0], pa.float32()),
        ([True, None, False, True], pa.bool_()),
        ([None] * 4, pa.null()),
        *[(["a", None, "", "bcd"], kind) for kind in (pa.string(), pa.large_string())],
        (["a", None, "é" * 20, "b"], pa.string_view()),
        (["a", None, "a", "b"], pa.dictionary(pa.int8(), pa.string())),
    ],
)
def test_columns_of_arrow_in_chunks_and_slices(values, kind):
    array = pa.array(values * 5, kind)
    for column in (array, array[9:14], array[:0], pa.chunked_array([array[1:], array[:3]])):
        assert from_arrow(column).tolist() == column.to_pylist()
