"""Columns of numbers that were measured for each star: from their cells to floats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, warn
from starclust._vocabulary.fills import fill_values
from starclust._vocabulary.names import find_column
from starclust._vocabulary.values import numbers_among_words, unmask

#: So many filled cells of a column of text tell whether it holds numbers.
_PROBE = 200


@dataclass(frozen=True)
class Measured:
    """One number for each row of the catalogue, NaN where it is missing, and what to call it."""

    label: str
    values: Floats
    errors: Floats | None = None


class Cells(NamedTuple):
    """The values of a column, and what was taken for missing besides blanks: "3 such as -999"."""

    values: Floats
    skipped: str = ""


def real_unit(unit: u.UnitBase | None) -> u.UnitBase | None:
    """Return a unit, or None for that of plain numbers."""
    if isinstance(unit, u.UnrecognizedUnit):  # such as mas.yr**-1, in VOTables from Gaia
        unit = u.Unit(unit.name, parse_strict="silent")
    return None if unit == u.one else unit


def holds_numbers(column: Any) -> bool:
    """Tell whether a column has one number for each row, but for blanks and stray words."""
    kind = getattr(column, "dtype", np.dtype("V")).kind
    if kind not in "iufUSOT" or np.ndim(column) != 1:
        return False
    if kind in "iuf":
        return True
    data, missing = unmask(column)
    if data.dtype.kind != "U":
        return data.dtype.kind in "iuf"
    filled = data[~missing]
    values, is_word = numbers_among_words(filled[:: len(filled) // _PROBE + 1])
    return bool(np.isfinite(values).sum() >= is_word.sum())


def numbers(column: Any, label: str) -> Floats:
    """Return a column as floats, with NaN for whatever is masked, not finite or a stray word."""
    return _numbers(column, label).values


def _numbers(column: Any, label: str) -> Cells:
    column = column if hasattr(column, "dtype") else np.asarray(column)
    data, missing = unmask(column)
    if not holds_numbers(column):
        is_text = data.dtype.kind == "U" and data.ndim == 1
        example = f", not text such as {str(data[~missing][0])[:40]!r}" if is_text else ""
        raise InputError(f"{label} must hold one number for each star{example}.")
    skipped = ""
    if data.dtype.kind == "U":
        text = np.where(missing, "", data)
        data, is_word = numbers_among_words(text)
        if is_word.any():
            skipped = f"text such as {str(text[is_word][0])[:40]!r} in {_rows(is_word.sum())}"
            warn(f"{label} has {skipped}, which is taken as no value.")
    return Cells(np.where(missing | ~np.isfinite(data), np.nan, data.astype(float)), skipped)


def read_cells(table: Table, name: str, *, can_be_whole: bool = True) -> Cells:
    """Return a column of measurements, with NaN for blanks, stray words and fill values."""
    values, skipped = _numbers(table[name], f"The column {name!r}")
    is_fill = np.isin(values, fill_values(values, can_be_whole=can_be_whole))
    if is_fill.any():
        fills = f"a fill value such as {values[is_fill][0]:g} in {_rows(is_fill.sum())}"
        skipped = f"{skipped} and {fills}" if skipped else fills
        values[is_fill] = np.nan
    return Cells(values, skipped)


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def find_numeric(table: Table, names: Sequence[str], ucds: Sequence[str] = ()) -> str | None:
    """Find a column like `find_column`, unless it holds text or arrays."""
    name = find_column(table, names, ucds)
    return name if name is not None and holds_numbers(table[name]) else None
