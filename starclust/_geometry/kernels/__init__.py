"""Exact geometry of large sets of points in the plane, compiled by numba and run on threads.

One k-d tree (`kdtree`) finds neighbours (`neighbors`) and orders the points for the Delaunay
triangulation (`delaunay`, on the tests of `predicates`). From the triangulation come the Voronoi
cells (`voronoi`), the spanning tree (`boruvka`) and the maps (`raster`).

The inner loops avoid branches, which a processor mispredicts on data like these. Two idioms recur:

- ``a + condition * (b - a)`` stands for ``b if condition else a``.
- ``found[count] = item; count += condition`` appends the item only if the condition holds, since
  the next one otherwise overwrites it.
"""
