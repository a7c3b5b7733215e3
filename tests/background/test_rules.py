"""What is masked, and how freely the rest is fitted: one test for each rule."""

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage, stats

from starclust import simulate
from starclust._background import estimate_background
from starclust._background.contrast import Scatter
from starclust._background.discs import Patchiness, Surroundings, compare
from starclust._background.surface import fit_surface
from starclust._catalog import load_catalog
from starclust._field import make_field


def estimate(stars):
    """The background, and the share of the field that is masked."""
    field = make_field(load_catalog(stars))
    background = estimate_background(field)
    return background, np.average(~background.is_field, weights=field.coverage)


def on_a_swell(*clusters):
    """100,000 stars whose density is 12% higher in the middle."""
    rng = np.random.default_rng(0)
    points = rng.uniform(-5, 5, (100_000, 2))
    density = 1 + 0.12 * np.exp(-np.sum(points**2, axis=1) / 12)
    points = np.vstack([points[rng.uniform(0, 1.12, len(points)) < density], *clusters])
    return Table(points, names=("x", "y"))


def test_a_gentle_swell_is_background_however_significant():
    assert estimate(on_a_swell())[1] < 0.05


def test_a_mask_does_not_widen_over_a_swell():
    """Three sigma of this cluster cover 4.5% of the field."""
    _, masked = estimate(on_a_swell(np.random.default_rng(1).normal(0, 0.4, (1500, 2))))
    assert 0.02 < masked < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_list_of_members_is_masked_although_it_is_its_own_scatter(seed):
    stars = simulate.field(simulate.Radial(n_stars=200, size=4, alpha=1), n_stars=0, seed=seed)
    assert estimate(stars)[1] > 0.28


def test_the_corners_around_a_cluster_give_one_level():
    stars = simulate.field(simulate.Gaussian(n_stars=40_000, size=2.2), seed=0)
    background, masked = estimate(stars[np.maximum(abs(stars["x"]), abs(stars["y"])) < 5])
    assert masked == pytest.approx(0.8, abs=0.01)
    assert np.ptp(background.density) == 0


def test_patches_remain_noise_although_the_spline_follows_them():
    fields = [simulate.field(patchiness=0.3, seed=seed) for seed in range(1, 4)]
    assert all(estimate(stars)[0].subfields[0].scatter(1) > 0.05**2 for stars in fields)


def sigma_of(inner, outer, patchiness):
    """The significance of a disc with so many stars that Poisson noise is nothing."""
    distance = np.array([0.0, 15.0])  # a pixel in the disc, and one in its annulus
    many, ones = np.full(2, 1e8), np.ones(2)
    near = Surroundings(None, distance, many * [inner, outer], many, ones, ones, ones > 0, ones > 0)
    return compare(near, 10, patchiness).sigma.item()


@pytest.mark.parametrize(
    ("inner", "outer", "height"),
    [(2, 1, np.log(2)), (4, 2, np.log(2)), (10, 1, 10 / np.e), (1, 0.25, np.log(2))],
    ids=["log-normal", "on a swell", "towering", "an island in the dust"],
)
def test_the_height_of_a_peak_among_patches(inner, outer, height):
    sigma = sigma_of(inner, outer, Patchiness(Scatter((10,), (0.3**2,))))
    assert sigma == pytest.approx(height / 0.3, rel=1e-3)


def test_a_peak_above_all_windows_is_judged_linearly():
    sigma = sigma_of(2.5, 1.5, Patchiness(Scatter((10,), (0.3**2,)), of_windows=0.3**2))
    assert stats.norm.sf(sigma) == pytest.approx(6 * stats.norm.sf(1.5 / 0.3), rel=0.1)


def surfaces(rate, n_fields):
    rng = np.random.default_rng(0)
    return [fit_surface(1.0 * rng.poisson(rate), np.ones(rate.shape)) for _ in range(n_fields)]


def test_an_even_field_gets_one_level():
    """A plane passes its threshold once in 150 fields, and a spline about as seldom."""
    assert sum(np.ptp(surface.rate) > 0 for surface in surfaces(np.ones((32, 32)), 100)) <= 3


def test_a_few_stars_show_no_gradient():
    rate = np.outer(np.geomspace(1, 30, 32), np.ones(32))
    assert all(np.ptp(surface.rate) == 0 for surface in surfaces(30 * rate / rate.sum(), 5))


def test_no_detail_of_a_few_stars_is_followed():
    rate = np.tile(np.kron([[0.02, 0.4], [0.4, 0.02]], np.ones((4, 4))), (8, 8))
    assert all(surface.scale**2 * rate.mean() > 40 for surface in surfaces(rate, 2))


def test_the_error_under_a_mask_is_near_the_true_one():
    """The posterior alone falls short by over a half."""
    rng, pulls = np.random.default_rng(0), []
    is_free = np.hypot(*np.indices((40, 40)) - 20) > 6
    for _ in range(60):
        noise = ndimage.gaussian_filter(rng.normal(size=(40, 40)), 3, mode="wrap")
        rate = 2 * np.exp(0.3 * noise / noise.std())
        surface = fit_surface(1.0 * rng.poisson(rate) * is_free, 1.0 * is_free)
        pulls.append((np.log(surface.rate / rate) / np.sqrt(surface.variance))[~is_free])
    assert 0.7 < np.std(pulls) < 1.4


def test_the_scale_does_not_jump():
    y, x = np.indices((48, 48))
    fits = [fit_surface(n * (2 + np.cos(x / 8) * np.sin(y / 8)), 1 + 0 * x) for n in (1, 1.1)]
    assert 1 < fits[0].scale / fits[1].scale < 1.05
