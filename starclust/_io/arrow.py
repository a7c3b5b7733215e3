"""Tables of pyarrow, and its parser for regular text."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, Table

from starclust._base import Bools
from starclust._io.text.cells import BLANKS
from starclust._vocabulary.values import NULLS, make_column, spellings

# A comment, a rule, or a row of nothing but separators.
_ODD_LINE = re.compile(rb'\n(?:[ \t]*#|[-=+|:;, \t"]+(?:\n|\Z))')
_NEWLINE, _BLANK, _QUOTE, _MINUS, _ZERO = b'\n "-0'


def table_from_arrow(table: Any) -> Table:
    """Convert a table of pyarrow."""
    return Table([from_arrow(c) for c in table.columns], names=table.column_names, copy=False)


def from_arrow(column: Any) -> Column:
    """Convert a column of pyarrow, with nulls as masked values; integers stay integers."""
    data, missing = _arrays(column)
    data = np.require(data, requirements="W")
    if data.dtype.kind in "biuf":
        data[missing] = np.nan if data.dtype.kind == "f" else 0
    return make_column(data, missing)


def _arrays(column: Any) -> tuple[Any, Bools]:
    """Return the values of a column, which may be pyarrow's own memory, and which are null."""
    import pyarrow as pa

    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_null(column.type):
        return np.full(len(column), np.nan), np.ones(len(column), bool)
    missing = np.zeros(len(column), bool)
    if column.null_count:
        missing = ~_bits(column.buffers()[0], column)
    plainer = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    if pa.types.is_decimal(column.type) or column.type in plainer:
        column = column.cast(plainer.get(column.type, pa.float64()))
    if column.type in (pa.string(), pa.large_string()):
        return _text(column), missing
    if pa.types.is_boolean(column.type):
        return _bits(column.buffers()[1], column), missing
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        name = {"halffloat": "f2", "float": "f4"}.get(str(column.type), str(column.type))
        data = _values(column.buffers()[1], column, np.dtype(name))
        data.flags.writeable = False
        return data, missing
    return column.to_numpy(zero_copy_only=False), missing


# These read the buffers of Arrow's columnar format. Its own to_numpy imports pandas, turns
# integers with gaps into floats, and makes a Python object of each string.
def _values(buffer: Any, column: Any, dtype: Any, extra: int = 0) -> Any:
    stop = column.offset + len(column) + extra
    return (
        np.frombuffer(buffer, dtype, stop)[column.offset :] if len(column) else np.zeros(0, dtype)
    )


def _bits(buffer: Any, column: Any) -> Any:
    bits = np.unpackbits(np.frombuffer(buffer or b"", np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)].view(bool)


def _text(column: Any) -> Any:
    _, offsets, data = column.buffers()
    offsets = _values(offsets, column, "i4" if str(column.type) == "string" else "i8", extra=1)
    if not len(column):
        return np.zeros(0, "U1")
    lengths = np.diff(offsets)
    characters = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    if characters.max(initial=0) > 127:
        return np.array([cell or "" for cell in column.to_pylist()], dtype=str)
    padded = np.zeros((len(column), max(lengths.max(), 1)), np.uint32)
    padded[np.arange(padded.shape[1]) < lengths[:, None]] = characters
    return padded.view(f"U{padded.shape[1]}")[:, 0]


def parse_block(
    block: bytes, separator: str, width: int, wanted: Sequence[int], as_text: Collection[int]
) -> list[Any] | None:
    """Parse the `wanted` columns of rows that all have `width` cells, or else return None.

    Numbers come back in masked arrays. A column stays text if it is in `as_text`, or if
    numbers would lose something of it.
    """
    import pyarrow as pa
    from pyarrow import csv

    if b"#" in block and _has_odd_line(block):
        return None
    has_quotes = b'"' in block
    if separator == BLANKS:
        if b" '" in block or b"\n'" in block:
            return None
        block, separator = _with_single_blanks(block), " "
    elif has_quotes and f'{separator} "'.encode() in block:
        return None
    if separator == " " and b"  " in block and not has_quotes:
        return None

    def read(texts: Collection[int]) -> Any:
        return csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(column_names=list(map(str, range(width))), use_threads=False),
            csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
            csv.ConvertOptions(
                null_values=spellings(NULLS),
                column_types={str(index): pa.string() for index in texts},
                include_columns=list(map(str, wanted)),
            ),
        )

    try:
        table = read(as_text)
        if has_quotes and len(table) != count_lines(block) + (not block.endswith(b"\n")):
            return None  # a stray quote may have swallowed rows
        # A rule or an empty row leaves a null or text in every column.
        is_suspect = all(c.null_count or c.type == pa.string() for c in table.columns)
        if is_suspect and _has_odd_line(block):
            return None
        columns = [None if pa.types.is_temporal(c.type) else _part(c) for c in table.columns]
        spoilt = _spoilt(block, dict(zip(wanted, columns, strict=True)))
        if spoilt:
            return [_part(column) for column in read([*as_text, *spoilt]).columns]
    except pa.ArrowInvalid:
        return None
    return columns


def _part(column: Any) -> Any:
    data, missing = _arrays(column)
    return data if data.dtype.kind == "U" else np.ma.MaskedArray(data, missing)


def _has_odd_line(block: bytes) -> bool:
    first_line = block[: block.find(b"\n") + 1 or None]
    return bool(_ODD_LINE.search(block) or _ODD_LINE.match(b"\n" + first_line))


def count_lines(block: bytes) -> int:
    """Count the newlines, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == _NEWLINE))


def _spoilt(block: bytes, columns: dict[int, Any]) -> list[int]:
    """List the columns that were taken for times, or whose numbers lost digits or a sign."""

    def largest(index: int, kinds: str) -> float:
        data = np.asarray(columns.get(index))
        if data.dtype.kind not in kinds or not data.size:
            return np.nan
        return max(float(np.fmax.reduce(data)), -float(np.fmin.reduce(data)))

    # Sexagesimal angles pass for times, too; and identifiers beyond 64 bits for floats.
    found = [i for i, c in columns.items() if c is None or 2**63 <= largest(i, "f") < np.inf]
    degrees = [i for i in columns if largest(i, "i") <= 90 and largest(i + 1, "if") <= 60]
    return found + degrees if degrees and _has_minus_zero(block) else found


def _has_minus_zero(block: bytes) -> bool:
    """Look for -0 or -00 as a whole number, as in the degrees of a declination."""
    data = np.frombuffer(block, np.uint8)
    after = np.flatnonzero(data[:-3] == _MINUS) + 2
    after = after[data[after - 1] == _ZERO]
    after += data[after] == _ZERO
    return bool(np.isin(data[after], list(b' \t,;|"')).any())


def _with_single_blanks(block: bytes) -> bytes:
    """Leave one blank between cells and none at the ends of a line."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    is_blank = data == _BLANK
    if b'"' in block:
        is_blank &= ~np.logical_xor.accumulate(data == _QUOTE)
    is_spare = is_blank.copy()
    is_spare[1:] &= is_blank[:-1] | (data[:-1] == _NEWLINE)
    return data[~is_spare].tobytes().replace(b" \n", b"\n").rstrip(b" ")
