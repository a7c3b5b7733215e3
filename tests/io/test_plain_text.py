"""Text tables as people save them, through either parser and in many blocks."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog
from starclust._io import read_table
from starclust._io.text import blocks

N = 30
RNG = np.random.default_rng(2)
POSITIONS = np.column_stack([RNG.uniform(83, 84, N), RNG.uniform(-6, -5, N)]).round(5)
HEADER = "name,ra,dec,mag\n"
ROWS = "".join(f"é{n},{x:.5f},{y:.5f},{10 + n / 8:.3f}\n" for n, (x, y) in enumerate(POSITIONS))
PLAIN = ROWS.replace("é", "s")
CLEAN = HEADER + PLAIN


@pytest.fixture(params=["lines", "arrow", "blocks"])
def save(request, tmp_path, monkeypatch):
    if request.param != "lines":
        monkeypatch.setattr(blocks, "SHORT", 0)
    if request.param == "blocks":
        monkeypatch.setattr(blocks, "BLOCK", 200)

    def save(content):
        path = tmp_path / "stars.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def with_line(text, index, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:index], line, *lines[index:]])


VARIANTS = {
    "clean": CLEAN,
    **{
        encoding: (HEADER + ROWS).encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "blanks and tabs": HEADER.replace(",", "\t\t") + PLAIN.replace(",", " \t"),
    "comma and blank": CLEAN.replace(",", ", "),
    "a list in one cell": CLEAN.replace("\ns", "\n" + "1.125;" * 20),
    "numbers in one cell": CLEAN.replace("\ns", "\n" + "1.125 " * 20),
    "dashes for units": with_line(CLEAN, 1, "-,-,-,-\n"),
    "padding with NULs": CLEAN.replace("s1,", "s1\0\0,"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "markdown": re.sub(r"(?m)^.+$", r"|\g<0>|", with_line(CLEAN, 1, "---,---,---,---\n")).replace(
        ",", "|"
    ),
    "semicolons, decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "blanks, decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + PLAIN.replace("\n", ",\n"),
    "title": "Stars in Orion, 2024\n\n" + CLEAN,
    "padded title": "Stars in Orion,,,\n,,,\n" + CLEAN,
    "title with numbers": "Night 2024 01 05 run 7\n" + CLEAN.replace(",", " "),
    "excel separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "sdss": "#Table1\n" + CLEAN,
    "commented header": "# four words stand here\n# " + CLEAN.replace(",", " "),
    "labelled header": "# columns: " + CLEAN.replace(",", " "),
    "sentence above the header": "RA and Dec list\n" + CLEAN.replace(",", " "),
    "commented header and units": "#" + HEADER + "#,deg,deg,mag\n" + PLAIN,
    "units row": HEADER + ",deg,deg,mag\n" + PLAIN,
    "empty rows": with_line(with_line(CLEAN, 9, ",,,\n"), 4, "\n  \n") + ",,,\n\n",
    "comment among rows": with_line(CLEAN, 9, "#s0,1.0,2.0,3.0\n"),
    "repeated header": with_line(CLEAN, 9, HEADER),
    "case and blanks": " Name , R.A. , DEC ,Mag\n" + PLAIN,
    "units in names": "name,RA (deg),Dec [°],mag\n" + PLAIN,
    "units in names, blanks": "name RA (deg) Dec (deg) mag\n" + PLAIN.replace(",", " "),
    "number as a name": "name,ra,dec,3.6\n" + PLAIN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace("83.", "\uff18\uff13\uff0e"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "fortran exponents": re.sub(r"(\d\.\d+)", r"\1D+00", CLEAN),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_same_result_as_the_clean_file(save, variant):
    catalog = load_catalog(save(VARIANTS[variant]))
    assert_array_equal(catalog.positions, POSITIONS)
    assert (len(catalog.table), len(catalog.table.colnames)) == (N, 4)
    assert_array_equal(catalog.table.columns[3], 10 + np.arange(N) / 8)


@pytest.mark.parametrize("null", ["", "null", "NULL", "NaN", "NA", "#N/A", "--", "INDEF", "?"])
@pytest.mark.parametrize("index", [1, 7])
def test_blank_cells_keep_their_row(save, null, index):
    with pytest.warns(StarclustWarning, match="1 of 31 rows") as caught:
        catalog = load_catalog(save(with_line(CLEAN, index, f"s,{null},{null},{null}\n")))
    assert len(caught) == 1
    assert_array_equal(catalog.rows, np.delete(np.arange(N + 1), index - 1))
    assert catalog.table["mag"].dtype == float


def test_a_spreadsheet_error_in_the_first_column_is_no_comment(save):
    with pytest.warns(StarclustWarning, match="1 of 3 rows"):
        assert list(load_catalog(save("x,y\n1.5,2\n#DIV/0!,3\n2.5,4\n")).rows) == [0, 2]


def test_a_row_without_position_keeps_its_place_among_two_columns(save):
    with pytest.warns(StarclustWarning, match="1 of 3 rows"):
        assert list(load_catalog(save("ra,dec\n80.1,5.2\n,\n80.3,5.1\n")).rows) == [0, 2]


def test_stray_text_is_quoted_in_the_warning(save):
    with pytest.warns(StarclustWarning, match="1 of 31 rows.*'8O.1'"):
        catalog = load_catalog(save(with_line(CLEAN, 5, "s,8O.1,-5.5,1\n")))
    assert_array_equal(catalog.positions, POSITIONS)


def test_identifiers_and_text_are_kept_exactly(save):
    table = read_table(
        save(
            "ra,dec,id,long,tile,flag,note\n"
            f'80.1,5.2,{2**62 + 1},{10**22 + 1},12_34,true,"a, ""b"""\n'
            f"80.2,5.3,,{10**22 + 2},12_35,false,NA\n"
        )
    )
    assert table["id"].tolist() == [2**62 + 1, None]
    assert table["long"].tolist() == [str(10**22 + 1), str(10**22 + 2)]
    assert table["tile"].tolist() == ["12_34", "12_35"]
    assert table["flag"].tolist() == [True, False]
    assert table["note"].tolist() == ['a, "b"', "NA"]


@pytest.mark.parametrize(
    "text",
    [
        'x,y\n"1,234.5",2.5\n999.5,3\n',
        "x;y\n1.234,5;2,5\n999,5;3\n",
        "x;y\n1\xa0234,5;2,5\n999,5;3\n",
    ],
    ids=["us", "german", "french"],
)
def test_grouped_thousands(save, text):
    assert load_catalog(save(text)).positions.tolist() == [[1234.5, 2.5], [999.5, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "05 30 00.0 -00 30 00\n05 32 00.0 +00 15 36\n",
        "# six words stand in this comment\n05 30 00.0 -0 30 00\n05 32 00.0 0 15 36\n",
        "ra dec\n05 30 00.0 -00 30 00\n05 32 00.0 +00 15 36\n",
        "a 05 30 00.0 \u221200 30 00 1.5\nb 05 32 00.0 00 15 36 2.5\n",
        "RAh,RAm,RAs,DEd,DEm,DEs\n5,30,0,-0,30,0\n5,32,0,0,15,36\n",
        "ra,dec\n05 30 00,-00 30 00\n05 32 00,00 15 36\n",
        "ra,dec\n05:30:00,-00:30:00\n05:32:00,00:15:36\n",
        "05:30:00.0 -00:30:00\n05:32:00.0 +00:15:36\n",
        "ra dec\n5h30m00s -0°30'00\"\n5h32m00s +0°15'36\"\n",
        "ra;dec\n05 30 00,0;-00 30\n05 32,0;+00 15,6\n",
    ],
)
def test_sexagesimal_keeps_the_sign_of_zero_degrees(save, text):
    assert_allclose(load_catalog(save(text)).positions, [[82.5, -0.5], [83, 0.26]])


@pytest.mark.parametrize("separator", [" ", ",", ", "])
def test_no_header_is_a_guess_that_options_settle(save, separator):
    path = save(PLAIN.replace(",", separator))
    with pytest.warns(StarclustWarning, match="col2 and col3.*--columns.*--frame"):
        assert_array_equal(load_catalog(path).positions, POSITIONS)
    assert not load_catalog(path, columns=["col2", "col3"], frame="plane").on_sky


def test_aligned_columns_may_have_empty_cells(save):
    table = read_table(save("v    ra   dec\n1.5  80.1 5.2\n     80.2 5.3\n2.5  80.3 5.4\n"))
    assert table["v"].tolist() == [1.5, None, 2.5]
    assert table["ra"].tolist() == [80.1, 80.2, 80.3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_line(CLEAN, 5, "s,t,83.5,-5.5,1\n"), "line 6 has 5 cells where 4"),
        (with_line(CLEAN, 5, "83.5,-5.5,1\n").replace(",", " "), "line 6 has 3 cells where 4"),
        (CLEAN.replace(".", ","), "line 2 has 7 cells where 4"),
        (with_line(CLEAN, 5, '"s,83.5,-5.5,1\n'), "quote.*never closed"),
    ],
    ids=["long", "short", "unquoted decimal commas", "open quote"],
)
def test_rows_that_cannot_be_split_are_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_table(save(text))


def test_rows_without_their_last_cells_are_reported(save):
    with pytest.warns(StarclustWarning, match="1 rows with fewer than 4 cells.*line 6"):
        assert read_table(save(with_line(CLEAN, 5, "s,83.5,-5.5\n")))["dec"][4] == -5.5


def test_a_header_alone_is_an_empty_catalogue(save):
    assert load_catalog(save(HEADER)).positions.shape == (0, 2)


def test_repeated_and_missing_names(save):
    assert read_table(save(",ra,dec,v,v\n0,80.1,5.2,1,2\n")).colnames == [
        *("col1", "ra", "dec", "v", "v_2")
    ]
