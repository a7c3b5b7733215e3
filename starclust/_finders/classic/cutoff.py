"""Rules for the length at which a spanning tree is cut."""

from dataclasses import dataclass

import numpy as np

from starclust._base import Floats, Ints

#: The longest edges, which reach isolated stars, would dominate a fit to the distribution.
_FITTED_SHARE = 0.99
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


def at_break(edges: Floats) -> Cutoff:
    """Cut where lines through the short and the long part of the cumulative distribution cross.

    This follows Koenig et al. (2008) and Gutermuth et al. (2009). They choose the two parts by eye;
    here the division is the one that leaves the smallest squared residuals, with the distribution
    sampled evenly in length.
    """
    length = np.linspace(edges[0], np.quantile(edges, _FITTED_SHARE), 200)
    fraction = np.searchsorted(edges, length, side="right") / len(edges)
    if length[-1] - length[0] <= 1e-6 * length[-1]:
        return Cutoff("break", float(length[0]), edges)

    def fit(part: slice) -> tuple[Floats, float]:
        line = np.polynomial.Polynomial.fit(length[part], fraction[part], 1)
        intercept = line(0)
        slope = (line(length[-1]) - intercept) / length[-1]
        return np.array([intercept, slope]), np.sum((line(length[part]) - fraction[part]) ** 2)

    fits = {k: (fit(slice(k)), fit(slice(k, None))) for k in range(3, len(length) - 3, 2)}
    best = min(fits, key=lambda k: fits[k][0][1] + fits[k][1][1])
    lines = np.array([line for line, _ in fits[best]])
    gap, steepening = lines[0] - lines[1]
    crossing = -gap / steepening if steepening > 0 else length[best]
    return Cutoff("break", float(np.clip(crossing, length[0], length[-1])), edges, lines=lines)


def for_most_groups(links: Ints, lengths: Floats, min_members: int) -> Cutoff:
    """Cut at the length that leaves the most groups (Battinelli 1991); the middle one of a tie."""
    order = np.argsort(lengths)
    edges = lengths[order]
    is_last = np.append(edges[1:] > edges[:-1], True)  # equal edges stand or fall together
    trials, n_groups = edges[is_last], _count_groups(links[order], min_members)[is_last]
    ties = np.flatnonzero(n_groups == n_groups.max())
    best = ties[len(ties) // 2]
    shown = np.union1d(np.linspace(0, len(trials) - 1, _TRIALS_KEPT).astype(int), best)
    return Cutoff(
        "most-groups", float(trials[best]), edges, trials=trials[shown], n_groups=n_groups[shown]
    )


def _count_groups(links: Ints, min_members: int) -> Ints:
    """Join the stars of a tree edge by edge, and return the number of groups after each."""
    # A root holds its size, negated. Python reads memory views much faster than it does arrays.
    parent = np.full(len(links) + 1, -1).data
    change = np.zeros(len(links), dtype=int)
    for k, (a, b) in enumerate(zip(*(ends.data for ends in links.T.copy()), strict=True)):
        while parent[a] >= 0:
            a = parent[a]
        while parent[b] >= 0:
            b = parent[b]
        large, small = -parent[a], -parent[b]
        if large < small:
            a, b, large, small = b, a, small, large
        parent[a], parent[b] = -large - small, a
        if small >= min_members:
            change[k] = -1
        elif large < min_members <= large + small:
            change[k] = 1
    return np.cumsum(change)
