"""Repeated points, connected components and convex hulls."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from starclust._geometry import components, convex_hull, distinct
from starclust._geometry.ordering import Runs, stable_order


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("n", [0, 1, 2, 5000])
@pytest.mark.parametrize("scale", [0, 1, 1e-9])
def test_distinct(dimensions, n, scale):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, dimensions)).round(1) * rng.choice([scale**0.1, scale], (n, 1))
    unique, inverse = distinct(points)
    np.testing.assert_array_equal(unique[inverse], points)
    assert len(unique) == len(set(map(tuple, points)))
    assert distinct(rng.permutation(points))[0].tobytes() == unique.tobytes()


def test_distinct_puts_neighbors_together():
    points = distinct(np.random.default_rng(1).random((10_000, 2)))[0]
    assert np.hypot(*np.diff(points, axis=0).T).mean() < 0.02  # in random order, 0.52


def test_components():
    np.testing.assert_array_equal(components(6, [[4, 1], [1, 4], [5, 0]]), [0, 1, 2, 3, 1, 0])
    np.testing.assert_array_equal(components(3, np.empty((0, 2), int)), [0, 1, 2])


@pytest.mark.parametrize("shape", [(50, 2), (100_000, 2), (500, 3)])
def test_hull_matches_scipy(shape):
    points = np.random.default_rng(2).normal(size=shape)
    assert sorted(convex_hull(points + 266.4)) == sorted(ConvexHull(points).vertices)


@pytest.mark.parametrize("direction", [[1, 0], [0, 1], [0.6, 0.8], [1, 2, 3]])
@pytest.mark.parametrize("n", [2, 3, 50_000])
def test_hull_of_a_line_is_its_ends(direction, n):
    along = np.random.default_rng(3).random(n)
    assert set(convex_hull(along[:, None] * direction)) == {along.argmin(), along.argmax()}


def test_hull_of_one_position_or_none():
    assert len(convex_hull(np.empty((0, 2)))) == 0
    assert [len(convex_hull(np.ones((n, 2)))) for n in (1, 5, 30_000)] == [1, 1, 1]


@pytest.mark.parametrize("n", [1, 255, 256, 257, 5000])
@pytest.mark.parametrize("is_ordered", [True, False])
def test_runs_find_what_brute_force_finds(n, is_ordered):
    rng = np.random.default_rng(n)
    points = rng.normal(size=(n, 2))
    points = distinct(points)[0] if is_ordered else points
    runs = Runs(points)
    for center, radius in zip(rng.normal(0, 3, (40, 2)), np.geomspace(0.01, 30, 40), strict=True):
        distances = np.linalg.norm(points - center, axis=1)
        assert runs.within(center, radius).tolist() == np.flatnonzero(distances < radius).tolist()
        assert runs.nearest(center) == distances.argmin()


@pytest.mark.parametrize("decimals", [0, 3, 12])
def test_stable_order(decimals):
    values = np.append(np.random.default_rng(0).normal(size=5000).round(decimals), [np.inf] * 40)
    np.testing.assert_array_equal(stable_order(values), np.argsort(values, kind="stable"))
