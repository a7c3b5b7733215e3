"""From a thresholded map, a set of Voronoi cells or a group of stars to a cluster's extent."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import ConvexHull, KDTree

from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._field.footprint import normalized_size
from starclust._geometry import components
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, contour, grow_to_area, make_disjoint

#: A star is a member if its probability is at least this. Derived: it is then more likely than not.
MEMBERSHIP = 0.5
#: In units of the spacing of its stars, the width below which a group is flat, and its margin then.
#: Chosen by judgement.
_THINNEST = 0.02
_MARGIN = 0.5


@dataclass(frozen=True)
class Extent:
    """Where a cluster is.

    Attributes
    ----------
    outline
        Its boundary in the plane; in three dimensions, as seen along z.
    stars
        The indices of its stars. If None, they are those inside the outline, which then must not
        overlap another.
    probability
        For each of `stars`, the probability that it is a member; None if all of them count.
    voxels, size
        In three dimensions, the flat indices of its voxels and its volume.
    """

    outline: Shape
    stars: Ints | None = None
    probability: Floats | None = None
    voxels: Ints | None = None
    size: float | None = None


def outlined(shapes: Iterable[Shape]) -> list[Extent]:
    """Return the extents whose members are the stars inside some disjoint polygons."""
    return [Extent(shape) for shape in shapes]


def connected_groups(n: int, links: Ints, min_members: int, anchors: Bools | None = None) -> Ints:
    """Return each star's set of at least `min_members` linked stars, from 0, or else -1.

    `links` has the shape (n_links, 2), and the result (n,). If some stars are marked as `anchors`,
    a set must also hold one of them.
    """
    component = components(n, links)
    is_kept = np.bincount(component) >= min_members  # (n_components,)
    if anchors is not None:
        is_kept &= np.bincount(component, anchors) > 0
    new_number = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    return new_number[component]


def split_by(groups: Ints, n_groups: int) -> list[Ints]:
    """Return the indices that belong to each group, leaving out those marked -1."""
    index = np.flatnonzero(groups >= 0)
    index = index[np.argsort(groups[index], kind="stable")]
    stops = np.searchsorted(groups[index], np.arange(1, n_groups + 1))
    return [*np.split(index, stops)[:-1]]


def from_maps(field: Field, maps: list[tuple[Grid, Floats]], level: float) -> list[Extent]:
    """Return the connected parts in which any of some maps exceeds `level`."""
    if field.ndim == 2:
        shapes = [shape for grid, image in maps for shape in contour(image, level, grid)]
        return outlined(shapely.get_parts(shapely.union_all(shapes)) if len(maps) > 1 else shapes)

    highest = np.max([grid.interpolate(image, field.grid) for grid, image in maps], axis=0)
    labels, n_groups = ndimage.label((highest > level) & (field.coverage > 0))
    group_of_voxel = labels.ravel() - 1
    group_of_star = group_of_voxel[field.grid.index(field.points)]
    return [
        _solid_extent(field, stars, voxels, _observed_volume(field, voxels))
        for stars, voxels in zip(
            split_by(group_of_star, n_groups), split_by(group_of_voxel, n_groups), strict=True
        )
    ]


def from_cells(field: Field, groups: Ints, sizes: Floats) -> list[Extent]:
    """Return the union of the Voronoi cells in each group.

    `groups` has each star's group, or -1, and `sizes` the size of its cell: (n_stars,).
    """
    if field.ndim == 2:
        return outlined(field.stars.tessellation().outlines(groups))

    n_groups = groups.max() + 1
    nearest_star = field.stars.nearest(field.grid.axes)
    group_of_voxel = np.where(field.coverage > 0, groups[nearest_star], -1).ravel()
    return [
        _solid_extent(field, stars, voxels, sizes[stars].sum())
        for stars, voxels in zip(
            split_by(groups, n_groups), split_by(group_of_voxel, n_groups), strict=True
        )
    ]


def from_hulls(field: Field, groups: list[Ints], spacings: Floats) -> list[Extent]:
    """Return the normalised hull of each group of stars; where two overlap, the first prevails.

    A group that is flat, or has no star inside its hull, has no normalised size. It gets a margin
    in proportion to its entry in `spacings`, the typical separation of its stars.
    """
    if field.ndim == 3:
        return _solid_hulls(field, groups, spacings)
    shapes = []
    for stars, spacing in zip(groups, spacings, strict=True):
        hull = shapely.convex_hull(shapely.linestrings(field.points[stars]))
        n_vertices = shapely.get_num_coordinates(hull) - 1  # the ring ends where it began
        if n_vertices == len(stars) or _is_flat(field.points[stars], spacing):
            shapes.append(hull.buffer(_MARGIN * spacing, quad_segs=4))
        else:
            shapes.append(grow_to_area(hull, normalized_size(hull.area, n_vertices, len(stars))))
    return outlined(make_disjoint(shapes))


def _is_flat(points: Floats, spacing: float) -> bool:
    """Whether points lie on a line or, in three dimensions, in a plane."""
    least_variance = np.linalg.eigvalsh(np.cov(points.T)).min()
    return bool(least_variance < (_THINNEST * spacing) ** 2)


def _solid_hull(offsets: Floats, spacing: float) -> tuple[ConvexHull, float]:
    """Return the hull of points (n_stars, 3) about their centre, and its normalised volume."""
    if not _is_flat(offsets, spacing):
        hull = ConvexHull(offsets)
        if len(hull.vertices) < len(offsets):
            return hull, normalized_size(hull.volume, len(hull.vertices), len(offsets))

    # Add the margin by replacing each star with the six corners of an octahedron.
    corners = _MARGIN * spacing * np.vstack([np.eye(3), -np.eye(3)])
    hull = ConvexHull((offsets[:, None] + corners).reshape(-1, 3), qhull_options="QJ")
    return hull, hull.volume


def _solid_hulls(field: Field, groups: list[Ints], spacings: Floats) -> list[Extent]:
    """Do the work of `from_hulls` in three dimensions, where extents list stars and voxels."""
    grid = field.grid
    tree = KDTree(field.points)
    is_free_voxel = field.coverage.ravel() > 0
    is_free_star = np.ones(len(field.points), dtype=bool)
    for stars in groups:
        is_free_star[stars] = False

    extents: list[Extent] = []
    for stars, spacing in zip(groups, spacings, strict=True):
        center = field.points[stars].mean(axis=0)
        hull, volume = _solid_hull(field.points[stars] - center, spacing)
        # Moving the faces out by this much adds the missing volume, to first order.
        margin = (volume - hull.volume) / hull.area
        reach = np.abs(hull.points).max() + margin  # half the side of a cube that holds it all

        nearby = np.array(tree.query_ball_point(center, reach, p=np.inf))
        others = _take_inside(hull, margin, nearby, field.points[nearby] - center, is_free_star)

        places = _voxel_centers(grid, center, reach)
        voxels = _take_inside(hull, margin, grid.index(places), places - center, is_free_voxel)
        extents.append(_solid_extent(field, np.concatenate([stars, others]), voxels, volume))
    return extents


def _voxel_centers(grid: Grid, center: Floats, reach: float) -> Floats:
    """Return the centres of the voxels in a cube about a point, in the shape (n_voxels, 3)."""
    spans = [
        np.flatnonzero(np.abs(axis - middle) <= reach)
        for axis, middle in zip(grid.axes, center, strict=True)
    ]
    return grid.to_plane(np.stack(np.meshgrid(*spans), axis=-1, dtype=float).reshape(-1, 3))


def _take_inside(
    hull: ConvexHull, margin: float, index: Ints, points: Floats, is_free: Bools
) -> Ints:
    """Return the `index` of the free `points` within `margin` of a hull, and mark them taken."""
    inside = np.flatnonzero(is_free[index])
    for *normal, offset in hull.equations:
        height_above_face = points[inside] @ normal + offset
        inside = inside[height_above_face <= margin]
    is_free[index[inside]] = False
    return index[inside]


def _observed_volume(field: Field, voxels: Ints) -> float:
    return float(field.coverage.ravel()[voxels].sum() * field.grid.pixel_size)


def _solid_extent(field: Field, stars: Ints, voxels: Ints, volume: float) -> Extent:
    """Return an extent in three dimensions, whose outline is the shadow of its voxels along z."""
    grid = field.grid
    _, n_rows, n_columns = grid.shape
    occupied = np.concatenate([voxels, grid.index(field.points[stars])])
    row, column = np.divmod(np.unique(occupied % (n_rows * n_columns)), n_columns)

    x_origin, y_origin, _ = grid.origin
    left, right = x_origin + grid.pixel * np.array([column, column + 1])
    bottom, top = y_origin + grid.pixel * np.array([row, row + 1])
    outline = shapely.union_all(shapely.box(left, bottom, right, top)).simplify(0)
    return Extent(outline, stars, voxels=voxels, size=float(volume))
