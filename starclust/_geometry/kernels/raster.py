"""Draw the triangulation and the Voronoi cells on a regular grid with rising axes.

Each thread goes through the whole mesh in order but draws only its own band of rows, so a pixel on
a border gets the same value however the rows are shared out.
"""

from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.delaunay import HalfEdges
from starclust._geometry.kernels.predicates import X, Y
from starclust._geometry.kernels.voronoi import circumcenters, triangle_of
from starclust._parallel.jit import compiled, inline
from starclust._parallel.threads import map_shares


class Corner(NamedTuple):
    """A corner of a triangle, and the value there."""

    x: float
    y: float
    value: float


def interpolate(mesh: HalfEdges, values: Floats, x: Floats, y: Floats) -> Floats:
    """Interpolate linearly; NaN outside the stars' triangles."""
    image = np.empty((len(y), len(x)))
    map_shares(lambda a, b: _draw_triangles(mesh, values, x, y[a:b], image[a:b]), len(y))
    return image


def nearest(mesh: HalfEdges, x: Floats, y: Floats) -> Ints:
    """Return the star nearest to each pixel; where a guard is nearer, any number but a star's."""
    image, centers = np.full((len(y), len(x)), -1, np.int32), circumcenters(mesh)
    map_shares(lambda a, b: _draw_cells(mesh, centers, x, y[a:b], image[a:b]), len(y))
    return image


@inline
def _pixels_per_unit(axis: Floats) -> float:
    return (len(axis) - 1) / (axis[-1] - axis[0]) if axis[-1] > axis[0] else 0.0


@inline
def _first_from(axis: Floats, scale: float, position: float) -> int:
    """Return the first pixel at or beyond a position: an estimate, corrected for rounding."""
    estimate = (position - axis[0]) * scale + 1
    index = int(min(estimate, float(len(axis)))) if estimate > 0 else 0
    while index > 0 and axis[index - 1] >= position:
        index -= 1
    while index < len(axis) and axis[index] < position:
        index += 1
    return index


@inline
def _corner(mesh: HalfEdges, values: Floats, star: int) -> Corner:
    return Corner(mesh.vertices[star, X], mesh.vertices[star, Y], values[star])


@inline
def _cross_row(low: Corner, high: Corner, y: float) -> tuple[float, float]:
    """Return x and the value where a side crosses a row; both its triangles get the same x."""
    if y == high.y:
        return high.x, high.value
    fraction = (y - low.y) / (high.y - low.y)
    return low.x + fraction * (high.x - low.x), low.value + fraction * (high.value - low.value)


@compiled
def _draw_triangles(mesh: HalfEdges, values: Floats, x: Floats, y: Floats, image: Floats) -> None:
    """Fill each triangle row by row, interpolating between the two sides that the row crosses."""
    for row in range(len(y)):
        for column in range(len(x)):
            image[row, column] = np.nan
    origin, x_scale, y_scale = mesh.origin, _pixels_per_unit(x), _pixels_per_unit(y)
    for edge in range(0, len(origin), 3):
        i, j, k = origin[edge], origin[edge + 1], origin[edge + 2]
        if max(i, max(j, k)) >= len(values):  # a corner is a guard
            continue
        yi, yj, yk = mesh.vertices[i, Y], mesh.vertices[j, Y], mesh.vertices[k, Y]
        if max(yi, max(yj, yk)) < y[0] or min(yi, min(yj, yk)) > y[-1]:
            continue

        # Sort the corners by y.
        lowest = i + (yj < yi) * (j - i)
        lowest += (yk < min(yi, yj)) * (k - lowest)
        highest = j + (yj < yi) * (i - j)
        highest += (yk >= max(yi, yj)) * (k - highest)
        low, high = _corner(mesh, values, lowest), _corner(mesh, values, highest)
        middle = _corner(mesh, values, i + j + k - lowest - highest)

        row = _first_from(y, y_scale, low.y)
        while row < len(y) and y[row] <= high.y:
            a, b = (low, middle) if y[row] <= middle.y else (middle, high)
            x0, v0 = _cross_row(low, high, y[row])
            x1, v1 = _cross_row(a, b, y[row])
            column = _first_from(x, x_scale, min(x0, x1))
            while column < len(x) and x[column] <= max(x0, x1):
                fraction = (x[column] - x0) / (x1 - x0) if x1 != x0 else 0.0
                image[row, column] = v0 + fraction * (v1 - v0)
                column += 1
            row += 1


@compiled
def _draw_cells(mesh: HalfEdges, centers: Floats, x: Floats, y: Floats, image: Ints) -> None:
    """Mark where each row enters a cell, then carry the marks to the right.

    Along a row the nearest star's x only grows, which settles the order of marks that coincide.
    """
    points, x_scale, y_scale = mesh.vertices, _pixels_per_unit(x), _pixels_per_unit(y)
    for edge in range(len(mesh.origin)):
        if mesh.twin[edge] < edge:
            continue
        # The border between two cells joins the circumcentres on either side of a half-edge.
        own, other = triangle_of(edge), triangle_of(mesh.twin[edge])
        low = own + (centers[other, Y] < centers[own, Y]) * (other - own)
        high = own + other - low
        x0, y0, x1, y1 = centers[low, X], centers[low, Y], centers[high, X], centers[high, Y]
        if y1 <= y[0] or y0 > y[-1]:
            continue
        star = _rightmost(points, mesh.origin[edge], mesh.origin[mesh.twin[edge]])
        row = _first_from(y, y_scale, y0)
        while row < len(y) and y[row] < y1:
            column = _first_from(x, x_scale, x0 + (y[row] - y0) / (y1 - y0) * (x1 - x0))
            if column < len(x):
                image[row, column] = _rightmost(points, image[row, column], star)
            row += 1
    for row in range(len(y)):
        for column in range(1, len(x)):
            image[row, column] = _rightmost(points, image[row, column - 1], image[row, column])


@inline
def _rightmost(points: Floats, a: int, b: int) -> int:
    """Return the vertex with the greater x; -1 stands for none."""
    return a + ((b >= 0) & ((a < 0) | (points[b, X] > points[a, X]))) * (b - a)
