"""Open FITS files of images and maps, and read the arrays in them."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from starclust._base import InputError, StarclustWarning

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


def quantization_step(hdu: Any) -> float:
    """Return the largest step to which tile compression rounded an image; 0 if it did not."""
    if not isinstance(hdu, fits.CompImageHDU):
        return 0.0
    tiles = hdu.compressed_data
    if tiles is None or "ZSCALE" not in tiles.names:
        return 0.0
    return float(np.nanmax(tiles["ZSCALE"]))
