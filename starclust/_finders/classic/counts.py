"""Star counts in half-overlapping bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from scipy import ndimage

from starclust._background import Background
from starclust._base import Floats, InputError
from starclust._field import Field
from starclust._finders.base import Detection, Finder
from starclust._finders.extents import from_maps
from starclust._finders.options import (
    Length,
    nsigma_option,
    option,
    require_flag,
    require_length,
    require_number,
)
from starclust._geometry.grid import Grid

_STARS_PER_BIN = 10
_MOST_BINS = 30_000_000
#: Empty half-bins around the stars, enough for every contour to close even after smoothing.
_MARGIN = 3
#: With fewer field bins than this, their scatter is taken to be Poisson.
_FEWEST_FIELD_BINS = 50


@dataclass(frozen=True, kw_only=True)
class StarCounts(Finder):
    """Count stars in square bins that overlap by half, and outline those above the background.

    Parameters
    ----------
    bin_size : `~astropy.units.Quantity` or float, or several, optional
        The side of a bin; by default it holds 10 stars on average. With several sizes, a cluster
        is any area that stands out at one of them, and the density map is that of the smallest.
    nsigma : float, default 3
        The threshold, in standard deviations of the counts in the field.
    smooth : bool, default False
        Average each bin with the adjacent ones.
    min_members : int, default 5
        The fewest stars inside a boundary.

    See Also
    --------
    Multiscale : Tries every size, and has a known false-alarm rate.
    NearestNeighbor : A map whose resolution follows the density.

    References
    ----------
    Lada & Lada (1995), as defined by Schmeja (2011), arXiv:1011.5533, section 2.1.

    Examples
    --------
    >>> from starclust import StarCounts, find_clusters, simulate
    >>> stars = simulate.field(simulate.Gaussian(n_stars=200, size=0.3), seed=1)
    >>> result = find_clusters(stars, method=StarCounts(bin_size=[0.25, 0.5]))
    >>> print(result.clusters["n_excess"][0].round(-2))
    200.0
    """

    _name: ClassVar[str] = "counts"
    bin_size: Length | Sequence[Length] | None = option(
        None, u.Quantity, "LENGTH", "one or more sizes, such as 2arcmin", nargs="+"
    )
    nsigma: float = nsigma_option(3.0)
    smooth: bool = option(False, bool, None, "smooth first")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("nsigma", self.nsigma)
        require_flag("smooth", self.smooth)
        if self.bin_size is not None:
            for size in self._sizes() or [None]:
                require_length("bin_size", size)

    def _sizes(self) -> list[Length]:
        size: Any = self.bin_size
        several = isinstance(size, list | tuple) or np.ndim(size) > 0
        return list(size) if several else [size]

    def _detect(self, field: Field, background: Background) -> Detection:
        if self.bin_size is None:
            sizes = [(_STARS_PER_BIN * field.size / len(field.points)) ** (1 / field.ndim)]
        else:
            sizes = sorted(field.frame.length(size, "bin_size") for size in self._sizes())
            _require_within(field, sizes[-1])
        _require_few_bins(field, sizes[0])
        grids, densities, sigmas = zip(
            *(self._count(field, background, size) for size in sizes), strict=True
        )
        maps = list(zip(grids, sigmas, strict=True))
        return Detection(
            extents=from_maps(field, maps, self.nsigma),
            density=grids[0].interpolate(densities[0], field.grid),
            significance=np.max([grid.interpolate(s, field.grid) for grid, s in maps], axis=0),
            resolved={"bin_size": u.Quantity(sizes, field.frame.unit).squeeze()},
        )

    def _count(
        self, field: Field, background: Background, size: float
    ) -> tuple[Grid, Floats, Floats]:
        """Return the grid of bin centres, and each bin's density and significance."""
        low, high = field.points.min(axis=0), field.points.max(axis=0)
        # Each bin is the sum of two cells of half its size along every axis.
        cells = Grid.covering(low, high, size / 2, margin=_MARGIN)
        bins = Grid(tuple(start + size / 4 for start in cells.origin), size / 2, cells.shape)
        weights = np.array([1, 2, 2, 1]) / 3 if self.smooth else np.ones(2)

        def in_bins(per_cell: Floats, weights: Floats = weights) -> Floats:
            for axis in range(field.ndim):
                per_cell = ndimage.correlate1d(per_cell, weights, axis, mode="constant", origin=-1)
            return per_cell

        def shared_out(per_pixel: Floats) -> Floats:
            return field.grid.redistribute(per_pixel * field.grid.pixel_size, cells)

        counts = in_bins(cells.count(field.points))
        area = in_bins(shared_out(field.coverage))
        expected_in_cells = shared_out(field.coverage * background.density)
        expected = in_bins(expected_in_cells)
        # A bin that is barely observed is judged as if half of it were, or one star would do.
        variance = in_bins(expected_in_cells, weights**2)
        observed = area / size**field.ndim
        variance *= np.maximum(1, min(0.5, observed.max()) / np.maximum(observed, 1e-12))
        sigma = np.where(area > 0, (counts - expected) / np.sqrt(np.maximum(variance, 1e-30)), 0)

        in_field = (
            in_bins(shared_out(field.coverage * background.is_field)) > 0.9 * size**field.ndim
        )
        if in_field.sum() >= _FEWEST_FIELD_BINS:
            sigma /= max(np.std(sigma[in_field]), 0.5)
        # Densities fade into the background where too little is observed to tell them.
        prior = np.maximum(0.1 * min(observed.max(), 1) - observed, 0) * size**field.ndim
        level = field.grid.interpolate(background.density, bins)
        return bins, (counts + prior * level) / (area + prior), sigma


def _require_few_bins(field: Field, size: float) -> None:
    sides = np.ptp(field.points, axis=0).tolist()
    n_bins = math.prod(2 * side / float(size) + 2 * _MARGIN for side in sides)
    if n_bins > _MOST_BINS:
        raise InputError(
            f"A bin_size of {size * field.frame.unit:.3g} makes {n_bins:.1e} bins, and the "
            f"limit is {_MOST_BINS:.0e}. Give a larger one."
        )


def _require_within(field: Field, size: float) -> None:
    width = np.ptp(field.points, axis=0).max()
    if size > width:
        unit = field.frame.unit
        raise InputError(
            f"A bin_size of {size * unit:.3g} is wider than the field, which spans "
            f"{width * unit:.3g}. Give a smaller one."
        )
