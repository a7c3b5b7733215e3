"""Files and tables that can be read in more than one way."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog
from starclust._io.text import blocks

N = 60
RNG = np.random.default_rng(4)
SKY = SkyCoord(RNG.uniform(132, 133, N), RNG.uniform(-0.6, 0.4, N), unit="deg")
RA, DEC = SKY.ra.deg, SKY.dec.deg
V = RNG.uniform(12, 20, N).round(2)
X, Y = RNG.uniform(0, 2000, (2, N))


def cells():
    def angles(sky):
        ra = sky.ra.to_string(u.hour, sep=" ", precision=2, pad=True)
        return ra, sky.dec.to_string(sep=" ", precision=1, pad=True, alwayssign=True)

    (hms, dms), (hms50, dms50) = angles(SKY), angles(SKY.fk4)
    for n in range(N):
        yield {
            **{"n": n, "ra": f"{RA[n]:.6f}", "dec": f"{DEC[n]:+.6f}", "v": f"{V[n]:.2f}"},
            **{"hms": hms[n], "dms": dms[n], "hms50": hms50[n], "dms50": dms50[n]},
            "spaced": f"{dms[n][0]} {dms[n][1:]}",
            "iau": f"J{hms[n]}{dms[n]}".replace(" ", ""),
            "name": ["Vega", f"HD {n}", f"V* AB {n} c"][n % 3],
            "rare": "" if n % 4 else "1.25",
            "colour": f"{V[n] / 10:.3f}",
        }


ROWS = list(cells())


@pytest.fixture(params=["lines", "blocks"])
def load(request, tmp_path, monkeypatch):
    if request.param == "blocks":
        monkeypatch.setattr(blocks, "SHORT", 0)
        monkeypatch.setattr(blocks, "BLOCK", 1000)

    def load(header, row, **options):
        lines = [header, *(row.format(**values) for values in ROWS)]
        (tmp_path / "stars").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return load_catalog(tmp_path / "stars", **options)

    return load


def assert_right(catalog):
    assert SkyCoord(*catalog.positions.T, unit="deg").separation(SKY).max() < 0.2 * u.arcsec


LAYOUTS = [
    ("ID RA(B1950) DEC(B1950) V", "{n} {hms50} {dms50} {v}"),
    ("# ID RA1950 DE1950 V", "{n} {hms50} {dms50} {v}"),
    ("Star ID  RA (1950)  Dec (1950)  V", "{n} {hms50} {dms50} {v}"),
    ("V RA B1950 DEC B1950", "{v} {hms50} {dms50}"),
    ("V Right Ascension Declination", "{v} {hms} {dms}"),
    ("RA m s Dec m s V", "{hms} {dms} {v}"),
    ("RA (h m s) Dec (d m s) V", "{hms} {dms} {v}"),
    ("ra dec V\nh:m:s d:m:s mag", "{hms} {dms} {v}"),
    ("ra dec V", "{hms} {spaced} {v}"),
    ("Name RA Dec V", "NGC {n} {hms} {dms} {v}"),
    ("Name RA Dec V", "{name} {hms} {dms} {v}"),
    ("Name RA Dec V", "{name} {ra} {dec} {v}"),
    ("RA Dec V remark", "{ra} {dec} {v} {name}"),
    ("ID coordinates V", "{n} {hms} {dms} {v}"),
    ("gaia_ra gaia_dec V", "{hms} {dms} {v}"),
    (" V BV ra dec", "{n} {v} {colour} {ra} {dec}"),
    ("ra dec V", "{n} {ra} {dec} {v}"),
    ("RA DEC V", "{n} {hms} {dms} {v}"),
    ('"V" "ra" "dec"', '"{n}" {v} {ra} {dec}'),
    ('"ra","dec","V"', '"s{n}",{ra},{dec},{v}'),
    ("V\tra\tdec", "{n}\t{v}\t{ra}\t{dec}"),
    ("ra,dec,V", "{ra} {dec} {v}"),
    ("ra dec V", "{ra},{dec},{v}"),
    ("ra dec V", "{ra}\t{dec}\t{v}"),
    ("name         K    V     ra         dec", "{name:12} {rare:4} {v} {ra} {dec}"),
    ("K V ra dec", "{rare:4} {v} {ra} {dec}"),
    ("V     K  ra         dec", "{v}    {ra} {dec}"),
    ("objID,raMean,decMean,V\nlong,ra,dec,float", "{n},{ra},{dec},{v}"),
    ("id,ra,dec,V\nint64,float64,float64,float32", "{n},{ra},{dec},{v}"),
    ("id ra dec V\nlong ra dec float", "{n} {ra} {dec} {v}"),
    ("#id,ra,dec,V\nint,double,double,real\n,deg,deg,mag", "{n},{ra},{dec},{v}"),
    ("id,ra,dec,V\nNumber,Right ascension,Declination,Magnitude", "{n},{ra},{dec},{v}"),
    ("id,ra,dec,V\nmeta.id,pos.eq.ra,pos.eq.dec,phot.mag", "{n},{ra},{dec},{v}"),
    ("name,coord,V", "{name},{hms} {dms},{v}"),
    ("name ,coord ,V ", "S{n},{hms} {dms},{v}"),
    ("name;Position (J2000);V", "{name};{hms}{dms};{v}"),
    ("V,skycoord", '{v},"{ra},{dec}"'),
    ("V\tradec", "{v}\t({ra}, {dec})"),
    ("V,coords", "{v},{iau}"),
    ("# 1 ra [deg]\n# 2 dec [deg]\n# 3 V", "{ra} {dec} {v}"),
    (
        "C.D.S. - SIMBAD4 rel 1.8\n\ncoord 08 51 18 +11 48 (ICRS, J2000), radius: 10 arcmin\n"
        "-------\n\nNumber of objects : 60\n\n"
        " # | identifier |typ|  coord1 (FK4,B1950/1950)  |Mag U|  V  |#bib\n"
        "---|---|---|---|---|---|---",
        "{n:<3}|{name:12}|*  |{hms50} {dms50} |    ~|{v}|   2",
    ),
    (
        "#\tidentifier\tcoord1 (ICRS,J2000/2000)\tV\n-\t---\t---\t---",
        "{n}\t{name}\t{hms} {dms}\t{v}",
    ),
]


@pytest.mark.parametrize(("header", "row"), LAYOUTS)
def test_the_header_is_matched_to_the_cells(load, header, row):
    catalog = load(header, row, where="V > 0")
    assert_right(catalog)
    assert_array_equal(catalog.table["V"], V)
    assert not {"long", "float", "Magnitude"} & set(catalog.table.colnames)


@pytest.mark.parametrize(
    ("header", "row", "note"),
    [
        ("ra dec", "{ra} {dec} {v}", "more than one way.*ra = 132.*no name = "),
        ("date RA Dec V", "2024 01 05 {ra} {dec} {v}", "date = 2024 01 05, RA = 132"),
        ("# Positions for equinox B1950\nra dec", "{hms50} {dms50}", "mentions B1950"),
        ("Stars near M 67 (1950.0)", "{hms50} {dms50}", "mentions 1950"),
        ("ra,dec\nB1950,B1950", "{hms50},{dms50}", "mentions B1950"),
        ("V,designation", "{v},2MASS {iau}", "designation.*--columns"),
        ("V,place", "{v},{hms} {dms}", "place.*--columns"),
    ],
)
def test_a_close_call_is_named(load, header, row, note):
    with pytest.warns(StarclustWarning, match=note):
        assert_right(load(header, row))


@pytest.mark.parametrize(
    "title", ["# Smith (1975), table 2", "# precessed from B1950 to J2000", "# PSR B1950+08"]
)
def test_other_years_in_a_comment_are_no_equinox(load, title):
    assert_right(load(f"{title}\nra dec", "{ra} {dec}"))


def test_an_index_is_matched_for_any_names(load):
    assert_right(load("p q", "{n} {ra} {dec}", columns=["p", "q"], frame="icrs"))


def test_a_header_that_fits_in_no_way_is_refused(load):
    with pytest.raises(InputError, match="names on line 1 do not fit the 4 cells"):
        load("V ra dec", "{v} 4000.5 5000.5 6000.5")


GAP = np.arange(N) % 10 == 3
BLANK = np.where(GAP, np.nan, 0)
COLUMN_CHOICES = [
    ({"raStack": np.where(GAP, -999, RA), "decStack": np.where(GAP, -999, DEC)}, "placeholders"),
    ({"ra": np.where(GAP, 0, RA), "dec": np.where(GAP, 0, DEC)}, "placeholders"),
    ({"ra": RA + BLANK, "dec": DEC + BLANK}, "blanks"),
    ({"ra": np.full(N, 132.5), "dec": np.zeros(N)}, "same for many"),
    ({"ra": 132.0 + GAP, "dec": np.zeros(N)}, "same for many"),
    ({"ra": RA * np.nan, "dec": DEC * np.nan}, "no positions"),
    ({"ra": ["unknown"] * N, "dec": ["unknown"] * N}, "no positions"),
    ({"ra": X + 500, "dec": Y + 500}, "no positions"),
    ({"L": V - 3, "B": RNG.permutation(V), "V": V}, "magnitudes"),
    ({"l": V - 3 + RNG.normal(0, 1, N), "b": np.where(GAP, 99.99, V)}, "magnitudes"),
]


@pytest.mark.parametrize(("first", "note"), COLUMN_CHOICES)
def test_values_outweigh_names(first, note):
    with pytest.warns(StarclustWarning, match=f"{note}.*star_ra, star_dec are used") as caught:
        assert_right(load_catalog({**first, "star_ra": RA, "star_dec": DEC}))
    assert len(caught) == 1
    if note not in ("placeholders", "blanks"):
        with pytest.warns(StarclustWarning, match=f"{note}.*x, y are used"):
            assert_array_equal(load_catalog({**first, "x": X, "y": Y}).positions.T, [X, Y])


def test_values_are_judged_in_the_given_unit_and_the_selected_rows():
    assert_right(load_catalog({"ra": RA * 3600, "dec": DEC * 3600, "x": X, "y": Y}, unit="arcsec"))
    table = {"ra": RA + BLANK, "dec": DEC, "star_ra": RA, "star_dec": DEC}
    assert load_catalog(table, where="ra > 0").columns == ("ra", "dec")


def test_a_fuller_pair_of_other_stars_does_not_stand_in():
    table = {"ra": RA + BLANK, "dec": DEC, "host_ra": RA + 0.01, "host_dec": DEC}
    with pytest.warns(StarclustWarning, match="6 of 60 rows"):
        assert load_catalog(table).columns == ("ra", "dec")


def test_l_and_b_that_may_be_either_are_named():
    with pytest.warns(StarclustWarning, match="Both l, b and x, y"):
        assert load_catalog({"l": RA - 110, "b": DEC + 10, "x": X, "y": Y}).on_sky
    with pytest.warns(StarclustWarning, match="look like magnitudes, but"):
        load_catalog({"L": V - 3, "B": V})
    assert load_catalog({"L": RA, "B": DEC, "V": V, "x": X, "y": Y}).on_sky


@pytest.mark.parametrize("value", [0, -1, -9.99, -99, 99.99, -999, 9999.9, -99999, 1e20])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_placeholders_are_set_aside(value, dtype):
    table = Table(np.where(GAP, value, [RA, DEC]).T.astype(dtype), names=["ra", "dec"])
    with pytest.warns(StarclustWarning, match="6 of 60 rows.*placeholder"):
        assert_array_equal(load_catalog(table).rows, np.flatnonzero(~GAP))


def test_the_same_numbers_within_the_field_are_stars():
    for names, (x, y) in {"ra dec": ((RA - 132.5) % 360, DEC), "x y": (X - 1000, Y - 1000)}.items():
        table = Table(np.where(GAP, 0, [x, y]).T, names=names.split())
        assert len(load_catalog(table).rows) == N
    with pytest.warns(StarclustWarning, match="placeholder such as -9999"):
        assert len(load_catalog(np.where(GAP, -9999, [X, Y]).T).rows) == N - GAP.sum()


def test_other_positions_tell_hours_from_degrees():
    galactic = {"l": SKY.galactic.l.deg, "b": SKY.galactic.b.deg}
    with pytest.warns(StarclustWarning, match="read as hours"):
        assert_right(load_catalog({"ra": RA / 15, "dec": DEC, **galactic}))
    west = SkyCoord(RA - 120, DEC, unit="deg").galactic
    catalog = load_catalog({"ra": RA - 120, "dec": DEC, "l": west.l.deg, "b": west.b.deg})
    assert_allclose(catalog.positions[:, 0], RA - 120)
    with pytest.warns(StarclustWarning, match="may be in hours"):
        load_catalog({"ra": RA / 15, "dec": DEC, "raMean": RA / 15, "decMean": DEC})
