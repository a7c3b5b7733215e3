"""The overview figure of a survey."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.visualization.wcsaxes import WCSAxes
from astropy.visualization.wcsaxes.frame import EllipticalFrame
from astropy.wcs import WCS
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from starclust import _plotting
from starclust._base import Floats
from starclust._field import Frame
from starclust._field.field import WIDEST_RADIUS
from starclust._geometry.grid import Grid
from starclust._plotting.figures import HALO
from starclust._plotting.maps import BOUNDARY_COLOR
from starclust._storage.ds9 import Ring
from starclust.survey._output.maps import SkyMap
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import Tile

_PIXELS = 1200
#: No step along an outline is this many pixels long on the map of the whole sky.
_LEAP = _PIXELS / 50
_MOST_LABELS = 20
#: The lines of more tiles than this would hide the map.
_MOST_TILES = 2000
#: In points: the diameter of the circle that marks a cluster too small for its boundary to show.
_MARKER = 4.0
#: In points. The label of a larger cluster goes inside it, so that it stays on the map.
_HIGHEST_LABEL = 8.0
_FAILED_COLOR = "#6a3d9a"


def survey_overview(
    clusters: QTable, rings: list[Ring], sky: SkyMap, tiles: list[Tile], title: str
) -> Figure:
    """Return the density of a survey, with its tiles and clusters."""
    wcs = _field_wcs(sky) or _whole_sky_wcs()
    height, width = wcs.array_shape
    is_whole = wcs.wcs.lngtyp == "GLON"
    inches = 10.0 if is_whole else 6.5
    scale = inches / max(width, height)
    figure = _plotting.new_figure(max(width * scale, 4.5) + 1.7, height * scale + 1.2, "compressed")
    frame = {"frame_class": EllipticalFrame} if is_whole else {}
    ax = figure.add_subplot(projection=wcs, **frame)
    image = _plotting.draw_density(ax, _image(sky, wcs))
    ax.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5), autoscale_on=False)
    _plotting.draw_colorbar(ax, image, u.arcmin**-2)
    _label_axes(ax, is_whole)
    _draw_tiles(ax, tiles, clusters.meta["failed_tiles"])
    _draw_clusters(ax, clusters, rings, 72 * scale / (60 * abs(wcs.wcs.cdelt[1])))
    lines = [clusters.meta["catalog"][:60], title + ("; Galactic coordinates" if is_whole else "")]
    ax.set_title("\n".join(map(_plotting.escaped, lines)).strip(), fontsize="medium", y=1.01)
    return figure


def _field_wcs(sky: SkyMap) -> WCS | None:
    """Return a projection around the observed area, unless that is too wide for one."""
    if not len(sky.cells):
        return None
    lonlat = healpix.centers(sky.cells[:: 1 + len(sky.cells) // 100_000], sky.order)
    frame = Frame.around(lonlat)
    points = frame.project(lonlat)
    if np.hypot(*points.T).max() > WIDEST_RADIUS.to_value(u.arcmin):
        return None
    extent = np.ptp(points, axis=0)
    half = np.maximum(extent, extent.max() / 3) * 0.52 + healpix.cell_side(sky.order)
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    return frame.wcs(Grid.covering(middle - half, middle + half, 2 * half.max() / _PIXELS, 0))


def _whole_sky_wcs() -> WCS:
    wcs = WCS(naxis=2)
    wcs.pixel_shape = _PIXELS, _PIXELS // 2
    wcs.wcs.ctype = "GLON-MOL", "GLAT-MOL"
    wcs.wcs.crpix = (np.array(wcs.pixel_shape) + 1) / 2
    # Mollweide's ellipse is 4 sqrt(2) radians wide.
    wcs.wcs.cdelt = np.array([-1, 1]) * np.degrees(4 * np.sqrt(2)) / _PIXELS
    wcs.wcs.set()
    return wcs


def _image(sky: SkyMap, wcs: WCS) -> Floats:
    rows, columns = np.indices(wcs.array_shape)
    world = wcs.pixel_to_world(columns, rows).icrs
    lonlat = np.stack([world.ra.deg, world.dec.deg], axis=-1)
    on_sky = np.isfinite(lonlat).all(axis=-1)
    image = np.full(wcs.array_shape, np.nan)
    image[on_sky] = sky.at(lonlat[on_sky])
    return image


def _label_axes(ax: WCSAxes, is_whole: bool) -> None:
    names = ("", "") if is_whole else ("Right ascension (ICRS)", "Declination")
    for coordinate, name in zip(ax.coords, names, strict=True):
        coordinate.set_auto_axislabel(False)
        coordinate.set_axislabel(name)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True, path_effects=HALO)
    if is_whole:
        ax.coords[0].set_ticks(spacing=60 * u.deg)
        ax.coords[0].set_ticklabel(size="x-small", color="0.3")


def _to_pixels(ax: WCSAxes, lonlat: Floats) -> Floats:
    sky = SkyCoord(lonlat[..., 0], lonlat[..., 1], unit="deg")
    return np.stack(ax.wcs.world_to_pixel(sky), axis=-1)


def _draw_loops(ax: WCSAxes, loops: list[Floats], **style: Any) -> None:
    """Draw closed lines, broken where they leap from one side of the whole sky to the other."""
    if not loops:
        return
    closed = np.concatenate([np.vstack([loop, loop[:1]]) for loop in loops])
    pixels = _to_pixels(ax, closed)
    breaks = np.cumsum([len(loop) + 1 for loop in loops])[:-1]
    if ax.wcs.wcs.lngtyp == "GLON":
        breaks = np.union1d(breaks, 1 + np.flatnonzero(np.abs(np.diff(pixels[:, 0])) > _LEAP))
    ax.add_collection(LineCollection(np.split(pixels, breaks), **style), autolim=False)


def _draw_tiles(ax: WCSAxes, tiles: list[Tile], failed: list[str]) -> None:
    if len(first_pass := [tile for tile in tiles if not tile.parallax]) <= _MOST_TILES:
        _draw_loops(
            ax, [tile.outline for tile in first_pass], color="0.35", linewidth=0.25, alpha=0.6
        )
    if failed:
        lost = [tile.outline for tile in tiles if tile.name in failed]
        _draw_loops(ax, lost, color=_FAILED_COLOR, linewidth=1.2, label="tile that failed")
        ax.legend(loc="lower right", fontsize="x-small")


def _draw_clusters(
    ax: WCSAxes, clusters: QTable, rings: list[Ring], points_per_arcmin: float
) -> None:
    spots = _to_pixels(ax, np.column_stack([clusters["ra"].value, clusters["dec"].value]))
    radii = np.maximum(clusters["r_eq"].value * points_per_arcmin, _MARKER / 2)
    is_small = radii == _MARKER / 2
    width = 0.9 if len(clusters) < 200 else 0.4
    ax.scatter(
        *spots[is_small].T, _MARKER**2, facecolor="none", edgecolor=BOUNDARY_COLOR, linewidth=width
    )
    loops = [ring.vertices for ring in rings if not is_small[ring.cluster - 1]]
    _draw_loops(ax, loops, color=BOUNDARY_COLOR, linewidth=width)
    style = {"color": BOUNDARY_COLOR, "fontsize": 8, "ha": "center", "path_effects": HALO}
    for number, spot, radius in zip(clusters["id"][:_MOST_LABELS], spots, radii, strict=False):
        lift = min(radius, _HIGHEST_LABEL) + 2
        ax.annotate(str(number), spot, (0, lift), textcoords="offset points", **style)
