"""Read the celestial WCS of an image, mend what writers are known to get wrong, and check it.

wcslib accepts nearly any header: it takes a missing pixel scale for a degree, and SCAMP's
distortions for a move of the reference point. The stars then land far from where they are, with no
error. Paper II is Calabretta & Greisen (2002), which defines these keywords.
"""

import re
from typing import Any

import numpy as np
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    Supergalactic,
    angular_separation,
)
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from starclust._base import Floats, InputError

#: The projections of telescopes, whose reference point is the optical axis or close to it.
_OPTICAL = ("TAN", "TPV", "TNX", "ZPN", "ZPX", "SIN")
#: Projections in which the first plane coordinate is the native longitude (Paper II, 5.2).
_CYLINDRICAL = ("CAR", "CEA", "MER")
#: In degrees, chosen by judgement: how far the reference pixel may be from the reference point,
#: which distortions move by arcseconds; and how far the middle of an image may be, where a tangent
#: plane has doubled the radial scale.
_LARGEST_SHIFT, _FARTHEST_MIDDLE = 1.0, 45.0


class ImplausibleWCS(InputError):
    """A WCS can be read, but cannot be that of its image; `reason` says why."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"The WCS of {self.args[0]} cannot be right: {self.reason}. Repair its header."


def sky_wcs(header: fits.Header, hdus: list[Any] | None, name: str) -> WCS | None:
    """Return the celestial WCS of an image, with its distortions, or None if it states none."""
    tables = hdus if isinstance(hdus, fits.HDUList) else None
    try:
        header = mended(header)
        wcs = WCS(header, tables, naxis=2 if header.get("NAXIS", 2) > 2 else None)
        wcs = wcs if wcs.naxis == 2 else wcs.sub(2)
        if not wcs.has_celestial:
            return None
        _frame_of(wcs)
    except (ValueError, KeyError, MemoryError) as error:  # wcslib raises any of these
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"The WCS of {name} cannot be used: {reason}. Repair it, or remove its CTYPE keywords."
        ) from error
    check_wcs(wcs, header, name)
    return wcs


def mended(header: fits.Header) -> fits.Header:
    """Return a copy of a header that wcslib reads as its writer meant it."""
    header = header.copy()
    types = [str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    projections = {kind[5:8] for kind in types}
    latitudes = [k for k, kind in enumerate(types) if kind[:4] == "DEC-" or kind[1:4] == "LAT"]
    if len(latitudes) == 1 and projections == {"TAN"}:
        _name_scamp_distortions(header, types, latitudes[0])
    elif len(latitudes) == 1 and projections <= {*_CYLINDRICAL}:
        _center_cylinder(header, latitudes[0])
    return header


def _name_scamp_distortions(header: fits.Header, types: list[str], latitude: int) -> None:
    """Turn TAN into TPV if its PV keywords are SCAMP's polynomial, as in PV1_1 = PV2_1 = 1.0001.

    TAN itself has no parameter on the latitude axis. astropy makes this change only for polynomials
    with a term PVi_5 or higher. Beside SIP, the polynomial repeats that distortion and is dropped.
    """
    if not header[f"PV{latitude + 1}_*"]:
        return
    for keyword in ("LONPOLE", "LATPOLE"):  # wcslib writes these to suit its misreading
        header.remove(keyword, ignore_missing=True)
    if all(kind.endswith("-SIP") for kind in types):
        del header["PV?_*"]
        return
    for axis, kind in enumerate(types, start=1):
        header[f"CTYPE{axis}"] = kind[:5] + "TPV"
        header.setdefault(f"PV{axis}_1", 1.0)


def _center_cylinder(header: fits.Header, latitude: int) -> None:
    """Move the reference point along the equator, if the image runs past 180 degrees from it.

    An example is a cut-out at l = 184 from a map of the Galactic plane with CRVAL1 = 0. wcslib
    looks for that longitude at -176, and so off the image.
    """
    longitude = 1 - latitude
    size = np.array([header.get(f"NAXIS{axis}", 0) for axis in (1, 2)])
    if not size.all() or header.get(f"CRVAL{latitude + 1}", 0) != 0:
        return
    try:
        linear = WCS(header, naxis=2)
    except ValueError:  # the caller reads the header too, and reports the fault
        return
    scale = linear.pixel_scale_matrix
    middle = scale[longitude] @ ((size + 1) / 2 - linear.wcs.crpix)
    half_width = np.abs(scale[longitude]) @ (size - 1) / 2
    if abs(middle) + half_width <= 180:
        return
    header[f"CRVAL{longitude + 1}"] = (linear.wcs.crval[longitude] + middle) % 360
    moved = linear.wcs.crpix + np.linalg.inv(scale)[:, longitude] * middle
    header["CRPIX1"], header["CRPIX2"] = moved


def check_wcs(wcs: WCS, header: fits.Header | None, name: str) -> None:
    """Raise `ImplausibleWCS` if a WCS lacks a keyword, or strays from its own reference point."""
    is_optical = wcs.wcs.ctype[0][5:8] in _OPTICAL
    # A plate solution of the Digitized Sky Survey has keywords of its own.
    if header is not None and "PLTRAH" not in header and header.get("WCSAXES", 2) == 2:
        for axis in (1, 2):
            scale = re.compile(rf"CDELT{axis}|(CD|PC)({axis}_\d|00{axis}00\d)")
            if not any(header[key] for key in header if scale.fullmatch(key)):
                raise ImplausibleWCS(name, f"it has no pixel scale (CDELT{axis} or CD{axis}_j)")
            if is_optical and f"CRVAL{axis}" not in header:
                raise ImplausibleWCS(name, f"it has no reference point (CRVAL{axis})")
    if not is_optical:
        return
    # Far from the image a distortion means nothing, so the reference pixel is tested only near it.
    reference = wcs.wcs.crpix - 1
    size = np.array(wcs.pixel_shape[:2] if wcs.pixel_shape else 2 * np.abs(reference) + 1)
    middle = (size - 1) / 2
    tests = [("the middle of the image", middle, _FARTHEST_MIDDLE)]
    if (np.abs(reference - middle) <= size).all():
        tests.append(("its reference pixel", reference, _LARGEST_SHIFT))
    lon, lat = wcs.wcs.lng, wcs.wcs.lat
    for what, pixel, limit in tests:
        place = np.radians(wcs.all_pix2world([pixel], 0)[0])
        origin = np.radians(wcs.wcs.crval)
        apart = np.degrees(angular_separation(place[lon], place[lat], origin[lon], origin[lat]))
        if not apart <= limit:
            where = f"{apart:.0f} deg from its reference point" if apart > 0 else "off the sky"
            raise ImplausibleWCS(name, f"it puts {what} {where} (see CRVAL, CRPIX and any PV)")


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
