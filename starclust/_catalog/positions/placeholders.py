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
    # An impossible angle is a placeholder if it is a usual one; any other is refused later.
    if on_sky:
        for values, limit in ((x, 360), (y, 90)):
            beyond = np.flatnonzero(np.abs(values) > limit)
            beyond = beyond[np.isfinite(values[beyond])]
            marked[beyond[is_usual_fill(values[beyond])]] = True

    # A possible value, such as 0 or 99.99, must be in both coordinates. A single row at the origin
    # may be a star, so it is left to the footprint, which sets stray stars aside.
    twins = np.flatnonzero((x == y) & ~marked)
    values, counts = np.unique(x[twins], return_counts=True)
    suspects = values[is_usual_fill(values) | (np.isin(values, (0, -1)) & (counts > 1))]
    if not len(suspects):
        return marked

    # And it must lie far from the other stars.
    others = np.isfinite(x + y) & ~marked
    others[twins[np.isin(x[twins], suspects)]] = False
    if others.sum() >= _FEWEST_OTHERS:
        for value in suspects:
            if _is_isolated(value, x[others], y[others], on_sky):
                marked[twins[x[twins] == value]] = True
    return marked


def ends_in_totals(x: Floats, y: Floats) -> bool:
    """Tell whether the last row holds the sums of those above, as a spreadsheet may add them."""
    if len(x) <= _FEWEST_OTHERS:
        return False
    sums = np.array([np.nansum(x[:-1]), np.nansum(y[:-1])])
    # Offsets from their own mean add up to 0, and so does a star at the centre.
    is_outside = abs(sums[0]) > np.fmax.reduce(np.abs(x[:-1]))
    return bool(is_outside and np.allclose([x[-1], y[-1]], sums, rtol=1e-4, atol=0))


def _is_isolated(value: float, x: Floats, y: Floats, on_sky: bool) -> bool:
    """Tell whether the point (value, value) is `ISOLATED` from the stars at `x` and `y`."""
    points = np.array([np.append(x, value), np.append(y, value)])
    if on_sky:
        lon, lat = np.radians(points)
        points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    stars, suspect = points[:, :-1], points[:, -1:]
    area = 6 * stars.var(axis=1).sum()  # in a square of side a, each axis has the variance a^2 / 12
    nearest_squared = np.square(stars - suspect).sum(axis=0).min()
    return bool(nearest_squared > ISOLATED**2 * area / len(x))
