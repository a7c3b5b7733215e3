"""Voronoi cells from the Delaunay triangulation.

Each half-edge from a star crosses one edge of the star's cell, which runs anticlockwise from the
circumcentre of the triangle on its right to that of its own triangle.
"""

import math

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.delaunay import N_GUARDS, HalfEdges
from starclust._geometry.kernels.predicates import EPSILON, X, Y
from starclust._parallel.jit import compiled, inline
from starclust._parallel.threads import map_ranges, map_shares


def circumcenters(mesh: HalfEdges) -> Floats:
    """Return the circumcentre of every triangle."""
    centers = np.empty((len(mesh.origin) // 3, 2))
    map_ranges(_circumcenters, len(centers), mesh, centers)
    return centers


def measure_cells(mesh: HalfEdges) -> tuple[Floats, Floats]:
    """Return each cell's area and the distance from its star to its farthest vertex."""
    n = len(mesh.vertices) - N_GUARDS
    areas, reach = np.zeros(n), np.zeros(n)
    map_shares(_measure, n, mesh, circumcenters(mesh), areas, reach)
    return areas, reach


def pairs(mesh: HalfEdges, tolerance: float) -> Ints:
    """Return the pairs of stars whose cells share more than this fraction of their distance."""
    centers = circumcenters(mesh)

    def task(start: int, stop: int) -> Ints:
        found = np.empty((stop - start, 2), np.int32)
        return found[: _pairs(start, stop, mesh, centers, tolerance, found)].copy()

    return np.concatenate(map_ranges(task, len(mesh.origin), size=2**17))


@inline
def squared_distance(points: Floats, a: int, b: int) -> float:
    """Return the squared distance between two rows."""
    i, j = np.uint32(a), np.uint32(b)
    return (points[i, X] - points[j, X]) ** 2 + (points[i, Y] - points[j, Y]) ** 2


@inline
def triangle_of(edge: int) -> int:
    """Return the triangle that owns a half-edge."""
    return int(np.uint32(edge) // np.uint32(3))


@compiled
def _circumcenters(start: int, stop: int, mesh: HalfEdges, centers: Floats) -> None:
    """Fill in a range of triangles.

    Seen from a corner with the sides u and v, the centre lies at

        (v_y |u|^2 - u_y |v|^2,  u_x |v|^2 - v_x |u|^2) / (2 u x v).
    """
    points, origin = mesh.vertices, mesh.origin
    for t in range(start, stop):
        a, b, c = origin[3 * t], origin[3 * t + 1], origin[3 * t + 2]
        ab, bc = squared_distance(points, a, b), squared_distance(points, b, c)
        ca = squared_distance(points, c, a)
        # Measured from the corner opposite the longest side, a sliver loses least precision.
        turn = (bc < max(ab, ca)) * (1 + (ab > ca))  # 0, 1 or 2 for a, b or c
        a, b = origin[3 * t + turn], origin[3 * t + (turn + 1) % 3]
        c = origin[3 * t + (turn + 2) % 3]
        x, y = points[a, X], points[a, Y]
        ux, uy = points[b, X] - x, points[b, Y] - y
        vx, vy = points[c, X] - x, points[c, Y] - y
        uu, vv = ux * ux + uy * uy, vx * vx + vy * vy
        scale = 0.5 / max(ux * vy - uy * vx, EPSILON * abs(ux * vy))  # never rounded to no area
        centers[t, X] = x + (vy * uu - uy * vv) * scale
        centers[t, Y] = y + (ux * vv - vx * uu) * scale


@compiled
def _measure(
    start: int, stop: int, mesh: HalfEdges, centers: Floats, areas: Floats, reach: Floats
) -> None:
    """Add up, for a range of stars, the triangles between each and the edges of its cell."""
    for edge in range(len(mesh.origin)):
        star = mesh.origin[edge]
        if start <= star < stop:
            x, y = mesh.vertices[star, X], mesh.vertices[star, Y]
            first, last = triangle_of(mesh.twin[edge]), triangle_of(edge)
            dx, dy = centers[first, X] - x, centers[first, Y] - y
            ex, ey = centers[last, X] - centers[first, X], centers[last, Y] - centers[first, Y]
            areas[star] += (dx * ey - dy * ex) / 2
            reach[star] = max(reach[star], dx * dx + dy * dy)
    for star in range(start, stop):
        reach[star] = math.sqrt(reach[star])


@compiled
def _pairs(
    start: int, stop: int, mesh: HalfEdges, centers: Floats, tolerance: float, found: Ints
) -> int:
    """List the `pairs` among a range of half-edges in `found`, and return their number."""
    n, count = len(mesh.vertices) - N_GUARDS, 0
    for edge in range(start, stop):
        a, twin = mesh.origin[edge], mesh.twin[edge]
        if a < n:
            b = mesh.origin[twin]
            shared = squared_distance(centers, triangle_of(edge), triangle_of(twin))
            found[count, 0], found[count, 1] = a, b
            count += (b < a) & (shared > tolerance**2 * squared_distance(mesh.vertices, a, b))
    return count
