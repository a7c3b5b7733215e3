"""Maps of some quantity over the field, and their values at any point: images and HEALPix."""

from dataclasses import dataclass
from typing import Protocol

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

from starclust._base import Bools, Floats, InputError, Ints
from starclust._field import Frame
from starclust._io.wcs import sky_to_pixels

#: What HEALPix writes for a pixel without data.
_UNSEEN = -1.6375e30


class Map(Protocol):
    """Values in pixels."""

    def pixel_side(self, frame: Frame) -> float:
        """Return the side of a pixel in plane units."""

    def neighbors(self, frame: Frame, points: Floats) -> tuple[Floats, Floats]:
        """Return the values around points (n, 2), NaN if blank, and weights that interpolate them.

        Both have the shape (n_neighbors, n). The first neighbour is the pixel that holds the point.
        """


@dataclass(frozen=True, eq=False)
class ImageMap:
    """An image on the sky, or, without a `wcs`, on the pixels that the stars' positions count."""

    data: np.ndarray
    wcs: WCS | None
    name: str

    def pixel_side(self, frame: Frame) -> float:
        """Return the side of a pixel in plane units."""
        if frame.on_sky and self.wcs is None:
            raise InputError(
                f"The template {self.name} has no celestial WCS, so it cannot be laid over stars "
                "on the sky. Add one to its header (CTYPE, CRVAL, CRPIX and CDELT)."
            )
        if self.wcs is not None:
            _require_sky(frame, self.name)
            return float(60 * np.sqrt(proj_plane_pixel_area(self.wcs)))
        if frame.unit not in (u.one, u.pix):
            raise InputError(
                f"The template {self.name} has only pixels, but the stars are in {frame.unit}. "
                "Give their positions in its pixels."
            )
        return 1.0

    def neighbors(self, frame: Frame, points: Floats) -> tuple[Floats, Floats]:
        """Return the values around some points, and their weights; see `Map`."""
        if self.wcs is None:
            at = (points - frame.one_based).T
        else:
            at = sky_to_pixels(self.wcs, frame.to_sky(points))
        at = np.clip(np.nan_to_num(at, nan=-2), -2, max(self.data.shape) + 1)  # (2, n)

        # The nearest pixel, and the three others whose centres surround the point.
        x, y = nearest = np.rint(at).astype(int)
        step_x, step_y = np.where(at < nearest, -1, 1)
        across, up = np.abs(at - nearest)
        columns, rows = np.array([x, x + step_x] * 2), np.array([y, y, y + step_y, y + step_y])
        height, width = self.data.shape
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        values = np.where(inside, self.data[rows * inside, columns * inside].astype(float), np.nan)
        weights = [a * b for b in (1 - up, up) for a in (1 - across, across)]
        return _blanked(values), np.array(weights)


@dataclass(frozen=True, eq=False)
class HealpixMap:
    """A HEALPix map; a partial one has `values` only for its sorted `pixels`."""

    values: np.ndarray
    pixels: Ints | None
    nside: int
    order: str
    frame: BaseCoordinateFrame
    name: str

    def pixel_side(self, frame: Frame) -> float:
        """Return the side of a pixel in plane units."""
        _require_sky(frame, self.name)
        return float(np.sqrt(np.pi / 3) / self.nside * u.rad.to(u.arcmin))

    def neighbors(self, frame: Frame, points: Floats) -> tuple[Floats, Floats]:
        """Return the values around some points, and their weights; see `Map`."""
        import astropy_healpix as healpix

        sky: SkyCoord = frame.to_sky(points).transform_to(self.frame)
        where = sky.spherical.lon, sky.spherical.lat, self.nside
        around, weights = healpix.bilinear_interpolation_weights(*where, order=self.order)
        index = np.vstack([healpix.lonlat_to_healpix(*where, order=self.order), around])
        if self.pixels is None:
            values = self.values[index].astype(float)
        else:
            row = np.minimum(np.searchsorted(self.pixels, index), len(self.pixels) - 1)
            values = np.where(self.pixels[row] == index, self.values[row].astype(float), np.nan)
        return _blanked(values), np.vstack([np.zeros(len(points)), weights])


def is_unseen(values: Floats | float) -> Bools:
    """Return which values are HEALPix's mark for no data, in single or double precision."""
    return np.abs(values / _UNSEEN - 1) <= 1e-5


def _blanked(values: Floats) -> Floats:
    return np.where(np.isfinite(values) & ~is_unseen(values), values, np.nan)


def _require_sky(frame: Frame, name: str) -> None:
    if not frame.on_sky:
        raise InputError(
            f"The template {name} is a map of the sky, but the stars have no sky positions. If "
            "they are the pixels of an image, give it as wcs (--wcs)."
        )
