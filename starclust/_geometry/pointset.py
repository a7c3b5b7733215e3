"""A set of distinct points, and the geometric questions that the finders ask of it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from starclust._base import Floats, InputError, Ints
from starclust._geometry import solid, spanning, triangulate
from starclust._geometry.graph import edge_lengths
from starclust._geometry.kernels import kdtree, neighbors
from starclust._geometry.mesh import Mesh
from starclust._geometry.ordering import distinct
from starclust._geometry.tessellation import Tessellation
from starclust._parallel.threads import map_ranges, thread_count

#: The tests of the triangulation take fourth powers, which must neither overflow nor underflow.
#: Derived: floats reach 1e308, which leaves a wide margin for differences and rounding errors.
LARGEST = 1e50

# These affect only the speed, and were chosen by judgement.

#: Up to this many points, a table of all distances is the quickest way to a spanning tree.
FEW_POINTS = 200

#: From this many points in the plane the kernels take over. Below it, scipy needs little more
#: time than loading numba does, and far less than compiling.
MANY_POINTS = 100_000

#: Drawing every cell costs as much as about this many searches of the tree for each point.
SEARCHES_PER_POINT = 0.25


class PointSet:
    """Distinct points, shape (n, 2) or (n, 3). Indices and results are computed once and kept."""

    def __init__(self, points: Floats) -> None:
        self.points = np.ascontiguousarray(points, dtype=float)
        size = max(self.points.max(initial=0), -self.points.min(initial=0))
        if size != 0 and not 1 / LARGEST < size < LARGEST:
            raise InputError(
                f"The largest coordinate is {size:g}. It must be finite and between "
                f"{1 / LARGEST:g} and {LARGEST:g}: give the positions in another unit."
            )
        self._planar = self.points.shape[1] == 2
        self._compiled = self._planar and len(self.points) >= MANY_POINTS
        self._distances: dict[int, Floats] = {}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    @cached_property
    def _kernel_tree(self) -> kdtree.Tree:
        return kdtree.build(self.points)

    @cached_property
    def _kernel_mesh(self) -> triangulate.CompiledMesh:
        return triangulate.with_kernels(self.points, self._kernel_tree)

    @cached_property
    def _mesh(self) -> Mesh:
        mesh = None if self._compiled else triangulate.without_compiling(self.points, self._tree)
        return mesh or self._kernel_mesh

    @property
    def _workers(self) -> int:
        return thread_count() if len(self.points) >= MANY_POINTS else 1

    def _check_rank(self, j: int) -> None:
        if not 0 < j < len(self.points):
            raise ValueError(f"{len(self.points)} points have no neighbour number {j}.")

    def _per_point(self, values: Floats) -> Floats:
        if np.shape(values) != (len(self.points),):
            raise ValueError("There must be one value for each point.")
        return np.require(values, float, ["C", "W"])

    def neighbor_distance(self, j: int) -> Floats:
        """Return the distance from each point to the j-th nearest of the others."""
        self._check_rank(j)
        if j not in self._distances:
            if self._compiled:
                self._distances[j] = neighbors.distances(self._kernel_tree, int(j))
            else:
                tree = self._tree  # built before the threads need it

                def distance(points: Floats) -> Floats:
                    distances, _ = tree.query(points, [j + 1])  # the first is the point itself
                    return distances.ravel()

                self._distances[j] = self._query(j, distance)
        return self._distances[j]

    def _query(self, j: int, answer: Callable[[Floats], Floats]) -> Floats:
        """Ask about the j neighbours of all points, in pieces between which a signal can act."""
        size = max(neighbors.NEIGHBORS_PER_TASK // j, 1)
        pieces = map_ranges(lambda a, b: answer(self.points[a:b]), len(self.points), size=size)
        return np.concatenate(pieces)

    def neighbor_indices(self, j: int) -> Ints:
        """Return for each point the j nearest of the others, in no order, shape (n, j)."""
        self._check_rank(j)
        if self._compiled:
            return neighbors.indices(self._kernel_tree, int(j))
        _, nearest = self._tree.query(self.points, j + 1)
        return nearest[:, 1:]  # the first is the point itself

    def neighbor_mean(self, j: int, values: Floats) -> Floats:
        """Return the mean of the values of the j nearest of the other points."""
        self._check_rank(j)
        if self._compiled:
            return neighbors.means(self._kernel_tree, int(j), self._per_point(values))
        tree, values = self._tree, self._per_point(values)

        def mean(points: Floats) -> Floats:
            _, nearest = tree.query(points, j + 1)  # (n, j + 1); the first is the point itself
            return values[nearest[:, 1:]].mean(axis=1)

        return self._query(j, mean)

    def spanning_tree(self) -> tuple[Ints, Floats]:
        """Return the edges, shape (n - 1, 2), and lengths of the minimum spanning tree."""
        return self._spanning_tree

    @cached_property
    def _spanning_tree(self) -> tuple[Ints, Floats]:
        if self._compiled:
            return self._kernel_mesh.spanning_tree()
        few = len(self.points) <= FEW_POINTS
        edges = spanning.prim(self.points) if few else spanning.boruvka(self._tree)
        return edges, edge_lengths(self.points, edges)

    def tessellation(self) -> Tessellation:
        """Return the Voronoi cells."""
        return self._tessellation

    @cached_property
    def _tessellation(self) -> Tessellation:
        if not self._planar:
            return solid.tessellate(self.points)
        mesh = self._mesh
        vars(self).pop("_kernel_tree", None)  # cells need the memory, and it is quick to rebuild
        return Tessellation(*mesh.measure_cells(), mesh.pairs, mesh)

    def interpolate(self, values: Floats, axes: Sequence[Floats]) -> Floats:
        """Interpolate linearly on a grid, with the nearest point's value outside the hull."""
        values = self._per_point(values)
        rising, flip = _rising(axes)
        if self._planar:
            image = self._mesh.interpolate(values, *rising)
        else:
            image = solid.interpolate(self.points, values, _pixels(rising))
        outside = np.flatnonzero(np.isnan(image))
        if self._planar and len(outside) > SEARCHES_PER_POINT * len(self.points):
            image.put(outside, values[self.nearest(rising).take(outside)])
        else:
            image.put(outside, values[self._search(rising, outside)])
        return image[flip]

    def nearest(self, axes: Sequence[Floats]) -> Ints:
        """Return the index of the point nearest to each pixel of a grid."""
        if not self._planar:
            return self._tree.query(_pixels(axes), workers=self._workers)[1]
        (x, y), flip = _rising(axes)
        image = self._mesh.nearest(x, y)
        if image.min() < 0 or image.max() >= len(self.points):  # the grid reaches the guards
            far = np.flatnonzero((image < 0) | (image >= len(self.points)))
            image.put(far, self._search([x, y], far))
        return image[flip]

    def _search(self, axes: Sequence[Floats], pixels: Ints) -> Ints:
        """Find the nearest point of single pixels, given by their place in the flattened image."""
        indices = np.unravel_index(pixels, [len(axis) for axis in axes[::-1]])[::-1]
        positions = np.column_stack([axis[i] for axis, i in zip(axes, indices, strict=True)])
        if self._compiled:
            return neighbors.nearest(self._kernel_tree, positions)
        return self._tree.query(positions, workers=self._workers)[1]


def _rising(axes: Sequence[Floats]) -> tuple[list[Floats], tuple[slice, ...]]:
    """Return the axes in rising order, and the index that turns an image on them back."""
    steps = [slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in axes]
    rising = [np.array(axis[step], float) for axis, step in zip(axes, steps, strict=True)]
    return rising, tuple(steps[::-1])


def _pixels(axes: Sequence[Floats]) -> Floats:
    """Return the (x, y, z) of every pixel, in the shape (n_z, n_y, n_x, 3)."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)


def spanning_tree(points: Floats) -> tuple[Ints, Floats]:
    """Return the edges and lengths of the minimum spanning tree of points that may repeat."""
    points = np.asarray(points, dtype=float)
    if len(points) <= FEW_POINTS:
        edges = spanning.prim(points)
        return edges, edge_lengths(points, edges)
    unique, inverse = distinct(points)
    edges, lengths = PointSet(unique).spanning_tree()

    # One row stands for each distinct point, and its copies hang from it by edges of no length.
    rows = np.arange(len(points), dtype=np.int32)
    row_of_unique = np.empty(len(unique), np.int32)
    row_of_unique[inverse] = rows
    standing_for = row_of_unique[inverse]
    copies = rows[standing_for != rows]
    edges = np.concatenate([row_of_unique[edges], np.column_stack([standing_for[copies], copies])])
    return edges, np.append(lengths, np.zeros(len(copies)))
