"""Find the parts of an image that were filled in, not measured: borders, masks and plateaus."""

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from starclust._base import Bools, Floats

#: In pixels. Noise does not leave a square of this side at one value, and spreads it over about
#: 4.5 sigma.
_SQUARE = 7
#: One pixel in 9 of white noise is lower than its neighbours, and still one in 100 when the noise
#: is smoothed over 4 pixels. An image with fewer such minima has no noise.
_FEWEST_MINIMA = 0.01
#: Tile compression rounds to steps of a quarter of the noise (fpack) or a sixteenth (astropy). For
#: a file that was unpacked again, and so no longer states its step, this share of the noise is
#: assumed.
_ASSUMED_STEP = 1 / 3
#: In sigma. If the sky is this far above zero, none of its pixels falls to a third of that level.
_FAR_FROM_ZERO = 10
#: The median absolute difference of two Gaussian deviates, in sigma: sqrt(2) x 0.6745.
_MEDIAN_DIFFERENCE = 0.954


def padding(data: Floats, step: float = 0.0) -> Bools:
    """Return the areas of one value in a noisy image.

    Tile compression adds a random dither before it rounds, which spreads a border of zeros evenly
    over one `step` (Pence, White & Seaman 2010). Such areas count as one value.
    """
    noise = _pixel_noise(data)
    # Tiles have steps of their own, so the largest may come from a bright nebula. A step above
    # the noise would take real sky for a border.
    step = max(min(step, noise), _ASSUMED_STEP * noise) if noise else step

    # The fill value is 0, unless many pixels share a value far below it, such as -999.
    negative = data[data < -_FAR_FROM_ZERO * noise]
    is_negative_fill = len(negative) > _SQUARE**2 and mad_std(negative) < step
    fill = float(np.median(negative)) if is_negative_fill else 0.0
    is_near_fill = np.abs(data - fill) <= step / 2
    is_dithered = ndimage.grey_opening(is_near_fill, _SQUARE, mode="nearest")
    is_flat = is_dithered | _constant_areas(data) | _constant_edges(data, is_near_fill)
    if not is_flat.any():
        return is_flat

    # In a model without noise, or a sparse image of photons, a flat area is the sky itself.
    around = np.ones((3, 3), dtype=bool)
    around[1, 1] = False
    is_minimum = data < ndimage.minimum_filter(data, footprint=around)
    is_measured = ~is_flat & np.isfinite(data)
    has_noise = np.sum(is_minimum & is_measured) > _FEWEST_MINIMA * np.sum(is_measured)
    if not has_noise:
        return np.zeros_like(is_flat)

    # Compression gives a tile that is mostly padding a coarser step. So if the sky is far above the
    # fill value, extend the padding over the adjacent pixels that are close to that value.
    if np.median(data[is_measured]) - fill > _FAR_FROM_ZERO * noise:
        is_low = np.abs(data - fill) < _FAR_FROM_ZERO / 3 * noise
        is_flat |= ndimage.binary_propagation(is_flat & is_low, np.ones((3, 3)), mask=is_low)
    return is_flat


def _pixel_noise(data: Floats) -> float:
    """Return the noise of the pixels, even if up to three quarters of them are padding.

    It is measured in runs of 15 pixels, from the differences of neighbours.
    """
    length = 15
    rows = data[:: max(1, len(data) // 200)]
    differences = np.abs(np.diff(rows, axis=1))
    runs = differences[:, : differences.shape[1] // length * length].reshape(-1, length)
    scatter = np.median(runs, axis=1) / _MEDIAN_DIFFERENCE
    scatter = scatter[np.isfinite(scatter)]
    return float(np.quantile(scatter, 0.8)) if len(scatter) else 0.0


def _constant_areas(data: Floats) -> Bools:
    """Return the areas that hold a square of one value."""
    is_same = np.zeros(data.shape, dtype=bool)
    is_same[:-1, :-1] = (data[:-1, :-1] == data[1:, :-1]) & (data[:-1, :-1] == data[:-1, 1:])
    middles = ndimage.minimum_filter(is_same, _SQUARE, mode="nearest")
    if not middles.any():
        return middles
    return ndimage.maximum_filter(middles, _SQUARE + 2) & np.isin(data, np.unique(data[middles]))


def _constant_edges(data: Floats, is_near_fill: Bools) -> Bools:
    """Return the outer rows and columns that hold one value: a border too thin for a square."""

    def outer_lines(values: Floats, is_fill: Bools) -> Bools:
        is_constant = (values == values[:, :1]).all(axis=1) | is_fill.all(axis=1)
        from_start = np.logical_and.accumulate(is_constant)
        return from_start | np.logical_and.accumulate(is_constant[::-1])[::-1]

    return outer_lines(data, is_near_fill)[:, None] | outer_lines(data.T, is_near_fill.T)
