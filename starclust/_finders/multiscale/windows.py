"""The discs and ellipses of the scan, and the search for their peaks on one level.

A window that holds n stars where the background gives mu is judged by the tail P(N >= n) of the
negative binomial distribution with the variance mu + v mu^2, expressed in Gaussian sigma. The
fractional variance v is that of the field's patches plus that of the background's own error.

That tail is too slow to work out for every window, so the search narrows them down in three steps:
by the Gaussian approximation, by the root of the deviance, and last by the tail itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from starclust._background.tails import deviance_root, significance
from starclust._base import Bools, Floats, Ints
from starclust._geometry.windows import WindowSums, ellipse, local_maxima
from starclust._parallel.threads import map_threads

# The radii and shapes were chosen by judgement. Run benchmarks/calibrate.py after changing them.

#: Window radii, in the pixels of a level: three to the octave, 4 * 2^(k/3).
RADII = (4.0, 5.04, 6.35)
#: The first level has no finer one below it, so it adds smaller radii. It has discs only.
_FIRST_RADII = (1.2, 1.7, 2.3, 3.1, *RADII)
#: For each axis ratio, its angles from the x axis. A thinner ellipse needs more of them.
_ANGLES = {
    1.0: (0.0,),
    2.0: tuple(np.pi * k / 4 for k in range(4)),
    3.2: tuple(np.pi * (k + 0.5) / 8 for k in range(8)),
}
#: A window with fewer stars is never reported. Chosen by judgement.
FEWEST_STARS = 5
#: The root of the deviance may fall short of the exact significance, so windows within this many
#: sigma of the threshold get the exact test too. Chosen by judgement.
_DEVIANCE_MARGIN = 0.3
#: Maps of more pixels than this are searched on several threads. It affects only the speed.
_WORTH_THREADS = 80_000


class Kernel(NamedTuple):
    """An ellipse with the area of a disc of `radius` pixels, at an `angle` from the x axis."""

    radius: float
    axis_ratio: float
    angle: float


#: ``kernel_mask(*kernel)`` marks a kernel's pixels in a square array with an odd side.
kernel_mask = cache(ellipse)


@dataclass(frozen=True)
class Window:
    """A kernel at one place in the field.

    Attributes
    ----------
    level
        The level of the pyramid that it was found on.
    kernel
        Its size and shape in the pixels of that level.
    center, radius
        Its (x, y) and its equal-area radius, in the units of the plane.
    scatter
        The field's fractional variance beyond Poisson, at this place and size.
    sigma
        Its significance, after the penalty for the angles that were tried.
    false_alarm
        The probability that a field without clusters has a window as remarkable.
    excess
        The number of its stars beyond the background.
    """

    level: int
    kernel: Kernel
    center: Floats
    radius: float
    scatter: float
    sigma: float
    false_alarm: float
    excess: float

    @property
    def semi_major_axis(self) -> float:
        """Half its length, in the units of the plane."""
        return float(self.radius * np.sqrt(self.kernel.axis_ratio))


@dataclass(frozen=True)
class KernelPeaks:
    """The places on a map where one `kernel` is the best of its radius, and peaks.

    `pixels` holds their rows and their columns. All arrays have the shape (n_peaks,), and the
    meaning that they have in `Window`.
    """

    kernel: Kernel
    pixels: tuple[Ints, Ints]
    sigma: Floats
    excess: Floats
    scatter: Floats


class _Candidates(NamedTuple):
    """Windows of one radius that may be significant; each array has the shape (n_candidates,)."""

    pixel: Ints  # the flat index of the centre
    kernel: Ints  # an index into the list of kernels
    counts: Floats  # n
    expected: Floats  # mu
    variance: Floats  # v


def best_windows(
    maps: tuple[Floats, Floats, Floats] | Floats,
    scatter: Callable[[float], Floats],
    first: bool,
    floor: float,
) -> list[KernelPeaks]:
    """Return the windows on one level that are local maxima of significance.

    At each radius and pixel, only the best shape counts.

    Parameters
    ----------
    maps
        The counts, their expectation and its error, each of the shape (n_rows, n_columns).
    scatter
        For a radius in pixels, it gives a map of the field's fractional variance beyond Poisson.
    first
        Whether this is the first level of the pyramid.
    floor
        The significance that a window must exceed.
    """
    counts, expected, expected_error = maps
    is_observed = expected > 0

    longest = _kernels(max(RADII), first)[-1]
    reach = len(kernel_mask(*longest)) // 2
    sums = WindowSums([counts, expected], reach)
    error_sums = WindowSums([expected_error], reach) if expected_error.any() else None

    def search(radius: float) -> list[KernelPeaks]:
        kernels = _kernels(radius, first)
        scatter_map = scatter(radius)
        found = list(_candidates(kernels, sums, error_sums, is_observed, scatter_map, floor))
        if not found:
            return []
        candidates = _Candidates(*map(np.concatenate, zip(*found, strict=True)))
        return list(_peaks_among(candidates, kernels, scatter_map, floor))

    run = map_threads if is_observed.size > _WORTH_THREADS else map
    return [peaks for found in run(search, _FIRST_RADII if first else RADII) for peaks in found]


def window_sigma(kernel: Kernel, count: Floats, expected: Floats, variance: Floats) -> Floats:
    """Return the significance of counts in a kernel, after the penalty for its angles."""
    return _penalized(significance(count, expected, variance), _angle_penalty(kernel.axis_ratio))


def fractional_variance(expected: Floats, expected_error: Floats) -> Floats:
    """Return (error / expected)^2, which is 0 where nothing was observed."""
    return (expected_error / np.maximum(expected, np.float32(1e-9))) ** 2


def _kernels(radius: float, first: bool) -> list[Kernel]:
    """Return the kernels of one radius: the disc first, and the thinnest ellipses last."""
    axis_ratios = [1.0] if first else list(_ANGLES)
    return [Kernel(radius, ratio, angle) for ratio in axis_ratios for angle in _ANGLES[ratio]]


def _candidates(
    kernels: list[Kernel],
    sums: WindowSums,
    error_sums: WindowSums | None,
    is_observed: Bools,
    scatter: Floats,
    floor: float,
) -> Iterator[_Candidates]:
    """Yield, kernel by kernel, the windows that exceed `floor` in the Gaussian approximation.

    That is (n - mu) / sqrt(mu), which overstates a significance. So it can rule a window out, but
    not in.
    """
    # The fractional error of the background is smooth, so the disc's serves every shape.
    error_in_disc = error_sums(kernel_mask(*kernels[0]))[0] if error_sums else None

    for k, kernel in enumerate(kernels):
        count, expected = sums(kernel_mask(*kernel))  # each (n_rows, n_columns)
        if k == 0:
            expected_in_disc = expected

        # Compare squares, with the sign of the excess, which spares a root for every pixel.
        signed_square = count - expected
        signed_square *= np.abs(signed_square)
        needed = np.float32(floor**2 + _angle_penalty(kernel.axis_ratio))
        is_high = signed_square > needed * expected
        has_enough = count > FEWEST_STARS - 0.5  # the sums are whole numbers only to rounding
        pixels = np.flatnonzero(is_high & has_enough & is_observed)
        if len(pixels) == 0:
            continue

        index = np.divmod(pixels, is_observed.shape[1])  # rows and columns
        variance = scatter[index].astype(float)
        if error_in_disc is not None:
            variance += fractional_variance(expected_in_disc[index], error_in_disc[index])
        yield _Candidates(
            pixel=pixels,
            kernel=np.full(len(pixels), k),
            counts=count[index].round().astype(float),
            expected=expected[index].astype(float),
            variance=variance,
        )


def _peaks_among(
    candidates: _Candidates, kernels: list[Kernel], scatter: Floats, floor: float
) -> Iterator[KernelPeaks]:
    """Yield the candidates that beat all others at their pixel and the eight around it."""
    map_shape = scatter.shape
    penalties = np.array([_angle_penalty(kernel.axis_ratio) for kernel in kernels])

    # Rank them by the root of the deviance, with a continuity correction of half a star.
    rough_sigma = deviance_root(candidates.counts - 0.5, candidates.expected, candidates.variance)
    rough_sigma = _penalized(rough_sigma, penalties[candidates.kernel])

    # Map the best shape at each pixel, and keep the local maxima of that map.
    best = np.zeros(map_shape)
    np.maximum.at(best.ravel(), candidates.pixel, rough_sigma)
    is_maximum = np.zeros(map_shape, dtype=bool)
    is_maximum[local_maxima(best, floor - _DEVIANCE_MARGIN)] = True
    is_best_shape = rough_sigma == best.ravel()[candidates.pixel]
    kept = np.flatnonzero(is_best_shape & is_maximum.ravel()[candidates.pixel])
    peaks = _Candidates._make(values[kept] for values in candidates)

    # Only these few need the exact tail.
    sigma = significance(peaks.counts, peaks.expected, peaks.variance)
    sigma = _penalized(sigma, penalties[peaks.kernel])
    is_significant = sigma > floor
    excess = peaks.counts - peaks.expected

    for k in np.unique(peaks.kernel[is_significant]):
        chosen = is_significant & (peaks.kernel == k)
        index = np.divmod(peaks.pixel[chosen], map_shape[1])
        yield KernelPeaks(kernels[k], index, sigma[chosen], excess[chosen], scatter[index])


@cache
def _angle_penalty(axis_ratio: float) -> float:
    """Return 2 ln(n_angles): what a window loses in sigma^2 for the angles that are tried.

    This is a Bonferroni correction. Each axis ratio has an equal share of the false alarms, divided
    among its angles, and a Gaussian tail goes as exp(-sigma^2 / 2).
    """
    return 2 * float(np.log(len(_ANGLES[axis_ratio])))


def _penalized(sigma: Floats, penalty: float | Floats) -> Floats:
    """Return sqrt(sigma^2 - penalty), or 0 for a deficit or where the penalty is the greater."""
    return np.sqrt(np.maximum(sigma * np.abs(sigma) - penalty, 0))
