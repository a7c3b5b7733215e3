"""From a piece of a catalogue to the stars that are searched, and the values that go with them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from starclust._base import Bools, EdgeWarning, Floats, InputError, Ints, StarclustWarning, warn
from starclust._catalog import Catalog, load_catalog, select_rows, where_columns
from starclust._catalog.account import describe_input, rows_set_aside
from starclust._catalog.astrometry import Astrometry, find_astrometry, read_astrometry
from starclust._catalog.measured import numbers, real_unit
from starclust._catalog.positions.choosing import choose_columns
from starclust._catalog.positions.converting import read_coordinates
from starclust._finders import Finder
from starclust._vocabulary.frames import parse_frame, system_of_frame, with_coordinate_motions
from starclust._vocabulary.names import listing, ucd_words
from starclust._vocabulary.quantities import ErrorKind
from starclust._vocabulary.values import unmask
from starclust.survey._input.footprint import Footprint
from starclust.survey._input.pieces import FilePiece, Piece
from starclust.survey._tiling import healpix

#: A star counts as near only if its parallax is this many times its error. Most large parallaxes
#: in a deep catalogue are the noise of faint, distant stars. Chosen by judgement.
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
    notes, input
        The warnings about those columns, and the account of what was read.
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
    notes: list[str] = field(default_factory=list)
    input: dict[str, Any] = field(default_factory=dict)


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
    own_names, wanted_names = ([name for name, *_ in columns] for columns in (carried, wanted))
    if own_names != wanted_names:
        raise InputError(
            f"The method needs the same columns in every file, but one has {listing(wanted_names)} "
            f"and another {listing(own_names)}. Search them apart, or give them the same columns."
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
    """Collect the text of warnings, so that a worker can pass them on to the user."""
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
        """Return what `load` does, given the table that was read and the numbers of its rows."""
        n_rows, table = len(table), with_coordinate_motions(table)
        with collected_warnings() as doubts:
            table = Table(table.columns[tuple(self._needed(table))], meta=table.meta, copy=False)
            if self.where is not None:
                chosen = np.flatnonzero(select_rows(table, self.where))
                table, rows = table[chosen], rows[chosen]
            catalog = self._positions(table) if len(rows) else None
        if catalog is None:
            none = Stars(rows[:0], np.zeros((0, 2)), rows[:0])
            lost = {"used": [], "missing": {}, "set_aside": rows_set_aside(n_rows, len(rows), 0)}
            summary = Summary(n_rows, len(rows), 0, 0, [], [], remarks, [], input=lost)
            return summary, none, np.zeros(0)
        if len(catalog.rows) < len(table):
            with collected_warnings() as doubts:  # `review` counts the rows that were set aside
                self._positions(table[catalog.rows])

        usable, positions = catalog.rows, catalog.positions
        if self.footprint is not None:
            inside = self.footprint.contains(positions)
            usable, positions = usable[inside], positions[inside]

        with collected_warnings() as notes:
            carried = self.finder._reads(table) if self.finder else ()
            values = tuple(_numbers(table, name)[usable] for name in carried)
            astrometry = self._astrometry(catalog)
            account = self._account(catalog, n_rows)
        stars = Stars(healpix.cells_of(positions), positions, rows[usable], values)
        units = {name: real_unit(table[name].unit) for name in carried} | _settled_units(astrometry)
        summary = Summary(
            n_rows=n_rows,
            n_selected=len(rows),
            n_usable=len(catalog.rows),
            n_stars=len(stars),
            span=[int(stars.cells.min()), int(stars.cells.max())] if len(stars) else [],
            columns=list(catalog.columns),
            remarks=remarks,
            doubts=doubts,
            carried=[[n, str(units[n] or ""), ";".join(ucd_words(table, n))] for n in carried],
            notes=list(dict.fromkeys(notes)),
            input=account,
        )
        return summary, stars, _sure_parallaxes(astrometry, len(table))[usable]

    def _astrometry(self, catalog: Catalog) -> Astrometry | None:
        if self.astrometry is None:
            return None
        return read_astrometry(catalog.table, **self.astrometry, positions=catalog.row_positions)

    def _account(self, catalog: Catalog, n_rows: int) -> dict[str, Any]:
        """Return the account of a piece of `n_rows`, of which `catalog` has those selected."""
        finder = self.finder
        options = (
            {each.name: getattr(finder, each.name) for each in fields(finder)} if finder else {}
        )
        account = describe_input(catalog, options)
        lost = rows_set_aside(n_rows, len(catalog.table), len(catalog.rows))
        return account | {"set_aside": lost | account["set_aside"]}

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
        """Return the columns that are read of a table, given some of its rows."""
        names = self._position_columns(sample)
        names += [name for name in sample.colnames if isinstance(sample[name], SkyCoord)]
        sample = with_coordinate_motions(sample)
        if self.where is not None:
            names += where_columns(self.where, sample.colnames)
        if self.finder is not None:
            names += self.finder._reads(sample)
        if self.astrometry is not None:
            found = find_astrometry(sample, **self.astrometry)
            names += [*found.names, *(rival.column for rival in found.rivals.values())]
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


def _sure_parallaxes(astrometry: Astrometry | None, n_rows: int) -> Floats:
    """Return the parallax of each row, or 0 if it is not well measured."""
    if astrometry is None or "parallax" not in astrometry.names:
        return np.zeros(n_rows)
    parallaxes, errors = astrometry.values[:, -1], np.sqrt(astrometry.variances[:, -1])
    return np.where(parallaxes > _SURE_PARALLAX * errors, parallaxes, 0)


def _settled_units(astrometry: Astrometry | None) -> dict[str, u.UnitBase]:
    """Return the units in which astrometric columns were read, so that no tile judges them anew."""
    if astrometry is None or astrometry.found is None:
        return {}
    units = {}
    for key, unit in zip(astrometry.names, astrometry.units, strict=True):
        source = astrometry.found.sources[key]
        units[source.column] = unit
        if source.errors and source.error_kind is ErrorKind.SIGMA and source.unit is None:
            units[source.errors] = source.error_unit or unit
    return units


def _numbers(table: Table, name: str) -> Floats:
    """Return a column as floats, no wider than it needs, with NaN for blanks."""
    data, missing = unmask(table[name])
    if missing.all():
        return np.full(len(table), np.nan, np.float32)
    dtype = np.promote_types(data.dtype, np.float32) if data.dtype.kind in "iuf" else float
    return numbers(table[name], f"The column {name!r}").astype(dtype, copy=False)


def review(summaries: list[Summary]) -> None:
    """Refuse a catalogue without stars, and pass on the warnings that hold for it as a whole."""
    n_rows, n_selected, n_usable, n_stars = (
        sum(getattr(s, name) for s in summaries)
        for name in ("n_rows", "n_selected", "n_usable", "n_stars")
    )
    for count, fault in [
        (n_rows, "The catalogue has no rows. Check that it is the right one."),
        (n_selected, f"where (--where) selects none of the {n_rows:,} rows. Relax the condition."),
        (n_usable, "No row has a position. Choose other columns (--columns)."),
        (n_stars, "No star lies inside the footprint. Check that it is the right one."),
    ]:
        if not count:
            raise InputError(fault)
    # A doubt counts only if every piece raises it: one near RA = 0 looks as if it were in hours.
    loaded = [s for s in summaries if s.n_usable]
    doubts = [d for d in loaded[0].doubts if all(d in s.doubts for s in loaded)]
    # The notes on measured columns differ from piece to piece only in their figures.
    notes = next((s.notes for s in loaded if s.notes), [])
    for message in dict.fromkeys([*(r for s in summaries for r in s.remarks), *doubts, *notes]):
        warn(message)
    if n_usable < n_selected:
        warn(
            f"{n_selected - n_usable:,} of {n_selected:,} rows have no usable position in "
            f"{', '.join(loaded[0].columns)} (blank, masked or NaN) and are set aside."
        )


def first_rows(summaries: list[Summary]) -> Ints:
    """Return the input row at which each piece starts, and then the number of all rows."""
    return np.cumsum([0, *(summary.n_rows for summary in summaries)])
