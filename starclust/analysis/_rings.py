"""King and Gaussian fits to counts in rings, by Poisson likelihood.

The likelihood of a King profile is far from Gaussian: the tidal radius often has no upper limit.
It is therefore mapped on a grid of radii, with amplitude and background at their best at each
node, and an interval is the range of a quantity over the nodes within 1/2 of the maximum. It
allows for counting noise, but not for patches that the background misses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust.analysis._polar_counts import Cells

# The log-likelihood drops by this much at the ends of a 68.3% interval.
ONE_SIGMA = 0.5
# The rest trade time against precision, and were chosen by judgement.
# Nodes along each axis while closing in on the maximum, and on the last grid.
SEARCH_NODES, FINAL_NODES = 24, 56
# The search stops after so many zooms, or once none shrinks the grid below this share. A zoom keeps
# at least so many nodes, as the peak may be sharper than the grid.
MOST_ZOOMS, SETTLED, FEWEST_NODES = 8, 0.7, 9
# Radii allowed, in units of the outermost ring. One at the top is reported as infinite.
CORE_RANGE, TIDAL_RANGE = (5e-4, 1.0), (5e-3, 50.0)
# Halvings of the interval that holds the cluster's share of the stars.
BISECTIONS = 20

#: Maps radii (one row) and parameters (one column each) to the counts within, for amplitude 1.
Enclosed = Callable[..., Floats]


class Estimate(NamedTuple):
    """A best value and its 68% confidence interval, as numbers or Quantities."""

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class RingFit:
    """A profile on the search's background, whose mean density is fitted too.

    `n_members` and `r_half` refer to the whole of the rings.
    """

    radii: tuple[Estimate, ...]
    best_radii: Floats
    amplitude: float
    background: float
    n_members: Estimate
    r_half: Estimate
    cluster_counts: Floats


def _king(r: Floats, core: Floats, tidal: Floats) -> Floats:
    """Return the stars within r for the profile of King (1962), by his equation 18.

    With x = (r / core)^2, and x_t the same at the tidal radius, that is

        pi core^2 [ln(1 + x) - 4 (sqrt(1 + x) - 1) / sqrt(1 + x_t) + x / (1 + x_t)].

    It is 0 where the core is larger than the tidal radius.
    """
    x, x_t = (np.minimum(r, tidal) / core) ** 2, (tidal / core) ** 2
    root_less_one = x / (np.sqrt(1 + x) + 1)  # sqrt(1 + x) - 1, without loss of digits
    within = np.log1p(x) - 4 * root_less_one / np.sqrt(1 + x_t) + x / (1 + x_t)
    return np.where(core <= tidal, np.pi * core**2 * within, 0)


def _gaussian(r: Floats, sigma: Floats) -> Floats:
    """Return the stars within r for a Gaussian: 2 pi sigma^2 [1 - exp(-r^2 / 2 sigma^2)]."""
    return -2 * np.pi * sigma**2 * np.expm1(-((r / sigma) ** 2) / 2)


def fit_king(cells: Cells, least_share: float) -> RingFit:
    """Fit core and tidal radius, with at least this share of the stars in the cluster."""
    return _fit(cells, _king, np.array([CORE_RANGE, TIDAL_RANGE]), least_share)


def fit_gaussian(cells: Cells, least_share: float) -> RingFit:
    """Fit the standard deviation."""
    return _fit(cells, _gaussian, np.array([CORE_RANGE]), least_share)


class _LikelihoodGrid:
    """The likelihood of a profile at the nodes of a grid in the logarithms of its radii.

    A share q of the stars belongs to the cluster. With c_j and f_j the shares of cluster and field
    in ring j, and n_j the count there, the log likelihood relative to the field alone is

        sum_j n_j ln[1 + q (c_j / f_j - 1)].

    Attributes
    ----------
    log_radii : array of shape (n_radii, n_nodes)
    steps : array of shape (n_radii,)
        The spacing of the nodes.
    enclosed : array of shape (n_nodes, n_rings + 1)
        The profile's stars within each edge of the rings, for an amplitude of 1.
    n_observed : array of shape (n_nodes,)
        Those of them that lie in the observed area.
    cluster, field : arrays of shape (n_nodes, n_rings) and (n_rings,)
        c_j and f_j.
    share : array of shape (n_nodes,)
        The best q.
    drop : array of shape (n_nodes,)
        How far the log likelihood is below its maximum.
    """

    def __init__(
        self, cells: Cells, model: Enclosed, box: Floats, nodes: int, least_share: float
    ) -> None:
        """Lay so many nodes along each side of `box`, whose rows are ranges of log radii."""
        axes = np.meshgrid(*(np.linspace(low, high, nodes) for low, high in box))
        self.log_radii = np.array([axis.ravel() for axis in axes])
        self.steps = np.diff(box)[:, 0] / (nodes - 1)

        self.enclosed = model(cells.edges, *np.exp(self.log_radii)[..., None])
        in_rings = cells.observed_part(self.enclosed)
        self.n_observed = np.maximum(in_rings.sum(axis=1), np.finfo(float).tiny)
        self.cluster = in_rings / self.n_observed[:, None]
        self.field = cells.ring_field / cells.areas.sum()

        has_stars = cells.ring_counts > 0
        counts = cells.ring_counts[has_stars]
        contrast = self.cluster[:, has_stars] / self.field[has_stars] - 1
        self.share = np.maximum(_best_share(contrast, counts), least_share)
        log_likelihood = np.log1p(self.share[:, None] * contrast) @ counts
        log_likelihood[~in_rings.any(axis=1)] = -np.inf
        self.drop = log_likelihood.max() - log_likelihood

    def closer_box(self, limits: Floats) -> Floats:
        """Return a box about the likely nodes, with a margin of one step, within some limits."""
        threshold = max(2 * ONE_SIGMA, np.sort(self.drop)[FEWEST_NODES - 1])
        likely = self.log_radii[:, self.drop <= threshold]
        box = np.column_stack([likely.min(axis=1) - self.steps, likely.max(axis=1) + self.steps])
        return np.clip(box, limits[:, :1], limits[:, 1:])


def _best_share(contrast: Floats, counts: Floats) -> Floats:
    """Maximise sum_j n_j ln(1 + q contrast_j) over q for each row, by bisection on its slope."""
    share = np.full(len(contrast), 0.5)
    for halving in range(2, BISECTIONS + 2):
        slope = (contrast / (1 + share[:, None] * contrast)) @ counts
        share += np.sign(slope) / 2**halving
    return share


def _fit(cells: Cells, model: Enclosed, ranges: Floats, least_share: float) -> RingFit:
    """Zoom in on the maximum, and read the intervals off a last, finer grid."""
    box = limits = np.log(ranges * cells.edges[-1])
    for _ in range(MOST_ZOOMS):
        previous = box
        box = _LikelihoodGrid(cells, model, box, SEARCH_NODES, least_share).closer_box(limits)
        if (np.diff(box) > SETTLED * np.diff(previous)).all():
            break
    grid = _LikelihoodGrid(cells, model, box, FINAL_NODES, least_share)

    # The nodes of the 68% region, the best first.
    likely = np.flatnonzero(grid.drop <= ONE_SIGMA)
    likely = likely[np.argsort(grid.drop[likely])]
    best, total = likely[0], cells.counts.sum()

    radii = map(_radius, grid.log_radii[:, likely], grid.steps, limits[:, 1])
    halves = np.array([np.interp(row[-1] / 2, row, cells.edges) for row in grid.enclosed[likely]])
    return RingFit(
        radii=tuple(radii),
        best_radii=np.exp(grid.log_radii[:, best]),
        amplitude=total * grid.share[best] / grid.n_observed[best],
        background=total * (1 - grid.share[best]) / cells.areas.sum(),
        n_members=_n_members(grid, likely, total, least_share),
        r_half=Estimate(halves[0], halves.min(), halves.max()),
        cluster_counts=total * grid.share[best] * grid.cluster[best],
    )


def _radius(log_values: Floats, step: float, log_limit: float) -> Estimate:
    """Return a radius from its values at the likely nodes. One at the upper limit is infinite."""
    logs = np.array([log_values[0], log_values.min() - step / 2, log_values.max() + step / 2])
    return Estimate(*np.exp(np.where(logs > log_limit - step / 4, np.inf, logs)))


def _n_members(grid: _LikelihoodGrid, likely: Ints, total: float, least_share: float) -> Estimate:
    """Return the number of members within the last ring, observed or not."""
    per_observed = grid.enclosed[likely, -1] / grid.n_observed[likely]
    members = total * grid.share[likely] * per_observed

    # At each node, what is left of the allowed drop lets the amplitude move by some of its error.
    errors = _member_error(grid.cluster[likely], grid.field, grid.share[likely], total)
    errors = np.minimum(errors, np.hypot(np.sqrt(total), (1 - least_share) * total))
    leeway = np.sqrt(1 - grid.drop[likely] / ONE_SIGMA) * per_observed * errors
    best = members[0]
    reach = np.array([best - (members - leeway).min(), (members + leeway).max() - best])

    # That is the error of the expected number. The actual number lacks its Poisson scatter.
    below, above = np.sqrt(np.maximum(reach**2 - best, 0))
    return Estimate(best, max(best - below, 0), best + above)


def _member_error(cluster: Floats, field: Floats, share: Floats, total: float) -> Floats:
    """Return the error of the number of members seen, q N, at some nodes.

    Its variance is N q^2 from the total, plus N / I from the share, where the Fisher information of
    one star is I = sum_j (c_j - f_j)^2 / [f_j + q (c_j - f_j)].
    """
    cluster, field = cluster[:, field > 0], field[field > 0]
    mixture = field + share[:, None] * (cluster - field)
    information = ((cluster - field) ** 2 / mixture).sum(axis=1)
    return np.sqrt(total * (share**2 + 1 / np.maximum(information, 1 / total)))
