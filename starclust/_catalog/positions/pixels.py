"""Put pixel positions on the sky with the WCS of an image."""

import os
import warnings
from typing import TypeAlias

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from starclust._base import Floats, InputError, warn
from starclust._io.hdus import split_name
from starclust._io.wcs import check_wcs, mended, pixels_to_sky

ImageLike: TypeAlias = str | os.PathLike[str] | fits.Header | WCS

# Sources are fitted a little beyond the edge of an image, but not by this fraction of its size.
EDGE_MARGIN = 0.05


def read_image_header(source: ImageLike) -> fits.Header:
    """Return the header of the first image in a FITS file that has a celestial WCS.

    Parameters
    ----------
    source
        A path, which may end in an HDU number or name such as ``image.fits[2]``, a header or a WCS.

    Returns
    -------
    astropy.io.fits.Header
        A copy, with ``NAXIS1`` and ``NAXIS2`` wherever the size of the image is known.
    """
    header, wcs = _open(source)
    return _header_of(wcs) if header is None else header


def _header_of(wcs: WCS) -> fits.Header:
    header = wcs.to_header(relax=True)
    if wcs.pixel_shape is not None:
        header.update(NAXIS=2, NAXIS1=wcs.pixel_shape[0], NAXIS2=wcs.pixel_shape[1])
    return header


def pixels_to_icrs(pixels: Floats, source: ImageLike, one_based: bool) -> Floats:
    """Convert rows of x, y to ICRS degrees, distortions included."""
    wcs = _open(source)[1]
    pixels = pixels - one_based
    if wcs.pixel_shape is not None:
        size = np.array(wcs.pixel_shape)
        outside = (np.abs(pixels - (size - 1) / 2) > size * (0.5 + EDGE_MARGIN)).any(axis=1)
        if outside.any():
            warn(
                f"{outside.sum():,} of {len(pixels):,} positions lie well outside the {size[0]} x "
                f"{size[1]} pixels of the image. Check that wcs (--wcs) names the right image."
            )
    sky = pixels_to_sky(wcs, *pixels.T)
    return np.column_stack([sky.ra.deg, sky.dec.deg])


def _open(source: ImageLike) -> tuple[fits.Header | None, WCS]:
    """Return the header, if there is one, and the celestial part of the WCS."""
    header: fits.Header | None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # repairs to dates and old keywords
        if isinstance(source, WCS):
            header, wcs = None, _celestial(source)
            if wcs is not None and wcs.wcs.get_pv() and wcs.wcs.ctype[0].endswith("-TAN"):
                return _open(_header_of(wcs))  # SCAMP's distortions need `mended`
        elif isinstance(source, fits.Header):
            header, wcs = mended(source), _celestial(source)
        elif isinstance(source, str | os.PathLike):
            header, wcs = _open_file(os.fspath(source))
        else:
            raise InputError(
                f"wcs must be a FITS image, a Header or a WCS, not {type(source).__name__}."
            )
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if wcs is None:
        raise InputError(
            f"{name or 'The image'} has no usable celestial WCS. Give an image with an astrometric "
            "solution."
        )
    check_wcs(wcs, header, name or "the image")
    return header, wcs


def _open_file(name: str) -> tuple[fits.Header | None, WCS | None]:
    path, chosen = split_name(name)
    try:
        with fits.open(path) as hdus:
            wanted = hdus if chosen is None else [hdus[chosen]]
            solved = [(h, w) for h in wanted if h.is_image and (w := _celestial(h.header, hdus))]
            # A primary header without data often repeats the WCS of the first extension.
            solved = [pair for pair in solved if pair[0].header.get("NAXIS")] or solved
            if len({str(wcs.to_header()) for _, wcs in solved}) > 1:
                first = hdus.index(solved[0][0])
                warn(
                    f"{path.name} holds {len(solved)} images with different WCS; HDU {first} is "
                    f"used. Choose one by writing {path.name}[{first}]."
                )
            return (mended(solved[0][0].header), solved[0][1]) if solved else (None, None)
    except (OSError, LookupError) as error:
        reason = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise InputError(f"Cannot read the FITS image {name}: {reason}.") from error


def _celestial(source: fits.Header | WCS, hdus: fits.HDUList | None = None) -> WCS | None:
    try:
        wcs = source if isinstance(source, WCS) else WCS(mended(source), hdus)
    except (ValueError, KeyError, MemoryError):  # wcslib reports bad keywords as any of these
        return None
    if not wcs.has_celestial:
        return None
    return wcs if wcs.naxis == 2 else wcs.celestial
