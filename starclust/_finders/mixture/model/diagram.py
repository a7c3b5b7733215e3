"""The colour-magnitude diagram of a field: its density, and which part of it was observed."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import ndimage

from starclust._base import Floats, Ints
from starclust._catalog.photometry import read_bands
from starclust._models.diagram_bands import DiagramBands, as_diagram, spread_color

# These were all chosen by judgement.
#: The pixels of the diagram in colour and magnitude, and at most how many there are a side.
_PIXEL, _MOST_PIXELS = np.array([0.02, 0.08]), 400
#: The standard deviations of the smoothing kernels, in pixels.
_KERNEL_WIDTHS = (2, 4, 8, 16, 32)
#: A kernel that holds so many stars is trusted as much as the next wider one.
_STARS_PER_KERNEL = 20
#: Completeness is measured in bins of this many magnitudes, smoothed over so many bins.
_BIN, _BIN_SMOOTHING = 0.1, 2


class _Pixels(NamedTuple):
    """A grid over the diagram, and the pixel of each star that has photometry, as an index."""

    size: Floats
    shape: tuple[int, ...]
    of_star: tuple[Ints, ...]


@dataclass(frozen=True)
class Diagram:
    """The photometry of some stars.

    Attributes
    ----------
    bands, errors : arrays of shape (n_stars, 3)
        The blue band, the red one, and that of the magnitude, which may repeat one of those. Stars
        without photometry have NaN.
    axes : DiagramBands
        The columns that they were read from.
    """

    bands: Floats
    errors: Floats
    axes: DiagramBands

    @classmethod
    def read(cls, table: Table, axes: DiagramBands, *, note_estimates: bool = True) -> "Diagram":
        """Read every row of a catalogue. A colour is spread into two bands about the magnitude."""
        values, errors = read_bands(table, axes.columns, note_estimates=note_estimates)
        order = [axes.columns.index(name) for name in (*axes.color, axes.magnitude)]
        if len(axes.color) == 2:
            return cls(values[:, order], errors[:, order], axes)
        color_error, magnitude_error = errors[:, order].T
        each_band = color_error / np.sqrt(2)
        spread_errors = np.column_stack([each_band, each_band, magnitude_error])
        return cls(spread_color(*values[:, order].T), spread_errors, axes)

    def of_rows(self, rows: Ints) -> "Diagram":
        """Return the diagram of some of the stars."""
        return Diagram(self.bands[rows], self.errors[rows], self.axes)

    @cached_property
    def values(self) -> Floats:
        """The colour and the magnitude of each star, (n_stars, 2)."""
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
        """The least colour and magnitude, and the greatest."""
        return self.values[self.known].min(axis=0), self.values[self.known].max(axis=0)

    @cached_property
    def _completeness(self) -> list[tuple[Floats, Floats]]:
        """For each band, some magnitudes and the share of stars that are seen at each.

        Counts rise with magnitude until stars are lost. So the share is 1 up to their peak, and
        beyond it the counts over those at the peak.
        """
        curves = []
        for magnitudes in self.bands[self.known].T:
            n_bins = int(np.ptp(magnitudes) / _BIN) + 1
            counts, edges = np.histogram(magnitudes, n_bins)
            counts = ndimage.gaussian_filter1d(counts.astype(float), _BIN_SMOOTHING, mode="nearest")
            share = np.where(np.arange(n_bins) < counts.argmax(), 1, counts / counts.max())
            curves.append((edges, np.append(share, share[-1])))
        return curves

    def seen(self, bands: Floats) -> Floats:
        """Return the chance that stars of some magnitudes, (..., 3), would be in the table."""
        share_by_band = [
            np.interp(bands[..., k], magnitudes, shares, left=0, right=0)
            for k, (magnitudes, shares) in enumerate(self._completeness)
        ]
        (bluest, _), (reddest, _) = self._range
        color = as_diagram(bands)[..., 0]
        return np.min(share_by_band, axis=0) * (bluest <= color) * (color <= reddest)

    @cached_property
    def _pixels(self) -> _Pixels:
        low, high = self._range
        wanted = np.maximum(_PIXEL, (high - low) / _MOST_PIXELS)
        shape = np.maximum(np.ceil((high - low) / wanted), 1).astype(int)
        # The pixels fill the range exactly, unless all stars have the same value.
        size = np.maximum((high - low) / shape, wanted / 2)
        index = np.minimum((self.values[self.known] - low) / size, shape - 1).astype(int)
        return _Pixels(size, tuple(shape), tuple(index.T))

    def density(self, weights: Floats, *, at_magnitude: bool = False) -> Floats:
        """Return at each star the probability density of the other stars in the diagram.

        This is an adaptive kernel estimate. It starts flat, and is drawn towards ever narrower
        Gaussian smoothings, each as far as its kernel holds enough stars:

            estimate += trust (smoothed - estimate),    trust = n / (n + _STARS_PER_KERNEL),

        where n is the number of stars that the estimate so far expects in the kernel.

        Parameters
        ----------
        weights : array of shape (n_stars,)
            How much each star counts.
        at_magnitude : bool
            Give the density of the colour at the star's magnitude, instead of that of both.

        Returns
        -------
        array of shape (n_stars,)
            NaN for stars without photometry.
        """
        pixels, own_weight = self._pixels, weights[self.known]
        at = pixels.of_star
        flat_index = np.ravel_multi_index(at, pixels.shape)
        counts = np.bincount(flat_index, own_weight, np.prod(pixels.shape)).reshape(pixels.shape)

        # One more star, spread over the whole diagram, keeps the density above zero.
        estimate = np.full(counts.shape, (own_weight.sum() + 1) / counts.size)
        at_stars = estimate[at]
        for width in reversed(_KERNEL_WIDTHS):
            kernel_area = 4 * np.pi * width**2  # 1 / sum(kernel^2), in pixels
            trust = 1 / (1 + _STARS_PER_KERNEL / (kernel_area * estimate))
            smoothed = ndimage.gaussian_filter(counts, width, mode="reflect", truncate=3)
            estimate += trust * (smoothed - estimate)

            # Leave each star out of its own estimate: the kernel's peak is 2 / kernel_area.
            of_others = np.maximum(smoothed[at] - 2 * own_weight / kernel_area, 0)
            at_stars += trust[at] * (of_others - at_stars)

        if at_magnitude:
            total = estimate.sum(axis=0)[at[1]] * pixels.size[0]
        else:
            total = estimate.sum() * pixels.size.prod()
        density = np.full(len(weights), np.nan)
        density[self.known] = at_stars / total
        return density
