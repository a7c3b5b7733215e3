"""The two ways to a Delaunay triangulation: Qhull for small sets, the kernels for large ones."""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from starclust._base import Floats, Ints
from starclust._geometry.kernels import boruvka, delaunay, raster, voronoi
from starclust._geometry.kernels.delaunay import N_GUARDS
from starclust._geometry.kernels.kdtree import ROOT, Tree
from starclust._geometry.mesh import GUARD_DISTANCE, POINT_CONTACT, Mesh, guards
from starclust._parallel.threads import map_ranges

# All of these were chosen by judgement.

#: Qhull rounds squared coordinates, and so drops or misjoins points that are very close. Those with
#: a neighbour within this fraction of the data's width are kept from it and inserted exactly.
CROWDED = 5e-5

#: Qhull takes quadratic time on points that share a circle, so it sees them moved by this fraction
#: of the data's width. Its answer is then checked against the true positions.
JITTER = 1e-10

#: The most points inserted without compiling, which takes about as long as the compiler would.
MOST_UNCOMPILED = 20_000


class CompiledMesh(Mesh):
    """A mesh whose passes over all triangles are made by kernels."""

    @property
    def _arrays(self) -> delaunay.HalfEdges:
        return delaunay.HalfEdges(self.vertices, self.origin, self.twin)

    def measure_cells(self) -> tuple[Floats, Floats]:
        """Return each cell's area and the distance from its star to its farthest vertex."""
        return voronoi.measure_cells(self._arrays)

    def pairs(self) -> Ints:
        """Return the pairs of stars whose cells share an edge."""
        return voronoi.pairs(self._arrays, POINT_CONTACT)

    def interpolate(self, values: Floats, x: Floats, y: Floats) -> Floats:
        """Interpolate linearly on a grid with rising axes; NaN outside the stars' triangles."""
        return raster.interpolate(self._arrays, values, x, y)

    def nearest(self, x: Floats, y: Floats) -> Ints:
        """Return the star nearest to each pixel; where a guard is nearer, no star's number."""
        return raster.nearest(self._arrays, x, y)

    def spanning_tree(self) -> tuple[Ints, Floats]:
        """Return the edges of the minimum spanning tree and their lengths."""
        return boruvka.spanning_tree(self._arrays)


def with_kernels(points: Floats, tree: Tree) -> CompiledMesh:
    """Triangulate the points of a k-d tree."""
    corners = tree.boxes[ROOT].reshape(2, 2)
    mesh = delaunay.guards_only(np.concatenate([tree.points, guards(corners)]))
    delaunay.insert_on_threads(mesh)

    # Go back from the tree's order of the points to their own.
    map_ranges(delaunay.renumber, len(mesh.origin), mesh.origin, tree.order, size=2**18)
    mesh.vertices[:-N_GUARDS] = points
    return CompiledMesh(*mesh)


def without_compiling(points: Floats, tree: KDTree) -> Mesh | None:
    """Triangulate with Qhull and uncompiled kernels, or return None if too much falls to those."""
    vertices = np.concatenate([points, guards(points)])
    gap, _ = tree.query(points, [2], distance_upper_bound=CROWDED * _width(vertices))
    has_close_neighbor = np.isfinite(gap.ravel())[tree.indices]  # in the order of the tree

    # First keep only the crowded points from Qhull. If its answer is wrong, keep all from it.
    for crowded in (has_close_neighbor, np.ones(len(points), bool)):
        if crowded.sum() <= MOST_UNCOMPILED:
            mesh = _assemble(vertices, tree.indices[~crowded], tree.indices[crowded])
            if mesh is not None and (crowded.all() or mesh.is_delaunay()):
                return mesh
    return None


def _width(vertices: Floats) -> float:
    """Return the width of the data, from the guards."""
    guard_x, _ = vertices[-N_GUARDS:].T
    return np.ptp(guard_x) / (2 * GUARD_DISTANCE)


def _assemble(vertices: Floats, easy: Ints, crowded: Ints) -> Mesh | None:
    """Give the easy points to Qhull, then insert the crowded ones."""
    n = len(vertices) - N_GUARDS
    order = np.concatenate([easy, crowded, n + np.arange(N_GUARDS)]).astype(np.int32)
    mesh = delaunay.guards_only(vertices[order])
    if len(easy) and not _run_qhull(mesh, len(easy)):
        return None
    for batch in delaunay.rounds(len(easy), n):
        delaunay.insert_in_turn(mesh, batch)
    return Mesh(vertices, order[mesh.origin], mesh.twin)


def _run_qhull(mesh: delaunay.HalfEdges, count: int) -> bool:
    """Triangulate the guards and the first points of a mesh; tell whether none was dropped."""
    used = np.r_[:count, len(mesh.vertices) - N_GUARDS : len(mesh.vertices)]
    center = mesh.vertices[-N_GUARDS:].mean(axis=0)
    scaled = (mesh.vertices[used] - center) / _width(mesh.vertices)
    scaled[:count] += np.random.default_rng(0).uniform(-JITTER, JITTER, (count, 2))
    try:
        qhull = Delaunay(scaled)
    except QhullError:
        return False

    # Half-edge k of a triangle runs from its corner k to the next.
    origin = qhull.simplices.ravel()
    end = np.roll(qhull.simplices, -1, axis=1).ravel()
    if len(origin) != delaunay.n_half_edges(count):
        return False

    # Qhull lists the triangle opposite each corner, and half-edge k is opposite corner k - 1. Its
    # twin is the half-edge of that triangle that starts at its own end.
    across = 3 * np.roll(qhull.neighbors, 1, axis=1).ravel()
    twin = across + (origin[across + 1] == end) + 2 * (origin[across + 2] == end)
    mesh.origin[: len(origin)] = used[origin]
    mesh.twin[: len(origin)] = np.where(across < 0, -1, twin)
    return True
