"""A catalogue as a sequence of pieces, each small enough to be read at once."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from starclust._base import Ints
from starclust._io import read_table, stream_table
from starclust._io.files import reading
from starclust._io.fits import chosen_tables, read_fits
from starclust._io.parquet import count_rows, read_parquet
from starclust._io.tables import Chooser

#: The limits of a piece. Reading one then takes much less memory than searching a tile.
PIECE_ROWS = 2_000_000
PIECE_BYTES = 2**27
_SAMPLE_ROWS = 1000
#: A FITS file consists of blocks of this many bytes.
_FITS_BLOCK = 2880


class Piece(ABC):
    """Consecutive rows of a catalogue."""

    @abstractmethod
    def read(self, choose: Chooser, rows: Ints | None = None) -> Table:
        """Return at least the chosen columns, of every row or of those that `take` would."""

    @abstractmethod
    def take(self, rows: Ints) -> Table:
        """Return every column of some rows, which ascend from 0 at the start of the piece."""

    def head(self) -> "Piece":
        """Return the first few rows, or the whole piece if it cannot be read in part."""
        return self


@dataclass(frozen=True)
class InMemory(Piece):
    """Part of a table."""

    table: Table

    def read(self, choose: Chooser, rows: Ints | None = None) -> Table:
        """Return every column."""
        return self.table if rows is None else self.table[rows]

    def take(self, rows: Ints) -> Table:
        """Return some rows."""
        return self.table[rows]

    def head(self) -> Piece:
        """Return the first rows."""
        return InMemory(self.table[:_SAMPLE_ROWS])


@dataclass(frozen=True)
class FilePiece(Piece):
    """A piece that workers can read for themselves.

    `keys` are columns with one value for the whole file, which its folders' names give.
    """

    path: Path
    keys: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def read(self, choose: Chooser, rows: Ints | None = None) -> Table:
        """Read the chosen columns from the file."""

        def in_file(sample: Table) -> list[str]:
            return [name for name in choose(self._keyed(sample)) if name in sample.colnames]

        return self._keyed(self._read(in_file, rows))

    def take(self, rows: Ints) -> Table:
        """Read some rows from the file."""
        return self._keyed(self._read(None, rows))

    @abstractmethod
    def _read(self, choose: Chooser | None, rows: Ints | None) -> Table:
        """Return some columns and rows of the file itself; None stands for all."""

    def _keyed(self, table: Table) -> Table:
        table = table.copy(copy_data=False) if self.keys else table
        for name, value in self.keys.items():
            if name not in table.colnames:
                table[name] = np.ma.repeat(value, len(table))
        return table


@dataclass(frozen=True)
class _WholeFile(FilePiece):
    hdu: int | str | None
    is_head: bool = False

    def _read(self, choose: Chooser | None, rows: Ints | None) -> Table:
        if not self.is_head:
            return read_table(self.path, hdu=self.hdu, choose=choose, rows=rows)
        table = next(stream_table(self.path, choose, hdu=self.hdu), None)
        table = read_table(self.path, hdu=self.hdu) if table is None else table  # it has no rows
        return table if rows is None else table[rows]

    def head(self) -> Piece:
        return replace(self, is_head=True)


@dataclass(frozen=True)
class _FileRows(FilePiece):
    start: int
    stop: int

    def head(self) -> Piece:
        return replace(self, stop=min(self.stop, self.start + _SAMPLE_ROWS))


@dataclass(frozen=True)
class _FitsRows(_FileRows):
    """Rows of a binary table. They are given to the ordinary reader as a small FITS file."""

    hdu: int

    def _read(self, choose: Chooser | None, rows: Ints | None) -> Table:
        with reading(self.path), fits.open(self.path) as hdus:
            primary = fits.PrimaryHDU(header=hdus[0].header).header
            header, offset = hdus[self.hdu].header.copy(), hdus.fileinfo(self.hdu)["datLoc"]
            width = header["NAXIS1"]
            shape = self.stop - self.start, width
            mapped = np.memmap(self.path, np.uint8, "r", offset + self.start * width, shape)
            data = mapped if rows is None else mapped[rows]
            header["NAXIS2"] = len(data)
            headers = (primary.tostring() + header.tostring()).encode()
            padding = bytes(-data.size % _FITS_BLOCK)
            return read_fits(b"".join([headers, data.data, padding]), "", 1)


@dataclass(frozen=True)
class _ParquetRows(_FileRows):
    def _read(self, choose: Chooser | None, rows: Ints | None) -> Table:
        names = None
        if choose is not None:
            with reading(self.path):
                sample = read_parquet(self.path, rows=np.arange(min(self.stop, _SAMPLE_ROWS)))
            names = choose(sample)  # an error in the answer is no fault of the file
        wanted = np.arange(self.start, self.stop) if rows is None else self.start + rows
        with reading(self.path):
            return read_parquet(self.path, names, wanted)


def divide_table(table: Table) -> list[InMemory]:
    """Return the pieces of a table in memory."""
    return [InMemory(table[start:stop]) for start, stop in _spans(len(table), PIECE_ROWS)]


def divide(path: Path, hdu: int | str | None) -> list[FilePiece]:
    """Return the pieces of a file. What cannot be read in parts goes to the ordinary reader."""
    with reading(path):
        with path.open("rb") as stream:
            start = stream.read(9)
        if start.startswith(b"PAR1") and hdu is None:
            return [_ParquetRows(path, *span) for span in _spans(count_rows(path), PIECE_ROWS)]
        if start == b"SIMPLE  =" and (pieces := _divide_fits(path, hdu)):
            return pieces
    return [_WholeFile(path, hdu)]


def _divide_fits(path: Path, hdu: int | str | None) -> list[FilePiece]:
    """Return the pieces of a FITS file with a large table, if they can be read one by one."""

    def rows_in_piece(header: fits.Header) -> int:
        return min(PIECE_ROWS, PIECE_BYTES // max(header["NAXIS1"], 1))

    with fits.open(path) as hdus:
        headers = [found.header for found in hdus if isinstance(found, fits.BinTableHDU)]
        if all(header["NAXIS2"] <= rows_in_piece(header) for header in headers):
            return []
        pieces: list[FilePiece] = []
        for index in chosen_tables(hdus, path.name, hdu):
            header = hdus[index].header
            is_whole = path.stat().st_size >= hdus.fileinfo(index)["datLoc"] + hdus[index].size
            has_heap = header["PCOUNT"] > 0  # of variable-length arrays, outside the rows
            if header["XTENSION"] != "BINTABLE" or has_heap or not is_whole:
                return []
            spans = _spans(header["NAXIS2"], rows_in_piece(header))
            pieces += [_FitsRows(path, *span, index) for span in spans]
    return pieces if len(pieces) > 1 else []


def known_rows(pieces: Sequence[Piece]) -> int:
    """Return the number of rows in those of some pieces whose headers give it."""
    return sum(piece.stop - piece.start for piece in pieces if isinstance(piece, _FileRows))


def _spans(length: int, step: int) -> list[tuple[int, int]]:
    return [(start, min(start + step, length)) for start in range(0, length, step)]
