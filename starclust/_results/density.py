"""The maps of a result."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from starclust._base import Floats, InputError, Ints
from starclust._catalog.positions.pixels import ImageLike, read_image_header
from starclust._geometry.grid import Grid
from starclust._io.wcs import pixels_to_sky

if TYPE_CHECKING:
    from photutils.segmentation import SegmentationImage

#: The five maps of an image with more pixels than this would need over 4 GB to make.
_LARGEST_IMAGE = 150_000_000
#: Sky positions are computed at pixels this far apart, and interpolated between them.
_MESH_STEP = 8
#: Images are resampled this many pixels at a time, which fit in the processor's cache.
_PIECE = 2**14


@dataclass(frozen=True, repr=False, eq=False)
class DensityMap:
    """The map of stellar density and four related maps, all on one pixel grid.

    Attributes
    ----------
    data : `~astropy.units.Quantity`
        Stars per unit area or volume, NaN outside the footprint.
    background : `~astropy.units.Quantity`
        The density expected without clusters, NaN outside the footprint.
    significance : `~numpy.ndarray`
        How far the density stands above the background, in standard deviations.
    coverage : `~numpy.ndarray`
        The fraction of each pixel that was observed.
    labels : `~numpy.ndarray`
        The id of the cluster that holds the centre of each pixel, or 0.
    wcs : `~astropy.wcs.WCS`
        The world coordinates of the pixels.
    """

    data: u.Quantity
    background: u.Quantity
    significance: Floats
    coverage: Floats
    labels: Ints
    wcs: WCS
    _grid: Grid

    @property
    def segmentation(self) -> "SegmentationImage":
        """The `labels` for photutils, as in ``SourceCatalog(maps.data, maps.segmentation)``.

        Use `on_image` first to measure another image. A cluster that holds the centre of no pixel
        has no segment.
        """
        from photutils.segmentation import SegmentationImage

        if self.labels.ndim != 2:
            raise InputError("photutils works on images, and this map has three dimensions.")
        return SegmentationImage(self.labels.copy())

    def to_hdulist(self) -> fits.HDUList:
        """Return the maps as FITS images.

        Returns
        -------
        astropy.io.fits.HDUList
            The density in the primary HDU, then the extensions ``BACKGROUND``, ``SIGNIFICANCE``,
            ``COVERAGE`` and ``LABELS``, each with the WCS.
        """
        world = self.wcs.to_header(relax=True)
        unit = self.data.unit
        try:
            bunit = unit.to_string("fits")
        except ValueError:
            bunit = unit.to_string()
        hdus = fits.HDUList()
        for name, image, meaning in [
            ("PRIMARY", self.data.value, "Density of stars"),
            ("BACKGROUND", self.background.to_value(unit), "Density expected without clusters"),
            ("SIGNIFICANCE", self.significance, "Excess density in standard deviations"),
            ("COVERAGE", self.coverage, "Fraction of the pixel observed"),
            ("LABELS", self.labels, "Cluster id, or 0"),
        ]:
            hdu = fits.ImageHDU(image, world, name) if hdus else fits.PrimaryHDU(image, world)
            hdu.header["BTYPE"] = meaning
            if name in ("PRIMARY", "BACKGROUND"):
                hdu.header["BUNIT"] = bunit
            hdus.append(hdu)
        return hdus

    def on_image(self, image: ImageLike) -> "DensityMap":
        """Resample the maps to the pixels of an image of the sky, to lay them over it.

        Parameters
        ----------
        image : str, path, `~astropy.io.fits.Header` or `~astropy.wcs.WCS`
            A FITS image with a celestial WCS. Its frame and its distortions are taken into account.

        Returns
        -------
        DensityMap
            Maps of the image's shape, with its WCS. Densities keep their unit and are interpolated
            linearly; labels are those of the nearest pixel.
        """
        if not self.wcs.has_celestial:
            raise InputError(
                "The stars have no sky positions, so their map cannot be put on an image of the "
                "sky. If they are pixel positions in that image, give it as wcs (--wcs) too."
            )
        wcs, shape = image_geometry(image)
        grid = Grid((-0.5, -0.5), 1.0, shape)
        x, y = self._pixels_under(wcs, grid)
        maps = self._transformed(partial(_resample, x, y), wcs, grid)
        maps.coverage[np.isnan(maps.data)] = 0
        if not maps.coverage.any():
            raise InputError(
                "The image does not overlap the stars. Check that it is the right one."
            )
        return maps

    def _pixels_under(self, wcs: WCS, image: Grid) -> tuple[Floats, Floats]:
        """Return where on the map each pixel of an image lies: x and y, of the image's shape."""
        height, width = image.shape
        columns, rows = np.meshgrid(
            np.arange(0.0, width + _MESH_STEP, _MESH_STEP),
            np.arange(0.0, height + _MESH_STEP, _MESH_STEP),
        )
        mesh = Grid((-_MESH_STEP / 2,) * 2, _MESH_STEP, columns.shape)
        on_map = self.wcs.world_to_pixel(pixels_to_sky(wcs, columns, rows))
        # Pixels that are off the sky are sent far outside the map.
        x, y = np.nan_to_num(on_map, nan=-1e9).astype(np.float32)
        return mesh.interpolate(x, image), mesh.interpolate(y, image)

    def _transformed(
        self, change: Callable[[np.ndarray, float], np.ndarray], wcs: WCS, grid: Grid
    ) -> "DensityMap":
        """Apply ``change(map, value for unobserved pixels)`` to every map."""
        return DensityMap(
            change(self.data.value, np.nan) << self.data.unit,
            change(self.background.value, np.nan) << self.background.unit,
            change(self.significance, np.nan),
            change(self.coverage, 0),
            change(self.labels, 0),
            wcs,
            grid,
        )

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.data.shape[::-1]))
        unit = f" in {self.data.unit}" if self.data.unit != u.one else ""
        return f"<DensityMap of {size} pixels{unit}>"


def image_geometry(image: ImageLike) -> tuple[WCS, tuple[int, int]]:
    """Return the celestial WCS and the array shape of an image that maps can be put on."""
    if isinstance(image, WCS) and image.has_celestial and image.naxis == 2:
        wcs = image
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # repairs to dates and old keywords
            header = read_image_header(image)
            try:
                wcs = WCS(header)
            except ValueError as error:
                raise InputError(
                    "The image's distortions are in lookup tables, which a map cannot carry. Use "
                    "an image corrected for distortion."
                ) from error
            wcs = wcs if wcs.naxis == 2 else wcs.celestial
    if not wcs.array_shape or not all(wcs.array_shape):
        raise InputError("The size of the image is unknown. Give a header with NAXIS1 and NAXIS2.")
    height, width = wcs.array_shape[-2:]
    if height * width > _LARGEST_IMAGE:
        raise InputError(
            f"The image has {width} x {height} pixels, and the limit is {_LARGEST_IMAGE:,}. Use a "
            "binned copy or a part of it."
        )
    return wcs, (height, width)


def _resample(x: Floats, y: Floats, values: np.ndarray, outside: float) -> np.ndarray:
    """Look a map up at pixel positions; `x`, `y` and the result have one shape.

    Floats are interpolated bilinearly. Labels, and floats beside a NaN, are those of the nearest
    pixel. Beyond the map the value is `outside`.
    """
    # The border gives every clipped position its four neighbours.
    padded = np.pad(values, ((1, 2), (1, 2)), constant_values=outside)
    height, width = padded.shape
    result = np.empty(x.size, dtype=values.dtype)
    for start in range(0, x.size, _PIECE):
        piece = slice(start, start + _PIECE)
        # The neighbour at the lower left, as a flat index, and the fractions of a pixel beyond it.
        dx, column = np.modf(np.clip(x.ravel()[piece] + 1, 0, width - 2))
        dy, row = np.modf(np.clip(y.ravel()[piece] + 1, 0, height - 2))
        lower_left = row.astype(int) * width + column.astype(int)
        upper_left = lower_left + width

        nearest = lower_left + (dx >= 0.5) + width * (dy >= 0.5)
        result[piece] = padded.take(nearest)
        if values.dtype.kind == "f":
            lower = padded.take(lower_left) * (1 - dx) + padded.take(lower_left + 1) * dx
            upper = padded.take(upper_left) * (1 - dx) + padded.take(upper_left + 1) * dx
            linear = lower * (1 - dy) + upper * dy
            np.copyto(result[piece], linear, where=np.isfinite(linear))
    return result.reshape(x.shape)
