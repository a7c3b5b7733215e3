"""Read the catalogue in a FITS file."""

import re

import numpy as np
from astropy.io import fits
from astropy.table import Table

from starclust._base import InputError, warn
from starclust._io.stacking import stack_tables
from starclust._io.tables import Source, as_file, choose_table, warn_of_other_tables
from starclust._vocabulary.axes import position_names, usual_pairs

_FRAME_KEYWORDS = ("RADESYS", "RADECSYS", "EQUINOX")


def read_fits(source: Source, name: str, hdu: int | str | None) -> Table:
    """Read the catalogue in a FITS file, or the chosen table."""
    size = len(source) if isinstance(source, bytes) else source.stat().st_size
    with fits.open(as_file(source), character_as_bytes=True) as hdus:
        tables = [_read_hdu(hdus, index, size) for index in chosen_tables(hdus, name, hdu)]
    return stack_tables(tables)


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

    # Chips have the same columns, and names that differ only in a number: CCD1, CCD2.
    alike = [index for index in tables if columns[index] == columns[first]]
    if hdu is not None:
        alike = [i for i in alike if i == first or tables[i].name.lower() == str(hdu).lower()]
    stems = {index: re.sub(r"[\W\d_]+", "", tables[index].name) for index in alike}
    chips = [index for index in alike if stems[index] == stems[first]]
    pixels = usual_pairs(columns[first], "plane")
    has_sky_positions = any(pair not in pixels for pair in position_names(columns[first]))
    if len(chips) > 1 and has_sky_positions:
        warn(
            f"{name} holds {len(chips)} tables with the same columns, which are read one after "
            "the other as one catalogue. To read only one, give its number as hdu (--hdu)."
        )
        return chips
    if len(alike) > 1:
        warn_of_other_tables(name, len(alike))
    return [first]


def _read_hdu(hdus: fits.HDUList, index: int, file_size: int) -> Table:
    """Read one table, unless the file ends before it does."""
    header = hdus[index].header
    present = file_size - hdus.fileinfo(index)["datLoc"]
    if present < hdus[index].size:
        raise InputError(
            f"the file is truncated: its header promises {header['NAXIS2']:,} rows, but it "
            f"ends after {max(present, 0) // header['NAXIS1']:,}. Fetch it again."
        )
    table = Table.read(hdus[index], unit_parse_strict="silent", mask_invalid=False)

    # A table that states no frame has that of the primary header.
    if not any(keyword in header for keyword in _FRAME_KEYWORDS):
        table.meta.update({k: hdus[0].header[k] for k in _FRAME_KEYWORDS if k in hdus[0].header})

    # Astropy leaves the UCDs among the keywords.
    for number in range(1, header["TFIELDS"] + 1):
        ucd = header.get(f"TUCD{number}") or header.get(f"TBUCD{number}")
        table.meta.pop(f"TUCD{number}", None)  # it would describe another column in a selection
        if ucd and (column := header.get(f"TTYPE{number}")) in table.colnames:
            table[column].info.meta["ucd"] = ucd
    return _transposed(table) if len(table) == 1 else table


def _transposed(table: Table) -> Table:
    """Unfold one row whose cells are whole columns, as in TOPCAT's colfits and IDL's structures.

    For example, the row ``ra=[1, 2, 3], dec=[4, 5, 6], epoch=2016`` becomes three rows.
    """
    names = next(position_names(table.colnames), table.colnames)
    lengths = {np.shape(table[name])[1:2] for name in names}
    if len(lengths) > 1 or (length := lengths.pop()) in ((), (1,)):
        return table
    unfolded = Table(meta=table.meta)
    for column in table.itercols():
        is_per_star = column.shape[1:2] == length  # otherwise it holds for every star
        data = column.data[0] if is_per_star else column.data.repeat(*length, 0)
        if data.shape[1:] == (1,):  # TOPCAT gives each number a dimension of its own
            data = data[:, 0]
        unfolded[column.name] = column.copy(data=data, copy_data=False)
    return unfolded
