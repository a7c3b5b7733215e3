"""Parse a block of regular rows with pyarrow, which is many times faster than Python.

Whatever that parser would read differently from `starclust._io.text.lines` is left to that module,
or comes back as text, so that the result does not depend on the size of a file.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from starclust._io.arrow import to_arrays
from starclust._io.text.cells import BLANKS
from starclust._vocabulary.values import NULLS, PADDED_DIGITS, are_whole, is_long, spellings

# A comment, a rule, or a row of nothing but separators.
_ODD_LINE = re.compile(rb'\n(?:[ \t]*#|[-=+|:;, \t"]+(?:\n|\Z))')
_NEWLINE, _BLANK, _QUOTE, _MINUS, _ZERO, _NINE = b'\n "-09'
#: This many bytes fit in the processor's cache.
_SCANNED_AT_ONCE = 2**17
#: The bytes that can stand directly before or after a cell.
_CELL_EDGES = list(b' \t,;|"')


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
        if b" '" in block or b"\n'" in block:  # 12.3 'HD 1234': pyarrow knows one kind of quote
            return None
        block, separator = _with_single_blanks(block), " "
    elif has_quotes and f'{separator} "'.encode() in block:  # 12.3, "a, b": nor one after a blank
        return None
    if separator == " " and b"  " in block and not has_quotes:  # it would see an empty cell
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
        # Sexagesimal angles such as 05:35:17 pass for times.
        columns = {
            index: None if pa.types.is_temporal(column.type) else _part(column)
            for index, column in zip(wanted, table.columns, strict=True)
        }

        # Read again, as text, the columns of which something may have been lost.
        lossy = [index for index, part in columns.items() if part is None or _were_integers(part)]
        lossy += _lost_signs(block, columns) + _lost_zeros(block, columns)
        if lossy:
            return [_part(column) for column in read([*as_text, *lossy]).columns]
    except pa.ArrowInvalid:
        return None
    return list(columns.values())


def count_lines(block: bytes) -> int:
    """Count the newlines, several times faster than `bytes.count` does."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == _NEWLINE))


def _part(column: Any) -> Any:
    data, missing = to_arrays(column)
    return data if data.dtype.kind == "U" else np.ma.MaskedArray(data, missing)


def _has_odd_line(block: bytes) -> bool:
    first_line = block[: block.find(b"\n") + 1 or None]
    return bool(_ODD_LINE.search(block) or _ODD_LINE.match(b"\n" + first_line))


def _were_integers(part: Any) -> bool:
    """Tell whether floats may have been identifiers that one cell kept from being integers.

    That cell may be beyond the range of int64, or a number such as -999.0, or a null after a
    blank, as in ``1, nan``: pyarrow takes that for a float.
    """
    if part.dtype.kind != "f":
        return False
    values = part.compressed()
    if is_long(values).any():
        return True
    has_padded_null = np.isnan(values).any()
    return bool(has_padded_null and are_whole(values))


def _lost_zeros(block: bytes, columns: dict[int, Any]) -> list[int]:
    """List the columns of whole numbers that may be identifiers such as ``007``."""
    whole = [
        index
        for index, part in columns.items()
        if part is not None and part.dtype.kind in "if" and _is_whole_column(part)
    ]
    return whole if whole and _has_leading_zeros(block) else []


def _is_whole_column(part: Any) -> bool:
    # The first rows settle it for most columns of floats.
    return are_whole(part[:10].compressed()) and part.count() > 0 and are_whole(part.compressed())


def _has_leading_zeros(block: bytes) -> bool:
    """Look for a cell that begins with 0 and has at least `PADDED_DIGITS` digits in a row."""
    for start in range(0, len(block), _SCANNED_AT_ONCE):
        # Each piece begins one byte early, to show what stands before its first cell.
        before = block[start - 1 : start] if start else b"\n"
        data = np.frombuffer(before + block[start : start + _SCANNED_AT_ONCE + PADDED_DIGITS], "u1")
        is_digit = (data >= _ZERO) & (data <= _NINE)
        n_places = max(len(data) - PADDED_DIGITS, 0)
        is_padded = ~is_digit[:n_places] & (data[1 : 1 + n_places] == _ZERO)
        for offset in range(2, PADDED_DIGITS + 1):
            is_padded &= is_digit[offset : offset + n_places]
        if np.isin(data[np.flatnonzero(is_padded)], [_NEWLINE, *_CELL_EDGES]).any():
            return True
    return False


def _lost_signs(block: bytes, columns: dict[int, Any]) -> list[int]:
    """List the columns of integers that may be the degrees of ``-00 30 00``."""

    def largest(index: int, kinds: str) -> float:
        data = np.asarray(columns.get(index))
        if data.dtype.kind not in kinds or not data.size:
            return np.nan
        return max(float(np.fmax.reduce(data)), -float(np.fmin.reduce(data)))

    degrees = [i for i in columns if largest(i, "i") <= 90 and largest(i + 1, "if") <= 60]
    return degrees if degrees and _has_minus_zero(block) else []


def _has_minus_zero(block: bytes) -> bool:
    """Look for -0 or -00 as a whole number."""
    data = np.frombuffer(block, np.uint8)
    minus_signs = np.flatnonzero(data[:-3] == _MINUS)
    after_zeros = minus_signs[data[minus_signs + 1] == _ZERO] + 2
    after_zeros += data[after_zeros] == _ZERO
    return bool(np.isin(data[after_zeros], _CELL_EDGES).any())


def _with_single_blanks(block: bytes) -> bytes:
    """Leave one blank between cells and none at the ends of a line."""
    data = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    is_blank = data == _BLANK
    if b'"' in block:
        is_quoted = np.logical_xor.accumulate(data == _QUOTE)
        is_blank &= ~is_quoted
    is_spare = is_blank.copy()
    is_spare[1:] &= is_blank[:-1] | (data[:-1] == _NEWLINE)
    return data[~is_spare].tobytes().replace(b" \n", b"\n").rstrip(b" ")
