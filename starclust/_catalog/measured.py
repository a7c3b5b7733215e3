"""Columns of numbers that were measured for each star."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError
from starclust._vocabulary.names import find_column, resolve_column
from starclust._vocabulary.values import unmask

#: How the name of a column of errors is made from that of the values.
ERROR_NAMES = ("{}_error", "e_{}", "{}_err", "err_{}", "sig_{}", "{}_unc", "sigma_{}", "{}_sigma")


@dataclass(frozen=True)
class Measured:
    """One number for each row of the catalogue, NaN where it is missing, and what to call it."""

    label: str
    values: Floats


def real_unit(unit: u.UnitBase | None) -> u.UnitBase | None:
    """Return a unit, or None for that of plain numbers."""
    if isinstance(unit, u.UnrecognizedUnit):  # such as mas.yr**-1, in VOTables from Gaia
        unit = u.Unit(unit.name, parse_strict="silent")
    return None if unit == u.one else unit


def numbers(column: Any, label: str) -> Floats:
    """Return a column as floats, with NaN for whatever is masked or not finite."""
    data, missing = unmask(column)
    if data.dtype.kind not in "iuf" or data.ndim != 1:
        raise InputError(f"{label} must hold one number for each star.")
    return np.where(missing | ~np.isfinite(data), np.nan, data.astype(float))


def measured(table: Table, given: Any, option: str) -> Measured:
    """Return the column that `option` names, or the values that it gives."""
    if isinstance(given, str):
        name = resolve_column(given, table.colnames, option)
        return Measured(name, numbers(table[name], f"The column {name!r}"))
    values = numbers(given, option)
    if len(values) != len(table):
        raise InputError(f"{option} has {len(values)} values, but there are {len(table)} stars.")
    return Measured(option, values)


def find_numeric(table: Table, names: Sequence[str], ucds: Sequence[str] = ()) -> str | None:
    """Find a column like `find_column`, unless it holds text or arrays."""
    name = find_column(table, names, ucds)
    data = np.asarray("" if name is None else unmask(table[name][:1])[0])
    return name if data.dtype.kind in "iuf" and data.ndim == 1 else None


def find_errors(table: Table, name: str, *others: str, ucds: Sequence[str] = ()) -> str | None:
    """Find the errors of a column, which may go by any of the `others` names of its quantity."""
    forms = [form.format(stem) for stem in (name, *others) for form in ERROR_NAMES]
    return find_numeric(table, forms, ucds)
