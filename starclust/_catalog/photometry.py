"""Recognise the columns of magnitude, colour and mass."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, warn
from starclust._catalog.measured import Measured, find_errors, find_numeric, measured, numbers
from starclust._vocabulary.names import simplify

# Single letters are left out: V may be a velocity and b a latitude.
MAGNITUDES = (
    *("phot_g_mean_mag", "Gmag", "Vmag", "rmag", "Ksmag", "Kmag", "k_m", "Hmag", "Jmag"),
    *("Hpmag", "mag", "magnitude", "mag_auto"),
)
COLORS = ("bp_rp", "BPmag-RPmag", "B-V", "V-I", "g-r", "J-Ks", "J-K", "color", "colour")
COLOR_PAIRS = (
    *(("phot_bp_mean_mag", "phot_rp_mean_mag"), ("BPmag", "RPmag"), ("Bmag", "Vmag")),
    *(("Vmag", "Imag"), ("gmag", "rmag"), ("Jmag", "Ksmag"), ("Jmag", "Kmag"), ("j_m", "k_m")),
    ("Jmag", "Hmag"),
)
#: Magnitudes outside this range, such as 99, 37.5 and -999, stand for no measurement.
_POSSIBLE = (-5, 35)
#: Absolute and instrumental magnitudes may leave that range, but none is as far from 0 as this.
_PLACEHOLDER = 90
#: Catalogues end at a signal of about ten times the noise, and no real error is as large as this.
_ERROR_AT_LIMIT, _WORST_ERROR = 0.1, 5.0
_ERROR_WORD = re.compile(r"^e_|err(or)?|sig(ma)?|unc", re.IGNORECASE)


def read_magnitude(table: Table, given: Any) -> Measured | None:
    """Return the given magnitudes, or the first that are recognised."""
    given = find_numeric(table, MAGNITUDES, ["phot.mag"]) if given is None else given
    return None if given is None else _photometry(table, given, "magnitude")


def _photometry(table: Table, given: Any, option: str) -> Measured:
    found = measured(table, given, option)
    return Measured(found.label, np.where(abs(found.values) < _PLACEHOLDER, found.values, np.nan))


def read_mass(table: Table, mass: Any, magnitude: Any) -> Measured | None:
    """Return something that rises with mass: the mass, or else the negative of a magnitude."""
    if mass is None and magnitude is None:
        mass = find_numeric(table, ["mass"], ["phys.mass"])
    if mass is not None:
        return measured(table, mass, "mass")
    found = read_magnitude(table, magnitude)
    return found and Measured(found.label, -found.values)


def read_color(table: Table, given: str | Sequence[str] | None) -> Measured | None:
    """Return a colour, from its own column or as the difference of two magnitudes."""
    given = find_numeric(table, COLORS) if given is None else given
    if given is None:
        pairs = ([find_numeric(table, [name]) or "" for name in pair] for pair in COLOR_PAIRS)
        given = next((pair for pair in pairs if all(pair)), None)
    if given is None:
        return None
    names = [given] if isinstance(given, str) else list(given)
    if len(names) not in (1, 2):
        raise InputError("color must name one column of colours, or two of magnitudes.")
    blue, *red = (_photometry(table, name, "color") for name in names)
    return Measured(f"{blue.label} - {red[0].label}", blue.values - red[0].values) if red else blue


def find_magnitude_errors(table: Table, name: str) -> str | None:
    """Find the errors of a column of magnitudes, or Gaia's ratio of its flux to the error."""
    respelt = [
        re.sub("mag", word, name, flags=re.IGNORECASE)
        for word in ("magerr", "mean_flux_over_error")
    ]
    respelt = [form.replace("mean_mean", "mean") for form in respelt if form != name]
    if found := find_errors(table, name) or find_numeric(table, respelt):
        return found
    # Otherwise the one column that is named for errors and for the same band.
    if not (band := _band_letter(name)):
        return None
    errors = [c for c in table.colnames if _ERROR_WORD.search(c) and "flux" not in c.lower()]
    same = [c for c in errors if _band_letter(_ERROR_WORD.sub("_", c)) == band]
    return find_numeric(table, same) if len(same) == 1 else None


def _band_letter(name: str) -> str:
    """Return the only single letter in a name such as ``MAG_PSF_G`` or ``gmag``, or ""."""
    letters = [word for word in re.split(r"[\W_]+|mag", name.lower()) if len(word) == 1]
    return letters[0] if len(letters) == 1 else ""


def read_bands(table: Table, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return the magnitudes and their errors, a column for each band, with NaN for missing ones."""
    magnitudes = np.column_stack([numbers(table[name], f"The column {name!r}") for name in names])
    magnitudes[(magnitudes < _POSSIBLE[0]) | (magnitudes > _POSSIBLE[1])] = np.nan
    errors, estimated = np.full(magnitudes.shape, np.nan), []
    for name, values, error in zip(names, magnitudes.T, errors.T, strict=True):
        if column := find_magnitude_errors(table, name):
            given = numbers(table[column], f"The column {column!r}")
            is_ratio = "fluxovererror" in simplify(column)
            error[:] = 2.5 / np.log(10) / np.maximum(given, 1e-9) if is_ratio else given
        else:
            estimated.append(name)
        if np.isfinite(values).any():
            usual = _ERROR_AT_LIMIT * 10 ** (
                0.4 * np.minimum(values - np.nanquantile(values, 0.95), 1)
            )
            np.copyto(error, usual, where=~((error > 0) & (error < _WORST_ERROR)))
    if estimated:
        warn(
            f"The errors of {' and '.join(estimated)} were not found, so they are estimated as "
            f"{_ERROR_AT_LIMIT} mag at the limit of the table, and smaller for brighter stars."
        )
    return magnitudes, errors
