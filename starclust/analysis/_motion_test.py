"""Test whether some stars crowd together in astrometry more than their surroundings do.

This is a scan statistic (Kulldorff 1997). Balls of several sizes are laid in the space of proper
motion and parallax without regard to which stars are inside the boundary. The ball with the least
likely share of inside stars is then compared with the same for shuffled labels, so nothing is
assumed about the field's distribution of motions or errors. A fragment of a larger cluster does not
pass, because its surroundings move with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from starclust._base import Bools, Floats, Ints

# The stars in a ball. These and the other numbers were chosen by judgement.
BALL_SIZES = (4, 8, 16, 32, 64, 128, 256)
# A ball holds at most this share of the stars: a cluster is a clump, not a shift of the field.
LARGEST_SHARE = 0.25
MOST_CENTERS = 600
SHUFFLES = 999
# Shuffling stops once this many have matched the data, which leaves the p-value exact (Besag &
# Clifford 1991) and good to 20%.
ENOUGH_MATCHES = 25
BATCH = 111
# The test needs at least this many stars on each side.
FEWEST_STARS = 5


@dataclass(frozen=True)
class ScanResult:
    """The chance of so strong a clump among field stars, and the inside stars that form it."""

    p_value: float
    stars: Ints


def scan(values: Floats, inside: Bools) -> ScanResult:
    """Look for a clump of `inside` rows among all rows of `values`, of shape (n, ndim)."""
    n, n_inside = len(values), int(inside.sum())
    if min(n_inside, n - n_inside) < FEWEST_STARS:
        return ScanResult(np.nan, np.flatnonzero(inside))

    # In random order, so that equal values are not taken up in an order related to position.
    rng = np.random.default_rng(0)
    order = rng.permutation(n)
    values, inside = values[order], inside[order]

    # A ball is a star's nearest neighbours, and so is made of shells from one size to the next.
    sizes = [k for k in BALL_SIZES if k <= max(LARGEST_SHARE * n, BALL_SIZES[0])]
    nearest = KDTree(values).query(values[:MOST_CENTERS], sizes[-1])[1]
    shells = [_membership(shell, n) for shell in np.split(nearest, sizes[:-1], axis=1)]
    tails = [_log_tail(k, n_inside, n) for k in sizes]

    def log_chances(labels: Floats) -> Floats:
        """Return each ball's log chance of so many inside stars: (n_sizes, n_centers, ...).

        `labels` is 1 for those inside, and has the shape (n,) or (n, n_shuffles).
        """
        counts = np.cumsum([shell @ labels for shell in shells], axis=0).astype(int)
        return np.array([tail[count] for tail, count in zip(tails, counts, strict=True)])

    labels = inside.astype(np.float32)
    observed = log_chances(labels)
    size, center = np.unravel_index(observed.argmin(), observed.shape)
    ball = nearest[center, : sizes[size]]
    clump = order[ball[inside[ball]]]

    # Bonferroni's bound holds too, and reaches below what shuffling can resolve.
    bound = observed.size * np.exp(observed.min())
    if bound < 1 / (SHUFFLES + 1):
        return ScanResult(bound, clump)

    # A shuffle matches the data if its least likely ball is as unlikely.
    matches = np.zeros(0, bool)
    while len(matches) < SHUFFLES:
        shuffled = rng.permuted(np.tile(labels, (BATCH, 1)), axis=1).T
        matches = np.append(matches, log_chances(shuffled).min(axis=(0, 1)) <= observed.min())
        if matches.sum() >= ENOUGH_MATCHES:
            n_shuffles = np.flatnonzero(matches)[ENOUGH_MATCHES - 1] + 1
            return ScanResult(ENOUGH_MATCHES / n_shuffles, clump)
    return ScanResult((matches.sum() + 1) / (len(matches) + 1), clump)


def _membership(members: Ints, n: int) -> csr_array:
    """Return a matrix with ones in the columns that each row of `members` lists."""
    starts = np.arange(len(members) + 1) * members.shape[1]
    return csr_array(
        (np.ones(members.size, np.float32), members.ravel(), starts), (len(members), n)
    )


def _log_tail(k: int, n_inside: int, n: int) -> Floats:
    """Return the log chance that k of n stars include at least 0, 1, ... k of the inside ones."""
    from scipy.stats import hypergeom

    exactly = hypergeom.logpmf(np.arange(k + 1), n, n_inside, k)  # its logsf is far slower
    return np.logaddexp.accumulate(exactly[::-1])[::-1]
