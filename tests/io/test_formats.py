"""Every format gives back the positions that were written."""

import base64
import bz2
import gzip
import io
import lzma
import re
import shutil
import subprocess
import zipfile

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.coordinates.matrix_utilities import rotation_matrix
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog
from starclust._io import files, read_table

N = 40
RNG = np.random.default_rng(1)
RA, DEC = RNG.uniform(83, 84, N).round(6), RNG.uniform(-0.9, 0.1, N).round(6)
POSITIONS = np.column_stack([RA, DEC])
IDS = 2**62 + np.arange(N)
FORMATS = ["fits", "votable", "parquet"] + [
    f"ascii.{name}"
    for name in (
        *("ecsv", "csv", "tab", "basic", "commented_header", "ipac", "mrt", "rdb", "rst"),
        *("fixed_width", "fixed_width_two_line"),
    )
]


def stars():
    names = [f"star {n}" for n in range(N)]
    return Table({"id": IDS, "name": names, "ra": RA * u.deg, "dec": DEC * u.deg, "mag": RA / 7})


def saved(tmp_path, content, name="catalogue"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def written(tmp_path, form, table=None):
    path = tmp_path / "misleading.txt"
    (stars() if table is None else table).write(path, format=form)
    return path


def zipped(data, names=("stars",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


def rows(template):
    return "".join(template.format(n=n + 1, x=x, y=y) for n, (x, y) in enumerate(POSITIONS))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
@pytest.mark.parametrize("form", FORMATS)
def test_format_and_compression_are_told_by_content(tmp_path, form, pack):
    catalog = load_catalog(saved(tmp_path, pack(written(tmp_path, form).read_bytes()), "a.fits"))
    assert_array_equal(catalog.positions, POSITIONS)
    assert_array_equal(catalog.table["id"], IDS)
    assert list(catalog.table["name"]) == list(stars()["name"])
    assert (catalog.name, catalog.columns, catalog.on_sky) == ("a.fits", ("ra", "dec"), True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", ["votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt"])
def test_self_describing_text_as_windows_saves_it(tmp_path, form, encoding):
    text = written(tmp_path, form).read_text().replace("\n", "\r\n")
    assert_array_equal(load_catalog(saved(tmp_path, text.encode(encoding))).positions, POSITIONS)


@pytest.mark.parametrize("form", ["fits", "votable", "parquet"])
def test_truncated_binary_files_are_refused(tmp_path, form):
    data = written(tmp_path, form, stars()[np.arange(400) % N]).read_bytes()
    with pytest.raises(InputError, match="truncated"):
        read_table(saved(tmp_path, data[: len(data) * 2 // 3]))
    with pytest.raises(InputError, match="truncated"):
        read_table(saved(tmp_path, gzip.compress(data)[:-40]))


@pytest.mark.parametrize("form", ["ecsv", "csv", "basic", "ipac", "mrt"])
def test_text_that_breaks_off_in_a_row_loses_only_that_row(tmp_path, form):
    text = written(tmp_path, f"ascii.{form}").read_text()
    with pytest.warns(StarclustWarning, match="truncated"):
        catalog = load_catalog(saved(tmp_path, text[: text.rindex(str(RA[-1])) + 1]))
    assert_array_equal(catalog.positions, POSITIONS[:-1])


def test_text_that_breaks_off_in_its_last_number_is_reported(tmp_path):
    text = "ra,dec\n" + rows("{x:.6f},{y:.6f}\n")
    assert len(read_table(saved(tmp_path, text[:-1]))) == N
    with pytest.warns(StarclustWarning, match="middle of a number"):
        read_table(saved(tmp_path, text[:-4]))


def test_ecsv_that_breaks_off_in_its_last_number_is_reported(tmp_path):
    text = written(tmp_path, "ascii.ecsv", stars()["ra", "dec"]).read_text()
    with pytest.warns(StarclustWarning, match="middle of a number"):
        read_table(saved(tmp_path, text[: text.rindex(".") + 2]))


def test_ipac_row_count_is_checked(tmp_path):
    text = "\\RowsRetrieved = 1200\n" + written(tmp_path, "ascii.ipac").read_text()
    with pytest.warns(StarclustWarning, match="promises 1,200 rows, but it holds 40"):
        read_table(saved(tmp_path, text))


def test_first_or_chosen_fits_table(tmp_path):
    first, second = fits.table_to_hdu(stars()), fits.table_to_hdu(stars()["ra", "dec"][:5])
    second.name = "FEW"
    path = tmp_path / "many.fits"
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones((2, 2))), first, second]).writeto(path)
    assert [len(read_table(path, hdu=hdu)) for hdu in (None, 3, "3", "few")] == [N, 5, 5, 5]
    with pytest.raises(InputError, match=r"--hdu.*2, 3 \(FEW\)"):
        read_table(path, hdu=1)


def test_ldac_skips_image_headers_and_joins_the_chips(tmp_path):
    head = fits.BinTableHDU(Table({"Field Header Card": ["END"]}), name="LDAC_IMHEAD")
    objects = fits.BinTableHDU(stars(), name="LDAC_OBJECTS")
    fits.HDUList([fits.PrimaryHDU(), head, objects, head.copy(), objects.copy()]).writeto(
        tmp_path / "ldac"
    )
    with pytest.warns(StarclustWarning, match="2 tables.*--hdu"):
        assert len(read_table(tmp_path / "ldac")) == 2 * N
    with pytest.warns(StarclustWarning, match="2 tables.*--hdu"):
        assert len(read_table(tmp_path / "ldac", hdu="ldac_objects")) == 2 * N
    assert len(read_table(tmp_path / "ldac", hdu=4)) == N


@pytest.mark.parametrize(
    ("names", "columns", "count"),
    [
        (["CCD1", "CCD2"], ["ra", "dec"], 2 * N),
        (["STARS", "GALAXIES"], ["ra", "dec"], N),
        (["CCD", "CCD"], ["X_IMAGE", "Y_IMAGE"], N),
    ],
)
def test_only_chips_with_sky_positions_are_joined(tmp_path, names, columns, count):
    hdus = [fits.BinTableHDU(Table(POSITIONS, names=columns), name=name) for name in names]
    log = fits.BinTableHDU(Table({"airmass": [1.2]}), name="LOG")
    fits.HDUList([fits.PrimaryHDU(), log, *hdus]).writeto(tmp_path / "chips")
    with pytest.warns(StarclustWarning, match="2 tables.*--hdu"):
        assert_array_equal(
            load_catalog(tmp_path / "chips").positions, [*POSITIONS, *POSITIONS][:count]
        )


def test_one_row_of_whole_columns(tmp_path):
    folded = Table({name: [column.data] for name, column in stars().columns.items()})
    folded["ra"].unit, folded["field"] = "deg", ["Orion"]
    table = read_table(written(tmp_path, "fits", folded))
    assert all(all(table[name] == stars()[name]) for name in stars().colnames)
    assert (table["ra"].unit, list(table["field"])) == (u.deg, ["Orion"] * N)


def test_one_star_with_a_vector_is_left_as_it_is(tmp_path):
    star = Table({"ra": [83.0], "dec": [1.0], "flux": [[1.0, 2.0, 3.0]]})
    assert read_table(written(tmp_path, "fits", star))["flux"].shape == (1, 3)


@pytest.mark.skipif(not shutil.which("stilts"), reason="needs stilts")
@pytest.mark.parametrize("form", ["votable-fits-inline", "colfits-plus"])
def test_what_stilts_writes(tmp_path, form):
    source = written(tmp_path, "votable")
    command = ["stilts", "tcopy", f"in={source}", "ifmt=votable", "out=copy", f"ofmt={form}"]
    subprocess.run(command, cwd=tmp_path, check=True)
    catalog = load_catalog(tmp_path / "copy")
    assert_array_equal(catalog.positions, POSITIONS)
    assert_array_equal(catalog.table["id"], IDS)
    assert list(catalog.table["name"]) == list(stars()["name"])
    assert catalog.table["ra"].unit == u.deg


def test_fits_ucds_and_equinox(tmp_path):
    hdu = fits.table_to_hdu(Table({"a": RA * u.deg, "b": DEC * u.deg}))
    hdu.header.update(TUCD1="pos.eq.ra", TUCD2="pos.eq.dec", RADESYS="FK5", EQUINOX=1975.0)
    hdu.writeto(tmp_path / "old.fits")
    expected = SkyCoord(RA, DEC, unit="deg", frame=FK5(equinox="J1975")).icrs
    assert_allclose(load_catalog(tmp_path / "old.fits").positions[:, 0], expected.ra.deg, atol=1e-9)


def votable(extra=""):
    return f"""<?xml version="1.0"?><VOTABLE version="1.3"><RESOURCE>
    <COOSYS ID="new" system="ICRS"/><COOSYS ID="old" system="eq_FK4" equinox="B1950"/><TABLE>
    <FIELD name="name" datatype="char" arraysize="*"/>
    <FIELD name="a" datatype="double" ucd="pos.eq.ra;meta.main" unit="deg" ref="old"/>
    <FIELD name="d" datatype="double" ucd="pos.eq.dec;meta.main" unit="deg" ref="old"/>
    <DATA><TABLEDATA>{rows("<TR><TD>s{n}</TD><TD>{x}</TD><TD>{y}</TD></TR>")}</TABLEDATA></DATA>
    </TABLE>{extra}</RESOURCE></VOTABLE>"""


def test_votable_coosys_is_honoured(tmp_path):
    catalog = load_catalog(saved(tmp_path, votable()))
    expected = SkyCoord(RA, DEC, unit="deg", frame=FK4()).icrs
    assert_allclose(catalog.positions.T, [expected.ra.deg, expected.dec.deg], atol=1e-9)
    assert catalog.table["name"].dtype.kind == "U"


def test_votable_with_its_rows_in_fits(tmp_path):
    data = written(tmp_path, "fits", stars()["name", "ra", "dec"]).read_bytes()
    stream = f'<FITS extnum="1"><STREAM encoding="base64">{base64.encodebytes(data).decode()}'
    text = re.sub("<TABLEDATA>.*</TABLEDATA>", f"{stream}</STREAM></FITS>", votable())
    expected = load_catalog(saved(tmp_path, votable())).positions
    assert_array_equal(load_catalog(saved(tmp_path, text)).positions, expected)


@pytest.mark.parametrize("equinox", ['equinox="B1950"', ""])
def test_votable_in_the_ecliptic_of_fk4(tmp_path, equinox):
    text = votable().replace('"eq_FK4" equinox="B1950"', f'"ecl_FK4" {equinox}')
    text = text.replace("pos.eq.ra", "pos.ecliptic.lon").replace("pos.eq.dec", "pos.ecliptic.lat")
    ecliptic = SkyCoord(RA, DEC, unit="deg").cartesian
    tilted = ecliptic.transform(rotation_matrix(-23.445788 * u.deg, "x"))  # Newcomb's, for 1950
    found = SkyCoord(*load_catalog(saved(tmp_path, text)).positions.T, unit="deg")
    assert found.separation(SkyCoord(tilted, frame="fk4").icrs).max() < 1.5 * u.arcsec


@pytest.mark.parametrize("count", [1999, 2000])
def test_a_usual_row_limit_is_pointed_out_for_what_an_archive_gave(tmp_path, count, recwarn):
    table = stars()[np.arange(count) % N]
    load_catalog(table)
    assert not recwarn
    table["ra"].meta["ucd"] = "pos.eq.ra"
    load_catalog(table)
    load_catalog(written(tmp_path, "ascii.csv", table))
    assert ["2,000 rows, a usual limit" in str(w.message) for w in recwarn] == [True] * 2 * (
        count == 2000
    )


def test_votable_cut_short_by_the_archive(tmp_path):
    with pytest.warns(StarclustWarning, match="limit of 40 rows"):
        read_table(saved(tmp_path, votable('<INFO name="QUERY_STATUS" value="OVERFLOW"/>')))


def test_parquet_from_other_tools_keeps_ids_with_gaps(tmp_path):
    columns = {
        "id": [None, *IDS[1:].tolist()],
        "ra": RA,
        "dec": DEC,
        "kind": ["a", None] * (N // 2),
    }
    pq.write_table(pa.table(columns), tmp_path / "p")
    table = load_catalog(tmp_path / "p").table
    assert table["id"].tolist() == columns["id"]
    assert table["kind"].tolist() == columns["kind"]


def vizier(separator, number=1):
    head = [["Name", "RA1", "DE1"], [" ", "deg", "deg"], ["----", "-------", "-------"]]
    return (
        f"#Table\tcat_{number}:\n#Column\tRA1\t(F9.6)\tRight ascension\t[ucd=pos.eq.ra;meta.main]\n"
        "#Column\tDE1\t(F9.6)\tDeclination\t[ucd=pos.eq.dec;meta.main]\n"
        + "".join(separator.join(cells) + "\n" for cells in head)
        + rows(separator.join(["V* {n}  ", " {x:010.6f}", "{y:+.6f}\n"]))
        + "\n"
    )


@pytest.mark.parametrize("separator", ["\t", ";", "|", ","])
def test_vizier_export(tmp_path, separator):
    preamble = "#\n#   VizieR Astronomical Server\n#Coosys\tB1950:\teq_FK4 B1950\n\n"
    catalog = load_catalog(saved(tmp_path, preamble + vizier(separator)))
    expected = SkyCoord(RA, DEC, unit="deg", frame=FK4()).icrs
    assert_allclose(catalog.positions.T, [expected.ra.deg, expected.dec.deg], atol=1e-9)
    assert catalog.table["RA1"].unit == u.deg
    assert catalog.table["Name"][0] == "V* 1"


def test_vizier_export_of_two_tables(tmp_path):
    second = "".join(vizier(";", 2).splitlines(keepends=True)[:9])
    path = saved(tmp_path, "#   VizieR Astronomical Server\n" + vizier(";") + second)
    with pytest.warns(StarclustWarning, match="2 tables"):
        assert len(read_table(path)) == N
    assert len(read_table(path, hdu=2)) == len(read_table(path, hdu="cat_2")) == 3


CDS_HEADER = """Byte-by-byte Description of file: table1.dat
{rule}
   Bytes Format Units   Label     Explanations
{rule}
   1-  2  I2    h       RAh       Right ascension (J2000)
   4-  5  I2    min     RAm       Right ascension
   7- 11  F5.2  s       RAs       Right ascension
      13  A1    ---     DE-       Sign
  14- 15  I2    deg     DEd       Declination
  17- 18  I2    arcmin  DEm       Declination
  20- 23  F4.1  arcsec  DEs       Declination
{rule}
""".format(rule="-" * 80)
CDS_ROWS = "05 30 00.00 -00 30 00.0\n05 32 00.00 +00 15 36.0\n"


def test_cds_split_coordinates_with_header_or_readme(tmp_path):
    expected = [[82.5, -0.5], [83, 0.26]]
    assert_allclose(load_catalog(saved(tmp_path, CDS_HEADER + CDS_ROWS)).positions, expected)
    saved(tmp_path, "File Summary:\ntable1.dat  23  3  Stars\n\n" + CDS_HEADER, "ReadMe")
    with pytest.warns(StarclustWarning, match="promises 3 rows"):
        catalog = load_catalog(saved(tmp_path, gzip.compress(CDS_ROWS.encode()), "table1.dat.gz"))
    assert_allclose(catalog.positions, expected)
    assert catalog.columns[3] == "DE-"


def test_sextractor_with_a_vector_column(tmp_path):
    header = (
        "#   1 NUMBER     Running object number\n#   2 FLUX_APER  Flux vector  [count]\n"
        "#   4 X_IMAGE    Object position along x  [pixel]\n#   5 Y_IMAGE    Along y  [pixel]\n"
    )
    catalog = load_catalog(saved(tmp_path, header + rows("  {n} 1.5 2.5 {x} {y}\n")))
    assert catalog.table.colnames == ["NUMBER", "FLUX_APER", "FLUX_APER_1", "X_IMAGE", "Y_IMAGE"]
    assert (catalog.on_sky, catalog.one_based, catalog.unit) == (False, True, u.pix)
    assert_array_equal(catalog.positions, POSITIONS)


IRAF = (
    "#K IRAF = NOAO version %-23s\n#\n"
    + f"{'#N ID    XCENTER     YCENTER':79}\\\n{'#U ##    pixels      pixels':79}\\\n"
    + "#F %-9d  %-12.6f     %-12.6f\n#\n"
    + f"{'#N MAG':79}\\\n{'#U magnitudes':79}\\\n#F %-12.3f\n#\n"
    + rows("{n:<9d}{x:<12.6f}{y:<58.6f}\\\n  12.345    \n")
)
STETSON = " NL    NX    NY  LOWBAD\n  1  2048  2048   100.0\n\n" + rows(" {n} {x} {y} 12.3\n")


@pytest.mark.parametrize("text", [IRAF, STETSON], ids=["iraf", "stetson"])
def test_daophot(tmp_path, text):
    catalog = load_catalog(saved(tmp_path, text))
    assert (catalog.on_sky, catalog.one_based) == (False, True)
    assert_array_equal(catalog.positions, POSITIONS)


@pytest.mark.parametrize("cut", [8, 13, 25])
def test_daophot_that_breaks_off(tmp_path, cut):
    with pytest.warns(StarclustWarning, match="truncated"):
        assert len(read_table(saved(tmp_path, IRAF[:-cut]))) == N - 1


def test_ecsv_with_null_as_in_the_gaia_bulk_files(tmp_path):
    table = stars()
    table["mag"] = MaskedColumn(table["mag"], mask=np.arange(N) == 3)
    text = written(tmp_path, "ascii.ecsv", table).read_text().replace('""', "null")
    assert_array_equal(read_table(saved(tmp_path, text))["mag"].mask, table["mag"].mask)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><html>404</html>", "web page"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (zipped(b"", ["[Content_Types].xml", "xl/workbook.xml"]), "spreadsheet"),
        (zipped(b"", ["a.csv", "b.csv"]), "a.csv, b.csv"),
        (bytes(range(256)) * 4, "binary"),
        (b"Dear reader,\nno stars here.\n", "no rows"),
        (fits.PrimaryHDU().header.tostring(), "no table"),
        ('<VOTABLE><STREAM href="other.bin"/></VOTABLE>', "links to its data"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_no_catalogue_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"catalogue: .*{cause}"):
        read_table(saved(tmp_path, content))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_table(tmp_path / "absent")
    with pytest.raises(InputError, match="Name a readable file"):
        read_table(tmp_path)


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(saved(tmp_path, gzip.compress(b"1,2\n" * 1000)))


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("fields/47tuc_gaia.csv", 14530, "ra"),
        ("fields/blanco1_gaiadr2.csv", 14785, "ra"),
        ("fields/control_2mass.fits", 24609, "GLON"),
        ("fields/czernik30_gaiaedr3.dat", 5330, "RA_ICRS"),
        ("fields/draco_gaia.vot", 6273, "ra"),
        ("fields/m67_gaiadr3.csv", 10718, "ra"),
        ("fields/ngc103_gaiadr3.csv", 8683, "RA_ICRS"),
        ("fields/ngc188_gaia.fits", 4876, "ra"),
        ("fields/ngc2323_gaia.fits", 16368, "ra"),
        ("fields/ngc7419_gaiaedr3.dat", 6470, "RA_ICRS"),
        ("fields/saurer1_gaiaedr3.dat", 3345, "RA_ICRS"),
        ("formats/daophot_bo14i300.als.1", 825, "XCENTER"),
        ("formats/sextractor_test.cat", 3617, "X_WORLD"),
        ("formats/vizier_praesepe_members.tsv", 744, "RA_ICRS"),
        ("lists/cantat_gaudin2020.csv", 2017, "RA_ICRS"),
        ("lists/mwsc_kharchenko2013.csv", 3006, "RAJ2000"),
        ("wide/hipparcos2_allsky.fits.gz", 117955, "ra"),
        ("wide/orionA_2mass.fits", 86460, "GLON"),
        ("young/cra_esplin2022_mrt.txt", 393, "RAdeg"),
        ("young/ic348_kirk2011.txt", 363, "col1"),
        ("young/ophiuchus_sexagesimal.txt", 199, "col1"),
        ("young/taurus_kirk2011.txt", 352, "col1"),
        ("young/w5_koenig2008.csv", 17771, "RAJ2000"),
    ],
)
def test_real_catalogues_open_without_an_option_or_a_warning(catalogues, name, count, first):
    catalog = load_catalog(catalogues / name)
    assert (len(catalog.positions), catalog.columns[0]) == (count, first)


def test_real_truncated_ipac_table(catalogues):
    with pytest.warns(StarclustWarning, match="23,938 rows, but it holds 929"):
        assert len(load_catalog(catalogues / "formats/irsa_2mass_m16_truncated.tbl").rows) == 929
