"""The core of a cluster: the contour of its members' density that holds half of them.

The density is a Gaussian kernel estimate from the members alone, so a core may lie within another
cluster, and may have several parts or a hole. It needs only positions and labels, which every
stored result has.
"""

import numpy as np
import shapely
from scipy import ndimage

from starclust._base import Floats, Ints
from starclust._finders.extents import split_by
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, contour, polygonal

#: Pixels in one standard deviation of the kernel. By judgement: enough for a smooth line.
_PIXELS_PER_BANDWIDTH = 3
#: The map ends this many half-member radii from the centre, so that a few distant members do not
#: make it huge. By judgement: a Plummer profile is 1,000 times fainter there than at one radius.
_REACH = 8


def cores_of(positions: Floats, labels: Ints, ids: Ints, boundaries: list[Shape]) -> list[Shape]:
    """Return the core of each cluster, within its boundary.

    `positions`, of shape (n_rows, 2), and `labels` follow the input rows; `ids` and `boundaries`
    follow the clusters.
    """
    rows_by_id = split_by(labels, int(np.max(ids, initial=0)) + 1)
    return [
        polygonal(half_member_contour(positions[rows_by_id[number]]) & boundary)
        for number, boundary in zip(ids, boundaries, strict=True)
    ]


def half_member_contour(members: Floats) -> Shape:
    """Return the area of highest density that holds half of some points, of shape (n, 2).

    It is empty if there are fewer than two distinct points.
    """
    distinct = np.unique(members, axis=0)
    if len(distinct) < 2:
        return shapely.Polygon()

    # Scott's (1992) rule in two dimensions is h = sigma n^(-1/6). The half-member radius, which is
    # 1.18 sigma for a Gaussian, stands in for sigma because outliers do not inflate it.
    center = np.median(distinct, axis=0)
    radii = np.hypot(*(distinct - center).T)
    half_radius = np.median(radii)
    bandwidth = half_radius * len(distinct) ** (-1 / 6)

    # Map the density, with a margin in which it falls to nothing, so that every contour closes.
    mapped = distinct[radii <= _REACH * half_radius]
    pixel, margin = bandwidth / _PIXELS_PER_BANDWIDTH, 3 * _PIXELS_PER_BANDWIDTH
    grid = Grid.covering(mapped.min(axis=0), mapped.max(axis=0), pixel, margin=margin)
    counts = grid.count(mapped).astype(float)
    density = ndimage.gaussian_filter(counts, _PIXELS_PER_BANDWIDTH, mode="constant")

    # Half of the members lie where the density exceeds its median over the members.
    column, row = grid.to_pixel(members).T
    at_members = ndimage.map_coordinates(density, [row, column], order=1)
    return polygonal(shapely.union_all(contour(density, float(np.median(at_members)), grid)))
