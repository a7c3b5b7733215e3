"""The four methods of the paper in space."""

import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from finders import scenes
from finders.scenes import catalog, positions, search
from scipy import spatial

import starclust
from starclust import MinimumSpanningTree, NearestNeighbor, StarCounts, simulate

METHODS = ["counts", "nn", "voronoi", "svt", "mst"]
VARIANTS = [
    StarCounts(bin_size=(1, 2), smooth=True),
    NearestNeighbor(j=10, cutoff="ferreira"),
    MinimumSpanningTree(cutoff=0.3, max_elongation=2),
]
STARS = catalog("solid")
POINTS, CENTER = positions(STARS), STARS.meta["true_centers"][0]


@pytest.mark.parametrize("method", METHODS + VARIANTS, ids=str)
def test_a_cluster_in_a_cube(method):
    result = search("solid", method)
    clusters, first, maps = result.clusters, result.clusters[0], result.density
    assert clusters.colnames[:6] == ["id", "x", "y", "z", "volume", "r_eq"]
    assert np.allclose(4 / 3 * np.pi * clusters["r_eq"] ** 3, clusters["volume"])
    assert np.array_equal(np.bincount(result.labels)[1:], clusters["n_stars"])
    assert np.allclose(positions(clusters)[0], CENTER, atol=0.15)
    assert first["n_excess"] == pytest.approx(400, rel=0.1)
    assert first["n_background"] / first["volume"] == pytest.approx(3, rel=0.06)
    assert np.mean(result.labels[STARS["true_cluster"] == 1] == 1) > 0.9

    assert maps.labels[maps.wcs.world_to_array_index_values(*CENTER)] == 1
    voxel = np.prod(maps.wcs.wcs.cdelt)
    assert np.sum(maps.coverage[maps.labels == 1]) * voxel == pytest.approx(
        first["volume"], rel=0.1
    )
    assert np.array_equal(np.isfinite(maps.data), maps.coverage > 0)
    assert np.nanmedian(maps.data.value) == pytest.approx(3, rel=0.2)
    outlines = [
        shapely.Polygon(np.transpose(region.vertices.xy))
        for region in result.regions
        if region.meta["text"] == "1" and region.meta["include"]
    ]
    assert shapely.intersects_xy(
        shapely.union_all(outlines), *POINTS[result.labels == 1, :2].T
    ).all()


def test_the_density_centre_uses_spheres():
    result = search("solid", "nn")
    members = POINTS[result.labels == 1]
    density = np.sort(spatial.distance.cdist(members, POINTS))[:, 20] ** -3
    center = np.average(members, axis=0, weights=density)
    assert np.allclose(positions(result.clusters)[0], center, atol=1e-3)


def test_the_voronoi_volume_is_that_of_the_cells():
    result, cells = search("solid", "voronoi"), spatial.Voronoi(POINTS)
    corners = [cells.vertices[cells.regions[k]] for k in cells.point_region[result.labels == 1]]
    volume = sum(spatial.ConvexHull(cell).volume for cell in corners)
    assert result.clusters["volume"][0] == pytest.approx(volume)


def test_the_normalised_hull_recovers_the_volume_of_a_ball():
    stars = simulate.field(simulate.Radial(n_stars=1500, alpha=0), n_stars=100, ndim=3, seed=1)
    result = starclust.find_clusters(stars, method=MinimumSpanningTree(cutoff=0.25), ndim=3)
    assert result.clusters["volume"][0] == pytest.approx(4 / 3 * np.pi, rel=0.05)


@pytest.mark.parametrize("n_axes", [1, 2])
def test_a_flat_group_still_has_a_volume(n_axes):
    group = np.random.default_rng(0).uniform(0, 0.1, (40, 3)) * (np.arange(3) < n_axes)
    stars = scenes.table(np.vstack([group, POINTS[:300]]))
    result = starclust.find_clusters(stars, method=MinimumSpanningTree(cutoff=0.04), ndim=3)
    assert result.labels[:40].tolist() == [1] * 40
    assert 1e-9 < result.clusters["volume"][0] < 0.1**3


def test_a_skycoord_with_distances_is_searched_in_space_only_on_request():
    space = (POINTS + np.array([200, 0, 0])) * u.pc
    sky = SkyCoord(*space.T, representation_type="cartesian")
    assert "ra" in starclust.find_clusters(sky, method="counts").clusters.colnames
    result = starclust.find_clusters(sky, method="counts", ndim=3)
    first, reference = result.clusters[0], search("solid", "counts").clusters[0]
    assert u.isclose(first["volume"], reference["volume"] * u.pc**3, rtol=0.1)
    assert result.density.data.unit == u.pc**-3


@pytest.mark.parametrize("columns", [None, ["x", "y", "z"], "x, y, z"])
def test_three_coordinates_imply_a_search_in_space(columns):
    stars = POINTS[::4] if columns is None else STARS[::4]
    meta = starclust.find_clusters(stars, columns=columns, background="global").clusters.meta
    assert (meta["method"], meta["ndim"]) == ("nn", 3)
    with pytest.raises(starclust.InputError, match="two dimensions only"):
        starclust.find_clusters(stars, columns=columns, method="multiscale")


def test_the_map_is_written_as_a_cube(tmp_path):
    search("solid", "nn").write(tmp_path)
    cube, header = fits.getdata(tmp_path / "density.fits", header=True)
    peak = WCS(header).array_index_to_world_values(
        *np.unravel_index(np.nanargmax(cube), cube.shape)
    )
    assert np.allclose(peak, CENTER, atol=0.4)


@pytest.fixture(scope="module")
def lattice():
    stars = scenes.table(np.indices((9, 9, 9)).reshape(3, -1).T)
    return starclust.find_clusters(stars, method="counts", ndim=3)


@pytest.mark.parametrize("method", METHODS)
def test_a_lattice_holds_nothing_away_from_its_faces(lattice, method):
    """The inferred footprint runs through the outermost stars, which makes them look crowded."""
    result = lattice.with_method(method)
    assert all("edge" in flags for flags in result.clusters["flags"])
    assert not result.labels.reshape(9, 9, 9)[2:-2, 2:-2, 2:-2].any()


def test_what_cannot_be_done_in_space_is_refused():
    with pytest.raises(starclust.InputError, match="two dimensions only"):
        search("solid", "multiscale")
    with pytest.raises(starclust.InputError, match="one plane"):
        starclust.find_clusters(scenes.table(POINTS * [1, 1, 0]), ndim=3)


def test_counting_the_dimensions_does_not_use_up_the_columns():
    table = Table(np.random.default_rng(0).random((200, 2)), names=["a", "b"])
    result = starclust.find_clusters(table, columns=iter("ab"), frame="plane")
    assert list(result.clusters.meta["columns"]) == ["a", "b"]
