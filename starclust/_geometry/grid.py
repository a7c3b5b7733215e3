"""Regular grids in two or three dimensions, and moving maps between them.

Points are rows of (x, y[, z]); maps are indexed the other way round, as images are.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from starclust._base import Bools, Floats, Ints

#: Wider Gaussians than this many pixels are applied to a binned copy of the map, on which they are
#: at least half as wide as this. Chosen by judgement.
_WIDEST_DIRECT_SIGMA = 3.0
#: `smooth` cuts a Gaussian off at this many sigma. Chosen by judgement.
_SMOOTH_TRUNCATE = 3.5
#: A map is blurred so many rows at a time. It affects only the speed.
_BAND = 16
#: Distances of up to this many pixels are found the quick way. Derived: the square of one, added to
#: that of the next larger, still fits in a byte.
_SHORT_DISTANCE = 10


@dataclass(frozen=True)
class Grid:
    """Square pixels of side `pixel`, in an array of `shape` whose lowest corner is `origin`."""

    origin: tuple[float, ...]
    pixel: float
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: Floats, high: Floats, pixel: float, margin: int = 1) -> "Grid":
        """Return the grid centred on a box, with `margin` pixels to spare on every side."""
        counts = np.ceil((high - low) / pixel - 1e-6).astype(int) + 2 * margin
        origin = (low + high - counts * pixel) / 2
        return cls(tuple(origin.tolist()), float(pixel), tuple(counts[::-1].tolist()))

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def pixel_size(self) -> float:
        """The area or volume of a pixel."""
        return self.pixel**self.ndim

    @property
    def axes(self) -> tuple[Floats, ...]:
        """The coordinates of the pixel centres along x, y and z."""
        return tuple(
            start + (np.arange(n) + 0.5) * self.pixel
            for start, n in zip(self.origin, self.shape[::-1], strict=True)
        )

    def to_pixel(self, points: Floats) -> Floats:
        """Return pixel coordinates, in which the centre of the first pixel is 0."""
        return (points - np.array(self.origin)) / self.pixel - 0.5

    def to_plane(self, pixels: Floats) -> Floats:
        """Invert `to_pixel`."""
        return (pixels + 0.5) * self.pixel + np.array(self.origin)

    def index(self, points: Floats) -> Ints:
        """Return the flat index of the pixel nearest to each point."""
        flat = np.zeros(len(points), dtype=np.intp)
        for axis, n in zip(reversed(range(self.ndim)), self.shape, strict=True):
            steps = points[:, axis] - self.origin[axis]
            steps /= self.pixel
            flat *= n
            flat += steps.astype(np.intp).clip(0, n - 1)
        return flat

    def count(self, points: Floats, weights: Floats | None = None) -> Floats:
        """Return the number of points in each pixel, or the sum of their weights."""
        total = np.bincount(self.index(points), weights, minlength=int(np.prod(self.shape)))
        return total.reshape(self.shape).astype(np.float32)

    def lookup(self, image: np.ndarray, points: Floats) -> np.ndarray:
        """Return the value of the pixel that holds each point."""
        return image.ravel()[self.index(points)]

    def binned(self, factor: int) -> "Grid":
        """Return the grid of the maps that `block_sum` makes."""
        shape = tuple(math.ceil(n / factor) for n in self.shape)
        return Grid(self.origin, self.pixel * factor, shape)

    def interpolate(self, image: Floats, target: "Grid") -> Floats:
        """Interpolate a map linearly to the pixel centres of another grid."""
        for axis, (start, centers) in enumerate(zip(self.origin, target.axes, strict=True)):
            image = _along(image, (centers - start) / self.pixel - 0.5, self.ndim - 1 - axis)
        return image

    def redistribute(self, image: Floats, target: "Grid") -> Floats:
        """Share out the contents of each pixel among the pixels of another grid."""
        # Along each axis of the array, interpolate the running total to the target's pixel edges.
        for axis, n_pixels in enumerate(target.shape):
            own_start, target_start = self.origin[::-1][axis], target.origin[::-1][axis]
            edges = target_start + np.arange(n_pixels + 1) * target.pixel - own_start
            running = np.insert(np.cumsum(image, axis=axis, dtype=float), 0, 0, axis=axis)
            image = np.diff(_along(running, edges / self.pixel, axis), axis=axis)
        return np.maximum(image, 0)


def _along(image: Floats, positions: Floats, axis: int) -> Floats:
    """Interpolate linearly along one axis, holding the end values."""
    last = image.shape[axis] - 1
    positions = np.clip(positions, 0, last)
    below = positions.astype(int)
    weight = (positions - below).astype(image.dtype).reshape(-1, *[1] * (image.ndim - 1 - axis))
    result = image.take(below, axis)
    result += (image.take(np.minimum(below + 1, last), axis) - result) * weight
    return result


def block_sum(image: Floats, factor: int) -> Floats:
    """Sum a map over blocks of `factor` pixels a side; the last blocks may be smaller."""
    if factor == 1:
        return image
    for axis in range(image.ndim):
        # Add up every factor-th slice, starting from each of the first few.
        before = (slice(None),) * axis
        first, *parts = (image[(*before, slice(k, None, factor))] for k in range(factor))
        image = first.copy()
        for part in parts:
            image[(*before, slice(part.shape[axis]))] += part
    return image


def expand(image: Floats, factor: int, shape: tuple[int, ...]) -> Floats:
    """Interpolate a map of blocks back to the pixels, of `shape`, that they were made from."""
    if factor == 1:
        return image
    for axis in reversed(range(image.ndim)):
        image = _along(image, (np.arange(shape[axis]) + 0.5) / factor - 0.5, axis)
    return image


def blur(image: Floats, sigma: float, truncate: float = 4.0) -> Floats:
    """Convolve a finite map, with zeros around it, with a Gaussian cut off at `truncate` sigma.

    As products with a band matrix, this is several times faster than scipy's filter.
    """
    reach = int(truncate * sigma + 0.5)

    # Row i of the matrix holds the kernel, centred on column i + reach.
    offsets = np.arange(_BAND + 2 * reach) - reach - np.arange(_BAND)[:, None]
    matrix = np.exp(-0.5 * (offsets / sigma) ** 2) * (np.abs(offsets) <= reach)
    matrix = (matrix / matrix[0].sum()).astype(image.dtype)

    for axis in range(image.ndim):
        n_rows = image.shape[axis]
        result = np.empty(image.shape, image.dtype)
        source, target = np.moveaxis(image, axis, -2), np.moveaxis(result, axis, -2)
        for start in range(0, n_rows, _BAND):
            # These rows of the source reach the band. At the ends, the matrix is cut to match.
            low, high = max(start - reach, 0), min(start + _BAND + reach, n_rows)
            weights = matrix[: n_rows - start, low - start + reach : high - start + reach]
            np.matmul(weights, source[..., low:high, :], out=target[..., start : start + _BAND, :])
        image = result
    return image


def smooth(image: Floats, sigma: float) -> Floats:
    """Convolve with a Gaussian of `sigma` pixels, at a cost that does not grow with it."""
    if sigma <= _WIDEST_DIRECT_SIGMA:
        return blur(image, sigma, truncate=_SMOOTH_TRUNCATE)
    factor = int(sigma / (_WIDEST_DIRECT_SIGMA / 2))
    # Binning and linear interpolation add a variance of 1/12 and 1/6 of a block squared.
    coarse = smooth(block_sum(image, factor), np.sqrt((sigma / factor) ** 2 - 1 / 4))
    return expand(coarse / factor**image.ndim, factor, image.shape)


def distance_to(is_marked: Bools, wanted: Bools) -> Floats:
    """Return how many pixels each `wanted` one of a plane map is from a marked one; elsewhere 0.

    Short distances are found by shifting a map of bytes, in a tenth of the time that scipy takes.
    The squared distance is the least of dx^2 + dy^2, which can be minimised one axis at a time.
    """
    beyond = (_SHORT_DISTANCE + 1) ** 2
    squares = ~is_marked * np.uint8(beyond)
    for axis in range(2):
        source, target = np.moveaxis(squares.copy(), axis, 0), np.moveaxis(squares, axis, 0)
        for step in range(1, _SHORT_DISTANCE + 1):
            farther = source + np.uint8(step**2)
            np.minimum(target[step:], farther[:-step], out=target[step:])
            np.minimum(target[:-step], farther[step:], out=target[:-step])
    squares *= wanted
    if squares.max() < beyond:
        return np.sqrt(squares, dtype=np.float32)
    return ndimage.distance_transform_edt(~is_marked).astype(np.float32) * wanted


def ball_size(radius: float | Floats, ndim: int) -> Floats:
    """Return the area of a disc or the volume of a sphere."""
    return (np.pi if ndim == 2 else 4 * np.pi / 3) * np.asarray(radius) ** ndim


def ball_radius(size: float | Floats, ndim: int) -> Floats:
    """Invert `ball_size`."""
    return (size / ball_size(1.0, ndim)) ** (1 / ndim)
