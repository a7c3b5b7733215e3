"""Turn the records of the tiles into the files of a survey."""

from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from starclust import _storage
from starclust._base import Ints
from starclust._field import Frame
from starclust._field.frame import unit_vectors
from starclust._geometry.polygons import Shape
from starclust._results.known import name_clusters
from starclust.survey._input.pieces import Piece
from starclust.survey._input.selection import Summary, first_rows
from starclust.survey._input.source import Source
from starclust.survey._output import maps as survey_maps
from starclust.survey._output import tables
from starclust.survey._output.members import member_rows, take_rows, write_members
from starclust.survey._output.merge import merge
from starclust.survey._output.result import SurveyResult
from starclust.survey._run.engine import Engine
from starclust.survey._run.job import Job
from starclust.survey._run.records import Record, Sighting, Subfield
from starclust.survey._run.workspace import Workspace
from starclust.survey._tiling.tiles import Tile


def publish(
    workspace: Workspace,
    source: Source,
    engine: Engine,
    summaries: list[Summary],
    tiles: list[Tile],
    records: dict[Tile, Record],
    errors: dict[Tile, str],
    known: Any,
) -> SurveyResult:
    """Merge the tiles, label their maps, and write the other files all or none."""
    from starclust import _plotting

    # The index of a HATS partition tells only where stars may be, so a tile may have been empty.
    tiles = [tile for tile in tiles if tile not in records or records[tile].n_stars]
    records = {tile: record for tile, record in records.items() if record.n_stars}

    job, clusters = workspace.job, merge(tiles, records)
    subfields = [subfield for record in records.values() for subfield in record.subfields]
    tile_table = tables.tile_table(tiles, records, errors)
    meta = tables.survey_meta(job, source.name, summaries, tile_table, subfields)
    table, missed = tables.merged_table(clusters, subfields, meta), None
    members = member_rows(clusters, job.finder._names_members)
    parts = _read_members(source, engine, summaries, members["row"].data)
    sky = _finish_maps(engine, records, clusters)

    if known is not None:
        shapes, frames = [c.shape for c in clusters], [c.frame for c in clusters]
        table, missed = name_clusters(table, shapes, frames, known)
        missed = missed[sky.covers(np.column_stack([missed["ra"].value, missed["dec"].value]))]
    labels = table[[name for name in ("id", "name") if name in table.colnames]]
    rings = [
        ring
        for k, cluster in enumerate(clusters)
        for ring in _storage.rings(labels[k : k + 1], [cluster.shape], cluster.frame)
    ]

    result = SurveyResult(
        table, tile_table, job.output, missed=missed, _rings=rings, _sky=sky, _source=source
    )
    workspace.publish(
        table,
        {
            "clusters.ecsv": partial(_storage.write_ecsv, table),
            "members.fits": partial(write_members, members, parts, clusters, rings, missed),
            "clusters.reg": lambda path: path.write_text(_storage.ds9_text(rings), "utf-8"),
            "tiles.ecsv": partial(_storage.write_ecsv, tile_table),
            "density_healpix.fits": sky.write,
            "overview.png": lambda path: _plotting.save(
                result._figure(), path, _storage.FORMAT_TEXT
            ),
        },
    )
    return result


def _read_members(
    source: Source, engine: Engine, summaries: list[Summary], rows: Ints
) -> list[Table]:
    """Return the input rows of the members; with none, an empty table that has the columns."""
    starts = first_rows(summaries)
    groups = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    tasks = [
        (piece, group - start)
        for piece, group, start in zip(source.pieces, groups, starts, strict=False)
        if len(group)
    ]
    tasks = tasks or [(source.pieces[0].head(), rows)]
    return engine.run(_take_rows, tasks, "Collecting members", here=source.in_memory)


def _take_rows(_: Job, piece: Piece, rows: Ints) -> Table:
    return take_rows(piece, rows)


def _finish_maps(
    engine: Engine, records: dict[Tile, Record], clusters: list[Sighting]
) -> survey_maps.SkyMap:
    """Give the maps of the tiles the final ids of the clusters, and return the HEALPix map."""
    subfields = [
        p for tile, record in records.items() if not tile.parallax for p in record.subfields
    ]
    order = survey_maps.sky_order(sum(p.n_stars for p in subfields), sum(p.area for p in subfields))
    centers = np.reshape([c.center for c in clusters], (-1, 2))
    directions, reaches = unit_vectors(centers), np.array([c.reach for c in clusters])
    tasks = []
    for tile, record in records.items():
        near = np.flatnonzero(tile.comes_within(directions, reaches)).tolist()
        outlines = [(k + 1, clusters[k].shape, clusters[k].frame) for k in near]
        tasks.append((tile, record.subfields, outlines, order))
    return survey_maps.SkyMap.of(
        order, list(filter(None, engine.run(_finish_tile, tasks, "Mapping")))
    )


def _finish_tile(
    job: Job,
    tile: Tile,
    subfields: list[Subfield],
    outlines: list[tuple[int, Shape, Frame]],
    order: int,
) -> survey_maps.CellCounts | None:
    for subfield in subfields:
        survey_maps.label_tile_maps(job, subfield, outlines)
    return None if tile.parallax else survey_maps.count_tile(job, tile, subfields, order)
