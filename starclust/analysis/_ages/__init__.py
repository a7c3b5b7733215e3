"""Fit a cluster's age, extinction, distance and mass to its colour-magnitude diagram.

``models`` turns isochrones into weighted points, and ``sample`` chooses and weighs the stars.
``likelihood`` sets the two against each other, ``priors`` adds the parallax, and ``posterior``
explores the product. ``fit`` runs these steps and sums up, and ``cluster`` feeds it from a
catalogue. docs/ages.rst has the equations.
"""

from starclust.analysis._ages.cluster import AgeFitter
from starclust.analysis._ages.fit import IsochroneFit

__all__ = ["AgeFitter", "IsochroneFit"]
