"""Results built by hand, so that the output is tested on shapes that no finder need produce."""

import astropy.units as u
import numpy as np
import shapely
from astropy.table import QTable, Table
from scipy import ndimage

from starclust._field import Frame
from starclust._geometry.grid import Grid
from starclust._results import DensityMap, Findings
from starclust._search.result import Result

FRAMES = {
    "sky": (Frame(u.arcmin, (120.0, -30.0)), 1, 0),
    "across_zero": (Frame(u.arcmin, (0.01, 5.0)), 1, 0),
    "pole": (Frame(u.arcmin, (0.0, 90.0)), 1, 0),
    "wide": (Frame(u.arcmin, (200.0, 50.0)), 50, 0),
    "plain": (Frame(u.one), 0.1, 0),
    "parsec": (Frame(u.pc), 2, 40),
    "sextractor": (Frame(u.pix, one_based=True), 10, 301),
    "pixels": (Frame(u.pix), 10, 300),
    "maybe_pixels": (Frame(u.one), 10, 300),
}


def disc(x, y, radius):
    return shapely.Point(x, y).buffer(radius, quad_segs=8)


def make_result(kind="sky", *, empty=False, columns=None, names=None):
    """A ring, a square and a cluster in two parts, in a round field of radius 30 before scaling."""
    frame, scale, offset = FRAMES[kind]
    ring = disc(-10, 5, 8) - disc(-10, 5, 3)
    shapes = [ring, shapely.box(8, -14, 16, -6), disc(10, 14, 2) | disc(16, 14, 2)]
    footprint, *shapes = shapely.transform([disc(0, 0, 30), *shapes], lambda p: p * scale + offset)
    rng = np.random.default_rng(5)
    points = rng.uniform(-30, 30, (12_000, 2)) * scale + offset
    in_any = shapely.contains_xy(shapely.union_all(shapes), *points.T)
    points = points[
        shapely.contains_xy(footprint, *points.T) & (in_any | (rng.random(12_000) < 0.1))
    ]
    points[3] = np.nan
    shapes = [] if empty else shapes
    grid = Grid.covering(*np.reshape(footprint.bounds, (2, 2)), scale * 0.47, margin=2)
    centers = np.meshgrid(*grid.axes)

    def label(x, y):
        inside = (number * shapely.contains_xy(s, x, y) for number, s in enumerate(shapes, 1))
        return sum(inside, np.zeros(np.shape(x), np.int32)).astype(np.int32)

    labels = label(*points.T)
    seen = shapely.contains_xy(footprint, *centers)
    counts = ndimage.gaussian_filter(grid.count(np.delete(points, 3, 0)), 2) / grid.pixel_size
    data = np.where(seen, counts, np.nan).astype(np.float32)
    background = np.where(seen, np.nanmedian(data), np.nan).astype(np.float32)
    maps = DensityMap(
        data / frame.unit**2,
        background / frame.unit**2,
        data / background - 1,
        seen.astype(np.float32),
        label(*centers),
        frame.wcs(grid),
        grid,
    )
    axes, unit = (("ra", "dec"), u.deg) if frame.on_sky else (("x", "y"), frame.unit)
    table = Table(frame.deproject(points), names=axes, units=[unit, unit])
    for name, make in (columns or {}).items():
        table[name] = make(len(table))
    clusters = QTable({"id": np.arange(len(shapes)) + 1}, meta={"method": "nn", "catalog": "a.csv"})
    middles = frame.deproject(shapely.get_coordinates(shapely.centroid(shapes)))
    for name, values in zip(axes, middles.T, strict=True):
        clusters[name] = values * unit
    clusters["n_stars"] = np.bincount(labels)[1:]
    clusters["flags"] = np.array(["", "edge", ""][: len(shapes)], dtype=str)
    missed = None
    if names:
        clusters["name"] = names
        clusters.meta["catalog"] = names[0]
        spot = frame.deproject(np.array([[0.0, -20.0]]) * scale + offset).T * unit
        missed = QTable({"name": names[:1], **dict(zip(axes, spot, strict=True))})
    return Result(
        Findings(clusters, labels, shapes, maps, frame, footprint, table, points, missed=missed)
    )
