"""The stages of a survey that workers share: read the stars, plan the tiles, and search them."""

import re
from dataclasses import asdict, astuple
from functools import cached_property

from starclust._base import InputError, warn
from starclust.survey._input.selection import Summary, first_rows, review
from starclust.survey._input.source import Source
from starclust.survey._run.engine import Engine
from starclust.survey._run.job import Job, json_writer, load_json
from starclust.survey._run.records import Record, load_record, record_path
from starclust.survey._run.star_cache import Store, store_piece
from starclust.survey._run.tile_search import search_tile
from starclust.survey._tiling.tiles import Tile, plan, worth_searching

#: If so many tiles fail before any succeeds, the fault is in the options or in the machine.
#: Chosen by judgement.
HOPELESS = 10


class Schedule:
    """Does the stages of a job, or what an earlier run left of them."""

    def __init__(self, job: Job, source: Source, engine: Engine) -> None:
        self._job, self._source, self._engine = job, source, engine

    @cached_property
    def _summaries(self) -> list[Summary]:
        source = self._source
        tasks = [(index, piece, source.is_sorted) for index, piece in enumerate(source.pieces)]
        return self._engine.run(store_piece, tasks, "Reading", here=source.in_memory)

    @cached_property
    def _stores(self) -> dict[int, Store]:
        job = self._job
        return {p.parallax: Store.of(job, self._source, self._summaries, p) for p in job.passes}

    def plan(self) -> tuple[list[Summary], list[Tile]]:
        """Return what the pieces hold, and the tiles, pass by pass."""
        job = self._job
        saved = load_json(job.state / "plan.json")
        summaries = [Summary(**s) for s in saved["pieces"]] if saved else self._summaries
        review(summaries)
        if saved:
            tiles = [Tile(*tile) for tile in saved["tiles"]]
            is_finished = all(record_path(job, tile).exists() for tile in tiles)
            now = summaries if is_finished else self._summaries
            if (
                len(summaries) != len(self._source.pieces)
                or (first_rows(now) != first_rows(summaries)).any()
            ):
                raise InputError(
                    f"The survey in {job.output} was begun by a version of starclust that read "
                    "other rows from these files. Choose another directory."
                )
            return summaries, tiles
        tiles = []
        for sky_pass in job.passes:
            count = self._stores[sky_pass.parallax].count
            planned = plan(
                count, job.tile_stars, max(job.margin, sky_pass.margin), sky_pass.parallax
            )
            tiles += worth_searching(planned, tiles, count) if tiles else planned
        saved = {"pieces": list(map(asdict, summaries)), "tiles": list(map(astuple, tiles))}
        job.save(job.state, json_writer("plan.json", saved))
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
            if len(errors) >= HOPELESS and not any(r.subfields for r in records.values()):
                break
        records = {tile: records[tile] for tile in tiles if tile in records}
        errors = {tile: errors[tile] for tile in tiles if tile in errors}
        if not any(record.subfields for tile, record in records.items() if not tile.parallax):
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
