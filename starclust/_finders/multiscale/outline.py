"""Draw the boundaries of the clusters.

The *core* is an inner contour of the smoothed excess, so it follows the cluster's shape. The
boundary runs parallel to it, as far out as the fitted `profiles` have members worth including. This
core is only a step on the way: `Result.cores` are other contours, which hold half of the members.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import ndimage

from starclust._base import Floats
from starclust._finders.multiscale.clumps import NEGLIGIBLE_SHARE, Clump, ClumpMixture
from starclust._finders.multiscale.profiles import RING_EDGES, boundary_radius, count_rings
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._geometry.grid import smooth
from starclust._geometry.polygons import Shape, contour, make_disjoint, polygonal

#: The core ends at this share of the fitted Gaussian's height. Derived: that is half way down the
#: rim of a flat disc, whose best Gaussian is 1.43 times as high as itself.
_CORE_LEVEL = 0.35

# The rest were chosen by judgement.

#: The map is smoothed until that level is measured to this many sigma.
_CORE_SIGMA = 4.0
#: The smoothing is at most the clump's size and at least that divided by this, but in any case
#: this many of the finest pixels.
_FINEST_SMOOTHING = 6
_LEAST_SMOOTHING_PIXELS = 0.7
#: An island above the core's level belongs to the core if it has over this share of its stars.
_LEAST_ISLAND = 1 / 20
#: A contour includes upward fluctuations and excludes downward ones, which biases the count. So the
#: boundary lies at least this many of the clump's sigmas outside it, or two smoothing widths if
#: that is less. The price is a large radius for a faint cluster.
_LEAST_MARGIN = 0.7
#: Bays in a boundary are filled if a circle with a radius of this many sigmas cannot enter them.
_BAY_SIGMAS = 2
#: In a list of members the boundary lies at this share of the reference density, below that at the
#: rim of a 1/r cluster that fills its frame.
_REFERENCE_SHARE = 0.5
#: A piece of a boundary is dropped if its overlap with the clump's territory is under this share of
#: the main piece's overlap.
_SCRAP = 1 / 50
#: The maps have at least this many pixels to a smoothing width, and to the radius of a core.
_PIXELS_PER_WIDTH = 1.5
_PIXELS_PER_CORE_RADIUS = 4
#: Boundaries are simplified to within this share of the smoothing width.
_TOLERANCE = 1 / 30


class _Outline(NamedTuple):
    """The outline of one clump, before it is reconciled with the others."""

    boundary: Shape
    territory: Shape  # the part of it in which no other clump is denser
    error: float  # the standard error of the number of members beyond it


def outlines(pyramid: Pyramid, mixture: ClumpMixture) -> list[tuple[Shape, float]]:
    """Return disjoint boundaries, each with the error of the number of members beyond it.

    Where two would overlap, each place goes to the clump whose Plummer profile is the higher there.
    """
    if not mixture.clumps:
        return []
    drafts = [_outline(pyramid, mixture, k) for k in range(len(mixture.clumps))]

    # A wide clump's maps are too coarse to show the territory of a small one, so the small prevail.
    small_first = np.argsort([clump.size for clump in mixture.clumps])
    disjoint = make_disjoint([drafts[k].territory for k in small_first])
    territories = [disjoint[rank] for rank in np.argsort(small_first)]

    # A clump keeps all of its boundary that is not another's territory.
    tree = shapely.STRtree(territories)
    boundaries = []
    for k, draft in enumerate(drafts):
        boundary = draft.boundary
        if others := [territories[j] for j in tree.query(boundary, "intersects") if j != k]:
            boundary = polygonal(boundary - shapely.union_all(others))
        boundaries.append(boundary)

    return [
        (_without_scraps(boundary, territories[k]), drafts[k].error)
        for k, boundary in enumerate(make_disjoint(boundaries))
    ]


def _without_scraps(boundary: Shape, territory: Shape) -> Shape:
    """Drop the pieces of a boundary that a neighbour has cut off from the clump's territory."""
    pieces = shapely.get_parts(boundary)
    if len(pieces) < 2:
        return boundary
    own_areas = shapely.area(shapely.intersection(pieces, territory))
    return polygonal(shapely.union_all(pieces[own_areas > _SCRAP * own_areas.max()]))


def _outline(pyramid: Pyramid, mixture: ClumpMixture, k: int) -> _Outline:
    """Outline clump `k`: find its core, fit profiles around that, and widen it to match."""
    clump = mixture.clumps[k]
    width = _smoothing_width(pyramid, clump)
    core = _core(pyramid, mixture, k, width)
    if core.is_empty:
        return _Outline(core, core, 0.0)
    solid_core = _filled(core)
    core_radius = np.sqrt(solid_core.area / np.pi)

    # Count the stars in rings about the core, wherever this clump is the densest.
    core_reach = np.abs(np.reshape(solid_core.bounds, (2, 2)) - clump.center).max(axis=0)
    rings_reach = core_reach + (RING_EDGES[-1] - 1) * core_radius
    maps = pyramid.cutout(clump.center, rings_reach, core_radius / _PIXELS_PER_CORE_RADIUS)
    log_odds = _log_odds(mixture, k, maps)
    rings = count_rings(maps.only(log_odds > 0), solid_core)

    least_margin = min(_LEAST_MARGIN * clump.size, 2 * width)
    radius, error = boundary_radius(
        rings,
        scatter=pyramid.scatter(clump.center[None], core_radius)[0],
        least_density=_REFERENCE_SHARE * pyramid.reference_density * solid_core.area,
        least_radius=1 + least_margin / core_radius,
    )

    # Widen the core. Going farther and coming back, a morphological closing, fills the bays.
    margin = core_radius * (radius - 1)
    bay = _BAY_SIGMAS * clump.size
    closed = solid_core.buffer(margin + bay, quad_segs=8).buffer(-bay)
    boundary = _filled(closed.simplify(_TOLERANCE * width))

    # The holes that chance made in the core are no wider than the smoothing. Keep the others.
    holes = (solid_core - core).buffer(-width / 2)
    if not holes.is_empty:
        boundary = polygonal(boundary - holes)

    if log_odds.min() > 0:
        return _Outline(boundary, boundary, error)
    where_densest = shapely.union_all(contour(log_odds, 0, maps.grid))
    return _Outline(boundary, polygonal(boundary & where_densest), error)


def _smoothing_width(pyramid: Pyramid, clump: Clump) -> float:
    """Return the width w at which the level of a clump's core stands clear of the noise.

    A density rho that is smoothed by a Gaussian has the Poisson error sqrt(rho / (4 pi)) / w.
    """
    near = pyramid.cutout(clump.center, reach=2 * clump.size, pixel=clump.size / 2)
    background = near.expected.sum() / max(near.area.sum(), 1e-300)
    density = clump.height + background
    width = _CORE_SIGMA * np.sqrt(density / (4 * np.pi)) / (_CORE_LEVEL * clump.height)
    width = np.clip(width, clump.size / _FINEST_SMOOTHING, clump.size)
    return max(width, _LEAST_SMOOTHING_PIXELS * pyramid.pixel)


def _filled(shape: Shape) -> Shape:
    """Return a shape without its holes."""
    return shapely.union_all([shapely.Polygon(part.exterior) for part in shapely.get_parts(shape)])


def _log_odds(mixture: ClumpMixture, k: int, maps: Maps) -> Floats:
    """Return a map of ln(density of clump `k` / that of the densest other); at most ln 100."""
    own = mixture.clumps[k].plummer(*maps.centers)
    others = mixture.neighbor_densities(k, maps)
    densest_other = np.max([NEGLIGIBLE_SHARE * own, *others], axis=0)
    return np.log(own / densest_other)


def _core(pyramid: Pyramid, mixture: ClumpMixture, k: int, width: float) -> Shape:
    """Return the core of clump `k`: a contour of its excess, smoothed by `width`."""
    clump = mixture.clumps[k]
    level = _CORE_LEVEL * clump.height
    parts = [part for peak in clump.peaks for part in peak.parts or [peak]]
    part_centers = np.array([part.center for part in parts])  # (n_parts, 2)

    # Map the excess density over the Gaussian and all of its parts, without the neighbours' stars.
    reach = np.maximum(clump.reach, np.abs(part_centers - clump.center).max(axis=0))
    maps = pyramid.cutout(clump.center, reach + 2 * width, width / _PIXELS_PER_WIDTH)
    maps = maps.only(_log_odds(mixture, k, maps) > 0)
    grid = maps.grid
    area = smooth(maps.area, width / grid.pixel)
    excess = smooth(maps.excess, width / grid.pixel)
    excess /= np.maximum(area, grid.pixel_size / 2)

    # Of the islands above the level, keep those that hold a peak or a fair share of the stars.
    # Label 0 is the rest of the map, which the contour needs too.
    islands, n_islands = ndimage.label(excess > level)
    weighted_excess = excess * clump.gaussian(*maps.centers)
    island_excess = np.bincount(islands.ravel(), weighted_excess.ravel(), n_islands + 1)
    is_kept = island_excess > _LEAST_ISLAND * island_excess[1:].sum()
    is_kept[grid.lookup(islands, part_centers)] = True
    is_kept[0] = True
    core = shapely.union_all(contour(np.where(is_kept[islands], excess, 0), level, grid))

    # A part whose peak is below the level is added as a disc of its width, so that none is lost.
    is_left_out = ~shapely.contains_xy(core, part_centers) & (len(parts) > 1)
    part_widths = [part.width for part in parts]
    discs = shapely.buffer(shapely.points(part_centers), part_widths, quad_segs=4)
    return polygonal(shapely.union_all([core, *discs[is_left_out]]))
