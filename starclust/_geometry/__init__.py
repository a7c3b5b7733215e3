"""Geometry on plain arrays: neighbours, spanning trees, Voronoi cells and interpolation.

Large sets of points in the plane go to the numba kernels of `starclust._geometry.kernels`. All
others are handled with numpy and scipy, so that a small job never waits for a compiler.
"""

from starclust._geometry.graph import components
from starclust._geometry.hull import convex_hull
from starclust._geometry.ordering import distinct
from starclust._geometry.pointset import PointSet, spanning_tree
from starclust._geometry.tessellation import Tessellation

__all__ = [
    "PointSet",
    "Tessellation",
    "components",
    "convex_hull",
    "distinct",
    "spanning_tree",
]
