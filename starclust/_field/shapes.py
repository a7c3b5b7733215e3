"""Turn the regions that users give into polygons in the plane."""

import operator
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any, Literal, TypeAlias

import astropy.units as u
import numpy as np
import regions
import shapely
from astropy.wcs import WCS
from shapely import affinity

from starclust._base import Floats, InputError
from starclust._field.frame import Frame
from starclust._geometry.polygons import Shape, polygonal
from starclust._io.files import reading, unpacked
from starclust._io.text.blocks import decode, read_all

RegionLike: TypeAlias = regions.Region | regions.Regions | str | os.PathLike[str]
Role: TypeAlias = Literal["source", "background"]

#: A circle becomes a polygon of four times this many sides, short in area by 1 part in 10,000.
#: Chosen by judgement.
_QUARTER_SEGMENTS = 64
#: What regions are cut out of, if none is included. It is larger than any field.
_EVERYWHERE = shapely.box(-1e12, -1e12, 1e12, 1e12)
_SET_OPERATIONS = {
    operator.and_: shapely.intersection,
    operator.or_: shapely.union,
    operator.xor: shapely.symmetric_difference,
}
#: A frame whose north is turned by less than this, as that of FK5 is, counts as aligned with ICRS.
#: Chosen by judgement.
_ALIGNED = 2 * u.arcsec

_ANNOTATIONS = (  # text is a kind of point
    regions.PointPixelRegion,
    regions.PointSkyRegion,
    regions.LinePixelRegion,
    regions.LineSkyRegion,
)
#: A ds9 shape without an area that the reader does not know, such as ``ruler(1,2,3,4)``.
_OTHER_ANNOTATION = re.compile(
    r"(?im)(?:^|(?<=;))[ \t]*(?:vector|ruler|compass|projection|segment|\w+ point)\b"
    r"(?:\{[^}\n]*\}|[^;\n])*"
)
#: What follows a shape: in ``circle(1,2,3) # background``, the ``# background``.
_PROPERTIES = re.compile(r"(?<=\S)[ \t]*#.*")
#: A bare ``background`` or ``source`` there. Quoted text is matched too, so as to be passed over.
_BARE_ROLE = re.compile(
    r"""(?i)\{[^}]*\}|"[^"]*"|'[^']*'|(?<![=\w])(?P<role>background|source)\b(?!\s*=)"""
)


def region_to_shape(region: RegionLike, frame: Frame, role: Role | None = None) -> Shape:
    """Return the area of a region, of several, or of a ds9 file, less any excluded regions.

    Parameters
    ----------
    region
        Regions, photutils apertures, or a ds9 file.
    frame
        The plane.
    role
        If some regions are flagged as background and some are not, which of them to take.
    """
    members = as_regions(region)
    # The numbers in a file are the table's coordinates, but the reader takes 1 from them.
    shift = int(isinstance(region, str | os.PathLike) and not frame.on_sky)
    for member in members:
        _check_kind(member, frame)
    included = [member for member in members if _is_included(member)]
    included = [member for member in included if _role(member) == role] or included
    kept = [_area(member, frame) for member in included]
    dropped = [_area(member, frame) for member in members if not _is_included(member)]
    shape = shapely.union_all(kept or [_EVERYWHERE]).difference(shapely.union_all(dropped))
    if shape.area == 0:
        raise InputError("The region covers no area.")
    return affinity.translate(polygonal(shape), shift, shift)


def is_bounded(shape: Shape) -> bool:
    """Whether a shape is finite, unlike one that was given only by what it excludes."""
    return bool(shape.area < _EVERYWHERE.area / 2)


def as_regions(given: Any) -> list[Any]:
    """List the regions in a file, a collection or an aperture, without mere annotations."""
    if isinstance(given, str | os.PathLike):
        return _read_ds9(Path(given).expanduser())
    if isinstance(given, regions.Regions | list | tuple):
        members = [member for item in given for member in as_regions(item)]
        return [member for member in members if not isinstance(member, _ANNOTATIONS)] or members
    apertures = sys.modules.get("photutils.aperture")  # whoever has an aperture has imported it
    if apertures and isinstance(given, apertures.Aperture):
        return as_regions(apertures.aperture_to_region(given))
    return [given]


def _read_ds9(path: Path) -> list[regions.Region]:
    if not path.is_file():
        raise InputError(f"There is no region file {str(path)!r}.")
    with reading(path), unpacked(path) as stream:
        text = _OTHER_ANNOTATION.sub("", decode(read_all(stream)))
    # ds9 writes these two properties as bare words, which the reader would pass over.
    text = _PROPERTIES.sub(lambda found: _BARE_ROLE.sub(_spell_out, found[0]), text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # the reader warns of shapes that it leaves out
            found = regions.Regions.parse(text, format="ds9")
    except (ValueError, TypeError, KeyError, IndexError, Warning) as error:
        raise InputError(
            f"{path} is not a ds9 region file that can be used whole ({error}). Save it from ds9 "
            "in icrs, fk5, galactic or image coordinates."
        ) from error
    if areas := [region for region in found if not isinstance(region, _ANNOTATIONS)]:
        return areas
    raise InputError(f"{path} holds no regions with an area.")


def _spell_out(word: re.Match[str]) -> str:
    """Turn ``source`` into ``source=1`` and ``background`` into ``source=0``."""
    return word[0] if word["role"] is None else f"source={int(word['role'].lower() == 'source')}"


def _role(region: regions.Region) -> Role:
    is_background = region.meta.get("background", False) or not region.meta.get("source", True)
    return "background" if is_background else "source"


def _check_kind(region: object, frame: Frame) -> None:
    if not isinstance(region, regions.Region):
        raise InputError(
            f"Expected a region, an aperture or a ds9 file, not {type(region).__name__}."
        )
    if isinstance(region, regions.SkyRegion) != frame.on_sky:
        raise InputError(
            "The stars have sky positions, so the region must be a sky region."
            if frame.on_sky
            else "The stars have x, y positions, so the region must be a pixel region in them."
        )


def _is_compound(region: regions.Region) -> bool:
    return isinstance(region, regions.CompoundPixelRegion | regions.CompoundSkyRegion)


def _is_included(region: regions.Region) -> bool:
    return bool(region.meta.get("include", True))


def _area(region: regions.Region, frame: Frame) -> Shape:
    """Return the area of one region, whatever its own include flag says."""
    if _is_compound(region):
        operands = [
            _area(part, frame) if _is_included(part) else _EVERYWHERE - _area(part, frame)
            for part in (region.region1, region.region2)
        ]
        return _SET_OPERATIONS[region.operator](*operands)
    if isinstance(region, regions.PixelRegion):
        return _pixel_area(region)
    wcs = _own_projection(region)
    flat = _pixel_area(_turned_to_icrs(region).to_pixel(wcs))

    def to_plane(pixels: Floats) -> Floats:
        return frame.project(wcs.wcs_pix2world(pixels, 0))

    dense = shapely.segmentize(flat, flat.length / (4 * _QUARTER_SEGMENTS))
    return polygonal(shapely.transform(dense, to_plane))


def _turned_to_icrs(region: regions.SkyRegion) -> regions.SkyRegion:
    """Restate the angle of a box or an ellipse, which ds9 counts from the axes of its own frame."""
    if not hasattr(region, "angle"):
        return region
    center = region.center.icrs
    north = region.center.directional_offset_by(0 * u.deg, 1 * u.arcsec).icrs
    turn = center.position_angle(north).wrap_at(180 * u.deg)
    return region.copy(center=center, angle=region.angle + turn) if abs(turn) > _ALIGNED else region


def _own_projection(region: regions.SkyRegion) -> WCS:
    """Return a projection that keeps a region's shape: great circles, or distances from it."""
    is_polygon = isinstance(region, regions.PolygonSkyRegion)
    if not is_polygon and not hasattr(region, "center"):
        raise InputError(f"A {type(region).__name__} has no area.")
    anchor = (region.vertices if is_polygon else region.center).icrs
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ("RA---TAN", "DEC--TAN") if is_polygon else ("RA---ARC", "DEC--ARC")
    wcs.wcs.crval = Frame.around(np.column_stack([anchor.ra.deg, anchor.dec.deg])).center
    wcs.wcs.cdelt = -1 / 3600, 1 / 3600
    return wcs


def _pixel_area(region: regions.PixelRegion) -> Shape:
    if isinstance(region, regions.PolygonPixelRegion):
        return polygonal(shapely.Polygon(np.column_stack(region.vertices.xy)))
    if hasattr(region, "inner_radius") or hasattr(region, "inner_width"):
        return _centered(region, "outer_") - _centered(region, "inner_")
    if hasattr(region, "radius") or hasattr(region, "width"):
        return _centered(region, "")
    raise InputError(f"A {type(region).__name__} has no area.")


def _centered(region: regions.PixelRegion, side: str) -> Shape:
    """Return a circle, ellipse or rectangle, or the inner or outer one of an annulus."""
    if isinstance(region, regions.RectanglePixelRegion | regions.RectangleAnnulusPixelRegion):
        shape = shapely.box(-0.5, -0.5, 0.5, 0.5)
    else:
        shape = shapely.Point(0, 0).buffer(0.5, quad_segs=_QUARTER_SEGMENTS)
    if hasattr(region, side + "radius"):
        width = height = 2 * getattr(region, side + "radius")
        angle = 0.0
    else:
        width, height = getattr(region, side + "width"), getattr(region, side + "height")
        angle = region.angle.to_value("deg")
    shape = affinity.rotate(affinity.scale(shape, width, height), angle, origin=(0, 0))
    return affinity.translate(shape, *region.center.xy)
