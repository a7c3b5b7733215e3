"""The significant peaks of the excess, at each of a series of smoothing widths.

The excess is smoothed with Gaussians at two widths to the octave. At each, a merge tree pairs every
peak with the saddle at which it joins a higher one (Chazal et al. 2013). A peak is kept if it
stands significantly above both its surroundings and that saddle.

Heights are excess densities: stars per unit area, beyond the background.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from starclust._background.tails import contrast_root, deviance_root
from starclust._base import Floats, Ints
from starclust._finders.multiscale.merge_tree import NO_SADDLE, merge_tree
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._geometry.grid import Grid, block_sum, blur

# These were chosen by judgement.

#: A peak stands this many sigma above its surroundings, which one place in 4,000 does by chance.
#: That is lenient, because the scan must confirm each peak too.
_PEAK_SIGMA = 3.5
#: Its likelihood ratio must also exceed this many times the number of places that it could have
#: had among the excess stars: a Bonferroni correction.
_ODDS = 25
#: In a list of members, peaks compete only by what they hold above this many times
#: `Pyramid.reference_density`. Otherwise the whole list, which has nothing around it, would be the
#: parent of every group.
ABOVE_REFERENCE = 3.5
#: The smoothing widths on a level of the pyramid, in its pixels.
_WIDTHS = (1.0, 2**0.5, 2.0)
#: The surroundings of a peak are sampled in this many directions.
_N_DIRECTIONS = 16

# These are derived.

#: The surroundings lie this many widths away. A Gaussian as wide as the kernel is sqrt(2) times as
#: wide once it is smoothed, and has faded there to exp(-9 / 4), or a tenth.
_SURROUNDINGS = 3
#: The width, in the new pixels, of the widest map of a level after it is binned by 2. The binning
#: adds the variance of two points a quarter of a new pixel from their mean.
_WIDTH_AFTER_BINNING = np.sqrt((_WIDTHS[-1] / 2) ** 2 + (1 / 4) ** 2)
#: A Gaussian average of width w is as noisy as a count in an area of 4 pi w^2, and its upper tail
#: as long as that of a count in 2 pi w^2. It is treated as a count in their mean, this times w^2.
_EFFECTIVE_AREA = 3 * np.pi


@dataclass(frozen=True)
class Peak:
    """A local maximum of the smoothed excess.

    Attributes
    ----------
    center, width
        Its (x, y), and the sigma of the smoothing, in the units of the plane.
    height
        The excess density there.
    floor
        That of its saddle or of its surroundings, whichever is higher.
    sigma
        Its significance against its surroundings.
    deviance
        Twice its log-likelihood ratio, less the least that any peak needs. The null hypothesis is
        its surroundings, or `ABOVE_REFERENCE` times the reference density if that is higher.
    parts
        The separate peaks that it has taken the place of, if there were several.
    """

    center: Floats
    width: float
    height: float
    floor: float
    sigma: float
    deviance: float
    parts: tuple["Peak", ...] = ()


class Smoothed(NamedTuple):
    """The stars counted, the stars expected and the area observed in each pixel, all smoothed.

    The maps have the shape of `grid`, and `width` is the sigma of the smoothing in its pixels.
    """

    grid: Grid
    width: float
    counts: Floats
    expected: Floats
    area: Floats


def height_lower_limit(height: float, sigma: float) -> float:
    """Return a lower limit to a height: `_PEAK_SIGMA` times its error, height / sigma, below."""
    return height * (1 - _PEAK_SIGMA / sigma)


def smoothed_maps(pyramid: Pyramid, finest: float = 0) -> Iterator[Smoothed]:
    """Yield the maps at every width from about `finest`, in the units of the plane, upwards.

    Each is made from the one before, so that coarse pixels add no noise of their own. The widths of
    successive Gaussians add in quadrature.
    """
    levels = pyramid.levels[pyramid.level_for(finest / _WIDTHS[-1]) :]
    images = [levels[0].counts, levels[0].expected, levels[0].area]
    width_so_far = 0.0
    for level in levels:
        for width in _WIDTHS:
            is_wanted = width * level.grid.pixel >= finest or width == _WIDTHS[-1]
            if is_wanted and width > width_so_far:
                extra_width = np.sqrt(width**2 - width_so_far**2)
                images = [blur(image, extra_width) for image in images]
                width_so_far = width
                yield Smoothed(level.grid, width, *images)
        images = [block_sum(image, 2) for image in images]
        width_so_far = _WIDTH_AFTER_BINNING


def significant_peaks(
    pyramid: Pyramid, maps: Smoothed, fewest: float, saddle_sigma: float
) -> list[Peak]:
    """Return the significant peaks at one width.

    Parameters
    ----------
    pyramid
        The field, for its scatter and its reference density.
    maps
        The field at this width.
    fewest
        The fewest stars, beyond the background, within the kernel's effective area.
    saddle_sigma
        How many sigma a peak must stand above its saddle.
    """
    grid = maps.grid
    width = maps.width * grid.pixel
    n_pixels = np.float32(_EFFECTIVE_AREA * maps.width**2)

    # Only a pixel that stands out from the plain background can hold a peak.
    excess_counts = maps.counts - maps.expected
    least_count = np.maximum(_PEAK_SIGMA * np.sqrt(n_pixels * maps.expected), np.float32(fewest))
    is_high = n_pixels * excess_counts > least_count
    if not is_high.any():
        return []

    # Where under half of the kernel is observed, a bare ratio would be mostly noise.
    area = np.maximum(maps.area, np.float32(grid.pixel_size / 2))
    excess = excess_counts / area

    # Locate the peaks. From here on, arrays have the shape (n_peaks,) or (n_peaks, 2).
    summits, saddles = merge_tree(excess, is_high)
    pixels, height = _refine_maxima(excess, summits)
    centers = grid.to_plane(pixels)
    saddle_height = np.where(saddles == NO_SADDLE, 0, excess.ravel()[saddles])
    surroundings = _surroundings(excess, maps.area / grid.pixel_size, pixels, maps.width)

    background = maps.expected.ravel()[summits] / area.ravel()[summits]
    kernel_area = n_pixels * area.ravel()[summits]
    scatter = pyramid.scatter(centers, 2 * width)  # a disc of 2 w is as noisy as the kernel

    def count_at(level: Floats) -> Floats:
        """Return the stars that each kernel holds if the excess density is `level`."""
        return (background + level) * kernel_area

    def sigma_above(level: Floats) -> Floats:
        """Return the significance of the peaks against a level, of which only the field varies."""
        field_share = background / np.maximum(background + level, 1e-30)
        return deviance_root(count_at(height), count_at(level), scatter * field_share**2)

    # Test against the surroundings. The clusters of a rich field have room for many chance peaks,
    # so the likelihood ratio, exp(sigma^2 / 2), must also beat the number of places in them.
    sigma = sigma_above(np.maximum(surroundings, pyramid.reference_density))
    n_places = pyramid.excess / count_at(height)
    needed_deviance = np.maximum(2 * np.log(np.maximum(_ODDS * n_places, 1)), _PEAK_SIGMA**2)
    is_significant = sigma > np.sqrt(needed_deviance)

    # Test against the saddle: on a level ridge, each of the two would hold half of their stars.
    dip_sigma = contrast_root(count_at(height), count_at(saddle_height), np.array(0.5))
    is_separate = dip_sigma > saddle_sigma

    null_level = np.maximum(surroundings, ABOVE_REFERENCE * pyramid.reference_density)
    deviance = np.maximum(sigma_above(null_level), _PEAK_SIGMA) ** 2 - _PEAK_SIGMA**2
    floor = np.maximum(saddle_height, surroundings)
    return [
        Peak(centers[k], width, height[k], floor[k], sigma[k], deviance[k])
        for k in np.flatnonzero(is_significant & is_separate)
    ]


def _surroundings(excess: Floats, coverage: Floats, pixels: Floats, width: float) -> Floats:
    """Return the interquartile mean of the excess on a circle about each peak; at least 0.

    Unlike the plain mean, it leaves out a neighbour. `excess` and `coverage`, the observed share of
    each pixel, are maps. `pixels` has the (x, y) of the peaks in the shape (n_peaks, 2).
    """
    angles = np.arange(_N_DIRECTIONS) * 2 * np.pi / _N_DIRECTIONS
    x, y = pixels.T
    columns = x + _SURROUNDINGS * np.cos(angles)[:, None] * width  # (n_directions, n_peaks)
    rows = y + _SURROUNDINGS * np.sin(angles)[:, None] * width
    is_observed = ndimage.map_coordinates(coverage, [rows, columns], order=1) > 0.5
    values = ndimage.map_coordinates(excess, [rows, columns], order=1)

    # Unobserved directions sort last, where their quantile is over 1.
    ordered = np.sort(np.where(is_observed, values, np.inf), axis=0)
    n_observed = np.maximum(is_observed.sum(axis=0), 1e-9)
    quantile = (np.arange(_N_DIRECTIONS)[:, None] + 0.5) / n_observed
    is_middle = np.abs(quantile - 0.5) <= 0.25
    mean = np.sum(ordered, axis=0, where=is_middle) / np.maximum(is_middle.sum(axis=0), 1)
    return np.maximum(mean, 0)


def _refine_maxima(image: Floats, summits: Ints) -> tuple[Floats, Floats]:
    """Return the (x, y) in pixels, and the heights, of the maxima at some flat indices.

    Along each axis, the parabola through the values a, b and c of three pixels peaks at

        shift = (c - a) / (2 (2 b - a - c)),

    and is higher than b there by shift (c - a) / 4. The shapes are (n_peaks, 2) and (n_peaks,).
    """
    n_rows, n_columns = image.shape
    row, column = np.divmod(summits, n_columns)
    middle = image[row, column].astype(float)

    def vertex(before: Floats, after: Floats) -> tuple[Floats, Floats]:
        curvature = 2 * middle - before - after
        shift = (after - before) / np.maximum(2 * curvature, 1e-300)
        return shift, shift * (after - before) / 4

    below, above = np.maximum(row - 1, 0), np.minimum(row + 1, n_rows - 1)
    left, right = np.maximum(column - 1, 0), np.minimum(column + 1, n_columns - 1)
    shift_y, rise_y = vertex(image[below, column], image[above, column])
    shift_x, rise_x = vertex(image[row, left], image[row, right])
    return np.column_stack([column + shift_x, row + shift_y]), middle + rise_y + rise_x
