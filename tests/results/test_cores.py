"""The contour that holds half of a cluster's members."""

import astropy.units as u
import numpy as np
import pytest
import regions
import shapely
from astropy.coordinates import SkyCoord

import starclust
from starclust import _plotting, simulate
from starclust._finders import POSITIONAL
from starclust._results.cores import half_member_contour


def share_inside(shape, points):
    return shapely.contains_xy(shape, *points.T).mean()


@pytest.mark.parametrize("axes", [(1, 1), (3, 1), (1e-4, 1e-4)])
def test_a_gaussian_has_the_ellipse_of_its_closed_form(axes):
    points = np.random.default_rng(0).normal(100, axes, (5000, 2))
    core = half_member_contour(points)
    assert share_inside(core, points) == pytest.approx(0.5, abs=0.005)
    assert core.area == pytest.approx(2 * np.pi * np.log(2) * np.prod(axes), rel=0.05)


def test_a_ring_keeps_its_hole_and_a_pair_its_parts():
    rng = np.random.default_rng(0)
    angle, scatter = rng.uniform(0, 2 * np.pi, 2000), rng.normal(0, 0.1, (2000, 2))
    ring = half_member_contour(np.column_stack([np.cos(angle), np.sin(angle)]) + scatter)
    assert not ring.contains(shapely.Point(0, 0))
    pair = half_member_contour(scatter + rng.choice([-1, 1], (2000, 1)))
    assert shapely.get_num_geometries(pair) == 2


def test_distant_members_and_degenerate_sets():
    points = np.random.default_rng(0).normal(size=(200, 2))
    points[:20] *= 1e6
    assert share_inside(half_member_contour(points), points) == pytest.approx(0.5, abs=0.02)
    assert half_member_contour(np.ones((5, 2))).is_empty
    assert half_member_contour(np.column_stack([np.arange(9.0), np.zeros(9)])).area > 0


@pytest.fixture(scope="module")
def by_motion():
    cluster = simulate.King(n_stars=200, size=1 * u.arcmin, age=1 * u.Gyr, distance=800 * u.pc)
    sky = {"size": 30 * u.arcmin, "center": SkyCoord(0, 60, unit="deg")}
    stars = simulate.field(cluster, n_stars=800, astrometry=True, seed=1, **sky)
    return stars, starclust.find_clusters(stars, method="comoving")


@pytest.mark.parametrize("method", ["comoving", *POSITIONAL])
def test_the_core_of_every_method_holds_half_of_its_members(by_motion, method):
    stars, result = by_motion
    result = result if method == "comoving" else result.with_method(method)
    members = SkyCoord(stars["ra"], stars["dec"])[result.labels == 1]
    parts = [core for core in result.cores if core.meta["text"] == "1" and core.meta["include"]]
    inside = np.any([part.contains(members, result.density.wcs) for part in parts], axis=0)
    assert inside.mean() == pytest.approx(0.5, abs=0.04)


def test_cores_are_written_and_drawn(by_motion, tmp_path):
    _, result = by_motion
    result.write(tmp_path)
    written = regions.Regions.read(tmp_path / "cores.reg", format="ds9")
    for cores in (written, starclust.read_result(tmp_path).cores):
        assert cores[0].vertices.separation(result.cores[0].vertices).max() < 1 * u.mas

    sky, _, motions, diagram = _plotting.overview(result._findings).axes
    drawn = shapely.Polygon(sky.collections[-1].get_segments()[0])
    core = result.cores[0].to_pixel(result.density.wcs)
    assert drawn.area == pytest.approx(core.area, rel=1e-3)
    assert diagram.yaxis_inverted()
    for panel in (motions, diagram):
        assert len(panel.collections[1].get_offsets()) == np.count_nonzero(result.labels)
