"""Slide discs and ellipses of every size across the field, and count the stars in them.

This is the spatial scan statistic (Kulldorff 1997; Kulldorff et al. 2006 for ellipses). Each level
of the pyramid covers one octave in size. `windows` finds the peaks of significance on a level, and
`false_alarms` says how likely chance is to have made them.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from starclust._background import Background
from starclust._base import Floats
from starclust._field import separate_fields
from starclust._finders.multiscale.false_alarms import FalseAlarms
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._finders.multiscale.windows import (
    FEWEST_STARS,
    RADII,
    Kernel,
    Window,
    best_windows,
    fractional_variance,
    kernel_mask,
    window_sigma,
)

#: The largest windows have about this radius, as a share of the root of the field's area. Chosen by
#: judgement.
_LARGEST_RADIUS = 0.3
#: Parts of a map with an empty block of this many pixels between them are scanned apart. Derived:
#: no window reaches so far, since the longest semi-major axis is 6.35 sqrt(3.2) = 11.4 pixels.
_SEPARATING_BLOCK = 16


class Scan:
    """The windows whose false-alarm probability is at most `limit`.

    Attributes
    ----------
    pyramid : Pyramid
        The maps that were scanned.
    windows : list of Window
        The most significant first.
    centers, radii, false_alarms : ndarray
        Those of the windows, in the shapes (n_windows, 2), (n_windows,) and (n_windows,).
    """

    def __init__(self, pyramid: Pyramid, background: Background, limit: float) -> None:
        self.pyramid = pyramid
        self.limit = limit
        self._background = background

        n_levels = _count_levels(pyramid)
        self._chance = FalseAlarms(pyramid, background, n_levels)
        found: list[Window] = []
        for level, maps in enumerate(pyramid.levels[:n_levels]):
            floor = self._chance.threshold(limit, level)
            for rows, columns in separate_fields(maps.area, block=_SEPARATING_BLOCK):
                found += self._search_box(level, rows, columns, floor)

        self.windows = _best_first(found)
        self.centers = np.reshape([window.center for window in self.windows], (-1, 2))
        self.radii = np.array([window.radius for window in self.windows])
        self.false_alarms = np.array([window.false_alarm for window in self.windows])

    def _search_box(
        self, level: int, rows: slice, columns: slice, floor: float
    ) -> Iterator[Window]:
        """Yield the significant windows in a box of one level; none has under `floor` sigma."""
        grid = self.pyramid.levels[level].grid
        box = self.pyramid.levels[level].cropped(rows, columns)

        # The scatter is looked up by flat index on the finest level. It differs only between
        # separate fields, so where there is just one, any pixel stands for all.
        finest_pixels = np.zeros((1, 1), dtype=int)
        if len(self._background.subfields) > 1:
            finest_rows = np.arange(rows.start, rows.stop) * 2**level
            finest_columns = np.arange(columns.start, columns.stop) * 2**level
            row_length = self._background.density.shape[1]
            finest_pixels = finest_rows[:, None] * row_length + finest_columns

        def scatter(radius: float) -> Floats:
            variance = self._background.scatter(finest_pixels, radius * grid.pixel)
            return np.broadcast_to(variance, box.grid.shape)

        images = (box.counts, box.expected, box.expected_error)
        for peaks in best_windows(images, scatter, level == 0, floor):
            row, column = peaks.pixels
            centers = grid.to_plane(np.column_stack([column + columns.start, row + rows.start]))
            false_alarms = self._chance.probability(peaks.sigma, level)
            for k in np.flatnonzero(false_alarms <= self.limit):
                yield Window(
                    level=level,
                    kernel=peaks.kernel,
                    center=centers[k],
                    radius=peaks.kernel.radius * grid.pixel,
                    scatter=peaks.scatter[k],
                    sigma=peaks.sigma[k],
                    false_alarm=false_alarms[k],
                    excess=peaks.excess[k],
                )

    def recount(self, pyramid: Pyramid) -> list[Window]:
        """Return the windows that are still significant in other maps, the best first."""
        alike = defaultdict(list)
        for window in self.windows:
            alike[window.level, window.kernel].append(window)

        found = []
        for (level, kernel), windows in alike.items():
            centers = np.array([window.center for window in windows])
            count, expected, error = _sums_at(pyramid.levels[level], kernel, centers)
            has_enough = count >= FEWEST_STARS
            if not has_enough.any():
                continue

            scatter = np.array([window.scatter for window in windows])
            variance = scatter + fractional_variance(expected, error)
            sigma = window_sigma(kernel, count, expected, variance)
            false_alarms = self._chance.probability(sigma, level)
            excess = count - expected
            found += [
                replace(windows[k], sigma=sigma[k], false_alarm=false_alarms[k], excess=excess[k])
                for k in np.flatnonzero(has_enough & (false_alarms <= self.limit))
            ]
        return _best_first(found)


def _count_levels(pyramid: Pyramid) -> int:
    """Return how many levels have windows smaller than the largest that is wanted; at least 1."""
    largest_radius = _LARGEST_RADIUS * np.sqrt(pyramid.levels[-1].area.sum())
    largest_pixel = largest_radius / min(RADII)
    return max(1, sum(maps.grid.pixel < largest_pixel for maps in pyramid.levels))


def _best_first(windows: list[Window]) -> list[Window]:
    return sorted(windows, key=lambda window: -window.sigma)


def _sums_at(maps: Maps, kernel: Kernel, centers: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the count, its expectation and the error of that, in a kernel at some places.

    `centers` has the shape (n_windows, 2), and each result (n_windows,).
    """
    mask = kernel_mask(*kernel)
    row_offsets, column_offsets = np.array(np.nonzero(mask)) - len(mask) // 2
    center_columns, center_rows = maps.grid.to_pixel(centers).round().astype(int).T
    rows = center_rows[:, None] + row_offsets  # (n_windows, n_pixels)
    columns = center_columns[:, None] + column_offsets

    # A pixel beyond the edge is read from the opposite side, and then counts for nothing.
    n_rows, n_columns = maps.grid.shape
    is_on_map = (rows >= 0) & (rows < n_rows) & (columns >= 0) & (columns < n_columns)
    index = (rows % n_rows, columns % n_columns)

    def total(image: Floats) -> Floats:
        return np.sum(image[index] * is_on_map, axis=1)

    return total(maps.counts), total(maps.expected), total(maps.expected_error)
