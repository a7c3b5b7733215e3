"""The counts and their expectation at every resolution.

Each level of the pyramid has pixels twice as wide as the one before. A window or a kernel of any
size is then only a few pixels across on some level, and costs no more than a small one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from starclust._background import Background
from starclust._base import Bools, Floats
from starclust._field import Field
from starclust._geometry.grid import Grid, block_sum

#: ``scatter(points, radius)`` is the field's fractional variance beyond Poisson, in discs of that
#: radius. `points` has the shape (n, 2), and the result (n,).
ScatterAt = Callable[[Floats, float], Floats]

#: The coarsest level is at most this many pixels across. Derived: that is the diameter of the
#: scan's largest disc, so no window could use a coarser one.
_COARSEST_SIDE = 12


@dataclass(frozen=True)
class Maps:
    """Four maps of the shape (n_rows, n_columns), all of which add up over pixels.

    Attributes
    ----------
    grid
        Their pixels.
    counts
        The number of stars.
    expected
        The number that the background alone would give.
    expected_error
        The standard error of `expected`. The errors of neighbouring pixels are fully correlated,
        so they add linearly and not in quadrature.
    area
        The area that was observed.
    """

    grid: Grid
    counts: Floats
    expected: Floats
    expected_error: Floats
    area: Floats

    @property
    def excess(self) -> Floats:
        """The number of stars beyond the background in each pixel; it may be negative."""
        return self.counts - self.expected

    @cached_property
    def centers(self) -> tuple[Floats, Floats]:
        """The x and y of the pixels, in the shapes (1, n_columns) and (n_rows, 1)."""
        x, y = self.grid.axes
        return x[None, :], y[:, None]

    def only(self, is_kept: Bools) -> "Maps":
        """Return the maps as if only some of their pixels had been observed."""
        return self._apply(lambda image: image * is_kept, self.grid)

    def binned(self) -> "Maps":
        """Return the maps summed over blocks of 2 by 2 pixels."""
        return self._apply(lambda image: block_sum(image, 2), self.grid.binned(2))

    def cropped(self, rows: slice, columns: slice) -> "Maps":
        """Return a view of a box of pixels."""
        first_pixel = np.array([columns.start, rows.start])
        corner = self.grid.to_plane(first_pixel - 0.5)
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        grid = Grid(tuple(corner), self.grid.pixel, shape)
        return self._apply(lambda image: image[rows, columns], grid)

    def _apply(self, operation: Callable[[Floats], Floats], grid: Grid) -> "Maps":
        """Apply an operation to each of the four maps; the results lie on `grid`."""
        images = (self.counts, self.expected, self.expected_error, self.area)
        return Maps(grid, *map(operation, images))


class Pyramid:
    """Maps whose pixels double in size from each level to the next.

    Attributes
    ----------
    levels : list of Maps
        The finest first.
    scatter : ScatterAt
        The field's fractional variance beyond Poisson.
    """

    def __init__(self, finest: Maps, scatter: ScatterAt) -> None:
        self.scatter = scatter
        self.levels = [finest]
        while max(self.levels[-1].grid.shape) > _COARSEST_SIDE:
            self.levels.append(self.levels[-1].binned())

    @classmethod
    def of_field(cls, field: Field, background: Background) -> "Pyramid":
        """Return the pyramid of a field and its background, in single precision."""
        area = field.coverage * np.float32(field.grid.pixel_size)
        expected = area * background.density
        expected_error = expected * np.sqrt(background.variance)
        images = (field.counts, expected, expected_error, area)
        finest = Maps(field.grid, *(image.astype(np.float32, copy=False) for image in images))

        def scatter(points: Floats, radius: float) -> Floats:
            return background.scatter(field.grid.index(points), radius)

        return cls(finest, scatter)

    @property
    def pixel(self) -> float:
        """The side of the finest pixels."""
        return self.levels[0].grid.pixel

    @cached_property
    def excess(self) -> float:
        """The number of stars beyond the background in the whole field; at least 0."""
        return max(float(self.levels[-1].excess.sum()), 0)

    @cached_property
    def reference_density(self) -> float:
        """The mean excess density, times the share of all stars that are in excess.

            reference density = (N_excess / area) (N_excess / N)

        It is near the mean density in a list of members, and near nothing in an ordinary field.
        In such a list it stands in for the background that the groups would otherwise lack.
        """
        coarsest = self.levels[-1]
        n_stars = max(float(coarsest.counts.sum()), 1)
        return self.excess**2 / n_stars / float(coarsest.area.sum())

    def level_for(self, pixel: float) -> int:
        """Return the coarsest level whose pixels are no wider than `pixel`, or else the finest."""
        n_doublings = int(np.log2(max(pixel / self.pixel, 1)))
        return min(n_doublings, len(self.levels) - 1)

    def cutout(self, center: Floats, reach: float | Floats, pixel: float) -> Maps:
        """Return the maps in a box about a point, with pixels no wider than `pixel` if possible.

        `center` is (x, y), and `reach` is half the side of the box: one length, or one for each
        axis. The box is cut to the field, but is always at least 2 by 2 pixels.
        """
        maps = self.levels[self.level_for(pixel)]
        n_pixels = np.array(maps.grid.shape[::-1])  # along x and y

        # The corners, in coordinates in which pixel k runs from k to k + 1.
        low, high = maps.grid.to_pixel(np.array([center - reach, center + reach])) + 0.5
        start = np.minimum(np.maximum(np.floor(low), 0), n_pixels - 2).astype(int)
        stop = np.minimum(np.maximum(np.ceil(high), start + 2), n_pixels).astype(int)

        columns, rows = map(slice, start, stop)
        return maps.cropped(rows, columns)
