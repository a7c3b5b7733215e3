"""Recognise the numbers that catalogues write where they have no measurement."""

import re

import numpy as np

from starclust._base import Bools, Floats, Ints

#: 99, 9.9, 999, 99.9, 9.99 and so on, with up to 12 digits and 6 decimals.
_NINES = np.sort([int("9" * n) / 10**k for n in range(2, 13) for k in range(min(n, 7))])
#: The ends of the ranges of 16-bit and 32-bit integers.
_INTEGER_LIMITS = (2**15 - 1, 2**15, 2**31 - 1, 2**31)
#: Beyond this lie numpy's fill value, 1e20, and the largest float32.
_HUGE = 1e19
#: The relative precision of float32, in which -99.99 is stored as -99.98999786.
_FLOAT32 = 1e-7

#: A usual fill value of this size needs no further evidence. The few stars that move this fast in
#: mas/yr, or lie this far away in pc, hardly ever hit 999 exactly.
_SURELY_A_FILL = 900
#: A smaller one above this size, such as 99.99, must have no other value within 10% of it.
_PERHAPS_A_FILL = 90
#: A value is a spike if it occurs at least `_FEWEST_REPEATS` times, and `_SPIKE` times as often as
#: any of the `_NEIGHBORS` distinct values on either side. All three were chosen by judgement:
#: rounding repeats neighbouring values about equally often.
_FEWEST_REPEATS, _SPIKE, _NEIGHBORS = 5, 5, 5


def is_usual_fill(values: Floats) -> Bools:
    """Mark the values that are all nines, the limit of an integer type, or huge; in either sign."""
    size = np.abs(values)
    above = np.searchsorted(_NINES, size * (1 - _FLOAT32))
    nearest = _NINES[np.minimum(above, len(_NINES) - 1)]
    is_nines = np.abs(size - nearest) <= _FLOAT32 * nearest
    return is_nines | np.isin(size, _INTEGER_LIMITS) | (size > _HUGE)


def fill_values(values: Floats, *, can_be_whole: bool = True) -> Floats:
    """Return the distinct values of a column that stand for no measurement.

    A value must both be one that people use as a fill, and stand out in this column. Either alone
    would not do: a proper motion may be 9.99, and a simulated cluster may have a single parallax.

    Parameters
    ----------
    values
        The column, of shape (n_rows,), which may hold NaN.
    can_be_whole
        Whether many stars could share a whole number. In magnitudes, a spike at 20 or 30 is a fill.
    """
    known = values[np.isfinite(values)]
    distinct, counts = np.unique(known, return_counts=True)
    size, is_usual = np.abs(distinct), is_usual_fill(distinct)
    is_usual &= ~np.isin(size, (1, 10, 100, 1000))  # as near to 99.99999 as float32 can tell
    is_fill = is_usual & (size > _SURELY_A_FILL)

    # 99.99 among motions of 5 mas/yr is a fill; among those of the Hyades it is a star.
    for k in np.flatnonzero(is_usual & (size > _PERHAPS_A_FILL) & ~is_fill):
        n_similar = np.count_nonzero(np.abs(distinct - distinct[k]) < 0.1 * size[k])
        is_fill[k] = n_similar == 1 and len(distinct) > 2 * _NEIGHBORS

    # Others, such as 0 and -1, could be measurements, and must be far commoner than those are.
    for k in _spikes(counts):
        others = known[known != distinct[k]]
        is_round = _is_round(distinct[k]) or (distinct[k] % 1 == 0 and not can_be_whole)
        is_fill[k] |= is_usual[k] or is_round or _is_average(distinct[k], others)
    return distinct[is_fill]


def repeated_pairs(first: Floats, second: Floats) -> Bools:
    """Mark the rows in which two columns hold one fill value of any kind, as in -50, -50.

    Two measurements with many digits are seldom equal, and hardly ever equal to the same value in
    three rows.
    """
    is_pair = first == second
    values, counts = np.unique(first[is_pair], return_counts=True)
    repeated = values[counts >= 3]
    # That holds only if most other values are distinct, and if one or two values make most of the
    # pairs. Where values are rounded or rows repeat, many different pairs arise by chance.
    others = first[~is_pair & np.isfinite(first)][:1000]
    has_many_digits = 2 * len(np.unique(others)) > len(others) > 0
    is_telling = has_many_digits and len(repeated) <= 2 and counts.max(initial=0) >= len(values)
    return is_pair & np.isin(first, repeated) & is_telling


def _spikes(counts: Ints) -> Ints:
    """Return the indices of the spikes, given the counts of the sorted, distinct values."""
    if len(counts) <= 2 * _NEIGHBORS:
        return counts[:0]
    padded = np.pad(counts, _NEIGHBORS)
    shifts = [shift for shift in range(2 * _NEIGHBORS + 1) if shift != _NEIGHBORS]
    repeated = np.flatnonzero(counts >= _FEWEST_REPEATS)
    nearby = np.max([padded[repeated + shift] for shift in shifts], axis=0)
    return repeated[counts[repeated] >= _SPIKE * nearby]


def _is_round(value: float) -> bool:
    """Tell 0, -1 and -9, and numbers such as -100, 1e5 and 888."""
    digits = f"{abs(value):.7g}".replace(".", "").partition("e")[0]
    is_one_digit = re.fullmatch(r"(\d)\1*0*", digits) is not None
    return value in (0, -1, -9) or (abs(value) > _PERHAPS_A_FILL and is_one_digit)


def _is_average(value: float, others: Floats) -> bool:
    """Tell the mean or the median of the other values, with which gaps are often filled."""
    return bool(np.isclose(value, [others.mean(), np.median(others)], rtol=1e-4, atol=0).any())
