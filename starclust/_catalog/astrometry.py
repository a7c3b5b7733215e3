"""Read proper motions and parallaxes, with their errors and the correlations of those."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, warn
from starclust._catalog.measured import find_errors, find_numeric, numbers, real_unit
from starclust._vocabulary.names import resolve_column, split_unit

#: For each astrometric quantity: its unit, its usual names and its UCD.
ASTROMETRY = {
    "pmra": (
        u.mas / u.yr,
        ("pmra", "pm_ra_cosdec", "pmra_cosdec", "pmracosd", "mu_ra", "mu_alpha", "mu_alpha_star"),
        "pos.pm;pos.eq.ra",
    ),
    "pmdec": (u.mas / u.yr, ("pmdec", "pmde", "mu_dec", "mu_delta"), "pos.pm;pos.eq.dec"),
    "parallax": (u.mas, ("parallax", "plx", "varpi"), "pos.parallax"),
}
#: A quantity is used if it is known for at least this share of the stars that have the commonest.
_USABLE_SHARE = 0.5
#: Catalogues write these where they have no value. No star comes near them but in motion, where
#: a real one does not hit them exactly.
_PLACEHOLDERS = (-9999.0, -999.0, -99.99, 999.0, 999.99, 9999.0, 9999.99, 99999.0)
#: Rounded correlations can describe an impossible covariance. They are shrunk until the
#: determinant of their matrix is at least this.
_LEAST_DETERMINANT = 1e-3


@dataclass(frozen=True)
class Columns:
    """The names of the columns of values and of errors by quantity, and of correlations by pair."""

    values: dict[str, str]
    errors: dict[str, str]
    correlations: dict[tuple[str, str], str]

    @property
    def names(self) -> tuple[str, ...]:
        """All the names."""
        return (*self.values.values(), *self.errors.values(), *self.correlations.values())


@dataclass(frozen=True)
class Astrometry:
    """Some of `ASTROMETRY`, in its units, for each row of a table.

    Attributes
    ----------
    names, columns
        The quantities, and the columns that they were read from.
    values, variances
        A column for each quantity. Values are NaN in incomplete rows, and variances 0 if unknown.
    correlations
        A column for each pair of quantities, in the order of `itertools.combinations`.
    """

    names: tuple[str, ...]
    values: Floats
    variances: Floats
    columns: tuple[str, ...]
    correlations: Floats


def find_astrometry(
    table: Table, proper_motion: Sequence[str] | None = None, parallax: str | None = None
) -> Columns:
    """Return the astrometric columns that are named or recognised."""
    if proper_motion is not None and (isinstance(proper_motion, str) or len(proper_motion) != 2):
        raise InputError("proper_motion must name two columns: in RA (times cos Dec) and in Dec.")
    values, errors, correlations = {}, {}, {}
    for key, given in zip(ASTROMETRY, (*(proper_motion or (None, None)), parallax), strict=True):
        _, usual, ucd = ASTROMETRY[key]
        option = "parallax" if key == "parallax" else "proper_motion"
        name = given and resolve_column(given, table.colnames, option)
        if name := name or find_numeric(table, usual, [ucd]):
            values[key] = name
            stems = dict.fromkeys([split_unit(name)[0], key])
            if error := find_errors(table, *stems, ucds=[f"stat.error;{ucd}"]):
                errors[key] = error
    for pair in itertools.combinations(errors, 2):
        a, b = (split_unit(values[key])[0] for key in pair)
        forms = [f"{stem}_{end}" for stem in (f"{a}_{b}", f"{b}_{a}") for end in ("corr", "cor")]
        if name := find_numeric(table, forms):
            correlations[pair] = name
    return Columns(values, errors, correlations)


def read_astrometry(
    table: Table, proper_motion: Sequence[str] | None = None, parallax: str | None = None
) -> Astrometry | None:
    """Return the proper motions and parallaxes that the table has, with their errors."""
    columns = find_astrometry(table, proper_motion, parallax)
    values = {key: _converted(table, name, key) for key, name in columns.values.items()}
    known = {key: np.isfinite(column).sum() for key, column in values.items()}
    keys = [key for key in values if known[key] > _USABLE_SHARE * max(known.values())]
    if not {"pmra", "pmdec"} <= set(keys):
        keys = [key for key in keys if key == "parallax"]
    if left_out := [name for key, name in columns.values.items() if key not in keys]:
        warn(
            f"{' and '.join(left_out)} cannot be used: too many values, or a partner, are missing."
        )
    if not keys:
        return None
    stacked = np.column_stack([values[key] for key in keys])
    # Rows of zeros stand for no measurement, as in tables whose blanks were filled.
    stacked[np.isnan(stacked).any(axis=1) | ~stacked.any(axis=1)] = np.nan
    return Astrometry(
        tuple(keys),
        stacked,
        np.column_stack([_errors(table, columns, key) ** 2 for key in keys]),
        tuple(columns.values[key] for key in keys),
        _correlations(table, columns, keys),
    )


def astrometry_unit(table: Table, columns: Columns, name: str, key: str) -> u.UnitBase:
    """Return the unit of a column of values or errors of the quantity `key`."""
    return _own_unit(table, name) or _own_unit(table, columns.values[key]) or ASTROMETRY[key][0]


def _own_unit(table: Table, name: str) -> u.UnitBase | None:
    """Return the unit that a column has, or that its name gives, as in ``pmra (arcsec/yr)``."""
    in_name = u.Unit(split_unit(name)[1], parse_strict="silent")
    is_unit = not isinstance(in_name, u.UnrecognizedUnit)
    return real_unit(table[name].unit) or (real_unit(in_name) if is_unit else None)


def _converted(table: Table, name: str, key: str, assumed: u.UnitBase | None = None) -> Floats:
    """Return a column in the unit of `key`; one without a unit is in `assumed`, or else in that."""
    unit = ASTROMETRY[key][0]
    own = _own_unit(table, name) or assumed or unit
    if not own.is_equivalent(unit):
        raise InputError(
            f"The column {name!r} is in {own}, which does not convert to {unit}. Correct its unit, "
            "or name the right columns with proper_motion and parallax."
        )
    values = numbers(table[name], f"The column {name!r}")
    values[np.isin(values.astype(np.float32), np.array(_PLACEHOLDERS, np.float32))] = np.nan
    return values * own.to(unit)


def _errors(table: Table, columns: Columns, key: str) -> Floats:
    """Return a column's errors; a star that lacks one is given that of a poorly measured star."""
    if key not in columns.errors:
        return np.zeros(len(table))
    errors = _converted(table, columns.errors[key], key, _own_unit(table, columns.values[key]))
    good = errors > 0
    if good.all():
        return errors
    return np.where(good, errors, np.percentile(errors[good], 90) if good.any() else 0)


def _correlations(table: Table, columns: Columns, keys: list[str]) -> Floats:
    """Return the correlations of the errors, which are 0 where they are not given."""
    pairs = list(itertools.combinations(keys, 2))
    found = np.zeros((len(table), len(pairs)))
    for k, pair in enumerate(pairs):
        if name := columns.correlations.get(pair):
            values = numbers(table[name], f"The column {name!r}")
            found[:, k] = np.where(np.abs(values) <= 1, values, 0)
    while columns.correlations:
        determinant = 1 - (found**2).sum(axis=1) + 2 * found.prod(axis=1) * (len(pairs) == 3)
        if not (impossible := determinant < _LEAST_DETERMINANT).any():
            break
        found[impossible] *= 0.99
    return found
