"""The tables of a survey: its clusters and its tiles."""

import json
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable, Table

from starclust._catalog.account import joined_input
from starclust._results.table import plain, search_meta
from starclust._storage.tables import from_ecsv
from starclust.survey._input.selection import Summary
from starclust.survey._run.job import Job
from starclust.survey._run.records import Record, Sighting, Subfield
from starclust.survey._tiling.tiles import Tile

#: The description, unit and type of each column.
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
        subfields = records[tile].subfields if tile in records else []
        area, n_stars = sum(p.area for p in subfields), sum(p.n_stars for p in subfields)
        status = "failed" if tile in errors else "done" if subfields else "skipped"
        parameters = json.dumps({subfield.name: subfield.resolved for subfield in subfields})
        ra, dec = tile.frame.center or (np.nan, np.nan)
        error = errors.get(tile, "")
        rows.append((tile.name, ra, dec, tile.margin, area, n_stars, status, error, parameters))
    columns = zip(_TILE_COLUMNS.items(), zip(*rows, strict=True), strict=True)
    return QTable(
        [
            Column(np.array(data, dtype), name, unit=unit, description=description)
            for (name, (description, unit, dtype)), data in columns
        ]
    )


def _expected_false(chance: float | None, subfields: list[Subfield]) -> float | None:
    """Return the mean number of false clusters, if each search has a known `chance` of any.

    False clusters are Poisson events, so a search has -ln(1 - chance) of them on average. Those in
    its margin are left to the neighbours, so the total is

        -ln(1 - chance) sum over searches of (stars in the core) / (stars in core and margin).

    This counts chance alone, and not real features such as windows in the dust.
    """
    if chance is None:
        return None
    searches = sum(subfield.n_stars / subfield.n_searched for subfield in subfields)
    return round(float(-np.log1p(-chance) * searches), 6)


def survey_meta(
    job: Job, name: str, summaries: list[Summary], tiles: QTable, subfields: list[Subfield]
) -> dict[str, Any]:
    """Return the record of a survey, for the cluster table."""
    first_pass = tiles[[not Tile.named(tile, 0).parallax for tile in tiles["tile"]]]
    parameters = search_meta(job.finder, {})["parameters"]
    meta = {
        "parameters": parameters,
        "catalog": name,
        "columns": next(summary.columns for summary in summaries if summary.columns),
        "input": joined_input([summary.input for summary in summaries]),
        "where": job.selection.where,
        "footprint": "inferred" if job.selection.footprint is None else "given",
        "n_rows": sum(summary.n_rows for summary in summaries),
        "n_searched": first_pass["n_stars"].sum(),
        "footprint_size": first_pass["area"].sum(),
        "background_scale": job.background_scale,
        "tile_stars": job.tile_stars,
        "n_tiles": len(tiles),
        "margin": tiles["margin"][tiles["status"] == "done"].min(),
        "expected_false": _expected_false(parameters.get("false_alarm"), subfields),
        "failed_tiles": tiles["tile"][tiles["status"] == "failed"].tolist(),
    }
    if job.template is not None:
        fits_of = [subfield.resolved["template"] for subfield in subfields]
        meta["template"] = {
            "name": job.template.name,
            "used": any(fit["used"] for fit in fits_of),
            "n_used": sum(fit["used"] for fit in fits_of),
        }
    return plain(meta)


def merged_table(
    clusters: list[Sighting], subfields: list[Subfield], meta: dict[str, Any]
) -> QTable:
    """Return the table of clusters, with the columns that any search gave."""
    texts = dict.fromkeys(subfield.empty_table for subfield in subfields)
    empty, *others = (Table(from_ecsv(text, Path())) for text in texts)
    for other in others:  # a tile may lack a measurement, or be from an earlier version
        empty.add_columns([c for c in other.itercols() if c.name not in empty.colnames])
    empty["tile"] = Column([], dtype=str, description="The maps in tiles/ that show it")
    empty["flags"].description += "; also large, if it exceeds the margin of its tile"

    columns = []
    for name, column in empty.columns.items():
        dtype, blank = (str, "") if column.dtype.kind in "SU" else (column.dtype, np.nan)
        is_whole = dtype is str or all(name in cluster.values for cluster in clusters)
        data = np.array([c.values.get(name, blank) for c in clusters], dtype if is_whole else float)
        columns.append(Column(data, name, unit=column.unit, description=column.description))
    table = QTable(columns, meta={**empty.meta, **meta})
    table["id"][:] = np.arange(1, len(table) + 1)
    return table
