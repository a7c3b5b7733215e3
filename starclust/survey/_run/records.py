"""What the search of a tile leaves behind."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._geometry.polygons import Shape
from starclust.survey._run.job import Job
from starclust.survey._tiling.tiles import Tile, TurnedFrame


@dataclass(frozen=True)
class Sighting:
    """A cluster as one tile saw it.

    Attributes
    ----------
    values
        Its row of the cluster table, without units.
    rows
        The input rows of its stars, ascending.
    shape, frame
        Its boundary, and the projection that this is in.
    reach
        The greatest distance from its centre to its boundary, in arcminutes.
    is_cut
        Whether it runs into the end of the margin.
    touches_core
        Whether any of it lies in the tile's core.
    odds
        If the method names members: a row of input row and probability for each star that is
        likeliest to belong to it, members included, in ascending rows.
    sequence
        If an isochrone was fitted: its `Sequences`, with the one track, as plain values.
    """

    values: dict[str, Any]
    rows: Ints
    shape: Shape
    frame: TurnedFrame
    reach: float
    is_cut: bool
    touches_core: bool
    odds: Floats | None = None
    sequence: dict[str, Any] | None = None

    @property
    def center(self) -> tuple[float, float]:
        """The position in ICRS degrees."""
        return self.values["ra"], self.values["dec"]

    def probability(self, rows: Ints) -> Floats:
        """Return the probability of some of its members."""
        assert self.odds is not None
        return self.odds[np.searchsorted(self.odds[:, 0], rows), 1]


@dataclass(frozen=True)
class Patch:
    """One search within a tile. A tile has several only if its stars lie in scattered patches.

    Attributes
    ----------
    name
        The name of its map.
    center, angle, grid
        The centre and angle of its projection, and the origin, pixel size and shape of its map.
    n_stars, n_searched
        Its stars in the core, and in the core and the margin.
    area
        The observed area in the core, in square arcminutes.
    template
        Its cluster table without rows, as ECSV.
    resolved
        The parameters as worked out from its stars.
    """

    name: str
    center: list[float]
    grid: dict[str, Any]
    n_stars: int
    n_searched: int
    area: float
    template: str
    resolved: dict[str, Any]
    angle: float = 0.0

    @property
    def frame(self) -> TurnedFrame:
        """The projection."""
        return TurnedFrame.about(self.center, self.angle)


@dataclass(frozen=True)
class Record:
    """A finished tile: the stars in its core, its searches, their findings and their warnings."""

    n_stars: int
    patches: list[Patch]
    sightings: list[Sighting]
    warnings: list[str]


@dataclass(frozen=True)
class Census:
    """Where a tile's core has stars: each patch's footprint, and the stars in each small cell."""

    footprints: list[Shape]
    cells: Ints
    counts: Ints


def record_path(job: Job, tile: Tile) -> Path:
    """Return the file whose presence means that a tile is finished."""
    return job.records / f"{tile.name}.npz"


def _packed(shapes: list[Shape]) -> np.ndarray:
    return np.frombuffer(shapely.GeometryCollection(shapes).wkb, np.uint8)


def _unpacked(data: np.ndarray) -> list[Shape]:
    return list(shapely.from_wkb(data.tobytes()).geoms)


def save_record(job: Job, tile: Tile, record: Record, census: Census) -> None:
    """Mark a tile as finished."""
    sightings = record.sightings
    all_odds = [np.zeros((0, 2)) if s.odds is None else s.odds for s in sightings]
    text = {
        "n_stars": record.n_stars,
        "patches": [asdict(patch) for patch in record.patches],
        "sightings": [
            [s.values, len(s.rows), s.frame.center, s.reach, s.is_cut, s.touches_core]
            for s in sightings
        ],
        "warnings": record.warnings,
        "extras": [
            {"angle": s.frame.angle, "sequence": s.sequence, "n_odds": len(odds)}
            for s, odds in zip(sightings, all_odds, strict=True)
        ],
    }
    arrays: dict[str, Any] = {
        "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
        "rows": np.concatenate([np.zeros(0, np.int64), *(s.rows for s in sightings)]),
        "odds": np.concatenate([np.zeros((0, 2)), *all_odds]),
        "shapes": _packed([s.shape for s in sightings]),
        "footprints": _packed(census.footprints),
        "cells": census.cells.astype(np.int32),
        "counts": census.counts.astype(np.int32),
    }
    path = record_path(job, tile)
    job.save(path.parent, {path.name: lambda p: np.savez(p, **arrays)})


def load_record(job: Job, tile: Tile) -> Record:
    """Return what `save_record` stored, but for the census."""
    with np.load(record_path(job, tile)) as saved:
        text = json.loads(saved["text"].tobytes())
        shapes, rows, odds = _unpacked(saved["shapes"]), saved["rows"], saved.get("odds")
    # Release 1.0 stored no extras.
    extras = text.get("extras") or [{"angle": 0, "sequence": None, "n_odds": 0}] * len(shapes)
    sightings = []
    for shape, stored, extra in zip(shapes, text["sightings"], extras, strict=True):
        values, length, center, *rest = stored
        own_rows, rows = np.split(rows, [length])
        own_odds, odds = np.split(odds, [extra["n_odds"]]) if extra["n_odds"] else (None, odds)
        frame = TurnedFrame.about(center, extra["angle"])
        sighting = Sighting(values, own_rows, shape, frame, *rest)
        sightings.append(replace(sighting, odds=own_odds, sequence=extra["sequence"]))
    patches = [Patch(**patch) for patch in text["patches"]]
    return Record(text["n_stars"], patches, sightings, text["warnings"])


def load_census(job: Job, tile: Tile) -> Census:
    """Return the census that `save_record` stored."""
    with np.load(record_path(job, tile)) as saved:
        return Census(_unpacked(saved["footprints"]), saved["cells"], saved["counts"])
