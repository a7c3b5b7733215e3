"""Lay a catalogue out in the plane, with its footprint and a pixel grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from scipy import ndimage

from starclust._base import Bools, Floats, InputError, Ints, warn
from starclust._catalog import Catalog
from starclust._field.footprint import (
    infer_footprint,
    infer_volume,
    mask_footprint,
    require_area,
    trim_footprint,
)
from starclust._field.frame import Frame
from starclust._field.masks import Mask, as_mask
from starclust._field.merging import merge_repeats
from starclust._field.shapes import RegionLike, is_bounded, region_to_shape
from starclust._geometry import PointSet, convex_hull, distinct
from starclust._geometry.grid import Grid, block_sum
from starclust._geometry.polygons import Shape, coverage, polygonal

# All of these were chosen by judgement.

#: A search needs this many distinct positions.
_FEWEST_STARS = 5
#: Beyond this angle from its centre the projection stretches shapes by more than a sixth.
WIDEST_RADIUS = 45 * u.deg
#: Maps have this many pixels a star, within these limits for two and three dimensions.
_PIXELS_PER_STAR = 1.5
_PIXEL_LIMITS = {2: (256**2, 3072**2), 3: (48**3, 160**3)}
#: A cube's shortest side is at least its longest divided by this.
_FLATTEST_CUBE = 100
#: A map cannot resolve a footprint of under this many pixels; nor over this many stars, if they
#: fall into under this many pixels.
_FEWEST_OBSERVED_PIXELS = 1000
_MANY_STARS = 500
_FEWEST_OCCUPIED_PIXELS = 25
#: A pixel that holds a star counts as observed by at least this share.
_LEAST_COVERAGE = 0.01
#: Strays are this many times farther out than any other star, and at most this share of the stars.
_STRAY_FACTOR = 3
_STRAY_SHARE = 0.002
#: A small catalogue may still have this many strays, if it has so many stars for each.
_FEW_STRAYS = 3
_STARS_PER_STRAY = 20
#: Positions seem coarsely rounded if under this share of the rows are distinct.
_ROUNDED_SHARE = 0.9
#: Medians and centres are taken from about this many stars, and distances from the edge on a map of
#: at most this many blocks of pixels.
_SAMPLE_SIZE = 100_000
_MOST_BLOCKS = 500_000


@dataclass(frozen=True)
class Field:
    """Stars in the plane, ready to be searched.

    Attributes
    ----------
    catalog
        The input.
    frame
        The relation of the plane to the input's coordinates.
    stars
        The distinct positions; rows that share one, or nearly, are one star to every finder.
    rows, star_of_row : ndarray of shape (n_rows,)
        The table rows that are searched, and which of `stars` each one is.
    footprint
        The observed area; in three dimensions, its outline seen along z.
    grid
        The pixels of every map.
    coverage, counts : ndarray of shape grid.shape
        For each pixel, the fraction observed and the number of `stars`.
    merge_radius
        The distance within which rows count as one star; 0 if only exact repeats do.
    """

    catalog: Catalog
    frame: Frame
    stars: PointSet
    rows: Ints
    star_of_row: Ints
    footprint: Shape
    grid: Grid
    coverage: Floats
    counts: Floats
    merge_radius: float = 0.0

    @property
    def points(self) -> Floats:
        """The plane coordinates of `stars`, in the shape (n_stars, ndim)."""
        return self.stars.points

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return self.grid.ndim

    @cached_property
    def size(self) -> float:
        """The observed area or volume."""
        return float(self.coverage.sum(dtype=float) * self.grid.pixel_size)

    @cached_property
    def clearance(self) -> Floats:
        """For each star, a lower limit to its distance from the edge of the footprint."""
        block = int(np.ceil((self.coverage.size / _MOST_BLOCKS) ** (1 / self.ndim)))  # in pixels
        blocks = self.grid.binned(block)
        is_whole = block_sum(self.coverage, block) > block**self.ndim - 1e-3  # but for rounding
        # The edge may be nearer than the centres of the blocks are, by up to their diagonal.
        depth = (ndimage.distance_transform_edt(is_whole) - np.sqrt(self.ndim)) * blocks.pixel
        return blocks.lookup(np.maximum(depth, 0), self.points)

    def remake(self, catalog: Catalog, footprint: Shape) -> "Field":
        """Return the field of other stars or of another area, projected and merged as this is."""
        return make_field(catalog, footprint, self.frame, self.merge_radius * self.frame.unit)


def make_field(
    catalog: Catalog,
    footprint: Any = None,
    frame: Frame | None = None,
    merge_radius: float | u.Quantity | None = None,
) -> Field:
    """Project a catalogue and settle what was observed.

    Parameters
    ----------
    catalog
        The stars.
    footprint
        The observed area, inferred if None: regions, apertures, a MOC, a mask image, or a file.
        Stars outside it are not searched. A shapely polygon is taken to be in the plane of `frame`.
    frame
        The projection, by default centred on the stars.
    merge_radius
        Rows this close count as one star. By default it comes from the data; with 0, only rows at
        exactly the same position do.
    """
    # Choose the rows to search.
    _require_stars(len(catalog.rows), "usable position")
    rows, positions = catalog.rows, catalog.positions
    if footprint is None:
        near = ~_strays(catalog)
        if not near.all():
            rows, positions = rows[near], positions[near]
    elif positions.shape[1] == 3:
        raise InputError("A footprint cannot be given in three dimensions; it is the stars' hull.")
    else:
        if (mask := as_mask(footprint)) is not None:
            footprint = mask.fitted_to(catalog)
        inside = _inside(footprint, positions, frame or _frame_for(catalog, positions))
        rows, positions = rows[inside], positions[inside]
        _require_stars(len(rows), "position", " inside the footprint")

    # Project them, and count each position once.
    frame = frame or _frame_for(catalog, positions)
    points, star_of_row = distinct(frame.project(positions))
    _require_stars(len(points), "distinct position")
    if frame.on_sky:
        _require_narrow(points)
    if points.shape[1] == 2:
        require_area(points)

    # Merge the positions that are one star, measured several times.
    merged = merge_repeats(points, frame, merge_radius, catalog.repeated)
    if len(merged.points) < len(points):
        points, star_of_row = merged.points, merged.star[star_of_row]
        _report_merged(len(rows), len(points), merged.radius, frame)
    elif len(points) < len(rows):
        _report_repeats(len(rows), len(points))

    # Make the maps. No star may stand where nothing was observed, though the footprint may barely
    # touch its pixel.
    shape, grid, covered = _lay_out(points, footprint, frame)
    counts = grid.count(points)
    covered[(counts > 0) & (covered < _LEAST_COVERAGE)] = _LEAST_COVERAGE
    stars = PointSet(points)
    return Field(
        catalog, frame, stars, rows, star_of_row, shape, grid, covered, counts, merged.radius
    )


def _report_merged(n_rows: int, n_stars: int, length: float, frame: Frame) -> None:
    """Warn that close rows were merged, or raise `InputError` if that left too few stars."""
    radius = length * frame.unit
    radius = radius.to(u.arcsec) if frame.on_sky else radius
    _require_stars(n_stars, "distinct position", f" after merging within {radius:.2g}")
    warn(
        f"{n_rows - n_stars:,} rows repeat the position of another row to within "
        f"{radius:.2g}, as where tiles overlap or epochs are listed. They are labelled like "
        f"it, but each of the {n_stars:,} stars counts once in the search. Set "
        "merge_radius (--merge-radius) to another radius, or to 0 to keep them apart."
    )


def _report_repeats(n_rows: int, n_stars: int) -> None:
    """Warn that some rows have exactly the same position."""
    seems_rounded = n_stars < _ROUNDED_SHARE * n_rows
    warn(
        f"{n_rows - n_stars} rows repeat the position of another row. They are "
        "labelled like it, but each position counts once in the search"
        + (", so coarsely rounded positions can hide a cluster." if seems_rounded else ".")
    )


def _require_stars(count: int, noun: str, place: str = "") -> None:
    if count < _FEWEST_STARS:
        raise InputError(
            f"Too few stars: the catalogue has {count} {noun}{'' if count == 1 else 's'}{place}, "
            f"and a search needs at least {_FEWEST_STARS}."
        )


def _require_narrow(points: Floats) -> None:
    """Refuse a field that is too wide. In the projection, an angle a lies at 2 sin(a / 2)."""
    squared_radii = np.einsum("ij,ij->i", points, points)
    chord = np.sqrt(squared_radii.max()) * u.arcmin.to(u.rad)
    radius = (2 * np.arcsin(min(chord / 2, 1)) * u.rad).to(u.deg)
    if radius > WIDEST_RADIUS:
        raise InputError(
            f"The stars reach {radius:.0f} from their centre, too wide for one projection (the "
            f"limit is {WIDEST_RADIUS:.0f}). Use 'starclust survey', which works in tiles "
            "(starclust.survey.find_clusters), or select a part with --where or --footprint."
        )


def _sample(positions: Floats) -> Floats:
    return positions[:: max(1, len(positions) // _SAMPLE_SIZE)]


def _frame_for(catalog: Catalog, positions: Floats) -> Frame:
    if catalog.on_sky:
        return Frame.around(positions)
    return Frame(catalog.unit, one_based=catalog.one_based)


def _strays(catalog: Catalog) -> Bools:
    """Mark the few stars, if any, that lie so far out that the map would be nearly all empty."""
    n_rows = len(catalog.rows)
    most = max(int(_STRAY_SHARE * n_rows), min(_FEW_STRAYS, n_rows // _STARS_PER_STRAY))

    # Measure each star's distance from the median position.
    points = _frame_for(catalog, _sample(catalog.positions)).project(catalog.positions)
    radii = np.sqrt(sum((axis - np.median(_sample(axis))) ** 2 for axis in points.T))
    typical = np.median(_sample(radii))
    if radii.max() <= _STRAY_FACTOR * typical:
        return np.zeros(n_rows, dtype=bool)

    # Look for a jump among the largest distances, and set aside all that lie beyond the first.
    # Rows at one position are one stray, as long as they are a minority.
    outermost = np.unique(radii[radii >= typical])[-most - 1 :]
    inner, outer = outermost[:-1], outermost[1:]
    is_jump = (outer > _STRAY_FACTOR * inner) & (inner > 0)
    strays = radii > inner[is_jump].min(initial=np.inf)
    if strays.any():
        rows = catalog.rows if catalog.input_rows is None else catalog.input_rows[catalog.rows]
        warn(
            f"{strays.sum()} of the stars (first: row {rows[strays].min()}) lie far from all "
            "the others and are set aside. Give a footprint to include them."
        )
    return strays


def _as_shape(footprint: RegionLike | Shape, frame: Frame) -> Shape:
    return footprint if isinstance(footprint, Shape) else region_to_shape(footprint, frame)


def _inside(footprint: RegionLike | Shape | Mask, positions: Floats, frame: Frame) -> Bools:
    if isinstance(footprint, Mask):
        return footprint.contains(positions)
    return shapely.intersects_xy(_as_shape(footprint, frame), *frame.project(positions).T)


def _lay_out(
    points: Floats, footprint: RegionLike | Shape | Mask | None, frame: Frame
) -> tuple[Shape, Grid, Floats]:
    """Return the footprint, the grid and the coverage of its pixels."""
    if points.shape[1] == 3:
        low, high = points.min(axis=0), points.max(axis=0)
        extent = np.maximum(high - low, np.ptp(points, axis=0).max() / _FLATTEST_CUBE)
        grid = _grid(high - extent, high, float(np.prod(extent)), len(points))
        covered = infer_volume(points, grid)
        outline = shapely.MultiPoint(points[convex_hull(points[:, :2]), :2]).convex_hull
        return outline, grid, covered

    if isinstance(footprint, Mask):
        footprint = mask_footprint(footprint, frame, points)
    shape = infer_footprint(points) if footprint is None else _as_shape(footprint, frame)
    if not is_bounded(shape):  # only exclusions were given
        shape = polygonal(shape & infer_footprint(points))
    elif not isinstance(footprint, Shape | None):  # the user's regions
        shape = trim_footprint(shape, points)

    low, high = np.reshape(shape.bounds, (2, 2))
    grid = _grid(low, high, shape.area, len(points))
    n_occupied = np.count_nonzero(np.bincount(grid.index(_sample(points))))
    is_unresolved = len(points) > _MANY_STARS and n_occupied < _FEWEST_OCCUPIED_PIXELS
    if is_unresolved or shape.area < _FEWEST_OBSERVED_PIXELS * grid.pixel_size:
        raise InputError(
            "The stars lie in small patches far apart, or in a speck of the footprint, which one "
            "map cannot resolve. Search one patch at a time with --where or --footprint, or use "
            "'starclust survey'."
        )
    shapely.prepare(shape)
    return shape, grid, coverage(shape, grid)


def _grid(low: Floats, high: Floats, observed: float, n_stars: int) -> Grid:
    """Return the grid for a box, in which this area or volume was `observed`."""
    ndim = len(low)
    fewest_pixels, most_pixels = _PIXEL_LIMITS[ndim]
    wanted_size = observed / max(_PIXELS_PER_STAR * n_stars, fewest_pixels)
    pixel_size = max(wanted_size, np.prod(high - low) / most_pixels)
    return Grid.covering(low, high, pixel_size ** (1 / ndim), margin=2)
