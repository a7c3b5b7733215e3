"""HEALPix cells, in the nested scheme and ICRS, on plain arrays of degrees."""

import astropy.units as u
import numpy as np

from starclust._base import Bools, Floats, Ints, require

#: Stars are indexed by their cell of this order, 0.2 arcsec across.
STAR_ORDER = 20
_SKY_ARCMIN2 = (4 * np.pi * u.sr).to_value(u.arcmin**2)


def n_cells(order: int) -> int:
    """Return the number of cells in the whole sky."""
    return 12 << 2 * order


def cell_area(order: int) -> float:
    """Return the area of a cell in square arcminutes."""
    return _SKY_ARCMIN2 / n_cells(order)


def cell_side(order: int) -> float:
    """Return the side, in arcminutes, of a square as large as a cell."""
    return float(np.sqrt(cell_area(order)))


def order_of_side(side: float) -> int:
    """Return the coarsest order, up to that of the stars, whose cells are at most so wide."""
    return int(np.clip(np.ceil(np.log2(cell_side(0) / side)), 0, STAR_ORDER))


def cells_of(lonlat: Floats, order: int = STAR_ORDER) -> Ints:
    """Return the cell that holds each position."""
    healpix = require("astropy_healpix", "survey")
    return healpix.lonlat_to_healpix(*(lonlat.T << u.deg), 2**order, order="nested")


def coarsen(cells: Ints, order: int, finer: int = STAR_ORDER) -> Ints:
    """Return the cells of `order` that hold some cells of a `finer` order."""
    return cells >> 2 * (finer - order)


def refine(cells: Ints, levels: int) -> Ints:
    """Return a row for each cell, of its descendants so many orders down."""
    return (cells[:, None] << 2 * levels) + np.arange(4**levels)


def centers(cells: Ints, order: int) -> Floats:
    """Return the centres of cells."""
    healpix = require("astropy_healpix", "survey")
    lon, lat = healpix.healpix_to_lonlat(cells, 2**order, order="nested")
    return np.column_stack([lon.deg, lat.deg])


def outline(cell: int, order: int, points_per_side: int) -> Floats:
    """Return points along the edge of a cell."""
    healpix = require("astropy_healpix", "survey")
    lon, lat = healpix.boundaries_lonlat([cell], points_per_side, 2**order, order="nested")
    return np.column_stack([lon.deg[0], lat.deg[0]])


def ranges_in_polygon(vertices: Floats, order: int) -> Ints:
    """Return the cells of `order` that touch a polygon, as (start, stop) rows of star cells."""
    moc = require("mocpy", "survey").MOC
    ranges = moc.from_polygon(*(vertices.T * u.deg), max_depth=order).to_depth29_ranges
    return coarsen(ranges.astype(np.int64), STAR_ORDER, 29)


def overlap(ranges: Ints, first: Ints, last: Ints) -> Bools:
    """Return which runs of cells, from `first` to `last`, meet any of some ascending `ranges`."""
    following = np.searchsorted(ranges[:, 1], first, side="right")
    return np.append(ranges[:, 0], np.iinfo(np.int64).max)[following] <= last
