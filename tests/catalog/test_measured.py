"""However a table names, fills or scales its measurements, the same values come out."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Distance, SkyCoord
from astropy.table import MaskedColumn, Table

import starclust
from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog, select_rows
from starclust._catalog.account import describe_input, input_lines
from starclust._catalog.astrometry import (
    read_astrometry,
    read_radial_velocity,
    recorded_astrometry,
    require_motions,
    simulated_astrometry,
)
from starclust._catalog.photometry import (
    is_color,
    known_bands,
    read_bands,
    read_color,
    read_magnitude,
    simulated_bands,
)
from starclust._search.choice import Automatic
from starclust._vocabulary.bands import is_color_name

N = 300
VALUES, ERRORS = ["pmra", "pmdec", "parallax"], ["pmra_error", "pmdec_error", "parallax_error"]


@pytest.fixture
def stars():
    rng = np.random.default_rng(2)
    table = Table({"ra": rng.uniform(119, 121, N), "dec": rng.uniform(-61, -59, N)})
    table["pmra"], table["pmdec"] = rng.normal(-3, 5, N), rng.normal(4, 5, N)
    table["parallax"] = rng.lognormal(-0.5, 0.7, N)
    for name in ERRORS:
        table[name] = rng.uniform(0.02, 0.4, N)
    table["g"] = 21 - rng.exponential(1.4, N)
    table["r"], table["g_err"], table["r_err"] = table["g"] - rng.uniform(0, 1.5, N), 0.03, 0.04
    return table


def array(table, names):
    return np.column_stack([table[name] for name in names])


def assert_same(found, stars, gaps=()):
    expected = array(stars, VALUES)
    expected[list(gaps)] = np.nan
    np.testing.assert_allclose(found.values, expected, rtol=1e-6)
    is_kept = np.isfinite(expected[:, 0])
    errors = np.sqrt(found.variances[is_kept])
    np.testing.assert_allclose(errors, array(stars, ERRORS)[is_kept], rtol=1e-6)


def renamed(stars, names):
    table = stars.copy()
    table.rename_columns(VALUES + ERRORS, names.split("|"))
    return table


@pytest.mark.parametrize(
    "names",
    [
        "pmra_gaia|pmdec_gaia|parallax_gaia|pmra_error_gaia|pmdec_error_gaia|parallax_error_gaia",
        "pmra_1|pmdec_1|parallax_1|pmra_1_error|pmdec_1_error|parallax_1_error",
        "pmRA_x|pmDE_x|Plx_x|e_pmRA_x|e_pmDE_x|e_Plx_x",
        "GAIA_DR3_PMRA|GAIA_DR3_PMDEC|GAIA_DR3_PARALLAX|GAIA_DR3_PMRA_ERR|GAIA_DR3_PMDEC_ERR|"
        "GAIA_DR3_PARALLAX_ERR",
        "GaiapmRA|GaiapmDec|plx|e_GaiapmRA|e_GaiapmDec|e_plx",
        "gaia_source.pmra|gaia_source.pmdec|gaia_source.parallax|gaia_source.pmra_error|"
        "gaia_source.pmdec_error|gaia_source.parallax_error",
        "PMRA|PMDec|plx_value|sigPMRA|sigPMDec|plx_err",
        "pm_ra_cosdec|pm_dec|varpi|pmraErr|pmdecErr|eplx",
        "pmRA (mas/y)|pmDE (mas/y)|Plx [mas]|e_pmRA (mas/y)|e_pmDE (mas/y)|e_Plx [mas]",
        "pmra_masyr|pmdec_masyr|plx_mas|pmra_err_masyr|pmdec_err_masyr|plx_err_mas",
        "\u03bc\u03b1*|\u03bc\u03b4|\u03d6|\u03c3\u03bc\u03b1*|\u03c3\u03bc\u03b4|\u03c3\u03d6",
        "g.pmra|g.pmdec|g.plx|g.pmra_e|g.pmdec_e|g.plx_e",
        "pmra_my_run|pmdec_my_run|plx_my_run|dpmra_my_run|dpmdec_my_run|dplx_my_run",
        "pmraG|pmdecG|parallaxG|pmraG_err|pmdecG_err|parallaxG_err",
    ],
)
def test_names(stars, names):
    assert_same(read_astrometry(renamed(stars, names)), stars)


def test_ucds_serve_under_any_names(stars):
    table = renamed(stars, "a|b|c|d|e|f")
    ucds = ["pos.pm;pos.eq.ra", "pos.pm;pos.eq.dec", "pos.parallax"]
    for name, ucd in zip("abcdef", ucds + [f"stat.error;{ucd}" for ucd in ucds], strict=True):
        table[name].meta["ucd"] = ucd
    assert_same(read_astrometry(table), stars)


@pytest.mark.parametrize(
    "name", ["parallax_over_error", "RPlx", "ra_parallax_corr", "parallax_zpt", "plx_bibcode"]
)
def test_what_only_mentions_a_quantity_is_not_it(stars, name):
    stars.rename_column("parallax", name)
    assert read_astrometry(stars).names == ("pmra", "pmdec")


@pytest.mark.parametrize(
    ("word", "convert"),
    [
        ("ivar", lambda value, error: error**-2),
        ("var", lambda value, error: error**2),
        ("over_error", lambda value, error: value / error),
    ],
)
def test_errors_in_other_forms(stars, word, convert):
    table = stars["ra", "dec", *VALUES]
    for value, error in zip(VALUES, ERRORS, strict=True):
        table[f"{value}_{word}"] = convert(stars[value], stars[error])
    assert_same(read_astrometry(table), stars)


def test_a_trigonometric_parallax_is_a_parallax(stars):
    stars.rename_columns(["parallax", "parallax_error"], ["a", "b"])
    stars["a"].meta["ucd"] = "pos.parallax.trig"
    stars["b"].meta["ucd"] = "stat.error;pos.parallax.trig"
    found = read_astrometry(stars).found
    assert (found.values["parallax"], found.errors["parallax"]) == ("a", "b")


def test_no_weight_is_no_value(stars):
    table = stars.copy()
    table["pmra_ivar"] = np.where(np.arange(N) < 3, 0, table.columns.pop("pmra_error") ** -2)
    assert_same(read_astrometry(table), stars, range(3))


def test_columns_of_one_catalogue_stay_together(stars):
    table = renamed(stars, "pmra_2|pmdec_2|plx_2|e_pmra_2|e_pmdec_2|e_plx_2")
    table["pmra_pmdec_corr_2"], table["pmra_pmdec_corr_1"] = 0.25, -0.5
    for name in "e_pmdec_1", "e_pmra_1", "pmdec_1", "pmra_1":
        table.add_column(stars["g"], 0, name)
    with pytest.warns(StarclustWarning, match="Both pmra_2, pmdec_2 and pmra_1, pmdec_1 could"):
        found = read_astrometry(table)
    assert_same(found, stars)
    assert set(found.correlations[:, 0]) == {0.25}

    table.add_column(stars["r"] / 20, 0, "plx_1")
    with pytest.warns(StarclustWarning, match="Both plx_2 and plx_1"):
        assert_same(read_astrometry(table, ["pmra_2", "pmdec_2"]), stars)


def test_errors_are_borrowed_only_from_the_same_measurement(stars):
    stars["parallax_corrected"], stars["plx_hip"] = stars["parallax"] + 0.017, stars["g"]
    assert read_astrometry(stars, parallax="parallax_corrected").variances[:, 2].all()
    assert not read_astrometry(stars, parallax="plx_hip").variances[:, 2].any()


def test_a_nearly_empty_column_gives_way(stars):
    table = renamed(stars, "pmra_g|pmdec_g|plx_g|e_pmra_g|e_pmdec_g|e_plx_g")
    for name in VALUES:
        table[name] = MaskedColumn(stars[name], mask=np.arange(N) > 9)
    assert_same(read_astrometry(table), stars)


def test_a_column_of_mostly_fill_values_gives_way(stars):
    table = Table({f"{name}_1": np.where(np.arange(N) < 30, stars[name], -999) for name in VALUES})
    table.update({f"{name}_2": stars[name] for name in VALUES + ERRORS})
    with pytest.warns(StarclustWarning, match="could be the"):
        assert_same(read_astrometry(table), stars)


def test_the_motion_with_the_cosine_is_preferred(stars):
    table = renamed(stars, "pm_ra_cosdec|pm_dec|parallax|" + "|".join(ERRORS))
    table.add_column(stars["pmra"] / np.cos(np.radians(stars["dec"])), 0, "pm_ra")
    with pytest.warns(StarclustWarning, match="Both pm_ra_cosdec, pm_dec and pm_ra, pm_dec"):
        assert_same(read_astrometry(table), stars)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", ["pmra", "parallax"])
@pytest.mark.parametrize("fill", [1e20, -999, 99.99, -9.999, 0, -1, -100, 888, 3.4e38, "mean"])
def test_fill_values(stars, fill, name, dtype):
    table = stars.copy()
    table[name][:40] = stars[name][40:].mean() if fill == "mean" else fill
    table[name] = table[name].astype(dtype)
    found = read_astrometry(table)
    assert_same(found, stars, range(40))
    assert "in 40 rows" in "".join(remark for used in found.used for remark in used.remarks)


def test_measurements_that_resemble_fills_are_kept(stars):
    stars["pmdec"] = stars["pmdec"].round()  # as old catalogues give it, with many a 0
    stars["pmra"][:50] = np.linspace(95.09, 99.99, 50)  # the Hyades
    stars["parallax"][:50] = 21.3  # simulated without errors
    stars["pmra"][60] = 9.99
    assert_same(read_astrometry(stars), stars)


@pytest.mark.parametrize("fill", [-50, 0, 12.5])
def test_one_value_for_both_motions_in_several_rows_is_a_fill(stars, fill):
    table = stars.copy()
    table["pmra"][:3] = table["pmdec"][:3] = fill
    assert_same(read_astrometry(table), stars, range(3))


def test_parallaxes_that_do_not_go_with_the_motions_are_questioned(stars):
    for name in VALUES[:2]:
        stars[name] *= stars["parallax"]
    stars["col9"] = 1 / stars["parallax"]
    with pytest.warns(StarclustWarning, match=r"as if it were a distance.*'col9\[kpc\]'"):
        read_astrometry(stars, parallax="col9")
    table = stars.copy()
    for name in *VALUES[:2], *ERRORS[:2]:
        table[name] *= 100
    table["parallax_error"] = stars["parallax_error"] = 0.05
    with pytest.warns(StarclustWarning, match="would typically move at"):
        read_astrometry(table)
    assert_same(read_astrometry(table, ["pmra[0.01 mas/yr]", "pmdec[0.01 mas/yr]"]), stars)


def test_a_stray_word_costs_one_row(stars):
    table = stars.copy()
    table["parallax"] = ["approx 1.2", "", *map(str, stars["parallax"][2:])]
    with pytest.warns(StarclustWarning, match="'parallax' has text such as 'approx 1.2' in 1 row"):
        assert_same(read_astrometry(table), stars, [0, 1])
    with pytest.warns(StarclustWarning, match="approx 1.2"):
        assert select_rows(table, "2 * parallax > 1").sum() == np.sum(stars["parallax"][2:] > 0.5)


def test_a_column_of_text_is_named_as_the_cause(stars):
    stars["pmra"] = [f"{value:.1f}+-0.1" for value in stars["pmra"]]
    with pytest.raises(InputError, match=r"'pmra' holds text such as '.*\+-0.1'"):
        require_motions(stars)


@pytest.mark.parametrize("has_errors", [True, False])
@pytest.mark.parametrize(
    ("names", "unit"),
    [
        (VALUES[:2], "arcsec / yr"),
        (VALUES[:2], "deg / yr"),
        (VALUES[:2], "rad / yr"),
        (VALUES[:2], "uas / yr"),
        (VALUES[2:], "arcsec"),
    ],
)
def test_units_are_told_by_size(stars, names, unit, has_errors):
    table = stars.copy()
    scale = (1 * u.mas / (u.yr if "yr" in unit else 1)).to_value(unit)
    for name in names:
        table[name] *= scale
        table[f"{name}_error"] *= scale
    table.remove_columns([] if has_errors else ERRORS)
    with pytest.warns(StarclustWarning, match=f"read in {unit}"):
        found = read_astrometry(table)
    np.testing.assert_allclose(found.values, array(stars, VALUES))


def test_the_unit_that_a_note_advises_settles_it(stars):
    for name in "pmra", "pmdec", "pmra_error", "pmdec_error":
        stars[name] /= 1000
    with pytest.warns(StarclustWarning, match=r"'pmra\[mas/yr\]' 'pmdec\[mas/yr\]'"):
        read_astrometry(stars)
    found = read_astrometry(stars, ["pmra[mas/yr]", "pmdec[mas/yr]"])
    assert_same(found, stars)
    assert_same(recorded_astrometry(stars, found.options), stars)


@pytest.mark.parametrize("name", ["pmra", "pmdec"])
def test_one_motion_in_another_unit_is_questioned(stars, name):
    stars[name] /= 1000
    with pytest.warns(StarclustWarning, match=f"as widely as {name}, as if their units differed"):
        read_astrometry(stars)


def test_small_motions_with_larger_errors_are_only_questioned(stars):
    stars["pmra"] /= 200
    stars["pmdec"] /= 200
    with pytest.warns(StarclustWarning, match="If it is in arcsec / yr"):
        assert_same(read_astrometry(stars), stars)


@pytest.mark.parametrize(
    ("given", "unit", "scale"),
    [("pmra[mas/yr no cos]", None, 1), ("pmra", "s/yr", 15_000), ("pmra[ms/yr]", None, 15)],
)
def test_motions_without_the_cosine(stars, given, unit, scale):
    table = stars.copy()
    for name in "pmra", "pmra_error":
        table[name] /= scale * np.cos(np.radians(stars["dec"]))
    table["pmra"].unit, table["pmdec"].unit = unit, "mas/yr"
    found = read_astrometry(table, [given, "pmdec"])
    assert_same(found, stars)
    back = simulated_astrometry(table, found, found.values, array(stars, ["ra", "dec"]))
    np.testing.assert_allclose(back["pmra"], table["pmra"])


def test_near_a_pole_a_missing_cosine_shows(stars):
    stars["dec"] -= 20
    positions = array(stars, ["ra", "dec"])
    read_astrometry(stars, positions=positions)
    stars["pmra"] /= np.cos(np.radians(stars["dec"]))
    with pytest.warns(StarclustWarning, match=r"'pmra\[mas/yr no cos\]' pmdec"):
        read_astrometry(stars, positions=positions)


def test_errors_larger_than_the_scatter_are_not_used(stars):
    stars["parallax_error"] *= 1000
    with pytest.warns(StarclustWarning, match="parallax_error are far larger"):
        found = read_astrometry(stars)
    assert found.variances.all(axis=0).tolist() == [True, True, False]
    assert found.used[1].errors == []


def test_errors_in_mas_are_too_large_for_motions_in_arcsec(stars):
    stars["pmra"], stars["pmdec"] = stars["pmra"] / 1000, stars["pmdec"] / 1000
    with pytest.warns(StarclustWarning, match="far larger than the scatter"):
        found = read_astrometry(stars, ("pmra[arcsec/yr]", "pmdec[arcsec/yr]"))
    assert not found.variances[:, :2].any()


def test_a_table_cut_to_a_narrow_range_keeps_its_errors(stars):
    stars["parallax"] = 2.4 + stars["parallax"] / 1000
    assert_same(read_astrometry(stars), stars)


def test_a_declared_unit_is_questioned_but_kept(stars):
    stars["parallax"] = 1000 / stars["parallax"]
    stars["parallax"].unit = "mas"
    with pytest.warns(StarclustWarning, match=r"said to be in mas.*'parallax\[pc\]'"):
        assert read_astrometry(stars).units[2] == u.mas


def test_very_near_and_very_far_stars_are_left_alone(stars):
    for motion, parallax in (100, 100), (0.3, 0.01):
        table = stars.copy()
        table["pmra"], table["pmdec"] = stars["pmra"] * motion, stars["pmdec"] * motion
        table["parallax"] *= parallax
        assert_same(read_astrometry(table), table)


@pytest.mark.parametrize(
    ("name", "convert"),
    [
        ("r_med_geo", lambda parallax: 1000 / parallax),
        ("rpgeo", lambda parallax: 1000 / parallax),
        ("parallax", lambda parallax: 1000 / parallax),
        ("col7", lambda parallax: 1000 / parallax),
        ("Dist", lambda parallax: 1 / parallax),
        ("distmod", lambda parallax: 10 - 5 * np.log10(parallax)),
    ],
)
def test_distances_become_parallaxes(stars, name, convert):
    table = stars["pmra", "pmdec"]
    table[name] = convert(stars["parallax"])
    # The error of a function is its slope times that of the parallax.
    slope = (convert(stars["parallax"] * (1 + 1e-8)) - table[name]) / (1e-8 * stars["parallax"])
    table[f"e_{name}"] = np.abs(slope) * stars["parallax_error"]
    with pytest.warns(StarclustWarning, match="distance.*turned into parallaxes"):
        found = read_astrometry(table, parallax=name)
    np.testing.assert_allclose(found.values[:, 2], stars["parallax"])
    np.testing.assert_allclose(found.variances[:, 2], stars["parallax_error"] ** 2, rtol=1e-4)
    back = simulated_astrometry(table, found, found.values, array(stars, ["ra", "dec"]))
    np.testing.assert_allclose(back[name], table[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proper_motion": ["pmdec", "pmra"]}, "swapped"),
        ({"proper_motion": ["pmra", "pmra"]}, "twice"),
        ({"proper_motion": ERRORS[:2]}, "seems to hold errors"),
        ({"parallax": "parallax_error"}, "seems to hold errors"),
        ({"proper_motion": ["ra", "dec"]}, "seems to hold positions"),
        ({"parallax": "parallax[furlongs]"}, "not a known unit"),
        ({"parallax": "parallax[km/s]"}, "does not convert"),
    ],
)
def test_slips_in_the_options(stars, options, message):
    with pytest.raises(InputError, match=message):
        read_astrometry(stars, **options)


def test_motions_along_a_longitude_of_no_stated_frame_are_questioned(stars):
    stars.rename_columns(["pmra", "pmdec"], ["pm_lon", "pm_lat"])
    positions = array(stars, ["ra", "dec"])
    with pytest.warns(StarclustWarning, match="taken as motions in RA and Dec"):
        read_astrometry(stars, ("pm_lon", "pm_lat"), positions=positions)


def coordinates(stars, **more):
    motions = {"pm_ra_cosdec": stars["pmra"].data, "pm_dec": stars["pmdec"].data}
    motions = {name: values * u.mas / u.yr for name, values in motions.items()}
    return SkyCoord(stars["ra"].data * u.deg, stars["dec"].data * u.deg, **motions, **more)


@pytest.mark.parametrize("named", [None, ["pml", "pmb"]])
def test_galactic_motions_are_turned_with_their_errors(stars, named):
    galactic = coordinates(stars).galactic
    table = Table({"l": galactic.l.deg, "b": galactic.b.deg, "parallax": stars["parallax"]})
    table["pml"], table["pmb"] = galactic.pm_l_cosb.value, galactic.pm_b.value
    table["pml_error"], table["pmb_error"] = 0.5, 0.1
    found = read_astrometry(table, named)
    np.testing.assert_allclose(found.values, array(stars, VALUES), atol=1e-6)
    back = simulated_astrometry(table, found, found.values, array(stars, ["ra", "dec"]))
    np.testing.assert_allclose(back["pml"], table["pml"], atol=1e-6)

    # The scatter of many draws for one star, each turned by astropy.
    noise = np.random.default_rng(3).normal(size=(2, 20_000)) * [[0.5], [0.1]] * u.mas / u.yr
    place = {name: np.repeat(getattr(galactic[0], name), 20_000) for name in "lb"}
    drawn = SkyCoord(**place, pm_l_cosb=noise[0], pm_b=noise[1], frame="galactic").icrs
    drawn = drawn.pm_ra_cosdec.value, drawn.pm_dec.value
    assert found.variances[0, :2] == pytest.approx(np.var(drawn, axis=1), rel=0.04)
    assert found.correlations[0, 0] == pytest.approx(np.corrcoef(drawn)[0, 1], abs=0.02)


@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk5"])
def test_a_skycoord_column_gives_all_that_it_holds(stars, frame):
    distance = Distance(parallax=stars["parallax"].data * u.mas)
    coords = coordinates(stars, distance=distance, radial_velocity=stars["g"].data * u.km / u.s)
    table = Table({"coord": coords.transform_to(frame), **stars[ERRORS].columns})
    assert_same(read_astrometry(table), stars)
    assert_same(read_astrometry(table, ["coord.pm_ra_cosdec", "coord.pm_dec"]), stars)
    np.testing.assert_allclose(read_radial_velocity(table).values, stars["g"])
    assert table.colnames == ["coord", *ERRORS]


@pytest.mark.parametrize(
    ("name", "errors"),
    [("RV", "e_RV"), ("RVDR2", "e_RVDR2"), ("dr2_radial_velocity", "dr2_radial_velocity_error")],
)
def test_radial_velocities(stars, name, errors):
    table = Table({"rv_nb_transits": stars["r"], name: stars["g"], errors: stars["pmra_error"]})
    table[name][:2] = -9999
    found = read_radial_velocity(table)
    np.testing.assert_array_equal(found.values, [np.nan, np.nan, *stars["g"][2:]])
    np.testing.assert_array_equal(found.errors, stars["pmra_error"])


@pytest.mark.parametrize("name", ["bp_rp", "BPmag-RPmag", "g_rp", "B-V", "F606W-F814W", "c", "g-r"])
def test_a_colour_stands_for_two_bands(stars, name):
    color = stars["g"] - stars["r"]
    assert is_color_name(name) == (name != "c")
    if name != "g-r":
        stars[name], stars[f"e_{name}"] = color, 0.05
    assert is_color(stars, name)
    values, errors = read_bands(stars, ["g", name])
    np.testing.assert_allclose(values, np.column_stack([stars["g"], color]))
    np.testing.assert_allclose(errors, np.tile([0.03, 0.05], (N, 1)))
    np.testing.assert_allclose(read_color(stars, name).values, color)
    simulated = simulated_bands(stars, ["g", name], values, np.zeros((N, 2), int))
    np.testing.assert_allclose(read_bands(simulated, ["g", name])[0], values)


@pytest.mark.parametrize("name", ["G_BPmag", "phot_bp_mean_mag", "r_y", "j_m", "mag_g", "F606W"])
def test_a_band_is_no_colour(stars, name):
    stars[name] = stars["g"]
    assert not is_color(stars, name)


@pytest.mark.parametrize(("blue", "red"), [("G_BP", "G_RP"), ("Gbp", "Grp"), ("g_bp", "g_rp")])
def test_the_values_tell_whether_g_rp_is_a_band_or_a_colour(stars, blue, red):
    table = Table({"Gmag": stars["g"], blue: stars["g"] + 0.3, red: stars["r"]})
    assert known_bands(table) == {"gaia_g": "Gmag", "gaia_bp": blue, "gaia_rp": red}
    assert read_color(table, None).label == f"{blue} - {red}"
    assert not is_color(table, red)
    table = Table({"Gmag": stars["g"], red: stars["g"] - stars["r"]})
    assert known_bands(table) == {"gaia_g": "Gmag", "gaia_g-gaia_rp": red}


@pytest.mark.parametrize("fill", [np.nan, -999])
def test_a_band_without_values_is_not_offered(stars, fill):
    table = Table({"Gmag": stars["g"], "BPmag": np.full(N, fill), "RPmag": stars["r"]})
    assert list(known_bands(table)) == ["gaia_g", "gaia_rp"]


def test_tagged_photometry_is_recognised(stars):
    names = ["GAIA_PHOT_G_MEAN_MAG", "bp_rp_gaia", "e_Jmag", "Jmag_2", "rmag"]
    table = Table([stars["g"]] * 5, names=names)
    assert known_bands(table) == {
        "gaia_g": names[0],
        "gaia_bp-gaia_rp": names[1],
        "2mass_j": names[3],
    }
    assert read_magnitude(table[names[:4]], None).label == names[0]
    assert read_color(table, None).label == names[1]


@pytest.mark.parametrize(
    ("given", "unit", "zero_point"),
    [
        ("flux_g", None, 22.5),
        ("flux_g", "nanomaggies", 22.5),
        ("flux_g", "uJy", 23.9),
        ("flux_g[nJy]", None, 31.4),
        ("flux_g[zp25]", None, 25),
    ],
)
def test_fluxes_become_magnitudes(stars, given, unit, zero_point):
    flux = 10 ** (0.4 * (zero_point - stars["g"].data))
    table = Table({"flux_g": flux, "flux_ivar_g": (flux * 0.03 * np.log(10) / 2.5) ** -2})
    table["flux_g"].unit = unit and u.Unit(unit, parse_strict="silent")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        values, errors = read_bands(table, [given])
        back = simulated_bands(table, [given], values, np.arange(N)[:, None])
    assert bool(notes) == (given == "flux_g" and unit is None)
    np.testing.assert_allclose(values[:, 0], stars["g"], atol=1e-3)
    np.testing.assert_allclose(errors, 0.03)
    np.testing.assert_allclose(back["flux_g"], flux)


@pytest.mark.parametrize("zero_point", [22.5, 25, 31])
@pytest.mark.parametrize("name", ["flux_g", "g", "gmag"])
def test_fluxes_on_an_unknown_scale_are_refused(stars, name, zero_point):
    table = Table({name: 10 ** (0.4 * (zero_point - stars["g"].data))})
    with pytest.raises(InputError, match=rf"fluxes, not magnitudes.*'{name}\[zp25\]'"):
        read_bands(table, [name])


@pytest.mark.parametrize("fill", [99, 37.5, 30, 20, 0])
def test_magnitudes_that_are_mostly_fills_are_no_fluxes(stars, fill):
    stars["g"][: N * 2 // 3] = fill
    assert np.isfinite(read_bands(stars, ["g"])[0]).sum() == N // 3


def test_a_running_number_is_no_position(stars, tmp_path):
    np.savetxt(path := tmp_path / "stars.txt", np.c_[np.arange(N), array(stars, ["ra", "dec"])])
    with pytest.warns(StarclustWarning, match="values in col2 and col3"):
        np.testing.assert_allclose(load_catalog(path).positions, array(stars, ["ra", "dec"]))
    with pytest.warns(StarclustWarning, match="col1 counts the rows"):
        load_catalog(path, columns=["col1", "col2"], frame="plane")
    np.savetxt(path, np.c_[np.arange(N), stars["dec"]])
    with pytest.raises(InputError, match="col1 counts the rows"):
        load_catalog(path)


@pytest.mark.parametrize("names", [("ra", "dec"), ("x", "y")])
def test_a_row_of_totals_is_no_star(stars, names):
    table = Table(
        [[*stars[name], stars[name].sum().round(2)] for name in ("ra", "dec")], names=names
    )
    with pytest.warns(StarclustWarning, match="1 of 301 rows.*sums of the rows above"):
        assert len(load_catalog(table).rows) == N


@pytest.mark.parametrize("names", [("pm_x", "pm_y"), ("s.pmra", "s.pmdec"), ("mu_ra", "mu_de")])
def test_auto_points_to_motions_that_it_does_not_recognise(stars, names):
    stars.rename_columns(["pmra", "pmdec"], names)
    catalog = load_catalog(stars)
    reason = Automatic().choose(catalog, catalog.rows).reason
    assert f"two of {', '.join(names)} hold them, name those with --proper-motion" in reason


def test_the_account_says_what_was_read_and_what_was_not(stars):
    stars["parallax"] = ["unknown"] * N
    stars["ra"][:2], stars["pmra"][:12] = np.nan, 1e20
    with pytest.warns(StarclustWarning, match="2 of 290 rows"):
        catalog = load_catalog(stars, where=f"g > {np.sort(stars['g'][12:])[9]} or pmra > 1e9")
    account = describe_input(catalog, {"proper_motion": None, "bands": {"g": "", "g-r": ""}})
    assert input_lines({"input": account, "n_rows": N, "n_searched": 280}) == [
        "Position: ra, dec (deg; ICRS)",
        "Proper motion: pmra, pmdec (mas/yr); errors: pmra_error, pmdec_error; "
        "pmra has a fill value such as 1e+20 in 12 rows",
        "Magnitude: g (mag); errors: g_err",
        "Colour: g, r (mag); errors: g_err, r_err",
        "Parallax: not used (the column 'parallax' holds text such as 'unknown')",
        "Rows: 300 read; set aside: 10 not selected, 2 without a position, "
        "10 without a proper motion, 8 outside the footprint or repeated",
    ]


@pytest.mark.parametrize("method", ["multiscale", "counts", "comoving"])
def test_a_search_that_finds_nothing_still_says_what_it_read(stars, method):
    galactic = coordinates(stars).galactic
    table = Table(
        {"GLON": galactic.l.deg, "GLAT": galactic.b.deg, **stars[VALUES + ERRORS].columns}
    )
    result = starclust.find_clusters(table, method=method)
    assert "\nPosition: GLON, GLAT (deg; Galactic)\n" in repr(result)
    assert ("Parallax: parallax (mas)" in repr(result)) == (method == "comoving")
    assert "Rows: 300 read" in result._repr_html_()
