"""Magnitudes, colours and masses: their columns, their errors, and fluxes in their place."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._base import Floats, InputError, Ints, quietly, warn
from starclust._catalog.measured import Measured, find_numeric, numbers, read_cells
from starclust._catalog.resolver import (
    Quantity,
    Source,
    Used,
    candidates,
    find_errors,
    named_source,
    read_source,
    skipped_remarks,
)
from starclust._vocabulary.bands import BANDS, COLOR_PAIRS, COLORS, MAGNITUDES, is_color_name
from starclust._vocabulary.names import simplify
from starclust._vocabulary.quantities import ErrorKind, plain_name

OPTION = "bands (--bands)"

_ANY_BAND = Quantity(u.mag)
#: Magnitudes outside this range, such as 99, 37.5 and -999, stand for no measurement; and so do
#: colours outside the next. Both were chosen by judgement.
_POSSIBLE, _POSSIBLE_COLORS = (-5, 35), (-9, 9.9)
#: Most colours in a table are below this, and most apparent magnitudes above.
_REDDEST = 4
#: Absolute and instrumental magnitudes may leave that range, but none is as far from 0 as this.
_PLACEHOLDER = 90
#: In mag: the error at the faint end of a catalogue, where the signal is about ten times the noise.
_ERROR_AT_LIMIT = 0.1
#: In mag. A larger error is a placeholder. Chosen by judgement.
_WORST_ERROR = 5.0
#: The error of a magnitude is this many times the relative error of the flux.
_MAG_PER_FRACTION = 2.5 / np.log(10)
#: The flux of AB magnitude 0 (Oke & Gunn 1983).
_AB_ZERO = 3631 * u.Jy
_ERROR_WORD = re.compile(r"^e_|err(or)?|sig(ma)?|unc", re.IGNORECASE)
_FLUX_NAME = re.compile(r"flux|counts|^f(g|bp|rp)$")


class _Band(NamedTuple):
    """One column in magnitudes, with NaN for what is missing, and the account of it."""

    source: Source
    values: Floats
    errors: Floats
    flux_unit: u.UnitBase | None
    remarks: list[str]


def find_band(table: Table, names: Sequence[str], ucds: Sequence[str] = ()) -> str | None:
    """Find the first of some usual names, or else one of them with a tag, as in ``Gmag_2``."""
    if found := find_numeric(table, names):
        return found
    for stem in map(simplify, names):
        # Names as short as "mag" and "B-V" turn up within those of other things.
        if len(stem) > 3 and (tagged := candidates(table, Quantity(u.mag, (stem,)))):
            return tagged[0].column
    return find_numeric(table, (), ucds)


def known_bands(table: Table) -> dict[str, str]:
    """Return the columns of the bands and colours whose photometric system their names tell."""
    found = {}
    for band, names in BANDS.items():
        column = find_band(table, names)
        # Gmag is Gaia's, and gmag a Sloan-like band.
        if not column or re.search(r"(?<![A-Za-z])[ugriz]mag", column):
            continue
        with quietly():  # the notes are given if the column is used
            values = read_cells(table, column).values
        if len(values) and np.isnan(values).all():
            continue
        if not _is_ambiguous(column) or _are_magnitudes(values) == ("-" not in band):
            found[band] = column
    return found


def _is_ambiguous(name: str) -> bool:
    """Tell names such as G_RP, a band in many tables and a colour in Gaia's archive."""
    return re.search("(?<![br]p)g[br]p(?!mag|g?[br]p)", simplify(name)) is not None


def _are_magnitudes(values: Floats) -> bool:
    """Tell whether most values of a column are too large for colours."""
    return bool(np.sum(np.abs(values) >= _REDDEST) > np.sum(np.abs(values) < _REDDEST))


def read_magnitude(table: Table, given: Any) -> Measured | None:
    """Return the given magnitudes, or the first that are recognised."""
    if given is not None:
        return _photometry(table, given, "magnitude")
    name = find_band(table, MAGNITUDES, ["phot.mag"])
    return None if name is None else _unless_refused(read_magnitude, table, name)


def _unless_refused(read: Callable[..., Measured | None], *arguments: Any) -> Measured | None:
    """Read columns that the user did not name. If they cannot be used, warn and return None."""
    try:
        return read(*arguments)
    except InputError as error:
        warn(str(error))
        return None


def read_color(table: Table, given: str | Sequence[str] | None) -> Measured | None:
    """Return a colour, from its own column or as the difference of two magnitudes."""
    if given is None:
        pairs = ([find_band(table, [name]) for name in pair] for pair in COLOR_PAIRS)
        found = find_band(table, COLORS) or next(filter(all, pairs), None)
        if found is None and {"gaia_bp", "gaia_rp"} <= set(known := known_bands(table)):
            found = [known["gaia_bp"], known["gaia_rp"]]
        return None if found is None else _unless_refused(read_color, table, found)
    names = _terms(table, given) if isinstance(given, str) else list(given)
    if len(names) not in (1, 2):
        raise InputError("color must name one column of colours, or two of magnitudes.")
    blue, *red = (_photometry(table, name, "color") for name in names)
    return Measured(f"{blue.label} - {red[0].label}", blue.values - red[0].values) if red else blue


def read_mass(table: Table, mass: Any, magnitude: Any) -> Measured | None:
    """Return something that rises with mass: the mass, or else the negative of a magnitude."""
    if mass is None and magnitude is None:
        mass = find_numeric(table, ["mass"], ["phys.mass"])
    if isinstance(mass, str):
        name = named_source(table, mass, Quantity(u.solMass), "mass").column
        return Measured(name, read_cells(table, name).values)
    if mass is not None:
        return _given_values(table, mass, "mass")
    found = read_magnitude(table, magnitude)
    return found and Measured(found.label, -found.values)


def _given_values(table: Table, given: Any, option: str) -> Measured:
    values = numbers(given, option)
    if len(values) != len(table):
        raise InputError(f"{option} has {len(values)} values, but there are {len(table)} stars.")
    return Measured(option, values)


def _photometry(table: Table, given: Any, option: str) -> Measured:
    """Return a column or an array of magnitudes, which may be absolute or instrumental."""
    if isinstance(given, str):
        band = _read_band(table, given, option)
        found = Measured(band.source.column, band.values, band.errors)
    else:
        found = _given_values(table, given, option)
    return replace(found, values=np.where(abs(found.values) < _PLACEHOLDER, found.values, np.nan))


def _terms(table: Table, name: str) -> list[str]:
    """Split ``g-r`` into two names, unless a column is called so."""
    try:
        named_source(table, name, _ANY_BAND, OPTION)
    except InputError:
        for dash in re.finditer("-", name):
            blue, red = name[: dash.start()].strip(), name[dash.end() :].strip()
            if all(find_numeric(table, [re.sub(r"\[.*\]$", "", n)]) for n in (blue, red)):
                return [blue, red]
    return [name]


def is_color(table: Table, name: str) -> bool:
    """Tell whether what the user names in ``bands`` is a colour, by its name or else its values."""
    terms = _terms(table, name)
    source = named_source(table, terms[0], _ANY_BAND, OPTION)
    if len(terms) == 2 or (is_color_name(source.column) and not _is_ambiguous(source.column)):
        return True
    if "mag" in source.column.lower() or _is_called_flux(source):
        return False
    values = read_cells(table, source.column).values
    known = values[np.isfinite(values)]
    return bool(len(known) and np.median(np.abs(known)) < _REDDEST and not _are_like_fluxes(known))


def band_columns(table: Table, names: Sequence[str]) -> tuple[str, ...]:
    """Return the columns that `read_bands` needs: those of the values, then those of errors."""
    sources = [_band_source(table, term, OPTION) for name in names for term in _terms(table, name)]
    errors = filter(None, (source.errors for source in sources))
    return tuple(dict.fromkeys([*(source.column for source in sources), *errors]))


def find_magnitude_errors(table: Table, name: str) -> str | None:
    """Find the errors of a column of magnitudes, or Gaia's ratio of its flux to the error."""
    return _band_source(table, name, OPTION).errors


def _band_source(table: Table, name: str, option: str) -> Source:
    source = find_errors(table, named_source(table, name, _ANY_BAND, option))
    if source.errors is not None:
        return source

    # Gaia's archive gives phot_g_mean_flux_over_error, and VizieR calls that RFG.
    plain = plain_name(source.column)
    ratios = [plain.replace("mag", "fluxovererror"), f"rf{plain.removesuffix('mag')}"]
    if "mag" in plain and (ratio := find_numeric(table, ratios)):
        return replace(source, errors=ratio, error_kind=ErrorKind.SIGNAL_TO_NOISE)

    # Otherwise the one column that is named for errors and for the same band.
    if not (band := _band_letter(source.column)) or _is_called_flux(source):
        return source
    errors = [c for c in table.colnames if _ERROR_WORD.search(c) and "flux" not in c.lower()]
    same = [c for c in errors if _band_letter(_ERROR_WORD.sub("_", c)) == band]
    return replace(source, errors=find_numeric(table, same) if len(same) == 1 else None)


def _band_letter(name: str) -> str:
    """Return the only single letter in a name such as ``MAG_PSF_G`` or ``gmag``, or ""."""
    letters = [word for word in re.split(r"[\W_]+|mag", name.lower()) if len(word) == 1]
    return letters[0] if len(letters) == 1 else ""


def _read_band(table: Table, name: str, option: str) -> _Band:
    """Read one column of magnitudes or colours, or of fluxes that are turned into magnitudes."""
    source = _band_source(table, name, option)
    cells, errors = read_source(table, source)
    values, remarks = cells.values, skipped_remarks([source], [cells])
    flux_unit = _flux_unit(source, values, option)
    with np.errstate(divide="ignore", invalid="ignore"):
        if flux_unit is not None:
            fluxes = np.where(values > 0, values, np.nan)
            values = -2.5 * np.log10(fluxes * _in_maggies(flux_unit))
            errors = _MAG_PER_FRACTION * errors / fluxes
            remarks.insert(0, "fluxes, turned into magnitudes")
        elif source.error_kind is ErrorKind.SIGNAL_TO_NOISE:  # it is that of the flux
            errors = _MAG_PER_FRACTION * errors / np.abs(values)
        elif source.unit is not None:  # such as mmag
            values, errors = values * source.unit.to(u.mag), errors * source.unit.to(u.mag)
    return _Band(source, values, errors, flux_unit, remarks)


def _in_maggies(unit: u.UnitBase) -> float:
    """Return a unit of flux as a fraction of the flux of magnitude 0."""
    return float(unit.to(u.mgy, equivalencies=u.zero_point_flux(_AB_ZERO)))


def _is_called_flux(source: Source) -> bool:
    plain = plain_name(source.column)
    if source.unit is not None:
        return not source.unit.is_equivalent(u.mag)
    return "mag" not in plain and _FLUX_NAME.search(plain) is not None


def _are_like_fluxes(values: Floats) -> bool:
    """Tell fluxes by their tail. Bright stars are rare, and have large fluxes but small magnitudes.

    In a field whose counts rise by 0.3 dex a magnitude, the brightest 5% of the stars have over 20
    times the median flux; a factor of 5 is asked for. Magnitudes and colours stay within tens.
    """
    if len(values) < 20:
        return False
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    is_skewed = high > 5 * median > 0 and low > -median
    return bool(median > _PLACEHOLDER or (is_skewed and high > _POSSIBLE_COLORS[1]))


def _flux_unit(source: Source, values: Floats, option: str) -> u.UnitBase | None:
    """Return the unit of a column of fluxes, or None for magnitudes; refuse if it is unknown."""
    name, unit = source.column, source.unit
    if unit is not None and unit.is_equivalent((u.mgy, u.Jy)):
        return unit
    if not _is_called_flux(source):
        known = values[np.isfinite(values)]
        # Placeholders from 99 to 100 must not be taken for a tail of large fluxes.
        if unit is not None or not _are_like_fluxes(known[np.abs(known - 99.5) > 0.5]):
            return None
    elif unit is None and source.error_kind is ErrorKind.INVERSE_VARIANCE:
        warn(
            f"The column {name} holds fluxes. As in SDSS and the Legacy Surveys, they are taken as "
            f"nanomaggies and turned into magnitudes. If that is wrong, give the zero point in "
            f"{option}: '{name}[zp25]'."
        )
        return u.nanomaggy
    raise InputError(
        f"The column {name} seems to hold fluxes, not magnitudes. In {option}, name a column of "
        f"magnitudes, or add the unit or the zero point: '{name}[nanomaggy]', '{name}[uJy]', "
        f"'{name}[zp25]', or '{name}[mag]' if they are magnitudes after all."
    )


def read_bands(
    table: Table, names: Sequence[str], *, note_estimates: bool = True
) -> tuple[Floats, Floats]:
    """Return apparent magnitudes or colours, and their errors.

    Parameters
    ----------
    table
        The catalogue.
    names
        Each is a column of magnitudes, colours or fluxes, perhaps with a unit as in
        ``flux_g[nanomaggy]``; or the difference of two, as in ``g-r``.
    note_estimates
        Whether to warn of errors that the table does not give, and that are estimated.

    Returns
    -------
    values, errors
        Each of shape (n_rows, len(names)), in magnitudes. Missing values are NaN.
    """
    terms = {name: _terms(table, name) for name in names}
    bands = {term: _read_band(table, term, OPTION) for own in terms.values() for term in own}
    colors = [term for term in bands if is_color(table, term)]
    for term, band in bands.items():
        low, high = _POSSIBLE_COLORS if term in colors else _POSSIBLE
        is_impossible = (band.values < low) | (band.values > high)
        # A fill value may be in most rows, but is only one of the distinct values.
        if 2 * len(np.unique(band.values[is_impossible])) > len(np.unique(band.values)) > 1:
            raise InputError(
                f"The column {band.source.column} is typically {np.nanmedian(band.values):.3g} "
                "mag, which cannot be an apparent magnitude or a colour. Calibrate it, or name "
                f"another in {OPTION}."
            )
        band.values[is_impossible] = np.nan

    # Errors that the table does not give follow the brightness; a colour has those of two bands.
    usual = {term: _usual_errors(bands[term].values) for term in bands if term not in colors}
    of_magnitude = next(iter(usual.values()), np.full(len(table), _ERROR_AT_LIMIT / 2))
    usual |= dict.fromkeys(colors, np.sqrt(2) * of_magnitude)
    errors = {
        term: np.where(band.errors < _WORST_ERROR, band.errors, usual[term])
        for term, band in bands.items()
    }
    estimated = [b.source.column for b in bands.values() if not np.any(b.errors < _WORST_ERROR)]
    if estimated and note_estimates:
        warn(
            f"The errors of {' and '.join(estimated)} were not found, so they are estimated as "
            f"{_ERROR_AT_LIMIT} mag at the limit of the table, and smaller for brighter stars."
        )

    value_columns, error_columns = [], []
    for name in names:
        first, *subtracted = terms[name]
        value, error = bands[first].values, errors[first]
        for second in subtracted:  # the r of g-r
            value, error = value - bands[second].values, np.hypot(error, errors[second])
        value_columns.append(value)
        error_columns.append(error)
    return np.column_stack(value_columns), np.column_stack(error_columns)


def _usual_errors(magnitudes: Floats) -> Floats:
    """Estimate errors as if the sky dominated the noise, so that they go as 1 / flux.

    They are `_ERROR_AT_LIMIT` at the 95th percentile, and stop growing one magnitude beyond it.
    """
    if not np.isfinite(magnitudes).any():
        return np.full(len(magnitudes), np.nan)
    beyond_limit = np.minimum(magnitudes - np.nanquantile(magnitudes, 0.95), 1)
    return _ERROR_AT_LIMIT * 10 ** (0.4 * beyond_limit)


def used_bands(table: Table, names: Sequence[str]) -> list[Used]:
    """Return the account of what `read_bands` reads."""
    used = []
    for name in names:
        bands = [_read_band(table, term, OPTION) for term in _terms(table, name)]
        used.append(
            Used(
                quantity="colour" if is_color(table, name) else "magnitude",
                columns=[band.source.column for band in bands],
                unit=bands[0].source.given_unit or str(bands[0].flux_unit or u.mag),
                errors=[str(b.source.errors) for b in bands if np.isfinite(b.errors).any()],
                remarks=[remark for band in bands for remark in band.remarks],
            )
        )
    return used


def simulated_bands(table: Table, names: Sequence[str], values: Floats, donors: Ints) -> Table:
    """Return the columns in which a table would give the photometry of some simulated stars.

    Parameters
    ----------
    table, names
        As for `read_bands`.
    values
        The magnitudes or colours, of shape (n_stars, len(names)).
    donors
        For each of those, the row of the table whose error it takes.
    """
    magnitudes: dict[str, tuple[Floats, Ints]] = {}
    differences = []
    for name, drawn, rows in zip(names, values.T, donors.T, strict=True):
        if len(terms := _terms(table, name)) == 1:
            magnitudes[name] = drawn, rows
        else:
            differences.append((terms, drawn, rows))
    # A colour of two columns sets the one that is still free.
    for (blue, red), color, rows in differences:
        if blue not in magnitudes and red not in magnitudes:
            magnitudes[red] = _read_band(table, red, OPTION).values[rows], rows
        if blue in magnitudes:
            magnitudes[red] = magnitudes[blue][0] - color, rows
        else:
            magnitudes[blue] = magnitudes[red][0] + color, rows

    stars = Table()
    for name, (drawn, rows) in magnitudes.items():
        band = _read_band(table, name, OPTION)
        source, flux_unit = band.source, band.flux_unit
        own = drawn if flux_unit is None else 10 ** (-0.4 * drawn) / _in_maggies(flux_unit)
        stars[source.column] = Column(own, unit=table[source.column].unit)
        if source.errors is not None:
            stars[source.errors] = table[source.errors][rows]
    return stars
