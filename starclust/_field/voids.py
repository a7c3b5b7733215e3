"""Find the holes, gaps and bays in a field: voids that are too large to be chance.

What is large depends on the density around it, so a coarse map of that comes first. Distances are
then measured in mean spacings, density^(-1/2). The core of a void is the area that is far from
every star. It is real if more stars are missing from it than from any core of a random field.

An opaque cloud is such a void too. A gap only one or two spacings wide has no core and is missed.
"""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from starclust._base import Floats
from starclust._geometry.grid import Grid, distance_to
from starclust._geometry.polygons import Shape, contour, coverage

# These were chosen by judgement, for the map of the density.

#: Cells that measure the density of the field hold at least this many stars, three times in four.
STARS_PER_CELL = 8
#: The first size of cell that is tried holds this many on average, and none should hold more than
#: this many.
_FIRST_STARS_PER_CELL = 1.5 * STARS_PER_CELL
_MOST_STARS_PER_CELL = 3 * STARS_PER_CELL
#: With fewer occupied cells there is no field to speak of, and gaps are just gaps between groups.
FEWEST_CELLS = 25
#: A local density comes from a square of so many cells a side.
LOCAL_CELLS = 5
#: It is the count that this share of the occupied cells exceed: under the median, to err towards
#: no void. In a cluster, it is at most this many times the typical count.
_LOCAL_RANK = 0.6
_LOCAL_LIMIT = 3
#: Where cells hold no more stars than this, the empty ones are part of the field too.
_SPARSE_COUNT = 2

# These were chosen by judgement, for the voids. Lengths are in mean spacings.

#: A void's core is farther than this from any star: exp(-pi r^2), or 3%, of a random field is.
_CORE_DISTANCE = 1.05
#: A core ends this far, on average, from a straight edge of a random field. It is widened by that.
_CORE_MARGIN = 0.47
#: The largest core of a random field of N stars lacks fewer than ln N plus this many.
_CHANCE_MARGIN = 5
#: The side of a pixel, under and over so many stars, as long as that makes at most so many pixels.
_FINE_PIXEL, _COARSE_PIXEL = 0.5, 0.7
_MANY_STARS = 200_000
_MOST_PIXELS = 12_000_000
#: Pixels show no void smaller than themselves, so the field counts as no denser than this a pixel.
_MOST_STARS_PER_PIXEL = 0.75
#: The rim of a core is smoothed by so many pixels, and simplified to the spacing divided by this.
_RIM_SMOOTHING = 0.6
_RIM_DETAIL = 5


class FieldDensity(NamedTuple):
    """The density of the stars where there are any: a map on some `cells`, and its median."""

    cells: Grid
    local: Floats
    typical: float


def field_density(points: Floats, hull: Shape) -> FieldDensity | None:
    """Return the density of the field, or None if there are too few stars to speak of one.

    Medians over occupied cells are moved neither by clusters nor by unobserved parts.
    """
    cells, counts = _count_in_cells(points, hull)
    is_occupied = counts > 0
    if is_occupied.sum() < FEWEST_CELLS:
        return None
    typical = np.median(counts[is_occupied])

    # For each cell near a star, list the counts around it in rising order: (n_near, 25).
    is_near = ndimage.maximum_filter(is_occupied, LOCAL_CELLS)
    squares = sliding_window_view(np.pad(counts, LOCAL_CELLS // 2), (LOCAL_CELLS, LOCAL_CELLS))
    around = np.sort(squares[is_near].reshape(-1, LOCAL_CELLS**2))

    n_occupied = np.count_nonzero(around, axis=1)
    rank_from_top = (_LOCAL_RANK * n_occupied).astype(int)
    ranked = around[np.arange(len(around)), -1 - rank_from_top]
    limited = np.minimum(ranked, _LOCAL_LIMIT * typical)

    local = np.full(counts.shape, typical)
    local[is_near] = np.where(ranked > _SPARSE_COUNT, limited, around.mean(axis=1))
    return FieldDensity(cells, local / cells.pixel_size, float(typical / cells.pixel_size))


def _count_in_cells(points: Floats, hull: Shape) -> tuple[Grid, Floats]:
    """Return the smallest cells that hold enough stars where they hold any, and their counts."""
    low, high = np.reshape(hull.bounds, (2, 2))

    def count(side: float) -> tuple[Grid, Floats]:
        cells = Grid.covering(low, high, side, margin=0)
        return cells, cells.count(points)

    def has_enough(counts: Floats) -> bool:
        lower_quartile = np.quantile(counts[counts > 0], 0.25)
        return bool(lower_quartile >= min(STARS_PER_CELL, len(points) / 4))

    def has_too_many(counts: Floats) -> bool:
        occupied = counts[counts > 0]
        if len(occupied) < 4 * FEWEST_CELLS:  # too few for quantiles: some merely graze a field
            return bool(occupied.mean() > _MOST_STARS_PER_CELL)
        return has_enough(counts) and bool(np.median(occupied) > _MOST_STARS_PER_CELL)

    # The stars may fill only a little of their hull, so halve or double the area until it suits.
    cells, counts = count(np.sqrt(_FIRST_STARS_PER_CELL * hull.area / len(points)))
    while has_too_many(counts) and cells.pixel > 2 * _finest_pixel(low, high):
        cells, counts = count(cells.pixel / np.sqrt(2))
    while not has_enough(counts):
        cells, counts = count(cells.pixel * np.sqrt(2))
    return cells, counts


def _finest_pixel(low: Floats, high: Floats) -> float:
    """Return the side of the smallest pixels that a map of a box may have."""
    return np.sqrt(np.prod(high - low) / _MOST_PIXELS)


def find_voids(points: Floats, hull: Shape, field: FieldDensity) -> list[Shape]:
    """Return the holes, gaps and bays inside the hull of some stars."""
    low, high = np.reshape(hull.bounds, (2, 2))
    pixel = (_FINE_PIXEL if len(points) < _MANY_STARS else _COARSE_PIXEL) / np.sqrt(field.typical)
    grid = Grid.covering(low, high, max(pixel, _finest_pixel(low, high)), margin=2)

    # Map the distance to the nearest star, in mean spacings.
    density = field.cells.interpolate(field.local, grid)
    density = np.minimum(density, _MOST_STARS_PER_PIXEL / grid.pixel_size)
    pixels_to_star = distance_to(grid.count(points) > 0, wanted=coverage(hull, grid) > 0)
    distance = pixels_to_star * grid.pixel * np.sqrt(density)

    # Count the stars that each core lacks, and erase the cores that may be chance.
    is_core = distance > _CORE_DISTANCE
    cores, n_cores = ndimage.label(is_core, np.ones((3, 3)))
    n_missing = np.bincount(cores[is_core], density[is_core], n_cores + 1) * grid.pixel_size
    is_real = n_missing > np.log(len(points)) + _CHANCE_MARGIN
    if not is_real.any():
        return []
    distance[is_core & ~is_real[cores]] = 0

    # Outline the rest, and widen each to where the field really ends.
    outlines = contour(ndimage.gaussian_filter(distance, _RIM_SMOOTHING), _CORE_DISTANCE, grid)
    rims = [shapely.get_coordinates(outline) for outline in outlines]
    spacings = np.array([np.median(grid.lookup(density, rim)) for rim in rims]) ** -0.5
    simple = shapely.simplify(outlines, spacings / _RIM_DETAIL)
    return list(shapely.buffer(simple, _CORE_MARGIN * spacings, quad_segs=2))
