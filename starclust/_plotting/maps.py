"""The layers of a map: axes, density, stars and boundaries.

Everything is drawn in the pixel coordinates of the result's maps, which `to_pixels` gives.
"""

import math
from typing import Any, NamedTuple

import astropy.units as u
import matplotlib
import numpy as np
import shapely
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib import colors, ticker
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from starclust._base import Floats
from starclust._geometry.polygons import Shape
from starclust._plotting.figures import MOST_STARS
from starclust._results import Findings

BOUNDARY_COLOR = "#d62728"
STAR_COLOR = "#1a1a1a"
#: Light at low density, so that dark stars and red boundaries show on it, also in greyscale.
_COLORMAP = colors.ListedColormap(matplotlib.colormaps["YlGnBu"](np.linspace(0.02, 0.8, 256)))
#: More pixels a side than this cannot be told apart on a page.
_MOST_PIXELS = 1200
#: A thinner field is padded to this ratio of sides, to leave room for ticks and labels.
_THINNEST = 5
_MANY_CLUSTERS = 50
#: The dots of the stars cover this share of the footprint, whatever their number, as far as their
#: diameter stays within these limits in points. Chosen by eye, as are all sizes and scales here.
_INKED_SHARE, _DOT_DIAMETERS = 0.03, (0.4, 2.4)


def to_pixels(findings: Findings, points: Floats) -> Floats:
    """Return where plane points are drawn."""
    grid = findings.density._grid
    return (points[:, :2] - np.array(grid.origin[:2])) / grid.pixel - 0.5


class View(NamedTuple):
    """The lower left corner of the area shown, and its width and height, in map pixels."""

    corner: Floats
    size: Floats


def view(findings: Findings) -> View:
    """Return the area that holds the footprint, with a small margin."""
    low, high = to_pixels(findings, np.reshape(findings.footprint.bounds, (2, 2)))
    longest = (high - low).max()
    size = np.maximum(high - low, longest / _THINNEST) + 0.03 * longest
    return View((low + high - size) / 2, size)


def map_axes(figure: Figure, findings: Findings, *position: Any) -> WCSAxes:
    """Add axes with the field's coordinates; `position` is as for ``add_subplot``."""
    ax = figure.add_subplot(*position, projection=findings.density.wcs.sub(2))
    (left, bottom), (width, height) = view(findings)
    ax.set(xlim=(left, left + width), ylim=(bottom, bottom + height), aspect="equal")
    ax.set_autoscale_on(False)
    frame = findings.frame
    unit = "" if frame.unit == u.one else f" ({frame.unit.to_string('latex_inline')})"
    names = ("Right ascension (ICRS)", "Declination") if frame.on_sky else ("x" + unit, "y" + unit)
    for coordinate, name, side in zip(ax.coords, names, "bl", strict=True):
        coordinate.set_axislabel(name, minpad=0.7)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True, simplify=False)
        if not _near_pole(findings):
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
            coordinate.set_ticks_position("bt" if side == "b" else "lr")
    if _near_pole(findings):
        ax.coords.grid(color="0.4", linewidth=0.4, linestyle="dotted")
    return ax


def _near_pole(findings: Findings) -> bool:
    """Whether the meridians fan out so much that ticks alone do not show their course."""
    if findings.frame.center is None:
        return False
    _, dec = findings.frame.center
    degrees_across = view(findings).size.max() * findings.density._grid.pixel / 60
    return bool(90 - abs(dec) < degrees_across)


def surface_density(findings: Findings) -> u.Quantity:
    """Return the density map; in three dimensions, its integral along z."""
    maps = findings.density
    if maps.data.ndim == 2:
        return maps.data
    column = np.nansum(maps.data * maps.coverage, axis=0) * maps._grid.pixel * findings.frame.unit
    return np.where(maps.coverage.any(axis=0), column, np.nan)


def draw_density(ax: WCSAxes, image: Floats) -> AxesImage:
    """Draw a map of density, on a scale that shows both the field and the clusters."""
    step = math.ceil(max(image.shape) / _MOST_PIXELS)
    if min(image.shape) > step:  # keep the middle pixel of each block
        image = image[step // 2 :: step, step // 2 :: step]
    height, width = np.array(image.shape) * step
    return ax.imshow(
        image,
        origin="lower",
        extent=(-0.5, width - 0.5, -0.5, height - 0.5),
        cmap=_COLORMAP,
        norm=_scale(image[np.isfinite(image)]),
        interpolation="nearest",
    )


def draw_picture(ax: WCSAxes, findings: Findings) -> AxesImage:
    """Draw the image that the stars were found in, as a negative."""
    assert findings.picture is not None
    data, grid = findings.picture.data, findings.picture.grid
    corners = grid.to_plane(np.array([[0, 0], grid.shape[::-1]]) - 0.5)
    # The 16th percentile lies one sigma below the sky. The scale is linear within ten sigma.
    low, sky, high = np.nanpercentile(data, [16, 50, 99.8])
    noise = sky - low or high / 100 or 1.0
    return ax.imshow(
        data,
        origin="lower",
        extent=tuple(to_pixels(findings, corners).T.ravel()),
        cmap="gray_r",
        norm=colors.AsinhNorm(10 * noise, sky - 2 * noise, max(high, sky + 20 * noise)),
    )


def _scale(values: Floats) -> colors.Normalize:
    """Return a scale that is linear near the typical density and logarithmic far above it."""
    positive = values[values > 0]
    if not len(positive):
        return colors.Normalize(0, 1)
    low, high = float(np.percentile(values, 1)), float(np.percentile(positive, 99.99))
    typical = float(np.median(positive))
    if high < 8 * typical:
        # Stretched to its own range, mere noise would look like clusters.
        return colors.Normalize(low, max(high, 3 * typical))
    # Where a sparse map is nearly all zero, three decades below the peak are enough.
    return colors.AsinhNorm(max(typical, high / 1000), low, high)


def draw_colorbar(
    ax: WCSAxes, image: AxesImage, unit: u.UnitBase, cax: Any = None, name: str = "Density"
) -> None:
    """Explain the colours of a density map, beside its axes or in `cax`."""
    per = "per unit area" if unit == u.one else unit.to_string("latex_inline")
    is_short = ax.get_position().height * ax.figure.get_size_inches()[1] < 2
    label = ("\n" if is_short else " ").join([name, f"(stars {per})"])
    bar = ax.figure.colorbar(image, ax=ax, cax=cax, label=label)
    if isinstance(norm := image.norm, colors.AsinhNorm):
        # Tick the logarithmic part at 1, 2 and 5, or over a wide range at the powers of ten.
        low, high = image.get_clim()
        low = max(low, norm.linear_width / 2)
        steps = (1, 2, 5) if high < 300 * low else (1,)
        ticks = ticker.LogLocator(subs=steps, numticks=99).tick_values(low, high)
        bar.set_ticks([tick for tick in ticks if low <= tick <= high])
        bar.formatter = ticker.StrMethodFormatter("{x:g}")
        bar.minorticks_off()
    bar.ax.tick_params(labelsize="small")


def draw_stars(ax: WCSAxes, findings: Findings) -> None:
    """Draw the stars, or a random sample of very many."""
    rows = np.flatnonzero(findings.is_searched)
    if len(rows) > MOST_STARS:
        rows = np.random.default_rng(0).choice(rows, MOST_STARS, replace=False)
    axes_points = 72 * max(ax.get_position().size * ax.figure.get_size_inches())
    points_per_length = axes_points / (view(findings).size.max() * findings.density._grid.pixel)
    area_per_star = findings.footprint.area * points_per_length**2 / len(rows)
    diameter = float(np.clip(np.sqrt(_INKED_SHARE * area_per_star), *_DOT_DIAMETERS))
    ax.plot(
        *to_pixels(findings, findings.positions[rows]).T,
        linestyle="none",
        marker="o",
        markersize=diameter,
        markeredgewidth=0,
        color=STAR_COLOR,
        alpha=0.3 if findings.names_members else 0.7,
        snap=False,
        rasterized=len(rows) > 5000,
    )


def draw_outlines(
    ax: WCSAxes, findings: Findings, shapes: list[Shape], **style: Any
) -> LineCollection:
    """Draw the rims and the holes of polygons in the plane."""
    parts, shape_of_part = shapely.get_parts(np.array(shapes, dtype=object), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    paths = np.split(to_pixels(findings, shapely.get_coordinates(rings)), ends)[:-1]
    if not isinstance(style.get("color", ""), str):  # from one for each shape to one for each ring
        style["color"] = list(style["color"][shape_of_part[part_of_ring]])
    lines = LineCollection(paths, **{"joinstyle": "round", "zorder": 3, **style})
    ax.add_collection(lines, autolim=False)
    return lines


def cluster_outlines(findings: Findings) -> list[Shape]:
    """Return the shapes that show where the clusters are.

    For a method that names members these are the cores, as the hull of all members often covers
    the whole field. For the others they are the boundaries.
    """
    return findings.cores if findings.names_members else findings.boundaries


def draw_boundaries(
    ax: WCSAxes, findings: Findings, color: Any = BOUNDARY_COLOR, **style: Any
) -> LineCollection:
    """Draw the `cluster_outlines`, thinner if there are many, in one colour or in one for each."""
    width = 1.2 if len(findings.boundaries) < _MANY_CLUSTERS else 0.6
    shapes = cluster_outlines(findings)
    return draw_outlines(ax, findings, shapes, color=color, linewidth=width, **style)


def draw_footprint(ax: WCSAxes, findings: Findings) -> LineCollection:
    """Draw the edge of the observed area."""
    return draw_outlines(ax, findings, [findings.footprint], color="0.45", linewidth=0.6, zorder=2)
