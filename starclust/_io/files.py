"""Read a table from a file, telling compression and format by content."""

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from starclust._base import InputError, Ints, StarclustWarning
from starclust._io.fits import read_fits
from starclust._io.parquet import read_parquet
from starclust._io.tables import Chooser, Source
from starclust._io.text.blocks import Text, read_all
from starclust._io.text.delimited import Delimited
from starclust._io.text.formats import open_text
from starclust._vocabulary.names import listing

#: In bytes: the limit for a compressed file that is read whole, so that a small file cannot fill
#: the memory. Text that a survey streams has no limit. Chosen by judgement.
MAX_UNPACKED = 8 * 2**30
#: Layers of compression that are undone. A download is sometimes compressed a second time.
MAX_PACKINGS = 3

_FITS, _PARQUET, _ZIP = b"SIMPLE  =", b"PAR1", b"PK\x03\x04"
_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_EXPORT = "Save the table as CSV or FITS"
#: The first bytes of formats that are not read, and what to tell the user.
_FOREIGN = {
    b"\x89HDF": f"it is an HDF5 file. {_EXPORT}, or read it in Python and pass the table",
    b"\xd0\xcf\x11\xe0": f"it is a spreadsheet. {_EXPORT}",
    b"%PDF": f"it is a PDF document. {_EXPORT}",
    b"\x1f\x9d": "it is packed with compress (.Z). Unpack it with gunzip",
    b"\x28\xb5\x2f\xfd": "it is packed with Zstandard. Unpack it with unzstd",
}
_START = 512  # bytes that tell all of these apart


def read_table(
    path: str | os.PathLike[str],
    *,
    hdu: int | str | None = None,
    choose: Chooser | None = None,
    rows: Ints | None = None,
) -> Table:
    """Read a table in any supported format, whatever the file is called.

    Of plain text and ECSV, only what `choose` and `rows` select is ever held in memory.

    Parameters
    ----------
    path
        A local file, which may be compressed with gzip, bzip2, xz or zip.
    hdu
        The number or name of a FITS HDU, or of a table (from 1) in a VOTable or VizieR export.
        The default is the first table with positions.
    choose
        Given the first rows, it names the columns that are needed. Others may come too.
    rows
        Ascending indices of the rows to keep.

    Returns
    -------
    astropy.table.Table
        The table, with the units, UCDs and frame that the file declares.
    """
    with reading(path):
        opened = _open(path, hdu, is_whole=choose is None and rows is None)
        if isinstance(opened, Table):
            return opened if rows is None else opened[rows]
    wanted = _chosen(path, opened, choose)
    with reading(path):
        return opened.read(wanted, rows)


def stream_table(
    path: str | os.PathLike[str], choose: Chooser | None = None, *, hdu: int | str | None = None
) -> Iterator[Table]:
    """Yield a table in consecutive chunks, with the arguments of `read_table`.

    A chunk of plain text or ECSV is some 8 MB of the text; any other format is one chunk. Unless
    the file declares the types of its columns, each chunk has those that its own cells allow.
    """
    with reading(path):
        opened = _open(path, hdu, is_whole=False)
    if isinstance(opened, Table):
        yield opened
        return
    chunks = opened.chunks(_chosen(path, opened, choose))
    while True:
        with reading(path):  # not round the yield, or it would catch the caller's errors
            chunk = next(chunks, None)
        if chunk is None:
            return
        yield chunk


def _chosen(
    path: str | os.PathLike[str], opened: Delimited, choose: Chooser | None
) -> list[str] | None:
    """Ask `choose` for the needed columns. Its own errors are not reported as a damaged file."""
    if choose is None:
        return None
    with reading(path):
        sample = opened.sample()
    return choose(sample)


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any fault in reading a file into an `InputError` that names it."""
    try:
        with warnings.catch_warnings():
            # Remarks on odd units and keywords; what matters here is checked by each reader.
            warnings.simplefilter("ignore", AstropyWarning)
            yield
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from error.__cause__
    except StarclustWarning:  # raised if warnings are errors
        raise
    except FileNotFoundError:
        remedy = "Download it first" if "://" in str(path) else "Check the name and the folder"
        raise InputError(f"There is no file {path}. {remedy}.") from None
    except (IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a readable file.") from None
    except MemoryError:
        raise InputError(
            f"{path} does not fit in memory. Keep fewer columns, or use starclust survey."
        ) from None
    except Exception as error:  # the parsers of damaged files raise errors of every kind
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {path}: {reason}. The file may be truncated or damaged; fetch or save "
            "it again."
        ) from error


def _open(name: str | os.PathLike[str], hdu: int | str | None, is_whole: bool) -> Table | Delimited:
    """Return the table in a file, or the rows of a text that are still to be read.

    `is_whole` says that all of it will be held in memory, so that `MAX_UNPACKED` applies.
    """
    path = Path(name).expanduser()
    if isinstance(hdu, str) and hdu.isdigit():
        hdu = int(hdu)
    with path.open("rb") as file:
        source: Source = path if file.seekable() else file.read()  # a pipe can be read only once
    with unpacked(source) as stream:
        start, is_packed = stream.read(_START), isinstance(stream, _Unpacking)
    if start.startswith((_FITS, _PARQUET)):
        if is_packed:  # otherwise it is mapped from the disk
            with unpacked(source) as stream:
                source = read_all(stream)
        if start.startswith(_FITS):
            return read_fits(source, path.name, hdu)
        if hdu is not None:
            raise InputError("a Parquet file holds one table. Leave out hdu (--hdu).")
        return read_parquet(source)
    if start[257:262] == b"ustar":
        raise InputError("it is a tar archive. Unpack it, and name one of its files.")
    for magic, reason in _FOREIGN.items():
        if start.startswith(magic):
            raise InputError(f"{reason}.")
    opened = open_text(Text(partial(unpacked, source)), path, hdu)
    if isinstance(opened, Delimited) and not is_whole:
        return replace(opened, text=Text(partial(unpacked, source, is_limited=False)))
    return opened


@contextmanager
def unpacked(source: Source, is_limited: bool = True) -> Iterator[IO[bytes]]:
    """Open a file, or its bytes, and undo any compression as it is read."""
    with ExitStack() as stack:
        stream: Any = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        plain, start = stack.enter_context(stream), b""
        try:
            for _ in range(MAX_PACKINGS):
                start = stream.read(_START)
                stream.seek(0)
                opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), None)
                if opener is None and not start.startswith(_ZIP):
                    break
                stream = stack.enter_context((opener or _open_zip)(stream))  # type: ignore[operator]
            yield plain if stream is plain else _Unpacking(stream, is_limited)  # type: ignore[misc]
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if stream is plain and not start.startswith(_ZIP):
                raise
            raise InputError(
                f"the compressed file is truncated or damaged ({error}). Fetch it again."
            ) from error


@dataclass(frozen=True)
class _Unpacking:
    """The content of a compressed file, which refuses to grow beyond `MAX_UNPACKED` if limited."""

    stream: IO[bytes]
    is_limited: bool

    def read(self, size: int) -> bytes:
        data = self.stream.read(size)
        if self.is_limited and self.stream.tell() > MAX_UNPACKED:
            raise InputError(f"it unpacks to over {MAX_UNPACKED / 2**30:g} GiB. Unpack it first.")
        return data

    def readline(self, size: int) -> bytes:
        return self.stream.readline(size)


def _open_zip(packed: IO[bytes]) -> io.IOBase:
    archive = zipfile.ZipFile(packed)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise InputError(f"it is a spreadsheet. {_EXPORT}.")
    if len(names) != 1:
        raise InputError(f"the archive holds {listing(names)}. Unpack it, and name one file.")
    return archive.open(names[0])  # type: ignore[return-value]
