"""Read a list of known clusters: names, positions, and any radii, motions and parallaxes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, quietly, warn
from starclust._catalog import Catalog, load_catalog
from starclust._catalog.astrometry import ASTROMETRY, read_astrometry
from starclust._catalog.measured import find_numeric, numbers, real_unit
from starclust._field import Frame
from starclust._vocabulary.names import find_column, resolve_column, split_unit
from starclust._vocabulary.values import unmask

_NAMES = ("name", "cluster", "cluster_name", "main_id", "designation", "object")
#: Radii that need no unit, as their lists give degrees: Cantat-Gaudin et al., Kharchenko et al.
_RADII_IN_DEGREES = ("r50", "r1")
_RADII = (*_RADII_IN_DEGREES, "radius", "r_half", "rh")


@dataclass(frozen=True)
class Listed:
    """The known clusters that have a position. What the list does not give is NaN.

    Attributes
    ----------
    source
        The name of the list's file.
    names, radii
        Shape (n_known,). The radii hold half of the members, in the unit of the detections' plane.
    positions
        Shape (n_known, 2): ICRS degrees, or x and y in the unit of that plane.
    astrometry
        Shape (n_known, 3): pmra and pmdec in mas/yr, and the parallax in mas.
    motion_error
        The median error of the motions, in mas/yr; 0 if it is not given.
    """

    source: str
    names: np.ndarray
    positions: Floats
    radii: Floats
    astrometry: Floats
    motion_error: float


def read_list(
    known: Any, columns: Sequence[str] | None, name: str | None, plane: Frame, with_astrometry: bool
) -> Listed:
    """Read a list, given any columns of its positions and names, for detections in a `plane`."""
    catalog = _load(known, columns, plane)
    positions = catalog.positions
    if not plane.on_sky and catalog.unit != u.one:  # bare numbers are in the unit of the stars
        positions = positions * plane.length(1 * catalog.unit, "the unit of the known clusters")
    names, radii = _names(catalog.table, name)[catalog.rows], _radii(catalog, plane.unit)
    return Listed(catalog.name, names, positions, radii, *_astrometry(catalog, with_astrometry))


def _load(known: Any, columns: Sequence[str] | None, plane: Frame) -> Catalog:
    """Read the list as a catalogue, whose positions must be of the same kind as the stars'."""
    try:
        catalog = load_catalog(known, columns=columns)
    except InputError as error:
        raise InputError(f"In the list of known clusters: {error}") from error
    if catalog.on_sky != plane.on_sky:
        kind = "sky positions" if plane.on_sky else "x and y"
        raise InputError(f"The stars have {kind}, so the known clusters need {kind} too.")
    return catalog


def _names(table: Table, given: str | None) -> np.ndarray:
    """Return the names, with "row 7" and the like for clusters that have none."""
    names = [""] * len(table)
    if column := _name_column(table, given):
        values, is_missing = unmask(table[column])
        names = [
            "" if blank else str(v).strip() for v, blank in zip(values, is_missing, strict=True)
        ]
    return np.array([name or f"row {row}" for row, name in enumerate(names)], dtype=object)


def _name_column(table: Table, given: str | None) -> str | None:
    """Return the column that is given or recognised, or else the first of words, or an id."""
    if given is not None:
        return resolve_column(given, table.colnames, "name")
    texts = (name for name in table.colnames if np.asarray(table[name][:1]).dtype.kind in "SUO")
    return (
        find_column(table, _NAMES, ["meta.id;meta.main"])
        or next((name for name in texts if _has_words(table[name])), None)
        or find_column(table, ["id"], ["meta.id"])
    )


def _has_words(column: Any) -> bool:
    """Tell names from sexagesimal coordinates."""
    return any(set(str(value)) - set("0123456789+-.: hdms") for value in unmask(column[:20])[0])


def _radii(catalog: Catalog, unit: u.UnitBase) -> Floats:
    """Return the listed radii in `unit`; NaN where there is none, or its unit is in doubt."""
    table = catalog.table
    spellings = (name + end for name in _RADII for end in ("", "_arcmin", "_arcsec"))
    for name in filter(None, (find_numeric(table, [name]) for name in spellings)):
        # The unit is the column's own, or else that of a name such as "rh (arcmin)" or "rh_arcmin".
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
        with quietly():  # a list may well have gaps
            found = read_astrometry(table) if wanted else None
    except InputError as error:
        warn(f"The motions in the list of known clusters are not used. {error}")
        found = None
    if found is None:
        return values, 0.0
    places = [list(ASTROMETRY).index(key) for key in found.names]
    values[:, places] = found.values[catalog.rows]
    errors = np.sqrt(found.variances[:, 0])
    if both := find_numeric(table, ["e_pm", "pm_error"]):
        errors = np.nan_to_num(numbers(table[both], both))
    return values, float(np.median(errors))
