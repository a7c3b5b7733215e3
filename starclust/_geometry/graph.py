"""Graphs given as arrays of edges, of the shape (n_edges, 2), that hold vertex numbers."""

import numpy as np
from scipy.sparse import coo_array, csgraph

from starclust._base import Floats, Ints


def components(n: int, edges: Ints) -> Ints:
    """Label the connected components of n vertices from 0, in order of their first vertex."""
    edges = np.asarray(edges, dtype=np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(n, n))
    return csgraph.connected_components(graph, directed=False)[1]


def edge_lengths(points: Floats, edges: Ints) -> Floats:
    """Return the length of each edge."""
    step = points.take(edges[:, 0], axis=0) - points.take(edges[:, 1], axis=0)
    return np.sqrt(np.einsum("ij,ij->i", step, step))


def ragged_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Concatenate ``range(start, stop)`` for each pair; return each value's pair, and the value.

    For the starts [2, 7] and the stops [4, 10], that is [0, 0, 1, 1, 1] and [2, 3, 7, 8, 9].
    """
    counts = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (stops - np.cumsum(counts))[owner]


def order_cycles(successor: Ints) -> tuple[Ints, Ints]:
    """List a permutation's elements cycle by cycle; return them and the cycle of each."""
    index = np.arange(len(successor))
    cycle = components(len(index), np.column_stack([index, successor]))
    # Cut each cycle at its first element, and count the steps to it by pointer doubling.
    first = np.unique(cycle, return_index=True)[1]
    ahead, steps = successor.copy(), np.ones(len(index), np.int64)
    ahead[first], steps[first] = first, 0
    while (more := steps[ahead]).any():
        steps += more
        ahead = ahead[ahead]
    # Sort by cycle, and within it by falling number of steps.
    order = np.argsort(cycle * np.int64(len(index)) - steps)
    return order, cycle[order]
