"""Choose, from the peaks at every width, those that stand for the others.

A wider peak is the parent of the narrower ones under it. It takes their place if its log-likelihood
ratio is about as high as the sum of theirs, much as HDBSCAN selects its clusters.
"""

from dataclasses import replace

import numpy as np
import shapely

from starclust._finders.multiscale.peaks import (
    Peak,
    height_lower_limit,
    significant_peaks,
    smoothed_maps,
)
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._geometry.polygons import Shape

#: A peak's saddle is lower than itself with 97% confidence, or it is just a place on a ridge.
#: Chosen by judgement.
_SADDLE_SIGMA = 1.9
#: No window confirms a subcluster, so its saddle alone must rule out chance. Chosen by
#: judgement, so that a flat, thin ellipse, the smooth shape most prone to split, does so about once
#: in 50.
_LEAF_SADDLE_SIGMA = 2.8
#: The children of a peak lie within this many of its widths, as the whole of a flat disc does.
#: Derived: a disc of radius R has a sigma of R / 2.
_CHILD_RADIUS = 2.0
#: A parent needs this share (F) of its children's deviance, since a round kernel fits a pair badly.
#: Chosen by judgement, so that equal Gaussians give way to it under about 4.5 sigma apart.
_PARENT_SHARE = 0.9
#: A peak over this many times as dense as a wider one is a knot: a cluster of its own. Derived: the
#: lumps of a fractal cluster, where two of its boxes overlap, are twice as dense as the whole.
_KNOT_CONTRAST = 2.0


def knot_contrast(detail: float) -> float:
    """Return how many times higher than a wider peak one must surely be, to be no part of it."""
    return _KNOT_CONTRAST / min(detail, 1) ** 2


def find_peaks(pyramid: Pyramid, fewest: float, detail: float, finest: float = 0) -> list[Peak]:
    """Return the peaks that no parent has taken the place of.

    Parameters
    ----------
    pyramid
        The maps.
    fewest
        The fewest stars that a peak holds.
    detail
        How many times the usual deviance a parent needs.
    finest
        The least smoothing width.
    """
    peaks: list[Peak] = []
    for maps in smoothed_maps(pyramid, finest):
        wider = significant_peaks(pyramid, maps, fewest, _SADDLE_SIGMA)
        peaks = _replace_children(peaks, wider, detail)
    return peaks


def find_leaves(pyramid: Pyramid, fewest: float, within: Shape) -> list[Peak]:
    """Return the peaks `within` a shape, at the width that shows the most of them most clearly."""
    by_width = []
    for maps in smoothed_maps(pyramid):
        peaks = significant_peaks(pyramid, maps, fewest, _LEAF_SADDLE_SIGMA)
        by_width.append([peak for peak in peaks if shapely.contains_xy(within, *peak.center)])
    return max(by_width, key=lambda peaks: (len(peaks), sum(peak.sigma**2 for peak in peaks)))


def _replace_children(finer: list[Peak], wider: list[Peak], detail: float) -> list[Peak]:
    """Return the `wider` peaks that beat their children, after the `finer` ones that remain."""
    centers = np.reshape([peak.center for peak in finer], (-1, 2))
    deviances = np.array([peak.deviance for peak in finer], dtype=float)
    sigmas = np.array([peak.sigma for peak in finer], dtype=float)
    least_heights = np.array(
        [height_lower_limit(peak.height - peak.floor, peak.sigma) for peak in finer], dtype=float
    )

    remains = np.ones(len(finer), dtype=bool)
    parents = []
    for parent in wider:
        squared_distances = np.sum((centers - parent.center) ** 2, axis=1)
        is_child = squared_distances < (_CHILD_RADIUS * parent.width) ** 2
        if is_child.sum() > 1 and deviances[is_child].any():
            wins = parent.deviance > _PARENT_SHARE * detail * deviances[is_child].sum()
        else:  # an only child is the same peak, seen more finely
            wins = parent.sigma > sigmas[is_child].max(initial=0)
        if not wins:
            continue

        # Knots outlast their parent.
        is_replaced = is_child & (least_heights <= knot_contrast(detail) * parent.height)
        remains &= ~is_replaced
        children = [finer[k] for k in np.flatnonzero(is_replaced)]
        parts = tuple(part for child in children for part in child.parts or [child])
        parents.append(replace(parent, parts=parts if len(parts) > 1 else ()))

    return [finer[k] for k in np.flatnonzero(remains)] + parents
