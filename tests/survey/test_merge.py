"""The merge, on sightings made by hand about the meridian RA = 90, an edge at every order."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import shapely

from starclust._field import Frame
from starclust.survey._output.merge import merge
from starclust.survey._run.records import Probabilities, Record, Sighting
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import Tile

FRAME = Frame(u.arcmin, (90, 60))
STARS = np.random.default_rng(0).uniform(-150, 150, (200_000, 2))
EAST, WEST = (
    Tile.at(4, int(cell), 0)
    for cell in healpix.cells_of(FRAME.deproject(np.array([[-1.0, 0], [1, 0]])), 4)
)


def seen(x, radius, significance=10, *, cut=False, touches=True):
    """A round cluster x arcminutes west of the edge."""
    shape = shapely.Point(x, 0).buffer(radius)
    rows = np.flatnonzero(shapely.contains_xy(shape, *STARS.T))
    ((ra, dec),) = FRAME.deproject(np.array([[x, 0.0]]))
    values = {"ra": ra, "dec": dec, "significance": significance, "flags": "", "n_stars": len(rows)}
    values |= {"n_background": shape.area, "n_excess": len(rows) - shape.area}
    return Sighting(values, rows, shape, FRAME, radius, cut, touches)


def merged(east, west):
    views = {EAST: east, WEST: west}
    records = {tile: Record(1, ["subfield"], s, []) for tile, s in views.items() if s is not None}
    return merge(sorted(views, key=lambda tile: tile.span), records)


@pytest.mark.parametrize("east", [-0.3, 0.3])
@pytest.mark.parametrize("west", [-0.2, 0.2])
@pytest.mark.parametrize("radius", [2, 5, 12])
def test_a_cluster_is_kept_once_wherever_its_centres_fall(east, west, radius):
    assert len(merged([seen(east, 5)], [seen(west, radius, 11)])) == 1


def test_the_tile_at_the_centre_decides():
    home = seen(-3, 5, 8)
    assert [c.values for c in merged([home], [seen(-3, 6, 9)])] == [home.values]
    assert merged([], [seen(-3, 5)]) == []
    assert len(merged(None, [seen(-3, 5)])) == 1
    assert merged(None, [seen(-20, 5, touches=False)]) == []


def test_neighbours_from_two_tiles_share_neither_stars_nor_area():
    first, second = seen(-4, 5, 12), seen(4, 5)
    one, other = merged([first], [second])
    assert one.values == first.values
    assert np.array_equal(other.rows, np.setdiff1d(second.rows, first.rows))
    assert (one.shape & other.shape).area < 1e-9
    assert other.values["n_stars"] == len(other.rows) < len(second.rows)
    assert other.values["n_background"] == pytest.approx((second.shape - first.shape).area)


def test_a_pair_that_one_tile_blends_is_not_reported_three_times():
    assert len(merged([seen(0.5, 10)], [seen(-5, 4), seen(5, 4)])) == 2


def test_a_whole_view_beats_a_cut_one():
    (kept,) = merged([seen(-1, 50, 20, cut=True)], [seen(-2, 60)])
    assert (kept.reach, kept.values["flags"]) == (60, "large")


def test_parts_of_something_huge_are_joined():
    parts = seen(-40, 70, 20, cut=True), seen(40, 70, cut=True)
    (whole,) = merged([parts[0]], [parts[1]])
    assert np.array_equal(whole.rows, np.union1d(parts[0].rows, parts[1].rows))
    assert whole.values["n_background"] == pytest.approx(whole.values["area"])
    assert whole.center == pytest.approx((90, 60))
    assert whole.values["flags"] == "large"


def named(sighting, keep):
    """The same view by a method that names as members the stars for which `keep` holds."""
    rows = sighting.rows[keep(sighting.rows)]
    values = sighting.values | {"n_stars": len(rows), "n_background": 0.1 * len(rows)}
    values["n_excess"] = 0.9 * len(rows)
    return replace(
        sighting, values=values, rows=rows, probabilities=Probabilities(rows, 0 * rows + 0.9)
    )


def test_clusters_on_one_line_of_sight_both_stay_and_keep_their_boundaries():
    def even(rows):
        return rows % 2 == 0

    def odd(rows):  # and a few of the other's
        return (rows % 2 == 1) | (rows % 50 == 0)

    east = [named(seen(-1, 9), even), named(seen(0.5, 5), odd)]
    west = [named(seen(-1, 8), even), named(seen(0.5, 5), odd)]
    one, other = merged(east, west)
    assert np.array_equal(one.rows, east[0].rows)
    assert np.array_equal(other.rows, west[1].rows[west[1].rows % 2 == 1])
    assert other.shape == west[1].shape
    assert other.values["n_background"] == pytest.approx(0.1 * len(other.rows))
    assert (other.probabilities.of(other.rows) == 0.9).all()


def test_a_whole_view_from_a_later_pass_replaces_the_fragments_of_the_first():
    def some(rows):
        return rows % 20 == 0

    whole = named(seen(-1, 120, 12), some)
    fragments = [named(seen(-30, 60, 15, cut=True), some), named(seen(-100, 10), some)]
    wide = Tile.at(1, EAST.cell >> 6, 720, parallax=5)
    records = {
        EAST: Record(1, ["subfield"], fragments, []),
        wide: Record(1, ["subfield"], [whole], []),
    }
    (kept,) = merge([EAST, wide], records)
    assert kept.values == whole.values


def test_doubtful_clusters_rank_last():
    spike = seen(-20, 3, 30)
    spike.values["flags"] = "edge,streak"
    assert [c.values["significance"] for c in merged([spike, seen(-5, 3)], [])] == [10, 30]


def test_a_cluster_that_fills_its_tile_keeps_its_rank():
    rich = seen(-20, 3, 30)
    rich.values["flags"] = "little_field"
    assert [c.values["significance"] for c in merged([rich, seen(-5, 3)], [])] == [30, 10]
