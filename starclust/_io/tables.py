"""What the readers of all formats share: the choice among tables, and notes on missing rows."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

from astropy.table import Table

from starclust._base import InputError, warn
from starclust._vocabulary.axes import names_positions
from starclust._vocabulary.names import listing

#: A file, or its content if that had to be unpacked or came through a pipe.
Source: TypeAlias = Path | bytes
#: Names the columns that are needed, given a few rows of all of them.
Chooser: TypeAlias = Callable[[Table], list[str]]

#: In the metadata of a table: the archive said that it is cut short, and the user has been told.
OVERFLOW_KEY = "overflow"


def as_file(source: Source) -> Path | io.BytesIO:
    """Return a source in a form that astropy and pyarrow can open."""
    return io.BytesIO(source) if isinstance(source, bytes) else source


def choose_table(
    names: dict[int, str], hdu: int | str | None, columns: dict[int, list[str]] | None = None
) -> int:
    """Return the table of this number or name, or the first with positions in its `columns`."""
    if hdu is None:
        with_positions = (index for index, own in (columns or {}).items() if names_positions(own))
        return next(with_positions, next(iter(names)))
    for index, name in names.items():
        if hdu == index or str(hdu).lower() == name.lower():
            return index
    tables: Sequence[str] = [f"{i} ({name})" if name else str(i) for i, name in names.items()]
    raise InputError(f"it has no table {hdu!r}. Set hdu (--hdu) to one of: {listing(tables)}.")


def warn_of_other_tables(name: str, count: int) -> None:
    """Report that stars may have been left in further tables."""
    warn(f"{name} holds {count} tables and only one is read. Choose with hdu (--hdu).")


def warn_of_row_limit(name: str, table: Table) -> None:
    """Report that an archive cut its answer short."""
    table.meta[OVERFLOW_KEY] = True
    warn(
        f"{name} is truncated: the archive stopped at its limit of {len(table):,} rows, so parts "
        "of the field may be missing. Run the query again with a higher limit."
    )


def warn_of_missing_rows(name: str, promised: int, rows: int) -> None:
    """Report that a file has fewer rows than it says."""
    warn(
        f"{name} is truncated: its header promises {promised:,} rows, but it holds {rows:,}. "
        "Parts of the field may be missing; fetch it again."
    )
