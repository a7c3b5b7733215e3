"""The thresholds of masks, patches and ridges: a scene on each side of those that matter most.

A map without noise stands for the typical field, so most of these tests need no seed.
"""

import numpy as np
import pytest
from scipy import ndimage

from starclust._background import separation, surface
from starclust._background.contrast import contrasts, measure_scatter
from starclust._background.discs import Surroundings, falls_off
from starclust._background.masking import Mask, Masks, mask_clusters
from starclust._background.sources import fit_sources

Y, X = np.indices((64, 64)) - 31.5
RADIUS = np.hypot(X, Y)
ONES = np.ones(X.shape)


def gaussian(sigma, x=0, axis_ratio=1):
    return np.exp(-(((X - x) / axis_ratio) ** 2 + Y**2) / (2 * sigma**2))


def draw(rate, seed):
    return 1.0 * np.random.default_rng(seed).poisson(rate)


def masked(counts):
    return mask_clusters(counts, ONES, ONES).pixels


def central_mask(radius):
    mask = Mask(np.array([31.5, 31.5]), radius, log_likelihood_ratio=100)
    return Masks(radius >= RADIUS, [mask])


def patches(rms, size, seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), size)
    return np.exp(rms * noise / noise.std())


def scatter_of(counts):
    return measure_scatter(contrasts(counts, ONES * counts.mean(), ONES))


def test_even_fields_are_seldom_masked():
    """At the stated rate of one in ten, over 9 of 40 come once in 200 times."""
    assert sum(masked(draw(ONES, seed)).any() for seed in range(40)) <= 9


def test_a_faint_cluster_is_masked_with_nearly_all_its_stars():
    """Its 60 stars are 5.6 sigma under a matched filter, so its wings are too faint to show."""
    cluster = 60 * gaussian(3) / gaussian(3).sum()
    assert cluster[masked(ONES + cluster)].sum() > 0.95 * 60


def test_a_mask_widens_over_the_wings_of_a_rich_cluster():
    """The mask ends about where the members are a tenth of the field."""
    cluster = 300 / (1 + (RADIUS / 2) ** 2) ** 2
    assert 0.03 < cluster[~masked(50 * (1 + cluster))].max() < 0.2


@pytest.mark.parametrize(
    ("x", "height", "is_masked"), [(0, 0.8, True), (30, 0.8, False), (30, 4, True)]
)
def test_a_peak_at_the_edge_needs_more_contrast(x, height, is_masked):
    assert masked(20 * (1 + height * gaussian(4, x))).any() == is_masked


@pytest.mark.parametrize(
    ("degrees", "is_peak"), [([], True), ([0], True), ([0, 45], True), ([0, 180], False)]
)
def test_a_peak_may_have_a_neighbor_on_one_side_only(degrees, is_peak):
    rate = 100 * ONES
    for angle in np.radians(degrees):
        rate[np.hypot(X - 20 * np.cos(angle), Y - 20 * np.sin(angle)) < 6] = 1000
    ones, radius = ONES.ravel(), RADIUS.ravel()
    offsets = np.column_stack([Y.ravel(), X.ravel()])
    near = Surroundings(offsets, radius, rate.ravel(), 100 * ones, ones, ones, ones > 0, ones < 0)
    assert falls_off(near, np.abs(radius - 20) < 5, halfway=3) == is_peak


def test_a_few_clusters_add_little_to_the_scatter():
    """The plain variance of the discs' significance is the comparison."""
    counts = draw(3 + 30 * (gaussian(1.5, x=-12) + gaussian(1.5, x=12)), 0)
    discs = contrasts(counts, ONES * counts.mean(), ONES)[0]
    used = discs.shows_scatter
    plain = (np.var(discs.sigma[used]) - 1) / np.mean(discs.weight[used])
    assert scatter_of(counts)(discs.radius) < plain / 2


def test_towering_lumps_are_not_taken_for_dust():
    assert max(scatter_of(draw(5 * patches(1.5, 2, seed=0), 1)).variances) ** 0.5 < 0.4


def test_tension_lowers_the_dome_that_wings_raise_under_a_mask(monkeypatch):
    is_free = RADIUS > 26
    counts = 100 * (1 + 10 * gaussian(11)) * is_free
    taut = surface.fit_surface(counts, 1.0 * is_free)
    monkeypatch.setattr(surface, "_TENSION_LENGTH", 4)
    slack = surface.fit_surface(counts, 1.0 * is_free)
    assert taut.rate.max() < 0.9 * slack.rate.max()


def test_patches_seldom_start_the_fit_of_a_ridge():
    """They pass 1 time in 20, so over 4 of 20 come once in 400 times."""
    no_masks = Masks(ONES < 0, [])
    fields = [draw(3 * patches(0.3, 2, seed), seed) for seed in range(20)]
    trials = [separation._search_beside_masks(field, ONES, no_masks) for field in fields]
    assert sum(trial is not None for trial in trials) <= 4


@pytest.mark.parametrize(("axis_ratio", "fits"), [(3, True), (10, False)])
def test_a_cluster_may_be_elongated_but_not_like_a_band(axis_ratio, fits):
    rate = 1 + 5 * gaussian(2, axis_ratio=axis_ratio)
    fitted = fit_sources(50 * rate, ONES, central_mask(14), strict=True).rate
    assert (np.std(fitted - rate) < 0.25 * np.std(rate)) == fits


def test_a_towering_cluster_keeps_its_mask_however_badly_an_ellipse_fits_it():
    ring = 1 + 10 * np.exp(-((RADIUS - 9) ** 2) / 18)
    known = separation.Structure(central_mask(18), ONES)
    after = separation._without_swell(5 * ring, ONES, known, *known.masks.discs)
    assert after.masks.discs


def test_the_surface_that_is_kept_is_that_of_the_final_masks_and_ridges():
    counts = draw(2 + 6 * np.exp(-((X - Y) ** 2) / 50) + 30 * gaussian(1.5, x=20), 0)
    structure = separation.separate(counts, ONES, ONES, np.inf)
    is_free = ~structure.masks.pixels
    assert structure.n_ridges
    assert not is_free.all()
    refitted = surface.fit_surface(counts * is_free, is_free * structure.ridges)
    assert np.array_equal(structure.surface.rate, refitted.rate)
