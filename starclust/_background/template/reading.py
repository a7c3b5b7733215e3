"""Read a map from FITS: an image, or HEALPix as a table or as an image of one dimension."""

import re
from typing import Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame
from astropy.io import fits

from starclust._background.template.blanks import (
    healpix_lines,
    image_lines,
    padding_values,
    undithered,
)
from starclust._background.template.maps import HealpixMap, ImageMap, Map, is_unseen
from starclust._base import Floats, InputError, Ints
from starclust._io.hdus import Part, extent, is_named, plane_of, quantization_step
from starclust._io.wcs import sky_wcs
from starclust._vocabulary.frames import FrameLike, parse_frame
from starclust._vocabulary.names import listing

FRAME_OPTION = "template_frame (--template-frame)"
#: The frames of the HEALPix keyword COORDSYS, by its first three letters.
_COORDSYS = {
    **dict.fromkeys(["G", "GAL"], "galactic"),
    **dict.fromkeys(["C", "CEL", "Q", "EQU"], "icrs"),
    **dict.fromkeys(["E", "ECL"], "barycentricmeanecliptic"),
}
#: Names of columns that number the pixels, and of those that give their positions.
_PIXEL_COLUMN = re.compile(r"(HPX?|HEALPIX|I)?_?(PIX(EL)?|HPX|HEALPIX|INDEX|IDX)_?(ID|INDEX|\d+)?")
_POSITION_COLUMN = re.compile(
    r"_?(RA|DEC?|ALPHA|DELTA|[GE]?(LON|LAT)|LONGITUDE|LATITUDE|L|B|THETA|PHI)"
    r"_?([JB]\d{4}|ICRS|DEG|RAD|CEN(TER|TRE)?)?"
)
#: In bytes: a table on disk is read in blocks of this size, so that only one column is kept.
_BLOCK = 2**22


def read_map(
    hdus: list[Any], part: Part, frame: FrameLike, name: str, *, is_on_disk: bool = False
) -> tuple[Map, list[str]]:
    """Return the first map in some HDUs, or that of the HDU or HEALPix column named by `part`.

    With it come notes for the user on how it was read. `is_on_disk` says that the HDUs are of a
    file that has just been opened.
    """
    notes: list[str] = []
    for index, hdu in enumerate(hdus):
        header = fits.Header(hdus[0].header)
        header.update(hdu.header)  # the keywords of a table may stand in the primary header
        is_table = not hdu.is_image
        names = hdu.columns.names if is_table else []
        column = next((n for n in names if n.upper() == str(part).upper()), None)
        if not (part is None or column or is_named(hdu, index, part)):
            continue

        is_healpix = {"NSIDE", "ORDERING", "PIXTYPE"} & set(header)
        if is_healpix and (is_table or len(extent(hdu)) == 1):
            order = _pixel_order(header, name)
            if is_table:
                values, pixels = _read_table(hdu, header, column, name, is_on_disk, notes)
            else:
                values, pixels = hdu.data.reshape(-1), None
            values, pixels, nside = _arranged(values, pixels, header, name)
            values = _without_bad_data(values, header)
            values = _without_padding(values, healpix_lines(values), name, notes)
            own_frame = _frame(header, frame, name)
            return HealpixMap(values, pixels, nside, order, own_frame, name), notes

        if extent(hdu):
            step, wcs = quantization_step(hdu), sky_wcs(hdu.header, hdus, name)
            data = undithered(plane_of(hdu, name), step)
            if frame is not None:
                raise InputError(
                    f"{FRAME_OPTION} is for HEALPix maps. {name} is an image, which is placed by "
                    "its WCS."
                )
            data = _without_padding(data, image_lines(data), name, notes)
            return ImageMap(data, wcs, name), notes
    raise InputError(
        f"The template {name} holds neither an image nor a HEALPix map with NSIDE and ORDERING."
        if part is None
        else f"The template {name} has no map in an HDU or column {part!r}. Check the brackets."
    )


def _without_padding(data: np.ndarray, lines: Floats, name: str, notes: list[str]) -> np.ndarray:
    """Return a map with NaN for any value that its `lines` show to be padding, and note that."""
    for value in padding_values(np.where(is_unseen(lines), np.nan, lines)):
        is_padding = data == value
        notes.append(
            f"The template {name} is exactly {'zero' if value == 0 else f'{value:g}'} in "
            f"{is_padding.mean():.1%} of its pixels, which do not join up with the rest and are "
            "taken as blank. If they are real, add a constant to the map."
        )
        data = np.where(is_padding, np.nan, data)
    return data


def _without_bad_data(values: np.ndarray, header: fits.Header) -> np.ndarray:
    """Return a HEALPix map with NaN for the value that its header declares as blank."""
    blank = header.get("BAD_DATA")
    if isinstance(blank, int | float) and not is_unseen(blank):
        return np.where(np.isclose(values, blank, atol=0), np.nan, values)
    return values


def _pixel_order(header: fits.Header, name: str) -> str:
    """Return "ring" or "nested"."""
    order = str(header.get("ORDERING", {True: "NEST", False: "RING"}.get(header.get("NESTED"))))
    order = order.strip().upper()
    if order == "NUNIQ" or str(header.get("PIXTYPE")).upper() == "HEALSPARSE":
        raise InputError(
            f"The template {name} is a multi-order or HealSparse map. Save it as a HEALPix map "
            "of one resolution, full or partial."
        )
    if order not in ("RING", "NEST", "NESTED"):
        raise InputError(
            f"The template {name} does not state the order of its pixels. Set the keyword "
            "ORDERING in its header to RING or NESTED."
        )
    return "ring" if order == "RING" else "nested"


def _arranged(
    values: np.ndarray, pixels: Ints | None, header: fits.Header, name: str
) -> tuple[np.ndarray, Ints | None, int]:
    """Return the values, the ascending numbers of their pixels unless all are there, and NSIDE."""
    nside = header.get("NSIDE", 0 if pixels is not None else round((len(values) / 12) ** 0.5))
    if not isinstance(nside, int) or not 0 < nside < 2**30 or nside & (nside - 1):
        raise InputError(f"The template {name} needs the keyword NSIDE, with a power of 2.")
    n_pixels = 12 * nside**2
    if pixels is None:
        if len(values) == n_pixels:
            return values, None, nside
        first, last = header.get("FIRSTPIX", 0), header.get("LASTPIX", -1)
        pixels = np.arange(first, last + 1 if len(values) == last - first + 1 else first)
    if not (0 < len(pixels) == len(values) and 0 <= pixels.min() <= pixels.max() < n_pixels):
        raise InputError(
            f"The {len(values):,} pixels of the template {name} do not fit its NSIDE of {nside}. "
            "A partial map needs their numbers in a column PIXEL."
        )
    if (pixels[1:] < pixels[:-1]).any():
        rising = np.argsort(pixels, kind="stable")
        values, pixels = values[rising], pixels[rising]
    return values, pixels, nside


def _read_table(
    hdu: Any, header: fits.Header, column: str | None, name: str, is_on_disk: bool, notes: list[str]
) -> tuple[np.ndarray, Ints | None]:
    """Return the values of a HEALPix table, and the numbers of its pixels if it lists them."""
    names, types = hdu.columns.names, hdu.columns.dtype
    numbered = [n for n in names if _PIXEL_COLUMN.fullmatch(n.upper())]
    numbered = [n for n in numbered if types[n].base.kind in "iu" or n.upper() == "PIXEL"]
    if not numbered and str(header.get("INDXSCHM")).upper() == "EXPLICIT":
        numbered = names[:1]

    if column is None:
        maps = [n for n in names if n not in numbered and types[n].base.kind in "biuf"]
        maps = [n for n in maps if not _POSITION_COLUMN.fullmatch(n.upper())] or maps[:1]
        column = maps[0] if maps else names[-1]
        if len(maps) > 1:
            notes.append(
                f"The template {name} holds the maps {listing(maps)}, and {column} is used. For "
                f"another, write {name}[{maps[1]}]."
            )
    values = _read_column(hdu, column, is_on_disk)
    if values.dtype.kind not in "biuf" or column in numbered:
        raise InputError(
            f"The column {column} of the template {name} is not a map. Name one that is, as in "
            f"{name}[EBV]."
        )
    if (null := hdu.columns[column].null) is not None and values.dtype.kind in "iu":
        values = np.where(values == null, np.nan, values)
    pixels = _read_column(hdu, numbered[0], is_on_disk).astype(np.int64) if numbered else None
    return values, pixels


def _read_column(hdu: Any, name: str, is_on_disk: bool) -> np.ndarray:
    """Return the values of a column, flattened.

    To keep a column of a file that is then closed, astropy maps the whole table and copies it.
    """
    column = hdu.columns[name]
    is_plain = isinstance(hdu, fits.BinTableHDU) and column.format.format in "BIJKED"
    if not (is_on_disk and is_plain):
        return hdu.data[name].reshape(-1)
    row_type, n_rows = hdu.columns.dtype.newbyteorder(">"), hdu.header["NAXIS2"]
    values = np.empty((n_rows, *row_type[name].shape), row_type[name].base.newbyteorder("="))
    place = hdu.fileinfo()
    place["file"].seek(place["datLoc"])
    block_rows = max(1, _BLOCK // row_type.itemsize)
    for start in range(0, n_rows, block_rows):
        count = min(block_rows, n_rows - start)
        rows = np.frombuffer(place["file"].read(count * row_type.itemsize), row_type, count)
        values[start : start + count] = rows[name]
    if column.bscale not in (None, 1) or column.bzero:
        values = values * float(column.bscale or 1) + float(column.bzero or 0)
    return values.reshape(-1)


def _frame(header: fits.Header, given: FrameLike, name: str) -> BaseCoordinateFrame:
    if given is not None:
        return parse_frame(given)
    for keyword in ("COORDSYS", "FRAME", "RADESYS"):
        stated = str(header.get(keyword, "")).strip()
        try:
            return parse_frame(_COORDSYS.get(stated.upper()[:3], stated))
        except InputError:
            continue
    raise InputError(
        f"The template {name} does not state its frame (the keyword COORDSYS). Set {FRAME_OPTION} "
        "to galactic, icrs or ecliptic."
    )
