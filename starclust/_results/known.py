"""Match detections with a list of known clusters, by place, size, motion and parallax."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import Column, QTable, Table

from starclust._base import Bools, Floats, InputError, Ints, StarclustWarning, warn
from starclust._catalog import Catalog, load_catalog
from starclust._catalog.astrometry import ASTROMETRY, read_astrometry
from starclust._catalog.measured import find_numeric, numbers, real_unit
from starclust._field import Frame
from starclust._field.frame import unit_vectors
from starclust._finders.mixture.model.measurements import AU_PER_YEAR
from starclust._geometry.polygons import Shape
from starclust._results.table import position_axes, positions_in
from starclust._vocabulary.names import find_column, resolve_column, split_unit
from starclust._vocabulary.values import unmask

#: A detection's pmra, pmdec or parallax, by name: the value and its error.
Means = Mapping[str, tuple[float, float]]

_NAMES = ("name", "cluster", "cluster_name", "main_id", "designation", "object")
#: Radii that need no unit, as their lists give degrees: Cantat-Gaudin et al., Kharchenko et al.
_RADII_IN_DEGREES = ("r50", "r1")
_RADII = (*_RADII_IN_DEGREES, "radius", "r_half", "rh")

#: A boundary's r_eq is typically this many half-member radii.
_BOUNDARY_PER_HALF = 2.5
#: Sizes agree if the listed radius is within these multiples of r_eq. That is a factor of two below
#: the typical ratio, and ten above, as a boundary may hold only a cluster's core.
_SAME_SIZE = (0.2, 4.0)
#: Not even the boundary of a rich globular cluster is wider than this many half-member radii.
_WIDEST_BOUNDARY = 25
#: A Plummer profile has nine tenths of its members within this many half-member radii.
_LISTED_REACH = 3.0
_REACH_WITHOUT_RADIUS = 1.5
#: Of the 1,714 clusters that Cantat-Gaudin et al. (2020) and Hunt & Reffert (2023) share, 99.6%
#: agree within 0.3 mas/yr + 2 km/s, and 99.7% within 0.1 mas + 10% in parallax.
_MOTION_FLOOR, _SPEED, _PARALLAX_FLOOR, _PARALLAX_SHARE = 0.3, 2.0, 0.1, 0.1
#: Lists leave systematic errors out. Motions from before Gaia (Kharchenko et al. 2013) differ from
#: Gaia's by up to about this many times the list's median error.
_UNDERSTATED = 15
#: A radial velocity of this many km/s changes the motion across a cluster, by perspective.
_RADIAL_SPEED = 40.0
#: Every tolerance stands for this many standard deviations.
_SIGMAS = 3


@dataclass(frozen=True)
class _Listed:
    """The known clusters: pmra, pmdec and parallax in `astrometry`, and NaN for what is unknown."""

    radii: Floats
    astrometry: Floats
    motion_error: float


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
    catalog = _load(known, columns, plane)
    positions = catalog.positions
    if not plane.on_sky and catalog.unit != u.one:  # bare numbers are in the unit of the stars
        positions = positions * plane.length(1 * catalog.unit, "the unit of the known clusters")
    names = _names(catalog.table, name)[catalog.rows]
    moves = measure is not None or not set(ASTROMETRY).isdisjoint(clusters.colnames)
    listed = _Listed(_radii(catalog, plane.unit), *_astrometry(catalog, wanted=moves))

    centers = positions_in(clusters, plane)
    directions = unit_vectors(positions) if plane.on_sky else positions
    pairs = []
    for index, (boundary, frame) in enumerate(zip(boundaries, frames, strict=True)):
        distances = _distances(directions, centers[index], plane)
        size = _size(clusters, index, boundary)
        near = np.flatnonzero(distances <= np.fmax(listed.radii, boundary.length))
        inside = shapely.intersects_xy(boundary, *frame.project(positions[near]).T)
        means = _means(clusters, index)
        if not means and measure and np.isfinite(listed.astrometry[near]).any():
            means = measure(index)
        angles = distances[near] * (plane.unit.to(u.rad) if plane.on_sky else 0)
        ours, errors = np.transpose([means.get(key, (np.nan, np.nan)) for key in ASTROMETRY])
        misfit = _motion_misfit(ours, errors, listed, near, angles)
        cost = _cost(distances[near], listed.radii[near], size, inside, misfit)
        pairs += [
            (c, index, k, distances[k]) for c, k in zip(cost, near, strict=True) if c < np.inf
        ]

    matches, separations = np.full(len(clusters), -1), np.full(len(clusters), np.nan)
    free = np.ones(len(names), dtype=bool)
    for _, index, candidate, separation in sorted(pairs):
        if matches[index] < 0 and free[candidate]:
            matches[index], separations[index], free[candidate] = candidate, separation, False
    if limits is not None:
        nearest, every = np.clip(listed.astrometry, *limits), np.arange(len(names))
        free &= ~(_motion_misfit(nearest, np.zeros(3), listed, every, 0) > 1).any(axis=0)

    named = clusters.copy()
    matched = [names[match] if match >= 0 else "" for match in matches]
    named["name"] = Column(matched, dtype=str, description="Name in the list of known clusters")
    named["separation"] = Column(
        separations, unit=real_unit(plane.unit), description="Distance from the known centre"
    )
    named.meta["known"] = catalog.name
    unmatched = QTable([Column(names[free].tolist(), name="name", dtype=str)])
    for axis, values in zip(position_axes(plane), positions[free].T, strict=True):
        unmatched[axis] = Column(values, unit=u.deg if plane.on_sky else real_unit(plane.unit))
    return named, unmatched


def _distances(directions: Floats, center: Floats, plane: Frame) -> Floats:
    """Return the distances of unit vectors from a place on the sky, or of points from a point."""
    if not plane.on_sky:
        return np.hypot(*(directions - center).T)
    chords = np.linalg.norm(directions - unit_vectors(center[None]), axis=1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1)) * u.rad.to(plane.unit)


def _size(clusters: QTable, index: int, boundary: Shape) -> float:
    """Return r_eq, or what is typical of the half-member radius where outliers widen a boundary."""
    half = np.asarray(clusters["r_half"])[index] if "r_half" in clusters.colnames else np.nan
    return float(np.fmin(np.sqrt(boundary.area / np.pi), _BOUNDARY_PER_HALF * half))


def _means(clusters: QTable, index: int) -> Means:
    def value(name: str) -> float:
        return float(np.asarray(clusters[name])[index]) if name in clusters.colnames else np.nan

    return {
        key: (value(key), value(f"{key}_error")) for key in ASTROMETRY if np.isfinite(value(key))
    }


def _motion_misfit(
    ours: Floats, errors: Floats, listed: _Listed, rows: Ints, angles: Floats | float
) -> Floats:
    """Return the differences in motion and in parallax over their tolerances; NaN if unknown.

    `ours` is one pmra, pmdec and parallax, or a row of them for each of the `rows` of the list,
    which lie `angles` radians away.
    """
    theirs, errors = listed.astrometry[rows], _SIGMAS * np.nan_to_num(errors)
    parallax = np.fmax(np.fmax(ours[..., 2], theirs[:, 2]), 0)
    # Without a parallax, the speed is taken as that share of the motion for a cluster at 20 km/s.
    per_km_s = np.where(parallax > 0, parallax / AU_PER_YEAR, np.hypot(*ours.T[:2]) / 20)
    allowed = _MOTION_FLOOR + (_SPEED + _RADIAL_SPEED * angles) * per_km_s
    allowed = np.hypot(allowed, np.hypot(_UNDERSTATED * listed.motion_error, errors[:2].max()))
    allowed_parallax = np.hypot(_PARALLAX_FLOOR + _PARALLAX_SHARE * parallax, errors[2])
    offsets = theirs - ours
    return np.array([np.hypot(*offsets.T[:2]) / allowed, np.abs(offsets[:, 2]) / allowed_parallax])


def _cost(distances: Floats, radii: Floats, size: float, inside: Bools, misfit: Floats) -> Floats:
    """Return how unlike a detection some known clusters are; infinite for those it cannot be."""
    ratio = radii / size
    reach = np.nan_to_num(np.clip(ratio, 1, _SAME_SIZE[1]), nan=_REACH_WITHOUT_RADIUS) * size
    close = (inside | (distances <= reach)) & ~(distances > _LISTED_REACH * radii)
    # Things of unlike size overlap by chance, so the centre of each must lie within the other.
    unlike = (ratio < _SAME_SIZE[0]) | (ratio > _SAME_SIZE[1])
    close = np.where(unlike, distances <= np.minimum(radii, size), close)
    # A part of a cluster, such as the corner that a field shows, is told by motion and parallax.
    close |= (misfit <= 1).all(axis=0) & (distances <= radii)
    possible = close & ~(misfit > 1).any(axis=0) & ~(ratio * _WIDEST_BOUNDARY < 1)

    # Squared standard deviations: centres scatter by a half-member radius, and sizes by a factor of
    # two. Whatever the list leaves out counts as one standard deviation.
    in_size = np.log2(ratio * _BOUNDARY_PER_HALF)
    scores = np.vstack([distances * _BOUNDARY_PER_HALF / size, in_size, _SIGMAS * misfit])
    return np.where(possible, np.nan_to_num(scores**2, nan=1).sum(axis=0), np.inf)


def _load(known: Any, columns: Sequence[str] | None, plane: Frame) -> Catalog:
    try:
        catalog = load_catalog(known, columns=columns)
    except InputError as error:
        raise InputError(f"In the list of known clusters: {error}") from error
    if catalog.on_sky != plane.on_sky:
        kind = "sky positions" if plane.on_sky else "x and y"
        raise InputError(f"The stars have {kind}, so the known clusters need {kind} too.")
    return catalog


def _names(table: Table, given: str | None) -> np.ndarray:
    """Return the names: a recognised column, the first of text, an id, or else row numbers."""
    text = (name for name in table.colnames if np.asarray(table[name][:1]).dtype.kind in "SUO")
    column = (
        resolve_column(given, table.colnames, "name")
        if given is not None
        else find_column(table, _NAMES, ["meta.id;meta.main"])
        or next((name for name in text if _has_words(table[name])), None)
        or find_column(table, ["id"], ["meta.id"])
    )
    values, missing = unmask(table[column]) if column else ([""] * len(table), [True] * len(table))
    names = (
        "" if blank else str(value).strip() for value, blank in zip(values, missing, strict=True)
    )
    return np.array([name or f"row {row}" for row, name in enumerate(names)], dtype=object)


def _has_words(column: Any) -> bool:
    """Tell names from sexagesimal coordinates."""
    return any(set(str(value)) - set("0123456789+-.: hdms") for value in unmask(column[:20])[0])


def _radii(catalog: Catalog, unit: u.UnitBase) -> Floats:
    """Return the listed radii in `unit`; NaN where there is none, or its unit is in doubt."""
    table = catalog.table
    spellings = (name + end for name in _RADII for end in ("", "_arcmin", "_arcsec"))
    for name in filter(None, (find_numeric(table, [name]) for name in spellings)):
        suffix = name.rpartition("_")[2] if name.endswith(("min", "sec")) else ""
        spelt = u.Unit(split_unit(name)[1] or suffix, parse_strict="silent")
        own = real_unit(table[name].unit) or spelt
        if own == u.one and name.lower() in _RADII_IN_DEGREES and catalog.on_sky:
            own = u.deg
        if own.is_equivalent(unit):
            radii = numbers(table[name], name)[catalog.rows] * own.to(unit)
            return np.where(radii > 0, radii, np.nan)
    return np.full(len(catalog.rows), np.nan)


def _astrometry(catalog: Catalog, wanted: bool) -> tuple[Floats, float]:
    """Return the listed pmra, pmdec and parallax, and the median error of the motions."""
    table, values = catalog.table, np.full((len(catalog.rows), len(ASTROMETRY)), np.nan)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StarclustWarning)  # a list may well have gaps
            found = read_astrometry(table) if wanted else None
    except InputError as error:
        warn(f"The motions in the list of known clusters are not used. {error}")
        found = None
    if found is None:
        return values, 0.0
    values[:, [[*ASTROMETRY].index(key) for key in found.names]] = found.values[catalog.rows]
    errors = np.sqrt(found.variances[:, 0])
    if both := find_numeric(table, ["e_pm", "pm_error"]):
        errors = np.nan_to_num(numbers(table[both], both))
    return values, float(np.median(errors))
