import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy_healpix import HEALPix
from survey.skies import CORNER, MIDDLE, disc, sky

from starclust._field.field import WIDEST_RADIUS
from starclust._geometry.grid import Grid
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import WIDEST_MARGIN, Tile, locate, plan, worth_searching

AWKWARD = [(0, 90), (0, -90), (0, 0), (359.99, 41.81), (45, 0), (90, -41.82), (200, 70)]


def counter(lonlat):
    cells = np.sort(healpix.cells_of(lonlat))
    return lambda ranges: np.diff(np.searchsorted(cells, ranges))[:, 0]


@pytest.mark.parametrize(("order", "margin"), [(1, 0), (1, 720), (4, 0), (9, 5), (14, 0)])
def test_window_and_ranges_hold_everything_within_the_margin(order, margin):
    rng = np.random.default_rng(order)
    grid = HEALPix(2**order, "nested", frame="icrs")
    for cell in grid.skycoord_to_healpix(sky(AWKWARD)):
        tile = Tile.at(order, int(cell), margin)
        edge = grid.boundaries_skycoord([cell], 500)[0]
        far = edge.directional_offset_by(rng.uniform(0, 360, 2000) * u.deg, tile.margin * u.arcmin)
        lonlat = np.column_stack([far.ra.deg, far.dec.deg])
        assert shapely.contains_xy(tile.window, *tile.frame.project(lonlat).T).all()
        rim = shapely.get_coordinates(shapely.segmentize(tile.window, tile.margin / 20))
        everything = np.vstack([lonlat, tile.frame.deproject(rim), [tile.frame.center]])
        assert counter(everything)(tile.ranges).sum() == len(everything)


def test_the_widest_tiles_fit_one_projection():
    for cell in range(48):
        tile = Tile.at(1, cell, WIDEST_MARGIN.to_value(u.arcmin))
        rim = tile.frame.to_sky(shapely.get_coordinates(tile.window))
        assert rim.separation(sky(tile.frame.center)).max() < WIDEST_RADIUS


def test_tiles_are_finer_where_stars_are_dense_and_hold_each_star_once():
    stars = disc(CORNER, 180, 5000, [(*CORNER, 3, 20_000)])
    lonlat = np.column_stack([stars["ra"], stars["dec"]])
    tiles = plan(counter(lonlat), 3000, 0)
    owner = locate(tiles, lonlat)
    for index, tile in enumerate(tiles):
        cells = HEALPix(2**tile.order, "nested", frame="icrs").skycoord_to_healpix(sky(lonlat))
        assert np.array_equal(cells == tile.cell, owner == index)
        assert shapely.contains_xy(tile.window, *tile.frame.project(lonlat).T).sum() <= 3000
    assert (owner >= 0).all()
    dense, sparse = locate(tiles, np.array([CORNER, (225, 0)]))
    assert tiles[dense].order >= 4
    assert tiles[sparse].order == 1


def test_a_given_margin_stops_the_division():
    stars = disc(CORNER, 1, 20_000)
    tiles = plan(counter(np.column_stack([stars["ra"], stars["dec"]])), 1000, 60)
    assert {(tile.order, tile.margin) for tile in tiles} == {(5, 60)}
    assert locate(tiles, np.array([[200.0, 10.0], [45, 5]])).tolist() == [-1, -1]


def test_a_tile_is_not_divided_if_it_fits_with_the_margin_that_its_parts_would_have():
    cells = healpix.n_cells(healpix.STAR_ORDER)

    def uniform(ranges):
        return (np.diff(ranges)[:, 0] * (48_000 / cells)).round().astype(int)

    tiles = plan(uniform, 1850, 0)  # a core has 1,000 stars, and its usual window over 2,000
    assert {(t.order, t.margin) for t in tiles} == {(1, Tile.at(2, 0, 0).margin)}


@pytest.mark.parametrize("place", AWKWARD)
def test_a_tile_fills_its_map_and_the_wcs_agrees_with_its_projection(place):
    tile = Tile.at(3, int(healpix.cells_of(np.array([place]), 3)[0]), 0)
    low, high = np.reshape(tile.window.bounds, (2, 2))
    assert tile.window.area > 0.7 * np.prod(high - low)
    grid = Grid.covering(low, high, 2.0)
    pixels = tile.frame.wcs(grid).world_to_pixel(sky(tile.outline))
    assert np.allclose(np.transpose(pixels), grid.to_pixel(tile.frame.project(tile.outline)))


def test_a_later_pass_is_made_only_where_it_sees_more():
    for radius, is_needed in [(2, False), (25, True)]:
        stars = disc(MIDDLE, radius, 2000)
        count = counter(np.column_stack([stars["ra"], stars["dec"]]))
        first = plan(count, 10_000, 0)
        assert not worth_searching(plan(count, 10_000, 172, 2), first, count)
        assert bool(worth_searching(plan(count, 10_000, 720, 5), first, count)) == is_needed
