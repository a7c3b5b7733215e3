"""Rules for the length at which a spanning tree is cut."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints

# All of these were chosen by judgement.

#: The longest edges, which reach isolated stars, would dominate a fit to the distribution. So it is
#: fitted up to this quantile, at so many lengths.
_FITTED_SHARE = 0.99
_N_LENGTHS = 200
#: The two lines are tried with a division at every second length, and at least this many each.
_FEWEST_LENGTHS = 3
#: Edges whose lengths differ by under this share are those of a lattice.
LATTICE_TOLERANCE = 1e-6
#: Every edge is tried as the cutoff, and this many of them are kept for the diagnostic plot.
_TRIALS_KEPT = 150


@dataclass(frozen=True)
class Cutoff:
    """A cutoff, with what it was chosen from. Lengths are in plane units.

    Attributes
    ----------
    rule
        "length", "mean", "break" or "most-groups".
    length
        Longer edges are removed.
    edges
        The lengths of all edges, ascending.
    is_scaled
        Whether the lengths were first scaled from the local background to its mean.
    lines
        For "break", the intercept and slope of the two lines, as rows, that give the fraction of
        edges shorter than a length.
    trials, n_groups
        For "most-groups", some of the lengths tried and the number of groups that each gave.
    """

    rule: str
    length: float
    edges: Floats
    is_scaled: bool = False
    lines: Floats | None = None
    trials: Floats | None = None
    n_groups: Ints | None = None


class _Line(NamedTuple):
    """A straight line fitted by least squares."""

    intercept: float
    slope: float
    squared_residuals: float


def at_break(edges: Floats) -> Cutoff:
    """Cut where lines through the short and the long part of the cumulative distribution cross.

    This follows Koenig et al. (2008) and Gutermuth et al. (2009). They choose the two parts by eye;
    here the division is the one that leaves the smallest squared residuals, with the distribution
    sampled evenly in length. `edges` has the lengths in rising order.
    """
    length = np.linspace(edges[0], np.quantile(edges, _FITTED_SHARE), _N_LENGTHS)
    fraction = np.searchsorted(edges, length, side="right") / len(edges)
    if length[-1] - length[0] <= LATTICE_TOLERANCE * length[-1]:
        return Cutoff("break", float(length[0]), edges)

    def fit(part: slice) -> _Line:
        line = np.polynomial.Polynomial.fit(length[part], fraction[part], 1)
        intercept = line(0)
        slope = (line(length[-1]) - intercept) / length[-1]
        return _Line(intercept, slope, np.sum((line(length[part]) - fraction[part]) ** 2))

    divisions = range(_FEWEST_LENGTHS, _N_LENGTHS - _FEWEST_LENGTHS, 2)
    fits = {k: (fit(slice(k)), fit(slice(k, None))) for k in divisions}
    division = min(fits, key=lambda k: sum(line.squared_residuals for line in fits[k]))
    short, long = fits[division]

    if short.slope > long.slope:
        crossing = (long.intercept - short.intercept) / (short.slope - long.slope)
    else:  # the distribution does not level off, so the lines have no meaningful crossing
        crossing = length[division]
    lines = np.array([(line.intercept, line.slope) for line in (short, long)])
    return Cutoff("break", float(np.clip(crossing, length[0], length[-1])), edges, lines=lines)


def for_most_groups(links: Ints, lengths: Floats, min_members: int) -> Cutoff:
    """Cut at the length that leaves the most groups (Battinelli 1991); the middle one of a tie.

    `links` has the two stars of each edge, in the shape (n_edges, 2), and `lengths` (n_edges,).
    """
    order = np.argsort(lengths)
    edges = lengths[order]
    is_last = np.append(edges[1:] > edges[:-1], True)  # equal edges stand or fall together
    trials = edges[is_last]
    n_groups = _count_groups(links[order], min_members)[is_last]

    ties = np.flatnonzero(n_groups == n_groups.max())
    best = ties[len(ties) // 2]
    shown = np.union1d(np.linspace(0, len(trials) - 1, _TRIALS_KEPT).astype(int), best)
    return Cutoff(
        "most-groups", float(trials[best]), edges, trials=trials[shown], n_groups=n_groups[shown]
    )


def _count_groups(links: Ints, min_members: int) -> Ints:
    """Join the stars of a tree edge by edge, and return the number of groups after each.

    This is union and find, by size. A group is a set of at least `min_members` stars.
    """
    # A root holds its set's size, negated. Python reads memory views much faster than arrays.
    parent = np.full(len(links) + 1, -1).data
    first_stars, second_stars = (stars.data for stars in links.T.copy())
    change = np.zeros(len(links), dtype=int)
    for k, (a, b) in enumerate(zip(first_stars, second_stars, strict=True)):
        while parent[a] >= 0:
            a = parent[a]
        while parent[b] >= 0:
            b = parent[b]

        # Hang the smaller set from the root of the larger.
        large, small = -parent[a], -parent[b]
        if large < small:
            a, b = b, a
            large, small = small, large
        parent[a] = -(large + small)
        parent[b] = a

        if small >= min_members:  # two groups have become one
            change[k] = -1
        elif large < min_members <= large + small:  # two small sets have made a group
            change[k] = 1
    return np.cumsum(change)
