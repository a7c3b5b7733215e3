"""Exact Euclidean minimum spanning trees with numpy and scipy, in any dimension."""

import numpy as np
from scipy.spatial import KDTree

from starclust._base import Floats, Ints
from starclust._geometry.graph import components

# These affect only the speed, and were chosen by judgement.

#: Neighbours listed for each point. Nearly every edge of the tree is among this many.
LISTED = 8

#: Neighbours listed for the few points that need more. Only isolated clumps need more still.
LISTED_AGAIN = 32


def prim(points: Floats) -> Ints:
    """Return the tree's edges by Prim's algorithm, the quickest for a few hundred points."""
    n = len(points)
    edges = np.empty((max(n - 1, 0), 2), np.int32)
    squared = np.zeros((n, n))
    for x in points.T:
        squared += (x[:, None] - x) ** 2

    # Each point outside the tree has a squared gap to its nearest point in the tree, its source.
    gap = np.full(n, np.inf)
    source = np.zeros(n, int)
    newest = 0
    for edge in edges:
        squared[:, newest] = gap[newest] = np.inf  # it is not to be chosen again
        source[squared[newest] < gap] = newest
        np.minimum(gap, squared[newest], out=gap)
        newest = int(gap.argmin())
        edge[:] = source[newest], newest
    return edges


def boruvka(tree: KDTree) -> Ints:
    """Return the tree's edges by joining every fragment to its nearest, round after round."""
    distances, neighbors = tree.query(tree.data, min(LISTED + 1, tree.n))
    fragment = np.arange(tree.n)  # of each point
    edges = []
    while (n_fragments := fragment.max() + 1) > 1:
        gap, target = _gaps(tree, distances, neighbors, fragment)
        source = _least(gap, fragment)  # for each fragment, its point with the least gap
        links = np.column_stack([source, target[source]])

        nearest_fragment = fragment[target[source]]
        merged = components(
            n_fragments, np.column_stack([np.arange(n_fragments), nearest_fragment])
        )
        edges.append(np.delete(links, _loops(nearest_fragment, merged), axis=0))
        fragment = merged[fragment]
    return np.concatenate(edges).astype(np.int32)


def _gaps(tree: KDTree, distances: Floats, neighbors: Ints, fragment: Ints) -> tuple[Floats, Ints]:
    """Return each point's distance to the nearest point of another fragment, and that point.

    `distances` and `neighbors` list each point's nearest, in the shape (n_points, n_listed). A gap
    may be left infinite if it cannot be the least of its fragment.
    """
    gap, target = _first_foreign(distances, neighbors, fragment)

    def least_in_fragment() -> Floats:
        return gap[_least(gap, fragment)][fragment]

    # A point whose list ends before its fragment's least gap may have a better one unlisted.
    unsure = np.flatnonzero(distances[:, -1] < least_in_fragment())
    if len(unsure):
        distances, neighbors = tree.query(tree.data[unsure], min(LISTED_AGAIN + 1, tree.n))
        gap[unsure], target[unsure] = _first_foreign(distances, neighbors, fragment)
        unsure = unsure[distances[:, -1] < least_in_fragment()[unsure]]
    if len(unsure):
        gap[unsure], target[unsure] = _nearest_foreign(tree.data, fragment, unsure)
    return gap, target


def _first_foreign(distances: Floats, neighbors: Ints, fragment: Ints) -> tuple[Floats, Ints]:
    """Pick from each list, which starts with its own point, the first of another fragment."""
    listed = fragment[neighbors]
    rows = np.arange(len(listed))
    column = (listed != listed[:, :1]).argmax(axis=1)  # 0 if there is none
    return np.where(column > 0, distances[rows, column], np.inf), neighbors[rows, column]


def _least(values: Floats, group: Ints) -> Ints:
    """Return the index of the least value of each group."""
    least = np.full(group.max() + 1, np.inf)
    np.minimum.at(least, group, values)
    winners = np.flatnonzero(values == least[group])
    index = np.full(len(least), len(values))
    np.minimum.at(index, group[winners], winners)
    return index


def _loops(other: Ints, merged: Ints) -> Ints:
    """Pick one link from the loop, of equally long links, that each merged fragment contains.

    `other` is the fragment that each one links to. Following the links far enough, by steps that
    double, always ends on the loop.
    """
    for _ in range(len(other).bit_length()):
        other = other[other]
    return other[np.unique(merged, return_index=True)[1]]


def _nearest_foreign(points: Floats, fragment: Ints, asking: Ints) -> tuple[Floats, Ints]:
    """Find the nearest point of another fragment for the points that ask.

    Two fragments differ in some bit of their number, so two searches for each bit cover them all.
    """
    number = np.zeros(fragment.max() + 1, int)
    involved = np.unique(fragment[asking])
    number[involved] = np.arange(1, len(involved) + 1)
    gap, target = np.full(len(asking), np.inf), np.zeros(len(asking), int)
    for bit in range(len(involved).bit_length()):
        side = (number[fragment] >> bit) & 1
        for own in np.unique(side[asking]):
            here, there = np.flatnonzero(side[asking] == own), np.flatnonzero(side != own)
            tree = KDTree(points[there], balanced_tree=False)
            distance, nearest = tree.query(points[asking[here]])
            closer = distance < gap[here]
            gap[here[closer]], target[here[closer]] = distance[closer], there[nearest[closer]]
    return gap, target
