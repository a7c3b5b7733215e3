"""Read a Parquet file, or some of its columns and rows."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import Ints, require
from starclust._io.arrow import plain_type, table_from_arrow
from starclust._io.tables import Source, as_file

#: Rows are decoded so many at a time, which in all of Gaia's columns is some 40 MB.
_BATCH_ROWS = 2**16
#: Astropy keeps units, masks and classes of columns under this key of the metadata.
_ASTROPY_KEY = b"table_meta_yaml"


def count_rows(source: Source) -> int:
    """Return the number of rows, reading only the footer."""
    with _open(source) as file:
        return int(file.metadata.num_rows)


def read_parquet(source: Source, names: list[str] | None = None, rows: Ints | None = None) -> Table:
    """Read the named columns of some rows, which ascend; by default all of either.

    Integers with gaps stay integers.
    """
    with _open(source) as file:
        metadata = file.schema_arrow.metadata or {}
        if _ASTROPY_KEY in metadata and rows is None:
            return _read_with_astropy(as_file(source), names)
        # Astropy stores a masked column or a SkyCoord as several, such as "ra" and "ra.mask".
        stored = names and [
            name for name in file.schema_arrow.names if name in names or name.split(".")[0] in names
        ]
        table = file.read(stored) if rows is None else _read_rows(file, stored, rows)
    if _ASTROPY_KEY not in metadata:
        return table_from_arrow(table)

    # Astropy's reader takes only whole files, so the rows become one in memory.
    from pyarrow import parquet

    buffer, table = io.BytesIO(), table.replace_schema_metadata(metadata)
    parquet.write_table(table, buffer, compression="none", use_dictionary=False)
    return _read_with_astropy(buffer, names)


def _open(source: Source) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(as_file(source), pre_buffer=False, buffer_size=2**20)


def _read_with_astropy(file: Any, names: list[str] | None) -> Table:
    require("pandas", "parquet")
    return Table.read(file, format="parquet", include_names=names)


def _read_rows(file: Any, columns: list[str] | None, rows: Ints) -> Any:
    """Return some rows as a table of pyarrow."""
    import pyarrow as pa

    if not len(rows):
        first = next(file.iter_batches(1, None, columns, use_threads=False))
        return pa.Table.from_batches([_without_views(first)[:0]])
    return pa.Table.from_batches(list(_batches(file, columns, rows)))


def _batches(file: Any, columns: list[str] | None, rows: Ints) -> Iterator[Any]:
    """Yield some rows in batches. Each row group is decoded only as far as its last wanted row."""
    sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
    starts = np.cumsum([0, *sizes])
    for group, wanted in enumerate(np.split(rows, np.searchsorted(rows, starts[1:-1]))):
        if not len(wanted):
            continue
        wanted = wanted - starts[group]  # counted from the start of the next batch
        batch_rows = min(_BATCH_ROWS, int(wanted[-1]) + 1)
        batches = file.iter_batches(batch_rows, [group], columns, use_threads=False)
        while len(wanted):
            batch = next(batches)
            here = wanted[: np.searchsorted(wanted, len(batch))]
            wanted = wanted[len(here) :] - len(batch)
            if len(here):
                batch = _without_views(batch)
                yield batch if len(here) == len(batch) else batch.take(here)


def _without_views(batch: Any) -> Any:
    import pyarrow as pa

    schema = pa.schema([column.with_type(plain_type(column.type)) for column in batch.schema])
    return batch if schema.equals(batch.schema) else batch.cast(schema)
