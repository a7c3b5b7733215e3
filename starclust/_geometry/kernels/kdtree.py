"""A balanced k-d tree in the plane.

Node 1 is the root and node k has the children 2k and 2k + 1. The points are reordered so that each
node holds a run of them; as every split is at the median, the run follows from the node's number.
"""

from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.predicates import X, Y
from starclust._parallel.jit import compiled, inline, subroutine
from starclust._parallel.threads import map_threads

ROOT = 1

#: The columns of `Tree.boxes`.
LEFT, BOTTOM, RIGHT, TOP = range(4)

#: A linear congruential generator of 31 bits picks the pivots. Cited: the C standard's example.
RANDOM_MULTIPLIER, RANDOM_INCREMENT, RANDOM_BITS = 1103515245, 12345, 31

# These affect only the speed, and were chosen by judgement.

#: A leaf holds at most this many points, and more than half as many.
LEAF_SIZE = 16

#: The levels that one task splits in a row. Such a subtree fits in a core's own cache.
SUBTREE_LEVELS = 11

#: A node is split along the axis on which about this many of its points spread most.
AXIS_SAMPLE = 16


class Tree(NamedTuple):
    """The points in the tree's order, and the boxes round them."""

    points: Floats  #: (n_points, 2)
    order: Ints  #: the row of the input from which each point came
    boxes: Floats  #: (n_nodes, 4): the least x and y of each node, then the greatest
    depth: int  #: the level of the leaves; the root is at level 0


def build(points: Floats) -> Tree:
    """Index a copy of the points."""
    n = len(points)
    depth = ((n - 1) // LEAF_SIZE).bit_length()
    tree = Tree(points.copy(), np.arange(n, dtype=np.int32), np.empty((2 << depth, 4)), depth)

    # Split the top levels one by one, and then each subtree below them as a whole.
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
            _, middle = span(tree, 2 * node, level + 1)
            left, low, right, high = _box(tree, start, stop, (stop - start) // AXIS_SAMPLE + 1)
            _select(tree, start, stop, middle, Y if high - low > right - left else X)


@inline
def _box(tree: Tree, start: int, stop: int, step: int) -> tuple[float, float, float, float]:
    """Return the box round every so many points of a run."""
    left, low, right, high = np.inf, np.inf, -np.inf, -np.inf
    for i in range(start, stop, step):
        x, y = tree.points[i, X], tree.points[i, Y]
        left, low, right, high = min(left, x), min(low, y), max(right, x), max(high, y)
    return left, low, right, high


@subroutine
def _select(tree: Tree, start: int, stop: int, middle: int, axis: int) -> None:
    """Reorder a run so that no point before the middle lies beyond one after it (quickselect)."""
    points, state = tree.points, start
    while start < middle < stop:
        # Scattered samples, unlike the ends and the middle, suit input that is already ordered.
        state = (state * RANDOM_MULTIPLIER + RANDOM_INCREMENT) & ((1 << RANDOM_BITS) - 1)
        third = (stop - start) // 3
        first = start + ((state * (stop - start - 2 * third)) >> RANDOM_BITS)
        a, b, c = points[first, axis], points[first + third, axis], points[first + 2 * third, axis]
        pivot = max(min(a, b), min(max(a, b), c))  # the median of the three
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
        x, y, row = points[i, X], points[i, Y], order[i]
        points[i, X], points[i, Y], order[i] = points[cut, X], points[cut, Y], order[cut]
        points[cut, X], points[cut, Y], order[cut] = x, y, row
        cut += np.uint64(below)
    return int(np.int64(cut))


@compiled
def _fit_boxes(tree: Tree) -> None:
    """Fit a box round each leaf, and then round the two children of every other node."""
    boxes, first_leaf = tree.boxes, 1 << tree.depth
    for node in range(first_leaf, 2 * first_leaf):
        start, stop = span(tree, node, tree.depth)
        left, low, right, high = _box(tree, start, stop, 1)
        boxes[node, LEFT], boxes[node, BOTTOM] = left, low
        boxes[node, RIGHT], boxes[node, TOP] = right, high
    for node in range(first_leaf - 1, 0, -1):
        for side in (LEFT, BOTTOM):
            boxes[node, side] = min(boxes[2 * node, side], boxes[2 * node + 1, side])
        for side in (RIGHT, TOP):
            boxes[node, side] = max(boxes[2 * node, side], boxes[2 * node + 1, side])
