"""Measures of the pixels around a peak, which tell a star from what only looks like one.

Each takes an image less its sky, the `Pixels` of n peaks and the FWHM of a star, and returns an
array of shape (n,).
"""

from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from starclust._base import Bools, Floats, Ints

#: The `roundness` that a star exceeds. It is 0.4 for a star trailed to twice its width, 0.3 for a
#: pair that is just not resolved, and 0 on a spike, a trail or an edge.
ROUNDEST_RIDGE = 0.3
#: The noise around one star is known to 20%, so only what exceeds this factor counts.
_NOISE_TOLERANCE = 1.2
#: A halo saturates before it is 400 times the sky, and so this many times as noisy.
_NOISIEST = 20


class Pixels(NamedTuple):
    """The row and the column of each of some peaks; it indexes an image."""

    rows: Ints
    columns: Ints


def windows(image: Floats, at: Pixels, reach: int, step: int = 1) -> Floats:
    """Return the square around each of n pixels, of shape (n, side, side), mirrored at edges."""
    views = sliding_window_view(np.pad(image, reach, "reflect"), (2 * reach + 1,) * 2)
    return views[..., ::step, ::step][at]


def local_noise(excess: Floats, noise: Floats, mask: Bools, at: Pixels, fwhm: float) -> Floats:
    """Return the map of the `noise` at each peak, raised where the pixels around it are noisier.

    The photon noise in the halo of a bright star covers too small an area to show in that map. It
    is measured from the second differences along both axes, which remove the smooth light.
    """
    grain = excess
    for axis in (0, 1):
        grain = ndimage.correlate1d(grain, [1, -2, 1], axis)
    grain = np.abs(grain) / noise
    typical = np.median(grain[::3, ::3][~mask[::3, ::3]])
    step = max(1, round(fwhm / 3))
    around = np.median(windows(grain, at, 5 * step, step), axis=(1, 2))
    ratio = around / typical if typical > 0 else np.ones(len(around))
    return noise[at] * np.clip(ratio / _NOISE_TOLERANCE, 1, _NOISIEST)


def median_height(excess: Floats, at: Pixels, fwhm: float) -> Floats:
    """Return the height of each peak, estimated from the median of its central 3 x 3 pixels.

    It is near zero for a cosmic ray, a few hot pixels, or the sky beside a dead column.
    """
    step = max(1, round(fwhm / 3))
    around = np.median(windows(excess, at, 4 * step, step), axis=(1, 2))
    middle = np.median(windows(excess, at, 1), axis=(1, 2)) - np.minimum(around, 0)
    # On average that median is the value at r = 1.3 pixels, where a Gaussian has fallen by the
    # factor 2^((2 r / fwhm)^2).
    return middle * 2 ** ((2 * 1.3 / fwhm) ** 2)


def roundness(excess: Floats, at: Pixels, fwhm: float) -> Floats:
    """Return the ratio of the principal curvatures at some peaks, whatever their direction.

    They are the eigenvalues of the smoothed image's Hessian, (xx + yy) / 2 +- hypot((xx - yy) / 2,
    xy), with the sign that makes them positive at a peak.
    """
    sigma = max(0.7 * fwhm * gaussian_fwhm_to_sigma, 0.8)
    reach = int(np.ceil(4 * sigma))
    impulse = np.pad([[1.0]], reach)
    # Second derivatives of a Gaussian: xx, yy and xy, in an array of shape (3, side, side).
    kernels = np.array(
        [
            ndimage.gaussian_filter(impulse, sigma, order, mode="constant")
            for order in ((0, 2), (2, 0), (1, 1))
        ]
    )
    kernels -= kernels.mean(axis=(1, 2), keepdims=True)
    xx, yy, xy = -np.tensordot(kernels, windows(excess, at, reach), ((1, 2), (1, 2)))
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    return (mean - spread) / np.maximum(mean + spread, 1e-30)
