"""The plane in which the work is done, and the way back to the user's coordinates."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from starclust._base import Floats, InputError
from starclust._geometry.grid import Grid

_ARCMIN_PER_RADIAN = u.rad.to(u.arcmin)
#: So many positions are projected at a time, which fit in the processor's cache. It affects
#: only the speed.
_PIECE = 2**13


def unit_vectors(lonlat: Floats) -> Floats:
    """Return the Cartesian directions (n, 3) of longitudes and latitudes (n, 2) in degrees."""
    # numpy vectorises the tangent, which makes it ten times as quick as the sine or the cosine.
    # With t = tan(a / 2),  cos a = 2 / (1 + t^2) - 1  and  sin a = 2 t / (1 + t^2).
    tangents = np.tan(np.multiply(np.transpose(lonlat), np.pi / 360, order="C"))
    scale = 2 / (1 + tangents**2)
    cos_lon, cos_lat = scale - 1
    sin_lon, sin_lat = scale * tangents
    return np.array([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]).T


def directions_to_lonlat(vectors: Floats) -> Floats:
    """Invert `unit_vectors`; the vectors may have any length."""
    x, y, z = vectors.T
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return np.array([lon % 360, lat]).T


@dataclass(frozen=True)
class Frame:
    """How plane coordinates relate to the catalogue's.

    On the sky the plane is the zenithal equal-area projection about `center`, in arcminutes, with
    north up and x rising to the west, as in an image. Otherwise it is the table's own x, y, z.

    Attributes
    ----------
    unit
        The unit of lengths in the plane.
    center
        ICRS right ascension and declination in degrees, or None off the sky.
    one_based
        Whether the plane is an image whose pixels count from 1.
    """

    unit: u.UnitBase
    center: tuple[float, float] | None = None
    one_based: bool = False

    @classmethod
    def around(cls, lonlat: Floats) -> "Frame":
        """Return the sky frame centred on the mean of some ICRS positions."""
        ra, dec = directions_to_lonlat(unit_vectors(lonlat).mean(axis=0)).round(6).tolist()
        return cls(u.arcmin, (ra, dec))

    @property
    def on_sky(self) -> bool:
        """Whether the plane is a projection of the sky."""
        return self.center is not None

    def _axes(self) -> Floats:
        """Return the directions of west, north and the centre, as rows."""
        assert self.center is not None
        ra, dec = self.center
        return unit_vectors(np.array([[ra - 90, 0], [ra, dec + 90], [ra, dec]]))

    def project(self, positions: Floats) -> Floats:
        """Return the plane coordinates of ICRS degrees, or of x, y, z, one to a row.

        A star at the angle a from the centre lies at the radius 2 sin(a / 2), the chord. That is
        its offset across the line of sight, sin a, times sqrt(2 / (1 + cos a)).
        """
        if not self.on_sky:
            return positions
        axes = self._axes()
        points = np.empty((len(positions), 2))
        for start in range(0, len(points), _PIECE):
            piece = slice(start, start + _PIECE)
            x, y, z = unit_vectors(positions[piece]).T
            # Unlike a matrix product, this rounds a position alike wherever it stands.
            west, north, ahead = (a * x + b * y + c * z for a, b, c in axes)
            stretch = _ARCMIN_PER_RADIAN * np.sqrt(2 / np.maximum(1 + ahead, 1e-15))
            points[piece, 0], points[piece, 1] = west * stretch, north * stretch
        return points

    def deproject(self, points: Floats) -> Floats:
        """Invert `project`."""
        if not self.on_sky:
            return points
        x, y = points.T / _ARCMIN_PER_RADIAN
        chord_squared = x**2 + y**2
        shrink = np.sqrt(1 - chord_squared / 4)  # sin a over the chord
        ahead = 1 - chord_squared / 2  # cos a
        directions = np.column_stack([x * shrink, y * shrink, ahead]) @ self._axes()
        return directions_to_lonlat(directions)

    def to_sky(self, points: Floats) -> SkyCoord:
        """Return plane points as ICRS coordinates."""
        return SkyCoord(*self.deproject(points).T, unit="deg")

    def length(self, value: float | u.Quantity, name: str) -> float:
        """Convert a length that the user gave for the option `name` to plane units."""
        quantity = u.Quantity(value)
        if quantity.unit.is_equivalent(self.unit):
            return float(quantity.to_value(self.unit))
        if quantity.unit == u.one and self.unit == u.pix:
            return float(quantity.value)
        if self.unit == u.one:
            raise InputError(f"The positions have no unit, so give {name} as a plain number.")
        raise InputError(
            f"{name} is {quantity}, but it needs a unit like that of the positions: "
            f"for example {quantity.value:g} {self.unit}."
        )

    def wcs(self, grid: Grid) -> WCS:
        """Return the world coordinate system of maps on a grid."""
        wcs = WCS(naxis=grid.ndim)
        wcs.pixel_shape = grid.shape[::-1]
        if self.on_sky:
            step = grid.pixel / 60  # in degrees
            wcs.wcs.ctype = "RA---ZEA", "DEC--ZEA"
            wcs.wcs.cunit = "deg", "deg"
            wcs.wcs.radesys = "ICRS"
            wcs.wcs.crval = self.center
            wcs.wcs.crpix = grid.to_pixel(np.zeros(2)) + 1
            wcs.wcs.cdelt = -step, step
            wcs.wcs.lonpole = 180  # the default differs for a centre exactly on the north pole
        else:
            wcs.wcs.ctype = ["X", "Y", "Z"][: grid.ndim]
            wcs.wcs.cunit = [self.unit] * grid.ndim
            wcs.wcs.crval = grid.to_plane(np.zeros(grid.ndim))
            wcs.wcs.crpix = [1] * grid.ndim
            wcs.wcs.cdelt = [grid.pixel] * grid.ndim
        wcs.wcs.set()
        return wcs
