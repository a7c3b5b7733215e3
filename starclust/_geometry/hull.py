"""The convex hull of any set of points."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from starclust._base import Floats, Ints
from starclust._parallel.threads import map_ranges

# These affect only the speed, and were chosen by judgement.

#: About this many points outline the polygon inside which no point can be a vertex of the hull.
SAMPLE_SIZE = 20_000

#: The directions in which that polygon has its corners. Each costs one pass over the points.
SAMPLE_DIRECTIONS = np.exp(2j * np.pi * np.arange(8) / 8)


def convex_hull(points: Floats) -> Ints:
    """Return the indices of the hull's vertices, anticlockwise in the plane.

    Points on a line give its two ends, and copies of one point give one index.
    """
    if len(points) == 0:
        return np.empty(0, int)
    if len(points) > SAMPLE_SIZE and points.shape[1] == 2:
        outer = _outer_points(points)
        return outer[_hull(points[outer])]
    return _hull(points)


def _hull(points: Floats) -> Ints:
    """Run Qhull in as many dimensions as the points span."""
    centered = points - points[0]
    if points.shape[1] == 1:
        return np.unique([centered.argmin(), centered.argmax()])
    try:
        return ConvexHull(centered).vertices
    except QhullError:
        # The points are flat, so drop the principal axis on which they spread least.
        _, principal_axes = np.linalg.eigh(centered.T @ centered)
        return _hull(centered @ principal_axes[:, 1:])


def _outer_points(points: Floats) -> Ints:
    """Discard the points strictly inside a polygon of a few extreme ones (Akl & Toussaint 1978)."""
    sample = points[:: len(points) // SAMPLE_SIZE]
    sample = sample[:, 0] + 1j * sample[:, 1]  # dividing by a direction turns that onto the x axis
    corners = sample[[(sample / direction).real.argmax() for direction in SAMPLE_DIRECTIONS]]
    sides = [(a, b - a) for a, b in zip(corners, np.roll(corners, -1), strict=True) if a != b]

    def keep(start: int, stop: int) -> Ints:
        x, y = points[start:stop].T.copy()
        inside = np.full(len(x), len(sides) > 2)
        for corner, side in sides:  # a point inside is to the left of every side
            inside &= side.real * (y - corner.imag) > side.imag * (x - corner.real)
        return start + np.flatnonzero(~inside)

    return np.concatenate(map_ranges(keep, len(points)))
