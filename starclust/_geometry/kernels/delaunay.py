"""The Delaunay triangulation, by inserting one point after another (Bowyer 1981; Watson 1981).

To insert a point, walk to the triangle that holds it, remove all triangles whose circumcircle holds
it, and join it to the rim of that cavity. Points come in spatial order, so walks are short, and in
rounds from coarse to fine (Amenta, Choi & Rote 2003), so cavities are small.

Threads share one mesh without locks. Each takes a block of consecutive points and crosses only
edges with both ends in its block. It thus touches only triangles with two corners in the block,
and no triangle has two corners in each of two blocks. A point that needs more is put off to a pass
on one thread. Blocks and the places of new triangles are fixed, so the result is too.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.predicates import Point, X, Y, in_circle, side, work_space
from starclust._parallel.jit import compiled, inline, subroutine
from starclust._parallel.threads import map_threads

#: The guards are the corners of a square, and follow the points in the list of vertices.
N_GUARDS = 4

#: The result of a step that would leave the block.
BLOCKED = -1

#: The columns of `Work.rim`.
START, OUTSIDE = range(2)

# These affect only the speed, and were chosen by judgement.

#: Each round multiplies the number of points in the mesh by this.
GROWTH = 4

#: The least number of a round's points in a block. Smaller blocks put off more along their rims.
BLOCK_SIZE = 2**15


class HalfEdges(NamedTuple):
    """The arrays of a `Mesh`. Point i adds triangles 2i + 2 and 2i + 3."""

    vertices: Floats
    origin: Ints
    twin: Ints


class Work(NamedTuple):
    """One task's work space."""

    cavity: Ints  #: the first half-edge of each triangle to be replaced
    rim: Ints  #: for each edge round the cavity, its first vertex and the half-edge outside it
    stack: Ints  #: the half-edges that are still to be crossed
    exact: Floats  #: for the exact tests


@inline
def n_half_edges(n_points: int) -> int:
    """Return the size of a mesh: two triangles between the guards, and two for each point."""
    return 6 * n_points + 6


def guards_only(vertices: Floats) -> HalfEdges:
    """Start a mesh with the two triangles between the guards."""
    n = len(vertices) - N_GUARDS
    origin, twin = np.empty((2, n_half_edges(n)), np.int32)
    # Guards 0 and 3 are opposite corners, and the diagonal between them is the only inner edge.
    origin[:6] = n + np.array([0, 2, 3, 0, 3, 1])
    twin[:6] = -1, -1, 3, 2, -1, -1
    return HalfEdges(vertices, origin, twin)


def rounds(start: int, stop: int) -> list[Ints]:
    """Deal a range of points into rounds, each of which fills the gaps of those before."""
    points, dealt = np.arange(start, stop, dtype=np.int32), []
    while len(points) > GROWTH:
        dealt.append(np.delete(points, np.s_[::GROWTH]))
        points = points[::GROWTH]
    return [points, *dealt[::-1]]


def insert_on_threads(mesh: HalfEdges) -> None:
    """Insert all points, which are in the order of a k-d tree, into a mesh of the guards."""
    n = len(mesh.vertices) - N_GUARDS
    for points in rounds(0, n):
        # With a power of two, the blocks are nodes of the tree, and so compact.
        blocks = 1 << max((len(points) // BLOCK_SIZE).bit_length() - 1, 0)
        if blocks > 1:
            points = _insert_blocks(mesh, points, np.arange(blocks + 1) * n // blocks)
        insert_in_turn(mesh, points, _insert_compiled)


def _insert_blocks(mesh: HalfEdges, points: Ints, limits: Ints) -> Ints:
    """Insert what each block can on its own, and return the points that were put off."""
    tasks, edge, work = [], 0, _work(0)
    shares = np.split(points, np.searchsorted(points, limits[1:-1].astype(points.dtype)))
    for block, share in zip(pairwise(limits.tolist()), shares, strict=True):
        # Any thread may change the mesh once they start, so each one's foothold is found first.
        edge = max(_locate_compiled(mesh, share, edge, work), 0)
        corners = mesh.origin[edge : edge + 3]
        start, stop = block
        owned = start <= corners.min() and corners.max() < stop
        tasks.append((share, block, edge if owned else BLOCKED))

    def insert(task: tuple[Ints, tuple[int, int], int]) -> Ints:
        share, block, edge = task
        if edge == BLOCKED:
            return share
        start, stop = block
        n_put_off = _insert_compiled(mesh, share, block, edge, _work(stop - start))
        return share[:n_put_off]

    return np.concatenate(map_threads(insert, tasks, "Triangulating"))


def _work(vertices: int) -> Work:
    """Make room for a cavity that touches every vertex; memory that is never used costs nothing."""
    cavity, stack = np.empty((2, vertices + N_GUARDS), np.int32)
    return Work(cavity, np.empty((vertices + N_GUARDS, 2), np.int32), stack, work_space())


def insert_points(
    mesh: HalfEdges, points: Ints, block: tuple[int, int], edge: int, work: Work
) -> int:
    """Insert points, starting from an edge; move those put off to the front and count them."""
    put_off = 0
    for point in points:
        p = _position(mesh, point)
        found = _walk(mesh, p, block, edge, work)
        size = BLOCKED if found == BLOCKED else _dig(mesh, p, block, found, work)
        if size == BLOCKED:
            points[put_off] = point
            put_off += 1
        else:
            edge = _fill(mesh, point, size, work)
    return put_off


_insert_compiled = compiled(insert_points)


def insert_in_turn(
    mesh: HalfEdges, points: Ints, insert: Callable[..., int] = insert_points
) -> None:
    """Insert points on one thread, by default without compiling anything."""
    if insert(mesh, points, (0, len(mesh.vertices)), 0, _work(len(mesh.vertices))):
        raise ValueError("The points of a triangulation must be distinct.")


@compiled
def _locate_compiled(mesh: HalfEdges, points: Ints, edge: int, work: Work) -> int:
    """Find the triangle round a point that lies well inside a block."""
    # In binary this fraction is 0.00111100: at the top levels of the tree it turns both ways.
    p = _position(mesh, points[len(points) * 15 // 64])
    return _walk(mesh, p, (0, len(mesh.vertices)), edge, work)


@inline
def next_edge(edge: int) -> int:
    """Return the next half-edge of the same triangle."""
    return edge - 2 if np.uint32(edge) % np.uint32(3) == 2 else edge + 1


@inline
def _position(mesh: HalfEdges, vertex: int) -> Point:
    return mesh.vertices[np.uint32(vertex), X], mesh.vertices[np.uint32(vertex), Y]


@inline
def _at(array: Ints, edge: int) -> int:
    """Index with an unsigned number, which needs no test for wrapping round."""
    return array[np.uint32(edge)]


@inline
def _owns(block: tuple[int, int], vertex: int) -> bool:
    start, stop = block
    return (start <= vertex) & (vertex < stop)


@subroutine
def _walk(mesh: HalfEdges, p: Point, block: tuple[int, int], edge: int, work: Work) -> int:
    """Return the first half-edge of the triangle that holds p, going from one of the block's."""
    origin, twin = mesh.origin, mesh.twin
    a, b = _position(mesh, _at(origin, edge)), _position(mesh, _at(origin, next_edge(edge)))
    if side(a, b, p, work.exact) < 0:
        edge, a, b = _at(twin, edge), b, a
    for _ in range(len(origin)):  # in a Delaunay triangulation no triangle comes twice
        second = next_edge(edge)
        third = next_edge(second)
        if not _owns(block, _at(origin, third)):
            break
        c = _position(mesh, _at(origin, third))
        if side(b, c, p, work.exact) < 0:
            edge, a = _at(twin, second), c
        elif side(c, a, p, work.exact) < 0:
            edge, b = _at(twin, third), c
        elif _same(a, p) | _same(b, p) | _same(c, p):
            break
        else:
            return min(edge, min(second, third))
    return BLOCKED


@inline
def _same(a: Point, b: Point) -> bool:
    return (a[X] == b[X]) & (a[Y] == b[Y])


@inline
def _dig(mesh: HalfEdges, p: Point, block: tuple[int, int], first: int, work: Work) -> int:
    """List the cavity of p and its rim, changing nothing; return the length of the rim.

    The cavity's triangles form a tree, so a depth-first search meets the rim anticlockwise.
    """
    origin, twin, stack = mesh.origin, mesh.twin, work.stack
    stack[0], stack[1], stack[2], work.cavity[0] = first + 2, first + 1, first, first
    pending, removed, size = 3, 1, 0
    while pending:
        pending -= 1
        edge = _at(stack, pending)
        start, outside = _at(origin, edge), _at(twin, edge)
        if outside >= 0:
            second = next_edge(outside)
            third = next_edge(second)
            a, b = _position(mesh, _at(origin, outside)), _position(mesh, start)
            apex = _at(origin, third)
            if in_circle(a, b, _position(mesh, apex), p, work.exact):
                if not _owns(block, apex) or removed + 3 > len(stack):
                    return BLOCKED
                work.cavity[removed] = min(outside, min(second, third))
                stack[pending], stack[pending + 1] = third, second
                pending, removed = pending + 2, removed + 1
                continue
        work.rim[size, START], work.rim[size, OUTSIDE] = start, outside
        size += 1
    return size


@inline
def _fill(mesh: HalfEdges, point: int, size: int, work: Work) -> int:
    """Join a point to each edge of the rim, and return a half-edge that starts at it."""
    origin, twin, cavity = mesh.origin, mesh.twin, work.cavity
    # The triangles of the cavity are reused, and the point adds two of its own.
    first_new = n_half_edges(point)
    cavity[size - 2], cavity[size - 1] = first_new, first_new + 3

    # In each triangle, the first half-edge lies on the rim, the second runs to the point and the
    # third back from it. The third is the twin of the second of the triangle before.
    before = np.uint32(cavity[size - 1])
    for k in range(size):
        edge, start, outside = np.uint32(cavity[k]), work.rim[k, START], work.rim[k, OUTSIDE]
        origin[edge], origin[before + 1], origin[edge + 2] = start, start, point
        twin[edge], twin[before + 1], twin[edge + 2] = outside, edge + 2, before + 1
        if outside >= 0:
            twin[outside] = edge
        before = edge
    return first_new + 5


@compiled
def renumber(start: int, stop: int, origin: Ints, order: Ints) -> None:
    """Replace the vertices in a range of half-edges by their numbers in another order."""
    for edge in range(start, stop):
        if origin[edge] < len(order):
            origin[edge] = order[origin[edge]]
