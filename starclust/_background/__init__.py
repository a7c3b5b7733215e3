"""The density expected without clusters, and how surprising a count is against it.

docs/algorithms/background.rst gives the equations. `model` runs the steps, which are:

contrast, discs, masking
    Compare discs with their annuli, measure the field's patchiness, and mask the clusters.
ridges, profiles, sources, separation
    Fit ridges, fit clusters to the masks, and choose between the two.
surface, splines
    Fit a smooth surface to the pixels that are not masked.
template
    Let the background follow a map of dust or depth.

They share `newton`, which fits Poisson models, and `tails`, which gives the significance of counts.
"""

from starclust._background.model import Background, BackgroundLike, estimate_background
from starclust._background.tails import significance

__all__ = ["Background", "BackgroundLike", "estimate_background", "significance"]
