"""Read the arrays of an image: which of them show the sky, their pixels and their WCS."""

import os
import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from starclust._base import Floats, InputError, warn
from starclust._catalog.positions.pixels import ImageLike, read_image_header
from starclust._field.field import WIDEST_RADIUS
from starclust._images.bayer import has_color_pattern, without_color_pattern
from starclust._images.padding import padding
from starclust._io.hdus import (
    Part,
    extent,
    is_named,
    opened,
    plane_of,
    quantization_step,
    split_name,
)
from starclust._io.wcs import ImplausibleWCS, pixels_to_sky, sky_wcs
from starclust._vocabulary.names import listing

#: Names of extensions that describe an image: its errors, weights, flags and distortions.
_COMPANIONS = re.compile(
    r"ERR|UNC|VAR|SIG(MA)?\b|RMS|NOISE|WHT|WEIGHT|DQ|QUAL|MASK|FLAG|BPM|CTX|CON\b|SAMP|TIME|AREA"
    r"|EXP(MAP)?\b|COV|PSF|BKG|BACKGROUND|D2IMARR|WCSDVARR"
)
_WEIGHTS = re.compile(r"WHT|WEIGHT|I(NV)?VAR")
#: Keywords for the level at which pixels saturate.
_SATURATION = ("SATURATE", "SATLEVEL", "SATURLEV")
#: If this share of the pixels reach the stated level, the image was rescaled after the keyword was
#: written, and the level is ignored. Chosen by judgement.
_MOST_SATURATED = 0.1
#: In pixels: the smallest box in which the sky is measured.
SMALLEST_SIDE = 16
#: In degrees. Coarser pixels, as wide as the Moon, would resolve no cluster.
_COARSEST_PIXEL = 0.5


@dataclass(frozen=True, eq=False)
class Chip:
    """One array of an image, with NaN where a pixel is blank or known to be saturated."""

    data: Floats
    wcs: WCS | None
    hdu: int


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
        chosen = _choose(hdus, hdu, label)
        if wcs is not None and len(chosen) > 1:
            raise InputError(
                f"wcs (--wcs) can place one image, but {label} holds {len(chosen)}. Choose one "
                "with hdu (--hdu)."
            )
        chips = []
        for index in chosen:
            data = _pixels(hdus, index, label)
            if wcs is None:
                placement = _own_wcs(hdus, index, data.shape, label)
            else:
                placement = _placement(read_image_header(wcs), None, data.shape, "wcs (--wcs)")
            chips.append(Chip(data, placement, index))
    chips = [chip for chip in chips if np.isfinite(chip.data).any()] or chips[:1]  # a dead chip
    placed = [chip for chip in chips if chip.wcs is not None] or chips[:1]
    if len(placed) < len(chips):
        warn(
            f"{label} holds {len(chips)} images, but those without a WCS cannot be joined. Only "
            f"HDU {listing(str(chip.hdu) for chip in placed)} is searched; choose with hdu (--hdu)."
        )
    return placed, name


def _choose(hdus: list[Any], hdu: Part, name: str) -> list[int]:
    """Return the numbers of the images that `hdu` names, or else of those that show the sky."""
    images = {index: image for index, image in enumerate(hdus) if extent(image)}
    if hdu is None:
        science = [k for k, image in images.items() if not _COMPANIONS.search(image.name.upper())]
        planes = [k for k in science if len(extent(images[k])) == 2]
        pictures = [k for k in planes if min(extent(images[k])) >= SMALLEST_SIDE]
        return pictures or planes or science or [*images][:1]
    if named := [k for k, image in images.items() if is_named(image, k, hdu)]:
        return named
    known = listing(f"{k} ({image.name})" for k, image in images.items())
    raise InputError(f"{name} has no image {hdu!r}. Set hdu (--hdu) to one of: {known}.")


def _own_wcs(hdus: list[Any], index: int, shape: tuple[int, ...], name: str) -> WCS | None:
    """Return the WCS in an image's header; None, with a note, if it cannot be right."""
    try:
        return _placement(hdus[index].header, hdus, shape, name)
    except ImplausibleWCS as error:
        warn(
            f"The WCS of {name} is not used: {error.reason}. Positions are in pixels; for the "
            "sky, give an astrometric solution with wcs (--wcs)."
        )
        return None


def _placement(
    header: fits.Header, hdus: list[Any] | None, shape: tuple[int, ...], name: str
) -> WCS | None:
    """Return the WCS in a header, if an image of stars can have its scale.

    A scale in arcseconds where degrees are meant, say, spreads the image over the whole sky.
    """
    if (wcs := sky_wcs(header, hdus, name)) is None:
        return None
    height, width = shape
    # The middle of the image, and then its four corners.
    x, y = np.array([[0.5, 0, 0, 1, 1], [0.5, 0, 1, 0, 1]]) * [[width - 1], [height - 1]]
    points = pixels_to_sky(wcs, x, y)
    reach = points[0].separation(points[1:]).max()
    pixel = proj_plane_pixel_scales(wcs).max()
    if pixel >= _COARSEST_PIXEL or not reach <= WIDEST_RADIUS:
        raise ImplausibleWCS(
            name,
            f"its pixels are {pixel:.3g} deg wide, where a search needs less than "
            f"{_COARSEST_PIXEL} deg, and a field within {WIDEST_RADIUS.to(u.deg):g} of its middle",
        )
    return wcs


def _as_hdu(image: NDData) -> fits.ImageHDU:
    data = np.asarray(image.data, dtype=np.float32)
    keywords = (*_SATURATION, "BAYERPAT")
    header = fits.Header({key: image.meta[key] for key in keywords if key in image.meta})
    if isinstance(image.wcs, WCS):
        header.update(image.wcs.to_header(relax=True))
    elif image.wcs is not None:
        raise InputError("The image needs a FITS WCS (astropy.wcs.WCS), or none.")
    return fits.ImageHDU(data if image.mask is None else np.where(image.mask, np.nan, data), header)


def _pixels(hdus: list[Any], index: int, name: str) -> Floats:
    """Return an image in single precision, with NaN in every pixel that holds no measurement."""
    hdu = hdus[index]
    step = quantization_step(hdu)
    data = np.array(plane_of(hdu, name), dtype=np.float32)
    if min(data.shape) < SMALLEST_SIDE:
        raise InputError(
            f"{name} is an array of {data.shape[1]} x {data.shape[0]} numbers, which is too narrow "
            "for an image of stars. If it holds positions, save them as a table."
        )
    data[~np.isfinite(data)] = np.nan

    # Weights and masks in other extensions.
    for other in hdus:
        if other is hdu or other.ver != hdu.ver or extent(other) != data.shape:
            continue
        if _WEIGHTS.fullmatch(other.name.upper()):
            data[~(plane_of(other, name) > 0)] = np.nan
        elif other.name.upper() == "MASK" and other.header["BITPIX"] == 8:  # as CCDData writes it
            data[plane_of(other, name) != 0] = np.nan
    # Borders of one value, and saturated pixels.
    data[padding(data, step)] = np.nan

    levels = [h.header.get(key) for h in (hdu, hdus[0]) for key in _SATURATION]
    saturation = next((value for value in levels if type(value) in (int, float)), np.inf)
    if np.mean(is_saturated := data >= saturation) < _MOST_SATURATED:
        data[is_saturated] = np.nan

    if has_color_pattern(data, hdu.header):
        warn(
            f"The pixels of {name} repeat a pattern of 2 x 2, as in the Bayer mosaic of a colour "
            "camera. Its four parts are brought to one sky level and one gain."
        )
        data = without_color_pattern(data)
    return data
