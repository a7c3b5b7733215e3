"""The maps of a survey: one in WCS for each tile, and one in HEALPix for them all."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from astropy.io import fits

from starclust._base import Bools, Floats, Ints
from starclust._field import Frame
from starclust._geometry.grid import Grid, block_sum
from starclust._geometry.polygons import Shape, paint, polygonal
from starclust._results import DensityMap, Findings
from starclust._storage import write_maps
from starclust._storage.maps import grid_from, native
from starclust._storage.version import stamp
from starclust.survey._run.job import Job
from starclust.survey._run.records import Subfield, load_census
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import Tile, reproject

# The constants weigh detail against the size of the files, and were chosen by judgement.

#: A tile's maps are binned to at most this many pixels a side, or 5 MB. As searched, they would
#: be several times the size of the catalogue.
_LONGEST_SIDE = 512
#: The HEALPix map is the finest whose cells average this many stars, up to an order (3.4 arcmin)
#: at which readers can still hold the whole sky in memory.
_STARS_PER_CELL = 20
FINEST_ORDER = 10
#: The observed share of a cell is measured at its descendants this many orders down: 64 points.
_SAMPLE_LEVELS = 3
#: With less of the sky than this, and cells this fine, the file lists only the observed cells.
_PARTIAL_SHARE = 0.25
_PARTIAL_ORDER = 8


class CellCounts(NamedTuple):
    """Some HEALPix cells, one tile's stars in each, and the share of each that it observed."""

    cells: Ints
    counts: Floats
    shares: Floats


def save_tile_maps(job: Job, name: str, findings: Findings) -> Grid:
    """Write the maps of a search, as yet without labels, and return their grid."""
    maps = findings.density
    factor = -(-max(maps.coverage.shape) // _LONGEST_SIDE)
    grid, observed = maps._grid.binned(factor), block_sum(maps.coverage, factor)

    def mean(image: Floats) -> Floats:
        total = block_sum(np.where(maps.coverage > 0, image * maps.coverage, 0), factor)
        return total / np.where(observed > 0, observed, np.float32(np.nan))

    binned = DensityMap(
        data=mean(maps.data.value) << maps.data.unit,
        background=mean(maps.background.value) << maps.background.unit,
        significance=mean(maps.significance),
        coverage=observed / factor**2,
        labels=np.zeros(grid.shape, dtype=np.int32),
        wcs=findings.frame.wcs(grid),
        _grid=grid,
    )
    job.save(job.maps, {f"{name}.fits": lambda path: write_maps(binned, path)})
    return grid


def label_tile_maps(job: Job, subfield: Subfield, clusters: list[tuple[int, Shape, Frame]]) -> None:
    """Paint clusters, given by their id, boundary and projection, into the maps of a search."""
    grid = grid_from(subfield.grid)
    box = shapely.box(*grid.to_plane(np.array([[0, 0], grid.shape[::-1]]) - 0.5).ravel())
    shapes = {n: polygonal(reproject(s, frame, subfield.frame) & box) for n, s, frame in clusters}
    shapes = {number: shape for number, shape in shapes.items() if not shape.is_empty}
    with fits.open(job.maps / f"{subfield.name}.fits", mode="update") as hdus:
        hdus["LABELS"].data[:] = np.array([0, *shapes])[paint(list(shapes.values()), grid)]


def sky_order(n_stars: int, area: float) -> int:
    """Return the order of the HEALPix map, for stars in so many square arcminutes.

    Each order has a quarter of the stars in a cell that the one before has.
    """
    order = np.log2(healpix.cell_area(0) * n_stars / area / _STARS_PER_CELL) / 2
    return int(np.clip(order, 0, FINEST_ORDER))


def count_tile(job: Job, tile: Tile, subfields: list[Subfield], order: int) -> CellCounts:
    """Return the observed cells of `order` in a tile; a small tile is only part of one."""
    census = load_census(job, tile)
    finer = max(order, tile.order)
    cells = healpix.refine(np.array([tile.cell]), finer - tile.order)[0]
    observed = np.zeros(len(cells))
    centers = healpix.centers(cells, finer)
    for subfield, footprint in zip(subfields, census.footprints, strict=True):
        observed += _observed_share(cells, centers, finer, footprint, subfield.frame)
    share = np.minimum(observed, 1) / 4 ** (finer - order)
    cells = healpix.coarsen(cells, order, finer)
    index = healpix.coarsen(census.cells, order, FINEST_ORDER) - cells[0]
    counts = np.bincount(index, census.counts, len(cells))
    is_observed = share > 0
    return CellCounts(cells[is_observed], counts[is_observed], share[is_observed])


def _observed_share(cells: Ints, centers: Floats, order: int, shape: Shape, frame: Frame) -> Floats:
    """Return the share of each cell in a shape. Only cells near its edge are sampled."""
    points, side = frame.project(centers).T, healpix.cell_side(order)
    rough = shape.simplify(side / 10)
    share = 1.0 * shapely.intersects_xy(rough.buffer(-1.5 * side, quad_segs=2), *points)
    on_edge = shapely.intersects_xy(rough.buffer(1.5 * side, quad_segs=2), *points) & (share == 0)
    samples = healpix.refine(cells[on_edge], _SAMPLE_LEVELS)
    points = frame.project(healpix.centers(samples.ravel(), order + _SAMPLE_LEVELS)).T
    share[on_edge] = shapely.intersects_xy(shape, *points).reshape(samples.shape).mean(axis=1)
    return share


@dataclass(frozen=True)
class SkyMap:
    """Stars per square arcminute in the observed `cells`, and the share of each observed."""

    order: int
    cells: Ints
    density: Floats
    coverage: Floats

    @classmethod
    def of(cls, order: int, parts: list[CellCounts]) -> "SkyMap":
        """Add up the results of `count_tile`."""
        cells, counts, shares = map(np.concatenate, zip(*parts, strict=True))
        cells, index = np.unique(cells, return_inverse=True)
        coverage = np.bincount(index, shares)
        density = np.bincount(index, counts) / (coverage * healpix.cell_area(order))
        return cls(order, cells, density.astype(np.float32), coverage.astype(np.float32))

    @classmethod
    def from_hdu(cls, hdu: fits.BinTableHDU) -> "SkyMap":
        """Invert `write`."""
        density, coverage = (native(hdu.data[name]) for name in ("DENSITY", "COVERAGE"))
        observed = np.flatnonzero(coverage > 0)
        is_partial = hdu.header["INDXSCHM"] == "EXPLICIT"
        cells = hdu.data["PIXEL"][observed].astype(np.int64) if is_partial else observed
        order = hdu.header["NSIDE"].bit_length() - 1
        return cls(order, cells, density[observed], coverage[observed])

    def at(self, lonlat: Floats) -> Floats:
        """Return the density at ICRS positions, NaN where nothing was observed."""
        return self._lookup(self.density, lonlat)

    def covers(self, lonlat: Floats) -> Bools:
        """Return which ICRS positions lie in cells that were mostly observed."""
        return self._lookup(self.coverage, lonlat) >= 0.5

    def _lookup(self, values: Floats, lonlat: Floats) -> Floats:
        wanted = healpix.cells_of(lonlat, self.order)
        index = np.searchsorted(self.cells, wanted)
        found = np.append(self.cells, -1)[index] == wanted
        return np.where(found, np.append(values, np.nan)[index], np.nan)

    def write(self, path: Path) -> None:
        """Write the map in the FITS convention for HEALPix.

        Unobserved cells are NaN. healpy expects its own mark, so its users need
        ``np.nan_to_num(healpy.read_map(path), nan=healpy.UNSEEN)``.
        """
        size = healpix.n_cells(self.order)
        is_partial = self.order >= _PARTIAL_ORDER and len(self.cells) < _PARTIAL_SHARE * size
        density, coverage = self.density, self.coverage
        if not is_partial:
            density, coverage = np.full(size, np.nan, np.float32), np.zeros(size, np.float32)
            density[self.cells], coverage[self.cells] = self.density, self.coverage
        columns = [
            *([fits.Column("PIXEL", "J", array=self.cells)] if is_partial else []),
            fits.Column("DENSITY", "E", "arcmin-2", array=density),
            fits.Column("COVERAGE", "E", array=coverage),
        ]
        table = fits.BinTableHDU.from_columns(columns, name="DENSITY")
        table.header.update(
            PIXTYPE="HEALPIX",
            ORDERING="NESTED",
            COORDSYS="C",
            NSIDE=2**self.order,
            INDXSCHM="EXPLICIT" if is_partial else "IMPLICIT",
            OBJECT="PARTIAL" if is_partial else "FULLSKY",
            **({} if is_partial else {"FIRSTPIX": 0, "LASTPIX": size - 1}),
        )
        hdus = fits.HDUList([fits.PrimaryHDU(), table])
        stamp(hdus[0].header)
        hdus.writeto(path)
