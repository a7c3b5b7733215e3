"""What the search of a tile leaves behind, and the file in which it is kept.

Later releases resume from these files, so the keys in them never change.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from starclust._base import Bools, Floats, Ints
from starclust._geometry.polygons import Shape
from starclust.survey._run.job import Job
from starclust.survey._tiling.tiles import Tile, TurnedFrame


@dataclass(frozen=True)
class Probabilities:
    """The input `rows` of some stars, and each one's probability of membership; both (n_stars,)."""

    rows: Ints
    values: Floats

    def __getitem__(self, chosen: Bools | Ints | slice) -> "Probabilities":
        return Probabilities(self.rows[chosen], self.values[chosen])

    @classmethod
    def join(cls, parts: Sequence["Probabilities"]) -> "Probabilities":
        """Return the stars of several parts, end to end."""
        rows = np.concatenate([np.zeros(0, np.int64), *(part.rows for part in parts)])
        return cls(rows, np.concatenate([np.zeros(0), *(part.values for part in parts)]))

    def highest(self) -> Ints:
        """Return the index of the highest probability of each star, in the order of the rows."""
        order = np.lexsort([-self.values, self.rows])
        return order[np.diff(self.rows[order], prepend=-1) > 0]

    def of(self, rows: Ints) -> Floats:
        """Return the probabilities of some of these stars. Their own rows must ascend."""
        return self.values[np.searchsorted(self.rows, rows)]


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
    probabilities
        If the method names members: those of the stars that are likelier to belong to it than to
        another cluster, members included, in ascending rows.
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
    probabilities: Probabilities | None = None
    sequence: dict[str, Any] | None = None

    @property
    def center(self) -> tuple[float, float]:
        """The position in ICRS degrees."""
        return self.values["ra"], self.values["dec"]


@dataclass(frozen=True)
class Subfield:
    """One search within a tile. A tile has several only if its stars lie in small separate fields.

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
    empty_table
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
    empty_table: str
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
    subfields: list[Subfield]
    sightings: list[Sighting]
    warnings: list[str]


@dataclass(frozen=True)
class Census:
    """Where a tile's core has stars: each subfield's footprint, and the stars in small cells."""

    footprints: list[Shape]
    cells: Ints
    counts: Ints


def record_path(job: Job, tile: Tile) -> Path:
    """Return the file whose presence means that a tile is finished."""
    return job.records / f"{tile.name}.npz"


def save_record(job: Job, tile: Tile, record: Record, census: Census) -> None:
    """Mark a tile as finished. The stars of all its sightings are stored end to end."""
    sightings = record.sightings
    probabilities = [s.probabilities or Probabilities.join([]) for s in sightings]
    joined = Probabilities.join(probabilities)
    text = {
        "n_stars": record.n_stars,
        "patches": [_renamed(asdict(s), "empty_table", "template") for s in record.subfields],
        "sightings": [
            [s.values, len(s.rows), s.frame.center, s.reach, s.is_cut, s.touches_core]
            for s in sightings
        ],
        "warnings": record.warnings,
        "extras": [
            {"angle": s.frame.angle, "sequence": s.sequence, "n_odds": len(own.rows)}
            for s, own in zip(sightings, probabilities, strict=True)
        ],
    }
    arrays: dict[str, Any] = {
        "text": np.frombuffer(json.dumps(text).encode(), np.uint8),
        "rows": np.concatenate([np.zeros(0, np.int64), *(s.rows for s in sightings)]),
        "odds": np.column_stack([joined.rows, joined.values]),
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
        shapes, rows = _unpacked(saved["shapes"]), saved["rows"]
        # Release 1.0 stored neither probabilities nor extras.
        candidate_rows, chances = saved.get("odds", np.zeros((0, 2))).T
    probabilities = Probabilities(candidate_rows.astype(np.int64), chances)
    extras = text.get("extras") or [{"angle": 0, "sequence": None, "n_odds": 0}] * len(shapes)

    sightings = []
    for shape, stored, extra in zip(shapes, text["sightings"], extras, strict=True):
        values, n_members, center, reach, is_cut, touches_core = stored
        n_candidates = extra["n_odds"]
        sightings.append(
            Sighting(
                values=values,
                rows=rows[:n_members],
                shape=shape,
                frame=TurnedFrame.about(center, extra["angle"]),
                reach=reach,
                is_cut=is_cut,
                touches_core=touches_core,
                probabilities=probabilities[:n_candidates] if n_candidates else None,
                sequence=extra["sequence"],
            )
        )
        rows, probabilities = rows[n_members:], probabilities[n_candidates:]
    subfields = [Subfield(**_renamed(s, "template", "empty_table")) for s in text["patches"]]
    return Record(text["n_stars"], subfields, sightings, text["warnings"])


def load_census(job: Job, tile: Tile) -> Census:
    """Return the census that `save_record` stored."""
    with np.load(record_path(job, tile)) as saved:
        return Census(_unpacked(saved["footprints"]), saved["cells"], saved["counts"])


def _renamed(entries: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    return {new if key == old else key: value for key, value in entries.items()}


def _packed(shapes: list[Shape]) -> np.ndarray:
    return np.frombuffer(shapely.GeometryCollection(shapes).wkb, np.uint8)


def _unpacked(data: np.ndarray) -> list[Shape]:
    return list(shapely.from_wkb(data.tobytes()).geoms)
