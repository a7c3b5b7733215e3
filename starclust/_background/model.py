"""Choose and build the background of a field."""

import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import astropy.units as u
import numpy as np
from scipy import ndimage

from starclust._background.contrast import Scatter, contrasts, measure_scatter
from starclust._background.masking import LEAST_FIELD
from starclust._background.ridges import fit_variance, unevenness
from starclust._background.separation import separate
from starclust._background.surface import Surface, fit_constant, fit_plane, fit_surface
from starclust._base import Bools, Floats, InputError
from starclust._field import Field, RegionLike, region_to_shape, separate_fields
from starclust._geometry.grid import Grid, block_sum, expand
from starclust._geometry.polygons import coverage, polygonal

BackgroundLike: TypeAlias = str | float | u.Quantity | RegionLike

#: The background is worked out on blocks of pixels: about this many, by the number of stars and
#: of dimensions. Chosen for speed.
_BLOCKS_PER_STAR = 2
_BLOCK_LIMITS = {2: (96**2, 256**2), 3: (24**3, 40**3)}
#: Parts of the footprint farther apart than this share of its extent are separate fields, if they
#: hold enough stars to tell their own background to 15%. Chosen by judgement.
_SEPARATION = 1 / 24
_FEWEST_STARS = 50
#: Clusters fill a field if the unmasked share is under this many times `LEAST_FIELD`. The margin
#: allows for whole pixels.
_FILLED = 1.05
#: The residuals about a fitted spline understate the patchiness. So on scales finer than the
#: spline, the variance is at least this share of that about a plane. Tuned on simulated patchy
#: fields.
_UNFOLLOWED = 0.45


@dataclass(frozen=True)
class Subfield:
    """A separate part of the footprint: its pixels, and its excess scatter by plane radius."""

    box: tuple[slice, ...]
    scatter: Scatter


@dataclass(frozen=True)
class Background:
    """The field without its clusters, on the field's grid.

    Attributes
    ----------
    density
        Stars per unit area; positive everywhere, also outside the footprint.
    variance
        The fractional variance of `density` where no stars were used to fit it, and on an uneven
        ridge. Elsewhere it is 0, because a fit can only lessen the residuals of its own data.
    is_field
        The observed pixels that stand for the field: free of clusters, or in the control region.
    subfields
        The separate parts of the footprint.
    kind
        "local", "global", "control" or "given".
    scale
        For a local background, the width of the finest detail that its surface follows.
    absorbs_noise
        Whether it follows the field so well that it takes up some of the Poisson noise too.
    n_ridges
        How many ridges it holds, which may be sharper than `scale`.
    """

    density: Floats
    variance: Floats
    is_field: Bools
    subfields: tuple[Subfield, ...]
    kind: str
    scale: float | None
    absorbs_noise: bool
    n_ridges: int = 0

    def scatter(self, pixels: np.ndarray, radii: float | Floats) -> Floats:
        """Return the field's fractional variance, beyond Poisson, in discs at flat `pixels`."""
        result = self.subfields[0].scatter(radii) + np.zeros(np.shape(pixels))
        index = np.unravel_index(pixels, self.density.shape)
        for subfield in self.subfields[1:]:
            sides = zip(index, subfield.box, strict=True)
            is_inside = np.all(
                [(side.start <= at) & (at < side.stop) for at, side in sides], axis=0
            )
            result = np.where(is_inside, subfield.scatter(radii), result)
        return result


def estimate_background(
    field: Field,
    background: BackgroundLike = "local",
    scale: float | u.Quantity | None = None,
    largest: float = np.inf,
    response: Floats | None = None,
) -> Background:
    """Return the background that `find_clusters` describes for `background` and `scale`.

    Structure beyond the `largest` radius, in plane units, is not masked as a cluster.

    `response` is a positive map on the field's grid: the relative rate at which stars are seen,
    through dust or at the depth reached. The background is that map times a fitted level or
    surface; a given density holds where the response is 1.
    """
    kind = _kind(background)
    if scale is not None:
        if kind != "local":
            raise InputError("background_scale applies only to the local background.")
        scale = field.frame.length(scale, "background_scale")
        if not scale > 0:
            raise InputError("background_scale must be positive.")
    grid = field.grid
    seen = _checked_response(response, field, relative=kind != "given")
    exposure = field.coverage * seen

    # Fit each separate field. `rate` is in stars per fully observed pixel.
    rate = np.zeros(grid.shape, dtype=np.float32)
    variance = np.zeros(grid.shape, dtype=np.float32)
    is_field = field.coverage > 0
    subfields: list[Subfield] = []
    scales, n_ridges = [], 0
    absorbs_noise = kind == "local"
    for box in _separate_fields(field):
        part = _Part(field.counts[box], exposure[box], field.coverage[box], grid.pixel, largest)
        surface, scatter, n_own = part.fit(kind == "local", scale)
        pixels_per_block = part.factor**grid.ndim
        if not subfields:  # the richest field's level holds wherever none is fitted
            rate[:] = surface.rate.mean() / pixels_per_block
        rate[box] = part.to_pixels(surface.rate) / pixels_per_block
        variance[box] = part.to_pixels(surface.variance)
        is_field[box] &= part.to_pixels(part.masked) < 0.5
        subfields.append(Subfield(box, scatter))
        scales.append(surface.scale * part.block_side)
        absorbs_noise &= not (surface.is_too_stiff or any(scatter.variances))
        n_ridges += n_own

    # Every other kind has one level, and takes only the masks and the scatter from those fits.
    if kind == "given":
        rate[:], variance[:] = _given_density(background, field) * grid.pixel_size, 0
    elif kind != "local":
        share = _control_share(background, field) if kind == "control" else is_field
        n_stars = max(float(np.sum(field.counts * share, dtype=float)), 0.5)
        is_field = (share > 0.5) & (field.coverage > 0)
        rate[:] = n_stars / np.sum(exposure * share, dtype=float)
        variance[:] = ~is_field / n_stars

    finest = float(min(scales)) if kind == "local" else None
    return Background(
        density=rate * seen / grid.pixel_size,
        variance=variance,
        is_field=is_field,
        subfields=tuple(subfields),
        kind=kind,
        scale=finest,
        absorbs_noise=absorbs_noise,
        n_ridges=n_ridges,
    )


def _checked_response(response: Floats | None, field: Field, relative: bool) -> Floats | np.float32:
    """Return the response as a factor; if only `relative` values matter, with a mean of 1."""
    if response is None:
        return np.float32(1)
    if np.shape(response) != field.grid.shape or not np.all(np.isfinite(response) & (response > 0)):
        raise InputError("The response must be finite and positive in every pixel of the field.")
    mean = np.average(response, weights=field.coverage) if relative else 1
    return (response / mean).astype(np.float32)


class _PartFit(NamedTuple):
    """The rate and variance of one separate field, as `Background` has them, and its scatter."""

    surface: Surface
    scatter: Scatter
    n_ridges: int


class _Part:
    """One separate field, in blocks of `factor` pixels, with its clusters masked.

    The arguments are its maps of stars, exposure and observed area, the side of a pixel, and the
    `largest` radius of a cluster in plane units.
    """

    def __init__(
        self, counts: Floats, exposure: Floats, area: Floats, pixel: float, largest: float
    ) -> None:
        self._shape, ndim = counts.shape, counts.ndim

        # Bin the maps.
        n_blocks = np.clip(_BLOCKS_PER_STAR * counts.sum(), *_BLOCK_LIMITS[ndim])
        n_pixels = max(float(area.sum()), counts.size / 2)  # the same if a square is turned
        self.factor = max(1, round((n_pixels / n_blocks) ** (1 / ndim)))
        self.block_side = pixel * self.factor
        counts = block_sum(counts, self.factor).astype(float)
        exposure = block_sum(exposure, self.factor).astype(float) / self.factor**ndim
        area = block_sum(area, self.factor).astype(float) / self.factor**ndim

        # Find the clusters and the ridges, and keep the maps of what is not masked.
        self._structure = separate(counts, exposure, area, largest / self.block_side)
        self.masked = self._structure.masks.pixels
        self._all_counts, self._all_exposure = counts, exposure
        self._counts, self._exposure = counts * ~self.masked, exposure * ~self.masked
        self._area = area * ~self.masked
        self._is_filled = self._area.sum() < _FILLED * LEAST_FIELD * area.sum()

    def fit(self, is_local: bool, scale: float | None) -> _PartFit:
        """Fit the free blocks; a local background follows details down to `scale`, if given."""
        counts, n_ridges = self._counts, 0
        ridges: Floats = np.ones(counts.shape)
        if is_local and scale is not None:
            surface = fit_surface(counts, self._exposure, scale / self.block_side)
        elif is_local and not self._is_filled:  # a filled field leaves too little for a surface
            ridges, n_ridges = self._structure.ridges, self._structure.n_ridges
            surface = self._structure.surface or fit_surface(counts, self._exposure * ridges)
        else:
            surface = fit_constant(counts, self._exposure)
        scatter = self._scatter(surface, self._exposure * ridges)

        rate = surface.rate * ridges
        variance = surface.variance * self.masked
        if n_ridges:
            variance += fit_variance(ridges, counts.sum()) * self.masked
            expected = rate * self._all_exposure
            variance += unevenness(self._all_counts, expected, ridges, self.masked)
        return _PartFit(replace(surface, rate=rate, variance=variance), scatter, n_ridges)

    def _scatter(self, surface: Surface, exposure: Floats) -> Scatter:
        """Return the scatter about a surface that was fitted with this `exposure`.

        Its radii are in plane units.
        """

        def about(model: Surface) -> Scatter:
            return measure_scatter(contrasts(self._counts, model.rate * exposure, self._area))

        residual = about(surface)
        has_spline = np.isfinite(surface.scale)
        total = about(fit_plane(self._counts, exposure)) if has_spline else residual

        radii = np.union1d(residual.radii, total.radii)
        is_finer = np.interp(radii / surface.scale, [0.5, 1], [1, 0])  # 1 for discs finer than it
        variances = np.maximum(residual(radii), _UNFOLLOWED * is_finer * total(radii))
        return Scatter(tuple(radii * self.block_side), tuple(variances))

    def to_pixels(self, image: np.ndarray) -> Floats:
        """Interpolate a map of the blocks to the pixels."""
        return expand(image.astype(np.float32), self.factor, self._shape)


def _separate_fields(field: Field) -> list[tuple[slice, ...]]:
    """Return a tight box around each separate field, the richest first."""
    factor = max(1, int(_SEPARATION * max(field.grid.shape) / 2))
    boxes = [_tighten(field.coverage, box) for box in separate_fields(field.coverage, 1, factor)]
    boxes.sort(key=lambda box: -field.counts[box].sum())
    return boxes[:1] + [box for box in boxes[1:] if field.counts[box].sum() >= _FEWEST_STARS]


def _tighten(covered: Floats, box: tuple[slice, ...]) -> tuple[slice, ...]:
    """Shrink a box to the observed pixels in it, with a margin of one."""
    (inner,) = ndimage.find_objects((covered[box] > 0).view(np.uint8))
    return tuple(
        slice(max(outer.start + part.start - 1, 0), min(outer.start + part.stop + 1, n))
        for outer, part, n in zip(box, inner, covered.shape, strict=True)
    )


def _kind(background: BackgroundLike) -> str:
    """Return the `Background.kind` that the user's option asks for."""
    if isinstance(background, Real | u.Quantity):
        return "given"
    if isinstance(background, str) and background in ("local", "global"):
        return background
    if isinstance(background, str | os.PathLike) and not Path(background).is_file():
        raise InputError(
            f"The background {str(background)!r} is not 'local', 'global', a density or the name "
            "of a region file."
        )
    return "control"


def _given_density(value: Any, field: Field) -> float:
    """Return the user's density in stars per unit area of the plane."""
    unit = field.frame.unit**-field.ndim
    density = u.Quantity(value)
    if density.unit == u.one and field.frame.unit == u.pix:
        density = density * unit
    if not density.unit.is_equivalent(unit):
        raise InputError(
            f"A background density needs a unit such as {unit}, not '{density.unit}'."
            if unit != u.one
            else "The positions have no unit, so give the background density as a plain number."
        )
    if not (density.isscalar and 0 < density.value < np.inf):
        raise InputError(f"A background density must be one positive number, not {value}.")
    return float(density.to_value(unit))


def _control_share(region: Any, field: Field) -> Floats:
    """Return the share of each pixel's observed part that lies in a control region."""
    shape = polygonal(region_to_shape(region, field.frame, "background") & field.footprint)
    flat = Grid(field.grid.origin[:2], field.grid.pixel, field.grid.shape[-2:])
    if shape.area > 0:
        share = coverage(shape, flat) / np.maximum(coverage(field.footprint, flat), 1e-6)
        share = np.broadcast_to(np.minimum(share, 1), field.grid.shape)
        if np.sum(field.counts * share) >= 1:
            return share
    raise InputError("The control region holds none of the stars. It must lie inside the field.")
