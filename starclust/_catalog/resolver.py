"""Find the column of a measured quantity, its unit and its errors.

Proper motions, parallaxes, velocities and magnitudes all go through here, so that a way of naming
or filling a column that is understood for one of them is understood for all.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._base import Floats, InputError, warn
from starclust._catalog.measured import Cells, holds_numbers, numbers, read_cells
from starclust._vocabulary.fills import is_usual_fill
from starclust._vocabulary.names import columns_with_ucd, resolve_column
from starclust._vocabulary.quantities import (
    ErrorKind,
    Spelling,
    error_columns,
    plain_name,
    spelling_of,
)
from starclust._vocabulary.units import measured_unit, unit_in_name
from starclust._vocabulary.values import unmask

#: Fewer values than this say too little about their scatter.
_FEWEST_COMPARED = 20
#: In mas, mas/yr, km/s or mag. Few catalogues have larger typical errors. Chosen by judgement.
_POOR_ERROR = 5
#: An error or a weight beyond this may be a fill value. Below, 9.99 may be the error of many stars.
_LARGE_ERROR = 90
_WITH_UNIT = re.compile(r"(.+?)\s*\[([^\[\]]+)\]")  # as in pmra[arcsec/yr]
_NO_COSINE = re.compile(r"(?i)[ ,;]*no[ -]?cos\w*$")  # as in pm_ra[mas/yr no cos]
_ZERO_POINT = re.compile(r"(?i)zp\s*(-?\d+\.?\d*)")  # as in flux[zp25]


class Quantity(NamedTuple):
    """A quantity's usual unit, and what it may be called: the stems of its names, best first."""

    unit: u.UnitBase
    stems: tuple[str, ...] = ()
    ucd: str = ""


@dataclass(frozen=True)
class Source:
    """Where a table has a quantity.

    Attributes
    ----------
    quantity, column
        The quantity, and the column of its values.
    spelling
        Its name, split into stem and tag. If the name is not a usual one, all of it is the stem.
    unit
        The unit that the user, the column or its name states, if any does.
    given_unit
        What the user wrote in brackets after the name, which is not questioned.
    errors, error_kind, error_unit
        The column of the errors, what it holds, and any unit that it states.
    """

    quantity: Quantity
    column: str
    spelling: Spelling
    unit: u.UnitBase | None = None
    given_unit: str = ""
    errors: str | None = None
    error_kind: ErrorKind = ErrorKind.SIGMA
    error_unit: u.UnitBase | None = None

    @property
    def option(self) -> str:
        """What the user would write to ask for this."""
        return f"{self.column}[{self.given_unit}]" if self.given_unit else self.column

    @property
    def has_usual_name(self) -> bool:
        """Whether its name has one of the quantity's stems."""
        return self.spelling.stem in self.quantity.stems

    @property
    def lacks_cosine(self) -> bool:
        """Whether it is a motion in longitude without the cosine, as any in seconds of time is."""
        is_in_time = self.unit is not None and self.unit.is_equivalent(u.s / u.yr)
        return _NO_COSINE.search(self.given_unit) is not None or is_in_time


def candidates(table: Table, quantity: Quantity) -> list[Source]:
    """List the columns of numbers that could hold a quantity: plain names, UCDs, then tags."""
    described = columns_with_ucd(table, quantity.ucd) if quantity.ucd else []
    named = {n: s for n in table.colnames if (s := spelling_of(n, quantity.stems))}

    def rank(name: str) -> tuple[bool, int, int]:
        is_plain = name in named and not named[name].tag
        by_ucd = described.index(name) if name in described and not is_plain else len(described)
        by_stem = quantity.stems.index(named[name].stem) if name in named else 0
        return not is_plain, by_ucd, by_stem

    names = sorted(dict.fromkeys([*named, *described]), key=rank)
    sources = [_source(table, name, quantity) for name in names if holds_numbers(table[name])]
    return [each for each in sources if not (each.spelling.tag and _is_flag(table[each.column]))]


def _is_flag(column: Column) -> bool:
    """Tell a column of 0 and 1, such as globalPlx, which says something about a quantity."""
    return column.dtype.kind in "iu" and bool(np.isin(unmask(column)[0], (0, 1)).all())


def named_source(table: Table, given: str, quantity: Quantity, option: str) -> Source:
    """Return the column that the user names in an option, perhaps as ``name[unit]``."""
    if not isinstance(given, str):
        raise InputError(f"{option} must name a column, not {given!r}.")
    with_unit = None if given in table.colnames else _WITH_UNIT.fullmatch(given)
    if with_unit is None:
        return _source(table, resolve_column(given, table.colnames, option), quantity)
    name, text = with_unit.groups()
    zero_point = _ZERO_POINT.fullmatch(text)
    # A flux of 1 has the magnitude of the zero point, and a maggy is the flux of magnitude 0.
    unit = u.Unit(10 ** (-0.4 * float(zero_point[1])) * u.mgy) if zero_point else None
    if (unit := unit or measured_unit(_NO_COSINE.sub("", text))) is None:
        raise InputError(f"{text!r}, after {name} in {option}, is not a known unit.")
    source = _source(table, resolve_column(name, table.colnames, option), quantity)
    return replace(source, unit=unit, given_unit=text)


def stated_unit(table: Table, name: str) -> u.UnitBase | None:
    """Return the unit that a column has, or that its name gives, as in ``pmra (arcsec/yr)``."""
    return measured_unit(getattr(table[name], "unit", None)) or unit_in_name(name)[1]


def _source(table: Table, name: str, quantity: Quantity) -> Source:
    spelling = spelling_of(name, quantity.stems) or Spelling("", plain_name(name), "")
    return Source(quantity, name, spelling, stated_unit(table, name))


def find_errors(table: Table, source: Source, other_names: Sequence[str] = ()) -> Source:
    """Add the column of errors that belongs to a source, if there is one.

    Errors with the same tag come first: ``e_Plx_2`` or ``plx_err_2`` for ``Plx_2``. Errors with no
    tag, or with only a UCD, are taken unless they belong to another column with other values.
    `other_names` are further names to try for the value, such as ``pm`` to find ``e_pm``.
    """
    quantity, own = source.quantity, [plain_name(source.column)]
    if source.has_usual_name:
        own += [source.spelling.with_stem(stem) for stem in quantity.stems]
    for name, kind in error_columns(table.colnames, [*own, *other_names]):
        if holds_numbers(table[name]):
            return _with(table, source, name, kind)

    loose = error_columns(table.colnames, quantity.stems)
    if quantity.ucd:
        described = columns_with_ucd(table, f"stat.error;{quantity.ucd}")
        loose += [(name, ErrorKind.SIGMA) for name in described]
    for name, kind in loose:
        found = _with(table, source, name, kind)
        if holds_numbers(table[name]) and not _belong_to_another(table, found):
            return found
    return source


def _with(table: Table, source: Source, errors: str, kind: ErrorKind) -> Source:
    return replace(source, errors=errors, error_kind=kind, error_unit=stated_unit(table, errors))


def _belong_to_another(table: Table, source: Source) -> bool:
    """Tell whether the errors of a source are those of a different measurement.

    ``parallax_error`` suits ``parallax_corrected``, which differs from ``parallax`` by less than
    those errors. It does not suit ``parallax_hipparcos``.
    """
    owner = next(iter(candidates(table, source.quantity)), source)
    if owner.column == source.column:
        return False
    own, other = (numbers(table[each.column], each.column) for each in (source, owner))
    is_within = np.abs(own - other) <= read_errors(table, source, own)
    return 2 * is_within.sum() < np.isfinite(own + other).sum()


@dataclass(frozen=True)
class Used:
    """What was read for one quantity, as it is told to the user and kept with a result."""

    quantity: str
    columns: list[str]
    unit: str
    errors: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def read_source(table: Table, source: Source) -> tuple[Cells, Floats]:
    """Return the values of a source and their standard errors, in the unit of the values.

    Either is NaN where it is missing. An inverse variance of 0 says that there is no value.
    """
    cells = read_cells(table, source.column, can_be_whole=source.quantity.unit != u.mag)
    errors = read_errors(table, source, cells.values)
    cells.values[np.isinf(errors)] = np.nan
    errors[np.isinf(errors)] = np.nan
    if _are_too_large(errors, cells.values, source):
        warn(
            f"The errors in {source.errors} are far larger than the scatter of {source.column}, "
            "so they are in another unit or are not errors. They are not used."
        )
        errors[:] = np.nan
    return cells, errors


def _are_too_large(errors: Floats, values: Floats, source: Source) -> bool:
    """Tell errors that exceed the whole range of the values, which includes their noise.

    A table that was cut to a narrow range has such errors too, so they must also be very poor.
    """
    both = np.isfinite(errors + values)
    if both.sum() < _FEWEST_COMPARED:
        return False
    low, high = np.quantile(values[both], [0.05, 0.95])  # 3.3 sigma, if there is only noise
    usual, poor = source.quantity.unit, float(_POOR_ERROR)
    if source.unit is not None and source.unit.is_equivalent(usual):
        poor *= usual.to(source.unit)
    return bool(np.median(errors[both]) > max(high - low, poor))


def read_errors(table: Table, source: Source, values: Floats) -> Floats:
    """Return the standard errors of some values: NaN if unknown, and infinite for no weight."""
    if source.errors is None:
        return np.full(len(table), np.nan)
    given = numbers(table[source.errors], f"The column {source.errors!r}")
    large = np.flatnonzero(np.abs(given) > _LARGE_ERROR)
    given[large[is_usual_fill(given[large])]] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        match source.error_kind:
            case ErrorKind.INVERSE_VARIANCE:
                return 1 / np.sqrt(given)
            case ErrorKind.SIGNAL_TO_NOISE:
                errors = np.where(given == 0, np.nan, np.abs(values / given))
            case ErrorKind.VARIANCE:
                errors = np.sqrt(given)
            case _:
                errors = given * _error_scale(source)
    return np.where(errors > 0, errors, np.nan)


def _error_scale(source: Source) -> float:
    """Return the factor that brings errors with a unit of their own to the unit of the values."""
    own, wanted = source.error_unit, source.unit or source.quantity.unit
    if own is None or source.given_unit or not own.is_equivalent(wanted):
        return 1.0
    return float(own.to(wanted))


def skipped_remarks(sources: Sequence[Source], cells: Sequence[Cells]) -> list[str]:
    """Say which cells of some columns were taken for no value, though they are not blank."""
    if len({own.skipped for own in cells}) == 1:
        return [cells[0].skipped] if cells[0].skipped else []
    pairs = zip(sources, cells, strict=True)
    return [f"{source.column} has {own.skipped}" for source, own in pairs if own.skipped]


def differ(table: Table, first: Source, second: Source) -> bool:
    """Tell whether two columns hold different measurements, and are not copies of one."""
    a, b = (numbers(table[source.column], source.column) for source in (first, second))
    both = np.isfinite(a + b)
    return not both.any() or 2 * np.isclose(a, b, rtol=1e-3, atol=1e-3).sum() <= both.sum()
