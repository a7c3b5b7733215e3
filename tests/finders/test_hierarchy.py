"""The rules of the default method's hierarchy, one by one, on a background that is given."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from finders.scenes import SQUARE, positions, table
from scipy import ndimage

import starclust
from starclust import simulate
from starclust._finders.multiscale import find_subclusters
from starclust._finders.multiscale.clumps import Clump, ClumpMixture, fit, join
from starclust._finders.multiscale.merge_tree import merge_tree
from starclust._finders.multiscale.outline import outlines
from starclust._finders.multiscale.parents import find_leaves, find_peaks
from starclust._finders.multiscale.peaks import Peak
from starclust._finders.multiscale.plateaus import is_plateau
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._finders.multiscale.scan import Scan
from starclust._geometry.grid import Grid


def search(clusters, seed=0, more=(), **options):
    points = np.vstack([positions(simulate.field(clusters, seed=seed)), *more])
    method = starclust.Multiscale(**options)
    return starclust.find_clusters(table(points), method=method, background=40, footprint=SQUARE)


def pair(apart, n_stars=200):
    return [
        simulate.Gaussian(n_stars=n_stars, size=0.2, center=(side * apart / 10, 0))
        for side in (-1, 1)
    ]


def noiseless(density, level=40):
    """The pyramid of a field of side 6 that holds exactly its expected counts."""
    grid = Grid((-3, -3), 6 / 128, (128, 128))
    area = np.full(grid.shape, grid.pixel_size)
    stack = [(level + density(*np.meshgrid(*grid.axes))) * area, level * area, 0 * area, area]
    return Pyramid(Maps(grid, *np.array(stack, dtype=np.float32)), lambda p, _: np.zeros(len(p)))


def gaussian(n_stars, size, at=0.0):
    height = n_stars / (2 * np.pi * size**2)
    return lambda x, y: height * np.exp(-((x - at) ** 2 + y**2) / (2 * size**2))


def clump(at, size, n_stars, sigma):
    peak = Peak(np.array([at, 0.0]), size, 1, 0, sigma, 0)
    return Clump(peak.center, np.eye(2) * size**2, n_stars, (peak,))


def test_a_saddle_is_the_level_at_which_a_peak_joins_a_higher_one():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(0.05, 1, (40, 50)), 2)
    tops, saddles = merge_tree(image, image > 0)
    is_top = (image == ndimage.maximum_filter(image, 3)) & (image > 0)
    assert np.array_equal(tops, np.flatnonzero(is_top))
    assert 0 < np.count_nonzero(saddles < 0) < len(saddles)

    def highest(top, island):
        labels, _ = ndimage.label(island, np.ones((3, 3)))
        return image[labels == labels.flat[top]].max()

    for top, saddle in zip(tops, saddles, strict=True):
        level = 0 if saddle < 0 else image.flat[saddle]
        assert highest(top, image > level) == image.flat[top]
        assert saddle < 0 or highest(top, image >= level) > image.flat[top]


def test_a_gaussian_is_one_peak_and_its_moments_are_measured():
    pyramid = noiseless(gaussian(300, 0.3, at=0.4))
    (peak,) = find_peaks(pyramid, 7, 1)
    (found,) = fit(pyramid, [Clump.of_peak(peak)])
    assert np.allclose(found.center, [0.4, 0], atol=0.01)
    assert (found.size, found.excess) == pytest.approx((0.3, 300), rel=0.05)


@pytest.mark.parametrize(
    ("apart", "detail", "count"), [(4.4, 1, 1), (5.3, 1, 2), (4, 2, 2), (5.3, 0.5, 1)]
)
def test_detail_moves_the_level_at_which_a_parent_wins(apart, detail, count):
    left, right = (gaussian(150, 0.2, side * apart / 10) for side in (-1, 1))
    assert len(find_peaks(noiseless(lambda x, y: left(x, y) + right(x, y)), 7, detail)) == count


@pytest.mark.parametrize(
    ("apart", "detail", "count"), [(3.6, 1, 1), (3.6, 3, 2), (6, 1, 2), (6, 0.3, 1)]
)
def test_detail_moves_the_level_of_a_search(apart, detail, count):
    found = search(pair(apart, 400), detail=detail).clusters
    assert np.count_nonzero(np.hypot(found["x"], found["y"]) < 1) == count
    assert found["n_excess"][:count].sum() == pytest.approx(800, rel=0.05)


def test_a_ripple_on_a_ridge_is_no_peak():
    def ridge(x, y):
        return 400 * np.exp(-(y**2) / 0.02 - (x / 2) ** 8) * (1 + 0.1 * np.cos(8 * x))

    assert len(find_leaves(noiseless(ridge), 7, shapely.box(-3, -3, 3, 3))) == 1
    assert len(find_peaks(noiseless(ridge), 7, 1)) == 1


def test_a_faint_clump_is_taken_to_be_rounder():
    def axis_ratio(n_stars):
        pyramid = noiseless(lambda x, y: gaussian(n_stars, 0.4)(x, 2 * y) * 2)
        (found,) = fit(pyramid, [clump(0, 0.28, n_stars, 10)])
        return np.sqrt(found.covariance[0, 0] / found.covariance[1, 1])

    assert axis_ratio(30) < 1.5 < 1.9 < axis_ratio(3000) < 2


def test_a_part_that_a_parent_replaced_stays_inside_the_boundary():
    main, part = gaussian(600, 0.3), gaussian(60, 0.2, 1.6)
    pyramid = noiseless(lambda x, y: main(x, y) + part(x, y))
    parts = clump(0, 0.3, 600, 30).peaks + clump(1.6, 0.2, 60, 7).peaks
    whole = Clump(np.zeros(2), np.eye(2) * 0.3**2, 600, (replace(parts[0], parts=parts),))
    ((shape, _),) = outlines(pyramid, ClumpMixture([whole]))
    assert shapely.contains_xy(shape, [0, 1.6], 0).all()


def test_a_boundary_has_no_scraps_beyond_a_neighbour():
    wide, wall = gaussian(3000, 0.5), gaussian(3000, 0.8)
    pyramid = noiseless(lambda x, y: wide(x, y) + 16 * wall(16 * (x - 1), y))
    thin = replace(clump(1, 0.2, 3000, 50), covariance=np.diag([0.05**2, 0.8**2]))
    (shape, _), _ = outlines(pyramid, ClumpMixture([clump(0, 0.5, 3000, 50), thin]))
    assert len(shapely.get_parts(shape)) == 1


def test_the_groups_of_a_list_end_where_they_fade_into_it():
    def radius(level):
        pyramid = noiseless(gaussian(1000, 0.5), level)
        return np.sqrt(
            outlines(pyramid, ClumpMixture([clump(0, 0.5, 1000, 50)]))[0][0].area / np.pi
        )

    # Half the mean density of the list is reached at 2.77 sigma, whatever the background.
    assert [radius(0.1), radius(0.001)] == pytest.approx([1.38, 1.38], rel=0.05)


def test_chance_makes_neither_knots_nor_holes_in_a_rich_disc():
    for seed in range(3):
        (shape,) = search(simulate.Radial(n_stars=2000, size=4, alpha=0), seed)._findings.boundaries
        assert not shapely.get_num_interior_rings(shapely.get_parts(shape)).any()


def test_a_peak_needs_more_where_clusters_give_chance_more_room():
    def is_found(n_stars, n_rich):
        bump, rich = gaussian(n_stars, 0.05), gaussian(n_rich, 0.1, -2.5)
        pyramid = noiseless(lambda x, y: bump(x, y) + rich(x, y), 500)
        return any(abs(peak.center[0]) < 0.3 for peak in find_peaks(pyramid, 7, 1))

    alone, beside = (next(n for n in range(16, 40) if is_found(n, rich)) for rich in (0, 2000))
    assert beside >= alone + 2


def test_every_significant_window_gives_a_cluster():
    """Faint flat discs suit the windows of the scan better than the kernels of the peaks."""
    found = [search(simulate.Radial(n_stars=60, alpha=0), seed) for seed in range(12)]
    for result in found:
        field, background = result._search.field, result._search.background
        scan = Scan(Pyramid.of_field(field, background), background, 0.05)
        assert bool(scan.windows) == bool(result.clusters)
    assert sum(bool(result.clusters) for result in found) > 6


def test_the_error_of_a_faint_cluster_allows_for_its_boundary():
    faint, rich = (search(simulate.Elliptical(n_stars=n, axis_ratio=2)).clusters for n in (60, 900))
    assert faint["n_excess_error"][0] > 1.1 * np.sqrt(faint["n_background"][0])
    assert rich["n_excess_error"][0] < 1.1 * np.sqrt(rich["n_background"][0])


def test_a_list_of_members_is_not_the_parent_of_its_groups():
    parts = [gaussian(1000, 0.9), gaussian(100, 0.12, -1), gaussian(100, 0.12, 1)]
    pyramid = noiseless(lambda x, y: sum(part(x, y) for part in parts), level=1)
    assert sorted(np.sign(peak.center[0]) for peak in find_peaks(pyramid, 7, 1)) == [-1, 1]


@pytest.mark.parametrize(
    ("other", "count"),
    [
        (clump(3.5, 1, 500, 30), 1),
        (clump(3.9, 1, 500, 30), 2),
        (clump(3.9, 1, 500, 4), 1),  # its size is in doubt
        (clump(1, 0.1, 50, 12), 2),  # a knot
        (clump(1, 0.1, 50, 4), 1),  # which may be chance
        (clump(0.1, 0.1, 50, 12), 1),  # a core
    ],
)
def test_clumps_that_overlap_are_joined(other, count):
    joined = join([clump(0, 1, 500, 30), other], 1)
    assert len(joined) == count
    assert np.average(ClumpMixture(joined).centers[:, 0], weights=[c.excess for c in joined]) == (
        pytest.approx(other.center[0] * other.excess / (500 + other.excess))
    )


@pytest.mark.parametrize("seed", range(3))
def test_wings_hold_no_clusters_of_their_own(seed):
    result = search(simulate.King(n_stars=5000, size=0.3, tidal_ratio=14), seed)
    assert len(result.clusters) == 1
    assert result.clusters["n_excess"][0] == pytest.approx(5000, rel=0.07)


def test_a_faint_cluster_is_found_beside_a_rich_one():
    both = [
        simulate.Gaussian(n_stars=20_000, size=0.1, center=(-3, -3)),
        simulate.Radial(n_stars=120, alpha=0, center=(2.5, 2.5)),
    ]
    assert search(both).clusters["n_excess"][:2].tolist() == pytest.approx([20_000, 120], abs=45)


def test_the_boundary_follows_the_profile():
    flat, winged = simulate.Radial(n_stars=1000, alpha=0), simulate.King(n_stars=1000, size=0.4)
    assert 1 < search(flat).clusters["r_eq"][0] < 1.35
    assert 1.5 < search(winged).clusters["r_eq"][0] < 2.2  # the tidal radius is 2


def test_the_map_adds_up_to_the_stars():
    result = search(
        [simulate.King(n_stars=400, size=0.1), simulate.Gaussian(size=0.1, center=(3, 3))]
    )
    maps = result.density
    stars = np.nan_to_num(maps.data.value) * maps.coverage * np.prod(maps.wcs.wcs.cdelt)
    assert stars.sum() == pytest.approx(len(result.labels), rel=0.01)
    for row in result.clusters[:2]:
        assert stars[maps.labels == row["id"]].sum() == pytest.approx(row["n_stars"], rel=0.05)


def line(rng, n_stars, length, angle):
    places = rng.uniform(-length / 2, length / 2, n_stars) + 1j * rng.normal(0, 0.008, n_stars)
    places = places * np.exp(1j * angle) + 2 + 2j
    return np.column_stack([places.real, places.imag])


@pytest.mark.parametrize("kind", ["cross", "trail", "tile"])
def test_straight_marks_are_flagged_and_a_cluster_is_not(kind):
    rng = np.random.default_rng(0)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    marks = {
        "cross": [line(rng, 50, 1.2, 0.3), line(rng, 50, 1.2, 0.3 + np.pi / 2)],
        "trail": [line(rng, 100, 2, 1)],
        "tile": [rng.uniform(-1.5, 1.5, (500, 2)) @ turn + 2],
    }
    cluster = simulate.King(n_stars=80, size=0.1, center=(-2, -2))
    found = search(cluster, more=marks[kind]).clusters
    assert np.hypot(found["x"][0] + 2, found["y"][0] + 2) < 0.1
    assert found["flags"][0] == ""
    marked = found["flags"][np.hypot(found["x"] - 2, found["y"] - 2) < 1.5]
    assert set(marked) == {"plateau" if kind == "tile" else "spike"}


@pytest.mark.parametrize(
    "cluster",
    [
        simulate.Radial(n_stars=400, alpha=0, size=1.7),
        simulate.Radial(n_stars=2000, alpha=1.5),
        simulate.Elliptical(n_stars=500, axis_ratio=6),
    ],
)
def test_discs_cusps_and_filaments_are_no_artefacts(cluster):
    assert search(cluster).clusters["flags"][0] == ""


def test_faint_discs_and_fractals_are_seldom_plateaus():
    clusters = [simulate.Radial(n_stars=80, alpha=0), simulate.Fractal(n_stars=200)]
    flags = [search(cluster, seed).clusters["flags"] for cluster in clusters for seed in range(12)]
    assert np.count_nonzero(np.concatenate(flags) == "plateau") <= 1


@pytest.mark.parametrize(("swing", "is_flagged"), [(0, True), (0.9, False)])
def test_a_square_with_lumps_is_no_plateau(swing, is_flagged):
    def square(x, y):
        is_inside = np.maximum(abs(x), abs(y)) < 1
        return 60 * is_inside * (1 + swing * np.sign(np.cos(7.85 * x) * np.cos(7.85 * y)))

    assert is_plateau(noiseless(square), clump(0, 0.7, 270, 15)) == is_flagged


def test_a_dense_square_is_no_deeper_tile():
    square = np.random.default_rng(0).uniform(-0.5, 0.5, (600, 2))
    assert search([], more=[square]).clusters["flags"][0] == ""


def test_the_crest_of_a_filament_is_no_spike():
    rng = np.random.default_rng(0)
    crest = rng.normal(0, [0.6, 0.01], (150, 2))
    assert search([], more=[rng.normal(0, [0.6, 0.2], (1800, 2)), crest]).clusters["flags"][0] == ""


def test_boundaries_of_neighbours_do_not_overlap():
    shapes = search([*pair(6), simulate.Radial(n_stars=900, size=3, alpha=0)])._findings.boundaries
    assert len(shapes) > 1
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum())


def test_subclusters_are_the_leaves_of_a_cluster_that_is_reported_whole():
    stars = simulate.field(pair(4, 400), n_stars=0, seed=0)
    found = find_subclusters(positions(stars), positions(stars))
    assert len(found) == 2
    for part in found:
        assert np.bincount(stars["true_cluster"][part.stars]).max() > 0.9 * len(part.stars) > 250
        assert 1 < part.contrast < 3.7  # what it would be without smoothing


def test_thin_ellipses_seldom_have_subclusters():
    models = [simulate.Elliptical(n_stars=n, axis_ratio=4) for n in (100, 400)]
    fields = [positions(simulate.field(m, n_stars=0, seed=k)) for m in models for k in range(20)]
    assert sum(bool(find_subclusters(points, points)) for points in fields) <= 3
