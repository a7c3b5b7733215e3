"""Count a star once where several rows have it at slightly different positions.

Overlapping tiles and repeated epochs scatter the rows of one star by the astrometric error, far
less than the spacing of the stars. Among unrelated stars, however their density varies, three times
as many pairs lie between r and 2r as within r. The rows of one star instead make an excess of
close pairs that ends abruptly. So do binaries and very compact clusters, which `_is_repetition`
tells apart. A small overlap in a crowded field is missed, as its pairs are lost among chance ones.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from scipy.ndimage import minimum_filter1d
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from starclust._base import Floats, InputError, Ints
from starclust._field.frame import Frame
from starclust._geometry import components, distinct

#: Derived: rows scattered by a Gaussian of up to `_UNRESOLVED` have this share of their pairs
#: within it. Their separations follow a Rayleigh distribution, and 1 - exp(-1/4) is 0.22.
_UNRESOLVED_SHARE = 0.2

# The rest were chosen by judgement.

#: Repeats of under this share of the stars are left alone: they raise a significance by as little.
_HARMLESS = 0.02
#: Among unrelated stars, so many pairs with so few around them come less than once in a million.
_FEWEST_GROUPS = 20
#: Radii are tried in this many steps to the octave.
_STEPS = 4
#: Gaia parts few stars closer than this: in M67, a tenth of the pairs within 2 arcsec.
_UNRESOLVED = 0.4 * u.arcsec
#: No catalogue of stars has typical errors that put the rows of one star farther apart.
_WIDEST_SCATTER = 3 * u.arcsec
#: Without a scale, rows are unresolved if closer than this share of the spacing of the stars, and
#: if a typical group has under this many.
_UNRESOLVED_SPACING = 0.02
_FEW_ROWS = 5
#: Without a scale, groups are many and poor if they are this many times as many as their rows.
_GROUPS_PER_ROW = 5
#: For a table that is known to repeat its stars and does not show by how much.
_USUAL_RADIUS = 1 * u.arcsec
#: Points are first gathered in cells, so many to the radius.
_CELLS_PER_RADIUS = 4
#: At most this many groups are examined.
_SAMPLE = 5000


class Merged(NamedTuple):
    """Stars, the star of each of the points that they were made from, and the radius used.

    `points` has the shape (n_stars, ndim), and `star` (n_points,).
    """

    points: Floats
    star: Ints
    radius: float


def merge_repeats(
    points: Floats, frame: Frame, radius: float | u.Quantity | None, is_repeated: bool = False
) -> Merged:
    """Replace each group of close points by its mean.

    Parameters
    ----------
    points : ndarray of shape (n_points, ndim)
        Distinct points, in the order that `distinct` gives.
    frame
        Their plane.
    radius
        As the user gave it: a length, 0 to merge nothing, or None to take it from the data.
    is_repeated
        Whether the catalogue is known to list its stars several times.
    """
    unmerged = Merged(points, np.arange(len(points), dtype=np.int32), 0.0)
    if radius is not None:
        length = _length(radius, frame)
        return _merge(points, length) if length else unmerged
    if points.shape[1] != 2 or frame.unit.is_equivalent(u.pc):
        return unmerged  # true distances come from models, whose close pairs are binaries
    for length in _ends_of_excess(points):
        if frame.on_sky and length > 2 * _WIDEST_SCATTER.to_value(frame.unit):
            break
        merged = _merge(points, length)
        if is_repeated or _is_repetition(points, merged, frame):
            return merged
    if is_repeated and frame.on_sky:
        return _merge(points, _USUAL_RADIUS.to_value(frame.unit))
    return unmerged


def _length(radius: float | u.Quantity, frame: Frame) -> float:
    try:
        quantity = u.Quantity(radius)
    except (TypeError, ValueError):
        quantity = u.Quantity(np.nan)
    if isinstance(radius, bool) or not (quantity.isscalar and 0 <= quantity.value < np.inf):
        raise InputError(
            f"merge_radius (--merge-radius) must be one length such as 0.5 arcsec, or 0 to merge "
            f"only exact repeats, not {radius!r}."
        )
    return frame.length(quantity, "merge_radius (--merge-radius)") if quantity.value else 0.0


def _ends_of_excess(points: Floats) -> list[float]:
    """Return the radii at which an excess of close pairs ends, from the smallest up.

    An excess has ended if the pairs between r and 2r are at most half of those in some lower
    octave; the radius is the middle of the octave at which their number first stops falling.

    Only points that follow each other along the curve of `distinct` are paired. That catches nearly
    every close pair in one pass, and unrelated stars still follow the same law.
    """
    steps = np.diff(points, axis=0)
    squared_lengths = np.maximum(np.einsum("ij,ij->i", steps, steps), 1e-300)
    bins = np.floor(np.log2(squared_lengths) * (_STEPS / 2)).astype(int)
    histogram = np.bincount(bins - bins.min(), minlength=1)

    # Count the pairs within r, 2 r and 4 r. Each array has an element for each r that is tried,
    # which is the upper edge of a bin.
    n_radii = len(histogram) + _STEPS
    cumulative = np.cumsum(np.pad(histogram, (0, 4 * _STEPS)))
    within_half_r = np.pad(cumulative, (_STEPS, 0))[:n_radii]
    within_r = cumulative[:n_radii]
    within_2r = cumulative[_STEPS:][:n_radii]
    within_4r = cumulative[2 * _STEPS :][:n_radii]
    next_octave = within_2r - within_r
    fullest_octave = np.maximum.accumulate(within_r - within_half_r)

    # At the spacing of the stars the pairs end too, but then few are left beyond.
    has_field = len(steps) - within_4r >= np.maximum(next_octave, _FEWEST_GROUPS)
    has_ended = (within_r >= _FEWEST_GROUPS) & (2 * next_octave <= fullest_octave) & has_field

    # In each run of such radii, take the first that no r up to an octave larger improves on.
    least_ahead = minimum_filter1d(next_octave, _STEPS + 1, mode="nearest", origin=-_STEPS // 2)
    is_valley = next_octave <= least_ahead
    runs = np.flatnonzero(np.diff(has_ended, prepend=False, append=False)).reshape(-1, 2)
    radii = []
    for start, stop in runs:
        k = start + np.argmax([*is_valley[start : stop - 1], True])  # or else the last of the run
        log2_r = (bins.min() + k + 1) / _STEPS
        radii.append(float(2 ** (log2_r + 0.5)))
    return radii


def _merge(points: Floats, radius: float) -> Merged:
    """Join points within `radius` of each other, without letting a dense cluster chain into one."""
    # Points that share a small cell go first, so that the pairs stay few for any number of epochs.
    side = max(radius / _CELLS_PER_RADIUS, np.abs(points).max() * 1e-15)
    _, cell_of_point = distinct(np.floor(points / side))
    cells = _means(points, cell_of_point)  # (n_cells, ndim)
    weights = np.bincount(cell_of_point)

    # Link the cells as friends of friends.
    pairs = KDTree(cells, balanced_tree=False).query_pairs(radius, output_type="ndarray")
    group = components(len(cells), pairs)  # (n_cells,)

    # A group that reaches beyond the radius from its mean is a chain, and is broken up.
    offsets = cells - _means(cells, group, weights)[group]
    is_far = np.linalg.norm(offsets, axis=1) > radius
    in_chain = np.bincount(group, is_far)[group] > 0
    if in_chain.any():
        leader = _leaders(pairs[in_chain[pairs[:, 0]]], np.flatnonzero(in_chain), weights)
        unused_numbers = len(cells) + leader
        _, group = np.unique(np.where(in_chain, unused_numbers, group), return_inverse=True)

    group_of_point = group[cell_of_point]
    stars, star_of_group = distinct(_means(points, group_of_point))
    return Merged(stars, star_of_group[group_of_point], radius)


def _leaders(pairs: Ints, chained: Ints, weights: Ints) -> Ints:
    """Let the most crowded of the `chained` cells take its free neighbours, then the next.

    `pairs` has the linked cells, in the shape (n_pairs, 2), and `weights` the number of points in
    each cell. Returns for each cell the one that took it, or -1 if it is not chained.
    """
    n_cells = len(weights)
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    graph = coo_array((np.ones(len(own), bool), (own, other)), (n_cells, n_cells)).tocsr()
    n_points_around = weights + graph @ weights

    leader = np.full(n_cells, -1)
    for cell in chained[np.argsort(-n_points_around[chained], kind="stable")].tolist():
        if leader[cell] < 0:
            neighbors = graph.indices[graph.indptr[cell] : graph.indptr[cell + 1]]
            leader[neighbors[leader[neighbors] < 0]] = cell
            leader[cell] = cell
    return leader


def _means(points: Floats, group: Ints, weights: Ints | None = None) -> Floats:
    """Return the weighted mean of the points in each group, in the shape (n_groups, ndim)."""
    weights = np.ones(len(points), int) if weights is None else weights
    total = np.bincount(group, weights)
    return np.column_stack([np.bincount(group, axis * weights) / total for axis in points.T])


def _is_repetition(points: Floats, merged: Merged, frame: Frame) -> bool:
    """Tell the rows of single stars from binaries and from clusters.

    The groups must be many, and stand apart, unlike the pieces of a dense cluster. Binaries are
    resolved, and a minority everywhere; so the groups must either be too tight to be resolved, or
    be most of the stars where they occur.
    """
    sizes = np.bincount(merged.star)  # the number of points in each star
    groups = np.flatnonzero(sizes > 1)
    if len(groups) < _FEWEST_GROUPS:
        return False

    # Of a sample of the groups, keep those that stand apart from the nearest other star.
    sample = groups[:: int(np.ceil(len(groups) / _SAMPLE))]
    tree = KDTree(merged.points, balanced_tree=False)
    distance, neighbor = (found[:, 0] for found in tree.query(merged.points[sample], [2]))
    is_apart = distance > 2 * merged.radius
    if is_apart.sum() < _FEWEST_GROUPS or is_apart.mean() < 0.5:
        return False
    sample, distance, neighbor = sample[is_apart], distance[is_apart], neighbor[is_apart]

    # The rms separation of a group's pairs is sqrt(2 sum(offset^2) / (n - 1)).
    squared_offsets = np.square(points - merged.points[merged.star]).sum(axis=1)
    sum_of_squares = np.bincount(merged.star, squared_offsets)
    separation = np.sqrt(2 * sum_of_squares[sample] / (sizes[sample] - 1))

    is_widespread = np.mean(sizes[neighbor] > 1) > 0.5
    # Groups of n rows add n (n - 1) to the variance of counts; a pair adds 2.
    matters = np.mean(sizes * (sizes - 1)) > 2 * _HARMLESS

    if frame.unit.is_equivalent(u.deg):
        angles = separation * frame.unit
        is_tight = np.mean(angles < _UNRESOLVED) >= _UNRESOLVED_SHARE
        could_be_stars = np.median(angles) < _WIDEST_SCATTER
    else:
        # With no scale to go by, a few rich groups are clusters, and many poor ones are stars.
        n_rows = np.median(sizes[sample])
        spacing = 2 * np.median(distance)  # in a random field, the nearest star is at half of it
        is_tight = np.median(separation) < _UNRESOLVED_SPACING * spacing and n_rows < _FEW_ROWS
        could_be_stars = len(groups) > _GROUPS_PER_ROW * n_rows
    return bool((is_tight and matters) or (is_widespread and could_be_stars))
