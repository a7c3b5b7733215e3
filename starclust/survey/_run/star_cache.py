"""The stars of a whole catalogue, kept so that those in any part of the sky can be fetched.

Each piece of the catalogue is read once and saved in the order of its stars' HEALPix cells. An area
of the sky is then a few runs of each file, however the catalogue itself is ordered. The partitions
of a HATS catalogue are in that order already, so only a small index of each is saved.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from starclust._base import Ints
from starclust.survey._input.pieces import Piece
from starclust.survey._input.selection import Selection, Stars, Summary, first_rows, scales
from starclust.survey._input.source import Source
from starclust.survey._run.job import Job, json_writer, load_json
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import PASSES, Pass

#: A partition's index notes the first and last cell of each block of so many stars, and has at
#: most so many cells to count by. It then takes under 100 kB, and counts are good to 0.01%.
_BLOCK = 1024
_LANDMARKS = 8192


def _stem(index: int, sky_pass: Pass) -> str:
    return f"{index}.p{sky_pass.parallax}"


def store_piece(job: Job, index: int, piece: Piece, in_place: bool) -> Summary:
    """Save the stars of a piece for each pass, unless an earlier run did."""
    name = f"{index}.summary.json"
    if saved := load_json(job.stars / name):
        return Summary(**saved)
    summary, stars, parallaxes = job.selection.load(piece)
    arrays: dict[str, np.ndarray] = {}
    for sky_pass in job.passes if len(stars) else ():
        if in_place and sky_pass == PASSES[0]:
            arrays |= _Partition.arrays(_stem(index, sky_pass), stars)
        else:
            chosen = stars[sky_pass.takes(parallaxes)] if sky_pass.parallax else stars
            arrays |= _Copy.arrays(_stem(index, sky_pass), chosen)
    job.save(job.stars, {f"{n}.npy": partial(np.save, arr=array) for n, array in arrays.items()})
    job.save(job.stars, json_writer(name, asdict(summary)))
    return summary


@dataclass(frozen=True)
class _Stored(ABC):
    """The stars of a piece: where its files are, and how it fits into the catalogue.

    `span` holds its lowest and highest cell, and `scales` turn its values to the survey's units.
    *Ranges* are arrays (n, 2) of the start and stop of runs of cells.
    """

    stem: Path
    first_row: int
    span: tuple[int, int]
    scales: list[float]

    def _load(self, name: str) -> np.ndarray:
        return np.load(f"{self.stem}.{name}.npy", mmap_mode="r")

    @abstractmethod
    def count(self, ranges: Ints) -> Ints:
        """Return the number of stars in each range; it is 0 only if there is none."""

    @abstractmethod
    def fetch(self, ranges: Ints, selection: Selection) -> Stars | None:
        """Return the stars in ascending ranges, in the order of their cells."""


@dataclass(frozen=True)
class _Copy(_Stored):
    """A piece whose stars are copied in the order of their cells: 28 bytes each, and any values."""

    @staticmethod
    def arrays(stem: str, stars: Stars) -> dict[str, np.ndarray]:
        """Return by file name the sorted cells, and a record of the rest of each star."""
        order = np.argsort(stars.cells)
        columns = {"position": stars.positions, "row": stars.rows.astype(np.uint32)}
        columns |= {f"value{k}": values for k, values in enumerate(stars.values)}
        packed = np.empty(len(stars), [(n, c.dtype, c.shape[1:]) for n, c in columns.items()])
        for name, column in columns.items():
            packed[name] = column.take(order, axis=0)
        return {f"{stem}.cells": stars.cells[order], f"{stem}.stars": packed}

    def count(self, ranges: Ints) -> Ints:
        return np.diff(np.searchsorted(self._load("cells"), ranges))[:, 0]

    def fetch(self, ranges: Ints, selection: Selection) -> Stars:
        cells = self._load("cells")
        wanted = _between(*np.searchsorted(cells, ranges).T)
        packed = np.asarray(self._load("stars")).take(wanted)
        values = tuple(packed[f"value{k}"] for k in range(len(self.scales)))
        return Stars(np.asarray(cells[wanted]), packed["position"], packed["row"], values)


@dataclass(frozen=True)
class _Partition(_Stored):
    """A piece that is read from its own file. Rows may have any order; HEALPix order is fastest."""

    piece: Piece

    @staticmethod
    def arrays(stem: str, stars: Stars) -> dict[str, np.ndarray]:
        """Return by file name the two parts of its index.

        The *blocks*, (4, n_blocks), are the start and stop of the rows of each block, and its
        lowest and highest cell. The *landmarks*, (2, n_landmarks), are the cells of evenly spaced
        stars in the order of the cells, and the ranks of those stars.
        """
        starts = np.arange(0, len(stars), _BLOCK)
        stops = np.minimum(starts + _BLOCK, len(stars))
        lowest, highest = (f.reduceat(stars.cells, starts) for f in (np.minimum, np.maximum))
        blocks = np.array([stars.rows[starts], stars.rows[stops - 1] + 1, lowest, highest])
        ranks = np.linspace(0, len(stars) - 1, min(len(stars), _LANDMARKS)).round().astype(np.int64)
        landmarks = np.array([np.sort(stars.cells)[ranks], ranks])
        return {f"{stem}.blocks": blocks, f"{stem}.landmarks": landmarks}

    def count(self, ranges: Ints) -> Ints:
        cells, ranks = self._load("landmarks")
        # The stars before a cell are more than the rank of the last landmark before it, and no more
        # than that of the next.
        after = np.searchsorted(cells, ranges)
        fewest, most = np.append(0, ranks + 1)[after], np.append(ranks, ranks[-1] + 1)[after]
        (fewest_at_start, fewest_at_stop), (most_at_start, most_at_stop) = fewest.T, most.T
        estimate = (fewest_at_stop + most_at_stop - fewest_at_start - most_at_start) // 2
        return np.maximum(estimate, most_at_stop > fewest_at_start)

    def fetch(self, ranges: Ints, selection: Selection) -> Stars | None:
        starts, stops, lowest, highest = self._load("blocks")
        wanted = healpix.overlap(ranges, lowest, highest)
        if not wanted.any():
            return None
        stars = selection.load(self.piece, _between(starts[wanted], stops[wanted]))[1]
        stars = stars[healpix.overlap(ranges, stars.cells, stars.cells)]
        return stars[np.argsort(stars.cells)]


def _between(starts: Ints, stops: Ints) -> Ints:
    """Return the numbers in some ranges, as 2, 3, 7, 8, 9 for starts 2, 7 and stops 4, 10."""
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


@dataclass(frozen=True)
class Store:
    """The stars of one pass, and the `Summary.carried` of their values."""

    pieces: list[_Stored]
    carried: list[list[str]]

    @classmethod
    def of(cls, job: Job, source: Source, summaries: list[Summary], sky_pass: Pass) -> "Store":
        """Return the store that `store_piece` has filled."""
        carried = next(summary.carried for summary in summaries if summary.n_stars)
        pieces: list[_Stored] = []
        for index, (summary, row) in enumerate(zip(summaries, first_rows(summaries), strict=False)):
            if summary.n_stars:
                span, factors = (summary.span[0], summary.span[1]), scales(summary.carried, carried)
                place = job.stars / _stem(index, sky_pass), int(row), span, factors
                in_place = source.is_sorted and sky_pass == PASSES[0]
                pieces.append(
                    _Partition(*place, source.pieces[index]) if in_place else _Copy(*place)
                )
        return cls(pieces, carried)

    def near(self, ranges: Ints) -> "Store":
        """Return a store that may be smaller, but has all the stars in some ranges of cells."""
        spans = np.array([piece.span for piece in self.pieces]).T
        wanted = np.flatnonzero(healpix.overlap(ranges, *spans))
        return replace(self, pieces=[self.pieces[k] for k in wanted])

    def count(self, ranges: Ints) -> Ints:
        """Return the number of stars in each (start, stop) range of cells."""
        total = np.zeros(len(ranges), dtype=np.int64)
        for piece in self.pieces:
            near = np.flatnonzero((ranges[:, 0] <= piece.span[1]) & (ranges[:, 1] > piece.span[0]))
            if len(near):
                total[near] += piece.count(ranges[near])
        return total

    def fetch(self, ranges: Ints, selection: Selection) -> Stars:
        """Return the stars in some ascending ranges of cells."""
        nothing = np.zeros(0, np.int64)
        parts = [
            Stars(nothing, np.zeros((0, 2)), nothing, (nothing.astype("f4"),) * len(self.carried))
        ]
        for piece in self.pieces:
            if stars := piece.fetch(ranges, replace(selection, astrometry=None)):
                values = tuple(v * f for v, f in zip(stars.values, piece.scales, strict=True))
                rows = stars.rows.astype(np.int64) + piece.first_row
                parts.append(Stars(stars.cells, stars.positions, rows, values))
        return Stars.join(parts)
