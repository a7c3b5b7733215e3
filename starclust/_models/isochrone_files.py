"""Tables of isochrones: which columns are bands, masses, ages and metallicities."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Bools, Floats, InputError, warn
from starclust._catalog.measured import numbers, real_unit
from starclust._io.files import read_table
from starclust._models.bands import standard_band
from starclust._models.isochrone import Isochrone
from starclust._models.isochrone_text import (
    STATED_LOG_AGE,
    STATED_METALLICITY,
    YEARS,
    read_commented_table,
    years_per_unit,
)
from starclust._models.parsec import parsec_table
from starclust._vocabulary.names import listing, simplify

# Names are compared without case and punctuation, and the first that is found serves.
_MASSES = (
    *("Mini", "initial_mass", "M/Mo(ini)", "mass_ini", "m_init", "mass_initial"),
    *("mass", "M/Mo", "M/Ms", "M/Msun", "mass (Msun)"),
)
_METALLICITIES = ("MH", "[Fe/H]_init", "[Fe/H]", "metallicity")
_METAL_FRACTIONS = ("Zini", "Z")
#: Such as logAge, log(age/yr), log10_isochrone_age_yr, Age (Myr), logt and t/Gyr.
_AGE = re.compile(
    r"(?P<log>log(10)?)?(isochrone)?(age|(?<=log)t|t(?=[mg]?yr))(in)?((?P<unit>[mg]?yr)s?)?"
)
#: No model is younger than 10^4.5 years, and no age in Myr or Gyr has a logarithm as large.
_LEAST_LOG_AGE = 4.5
#: No star has an absolute magnitude beyond this. Such values, like 99.99, stand for none.
_LARGEST_MAGNITUDE = 50
#: The Sun's mass fraction of metals in PARSEC (Bressan et al. 2012).
_SOLAR_FRACTION = 0.0152
#: The last stage that is used, the early asymptotic giant branch, by the column that numbers them.
_LAST_STAGES = {"label": 7, "phase": 4}
#: The columns of these files that are no bands.
_PHYSICAL = re.compile(
    r"zini|mh|.*age.*|m_?ini|m_act|.*mass|int_imf|log.*|label|stage|phase|eep|m/mo.*|mbol.*|"
    r"mcoretp|c_o|period\d|pmode|mloss|tau1m|x[cno]|cexcess|\[fe/h\].*|metallicity.*",
    re.IGNORECASE,
)
#: An isochrone is near enough to an age or a metallicity that is asked for within so many dex: a
#: little more than the steps of usual grids (by judgement).
_NEAR_AGE, _NEAR_METALLICITY = 0.15, 0.3


def model_table(source: Any) -> Table:
    """Return the table of a file of isochrones, or for None that of the built-in grid."""
    if source is None:
        return parsec_table()
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"isochrone must be a path or a Table, not a {type(source).__name__}.")
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no isochrone file {str(source)!r}.")
    return read_commented_table(path) or read_table(path)


def band_names(table: Table) -> list[str]:
    """Return the columns that may be bands or colours."""

    def is_mass_fraction(name: str) -> bool:
        """Tell the hydrogen, helium and metals X, Y and Z from bands of the same names."""
        return name in ("X", "Y", "Z") and 0 <= np.min(table[name]) <= np.max(table[name]) <= 1

    names = [name for name in _numeric_columns(table) if not _PHYSICAL.fullmatch(name)]
    return [name for name in names if not is_mass_fraction(name)]


def find_band(table: Table, name: str) -> str | None:
    """Return the column of a band: by its name, by another spelling, or as the same known band."""
    bands = band_names(table)
    if name in bands or (name in table.colnames and name not in ("X", "Y", "Z")):
        return name
    # Case counts in a single letter: Gaia's G is not g.
    if len(simplify(name).removesuffix("mag")) > 1:
        alike = [band for band in bands if simplify(band) == simplify(name)]
        if len(alike) == 1:
            return alike[0]
    standard = standard_band(name)
    if table is parsec_table() and re.fullmatch("[ugriz](_?mag)?", name):
        return None  # it has such a band of SDSS and one of DECam
    return next((band for band in bands if standard and standard_band(band) == standard), None)


def require_band(table: Table, name: str) -> str:
    """Return the column of a band, or say which there are."""
    if (band := find_band(table, name)) is None:
        subject = "The built-in grid" if table is parsec_table() else "The isochrone"
        raise InputError(f"{subject} has no band {name!r}. It has: {listing(band_names(table))}.")
    return band


def read_isochrones(
    source: Any, bands: Sequence[str], age: u.Quantity | None, metallicity: float | None
) -> list[Isochrone]:
    """Return the isochrones of a file or table, or those nearest to an age and a metallicity."""
    table = model_table(source)
    magnitudes = np.column_stack([numbers(table[require_band(table, b)], b) for b in bands])
    masses = _column(table, _MASSES)
    log_ages, metallicities = _log_ages(table), _metallicities(table)
    is_used = np.all(np.abs(magnitudes) < _LARGEST_MAGNITUDE, axis=1)
    is_used &= _is_before_thermal_pulses(table)

    order = np.arange(len(table))
    if not (_is_label(log_ages) and _is_label(metallicities)):  # a grid that is sorted by mass
        order = np.lexsort((log_ages, metallicities))
    if masses is not None:
        is_used &= masses > 0
        if len(masses) > 1 and np.median(np.diff(masses[order])) < 0:
            order = order[::-1]

    # A new isochrone starts where the age or the metallicity changes, or the masses start again.
    starts = _changes(log_ages[order]) | _changes(metallicities[order])
    if masses is not None:
        starts |= masses[order][1:] < masses[order][:-1] / 2

    found = []
    for part in np.split(order, np.flatnonzero(starts) + 1):
        rows = part[is_used[part]]
        if len(rows) > 2 and np.ptp(magnitudes[rows, 0]) > 0:
            own_masses = None if masses is None else masses[rows]
            labels = float(log_ages[rows[0]]), float(metallicities[rows[0]])
            found.append(Isochrone(magnitudes[rows], own_masses, *labels))
    if not found:
        raise InputError("The isochrone has fewer than three stars of one age and metallicity.")
    if masses is None:
        warn("The isochrone has no column of initial masses; a typical luminosity function serves.")
    if age is not None:
        found = _nearest(found, "log_age", float(np.log10(age.to_value(u.yr))), _NEAR_AGE)
    if metallicity is not None:
        found = _nearest(found, "metallicity", metallicity, _NEAR_METALLICITY)
    return found


def _numeric_columns(table: Table) -> list[str]:
    return [name for name in table.colnames if np.asarray(table[name]).dtype.kind in "iuf"]


def _columns(table: Table, names: Sequence[str]) -> list[Floats]:
    """Return the numeric columns of some names, in that order, however they are spelt."""
    columns = _numeric_columns(table)
    found = [column for name in names for column in columns if simplify(column) == simplify(name)]
    return [numbers(table[column], column) for column in found]


def _column(table: Table, names: Sequence[str]) -> Floats | None:
    return next(iter(_columns(table, names)), None)


def _changes(values: Floats) -> Bools:
    """Return whether each value differs from the one before by more than rounding."""
    return np.abs(np.diff(values)) > 1e-4


def _is_label(values: Floats) -> bool:
    """Say whether a column stays the same along each isochrone, unlike a magnitude such as M_H.

    An isochrone has three rows at least, so a label changes in no more than a third of the rows.
    """
    return bool(np.count_nonzero(_changes(values)) <= len(values) / 3)


def _is_before_thermal_pulses(table: Table) -> Bools:
    is_before = np.ones(len(table), dtype=bool)
    for name, last in _LAST_STAGES.items():
        if (stages := _column(table, [name])) is not None:
            is_before &= stages <= last
    return is_before


def _stated(table: Table, name: str) -> Floats:
    """Return what the file's comments say about each row, or NaN."""
    return np.asarray(table[name]) if name in table.colnames else np.full(len(table), np.nan)


def _log_ages(table: Table) -> Floats:
    """Return log10 of each row's age in years."""
    for name in _numeric_columns(table):
        if not (match := _AGE.fullmatch(simplify(name))):
            continue
        ages, unit = numbers(table[name], name), real_unit(table[name].unit)
        years = YEARS.get(match["unit"])
        if match["log"] and years is None and np.nanmax(ages) < _LEAST_LOG_AGE:
            raise InputError(
                f"The isochrone's column {name!r} is too small to be the logarithm of an age in "
                "years. Put its unit in its name, as in log(age/Gyr) or log(age/Myr)."
            )
        if match["log"]:
            return ages + np.log10(years or 1)
        if unit is not None and unit.is_equivalent(u.yr):
            years = unit.to(u.yr)
        return np.log10(np.maximum(ages * (years or years_per_unit(ages)), 1))
    return _stated(table, STATED_LOG_AGE)


def _metallicities(table: Table) -> Floats:
    """Return each row's [M/H]: from its column, from the fraction of metals, or from comments."""
    for values in _columns(table, _METALLICITIES):
        if _is_label(values):
            return values
    stated = _stated(table, STATED_METALLICITY)
    if np.isnan(stated).any():
        for fraction in _columns(table, _METAL_FRACTIONS):
            if np.all((fraction > 0) & (fraction < 0.1)):
                return np.log10(fraction / _SOLAR_FRACTION)
    return stated


def _nearest(found: list[Isochrone], name: str, wanted: float, limit: float) -> list[Isochrone]:
    """Return the isochrones whose attribute `name` is nearest to a value, and within a limit."""
    values = np.array([getattr(isochrone, name) for isochrone in found])
    option = name.removeprefix("log_")
    if np.isnan(values).any():
        raise InputError(f"The isochrone does not give its {option}. Leave {option} out.")
    apart = np.abs(values - wanted)
    if apart.min() > limit:
        shown = (
            f"{10 ** (v - 9):.3g} Gyr" if option == "age" else f"{v:.2f}" for v in np.unique(values)
        )
        raise InputError(f"No isochrone is near that {option}. There are: {listing(shown)}.")
    return [isochrone for isochrone, gap in zip(found, apart, strict=True) if gap == apart.min()]
