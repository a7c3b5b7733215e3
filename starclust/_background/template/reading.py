"""Maps of some quantity over the field: FITS images and HEALPix maps."""

from dataclasses import dataclass
from typing import Any, Protocol

import astropy.units as u
import numpy as np
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_area

from starclust._base import Floats, InputError, Ints
from starclust._field import Frame
from starclust._io.hdus import Part, extent, is_named, plane_of, sky_to_pixels, sky_wcs
from starclust._vocabulary.frames import FrameLike, parse_frame

FRAME_OPTION = "template_frame (--template-frame)"
#: What HEALPix writes for a pixel without data.
_UNSEEN = -1.6375e30
#: The frames of the HEALPix keyword COORDSYS, by its first three letters.
_COORDSYS = {
    **dict.fromkeys(["G", "GAL"], "galactic"),
    **dict.fromkeys(["C", "CEL", "Q", "EQU"], "icrs"),
    **dict.fromkeys(["E", "ECL"], "barycentricmeanecliptic"),
}


class Map(Protocol):
    """Values in pixels. The first of a point's `neighbors` is the pixel that holds it."""

    def pixel_side(self, frame: Frame) -> float:
        """Return the side of a pixel in plane units."""

    def neighbors(self, frame: Frame, points: Floats) -> tuple[Floats, Floats]:
        """Return values, NaN if blank, and weights that interpolate them; a column a point."""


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
        """Return values, NaN if blank, and weights that interpolate them; a column a point."""
        if self.wcs is None:
            at = (points - frame.one_based).T
        else:
            at = sky_to_pixels(self.wcs, frame.to_sky(points))
        at = np.clip(np.nan_to_num(at, nan=-2), -2, max(self.data.shape) + 1)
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
        """Return values, NaN if blank, and weights that interpolate them; a column a point."""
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


def _blanked(values: Floats) -> Floats:
    return np.where(np.isfinite(values) & (np.abs(values / _UNSEEN - 1) > 1e-5), values, np.nan)


def _require_sky(frame: Frame, name: str) -> None:
    if not frame.on_sky:
        raise InputError(
            f"The template {name} is a map of the sky, but the stars have no sky positions. If "
            "they are the pixels of an image, give it as wcs (--wcs)."
        )


def read_map(hdus: list[Any], part: Part, frame: FrameLike, name: str) -> Map:
    """Return the first map in some HDUs, or that of the HDU or HEALPix column named by `part`."""
    for index, hdu in enumerate(hdus):
        header = fits.Header(hdus[0].header)
        header.update(hdu.header)  # the keywords of a table may stand in the primary header
        is_table = not hdu.is_image
        names = hdu.columns.names if is_table else []
        column = next((n for n in names if n.upper() == str(part).upper()), None)
        if not (part is None or column or is_named(hdu, index, part)):
            continue
        is_healpix = {"NSIDE", "ORDERING", "PIXTYPE"} & set(header)
        if is_healpix and (is_table or len(extent(hdu)) == 1):
            return _healpix(hdu, header, column, frame, name)
        if extent(hdu):
            return _image(hdu, hdus, frame, name)
    raise InputError(
        f"The template {name} holds neither an image nor a HEALPix map with NSIDE and ORDERING."
        if part is None
        else f"The template {name} has no map in an HDU or column {part!r}. Check the brackets."
    )


def _image(hdu: Any, hdus: list[Any], frame: FrameLike, name: str) -> ImageMap:
    data, wcs = plane_of(hdu, name), sky_wcs(hdu.header, hdus, name)
    if frame is not None:
        raise InputError(
            f"{FRAME_OPTION} is for HEALPix maps. {name} is an image, which is placed by its WCS."
        )
    return ImageMap(data, wcs, name)


def _healpix(
    hdu: Any, header: fits.Header, column: str | None, frame: FrameLike, name: str
) -> HealpixMap:
    order = str(header.get("ORDERING", {True: "NEST", False: "RING"}.get(header.get("NESTED"))))
    order = order.strip().upper()
    if order == "NUNIQ" or str(header.get("PIXTYPE")).upper() == "HEALSPARSE":
        raise InputError(
            f"The template {name} is a multi-order or HealSparse map. Save it as a HEALPix map "
            "of one resolution, full or partial."
        )
    if order not in ("RING", "NEST", "NESTED"):
        raise InputError(
            f"The template {name} does not state the order of its pixels. Set the keyword "
            "ORDERING in its header to RING or NESTED."
        )
    values, pixels = (hdu.data, None) if hdu.is_image else _columns(hdu, header, column, name)
    values = values.reshape(-1)
    nside = header.get("NSIDE", 0 if pixels is not None else round((len(values) / 12) ** 0.5))
    if not isinstance(nside, int) or not 0 < nside < 2**30 or nside & (nside - 1):
        raise InputError(f"The template {name} needs the keyword NSIDE, with a power of 2.")
    if pixels is None and len(values) == header.get("LASTPIX", -1) - header.get("FIRSTPIX", 0) + 1:
        is_whole = len(values) == 12 * nside**2
        pixels = None if is_whole else header.get("FIRSTPIX", 0) + np.arange(len(values))
    if pixels is None:
        fits_nside = len(values) == 12 * nside**2
    else:
        fits_nside = 0 < len(pixels) == len(values) and 0 <= pixels.min() <= pixels.max()
        fits_nside = fits_nside and pixels.max() < 12 * nside**2
    if not fits_nside:
        raise InputError(
            f"The {len(values):,} pixels of the template {name} do not fit its NSIDE of {nside}. "
            "A partial map needs their numbers in a column PIXEL."
        )
    if pixels is not None:
        rising = np.argsort(pixels, kind="stable")
        values, pixels = values[rising], pixels[rising]
    blank = header.get("BAD_DATA")
    if isinstance(blank, int | float) and abs(blank / _UNSEEN - 1) > 1e-5:
        values = np.where(np.isclose(values, blank, atol=0), np.nan, values)
    order = "ring" if order == "RING" else "nested"
    return HealpixMap(values, pixels, nside, order, _frame(header, frame, name), name)


def _columns(
    hdu: Any, header: fits.Header, column: str | None, name: str
) -> tuple[np.ndarray, Ints | None]:
    """Return the values of a HEALPix table, and the numbers of its pixels if it lists them."""
    first, *others = hdu.columns.names
    is_partial = str(header.get("INDXSCHM")).upper() == "EXPLICIT" or first.upper() == "PIXEL"
    column = column or (others[0] if is_partial and others else first)
    values = hdu.data[column]
    if values.dtype.kind not in "biuf" or (is_partial and column == first):
        raise InputError(
            f"The column {column} of the template {name} is not a map. Name one that is, as in "
            f"{name}[EBV]."
        )
    if (null := hdu.columns[column].null) is not None and values.dtype.kind in "iu":
        values = np.where(values == null, np.nan, values)
    return values, hdu.data[first].astype(np.int64).reshape(-1) if is_partial else None


def _frame(header: fits.Header, given: FrameLike, name: str) -> BaseCoordinateFrame:
    if given is not None:
        return parse_frame(given)
    for keyword in ("COORDSYS", "FRAME", "RADESYS"):
        stated = str(header.get(keyword, "")).strip()
        try:
            return parse_frame(_COORDSYS.get(stated.upper()[:3], stated))
        except InputError:
            continue
    raise InputError(
        f"The template {name} does not state its frame (the keyword COORDSYS). Set {FRAME_OPTION} "
        "to galactic, icrs or ecliptic."
    )
