"""A map that the background may depend on, laid over any field."""

import os
import warnings
import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from astropy.io import fits
from scipy import ndimage

from starclust._background.template.maps import Map
from starclust._background.template.reading import read_map
from starclust._base import Bools, Floats, InputError, StarclustWarning, warn
from starclust._field import Field, Frame
from starclust._geometry.grid import Grid, block_sum
from starclust._geometry.polygons import Shape, contour, polygonal
from starclust._io.hdus import HDU_TYPES, Part, opened, split_name
from starclust._vocabulary.frames import FrameLike

#: A map finer than the field's pixels is averaged over them, from up to this many samples in all,
#: which are taken in pieces of the second number. Both bound time and memory, by judgement.
_MOST_SAMPLES = 2**20
_PIECE = 2**15
#: A value may be wild if it lies this many times the range of the middle 90% beyond that range.
#: That takes 18 sigma of a Gaussian, and 3.4 sigma of a log-normal map whose values span 1:27.
_FENCE = 5


@dataclass(frozen=True)
class _File:
    """Where a map is stored. A change in `stamp` makes it another map."""

    path: Path
    part: Part
    stamp: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Template:
    """An open map. One from a file pickles as its name, and each process reads it once."""

    name: str
    _source: _File | Map
    _frame: FrameLike = None

    @classmethod
    def open(cls, source: Any, frame: FrameLike = None) -> "Template":
        """Read and check a FITS file, HDU or HDUList; `frame` is that of a HEALPix map."""
        if isinstance(source, str | os.PathLike):
            path, part = split_name(source)
            status = path.stat() if os.access(path, os.R_OK) else None
            stamp = (status.st_size, status.st_mtime_ns) if status else (0, 0)
            template = cls(Path(source).name, _File(path.absolute(), part, stamp), frame)
            notes = _load(template)[1]
        elif isinstance(source, (fits.HDUList, *HDU_TYPES)):
            with opened(source, "the template") as hdus:
                found, notes = read_map(hdus, None, frame, "(in memory)")
            template = cls("(in memory)", found, frame)
        else:
            raise InputError(
                f"template must be a FITS file, HDU or HDUList, not {type(source).__name__}. Put "
                "an array in an HDU, as in fits.ImageHDU(data, wcs.to_header())."
            )
        for note in notes:
            warn(note)
        return template

    def _map(self) -> Map:
        return _load(self)[0] if isinstance(self._source, _File) else self._source

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        return self._source, repr(self._frame)

    def fingerprint(self) -> str:
        """Return text that changes when the map does, by which to resume work."""
        if isinstance(self._source, _File):
            return repr(self._identity())
        parts = (
            np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode()
            for part in vars(self._source).values()
        )
        return repr([zlib.crc32(part) for part in parts])

    def observed(self, field: Field) -> Shape:
        """Return the part of a field's footprint in which the map is not blank; it may be empty."""
        if field.ndim != 2:
            raise InputError("A template is a map of two dimensions. Set ndim (--ndim) to 2.")
        grid, nearest, _ = _samples(self, field.frame, field.grid)
        is_known = np.isfinite(nearest)
        has_blank = block_sum(1.0 * ~is_known, round(field.grid.pixel / grid.pixel)) > 0
        # The edges of a field, and of a map that was cut to it, differ by a pixel.
        is_inner = ndimage.minimum_filter(field.coverage, 3) > 0.5
        if is_inner.any() and not has_blank[is_inner].any():
            return field.footprint
        known = shapely.MultiPolygon(shapely.get_parts(contour(1.0 * is_known, 0.5, grid)).tolist())
        # Half a sample is how well the edge is known; within it, the stairs are straightened.
        return polygonal(field.footprint & polygonal(known.simplify(grid.pixel / 2)))

    def restrict(self, field: Field) -> Field:
        """Return a field without the parts where the map is blank, or that it does not reach."""
        shape = self.observed(field)
        if shape.area >= field.footprint.area * (1 - 1e-9):
            return field
        inside = shapely.intersects_xy(shape, *field.points.T)
        if not inside.any():
            raise InputError(
                f"The template {self.name} misses the field{_place(field.frame)}, or is blank "
                "there. Check that it is the right map; the frame of a HEALPix map can be set "
                "with template_frame (--template-frame)."
            )
        if lost := np.count_nonzero(~inside[field.star_of_row]):
            share = 1 - shape.area / field.footprint.area
            warn(
                f"The template {self.name} is blank over {share:.1%} of the field, which is taken "
                f"as not observed; {lost:,} stars are set aside."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StarclustWarning)  # `field` has given them all
            return field.remake(field.catalog, shape)

    def sample(self, field: Field) -> dict[str, Floats]:
        """Return the ways to read the map on a field's grid, with blanks filled from beside them.

        Dust varies smoothly from pixel to pixel, but depth jumps. An extreme value may be real,
        or a failure of the map. Only the stars can tell, so every reading is offered to the fit.
        """
        grid, nearest, linear = _samples(self, field.frame, field.grid)
        factor = round(field.grid.pixel / grid.pixel)
        readings = {}
        for name, values in (("linear", linear), ("nearest", nearest)):
            is_known = np.isfinite(values)
            readings[name] = _filled(values, is_known)
            low, high = np.quantile(readings[name], [0.05, 0.95])
            is_ordinary = np.abs(values - (low + high) / 2) <= (_FENCE + 0.5) * (high - low)
            if high > low and (is_known & ~is_ordinary).any():
                readings[f"{name}, without wild values"] = _filled(values, is_ordinary)
        return {name: block_sum(values, factor) / factor**2 for name, values in readings.items()}


@lru_cache(maxsize=1)
def _load(template: Template) -> tuple[Map, list[str]]:
    """Return the map in a template's file, and the notes on how it was read."""
    file = template._source
    assert isinstance(file, _File)
    with opened(file.path, template.name) as hdus:
        return read_map(hdus, file.part, template._frame, file.path.name, is_on_disk=True)


@lru_cache(maxsize=1)  # a search asks twice, and each injection again
def _samples(template: Template, frame: Frame, pixels: Grid) -> tuple[Grid, Floats, Floats]:
    """Return a subdivision of some pixels, and the map's nearest and interpolated values on it."""
    source = template._map()
    wanted = np.round(2 * pixels.pixel / source.pixel_side(frame))  # two to a pixel of the map
    factor = max(int(min(wanted, np.sqrt(_MOST_SAMPLES / np.prod(pixels.shape)))), 1)
    grid = Grid(pixels.origin, pixels.pixel / factor, tuple(n * factor for n in pixels.shape))
    nearest, linear = np.empty((2, int(np.prod(grid.shape))))
    for start in range(0, len(nearest), _PIECE):
        flat = np.arange(start, min(start + _PIECE, len(nearest)))
        rows, columns = np.divmod(flat, grid.shape[1])
        points = grid.to_plane(np.column_stack([columns, rows]))
        values, weights = source.neighbors(frame, points)  # both (n_neighbors, n_points)
        weights = weights * np.isfinite(values)
        # As differences, equal values interpolate to exactly themselves.
        change = np.sum(np.nan_to_num(values - values[0]) * weights, axis=0)
        nearest[flat] = values[0]
        linear[flat] = values[0] + change / np.maximum(weights.sum(axis=0), 1e-12)
    return grid, nearest.reshape(grid.shape), linear.reshape(grid.shape)


def _filled(values: Floats, is_known: Bools) -> Floats:
    """Give the unknown pixels the value of the nearest known one."""
    if is_known.all() or not is_known.any():
        return np.nan_to_num(values)
    index = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return values[*index]


def _place(frame: Frame) -> str:
    return "" if frame.center is None else " at RA {:.3f}, Dec {:.3f}".format(*frame.center)
