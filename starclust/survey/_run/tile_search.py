"""Search one tile. This is the task on which workers spend their time."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import Table

from starclust._background.template import Template
from starclust._base import Bools, Floats, InputError, Ints, warn
from starclust._catalog import Catalog
from starclust._field import Field, Frame, make_field, separate_stars
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, coverage, polygonal
from starclust._results import Findings
from starclust._search.find import Search
from starclust._storage.tables import to_ecsv
from starclust.survey._input.selection import Stars, carried_table, collected_warnings
from starclust.survey._output import maps
from starclust.survey._run.job import Job
from starclust.survey._run.records import (
    Census,
    Probabilities,
    Record,
    Sighting,
    Subfield,
    save_record,
)
from starclust.survey._run.star_cache import Store
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import RIM, Tile, TurnedFrame, reach_of, reproject

# The constants were chosen by judgement.

#: If the search fails on fewer distinct stars than this, the tile is skipped and does not fail.
#: It is then only a corner at the edge of the survey.
_FEWEST_STARS = 50
#: A tile is divided into subfields if its stars lie in small, separate pointings. On a grid of
#: `_GRID_CELLS` a side, they then occupy less than `_SPARSE_SHARE` of the cells, and the median
#: occupied cell has at least `_SEVERAL` stars.
_SPARSE_SHARE = 0.03
_GRID_CELLS = 48
_SEVERAL = 5
#: In arcminutes. This stops the division at many rows with one position.
_SMALLEST_SUBFIELD = 0.1
#: A projection is moved if that cuts the distance to the farthest star to this share.
_WORTH_RECENTERING = 0.8
#: Stars that are less likely than this to belong to a cluster are not recorded.
_LEAST_PROBABILITY = 0.01
#: The entries of the metadata that each search works out for itself, besides its parameters.
_RESOLVED = (
    "pixel_size",
    "background_scale",
    "background_density",
    "excess_scatter",
    "template",
    "merge_radius",
)


def search_tile(job: Job, store: Store, tile: Tile) -> None:
    """Search a tile with its margin, and save the maps and the record."""
    stars = store.fetch(tile.ranges, job.selection)
    points = tile.frame.project(stars.positions)
    inside = _inside(tile.window, points)
    stars, points = stars[inside], points.compress(inside, axis=0)

    subfields: list[Subfield] = []
    sightings: list[Sighting] = []
    footprints = []
    with collected_warnings() as messages:
        for chosen, window in _subfields(job, tile, points):
            part = stars if len(chosen) == len(stars) else stars[chosen]
            if not tile.holds(part.cells).any():
                continue
            catalog = _catalog(job, part, store)
            findings = _search(job, tile, catalog, points.take(chosen, axis=0), window)
            if findings is None:
                continue
            name = tile.name + (f"-{len(subfields) + 1}" if subfields else "")
            core = reproject(tile.core, tile.frame, findings.frame)
            footprints.append(polygonal(findings.footprint & core))
            subfields.append(_subfield(job, tile, name, part, findings, footprints[-1].area))
            sightings += _sightings(tile, name, part.rows, findings)
    # A pass leaves the clusters beyond its range, of which it has only some stars, to the others.
    sightings = [s for s in sightings if not tile.parallax or s.values["parallax"] >= tile.parallax]

    # Count the stars of the core, for the map of the whole survey.
    cells = stars.cells[tile.holds(stars.cells)]
    first = healpix.coarsen(np.array(tile.span[0]), maps.FINEST_ORDER)
    counts = np.bincount(healpix.coarsen(cells, maps.FINEST_ORDER) - first)
    census = Census(footprints, first + np.flatnonzero(counts), counts[counts > 0])
    save_record(job, tile, Record(len(cells), subfields, sightings, messages), census)


def _inside(window: Shape, points: Floats) -> Bools:
    """Return which points lie in a window; a coarse map settles all but those near its edge."""
    low, high = np.reshape(window.bounds, (2, 2))
    grid = Grid.covering(low, high, (high - low).max() / 200)
    share = grid.lookup(coverage(window, grid), points)
    inside, on_edge = share == 1, np.flatnonzero((share > 0) & (share < 1))
    shapely.prepare(window)
    inside[on_edge] = shapely.intersects_xy(window, *points[on_edge].T)
    return inside


def _subfields(job: Job, tile: Tile, points: Floats) -> Iterator[tuple[Ints, Shape]]:
    """Yield the stars and the window of each part of a tile that is to be searched by itself."""
    if not len(points):
        return
    everything = np.arange(len(points))
    found = list(_separate(points, everything, tile.window))
    if job.selection.footprint is not None and found[0][1] is not tile.window:
        observed = job.selection.footprint.within(tile.window, tile.frame, points)
        if observed.area > _SPARSE_SHARE * tile.window.area:
            found = [(everything, tile.window)]
    yield from found


def _separate(points: Floats, chosen: Ints, window: Shape) -> Iterator[tuple[Ints, Shape]]:
    """Divide some stars, again and again, into groups that each fill a fair part of their box."""
    low, high = np.reshape(window.bounds, (2, 2))
    extent = (high - low).max()
    grid = Grid.covering(low, high, extent / _GRID_CELLS, margin=0)
    counts = grid.count(points.take(chosen, axis=0))
    occupied = counts[counts > 0]
    is_scattered = len(occupied) < _SPARSE_SHARE * counts.size and np.median(occupied) >= _SEVERAL
    if not is_scattered or extent < _SMALLEST_SUBFIELD:
        yield chosen, window
        return
    for stars, box in separate_stars(points[chosen], grid, gap=2):
        part = polygonal(window & box)
        if np.ptp(np.reshape(box.bounds, (2, 2)), axis=0).max() > extent / 2:
            yield chosen[stars], part
        else:
            yield from _separate(points, chosen[stars], part)


def _catalog(job: Job, stars: Stars, store: Store) -> Catalog:
    table = carried_table(stars, store.carried)
    whole = Catalog(table, np.arange(len(stars)), stars.positions, True, u.deg, ())
    return replace(whole, repeated=job.is_repeated, input_rows=stars.rows)


def _search(
    job: Job, tile: Tile, catalog: Catalog, points: Floats, window: Shape
) -> Findings | None:
    """Search some stars, which lie at `points` in the tile's frame, unless they are too few."""
    frame, footprint = _frame_for(tile, points), None
    if job.finder._reads(catalog.table):  # it may read motions, which need north to be up
        frame = TurnedFrame.about(frame.center or ())
    if job.selection.footprint is not None:
        window = reproject(window, tile.frame, frame)
        footprint = job.selection.footprint.within(window, frame, frame.project(catalog.positions))
    try:
        field = make_field(catalog, footprint, frame, job.merge_radius)
        if job.template is not None:
            if not _is_mapped(field, job.template):
                return None
            field = job.template.restrict(field)
        record = {"merge_radius": field.merge_radius * u.arcmin} if field.merge_radius else {}
        options = job.background, job.background_scale, record
        search = Search.prepare(field, *options, largest=tile.margin, template=job.template)
        return search.run(job.finder)._findings
    except InputError as error:
        if len(np.unique(catalog.positions, axis=0)) >= _FEWEST_STARS:
            raise
        if not tile.parallax:  # near stars are expected to be few, and the first pass had them
            warn(f"A few outlying stars could not be searched. {error}")
        return None


def _is_mapped(field: Field, template: Template) -> bool:
    """Whether a template covers enough of a field's stars for a search; warn if it does not."""
    n_mapped = shapely.intersects_xy(template.observed(field), *field.points.T).sum()
    if n_mapped < min(_FEWEST_STARS, len(field.points)):
        warn(
            f"The template {template.name} misses these {len(field.rows):,} stars, or is blank "
            "there, so they are not searched. The frame of a HEALPix map can be set with "
            "template_frame (--template-frame)."
        )
        return False
    return True


def _frame_for(tile: Tile, points: Floats) -> TurnedFrame:
    """Return the projection about the stars' middle, if that distorts them less than the tile's."""
    x, y = points.T
    middle = np.array([x.min() + x.max(), y.min() + y.max()]) / 2
    reach_from_middle = np.hypot(*(points - middle).T).max()
    if reach_from_middle > _WORTH_RECENTERING * np.hypot(x, y).max():
        return tile.frame
    return TurnedFrame.about(Frame.around(tile.frame.deproject(middle[None])).center or ())


def _subfield(
    job: Job, tile: Tile, name: str, stars: Stars, findings: Findings, area: float
) -> Subfield:
    """Save the maps of a search, and return its description."""
    grid = maps.save_tile_maps(job, name, findings)
    searched = np.isfinite(findings.positions[:, 0])
    meta, frame = findings.clusters.meta, _frame_of(findings)
    empty = findings.clusters[:0]
    empty.meta = {key: meta[key] for key in ("starclust_version", "method", "background")}
    return Subfield(
        name=name,
        center=list(frame.center or ()),
        angle=frame.angle,
        grid=asdict(grid),
        n_stars=int(np.count_nonzero(searched & tile.holds(stars.cells))),
        n_searched=int(searched.sum()),
        area=area,
        empty_table=to_ecsv(empty),
        resolved=meta["parameters"] | {key: meta[key] for key in _RESOLVED if key in meta},
    )


def _frame_of(findings: Findings) -> TurnedFrame:
    assert isinstance(findings.frame, TurnedFrame)
    return findings.frame


def _by_cluster(ids: Ints, rows: Ints, n_clusters: int) -> list[Ints]:
    """Return for each id from 1 the stars that have it, in the order of their input rows."""
    stars = np.flatnonzero(ids)
    stars = stars[np.lexsort([rows[stars], ids[stars]])]
    return np.split(stars, np.searchsorted(ids[stars], np.arange(2, n_clusters + 1)))


def _sightings(tile: Tile, name: str, rows: Ints, findings: Findings) -> Iterator[Sighting]:
    """Yield the clusters of the subfield of a `name`, whose stars have some input `rows`."""
    frame, clusters = _frame_of(findings), Table(findings.clusters)
    core = reproject(tile.core, tile.frame, frame)
    within_rim = reproject(tile.window.buffer(-RIM * tile.margin), tile.frame, frame)
    members = _by_cluster(findings.labels, rows, len(clusters))
    probabilities: Sequence[Probabilities | None] = [None] * len(clusters)
    if findings.likeliest is not None and findings.probability is not None:
        ids = np.where(findings.probability >= _LEAST_PROBABILITY, findings.likeliest, 0)
        of_all = Probabilities(rows, findings.probability.astype(float))
        probabilities = [of_all[stars] for stars in _by_cluster(ids, rows, len(clusters))]
    columns = {column: clusters[column].tolist() for column in clusters.colnames}
    for k, shape in enumerate(findings.boundaries):
        values: dict[str, Any] = {column: data[k] for column, data in columns.items()}
        hull, sequence = shape.convex_hull, None
        if (sequences := findings.sequences) is not None:
            sequence = vars(sequences) | {"tracks": [sequences.tracks[k].tolist()]}
        yield Sighting(
            values | {"tile": name},
            rows[members[k]],
            shape,
            frame,
            reach=reach_of(hull, frame, (values["ra"], values["dec"])),
            is_cut=not within_rim.contains(hull),
            touches_core=bool(core.intersects(hull)),
            probabilities=probabilities[k],
            sequence=sequence,
        )
