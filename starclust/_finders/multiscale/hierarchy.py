"""From the significant windows of the scan to one cluster for each object.

The scan says whether there is anything; the hierarchy of peaks says how many things there are. A
peak is reported only if a significant window confirms it, and a significant window that no peak
explains becomes a peak itself.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from starclust._base import Floats
from starclust._finders.multiscale.clumps import Clump, ClumpMixture, fit, join
from starclust._finders.multiscale.outline import outlines
from starclust._finders.multiscale.parents import find_peaks
from starclust._finders.multiscale.peaks import ABOVE_REFERENCE, Peak
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._finders.multiscale.scan import Scan
from starclust._finders.multiscale.windows import Window
from starclust._geometry.polygons import Shape, paint

#: The most significant window on a faint Gaussian ends at this many sigma. Derived: its
#: signal-to-noise ratio goes as (1 - exp(-r^2 / 2)) / r, which peaks at r = 1.585.
_WINDOW_SIGMAS = 1.6
#: Derived: the share of the Gaussian's stars that this window holds, 72%.
WINDOW_SHARE = 1 - np.exp(-(_WINDOW_SIGMAS**2) / 2)
#: A window adjoins what lies within this many of its radii: four sigma, where its wings would end.
#: Chosen by judgement.
_ADJOINS = 4 / _WINDOW_SIGMAS
#: A window confirms a Gaussian if it holds its centre, and is under this many times as wide as the
#: best window for that Gaussian. Chosen by judgement.
_WIDEST_WINDOW = 3
#: Peaks are sought down to the radius of the smallest significant window divided by this. Chosen by
#: judgement.
_FINEST_PEAK = 3


@dataclass(frozen=True)
class OutlinedClump:
    """A clump that is reported.

    Attributes
    ----------
    clump
        Its Gaussian.
    shape
        Its boundary.
    false_alarm
        The least false-alarm probability of the windows that confirm it.
    error
        The standard error of the number of its members beyond the boundary.
    """

    clump: Clump
    shape: Shape
    false_alarm: float
    error: float


def select_clusters(scan: Scan, min_members: int, detail: float) -> list[OutlinedClump]:
    """Return the clusters, the richest first."""
    if not scan.windows:
        return []

    fewest = WINDOW_SHARE * min_members  # the least excess in the best window
    peaks = find_peaks(scan.pyramid, fewest, detail, finest=scan.radii.min() / _FINEST_PEAK)
    peaks = [peak for peak in peaks if _false_alarm(scan, peak.center, peak.width) < 1]

    clusters = _clusters(scan, peaks, fewest, detail)
    if overlooked := _overlooked(scan, clusters):
        clusters = _clusters(scan, peaks + overlooked, fewest, detail)
    return clusters


def _false_alarm(scan: Scan, center: Floats, size: float) -> float:
    """Return the least false-alarm probability of the windows that confirm a Gaussian, or 1."""
    holds_center = np.linalg.norm(scan.centers - center, axis=1) < scan.radii
    is_narrow_enough = scan.radii < _WIDEST_WINDOW * _WINDOW_SIGMAS * size
    return float(scan.false_alarms[holds_center & is_narrow_enough].min(initial=1))


def _clusters(scan: Scan, peaks: list[Peak], fewest: float, detail: float) -> list[OutlinedClump]:
    """Fit the peaks, join those that overlap, and outline them, the richest first."""
    clumps = fit(scan.pyramid, [Clump.of_peak(peak) for peak in peaks])
    clumps = join([clump for clump in clumps if clump.excess > fewest], detail)
    clumps.sort(key=lambda clump: -clump.excess)

    clusters = []
    for clump, (shape, error) in zip(
        clumps, outlines(scan.pyramid, ClumpMixture(clumps)), strict=True
    ):
        if not shape.is_empty:
            as_a_whole = _false_alarm(scan, clump.center, clump.size)
            by_peak = [_false_alarm(scan, peak.center, peak.width) for peak in clump.peaks]
            clusters.append(OutlinedClump(clump, shape, min(as_a_whole, *by_peak), error))
    return clusters


def _overlooked(scan: Scan, clusters: list[OutlinedClump]) -> list[Peak]:
    """Return as peaks the windows that are significant without the clusters.

    Such a window is a faint cluster, or a broad one that a dense neighbour has outshone. If it
    adjoins clusters that hold more stars than it does, it is their wing or envelope instead.
    """
    shapes = np.array([cluster.shape for cluster in clusters], dtype=object)
    windows, cluster_excess = _recount_without(scan, list(shapes))
    centers = np.reshape([window.center for window in windows], (-1, 2))
    radii = np.array([window.radius for window in windows])

    peaks = []
    is_free = np.ones(len(windows), dtype=bool)
    for k, window in enumerate(windows):
        if not is_free[k]:
            continue
        # The best window of an object stands for all the weaker ones that touch it.
        distances = np.linalg.norm(centers - window.center, axis=1)
        is_free &= distances > radii + window.semi_major_axis

        # Compare it with the clusters that it adjoins.
        center = shapely.Point(window.center)
        adjoins = shapely.dwithin(shapes, center, _ADJOINS * window.semi_major_axis)
        at_reference = ABOVE_REFERENCE * scan.pyramid.reference_density * np.pi * window.radius**2
        is_richer = window.excess - at_reference > WINDOW_SHARE * cluster_excess[adjoins].sum()
        if is_richer or not adjoins.any():
            peaks.append(_as_peak(window))
    return peaks


def _recount_without(scan: Scan, shapes: list[Shape]) -> tuple[list[Window], Floats]:
    """Return the windows that are significant with some shapes cut out, and the excess in each."""
    if not shapes:
        return scan.windows, np.zeros(0)
    maps = scan.pyramid.levels[0]
    labels = paint(shapes, maps.grid)  # 0 outside, and k + 1 in shape k
    is_inside = labels > 0
    excess = np.bincount(labels[is_inside] - 1, maps.excess[is_inside], len(shapes))
    outside = Pyramid(maps.only(~is_inside), scan.pyramid.scatter)
    return scan.recount(outside), excess.astype(float)


def _as_peak(window: Window) -> Peak:
    """Return the peak of the Gaussian whose best window this would be; see `Clump.of_peak`."""
    width = window.radius / _WINDOW_SIGMAS
    n_stars = window.excess / WINDOW_SHARE
    height = n_stars / (4 * np.pi * width**2)
    return Peak(window.center, width, height, floor=0, sigma=window.sigma, deviance=0)
