"""Open FITS files of images and maps, and read the arrays and coordinates in them."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    Supergalactic,
)
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from starclust._base import Floats, InputError, StarclustWarning

Part = int | str | None

HDU_TYPES = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU, fits.BinTableHDU, fits.TableHDU)


def split_name(name: str | os.PathLike[str]) -> tuple[Path, Part]:
    """Return the file, and the part of it that a name such as ``image.fits[2]`` asks for."""
    text = os.fspath(name)
    if text.endswith("]") and "[" in text and not Path(text).expanduser().exists():
        text, _, part = text[:-1].rpartition("[")
        return Path(text).expanduser(), int(part) if part.isdecimal() else part
    return Path(text).expanduser(), None


@contextmanager
def opened(source: Any, name: str) -> Iterator[list[Any]]:
    """Yield the HDUs of a file, an HDUList or one HDU; any failure to read them is explained."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # repairs to dates and old keywords
            if isinstance(source, Path):
                with source.open("rb") as stream, fits.open(stream) as hdus:
                    yield hdus
            else:
                yield source if isinstance(source, fits.HDUList) else [source]
    except (InputError, StarclustWarning):
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {source}. Check the name and the folder.") from None
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Use a part of it.") from None
    except Exception as error:  # damaged files raise errors of every kind
        reason = getattr(error, "strerror", None) or str(error).split(". ")[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {name} as FITS: {reason}. It may be truncated, or in another format."
        ) from error


def is_named(hdu: Any, index: int, part: Part) -> bool:
    """Whether `part` is an HDU's number, its name, or its name and version as in ``SCI,2``."""
    wanted = str(part).upper().replace(" ", "")
    name = hdu.name.upper().replace(" ", "")
    return wanted in (str(index), name, f"{name},{hdu.ver}")


def extent(hdu: Any) -> tuple[int, ...]:
    """Return the shape of an image without its axes of length 1; nothing for any other HDU."""
    is_image = hdu.is_image and not isinstance(hdu, fits.GroupsHDU) and all(hdu.shape)
    return tuple(n for n in hdu.shape if n > 1) if is_image else ()


def plane_of(hdu: Any, name: str) -> np.ndarray:
    """Return the two-dimensional array of an image, with NaN for its ``BLANK`` integers."""
    shape = extent(hdu)
    if len(shape) != 2 or shape != hdu.shape[-2:]:
        size = " x ".join(map(str, hdu.shape[::-1]))
        kind = "a cube" if len(shape) > 2 else "not an image"
        raise InputError(
            f"{name} is {kind}: it has {size} pixels. Save one plane of two dimensions, or the "
            "sum of the planes, and use that."
        )
    header = hdu.header.copy()  # reading scaled data removes the keywords that describe them
    data = hdu.data.reshape(shape)
    if data.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
        return np.where(data == header["BLANK"] + header.get("BZERO", 0), np.nan, data)
    return data


def sky_wcs(header: fits.Header, hdus: list[Any] | None, name: str) -> WCS | None:
    """Return the celestial WCS of an image, with its distortions, or None if it states none."""
    tables = hdus if isinstance(hdus, fits.HDUList) else None
    try:
        wcs = WCS(header, tables, naxis=2 if header.get("NAXIS", 2) > 2 else None)
        wcs = wcs if wcs.naxis == 2 else wcs.sub(2)
        if not wcs.has_celestial:
            return None
        _frame_of(wcs)
        return wcs
    except (ValueError, KeyError, MemoryError) as error:  # wcslib raises any of these
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"The WCS of {name} cannot be used: {reason}. Repair it, or remove its CTYPE keywords."
        ) from error


def _frame_of(wcs: WCS) -> BaseCoordinateFrame:
    """Return the frame of a celestial WCS. astropy takes ecliptic axes for equatorial ones."""
    axis = wcs.wcs.lngtyp
    if axis in ("RA", "GLON"):
        return wcs_to_celestial_frame(wcs)
    if axis == "ELON":
        year = wcs.wcs.equinox
        return BarycentricMeanEcliptic(equinox=f"J{year if np.isfinite(year) else 2000}")
    if axis == "SLON":
        return Supergalactic()
    raise ValueError(f"its axis {axis} is not one of the sky of stars")


def pixels_to_sky(wcs: WCS, x: Floats, y: Floats) -> SkyCoord:
    """Return the ICRS positions of pixels that count from 0."""
    world = wcs.all_pix2world(x, y, 0)
    return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=_frame_of(wcs)).icrs


def sky_to_pixels(wcs: WCS, sky: SkyCoord) -> Floats:
    """Return rows of x and y. Far from an image, where distortions fail, they may be NaN."""
    own = sky.transform_to(_frame_of(wcs)).spherical
    world = np.column_stack([own.lon.deg, own.lat.deg])[:, :: 1 if wcs.wcs.lat else -1]
    with np.errstate(invalid="ignore", over="ignore"):
        return wcs.all_world2pix(world, 0, quiet=True).T
