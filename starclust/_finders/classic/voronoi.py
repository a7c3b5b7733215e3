"""The density from the size of each star's Voronoi cell."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import shapely

from starclust._background import Background
from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._finders.base import Detection, Finder
from starclust._finders.classic.levels import Moments, field_moments
from starclust._finders.extents import connected_groups, from_cells
from starclust._finders.options import option, require_flag, require_number
from starclust._geometry.graph import edge_lengths
from starclust._geometry.grid import ball_size
from starclust._geometry.polygons import integrate

#: The estimate over the true density in a random field, by number of dimensions and smoothing. It
#: serves where the field has too few stars to measure it. Tuned on simulated random fields, on
#: which tests/finders/test_variants.py checks it.
RANDOM_MOMENTS = {
    (2, False): Moments(mean=1.39, deviation=1.09),
    (2, True): Moments(mean=1.32, deviation=0.56),
    (3, False): Moments(mean=1.22, deviation=0.65),
    (3, True): Moments(mean=1.16, deviation=0.27),
}
#: The default threshold, without and with smoothing. The first is cited from Schmeja (2011). The
#: second is tuned on benchmarks/paper.py, to match that paper's tables.
_DEFAULT_NSIGMA = {False: 2.0, True: 3.0}

# The rest were chosen by judgement.

#: Cells may touch across a void. They are not joined if the disc between their stars would hold
#: this many at the threshold density.
_WIDEST_GAP = 30
#: In three dimensions, a cell is cut if under this share of it is observed.
_WHOLE = 0.99
#: No cell is cut to less than this share of a pixel, the accuracy of the coverage map.
_SMALLEST_CELL = 1 / 5


@dataclass(frozen=True, kw_only=True)
class Voronoi(Finder):
    """Take the density to be one over the cell's area, and join adjacent cells that are dense.

    Parameters
    ----------
    smooth : bool, default False
        Average each cell's density with those of the cells that touch it, as ``method="svt"`` does.
    nsigma : float, optional
        The threshold, in standard deviations of the cell densities in the field: by default 2, or
        3 with smoothing.
    min_members : int, default 5
        The fewest cells in a cluster.

    See Also
    --------
    NearestNeighbor : A smoother density, for clusters of low contrast.

    References
    ----------
    Ebeling & Wiedenmann (1993), Ramella et al. (2001) and, for the smoothing, Neyrinck et al.
    (2005), as defined by Schmeja (2011), arXiv:1011.5533, section 2.3.

    Examples
    --------
    >>> from starclust import Voronoi, find_clusters, simulate
    >>> stars = simulate.field(simulate.Gaussian(n_stars=100, size=0.1), seed=1)
    >>> result = find_clusters(stars, method=Voronoi(smooth=True))
    >>> print(result.clusters["n_excess"][0].round(-2))
    100.0
    """

    _name: ClassVar[str] = "voronoi"
    smooth: bool = option(False, bool, None, "smooth first")
    nsigma: float | None = option(
        None, float, "K", "the threshold in standard deviations (default: 2; 3 if smoothed)"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("smooth", self.smooth)
        if self.nsigma is not None:
            require_number("nsigma", self.nsigma)

    @property
    def _method(self) -> str:
        return "svt" if self.smooth else self._name

    def _detect(self, field: Field, background: Background) -> Detection:
        nsigma = self.nsigma or _DEFAULT_NSIGMA[self.smooth]

        # Give each star a density. These arrays have the shape (n_stars,), but for `nearest`.
        nearest = field.stars.nearest(field.grid.axes)  # a map of the star that owns each pixel
        sizes, is_cut = _observed_cells(field, nearest)
        pairs = _adjacent_cells(field, is_cut)
        density = _with_neighbors(1 / sizes, pairs) if self.smooth else 1 / sizes

        # Compare it with the scatter among the whole cells of the field.
        pixel = field.grid.index(field.points)
        background_density = background.density.ravel()[pixel]
        ratio = density / background_density
        is_field = background.is_field.ravel()[pixel] & ~is_cut
        random = RANDOM_MOMENTS[field.ndim, self.smooth]
        moments = field_moments(ratio[is_field], field, background, random)
        sigma = moments.significance(ratio)

        # Link adjacent cells that are both dense, unless a void lies between their stars.
        is_dense = sigma > nsigma
        links = pairs[is_dense[pairs[:, 0]] & is_dense[pairs[:, 1]]]
        threshold = (moments.mean + nsigma * moments.deviation) * background_density[links[:, 0]]
        area_between = ball_size(edge_lengths(field.points, links) / 2, field.ndim)
        links = links[threshold * area_between < _WIDEST_GAP]

        # A chain of cut cells alone may only mean that the footprint was drawn too tight.
        groups = connected_groups(len(density), links, max(self.min_members, 2), anchors=~is_cut)
        return Detection(
            extents=from_cells(field, groups, sizes),
            density=density[nearest],
            significance=sigma[nearest],
            resolved={"nsigma": nsigma},
        )


def _observed_cells(field: Field, nearest: Ints) -> tuple[Floats, Bools]:
    """Return the observed size of each cell, and which cells the footprint cuts: (n_stars,)."""
    cells = field.stars.tessellation()
    n_stars = len(cells.sizes)
    near_edge = np.flatnonzero(cells.reach > field.clearance)

    if field.ndim == 2:
        polygons = cells.cells(near_edge)
        crosses_edge = ~shapely.contains_properly(field.footprint, polygons)
        grid_corners = field.grid.to_plane(np.array([[0, 0], field.grid.shape[::-1]]) - 0.5)
        on_grid = shapely.clip_by_rect(polygons[crosses_edge], *grid_corners.ravel())
        observed_sizes = integrate(on_grid, field.coverage, field.grid)
    else:
        n_voxels = np.bincount(nearest.ravel(), minlength=n_stars)[near_edge]
        n_observed = np.bincount(nearest.ravel(), field.coverage.ravel(), n_stars)[near_edge]
        crosses_edge = n_observed < _WHOLE * n_voxels
        observed_sizes = n_observed[crosses_edge] * field.grid.pixel_size

    cut = near_edge[crosses_edge]
    observed_sizes = np.maximum(observed_sizes, _SMALLEST_CELL * field.grid.pixel_size)
    sizes = cells.sizes.copy()
    sizes[cut] = np.minimum(sizes[cut], observed_sizes)
    is_cut = np.zeros(n_stars, dtype=bool)
    is_cut[cut] = True
    return sizes, is_cut


def _adjacent_cells(field: Field, is_cut: Bools) -> Ints:
    """Return the pairs of cells that touch, in the shape (n_pairs, 2).

    Two cut cells are left out if the point midway between their stars was not observed, since they
    then meet only outside the footprint.
    """
    pairs = field.stars.tessellation().pairs
    if not is_cut.any():
        return pairs
    both_cut = np.flatnonzero(is_cut[pairs[:, 0]] & is_cut[pairs[:, 1]])
    midpoints = field.points[pairs[both_cut]].mean(axis=1)
    is_outside = field.grid.lookup(field.coverage, midpoints) == 0
    return np.delete(pairs, both_cut[is_outside], axis=0)


def _with_neighbors(values: Floats, pairs: Ints) -> Floats:
    """Return the mean of each value and those of its neighbours."""
    total = values.copy()
    count = np.ones(len(values))
    first, second = pairs.T
    for own, other in ((first, second), (second, first)):
        total += np.bincount(own, values[other], len(values))
        count += np.bincount(own, minlength=len(values))
    return total / count
