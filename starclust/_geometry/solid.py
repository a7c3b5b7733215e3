"""Voronoi cells and linear interpolation in three dimensions, from Qhull."""

from itertools import chain

import numpy as np
from scipy.spatial import Delaunay, KDTree, Voronoi

from starclust._base import Floats, Ints
from starclust._geometry.graph import components, edge_lengths
from starclust._geometry.mesh import guards
from starclust._geometry.tessellation import Tessellation

#: Qhull cannot tell apart points closer than about this fraction of the distance to the guards.
#: Chosen by judgement: it is some twenty times the root of the precision of a float.
RESOLUTION = 3e-7

#: The guards are the corners of a cube, and follow the points in the list of vertices.
N_GUARDS = 8


def tessellate(points: Floats) -> Tessellation:
    """Return the Voronoi cells. Points that Qhull cannot tell apart share one cell equally."""
    vertices = np.concatenate([points, guards(points)])
    vertices -= vertices[-N_GUARDS:].mean(axis=0)

    # Of points that are too close, only the first is given to Qhull.
    close = _too_close(vertices[:-N_GUARDS], RESOLUTION * vertices.max())
    cell = components(len(vertices), close)
    _, first = np.unique(cell, return_index=True)
    sizes, reach, adjacent = _measure_cells(vertices[first])

    cell = cell[:-N_GUARDS]
    pairs = np.concatenate([first[adjacent], close]).astype(np.int32)
    return Tessellation(sizes[cell] / np.bincount(cell)[cell], reach[cell], lambda: pairs)


def _too_close(points: Floats, limit: float) -> Ints:
    """Link each point to the first one in the same cube of the given side."""
    cubes = np.floor(points / limit)
    _, first, cube = np.unique(cubes, axis=0, return_index=True, return_inverse=True)
    links = np.column_stack([first[cube.ravel()], np.arange(len(points))])
    return links[links[:, 0] != links[:, 1]]


def _measure_cells(vertices: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the volumes, the reaches and the adjacent pairs, given points and eight guards."""
    n = len(vertices) - N_GUARDS
    voronoi = Voronoi(vertices)

    # Each face lies between a pair of vertices. Keep those of the stars, which are all bounded.
    n_corners = np.fromiter(map(len, voronoi.ridge_vertices), int)
    corner_index = np.fromiter(chain.from_iterable(voronoi.ridge_vertices), int)
    is_kept = voronoi.ridge_points.min(axis=1) < n
    corners = voronoi.vertices[corner_index[np.repeat(is_kept, n_corners)]]  # face after face
    n_corners = n_corners[is_kept]  # (n_faces,)
    pairs = voronoi.ridge_points[is_kept]  # (n_faces, 2)
    one_side, other_side = pairs.T

    # A cell is made of a pyramid on each face, whose height is half the distance between the pair.
    areas = _face_areas(corners, n_corners, normal=vertices[other_side] - vertices[one_side])
    pyramids = areas * edge_lengths(vertices, pairs) / 6
    sizes = np.bincount(pairs.ravel(), np.repeat(pyramids, 2), len(vertices))

    # The corners of a face are equally far from both of its pair.
    distances = np.linalg.norm(corners - vertices[np.repeat(one_side, n_corners)], axis=1)
    farthest = np.maximum.reduceat(distances, np.cumsum(n_corners) - n_corners)
    reach = np.zeros(len(vertices))
    np.maximum.at(reach, pairs.ravel(), np.repeat(farthest, 2))

    pairs = pairs[pairs.max(axis=1) < n]
    # Should Qhull still merge two points, they share the cell of the one that it kept.
    kept, lost = np.flatnonzero(sizes[:n] > 0), np.flatnonzero(sizes[:n] == 0)
    host = np.arange(n)
    host[lost] = kept[KDTree(vertices[kept]).query(vertices[lost])[1]]
    pairs = np.concatenate([pairs, np.column_stack([host[lost], lost])])
    return sizes[host] / np.bincount(host)[host], reach[host], pairs


def _face_areas(corners: Floats, counts: Ints, normal: Floats) -> Floats:
    """Return the areas of convex faces whose corners are listed face by face, in any order."""
    starts = np.cumsum(counts) - counts
    face = np.repeat(np.arange(len(counts)), counts)
    spokes = corners - (np.add.reduceat(corners, starts) / counts[:, None])[face]  # from the centre

    # Give the corners coordinates along two axes in the plane of their face.
    x_axis = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
    y_axis = np.cross(normal, x_axis)
    x, y = (
        (spokes * (axis / np.linalg.norm(axis, axis=1)[:, None])[face]).sum(axis=1)
        for axis in (x_axis, y_axis)
    )

    # Go round each face by angle, and apply the shoelace formula.
    order = np.lexsort((np.arctan2(y, x), face))
    after = np.roll(order, -1)
    after[starts + counts - 1] = order[starts]
    return np.bincount(face, x[order] * y[after] - y[order] * x[after]) / 2


def interpolate(points: Floats, values: Floats, queries: Floats) -> Floats:
    """Interpolate linearly within the points' tetrahedra; NaN outside them."""
    from scipy.interpolate import LinearNDInterpolator

    vertices = np.concatenate([points, guards(points)])
    center = vertices[-N_GUARDS:].mean(axis=0)
    values = np.append(values, [np.nan] * N_GUARDS)
    return LinearNDInterpolator(Delaunay(vertices - center), values)(queries - center)
