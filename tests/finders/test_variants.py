"""Each method of the paper, with its variants, against brute force or a closed form."""

import astropy.units as u
import numpy as np
import pytest
import shapely
from finders import scenes
from finders.scenes import catalog, positions, search
from scipy import optimize, spatial, stats
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

import starclust
from starclust import MinimumSpanningTree, NearestNeighbor, StarCounts, Voronoi, simulate
from starclust._finders.classic import levels, tree
from starclust._finders.classic.cutoff import at_break

POINTS = positions(catalog("control"))


def pixel_centers(result, limit=4):
    """Return which pixels of a map lie well inside the field, and their positions."""
    maps = result.density
    index = np.indices(maps.data.shape)[::-1]
    centers = np.stack(maps.wcs.pixel_to_world_values(*index), axis=-1)
    inner = np.abs(centers).max(axis=-1) < limit
    return inner, centers[inner]


def groups_of(n, links, min_members):
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (n, n))
    group = connected_components(graph, directed=False)[1]
    large = np.flatnonzero(np.bincount(group) >= min_members)
    return sorted((np.flatnonzero(group == k) for k in large), key=len, reverse=True)


# Star counts


@pytest.mark.parametrize("smooth", [False, True])
def test_bins_overlap_by_half_and_hold_their_stars(smooth):
    state = search("control", "counts")._search
    bins, density, _ = StarCounts(smooth=smooth)._count(state.field, state.background, 0.5)
    x, y = bins.axes
    assert bins.pixel == 0.25
    in_x, in_y = (np.abs(POINTS[:, k] - a[:, None]) < 0.25 for k, a in enumerate((x, y)))
    expected = in_y.astype(float) @ in_x.T / 0.25
    if smooth:
        shifts = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        expected = np.mean([np.roll(expected, shift, (0, 1)) for shift in shifts], axis=0)
    inner = np.ix_(np.abs(y) < 4.4, np.abs(x) < 4.4)
    assert np.allclose(density[inner], expected[inner], rtol=1e-4)


def test_counts_are_judged_by_their_scatter_in_the_control_field():
    state = search("control", "counts")._search
    bins, density, sigma = StarCounts()._count(state.field, state.background, 0.5)
    x, y = bins.axes
    strips = np.ix_((np.abs(y) > 2.25) & (np.abs(y) < 4.75), np.abs(x) < 4.75)
    inner = np.ix_(np.abs(y) < 4.7, np.abs(x) < 4.7)
    expected = (density - density[strips].mean()) / density[strips].std()
    assert np.allclose(sigma[inner], expected[inner], rtol=0.02, atol=0.05)


def test_the_default_bin_holds_ten_stars():
    size = search("control", "counts").clusters.meta["parameters"]["bin_size"]
    assert size**2 * len(POINTS) / 100 == pytest.approx(10, rel=1e-3)


def test_a_bin_wider_than_the_field_is_refused():
    with pytest.raises(starclust.InputError, match="wider than the field"):
        search("control", StarCounts(bin_size=(1, 1e200)))


def test_several_bin_sizes_find_what_each_finds():
    clusters = [
        simulate.Radial(n_stars=12, size=0.02, center=(-3, 0)),
        simulate.Radial(n_stars=200, size=1.3, alpha=0, center=(2, 0)),
    ]
    stars = simulate.field(clusters, seed=1)
    both = starclust.find_clusters(stars, method=StarCounts(bin_size=[2, 0.1], nsigma=6))
    small, large = (both.with_method(StarCounts(bin_size=s, nsigma=6)) for s in (0.1, 2))
    compact, broad = (stars["true_cluster"] == number for number in (1, 2))
    assert np.array_equal(both.labels > 0, (small.labels > 0) | (large.labels > 0))
    assert small.labels[compact].all()
    assert not large.labels[compact].any()
    assert np.mean(small.labels[broad] > 0) < 0.1 < np.mean(large.labels[broad] > 0)
    assert np.array_equal(both.density.data, small.density.data, equal_nan=True)
    assert both.clusters.meta["parameters"]["bin_size"] == [0.1, 2]


@pytest.mark.parametrize("kind", [StarCounts, MinimumSpanningTree])
def test_lengths_on_the_sky_take_any_angle_but_need_one(kind):
    name = "bin_size" if kind is StarCounts else "cutoff"
    first, second = (
        search("dec 80", kind(**{name: length})) for length in (0.125 * u.arcmin, 7.5 * u.arcsec)
    )
    assert first.labels.any()
    assert np.array_equal(first.labels, second.labels)
    for length in 0.125, 0.125 * u.pc:
        with pytest.raises(starclust.InputError, match=f"{name} .* needs a unit"):
            search("dec 80", kind(**{name: length}))


# Nearest neighbours


def neighbor_density(j, weights=None):
    distances = spatial.distance.cdist(POINTS, POINTS)
    np.fill_diagonal(distances, np.inf)
    nearest = np.argpartition(distances, j - 1, axis=1)[:, :j]
    density = (j - 1) / (np.pi * distances[np.arange(len(POINTS)), nearest[:, -1]] ** 2)
    return density if weights is None else density * weights[nearest].mean(axis=1) / weights.mean()


@pytest.mark.parametrize("j", [6, 20])
def test_the_neighbour_map_centre_and_radius_are_those_of_casertano_and_hut(j):
    result, at_stars = search("control", NearestNeighbor(j=j)), neighbor_density(j)
    inner, centers = pixel_centers(result)
    expected = LinearNDInterpolator(POINTS, at_stars)(centers)
    assert np.allclose(result.density.data[inner], expected, rtol=1e-4)
    members, first = result.labels == 1, result.clusters[0]
    center = np.average(POINTS[members], axis=0, weights=at_stars[members])
    radius = np.average(np.linalg.norm(POINTS[members] - center, axis=1), weights=at_stars[members])
    assert [first["x"], first["y"], first["r_density"]] == pytest.approx([*center, radius])


@pytest.mark.parametrize("nsigma", [3, 8])
def test_the_neighbour_boundary_follows_the_threshold(nsigma):
    result = search("control", NearestNeighbor(nsigma=nsigma, min_members=2))
    inner, centers = pixel_centers(result, 5)
    density = result.density.data.value[inner]
    strips = density[np.abs(centers[:, 1]) > 2]
    sigma = (density - strips.mean()) / strips.std()
    labels = result.density.labels[inner]
    assert sigma[labels > 0].min() == pytest.approx(nsigma, abs=0.1)
    assert np.mean(labels[sigma > nsigma + 0.1] > 0) > 0.95


@pytest.fixture(scope="module")
def weighed():
    stars = catalog("control").copy()
    stars["mass"] = np.random.default_rng(0).uniform(0.5, 1.5, len(stars)) * u.Msun
    stars["mass"][np.hypot(stars["x"] + 1, stars["y"] + 1) < 0.4] *= 8
    stars["signed"], stars["text"] = stars["x"], "a"
    stars["blank"] = np.ma.array(np.ones(len(stars)), mask=stars["x"] > 4)
    return stars, starclust.find_clusters(stars, method="nn", **scenes.SCENES["control"][1])


def test_weights_reveal_a_group_that_is_massive_but_not_crowded(weighed):
    stars, plain = weighed
    result = plain.with_method(NearestNeighbor(weights="mass"))
    inner, centers = pixel_centers(result)
    expected = LinearNDInterpolator(POINTS, neighbor_density(20, stars["mass"].value))(centers)
    assert np.allclose(result.density.data[inner], expected, rtol=1e-4)
    heavy = stars["mass"] > 2
    assert np.mean(plain.labels[heavy] > 0) < 0.5
    assert result.labels[heavy].all()
    recorded = u.Quantity(result.clusters.meta["parameters"]["mean_weight"])
    assert u.isclose(recorded, stars["mass"].quantity.mean())


@pytest.mark.parametrize(
    ("column", "cause"),
    [("none", "no column"), ("text", "one number"), ("signed", "negative"), ("blank", "blank")],
)
def test_unusable_weights_are_refused(weighed, column, cause):
    with pytest.raises(starclust.InputError, match=cause):
        weighed[1].with_method(NearestNeighbor(weights=column))


@pytest.fixture(scope="module")
def random_fields():
    return {
        ndim: starclust.find_clusters(
            simulate.field(n_stars=n, ndim=ndim, seed=ndim),
            method="counts",
            background="global",
            ndim=ndim,
        )
        for ndim, n in ((2, 30_000), (3, 6000))
    }


def test_ferreiras_cutoff_is_that_of_the_distribution_of_distances(random_fields):
    result = random_fields[2].with_method(NearestNeighbor(cutoff="ferreira", min_members=2))
    # In a random field of unit density, pi r**2 follows a gamma distribution of shape j.
    distances = stats.nakagami(20, scale=np.sqrt(20 / np.pi))
    cutoff = np.sqrt(19.5 / np.pi) - 1.5 * distances.std()
    maps = result.density
    threshold = np.min((maps.data / maps.background).value[maps.labels > 0])
    assert threshold == pytest.approx(19 / (np.pi * cutoff**2), rel=0.03)
    assert np.min(maps.significance[maps.labels > 0]) == pytest.approx(
        result.clusters.meta["parameters"]["nsigma"], abs=0.01
    )


# Voronoi cells


@pytest.mark.parametrize(("smooth", "nsigma"), [(False, 2), (True, 3)])
def test_voronoi_clusters_are_adjacent_cells_above_the_threshold(smooth, nsigma):
    cells = shapely.voronoi_polygons(shapely.multipoints(POINTS), ordered=True).geoms
    square, cells = shapely.box(-5, -5, 5, 5), np.array(cells)
    whole, cells = shapely.contains_properly(square, cells), shapely.intersection(cells, square)
    density = 1 / shapely.area(cells)
    own, other = shapely.STRtree(cells).query(shapely.buffer(cells, 1e-9), "intersects")
    if smooth:
        density = np.bincount(own, density[other]) / np.bincount(own)
    field = density[whole & (np.abs(POINTS[:, 1]) > 2)]
    sigma = (density - field.mean()) / field.std()

    result = search("control", Voronoi(smooth=smooth))
    inner, centers = pixel_centers(result)
    nearest = spatial.KDTree(POINTS).query(centers)[1]
    assert np.allclose(result.density.data[inner], density[nearest], rtol=1e-4)
    assert np.allclose(result.density.significance[inner], sigma[nearest], rtol=0.02, atol=0.02)
    dense = sigma > nsigma
    links = np.column_stack([own, other])[dense[own] & dense[other]]
    largest = groups_of(len(POINTS), links, 5)[0]
    assert len(np.setxor1d(largest, np.flatnonzero(result.labels == 1))) <= 2
    area = shapely.area(cells[result.labels == 1]).sum()
    assert result.clusters["area"][0] == pytest.approx(area)


# What is assumed of a random field where too few stars are left to measure it


def measured_moments(monkeypatch, result, finder):
    """Return the moments that a finder measures, and those that it would assume."""
    seen = []

    def spy(*arguments):
        seen.extend([levels.field_moments(*arguments), arguments[-1]])
        return seen[0]

    monkeypatch.setattr(f"{type(finder).__module__}.field_moments", spy)
    result.with_method(finder)
    return seen


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "finder",
    [Voronoi(), Voronoi(smooth=True), *(NearestNeighbor(j=j) for j in (6, 20, 50))],
    ids=["voronoi", "svt", "j=6", "j=20", "j=50"],
)
def test_assumed_moments_are_those_of_a_random_field(monkeypatch, random_fields, ndim, finder):
    measured, assumed = measured_moments(monkeypatch, random_fields[ndim], finder)
    assert assumed[0] == pytest.approx(measured[0], rel=0.03)
    assert assumed[1] == pytest.approx(measured[1], rel=0.1)


# The minimum spanning tree


@pytest.fixture(scope="module")
def exact_tree():
    triangles = spatial.Delaunay(POINTS).simplices
    pairs = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    lengths = np.linalg.norm(POINTS[pairs[:, 0]] - POINTS[pairs[:, 1]], axis=1)
    found = minimum_spanning_tree(coo_array((lengths, tuple(pairs.T)), [len(POINTS)] * 2).tocsr())
    found = found.tocoo()
    return np.column_stack([found.row, found.col]), found.data


def cutoff_of(result):
    return result.clusters.meta["parameters"]["cutoff_length"]


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({}, np.mean),
        ({"cutoff": 0.07}, lambda edges: 0.07),
        ({"factor": 1.2}, lambda edges: 1.2 * edges.mean()),
        ({"nsigma": 0.3}, lambda edges: edges.mean() + 0.3 * edges.std()),
        ({"nsigma": -0.5}, lambda edges: edges.mean() - 0.5 * edges.std()),
    ],
)
def test_groups_hulls_g_and_m_follow_from_the_exact_tree(exact_tree, options, rule):
    links, lengths = exact_tree
    result = search("control", MinimumSpanningTree(**options))
    assert cutoff_of(result) == pytest.approx(rule(lengths))
    kept = lengths <= rule(lengths)
    groups = groups_of(len(POINTS), links[kept], 20)
    g = np.array([lengths.mean() / lengths[kept & np.isin(links[:, 0], s)].mean() for s in groups])
    assert np.allclose(np.sort(result.clusters["g"]), np.sort(g))
    assert np.allclose(np.sort(result.clusters["m"]), np.sort(g * [len(s) for s in groups]))
    assert all(result.labels[stars].all() for stars in groups)
    hull = spatial.ConvexHull(POINTS[groups[0]])
    normalized = hull.volume / (1 - len(hull.vertices) / len(groups[0]))
    assert result.clusters["area"][0] == pytest.approx(normalized, rel=0.002)


def test_most_groups_is_the_best_of_all_lengths(exact_tree):
    links, lengths = exact_tree

    def count(length):
        return len(groups_of(len(POINTS), links[lengths <= length * (1 + 1e-12)], 20))

    result = search("control", MinimumSpanningTree(cutoff="most-groups"))
    best = max(count(length) for length in np.sort(lengths)[::15])
    assert count(cutoff_of(result)) >= best
    cutoff = result._findings.cutoff
    assert [count(length) for length in cutoff.trials] == cutoff.n_groups.tolist()


def test_the_break_of_two_straight_lines_is_found():
    edges = np.concatenate([np.linspace(0, 2, 7000), np.linspace(2, 12, 3000)])
    cutoff = at_break(edges)
    assert cutoff.length == pytest.approx(2, rel=0.005)
    assert np.allclose(cutoff.lines, [[0, 0.35], [0.64, 0.03]], atol=0.002)


def test_the_break_is_that_of_a_fitted_broken_line(exact_tree):
    edges = np.sort(exact_tree[1])
    length = np.linspace(edges[0], np.quantile(edges, 0.99), 500)

    def broken(x, corner, height, steep, shallow):
        return height + np.where(x < corner, steep, shallow) * (x - corner)

    fraction = np.searchsorted(edges, length) / len(edges)
    corner = optimize.curve_fit(broken, length, fraction, [0.15, 0.8, 5, 1])[0][0]
    result = search("control", MinimumSpanningTree(cutoff="break"))
    assert cutoff_of(result) == pytest.approx(corner, rel=0.03)


@pytest.mark.parametrize(("column", "limit"), [("g", 1.3), ("m", 60)])
def test_limits_on_g_and_m(column, limit):
    every = search("control", MinimumSpanningTree(factor=1.3)).clusters[column]
    some = search("control", MinimumSpanningTree(factor=1.3, **{f"min_{column}": limit})).clusters
    assert 2 <= len(some) < len(every)
    assert sorted(some[column]) == sorted(every[every >= limit])


def test_the_limit_on_elongation_drops_a_filament():
    clusters = [
        simulate.Radial(n_stars=300, alpha=0, size=0.3, center=(0, 3)),
        simulate.Elliptical(n_stars=400, axis_ratio=5, position_angle=30 * u.deg),
    ]
    stars = simulate.field(clusters, n_stars=500, seed=1)
    result = starclust.find_clusters(stars, method=MinimumSpanningTree(max_elongation=6))
    assert np.allclose(np.sort(result.clusters["y"]), [0, 3], atol=0.1)
    result = result.with_method(MinimumSpanningTree(max_elongation=4))
    assert np.allclose(positions(result.clusters), [[0, 3]], atol=0.1)
    assert not result.with_method(MinimumSpanningTree(max_elongation=4, cutoff=1e-6)).labels.any()


@pytest.mark.parametrize("shape", ["line", "circle"])
def test_a_group_with_every_member_on_its_hull_has_a_modest_area(shape):
    turn = np.linspace(0, 2 * np.pi, 25, endpoint=False)
    group = 0.05 * np.column_stack(
        [np.cos(turn), np.sin(turn)] if shape == "circle" else [turn] * 2
    )
    field = positions(simulate.field(n_stars=300, seed=1))
    stars = scenes.table(np.vstack([group, field]))
    result = starclust.find_clusters(stars, method=MinimumSpanningTree(cutoff=0.02))
    assert result.labels[:25].tolist() == [1] * 25
    assert 0 < result.clusters["area"][0] < 4 * np.pi * 0.05**2


def test_a_local_cutoff_does_not_take_the_dense_side_for_a_cluster():
    stars = catalog("gradient")
    local = search("gradient", "mst")
    fixed = starclust.find_clusters(stars, method="mst", background="global")
    is_field = stars["true_cluster"] == 0
    assert np.mean(local.labels[is_field] > 0) < 0.1 < 0.25 < np.mean(fixed.labels[is_field] > 0)


def test_another_cutoff_does_not_rebuild_the_tree(monkeypatch):
    result = search("control", "mst")
    for name in ("boruvka", "prim"):
        monkeypatch.delattr(f"starclust._geometry.spanning.{name}")
    for rule in (*tree._RULES, 0.05):
        assert len(result.with_method(MinimumSpanningTree(cutoff=rule)).clusters)


def test_a_cutoff_below_zero_is_refused():
    with pytest.raises(starclust.InputError, match="nsigma"):
        search("control", MinimumSpanningTree(nsigma=-5))


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (StarCounts, "bin_size", [0, -1, np.nan, np.inf, "1", [], [1, -1], [[1, 2]], [1, [2]]]),
        (StarCounts, "smooth", [1, "yes"]),
        (StarCounts, "nsigma", [0, None, 3 * u.deg]),
        (NearestNeighbor, "j", [1, 2.5, True, "20"]),
        (NearestNeighbor, "cutoff", ["mean", 1.0]),
        (NearestNeighbor, "weights", [np.ones(3)]),
        (Voronoi, "nsigma", [0, np.nan]),
        (Voronoi, "min_members", [0, 1.5]),
        (MinimumSpanningTree, "cutoff", ["sigma", 0, [1, 2] * u.deg, None]),
        (MinimumSpanningTree, "factor", [0]),
        (MinimumSpanningTree, "max_elongation", [0.5]),
    ],
)
def test_bad_options_are_refused_by_name(kind, name, values):
    for value in values:
        with pytest.raises(starclust.InputError, match=name):
            kind(**{name: value})


def test_an_option_that_would_be_ignored_is_refused():
    with pytest.raises(starclust.InputError, match="only to the cutoff 'mean'"):
        MinimumSpanningTree(cutoff="break", factor=2)
    with pytest.raises(starclust.InputError, match="only to the cutoff 'sigma'"):
        NearestNeighbor(cutoff="ferreira", nsigma=4)
