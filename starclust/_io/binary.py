"""Read FITS and Parquet files, and choose among the tables of a file."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

from starclust._base import InputError, require, warn
from starclust._io.arrow import table_from_arrow
from starclust._vocabulary.axes import names_positions, position_names, usual_pairs
from starclust._vocabulary.names import listing

Source = Path | bytes

#: In the metadata of a table: the archive said that it is cut short, and the user has been told.
OVERFLOW_KEY = "overflow"


def read_fits(source: Source, name: str, hdu: int | str | None) -> Table:
    """Read the catalogue in a FITS file, or the chosen table."""
    size = len(source) if isinstance(source, bytes) else source.stat().st_size
    with fits.open(_file(source), character_as_bytes=True) as hdus:
        tables = [_read_hdu(hdus, index, size) for index in chosen_tables(hdus, name, hdu)]
    return vstack(tables, metadata_conflicts="silent") if len(tables) > 1 else tables[0]


def chosen_tables(hdus: fits.HDUList, name: str, hdu: int | str | None) -> list[int]:
    """Return the numbers of the HDUs that hold the catalogue; `name` is for warnings.

    The chips of a camera come as tables with the same columns, and with one name or numbered
    ones. They are joined if they have sky positions, as pixels would put one chip on another.
    """
    tables = {
        index: found
        for index, found in enumerate(hdus)
        if isinstance(found, fits.BinTableHDU | fits.TableHDU) and not found.is_image
    }
    if hdu is None:  # SExtractor puts the header of the image in a table of its own
        tables = {i: t for i, t in tables.items() if t.name != "LDAC_IMHEAD"}
    if not tables:
        raise InputError(
            "the FITS file holds no table; it is an image, or truncated. Give a catalogue of "
            "star positions."
        )
    columns = {index: table.columns.names for index, table in tables.items()}
    first = choose_table({i: t.name for i, t in tables.items()}, hdu, columns)
    alike = [index for index in tables if columns[index] == columns[first]]
    if hdu is not None:
        alike = [i for i in alike if i == first or tables[i].name.lower() == str(hdu).lower()]
    stems = {index: re.sub(r"[\W\d_]+", "", tables[index].name) for index in alike}
    chips = [index for index in alike if stems[index] == stems[first]]
    pixels = usual_pairs(columns[first], "plane")
    if len(chips) > 1 and any(pair not in pixels for pair in position_names(columns[first])):
        warn(
            f"{name} holds {len(chips)} tables with the same columns, which are read one after "
            "the other as one catalogue. To read only one, give its number as hdu (--hdu)."
        )
        return chips
    if len(alike) > 1:
        warn_of_other_tables(name, len(alike))
    return [first]


def _read_hdu(hdus: fits.HDUList, index: int, file_size: int) -> Table:
    header = hdus[index].header
    present = file_size - hdus.fileinfo(index)["datLoc"]
    if present < hdus[index].size:
        raise InputError(
            f"the file is truncated: its header promises {header['NAXIS2']:,} rows, but it "
            f"ends after {max(present, 0) // header['NAXIS1']:,}. Fetch it again."
        )
    table = Table.read(hdus[index], unit_parse_strict="silent", mask_invalid=False)
    for keyword in ("RADESYS", "RADECSYS", "EQUINOX"):
        if keyword in hdus[0].header and not {"RADESYS", "RADECSYS", "EQUINOX"} & set(header):
            table.meta[keyword] = hdus[0].header[keyword]
    for number in range(1, header["TFIELDS"] + 1):
        ucd = header.get(f"TUCD{number}") or header.get(f"TBUCD{number}")
        table.meta.pop(f"TUCD{number}", None)  # it would describe another column in a selection
        if ucd and (column := header.get(f"TTYPE{number}")) in table.colnames:
            table[column].info.meta["ucd"] = ucd
    return _transposed(table) if len(table) == 1 else table


def _transposed(table: Table) -> Table:
    """Unfold one row whose cells are whole columns, as in TOPCAT's colfits and IDL's structures."""
    names = next(position_names(table.colnames), table.colnames)
    lengths = {np.shape(table[name])[1:2] for name in names}
    if len(lengths) > 1 or (length := lengths.pop()) in ((), (1,)):
        return table
    unfolded = Table(meta=table.meta)
    for column in table.itercols():
        data = column.data[0] if column.shape[1:2] == length else column.data.repeat(*length, 0)
        if data.shape[1:] == (1,):  # TOPCAT gives each number a dimension of its own
            data = data[:, 0]
        unfolded[column.name] = column.copy(data=data, copy_data=False)
    return unfolded


def read_parquet(source: Source) -> Table:
    """Read a Parquet file; integers with gaps stay integers."""
    from pyarrow import parquet

    with parquet.ParquetFile(_file(source)) as file:
        if b"table_meta_yaml" in (file.schema_arrow.metadata or {}):  # units, written by astropy
            require("pandas", "parquet")
            return Table.read(_file(source), format="parquet")
        return table_from_arrow(file.read())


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


def _file(source: Source) -> Path | io.BytesIO:
    return io.BytesIO(source) if isinstance(source, bytes) else source
