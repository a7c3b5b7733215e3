"""Recognise a column whose values were rounded."""

import numpy as np

from starclust._base import Floats

#: Gaps are equal if they differ by less than this share, which allows for float32 and for a unit
#: that was converted after rounding. Chosen by judgement.
_EQUAL = 0.01
#: Rounding is assumed if this many gaps are equal, and this share of all. Derived: among the gaps
#: of random values, which are exponential, 0.4% are so close to the lower quartile.
_FEWEST_EQUAL, _LEAST_SHARE = 3, 0.25


def rounding_step(values: Floats) -> float:
    """Return the step that some values, shape (n,), were rounded to; or 0 if that does not show.

    Rounding matters only where it makes most values equal to others, so the step is the usual gap
    between repeated values. It need not be a power of ten, and a few values may have more digits.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_repeated = counts > 1
    gaps = np.diff(distinct[is_repeated])
    if len(gaps) < _FEWEST_EQUAL or counts[is_repeated].sum() < counts.sum() / 2:
        return 0.0
    step = np.quantile(gaps, _LEAST_SHARE, method="lower")
    n_equal = np.count_nonzero(np.abs(gaps / step - 1) < _EQUAL)
    return float(step) if n_equal >= max(_FEWEST_EQUAL, _LEAST_SHARE * len(gaps)) else 0.0
