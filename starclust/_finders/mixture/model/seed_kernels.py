"""The loops that try a round cluster on each seed, for numba."""

import math
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.features import SeedScores
from starclust._parallel.jit import compiled, inline, subroutine

#: A seed is tried with this many radii, each half the one before. The smallest holds about one of
#: the 4^5 stars that the seed is compared with.
_N_RADII = 5
#: A star matches a seed within this chi^2, which in three dimensions holds 97% of the members.
_MATCHING_CHI2 = 9.0


class Blocks(NamedTuple):
    """How some stars are gathered into compact blocks on the sky.

    Attributes
    ----------
    size
        The number of stars in a block. Star i is in block i // size.
    neighbors
        The blocks nearest to each, itself among them, shape (n_blocks, n_neighbors).
    reach
        The radius of the disc that those fill, shape (n_blocks,).
    """

    size: int
    neighbors: Ints
    reach: Floats


class SeedStars(NamedTuple):
    """The astrometry of n stars. They run along the last axis, so that the loops are vectorised.

    Attributes
    ----------
    points
        Positions in the plane, shape (2, n).
    values, variances
        Proper motion and parallax, and the variances of their errors, shape (3, n).
    cluster_variances
        The variances of members' true values about those of this star, shape (3, n).
    """

    points: Floats
    values: Floats
    variances: Floats
    cluster_variances: Floats


class Workspace(NamedTuple):
    """Arrays for a kernel's own use, each with room for all the neighbours of a seed."""

    squared_radii: Floats
    ratios: Floats
    scratch: Floats
    places: Ints

    @classmethod
    def of_size(cls, n: int) -> "Workspace":
        """Return a workspace for n neighbours."""
        squared_radii, ratios, scratch = np.empty((3, n), dtype=np.float32)
        return cls(squared_radii, ratios, scratch, np.empty(n, dtype=np.uint32))


@inline
def _list_below(values: Floats, limit: float, places: Ints) -> int:
    """Write ``np.flatnonzero(values < limit)`` into `places`, and return its length.

    Every place is written, and kept only if it counts. That is quicker than an `if` whose outcome
    the processor cannot guess.
    """
    n = 0
    for j in range(len(values)):
        places[n] = j
        n += values[j] < limit
    return n


@subroutine
def _fit_plummer(work: Workspace, n: int, reach: float) -> tuple[float, float, float]:
    """Return the log likelihood ratio, the radius and the members of the best Plummer profile.

    The first `n` entries of `work` describe the stars around a seed: their squared distances R^2
    from it, and the ratios of c(t) to the density of stars expected there. For each radius a, the
    number of members N maximises

        ln L = sum of ln(1 + N odds) - N,    odds = ratio * p(R),

    where p(R) = a^2 (1 + a^2 / reach^2) / (pi (a^2 + R^2)^2) is normalised within the reach.
    """
    squared_radii, ratios, odds, _ = work
    best_log_ratio, best_radius, best_members = 0.0, reach / 2, 0.0
    radius = reach
    for _ in range(_N_RADII):
        radius /= 2
        a2 = radius * radius
        normalization = (a2 + a2 * a2 / (reach * reach)) / math.pi
        total = highest = second_highest = 0.0
        for j in range(n):
            odds[j] = ratios[j] * normalization / (a2 + squared_radii[j]) ** 2
            total += odds[j]
            second_highest = max(second_highest, min(highest, odds[j]))
            highest = max(highest, odds[j])

        # One star alone, which may be the seed's companion, is no cluster: it counts only as much
        # as the next. If the odds then sum to less than 1, the likeliest N is 0.
        if total - highest + second_highest <= 1:
            continue
        for j in range(n):
            odds[j] = min(odds[j], second_highest)

        # The steps of `component.best_n_members`, from a poor cluster.
        members = 8.0
        for _ in range(4):
            slope = curvature = 0.0
            for j in range(n):
                term = odds[j] / (1 + members * odds[j])
                slope += term
                curvature += term * term
            members = max(members + slope * (slope - 1) / curvature, members / 8)

        # Logarithms are slow, so take that of a product, each time before it would overflow.
        log_ratio, product = -members, 1.0
        for j in range(n):
            product *= 1 + members * odds[j]
            if product > 1e200:
                log_ratio, product = log_ratio + math.log(product), 1.0
        log_ratio += math.log(product)
        if log_ratio > best_log_ratio:
            best_log_ratio, best_radius, best_members = log_ratio, radius, members
    return best_log_ratio, best_radius, best_members


@compiled
def score_by_motion(
    start: int,
    stop: int,
    seeds: Ints,
    blocks: Blocks,
    stars: SeedStars,
    index: Ints,
    sampled_share: float,
    intensity: Floats,
    field_density: Floats,
    work: Workspace,
    out: SeedScores,
) -> None:
    """Try on each of ``seeds[start:stop]`` a cluster that moves as the seed does.

    `seeds` are indices into `stars`. These are a `sampled_share` of all the stars searched, among
    which each has an `index`. For all stars, `intensity` times `field_density` is the density that
    is already expected in position and astrometry. Correlations between errors are ignored.
    """
    points, values, variances, cluster_variances = stars
    chi2, n_stars = work.scratch, len(index)
    for s in range(start, stop):
        i = seeds[s]
        seed_x, seed_y, seed_z = values[0, i], values[1, i], values[2, i]
        own_x, own_y = cluster_variances[0, i], cluster_variances[1, i]
        own_z = cluster_variances[2, i]
        n_matches = 0
        for block in blocks.neighbors[i // blocks.size]:
            first = block * blocks.size
            near = slice(first, min(first + blocks.size, n_stars))
            x, y, z = values[0][near], values[1][near], values[2][near]
            var_x, var_y, var_z = variances[0][near], variances[1][near], variances[2][near]

            # This loop has no branch, so the processor takes several stars at once.
            has_match = False
            for j in range(len(x)):
                dx, dy, dz = x[j] - seed_x, y[j] - seed_y, z[j] - seed_z
                chi2[j] = (
                    dx * dx / (var_x[j] + own_x)
                    + dy * dy / (var_y[j] + own_y)
                    + dz * dz / (var_z[j] + own_z)
                )
                has_match |= chi2[j] < _MATCHING_CHI2
            if not has_match:
                continue

            n_in_block = _list_below(chi2[: len(x)], _MATCHING_CHI2, work.places)
            for j in work.places[:n_in_block]:
                other = first + j
                if other != i:
                    determinant = (var_x[j] + own_x) * (var_y[j] + own_y) * (var_z[j] + own_z)
                    gaussian = (1 - chi2[j] / 64) ** 32  # close to exp(-chi2 / 2), and quicker
                    star = index[other]
                    expected = sampled_share * intensity[star] * field_density[star]
                    work.ratios[n_matches] = gaussian / (math.sqrt(determinant) * expected)
                    east, north = points[0, other] - points[0, i], points[1, other] - points[1, i]
                    work.squared_radii[n_matches] = east * east + north * north
                    n_matches += 1
        best = _fit_plummer(work, n_matches, blocks.reach[i // blocks.size])
        out.log_likelihood_ratio[s], out.radius[s], out.n_members[s] = best


@compiled
def score_by_ratio(
    start: int,
    stop: int,
    seeds: Ints,
    blocks: Blocks,
    points: Floats,
    ratios: Floats,
    work: Workspace,
    out: SeedScores,
) -> None:
    """Try a cluster on each of ``seeds[start:stop]``, with the same features for all of them.

    `seeds` are indices into `points`, shape (n, 2). `ratios`, shape (n,), are as `_fit_plummer`
    takes them.
    """
    for s in range(start, stop):
        i = seeds[s]
        n_neighbors = 0
        for block in blocks.neighbors[i // blocks.size]:
            for j in range(block * blocks.size, min((block + 1) * blocks.size, len(points))):
                if j != i:
                    dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
                    work.squared_radii[n_neighbors] = dx * dx + dy * dy
                    work.ratios[n_neighbors] = ratios[j]
                    n_neighbors += 1
        best = _fit_plummer(work, n_neighbors, blocks.reach[i // blocks.size])
        out.log_likelihood_ratio[s], out.radius[s], out.n_members[s] = best
