"""Which side of a line or circle a point is on, with no error from rounding.

Each test is first made in floating point. Only when the result is smaller than its worst rounding
error is it repeated exactly, on expansions: sums of floats that do not overlap, least first. The
method and the error bounds are those of Shewchuk (1997, Discrete Comput. Geom. 18, 305).
"""

import numpy as np

from starclust._base import Floats
from starclust._parallel.jit import inline, subroutine

EPSILON = 2.0**-53
SIDE_ERROR = (3 + 16 * EPSILON) * EPSILON
CIRCLE_ERROR = (10 + 96 * EPSILON) * EPSILON

#: Multiplying by this splits a float into two halves whose products are exact.
SPLITTER = 2.0**27 + 1

#: Rows of the work space. Each holds an expansion's length and then its terms.
CROSS, LIFT, TOTAL = range(3)

Point = tuple[float, float]


def work_space() -> Floats:
    """Return room for the exact tests: the longest sum has 3 x 16 x 16 products of two terms."""
    return np.empty((3, 1 + 3 * 16 * 16 * 2))


@inline
def side(a: Point, b: Point, p: Point, work: Floats) -> float:
    """Return a number that is positive if p is left of the line from a to b, and zero on it."""
    left, right = (a[0] - p[0]) * (b[1] - p[1]), (a[1] - p[1]) * (b[0] - p[0])
    if abs(left - right) >= SIDE_ERROR * (abs(left) + abs(right)):
        return left - right
    _cross(a, b, p, work[CROSS])
    return _leading_term(work[CROSS])


@inline
def in_circle(a: Point, b: Point, c: Point, p: Point, work: Floats) -> bool:
    """Tell whether p is strictly inside the circle through the anticlockwise a, b and c."""
    ax, ay, bx, by = a[0] - p[0], a[1] - p[1], b[0] - p[0], b[1] - p[1]
    cx, cy = c[0] - p[0], c[1] - p[1]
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
    cross, lift, total = work[CROSS], work[LIFT], work[TOTAL]
    total[0] = 0
    for _ in range(3):
        if a[0] == b[0] and b[1] == c[1] and c[0] == p[0] and p[1] == a[1]:
            return False  # an upright rectangle, the usual tie on a lattice
        if a[1] == b[1] and b[0] == c[0] and c[1] == p[1] and p[0] == a[0]:
            return False
        _cross(b, c, p, cross)
        dx, dy = _two_sum(a[0], -p[0]), _two_sum(a[1], -p[1])
        lift[0] = 0
        _add_pair_product(lift, dx, dx)
        _add_pair_product(lift, dy, dy)
        for i in range(1, int(lift[0]) + 1):
            for j in range(1, int(cross[0]) + 1):
                _add_product(total, lift[i], cross[j])
        a, b, c = b, c, a
    return _leading_term(total) > 0


@subroutine
def _cross(a: Point, b: Point, p: Point, expansion: Floats) -> None:
    """Set an expansion to the cross product of a - p and b - p."""
    expansion[0] = 0
    _add_pair_product(expansion, _two_sum(a[0], -p[0]), _two_sum(b[1], -p[1]))
    _add_pair_product(expansion, _two_sum(p[1], -a[1]), _two_sum(b[0], -p[0]))


@inline
def _leading_term(expansion: Floats) -> float:
    """Return the greatest term, which has the sign of the sum; an empty sum gives its length, 0."""
    return expansion[int(expansion[0])]


@inline
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum and its rounding error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _halves(a: float) -> tuple[float, float]:
    high = SPLITTER * a - (SPLITTER * a - a)
    return high, a - high


@subroutine
def _add_pair_product(expansion: Floats, u: tuple[float, float], v: tuple[float, float]) -> None:
    for a in u:
        for b in v:
            if a != 0 and b != 0:
                _add_product(expansion, a, b)


@subroutine
def _add_product(expansion: Floats, a: float, b: float) -> None:
    product = a * b
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    error = a_low * b_low - (((product - a_high * b_high) - a_low * b_high) - a_high * b_low)
    for carry in (error, product):
        if carry == 0:
            continue
        length = 0
        for i in range(1, int(expansion[0]) + 1):
            carry, expansion[length + 1] = _two_sum(carry, expansion[i])
            length += expansion[length + 1] != 0
        expansion[length + 1] = carry
        expansion[0] = length + (carry != 0)
