"""Infer the observed area from the stars: their hull, less the voids that chance cannot explain."""

import numpy as np
import shapely
from scipy.spatial import ConvexHull, KDTree, QhullError

from starclust._base import Floats, InputError, warn
from starclust._field.frame import Frame
from starclust._field.masks import Mask
from starclust._field.separate import separate_stars
from starclust._field.voids import (
    FEWEST_CELLS,
    LOCAL_CELLS,
    STARS_PER_CELL,
    field_density,
    find_voids,
)
from starclust._geometry import convex_hull
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, grow_to_area, integrate, polygonal

#: In cells. Derived: fields farther apart than this do not share the cells of a local density.
_WIDEST_GAP = LOCAL_CELLS - 1

# The rest were chosen by judgement.

#: A hull is a line if its area is under this share of its perimeter squared.
_THINNEST_HULL = 1e-5
#: Stars lie on a curve if, in a sample of so many, so many neighbours miss it by under this share
#: of their spread, in this share of the places. Such a curve is some 5,000 times as long as wide.
_CURVE_SAMPLE = 300
_CURVE_NEIGHBORS = 8
_THINNEST_CURVE = 0.01
_CURVE_SHARE = 0.9
#: A footprint with more than this share outside the stars is meant: they are a list of members.
_WIDEST_RIM = 0.5
#: A rim is empty if it lacks this many times ln N stars: twice what the corners of a field of N
#: stars lack by chance.
_EMPTY_RIM = 6
#: Whether a mask reaches far beyond the stars is tried at this many points around them.
_EDGE_POINTS = 1000

_NO_AREA = (
    "The stars all lie on one line or curve, so they cover no area. Check that the two position "
    "columns are the right ones."
)


def normalized_size(hull_size: float, n_vertices: int, n_points: int) -> float:
    """Return the size of the region that points were drawn from, given that of their hull.

    The hull misses the fraction of the region that its vertices are of the points (Hoffman & Jain
    1983). One point counts as interior even when none is, which keeps the result finite.
    """
    return hull_size * n_points / max(n_points - n_vertices, 1)


def infer_footprint(points: Floats) -> Shape:
    """Return the area in which stars could have been seen, from their positions (n_stars, 2)."""
    hull = _require_hull(points)
    density = field_density(points, hull)
    if density is None:
        return hull

    # Separate fields each get their own hull, if all have enough stars to tell their density.
    fields = [stars for stars, _ in separate_stars(points, density.cells, _WIDEST_GAP)]
    if len(fields) > 1 and min(map(len, fields)) >= FEWEST_CELLS * STARS_PER_CELL:
        return shapely.union_all([infer_footprint(points[stars]) for stars in fields])

    voids = find_voids(points, hull, density)
    return polygonal(hull.difference(shapely.union_all(voids))) if voids else hull


def mask_footprint(mask: Mask, frame: Frame, points: Floats) -> Shape:
    """Return the area of a mask, or of as much of it as the stars were taken from.

    A mask often covers a whole survey, of which the catalogue is a cone or a box.
    """
    hull = _require_hull(points)
    low, high = np.reshape(hull.bounds, (2, 2))
    margin = (high - low) / 2
    window = shapely.box(*(low - margin), *(high + margin))

    # If the mask goes on beyond a window twice as wide as the stars, their hull is its edge.
    edge = shapely.get_coordinates(window.exterior.segmentize(window.length / _EDGE_POINTS))
    if mask.contains(frame.deproject(edge)).any():
        return mask.within(hull, frame, points)
    return trim_footprint(mask.within(window, frame, points), points, widest_rim=1)


def trim_footprint(given: Shape, points: Floats, widest_rim: float = _WIDEST_RIM) -> Shape:
    """Cut a footprint back to the stars if it was drawn loosely around a field that ends sharply.

    The empty rim would otherwise pass for the background, and the whole field for a cluster.
    """
    hull = _normalized_hull(points)
    if hull is None or (density := field_density(points, hull)) is None:
        return given
    rim = polygonal(given - hull)
    if rim.area > widest_rim * given.area:
        return given

    # Count the stars that the field would have had in the rim, within one cell of the hull.
    cells = density.cells
    adjoining = polygonal(rim & hull.buffer(cells.pixel))
    low, high = np.reshape(hull.bounds, (2, 2))
    wider_cells = Grid.covering(low, high, cells.pixel, margin=2)
    wider_density = cells.interpolate(density.local, wider_cells)
    (n_missing,) = integrate([adjoining], wider_density, wider_cells)
    if n_missing < _EMPTY_RIM * np.log(len(points)):
        return given

    warn(
        f"The stars stop short of the edge of the footprint, leaving {rim.area / given.area:.0%} "
        "of it empty. That rim is taken as not observed."
    )
    return polygonal(given & hull)


def require_area(points: Floats) -> None:
    """Refuse stars that lie along curves, as on a circle or at one declination.

    A circle is fitted to the neighbours of each star of a sample. Over so short a stretch it
    follows any smooth curve, whereas stars that fill an area miss it by a third of their spread.
    """
    if len(points) < 3 * _CURVE_NEIGHBORS:
        return
    chosen = np.random.default_rng(0).choice(len(points), min(len(points), _CURVE_SAMPLE), False)
    sample = points[chosen]

    # Centre each neighbourhood and scale it to unit rms radius: (n_sample, n_neighbors, 2).
    _, neighbors = KDTree(sample).query(sample, _CURVE_NEIGHBORS)
    near = sample[neighbors]
    near -= near.mean(axis=1, keepdims=True)
    near /= np.sqrt(np.square(near).sum(axis=2).mean(axis=1))[:, None, None]

    # On a circle or a line, x, y and x^2 + y^2 are linearly dependent. The least singular value
    # says how far they are from that. With this scaling, it is a distance from the circle.
    squared_radii = np.square(near).sum(axis=2)
    design = np.dstack([near, (squared_radii - 1) / 2])
    rms_misses = np.linalg.svd(design, compute_uv=False).min(axis=1) / np.sqrt(_CURVE_NEIGHBORS)
    if np.quantile(rms_misses, _CURVE_SHARE) < _THINNEST_CURVE:
        raise InputError(_NO_AREA)


def _require_hull(points: Floats) -> shapely.Polygon:
    if (hull := _normalized_hull(points)) is None:
        raise InputError(_NO_AREA)
    return hull


def _normalized_hull(points: Floats) -> shapely.Polygon | None:
    """Return the hull, widened to its `normalized_size`, or None if it has no area."""
    corners = points[convex_hull(points)]
    hull = shapely.MultiPoint(corners).convex_hull
    if hull.area <= _THINNEST_HULL * hull.length**2:
        return None
    return grow_to_area(hull, normalized_size(hull.area, len(corners), len(points)))


def infer_volume(points: Floats, grid: Grid) -> Floats:
    """Return the fraction of each voxel inside the normalised hull of points in space."""
    center = points.mean(axis=0)
    try:
        hull = ConvexHull(points - center)
    except QhullError as error:
        raise InputError(
            "The stars all lie in one plane, so they fill no volume. Search in two dimensions."
        ) from error

    # Find how deep each voxel lies below the nearest face; outside, that is negative.
    x, y, z = (axis - middle for axis, middle in zip(grid.axes, center, strict=True))
    depth = np.full(grid.shape, np.inf)
    for a, b, c, offset in hull.equations:
        height_above_face = a * x + b * y[:, None] + c * z[:, None, None] + offset
        depth = np.minimum(depth, -height_above_face)

    # Move the faces out by what adds the missing volume, but by no more than a voxel.
    missing_volume = normalized_size(hull.volume, len(hull.vertices), len(points)) - hull.volume
    depth += min(missing_volume / hull.area, grid.pixel)
    return np.clip(depth / grid.pixel + 0.5, 0, 1).astype(np.float32)
