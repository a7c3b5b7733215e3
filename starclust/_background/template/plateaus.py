"""Tell a patch of deeper data from a cluster, by the jump in the counts at its edge."""

import numpy as np
from scipy import ndimage

from starclust._background.tails import contrast_root
from starclust._base import Bools, Floats
from starclust._field import Field

#: The values on a plateau have an interquartile range below this share of its height. Above half
#: its height, a Gaussian peak has 0.25.
_FLATNESS = 0.1
#: A smaller plateau holds too few stars to show a jump, or to pass for a cluster.
_FEWEST_STARS = 10
#: The map says where the edge is, so there is one trial. A plateau that would pass for a cluster,
#: at 5 sigma, shows 2.7 between its outer half and a band as wide outside.
_JUMP_SIGMA = 2.0


def find_plateaus(field: Field, values: Floats) -> Bools:
    """Return the flat patches at the extremes of a map at whose edge the counts step up.

    The middle of a patch is left out if it is richer than the rim, as it then holds a cluster.
    """
    observed = field.coverage > 0
    offsets = values - np.median(values[observed])
    found = np.zeros(values.shape, dtype=bool)
    for heights in (offsets, -offsets):
        top = heights[observed].max()
        patches, _ = ndimage.label((heights > top / 2) & observed)
        n_stars = np.bincount(patches.ravel(), field.counts.ravel())
        for label, inner in enumerate(ndimage.find_objects(patches), start=1):
            if n_stars[label] < _FEWEST_STARS:
                continue
            box = tuple(slice(max(2 * s.start - s.stop, 0), 2 * s.stop - s.start) for s in inner)
            patch = patches[box] == label
            if np.ptp(np.quantile(heights[box][patch], [0.25, 0.75])) < _FLATNESS * top:
                found[box] |= _stepped(patch, field.counts[box], field.coverage[box])
    return found


def _stepped(patch: Bools, counts: Floats, area: Floats) -> Bools:
    """Return as much of a patch as stands evenly above the band around it."""
    depth = ndimage.distance_transform_edt(patch)
    width = np.median(depth[patch])
    rim, band = patch & (depth <= width), ~patch & (ndimage.distance_transform_edt(~patch) <= width)

    def exceeds(one: Bools, other: Bools) -> bool:
        share = area[one].sum() / area[one | other].sum()
        return bool(contrast_root(counts[one].sum(), counts[other].sum(), share) > _JUMP_SIGMA)

    if not exceeds(rim, band):
        return np.zeros_like(patch)
    return rim if exceeds(patch & ~rim, rim) else patch
