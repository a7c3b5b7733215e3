"""From a piece of a catalogue to the stars that are searched, and the values that go with them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._base import Bools, EdgeWarning, Floats, InputError, Ints, StarclustWarning, warn
from starclust._catalog import Catalog, load_catalog, select_rows, where_columns
from starclust._catalog.astrometry import find_astrometry, read_astrometry
from starclust._catalog.measured import real_unit
from starclust._catalog.positions.choosing import choose_columns
from starclust._catalog.positions.converting import read_coordinates
from starclust._finders import Finder
from starclust._vocabulary.frames import parse_frame, system_of_frame
from starclust._vocabulary.names import listing, ucd_words
from starclust._vocabulary.values import unmask
from starclust.survey._input.footprint import Footprint
from starclust.survey._input.pieces import FilePiece, Piece
from starclust.survey._tiling import healpix

#: A star counts as near only if its parallax is this many times its error. Most large parallaxes
#: in a deep catalogue are the noise of faint, distant stars.
_SURE_PARALLAX = 3


@dataclass(frozen=True)
class Stars:
    """Some stars: their HEALPix cells, ICRS degrees, input rows, and the finder's columns."""

    cells: Ints
    positions: Floats
    rows: Ints
    values: tuple[Floats, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Ints | Bools) -> "Stars":
        index = np.flatnonzero(which) if which.dtype == bool else which
        cells, positions, rows, *values = (array.take(index, axis=0) for array in self.arrays)
        return Stars(cells, positions, rows, tuple(values))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that is known of the stars, in the order of the fields."""
        return self.cells, self.positions, self.rows, *self.values

    @classmethod
    def join(cls, parts: Sequence["Stars"]) -> "Stars":
        """Return the stars of several parts."""
        columns = zip(*(part.arrays for part in parts), strict=True)
        cells, positions, rows, *values = map(np.concatenate, columns)
        return cls(cells, positions, rows, tuple(values))


@dataclass(frozen=True)
class Summary:
    """What a piece held.

    Attributes
    ----------
    n_rows, n_selected, n_usable, n_stars
        All its rows; those that `where` selects; those of them with a position; and those of
        them in the footprint.
    span
        The first and the last cell with a star.
    columns
        The columns that gave the positions.
    remarks, doubts
        The warnings about its file, and those about the values in it.
    carried
        The name, unit and UCD of each of `Stars.values`.
    """

    n_rows: int
    n_selected: int
    n_usable: int
    n_stars: int
    span: list[int]
    columns: list[str]
    remarks: list[str]
    doubts: list[str]
    carried: list[list[str]] = field(default_factory=list)


def carried_table(stars: Stars, carried: list[list[str]]) -> Table:
    """Return the table in which a finder looks for its columns."""
    columns = [
        Column(values, name, unit=_unit(unit), meta={"ucd": ucd} if ucd else {}, copy=False)
        for values, (name, unit, ucd) in zip(stars.values, carried, strict=True)
    ]
    return Table(columns or {"row": stars.rows}, copy=False)


def _unit(text: str) -> u.UnitBase | None:
    return u.Unit(text, parse_strict="silent") if text else None


def scales(carried: list[list[str]], wanted: list[list[str]]) -> list[float]:
    """Return the factors that bring the values of one piece to the units of another."""
    names = [[name for name, *_ in columns] for columns in (carried, wanted)]
    if names[0] != names[1]:
        raise InputError(
            f"The method needs the same columns in every file, but one has {listing(names[1])} and "
            f"another {listing(names[0])}. Search them apart, or give them the same columns."
        )
    factors = []
    for (name, own, _), (_, unit, _) in zip(carried, wanted, strict=True):
        try:
            factors.append(u.Unit(own).to(unit) if own and unit and own != unit else 1.0)
        except ValueError:
            raise InputError(
                f"The files give {name} in {unit} and in {own}, which do not convert. Correct one."
            ) from None
    return factors


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the text of warnings, which a worker has nobody to show to."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", StarclustWarning)
        warnings.simplefilter("ignore", EdgeWarning)
        warnings.showwarning = lambda message, *_, **__: messages.append(str(message))
        yield messages


@dataclass(frozen=True)
class Selection:
    """Which rows of a catalogue are searched, and what is read of them.

    Attributes
    ----------
    reading
        The options for `load_catalog`, but for `where`.
    finder
        The finder whose columns go with the stars.
    astrometry
        The options for `read_astrometry`, if near stars are to be told from far ones.
    preferred
        The position columns of the first piece. A piece that has them does not choose others.
    """

    reading: dict[str, Any]
    where: str | None = None
    footprint: Footprint | None = None
    finder: Finder | None = None
    astrometry: dict[str, Any] | None = None
    preferred: tuple[str, ...] = ()

    def load(self, piece: Piece, rows: Ints | None = None) -> tuple[Summary, Stars, Floats]:
        """Read a piece, or some `rows` of it; return its summary, its stars and their parallaxes.

        The stars are in input order. A parallax is 0 unless it is wanted and well measured.
        """
        try:
            with collected_warnings() as remarks:
                table = piece.read(self._needed, rows)
            return self._stars(table, np.arange(len(table)) if rows is None else rows, remarks)
        except InputError as error:
            if isinstance(piece, FilePiece) and str(piece.path) not in str(error):
                raise InputError(f"In {piece.path}: {error}") from None
            raise

    def _stars(self, table: Table, rows: Ints, remarks: list[str]) -> tuple[Summary, Stars, Floats]:
        n_rows = len(table)
        with collected_warnings() as doubts:
            table = Table(table.columns[tuple(self._needed(table))], meta=table.meta, copy=False)
            if self.where is not None:
                chosen = np.flatnonzero(select_rows(table, self.where))
                table, rows = table[chosen], rows[chosen]
            catalog = self._positions(table) if len(rows) else None
            carried = self.finder._reads(table) if self.finder and catalog else ()
        if catalog is not None and len(catalog.rows) < len(table):
            with collected_warnings() as doubts:  # `review` counts the rows that were set aside
                self._positions(table[catalog.rows])
        if catalog is None:
            none = Stars(rows[:0], np.zeros((0, 2)), rows[:0])
            return Summary(n_rows, len(rows), 0, 0, [], [], remarks, []), none, np.zeros(0)
        usable, positions = catalog.rows, catalog.positions
        if self.footprint is not None:
            inside = self.footprint.contains(positions)
            usable, positions = usable[inside], positions[inside]
        values = tuple(_numbers(table, name)[usable] for name in carried)
        stars = Stars(healpix.cells_of(positions), positions, rows[usable], values)
        summary = Summary(
            *(n_rows, len(rows), len(catalog.rows), len(stars)),
            span=[int(stars.cells.min()), int(stars.cells.max())] if len(stars) else [],
            columns=list(catalog.columns),
            remarks=remarks,
            doubts=doubts,
            carried=[
                [name, str(real_unit(table[name].unit) or ""), ";".join(ucd_words(table, name))]
                for name in carried
            ],
        )
        return summary, stars, self._parallaxes(table)[usable]

    def _has_preferred(self, table: Table) -> bool:
        return bool(self.preferred) and set(self.preferred) <= set(table.colnames)

    def _position_columns(self, sample: Table) -> list[str]:
        frame = self.reading["frame"]
        system = None if frame is None else system_of_frame(parse_frame(frame))
        try:
            choices = choose_columns(sample, self.reading["columns"], system)
        except InputError:
            if not self._has_preferred(sample):
                raise
            choices = []
        preferred = self.preferred if self._has_preferred(sample) else ()
        return [*preferred, *(name for choice in choices for name in choice.names)]

    def _needed(self, sample: Table) -> list[str]:
        names = self._position_columns(sample)
        if self.where is not None:
            names += where_columns(self.where, sample.colnames)
        if self.finder is not None:
            names += self.finder._reads(sample)
        if self.astrometry is not None:
            names += find_astrometry(sample, **self.astrometry).names
        return list(dict.fromkeys(names))

    def _positions(self, table: Table) -> Catalog | None:
        """Load a piece; unlike a whole catalogue, it may have no position at all."""
        try:
            catalog = load_catalog(table, **self.reading)
            if self._has_preferred(table) and catalog.columns != self.preferred:
                settled: dict[str, Any] = self.reading | {"columns": self.preferred}
                catalog = load_catalog(table, **settled)
        except InputError:
            names = tuple(self._position_columns(table)[:2])
            if np.isfinite(sum(c.values for c in read_coordinates(table, names))).any():
                raise
            return None
        if not catalog.on_sky:
            raise InputError(
                f"A survey needs two columns of sky positions, not {', '.join(catalog.columns)}. "
                "Name them with columns (--columns), or use 'starclust find'."
            )
        return catalog

    def _parallaxes(self, table: Table) -> Floats:
        with collected_warnings():  # the finder reads them again, and says what is amiss
            found = None if self.astrometry is None else read_astrometry(table, **self.astrometry)
        if found is None or "parallax" not in found.names:
            return np.zeros(len(table))
        k = found.names.index("parallax")
        is_sure = found.values[:, k] > _SURE_PARALLAX * np.sqrt(found.variances[:, k])
        return np.where(is_sure, found.values[:, k], 0)


def _numbers(table: Table, name: str) -> Floats:
    """Return a column as floats, no wider than it needs, with NaN for blanks."""
    values, missing = unmask(table[name])
    if missing.all():
        return np.full(len(table), np.nan, np.float32)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"The column {name!r} does not hold one number for each star.")
    return np.where(missing, np.nan, values.astype(np.promote_types(values.dtype, np.float32)))


def review(summaries: list[Summary]) -> None:
    """Refuse a catalogue without stars, and pass on the warnings that hold for it as a whole."""
    n_rows, n_selected, n_usable, n_stars = (
        sum(getattr(s, name) for s in summaries)
        for name in ("n_rows", "n_selected", "n_usable", "n_stars")
    )
    for count, fault in [
        (n_rows, "The catalogue has no rows. Check that it is the right one."),
        (n_selected, f"where (--where) selects none of the {n_rows:,} rows. Loosen it."),
        (n_usable, "No row has a position. Choose other columns (--columns)."),
        (n_stars, "No star lies inside the footprint. Check that it is the right one."),
    ]:
        if not count:
            raise InputError(fault)
    # A piece from near RA = 0 looks as if it were in hours; a catalogue is only if all of it does.
    loaded = [s for s in summaries if s.n_usable]
    doubts = [d for d in loaded[0].doubts if all(d in s.doubts for s in loaded)]
    for message in dict.fromkeys([*(r for s in summaries for r in s.remarks), *doubts]):
        warn(message)
    if n_usable < n_selected:
        warn(
            f"{n_selected - n_usable:,} of {n_selected:,} rows have no usable position in "
            f"{', '.join(loaded[0].columns)} (blank, masked or NaN) and are set aside."
        )


def first_rows(summaries: list[Summary]) -> Ints:
    """Return the input row at which each piece starts, and then the number of all rows."""
    return np.cumsum([0, *(summary.n_rows for summary in summaries)])
