"""Between polygons and maps, for thousands of polygons at a time."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import contourpy
import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._geometry.graph import ragged_ranges
from starclust._geometry.grid import Grid

Shape: TypeAlias = shapely.Polygon | shapely.MultiPolygon

_REPAIR = {"method": "structure", "keep_collapsed": False}
#: A coverage within this of 0 or 1 is that value, but for rounding. Chosen by judgement.
_ROUNDING = 1e-6


def polygonal(geometry: shapely.Geometry) -> Shape:
    """Return the valid polygons of a geometry, without stray lines and points."""
    if not isinstance(geometry, Shape):
        geometry = geometry.buffer(0)
    return geometry if geometry.is_valid else shapely.make_valid(geometry, **_REPAIR)


def contour(image: Floats, level: float, grid: Grid) -> list[Shape]:
    """Return the connected areas where a map exceeds `level`, with their holes."""
    x, y = grid.axes
    lines = contourpy.contour_generator(x, y, image, fill_type="ChunkCombinedOffsetOffset")
    (points,), (rings,), (outers,) = lines.filled(level, np.inf)  # type: ignore[misc]
    if points is None:
        return []
    offsets = np.asarray(rings, dtype=np.int64), np.asarray(outers, dtype=np.int64)
    shapes = shapely.from_ragged_array(shapely.GeometryType.POLYGON, points, offsets)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], **_REPAIR)
    return list(shapes[shapely.area(shapes) > 0])


class _Pieces(NamedTuple):
    """Pieces of the edges of polygons, each within one pixel; every array is (n_pieces,)."""

    shape: Ints  # which polygon it is from
    pixel: Ints  # the flat index
    left: Floats  # the share of the pixel's width that lies to the left of its middle
    rise: Floats  # how far it goes up, in pixels: positive on the right side of a polygon


def _edge_pieces(shapes: Sequence[Shape], grid: Grid) -> _Pieces:
    """Cut the edges of polygons at the pixel boundaries."""
    parts, shape_of_part = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)

    # List the edges, in coordinates in which pixel k runs from k to k + 1.
    vertices = np.clip(grid.to_pixel(vertices) + 0.5, 0, np.array(grid.shape[::-1]) - 1e-9)
    is_edge = ring[1:] == ring[:-1]
    start, end = vertices[:-1][is_edge], vertices[1:][is_edge]  # each (n_edges, 2)
    shape = shape_of_part[part_of_ring[ring[1:][is_edge]]]

    # Cut them between the columns, and then the pieces between the rows.
    for axis in (0, 1):
        start, end, source = _cut_at_integers(start, end, axis)
        shape = shape[source]

    middle_x, middle_y = ((start + end) / 2).T
    column, row = middle_x.astype(int), middle_y.astype(int)
    _, rise = (end - start).T
    return _Pieces(shape, row * grid.shape[1] + column, middle_x - column, rise)


def _cut_at_integers(start: Floats, end: Floats, axis: int) -> tuple[Floats, Floats, Ints]:
    """Cut segments wherever one coordinate is a whole number.

    Returns the starts and ends of the pieces, each (n_pieces, 2), and the segment of each.
    """
    low, high = np.sort([start[:, axis], end[:, axis]], axis=0)
    segment, cell = ragged_ranges(low.astype(int), high.astype(int) + 1)
    origin, step = start[segment], (end - start)[segment]

    # Find how far along its segment, from 0 to 1, each piece enters and leaves its cell. A segment
    # along which the coordinate does not change stays whole.
    is_level = step[:, axis] == 0
    walls = np.array([cell, cell + 1])
    at_walls = (walls - origin[:, axis]) / np.where(is_level, 1, step[:, axis])
    enter, leave = np.where(is_level, [[0], [1]], np.sort(np.clip(at_walls, 0, 1), axis=0))
    return origin + enter[:, None] * step, origin + leave[:, None] * step, segment


def coverage(shape: Shape, grid: Grid) -> Floats:
    """Return a map of the exact fraction of each pixel that a polygon on the grid covers.

    Going right along a row, the coverage changes by minus the rise of each piece of edge that is
    passed. The part of its pixel to the right of the piece changes at once, and the rest with the
    next pixel.
    """
    pieces = _edge_pieces([shape], grid)
    n_pixels = grid.shape[0] * grid.shape[1]
    change = np.bincount(
        np.concatenate([pieces.pixel, pieces.pixel + 1]),
        -np.concatenate([pieces.rise * (1 - pieces.left), pieces.rise * pieces.left]),
        minlength=n_pixels + 1,
    )
    # Every row rises and falls by the same amount, so one running sum serves them all.
    covered = np.cumsum(change[:n_pixels]).reshape(grid.shape).astype(np.float32)
    covered[covered < _ROUNDING] = 0
    covered[covered > 1 - _ROUNDING] = 1
    return covered


def integrate(shapes: Sequence[Shape], image: Floats, grid: Grid) -> Floats:
    """Integrate a map of constant pixels over each polygon, exactly: (n_shapes,).

    By Green's theorem, that is the integral of F dy around the polygon, where F is the integral of
    the map along its row from the left.
    """
    if len(shapes) == 0:
        return np.zeros(0)
    pieces = _edge_pieces(shapes, grid)
    running = np.cumsum(image, axis=1, dtype=float).ravel()
    from_left = running[pieces.pixel] - (1 - pieces.left) * image.ravel()[pieces.pixel]  # F
    totals = np.bincount(pieces.shape, from_left * pieces.rise, minlength=len(shapes))
    return totals * grid.pixel_size


def _box_rows(shapes: Sequence[Shape], grid: Grid) -> tuple[Ints, Ints, Ints]:
    """Return, for each row of pixels in each bounding box, its polygon and flat start and stop."""
    low, high = np.hsplit(shapely.bounds(shapes), 2)
    width = grid.shape[1]
    first_row, first_column = np.divmod(grid.index(low), width)
    last_row, last_column = np.divmod(grid.index(high), width)
    shape, row = ragged_ranges(first_row, last_row + 1)
    return shape, row * width + first_column[shape], row * width + last_column[shape] + 1


def locate(shapes: Sequence[Shape], points: Floats, grid: Grid) -> Ints:
    """Return which of some disjoint polygons holds each of some points (n_points, 2), or -1."""
    found = np.full(len(points), -1)
    if len(shapes) == 0:
        return found
    shape_of_row, starts, stops = _box_rows(shapes, grid)

    # Take the points in any bounding box. Sorted by pixel, those in one row of a box are a run.
    pixel = grid.index(points)
    in_a_box = np.zeros(grid.shape, dtype=bool).ravel()
    _, box_pixels = ragged_ranges(starts, stops)
    in_a_box[box_pixels] = True
    near = np.flatnonzero(in_a_box[pixel])
    near = near[np.argsort(pixel[near])]

    # Test each of them against the polygons whose boxes hold it.
    row, rank = ragged_ranges(*np.searchsorted(pixel[near], [starts, stops]))
    shape, point = shape_of_row[row], near[rank]
    inside = _contains(shapes, shape, points[point])
    found[point[inside]] = shape[inside]
    return found


def paint(shapes: Sequence[Shape], grid: Grid) -> Ints:
    """Return a map of which polygon holds each pixel centre, from 1, and 0 for none."""
    image = np.zeros(grid.shape, dtype=np.int32)
    if len(shapes):
        shape_of_row, starts, stops = _box_rows(shapes, grid)
        box_row, pixel = ragged_ranges(starts, stops)
        shape = shape_of_row[box_row]
        row, column = np.divmod(pixel, grid.shape[1])
        inside = _contains(shapes, shape, grid.to_plane(np.column_stack([column, row])))
        image.ravel()[pixel[inside]] = shape[inside] + 1
    return image


def _contains(shapes: Sequence[Shape], owner: Ints, points: Floats) -> np.ndarray:
    """Return whether each point lies in the polygon that `owner` pairs it with."""
    prepared = np.array(shapes, dtype=object)
    shapely.prepare(prepared)
    return shapely.contains_xy(prepared[owner], points[:, 0], points[:, 1])


def grow_to_area(convex: shapely.Geometry, area: float) -> shapely.Polygon:
    """Push the sides of a convex shape outwards until it has the given area."""
    # Steiner's formula: a margin d adds perimeter * d + pi * d**2.
    half_perimeter = convex.length / 2 if convex.area > 0 else convex.length  # a line has two sides
    root = np.sqrt(half_perimeter**2 + np.pi * (area - convex.area))
    margin = (root - half_perimeter) / np.pi
    return convex.buffer(margin, quad_segs=4)


def make_disjoint(shapes: Sequence[Shape]) -> list[Shape]:
    """Remove from each polygon what an earlier one covers; some may end up empty."""
    result = list(shapes)
    if result:
        later, earlier = shapely.STRtree(result).query(result, predicate="intersects")
        for i, j in zip(later[later > earlier], earlier[later > earlier], strict=True):
            result[i] = polygonal(result[i].difference(shapes[j]))
    return result
