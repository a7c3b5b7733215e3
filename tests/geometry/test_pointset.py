"""Both ways of answering, scipy's and the kernels', against brute force on awkward fields."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import ConvexHull, Voronoi
from scipy.spatial.distance import cdist

from starclust._geometry import PointSet, components, distinct, pointset, spanning_tree
from starclust._geometry.kernels import delaunay, kdtree


def lattice(size, dimensions=2):
    return np.indices([size] * dimensions).reshape(dimensions, -1).T.astype(float)


def turned(points, angle):
    return points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]


def circle(n):
    angle = 2 * np.pi * np.arange(n) / n
    return np.column_stack([np.cos(angle), np.sin(angle)])


PLANE = {
    "uniform": lambda rng: rng.random((1000, 2)),
    "lattice": lambda rng: lattice(25),
    "lattice of tenths": lambda rng: lattice(25) * 0.1 - 0.7,
    "turned lattice": lambda rng: turned(lattice(25), 0.3),
    "rounded and repeated": lambda rng: (
        rng.random((900, 2)).round(1) + rng.integers(0, 2, (900, 2))
    ),
    "level line": lambda rng: rng.random((300, 1)) * [1, 0],
    "upright line": lambda rng: np.arange(300)[:, None] * [0.0, 1.0],
    "slanted line": lambda rng: rng.random((300, 1)) * [0.6, 0.8],
    "circle": lambda rng: circle(300),
    "far from the origin": lambda rng: rng.random((1000, 2)) * 0.001 + [266.4, -29],
    "distant clumps": lambda rng: rng.random((400, 2)) + 1e6 * rng.integers(0, 2, (400, 1)),
    "contrast of a million": lambda rng: rng.random((800, 2)) * rng.choice([1, 1e-3], (800, 1)),
    "near twins": lambda rng: rng.random((200, 2)).repeat(2, axis=0) + rng.random((400, 2)) * 1e-10,
    "power law": lambda rng: circle(500) * 10 ** rng.uniform(-9, 0, (500, 1)),
    "two": lambda rng: rng.random((2, 2)),
    "three": lambda rng: rng.random((3, 2)),
}
SOLID = {
    "uniform cube": lambda rng: rng.random((300, 3)),
    "cubic lattice": lambda rng: lattice(6, 3),
    "sheet": lambda rng: rng.random((250, 3)) * [1, 1, 0],
    "rod": lambda rng: rng.random((50, 1)) * [1, 2, 3],
    "solid contrast": lambda rng: rng.random((300, 3)) * rng.choice([1, 1e-2], (300, 1)) + 300,
    "solid twins": lambda rng: (
        rng.random((120, 3)).repeat(2, axis=0) + rng.random((240, 3)) * 1e-10
    ),
}
PATHS = ("scipy", "kernels")
PLANE_CASES = [(name, path) for name in PLANE for path in PATHS]
ALL_CASES = PLANE_CASES + [(name, "scipy") for name in SOLID]


@pytest.fixture
def stars(request, monkeypatch):
    name, path = request.param
    if path == "kernels":  # with blocks and subtrees small enough for there to be several
        monkeypatch.setattr(pointset, "MANY_POINTS", 0)
        monkeypatch.setattr(delaunay, "BLOCK_SIZE", 32)
        monkeypatch.setattr(kdtree, "SUBTREE_LEVELS", 3)
    rng = np.random.default_rng(1)
    return PointSet(rng.permutation(distinct((PLANE | SOLID)[name](rng))[0]))


def over(cases):
    return pytest.mark.parametrize("stars", cases, indirect=True, ids=map(", ".join, cases))


def both(*names):
    return over([(name, path) for name in names for path in PATHS])


def grid_over(points, margin):
    low, high = points.min(axis=0), points.max(axis=0)
    margin *= (high - low).max()
    sizes = (41, 29) if points.shape[1] == 2 else (9, 8, 7)
    axes = [
        np.linspace(a - margin, b + margin, n) for a, b, n in zip(low, high, sizes, strict=True)
    ]
    pixels = np.stack(np.meshgrid(*axes, indexing="ij"))
    return axes, pixels.T


def tree_lengths(points):
    # Given a dense array, scipy would take distances near zero for missing edges.
    distances = cdist(points, points)
    return np.sort(minimum_spanning_tree(distances * 2.0**200).data) / 2.0**200


@over(ALL_CASES)
@pytest.mark.parametrize("j", [1, 6, 20, 150])
def test_neighbors(stars, j):
    j = min(j, len(stars.points) - 1)
    distances = cdist(stars.points, stars.points)
    order = distances.argsort(axis=1)
    distances.sort(axis=1)
    np.testing.assert_allclose(stars.neighbor_distance(j), distances[:, j], rtol=1e-14)

    values = np.random.default_rng(2).random(len(order))
    untied = np.append(distances, np.full((len(order), 1), np.inf), 1)[:, j + 1]
    untied = untied > distances[:, j] * (1 + 1e-14)
    expected = values[order[:, 1 : j + 1]].mean(axis=1)
    np.testing.assert_allclose(stars.neighbor_mean(j, values)[untied], expected[untied])
    np.testing.assert_allclose(stars.neighbor_mean(j, np.ones(len(order))), 1)
    offsets = stars.points[stars.neighbor_indices(j)] - stars.points[:, None]
    to_neighbors = np.sort(np.linalg.norm(offsets, axis=2))
    np.testing.assert_allclose(to_neighbors, distances[:, 1 : j + 1], rtol=1e-14)


@over(ALL_CASES)
def test_spanning_tree(stars):
    edges, lengths = stars.spanning_tree()
    assert components(len(stars.points), edges).max() == 0
    steps = np.diff(stars.points[edges], axis=1)[:, 0]
    np.testing.assert_allclose(lengths, np.linalg.norm(steps, axis=1), rtol=1e-14)
    np.testing.assert_allclose(np.sort(lengths), tree_lengths(stars.points), rtol=1e-14)


@pytest.mark.parametrize("n", [0, 1, 2, 10, 60, 700])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_spanning_tree_keeps_repeated_points(n, dimensions):
    rng = np.random.default_rng(n)
    points = rng.random((n // 2 + 1, dimensions))[rng.integers(0, n // 2 + 1, n)]
    edges, lengths = spanning_tree(points)
    assert edges.shape == (max(n - 1, 0), 2)
    assert not components(n, edges).any()
    np.testing.assert_allclose(
        lengths, np.linalg.norm(np.diff(points[edges], axis=1)[:, 0], axis=1)
    )
    if n:
        expected = tree_lengths(np.unique(points, axis=0))
        np.testing.assert_allclose(np.sort(lengths[lengths > 0]), expected)


def clipped_cell(points, star, half_width):
    """Cut a square round a star with its bisector to every other star that is near enough."""
    others = np.delete(points, star, axis=0) - points[star]
    cell = half_width * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    for other in others[np.hypot(*others.T).argsort()]:
        if np.hypot(*other) > 2 * np.hypot(*cell.T).max():
            break
        beyond, kept = cell @ other - other @ other / 2, []
        for a, b in zip(range(-1, len(cell) - 1), range(len(cell)), strict=True):
            if (beyond[a] > 0) != (beyond[b] > 0):
                kept.append((cell[a] * beyond[b] - cell[b] * beyond[a]) / (beyond[b] - beyond[a]))
            if beyond[b] <= 0:
                kept.append(cell[b])
        cell = np.array(kept)
    return shapely.Polygon(cell)


@over(PLANE_CASES)
def test_cells_match_half_plane_clipping(stars):
    points, tessellation = stars.points, stars.tessellation()
    width = np.ptp(points, axis=0).max()
    cells = tessellation.cells(np.arange(len(points)))
    assert shapely.contains_xy(cells, *points.T).all()
    np.testing.assert_allclose(tessellation.sizes, shapely.area(cells), rtol=1e-7)
    reach = shapely.hausdorff_distance(shapely.points(points), cells)
    np.testing.assert_allclose(tessellation.reach, reach, rtol=1e-7)
    for star in range(min(len(points), 15)):
        square = shapely.box(*points[star] - width, *points[star] + width)
        expected = clipped_cell(points, star, width).area
        assert (cells[star] & square).area == pytest.approx(expected, rel=1e-5, abs=0)


@over([("uniform", "scipy"), ("uniform", "kernels"), ("uniform cube", "scipy")])
def test_inner_cells_match_scipy(stars):
    tessellation, voronoi = stars.tessellation(), Voronoi(stars.points)
    inner = np.flatnonzero(tessellation.reach < 0.5)
    assert len(inner) > len(stars.points) / 3
    corners = [voronoi.vertices[voronoi.regions[voronoi.point_region[i]]] for i in inner]
    np.testing.assert_allclose(tessellation.sizes[inner], [ConvexHull(c).volume for c in corners])
    reach = [cdist(c, stars.points[[i]]).max() for i, c in zip(inner, corners, strict=True)]
    np.testing.assert_allclose(tessellation.reach[inner], reach)

    def touching_inner(pairs):
        return sorted(np.sort(pairs[np.isin(pairs, inner).any(axis=1)]).tolist())

    assert touching_inner(tessellation.pairs) == touching_inner(voronoi.ridge_points)


@over(ALL_CASES)
def test_cells_are_finite_and_connected(stars):
    tessellation = stars.tessellation()
    assert np.isfinite(tessellation.sizes).all()
    assert (tessellation.sizes > 0).all()
    assert components(len(stars.points), tessellation.pairs).max() == 0
    assert len(np.unique(np.sort(tessellation.pairs), axis=0)) == len(tessellation.pairs)


@both("lattice", "lattice of tenths", "turned lattice")
def test_cells_that_meet_at_a_corner_are_not_adjacent(stars):
    assert len(stars.tessellation().pairs) == 2 * 25 * 24


def test_cubic_lattice_has_unit_cells():
    points = lattice(6, 3)
    tessellation = PointSet(points).tessellation()
    np.testing.assert_allclose(tessellation.sizes[((points > 0) & (points < 5)).all(axis=1)], 1)
    assert len(tessellation.pairs) == 3 * 5 * 36


@over(PLANE_CASES)
def test_outlines_are_unions_of_cells(stars):
    tessellation = stars.tessellation()
    groups = np.random.default_rng(3).choice([-1, 0, 2], len(stars.points), p=[0.15, 0.2, 0.65])
    groups[0] = 2
    outlines = tessellation.outlines(groups)
    assert len(outlines) == 3
    for group, outline in enumerate(outlines):
        assert outline.is_valid
        assert outline.geom_type in ("Polygon", "MultiPolygon")
        assert outline.area == pytest.approx(tessellation.sizes[groups == group].sum(), rel=1e-7)
        np.testing.assert_array_equal(
            shapely.contains_xy(outline, *stars.points.T), groups == group
        )


@both("uniform")
def test_ring_keeps_its_hole_and_the_island_in_it(stars):
    radius = np.hypot(*(stars.points - 0.5).T)
    tessellation = stars.tessellation()
    (outline,) = tessellation.outlines(np.where((radius < 0.1) | (abs(radius - 0.3) < 0.07), 0, -1))
    assert sorted(len(part.interiors) for part in outline.geoms) == [0, 1]
    assert tessellation.outlines(np.full(len(radius), -1)) == []
    assert len(tessellation.cells(np.array([], int))) == 0


@over(ALL_CASES)
@pytest.mark.parametrize("margin", [0, 0.3, 30])
def test_nearest(stars, margin):
    axes, pixels = grid_over(stars.points, margin)
    found = np.linalg.norm(stars.points[stars.nearest(axes)] - pixels, axis=-1)
    expected = cdist(pixels.reshape(found.size, -1), stars.points).min(axis=1)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-9)


@over(ALL_CASES)
def test_interpolation_gives_a_plane_or_the_nearest_value(stars):
    axes, pixels = grid_over(stars.points, 0.1)
    corner, width = stars.points.min(axis=0), np.ptp(stars.points, axis=0).max()
    slope = np.array([1.0, -2.0, 0.5])[: len(axes)] / width
    values = (stars.points - corner) @ slope
    image = stars.interpolate(values, axes)
    planar = np.isclose(image, (pixels - corner) @ slope, rtol=0, atol=1e-8)
    distances = cdist(pixels[~planar], stars.points)
    nearest = distances <= distances.min(axis=1, keepdims=True) * (1 + 1e-9)
    assert (nearest & (values == image[~planar][:, None])).any(axis=1).all()


@over([(name, path) for name, path in ALL_CASES if name.startswith(("uniform", "far", "contr"))])
def test_interpolation_matches_scipy(stars):
    axes, pixels = grid_over(stars.points, 0.1)
    corner, width = stars.points.min(axis=0), np.ptp(stars.points, axis=0).max()
    values = np.random.default_rng(4).random(len(stars.points))
    expected = LinearNDInterpolator(stars.points - corner, values)(pixels - corner)
    image = stars.interpolate(values, axes)
    inner = (abs((pixels - corner) / width - 0.5) < 0.4).all(axis=-1)
    np.testing.assert_allclose(image[inner], expected[inner], atol=1e-7)
    outside = np.isnan(expected)
    np.testing.assert_array_equal(image[outside], values[stars.nearest(axes)][outside])


@both("lattice")
def test_pixels_on_the_stars_take_their_values_on_axes_of_either_direction(stars):
    values = np.random.default_rng(5).random(len(stars.points))
    image = stars.interpolate(values, (np.arange(25)[::-1], np.arange(25)))
    x, y = stars.points.astype(int).T
    np.testing.assert_allclose(image[y, 24 - x], values)
    nearest = stars.nearest((np.arange(25), np.arange(25)[::-1]))
    np.testing.assert_array_equal(nearest[24 - y, x], np.arange(len(x)))


@pytest.mark.parametrize("many", [0, 100])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_one_point(monkeypatch, many, dimensions):
    monkeypatch.setattr(pointset, "MANY_POINTS", many)
    star, axes = PointSet(np.full((1, dimensions), 3.0)), [np.arange(5.0)] * dimensions
    assert star.spanning_tree()[0].shape == (0, 2)
    assert 0 < star.tessellation().sizes[0] < np.inf
    assert (star.interpolate(np.array([7.0]), axes) == 7).all()
    with pytest.raises(ValueError, match="no neighbour"):
        star.neighbor_distance(1)


@both("uniform")
def test_misuse_is_refused(stars):
    with pytest.raises(ValueError, match="distinct"):
        PointSet(stars.points[[*range(50), 7]]).tessellation()
    for factor in ([1, np.nan], [1, -np.inf], 1e200, 1e-200):
        with pytest.raises(ValueError, match="finite"):
            PointSet(stars.points * factor)
    with pytest.raises(ValueError, match="one value for each"):
        stars.neighbor_mean(3, np.ones(5))


def test_many_neighbors_are_found_in_pieces_between_which_a_signal_acts(monkeypatch):
    points, answered = np.random.default_rng(0).random((3000, 2)), []
    stars, j = PointSet(points), 2000

    def query(some, ranks):
        answered.append(len(some))
        raise KeyboardInterrupt

    monkeypatch.setattr(stars, "_tree", SimpleNamespace(query=query))
    with pytest.raises(KeyboardInterrupt):
        stars.neighbor_distance(j)
    assert max(answered) * j <= 2**20
