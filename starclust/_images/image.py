"""From an image to the catalogue of its stars, the area that it covers, and its picture."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import Column, Table
from astropy.wcs.utils import proj_plane_pixel_area
from scipy import ndimage

from starclust._base import Bools, Floats, InputError, StarclustWarning, progress, warn
from starclust._catalog import Catalog, load_catalog
from starclust._catalog.positions.pixels import ImageLike
from starclust._field import Field, Frame, make_field
from starclust._geometry.grid import Grid, block_sum
from starclust._geometry.polygons import Shape, contour, polygonal
from starclust._images.chips import Chip, read_chips
from starclust._images.stars import ChipStars, find_stars
from starclust._images.width import NARROWEST, measure_fwhm
from starclust._io.hdus import Part
from starclust._io.wcs import pixels_to_sky, sky_to_pixels

#: Noise reaches this many sigma about once in three million pixels.
THRESHOLD = 5.0
#: A picture has at most this many pixels a side, which is more than a page shows.
_PICTURE_SIDE = 1200
#: The outline of a chip is projected at points this many pixels apart. Chosen by judgement.
_OUTLINE_STEP = 32
_COLUMNS = {
    "ra": (u.deg, "Right ascension (ICRS)"),
    "dec": (u.deg, "Declination (ICRS)"),
    "x": (u.pix, "Column in the image, counted from 0"),
    "y": (u.pix, "Row in the image, counted from 0"),
    "hdu": (None, "Number of the image in the FITS file"),
    "flux": (None, "Sum of the pixels near the peak, less the sky; NaN if saturated"),
    "snr": (None, "Height of the star over its error; infinite if saturated"),
    "saturated": (None, "Whether the core is flat or blank"),
}


@dataclass(frozen=True, eq=False)
class Picture:
    """A reduced copy of an image on a grid in the plane, NaN where it is blank."""

    data: Floats
    grid: Grid


@dataclass(frozen=True, eq=False)
class Image:
    """The stars of an image. `area` is where they could be found, in the plane of `frame`."""

    catalog: Catalog
    frame: Frame
    area: Shape
    record: dict[str, Any]
    _chips: list[Chip]

    def field(self, footprint: Any = None, merge_radius: Any = None) -> Field:
        """Return the field of the stars, within any further `footprint`."""
        whole = make_field(self.catalog, self.area, self.frame, merge_radius)
        if footprint is None:
            return whole
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StarclustWarning)  # the edges of an image are known
            given = make_field(self.catalog, footprint, self.frame).footprint
            return whole.remake(self.catalog, polygonal(given & self.area))

    def picture(self, footprint: Shape) -> Picture:
        """Resample the image around a footprint, with the sky of every chip at zero."""
        low, high = np.reshape(footprint.bounds, (2, 2))
        side = min(_pixel_side(chip) for chip in self._chips)
        grid = Grid.covering(low, high, max(side, (high - low).max() / _PICTURE_SIDE), margin=0)
        data = np.full(grid.shape, np.nan, dtype=np.float32)
        for chip in self._chips:
            data = np.where(np.isnan(data), _resampled(chip, self.frame, grid, low, high), data)
        return Picture(data, grid)


def _resampled(chip: Chip, frame: Frame, grid: Grid, low: Floats, high: Floats) -> Floats:
    """Return a chip, less its median, on a grid that covers the box from `low` to `high`."""
    # Bin the chip to about the pixels of the grid.
    factor = max(1, round(grid.pixel / _pixel_side(chip)))
    is_known = np.isfinite(chip.data)
    total = block_sum(np.where(is_known, chip.data, 0), factor)
    count = block_sum(is_known.astype(np.float32), factor)
    reduced = np.where(count > 0, total / np.maximum(count, 1), np.nan)

    # The WCS is slow, so it is evaluated on a coarse mesh and interpolated.
    mesh = Grid.covering(low, high, 8 * grid.pixel)
    points = np.stack(np.meshgrid(*mesh.axes), axis=-1).reshape(-1, 2)
    pixels = points.T if chip.wcs is None else sky_to_pixels(chip.wcs, frame.to_sky(points))
    x, y = (mesh.interpolate(axis.reshape(mesh.shape), grid) for axis in pixels)

    # Look up the binned chip. A point that the WCS cannot place is put outside it.
    at = (np.nan_to_num([y, x], nan=-factor) + 0.5) / factor - 0.5
    values = ndimage.map_coordinates(reduced, at, order=0, mode="grid-constant", cval=np.nan)
    return values - np.nanmedian(reduced)


def load_image(
    source: Any,
    *,
    hdu: Part = None,
    wcs: ImageLike | None = None,
    where: str | None = None,
    fwhm: float | u.Quantity | None = None,
    threshold: float | None = None,
) -> Image:
    """Find the stars in a FITS image, HDU or `~astropy.nddata.NDData`, as `find_clusters` says."""
    threshold = THRESHOLD if threshold is None else threshold
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < threshold < np.inf:
        raise InputError(
            f"star_threshold (--star-threshold) must be a positive number, not {threshold!r}."
        )
    chips, name = read_chips(source, hdu, wcs)
    widths = _widths(chips, fwhm, name or "the image")
    work = progress(zip(chips, widths, strict=True), "Finding stars", len(chips))
    found = [find_stars(chip.data, width, threshold) for chip, width in work]
    frame = _frame(chips)

    # Join the chips. Where they overlap, the first counts.
    area, parts, n_twice = shapely.Polygon(), [], 0
    for chip, stars in zip(chips, found, strict=True):
        pixels = np.column_stack([stars.columns["x"], stars.columns["y"]])
        positions = _positions(chip, pixels)
        is_new = ~shapely.intersects_xy(area, *frame.project(positions).T)
        columns = {**stars.columns, "hdu": np.full(len(pixels), chip.hdu, dtype=np.int16)}
        if frame.on_sky:
            columns["ra"], columns["dec"] = positions.T
        parts.append({key: values[is_new] for key, values in columns.items()})
        n_twice += np.count_nonzero(~is_new)
        area = polygonal(area | _valid_area(chip, stars, frame))
    if n_twice:
        warn(
            f"The images in {name or 'the file'} overlap. Each place is taken from the first that "
            f"shows it, which leaves out {n_twice:,} detections; choose one with hdu (--hdu)."
        )
    table = _table(parts)
    if not len(table):
        raise InputError(
            f"No star in {name or 'the image'} reaches {threshold:g} sigma. Lower star_threshold "
            "(--star-threshold), or set fwhm (--fwhm)."
        )
    record = {
        "hdus": [chip.hdu for chip in chips],
        "shape": chips[0].data.shape,
        "fwhm": round(widths[0], 2) * u.pix,
        "star_threshold": float(threshold),
        "n_saturated": int(table["saturated"].sum()),
    }
    columns, system = (("ra", "dec"), "icrs") if frame.on_sky else (("x", "y"), "plane")
    catalog = load_catalog(table, columns=columns, frame=system, where=where)
    return Image(replace(catalog, name=name), frame, area, record, chips)


def _widths(chips: list[Chip], fwhm: float | u.Quantity | None, name: str) -> list[float]:
    """Return the FWHM of the stars in the pixels of each chip."""
    if fwhm is not None:
        return [_given_width(fwhm, chip) for chip in chips]
    measured = []
    for chip in chips:
        if (width := measure_fwhm(chip.data)) is not None:
            measured.append(width * _pixel_side(chip))
    if not measured:
        raise InputError(
            f"No star in {name} is bright enough to measure its width. If it is an image of "
            "stars, set fwhm (--fwhm); a map of dust or depth belongs in template (--template)."
        )
    return [max(float(np.median(measured)) / _pixel_side(chip), NARROWEST) for chip in chips]


def _given_width(fwhm: Any, chip: Chip) -> float:
    width = u.Quantity(fwhm) if isinstance(fwhm, Real | u.Quantity) else np.nan * u.one
    if chip.wcs is not None and width.unit.is_equivalent(u.arcmin):
        width = width / (_pixel_side(chip) * u.arcmin) << u.one
    largest = min(chip.data.shape) / 4
    if width.unit not in (u.one, u.pix) or not width.isscalar or not 1 <= width.value <= largest:
        raise InputError(
            f"fwhm (--fwhm) must be from 1 to {largest:g} pixels, or such an angle in an image "
            f"with a WCS, not {fwhm}."
        )
    return float(width.value)


def _pixel_side(chip: Chip) -> float:
    """Return the side of a pixel in plane units."""
    return 1.0 if chip.wcs is None else float(60 * np.sqrt(proj_plane_pixel_area(chip.wcs)))


def _positions(chip: Chip, pixels: Floats) -> Floats:
    """Return the ICRS degrees of some pixels, or the pixels themselves without a WCS."""
    if chip.wcs is None or not len(pixels):
        return pixels
    sky = pixels_to_sky(chip.wcs, *pixels.T)
    return np.column_stack([sky.ra.deg, sky.dec.deg])


def _frame(chips: list[Chip]) -> Frame:
    if chips[0].wcs is None:
        return Frame(u.pix)
    centers = [_positions(chip, (np.array([chip.data.shape[::-1]]) - 1) / 2) for chip in chips]
    return Frame.around(np.concatenate(centers))


def _valid_area(chip: Chip, stars: ChipStars, frame: Frame) -> Shape:
    """Return the observed area of a chip, in the plane.

    Blank areas and saturated cores are left out if they are larger than the mean area per star.
    """
    height, width = chip.data.shape
    area = shapely.box(-0.5, -0.5, width - 0.5, height - 0.5)
    gaps, _ = ndimage.label(stars.is_hidden)
    pixels_per_star = np.sum(~stars.is_hidden) / max(len(stars.columns["x"]), 1)
    is_hole: Bools = stars.is_hidden & (np.bincount(gaps.ravel()) > pixels_per_star)[gaps]
    if is_hole.any():
        grid = Grid((-1.5, -1.5), 1.0, (height + 2, width + 2))
        holes = contour(np.pad(is_hole, 1).astype(np.float32), 0.5, grid)
        area = polygonal(area - shapely.union_all(holes)).simplify(0.75)
    bent = shapely.transform(
        shapely.segmentize(area, _OUTLINE_STEP), lambda xy: frame.project(_positions(chip, xy))
    )
    return polygonal(bent)


def _table(parts: list[dict[str, np.ndarray]]) -> Table:
    return Table(
        [
            Column(np.concatenate([part[key] for part in parts]), key, unit=unit, description=text)
            for key, (unit, text) in _COLUMNS.items()
            if key in parts[0]
        ]
    )
