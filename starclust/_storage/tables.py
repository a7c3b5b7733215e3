"""Tables as ECSV."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from astropy.io import ascii
from astropy.table import MaskedColumn, QTable, Table

from starclust._storage.inputs import recorded_path
from starclust._storage.swap import final_folder
from starclust._storage.version import FORMAT_VERSION, check_version

#: The lines before the names of the columns.
_HEADER = re.compile(r"(#.*\n)*")
#: A quoted cell, which may run over several lines; or else a cell that opens its row with #.
_QUOTED_OR_HASH = re.compile(r'"[^"]*"|^(#\S*)', re.MULTILINE)


def to_ecsv(table: Table) -> str:
    """Return a table as ECSV text, with the format version in its metadata."""
    table = Table(table, copy=False)
    table.meta = {**table.meta, "format_version": FORMAT_VERSION}
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv")
    header, rows = _split(stream.getvalue())
    # Unquoted, the row of a cluster named #7 would read as a comment.
    return header + _QUOTED_OR_HASH.sub(lambda cell: f'"{cell[1]}"' if cell[1] else cell[0], rows)


def _split(text: str) -> tuple[str, str]:
    """Return the header of ECSV text, and the rest: the names of the columns, then the rows."""
    match = _HEADER.match(text)
    assert match is not None
    return match[0], text[match.end() :]


def from_ecsv(text: str, path: Path, *, comments: bool = False) -> QTable:
    """Invert `to_ecsv`; `path` is for messages.

    A line among the rows that starts with # is data, unless the text may have `comments` because a
    user could edit it.
    """
    reader = ascii.get_reader(reader_cls=ascii.Ecsv)
    if not comments:
        reader.data.comment = None
        reader.data.start_line = _split(text)[0].count("\n") + 1
    table = QTable(reader.read(text.split("\n")), copy=False)
    check_version(table.meta.pop("format_version", None), path)
    for name, column in list(table.columns.items()):
        # ECSV writes an empty string as it does a missing one.
        if isinstance(column, MaskedColumn) and column.dtype.kind == "U":
            table[name] = column.filled("")
    return table


def write_ecsv(table: Table, path: Path) -> None:
    """Write a table as ECSV in UTF-8, with the catalogue's path relative to the file's folder."""
    table = Table(table, copy=False)
    table.meta = with_catalog_path(table.meta, recorded_path, final_folder(path))
    path.write_text(to_ecsv(table), encoding="utf-8", errors="backslashreplace", newline="")


def with_catalog_path(
    meta: dict[str, Any], convert: Callable[[str, Path], str], folder: Path
) -> dict[str, Any]:
    """Return metadata in which any path of the catalogue is ``convert(path, folder)``."""
    if "source" not in meta:
        return meta
    return {**meta, "source": {**meta["source"], "path": convert(meta["source"]["path"], folder)}}
