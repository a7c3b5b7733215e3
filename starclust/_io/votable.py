"""Read VOTables, with their coordinate systems and what the archive says of the query."""

import base64
import io
import re

from astropy.table import Table

from starclust._base import InputError
from starclust._io.fits import read_fits
from starclust._io.tables import (
    choose_table,
    warn_of_missing_rows,
    warn_of_other_tables,
    warn_of_row_limit,
)
from starclust._vocabulary.frames import FRAME_KEY, frame_name

_TABLE = re.compile(r"<(?:\w+:)?TABLE[\s>]")
# <DATA><FITS extnum="1"><STREAM encoding="base64">U0lNUExF...</STREAM></FITS></DATA>
_FITS_DATA = re.compile(
    r"<(?:\w+:)?DATA>\s*<(?:\w+:)?FITS(?P<options>[^>]*)>\s*<(?:\w+:)?STREAM[^>]*>(?P<data>[^<]*)"
    r"</(?:\w+:)?STREAM>\s*</(?:\w+:)?FITS>\s*</(?:\w+:)?DATA>"
)


def read_votable(text: str, name: str, hdu: int | str | None) -> Table:
    """Read the first table with positions in a VOTable, or the chosen one."""
    from astropy.io import votable

    if re.search(r"<(\w+:)?STREAM[^>]*\shref\s*=", text):
        raise InputError("the VOTable only links to its data. Save it with the data inside.")
    body = re.sub(r"\A\s*<\?xml[^>]*>", "", text)  # its encoding no longer applies
    # Astropy reads FITS data only from a link, so those are taken out and read here.
    streams = {
        len(_TABLE.findall(body, 0, match.start())): match for match in _FITS_DATA.finditer(body)
    }
    body = _FITS_DATA.sub("", body)
    document = votable.parse(io.BytesIO(f'<?xml version="1.0"?>{body}'.encode()), verify="ignore")

    # Choose a table.
    status = {i.value: i.content for i in document.iter_info() if i.name == "QUERY_STATUS"}
    tables = dict(enumerate((t for t in document.iter_tables() if t.fields), start=1))
    if not tables:
        reason = f" (the archive says: {status['ERROR']})" if "ERROR" in status else ""
        raise InputError(f"the VOTable holds no table{reason}. Run the query again.")
    columns = {i: [field.name for field in t.fields] for i, t in tables.items()}
    chosen = tables[choose_table({i: t.name or "" for i, t in tables.items()}, hdu, columns)]
    filled = len(streams) + sum(len(t.array) > 0 for t in tables.values())
    if hdu is None and filled > 1:
        warn_of_other_tables(name, filled)
    table = chosen.to_table(use_names_over_ids=True)
    place = next(n for n, t in enumerate(document.iter_tables(), start=1) if t is chosen)
    if place in streams:
        table = _with_fits_data(table, streams[place], name)
    if "OVERFLOW" in status:
        warn_of_row_limit(name, table)
    if chosen.nrows is not None and chosen.nrows > len(table):
        warn_of_missing_rows(name, chosen.nrows, len(table))
    # Note the coordinate systems, and turn text of variable length from objects into strings.
    systems = {s.ID: frame_name(s.system, s.equinox) for s in document.iter_coosys() if s.system}
    if len(set(systems.values())) == 1:
        table.meta[FRAME_KEY] = next(iter(systems.values()))
    for field, column in zip(chosen.fields, list(table.itercols()), strict=True):
        if field.ref in systems:
            column.meta[FRAME_KEY] = systems[field.ref]
        if column.dtype.kind == "O" and field.datatype in ("char", "unicodeChar"):
            table.replace_column(column.name, column.astype(str))
    return table


def _with_fits_data(empty: Table, stream: re.Match[str], name: str) -> Table:
    """Fill the columns that a VOTable describes from a FITS file in base 64."""
    number = re.search(r"extnum\s*=\s*.(\d+)", stream["options"])
    table = read_fits(base64.b64decode(stream["data"]), name, int(number[1]) if number else 1)
    for column, described in zip(table.itercols(), empty.itercols(), strict=True):
        column.unit, column.description = described.unit, described.description
        column.meta.update(described.meta)
    return Table(list(table.itercols()), names=empty.colnames, meta=empty.meta, copy=False)
