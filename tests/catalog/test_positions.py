"""Columns, units and frames of tables in memory."""

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import FK4, FK5, Angle, Galactic, SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog, read_image_header
from starclust._catalog.positions.choosing import choose_columns
from starclust._vocabulary.names import find_column

N = 20
RNG = np.random.default_rng(3)
RA, DEC = RNG.uniform(150, 151, N), RNG.uniform(-0.5, 0.5, N)
SKY = SkyCoord(RA, DEC, unit="deg")
GAP = np.arange(N) == 4


def assert_at(catalog, sky=SKY):
    assert catalog.on_sky
    assert catalog.positions.dtype == np.float64
    assert SkyCoord(*catalog.positions.T, unit="deg").separation(sky).max() < 1 * u.mas


def in_frame(frame, names, sky=SKY):
    spherical = sky.transform_to(frame).spherical
    return Table([spherical.lon.deg * u.deg, spherical.lat.deg * u.deg], names=names)


@pytest.mark.parametrize(
    "source",
    [
        SKY,
        SKY.galactic,
        SKY.transform_to(FK5(equinox="J1975")),
        SkyCoord(SKY.ra, SKY.dec, np.where(GAP, np.nan, 10) * u.pc).frame,
        QTable({"x": DEC, "y": RA, "where": SKY.galactic}),
        pd.DataFrame({"ra": RA, "dec": DEC, 3: "text"}, index=np.arange(N)[::-1]),
        pd.DataFrame({"ra": RA.astype(object), "dec": DEC.astype(str)}),
        {"ra": RA, "dec": DEC},
        pa.table({"ra": RA, "dec": DEC}),
        pa.record_batch({"ra": RA, "dec": pa.array(DEC.astype(str)).cast(pa.string_view())}),
        Table({"coords": SKY.to_string("hmsdms", precision=6)}),
        Table({"RA/Dec": np.char.replace(SKY.to_string(precision=9), " ", ",")}),
        Table({"coord3 (Gal,J2000/2000)": SKY.galactic.to_string(precision=9)}),
        Table({"Coord (B1950)": SKY.fk4.to_string("hmsdms", sep=":", precision=6)}),
        Table({"ra": RA, "dec": DEC}).as_array(),
        QTable({"ra": SKY.ra.to(u.rad), "dec": SKY.dec.to(u.arcmin)}),
        QTable({"ra": SKY.ra.to(u.hourangle), "dec": SKY.dec}),
        Table({"ra": Column(RA / 15, unit="h"), "dec": Column(DEC, unit="Degrees")}),
        Table({"RA (hours)": RA / 15, "Dec (deg)": DEC}),
        Table({"ra_rad": SKY.ra.rad, "dec_rad": SKY.dec.rad}),
        Table({"ra": SKY.ra.to_string(u.hour, sep=":"), "dec": SKY.dec.to_string(sep=" ")}),
        Table({"ra": SKY.ra.to_string(u.deg), "dec": SKY.dec.to_string().astype("S")}),
        Table({"ra": SKY.ra.to_string(u.hour, format="unicode"), "dec": DEC}),
        in_frame("galactic", ["GLON", "GLAT"]),
        in_frame("galactic", ["l", "b"]),
        in_frame("barycentricmeanecliptic", ["ecl_lon", "ecl_lat"]),
        in_frame(FK4(), ["RAB1950", "DEB1950"]),
        in_frame(FK4(equinox="B1900"), ["RA1900", "DE1900"]),
        in_frame(FK5(equinox="J1975"), ["RA_J1975", "DE_J1975"]),
        in_frame("icrs", ["RA_J2016", "DE_J2016"]),
        Table(in_frame(FK4(), ["ra", "dec"]), meta={"EQUINOX": 1950.0}),
    ],
    ids=lambda source: "-".join(getattr(source, "colnames", [type(source).__name__])),
)
def test_every_way_to_give_the_same_stars(source):
    assert_at(load_catalog(source))


@given(st.floats(0, 360), st.floats(-90, 90), st.sampled_from(["deg", "rad", "hourangle", "text"]))
def test_units_do_not_matter_anywhere_on_the_sky(ra, dec, unit):
    sky = SkyCoord(ra, dec, unit="deg").directional_offset_by(RA * 360 * u.deg, DEC * u.deg)
    if unit == "text":
        table = {"ra": sky.ra.to_string(u.hour, sep=" "), "dec": sky.dec.to_string(sep=" ")}
        assert_at(load_catalog(table), sky)
    else:
        lat = sky.dec.rad if unit == "rad" else sky.dec.deg
        assert_at(load_catalog({"ra": sky.ra.to_value(unit), "dec": lat}, unit=unit), sky)


@pytest.mark.parametrize(
    ("frame", "option"),
    [
        (Galactic(), "Galactic"),
        (Galactic(), Galactic),
        (FK4(), "fk4"),
        (FK4(), "B1950"),
        (FK5(equinox="J1975"), "fk5:J1975"),
        (FK5(equinox="J1975"), FK5(equinox="J1975")),
    ],
)
def test_frame_option(frame, option):
    assert_at(load_catalog(in_frame(frame, ["p", "q"]), columns=["p", "q"], frame=option))
    assert_at(load_catalog(in_frame(frame, ["lon", "lat"]), frame=option))


def test_frame_option_chooses_among_the_columns():
    table = Table({"ra": RA, "dec": DEC, "l": RA, "b": DEC, "x": RA, "y": DEC})
    firsts = [load_catalog(table, frame=f).columns[0] for f in (None, "galactic", "plane")]
    assert firsts == ["ra", "l", "x"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("ra_error dec_error pmra pmdec RA Dec", "RA Dec"),
        ("_x _y _RAJ2000 _DEJ2000 RAJ2000 DEJ2000", "RAJ2000 DEJ2000"),
        ("X_IMAGE Y_IMAGE ALPHA_J2000 DELTA_J2000", "ALPHA_J2000 DELTA_J2000"),
        ("rad alpha ra decl", "ra decl"),
        ("raMeanErr decMeanErr raMean decMean", "raMean decMean"),
        ("pm_ra pm_dec e_ra e_dec gaia_ra gaia_dec", "gaia_ra gaia_dec"),
        ("B l b cluster_ra cluster_dec", "l b"),
        ("RightAscension Declination", "RightAscension Declination"),
        ("x_err y_err xcentroid ycentroid", "xcentroid ycentroid"),
        ("SIGPMRA SIGPMDEC PMRA PMDEC OBJRA OBJDEC", "OBJRA OBJDEC"),
        ("VX VY POSX POSY", "POSX POSY"),
        ("vx vy pos_x pos_y", "pos_x pos_y"),
        ("RAh RAm RAs DE- DEd DEm DEs GLON GLAT", "RAh RAm RAs DE- DEd DEm DEs"),
        ("RAh RAm RAs DE- DEd DEm DEs RAdeg DEdeg", "RAdeg DEdeg"),
    ],
)
def test_recognised_names(names, expected):
    for case in (str, str.upper, str.lower) if names != "B l b cluster_ra cluster_dec" else [str]:
        chosen = choose_columns(Table(names=case(names).split()))[0]
        assert chosen.names == tuple(case(expected).split())


def test_find_column_by_name_then_by_ucd():
    table = Table(names=["err", "Plx (mas)", "pmRA*", "mu"])
    table["err"].meta["ucd"] = "stat.error;pos.pm;pos.eq.dec"
    table["mu"].meta["ucd"] = "pos.pm;pos.eq.dec"
    assert find_column(table, ["parallax", "plx"]) == "Plx (mas)"
    assert find_column(table, ["pmra"]) == "pmRA*"
    assert find_column(table, ["pmdec"], ["pos.pm;pos.eq.dec"]) == "mu"
    assert find_column(table, ["dec"], ["pos.eq.dec"]) is None


@pytest.mark.parametrize(
    "source",
    [
        Table({"ra": MaskedColumn(RA, mask=GAP), "dec": DEC}),
        Table({"ra": RA, "dec": np.where(GAP, np.inf, DEC)}),
        QTable({"ra": Masked(RA * u.deg, GAP), "dec": DEC * u.deg}),
        SkyCoord(Masked(RA * u.deg, GAP), DEC * u.deg).galactic,
        QTable({"c": SkyCoord(RA * u.deg, Masked(DEC * u.deg, GAP))}),
        pd.DataFrame({"ra": pd.array(np.where(GAP, None, RA), dtype="Float64"), "dec": DEC}),
        Table({"ra": np.where(GAP, None, RA), "dec": DEC}),
        Table({"ra": np.where(GAP, "10 61 00", SKY.ra.to_string(u.hour, sep=" ")), "dec": DEC}),
    ],
)
def test_rows_without_a_position_are_set_aside_with_one_warning(source):
    with pytest.warns(StarclustWarning, match="1 of 20 rows") as caught:
        catalog = load_catalog(source)
    assert (len(caught), len(catalog.table)) == (1, N)
    assert_array_equal(catalog.rows, np.flatnonzero(~GAP))
    assert_at(catalog, SKY[~GAP])


def test_where_comes_before_warnings_and_checks():
    table = Table({"ra": RA, "dec": np.where(GAP, -999, DEC), "n": np.arange(N)})
    table["ra"][0] = np.nan
    assert list(load_catalog(table, where="n > 0 and dec > -90").rows) == [1, 2, 3, *range(5, N)]
    with pytest.raises(InputError, match="selects none of the 20 rows"):
        load_catalog(table, where="n < 0")


def test_the_table_is_neither_copied_nor_changed():
    table = Table({"ra": (RA - 360).astype(">f4"), "dec": DEC})
    before = table.copy()
    catalog = load_catalog(table)
    assert_array_equal(catalog.positions[:, 0], before["ra"].astype(float) + 360)
    catalog.positions[:] = 0
    assert catalog.table is table
    assert all(table == before)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ra": RA / 15, "dec": DEC + 30}, "hours.*--unit"),
        ({"ra": RA - 140, "dec": DEC}, "hours.*--unit"),  # or a strip of 1 h by 1 degree
        ({"RA_ICRS": RA / 15, "DE_ICRS": DEC / 3 + 30}, "hours.*--unit"),
        ({"RA_ICRS": RA / 15, "DE_ICRS": DEC + 30}, "hours.*--unit"),
        ({"ra": (RA - 150.5) % 360 / 15, "dec": DEC * 30}, "hours.*--unit"),
        ({"ra": SKY.ra.rad, "dec": SKY.dec.rad}, "radians.*--unit"),
        ({"ra_1": RA, "dec_1": DEC, "ra_2": RA + 1, "dec_2": DEC}, "ra_1.*ra_2.*--columns"),
        ({"a": SKY, "b": SKY[::-1]}, "--columns"),
        ({"RA (deg)": ["05:30:00"], "Dec (deg)": ["05:20:00"]}, "looks like hours.*--unit"),
        ({"lon": RA, "lat": DEC}, "--frame"),
        ({"ra": DEC - 30, "dec": RA - 100}, "swapped"),
        (
            {
                "RAh": [5, 5],
                "RAm": [1, 2],
                "RAs": [0, 0],
                "DEd": [-1, 0],
                "DEm": [2, 9],
                "DEs": [0, 0],
            },
            "sign of -00",
        ),
    ],
)
def test_ambiguities_name_the_option_that_settles_them(columns, message):
    with pytest.warns(StarclustWarning, match=message):
        load_catalog(Table(columns))


def test_what_only_looks_ambiguous_passes_in_silence():
    gaia = {"source_id": np.arange(N), "ra": RA - 140, "dec": DEC}
    assert_array_equal(load_catalog(gaia).positions[:, 0], RA - 140)
    cone = np.sqrt(RNG.random(300)) * np.exp(2j * np.pi * RNG.random(300))
    assert load_catalog({"ra": 10 + 2 * cone.real, "dec": 60 + cone.imag}).positions.max() < 62
    both = in_frame(FK4(), ["RA1950", "DE1950"])
    both["RAJ2000"], both["DEJ2000"] = RA, DEC
    assert load_catalog(both).columns == ("RAJ2000", "DEJ2000")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"ra": DEC, "dec": RA}, {}, "beyond 90.*swapped"),
        ({"ra": RA, "dec": np.where(GAP, -123, DEC)}, {}, "1 latitudes beyond 90.*-123.*--where"),
        ({"ra": RA, "dec": DEC}, {"unit": "hourangle"}, "beyond 360"),
        ({"ra": RA, "dec": DEC}, {"columns": ["dec", "ra"]}, "swapped"),
        ({"ra": RA, "dec": DEC}, {"columns": ["ra", "dex"]}, "Did you mean 'dec'"),
        ({"ra": RA, "dec": DEC}, {"columns": ["ra", "ra"]}, "two different"),
        ({"ra": RA, "dec": DEC}, {"frame": "fk6"}, "Unknown frame"),
        ({"ra": RA, "dec": DEC}, {"frame": "galactic"}, "two galactic coordinates"),
        ({"ra": RA, "dec": DEC}, {"unit": "furlongs"}, "--unit"),
        ({"ra": RA, "dec": DEC}, {"ndim": 3}, "name three"),
        ({"ra": RA, "dec": DEC}, {"hdu": 1}, "in memory"),
        ({"ra": RA * u.pc, "dec": DEC}, {}, "not an angle"),
        ({"ra": ["one", "two"], "dec": [1, 2]}, {}, "text such as 'one'"),
        ({"ra": RA * np.nan, "dec": DEC}, {}, "No row has a position"),
        ({"x": RA * u.pc, "y": DEC * u.s}, {}, "does not convert to"),
        ({"p": RA, "q": DEC}, {}, "among: p, q.*--columns"),
        (SKY, {"ndim": 3}, "no distances"),
        (SKY[0], {}, "one position per star"),
        (np.ones((2, 9)), {}, "shape"),
        (None, {}, "NoneType"),
    ],
)
def test_faults_name_their_cause(source, options, message):
    with pytest.raises(InputError, match=message):
        load_catalog(source, **options)


def test_plane_positions():
    plain = load_catalog(np.column_stack([RA, DEC]))
    assert (plain.on_sky, plain.one_based, plain.unit) == (False, False, u.one)
    mixed = load_catalog(QTable({"x": RA * u.pc, "y": DEC * u.kpc, "z": RA * u.pc}), ndim=3)
    assert mixed.unit == u.pc
    assert_allclose(mixed.positions.T, [RA, DEC * 1000, RA])
    assert not load_catalog({"px": RA, "py": DEC}, columns=("px", "py")).on_sky
    assert not load_catalog({"_x": Angle(DEC, "deg"), "_y": Angle(DEC, "deg")}).on_sky


def test_distances_give_galactic_cartesian_positions():
    distance = RNG.uniform(100, 200, N)
    sky = SkyCoord(SKY.ra, SKY.dec, distance * u.pc)
    table = Table({"ra": RA, "dec": DEC, "d": distance * u.pc, "parallax": 1000 / distance})
    for catalog in (
        load_catalog(sky, ndim=3),
        load_catalog(QTable({"c": sky.galactic}), ndim=3),
        load_catalog(table, columns=["ra", "dec", "d"]),
        load_catalog(table, columns=["ra", "dec", "parallax"]),
    ):
        assert (catalog.on_sky, catalog.unit) == (False, u.pc)
        assert_allclose(catalog.positions.T, sky.galactic.cartesian.xyz.value)


@pytest.fixture
def image(tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["GLON-TAN", "GLAT-TAN"], [-0.01, 0.01]
    wcs.wcs.crpix, wcs.wcs.crval = [10, 20], [120, 30]
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(np.zeros((40, 30)), wcs.to_header())]
    fits.HDUList(hdus).writeto(tmp_path / "image.fits")
    return tmp_path / "image.fits"


@pytest.mark.parametrize(
    ("columns", "frame"),
    [
        ({"X_IMAGE": [10], "Y_IMAGE": [20]}, None),
        ({"XCENTER": [10], "YCENTER": [20]}, None),
        ({"x": [10], "y": [20]}, "image"),
        ({"x": [9], "y": [19]}, None),
        ({"xcenter": [9], "ycenter": [19]}, None),
    ],
)
def test_the_reference_pixel_lands_on_the_reference_point(image, columns, frame):
    header = read_image_header(image)
    assert (header["NAXIS1"], read_image_header(WCS(header))["NAXIS2"]) == (30, 40)
    for wcs in (image, f"{image}[1]", header, WCS(header)):
        catalog = load_catalog(columns, wcs=wcs, frame=frame)
        assert_at(catalog, SkyCoord(120, 30, unit="deg", frame="galactic"))


def test_an_image_in_ecliptic_coordinates(image):
    header = read_image_header(image)
    header.update(CTYPE1="ELON-TAN", CTYPE2="ELAT-TAN")
    expected = SkyCoord(120, 30, unit="deg", frame="barycentricmeanecliptic").icrs
    assert_at(load_catalog({"x": [9], "y": [19]}, wcs=header), expected)


def test_the_wrong_image(image):
    with pytest.warns(StarclustWarning, match="1 of 2 positions lie well outside"):
        load_catalog({"x": [1, 500], "y": [1, 1]}, wcs=image)
    with pytest.raises(InputError, match="no usable celestial WCS"):
        read_image_header(f"{image}[0]")
    with pytest.raises(InputError, match="Cannot read the FITS image"):
        read_image_header(image.with_name("absent.fits"))
    assert_at(load_catalog({"x": RA, "y": RA, "ra": RA, "dec": DEC}, wcs=image))
