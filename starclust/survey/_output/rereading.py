"""Go back to the catalogue of a finished survey, for the stars in one part of the sky."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import shapely
from astropy.table import Column, Table

from starclust._base import InputError, progress
from starclust._field import Frame
from starclust._geometry.polygons import Shape
from starclust._io.stacking import stack_tables
from starclust._storage.inputs import recorded_path, restored_path
from starclust._storage.layout import STATE
from starclust._vocabulary.frames import frame_name
from starclust.survey._input.selection import Selection, Stars
from starclust.survey._input.source import Source, open_source
from starclust.survey._output.members import take_rows
from starclust.survey._run.job import Job, load_json
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import Pass, Tile, ranges_over


class OtherCatalogError(InputError):
    """The catalogue at hand is not the one that was searched."""

    def __str__(self) -> str:
        return (
            "The catalogue does not have the rows that the survey found in it. Give the one that "
            "was searched, as catalog (--catalog)."
        )


def describe_source(job: Job, source: Source) -> dict[str, Any]:
    """Return the content of ``source.json``: where the catalogue is, and how it was read."""
    columns, frame, unit = (job.selection.reading[name] for name in ("columns", "frame", "unit"))
    if not isinstance(frame, str | None):
        equinox = getattr(frame, "equinox", None)
        frame = frame_name(frame.name, None if equinox is None else equinox.jyear_str)
    if unit is not None:
        unit = [one and str(one) for one in unit] if isinstance(unit, list | tuple) else str(unit)
    return {
        "path": source.path and str(source.path),
        "hdu": source.hdu,
        "reading": {"columns": columns and list(columns), "frame": frame, "unit": unit},
        "astrometry": job.selection.astrometry,
        # "path" stays right if the survey is moved alone, and this if its catalogue moves with it.
        "relative_path": source.path and recorded_path(source.path, job.output),
    }


class SurveyedCatalog(NamedTuple):
    """A survey's catalogue, the way in which it was read, and its number of rows then.

    `summaries` are those that the survey made of the pieces, or None for each if they are lost.
    """

    source: Source
    selection: Selection
    summaries: list[dict[str, Any] | None]
    n_rows: int

    @classmethod
    def open(cls, directory: Path, meta: dict[str, Any], catalog: Any) -> "SurveyedCatalog":
        """Open a path, table or `Source`; for None, the catalogue where the survey last saw it."""
        described = load_json(directory / STATE / "source.json") or {}
        if catalog is None:
            recorded = filter(None, [described.get("relative_path"), described.get("path")])
            places = [restored_path(path, directory) for path in recorded]
            catalog = next((place for place in places if Path(place).exists()), None)
            if catalog is None:
                where = (
                    f"which is no longer at {places[-1]}" if places else "whose place is not known"
                )
                raise InputError(
                    f"The stars around a cluster are read from the survey's catalogue, {where}. "
                    "Give it as catalog (--catalog)."
                )
        is_open = isinstance(catalog, Source)
        source = catalog if is_open else open_source(catalog, described.get("hdu"), directory)

        usual = {"columns": meta["columns"], "frame": None, "unit": None} | source.defaults
        selection = Selection(
            described.get("reading") or usual,
            meta["where"],
            astrometry=described.get("astrometry"),
            preferred=tuple(meta["columns"]),
        )
        summaries = (load_json(directory / STATE / "plan.json") or {}).get("pieces", [])
        if len(summaries) != len(source.pieces):  # the state is gone, or the files are others
            summaries = [None] * len(source.pieces)
        return cls(source, selection, summaries, meta["n_rows"])

    def stars_in(self, footprint: Shape, frame: Frame, tile: Tile) -> tuple[Stars, Table]:
        """Return the stars that a tile's pass searched in a footprint, and all their columns."""
        sky_pass = Pass(tile.parallax, 0)
        astrometry = (self.selection.astrometry or {}) if sky_pass.parallax else None
        selection = replace(self.selection, astrometry=astrometry)

        # HEALPix cells that cover the footprint, with a hundredth of its circumference to spare.
        hull = footprint.convex_hull
        padded = hull.buffer(hull.length / 100, join_style="mitre", quad_segs=2)
        order = healpix.order_of_side(hull.length / 50)
        ranges = ranges_over(padded.simplify(hull.length / 500), frame, order)

        # Read only the pieces that have stars in those cells.
        shapely.prepare(footprint)
        found, parts, first_row = [], [], 0
        pieces = progress(self.source.pieces, "Reading")
        for piece, known in zip(pieces, self.summaries, strict=True):
            if known and not (known["span"] and healpix.overlap(ranges, *known["span"])):
                first_row += known["n_rows"]
                continue
            summary, stars, parallaxes = selection.load(piece)
            is_near = healpix.overlap(ranges, stars.cells, stars.cells)
            stars = stars[is_near & sky_pass.takes(parallaxes)]
            stars = stars[shapely.intersects_xy(footprint, *frame.project(stars.positions).T)]
            if len(stars):
                parts.append(take_rows(piece, stars.rows))
                found.append(replace(stars, rows=stars.rows + first_row))
            first_row += summary.n_rows
        if first_row != self.n_rows or not found:
            raise OtherCatalogError

        stars, table = Stars.join(found), stack_tables(parts)
        description = "Row of the survey's input, counted from 0"
        table.add_column(
            Column(stars.rows, "survey_row", description=description), rename_duplicate=True
        )
        return stars, table
