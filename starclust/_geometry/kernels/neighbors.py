"""The j nearest neighbours of every point.

The points of one small node share a list of candidates: all points in a window round the node.
The j-th distance is picked from the list by counting, which compiles to vector instructions. If
that distance reaches beyond the window, the point gets an ordinary search of the tree instead.
"""

import math
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.kdtree import BOTTOM, LEAF_SIZE, LEFT, RIGHT, ROOT, TOP, Tree, span
from starclust._geometry.kernels.predicates import X, Y
from starclust._parallel.jit import compiled, inline, subroutine
from starclust._parallel.threads import map_ranges

#: Derived: a search never has more nodes pending than the tree has levels, plus one.
STACK_SIZE = 64

# These affect only the speed, and were chosen by judgement.

#: The window's margin, in units of the j-th distance expected from the node's own density.
MARGIN = 1.35

#: Room for this many times the candidates that an even density puts in a window.
HEADROOM = 4

#: Attempts to guess a radius that holds exactly j neighbours. With ties there is none.
GUESSES = 8

#: Lists are padded to a multiple of this length, so that vector loops leave no remainder.
PADDING = 16

#: One task finds about this many neighbours. A signal waits for it, some tenths of a second.
NEIGHBORS_PER_TASK = 2**20

#: The left, bottom, right and top of a box.
Window = tuple[float, float, float, float]


class Work(NamedTuple):
    """One task's work space."""

    x: Floats  #: of the candidates
    y: Floats
    point: Ints  #: their places in the tree
    squared: Floats  #: squared distances to the candidates
    bits: Ints  #: the same memory; as integers they sort alike, and their maximum vectorises
    heap: Floats  #: the least j + 1 squared distances of a search so far, the greatest first
    heap_index: Ints  #: the places of those points in the tree
    picked: Ints  #: the places of the j neighbours
    stack: Ints  #: the nodes that are still to be visited


class Answers(NamedTuple):
    """Where a query writes, in the order of the input. The two that are not asked for are empty."""

    distances: Floats  #: (n_points,): to the j-th neighbour
    means: Floats  #: (n_points,): of the values of the j neighbours
    indices: Ints  #: (n_points, j): of the neighbours


_NO_ANSWERS = Answers(np.empty(0), np.empty(0), np.empty((0, 0), np.int32))


def distances(tree: Tree, j: int) -> Floats:
    """Return the distance from each point to its j-th neighbour."""
    answers = _NO_ANSWERS._replace(distances=np.empty(len(tree.order)))
    _query(tree, j, np.empty(0), answers)
    return answers.distances


def means(tree: Tree, j: int, values: Floats) -> Floats:
    """Return for each point the mean of the values of its j neighbours."""
    answers = _NO_ANSWERS._replace(means=np.empty(len(tree.order)))
    _query(tree, j, np.asarray(values, float).take(tree.order), answers)
    return answers.means


def indices(tree: Tree, j: int) -> Ints:
    """Return the j neighbours of each point, in no order, shape (n_points, j)."""
    answers = _NO_ANSWERS._replace(indices=np.empty((len(tree.order), j), np.int32))
    _query(tree, j, np.empty(0), answers)
    return answers.indices


def _query(tree: Tree, j: int, values: Floats, answers: Answers) -> None:
    """Fill in the answers. The `values` are in the order of the tree."""
    level = max(tree.depth - 1, 0)
    first = 1 << level

    def task(start: int, stop: int) -> None:
        _query_nodes(tree, first + start, first + stop, level, values, _work(j), answers)

    size = max(NEIGHBORS_PER_TASK // (2 * LEAF_SIZE * j), 1)
    map_ranges(task, first, size=size, label="Finding neighbours")


def nearest(tree: Tree, positions: Floats) -> Ints:
    """Return the index of the point nearest to each position."""
    result = np.empty(len(positions), np.int32)
    map_ranges(lambda a, b: _nearest(tree, positions[a:b], _work(0), result[a:b]), len(result))
    return result


def _work(j: int) -> Work:
    """Make room for j neighbours. The side of a window is reckoned in mean spacings."""
    side = math.sqrt(2 * LEAF_SIZE) + 2 * MARGIN * math.sqrt(j / math.pi)
    room = int(HEADROOM * side**2) + LEAF_SIZE + PADDING
    x, y, squared = np.empty((3, room))
    return Work(
        x=x,
        y=y,
        point=np.zeros(room, np.int64),
        squared=squared,
        bits=squared.view(np.int64),
        heap=np.empty(j + 1),
        heap_index=np.zeros(j + 1, np.int64),
        picked=np.zeros(j + 1, np.int64),
        stack=np.zeros(STACK_SIZE, np.int64),
    )


@compiled
def _nearest(tree: Tree, positions: Floats, work: Work, result: Ints) -> None:
    for i in range(len(positions)):
        _search(tree, positions[i, X], positions[i, Y], work)
        result[i] = tree.order[work.heap_index[0]]


@compiled
def _query_nodes(
    tree: Tree, first: int, last: int, level: int, values: Floats, work: Work, answers: Answers
) -> None:
    """Do the work of `_query` for the points of a range of nodes."""
    k = len(work.heap)  # each point is its own nearest neighbour
    for node in range(first, last):
        start, stop = span(tree, node, level)
        window = _window(tree, node, (k - 1) / (stop - start))
        left, low, right, high = window
        count = _gather(tree, window, work)
        for i in range(start, stop):
            x, y = tree.points[i, X], tree.points[i, Y]
            for c in range(count):
                work.squared[c] = (work.x[c] - x) ** 2 + (work.y[c] - y) ** 2
            clearance = min(min(x - left, y - low), min(right - x, high - y))
            kth_squared = _kth_least(work, count, k, clearance**2)
            squared, index, listed = work.squared, work.point, count
            if kth_squared < 0:
                kth_squared = _search(tree, x, y, work)
                squared, index, listed = work.heap, work.heap_index, k

            row = tree.order[i]
            if len(answers.distances):
                answers.distances[row] = math.sqrt(kth_squared)
                continue
            n_picked = _pick(squared[:listed], index, kth_squared, work.picked)
            if len(answers.means):
                total = 0.0
                for c in range(n_picked):
                    total += values[work.picked[c]]
                answers.means[row] = total / (k - 1)
            else:
                for c in range(k - 1):
                    answers.indices[row, c] = tree.order[work.picked[c]]


@inline
def _window(tree: Tree, node: int, share: float) -> Window:
    """Widen a node's box by the radius that would hold this share of its points."""
    box = tree.boxes[node]
    width, height = box[RIGHT] - box[LEFT], box[TOP] - box[BOTTOM]
    in_plane = math.sqrt(share * width * height / math.pi)
    on_line = share * max(width, height) / 2
    margin = MARGIN * (in_plane if min(width, height) * LEAF_SIZE > max(width, height) else on_line)
    return box[LEFT] - margin, box[BOTTOM] - margin, box[RIGHT] + margin, box[TOP] + margin


@subroutine
def _gather(tree: Tree, window: Window, work: Work) -> int:
    """List the points in a window and return the padded length, or 0 if they are too many."""
    left, low, right, high = window
    boxes, stack = tree.boxes, work.stack
    stack[0], pending, count = ROOT, 1, 0
    while pending:
        pending -= 1
        node = stack[pending]
        if node < 1 << tree.depth:
            for child in range(2 * node, 2 * node + 2):
                stack[pending] = child
                across = (boxes[child, LEFT] <= right) & (boxes[child, RIGHT] >= left)
                pending += across & (boxes[child, BOTTOM] <= high) & (boxes[child, TOP] >= low)
        elif count + LEAF_SIZE + PADDING > len(work.x):
            return 0
        else:
            start, stop = span(tree, node, tree.depth)
            for i in range(start, stop):
                x, y = tree.points[i, X], tree.points[i, Y]
                work.x[count], work.y[count], work.point[count] = x, y, i
                count += (left <= x) & (x <= right) & (low <= y) & (y <= high)
    while count % PADDING:
        work.x[count] = work.y[count] = np.inf
        count += 1
    return count


@inline
def _count_within(squared: Floats, count: int, limit: float) -> int:
    within = 0
    for c in range(count):
        within += squared[c] <= limit
    return within


@inline
def _kth_least(work: Work, count: int, k: int, high: float) -> float:
    """Return the k-th least squared distance, or -1 if it is above the limit ``high``."""
    within_high = _count_within(work.squared, count, high)
    if within_high < k:
        return -1.0
    low, within_low = 0.0, 0
    for _ in range(GUESSES):
        if within_high == k:
            break
        # Counts grow with area, so they are nearly linear in the squared distance.
        guess = low + (high - low) * (k + 0.5 - within_low) / (within_high + 0.5 - within_low)
        within = _count_within(work.squared, count, guess)
        enough = within >= k
        high, within_high = (guess, within) if enough else (high, within_high)
        low, within_low = (low, within_low) if enough else (guess, within)
    # Peel off the greatest distances until the k-th is the greatest left.
    limit = int(np.float64(high).view(np.int64))
    while True:
        greatest, under = 0, 0
        for c in range(count):
            greatest = max(greatest, work.bits[c] if work.bits[c] <= limit else 0)
        if within_high > k:
            for c in range(count):
                under += work.bits[c] < greatest
        if under < k:
            return np.int64(greatest).view(np.float64)
        limit, within_high = greatest - 1, under


@subroutine
def _search(tree: Tree, x: float, y: float, work: Work) -> float:
    """Fill the heap with the points nearest to (x, y); return the greatest squared distance."""
    heap, stack = work.heap, work.stack
    for c in range(len(heap)):
        heap[c] = np.inf
    stack[0], pending = ROOT, 1
    while pending:
        pending -= 1
        node = stack[pending]
        if _gap(tree, node, x, y) >= heap[0]:
            continue
        if node < 1 << tree.depth:
            nearer = 2 * node + (_gap(tree, 2 * node + 1, x, y) < _gap(tree, 2 * node, x, y))
            stack[pending], stack[pending + 1] = nearer ^ 1, nearer  # its sibling waits
            pending += 2
            continue
        start, stop = span(tree, node, tree.depth)
        for i in range(start, stop):
            squared = (tree.points[i, X] - x) ** 2 + (tree.points[i, Y] - y) ** 2
            if squared < heap[0]:
                _replace_greatest(heap, work.heap_index, squared, i)
    return heap[0]


@inline
def _gap(tree: Tree, node: int, x: float, y: float) -> float:
    """Return the squared distance from a position to a node's box."""
    dx = max(max(tree.boxes[node, LEFT] - x, x - tree.boxes[node, RIGHT]), 0.0)
    dy = max(max(tree.boxes[node, BOTTOM] - y, y - tree.boxes[node, TOP]), 0.0)
    return dx * dx + dy * dy


@inline
def _replace_greatest(heap: Floats, heap_index: Ints, value: float, index: int) -> None:
    """Put a value in place of the top of a binary max-heap, and sift it down."""
    hole = 0
    while 2 * hole + 1 < len(heap):
        child = 2 * hole + 1
        if child + 1 < len(heap):
            child += heap[child + 1] > heap[child]
        if heap[child] <= value:
            break
        heap[hole], heap_index[hole] = heap[child], heap_index[child]
        hole = child
    heap[hole], heap_index[hole] = value, index


@subroutine
def _pick(squared: Floats, index: Ints, kth_squared: float, picked: Ints) -> int:
    """Pick the nearest of a list and count them; of those tied for last place, take the first."""
    j, taken = len(picked) - 1, 0
    for c in range(len(squared)):
        picked[taken] = index[c]
        taken += (squared[c] > 0) & (squared[c] < kth_squared)
    for c in range(len(squared)):
        if squared[c] == kth_squared and taken < j:
            picked[taken] = index[c]
            taken += 1
    return taken
