"""Put points in an order in which neighbours in space are mostly neighbours in memory."""

from functools import cache

import numpy as np

from starclust._base import Bools, Floats, Ints
from starclust._parallel.threads import map_ranges

# These affect only the speed, and were chosen by judgement.

#: A place along the curve has at most this many bits, shared between the axes.
KEY_BITS = 40

#: Bits of a coordinate that are interleaved by one look-up; the table stays in the fastest cache.
TABLE_BITS = 11

#: The number of points in each of `Runs`.
RUN_LENGTH = 256


def bounds(points: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner of the bounding box."""
    # Column by column is ten times faster than a reduction along axis 0.
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def stable_order(values: Floats) -> Ints:
    """Return ``np.argsort(values, kind="stable")``, more quickly if few values are equal.

    numpy's default sort is three times as fast, but its order of ties depends on the processor.
    """
    order = np.argsort(values)
    _, is_tied = _ties(values[order])
    rows = order[is_tied]
    order[is_tied] = rows[np.lexsort((rows, values[rows]))]
    return order


def distinct(points: Floats) -> tuple[Floats, Ints]:
    """Merge repeated points.

    Returns the distinct points along a Z-order curve, whatever order they came in, and the
    indices that rebuild the input from them.
    """
    points = np.ascontiguousarray(points, dtype=float)
    if len(points) == 0:
        return points, np.empty(0, np.int32)
    order, tied = _z_order(points)
    ordered = points.take(order, axis=0)
    ordered += 0.0  # -0.0 and 0.0 are one position
    is_new = np.ones(len(points), bool)
    is_new[tied + 1] = (ordered[tied] != ordered[tied + 1]).any(axis=1)
    inverse = np.empty(len(points), np.int32)
    inverse[order] = np.cumsum(is_new, dtype=np.int32) - 1
    return (ordered if is_new.all() else ordered.compress(is_new, axis=0)), inverse


class Runs:
    """Find the points near a place, by the boxes around runs of consecutive points.

    The points, shape (n, 2), may be in any order, but only one like that of `distinct` makes the
    boxes small. Unlike a tree, this gives thousands of points at once, and in their own order.
    """

    def __init__(self, points: Floats) -> None:
        # Fill the last run with points at infinity. The shapes are (n_runs, RUN_LENGTH).
        padded = np.pad(points, [(0, -len(points) % RUN_LENGTH), (0, 0)], constant_values=np.inf)
        self._x, self._y = padded.T.reshape(2, -1, RUN_LENGTH).copy()
        starts = np.arange(0, len(points), RUN_LENGTH)
        self._low = np.minimum.reduceat(points, starts).T.copy()  # (2, n_runs)
        self._high = np.maximum.reduceat(points, starts).T.copy()

    def within(self, center: Floats, radius: float) -> Ints:
        """Return the ascending indices of the points that are less than `radius` from a place."""
        runs = np.flatnonzero(self._squared_gaps(center) < radius**2)
        indices = runs[:, None] * RUN_LENGTH + np.arange(RUN_LENGTH)
        return indices[self._squared_distances(center, runs) < radius**2]

    def nearest(self, center: Floats) -> int:
        """Return the index of the point nearest to a place."""
        # The nearest box need not hold the nearest point, but it sets a limit.
        gaps = self._squared_gaps(center)
        limit = self._squared_distances(center, gaps.argmin(axis=0, keepdims=True)).min()
        runs = np.flatnonzero(gaps <= limit)
        run, place = divmod(self._squared_distances(center, runs).argmin(), RUN_LENGTH)
        return int(runs[run] * RUN_LENGTH + place)

    def _squared_gaps(self, center: Floats) -> Floats:
        """Return the squared distance from a place to each box, shape (n_runs,)."""
        dx, dy = center[:, None].clip(self._low, self._high) - center[:, None]
        return dx**2 + dy**2

    def _squared_distances(self, center: Floats, runs: Ints) -> Floats:
        """Return that to each point of some runs, shape (len(runs), RUN_LENGTH)."""
        return (self._x[runs] - center[0]) ** 2 + (self._y[runs] - center[1]) ** 2


def _z_order(points: Floats) -> tuple[Ints, Ints]:
    """Return the sorting order, and the places in it whose key equals that of the next.

    A point's key is the bits of its coordinates, interleaved: its place along the Z-order curve.
    """
    n, dimensions = points.shape
    # The row number rides in the low bits of the key, as sorting is far faster than argsort.
    row_bits = n.bit_length()
    bits = min(63 - row_bits, KEY_BITS) // dimensions
    low, high = bounds(points)
    width = (high - low).max() or 1.0
    keys = np.arange(n, dtype=np.int64)

    def encode(start: int, stop: int) -> None:
        for axis in range(dimensions):
            cell = ((points[start:stop, axis] - low[axis]) / width * (2**bits - 1)).astype(np.int64)
            for shift in range(0, bits, TABLE_BITS):
                spread = _spread_bits(dimensions).take((cell >> shift) & (2**TABLE_BITS - 1))
                keys[start:stop] |= spread << (shift * dimensions + axis + row_bits)

    map_ranges(encode, n)
    keys.sort()
    order = keys & (2**row_bits - 1)
    keys >>= row_bits

    # Sort points with equal keys by their coordinates, which brings repeats together.
    tied, is_tied = _ties(keys)
    rows = order[is_tied]
    order[is_tied] = rows[np.lexsort((*points[rows].T, keys[is_tied]))]
    return order, tied


def _ties(ordered: Floats | Ints) -> tuple[Ints, Bools]:
    """Return the places in sorted values that equal the next, and a mask of all that are tied."""
    tied = np.flatnonzero(ordered[1:] == ordered[:-1])
    is_tied = np.zeros(len(ordered), bool)
    is_tied[tied] = is_tied[tied + 1] = True
    return tied, is_tied


@cache
def _spread_bits(dimensions: int) -> Ints:
    """Tabulate integers with ``dimensions - 1`` zeros put between their bits."""
    bit = np.arange(TABLE_BITS, dtype=np.int64)
    return (((np.arange(2**TABLE_BITS)[:, None] >> bit) & 1) << (bit * dimensions)).sum(axis=1)
