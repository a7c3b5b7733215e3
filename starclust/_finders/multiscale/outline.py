"""Draw the boundaries of the clusters.

The core is a contour of the smoothed excess, so it follows the cluster's shape. The boundary runs
parallel to it, as far out as a profile fitted to the counts has members worth including.
"""

from functools import cache

import numpy as np
import shapely
from scipy import ndimage, special
from scipy.spatial import KDTree

from starclust._base import Floats
from starclust._finders.multiscale.clumps import REACH, Rivals
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._geometry.grid import smooth
from starclust._geometry.polygons import Shape, contour, make_disjoint, polygonal

#: The core ends at this share of the fitted Gaussian's height: half way down the rim of a flat
#: disc, whose best Gaussian is 1.43 times as high as itself.
_CORE_LEVEL = 0.35
#: The map is smoothed until that level is measured to this many sigma.
_CORE_SIGMA = 4.0
#: A contour hugs upward fluctuations and shuns downward ones. A margin of at least this many of the
#: clump's sigmas, or two smoothing widths if that is less, takes both back in.
_LEAST_MARGIN = 0.7
#: The boundary lies where the members are this share of the field. Farther out, a ring would add
#: more noise to the count than members, up to rings of 60 field stars.
_FAINTEST = 0.13
#: In a list of members it lies at this share of the crowding, below the density at the rim of a
#: 1/r cluster that fills its frame.
_CROWD_SHARE = 0.5
#: The slopes a and indices n of the profiles r^-a exp(-r^(1/n)). Without a slope they are Sersic's,
#: from a disc with a sharp rim through the Gaussian (0.5) to wide wings; with one, cusps that end.
_SHAPES = np.array(
    [
        *((0, index) for index in (0.08, 0.15, 0.25, 0.37, 0.5, 0.7, 1.0, 1.4, 2.0)),
        *((slope, index) for slope in (1.0, 1.5) for index in (0.1, 0.3)),
    ]
)
#: Half-member radii, and the edges of the rings that are counted, in radii of the core.
_HALF_RADII = np.geomspace(0.3, 2.5, 28)
_RINGS = np.append(0, np.geomspace(0.3, 6, 30))


def outlines(pyramid: Pyramid, rivals: Rivals) -> list[tuple[Shape, float]]:
    """Return disjoint boundaries, each with the error of the number of members beyond it.

    Where two would overlap, the stronger claim prevails.
    """
    if not rivals.clumps:
        return []
    each = (_outline(pyramid, rivals, k) for k in range(len(rivals.clumps)))
    wanted, claimed, errors = zip(*each, strict=True)
    # A wide clump's maps are too coarse to show the claim of a small one.
    order = np.argsort([clump.size for clump in rivals.clumps])
    won = np.array(make_disjoint([claimed[k] for k in order]), dtype=object)[np.argsort(order)]
    tree, shapes = shapely.STRtree(won), []
    for k, shape in enumerate(wanted):
        theirs = [won[j] for j in tree.query(shape, "intersects") if j != k]
        shapes.append(polygonal(shape - shapely.union_all(theirs)) if theirs else shape)
    return list(zip(map(_parts_on, make_disjoint(shapes), won), errors, strict=True))


def _parts_on(shape: Shape, own: Shape) -> Shape:
    """Drop the scraps of a boundary that lie beyond a neighbour."""
    if len(parts := shapely.get_parts(shape)) < 2:
        return shape
    shared = shapely.area(shapely.intersection(parts, own))
    return polygonal(shapely.union_all(parts[shared > shared.max() / 50]))


def _outline(pyramid: Pyramid, rivals: Rivals, k: int) -> tuple[Shape, Shape, float]:
    """Return a clump's boundary, the part where its claim is strongest, and `_extent`'s error."""
    clump = rivals.clumps[k]
    near = pyramid.cutout(clump.center, 2 * clump.size, clump.size / 2)
    density = clump.height + near.expected.sum() / max(near.area.sum(), 1e-300)
    width = _CORE_SIGMA * np.sqrt(density / (4 * np.pi)) / (_CORE_LEVEL * clump.height)
    width = max(np.clip(width, clump.size / 6, clump.size), 0.7 * pyramid.pixel)
    if (core := _core(pyramid, rivals, k, width)).is_empty:
        return core, core, 0.0
    filled = _filled(core)
    holes = (filled - core).buffer(-width / 2)  # those that chance made are no wider than that
    radius = np.sqrt(filled.area / np.pi)
    reach = np.abs(np.reshape(filled.bounds, (2, 2)) - clump.center).max(axis=0)
    maps = pyramid.cutout(clump.center, reach + (_RINGS[-1] - 1) * radius, radius / 4)
    lead = _lead(rivals, k, maps)
    counts, expected, _, area = _rings(maps.only(lead > 0), filled, radius)
    variance = pyramid.scatter(clump.center[None], radius)[0]
    crowd = _CROWD_SHARE * pyramid.crowding * filled.area
    least = 1 + min(_LEAST_MARGIN * clump.size, 2 * width) / radius
    extent, error = _extent(counts, expected, area / filled.area, variance, crowd, least)
    margin, bay = radius * (extent - 1), 2 * clump.size
    grown = _filled(filled.buffer(margin + bay, quad_segs=8).buffer(-bay).simplify(width / 30))
    grown = grown if holes.is_empty else polygonal(grown - holes)
    if lead.min() > 0:
        return grown, grown, error
    return grown, polygonal(grown & shapely.union_all(contour(lead, 0, maps.grid))), error


def _filled(shape: Shape) -> Shape:
    return shapely.union_all([shapely.Polygon(part.exterior) for part in shapely.get_parts(shape)])


def _lead(rivals: Rivals, k: int, maps: Maps) -> Floats:
    """Return the log of a clump's claim to each pixel over that of its strongest rival."""
    own = rivals.clumps[k].claim(*maps.centers)
    return np.log(own / np.max([own / 100, *rivals.claims(k, maps)], axis=0))


def _core(pyramid: Pyramid, rivals: Rivals, k: int, width: float) -> Shape:
    """Return the islands above the core's level that hold a peak or a twentieth of the stars.

    A part whose peak is below that level is a disc of its width, so that none is lost.
    """
    clump = rivals.clumps[k]
    parts = [part for peak in clump.peaks for part in peak.parts or [peak]]
    peaks = np.array([part.center for part in parts])
    reach = np.max([REACH * np.sqrt(np.diag(clump.covariance)), *abs(peaks - clump.center)], axis=0)
    maps = pyramid.cutout(clump.center, reach + 2 * width, width / 1.5)
    maps = maps.only(_lead(rivals, k, maps) > 0)
    excess, area = (
        smooth(image, width / maps.grid.pixel) for image in (maps.counts - maps.expected, maps.area)
    )
    excess /= np.maximum(area, maps.grid.pixel_size / 2)
    level = _CORE_LEVEL * clump.height
    labels, count = ndimage.label(excess > level)
    weights = excess * np.exp(-clump.squared_sigmas(*maps.centers) / 2)
    flux = np.bincount(labels.ravel(), weights.ravel(), count + 1)
    is_kept = flux > flux[1:].sum() / 20
    is_kept[[0, *maps.grid.lookup(labels, peaks)]] = True
    core = shapely.union_all(contour(np.where(is_kept[labels], excess, 0), level, maps.grid))
    is_below = ~shapely.contains_xy(core, peaks) & (len(parts) > 1)
    discs = shapely.buffer(shapely.points(peaks), [part.width for part in parts], quad_segs=4)
    return polygonal(shapely.union_all([core, *discs[is_below]]))


def _rings(maps: Maps, core: Shape, radius: float) -> Floats:
    """Return the sum of each map in rings that run parallel to the rim of a core."""
    x, y = (axis.ravel() for axis in np.meshgrid(*maps.grid.axes))
    rim = KDTree(shapely.get_coordinates(shapely.segmentize(core, maps.grid.pixel)))
    distance = rim.query(np.column_stack([x, y]))[0] * (1 - 2 * shapely.contains_xy(core, x, y))
    depth = ((_RINGS[1:, None] - 1) * radius - distance) / maps.grid.pixel
    within = np.clip(depth + 0.5, 0, 1)
    return (
        np.reshape([maps.counts, maps.expected, maps.expected_error, maps.area], (4, -1))
        @ np.diff(within, axis=0, prepend=0).T
    )


@cache
def _profiles() -> Floats:
    """Return the density in each ring of the profiles with one member, a row for each."""
    slope, index = _SHAPES.T[..., None, None]
    order = (2 - slope) * index  # the members within r follow the incomplete gamma function
    scaled = special.gammaincinv(order, 0.5) * (_RINGS / _HALF_RADII[:, None]) ** (1 / index)
    return np.vstack(-np.diff(special.gammaincc(order, scaled)) / np.diff(_RINGS**2))


def _extent(
    counts: Floats, expected: Floats, area: Floats, variance: float, crowd: float, least: float
) -> tuple[float, float]:
    """Return the radius of the boundary, and the error of the number of members beyond it.

    The radius is the mean of the profiles by their likelihoods, or the `least`. The error is half
    of the range that holds 68% of them.

    Lengths and areas are in those of the core. Each profile stands on the background times a free
    factor of at least 1, for whatever surrounds the cluster, and ends at the density of the `crowd`
    if not before. The fractional `variance` of the background weakens the rings with many stars.
    """
    if not (seen := expected > 1e-6 * expected.sum()).any():
        return least, 0.0
    n, field, shape = counts[seen], expected[seen], _profiles()[:, seen] * area[seen]
    trust = 1 / (1 + variance * field)
    products = np.broadcast_arrays(shape**2, shape * field, field**2, shape * n, field * n)
    model = np.broadcast_to(n + field, shape.shape)
    for _ in range(4):  # least squares, reweighted into Poisson likelihood
        ss, sf, ff, sn, fn = np.sum(trust / model * products, axis=2, keepdims=True)
        level = np.maximum((ss * fn - sf * sn) / np.maximum(ss * ff - sf**2, 1e-300), 1)
        members = np.maximum((sn - level * sf) / np.maximum(ss, 1e-300), 1e-3)
        model = members * shape + level * field
    likelihood = (n * np.log(model) - model) @ trust
    weights = np.exp(likelihood - likelihood.max())
    faintest = np.maximum(crowd, _FAINTEST * level * field.sum() / area[seen].sum())
    below = -np.log(np.maximum(members * _profiles() / faintest, 1e-3))
    likely, middles = np.flatnonzero(weights > 1e-3), (_RINGS[1:] + _RINGS[:-1]) / 2
    radii = [np.interp(0, below[k], middles) for k in likely]
    extent = max(float(np.average(radii, weights=weights[likely])), least)
    beyond = (members * shape) @ np.clip((_RINGS[1:] - extent) / np.diff(_RINGS), 0, 1)[seen]
    low, high = np.quantile(beyond, special.ndtr([-1, 1]), weights=weights, method="inverted_cdf")
    return extent, float(high - low) / 2
