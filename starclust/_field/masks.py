"""Footprints that are given cell by cell: MOCs and mask images."""

import os
import re
import sys
import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from starclust._base import Bools, Floats, InputError, Ints, require, warn
from starclust._catalog import Catalog
from starclust._field.frame import Frame
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, contour, polygonal
from starclust._io import hdus
from starclust._io.files import reading, unpacked
from starclust._io.text.blocks import decode, read_all
from starclust._io.wcs import sky_to_pixels, sky_wcs

#: The order of the cells in which mocpy gives its ranges. Cited: ``MOC.to_depth29_ranges``.
_MOCPY_ORDER = 29

# The rest were chosen by judgement.

#: The edge of a mask is traced on a raster of half the spacing of the stars, but with so many
#: pixels a side at least and at most. A first, coarser raster finds where to put it.
_RASTER_LIMITS = (512, 1024)
_FIRST_RASTER = 256
#: A MOC is kept in HEALPix cells of this order, 0.2 arcsec across.
_MOC_ORDER = 20
#: A mask marks bad pixels if stars are this many times denser where it is zero than elsewhere.
_AVOIDED = 5

#: The start of a MOC as text: ``{"3": [1, 2]}`` in JSON, or ``3/1-2`` or ``s3/1-2`` in ASCII.
_MOC_TEXT = re.compile(r"\s*(\{|[st]?\s*\d+/)")


class Mask(ABC):
    """An observed area that can say which positions it holds."""

    on_sky = True

    @abstractmethod
    def contains(self, positions: Floats) -> Bools:
        """Return which positions lie inside: ICRS degrees, or else x and y."""

    @abstractmethod
    def __bytes__(self) -> bytes:
        """Return bytes that differ for different areas."""

    def fitted_to(self, catalog: Catalog) -> "Mask":
        """Return the mask as it applies to some stars."""
        if not catalog.on_sky:
            raise InputError("The stars have x, y positions, but the footprint is on the sky.")
        return self

    def within(self, window: Shape, frame: Frame, points: Floats) -> Shape:
        """Return the part in a `window` of some projection, which has stars at `points`."""
        low, high = np.reshape(window.bounds, (2, 2))
        for side in (_FIRST_RASTER, np.clip(2 * np.sqrt(len(points)), *_RASTER_LIMITS)):
            grid = Grid.covering(low, high, (high - low).max() / side, margin=2)
            centers = np.reshape(np.meshgrid(*grid.axes), (2, -1)).T
            inside = self.contains(frame.deproject(centers))
            inside[grid.index(points)] = True
            # The next raster covers only what this one found.
            low = centers[inside].min(axis=0) - grid.pixel
            high = centers[inside].max(axis=0) + grid.pixel
        shape = shapely.union_all(contour(1.0 * inside.reshape(grid.shape), 0.5, grid))
        return polygonal(shape & window)


@dataclass(frozen=True, eq=False)
class _Cells(Mask):
    """The ascending starts and stops of ranges of nested HEALPix cells."""

    edges: Ints

    def contains(self, positions: Floats) -> Bools:
        from astropy_healpix import lonlat_to_healpix

        cells = lonlat_to_healpix(*(positions.T << u.deg), 2**_MOC_ORDER, order="nested")
        # A cell lies in a range if an odd number of edges come at or before it.
        return np.searchsorted(self.edges, cells, side="right") % 2 == 1

    def __bytes__(self) -> bytes:
        return self.edges.tobytes()


@dataclass(frozen=True, eq=False)
class _Pixels(Mask):
    """An image; without a `wcs`, its first pixel is at x = y = `origin`."""

    observed: Bools
    wcs: WCS | None
    name: str
    origin: int = 0

    @property
    def on_sky(self) -> bool:  # type: ignore[override]
        return self.wcs is not None

    def contains(self, positions: Floats) -> Bools:
        return self._values(positions) > 0

    def _values(self, positions: Floats) -> Ints:
        """Return 1 on observed pixels, 0 on the others, and -1 off the image."""
        if self.wcs is None:
            at = (positions - self.origin).T
        else:
            at = sky_to_pixels(self.wcs, SkyCoord(*positions.T, unit="deg"))
        at = np.clip(np.nan_to_num(at, nan=-1), -1, 2**31)  # what has no pixel stays off the image
        column, row = np.rint(at).astype(int)
        height, width = self.observed.shape
        is_on = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        return np.where(is_on, self.observed[row * is_on, column * is_on], -1)

    def fitted_to(self, catalog: Catalog) -> Mask:
        if catalog.on_sky and self.wcs is None:
            raise InputError(
                f"The footprint {self.name} has no celestial WCS, so it cannot be laid over stars "
                "on the sky. Add one to its header."
            )
        if not catalog.on_sky and catalog.unit not in (u.one, u.pix):
            raise InputError(
                f"The footprint {self.name} is in pixels, the stars in {catalog.unit}."
            )
        mask = self if catalog.on_sky else replace(self, wcs=None, origin=int(catalog.one_based))
        values = mask._values(catalog.positions)
        on_zero, on_other = np.count_nonzero(values == 0), np.count_nonzero(values == 1)
        if on_zero <= on_other:
            return mask
        # Compare the densities, on_zero / (1 - share) and on_other / share.
        share = self.observed.mean()
        if on_zero * share >= _AVOIDED * on_other * (1 - share):
            warn(
                f"The stars lie where {self.name} is zero and avoid the rest, so it is taken as a "
                "mask of bad pixels, in which zero means observed."
            )
            return replace(mask, observed=~self.observed)
        warn(
            f"{on_zero:,} of the {on_zero + on_other:,} stars on {self.name} lie where it is zero "
            "or blank, and are not searched. If it marks bad pixels, invert it."
        )
        return mask

    def __bytes__(self) -> bytes:
        header = "" if self.wcs is None else self.wcs.to_header_string(relax=True)
        return f"{header}{self.observed.shape}".encode() + np.packbits(self.observed).tobytes()


def as_mask(footprint: Any) -> Mask | None:
    """Return the mask for a MOC, an image or a file of either, and None for anything else."""
    if isinstance(footprint, Mask):
        return footprint
    if isinstance(footprint, str | os.PathLike):
        return _read(*hdus.split_name(footprint))
    if isinstance(footprint, (fits.HDUList, *hdus.HDU_TYPES)):
        return _from_fits(footprint, None, "the mask")
    if "mocpy" in sys.modules and isinstance(footprint, sys.modules["mocpy"].MOC):
        ranges = footprint.to_depth29_ranges.astype(np.int64)
        bits_dropped = 2 * (_MOCPY_ORDER - _MOC_ORDER)  # each order splits a cell into four
        return _Cells((ranges >> bits_dropped).ravel())
    return None


def _read(path: Path, part: hdus.Part) -> Mask | None:
    """Return the mask in a file, or None if it is text but no MOC, as a ds9 file is."""
    if not path.is_file():
        raise InputError(
            f"There is no footprint file {str(path)!r}. Check the name and the folder."
        )
    with reading(path), unpacked(path) as stream:
        is_fits = stream.read(6) == b"SIMPLE"
    if is_fits:
        with hdus.opened(path, path.name) as found:
            if not any(hdu.header.get("ORDERING") in ("NUNIQ", "RANGE") for hdu in found):
                return _from_fits(found, part, path.name)
    with reading(path), unpacked(path) as stream:
        content = read_all(stream)
        text = "" if is_fits else re.sub(r"(?m)^\s*#.*", "", decode(content)).strip()
    if is_fits:
        return _load_moc(path, content, "fits")
    if not _MOC_TEXT.match(text):
        return None
    if text.startswith("{"):
        return _load_moc(path, text.encode(), "json")
    # Version 2 of the standard may mark the cells as spatial; version 1 had commas.
    words = text.removeprefix("s").replace(",", " ").split()
    return _load_moc(path, " ".join(words).encode(), "ascii")


def _load_moc(path: Path, content: bytes, kind: str) -> Mask | None:
    mocpy = require("mocpy", "survey")
    with tempfile.TemporaryDirectory() as folder:  # mocpy reads FITS only from a plain file
        (plain := Path(folder, "moc")).write_bytes(content)
        try:
            return as_mask(mocpy.MOC.load(plain, kind))
        except (OSError, ValueError) as error:
            reason = str(error).splitlines()[0][:200]
            raise InputError(
                f"Cannot read {path} as a MOC ({reason}). It must be a spatial MOC in FITS, JSON "
                "or ASCII."
            ) from error


def _from_fits(source: Any, part: hdus.Part, name: str) -> Mask:
    with hdus.opened(source, name) as found:
        images = [
            (index, hdu)
            for index, hdu in enumerate(found)
            if hdus.extent(hdu) and (part is None or hdus.is_named(hdu, index, part))
        ]
        if not images:
            raise InputError(f"The footprint {name} holds neither a MOC nor the image asked for.")
        index, hdu = images[0]
        if len(images) > 1:
            warn(
                f"The footprint {name} holds {len(images)} images; HDU {index} is used. Choose one "
                f"by writing {name}[{index}]."
            )
        observed = np.nan_to_num(hdus.plane_of(hdu, name)) != 0
        return _Pixels(observed, sky_wcs(hdu.header, found, name), name)
