"""Ridges against the density that they were drawn from, and against clusters."""

import numpy as np
import pytest
from scipy import optimize, special

from starclust._background import separation
from starclust._background.masking import Mask, Masks
from starclust._background.newton import maximize
from starclust._background.profiles import N_STRIPS, fit_profile
from starclust._background.ridges import fit_ridge, fit_variance, search, unevenness
from starclust._background.splines import TensorModel

Y, X = np.indices((96, 96)) / 9.6 - 4.95
ONES = np.ones(X.shape)
ACROSS = 0.6 * X + 0.8 * Y - 1


def draw(rate, seed=0):
    return 1.0 * np.random.default_rng(seed).poisson(rate)


def separate(rate, seed=0):
    return separation.separate(draw(rate, seed), ONES, ONES, np.inf)


def keeps_its_mask(counts):
    """Whether a mask in the middle of the map is taken for a cluster, and not for a swell."""
    mask = Mask(np.array([47.5, 47.5]), 17, log_likelihood_ratio=100)
    known = separation.Structure(Masks(ONES > 0, [mask]).only([mask]), ONES)
    return separation._without_swell(counts, ONES, known, mask).masks.pixels.any()


def gaussian(x, y, sigma, axis_ratio=1):
    return np.exp(-(((X - x) / axis_ratio) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


def test_the_solver_finds_the_maximum_and_the_evidence():
    counts, exposure, prior_width = np.array([30.0, 50, 90]), np.array([10.0, 20, 30]), 0.7
    fit = maximize(
        TensorModel([np.ones((3, 1))], counts, exposure), np.eye(1) / prior_width**2, tolerance=1e-9
    )

    def log_posterior(c):
        return counts.sum() * c - exposure.sum() * np.exp(c) - c**2 / (2 * prior_width**2)

    best = optimize.minimize_scalar(lambda c: -log_posterior(c)).x
    assert fit.coefficients == pytest.approx([best], abs=1e-6)
    c, step = np.linspace(-2, 4, 6001, retstep=True)
    integral = special.logsumexp(log_posterior(c)) + np.log(step / prior_width / np.sqrt(2 * np.pi))
    assert fit.log_evidence(-2 * np.log(prior_width)) == pytest.approx(integral, abs=0.01)
    log_likelihood = counts.sum() * best - exposure.sum() * np.exp(best)
    of_prior = fit.log_occam(np.eye(1) / prior_width**2)
    assert log_likelihood + of_prior == pytest.approx(integral, abs=0.01)


def test_a_profile_is_sharp_at_a_step_and_flat_elsewhere():
    rate = np.where(np.arange(N_STRIPS) < 100, 200, 600)
    fitted = np.exp(fit_profile(draw(rate), np.ones(N_STRIPS)).log_rate)
    is_far = np.abs(np.arange(N_STRIPS) - 99.5) > 4
    assert np.allclose(fitted[is_far], rate[is_far], rtol=0.05)


@pytest.mark.parametrize(
    "rate",
    [
        2 + 8 * np.exp(-(ACROSS**2) / 0.2),
        2 + 8 * np.exp(-((np.hypot(X - 7, Y + 3) - 8) ** 2) / 0.5),
        (3 + 2 * np.tanh(ACROSS / 0.2)) * np.exp(0.1 * X),
        5 - 4 * np.exp(-((Y - 0.7 * np.sin(X / 2)) ** 2)),
    ],
    ids=["band", "arc", "tilted step", "winding lane"],
)
def test_a_ridge_has_the_true_density(rate):
    counts = draw(rate)
    fitted = fit_ridge(counts, ONES, search(counts, ONES)).rate * counts.mean()
    # Each parameter that is fitted adds about 1 to this chi squared.
    assert np.sum((fitted - rate) ** 2 / rate) < 60


def test_a_band_and_a_sharp_edge_across_it_are_both_fitted():
    structure = separate((2 + 6 * np.exp(-(ACROSS**2) / 0.2)) * np.where(X > 0.8 * Y, 1, 0.5))
    assert structure.n_ridges >= 2
    assert structure.masks.pixels.mean() < 0.03


def test_a_rich_cluster_does_not_hide_a_ridge():
    structure = separate(1 + np.exp(-(ACROSS**2) / 0.3) + 200 * gaussian(-2, -2, 0.3))
    assert structure.n_ridges == 1
    assert structure.masks.pixels[gaussian(-2, -2, 0.3) > 0.1].all()
    assert structure.masks.pixels.mean() < 0.1


@pytest.mark.parametrize(
    "cluster",
    [gaussian(0, 0, 2), gaussian(0, 0, 0.6, axis_ratio=3), gaussian(4.3, 4.3, 0.4)],
    ids=["filling", "elongated", "in a corner"],
)
def test_a_cluster_is_no_ridge(cluster):
    structure = separate(0.5 + 5 * cluster)
    assert structure.n_ridges == 0
    assert structure.masks.pixels[cluster > 0.5].all()


def test_even_fields_have_no_ridges():
    assert sum(separate(0.4 * ONES, seed).n_ridges for seed in range(30)) <= 1


@pytest.mark.parametrize(("swells", "is_kept"), [(0, True), (1, False)])
def test_a_low_peak_is_a_cluster_unless_the_field_is_full_of_its_like(swells, is_kept):
    peak = np.cos(X) * np.cos(Y)
    in_peak = np.maximum(np.abs(X), np.abs(Y)) < np.pi / 2
    rate = 10 * np.exp(0.5 * peak * np.where(in_peak, 1, swells))
    assert keeps_its_mask(draw(rate)) == is_kept


def test_a_broad_faint_cluster_keeps_its_mask_unless_the_evidence_against_it_is_strong():
    """Of such fields, 21% lose it; if the likelier model simply won, 55% would."""
    rate = 0.4 * (1 + gaussian(0, 0, 2.5))
    n_lost = sum(not keeps_its_mask(draw(rate, seed)) for seed in range(60))
    assert n_lost < 0.38 * 60


@pytest.mark.parametrize("spread", [0, 0.3])
def test_the_unevenness_of_a_ridge_is_that_of_its_height(spread):
    height = -1.5 * np.exp(-(ACROSS**2) / 2)
    by_tile = np.kron(np.random.default_rng(1).normal(0, spread, (12, 12)), np.ones((8, 8)))
    ridge = np.exp(height)
    variance = unevenness(draw(50 * ridge ** (1 + by_tile)), 50 * ridge, ridge, ONES < 0)
    assert np.sqrt(variance.max()) / 1.5 == pytest.approx(spread, abs=0.07)


def test_a_gap_in_a_lane_counts_as_unevenness_but_a_cluster_on_a_band_does_not():
    spot = gaussian(0.6, 0.8, 0.4)
    largest = {}
    for sign in (-1, 1):
        ridge = np.exp(sign * 1.5 * np.exp(-(ACROSS**2) / 0.5))
        largest[sign] = unevenness(2 * (ridge + spot), 2 * ridge, ridge, spot > 0.01).max()
    assert largest[1] == 0
    assert largest[-1] > 0


def test_a_curved_gradient_is_fitted_within_its_stated_error():
    rate, pulls = 1.3 / (Y + 5.5), []
    for seed in range(10):
        counts = draw(rate, seed)
        ridge = fit_ridge(counts, ONES, search(counts, ONES)).rate
        pulls.append(
            np.log(ridge * counts.mean() / rate) / fit_variance(ridge, counts.sum()) ** 0.5
        )
    assert 0.7 < np.std(pulls) < 1.3
