"""Divide the sky into tiles: HEALPix cells with margins, smaller where stars are dense."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import astropy.units as u
import numpy as np
import shapely
from astropy.wcs import WCS

from starclust._base import Bools, Floats, Ints
from starclust._field import Frame
from starclust._field.frame import unit_vectors
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, polygonal
from starclust.survey._tiling import healpix

#: Cells of order 0 are too wide for one projection; those of order 14 are 13 arcsec across.
COARSEST, FINEST = 1, 14
#: The coarsest tiles with this margin just fit one projection.
WIDEST_MARGIN = 12 * u.deg
#: The margin as a share of a tile's side. Each star is then searched (1 + 2 x 0.2)^2 = 2 times.
#: Chosen by judgement, as are the next three.
_MARGIN_SHARE = 0.2
#: A window extends this share of the margin farther. What reaches into that rim may be cut off.
RIM = 0.05
#: Stars are fetched in cells this many orders finer than their tile.
_FETCH_LEVELS = 6
_POINTS_PER_SIDE = 32
#: A pass takes the stars down to this share of its least parallax. That allows for the depth of a
#: cluster and for errors of 0.5 mas at 2 mas, and of 1.25 mas (Hipparcos) at 5.
_PARALLAX_SHARE = 0.75


#: Gives the number of stars in each of some ranges of star cells.
Counter = Callable[[Ints], Ints]


class Pass(NamedTuple):
    """A search of the sky for clusters of at least a `parallax` in mas, with a least `margin`."""

    parallax: int
    margin: float

    def takes(self, parallaxes: Floats) -> Bools:
        """Return which stars are searched."""
        return parallaxes >= _PARALLAX_SHARE * self.parallax


#: The first pass is over all stars. Near clusters are wider than its margins, so two more passes
#: search only the near stars. Their margins hold a cluster of 10 pc, a typical tidal radius: the
#: pass from 2 mas up to 5 mas (172 arcmin), and the pass from 5 mas up to the Hyades' 21 mas.
#: In Gaia, only the stars with parallaxes above about 4 mas are few enough for such wide tiles.
PASSES = (Pass(0, 0.0), Pass(2, 172.0), Pass(5, float(WIDEST_MARGIN.to_value(u.arcmin))))


@dataclass(frozen=True)
class TurnedFrame(Frame):
    """A projection of the sky whose x axis is turned from west towards north by `angle` degrees."""

    angle: float = 0.0

    @classmethod
    def about(cls, center: Sequence[float], angle: float = 0.0) -> "TurnedFrame":
        """Return the projection about an ICRS position."""
        return cls(u.arcmin, (center[0], center[1]), angle=angle)

    @classmethod
    def fitting(cls, shape: Shape, frame: Frame) -> "TurnedFrame":
        """Turn a north-up projection until a shape fills its bounding box best.

        With north up a HEALPix cell is a diamond, and half of the pixels of its maps are blank.
        """
        dx, dy = np.diff(shapely.get_coordinates(shapely.oriented_envelope(shape))[:2], axis=0)[0]
        angle = round((np.degrees(np.arctan2(dy, dx)) + 45) % 90 - 45)
        return cls.about(frame.center or (), angle)

    def _turn(self) -> Floats:
        cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])

    def _axes(self) -> Floats:
        return self._turn() @ super()._axes()

    def wcs(self, grid: Grid) -> WCS:
        """Return the world coordinate system of maps on a grid."""
        wcs = super().wcs(grid)
        if self.angle:
            wcs.wcs.pc = self._turn()[:2, :2].T
            wcs.wcs.set()
        return wcs


def reproject(shape: Shape, source: Frame, target: Frame) -> Shape:
    """Carry a polygon from one projection to another."""
    if source == target or shape.is_empty:
        return shape
    dense = shapely.segmentize(shape, shape.length / (4 * _POINTS_PER_SIDE))
    moved = shapely.transform(dense, lambda xy: target.project(source.deproject(xy)))
    # Rings that touched may now cross by a hair, which only the slower repair always survives.
    return polygonal(shapely.make_valid(moved))


def reach_of(shape: Shape, frame: Frame, center: tuple[float, float]) -> float:
    """Return the greatest distance in arcminutes from an ICRS position to a polygon's boundary."""
    vertices = frame.deproject(shapely.get_coordinates(shape.convex_hull))
    chord = np.linalg.norm(unit_vectors(vertices) - unit_vectors(np.array([center])), axis=1).max()
    return float(2 * np.arcsin(min(chord / 2, 1)) * u.rad.to(u.arcmin))


@dataclass(frozen=True)
class Tile:
    """A HEALPix cell, the `core`, and the `margin` in arcminutes that is searched with it.

    `parallax` is that of the `Pass` that it belongs to.
    """

    order: int
    cell: int
    margin: float
    parallax: int = 0

    @classmethod
    def at(cls, order: int, cell: int, least_margin: float, parallax: int = 0) -> "Tile":
        """Return the tile of a cell, with the margin that suits its size."""
        margin = max(_MARGIN_SHARE * healpix.cell_side(order), least_margin)
        return cls(order, cell, margin, parallax)

    @classmethod
    def named(cls, name: str, margin: float) -> "Tile":
        """Return the tile that has a `name`, or whose maps have."""
        parallax, order, cell = re.findall(r"^(?:p(\d)-)?(\d+)-(\d+)", name)[0]
        return cls(int(order), int(cell), margin, int(parallax or 0))

    @property
    def name(self) -> str:
        """The order and the cell, as in "3-417", or "p5-1-22" in the pass from 5 mas."""
        return f"{f'p{self.parallax}-' if self.parallax else ''}{self.order}-{self.cell}"

    @property
    def span(self) -> tuple[int, int]:
        """The start and stop of the star cells in the core."""
        shift = 2 * (healpix.STAR_ORDER - self.order)
        return self.cell << shift, (self.cell + 1) << shift

    def holds(self, cells: Ints) -> Bools:
        """Return which star cells lie in the core."""
        return healpix.coarsen(cells, self.order) == self.cell

    @cached_property
    def frame(self) -> TurnedFrame:
        """The projection about the centre of the core, along its sides."""
        upright = Frame.around(healpix.centers(np.array([self.cell]), self.order))
        return TurnedFrame.fitting(shapely.Polygon(upright.project(self.outline)), upright)

    @cached_property
    def outline(self) -> Floats:
        """The edge of the core in ICRS degrees."""
        return healpix.outline(self.cell, self.order, _POINTS_PER_SIDE)

    @cached_property
    def core(self) -> Shape:
        """The cell in `frame`."""
        return shapely.Polygon(self.frame.project(self.outline))

    @cached_property
    def window(self) -> Shape:
        """The area that is searched, in `frame`. It is convex, as the hull of its stars is."""
        margin = self.margin * (1 + RIM)
        reach = shapely.hausdorff_distance(shapely.Point(0, 0), self.core) + margin
        # At a plane radius R, in radians, the equal-area projection stretches lengths by at most
        # 1 / sqrt(1 - R^2 / 4).
        stretch = 1 / np.sqrt(1 - (reach * u.arcmin.to(u.rad) / 2) ** 2)
        return self.core.convex_hull.buffer(margin * stretch).simplify(self.margin / 200)

    def comes_within(self, directions: Floats, distances: Floats) -> Bools:
        """Return which unit vectors may lie within so many arcminutes of `window`."""
        chords = np.linalg.norm(directions - unit_vectors(np.array([self.frame.center])), axis=1)
        radius = np.hypot(*shapely.get_coordinates(self.window).T).max()
        return chords * u.rad.to(u.arcmin) <= radius + distances

    @cached_property
    def ranges(self) -> Ints:
        """Ranges of star cells that between them cover `window`."""
        padded = self.window.buffer(self.margin / 50, join_style="mitre")
        return ranges_over(padded, self.frame, self.order + _FETCH_LEVELS)


def ranges_over(shape: Shape, frame: Frame, order: int) -> Ints:
    """Return ascending ranges of star cells, in whole cells of `order`, that cover a polygon."""
    dense = shapely.segmentize(shape, shape.length / _POINTS_PER_SIDE)
    vertices = frame.deproject(shapely.get_coordinates(dense)[:-1])
    return healpix.ranges_in_polygon(vertices, order)


def plan(count: Counter, tile_stars: int, least_margin: float, parallax: int = 0) -> list[Tile]:
    """Return the tiles that hold stars, with at most `tile_stars` in each window if it can be."""
    tiles: list[Tile] = []
    cells: Ints = np.arange(healpix.n_cells(COARSEST))
    for order in range(COARSEST, FINEST + 1):
        level = [Tile.at(order, cell, least_margin, parallax) for cell in cells.tolist()]
        in_core = count(np.array([tile.span for tile in level], np.int64).reshape(-1, 2))
        level = [tile for tile, n in zip(level, in_core, strict=True) if n]
        if not level:
            break
        fitting, full = _by_size(level, count, tile_stars)
        tiles += fitting
        # Tiles smaller than their margin would all search much the same stars.
        if order == FINEST or healpix.cell_side(order + 1) < least_margin or not full:
            tiles += full
            break
        # One search does the work of four if it fits with the margin that they would have.
        narrow = [replace(t, margin=Tile.at(order + 1, 0, least_margin).margin) for t in full]
        fitting, full = _by_size(narrow, count, tile_stars)
        tiles += fitting
        cells = healpix.refine(np.array([tile.cell for tile in full], np.int64), 1).ravel()
    return sorted(tiles, key=lambda tile: tile.span)


def _by_size(tiles: list[Tile], count: Counter, tile_stars: int) -> tuple[list[Tile], list[Tile]]:
    """Return the tiles with at most `tile_stars` in their windows, and the others."""
    ranges = [tile.ranges for tile in tiles]
    starts = np.cumsum([0, *map(len, ranges[:-1])])
    is_full = np.add.reduceat(count(np.concatenate(ranges)), starts) > tile_stars
    return list(compress(tiles, ~is_full)), list(compress(tiles, is_full))


def worth_searching(tiles: list[Tile], earlier: list[Tile], count: Counter) -> list[Tile]:
    """Return the tiles of a later pass that see more of its stars than some `earlier` tile did."""
    starts, stops = np.array([tile.span for tile in earlier]).T

    def sees_more(tile: Tile) -> bool:
        n_stars = count(tile.ranges).sum()
        within = np.flatnonzero((starts < tile.span[1]) & (stops > tile.span[0]))
        narrower = (earlier[k] for k in within if earlier[k].margin < tile.margin)
        return any(count(other.ranges).sum() < n_stars for other in narrower)

    return list(filter(sees_more, tiles))


def locate(tiles: list[Tile], lonlat: Floats) -> Ints:
    """Return which of the tiles of one pass holds each position in its core, or -1."""
    starts, stops = np.array([tile.span for tile in tiles]).T
    cells = healpix.cells_of(lonlat)
    index = np.searchsorted(starts, cells, side="right") - 1
    return np.where((index >= 0) & (cells < stops[index]), index, -1)
