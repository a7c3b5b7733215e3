"""Pair detections with known clusters: the likeliest pairs first, and each cluster once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import shapely
from astropy.table import Column, QTable

from starclust._base import Bools, Floats
from starclust._catalog.astrometry import ASTROMETRY
from starclust._catalog.measured import real_unit
from starclust._field import Frame
from starclust._field.frame import unit_vectors
from starclust._geometry.polygons import Shape
from starclust._results.known.likeness import BOUNDARY_PER_HALF, astrometric_misfit, chi_square
from starclust._results.known.listed import Listed, read_list
from starclust._results.table import position_axes, positions_in, values_of

#: A detection's pmra, pmdec or parallax, by name: the value and its error.
Means = Mapping[str, tuple[float, float]]
_UNKNOWN = np.nan, np.nan


class _Pair(NamedTuple):
    """A detection and a known cluster that may be the same, each by its row."""

    chi_square: float
    detection: int
    known: int
    separation: float


def name_clusters(
    clusters: QTable,
    boundaries: Sequence[Shape],
    frames: Sequence[Frame],
    known: Any,
    *,
    columns: Sequence[str] | None = None,
    name: str | None = None,
    plane: Frame | None = None,
    measure: Callable[[int], Means] | None = None,
    limits: Floats | None = None,
) -> tuple[QTable, QTable]:
    """Name detections as `starclust.analysis.match_known` describes.

    Parameters
    ----------
    clusters, boundaries, frames
        The cluster table, and for each row its boundary and the plane that this lies in.
    known, columns, name
        The list, and its columns of positions and names.
    plane
        The kind and unit of the detections' coordinates; by default arcminutes on the sky.
    measure
        Gives the astrometry of a row of a table that has none. It is asked only where that matters.
    limits
        The least and the greatest pmra, pmdec and parallax of the stars searched, a row each.

    Returns
    -------
    named, unmatched
        A copy of `clusters` with ``name`` and ``separation``, and the name and position of every
        known cluster that is left over, wherever it lies, unless no star within the `limits` moves
        like it.
    """
    plane = plane or Frame(u.arcmin, (0, 0))
    # Shape (n_detections, 3), and NaN for whatever the search did not measure.
    means = np.column_stack([values_of(clusters, key) for key in ASTROMETRY])
    errors = np.column_stack([values_of(clusters, f"{key}_error") for key in ASTROMETRY])
    with_astrometry = measure is not None or limits is not None or bool(np.isfinite(means).any())
    listed = read_list(known, columns, name, plane, with_astrometry)

    centers, sizes = positions_in(clusters, plane), _sizes(clusters, boundaries)
    directions = unit_vectors(listed.positions) if plane.on_sky else listed.positions
    radians_per_unit = plane.unit.to(u.rad) if plane.on_sky else 0
    pairs = []
    for k, (boundary, frame) in enumerate(zip(boundaries, frames, strict=True)):
        distances = _distances(directions, centers[k], plane)
        near = np.flatnonzero(distances <= np.fmax(listed.radii, boundary.length))
        distances, theirs = distances[near], listed.astrometry[near]
        if measure and np.isnan(means[k]).all() and np.isfinite(theirs).any():
            measured = measure(k)
            means[k], errors[k] = np.transpose([measured.get(key, _UNKNOWN) for key in ASTROMETRY])

        angles = distances * radians_per_unit
        misfit = astrometric_misfit(means[k], errors[k], theirs, listed.motion_error, angles)
        is_inside = shapely.intersects_xy(boundary, *frame.project(listed.positions[near]).T)
        scores = chi_square(distances, listed.radii[near], sizes[k], is_inside, misfit)
        pairs += [
            _Pair(scores[j], k, near[j], distances[j]) for j in np.flatnonzero(scores < np.inf)
        ]

    matches = _likeliest_first(pairs)
    is_left = np.ones(len(listed.names), dtype=bool)
    is_left[[pair.known for pair in matches]] = False
    if limits is not None:
        nearest = np.clip(listed.astrometry, *limits)
        misfit = astrometric_misfit(nearest, np.zeros(3), listed.astrometry, listed.motion_error, 0)
        is_left &= ~misfit.disagrees
    return _named(clusters, matches, listed, plane), _left_over(listed, is_left, plane)


def _likeliest_first(pairs: list[_Pair]) -> list[_Pair]:
    """Take the pairs by rising chi-square, passing over those of which a side is taken."""
    by_detection: dict[int, _Pair] = {}
    taken: set[int] = set()
    for pair in sorted(pairs):
        if pair.detection not in by_detection and pair.known not in taken:
            by_detection[pair.detection] = pair
            taken.add(pair.known)
    return list(by_detection.values())


def _named(clusters: QTable, matches: list[_Pair], listed: Listed, plane: Frame) -> QTable:
    """Return a copy of the cluster table with the columns ``name`` and ``separation``."""
    names, separations = [""] * len(clusters), np.full(len(clusters), np.nan)
    for pair in matches:
        names[pair.detection] = listed.names[pair.known]
        separations[pair.detection] = pair.separation
    named = clusters.copy()
    named["name"] = Column(names, dtype=str, description="Name in the list of known clusters")
    named["separation"] = Column(
        separations, unit=real_unit(plane.unit), description="Distance from the known centre"
    )
    named.meta["known"] = listed.source
    return named


def _left_over(listed: Listed, is_left: Bools, plane: Frame) -> QTable:
    """Return the names and positions of some of the known clusters."""
    table = QTable([Column(listed.names[is_left].tolist(), name="name", dtype=str)])
    for axis, values in zip(position_axes(plane), listed.positions[is_left].T, strict=True):
        table[axis] = Column(values, unit=u.deg if plane.on_sky else real_unit(plane.unit))
    return table


def _distances(directions: Floats, center: Floats, plane: Frame) -> Floats:
    """Return the distances of unit vectors from a place on the sky, or of points from a point."""
    if not plane.on_sky:
        return np.hypot(*(directions - center).T)
    chords = np.linalg.norm(directions - unit_vectors(center[None]), axis=1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1)) * u.rad.to(plane.unit)


def _sizes(clusters: QTable, boundaries: Sequence[Shape]) -> Floats:
    """Return r_eq, or what is typical of the half-member radius where outliers widen a boundary."""
    r_eq = np.sqrt(np.array([boundary.area for boundary in boundaries]) / np.pi)
    return np.fmin(r_eq, BOUNDARY_PER_HALF * values_of(clusters, "r_half"))
