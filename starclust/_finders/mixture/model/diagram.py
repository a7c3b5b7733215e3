"""The colour-magnitude diagram of a field: its density, and which part of it was observed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from starclust._base import Floats, Ints

#: The pixels of the diagram in colour and magnitude, and at most how many there are a side.
_PIXEL, _MOST_PIXELS = np.array([0.02, 0.08]), 400
#: The kernels tried, in pixels, each giving way to the next where it holds too few stars.
_WIDTHS, _STARS_PER_KERNEL = (2, 4, 8, 16, 32), 20
#: Completeness is measured in bins of this many magnitudes, as far as they fall short of the
#: fullest.
_BIN = 0.1


@dataclass(frozen=True)
class Diagram:
    """The photometry of the stars searched.

    The columns of `bands` and `errors` are the blue band, the red one, and that of the magnitude,
    which may repeat one of those. Stars without photometry have NaN.
    """

    bands: Floats
    errors: Floats

    @cached_property
    def values(self) -> Floats:
        """The colour and the magnitude of each star."""
        return as_diagram(self.bands)

    @cached_property
    def variances(self) -> Floats:
        """The variances of `values`."""
        blue, red, magnitude = self.errors.T**2
        return np.column_stack([blue + red, magnitude])

    @cached_property
    def known(self) -> Ints:
        """The stars that have photometry."""
        return np.flatnonzero(np.isfinite(self.bands).all(axis=1))

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        return self.values[self.known].min(axis=0), self.values[self.known].max(axis=0)

    @cached_property
    def _completeness(self) -> list[tuple[Floats, Floats]]:
        """For each band, magnitudes and the share of stars seen there.

        Counts rise with magnitude until stars are lost, so their fall is taken for the loss.
        """
        curves = []
        for values in self.bands[self.known].T:
            n_bins = int(np.ptp(values) / _BIN) + 1
            counts, edges = np.histogram(values, n_bins)
            counts = ndimage.gaussian_filter1d(counts.astype(float), 2, mode="nearest")
            share = np.where(np.arange(n_bins) < counts.argmax(), 1, counts / counts.max())
            curves.append((edges, np.append(share, share[-1])))
        return curves

    def seen(self, bands: Floats) -> Floats:
        """Return the chance that stars of some magnitudes would be in the table."""
        shares = [
            np.interp(bands[..., k], *curve, left=0, right=0)
            for k, curve in enumerate(self._completeness)
        ]
        color, (low, high) = bands[..., 0] - bands[..., 1], self._range
        return np.min(shares, axis=0) * (low[0] <= color) * (color <= high[0])

    def density(self, weights: Floats, *, at_magnitude: bool = False) -> Floats:
        """Return at each star the density of the others, or that of their colour `at_magnitude`."""
        low, high = self._range
        pixel = np.maximum(_PIXEL, (high - low) / _MOST_PIXELS)
        shape = np.maximum(np.ceil((high - low) / pixel), 1).astype(int)
        pixel = np.maximum((high - low) / shape, pixel / 2)
        at = tuple(np.minimum((self.values[self.known] - low) / pixel, shape - 1).astype(int).T)
        own = weights[self.known]
        counts = np.bincount(np.ravel_multi_index(at, shape), own, shape.prod()).reshape(shape)
        # One star spread over the whole diagram keeps the density above zero.
        density = np.full(counts.shape, (own.sum() + 1) / counts.size)
        at_stars = density[at]
        for width in reversed(_WIDTHS):
            kernel = 4 * np.pi * width**2  # its effective number of pixels
            smoothed = ndimage.gaussian_filter(counts, width, mode="reflect", truncate=3)
            others = np.maximum(smoothed[at] - 2 * own / kernel, 0)
            # The wider estimate counts like so many stars beside those in this kernel.
            trust = 1 / (1 + _STARS_PER_KERNEL / (kernel * density))
            at_stars += trust[at] * (others - at_stars)
            density += trust * (smoothed - density)
        total = (
            density.sum(axis=0)[at[1]] * pixel[0] if at_magnitude else density.sum() * pixel.prod()
        )
        result = np.full(len(weights), np.nan)
        result[self.known] = at_stars / total
        return result


def as_diagram(bands: Floats) -> Floats:
    """Return the colour and the magnitude for rows of three bands."""
    return np.stack([bands[..., 0] - bands[..., 1], bands[..., 2]], axis=-1)
