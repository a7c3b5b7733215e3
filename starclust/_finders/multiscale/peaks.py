"""The peaks of the excess at every width, and which of them stand for the others.

The excess is smoothed at two widths to the octave. At each, a merge tree pairs every peak with the
saddle at which it joins a higher one (Chazal et al. 2013), and the significant peaks are kept. A
wider peak is the parent of the narrower ones under it, and takes their place if it is more
significant than they are together, much as HDBSCAN selects its clusters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy import ndimage

from starclust._background.tails import contrast_root, deviance_root
from starclust._base import Floats, Ints
from starclust._finders.multiscale.merge_tree import merge_tree
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._geometry.grid import Grid, block_sum, blur
from starclust._geometry.polygons import Shape

#: A peak stands this many sigma above its surroundings, which one place in 4,000 does by chance.
#: That is lenient, because the scan must vouch for each peak too.
_PEAK_SIGMA = 3.5
#: Its likelihood ratio is also this many times the number of places that it could have had.
_ODDS = 25
#: Its saddle is lower than itself with 97% confidence, or it is just a place on a ridge.
_DIP_SIGMA = 1.9
#: No window vouches for a subcluster, so its saddle alone must rule out chance. At this sigma a
#: flat, thin ellipse, the smooth shape most prone to split, does so about once in 50.
_LEAF_DIP_SIGMA = 2.8
#: The surroundings of a peak, in widths: where a Gaussian that it matches has faded to a tenth.
_CIRCLE = 3 * np.column_stack([f(np.arange(16) * np.pi / 8) for f in (np.cos, np.sin)])
#: The children of a peak lie within this many of its widths, as the whole of a flat disc does.
_REACH = 2.0
#: A parent needs this share of its children's evidence. A round kernel does not do justice to a
#: pair: at this share, equal Gaussians give way to their parent under about 4.5 sigma apart.
_PARENT_SHARE = 0.9
#: In a list of members, evidence counts only above this many times the crowding of the list.
#: Otherwise the whole list, which has nothing around it, would be the parent of every group.
ABOVE_CROWD = 3.5
#: The lumps of a fractal cluster, where two of its boxes overlap, are twice as dense as the whole.
_DENSER = 2.0


@dataclass(frozen=True)
class Peak:
    """A peak at `center` in the map smoothed by `width`.

    Attributes
    ----------
    height, floor
        The excess density of the peak, and of its saddle or surroundings, whichever is higher.
    sigma
        Its significance against its surroundings.
    evidence
        Twice its log likelihood ratio above the crowd, less the least that any peak needs.
    parts
        The separate peaks that it has taken the place of, if there were several.
    """

    center: Floats
    width: float
    height: float
    floor: float
    sigma: float
    evidence: float
    parts: tuple["Peak", ...] = ()


def sure(height: float, sigma: float) -> float:
    """Return the part of a peak's height that chance cannot have made."""
    return height * (1 - _PEAK_SIGMA / sigma)


def denser(detail: float) -> float:
    """Return how many times higher than a wider peak one must surely be, to be no part of it."""
    return _DENSER / min(detail, 1) ** 2


def find_peaks(pyramid: Pyramid, fewest: float, detail: float, finest: float = 0) -> list[Peak]:
    """Return the peaks that no parent has taken the place of.

    Parameters
    ----------
    pyramid
        The maps.
    fewest
        The fewest stars that a peak holds.
    detail
        How many times the usual evidence a parent needs.
    finest
        The least smoothing width.
    """
    peaks: list[Peak] = []
    for grid, maps, width in _smoothed(pyramid, finest):
        peaks = _succeed(peaks, _peaks_at(pyramid, grid, maps, width, fewest, _DIP_SIGMA), detail)
    return peaks


def find_leaves(pyramid: Pyramid, fewest: float, within: Shape) -> list[Peak]:
    """Return the peaks `within` a shape, at the width that shows the most of them most clearly."""
    found = []
    for grid, maps, width in _smoothed(pyramid, 0):
        peaks = _peaks_at(pyramid, grid, maps, width, fewest, _LEAF_DIP_SIGMA)
        found.append([peak for peak in peaks if shapely.contains_xy(within, *peak.center)])
    return max(found, key=lambda peaks: (len(peaks), sum(peak.sigma**2 for peak in peaks)))


def _smoothed(pyramid: Pyramid, finest: float) -> Iterator[tuple[Grid, Floats, float]]:
    """Yield a grid, the counts, expectation and area smoothed on it, and the width in pixels.

    Each map is made from the one before, so that coarse pixels add no noise of their own.
    """
    first = min(int(np.log2(max(finest / pyramid.pixel / 2, 1))), len(pyramid.levels) - 1)
    start = pyramid.levels[first]
    maps, done = np.array([start.counts, start.expected, start.area]), 0.0
    for level in pyramid.levels[first:]:
        for width in (1.0, 2**0.5, 2.0):
            if width > done and (width * level.grid.pixel >= finest or width == 2):
                more = np.sqrt(width**2 - done**2)
                maps = np.array([blur(image, more) for image in maps])
                done = width
                yield level.grid, maps, width
        maps, done = np.array([block_sum(image, 2) for image in maps]), np.sqrt(1 + 1 / 16)


def _succeed(finer: list[Peak], wider: list[Peak], detail: float) -> list[Peak]:
    """Let each wider peak take the place of its children, if it has more evidence than they."""
    centers = np.reshape([peak.center for peak in finer], (-1, 2))
    values = [
        (peak.evidence, peak.sigma, sure(peak.height - peak.floor, peak.sigma)) for peak in finer
    ]
    evidence, sigmas, heights = np.reshape(values, (-1, 3)).T
    stays, parents = np.ones(len(finer), dtype=bool), []
    for peak in wider:
        under = np.sum((centers - peak.center) ** 2, axis=1) < (_REACH * peak.width) ** 2
        if under.sum() > 1 and evidence[under].any():
            wins = peak.evidence > _PARENT_SHARE * detail * evidence[under].sum()
        else:  # an only child is the same peak, seen more finely
            wins = peak.sigma > sigmas[under].max(initial=0)
        if wins:
            goes = under & (heights <= denser(detail) * peak.height)
            children = [finer[k] for k in np.flatnonzero(goes)]
            parts = tuple(part for child in children for part in child.parts or [child])
            parents.append(replace(peak, parts=parts if len(parts) > 1 else ()))
            stays &= ~goes
    return [peak for peak, kept in zip(finer, stays, strict=True) if kept] + parents


def _peaks_at(
    pyramid: Pyramid, grid: Grid, maps: Floats, width: float, fewest: float, dip: float
) -> list[Peak]:
    """Return the significant peaks of maps that are smoothed by `width` pixels."""
    counts, expected, observed = maps
    # A Gaussian average is as noisy as a count in 4 pi width^2 pixels, and its upper tail as long
    # as that of a count in 2 pi width^2.
    kernel = np.float32(3 * np.pi * width**2)
    least = np.maximum(_PEAK_SIGMA * np.sqrt(kernel * expected), np.float32(fewest))
    if not (is_high := kernel * (counts - expected) > least).any():
        return []
    # Where under half of the kernel is observed, a bare ratio would be mostly noise.
    area = np.maximum(observed, np.float32(grid.pixel_size / 2))
    excess = (counts - expected) / area
    top, saddle = merge_tree(excess, is_high)
    pixels, height = _summits(excess, top)
    centers, size = grid.to_plane(pixels), kernel * area.ravel()[top]
    level = expected.ravel()[top] / area.ravel()[top]
    scatter = pyramid.scatter(centers, 2 * width * grid.pixel)

    def sigma_above(floor: Floats) -> Floats:
        variance = scatter * (level / np.maximum(level + floor, 1e-30)) ** 2
        return deviance_root((level + height) * size, (level + floor) * size, variance)

    around = _surroundings(excess, observed / grid.pixel_size, pixels, width)
    sigma = sigma_above(np.maximum(around, pyramid.crowding))
    above_crowd = sigma_above(np.maximum(around, ABOVE_CROWD * pyramid.crowding))
    evidence = np.maximum(above_crowd, _PEAK_SIGMA) ** 2 - _PEAK_SIGMA**2
    low = np.where(saddle < 0, 0, excess.ravel()[saddle])
    is_parted = contrast_root((level + height) * size, (level + low) * size, np.array(0.5)) > dip
    floor = np.maximum(low, around)
    # The clusters of a rich field have room for many chance peaks, and so raise the threshold.
    places = pyramid.excess / ((level + height) * size)
    needed = np.sqrt(np.maximum(2 * np.log(np.maximum(_ODDS * places, 1)), _PEAK_SIGMA**2))
    return [
        Peak(centers[k], width * grid.pixel, height[k], floor[k], sigma[k], evidence[k])
        for k in np.flatnonzero((sigma > needed) & is_parted)
    ]


def _surroundings(excess: Floats, observed: Floats, pixels: Floats, width: float) -> Floats:
    """Return the interquartile mean of a circle about each place: it leaves out a neighbour."""
    circles = (pixels[:, None] + _CIRCLE * width).T[::-1]
    is_seen = ndimage.map_coordinates(observed, circles, order=1) > 0.5
    values = np.where(is_seen, ndimage.map_coordinates(excess, circles, order=1), np.inf)
    rank = (np.arange(len(_CIRCLE))[:, None] + 0.5) / np.maximum(is_seen.sum(axis=0), 1e-9)
    is_middle = np.abs(rank - 0.5) <= 0.25
    total = np.sum(np.sort(values, axis=0), axis=0, where=is_middle)
    return np.maximum(total / np.maximum(is_middle.sum(axis=0), 1), 0)


def _summits(image: Floats, top: Ints) -> tuple[Floats, Floats]:
    """Return the places (x, y) and heights of maxima, from a parabola along each axis."""
    index = np.array(np.divmod(top, image.shape[1]))
    middle, last = image[*index].astype(float), np.array(image.shape)[:, None] - 1
    places, height = index.astype(float), middle.copy()
    for axis, step in enumerate(np.eye(2, dtype=int)[:, :, None]):
        before, after = (image[*np.clip(index + sign * step, 0, last)] for sign in (-1, 1))
        shift = (after - before) / np.maximum(2 * (2 * middle - before - after), 1e-300)
        places[axis] += shift
        height += shift * (after - before) / 4
    return places[::-1].T, height
