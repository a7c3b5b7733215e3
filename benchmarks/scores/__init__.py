"""The parts of the scorecard, and the figures that they return.

Each module here is one part. It has a function ``figures(run, catalogues)`` that yields `Figure`.
"""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple
from zlib import crc32

import numpy as np

#: ``run(function, cases)`` returns the function's value for each case, using all the processes.
Run = Callable[[Callable, Iterable], list]
Better = Literal["higher", "lower", "nearer zero"]


class Figure(NamedTuple):
    """A measured `value`, the change that `noise` alone could make, and how it is shown."""

    name: str
    value: float
    noise: float
    better: Better
    text: str


def generators(case: str, count: int) -> list[np.random.Generator]:
    """Return fixed random numbers for so many realisations of a case."""
    return [np.random.default_rng([crc32(case.encode()), index, 3]) for index in range(count)]


def rate(name: str, outcomes: Iterable, better: Better) -> Figure:
    """Return the share of true outcomes. Its noise is two binomial standard errors."""
    is_true = np.array(list(outcomes), dtype=bool)
    hits, trials = int(is_true.sum()), len(is_true)
    share = (hits + 0.5) / (trials + 1)  # never 0 or 1, which would have no error
    noise = 2 * np.sqrt(share * (1 - share) / trials)
    return Figure(name, hits / trials, float(noise), better, f"{hits} of {trials}")


def mean(name: str, values: Iterable, better: Better, form: str = ".2f") -> Figure:
    """Return the mean of the finite values. Its noise is two standard errors."""
    finite = np.array([value for value in values if np.isfinite(value)])
    noise = 2 * finite.std(ddof=1) / np.sqrt(len(finite))
    return Figure(name, float(finite.mean()), float(noise), better, format(finite.mean(), form))


def count(name: str, value: int, better: Better, out_of: int | None = None) -> Figure:
    """Return a count in real fields. Its noise is 1: some object always lies at a threshold."""
    return Figure(name, value, 1, better, f"{value} of {out_of}" if out_of else str(value))
