"""King and Gaussian fits to counts in rings, by Poisson likelihood.

The likelihood of a King profile is far from Gaussian: the tidal radius often has no upper limit.
It is therefore mapped on a grid of radii, with amplitude and background at their best at each
node, and an interval is the range of a quantity over the nodes within 1/2 of the maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from starclust._base import Floats
from starclust.analysis._polar_counts import Cells

# The log-likelihood drops by this much at the ends of a 68.3% interval.
ONE_SIGMA = 0.5
# Nodes along each axis while closing in on the maximum, and on the last grid.
SEARCH_NODES, FINAL_NODES = 24, 56
MOST_ZOOMS = 8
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
    """Integrate the profile of King (1962), with the core no larger than the tidal radius."""
    x, edge = (np.minimum(r, tidal) / core) ** 2, 1 + (tidal / core) ** 2
    within = np.log1p(x) - 4 * x / (np.sqrt(1 + x) + 1) / np.sqrt(edge) + x / edge
    return np.where(core <= tidal, np.pi * core**2 * within, 0)


def _gaussian(r: Floats, sigma: Floats) -> Floats:
    return -2 * np.pi * sigma**2 * np.expm1(-((r / sigma) ** 2) / 2)


def fit_king(cells: Cells, least_share: float) -> RingFit:
    """Fit core and tidal radius, with at least this share of the stars in the cluster."""
    return _fit(cells, _king, np.array([CORE_RANGE, TIDAL_RANGE]), least_share)


def fit_gaussian(cells: Cells, least_share: float) -> RingFit:
    """Fit the standard deviation."""
    return _fit(cells, _gaussian, np.array([CORE_RANGE]), least_share)


class _Map:
    """The likelihood on a grid that spans `box`, whose rows are ranges of log radii."""

    def __init__(
        self, cells: Cells, model: Enclosed, box: Floats, nodes: int, least_share: float
    ) -> None:
        axes = np.meshgrid(*(np.linspace(low, high, nodes) for low, high in box))
        self.steps = np.diff(box)[:, 0] / (nodes - 1)
        self.log_radii = np.array([axis.ravel() for axis in axes])
        self.enclosed = model(cells.edges, *np.exp(self.log_radii)[..., None])
        cluster = cells.observed_part(self.enclosed)
        self.seen = np.maximum(cluster.sum(axis=1), np.finfo(float).tiny)
        self.cluster = cluster / self.seen[:, None]
        self.field = cells.ring_field / cells.areas.sum()

        filled = cells.ring_counts > 0
        counts, field = cells.ring_counts[filled], self.field[filled]
        contrast = self.cluster[:, filled] / field - 1
        self.share = np.full(len(contrast), 0.5)
        for halving in range(2, BISECTIONS + 2):
            slope = (contrast / (1 + self.share[:, None] * contrast)) @ counts
            self.share += np.sign(slope) / 2**halving
        self.share = np.maximum(self.share, least_share)
        self.log_likelihood = np.log1p(self.share[:, None] * contrast) @ counts
        self.log_likelihood[~cluster.any(axis=1)] = -np.inf
        self.drop = self.log_likelihood.max() - self.log_likelihood

    def closer_box(self, limits: Floats) -> Floats:
        """Bound the likely nodes; keep a few even where the peak is sharper than the grid."""
        likely = self.log_radii[:, self.drop <= max(2 * ONE_SIGMA, np.sort(self.drop)[8])]
        box = np.column_stack([likely.min(axis=1) - self.steps, likely.max(axis=1) + self.steps])
        return np.clip(box, limits[:, :1], limits[:, 1:])


def _fit(cells: Cells, model: Enclosed, ranges: Floats, least_share: float) -> RingFit:
    box = limits = np.log(ranges * cells.edges[-1])
    for _ in range(MOST_ZOOMS):
        previous, box = box, _Map(cells, model, box, SEARCH_NODES, least_share).closer_box(limits)
        if (np.diff(box) > 0.7 * np.diff(previous)).all():
            break
    grid = _Map(cells, model, box, FINAL_NODES, least_share)
    inside = np.flatnonzero(grid.drop <= ONE_SIGMA)
    inside = inside[np.argsort(grid.drop[inside])]
    best, total = inside[0], cells.counts.sum()

    radii = []
    for logs, step, top in zip(grid.log_radii[:, inside], grid.steps, limits[:, 1], strict=True):
        ends = np.array([logs[0], logs.min() - step / 2, logs.max() + step / 2])
        radii.append(Estimate(*np.exp(np.where(ends > top - step / 4, np.inf, ends))))

    enclosed = grid.enclosed[inside]
    halves = np.array([np.interp(row[-1] / 2, row, cells.edges) for row in enclosed])
    whole = enclosed[:, -1] / grid.seen[inside]
    members = total * grid.share[inside] * whole
    # What is left of the drop allows the amplitude to move at fixed radii.
    slack = np.sqrt(1 - grid.drop[inside] / ONE_SIGMA)
    errors = _member_error(grid.cluster[inside], grid.field, grid.share[inside], total)
    errors = np.minimum(errors, np.hypot(np.sqrt(total), (1 - least_share) * total))
    leeway = slack * whole * errors
    reach = np.array([members[0] - (members - leeway).min(), (members + leeway).max() - members[0]])
    # That is the error of the expected number. The actual number lacks its Poisson scatter.
    below, above = np.sqrt(np.maximum(reach**2 - members[0], 0))
    return RingFit(
        radii=tuple(radii),
        best_radii=np.exp(grid.log_radii[:, best]),
        amplitude=total * grid.share[best] / grid.seen[best],
        background=total * (1 - grid.share[best]) / cells.areas.sum(),
        n_members=Estimate(members[0], max(members[0] - below, 0), members[0] + above),
        r_half=Estimate(halves[0], halves.min(), halves.max()),
        cluster_counts=total * grid.share[best] * grid.cluster[best],
    )


def _member_error(cluster: Floats, field: Floats, share: Floats, total: float) -> Floats:
    """Return the error of the number of members seen: that of their share, and of the total."""
    cluster, field = cluster[:, field > 0], field[field > 0]
    mixture = field + share[:, None] * (cluster - field)
    information = ((cluster - field) ** 2 / mixture).sum(axis=1)
    return np.sqrt(total * (share**2 + 1 / np.maximum(information, 1 / total)))
