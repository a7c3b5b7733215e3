"""Tell a *plateau*, a flat area of deeper data, from a cluster: the counts jump at its edge."""

import numpy as np
from scipy import ndimage

from starclust._background.tails import contrast_root
from starclust._base import Bools, Floats
from starclust._field import Field

#: The values on a plateau have an interquartile range below this share of its height. Above half
#: its height, a Gaussian peak has 0.25.
_FLATNESS = 0.1
#: A smaller plateau holds too few stars to show a jump, or to pass for a cluster. By judgement.
_FEWEST_STARS = 10
#: The significance that the jump needs. It can be low, as the map says where the edge is. A plateau
#: that would pass for a 5 sigma cluster has 2.7 between its outer half and a band as wide outside.
_JUMP_SIGMA = 2.0


def find_plateaus(field: Field, values: Floats) -> Bools:
    """Return the flat areas at the extremes of a map at whose edge the counts step up.

    The middle of one is left out if it is richer than the rim, as it then holds a cluster.
    """
    observed = field.coverage > 0
    offsets = values - np.median(values[observed])
    found = np.zeros(values.shape, dtype=bool)
    for heights in (offsets, -offsets):
        # Each connected area above half of the greatest height is a candidate.
        top = heights[observed].max()
        labels, _ = ndimage.label((heights > top / 2) & observed)
        n_stars = np.bincount(labels.ravel(), field.counts.ravel())
        for label, inner in enumerate(ndimage.find_objects(labels), start=1):
            if n_stars[label] < _FEWEST_STARS:
                continue

            # Look in a box three times as wide as it is.
            box = tuple(slice(max(2 * s.start - s.stop, 0), 2 * s.stop - s.start) for s in inner)
            plateau = labels[box] == label
            interquartile_range = np.ptp(np.quantile(heights[box][plateau], [0.25, 0.75]))
            if interquartile_range < _FLATNESS * top:
                found[box] |= _stepped(plateau, field.counts[box], field.coverage[box])
    return found


def _stepped(plateau: Bools, counts: Floats, area: Floats) -> Bools:
    """Return a plateau, only its rim if the middle is richer, or nothing if there is no jump."""
    depth = ndimage.distance_transform_edt(plateau)
    width = np.median(depth[plateau])
    rim = plateau & (depth <= width)
    band = ~plateau & (ndimage.distance_transform_edt(~plateau) <= width)

    def exceeds(one: Bools, other: Bools) -> bool:
        share = area[one].sum() / area[one | other].sum()
        return bool(contrast_root(counts[one].sum(), counts[other].sum(), share) > _JUMP_SIGMA)

    if not exceeds(rim, band):
        return np.zeros_like(plateau)
    return rim if exceeds(plateau & ~rim, rim) else plateau
