"""Any table column as a valid FITS column, and back.

FITS allows only printable ASCII, a few types of number and simple names. So columns are changed::

    Input                                   In the file
    the name of one of ours, such as row    input_row
    the name BP-RP; both b and B            BP_RP; b and B_2. The input name is in TCOMMn.
    a unit outside the FITS standard        named in TCOMMn
    text beyond printable ASCII             Python's backslash escapes
    masked integers and booleans            signed integers with an unused value as TNULLn,
                                            or text if they are too large for that
    times, dates and other objects          text
    a SkyCoord or a record                  one column for each component

`Original` records the name, type and unit that a column had, and `from_hdu` restores them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
from astropy.time import Time

from starclust._base import Bools, Ints, warn
from starclust._storage.maps import native

#: The limit of the FITS standard.
_MOST_COLUMNS = 999
#: A name must fit on one header card, with room for a number that makes it unique.
_LONGEST_NAME = 60


@dataclass
class Original:
    """The description of a column before it was changed for FITS.

    `dtype` is that of integers and booleans, and "" for other types. `escaped` says whether text
    was given backslash escapes.
    """

    name: str
    dtype: str
    unit: str | None
    description: str | None
    escaped: bool = False


class _Encoded(NamedTuple):
    """A column's values in a type of FITS, the integer that marks its gaps, and what it was."""

    values: np.ndarray
    null: int | None
    original: Original


def to_hdu(ours: Table, theirs: Table) -> tuple[fits.BinTableHDU, list[Original]]:
    """Return a binary table of the user's columns followed by ours, and the user's `Original`.

    `ours` are the columns that starclust adds, such as ``cluster_id``. They keep their names.
    """
    columns = [part for name, column in theirs.columns.items() for part in _flatten(name, column)]
    room = _MOST_COLUMNS - len(ours.columns)
    if len(columns) > room:
        warn(
            f"A FITS table can have only {_MOST_COLUMNS} columns, so the file of members has only "
            f"your first {room}."
        )
        del columns[room:]
    n_theirs = len(columns)
    names = _legal_names([column.name for column in columns], ours.colnames) + ours.colnames
    columns += [MaskedColumn(column) for column in ours.columns.values()]

    encoded = [_encode(column) for column in columns]
    hdu = fits.table_to_hdu(Table([each.values for each in encoded], names=names, copy=False))
    hdu.header["LONGSTRN"] = "OGIP 1.0", "long text goes on in CONTINUE cards"
    for index, (column, each) in enumerate(zip(columns, encoded, strict=True)):
        _describe(hdu, index, column, each.null)
    return hdu, [each.original for each in encoded[:n_theirs]]


def from_hdu(hdu: fits.BinTableHDU, originals: list[Original]) -> Table:
    """Return the user's columns of a table that `to_hdu` made."""
    stored = Table.read(hdu, unit_parse_strict="silent").columns.values()
    pairs = zip(stored, originals, strict=False)  # our own columns, at the end, are left out
    return Table([_decode(column, original) for column, original in pairs], copy=False)


def _decode(column: Column, original: Original) -> MaskedColumn:
    """Invert `_encode`."""
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind in "SU":
        values = np.strings.rstrip(values.astype(str), " ")
        mask = values == ""
    if original.escaped:
        values = np.strings.decode(values.astype(bytes), "unicode_escape")
    if original.dtype:
        zero = np.array(0).astype(values.dtype)  # "0", where integers were stored as text
        values = np.where(mask, zero, values).astype(original.dtype)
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
    elif not isinstance(column, np.ndarray):  # a SkyCoord "c" gives "c.ra" and "c.dec"
        parts = represent_mixins_as_columns(Table([column], names=[name]))
        for part_name, part in parts.columns.items():
            is_plain = isinstance(part, Column)
            yield from _flatten(part_name, part if is_plain else Column([str(v) for v in part]))
    elif column.dtype.names:  # a record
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
    """Convert an array of dates or of Python objects; return the values and their mask.

    Objects that are all int, all float or all bool become numbers. Anything else becomes text.
    """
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
    """Tell None, NaN, and the NA and NaT of pandas, without importing it."""
    is_nan = isinstance(item, float) and np.isnan(item)
    return item is None or bool(is_nan) or type(item).__name__ in ("NAType", "NaTType")


def _as_text(item: object) -> str:
    return item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)


def _encode(column: MaskedColumn) -> _Encoded:
    """Convert a column to a type of FITS. Gaps become empty text, NaN or a special integer."""
    values, mask = np.asarray(column), np.ma.getmaskarray(column)
    kind, null = values.dtype.kind, None
    original = Original(
        name=column.name,
        dtype=values.dtype.name if kind in "biu" else "",
        unit=None if column.unit is None else column.unit.to_string(),
        description=column.description and str(column.description),
    )
    if kind in "SU":
        empty = values.dtype.type()
        values, original.escaped = _ascii(np.where(mask, empty, values))
    elif kind in "fc":  # FITS has only single and double precision
        single, double = (np.float32, np.float64) if kind == "f" else (np.complex64, complex)
        fits_in_single = values.itemsize <= np.dtype(single).itemsize
        values = np.where(mask, np.nan, values.astype(single if fits_in_single else double))
    elif mask.any():
        values, null = _with_null(values, mask)
    elif values.dtype == np.int8:  # the bytes of FITS have no sign
        values = values.astype(np.int16)
    return _Encoded(values, null, original)


def _with_null(values: np.ndarray, mask: Bools) -> tuple[np.ndarray, int | None]:
    """Mark the gaps in integers with a signed value that none of them has."""
    wider = np.promote_types(values.dtype, np.int16)
    if wider.kind == "f":  # no signed type holds every unsigned 64-bit integer
        if values[~mask].max(initial=0) >= 2**63:
            return np.where(mask, b"", values.astype(bytes)), None
        wider = np.dtype(np.int64)
    values = values.astype(wider)

    # Take the lowest value of the type. If the data have it, try 64 bits, and then the next values.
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
    is_printable = (codes >= ord(" ")) & (codes <= ord("~"))
    if np.all(is_printable | (codes == 0)):  # numpy pads short strings with 0
        width = text.itemsize // codes.itemsize
        return codes.astype(np.uint8).view(f"S{width}"), False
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
