"""The built-in grid, the names of bands, the mass function, and users' files of isochrones."""

import pickle
from importlib import resources

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table, vstack
from scipy.integrate import quad

from starclust import Comoving, InputError, IsochroneFilter
from starclust._models.bands import standard_band
from starclust._models.diagram_bands import pair_bands, usual_bands
from starclust._models.extinction import PER_REDDENING, extinction, extinction_law
from starclust._models.isochrone_files import band_names, model_table, read_isochrones
from starclust._models.mass_function import mass_below, number_below

GAIA = ["gaia_g", "gaia_bp", "gaia_rp"]


def toy(**columns):
    mass = np.linspace(0.3, 0.8, 12)
    return Table({"Mini": mass, "gmag": 15 - 15 * mass, "rmag": 13.5 - 13.5 * mass, **columns})


def test_the_grid_is_small_and_spans_its_ranges():
    assert len((resources.files("starclust._models") / "parsec.npz").read_bytes()) <= 1.5e6
    found = read_isochrones(None, GAIA, None, None)
    ages, metallicities = {i.log_age for i in found}, {i.metallicity for i in found}
    assert len(found) == len(ages) * len(metallicities)
    assert (min(ages), max(ages), min(metallicities), max(metallicities)) == (
        6.48,
        10.2,
        -2.19,
        0.3,
    )
    for band in band_names(model_table(None)):
        assert standard_band(band) == band
        assert band in PER_REDDENING


def test_the_grid_holds_the_sun():
    # Casagrande & VandenBerg (2018) for Gaia, and Willmer (2018) for the rest.
    sun = {"gaia_g": 4.67, "johnson_v": 4.81, "2mass_ks": 3.27, "sdss_g": 5.11, "decam_r": 4.61}
    # Its age lies halfway between two of the grid's.
    both = [read_isochrones(None, list(sun), age * u.Gyr, 0)[0] for age in (4.0, 5.2)]
    ours = np.mean(
        [[np.interp(1, i.masses, band) for band in i.magnitudes.T] for i in both], axis=0
    )
    assert ours == pytest.approx(list(sun.values()), abs=0.1)


def test_the_grid_agrees_with_a_download_of_the_same_models(catalogues):
    path = catalogues / "isochrones" / "parsec_cmd37_decam.txt"
    (theirs,) = read_isochrones(path, ["decam_g", "decam_r"], None, None)
    (ours,) = read_isochrones(None, ["decam_g", "decam_r"], 12 * u.Gyr, -1.5)
    masses = np.linspace(0.5, 0.78, 20)
    for k in range(2):
        both = [np.interp(masses, i.masses, i.magnitudes[:, k]) for i in (ours, theirs)]
        np.testing.assert_allclose(*both, atol=0.08)


def test_no_star_lies_on_the_jump_to_the_horizontal_branch():
    # At this metallicity the tip of the giant branch is as faint in BP as the clump is.
    (isochrone,) = read_isochrones(None, ["gaia_bp", "gaia_rp"], 9 * u.Gyr, 0.3)
    assert isochrone.jumps.sum() == 1
    _, n_stars = isochrone.resample(np.where(isochrone.jumps, 50, 1.0))
    assert np.sum(n_stars < 1e-12) >= 48


def test_the_mass_function_is_kroupas():
    def kroupa(m):
        return m**-1.3 if m < 0.5 else 0.5 * m**-2.3

    for mass in 0.3, 1, 40:
        number = quad(kroupa, 0.08, mass, points=[0.5])[0]
        total = quad(lambda m: m * kroupa(m), 0.08, mass, points=[0.5])[0]
        assert mass_below(mass) / number_below(mass) == pytest.approx(total / number)
        assert number_below(mass) / number_below(0.5) == pytest.approx(
            number / quad(kroupa, 0.08, 0.5)[0]
        )


def test_gaias_extinction_follows_the_colour_and_the_published_constants():
    for band in GAIA:
        blue, solar, red = extinction(extinction_law(band, np.array([0, 0.82, 2])), 0.1) / 0.1
        assert blue > solar > red
        assert solar == pytest.approx(PER_REDDENING[band] / 3.1, rel=0.11)


@pytest.mark.parametrize(
    ("standard", "names"),
    [
        ("gaia_g", "Gmag G Gaia_G_EDR3 G_fSBmag gaia_g"),
        ("gaia_bp", "G_BPmag G_BPftmag G_BPbrmag Gaia_BP_MAWf G_BP BP"),
        ("2mass_ks", "Ksmag 2MASS_Ks 2MASS_K"),
        ("2mass_h", "Hmag M_H"),
        ("sdss_g", "SDSS_g sdss_g g_SDSS"),
        ("decam_y", "DES-Y Ymag"),
        ("panstarrs_r", "PS_r rP1mag"),
        ("johnson_i", "Imag Bessell_I"),
        (None, "G_RVS Tycho_B Swift_U Stromgren_y VISTA_Z F606Wmag B_Tmag WFC3_G bp_rp"),
    ],
)
def test_only_names_that_are_known_give_a_band(standard, names):
    assert {standard_band(name) for name in names.split()} == {standard}


def test_an_unknown_band_asks_for_its_extinction():
    table = toy()
    table.rename_column("gmag", "Tycho_B")
    options = {"isochrone": table, "bands": {"b": "Tycho_B", "r": "rmag"}}
    with pytest.raises(InputError, match=r"'Tycho_B' is not known.*--reddening b=0.1,r=0.1"):
        IsochroneFilter(**options, reddening=0.1)
    IsochroneFilter(**options, reddening={"b": 0.4, "r": 0.2})


def test_helium_is_no_band():
    table = toy(Y=np.full(12, 0.25), Z=np.full(12, 0.00152))
    with pytest.raises(InputError, match=r"no band 'Y'. It has: gmag, rmag\."):
        read_isochrones(table, ["gmag", "Y"], None, None)
    table["Ymag"] = table["rmag"] - 1
    (found,) = read_isochrones(table, ["gmag", "Y"], None, None)
    np.testing.assert_array_equal(found.magnitudes[:, 1], table["Ymag"])
    assert found.metallicity == pytest.approx(-1)


def test_a_magnitude_is_no_metallicity():
    table = toy(M_J=np.linspace(8, 2, 12), M_H=np.linspace(7, 1.8, 12), Z=np.linspace(9, 3, 12))
    (found,) = read_isochrones(table, ["M_J", "M_H", "Z"], None, None)
    assert len(found.masses) == 12
    assert np.isnan(found.metallicity)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("Age (Myr)", 50), ("age_myr", 50), ("Age/Gyr", 0.05), ("age", 0.05), ("age", 50)],
        *[("age", 5e7), ("age", 50 * u.Myr), ("log(Age/Myr)", 1.699), ("logt", 7.699)],
    ],
)
def test_an_age_is_in_the_unit_that_its_column_names(name, value):
    (found,) = read_isochrones(toy(**{name: np.ones(12) * value}), ["gmag", "rmag"], None, None)
    assert found.log_age == pytest.approx(7.699, abs=1e-3)


def test_dartmouths_layout(tmp_path):
    lines = [
        "#NUMBER OF AGES= 2 MAGS= 2",
        "#MIX-LEN Y Z [Fe/H] [a/Fe]",
        "# 1.9 0.24 2E-04 -2.0 0.0",
    ]
    for age in " 9.500", "12.000":
        lines += [f"#AGE={age} EEPS= 12", "#EEP M/Mo LogTeff sdss_g sdss_r"]
        lines += [f"{k} {m} 3.7 {g} {r}" for k, (m, g, r) in enumerate(toy())] + [""]
    (path := tmp_path / "fehm20.iso").write_text("\n".join(lines))
    found = read_isochrones(path, ["sdss_g", "sdss_r"], None, None)
    assert [10**each.log_age for each in found] == pytest.approx([9.5e9, 12e9])
    assert [each.metallicity for each in found] == [-2, -2]
    np.testing.assert_allclose(found[1].masses, toy()["Mini"])


@pytest.mark.parametrize("color", ["gaia_bp-gaia_rp", "G_BPmag-G_RPmag", "bp_rp", "BP - RP"])
def test_a_colour_is_a_difference_of_bands_or_a_column(color):
    models = Table(model_table(None)["logAge", "MH", "Mini", *GAIA])
    axes = pair_bands({"c": color, "m": "gaia_g"}, models)
    assert (axes.color, axes.magnitude) == (("c",), "m")
    assert axes.model_bands == ("gaia_bp", "gaia_rp", "gaia_g")

    models["bp_rp"] = models["gaia_bp"] - models["gaia_rp"]
    axes = pair_bands({"c": "bp_rp", "m": "gaia_g"}, models["Mini", "gaia_g", "bp_rp"])
    blue, red, _ = (axes.models[name] for name in axes.model_bands)
    np.testing.assert_allclose(blue - red, models["bp_rp"], atol=1e-9)
    assert axes.standard == ("gaia_bp", "gaia_rp", "gaia_g")


def test_the_farthest_bands_are_still_two_magnitudes():
    axes = pair_bands({"k": "2mass_ks", "u": "sdss_u"}, model_table(None))
    assert (axes.color, axes.magnitude) == (("u", "k"), "u")


@pytest.mark.parametrize(
    ("columns", "bands"),
    [
        (["phot_g_mean_mag", "bp_rp"], ["gaia_g", "gaia_bp-gaia_rp"]),
        (["Gmag", "BPmag", "RPmag"], GAIA),
        (["j_m", "k_m"], ["2mass_j", "2mass_ks"]),
        (["g", "r"], None),
    ],
)
def test_usual_columns_are_recognised(columns, bands):
    table = Table({name: np.arange(9.0, 15) / (1 + 9 * (name == "bp_rp")) for name in columns})
    expected = bands and dict(zip(columns, bands, strict=True))
    assert usual_bands(table, model_table(None)) == expected


def test_the_searches_defaults_in_the_built_in_grid():
    def chosen(kind, **options):
        finder = kind(bands={"g": "sdss_g", "r": "sdss_r"}, **options)
        assert len(pickle.dumps(finder)) < 200_000  # a survey sends it to every worker
        found = finder._isochrones(pair_bands(finder.bands, model_table(None)))
        return {each.log_age for each in found}, {each.metallicity for each in found}

    assert chosen(IsochroneFilter) == ({10.08}, {-2.19, -1.95, -1.7, -1.45, -1.2})
    assert chosen(IsochroneFilter, metallicity=-0.5) == ({10.08}, {-0.45})
    assert chosen(IsochroneFilter, age=1 * u.Gyr) == ({9}, {0.05})
    ages, metallicities = chosen(Comoving)
    assert (min(ages), max(ages), metallicities) == (6.48, 10.08, {0.05})


@pytest.mark.parametrize(("name", "value"), [("t/Gyr", 12.0), ("log(age/Gyr)", np.log10(12))])
def test_an_age_is_read_in_the_unit_of_its_name(name, value):
    (found,) = read_isochrones(toy(**{name: np.full(12, value)}), ["gmag", "rmag"], None, None)
    assert found.log_age == pytest.approx(np.log10(12e9))


def test_a_logarithm_that_is_not_of_years_is_refused():
    with pytest.raises(InputError, match=r"log\(age/Gyr\)"):
        read_isochrones(toy(logAge=np.full(12, 1.079)), ["gmag", "rmag"], None, None)


def test_a_placeholder_is_no_magnitude_of_a_model():
    table = toy()
    table["rmag"][:2] = 99.99
    (found,) = read_isochrones(table, ["gmag", "rmag"], None, None)
    assert np.array_equal(found.masses, table["Mini"][2:])


def test_a_grid_that_is_sorted_by_mass_has_its_isochrones():
    table = vstack([toy(logAge=np.full(12, log_age)) for log_age in (9.0, 10.0)])
    table.sort("Mini")
    found = read_isochrones(table, ["gmag", "rmag"], None, None)
    assert [(each.log_age, len(each.masses)) for each in found] == [(9, 12), (10, 12)]
