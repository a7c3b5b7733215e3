"""Tell an image from a catalogue, and read the pixels of each of its chips."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from scipy import ndimage

from starclust._base import Bools, Floats, InputError, warn
from starclust._catalog.positions.pixels import ImageLike, read_image_header
from starclust._io.hdus import (
    HDU_TYPES,
    Part,
    extent,
    is_named,
    opened,
    plane_of,
    sky_wcs,
    split_name,
)
from starclust._vocabulary.names import listing

#: Names of extensions that describe an image: its errors, weights, flags and distortions.
_COMPANIONS = re.compile(
    r"ERR|UNC|VAR|SIG(MA)?\b|RMS|NOISE|WHT|WEIGHT|DQ|QUAL|MASK|FLAG|BPM|CTX|CON\b|SAMP|TIME|AREA"
    r"|EXP(MAP)?\b|COV|PSF|BKG|BACKGROUND|D2IMARR|WCSDVARR"
)
_WEIGHTS = re.compile(r"WHT|WEIGHT|I(NV)?VAR")
#: Tables that the HST and JWST pipelines and the Digitized Sky Survey put beside an image.
_BOOKKEEPING = re.compile(r"HDRTAB|WCSCORR|ASDF|.*\.MASK|PHOTOMETRIC CALTABLE")
_SATURATION = ("SATURATE", "SATLEVEL", "SATURLEV")
#: Noise does not leave a square of this side at one value.
_FLAT_SIDE = 7
#: One pixel in 9 of white noise is lower than its neighbours, and still one in 100 when the noise
#: is smoothed over 4 pixels.
_FEWEST_MINIMA = 0.01
_SMALLEST_SIDE = 16


@dataclass(frozen=True, eq=False)
class Chip:
    """One array of an image, with NaN where a pixel is blank or known to be saturated."""

    data: Floats
    wcs: WCS | None
    hdu: int


def is_image(source: Any, hdu: Part = None) -> bool:
    """Whether a source of stars is an image. A file with a table is one only if `hdu` says so."""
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
            chosen = named or hdus
            # HDUs are read lazily and `all` stops at a table, so a packed catalogue stays packed.
            has_no_table = all(h.is_image or _BOOKKEEPING.fullmatch(h.name.upper()) for h in chosen)
            return has_no_table and any(extent(h) for h in chosen)
    except InputError:
        return False  # the reader of catalogues will say what is wrong


def _may_be_fits(path: Path) -> bool:
    """Whether a file starts like FITS, or like gzip, bzip2 or xz, which astropy unpacks."""
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as stream:
        return stream.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b", b"BZh", b"\xfd7zXZ"))


def read_chips(source: Any, hdu: Part, wcs: ImageLike | None) -> tuple[list[Chip], str]:
    """Return the chosen array of an image, or all that show the sky; and the name of its file.

    A `wcs` takes the place of the image's own.
    """
    if isinstance(source, NDData):
        source = _as_hdu(source)
    name = ""
    if isinstance(source, str | os.PathLike):
        source, part = split_name(source)
        name, hdu = source.name, hdu if part is None else part
    label = name or "the image"
    with opened(source, label) as hdus:
        images = {k: h for k, h in enumerate(hdus) if extent(h)}
        if hdu is None:
            chosen = [k for k, h in images.items() if not _COMPANIONS.search(h.name.upper())]
            chosen = [k for k in chosen if len(extent(images[k])) == 2] or chosen or [*images][:1]
        elif not (chosen := [k for k, h in images.items() if is_named(h, k, hdu)]):
            known = listing(f"{k} ({h.name})" for k, h in images.items())
            raise InputError(f"{label} has no image {hdu!r}. Set hdu (--hdu) to one of: {known}.")
        if wcs is not None and len(chosen) > 1:
            raise InputError(
                f"wcs (--wcs) can place one image, but {label} holds {len(chosen)}. Choose one "
                "with hdu (--hdu)."
            )
        given = None if wcs is None else sky_wcs(read_image_header(wcs), None, "wcs (--wcs)")
        chips = [
            Chip(_pixels(hdus, k, label), given or sky_wcs(hdus[k].header, hdus, label), k)
            for k in chosen
        ]
    chips = [chip for chip in chips if np.isfinite(chip.data).any()] or chips[:1]  # a dead chip
    placed = [chip for chip in chips if chip.wcs is not None] or chips[:1]
    if len(placed) < len(chips):
        warn(
            f"{label} holds {len(chips)} images, but those without a WCS cannot be joined. Only "
            f"HDU {listing(str(chip.hdu) for chip in placed)} is searched; choose with hdu (--hdu)."
        )
    return placed, name


def _as_hdu(image: NDData) -> fits.ImageHDU:
    data = np.asarray(image.data, dtype=np.float32)
    header = fits.Header({key: image.meta[key] for key in _SATURATION if key in image.meta})
    if isinstance(image.wcs, WCS):
        header.update(image.wcs.to_header(relax=True))
    elif image.wcs is not None:
        raise InputError("The image needs a FITS WCS (astropy.wcs.WCS), or none.")
    return fits.ImageHDU(data if image.mask is None else np.where(image.mask, np.nan, data), header)


def _pixels(hdus: list[Any], index: int, name: str) -> Floats:
    hdu = hdus[index]
    data = np.array(plane_of(hdu, name), dtype=np.float32)
    if min(data.shape) < _SMALLEST_SIDE:
        raise InputError(
            f"{name} is an array of {data.shape[1]} x {data.shape[0]} numbers: no table, and too "
            "narrow for an image of stars. Save positions as a table."
        )
    data[~np.isfinite(data)] = np.nan
    for other in hdus:
        if other is hdu or other.ver != hdu.ver or extent(other) != data.shape:
            continue
        if _WEIGHTS.fullmatch(other.name.upper()):
            data[~(plane_of(other, name) > 0)] = np.nan
        elif other.name.upper() == "MASK" and other.header["BITPIX"] == 8:  # as CCDData writes it
            data[plane_of(other, name) != 0] = np.nan
    data[_flat(data)] = np.nan
    levels = [h.header.get(key) for h in (hdu, hdus[0]) for key in _SATURATION]
    level = next((value for value in levels if type(value) in (int, float)), np.inf)
    # A level that a tenth of the image reaches is left over from before it was rescaled.
    if np.mean(is_saturated := data >= level) < 0.1:
        data[is_saturated] = np.nan
    return data


def _flat(data: Floats) -> Bools:
    """Return the patches of one value in a noisy image: padding, masks and saturated plateaus."""
    same = np.zeros(data.shape, dtype=bool)
    same[:-1, :-1] = (data[:-1, :-1] == data[1:, :-1]) & (data[:-1, :-1] == data[:-1, 1:])
    inner = ndimage.minimum_filter(same, _FLAT_SIDE, mode="nearest")
    if not inner.any():
        return inner
    flat = ndimage.maximum_filter(inner, _FLAT_SIDE + 2)
    flat &= np.isin(data, np.unique(data[inner]))
    around = np.ones((3, 3), dtype=bool)
    around[1, 1] = False
    is_minimum = data < ndimage.minimum_filter(data, footprint=around)
    # In a model without noise, or a sparse image of photons, a flat patch is the sky itself.
    return flat & (is_minimum.sum() > _FEWEST_MINIMA * np.sum(~flat & np.isfinite(data)))
