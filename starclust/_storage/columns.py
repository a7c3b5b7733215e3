"""Any table column as a valid FITS column, and back.

FITS holds printable ASCII, a few kinds of number and plain names. What a column had to give up is
kept in its `Original`, from which `from_hdu` restores it.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
from astropy.time import Time

from starclust._base import Bools, Ints, warn
from starclust._storage.maps import native

_MOST_COLUMNS = 999
#: A name must fit on one header card, with room for a number that makes it unique.
_LONGEST_NAME = 60


@dataclass
class Original:
    """What a column was before it was made fit for FITS; `dtype` is for integers and flags."""

    name: str
    dtype: str
    unit: str | None
    description: str | None
    escaped: bool = False


def to_hdu(ours: Table, theirs: Table) -> tuple[fits.BinTableHDU, list[Original]]:
    """Return a binary table of the user's columns followed by ours, which keep their names."""
    columns = [part for name, column in theirs.columns.items() for part in _flatten(name, column)]
    room = _MOST_COLUMNS - len(ours.columns)
    if len(columns) > room:
        warn(f"A FITS table holds {_MOST_COLUMNS} columns; members.fits has your first {room}.")
        del columns[room:]
    names = _legal_names([column.name for column in columns], ours.colnames) + ours.colnames
    columns += [MaskedColumn(column) for column in ours.columns.values()]
    arrays, nulls, originals = zip(*map(_encode, columns), strict=True)
    hdu = fits.table_to_hdu(Table(list(arrays), names=names, copy=False))
    hdu.header["LONGSTRN"] = "OGIP 1.0", "long text goes on in CONTINUE cards"
    for index, (column, null) in enumerate(zip(columns, nulls, strict=True)):
        _describe(hdu, index, column, null)
    return hdu, list(originals[: -len(ours.columns)])


def from_hdu(hdu: fits.BinTableHDU, originals: list[Original]) -> Table:
    """Return the user's columns of a table that `to_hdu` made."""
    stored = Table.read(hdu, unit_parse_strict="silent").columns.values()
    return Table([_decode(*pair) for pair in zip(stored, originals, strict=False)], copy=False)


def _decode(column: Column, original: Original) -> MaskedColumn:
    """Invert `_encode`."""
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind in "SU":
        values = np.strings.rstrip(values.astype(str), " ")
        mask = values == ""
    if original.escaped:
        values = np.strings.decode(values.astype(bytes), "unicode_escape")
    if original.dtype:
        values = np.where(mask, np.array(0).astype(values.dtype), values).astype(original.dtype)
    values = native(values)
    unit = None if original.unit is None else u.Unit(original.unit, parse_strict="silent")
    return MaskedColumn(
        values, original.name, mask=mask, unit=unit, description=original.description
    )


def _flatten(name: str, column: Any) -> Iterator[MaskedColumn]:
    """Break a column of any class into columns of numbers or text."""
    if isinstance(column, Time):
        text = np.ma.array(Time(column.unmasked, precision=9).isot, mask=column.mask)
        yield MaskedColumn(text, name, description=f"ISO time, {column.scale.upper()}")
    elif not isinstance(column, np.ndarray):
        parts = represent_mixins_as_columns(Table([column], names=[name]))
        for part_name, part in parts.columns.items():
            is_plain = isinstance(part, Column)
            yield from _flatten(part_name, part if is_plain else Column([str(v) for v in part]))
    elif column.dtype.names:
        for field in column.dtype.names:
            yield from _flatten(f"{name}.{field}", column[field])
    else:
        values = np.asarray(getattr(column, "unmasked", column))
        mask = np.broadcast_to(getattr(column, "mask", False), values.shape)
        if values.dtype.kind not in "biufcSU":
            values, mask = _from_objects(values, mask)
        info = getattr(column, "info", None)
        yield MaskedColumn(
            values,
            name,
            mask=mask,
            unit=getattr(column, "unit", None),
            description=getattr(info, "description", None),
            meta=getattr(info, "meta", None),
            copy=False,
        )


def _from_objects(values: np.ndarray, mask: Bools) -> tuple[np.ndarray, Bools]:
    """Return objects or dates as numbers if they are all of one such type, or else as text."""
    if values.dtype.kind in "mM":
        return np.array(values.astype(str).tolist(), dtype=str), mask | np.isnat(values)
    items = [
        item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in values.flat
    ]
    absent = mask.ravel() | np.array([_is_absent(item) for item in items], dtype=bool)
    present = [item for item, gone in zip(items, absent, strict=True) if not gone]
    kinds = set(map(type, present))
    numeric = kinds in ({bool}, {float}) or (kinds == {int} and max(map(abs, present)) < 2**63)
    known = np.array(present) if numeric else np.array(list(map(_as_text, present)), dtype=str)
    result = np.zeros(len(items), dtype=known.dtype)
    result[~absent] = known
    return result.reshape(values.shape), absent.reshape(values.shape)


def _is_absent(item: object) -> bool:
    is_nan = isinstance(item, float) and np.isnan(item)
    return item is None or bool(is_nan) or type(item).__name__ in ("NAType", "NaTType")


def _as_text(item: object) -> str:
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)


def _encode(column: MaskedColumn) -> tuple[np.ndarray, int | None, Original]:
    """Return an array that FITS can hold, the integer that marks gaps, and what to restore."""
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    kind, null = values.dtype.kind, None
    dtype = values.dtype.name if kind in "biu" else ""
    unit = None if column.unit is None else column.unit.to_string()
    original = Original(column.name, dtype, unit, column.description and str(column.description))
    if kind in "SU":
        values, original.escaped = _ascii(np.where(mask, values.dtype.type(), values))
    elif kind in "fc":
        smallest, largest = (np.float32, np.float64) if kind == "f" else (np.complex64, complex)
        small = values.itemsize <= np.dtype(smallest).itemsize
        values = np.where(mask, np.nan, values.astype(smallest if small else largest))
    elif mask.any():
        values, null = _with_null(values, mask)
    elif values.dtype == np.int8:
        values = values.astype(np.int16)
    return values, null, original


def _with_null(values: np.ndarray, mask: Bools) -> tuple[np.ndarray, int | None]:
    """Mark the gaps in integers with a signed value that none of them has."""
    wider = np.promote_types(values.dtype, np.int16)
    if wider.kind == "f":  # no signed type holds every unsigned 64-bit integer
        if values[~mask].max(initial=0) >= 2**63:
            return np.where(mask, b"", values.astype(bytes)), None
        wider = np.dtype(np.int64)
    values = values.astype(wider)
    null = int(np.iinfo(wider).min)
    if (values[~mask] == null).any() and wider.itemsize < 8:
        return _with_null(values.astype(np.int64), mask)
    while (values[~mask] == null).any():
        null += 1
    values[mask] = null
    return values, null


def _ascii(text: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return text as printable ASCII, and whether that took backslash escapes."""
    is_bytes = text.dtype.kind == "S"
    text = np.ascontiguousarray(text, dtype=text.dtype.newbyteorder("="))
    codes: Ints = text.view(np.uint8 if is_bytes else np.uint32)
    if ((codes == 0) | ((codes >= ord(" ")) & (codes <= ord("~")))).all():
        return codes.astype(np.uint8).view(f"S{text.itemsize // codes.itemsize}"), False
    if is_bytes:
        text = np.strings.decode(text, "utf-8", "backslashreplace")
    return np.strings.encode(text, "unicode_escape"), True


def _legal_names(names: list[str], reserved: list[str]) -> list[str]:
    """Return names of letters, digits and underscores that differ in more than case."""
    taken = set(reserved)
    legal = [re.sub(r"\W", "_", name, flags=re.ASCII)[:_LONGEST_NAME] or "_" for name in names]
    # Names that are already legal choose first, so that they stay as they are.
    for index in sorted(range(len(names)), key=lambda i: legal[i] != names[i]):
        stem = f"input_{legal[index]}" if legal[index].lower() in reserved else legal[index]
        name, copy = stem, 1
        while name.lower() in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name.lower())
        legal[index] = name
    return legal


def _describe(hdu: fits.BinTableHDU, index: int, column: MaskedColumn, null: int | None) -> None:
    """Put a column's null value, unit, UCD and description in the header."""
    stored = hdu.columns[index]
    remarks = [str(column.description)] if column.description else []
    if null is not None:
        stored.null = null
    if stored.name != column.name:
        remarks.append(f"[input name: {column.name}]")
    if column.unit is not None:
        if (unit := _fits_unit(column.unit)) is None:
            remarks.append(f"[unit: {column.unit}]")
        elif unit:
            stored.unit = unit
    for keyword, text in (("TCOMM", " ".join(remarks)), ("TUCD", column.meta.get("ucd"))):
        if text:
            escaped = " ".join(str(text).split()).encode("unicode_escape").decode()
            hdu.header[f"{keyword}{index + 1}"] = escaped


def _fits_unit(unit: u.UnitBase) -> str | None:
    """Return a unit as the FITS standard spells it, or None if it has no such unit."""
    try:
        text = unit.to_string("fits")
        return text if u.Unit(text, format="fits") == unit else None
    except (ValueError, TypeError):
        return None
