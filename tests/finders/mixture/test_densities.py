"""The densities of the mixture, against scipy, astropy and plain integration."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import optimize, special, stats

from starclust._catalog import load_catalog
from starclust._field import Frame, make_field
from starclust._finders.mixture.model import kernels, seed_kernels
from starclust._finders.mixture.model.cluster_motion import Motion, Variances
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.features import SeedScores
from starclust._finders.mixture.model.field_motions import FieldMotions, _share_in_box
from starclust._finders.mixture.model.measurements import Measurements, as_matrices, as_rows
from starclust._finders.mixture.model.motions import Motions
from starclust._finders.mixture.model.one_cluster import Circle, fit_one_cluster
from starclust._finders.mixture.model.profile import DEGREES_OF_FREEDOM, SkyProfile

PLANE = Frame(u.one)


@pytest.fixture(scope="module")
def square():
    return make_field(load_catalog(np.random.default_rng(1).uniform(0, 10, (3000, 2))))


def measurements(values, errors=0.1, correlations=0.0, frame=PLANE, points=None):
    n = len(values)
    points = np.random.default_rng(0).random((n, 2)) if points is None else points
    variances, correlations = np.broadcast_to(errors, (n, 3)) ** 2, np.full((n, 3), correlations)
    return Measurements.of(frame, points, values, variances, correlations, False), points


@pytest.mark.parametrize("dof", DEGREES_OF_FREEDOM)
def test_a_profile_is_a_student_distribution_normalised_in_the_footprint(square, dof):
    shape = np.array([[4.0, 1.0], [1.0, 2.0]])
    profile = SkyProfile(square, np.array([1.0, 5.0]), shape, dof)
    points = np.stack(np.meshgrid(*square.grid.axes), axis=-1).reshape(-1, 2)
    density = profile.density(points)
    assert density @ square.coverage.ravel() * square.grid.pixel_size == pytest.approx(1, abs=0.02)
    # Half of a Student distribution lies within the median of 2 F(2, dof).
    student = stats.multivariate_t(profile.center, shape / (2 * stats.f(2, dof).median()), dof)
    ratio = density / student.pdf(points)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)


def test_an_edge_does_not_bias_a_profile(square):
    rng = np.random.default_rng(2)
    points = stats.multivariate_t([0.5, 5], np.eye(2) * 2, 2).rvs(8000, rng)  # half within 2
    points = points[((points > 0) & (points < 10)).all(axis=1)]
    profile = SkyProfile.round(square, points.mean(axis=0), 1.0)
    for _ in range(60):
        profile = profile.m_step(points, np.ones(len(points)), 0.01)
    assert points[:, 0].mean() > 0.5 + 1  # what the edge does to a plain mean
    np.testing.assert_allclose([*profile.center, profile.radius], [0.5, 5, 2], atol=0.15)


def test_a_weak_profile_does_not_drift_out_of_the_field(square):
    rng, n_outside = np.random.default_rng(13), 0
    for _ in range(20):
        points = stats.multivariate_t([1.5, 1.5], np.eye(2) * 4.5, 2).rvs(200, rng)
        points = points[((points > 0) & (points < 10)).all(axis=1)][:12]
        profile = SkyProfile.round(square, points.mean(axis=0), 2.0)
        for _ in range(40):
            profile = profile.m_step(points, np.ones(12), 0.5)
        n_outside += profile.center.min() < 0
    assert n_outside <= 2  # the likelihood alone leaves a quarter of them outside


def test_the_density_of_members_is_scipys_student_distribution():
    rng = np.random.default_rng(3)
    stars, points = measurements(rng.normal(2, 0.5, (50, 3)), rng.uniform(0.1, 0.3, (50, 3)), 0.3)
    motions = Motions(stars, PLANE, points)
    motions.field_density = np.full(50, (2 * np.pi) ** 1.5)
    motion = Motion(np.array([2.0, 1.5, 0]), 2.2, np.eye(3)[:2], Variances(1.2, 0.04, 0.01, 0.003))
    mean = np.array([2, 1.5, 2.2])
    own = np.diag([0.04, 0.04, 0.01]) + 0.003 * np.outer(mean, mean)
    expected = [
        stats.multivariate_t(mean, 1.2 * errors + own, 6).pdf(values)
        for values, errors in zip(stars.values, as_matrices(stars.errors), strict=True)
    ]
    np.testing.assert_allclose(motions.likelihood_ratio(motion, np.arange(50)), expected, rtol=1e-9)


def test_gaussians_are_widened_by_each_stars_errors():
    rng = np.random.default_rng(4)
    stars, _ = measurements(rng.normal(size=(20, 3)), rng.uniform(0.1, 1, (20, 3)), -0.4)
    means, spread = rng.normal(size=(1, 3)), np.cov(rng.normal(size=(3, 9)))
    out = np.empty((20, 1), dtype=np.float32)
    spreads = as_rows(spread[None])
    kernels.gaussian_densities(
        0, 20, stars.values, stars.errors, means.T.copy(), spreads.T.copy(), out
    )
    expected = [
        stats.multivariate_normal(means[0], errors + spread).pdf(values)
        for values, errors in zip(stars.values, as_matrices(stars.errors), strict=True)
    ]
    np.testing.assert_allclose(out[:, 0] / (2 * np.pi) ** 1.5, expected, rtol=1e-5)


def test_the_quick_gaussian_is_as_exact_as_it_says():
    chi2 = np.linspace(0, 59.9, 600)
    errors = np.abs([kernels._gaussian(each) for each in chi2] / np.exp(-chi2 / 2) - 1)
    assert errors.max() < 2e-5
    assert errors[chi2 < 9].max() < 1e-7
    assert kernels._gaussian(1e300) == 0


@pytest.mark.parametrize("dec", [0, 60, 89])
def test_one_velocity_in_space_explains_motions_across_a_wide_field(dec):
    frame, points = Frame(u.arcmin, (30.0, dec)), np.random.default_rng(5).normal(0, 600, (30, 2))
    sky = frame.to_sky(points)
    velocity = dict(zip(("v_x", "v_y", "v_z"), [10, -30, 20] * u.km / u.s, strict=True))
    place = dict(zip("xyz", sky.cartesian.xyz * 100 * u.pc, strict=True))
    velocity = {name: np.full(30, 1) * value for name, value in velocity.items()}
    moving = SkyCoord(
        **place, **velocity, representation_type="cartesian", differential_type="cartesian"
    )
    seen = moving.frame.represent_as("spherical", "sphericalcoslat").differentials["s"]
    motions = [d.to_value("mas/yr") for d in (seen.d_lon_coslat, seen.d_lat)]
    given = np.column_stack([*motions, np.full(30, 10)])
    stars, _ = measurements(given, frame=frame, points=points)
    solved, residual, *_ = np.linalg.lstsq(stars.axes.reshape(-1, 3), stars.values[:, :2].ravel())
    assert residual[0] < 1e-12
    assert np.linalg.norm(solved) * 4.74047 / 10 == pytest.approx(np.sqrt(1400), rel=1e-5)
    np.testing.assert_allclose(stars.as_given(stars.values, slice(None)), given, atol=1e-9)


def test_the_field_of_a_table_cut_to_a_box_is_right_up_to_its_edges():
    rng = np.random.default_rng(6)
    true = stats.multivariate_normal([0, 0, 0.3], np.diag([9, 9, 0.25]))
    values = true.rvs(100_000, rng)
    inside = (np.abs(values[:, :2]) < 1.5).all(axis=1) & (values[:, 2] > 0.3)
    stars, points = measurements(values[inside][:3000], 0.05)
    fitted = FieldMotions(stars, points).fit(np.ones(3000)) / (2 * np.pi) ** 1.5
    ratio = fitted / (true.pdf(stars.values) / inside.mean())
    at_edge = np.abs(stars.values[:, :2]).max(axis=1) > 1.4
    assert np.median(ratio[at_edge]) == pytest.approx(1, abs=0.15)
    assert np.median(ratio) == pytest.approx(1, abs=0.1)


def test_the_share_of_a_tilted_gaussian_in_a_box_is_near_scipys():
    rng = np.random.default_rng(11)
    for _ in range(5):
        mean, covariance = rng.normal(size=3), np.cov(rng.normal(size=(3, 6)))
        low, high = -rng.uniform(0.3, 1.5, 3), rng.uniform(0.3, 1.5, 3)
        expected = stats.multivariate_normal(mean, covariance).cdf(high, lower_limit=low)
        assert _share_in_box(mean, covariance, low, high) == pytest.approx(expected, rel=0.1)


def test_a_field_in_a_small_box_stays_normalised():
    values = np.random.default_rng(12).uniform([2, -3, 0.9], [2.5, -2.5, 1.1], (100, 3))
    stars, points = measurements(values, 0.05)
    fitted = FieldMotions(stars, points).fit(np.ones(100)) / (2 * np.pi) ** 1.5
    assert np.median(fitted) * 0.5 * 0.5 * 0.2 == pytest.approx(1, abs=0.25)


def test_a_small_field_without_cuts_is_not_fitted_as_the_tail_of_a_larger_one():
    for seed in range(6):
        stars, points = measurements(np.random.default_rng(seed).standard_t(4, (40, 3)), 0.3)
        field = FieldMotions(stars, points)
        field.fit(np.full(40, 0.5))
        assert field._share_in_range(np.arange(40)).mean() > 0.5


@pytest.mark.parametrize("columns", [[2], [0, 1], [0, 1, 2]])
def test_a_known_cluster_is_fitted_with_parallaxes_or_motions_or_both(columns):
    rng, true = np.random.default_rng(10), np.array([3.0, -2.0, 2.0])
    values = rng.normal([0, 0, 1], [4, 4, 0.7], (1200, 3))
    values[:200] = rng.normal(true, [0.25, 0.25, 0.06], (200, 3))
    points, values, ndim = rng.random((1200, 2)), values[:, columns], len(columns)
    variances, correlations = np.full(values.shape, 0.05**2), np.zeros((1200, ndim))
    stars = Measurements.of(PLANE, points, values, variances, correlations, False)
    prior = np.where(np.arange(1200) < 400, 0.5, 0.01)
    place = Circle(np.array([0.5, 0.5]), 0.2)
    fit = fit_one_cluster(stars, PLANE, points, place, prior, lambda _: special.logit(prior))
    assert np.all(np.abs(fit.mean - true[columns]) < 3 * fit.error)
    assert np.all(fit.error < 0.03)
    assert fit.probability[:200].mean() > 0.8
    assert fit.probability[200:400].mean() < 0.15


def test_a_seed_gets_the_highest_likelihood_of_its_radii():
    rng = np.random.default_rng(7)
    points = np.vstack([np.zeros(2), rng.normal(0, 0.5, (15, 2)), rng.uniform(-6, 6, (48, 2))])
    ratios, out = np.full(64, 3.0), SeedScores(*np.empty((3, 1)))
    work = seed_kernels.Workspace.of_size(1024)
    blocks = seed_kernels.Blocks(64, np.zeros((1, 1), dtype=np.intp), np.array([8.0]))
    seed_kernels.score_by_ratio(0, 1, np.array([0]), blocks, points, ratios, work, out)
    best = []
    for radius in 8 / 2.0 ** np.arange(1, 6):
        odds = (
            3
            * (1 + radius**2 / 64)
            / (np.pi * radius**2)
            / (1 + np.sum(points[1:] ** 2, axis=1) / radius**2) ** 2
        )
        odds = np.minimum(odds, np.sort(odds)[-2])
        fit = optimize.minimize_scalar(lambda n, o=odds: n - np.log1p(n * o).sum(), bounds=(0, 500))
        best.append((-fit.fun, radius, fit.x))
    np.testing.assert_allclose(np.ravel(out), max(best), rtol=0.01)


def test_the_density_of_a_diagram_holds_up_to_the_magnitude_limit():
    rng = np.random.default_rng(8)
    color, blue = rng.normal(0.7, 0.25, 20_000), 24 - rng.exponential(2.0, 20_000)
    bands = np.column_stack([blue, blue - color, blue])
    fitted = Diagram(bands, np.full(bands.shape, 0.01), None).density(np.ones(20_000))
    ratio = fitted / (stats.norm(0.7, 0.25).pdf(color) * stats.expon(0, 2).pdf(24 - blue))
    assert np.median(ratio) == pytest.approx(1, abs=0.05)
    assert np.median(ratio[blue > 23.95]) == pytest.approx(1, abs=0.12)


def test_completeness_follows_the_fall_of_the_counts():
    rng = np.random.default_rng(9)
    blue = 26 - rng.exponential(6.0, 60_000)
    blue = blue[rng.random(60_000) < np.interp(blue, [23, 25], [1, 0])]
    bands = np.column_stack([blue, blue - rng.random(len(blue)), blue])
    seen = Diagram(bands, bands * 0, None).seen(np.array([20, 24, 25.5])[:, None] - [0, 0.5, 0])
    np.testing.assert_allclose(seen, [1, 0.5, 0], atol=0.15)
