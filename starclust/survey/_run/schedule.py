"""The stages of a survey that workers share: read the stars, plan the tiles, and search them."""

import re
from dataclasses import asdict, astuple
from functools import cached_property
from typing import Any

from starclust._base import InputError, warn
from starclust.survey._input.selection import Summary, first_rows, review
from starclust.survey._input.source import Source
from starclust.survey._run.engine import Engine
from starclust.survey._run.job import Job, json_writer, load_json
from starclust.survey._run.records import Record, load_record, record_path
from starclust.survey._run.star_cache import Store, store_piece
from starclust.survey._run.tile_search import search_tile
from starclust.survey._tiling.tiles import Tile, plan, worth_searching

#: The survey stops if this many tiles fail before any succeeds: the fault is then in the options or
#: in the machine. At most this many failures get a warning each. Chosen by judgement.
MOST_FAILURES = 10


class Schedule:
    """Runs the stages of a job, and skips whatever an earlier run has finished."""

    def __init__(self, job: Job, source: Source, engine: Engine) -> None:
        self._job, self._source, self._engine = job, source, engine

    @cached_property
    def _summaries(self) -> list[Summary]:
        """The summary of each piece. The first use reads the catalogue and stores its stars."""
        source = self._source
        tasks = [(index, piece, source.is_sorted) for index, piece in enumerate(source.pieces)]
        return self._engine.run(store_piece, tasks, "Reading", here=source.in_memory)

    @cached_property
    def _stores(self) -> dict[int, Store]:
        """The stars of each pass, by `Pass.parallax`."""
        job = self._job
        return {p.parallax: Store.of(job, self._source, self._summaries, p) for p in job.passes}

    def plan(self) -> tuple[list[Summary], list[Tile]]:
        """Return the summary of each piece, and the tiles of all passes."""
        saved = load_json(self._job.state / "plan.json")
        return self._resumed_plan(saved) if saved else self._new_plan()

    def _new_plan(self) -> tuple[list[Summary], list[Tile]]:
        job, summaries = self._job, self._summaries
        review(summaries)
        tiles: list[Tile] = []
        for sky_pass in job.passes:
            count = self._stores[sky_pass.parallax].count
            least_margin = max(job.margin, sky_pass.margin)
            planned = plan(count, job.tile_stars, least_margin, sky_pass.parallax)
            tiles += worth_searching(planned, tiles, count) if tiles else planned
        saved = {"pieces": list(map(asdict, summaries)), "tiles": list(map(astuple, tiles))}
        job.save(job.state, json_writer("plan.json", saved))
        return summaries, tiles

    def _resumed_plan(self, saved: dict[str, Any]) -> tuple[list[Summary], list[Tile]]:
        job = self._job
        summaries = [Summary(**summary) for summary in saved["pieces"]]
        review(summaries)
        tiles = [Tile(*tile) for tile in saved["tiles"]]

        # Finished tiles refer to stars by row, so this version must count the rows in the same way.
        # If every tile is finished, the catalogue is not read again just to check that.
        is_finished = all(record_path(job, tile).exists() for tile in tiles)
        current = summaries if is_finished else self._summaries
        has_same_pieces = len(summaries) == len(self._source.pieces)
        if not has_same_pieces or (first_rows(current) != first_rows(summaries)).any():
            raise InputError(
                f"The survey in {job.output} was begun by a version of starclust that read "
                "other rows from these files. Choose another directory."
            )
        return summaries, tiles

    def search(self, tiles: list[Tile]) -> tuple[dict[Tile, Record], dict[Tile, str]]:
        """Search the unfinished tiles; return the records of all, and the errors of any."""
        records = self._finished(tiles)
        pending = [tile for tile in tiles if tile not in records]
        tasks = [(self._stores[tile.parallax].near(tile.ranges), tile) for tile in pending]
        errors: dict[Tile, str] = {}
        for k, outcome in self._engine.attempt(search_tile, tasks, "Searching"):
            if isinstance(outcome, Exception):
                kind = "" if isinstance(outcome, InputError) else f"{type(outcome).__name__}: "
                errors[pending[k]] = f"{kind}{outcome}"
            else:
                records[pending[k]] = load_record(self._job, pending[k])
            if len(errors) >= MOST_FAILURES and not any(r.subfields for r in records.values()):
                break

        # Tiles end in any order. Restore that of the plan, so that the result is always the same.
        records = {tile: records[tile] for tile in tiles if tile in records}
        errors = {tile: errors[tile] for tile in tiles if tile in errors}
        first_pass = [record for tile, record in records.items() if not tile.parallax]
        if not any(record.subfields for record in first_pass):
            reasons = [*errors.values(), *(text for r in records.values() for text in r.warnings)]
            raise InputError(f"No tile could be searched. {reasons[0]}")
        _pass_on_warnings(records)
        return records, errors

    def _finished(self, tiles: list[Tile]) -> dict[Tile, Record]:
        """Return the records of the tiles whose files are all there."""
        job = self._job
        records = {t: load_record(job, t) for t in tiles if record_path(job, t).exists()}
        return {
            tile: record
            for tile, record in records.items()
            if all((job.maps / f"{subfield.name}.fits").exists() for subfield in record.subfields)
        }


def _pass_on_warnings(records: dict[Tile, Record]) -> None:
    """Give each kind of warning once, however many tiles raised it."""
    kinds: dict[str, dict[Tile, str]] = {}
    for tile, record in records.items():
        for message in record.warnings:
            kind = re.sub(r"[-\d,.]+", "", message)[:40]  # its opening words, without figures
            kinds.setdefault(kind, {}).setdefault(tile, message)
    for raised in kinds.values():
        tile, message = next(iter(raised.items()))
        others = f" and likewise in {len(raised) - 1:,} more" if len(raised) > 1 else ""
        warn(f"In tile {tile.name}{others}: {message}")
