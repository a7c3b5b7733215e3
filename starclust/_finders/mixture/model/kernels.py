"""The loops over stars, for numba. Symmetric 3 x 3 matrices are rows (xx, yy, zz, xy, xz, yz)."""

import math

from starclust._base import Floats, Ints
from starclust._parallel.jit import compiled, inline, subroutine

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]

#: A seed is tried with this many radii, each half the one before.
SEED_RADII = 5
#: A star is matched to a seed within this squared distance in errors, which holds 97% of members.
_MATCH = 9.0


@inline
def _inverse_of_sum(own: Floats, factor: float, more: Floats) -> tuple[Symmetric, float]:
    """Return the inverse and the determinant of ``factor * own + more``."""
    a, b, c = factor * own[0] + more[0], factor * own[1] + more[1], factor * own[2] + more[2]
    d, e, f = factor * own[3] + more[3], factor * own[4] + more[4], factor * own[5] + more[5]
    xx, xy, xz = b * c - f * f, e * f - c * d, d * f - b * e
    determinant = a * xx + d * xy + e * xz
    s = 1 / determinant
    yy, zz, yz = a * c - e * e, a * b - d * d, d * e - a * f
    return (s * xx, s * yy, s * zz, s * xy, s * xz, s * yz), determinant


@inline
def _times(m: Symmetric, x: float, y: float, z: float) -> Vector:
    return (
        m[0] * x + m[3] * y + m[4] * z,
        m[3] * x + m[1] * y + m[5] * z,
        m[4] * x + m[5] * y + m[2] * z,
    )


@compiled
def whiten(
    stars: Ints,
    values: Floats,
    errors: Floats,
    axes: Floats,
    mean: Floats,
    inflation: float,
    spread: Floats,
    out: Floats,
) -> None:
    """Compare stars with a cluster's `mean`: its motion in space, then its parallax.

    A column of `out` gets the squared distance, the determinant of the covariance, the offset
    multiplied by the inverse covariance, and that inverse.
    """
    for k, i in enumerate(stars):
        east, north = axes[i, 0], axes[i, 1]
        x = values[i, 0] - (east[0] * mean[0] + east[1] * mean[1] + east[2] * mean[2])
        y = values[i, 1] - (north[0] * mean[0] + north[1] * mean[1] + north[2] * mean[2])
        z = values[i, 2] - mean[3]
        inverse, determinant = _inverse_of_sum(errors[i], inflation, spread)
        pull = _times(inverse, x, y, z)
        out[0, k], out[1, k] = x * pull[0] + y * pull[1] + z * pull[2], determinant
        for j in range(3):
            out[2 + j, k] = pull[j]
        for j in range(6):
            out[5 + j, k] = inverse[j]


@compiled
def gaussian_densities(
    start: int,
    stop: int,
    values: Floats,
    errors: Floats,
    means: Floats,
    spreads: Floats,
    out: Floats,
) -> None:
    """Fill `out` with each Gaussian's density at each star, without the powers of 2 pi."""
    for i in range(start, stop):
        for k in range(len(means)):
            x, y = values[i, 0] - means[k, 0], values[i, 1] - means[k, 1]
            z = values[i, 2] - means[k, 2]
            inverse, determinant = _inverse_of_sum(errors[i], 1.0, spreads[k])
            pull = _times(inverse, x, y, z)
            square = x * pull[0] + y * pull[1] + z * pull[2]
            out[i, k] = math.exp(-square / 2) / math.sqrt(determinant) if square < 60 else 0


@compiled
def gaussian_scores(
    values: Floats, errors: Floats, means: Floats, spreads: Floats, shares: Floats, out: Floats
) -> None:
    """Add to `out` the log likelihood's gradient by each mean, and twice that by its spread."""
    for i in range(len(values)):
        for k in range(len(means)):
            share = shares[i, k]
            if share < 1e-4:
                continue
            inverse, _ = _inverse_of_sum(errors[i], 1.0, spreads[k])
            x, y = values[i, 0] - means[k, 0], values[i, 1] - means[k, 1]
            x, y, z = _times(inverse, x, y, values[i, 2] - means[k, 2])
            outer = x * x, y * y, z * z, x * y, x * z, y * z
            out[k, 0] += share * x
            out[k, 1] += share * y
            out[k, 2] += share * z
            for j in range(6):
                out[k, 3 + j] += share * (outer[j] - inverse[j])


@subroutine
def _best_radius(squares: Floats, ratios: Floats, n: int, reach: float, work: Floats) -> Vector:
    """Return the highest log likelihood ratio of a Plummer profile, its radius and its members.

    `squares` are the squared distances of `n` stars from the centre, and `ratios` the density of a
    member's traits at each over the density of stars expected there.
    """
    best, radius = (0.0, reach / 2, 0.0), reach
    for _ in range(SEED_RADII):
        radius /= 2
        area = radius * radius
        scale = (area + area * area / (reach * reach)) / math.pi  # normalised within the reach
        total = strongest = second = 0.0
        for j in range(n):
            work[j] = ratios[j] * scale / (area + squares[j]) ** 2
            total += work[j]
            strongest, second = max(strongest, work[j]), max(second, min(strongest, work[j]))
        if total - strongest + second <= 1:
            continue
        for j in range(n):  # one star alone, which may be the seed's companion, is no cluster
            work[j] = min(work[j], second)
        members = 8.0
        for _ in range(4):  # Newton's method on the reciprocal of the slope, which is nearly linear
            slope = curvature = 0.0
            for j in range(n):
                term = work[j] / (1 + members * work[j])
                slope += term
                curvature += term * term
            members = max(members + slope * (slope - 1) / curvature, members / 8)
        score, product = -members, 1.0
        for j in range(n):
            product *= 1 + members * work[j]
            if product > 1e200:
                score, product = score + math.log(product), 1.0
        score += math.log(product)
        if score > best[0]:
            best = score, radius, members
    return best


@compiled
def score_seeds(
    start: int,
    stop: int,
    seeds: Ints,
    stars: Floats,
    index: Ints,
    blocks: Ints,
    reaches: Floats,
    share: float,
    intensity: Floats,
    field: Floats,
    size: int,
    work: Floats,
    out: Floats,
) -> None:
    """Score a cluster on each seed, with the seed's traits, against the stars of nearby blocks.

    The rows of `stars` are x, y, three traits, their three variances, and the three variances of a
    cluster seeded on the star. Its columns come in blocks of `size`, and `blocks` lists those near
    each. They are a `share` of all stars, in which each has an `index`. `intensity` times `field`
    is the density expected there. A row of `out` gets what `_best_radius` returns.
    """
    squares, ratios, distances = work[0], work[1], work[2]
    for s in range(start, stop):
        i = seeds[s]
        a, b, c = stars[2, i], stars[3, i], stars[4, i]
        va, vb, vc, n = stars[8, i], stars[9, i], stars[10, i], 0
        for block in blocks[i // size]:
            first = block * size
            near = slice(first, min(first + size, stars.shape[1]))
            ta, tb, tc = stars[2][near], stars[3][near], stars[4][near]
            ea, eb, ec = stars[5][near], stars[6][near], stars[7][near]
            for j in range(len(ta)):
                x, y, z = ta[j] - a, tb[j] - b, tc[j] - c
                distances[j] = x * x / (ea[j] + va) + y * y / (eb[j] + vb) + z * z / (ec[j] + vc)
            for j in range(len(ta)):
                if distances[j] < _MATCH and first + j != i:
                    volume = math.sqrt((ea[j] + va) * (eb[j] + vb) * (ec[j] + vc))
                    match = (1 - distances[j] / 64) ** 32  # close to exp(-distance / 2)
                    x, y = stars[0, first + j] - stars[0, i], stars[1, first + j] - stars[1, i]
                    squares[n] = x * x + y * y
                    star = index[first + j]
                    ratios[n] = match / (volume * share * intensity[star] * field[star])
                    n += 1
        out[s, 0], out[s, 1], out[s, 2] = _best_radius(
            squares, ratios, n, reaches[i // size], distances
        )


@compiled
def score_places(
    start: int,
    stop: int,
    seeds: Ints,
    points: Floats,
    ratios: Floats,
    blocks: Ints,
    reaches: Floats,
    size: int,
    work: Floats,
    out: Floats,
) -> None:
    """Do as `score_seeds` does, for stars whose `ratios` are the same for every seed."""
    squares, near = work[0], work[1]
    for s in range(start, stop):
        i, n = seeds[s], 0
        for block in blocks[i // size]:
            for j in range(block * size, min((block + 1) * size, len(points))):
                if j != i:
                    x, y = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
                    squares[n], near[n] = x * x + y * y, ratios[j]
                    n += 1
        out[s, 0], out[s, 1], out[s, 2] = _best_radius(
            squares, near, n, reaches[i // size], work[2]
        )


@compiled
def sequence_densities(
    values: Floats,
    variances: Floats,
    colors: Floats,
    magnitudes: Floats,
    shares: Floats,
    moduli: Floats,
    out: Floats,
) -> None:
    """Fill `out` as `Sequence.densities` describes, from points in the order of `magnitudes`."""
    for i in range(len(values)):
        across, along = 1 / math.sqrt(variances[i, 0]), 1 / math.sqrt(variances[i, 1])
        for m in range(len(moduli)):
            absolute = values[i, 1] - moduli[m]
            first, last = 0, len(magnitudes)
            while first < last:  # bisect for the first point within three standard deviations
                middle = (first + last) // 2
                if (absolute - magnitudes[middle]) * along > 3:
                    first = middle + 1
                else:
                    last = middle
            both = alone = 0.0
            for k in range(first, len(magnitudes)):
                down = (magnitudes[k] - absolute) * along
                if down > 3:
                    break
                weight = shares[m, k] * (1 - down * down / 32) ** 16  # close to a Gaussian
                aside = (colors[k] - values[i, 0]) * across
                alone += weight
                if abs(aside) < 5:
                    both += weight * math.exp(-aside * aside / 2)
            out[0, m, i] = both * across * along / (2 * math.pi)
            out[1, m, i] = alone * along / math.sqrt(2 * math.pi)
