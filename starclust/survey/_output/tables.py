"""The tables of a survey: its clusters, their members and its tiles."""

import json
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Column, QTable, Table, TableMergeError, vstack

from starclust._base import Floats, Ints, warn
from starclust._finders.extents import MEMBERSHIP
from starclust._results.table import plain, search_meta
from starclust._storage.columns import to_hdu
from starclust._storage.members import member_columns
from starclust._storage.tables import from_ecsv, to_ecsv
from starclust._storage.version import stamp
from starclust._vocabulary.names import listing
from starclust.survey._input.pieces import Piece
from starclust.survey._input.selection import Summary, collected_warnings
from starclust.survey._output.merge import likeliest_odds
from starclust.survey._run.job import Job
from starclust.survey._run.records import Patch, Record, Sighting
from starclust.survey._tiling.tiles import Tile

_TILE_COLUMNS = {
    "tile": ("HEALPix order and nested cell, after any pass; the name of its maps", None, str),
    "ra": ("Right ascension of the centre (ICRS)", u.deg, float),
    "dec": ("Declination of the centre (ICRS)", u.deg, float),
    "margin": ("Clusters that reach no farther from their centre are seen whole", u.arcmin, float),
    "area": ("Observed area in the cell", u.arcmin**2, float),
    "n_stars": ("Stars searched in the cell", None, int),
    "status": ("done, skipped (too few stars) or failed", None, str),
    "error": ("Why it failed", None, str),
    "parameters": ("The parameters as resolved for each of its maps, in JSON", None, str),
}


def tile_table(tiles: list[Tile], records: dict[Tile, Record], errors: dict[Tile, str]) -> QTable:
    """Return a row for each tile."""
    rows = []
    for tile in tiles:
        patches = records[tile].patches if tile in records else []
        totals = sum(p.area for p in patches), sum(p.n_stars for p in patches)
        status = "failed" if tile in errors else "done" if patches else "skipped"
        parameters = json.dumps({patch.name: patch.resolved for patch in patches})
        place = (tile.name, *(tile.frame.center or ()), tile.margin)
        rows.append((*place, *totals, status, errors.get(tile, ""), parameters))
    columns = zip(_TILE_COLUMNS.items(), zip(*rows, strict=True), strict=True)
    return QTable(
        [
            Column(np.array(data, dtype), name, unit=unit, description=description)
            for (name, (description, unit, dtype)), data in columns
        ]
    )


def _expected_false(job: Job, patches: list[Patch]) -> float | None:
    """Return the mean number of false clusters, for a finder with a calibrated false-alarm rate."""
    chance = getattr(job.finder, "false_alarm", None)
    if chance is None:
        return None
    # What a search finds in its margin is left to the neighbours.
    searches = sum(patch.n_stars / patch.n_searched for patch in patches)
    return round(float(-np.log1p(-chance) * searches), 6)


def survey_meta(
    job: Job, name: str, summaries: list[Summary], tiles: QTable, patches: list[Patch]
) -> dict[str, Any]:
    """Return the record of a survey, for the cluster table."""
    first_pass = tiles[[not Tile.named(tile, 0).parallax for tile in tiles["tile"]]]
    meta = {
        "parameters": search_meta(job.finder, {})["parameters"],
        "catalog": name,
        "columns": next(summary.columns for summary in summaries if summary.columns),
        "where": job.selection.where,
        "footprint": "inferred" if job.selection.footprint is None else "given",
        "n_rows": sum(summary.n_rows for summary in summaries),
        "n_searched": first_pass["n_stars"].sum(),
        "footprint_size": first_pass["area"].sum(),
        "background_scale": job.background_scale,
        "tile_stars": job.tile_stars,
        "n_tiles": len(tiles),
        "margin": tiles["margin"][tiles["status"] == "done"].min(),
        "expected_false": _expected_false(job, patches),
        "failed_tiles": tiles["tile"][tiles["status"] == "failed"].tolist(),
    }
    if job.template is not None:
        fits_of = [patch.resolved["template"] for patch in patches]
        meta["template"] = {
            "name": job.template.name,
            "used": any(fit["used"] for fit in fits_of),
            "n_used": sum(fit["used"] for fit in fits_of),
        }
    return plain(meta)


def merged_table(clusters: list[Sighting], patches: list[Patch], meta: dict[str, Any]) -> QTable:
    """Return the table of clusters, with the columns that any search gave."""
    templates = [
        Table(from_ecsv(text, Path())) for text in dict.fromkeys(p.template for p in patches)
    ]
    template = templates[0]
    for other in templates[1:]:  # a tile may lack a measurement, or be from an earlier version
        template.add_columns([c for c in other.itercols() if c.name not in template.colnames])
    template["tile"] = Column([], dtype=str, description="The maps in tiles/ that show it")
    template["flags"].description += "; also large, if it exceeds the margin of its tile"
    columns = []
    for name, column in template.columns.items():
        dtype, blank = (str, "") if column.dtype.kind in "SU" else (column.dtype, np.nan)
        is_whole = dtype is str or all(name in cluster.values for cluster in clusters)
        data = np.array([c.values.get(name, blank) for c in clusters], dtype if is_whole else float)
        columns.append(Column(data, name, unit=column.unit, description=column.description))
    table = QTable(columns, meta={**template.meta, **meta})
    table["id"][:] = np.arange(1, len(table) + 1)
    return table


def member_rows(clusters: list[Sighting], with_probability: bool) -> Table:
    """Return the ``cluster_id``, input ``row`` and any probability of members, in input order."""
    rows = np.concatenate([np.zeros(0, np.int64), *(cluster.rows for cluster in clusters)])
    ids = np.repeat(np.arange(len(clusters)) + 1, [len(cluster.rows) for cluster in clusters])
    order, probability = np.argsort(rows), None
    if with_probability:
        probability = np.concatenate([[], *(c.probability(c.rows) for c in clusters)])[order]
    return member_columns(ids[order], rows[order], probability)


def possible_members(clusters: list[Sighting]) -> Floats:
    """Return the input row, probability and likeliest cluster of stars that fall short of it."""
    parts = [
        np.column_stack([cluster.odds, np.full(len(cluster.odds), number)])
        for number, cluster in enumerate(clusters, start=1)
        if cluster.odds is not None
    ]
    odds = likeliest_odds(np.concatenate([np.zeros((0, 3)), *parts]))
    return odds[odds[:, 1] < MEMBERSHIP]


def take_rows(_: Job | None, piece: Piece, rows: Ints) -> Table:
    """Read some rows of a piece in full. Its warnings were given when it was first read."""
    with collected_warnings():
        table = piece.take(rows)
    table.meta.clear()
    return table


def stacked(parts: list[Table]) -> Table:
    """Return the rows from several pieces as one table."""
    try:
        return vstack(parts, metadata_conflicts="silent")
    except TableMergeError:
        return vstack(_with_common_types(parts), metadata_conflicts="silent")


def write_member_rows(
    ours: Table, parts: list[Table], clusters: list[Sighting], missed: QTable | None, path: Path
) -> None:
    """Write the members' rows from every piece, followed by the columns of `member_rows`.

    What has no place in a table follows in images, as in the file of a single search.
    """
    _warn_of_mixed_units(parts)
    members = to_hdu(ours, stacked(parts))[0]
    members.name = "MEMBERS"
    hdus = fits.HDUList([fits.PrimaryHDU(), members])
    stamp(hdus[0].header)
    state = {
        "missed": None if missed is None else to_ecsv(missed),
        "sequences": {k + 1: c.sequence for k, c in enumerate(clusters) if c.sequence},
    }
    if any(state.values()):
        text = np.frombuffer(json.dumps(state).encode(), np.uint8)
        hdus.append(fits.ImageHDU(text, fits.Header({"BTYPE": "Other details as JSON"}), "STATE"))
    if len(possible := possible_members(clusters)):
        header = fits.Header({"BTYPE": "Row, probability and cluster of possible members"})
        hdus.append(fits.ImageHDU(possible, header, "POSSIBLE"))
    hdus.writeto(path)


def _warn_of_mixed_units(parts: list[Table]) -> None:
    units: dict[str, u.UnitBase] = {}
    mixed = {
        name
        for part in parts
        for name, column in part.columns.items()
        if (unit := getattr(column, "unit", None)) is not None
        and units.setdefault(name, unit) != unit
    }
    if mixed:
        warn(
            f"The files give different units to {listing(sorted(mixed))}. members.fits has the "
            "numbers as they stand in each file, under the unit of the last."
        )


def _with_common_types(parts: list[Table]) -> list[Table]:
    """Turn to text the columns that hold numbers in some files and text in others."""
    kinds: dict[str, set[bool]] = {}
    for part in parts:
        for name, column in part.columns.items():
            kinds.setdefault(name, set()).add(column.dtype.kind in "iuf")
    for part in parts:
        for name in part.colnames:
            if len(kinds[name]) > 1:
                part[name] = part[name].astype(str)
    return parts
