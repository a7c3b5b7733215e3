"""Pair each peak of a map with the saddle at which it joins a higher one.

Imagine the map under water, and let the water fall. Each peak comes up as an island, and where two
islands meet, the one with the lower peak ends: that place is its saddle. This is the merge tree of
persistent homology (Chazal et al. 2013).

To follow every pixel in Python would be slow. So the pixels are first gathered into basins, by the
summit that they climb to, and only the highest pass between each two basins is followed.

Below, "pixels" are those above 0, in a flat array, and indices refer to that array.
"""

import numpy as np
from scipy import ndimage

from starclust._base import Bools, Floats, Ints

#: The saddle of a peak that meets no higher one above 0.
NO_SADDLE = -1

#: Steps in rows and columns to a pixel's eight neighbours and itself, in the order of memory.
_NEIGHBORS = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)]


def merge_tree(image: Floats, is_wanted: Bools) -> tuple[Ints, Ints]:
    """Return the flat indices in `image` of the peaks in wanted pixels, and of their saddles.

    Both arguments have the shape (n_rows, n_columns), and both results (n_peaks,).
    """
    # Leave out the islands that have no wanted pixel at all.
    is_positive = image > 0
    islands, n_islands = ndimage.label(is_positive, np.ones((3, 3)))
    has_wanted = np.bincount(islands[is_wanted & is_positive], minlength=n_islands + 1) > 0
    pixels = np.flatnonzero(has_wanted.take(islands))
    heights = image.ravel()[pixels]

    layout = _PaddedMap(pixels, image.shape)
    summit_of = _climb(layout, heights)
    summits = np.flatnonzero(summit_of == np.arange(len(pixels)))
    passes, ends = _highest_passes(summit_of, heights, *_borders(layout, summit_of))
    saddles = _join_basins(heights[summits], pixels[passes], np.searchsorted(summits, ends))

    peaks = pixels[summits]
    is_chosen = is_wanted.ravel()[peaks]
    return peaks[is_chosen], saddles[is_chosen]


class _PaddedMap:
    """A flattened map with a border of one pixel, in which every neighbour is a fixed step away.

    Attributes
    ----------
    places : ndarray of shape (n_pixels,)
        Where each of the pixels lies in it.
    steps : ndarray of shape (9,)
        The steps to the `_NEIGHBORS`, in rising order.
    pixel_at : ndarray
        For each place, the index of the pixel there, or -1.
    """

    def __init__(self, pixels: Ints, shape: tuple[int, ...]) -> None:
        n_rows, n_columns = shape
        row_length = n_columns + 2
        self._size = (n_rows + 2) * row_length
        self.places = pixels + 2 * (pixels // n_columns) + row_length + 1
        self.steps = np.array([down * row_length + right for down, right in _NEIGHBORS])
        self.pixel_at = self.spread(np.arange(len(pixels), dtype=np.int32), elsewhere=-1)

    def spread(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """Return the flat map that has one of the `values` at each pixel."""
        image = np.full(self._size, elsewhere, dtype=values.dtype)
        image[self.places] = values
        return image


def _climb(layout: _PaddedMap, heights: Floats) -> Ints:
    """Return the summit that each pixel reaches by steepest ascent, in the shape (n_pixels,)."""
    # Find the first of the highest neighbours of every place, by shifting the whole map. Element i
    # of these arrays belongs to the place whose first neighbour is i.
    image = layout.spread(heights, elsewhere=-np.inf)
    shifts = layout.steps - layout.steps[0]
    n_places = len(image) - shifts[-1]
    highest = image[:n_places].copy()
    direction = np.zeros(n_places, np.uint8)
    for k, shift in enumerate(shifts[1:], start=1):
        neighbor = image[shift : shift + n_places]
        np.maximum(direction, (neighbor > highest) * np.uint8(k), out=direction)
        np.maximum(highest, neighbor, out=highest)

    uphill = layout.steps.take(direction.take(layout.places + layout.steps[0]))
    reached = layout.pixel_at.take(layout.places + uphill)

    # Pointer jumping: each round doubles the number of steps taken, and a summit leads to itself.
    while True:
        farther = reached.take(reached)
        if np.array_equal(farther, reached):
            return reached
        reached = farther


def _borders(layout: _PaddedMap, summit_of: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of adjacent pixels in different basins, as two arrays of (n_pairs,)."""
    basin = layout.spread(summit_of, elsewhere=-1)
    is_pixel = basin >= 0
    first, second = [], []
    for step in -layout.steps[layout.steps < 0]:  # half of the directions meet each pair once
        differs = basin[step:] != basin[:-step]
        places = np.flatnonzero(differs & is_pixel[step:] & is_pixel[:-step])
        first.append(layout.pixel_at[places + step])
        second.append(layout.pixel_at[places])
    return np.concatenate(first), np.concatenate(second)


def _highest_passes(
    summit_of: Ints, heights: Floats, first: Ints, second: Ints
) -> tuple[Ints, Ints]:
    """Return the highest pass between each two basins that touch, and their two summits.

    A pass is the lower pixel of a pair, `first` and `second`, across the border. The results have
    the shapes (n_passes,) and (2, n_passes), and begin with the highest pass.
    """
    passes = np.where(heights[first] < heights[second], first, second)
    downhill = np.argsort(-heights[passes])
    passes = passes[downhill]
    one, other = summit_of[first[downhill]], summit_of[second[downhill]]
    ends = np.array([np.minimum(one, other), np.maximum(one, other)], dtype=np.int64)

    # Keep the first pass of each pair of summits. np.unique would do so by a slower, stable sort.
    pair = ends[0] * len(heights) + ends[1]
    by_pair = np.argsort(pair)
    run_starts = np.flatnonzero(np.diff(pair[by_pair], prepend=-1))
    kept = np.sort(np.minimum.reduceat(by_pair, run_starts))
    return passes[kept], ends[:, kept]


def _join_basins(summit_heights: Floats, passes: Ints, ends: Ints) -> Ints:
    """Return for each summit the pass at which it joins a higher one, by union and find.

    `passes` are in the order of falling height. `ends`, of the shape (2, n_passes), numbers the two
    summits that each lies between.
    """
    heights = summit_heights.tolist()
    parent = list(range(len(heights)))
    saddles = np.full(len(heights), NO_SADDLE)

    def highest_on_island(summit: int) -> int:
        while parent[summit] != summit:
            parent[summit] = parent[parent[summit]]  # shorten the path for the next time
            summit = parent[summit]
        return summit

    for saddle, one, other in zip(passes.tolist(), *ends.tolist(), strict=True):
        one, other = highest_on_island(one), highest_on_island(other)
        if one != other:
            lower, higher = (one, other) if heights[one] < heights[other] else (other, one)
            parent[lower] = higher
            saddles[lower] = saddle
    return saddles
