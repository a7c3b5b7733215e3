"""Astrometry that was rounded before it was saved."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust import StarclustWarning, find_clusters, simulate
from starclust._catalog.astrometry import read_astrometry
from starclust._catalog.uncertainties import with_errors
from starclust._vocabulary.rounding import rounding_step


@pytest.mark.parametrize("step", [1, 0.5, 0.1, 0.01, 0.0254])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_step_is_found_despite_an_offset_long_tails_and_a_few_other_values(step, dtype):
    values = np.random.default_rng(0).standard_t(1.5, 3000) * 3
    values[100:] = np.round(values[100:] / step) * step + 0.017
    values[:5] = np.nan
    assert rounding_step(values.astype(dtype).astype(float)) == pytest.approx(step, rel=0.01)


@pytest.mark.parametrize("n", [0, 1, 3, 8, 30, 3000])
def test_repeated_rows_are_no_rounding(n):
    rng = np.random.default_rng(n)
    assert not any(rounding_step(np.repeat(rng.normal(size=n), 2)) for _ in range(50))


def test_simulated_clusters_with_exact_values_are_no_rounding():
    field = np.random.default_rng(0).normal(0, 3, 1000)
    assert rounding_step(np.append(field, np.repeat([1.0, 2, 3, 4, 5], 50))) == 0


def stars(decimals, errors):
    rng = np.random.default_rng(0)
    table = Table({name: rng.normal(5, 1, 600) for name in ("pmra", "pmdec", "parallax")})
    for name in table.colnames:
        table[f"{name}_error"] = np.resize(errors, len(table))
    table["pmra"] = table["pmra"].round(decimals)
    table["pmra_pmdec_corr"] = 0.5
    return table


def test_rounding_widens_the_errors_and_keeps_their_covariance():
    table = stars(1, [0.02, 0.2])
    with pytest.warns(StarclustWarning, match=r"rounded .*\(pmra to 0.1 mas / yr\)"):
        astrometry, source = with_errors(read_astrometry(table), table)
    expected = [[0.05**2, 0.02**2, 0.02**2], [0.2**2 + 0.1**2 / 12, 0.2**2, 0.2**2]]
    np.testing.assert_allclose(astrometry.variances[:2], expected)
    covariances = astrometry.correlations[:, 0] * np.sqrt(astrometry.variances[:, :2].prod(axis=1))
    np.testing.assert_allclose(covariances, 0.5 * table["pmra_error"] ** 2)
    assert source == ""


def test_fine_rounding_changes_nothing():
    table = stars(2, [0.04, 0.2])
    astrometry = read_astrometry(table)
    assert astrometry.steps == pytest.approx([0.01, 0, 0])
    np.testing.assert_array_equal(with_errors(astrometry, table)[0].variances, astrometry.variances)


def test_a_step_in_distance_becomes_one_in_parallax():
    table = stars(12, [0.02])
    table["distance"] = (table["parallax"] / 2).round(1)
    astrometry = read_astrometry(table, parallax="distance[kpc]")
    np.testing.assert_allclose(astrometry.rounding[:, 2], 0.1 / table["distance"] ** 2)


def test_a_column_of_zeros_is_no_parallax():
    table = stars(12, [0.02])
    table["parallax"] = 0.0
    with pytest.warns(StarclustWarning, match="parallax cannot be used"):
        assert read_astrometry(table).names == ("pmra", "pmdec")


@pytest.mark.filterwarnings("ignore::starclust.StarclustWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("steps", [{"pmra": 1, "pmdec": 1}, {"parallax": 0.2}], ids=str)
def test_rounded_values_make_no_clusters(steps, seed):
    cluster = simulate.King(n_stars=200, size=3 * u.arcmin, distance=900 * u.pc)
    center = SkyCoord(100 * seed, 10, unit="deg")
    table = simulate.field(
        cluster, n_stars=3000, size=1 * u.deg, center=center, astrometry=True, seed=seed
    )
    for name, step in steps.items():
        table[name] = np.round(table[name] / step) * step
    result = find_clusters(table, method="comoving")
    assert len(result.clusters) == 1
    assert np.mean((result.labels == 1) == (table["true_cluster"] == 1)) > 0.98
