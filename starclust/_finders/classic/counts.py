"""Star counts in half-overlapping bins.

The stars are counted in cells of half a bin's side, and a bin is the sum of two cells along each
axis. A bin that holds n stars where the background gives mu has z = (n - mu) / sqrt(mu). Its
significance is z divided by the standard deviation of z among the bins of the field.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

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

#: Empty cells around the stars. Derived: a smoothed bin is four cells wide, so with three, the
#: outermost bins are empty and every contour closes.
_MARGIN = 3
#: Derived: the weights of the cells along one axis of the mean of three adjacent bins.
_SMOOTHED_WEIGHTS = np.array([1, 2, 2, 1]) / 3

# The rest were chosen by judgement.

#: The mean number of stars in a bin of the default size.
_STARS_PER_BIN = 10
#: More bins than this are refused, for the memory that they would take.
_MOST_BINS = 30_000_000
#: A bin stands for the field if this share of it is observed and free of clusters.
_FIELD_SHARE = 0.9
#: With fewer such bins, their scatter is taken to be Poisson. It is never under half of that.
_FEWEST_FIELD_BINS = 50
_LEAST_SCATTER = 0.5
#: A bin that is barely observed is judged as if this share of it were, or one star would do.
_LEAST_JUDGED_SHARE = 0.5
#: Where under this share of a bin is observed, its density fades into the background.
_LEAST_MEASURED_SHARE = 0.1


class _Bins(NamedTuple):
    """Maps with a pixel for each bin, on the `grid` of the bins' centres."""

    grid: Grid
    density: Floats
    significance: Floats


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
    Multiscale : Tries every size, and gives a false-alarm probability.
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

        by_size = [self._count(field, background, size) for size in sizes]
        maps = [(bins.grid, bins.significance) for bins in by_size]
        on_field_grid = [grid.interpolate(sigma, field.grid) for grid, sigma in maps]
        finest = by_size[0]
        return Detection(
            extents=from_maps(field, maps, self.nsigma),
            density=finest.grid.interpolate(finest.density, field.grid),
            significance=np.max(on_field_grid, axis=0),
            resolved={"bin_size": u.Quantity(sizes, field.frame.unit).squeeze()},
        )

    def _count(self, field: Field, background: Background, size: float) -> _Bins:
        """Return the density and significance of bins with the side `size`."""
        low, high = field.points.min(axis=0), field.points.max(axis=0)
        cells = Grid.covering(low, high, size / 2, margin=_MARGIN)
        # A bin is centred on the corner between its cells.
        bins = Grid(tuple(start + size / 4 for start in cells.origin), size / 2, cells.shape)
        weights = _SMOOTHED_WEIGHTS if self.smooth else np.ones(2)
        whole_bin = size**field.ndim

        def in_cells(density: Floats) -> Floats:
            """Integrate a map on the field's grid over each cell."""
            return field.grid.redistribute(density * field.grid.pixel_size, cells)

        counts = _sum_cells(cells.count(field.points), weights)
        area = _sum_cells(in_cells(field.coverage), weights)
        observed_share = area / whole_bin
        expected_in_cells = in_cells(field.coverage * background.density)
        expected = _sum_cells(expected_in_cells, weights)

        # The Poisson variance of sum(w n) is sum(w^2 mu).
        variance = _sum_cells(expected_in_cells, weights**2)
        judged_share = min(_LEAST_JUDGED_SHARE, observed_share.max())
        variance *= np.maximum(1, judged_share / np.maximum(observed_share, 1e-12))
        sigma = np.where(area > 0, (counts - expected) / np.sqrt(np.maximum(variance, 1e-30)), 0)

        # Rescale to the scatter that the field really has.
        field_area = _sum_cells(in_cells(field.coverage * background.is_field), weights)
        is_field = field_area > _FIELD_SHARE * whole_bin
        if is_field.sum() >= _FEWEST_FIELD_BINS:
            sigma /= max(np.std(sigma[is_field]), _LEAST_SCATTER)

        # Top up barely observed bins with an area that has the background's density.
        measured_share = _LEAST_MEASURED_SHARE * min(observed_share.max(), 1)
        added_area = np.maximum(measured_share - observed_share, 0) * whole_bin
        added_stars = added_area * field.grid.interpolate(background.density, bins)
        return _Bins(bins, (counts + added_stars) / (area + added_area), sigma)


def _sum_cells(image: Floats, weights: Floats) -> Floats:
    """Return for each bin the sum of its cells, with these `weights` along every axis."""
    for axis in range(image.ndim):
        image = ndimage.correlate1d(image, weights, axis, mode="constant", origin=-1)
    return image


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
