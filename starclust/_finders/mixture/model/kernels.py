"""The densities of astrometry and photometry at many stars, as loops for numba.

A symmetric 3 x 3 matrix is stored as its six distinct elements, in the order of `XX` to `YZ`. The
axes x, y and z are the two components of proper motion and the parallax.
"""

import math
from typing import NamedTuple

from starclust._base import Floats, Ints
from starclust._parallel.jit import compiled, inline

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]

XX, YY, ZZ, XY, XZ, YZ = range(6)

#: Beyond this chi^2 a Gaussian is below 1e-13 of its peak, and is taken to be 0.
_LARGEST_CHI2 = 60
#: To save time, a star does not move a Gaussian that has less than this responsibility for it.
_LEAST_RESPONSIBILITY = 1e-4


class Residuals(NamedTuple):
    """How n stars differ from a cluster's mean, by r, given the scale matrix C of each star.

    Attributes
    ----------
    chi2
        r^T C^-1 r, shape (n,).
    determinant
        det C, shape (n,).
    weighted
        C^-1 r, shape (3, n).
    precision
        The distinct elements of C^-1, shape (6, n).
    """

    chi2: Floats
    determinant: Floats
    weighted: Floats
    precision: Floats


@inline
def _column(rows: Floats, k: int) -> Symmetric:
    """Return matrix k of an array of the shape (6, n), as numbers that the compiler can follow."""
    return rows[XX, k], rows[YY, k], rows[ZZ, k], rows[XY, k], rows[XZ, k], rows[YZ, k]


@inline
def _invert_sum(
    errors: Floats | Symmetric, inflation: float, spread: Floats | Symmetric
) -> tuple[Symmetric, float]:
    """Return the inverse and the determinant of ``inflation * errors + spread``."""
    xx = inflation * errors[XX] + spread[XX]
    yy = inflation * errors[YY] + spread[YY]
    zz = inflation * errors[ZZ] + spread[ZZ]
    xy = inflation * errors[XY] + spread[XY]
    xz = inflation * errors[XZ] + spread[XZ]
    yz = inflation * errors[YZ] + spread[YZ]

    # Cramer's rule: the inverse is the matrix of cofactors over the determinant.
    cofactor_xx = yy * zz - yz * yz
    cofactor_xy = xz * yz - zz * xy
    cofactor_xz = xy * yz - yy * xz
    determinant = xx * cofactor_xx + xy * cofactor_xy + xz * cofactor_xz
    scale = 1 / determinant
    inverse = (
        scale * cofactor_xx,
        scale * (xx * zz - xz * xz),
        scale * (xx * yy - xy * xy),
        scale * cofactor_xy,
        scale * cofactor_xz,
        scale * (xy * xz - xx * yz),
    )
    return inverse, determinant


@inline
def _times(matrix: Symmetric, x: float, y: float, z: float) -> Vector:
    """Return the product of a symmetric matrix and the vector (x, y, z)."""
    xx, yy, zz, xy, xz, yz = matrix
    return xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z


@inline
def _gaussian(chi2: float) -> float:
    """Return exp(-chi2 / 2) without a call of `exp`, which takes only one number at a time.

    It is exp(-y)^16384, where y is so small that three terms of the series are enough. The relative
    error is below 2e-5, and below 1e-7 within three sigma.
    """
    y = min(chi2, _LARGEST_CHI2) / (2 * 16384)
    return (1 - y + y * y / 2) ** 16384 * (chi2 < _LARGEST_CHI2)


@compiled
def member_residuals(
    stars: Ints,
    values: Floats,
    errors: Floats,
    axes: Floats,
    velocity: Floats,
    parallax: float,
    inflation: float,
    spread: Floats,
    out: Residuals,
) -> None:
    """Fill `out` with the residuals of some `stars`, for C = inflation * errors + spread.

    `values`, `errors` and `axes` are those of `Measurements`. `velocity`, shape (3,), is the
    cluster's motion through space in mas/yr, of which a star shows the parts along its own axes.
    """
    vx, vy, vz = velocity[0], velocity[1], velocity[2]
    for k, i in enumerate(stars):
        east, north = axes[i, 0], axes[i, 1]
        x = values[i, 0] - (east[0] * vx + east[1] * vy + east[2] * vz)
        y = values[i, 1] - (north[0] * vx + north[1] * vy + north[2] * vz)
        z = values[i, 2] - parallax
        precision, determinant = _invert_sum(errors[i], inflation, spread)
        weighted = _times(precision, x, y, z)
        out.chi2[k] = x * weighted[0] + y * weighted[1] + z * weighted[2]
        out.determinant[k] = determinant
        for axis in range(3):
            out.weighted[axis, k] = weighted[axis]
        for element in range(6):
            out.precision[element, k] = precision[element]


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
    """Fill rows `start` to `stop` of `out`, shape (n, n_gaussians), with Gaussian densities.

    For star i and Gaussian k the density is exp(-chi^2 / 2) / sqrt(det C), with the covariance
    C = errors[i] + spreads[k]. The shapes are (n, 3) for `values` and (n, 6) for `errors`. The
    Gaussians run along the last axis, so that the processor takes several at once: `means` has the
    shape (3, n_gaussians), and `spreads` (6, n_gaussians).
    """
    for i in range(start, stop):
        star_x, star_y, star_z = values[i, 0], values[i, 1], values[i, 2]
        error = _column(errors.T, i)
        for k in range(means.shape[1]):
            x, y, z = star_x - means[0, k], star_y - means[1, k], star_z - means[2, k]
            precision, determinant = _invert_sum(error, 1.0, _column(spreads, k))
            weighted = _times(precision, x, y, z)
            chi2 = x * weighted[0] + y * weighted[1] + z * weighted[2]
            out[i, k] = _gaussian(chi2) / math.sqrt(determinant)


@compiled
def gaussian_gradients(
    values: Floats,
    errors: Floats,
    means: Floats,
    spreads: Floats,
    responsibilities: Floats,
    by_mean: Floats,
    by_spread: Floats,
) -> None:
    """Add up the gradients of the log likelihood of a mixture of Gaussians.

    The arguments are as in `gaussian_densities`, but `means` and `spreads` have one Gaussian to a
    row, (n_gaussians, 3) and (n_gaussians, 6). With the responsibilities q, (n, n_gaussians),

        by_mean[k]   += sum over stars of q C^-1 r                      shape (n_gaussians, 3)
        by_spread[k] += sum over stars of q (C^-1 r r^T C^-1 - C^-1)    shape (n_gaussians, 6).

    The second is twice the gradient by the spread.
    """
    for i in range(len(values)):
        for k in range(len(means)):
            responsibility = responsibilities[i, k]
            if responsibility < _LEAST_RESPONSIBILITY:
                continue
            precision, _ = _invert_sum(errors[i], 1.0, spreads[k])
            x = values[i, 0] - means[k, 0]
            y = values[i, 1] - means[k, 1]
            z = values[i, 2] - means[k, 2]
            weighted = _times(precision, x, y, z)
            for axis in range(3):
                by_mean[k, axis] += responsibility * weighted[axis]
            wx, wy, wz = weighted
            outer = wx * wx, wy * wy, wz * wz, wx * wy, wx * wz, wy * wz
            for element in range(6):
                by_spread[k, element] += responsibility * (outer[element] - precision[element])


class LocalWeights(NamedTuple):
    """The weights of Gaussians, as a factor for a star's class times one for its pixel.

    Attributes
    ----------
    by_class, by_pixel
        Shapes (n_classes, n_gaussians) and (n_pixels, n_gaussians).
    classes, pixels
        Those of each star, shape (n,).
    """

    by_class: Floats
    by_pixel: Floats
    classes: Ints
    pixels: Ints


@compiled
def count_in_pixels(
    densities: Floats, weights: LocalWeights, in_field: Floats, observed: Floats, expected: Floats
) -> None:
    """Share out the stars, each counting `in_field`, among the Gaussians in their pixels.

    `observed` gets shares in proportion to the weights times the `densities`, (n, n_gaussians), and
    `expected` to the weights alone. Both have the shape (n_pixels, n_gaussians).
    """
    for i in range(len(densities)):
        pixel = weights.pixels[i]
        by_class, by_pixel = weights.by_class[weights.classes[i]], weights.by_pixel[pixel]
        total_weight = total_density = 0.0
        for k in range(len(by_class)):
            total_weight += by_class[k] * by_pixel[k]
            total_density += by_class[k] * by_pixel[k] * densities[i, k]
        per_weight = in_field[i] / total_weight
        per_density = in_field[i] / max(total_density, 1e-30)
        for k in range(len(by_class)):
            weight = by_class[k] * by_pixel[k]
            observed[pixel, k] += weight * densities[i, k] * per_density
            expected[pixel, k] += weight * per_weight


@compiled
def weighted_means(densities: Floats, weights: LocalWeights, out: Floats) -> None:
    """Fill `out`, shape (n,), with the weighted mean of each row of `densities`."""
    for i in range(len(densities)):
        by_class = weights.by_class[weights.classes[i]]
        by_pixel = weights.by_pixel[weights.pixels[i]]
        total_weight = total_density = 0.0
        for k in range(len(by_class)):
            total_weight += by_class[k] * by_pixel[k]
            total_density += by_class[k] * by_pixel[k] * densities[i, k]
        out[i] = total_density / total_weight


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
    """Sum Gaussians about the points of an isochrone, at each star and for each distance modulus.

    Parameters
    ----------
    values, variances
        The colour and the magnitude of each star, and their variances, shape (n, 2).
    colors, magnitudes
        The points of the isochrone, sorted by absolute magnitude, shape (n_points,).
    shares
        The share of the observed members at each point, shape (n_moduli, n_points).
    moduli
        The distance moduli, shape (n_moduli,).
    out
        Two arrays of the shape (n_moduli, n), which get the density in colour and magnitude, and
        that in magnitude alone.
    """
    joint_density, magnitude_density = out[0], out[1]
    for i in range(len(values)):
        color, magnitude = values[i, 0], values[i, 1]
        per_color_error = 1 / math.sqrt(variances[i, 0])
        per_magnitude_error = 1 / math.sqrt(variances[i, 1])
        for m in range(len(moduli)):
            absolute = magnitude - moduli[m]

            # Bisect for the first point within three standard deviations in magnitude.
            first, last = 0, len(magnitudes)
            while first < last:
                middle = (first + last) // 2
                if (absolute - magnitudes[middle]) * per_magnitude_error > 3:
                    first = middle + 1
                else:
                    last = middle

            joint = marginal = 0.0
            for k in range(first, len(magnitudes)):
                z_magnitude = (magnitudes[k] - absolute) * per_magnitude_error
                if z_magnitude > 3:
                    break
                # (1 - z^2 / 32)^16 is close to exp(-z^2 / 2), and quicker.
                weight = shares[m, k] * (1 - z_magnitude * z_magnitude / 32) ** 16
                marginal += weight
                z_color = (colors[k] - color) * per_color_error
                if abs(z_color) < 5:
                    joint += weight * math.exp(-z_color * z_color / 2)
            joint_density[m, i] = joint * per_color_error * per_magnitude_error / (2 * math.pi)
            magnitude_density[m, i] = marginal * per_magnitude_error / math.sqrt(2 * math.pi)
