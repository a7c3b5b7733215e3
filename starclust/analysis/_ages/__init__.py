"""Fit a cluster's age, extinction, distance and mass to its colour-magnitude diagram.

``models`` turns isochrones into weighted points, and ``sample`` chooses and weighs the stars.
``likelihood`` compares the two, ``priors`` adds the priors and the parallax, and ``posterior``
samples the product. ``fit`` runs these steps and makes the estimates, and ``cluster`` gets its
input from a catalogue. docs/algorithms/ages.rst has the equations.
"""

from starclust.analysis._ages.cluster import AgeFitter
from starclust.analysis._ages.fit import IsochroneFit

__all__ = ["AgeFitter", "IsochroneFit"]
