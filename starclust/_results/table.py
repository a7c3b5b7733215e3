"""The cluster table: its columns, their units and their descriptions."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable, Table

from starclust._base import Floats, __version__
from starclust._field import Frame
from starclust._finders import Finder, Meaning

#: The columns that every method has, with the power of length in their unit. A finder may add
#: others, or give these another description.
_COLUMNS = {
    "id": Meaning("Number of the cluster, from 1 for the most significant"),
    "ra": Meaning("Right ascension of the centre (ICRS)"),
    "dec": Meaning("Declination of the centre (ICRS)"),
    "l": Meaning("Galactic longitude of the centre"),
    "b": Meaning("Galactic latitude of the centre"),
    "x": Meaning("x of the centre", 1),
    "y": Meaning("y of the centre", 1),
    "z": Meaning("z of the centre", 1),
    "area": Meaning("Observed area inside the boundary", 2),
    "volume": Meaning("Observed volume inside the boundary", 3),
    "r_eq": Meaning("Radius of the circle or sphere of the same size", 1),
    "n_stars": Meaning("Stars inside the boundary"),
    "n_background": Meaning("Field stars expected inside the boundary"),
    "n_excess": Meaning("n_stars less n_background"),
    "n_excess_error": Meaning("Standard error of n_excess as the number of members"),
    "significance": Meaning("Gaussian sigma of n_stars against the background and its scatter"),
    "flags": Meaning("Reasons for care, such as edge or poor_background, joined by commas"),
}


def described_table(
    values: dict[str, Any], frame: Frame, added: Mapping[str, Meaning], meta: dict[str, Any]
) -> QTable:
    """Return the table for columns in plane units, of which "center" holds the plane positions."""
    values = dict(values)
    centers = values.pop("center")
    position = position_columns(centers, frame)
    columns = []
    for name, data in {"id": np.arange(1, len(centers) + 1), **position, **values}.items():
        description, unit = added.get(name) or _COLUMNS[name]
        if isinstance(unit, int):
            unit = u.deg if frame.on_sky and name in position else frame.unit**unit
        columns.append(
            Column(data, name, unit=None if unit == "" else unit, description=description)
        )
    return QTable(columns, meta=meta)


def position_columns(centers: Floats, frame: Frame) -> dict[str, Floats]:
    """Return the columns that give some points of the plane: in degrees, or as x, y and z."""
    if not frame.on_sky:
        return dict(zip("xyz", centers.T, strict=False))
    sky = frame.to_sky(centers)
    galactic = sky.galactic
    return {"ra": sky.ra.deg, "dec": sky.dec.deg, "l": galactic.l.deg, "b": galactic.b.deg}


def position_axes(frame: Frame) -> tuple[str, str]:
    """Return the names of the two columns that place a row of a result's tables."""
    return ("ra", "dec") if frame.on_sky else ("x", "y")


def positions_in(table: Table, frame: Frame) -> Floats:
    """Return the values in those columns: ICRS degrees, or x and y."""
    return np.column_stack([np.asarray(table[name]) for name in position_axes(frame)])


def values_of(table: Table, name: str) -> Floats:
    """Return a copy of a column as plain numbers, all NaN if the table does not have it."""
    if name not in table.colnames:
        return np.full(len(table), np.nan)
    return np.array(np.ma.filled(table[name], np.nan), dtype=float)


def search_meta(finder: Finder, resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metadata that say how a search was made, with the parameters it worked out."""
    options = {option.name: getattr(finder, option.name) for option in fields(finder)}
    return {
        "starclust_version": __version__,
        "method": finder._method,
        "parameters": {**options, **resolved},
    }


def plain(value: Any) -> Any:
    """Return a value in the plain types of YAML; a quantity becomes text, such as "2.5 arcmin"."""
    if isinstance(value, Table):
        return f"a table of {len(value)} rows"
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        return [plain(item) for item in value]
    if isinstance(value, u.Quantity):
        return float(value.value) if value.unit == u.one else f"{value.value:.10g} {value.unit}"
    return value.item() if isinstance(value, np.generic) else value
