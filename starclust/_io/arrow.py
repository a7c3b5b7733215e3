"""From the tables and columns of pyarrow to those of astropy."""

from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Column, Table

from starclust._base import Bools
from starclust._vocabulary.values import make_column


def table_from_arrow(table: Any) -> Table:
    """Convert a table of pyarrow."""
    return Table([from_arrow(c) for c in table.columns], names=table.column_names, copy=False)


def from_arrow(column: Any) -> Column:
    """Convert a column of pyarrow, with nulls as masked values; integers stay integers."""
    data, missing = to_arrays(column)
    data = np.require(data, requirements="W")
    if data.dtype.kind in "biuf":
        data[missing] = np.nan if data.dtype.kind == "f" else 0
    return make_column(data, missing)


def to_arrays(column: Any) -> tuple[Any, Bools]:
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
    if pa.types.is_decimal(column.type):
        column = _from_decimals(column)
    elif (plain := plain_type(column.type)) != column.type:
        column = column.cast(plain)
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


def plain_type(kind: Any) -> Any:
    """Return a type without ``string_view`` and ``binary_view``, which Arrow's ``take`` refuses."""
    import pyarrow as pa

    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(plain_type(kind.value_type)) if "_view" in str(kind) else kind
    if pa.types.is_struct(kind):
        return pa.struct([part.with_type(plain_type(part.type)) for part in kind])
    return {pa.string_view(): pa.large_string(), pa.binary_view(): pa.binary()}.get(kind, kind)


def _from_decimals(column: Any) -> Any:
    """Recast decimals. Databases export identifiers as whole ones, which must keep every digit."""
    import pyarrow as pa

    if column.type.scale > 0:
        return column.cast(pa.float64())
    for kind in (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            return column.cast(kind)
    return column.cast(pa.large_string())


# These read the buffers of Arrow's columnar format. Its own to_numpy imports pandas, turns
# integers with gaps into floats, and makes a Python object of each string.
def _values(buffer: Any, column: Any, dtype: Any, extra: int = 0) -> Any:
    """Return a view of a column's numbers in a buffer, and of `extra` ones after them."""
    if not len(column):
        return np.zeros(0, dtype)
    stop = column.offset + len(column) + extra
    return np.frombuffer(buffer, dtype, stop)[column.offset :]


def _bits(buffer: Any, column: Any) -> Any:
    """Return the booleans of a column, which Arrow packs eight to a byte."""
    bits = np.unpackbits(np.frombuffer(buffer or b"", np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)].view(bool)


def _text(column: Any) -> Any:
    """Return a column of strings. Arrow stores them end to end, with n + 1 offsets."""
    _, offsets, data = column.buffers()
    offsets = _values(offsets, column, "i4" if str(column.type) == "string" else "i8", extra=1)
    if not len(column):
        return np.zeros(0, "U1")
    lengths = np.diff(offsets)
    characters = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    if characters.max(initial=0) > 127:
        return np.array([cell or "" for cell in column.to_pylist()], dtype=str)

    # ASCII is quick to convert: numpy's strings are rows of 32-bit codes, padded with zeros.
    padded = np.zeros((len(column), max(lengths.max(), 1)), np.uint32)
    padded[np.arange(padded.shape[1]) < lengths[:, None]] = characters
    return padded.view(f"U{padded.shape[1]}")[:, 0]
