"""Recognise the numbers that catalogues write where they have no position."""

import numpy as np

from starclust._base import Bools, Floats
from starclust._vocabulary.fills import is_usual_fill

#: A position is isolated if no star lies within this many mean spacings. Even at the corner of a
#: random field that happens once in exp(9 pi / 4), or 1,200, times.
ISOLATED = 3

#: Fewer rows than this make no field that a position could be far from.
_FEWEST_OTHERS = 5


def placeholders(x: Floats, y: Floats, on_sky: bool) -> Bools:
    """Mark the rows with a value such as -999, or with (0, 0) far from the field.

    Parameters
    ----------
    x, y
        The coordinates; on the sky, degrees.
    on_sky
        Whether angles beyond the sphere are impossible.
    """
    marked = np.zeros(len(x), dtype=bool)
    if on_sky:
        for values, limit in ((x, 360), (y, 90)):
            beyond = np.flatnonzero(np.abs(values) > limit)
            beyond = beyond[np.isfinite(values[beyond])]
            marked[beyond[is_usual_fill(values[beyond])]] = True
    twins = np.flatnonzero((x == y) & ~marked)
    values, counts = np.unique(x[twins], return_counts=True)
    # A single row at the origin may be a star, and is left to the test for strays.
    is_suspect = is_usual_fill(values) | (np.isin(values, (0, -1)) & (counts > 1))
    if is_suspect.any():
        others = np.isfinite(x + y) & ~marked
        others[twins[np.isin(x[twins], values[is_suspect])]] = False
        for value in values[is_suspect] if others.sum() >= _FEWEST_OTHERS else ():
            if _is_isolated(value, x[others], y[others], on_sky):
                marked[twins[x[twins] == value]] = True
    return marked


def _is_isolated(value: float, x: Floats, y: Floats, on_sky: bool) -> bool:
    points = np.array([np.append(x, value), np.append(y, value)])
    if on_sky:
        lon, lat = np.radians(points)
        points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    area = 6 * points[:, :-1].var(axis=1).sum()  # of a square field
    nearest_squared = np.square(points[:, :-1] - points[:, -1:]).sum(axis=0).min()
    return bool(nearest_squared > ISOLATED**2 * area / len(x))
