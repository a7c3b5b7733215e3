"""From the significant windows of the scan to one cluster for each object, and its subclusters.

The scan says whether there is anything; the hierarchy of peaks says how many things there are.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._finders.multiscale.clumps import Clump, Rivals, fit, join
from starclust._finders.multiscale.outline import outlines
from starclust._finders.multiscale.peaks import ABOVE_CROWD, Peak, find_leaves, find_peaks
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._finders.multiscale.scan import Scan
from starclust._finders.multiscale.windows import Window
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, coverage, paint

#: The most significant window on a faint Gaussian ends at this many sigma, and so holds this share.
_WINDOW_SIGMAS = 1.6
_WINDOW_SHARE = 1 - np.exp(-(_WINDOW_SIGMAS**2) / 2)
#: A window adjoins what lies within this many of its radii: four sigma, where its wings would end.
_ADJOINS = 4 / _WINDOW_SIGMAS
#: Subclusters are sought on a map of this many pixels across the cluster.
_SUBCLUSTER_PIXELS = 128


@dataclass(frozen=True)
class Branch:
    """A clump that is reported, with its boundary and the false-alarm probability of its windows.

    `error` is that of the number of its members beyond the boundary.
    """

    clump: Clump
    shape: Shape
    false_alarm: float
    error: float


@dataclass(frozen=True)
class Subcluster:
    """The indices of a subcluster's `stars`, and its peak density over that of its valley."""

    stars: Ints
    contrast: float


def find_branches(scan: Scan, min_members: int, detail: float) -> list[Branch]:
    """Return the clusters, the richest first."""
    if not scan.windows:
        return []
    fewest = _WINDOW_SHARE * min_members
    peaks = find_peaks(scan.pyramid, fewest, detail, finest=scan.radii.min() / 3)
    peaks = [peak for peak in peaks if _false_alarm(scan, peak.center, peak.width) < 1]
    clusters = _clusters(scan, peaks, fewest, detail)
    if more := _overlooked(scan, clusters):
        clusters = _clusters(scan, peaks + more, fewest, detail)
    return clusters


def _false_alarm(scan: Scan, center: Floats, size: float) -> float:
    """Return the least false-alarm probability of the windows that fit a Gaussian, or else 1.

    They hold its centre, and are at most three times as wide as they should be.
    """
    fits = np.linalg.norm(scan.centers - center, axis=1) < scan.radii
    fits &= scan.radii < 3 * _WINDOW_SIGMAS * size
    return float(scan.false_alarms[fits].min(initial=1))


def _clusters(scan: Scan, peaks: list[Peak], fewest: float, detail: float) -> list[Branch]:
    clumps = fit(scan.pyramid, [Clump.of_peak(peak) for peak in peaks])
    clumps = join([clump for clump in clumps if clump.excess > fewest], detail)
    clumps.sort(key=lambda clump: -clump.excess)
    clusters = []
    for clump, (shape, error) in zip(clumps, outlines(scan.pyramid, Rivals(clumps)), strict=True):
        parts = [(clump.center, clump.size), *((peak.center, peak.width) for peak in clump.peaks)]
        false_alarm = min(_false_alarm(scan, *part) for part in parts)
        if not shape.is_empty:
            clusters.append(Branch(clump, shape, false_alarm, error))
    return clusters


def _overlooked(scan: Scan, clusters: list[Branch]) -> list[Peak]:
    """Return as peaks the windows that are significant without the clusters.

    Such a window is a faint cluster, or a broad one that a dense neighbour has outshone. If it
    adjoins clusters that hold more stars than it does, it is their wing or envelope instead.
    """
    shapes, finest = np.array([c.shape for c in clusters], dtype=object), scan.pyramid.levels[0]
    windows, excesses = scan.windows, np.zeros(0)
    if clusters:
        labels = paint(list(shapes), finest.grid)
        inside = labels > 0
        excess = finest.counts[inside] - finest.expected[inside]
        excesses = np.bincount(labels[inside] - 1, excess, len(shapes)).astype(float)
        windows = scan.recount(Pyramid(finest.only(~inside), scan.pyramid.scatter))
    centers = np.reshape([window.center for window in windows], (-1, 2))
    radii = np.array([window.radius for window in windows])
    is_open, peaks = np.ones(len(windows), dtype=bool), []
    for k, window in enumerate(windows):
        if is_open[k]:
            is_open &= (
                np.linalg.norm(centers - window.center, axis=1) > radii + window.semi_major_axis
            )
            adjoins = shapely.dwithin(
                shapes, shapely.Point(window.center), _ADJOINS * window.semi_major_axis
            )
            own = window.excess - ABOVE_CROWD * scan.pyramid.crowding * np.pi * window.radius**2
            if not adjoins.any() or own > _WINDOW_SHARE * excesses[adjoins].sum():
                peaks.append(_as_peak(window))
    return peaks


def _as_peak(window: Window) -> Peak:
    width = window.radius / _WINDOW_SIGMAS
    height = window.excess / _WINDOW_SHARE / (4 * np.pi * width**2)
    return Peak(window.center, width, height, floor=0, sigma=window.sigma, evidence=0)


def find_subclusters(points: Floats, around: Floats, min_members: int = 10) -> list[Subcluster]:
    """Return the leaves of the hierarchy among some points, densest first, if there are several.

    `around` holds the points and their surroundings, and gives the densities. A subcluster's stars
    are those within two sigma of it to which it has the strongest claim.
    """
    if len(points) < 2 * min_members or (span := np.ptp(points, axis=0).max()) == 0:
        return []
    low, high = points.min(axis=0) - span / 4, points.max(axis=0) + span / 4
    grid = Grid.covering(low, high, span / _SUBCLUSTER_PIXELS)
    counts = grid.count(around[np.all((around > low) & (around < high), axis=1)])
    area = coverage(shapely.box(*low, *high), grid) * np.float32(grid.pixel_size)
    stack = [counts, 0 * area, 0 * area, area]
    pyramid = Pyramid(Maps(grid, *stack), lambda places, _: np.zeros(len(places)))
    hull = shapely.MultiPoint(points).convex_hull
    peaks = find_leaves(pyramid, _WINDOW_SHARE * min_members, hull)
    if len(peaks) < 2:
        return []
    clumps = sorted(fit(pyramid, [Clump.of_peak(peak) for peak in peaks]), key=lambda c: -c.height)
    owner = np.argmax([clump.claim(*points.T) for clump in clumps], axis=0)
    found = []
    for k, clump in enumerate(clumps):
        stars = np.flatnonzero((owner == k) & (clump.squared_sigmas(*points.T) < 2**2))
        (peak,) = clump.peaks
        # The highest peak has no saddle of its own, and an empty valley no density to divide by.
        nearest = sorted(peaks, key=lambda other: float(np.hypot(*other.center - peak.center)))[1]
        shared = nearest.floor if nearest.height < peak.height else 0
        valley = max(peak.floor, shared, 1 / (4 * np.pi * peak.width**2))
        if len(stars) >= min_members / 2:
            found.append(Subcluster(stars, peak.height / valley))
    return found if len(found) > 1 else []
