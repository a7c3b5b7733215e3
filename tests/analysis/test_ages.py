"""Age, extinction, distance, mass and radial velocity."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import stats

import starclust
from starclust import InputError, analysis, simulate
from starclust._catalog.measured import Measured
from starclust._models.extinction import extinction
from starclust._models.isochrone_files import model_table
from starclust.analysis._ages import AgeFitter, likelihood
from starclust.analysis._ages.sample import OUTLIERS, Stars, make_sample
from starclust.analysis._velocity import mean_velocity

CLUSTER = simulate.King(
    n_stars=200, size=2 * u.arcmin, distance=1.2 * u.kpc, age=1 * u.Gyr, a_v=0.8
)
ASTROMETRY = [f"{name}{end}" for name in ("pmra", "pmdec", "parallax") for end in ("", "_error")]
PHOTOMETRY = [f"phot_{band}_mean_mag" for band in ("g", "bp", "rp")]


def field(cluster=CLUSTER, size=0.7 * u.deg, n_stars=1500):
    center = SkyCoord(100, 10, unit="deg")
    return simulate.field(
        cluster, n_stars=n_stars, size=size, center=center, astrometry=True, seed=1
    )


def first(stars, method="comoving", **options):
    result = starclust.find_clusters(stars, method=method)
    return analysis.inspect(result, cluster=1, **options).clusters[0]


def assert_recovers(row, stars):
    """The models are the fitted ones, so the floors should put the truth inside every interval."""
    for name, true in stars.meta["true_parameters"][0].items():
        low, high = (u.Quantity(row[name + end]).value for end in ("_low", "_high"))
        assert low < true < high, name
    assert row["log_age_high"] - row["log_age_low"] < 0.5
    assert "no_single_isochrone" not in row["flags"]


@pytest.fixture(scope="module")
def stars():
    return field()


@pytest.fixture(scope="module")
def result(stars):
    return starclust.find_clusters(stars, method="comoving")


@pytest.fixture(scope="module")
def inspection(result):
    return analysis.inspect(result)


def test_a_cluster_found_by_motion(stars, inspection):
    (row,) = inspection.clusters
    assert_recovers(row, stars)
    assert [row[name].unit for name in ("a_v", "distance", "mass")] == [u.mag, u.pc, u.solMass]
    assert row["distance_high"] / row["distance_low"] < 1.06
    assert row["flags"] == ""


def test_positions_alone_with_field_stars_and_a_column_of_colours(stars):
    table = stars["ra", "dec", "phot_g_mean_mag"]
    table["bp_rp"] = stars["phot_bp_mean_mag"] - stars["phot_rp_mean_mag"]
    assert_recovers(first(table, "multiscale"), stars)


@pytest.mark.parametrize(
    "changes",
    [
        {"age": 15 * u.Myr, "a_v": 3.0},
        {"age": 12 * u.Gyr, "metallicity": -1.5, "distance": 6 * u.kpc, "a_v": 0.1},
    ],
)
def test_young_and_reddened_or_old_and_metal_poor(changes):
    stars = field(replace(CLUSTER, **changes))
    row = first(stars)
    assert_recovers(row, stars)
    assert row["metallicity"] == pytest.approx(changes.get("metallicity", 0), abs=0.4)


def test_the_depth_of_a_near_cluster_is_not_taken_for_dust():
    near = replace(CLUSTER, size=3 * u.deg, distance=50 * u.pc, a_v=0.0)
    row = first(field(near, size=40 * u.deg))
    assert row["a_v"].value < 0.05
    assert row["isochrone_score"] > 100


def test_a_bare_main_sequence_leaves_the_age_open(stars):
    row = first(stars[(stars["phot_g_mean_mag"] > 15.5)])
    assert row["log_age_high"] - row["log_age_low"] > 1
    assert row["distance"].value == pytest.approx(1200, rel=0.05)


def test_stars_with_the_fields_colours_are_flagged(stars):
    table = stars.copy()
    members = table["true_cluster"] == 1
    for name in PHOTOMETRY:
        table[name][members] = table[name][~members][: members.sum()]
    assert "no_single_isochrone" in first(table)["flags"]


def test_a_cluster_that_the_field_cuts_is_flagged(stars):
    row = first(stars[stars["dec"] > 10 - 0.5 / 60])
    assert "mass_truncated" in row["flags"]
    assert row["mass_high"].value < stars.meta["true_parameters"][0]["mass"]


def test_members_that_lack_a_colour_count_towards_the_mass(stars):
    table = stars.copy()
    table["phot_bp_mean_mag"][::2] = np.nan
    assert_recovers(first(table), stars)


def test_a_stored_result_is_fitted_but_not_tested_against_a_field(tmp_path):
    other = replace(CLUSTER, center=(6, 0) * u.arcmin, distance=600 * u.pc, n_stars=60)
    stars = field([CLUSTER, other])
    starclust.find_clusters(stars, method="comoving").write(tmp_path)
    row = analysis.inspect(starclust.read_result(tmp_path), cluster=1).clusters[0]
    assert_recovers(row, stars)
    assert np.isnan([row["isochrone_score"], row["astrometric_p_value"]]).all()


def test_a_users_grid_serves_and_its_ends_are_open(result):
    models = model_table(None)
    models = models[(models["MH"] == 0.05) & (models["logAge"] >= 9)]
    own = Table(models["logAge", "Mini", "gaia_g", "gaia_bp", "gaia_rp"])
    own.rename_columns(own.colnames[2:], ["Gmag", "G_BPmag", "G_RPmag"])
    (row,) = analysis.inspect(result, isochrone=own).clusters
    assert (row["log_age"], row["log_age_low"]) == (pytest.approx(9, abs=0.06), -np.inf)
    assert row["log_age_high"] < 9.2
    assert np.isnan(row["metallicity"])


def test_bands_and_metallicity_can_be_given(stars):
    table = stars["ra", "dec", *ASTROMETRY]
    table["one"], table["other"] = stars["phot_rp_mean_mag"], stars["phot_g_mean_mag"]
    result = starclust.find_clusters(table, method="comoving")
    assert "log_age" not in analysis.inspect(result).clusters.colnames
    bands = {"one": "gaia_rp", "other": "gaia_g"}
    inspection = analysis.inspect(result, bands=bands, metallicity=-0.2)
    assert inspection.clusters["metallicity"][0] == pytest.approx(-0.2)
    assert inspection.clusters["log_age"][0] == pytest.approx(9, abs=0.2)
    assert inspection.clusters.meta["inspected"]["bands"] == bands
    for options, message in [
        ({"bands": {"one": "gaia_g"}}, "two or three columns"),
        ({"bands": {"one": "g", "other": "r"}}, "no band 'g'"),
        ({"bands": {"one": "gaia_g", "third": "gaia_rp"}}, "no column 'third'"),
        ({"bands": bands, "metallicity": 1.5}, "near that metallicity"),
        ({"isochrone": model_table(None)}, "no known bands in common"),
    ]:
        with pytest.raises(InputError, match=message):
            analysis.inspect(result, **options)


def test_members_without_photometry_leave_the_columns_empty(stars):
    table = stars.copy()
    table["phot_bp_mean_mag"][table["true_cluster"] == 1] = np.nan
    inspection = analysis.inspect(starclust.find_clusters(table, method="comoving"))
    assert np.isnan([inspection.clusters[name].value[0] for name in ("log_age", "mass_high")]).all()
    inspection.plot(1)


def test_the_page_draws_the_fit_through_the_members(stars, inspection):
    (line,) = (
        k for ax in inspection.plot(1).axes for k in ax.lines if k.get_label() == "Isochrone"
    )
    color, magnitude = line.get_xydata()[: np.nanargmin(line.get_xdata())][::-1].T
    g, bp, rp = (stars[name][stars["true_cluster"] == 1].value for name in PHOTOMETRY)
    offsets = (bp - rp - np.interp(g, magnitude, color))[g > 15]
    assert abs(np.median(offsets)) < 0.03


def test_the_likelihood_is_the_sum_of_student_distributions(stars):
    fitter = AgeFitter.of(stars, None, None, None)
    rows, grid = np.arange(len(stars)), fitter.grid
    probability = np.where(stars["true_cluster"] == 1, 0.9, 0)
    sample = make_sample(
        fitter.photometry, Stars(rows, probability, 1 - probability, 0 * rows, 0 * rows)
    )
    k = np.flatnonzero((grid.log_ages == 9) & (grid.metallicities == 0.05))
    older, richer, a_v, modulus, spread, tilt, shift = values = (
        0.02,
        -0.1,
        0.8,
        10.4,
        0.1,
        -0.1,
        0.05,
    )
    trial = likelihood.Trials(k, *np.array(values)[:, None])

    points, own = grid.points, slice(*grid.points.starts[[k[0], k[0] + 1]])
    color = points.color + extinction(points.color_law, a_v) + shift * points.dwarfness
    magnitude = points.magnitude + extinction(points.magnitude_law, a_v) + modulus
    moved = older * points.per_log_age + richer * points.per_metallicity
    color, magnitude = color + moved[:, 0], magnitude + moved[:, 1]
    selection = np.concatenate([[0], sample.selection * np.exp(tilt * sample.edges[:-1]), [0]])
    weights = (points.n_stars * selection[np.searchsorted(sample.edges, magnitude)])[own]
    reddening = spread**2 * np.outer(grid.reddening_vector, grid.reddening_vector)

    ours = likelihood.member_density(points, grid.reddening_vector, sample, trial)
    for i in 5, 60, 120:
        density, star = 0, (sample.color[i], sample.magnitude[i])
        for j in np.flatnonzero(np.abs(magnitude[own] - star[1]) < 1):
            variances = [
                sample.color_variance[i] + points.color_variance[own][j],
                sample.magnitude_variance[i] + points.magnitude_variance,
            ]
            place, shape = (color[own][j], magnitude[own][j]), np.diag(variances) + reddening
            density += weights[j] * stats.multivariate_t.pdf(star, place, shape, df=4)
        # The kernel leaves out the points beyond three widths in magnitude.
        assert ours[i] == pytest.approx(density / weights.sum(), rel=0.04)
    mixture = (1 - OUTLIERS) * ours + sample.outlier_density + sample.field
    total = likelihood.log_likelihoods(points, grid.reddening_vector, sample, trial)
    assert total == pytest.approx([sample.weight @ np.log(mixture)])


def test_an_isochrone_moved_in_metallicity_lands_on_the_next(stars):
    grid = AgeFitter.of(stars, None, None, None).grid
    solar, poorer = (
        np.flatnonzero((grid.log_ages == 9) & (grid.metallicities == z))[0] for z in (0.05, -0.2)
    )

    def dwarf_colors(index, offset):
        color, magnitude = grid.curve(index, (0, offset), 0, 0).T
        is_dwarf = magnitude > 3
        return np.interp([4, 5, 6], magnitude[is_dwarf][::-1], color[is_dwarf][::-1])

    gap = np.abs(dwarf_colors(solar, 0) - dwarf_colors(poorer, 0))
    halfway = np.abs(dwarf_colors(solar, -0.125) - dwarf_colors(poorer, 0.125))
    assert (halfway < gap / 4).all()


def test_the_mean_velocity_resists_binaries_and_has_honest_errors():
    rng, members, pulls = np.random.default_rng(0), np.arange(40), []
    for _ in range(150):
        errors = rng.uniform(0.3, 5, 40)
        values = rng.normal(30, np.hypot(errors, 1))
        values[:6] += rng.uniform(20, 100, 6)
        mean = mean_velocity(Measured("rv", values, errors), members)
        pulls.append((mean.value - 30) / mean.error)
    assert abs(np.mean(pulls)) < 0.5
    assert 0.5 < np.std(pulls) < 1.2


def test_velocities_are_those_of_the_members(stars):
    table = stars["ra", "dec", *ASTROMETRY]
    table["rv"] = np.where(stars["true_cluster"] == 1, 25_000, -40_000) * u.m / u.s
    table["rv"][stars["phot_g_mean_mag"] > 15] = np.nan
    row = first(table)
    assert u.isclose(row["radial_velocity"], 25 * u.km / u.s, atol=0.01 * u.km / u.s)
    expected = np.sum(np.isfinite(table["rv"]) & (stars["true_cluster"] == 1))
    assert row["n_radial_velocity"] == pytest.approx(expected, abs=2)


@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
def test_a_real_globular_cluster(catalogues):
    row = first(catalogues / "hard" / "ngc6723.csv")
    assert 10 ** row["log_age"] > 9e9
    assert 5 * np.log10(row["distance"].value) - 5 == pytest.approx(14.59, abs=0.3)
