"""Sums of maps over a window that slides across them."""

from collections.abc import Sequence

import numpy as np

from starclust._base import Bools, Floats

#: Sums are built up in pieces of this many values, which stay in the processor's cache.
#: It affects only the speed.
_CHUNK = 2**16


def offsets(reach: int, ndim: int) -> Floats:
    """Return the pixel offsets from the centre of a window, along each array axis."""
    return np.indices((2 * reach + 1,) * ndim, dtype=float) - reach


def ball(radius: float, ndim: int, inner: float = -1) -> Bools:
    """Return the pixels whose centres lie in a disc or sphere, but beyond an `inner` radius."""
    distance = np.linalg.norm(offsets(int(radius), ndim), axis=0)
    return (distance <= radius) & (distance > inner)


def ellipse(radius: float, axis_ratio: float, angle: float) -> Bools:
    """Return the pixels in an ellipse with the area of a disc of `radius`."""
    y, x = offsets(int(radius * np.sqrt(axis_ratio)), 2)
    return ellipse_radius(x, y, axis_ratio, angle) <= radius


def ellipse_radius(
    x: Floats, y: Floats, axis_ratio: float | Floats, angle: float | Floats
) -> Floats:
    """Return the equal-area radius of the ellipse through (x, y); `angle` is from the x axis."""
    along = x * np.cos(angle) + y * np.sin(angle)
    across = y * np.cos(angle) - x * np.sin(angle)
    return np.sqrt(along**2 / axis_ratio + across**2 * axis_ratio)


class WindowSums:
    """Slide windows, reaching at most `reach` pixels from their centre, across maps of one shape.

    With running sums S along the rows of a map, the pixels from a to b add up to S[b] - S[a - 1].
    So a window costs two terms for each of its rows, however long they are. The maps are padded
    with zeros and laid end to end, which makes each term one shifted slice of a flat array.
    """

    def __init__(self, maps: Sequence[Floats] | Floats, reach: int) -> None:
        self._reach = reach
        self._map_shape = maps[0].shape

        # There is one more zero before a map than after it, for S[a - 1].
        padded_shape = [n + 2 * reach + 1 for n in self._map_shape]
        padded = np.zeros((len(maps), *padded_shape), dtype=np.result_type(*maps))
        inside = tuple(slice(reach + 1, reach + 1 + n) for n in self._map_shape)
        for target, image in zip(padded, maps, strict=True):
            target[inside] = image

        self._padded_shape = padded.shape
        self._strides = np.array(padded.strides[1:]) // padded.itemsize
        self._running = np.cumsum(padded, axis=-1, out=padded).ravel()

    def __call__(self, window: Bools) -> Floats:
        """Return each map's sum over the window centred on each pixel: (n_maps, *map_shape)."""
        # Along a row, the difference is 1 at the first pixel of a run, and -1 just after its last.
        edges = np.diff(window.astype(np.int8), axis=-1, prepend=0, append=0)
        index = np.nonzero(edges)
        operations = [np.subtract if edge > 0 else np.add for edge in edges[index]]

        # Each term is read from the pixel before an edge, so far along the flat array.
        corner = self._reach + 1 - len(window) // 2
        shifts = (self._strides @ (np.array(index) + corner) - 1).tolist()

        sums = np.zeros_like(self._running)
        n_sums = len(sums) - max(shifts)
        for start in range(0, n_sums, _CHUNK):
            stop = min(start + _CHUNK, n_sums)
            part = sums[start:stop]
            for shift, operation in zip(shifts, operations, strict=True):
                operation(part, self._running[start + shift : stop + shift], out=part)
        return sums.reshape(self._padded_shape)[:, *map(slice, self._map_shape)]


def local_maxima(image: Floats, floor: float) -> tuple[np.ndarray, ...]:
    """Return the indices, along each axis, of pixels above `floor` that no neighbour exceeds."""
    index = np.array(np.unravel_index(np.flatnonzero(image > floor), image.shape))  # (ndim, n)
    steps = offsets(1, image.ndim).astype(int).reshape(image.ndim, -1, 1)  # (ndim, 3^ndim, 1)
    last = np.array(image.shape)[:, None, None] - 1
    neighbors = np.clip(index[:, None] + steps, 0, last)  # (ndim, 3^ndim, n)
    is_maximum = image[*index] >= image[*neighbors].max(axis=0)
    return tuple(index[:, is_maximum])
