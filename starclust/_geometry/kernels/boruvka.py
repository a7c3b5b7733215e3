"""The minimum spanning tree, from the edges of the Delaunay triangulation, which contains it.

The longest side of a triangle is in no minimum spanning tree; dropping those leaves about 1.2 edges
a star. Then each fragment is joined to its nearest, round after round (Boruvka's algorithm). Unlike
sorting the edges by length, this reads memory in order, so the time grows only linearly.
"""

import numpy as np

from starclust._base import Floats, Ints
from starclust._geometry.kernels.delaunay import N_GUARDS, HalfEdges, next_edge
from starclust._geometry.kernels.voronoi import squared_distance
from starclust._parallel.jit import compiled, inline
from starclust._parallel.threads import map_ranges


def spanning_tree(mesh: HalfEdges) -> tuple[Ints, Floats]:
    """Return the edges of the tree and their lengths."""
    edges, squared = _candidates(mesh)
    # A link is an edge between two fragments, and its row is its place among the edges.
    links, row = edges.copy(), np.arange(len(edges), dtype=np.int32)
    chosen = np.zeros(len(edges), bool)
    fragments = len(mesh.vertices) - N_GUARDS
    while len(links):
        shortest, parent = np.empty((2, fragments), np.int32)
        _find_shortest(links, row, squared, np.full(fragments, np.inf), shortest)
        fragments, kept = _merge(links, row, shortest, parent, chosen)
        links, row = links[:kept], row[:kept]
    return edges.compress(chosen, axis=0), np.sqrt(squared.compress(chosen))


def _candidates(mesh: HalfEdges) -> tuple[Ints, Floats]:
    """Return the edges that may be in the tree, and their squared lengths."""
    longest = np.empty(len(mesh.origin), bool)
    map_ranges(_mark_longest, len(longest) // 3, mesh, longest)

    def task(start: int, stop: int) -> tuple[Ints, Floats]:
        edges, squared = np.empty((stop - start, 2), np.int32), np.empty(stop - start)
        count = _list_edges(start, stop, mesh, longest, edges, squared)
        return edges[:count].copy(), squared[:count].copy()

    edges, squared = zip(*map_ranges(task, len(longest), size=2**17), strict=True)
    return np.concatenate(edges), np.concatenate(squared)


@compiled
def _mark_longest(start: int, stop: int, mesh: HalfEdges, longest: np.ndarray) -> None:
    """Mark the half-edge, if any, that is longer than both others in each of some triangles."""
    points, origin = mesh.vertices, mesh.origin
    for edge in range(3 * start, 3 * stop, 3):
        a, b, c = origin[edge], origin[edge + 1], origin[edge + 2]
        ab, bc = squared_distance(points, a, b), squared_distance(points, b, c)
        ca = squared_distance(points, c, a)
        longest[edge] = ab > max(bc, ca)
        longest[edge + 1] = bc > max(ca, ab)
        longest[edge + 2] = ca > max(ab, bc)


@compiled
def _list_edges(
    start: int, stop: int, mesh: HalfEdges, longest: np.ndarray, edges: Ints, squared: Floats
) -> int:
    """List, once, the edges between stars that are longest on neither side; return how many."""
    n, count = len(mesh.vertices) - N_GUARDS, 0
    for edge in range(start, stop):
        a, b = mesh.origin[edge], mesh.origin[next_edge(edge)]
        edges[count, 0], edges[count, 1] = a, b
        count += (a < b) & (b < n) & ~(longest[edge] | longest[mesh.twin[edge]])
    for k in range(count):
        squared[k] = squared_distance(mesh.vertices, edges[k, 0], edges[k, 1])
    return count


@compiled
def _find_shortest(links: Ints, row: Ints, squared: Floats, least: Floats, shortest: Ints) -> None:
    """Find each fragment's shortest link. Ties go to the first, so the choices close no loop."""
    for k in range(len(links)):
        length = squared[row[k]]
        for end in range(2):
            fragment = np.uint32(links[k, end])
            shortest[fragment] += (length < least[fragment]) * (k - shortest[fragment])
            least[fragment] = min(length, least[fragment])


@compiled
def _merge(
    links: Ints, row: Ints, shortest: Ints, parent: Ints, chosen: np.ndarray
) -> tuple[int, int]:
    """Join fragments along their shortest links; count the new ones and the links between them."""
    for fragment in range(len(parent)):
        k = shortest[fragment]
        other = links[k, 0] + links[k, 1] - fragment
        chosen[row[k]] = True
        # Of the two fragments that choose each other, the first is the root.
        parent[fragment] = fragment if (shortest[other] == k) & (fragment < other) else other

    # Number the roots, and give each fragment the number of its root. This reuses the memory.
    number, fragments = shortest, 0
    for fragment in range(len(parent)):
        number[fragment] = fragments
        fragments += parent[fragment] == fragment
    for fragment in range(len(parent)):
        number[fragment] = number[_root(parent, fragment)]

    # Keep the links that still join different fragments.
    kept = 0
    for k in range(len(links)):
        a, b = number[links[k, 0]], number[links[k, 1]]
        links[kept, 0], links[kept, 1], row[kept] = a, b, row[k]
        kept += a != b
    return fragments, kept


@inline
def _root(parent: Ints, fragment: int) -> int:
    while parent[fragment] != fragment:
        parent[fragment] = parent[parent[fragment]]
        fragment = parent[fragment]
    return fragment
