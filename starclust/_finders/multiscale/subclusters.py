"""The subclusters of one cluster: the leaves of the hierarchy of peaks among its stars."""

from dataclasses import dataclass

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._finders.multiscale.clumps import Clump, fit
from starclust._finders.multiscale.hierarchy import WINDOW_SHARE
from starclust._finders.multiscale.parents import find_leaves
from starclust._finders.multiscale.peaks import Peak
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import coverage

# All of these were chosen by judgement.

#: The map has this many pixels across the cluster, and a margin of this share of it on each side.
_PIXELS_ACROSS = 128
_MARGIN = 1 / 4
#: A subcluster's stars lie within this many of its sigmas, which hold 86% of a Gaussian.
_MEMBER_SIGMAS = 2


@dataclass(frozen=True)
class Subcluster:
    """The indices of a subcluster's `stars`, and its peak density over that of its valley."""

    stars: Ints
    contrast: float


def find_subclusters(points: Floats, around: Floats, min_members: int = 10) -> list[Subcluster]:
    """Return the subclusters among some stars, the densest first, if there are several.

    Each star goes to the subcluster whose Plummer profile is the highest at its place, provided
    that it lies within two sigma of it.

    Parameters
    ----------
    points : ndarray of shape (n_stars, 2)
        The stars of the cluster.
    around : ndarray of shape (n_around, 2)
        Those and the stars of the surroundings. They give the densities.
    min_members
        The fewest stars in a subcluster, of which at least half must be given to it.
    """
    if len(points) < 2 * min_members or not np.ptp(points, axis=0).any():
        return []
    pyramid = _pyramid_about(points, around)
    hull = shapely.MultiPoint(points).convex_hull
    peaks = find_leaves(pyramid, WINDOW_SHARE * min_members, hull)
    if len(peaks) < 2:
        return []

    clumps = fit(pyramid, [Clump.of_peak(peak) for peak in peaks])
    clumps.sort(key=lambda clump: -clump.height)
    owner = np.argmax([clump.plummer(*points.T) for clump in clumps], axis=0)  # (n_stars,)

    found = []
    for k, clump in enumerate(clumps):
        is_near = clump.chi2(*points.T) < _MEMBER_SIGMAS**2
        stars = np.flatnonzero((owner == k) & is_near)
        if len(stars) >= min_members / 2:
            (peak,) = clump.peaks
            found.append(Subcluster(stars, peak.height / _valley(peak, peaks)))
    return found if len(found) > 1 else []


def _pyramid_about(points: Floats, around: Floats) -> Pyramid:
    """Return maps of the stars `around` some points, with no background and no scatter."""
    span = np.ptp(points, axis=0).max()
    low = points.min(axis=0) - _MARGIN * span
    high = points.max(axis=0) + _MARGIN * span
    grid = Grid.covering(low, high, span / _PIXELS_ACROSS)

    is_inside = np.all((around > low) & (around < high), axis=1)
    counts = grid.count(around[is_inside])
    area = coverage(shapely.box(*low, *high), grid) * np.float32(grid.pixel_size)
    zeros = np.zeros_like(area)
    maps = Maps(grid, counts, expected=zeros, expected_error=zeros, area=area)
    return Pyramid(maps, scatter=lambda places, _: np.zeros(len(places)))


def _valley(peak: Peak, peaks: list[Peak]) -> float:
    """Return the density in the valley beside one of some peaks."""
    others = [other for other in peaks if other is not peak]
    nearest = min(others, key=lambda other: float(np.hypot(*other.center - peak.center)))
    # The higher of two peaks has no saddle of its own, so it takes that of the lower.
    shared_floor = nearest.floor if nearest.height < peak.height else 0
    # An empty valley has no density to divide by, so it counts as one star under the kernel.
    one_star = 1 / (4 * np.pi * peak.width**2)
    return max(peak.floor, shared_floor, one_star)
