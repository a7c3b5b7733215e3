"""Tell a deeper tile of a mosaic from a cluster: it is a flat rectangle.

Three models of the counts are compared, each by its Poisson log-likelihood ratio against the
background alone:

- an ellipse with any profile that falls outwards;
- a rectangle that is a constant factor denser than the background;
- the same rectangle with a factor for each of its cells.

A clump is a plateau if the second beats the first, and the third adds little to it.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from starclust._base import Floats
from starclust._finders.multiscale.clumps import Clump
from starclust._finders.multiscale.pyramid import Pyramid

# These were chosen by judgement.

#: A plateau is at most this many times as dense as the field: two magnitudes deeper.
_DEEPEST = 4.0
#: Noise lets a rectangle beat an ellipse by up to this much in log likelihood. If the cluster is
#: in truth an ellipse, each of its stars takes back this much. So it takes about 300 extra stars to
#: tell the two shapes apart.
_CHANCE_ADVANTAGE = 10.0
_LOSS_PER_STAR = 1 / 30
#: The models are compared within this many sigmas of the clump's long axis, in so many bins across.
_REACH_SIGMAS = 3
_N_BINS = 64
#: Rectangles are tried at these angles in degrees, and then at these from the best of them.
_COARSE_ANGLES = range(0, 90, 9)
_FINE_ANGLES = np.arange(-6, 7, 2)
#: A rectangle's rows and its columns are each fitted this many times, in turn.
_N_ROUNDS = 2
#: A plateau's flatness is tried in this many cells a side, by a test that fails one in 50.
_N_CELLS = 5
_FLATNESS_P_VALUE = 0.02

# These are derived.

#: What free cells add to the log likelihood of a flat rectangle at that p-value: by Wilks's
#: theorem, half of a chi^2 with one degree of freedom for each further cell.
_CHANCE_LUMPINESS = special.chdtri(_N_CELLS**2 - 1, _FLATNESS_P_VALUE) / 2
#: The Gaussian that fits a plateau is about this many times as high as the plateau itself.
_GAUSSIAN_OVERSHOOT = 1.5


class _Rectangle(NamedTuple):
    """The log-likelihood ratios of the best rectangle at an `angle`; the better sorts higher."""

    flat: float  # with one density
    in_cells: float  # with a density for each cell
    angle: float


def is_plateau(pyramid: Pyramid, clump: Clump) -> bool:
    """Whether a rectangle fits a clump better than any ellipse, and has no lumps that matter."""
    reach = _REACH_SIGMAS * clump.major_sigma
    maps = pyramid.cutout(clump.center, reach, reach / _N_BINS)

    # Take the observed pixels within reach, as arrays of the shape (n_pixels,).
    center_x, center_y = clump.center
    x, y = np.broadcast_arrays(*maps.centers)
    is_used = (np.hypot(x - center_x, y - center_y) < reach) & (maps.expected > 0)
    x, y = x[is_used], y[is_used]
    counts = maps.counts[is_used].astype(float)
    expected = maps.expected[is_used].astype(float)

    highest_excess = _GAUSSIAN_OVERSHOOT * (_DEEPEST - 1) * expected.sum()
    if clump.height * maps.area[is_used].sum() >= highest_excess:
        return False

    outwards = np.argsort(clump.chi2(x, y))
    ellipse = _falling_profile(counts[outwards], expected[outwards])

    dx, dy = (x - center_x) / reach, (y - center_y) / reach

    def rectangle_at(angle: float) -> _Rectangle:
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        along, across = dx * cos + dy * sin, dy * cos - dx * sin
        return _Rectangle(*_upright_rectangle(along, across, counts, expected), angle)

    rough = max(map(rectangle_at, _COARSE_ANGLES))
    rectangle = max(map(rectangle_at, rough.angle + _FINE_ANGLES))

    advantage = rectangle.flat - ellipse
    is_rectangular = advantage > max(_CHANCE_ADVANTAGE - _LOSS_PER_STAR * clump.excess, 0)
    is_flat = rectangle.in_cells - rectangle.flat < max(_CHANCE_LUMPINESS, advantage)
    return bool(is_rectangular and is_flat)


def _falling_profile(counts: Floats, expected: Floats) -> float:
    """Return the log-likelihood ratio of the best profile that never rises along some pixels.

    Its factor f over the background is the isotonic regression of n / mu, but at least 1, and

        ln LR = sum(n ln f - mu (f - 1)).
    """
    regression = optimize.isotonic_regression(counts / expected, weights=expected, increasing=False)
    factor = np.maximum(regression.x, 1)
    return np.sum(counts * np.log(factor) - expected * (factor - 1))


def _upright_rectangle(
    x: Floats, y: Floats, counts: Floats, expected: Floats
) -> tuple[float, float]:
    """Fit an upright rectangle about (0, 0) to pixels that lie within 1 of there.

    All arguments have the shape (n_pixels,). Returns the rectangle's log-likelihood ratio with one
    density, and with one for each of its cells.
    """
    # In a summed-area table, element (i, j) is the total of the bins before row i and column j.
    side = _N_BINS + 1
    row = ((y + 1) * _N_BINS / 2).astype(int) + 1
    column = ((x + 1) * _N_BINS / 2).astype(int) + 1
    flat_index = row * side + column
    count_table, expected_table = (
        np.bincount(flat_index, values, side**2).reshape(side, side).cumsum(axis=0).cumsum(axis=1)
        for values in (counts, expected)
    )

    # Start from the middle third. Find the best rows for the columns, then the reverse.
    columns = (_N_BINS // 3, 2 * _N_BINS // 3)
    for _ in range(_N_ROUNDS):
        rows, _ = _best_rows(count_table, expected_table, columns)
        columns, flat = _best_rows(count_table.T, expected_table.T, rows)

    row_edges = np.linspace(*rows, _N_CELLS + 1).round().astype(int)
    column_edges = np.linspace(*columns, _N_CELLS + 1).round().astype(int)
    cell_counts, cell_expected = (
        np.diff(np.diff(table[np.ix_(row_edges, column_edges)], axis=0), axis=1)
        for table in (count_table, expected_table)
    )
    return flat, float(_log_likelihood_ratio(cell_counts, cell_expected).sum())


def _best_rows(
    count_table: Floats, expected_table: Floats, columns: tuple[int, int]
) -> tuple[tuple[int, int], float]:
    """Return the best start and stop of the rows between two columns, and their ln LR.

    The tables are summed-area tables. The rows start before the middle, and stop at or after it.
    """
    left, right = columns
    middle = _N_BINS // 2

    def totals(table: Floats) -> Floats:
        """Return the sum from every start to every stop: (n_starts, n_stops)."""
        before_row = table[:, right] - table[:, left]
        return before_row[middle:] - before_row[:middle, None]

    ratios = _log_likelihood_ratio(totals(count_table), totals(expected_table))
    start, beyond_middle = divmod(int(ratios.argmax()), ratios.shape[1])
    return (start, middle + beyond_middle), float(ratios.max())


def _log_likelihood_ratio(counts: Floats, expected: Floats) -> Floats:
    """Return n ln(n / mu) - n + mu where a count n exceeds its expectation mu, or else 0."""
    ratio = special.xlogy(counts, counts / np.maximum(expected, 1e-9)) - counts + expected
    return np.where(counts > expected, ratio, 0)
