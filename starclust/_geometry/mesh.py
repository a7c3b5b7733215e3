"""The Delaunay triangulation of points in the plane, and what numpy can derive from it.

Four guard points, far outside the data, follow the stars in the list of vertices. Every star is
then an inner vertex with a closed Voronoi cell, and stars on a line need no special care.

Positions are handled as complex numbers, x + iy. The cross product of u and v is Im(conj(u) v).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.graph import ragged_ranges
from starclust._geometry.kernels.delaunay import N_GUARDS
from starclust._geometry.kernels.predicates import EPSILON
from starclust._geometry.ordering import bounds

# Both were chosen by judgement.

#: The guards' offset along each axis, in widths of the data. Cells are true to about half this
#: distance; a greater one would cost Qhull precision.
GUARD_DISTANCE = 8.0

#: A Voronoi edge this much shorter than the distance between its two stars is the rounding error
#: of a single vertex, as where the cells of a square lattice meet at a corner.
POINT_CONTACT = 1e-7


def guards(points: Floats) -> Floats:
    """Return the corners of a large square or cube round the points."""
    low, high = bounds(points)
    width = max((high - low).max(), 1e-12 * np.abs(high).max()) or 1.0
    corners = np.array(list(product((-1, 1), repeat=points.shape[1])))
    return (low + high) / 2 + GUARD_DISTANCE * width * corners


def following(edge: Ints) -> Ints:
    """Return the next half-edge of the same triangle."""
    return np.where(edge % 3 == 2, edge - 2, edge + 1)


class _Dual(NamedTuple):
    """The half-edges that start at a star, each with the edge of its cell that it crosses."""

    star: Ints  #: where the half-edge starts
    other: Ints  #: where it ends
    first: np.ndarray  #: the start of the cell's edge, going anticlockwise about the star
    last: np.ndarray  #: its end


class _Crossings(NamedTuple):
    """The places where segments cross rows of pixels; every array is (n_crossings,)."""

    row: Ints
    segment: Ints
    fraction: Floats  #: of the way along the segment
    x: Floats


@dataclass
class Mesh:
    """A triangulation as half-edges: triangle t owns 3t, 3t + 1 and 3t + 2, anticlockwise."""

    vertices: Floats  #: the stars, then the four guards
    origin: Ints  #: the vertex at which each half-edge starts
    twin: Ints  #: the half-edge that runs the other way; -1 between two guards

    @property
    def n(self) -> int:
        """The number of stars."""
        return len(self.vertices) - N_GUARDS

    def _positions(self, vertex: Ints) -> np.ndarray:
        """Return vertices as complex numbers."""
        return self.vertices.view(complex)[:, 0].take(vertex)

    def centers(self, triangles: Ints) -> Floats:
        """Return the circumcentres of triangles, which are the vertices of the Voronoi cells."""
        a, b, c = (self._positions(self.origin.take(3 * triangles + k)) for k in range(3))
        # Measured from the corner opposite the longest side, a sliver loses no precision.
        longest = np.argmax([abs(b - c), abs(c - a), abs(a - b)], axis=0)
        a, b, c = (np.choose(longest, turn) for turn in ((a, b, c), (b, c, a), (c, a, b)))

        # The centre lies at i u v conj(v - u) / (2 u x v) from that corner.
        u, v = b - a, c - a
        left, right = u.real * v.imag, u.imag * v.real
        cross = np.maximum(left - right, EPSILON * abs(left))  # never rounded to no area
        offset = 0.5j * u * v * (v - u).conj() / cross
        return (a + offset).view(float).reshape(-1, 2)

    @cached_property
    def _dual(self) -> _Dual:
        edge = np.flatnonzero(self.origin < self.n)
        twin = self.twin[edge]
        centers = self.centers(np.arange(len(self.origin) // 3)).view(complex)[:, 0]
        return _Dual(self.origin[edge], self.origin[twin], centers[twin // 3], centers[edge // 3])

    def is_delaunay(self) -> bool:
        """Tell whether all triangles, and beyond rounding all Voronoi edges, run anticlockwise."""
        a, b, c = self._positions(self.origin).reshape(-1, 3).T
        if not (((b - a).conj() * (c - a)).imag > 0).all():
            return False
        star, other, first, last = self._dual
        step = self._positions(other) - self._positions(star)
        rounding = 4 * EPSILON * np.abs(self.vertices).max() / abs(step)
        # A cell's edge is at right angles to the step; this is its signed length, in steps.
        relative_length = ((last - first) / step).imag
        return bool((relative_length > -POINT_CONTACT - rounding).all())

    def measure_cells(self) -> tuple[Floats, Floats]:
        """Return each cell's area and the distance from its star to its farthest vertex."""
        star, _, first, last = self._dual
        position = self._positions(star)
        reach = np.zeros(self.n)
        np.maximum.at(reach, star, abs(first - position))
        # A cell is made of a triangular wedge from the star to each of its edges.
        wedge = ((first - position).conj() * (last - first)).imag / 2
        return np.bincount(star, wedge, self.n).astype(float), reach

    def pairs(self) -> Ints:
        """Return the pairs of stars whose cells share an edge."""
        star, other, first, last = self._dual
        separation = abs(self._positions(star) - self._positions(other))
        share_an_edge = abs(last - first) > POINT_CONTACT * separation
        return np.column_stack([star, other])[share_an_edge & (other < star)]

    def edges_from(self, chosen: np.ndarray) -> Ints:
        """Return the half-edges that start at the stars of a boolean mask."""
        return np.flatnonzero(np.append(chosen, [False] * N_GUARDS)[self.origin])

    def interpolate(self, values: Floats, x: Floats, y: Floats) -> Floats:
        """Interpolate linearly on a grid with rising axes; NaN outside the stars' triangles.

        Along one row the interpolant is a broken line, with a kink wherever an edge crosses.
        """
        # Take each edge between two stars once.
        edge = np.flatnonzero(self.twin > np.arange(len(self.twin)))
        ends = self.origin[[edge, self.twin[edge]]]  # (2, n_edges)
        ends = ends[:, (ends < self.n).all(axis=0)]

        start, stop = self._positions(ends)
        kinks = _row_crossings(start, stop, y)
        start_value, stop_value = values[ends[:, kinks.segment]]
        kink_values = start_value + kinks.fraction * (stop_value - start_value)

        image = np.full((len(y), len(x)), np.nan)
        for row, in_row in _by_row(kinks.row):
            order = in_row[kinks.x[in_row].argsort()]
            image[row] = np.interp(x, kinks.x[order], kink_values[order], left=np.nan, right=np.nan)
        return image

    def nearest(self, x: Floats, y: Floats) -> Ints:
        """Return the star nearest to each pixel; where a guard is nearer, no star's number.

        Along a row the nearest star's x only grows. So mark where the row enters each cell with
        the star's rank in x, and take the running maximum.
        """
        by_x = np.argsort(self.vertices[:, 0]).astype(np.int32)
        rank = np.argsort(by_x).astype(np.int32)
        star, other, first, last = self._dual
        once = star < other
        borders = _row_crossings(first[once], last[once], y)
        entered = np.maximum(rank[star[once]], rank[other[once]])[borders.segment]

        # One more column takes the marks beyond the last pixel.
        marks = np.zeros((len(y), len(x) + 1), np.int32)  # rank 0 is a guard
        flat_index = borders.row * (len(x) + 1) + np.searchsorted(x, borders.x)
        np.maximum.at(marks.ravel(), flat_index, entered)
        return by_x[np.maximum.accumulate(marks[:, :-1], axis=1)]


def _row_crossings(a: np.ndarray, b: np.ndarray, y: Floats) -> _Crossings:
    """Cross the segments from `a` to `b` with the rows at `y`; a level segment crosses none."""
    first_row = np.searchsorted(y, np.minimum(a.imag, b.imag))
    stop_row = np.searchsorted(y, np.maximum(a.imag, b.imag), "right")
    segment, row = ragged_ranges(first_row, np.where(a.imag == b.imag, first_row, stop_row))
    start, step = a[segment], (b - a)[segment]
    fraction = (y[row] - start.imag) / step.imag
    return _Crossings(row, segment, fraction, start.real + fraction * step.real)


def _by_row(row: Ints) -> list[tuple[int, Ints]]:
    """Group indices by their row."""
    order = np.argsort(row.astype(np.min_scalar_type(row.max(initial=0))), kind="stable")
    stops = np.cumsum(np.bincount(row)).tolist()
    pieces = enumerate(zip([0, *stops], stops, strict=False))
    return [(index, order[start:stop]) for index, (start, stop) in pieces if start < stop]
