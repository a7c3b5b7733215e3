import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from regions import CirclePixelRegion, PixCoord
from scipy import stats

import starclust
from starclust import InputError, StarclustWarning, analysis, simulate
from starclust.analysis._motion_test import _log_tail, scan


def test_tail_is_hypergeometric():
    expected = stats.hypergeom.sf(np.arange(17) - 1, 100, 10, 16)
    assert np.exp(_log_tail(16, 10, 100)) == pytest.approx(expected)


def test_p_values_are_uniform_for_any_field_even_with_ties():
    rng = np.random.default_rng(0)
    inside = np.arange(150) < 40
    p_values = [scan(rng.standard_cauchy((150, 2)).round(), inside).p_value for _ in range(200)]
    for level in (0.05, 0.5):
        low, high = stats.binom.interval(0.999, 200, level)
        assert low <= np.sum(np.array(p_values) <= level) <= high


def test_a_cluster_passes_and_an_empty_aperture_does_not(moving):
    assert analysis.astrometric_test(moving.result, cluster=1) < 1e-10
    empty = CirclePixelRegion(PixCoord(3, 3), 0.8)
    assert analysis.astrometric_test(moving.result, region=empty) > 0.01
    assert np.isnan(
        analysis.astrometric_test(moving.result, region=CirclePixelRegion(PixCoord(3, 3), 0.01))
    )


@pytest.mark.parametrize(
    "case", ["amid the field", "amid the field, errors withheld", "positions only"]
)
def test_probabilities_are_calibrated(vetting, case):
    table, covered = vetting.membership_calibration(*vetting.MOTION_CASES[case], range(8))
    for probability, share, count in table:
        # Three binomial errors, beside the 0.05 that an imperfect model of the field may cost.
        assert share == pytest.approx(
            probability, abs=0.05 + 3 * np.sqrt(probability * (1 - probability) / count)
        )
    if case != "positions only":
        assert table[-1][2] > 8 * 150 / 2
        assert 0.4 < covered < 0.95


def test_mean_and_members(moving):
    inspection = analysis.inspect(moving.result, cluster=1)
    row, probability = inspection.clusters[0], inspection.membership["probability"]
    for name, true in zip(("pmra", "pmdec", "parallax"), moving.mean, strict=True):
        assert abs(row[name].value - true) < 3 * row[f"{name}_error"].value < 0.05
    assert row["pmra"].unit == u.mas / u.yr
    member, measured = moving.stars["true_cluster"] == 1, np.isfinite(moving.stars["pmra"])
    assert np.sum(((probability > 0.5) != member) & measured) <= 5
    assert 0 < probability[~measured].max() < 0.95
    assert abs(row["n_used"] - 150) < 15


def test_an_overdensity_of_field_stars_is_flagged(moving):
    stars = moving.stars.copy()
    order = np.random.default_rng(0).permutation(len(stars))
    stars["x"], stars["y"] = stars["x"][order], stars["y"][order]
    inspection = analysis.inspect(starclust.find_clusters(stars, method="nn"), cluster=1)
    assert "moves_like_field" in inspection.clusters["flags"][0]


@pytest.mark.parametrize("kept", [("pmra", "pmdec"), ("parallax",)])
def test_any_names_units_and_subset(moving, kept):
    stars = moving.stars["x", "y"]
    for name in kept:
        stars[f"my_{name}"] = (
            moving.stars[name] / 1000 * (u.arcsec if name == "parallax" else u.arcsec / u.yr)
        )
        stars[f"e_my_{name}"] = moving.stars[f"{name}_error"] / 1000
    named = (
        {"parallax": "my_parallax"} if len(kept) == 1 else {"proper_motion": stars.colnames[2::2]}
    )
    ours = analysis.inspect(starclust.find_clusters(stars), cluster=1, **named).clusters[0]
    full = analysis.inspect(moving.result, cluster=1).clusters[0]
    for name in kept:
        assert abs(ours[name] - full[name]) < 2 * full[f"{name}_error"]
        assert ours[f"{name}_error"] < 2 * full[f"{name}_error"]
    assert {"pmra", "parallax"} - set(ours.colnames)


def test_a_common_motion_is_recognised_beside_the_pole():
    center, rng = SkyCoord(40, 89.8, unit="deg"), np.random.default_rng(0)
    stars = simulate.field(
        simulate.Gaussian(n_stars=300, size=0.1 * u.deg), size=2 * u.deg, center=center, seed=rng
    )
    sky, member = SkyCoord(stars["ra"], stars["dec"]), stars["true_cluster"] == 1
    heading = sky.position_angle(center.directional_offset_by(90 * u.deg, 90 * u.deg)).rad
    stars["pmra"] = np.where(
        member, rng.normal(10 * np.sin(heading), 0.1), rng.normal(0, 5, len(stars))
    )
    stars["pmdec"] = np.where(
        member, rng.normal(10 * np.cos(heading), 0.1), rng.normal(0, 5, len(stars))
    )
    inspection = analysis.inspect(starclust.find_clusters(stars), cluster=1)
    row = inspection.clusters[0]
    assert np.hypot(row["pmra"], row["pmdec"]).value == pytest.approx(10, abs=0.03)
    assert np.mean(inspection.membership["probability"][member] > 0.5) > 0.98


def test_units_that_the_votable_reader_does_not_parse(moving):
    stars = moving.stars.copy()
    stars["pmra"].unit = u.Unit("mas.yr**-1", format="cds", parse_strict="silent")
    stars["parallax"].unit = ""
    (row,) = analysis.inspect(starclust.find_clusters(stars), cluster=1).clusters
    assert [row["pmra"].value, row["parallax"].value] == pytest.approx([-9, 1.2], abs=0.05)


def test_repeated_rows_count_once(moving):
    with pytest.warns(StarclustWarning, match="repeat"):
        twice = starclust.find_clusters(vstack([moving.stars] * 2, metadata_conflicts="silent"))
    once, again = (analysis.inspect(result, cluster=1) for result in (moving.result, twice))
    assert again.clusters["pmra_error"].value == pytest.approx(
        once.clusters["pmra_error"].value, rel=0.01
    )
    assert np.array_equal(*np.split(again.membership["probability"], 2))


@pytest.mark.parametrize("name", ["NGC_2682", "NGC_188", "NGC_103", "NGC_7419"])
@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
def test_real_fields(vetting, catalogues, name):
    offset, p_values = vetting.real_field(catalogues, name, apertures=15)
    assert offset < 0.1
    assert np.sum(p_values <= 0.05) <= stats.binom.ppf(0.999, 15, 0.05)


def test_bad_input(moving):
    def test(stars, **options):
        return analysis.astrometric_test(starclust.find_clusters(stars, method="counts"), **options)

    with pytest.raises(InputError, match="either cluster or region"):
        analysis.astrometric_test(moving.result)
    with pytest.raises(InputError, match="outside the footprint"):
        analysis.astrometric_test(moving.result, region=CirclePixelRegion(PixCoord(30, 0), 1))
    with pytest.raises(InputError, match="two columns"):
        analysis.astrometric_test(moving.result, cluster=1, proper_motion="pmra")
    with pytest.raises(InputError, match="No proper motions"):
        test(moving.stars["x", "y"], cluster=1)
    with pytest.warns(StarclustWarning, match="pmra cannot be used"):
        assert test(moving.stars["x", "y", "pmra", "parallax"], cluster=1) < 1e-6
    stars = moving.stars.copy()
    stars["pmra"].unit = "km/s"
    with pytest.raises(InputError, match="km / s"):
        test(stars, cluster=1)
