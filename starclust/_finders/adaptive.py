"""An adaptively smoothed density map, for the finders that make no map of their own.

Gaussian kernels are tried from the narrowest upwards. At each width, the places where the kernel
holds enough stars are settled, and the rest are passed on to the next. Each star is spread once, by
the kernel that suits its own place, so the map adds up to the stars.
"""

from typing import NamedTuple

import numpy as np

from starclust._background import Background
from starclust._base import Floats
from starclust._field import Field
from starclust._geometry.grid import block_sum, expand, smooth

# All of these were chosen by judgement.

#: The kernel widens until it holds about this many stars. With fewer, chance lumps would sharpen
#: themselves, by earning narrower kernels than their surroundings.
_STARS_PER_KERNEL = 60
#: Fewer will do where they stand this many sigma above the background, as chance seldom lets them.
_SHARP_SIGMA = 4.5
#: A kernel's surroundings are seen through one so many times as wide.
_SURROUNDINGS = 4
#: Each kernel is 2 to this power times as wide as the one before.
_OCTAVES_PER_STEP = 2 / 3
#: From this width in pixels, the next kernel is applied to maps binned by 2.
_BINNING_WIDTH = 1.5
#: The widest kernel is about this share of the map.
_WIDEST = 1 / 4
#: The stars of a kernel are scaled up for what is unobserved, which keeps those at an edge from
#: drifting inwards; but as if at least this share were observed. Otherwise a corner would be
#: settled with a quarter of the stars, whose noise would outshine a faint cluster.
_LEAST_OBSERVED = 2 / 3


class _Maps(NamedTuple):
    """For each pixel, the stars counted, the share observed and the stars expected."""

    counts: Floats
    coverage: Floats
    expected: Floats

    def binned(self) -> "_Maps":
        """Return the maps in blocks of 2 pixels a side."""
        coverage = block_sum(self.coverage, 2) / 2**self.coverage.ndim
        return _Maps(block_sum(self.counts, 2), coverage, block_sum(self.expected, 2))


def adaptive_maps(field: Field, background: Background) -> tuple[Floats, Floats]:
    """Return the density, and its Poisson significance at the scale used in each place.

    Both are maps on the field's grid.
    """
    expected = background.density * field.coverage * field.grid.pixel_size
    maps = _Maps(field.counts, field.coverage, expected)
    per_pixel, significance = _smooth_from(1.0, maps, unsettled=field.counts)
    return per_pixel / np.float32(field.grid.pixel_size), significance


def _smooth_from(width: float, maps: _Maps, unsettled: Floats) -> tuple[Floats, Floats]:
    """Return the stars per pixel and their significance, from kernels of `width` pixels and wider.

    `unsettled` is a map of the stars that no narrower kernel has taken.
    """
    shape, ndim = maps.counts.shape, maps.counts.ndim
    observed = np.maximum(smooth(maps.coverage, width), 1e-6)
    significance, settled = _judge_kernel(width, maps, observed)
    if width > _WIDEST * max(shape) or settled[maps.coverage > 0].min() == 1:
        return smooth(unsettled, width) / observed, significance

    density = smooth(unsettled * settled, width) / observed
    unsettled = unsettled * (1 - settled)
    if width < _BINNING_WIDTH:
        wider_density, wider_sigma = _smooth_from(width * 2**_OCTAVES_PER_STEP, maps, unsettled)
    else:
        width_in_blocks = width * 2 ** (_OCTAVES_PER_STEP - 1)
        per_block, sigma = _smooth_from(width_in_blocks, maps.binned(), block_sum(unsettled, 2))
        wider_density = expand(per_block / 2**ndim, 2, shape)
        wider_sigma = expand(sigma, 2, shape)
    return density + wider_density, wider_sigma + settled * (significance - wider_sigma)


def _judge_kernel(width: float, maps: _Maps, observed: Floats) -> tuple[Floats, Floats]:
    """Return maps of a kernel's significance, and of the share of each pixel that it settles.

    `observed` is a map of the share of the kernel that lies in the footprint.
    """
    # A Gaussian average is as noisy as a count in this many pixels.
    n_pixels = np.float32((2 * np.sqrt(np.pi) * width) ** maps.counts.ndim)
    stars = smooth(maps.counts, width) * n_pixels
    significance = _anscombe_sigma(stars, smooth(maps.expected, width) * n_pixels)

    # Within a rich cluster any few stars stand above the background, but not above the others.
    surroundings = smooth(maps.counts, _SURROUNDINGS * width) * n_pixels
    sharpness = np.minimum(significance, _anscombe_sigma(stars, surroundings))

    # The share rises from 0 to 1 as the stars go from half of the wanted number to all of it, or
    # as the sharpness goes from 1 sigma under its limit to 1 sigma over.
    by_number = 2 * (stars / np.maximum(observed, _LEAST_OBSERVED)) / _STARS_PER_KERNEL - 1
    by_sharpness = (sharpness - _SHARP_SIGMA) / 2 + 0.5
    return significance, np.clip(np.maximum(by_number, by_sharpness), 0, 1)


def _anscombe_sigma(count: Floats, expected: Floats) -> Floats:
    """Return how many sigma a Poisson count lies above its expectation.

    Anscombe's transform, 2 sqrt(n + 3/8), makes it nearly Gaussian with unit variance.
    """
    return 2 * (np.sqrt(count + 3 / 8) - np.sqrt(expected + 3 / 8))
