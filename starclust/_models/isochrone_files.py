"""Read isochrones as PARSEC, MIST and BaSTI give them, or from any table."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, warn
from starclust._catalog.measured import find_numeric, numbers, real_unit
from starclust._io.files import read_table
from starclust._vocabulary.names import listing, simplify

_MASSES = ("Mini", "initial_mass", "M/Mo(ini)", "mass_ini", "m_init", "mass")
_AGES = ("logAge", "log(age/yr)", "log10_isochrone_age_yr", "isochrone_age_yr", "age")
_METALLICITIES = ("MH", "[Fe/H]_init", "[Fe/H]", "metallicity")
_METAL_FRACTIONS, _SOLAR_FRACTION = ("Zini", "Z"), 0.0152
#: The last stage that is used, the early asymptotic giant branch, by the column that numbers them.
_LAST_STAGES = {"label": 7, "phase": 4}
#: The columns of these files that are no bands.
_PHYSICAL = re.compile(
    r"z|zini|mh|.*age.*|m_?ini|m_act|.*mass|int_imf|log.*|label|stage|phase|eep|m/mo.*|mbol.*|"
    r"mcoretp|c_o|period\d|pmode|mloss|tau1m|x[cno]?|cexcess|\[fe/h\].*",
    re.IGNORECASE,
)
#: An isochrone is near enough to an age or a metallicity that is asked for within so many dex.
_NEAR_AGE, _NEAR_METALLICITY = 0.15, 0.3
#: Extinction over E(B-V): for DECam's bands as the LSST Science Pipelines have it, for Gaia's from
#: Casagrande & VandenBerg (2018), for 2MASS from Yuan et al. (2013), and for Johnson's from
#: Cardelli et al. (1989).
_EXTINCTION = {
    **{"u": 3.994, "g": 3.212, "r": 2.164, "i": 1.591, "z": 1.211, "y": 1.063, "Y": 1.063},
    **{"G": 2.740, "BP": 3.374, "RP": 2.035, "J": 0.72, "H": 0.46, "K": 0.306, "Ks": 0.306},
    **{"U": 4.747, "B": 4.108, "V": 3.1, "R": 2.32, "I": 1.49},
}


@dataclass(frozen=True)
class Isochrone:
    """Stars of one age and metallicity, in the order of their evolution.

    `magnitudes` has a column of absolute magnitudes for each band. `masses` are the initial ones,
    if known. `log_age` (of years) and `metallicity` ([M/H]) are NaN if unknown.
    """

    magnitudes: Floats
    masses: Floats | None
    log_age: float
    metallicity: float


def read_isochrones(
    source: Any, bands: Sequence[str], age: u.Quantity | None, metallicity: float | None
) -> list[Isochrone]:
    """Return the isochrones of a file or table, or those nearest to an age and a metallicity."""
    table = _as_table(source)
    magnitudes = np.column_stack([numbers(table[_band(table, name)], name) for name in bands])
    masses = _column(table, _MASSES)
    labels = np.column_stack([_log_ages(table), _metallicities(table)])
    is_new = np.any(np.abs(np.diff(labels, axis=0)) > 1e-4, axis=1)
    if masses is not None:
        if np.median(np.diff(masses)) < 0:
            magnitudes, masses, labels, is_new, table = (
                part[::-1] for part in (magnitudes, masses, labels, is_new, table)
            )
        is_new |= masses[1:] < masses[:-1] / 2
    is_used = np.isfinite(magnitudes.sum(axis=1)) & (masses is None or masses > 0)
    for name, last in _LAST_STAGES.items():
        if (stages := _column(table, [name])) is not None:
            is_used &= stages <= last
    parts = (
        rows[is_used[rows]] for rows in np.split(np.arange(len(table)), np.flatnonzero(is_new) + 1)
    )
    found = [
        Isochrone(magnitudes[rows], None if masses is None else masses[rows], *labels[rows[0]])
        for rows in parts
        if len(rows) > 2 and np.ptp(magnitudes[rows, 0]) > 0
    ]
    if not found:
        raise InputError("The isochrone has fewer than three stars of one age and metallicity.")
    if masses is None:
        warn("The isochrone has no column of initial masses; a typical luminosity function serves.")
    if age is not None:
        found = _nearest(found, "log_age", float(np.log10(age.to_value(u.yr))), _NEAR_AGE)
    return (
        found
        if metallicity is None
        else _nearest(found, "metallicity", metallicity, _NEAR_METALLICITY)
    )


def extinction_per_reddening(band: str) -> float:
    """Return the extinction in a model's band for an E(B-V) of 1."""
    words = re.split(r"[-_ ]", re.sub(r"_?mag$", "", band))
    for word in reversed(words):
        if word in _EXTINCTION:
            return _EXTINCTION[word]
    raise InputError(
        f"The extinction law of the band {band!r} is not known. Give reddening as the extinction "
        "in each column, such as {'g': 0.3, 'r': 0.2}, or correct the magnitudes first."
    )


def _as_table(source: Any) -> Table:
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"isochrone must be a path or a Table, not a {type(source).__name__}.")
    if not (path := Path(source).expanduser()).is_file():
        raise InputError(f"There is no isochrone file {str(source)!r}.")
    return _commented_table(path) or read_table(path)


def _commented_table(path: Path) -> Table | None:
    """Read numbers below a comment that names them, as the three services write; else None."""
    comments, rows, header, stated, described = [], [], None, ["nan", "nan"], []
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        for line in filter(str.strip, stream):
            if line.lstrip().startswith("#"):
                comments.append(line.lstrip("# \t").split())
                # BaSTI gives these only here.
                for k, pattern in enumerate((r"Age \(Myr\) *= *(\S+)", r"\[M/H\] *= *(\S+)")):
                    if match := re.search(pattern, line):
                        stated[k] = match[1]
                continue
            rows.append(line.split())
            described.append(list(stated))
            header = header or next((c for c in comments[::-1] if len(c) == len(rows[0])), None)
            if header is None or len(rows[-1]) != len(header):
                return None
    try:
        table = Table(np.array(rows, dtype=float), names=header)
        ages, metallicities = np.array(described, dtype=float).T
    except ValueError:
        return None
    if _column(table, _AGES) is None:
        table["age"] = ages * u.Myr
    if _column(table, _METALLICITIES) is None and np.isfinite(metallicities).all():
        table["MH"] = metallicities
    return table


def _band(table: Table, name: str) -> str:
    """Return the model's column for a band. Case counts in one letter: Gaia's G is not g."""
    if name in table.colnames:
        return name
    alike = [column for column in table.colnames if simplify(column) == simplify(name)]
    if len(alike) == 1 and len(simplify(name).removesuffix("mag")) > 1:
        return alike[0]
    bands = [column for column in table.colnames if not _PHYSICAL.fullmatch(column)]
    if "Xc" in table.colnames:  # PARSEC's helium
        bands.remove("Y")
    raise InputError(f"The isochrone has no band {name!r}. It has: {listing(bands)}.")


def _column(table: Table, names: Sequence[str]) -> Floats | None:
    name = find_numeric(table, names)
    return None if name is None else numbers(table[name], name)


def _log_ages(table: Table) -> Floats:
    """Return the logarithm of the age in years. Plain numbers below 100 are in Gyr."""
    if (name := find_numeric(table, _AGES)) is None:
        return np.full(len(table), np.nan)
    ages = numbers(table[name], name)
    if name.lower().startswith("log"):
        return ages
    unit = real_unit(table[name].unit) or (u.Gyr if np.all(ages < 100) else u.yr)
    return np.log10(np.maximum(ages * unit.to(u.yr), 1))


def _metallicities(table: Table) -> Floats:
    if (given := _column(table, _METALLICITIES)) is not None:
        return given
    name = next((name for name in _METAL_FRACTIONS if name in table.colnames), None)
    fraction = np.full(len(table), np.nan) if name is None else numbers(table[name], name)
    return np.log10(np.where((fraction > 0) & (fraction < 0.1), fraction, np.nan) / _SOLAR_FRACTION)


def _nearest(found: list[Isochrone], name: str, wanted: float, limit: float) -> list[Isochrone]:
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
