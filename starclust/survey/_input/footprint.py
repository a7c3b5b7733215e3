"""The observed area of a survey, when the user gives it: a MOC, a mask image, or regions."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
import regions
import shapely

from starclust._base import Bools, Floats, InputError
from starclust._field import Frame, Mask, as_mask, as_regions, region_to_shape
from starclust._geometry.polygons import Shape, polygonal
from starclust.survey._tiling.tiles import reproject

Footprint: TypeAlias = Mask

#: In arcminutes: the projected distance of a point 120 degrees from the centre.
_FARTHEST_REGION = (np.sqrt(3) * u.rad).to_value(u.arcmin)


@dataclass(frozen=True)
class _Polygons(Mask):
    """Regions, in a projection about their middle."""

    shape: Shape
    frame: Frame

    def contains(self, positions: Floats) -> Bools:
        return shapely.intersects_xy(self.shape, *self.frame.project(positions).T)

    def within(self, window: Shape, frame: Frame, points: Floats) -> Shape:
        part = polygonal(self.shape & reproject(window, frame, self.frame))
        return reproject(part, self.frame, frame)

    def __bytes__(self) -> bytes:
        return repr(self.frame.center).encode() + self.shape.wkb


def as_footprint(given: Any) -> Footprint:
    """Return the footprint for a MOC, a mask image, sky regions or apertures, or a file."""
    mask = as_mask(given)
    if mask is not None and mask.on_sky:
        return mask
    members = as_regions(given) if mask is None else []
    if not members or not all(isinstance(member, regions.SkyRegion) for member in members):
        raise InputError(
            "The footprint of a survey must be a MOC, a mask image with a WCS, sky regions, or a "
            "file of one of these."
        )
    frame = Frame.around(np.concatenate([_anchors(member) for member in members]))
    shape = region_to_shape(members, frame)
    if np.hypot(*shapely.get_coordinates(shape).T).max() > _FARTHEST_REGION:
        raise InputError("The regions span most of the sky. Give such a footprint as a MOC.")
    return _Polygons(shape, frame)


def _anchors(region: regions.SkyRegion) -> Floats:
    """Return the ICRS position of a region, or of each part of a compound one."""
    if isinstance(region, regions.CompoundSkyRegion):
        return np.concatenate([_anchors(region.region1), _anchors(region.region2)])
    name = next(name for name in ("center", "vertices", "start") if hasattr(region, name))
    anchor = getattr(region, name).icrs
    return np.array([Frame.around(np.column_stack([anchor.ra.deg, anchor.dec.deg])).center])
