"""Tell an image from a catalogue."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table

from starclust._base import InputError, warn
from starclust._catalog import load_catalog
from starclust._images.chips import SMALLEST_SIDE
from starclust._io.hdus import HDU_TYPES, Part, extent, is_named, opened, split_name

#: Tables that the HST and JWST pipelines and the Digitized Sky Survey put beside an image.
_BOOKKEEPING = re.compile(r"HDRTAB|WCSCORR|ASDF|.*\.MASK|PHOTOMETRIC CALTABLE")
#: A shorter table is not taken for the catalogue, if the file has an image. Chosen by judgement.
_FEWEST_ROWS = 20
#: This many rows are read to see whether a table has positions.
_SAMPLE_ROWS = 200


def is_image(source: Any, hdu: Part = None, *, has_columns: bool = False) -> bool:
    """Whether a source of stars is an image.

    A FITS file is one unless it holds a catalogue. The tables that follow an image, such as the sky
    model in a frame of the SDSS, count as a catalogue only if they list stars, or if the user
    `has_columns` to read.
    """
    if isinstance(source, NDData):
        return True
    if isinstance(source, str | os.PathLike):
        source, part = split_name(source)
        hdu = hdu if part is None else part
        if not source.is_file() or not _may_be_fits(source):
            return False
    elif not isinstance(source, (fits.HDUList, *HDU_TYPES)):
        return False
    try:
        with opened(source, "") as hdus:
            named = [] if hdu is None else [h for k, h in enumerate(hdus) if is_named(h, k, hdu)]
            return _holds_only_images(named or hdus, has_columns)
    except InputError:
        return False  # the reader of catalogues will say what is wrong


def _holds_only_images(hdus: list[Any], has_columns: bool) -> bool:
    """Whether some HDUs hold an array, and no catalogue.

    For example::

        image, long table with ra and dec       a catalogue, with a note on the image
        image, table of the sky level           an image
        short table of exposures, image         an image
        long table, image                       a catalogue
    """
    has_array, has_table, picture = False, False, None
    # HDUs are read lazily, so a packed catalogue is not unpacked beyond its first header.
    for index, hdu in enumerate(hdus):
        if hdu.is_image:
            shape = extent(hdu)
            has_array |= bool(shape)
            if picture is None and len(shape) >= 2 and min(shape[-2:]) >= SMALLEST_SIDE:
                picture = index
        elif _BOOKKEEPING.fullmatch(hdu.name.upper()):
            continue
        elif has_columns:
            return False
        elif picture is None:
            # Before any image, only a short table of plain values without positions is passed over.
            is_short = hdu.header.get("NAXIS2", 0) < _FEWEST_ROWS
            if not is_short or _holds_arrays(hdu) or _has_positions(hdu):
                return False
            has_table = True
        elif hdu.header.get("NAXIS2", 0) >= _FEWEST_ROWS and _has_positions(hdu):
            warn(
                f"The file holds an image as well as a table of positions, and the table is "
                f"searched. For the image, set hdu={picture} (--hdu {picture})."
            )
            return False
    return picture is not None or (has_array and not has_table)


def _holds_arrays(hdu: Any) -> bool:
    """Whether a table has arrays in its cells, as a catalogue of a single row does."""
    types = hdu.columns.dtype
    return any(types[name].shape for name in types.names)


def _has_positions(hdu: Any) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            load_catalog(Table(hdu.data[:_SAMPLE_ROWS]))
        except InputError:
            return False
    return True


def _may_be_fits(path: Path) -> bool:
    """Whether a file starts like FITS, or like gzip, bzip2 or xz, which astropy unpacks."""
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as stream:
        return stream.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))
