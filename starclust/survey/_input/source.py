"""Open a table, a file, a folder or a HATS catalogue, reading only headers."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from starclust._base import InputError, require, warn
from starclust._catalog import as_table
from starclust.survey._input.folders import Hats, partition_keys, table_files
from starclust.survey._input.pieces import Piece, divide, divide_table, known_rows


@dataclass(frozen=True)
class Source:
    """A catalogue in pieces.

    Attributes
    ----------
    signature
        Something that changes when the catalogue does.
    name, path, files
        Its name, where it is, and what it consists of. A table in memory has none of them.
    defaults
        The reading options that it declares.
    is_sorted
        Whether its pieces are small areas of the sky, which tiles can read in place.
    is_repeated
        Whether it has a row for each time that a star was seen.
    """

    pieces: Sequence[Piece]
    signature: Any
    hdu: int | str | None = None
    name: str = ""
    path: Path | None = None
    files: frozenset[Path] = frozenset()
    defaults: dict[str, Any] = field(default_factory=dict)
    is_sorted: bool = False
    is_repeated: bool = False

    @property
    def in_memory(self) -> bool:
        """Whether the pieces are too heavy to be sent to workers."""
        return self.path is None


def open_source(catalog: Any, hdu: int | str | None, output: Path) -> Source:
    """Divide a catalogue into pieces. Whatever of a folder lies in `output` is no part of it."""
    if not isinstance(catalog, str | os.PathLike):
        parts = divide_table(as_table(catalog, hdu)[0])
        return Source(parts, require("dask.base", "survey").tokenize([p.table for p in parts]))
    given = Path(catalog).expanduser().absolute()
    if not (given.is_file() or given.is_dir()):
        remedy = "Download it first" if "://" in str(catalog) else "Check the name and the folder"
        raise InputError(f"There is no file or folder {catalog}. {remedy}.")
    path = given.resolve()
    hats = Hats.at(path) if path.is_dir() else None
    if hats:
        files = hats.partitions(output)
    else:
        files = table_files(path, output) if path.is_dir() else [path]
    names = [file.relative_to(path if path.is_dir() else file) for file in files]
    keys = [{}] * len(files) if hats else partition_keys(names)
    pieces = [
        replace(piece, keys=own)
        for file, own in zip(files, keys, strict=True)
        for piece in divide(file, hdu)
    ]
    signature = [
        [str(name), status.st_size, status.st_mtime_ns]
        for name, status in zip(names, map(Path.stat, files), strict=True)
    ]
    source = Source(pieces, signature, hdu, given.name, path, frozenset([given, *files]))
    if not hats:
        return source
    if hats.n_rows not in (None, present := known_rows(pieces)):
        warn(
            f"The HATS catalogue should have {hats.n_rows:,} rows, but its files hold "
            f"{present:,}. Parts of the sky may be missing."
        )
    defaults = {"columns": hats.columns, "frame": "icrs", "unit": "deg"}
    return replace(source, defaults=defaults, is_sorted=True, is_repeated=hats.kind == "source")
