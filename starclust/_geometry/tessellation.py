"""Voronoi cells: their sizes, which ones touch, and their outlines."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._geometry.graph import components, order_cycles
from starclust._geometry.kernels.delaunay import N_GUARDS
from starclust._geometry.mesh import Mesh, following


class Tessellation:
    """The Voronoi cells of distinct points, closed by guard points far outside the data.

    Attributes
    ----------
    sizes : ndarray
        The area or volume of each cell, always finite.
    reach : ndarray
        The distance from each point to the farthest vertex of its cell.
    """

    def __init__(
        self, sizes: Floats, reach: Floats, pairs: Callable[[], Ints], mesh: Mesh | None = None
    ) -> None:
        self.sizes = sizes
        self.reach = reach
        self._find_pairs = pairs
        self._plane_mesh = mesh

    @cached_property
    def pairs(self) -> Ints:
        """Each pair of cells that share more than a corner, once; shape (m, 2)."""
        return self._find_pairs()

    @property
    def _mesh(self) -> Mesh:
        if self._plane_mesh is None:
            raise ValueError("Only cells in the plane are polygons.")
        return self._plane_mesh

    def cells(self, indices: Ints) -> np.ndarray:
        """Return the cells of the given points as an array of shapely polygons."""
        mesh = self._mesh
        wanted, inverse = np.unique(indices, return_inverse=True)
        if len(wanted) == 0:
            return np.empty(0, object)
        chosen = np.zeros(mesh.n, bool)
        chosen[wanted] = True
        edge = mesh.edges_from(chosen)
        edge = edge[np.argsort(mesh.origin[edge])]
        cell = np.searchsorted(wanted, mesh.origin[edge])
        # A cell is convex, so the hull of its vertices is the cell, and valid despite rounding.
        corners = shapely.linestrings(mesh.centers(edge // 3), indices=cell)
        return shapely.convex_hull(corners)[inverse]

    def outlines(self, groups: Ints) -> list[shapely.Geometry]:
        """Return the union of the cells of each group 0, 1, ...; points of group -1 are in none."""
        outlines = np.full(int(groups.max(initial=-1)) + 1, shapely.Polygon())
        if len(outlines) == 0:
            return []
        patches, member = _patches(self._mesh, groups)
        order = np.argsort(groups[member], kind="stable")
        patches, group = patches[order], groups[member][order]
        single = np.bincount(group)[group] == 1
        outlines[group[single]] = patches[single]
        if not single.all():
            shapely.multipolygons(patches[~single], indices=group[~single], out=outlines)
        # Where four cells meet in a point, as on a lattice, a ring may touch itself.
        broken = ~shapely.is_valid(outlines)
        outlines[broken] = shapely.make_valid(
            outlines[broken], method="structure", keep_collapsed=False
        )
        return list(outlines)


def _patches(mesh: Mesh, groups: Ints) -> tuple[np.ndarray, Ints]:
    """Return a polygon for each connected patch of cells of one group, and one of its stars.

    A half-edge that leaves a group crosses one edge of its outline. The outline goes on across
    whichever other side of the half-edge's triangle also leaves the group.
    """
    # Half-edges within a group join its cells into patches; the others leave it.
    group = np.append(groups, [-1] * N_GUARDS)
    edge = mesh.edges_from(groups >= 0)
    star, other = mesh.origin[edge], mesh.origin[mesh.twin[edge]]
    leaves = group[star] != group[other]
    inner = ~leaves & (star < other)
    patch = components(mesh.n, np.column_stack([star[inner], other[inner]]))
    edge, star = edge[leaves], star[leaves]

    # Follow those that leave, round each ring of the outline.
    second = following(edge)
    third = following(second)
    onward = mesh.twin[np.where(group[mesh.origin[third]] == group[star], second, third)]
    order, ring = order_cycles(np.searchsorted(edge, onward))
    rings = shapely.linearrings(mesh.centers(edge[order] // 3), indices=ring)

    # Gather the rings of each patch. The largest is its shell, and the others are its holes.
    ring_star = star[order[np.flatnonzero(np.diff(ring, prepend=-1))]]
    _, first, polygon = np.unique(patch[ring_star], return_index=True, return_inverse=True)
    shell_first = np.lexsort((-shapely.area(shapely.polygons(rings)), polygon))
    return shapely.polygons(rings[shell_first], indices=polygon[shell_first]), ring_star[first]
