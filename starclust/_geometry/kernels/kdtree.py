"""A balanced k-d tree in the plane.

Node 1 is the root and node k has the children 2k and 2k + 1. The points are reordered so that each
node holds a run of them; as every split is at the median, the run follows from the node's number.
"""

from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._parallel.jit import compiled, inline, subroutine
from starclust._parallel.threads import map_threads

#: A leaf holds at most this many points, and more than half as many.
LEAF_SIZE = 16

#: The levels that one task splits in a row. Such a subtree fits in a core's own cache.
SUBTREE_LEVELS = 11

#: A node is split along the axis on which about this many of its points spread most.
AXIS_SAMPLE = 16


class Tree(NamedTuple):
    """The points in the tree's order, and the boxes round them."""

    points: Floats
    order: Ints  #: the row of the input from which each point came
    boxes: Floats  #: least x, least y, greatest x and greatest y of each node
    depth: int  #: the level of the leaves; the root is at level 0


def build(points: Floats) -> Tree:
    """Index a copy of the points."""
    n = len(points)
    depth = ((n - 1) // LEAF_SIZE).bit_length()
    tree = Tree(points.copy(), np.arange(n, dtype=np.int32), np.empty((2 << depth, 4)), depth)
    top = max(depth - SUBTREE_LEVELS, 0)
    for level in range(top + 1):
        last = depth if level == top else level + 1
        tasks = [(tree, node, level, last) for node in range(1 << level, 2 << level)]
        map_threads(lambda task: _split(*task), tasks)
    _fit_boxes(tree)
    return tree


@inline
def span(tree: Tree, node: int, level: int) -> tuple[int, int]:
    """Return the start and the stop of a node's run of points."""
    rank, n = node - (1 << level), len(tree.order)
    return (rank * n) >> level, ((rank + 1) * n) >> level


@compiled
def _split(tree: Tree, root: int, first_level: int, last_level: int) -> None:
    """Split a node and its descendants, down to the nodes of the last level."""
    for level in range(first_level, last_level):
        below = level - first_level
        for node in range(root << below, (root + 1) << below):
            start, stop = span(tree, node, level)
            middle = span(tree, 2 * node, level + 1)[1]
            left, low, right, high = _box(tree, start, stop, (stop - start) // AXIS_SAMPLE + 1)
            _select(tree, start, stop, middle, 1 if high - low > right - left else 0)


@inline
def _box(tree: Tree, start: int, stop: int, step: int) -> tuple[float, float, float, float]:
    left, low, right, high = np.inf, np.inf, -np.inf, -np.inf
    for i in range(start, stop, step):
        x, y = tree.points[i, 0], tree.points[i, 1]
        left, low, right, high = min(left, x), min(low, y), max(right, x), max(high, y)
    return left, low, right, high


@subroutine
def _select(tree: Tree, start: int, stop: int, middle: int, axis: int) -> None:
    """Reorder a run so that no point before the middle lies beyond one after it (quickselect)."""
    points, state = tree.points, start
    while start < middle < stop:
        # Scattered samples, unlike the ends and the middle, suit input that is already ordered.
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        third = (stop - start) // 3
        first = start + ((state * (stop - start - 2 * third)) >> 31)
        a, b, c = points[first, axis], points[first + third, axis], points[first + 2 * third, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        cut = _partition(tree, start, stop, axis, pivot)
        if cut == start:  # the pivot is the least value: set aside all that equal it
            start = _partition(tree, start, stop, axis, np.nextafter(pivot, np.inf))
        elif cut <= middle:
            start = cut
        else:
            stop = cut


@inline
def _partition(tree: Tree, start: int, stop: int, axis: int, pivot: float) -> int:
    """Move the points below the pivot to the front, with no branch to mispredict."""
    points, order = tree.points, tree.order
    cut = np.uint64(start)  # unsigned indices need no test for wrapping round
    for i in range(np.uint64(start), np.uint64(stop)):
        below = points[i, np.uint64(axis)] < pivot
        x, y, row = points[i, 0], points[i, 1], order[i]
        points[i, 0], points[i, 1], order[i] = points[cut, 0], points[cut, 1], order[cut]
        points[cut, 0], points[cut, 1], order[cut] = x, y, row
        cut += np.uint64(below)
    return int(np.int64(cut))


@compiled
def _fit_boxes(tree: Tree) -> None:
    boxes, first_leaf = tree.boxes, 1 << tree.depth
    for node in range(first_leaf, 2 * first_leaf):
        start, stop = span(tree, node, tree.depth)
        boxes[node, 0], boxes[node, 1], boxes[node, 2], boxes[node, 3] = _box(tree, start, stop, 1)
    for node in range(first_leaf - 1, 0, -1):
        for k in range(2):
            boxes[node, k] = min(boxes[2 * node, k], boxes[2 * node + 1, k])
            boxes[node, k + 2] = max(boxes[2 * node, k + 2], boxes[2 * node + 1, k + 2])
