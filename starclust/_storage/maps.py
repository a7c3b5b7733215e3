"""The maps in ``density.fits``, and the grid that they are published on.

A ds9 file without sky coordinates counts the pixels of whichever image is on display. For the same
file to fit both the user's image and the map, the two must have the same pixels::

    Positions                                   The maps have        clusters.reg fits
    pixels                                      the image's pixels   the image and the maps
    pixels of a huge image, or well below 0     their own grid       only the image
    plain numbers that could be pixels          pixels from 0        such an image and the maps
    any other x and y                           their own grid       only the maps

Plain numbers could be pixels if they start near 0 or above, and the search's own pixels are at
least 1 wide, which takes a field of a few hundred units.
"""

import zlib
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from starclust._field import Frame
from starclust._geometry.grid import Grid
from starclust._results import DensityMap, Findings
from starclust._storage.version import stamp

#: In pixels: a 4k detector with its overscan. At 20 bytes a pixel, its maps take 400 MB.
_LARGEST_IMAGE = 4500**2
#: A 2k detector: the limit for plain numbers, which may not be pixels at all.
_LARGEST_GUESS = 2200**2
#: Sources are fitted up to about this many pixels beyond the edge of an image. By judgement.
_OVERHANG = 5
_EXTENSIONS = ("BACKGROUND", "SIGNIFICANCE", "COVERAGE", "LABELS")


def counts_pixels(findings: Findings) -> bool:
    """Whether the positions are known to be pixels of an image."""
    frame, grid = findings.frame, findings.density._grid
    if "image" in findings.clusters.meta:
        return not frame.on_sky
    return grid.ndim == 2 and (frame.one_based or (frame.unit == u.pix and grid.pixel >= 1))


def image_grid(findings: Findings) -> Grid | None:
    """Return the pixels of the original image, or None if the maps keep their own grid."""
    frame, grid = findings.frame, findings.density._grid
    plain_numbers = frame.unit == u.one and grid.ndim == 2 and grid.pixel >= 1
    if not (counts_pixels(findings) or plain_numbers):
        return None
    corner = frame.one_based - 0.5  # of the first pixel, whose centre is at 1 or at 0
    width, height = (int(np.ceil(high - corner)) for high in findings.footprint.bounds[2:])
    if "image" in findings.clusters.meta:
        height, width = findings.clusters.meta["image"]["shape"]
    largest = _LARGEST_IMAGE if counts_pixels(findings) else _LARGEST_GUESS
    if np.nanmin(findings.positions) < -_OVERHANG or not 0 < width * height <= largest:
        return None
    return Grid((corner, corner), 1.0, (height, width))


def published_maps(findings: Findings) -> DensityMap:
    """Return the maps as users get them: on the image's own pixels, where there are such."""
    maps, target = findings.density, image_grid(findings)
    if target is None or target == maps._grid:
        return maps
    # Values are repeated, not interpolated, so that the five maps stay consistent.
    grid = maps._grid

    def source_index(axis: int) -> np.ndarray:
        """Return the pixel that each new one lies in, along x or y of a map padded by one."""
        index = np.floor((target.axes[axis] - grid.origin[axis]) / grid.pixel).astype(int)
        return np.clip(index + 1, 0, grid.shape[::-1][axis] + 1)

    column, row = source_index(0), source_index(1)

    def repeat(values: np.ndarray, outside: float) -> np.ndarray:
        return np.pad(values, 1, constant_values=outside).take(column, 1).take(row, 0)

    return maps._transformed(repeat, findings.frame.wcs(target), target)


def checksum(maps: DensityMap) -> int:
    """Return a number that tells the maps of one search from those of another."""
    return zlib.crc32(np.ascontiguousarray(maps.labels, "<i4").data)


def ds9_grid(findings: Findings) -> Grid:
    """Return the pixels that ds9 regions count: the user's image's, or else the map's."""
    if counts_pixels(findings):
        return Grid((findings.frame.one_based - 0.5,) * 2, 1.0, (1, 1))  # its size is unknown
    grid = image_grid(findings) or findings.density._grid
    return Grid(grid.origin[:2], grid.pixel, grid.shape[-2:])


def write_maps(maps: DensityMap, path: Path) -> None:
    """Write maps as plain FITS images; ds9 misreads floats that are compressed without loss."""
    hdus = maps.to_hdulist()
    stamp(hdus[0].header)
    hdus.writeto(path)


def maps_from_hdulist(hdus: fits.HDUList, frame: Frame, grid: Grid) -> DensityMap:
    """Invert `DensityMap.to_hdulist`."""
    images = [native(hdus[name].data) for name in ("PRIMARY", *_EXTENSIONS)]
    data, background, significance, coverage, labels = images
    unit = u.Unit(hdus[0].header["BUNIT"])
    return DensityMap(
        data << unit, background << unit, significance, coverage, labels, frame.wcs(grid), grid
    )


def grid_from(stored: dict[str, Any]) -> Grid:
    """Return a grid that was stored as JSON, by way of `dataclasses.asdict`."""
    return Grid(tuple(stored["origin"]), stored["pixel"], tuple(stored["shape"]))


def native(array: np.ndarray) -> np.ndarray:
    """Return a copy of an array from a FITS file in this machine's byte order."""
    return np.array(array, dtype=array.dtype.newbyteorder("="))
