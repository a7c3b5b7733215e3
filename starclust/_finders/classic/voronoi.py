"""The density from the size of each star's Voronoi cell."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import shapely

from starclust._background import Background
from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._finders.base import Detection, Finder
from starclust._finders.classic.levels import field_moments
from starclust._finders.extents import connected_groups, from_cells
from starclust._finders.options import nsigma_option, option, require_flag, require_number
from starclust._geometry.graph import edge_lengths
from starclust._geometry.grid import ball_size
from starclust._geometry.polygons import integrate

#: Mean and standard deviation of the estimate over the true density in a random field, by number
#: of dimensions and smoothing. They serve where the field has too few stars to measure them.
RANDOM_MOMENTS = {
    (2, False): (1.39, 1.09),
    (2, True): (1.32, 0.56),
    (3, False): (1.22, 0.65),
    (3, True): (1.16, 0.27),
}
#: Cells may touch across a void. They are not joined if the disc between their stars would hold
#: this many at the threshold density.
_WIDEST_GAP = 30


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
    nsigma: float | None = nsigma_option(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("smooth", self.smooth)
        if self.nsigma is not None:
            require_number("nsigma", self.nsigma)

    @property
    def _method(self) -> str:
        return "svt" if self.smooth else self._name

    def _detect(self, field: Field, background: Background) -> Detection:
        nsigma = self.nsigma or (3.0 if self.smooth else 2.0)
        nearest = field.stars.nearest(field.grid.axes)
        sizes, on_edge = _observed_cells(field, nearest)
        pairs = field.stars.tessellation().pairs
        if on_edge.any():  # cells that meet only outside the footprint are not neighbours
            doubtful = np.flatnonzero(on_edge[pairs[:, 0]] & on_edge[pairs[:, 1]])
            middle = field.points[pairs[doubtful]].mean(axis=1)
            pairs = np.delete(pairs, doubtful[field.grid.lookup(field.coverage, middle) == 0], 0)
        density = _with_neighbors(1 / sizes, pairs) if self.smooth else 1 / sizes

        pixel = field.grid.index(field.points)
        ratio = density / background.density.ravel()[pixel]
        in_field = background.is_field.ravel()[pixel] & ~on_edge
        random = RANDOM_MOMENTS[field.ndim, self.smooth]
        mean, deviation = field_moments(ratio[in_field], field, background, random)
        sigma = (ratio - mean) / deviation

        is_dense = sigma > nsigma
        links = pairs[is_dense[pairs[:, 0]] & is_dense[pairs[:, 1]]]
        threshold = (mean + nsigma * deviation) * background.density.ravel()[pixel[links[:, 0]]]
        between = ball_size(edge_lengths(field.points, links) / 2, field.ndim)
        links = links[threshold * between < _WIDEST_GAP]
        # A chain of cut cells alone may only mean that the footprint was drawn too tight.
        groups = connected_groups(len(density), links, max(self.min_members, 2), ~on_edge)
        return Detection(
            extents=from_cells(field, groups, sizes),
            density=density[nearest],
            significance=sigma[nearest],
            resolved={"nsigma": nsigma},
        )


def _observed_cells(field: Field, nearest: Ints) -> tuple[Floats, Bools]:
    """Return the observed size of each cell, and which cells the footprint cuts."""
    cells = field.stars.tessellation()
    near = np.flatnonzero(cells.reach > field.clearance)
    sizes = cells.sizes.copy()
    if field.ndim == 2:
        shapes = cells.cells(near)
        cut = ~shapely.contains_properly(field.footprint, shapes)
        near = near[cut]
        frame = field.grid.to_plane(np.array([[0, 0], field.grid.shape[::-1]]) - 0.5)
        on_grid = shapely.clip_by_rect(shapes[cut], *frame.ravel())
        observed = integrate(on_grid, field.coverage, field.grid)
    else:
        voxels = np.bincount(nearest.ravel(), minlength=len(sizes))[near]
        seen = np.bincount(nearest.ravel(), field.coverage.ravel(), len(sizes))[near]
        cut = seen < 0.99 * voxels
        near, observed = near[cut], seen[cut] * field.grid.pixel_size
    # No cell is cut to less than a fifth of a pixel, the accuracy of the coverage map.
    sizes[near] = np.minimum(sizes[near], np.maximum(observed, field.grid.pixel_size / 5))
    on_edge = np.zeros(len(sizes), dtype=bool)
    on_edge[near] = True
    return sizes, on_edge


def _with_neighbors(values: Floats, pairs: Ints) -> Floats:
    """Return the mean of each value and those of its neighbours."""
    total, count = values.copy(), np.ones(len(values))
    for own, other in (pairs.T, pairs.T[::-1]):
        total += np.bincount(own, values[other], len(values))
        count += np.bincount(own, minlength=len(values))
    return total / count
