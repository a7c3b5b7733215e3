"""Join tables one below the other, without changing any value."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from starclust._vocabulary.values import EXACT_INTEGERS, unmask


def stack_tables(parts: Sequence[Table]) -> Table:
    """Return the rows of several tables, whose columns may differ in type, as one table.

    Left to itself, numpy would make floats of int64 beside uint64, or beside a column of nothing
    but blanks, and so would round 64-bit identifiers.
    """
    if len(parts) == 1:
        return parts[0]
    parts = [part.copy(copy_data=False) for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.colnames):
        owners = [part for part in parts if name in part.colnames]
        columns = [part[name] for part in owners]
        are_plain = all(isinstance(c, Column) and c.dtype.kind in "biufSU" for c in columns)
        if are_plain and len({column.dtype.kind for column in columns}) > 1:
            dtype = _common_type(columns)
            for part in owners:
                part.replace_column(name, _converted(part[name], dtype), copy=False)
    return vstack(parts, metadata_conflicts="silent")


def _common_type(columns: list[Column]) -> np.dtype:
    """Return the type that holds every value of some columns exactly; text, if no other does."""
    filled = [data[~missing] for data, missing in map(unmask, columns) if not missing.all()]
    if not filled:
        return np.dtype(float)
    kinds = {values.dtype.kind for values in filled}
    if len(kinds) == 1:
        return np.dtype(str) if kinds == {"U"} else np.result_type(*filled)
    if not kinds <= set("iuf"):
        return np.dtype(str)

    integers = [values for values in filled if values.dtype.kind != "f"]
    low = min(int(values.min()) for values in integers)
    high = max(int(values.max()) for values in integers)
    if "f" in kinds:
        return np.result_type(*filled) if max(-low, high) < EXACT_INTEGERS else np.dtype(str)
    if high <= np.iinfo(np.int64).max:
        return np.dtype(np.int64)
    return np.dtype(np.uint64 if low >= 0 else str)


def _converted(column: Column, dtype: np.dtype) -> Column:
    data, missing = unmask(column)
    known = data[~missing].astype(dtype)
    values = np.zeros(data.shape, known.dtype)
    values[~missing] = known
    described = {"unit": column.unit, "description": column.description, "meta": column.meta}
    return MaskedColumn(values, column.name, mask=missing, **described)
