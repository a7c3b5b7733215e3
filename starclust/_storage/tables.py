"""Tables as ECSV."""

import io
from pathlib import Path

from astropy.table import MaskedColumn, QTable, Table

from starclust._storage.version import FORMAT_VERSION, check_version


def to_ecsv(table: Table) -> str:
    """Return a table as ECSV text, with the format version in its metadata."""
    table = Table(table, copy=False)
    table.meta = {**table.meta, "format_version": FORMAT_VERSION}
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv")
    return stream.getvalue()


def from_ecsv(text: str, path: Path) -> QTable:
    """Invert `to_ecsv`; `path` is for messages."""
    table = QTable.read(text.split("\n"), format="ascii.ecsv")
    check_version(table.meta.pop("format_version", None), path)
    for name, column in list(table.columns.items()):
        # ECSV writes an empty string as it does a missing one.
        if isinstance(column, MaskedColumn) and column.dtype.kind == "U":
            table[name] = column.filled("")
    return table


def write_ecsv(table: Table, path: Path) -> None:
    """Write a table as ECSV in UTF-8, whatever the locale."""
    path.write_text(to_ecsv(table), encoding="utf-8", errors="backslashreplace", newline="")
