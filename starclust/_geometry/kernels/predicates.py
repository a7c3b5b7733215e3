"""Which side of a line or circle a point is on, with no error from rounding.

Each test is first made in floating point. Only when the result is smaller than its worst rounding
error is it repeated exactly, on expansions: sums of floats that do not overlap, least first. The
method and the error bounds are those of Shewchuk (1997, Discrete Comput. Geom. 18, 305).
"""

import numpy as np

from starclust._base import Floats
from starclust._parallel.jit import inline, subroutine

#: The unit roundoff, and the relative error bounds of the two tests. Cited: Shewchuk (1997).
EPSILON = 2.0**-53
SIDE_ERROR = (3 + 16 * EPSILON) * EPSILON
CIRCLE_ERROR = (10 + 96 * EPSILON) * EPSILON

#: Multiplying by this splits a float into two halves whose products are exact. Cited: the same.
SPLITTER = 2.0**27 + 1

#: Rows of the work space. Each holds an expansion's length and then its terms.
CROSS, LIFT, TOTAL = range(3)

#: Where an expansion keeps its length.
LENGTH = 0

#: A point is (x, y), as is a row of an array of points.
Point = tuple[float, float]
X, Y = range(2)


def work_space() -> Floats:
    """Return room for the exact tests: the longest sum has 3 x 16 x 16 products of two terms."""
    return np.empty((3, 1 + 3 * 16 * 16 * 2))


@inline
def side(a: Point, b: Point, p: Point, work: Floats) -> float:
    """Return a number that is positive if p is left of the line from a to b, and zero on it."""
    left, right = (a[X] - p[X]) * (b[Y] - p[Y]), (a[Y] - p[Y]) * (b[X] - p[X])
    if abs(left - right) >= SIDE_ERROR * (abs(left) + abs(right)):
        return left - right
    _cross(a, b, p, work[CROSS])
    return _leading_term(work[CROSS])


@inline
def in_circle(a: Point, b: Point, c: Point, p: Point, work: Floats) -> bool:
    """Tell whether p is strictly inside the circle through the anticlockwise a, b and c.

    With p as the origin, it is if |a|^2 (b x c) + |b|^2 (c x a) + |c|^2 (a x b) is positive.
    """
    ax, ay = a[X] - p[X], a[Y] - p[Y]
    bx, by = b[X] - p[X], b[Y] - p[Y]
    cx, cy = c[X] - p[X], c[Y] - p[Y]
    aa, bb, cc = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    value = aa * (bx * cy - by * cx) + bb * (cx * ay - cy * ax) + cc * (ax * by - ay * bx)
    size = (
        aa * (abs(bx * cy) + abs(by * cx))
        + bb * (abs(cx * ay) + abs(cy * ax))
        + cc * (abs(ax * by) + abs(ay * bx))
    )
    if abs(value) > CIRCLE_ERROR * size:
        return value > 0
    return _in_circle_exactly(a, b, c, p, work)


@subroutine
def _in_circle_exactly(a: Point, b: Point, c: Point, p: Point, work: Floats) -> bool:
    """Sum the terms of `in_circle`, each a squared length (the lift) times a cross product."""
    cross, lift, total = work[CROSS], work[LIFT], work[TOTAL]
    total[LENGTH] = 0
    for _ in range(3):
        if a[X] == b[X] and b[Y] == c[Y] and c[X] == p[X] and p[Y] == a[Y]:
            return False  # an upright rectangle, the usual tie on a lattice
        if a[Y] == b[Y] and b[X] == c[X] and c[Y] == p[Y] and p[X] == a[X]:
            return False
        _cross(b, c, p, cross)
        dx, dy = _two_sum(a[X], -p[X]), _two_sum(a[Y], -p[Y])
        lift[LENGTH] = 0
        _add_pair_product(lift, dx, dx)
        _add_pair_product(lift, dy, dy)
        for i in range(1, int(lift[LENGTH]) + 1):
            for j in range(1, int(cross[LENGTH]) + 1):
                _add_product(total, lift[i], cross[j])
        a, b, c = b, c, a
    return _leading_term(total) > 0


@subroutine
def _cross(a: Point, b: Point, p: Point, expansion: Floats) -> None:
    """Set an expansion to the cross product of a - p and b - p."""
    expansion[LENGTH] = 0
    _add_pair_product(expansion, _two_sum(a[X], -p[X]), _two_sum(b[Y], -p[Y]))
    _add_pair_product(expansion, _two_sum(p[Y], -a[Y]), _two_sum(b[X], -p[X]))


@inline
def _leading_term(expansion: Floats) -> float:
    """Return the greatest term, which has the sign of the sum; an empty sum gives its length, 0."""
    return expansion[int(expansion[LENGTH])]


@inline
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _halves(a: float) -> tuple[float, float]:
    """Split a float into two of half the precision that add up to it."""
    high = SPLITTER * a - (SPLITTER * a - a)
    return high, a - high


@subroutine
def _add_pair_product(expansion: Floats, u: tuple[float, float], v: tuple[float, float]) -> None:
    """Add to an expansion the product of two numbers that are each a sum of two floats."""
    for a in u:
        for b in v:
            if a != 0 and b != 0:
                _add_product(expansion, a, b)


@subroutine
def _add_product(expansion: Floats, a: float, b: float) -> None:
    """Add a * b to an expansion, as the rounded product and its error, leaving out zero terms."""
    product = a * b
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    error = a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    for carry in (error, product):
        if carry == 0:
            continue
        length = 0
        for i in range(1, int(expansion[LENGTH]) + 1):
            carry, expansion[length + 1] = _two_sum(carry, expansion[i])
            length += expansion[length + 1] != 0
        expansion[length + 1] = carry
        expansion[LENGTH] = length + (carry != 0)
