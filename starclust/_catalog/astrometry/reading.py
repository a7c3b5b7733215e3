"""Read the chosen columns as ICRS proper motions and parallaxes, with errors and correlations."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._base import Floats, InputError, Ints, quietly, warn
from starclust._catalog.astrometry.choosing import (
    MOTION_OPTION,
    PARALLAX_OPTION,
    USABLE_SHARE,
    Columns,
    find_astrometry,
)
from starclust._catalog.astrometry.plausibility import (
    Settled,
    cosine_note,
    frame_note,
    in_mas_per_year,
    motion_units,
    parallax_unit,
)
from starclust._catalog.astrometry.rotation import (
    latitude_cosines,
    north_angles,
    rotated,
    rotations,
)
from starclust._catalog.load import load_catalog
from starclust._catalog.measured import Cells, Measured, numbers
from starclust._catalog.resolver import (
    Quantity,
    Used,
    candidates,
    differ,
    find_errors,
    named_source,
    read_source,
    skipped_remarks,
)
from starclust._vocabulary.fills import repeated_pairs
from starclust._vocabulary.frames import with_coordinate_motions
from starclust._vocabulary.rounding import rounding_step

RADIAL_VELOCITY = Quantity(
    u.km / u.s,
    ("radialvelocity", "rv", "vrad", "rvel", "radvel", "hrv", "vhelio", "vhelioavg", "vlos"),
    "spect.dopplerveloc",
)
_MOTION = ["pmra", "pmdec"]
#: No star moves faster than Barnard's, at 10,400 mas/yr. The largest parallax is 768 mas, but
#: Gaia's spurious ones reach 1,900 mas, and are left to the model like other outliers.
_LARGEST = {"pmra": 11_000, "pmdec": 11_000, "parallax": 2000}
#: Rounded correlations can describe an impossible covariance. They are shrunk until the
#: determinant of their matrix is at least this, which was chosen by judgement.
_LEAST_DETERMINANT = 1e-3


@dataclass(frozen=True)
class Astrometry:
    """Some of pmra, pmdec (ICRS, mas/yr) and parallax (mas), for each row of a table.

    Attributes
    ----------
    names, columns
        The quantities, and the columns that they were read from.
    values, variances
        Of shape (n_rows, n_quantities). Values are NaN in incomplete rows, and variances are 0
        for a quantity without errors.
    correlations
        Of shape (n_rows, n_pairs), in the order of `itertools.combinations`.
    found, units
        The columns in full, and the unit in which each of `columns` was read.
    used
        The account of this for the user.
    steps
        For each quantity, the step that its column was rounded to, in that column's unit, or 0.
    """

    names: tuple[str, ...]
    values: Floats
    variances: Floats
    columns: tuple[str, ...]
    correlations: Floats
    found: Columns | None = None
    units: tuple[u.UnitBase, ...] = ()
    used: list[Used] = field(default_factory=list)
    steps: tuple[float, ...] = ()

    @property
    def rounding(self) -> Floats:
        """The `steps` in mas/yr and mas, of shape (n_rows, n_quantities)."""
        rounding = np.empty_like(self.values)
        for k, (name, unit, step) in enumerate(
            zip(self.names, self.units, self.steps, strict=True)
        ):
            if name == "parallax":  # a step in distance converts like an error
                given = _from_parallax(self.values[:, k], unit)
                _, rounding[:, k] = _as_parallax(given, np.full(len(given), step), unit)
            else:
                rounding[:, k] = step * in_mas_per_year(unit)
        return np.nan_to_num(rounding, copy=False)

    def of_rows(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """Return the `values`, `variances` and `correlations` of some rows."""
        return (
            self.values.take(rows, axis=0),
            self.variances.take(rows, axis=0),
            self.correlations.take(rows, axis=0),
        )

    @property
    def options(self) -> dict[str, Any]:
        """The values of ``proper_motion`` and ``parallax`` that ask for these columns."""
        assert self.found is not None
        options = {key: self.found.sources[key].option for key in self.names}
        motion = (options["pmra"], options["pmdec"]) if "pmra" in options else None
        return {"proper_motion": motion, "parallax": options.get("parallax")}


def read_astrometry(
    table: Table,
    proper_motion: Sequence[str] | None = None,
    parallax: str | None = None,
    *,
    positions: Floats | None = None,
) -> Astrometry | None:
    """Return the proper motions and parallaxes that a table has, with their errors.

    Parameters
    ----------
    table
        The catalogue.
    proper_motion, parallax
        The user's names for the columns, each perhaps with a unit: ``pmra[arcsec/yr]``.
    positions
        ICRS degrees of shape (n_rows, 2), which few kinds of motion need. By default they are
        recognised in the table.
    """
    table = with_coordinate_motions(table)
    found = find_astrometry(table, proper_motion, parallax)
    read = {key: read_source(table, source) for key, source in found.sources.items()}
    keys = _usable(found, {key: cells.values for key, (cells, _) in read.items()})
    if not keys:
        return None
    # Transposing keeps each column in one piece of memory, which makes the steps below quicker.
    values = np.transpose([read[key][0].values for key in keys])
    errors = np.transpose([read[key][1] for key in keys])
    # Rows of zeros stand for no measurement, as in tables whose blanks were filled.
    values[~np.nan_to_num(values).any(axis=1)] = np.nan
    if "pmra" in keys:
        values[repeated_pairs(values[:, 0], values[:, 1])] = np.nan

    # Some motions need the positions: those in another frame, and those without cos(dec).
    east = found.sources["pmra"] if "pmra" in keys else None
    if east is not None and positions is None and (found.frame != "icrs" or east.lacks_cosine):
        positions = _positions(table)
    if east is not None and positions is not None and east.lacks_cosine:
        cosines = latitude_cosines(positions, found.frame)
        values[:, 0] *= cosines
        errors[:, 0] *= cosines

    # Convert to mas and mas/yr, and drop impossible values.
    settled = _to_standard_units(found, keys, values, errors)
    notes = [each.note for each in settled] + _rival_notes(table, found, keys)
    values[np.abs(values) > [_LARGEST[key] for key in keys]] = np.nan
    variances = np.transpose([_without_gaps(column) for column in errors.T]) ** 2
    correlations = _correlations(table, found, keys)

    # Turn the motions to ICRS or, if they are in it already, check that they look so.
    if east is not None and positions is not None:
        if found.frame == "icrs":
            sources = [found.sources[key] for key in _MOTION]
            notes += [cosine_note(sources, values[:, :2], positions[:, 1]), frame_note(sources)]
        else:
            angles = north_angles(positions, found.frame)
            values, variances, correlations = rotated(values, variances, correlations, angles)
    values[np.isnan(values).any(axis=1)] = np.nan

    for note in filter(None, notes):
        warn(note)
    units = dict(zip(keys, (each.unit for each in settled), strict=True))
    used = [
        _used(found, group, units, [read[key] for key in group])
        for group in (_MOTION, ["parallax"])
        if group[0] in keys
    ]
    columns = tuple(found.values[key] for key in keys)
    values, variances, correlations = map(np.ascontiguousarray, (values, variances, correlations))
    steps = tuple(rounding_step(read[key][0].values) for key in keys)
    return Astrometry(
        tuple(keys),
        values,
        variances,
        columns,
        correlations,
        found,
        tuple(units.values()),
        used,
        steps,
    )


def recorded_astrometry(
    table: Table,
    parameters: Mapping[str, Any],
    proper_motion: Sequence[str] | None = None,
    parallax: str | None = None,
    *,
    positions: Floats | None = None,
) -> Astrometry | None:
    """Read the columns that the user names, or else those that a search's `parameters` record."""
    searched = parameters.get("proper_motion"), parameters.get("parallax")
    try:
        find_astrometry(table, *searched)
    except InputError:  # this table is another than the one that was searched
        searched = None, None
    names = proper_motion or searched[0], parallax or searched[1]
    if searched[0] is None or names != searched:
        return read_astrometry(table, *names, positions=positions)
    with quietly():  # the search has given the notes
        return read_astrometry(table, *names, positions=positions)


def _usable(found: Columns, values: dict[str, Floats]) -> list[str]:
    """Return the quantities that enough rows have, and say which are left out."""
    counts = {key: np.isfinite(column).sum() for key, column in values.items()}
    if "parallax" in values and not np.any(np.abs(values["parallax"]) > 0):
        counts["parallax"] = 0  # a column of zeros stands for no measurements
    keys = [key for key in values if counts[key] > USABLE_SHARE * max(counts.values())]
    if not set(_MOTION) <= set(keys):
        keys = [key for key in keys if key == "parallax"]
    if left_out := [name for key, name in found.values.items() if key not in keys]:
        warn(
            f"{' and '.join(left_out)} cannot be used: too many values are missing or zero, or the "
            "motion has only one component."
        )
    return keys


def _to_standard_units(
    found: Columns, keys: list[str], values: Floats, errors: Floats
) -> list[Settled]:
    """Convert values and errors, of shape (n_rows, n_keys), in place; return their former units."""
    settled, total_motion = [], None
    if "pmra" in keys:
        sources = [found.sources[key] for key in _MOTION]
        settled = motion_units(sources, values[:, :2], errors[:, :2])
        scales = [in_mas_per_year(each.unit) for each in settled]
        values[:, :2] *= scales
        errors[:, :2] *= scales
        total_motion = np.hypot(values[:, 0], values[:, 1])
    if "parallax" in keys:
        source = found.sources["parallax"]
        settled.append(parallax_unit(source, values[:, -1], errors[:, -1], total_motion))
        values[:, -1], errors[:, -1] = _as_parallax(values[:, -1], errors[:, -1], settled[-1].unit)
    return settled


def _as_parallax(values: Floats, errors: Floats, unit: u.UnitBase) -> tuple[Floats, Floats]:
    """Return parallaxes and their errors in mas, from angles, distances or distance moduli."""
    if unit.is_equivalent(u.mas):
        return values * unit.to(u.mas), errors * unit.to(u.mas)
    if unit == u.mag:
        parallaxes = 10 ** (2 - values / 5)
        return parallaxes, parallaxes * errors * np.log(10) / 5
    distances = np.where(values > 0, values, np.nan)
    parallaxes = 1 / (distances * unit.to(u.kpc))
    return parallaxes, parallaxes * errors / distances


def _from_parallax(parallaxes: Floats, unit: u.UnitBase) -> Floats:
    """Invert `_as_parallax`. A parallax that is not positive has no distance."""
    if unit.is_equivalent(u.mas):
        return parallaxes / unit.to(u.mas)
    parallaxes = np.where(parallaxes > 0, parallaxes, np.nan)
    return 10 - 5 * np.log10(parallaxes) if unit == u.mag else 1 / parallaxes / unit.to(u.kpc)


def _without_gaps(errors: Floats) -> Floats:
    """Fill missing errors with the 90th percentile of the others, or with 0 if there are none."""
    is_known = np.isfinite(errors)
    if is_known.all():
        return errors
    return np.where(is_known, errors, np.percentile(errors[is_known], 90) if is_known.any() else 0)


def _correlations(table: Table, found: Columns, keys: list[str]) -> Floats:
    """Return the correlations of the errors, which are 0 where they are not given."""
    pairs = list(itertools.combinations(keys, 2))
    correlations = np.zeros((len(table), len(pairs)), order="F")
    for k, pair in enumerate(pairs):
        if name := found.correlations.get(pair):
            values = numbers(table[name], f"The column {name!r}")
            correlations[:, k] = np.where(np.abs(values) <= 1, values, 0)
    while found.correlations:
        # The determinant of a correlation matrix is 1 - a^2, or 1 - a^2 - b^2 - c^2 + 2abc.
        determinant = 1 - (correlations**2).sum(axis=1)
        if len(pairs) == 3:
            determinant += 2 * correlations.prod(axis=1)
        if not (impossible := determinant < _LEAST_DETERMINANT).any():
            break
        correlations[impossible] *= 0.99
    return correlations


def _positions(table: Table) -> Floats:
    with quietly():
        return load_catalog(table).row_positions


def _rival_notes(table: Table, found: Columns, keys: list[str]) -> list[str]:
    """Name both candidates where two sets of columns hold different values."""
    notes = []
    for group, what, option in [
        (_MOTION, "proper motion", MOTION_OPTION),
        (["parallax"], "parallax", PARALLAX_OPTION),
    ]:
        if group[0] not in keys or group[0] not in found.rivals:
            continue
        chosen, rivals = [found.sources[k] for k in group], [found.rivals[k] for k in group]
        with quietly():  # a stray word in a column that is not used is of no interest
            is_different = any(differ(table, *pair) for pair in zip(chosen, rivals, strict=True))
        if is_different:
            first, second = (", ".join(each.column for each in side) for side in (chosen, rivals))
            notes.append(
                f"Both {first} and {second} could be the {what}, and they differ. The first is "
                f"used; choose with {option}."
            )
    return notes


def _used(
    found: Columns, keys: list[str], units: dict[str, u.UnitBase], read: list[tuple[Cells, Floats]]
) -> Used:
    """Return the account of the proper motion, or of the parallax."""
    sources = [found.sources[key] for key in keys]
    remarks = skipped_remarks(sources, [cells for cells, _ in read])
    have_errors = [s for s, (_, own) in zip(sources, read, strict=True) if np.isfinite(own).any()]
    if keys == _MOTION:
        east = sources[0]
        if found.frame != "icrs":
            remarks.insert(0, f"{found.frame.title()}, turned to ICRS")
        if east.lacks_cosine:
            remarks.insert(0, f"{east.column} multiplied by the cosine of the latitude")
        elif found.frame == "icrs" and not re.search(r"(?i)pmra|cos|star|\*", east.column):
            remarks.insert(0, f"{east.column} taken to include cos(dec)")
    elif not units["parallax"].is_equivalent(u.mas):
        remarks.insert(0, "distances, turned into parallaxes")
    return Used(
        quantity="proper motion" if keys == _MOTION else "parallax",
        columns=[source.column for source in sources],
        unit=", ".join(dict.fromkeys(str(units[key]).replace(" ", "") for key in keys)),
        errors=list(dict.fromkeys(str(source.errors) for source in have_errors)),
        remarks=remarks,
    )


def simulated_astrometry(
    table: Table, astrometry: Astrometry, values: Floats, positions: Floats
) -> Table:
    """Return the columns in which a table would give the astrometry of some simulated stars.

    Parameters
    ----------
    table, astrometry
        The table, and what was read from it.
    values
        As in `astrometry`, of shape (n_stars, n_quantities), drawn with independent errors.
    positions
        ICRS degrees, of shape (n_stars, 2).
    """
    found = astrometry.found
    assert found is not None
    if found.frame != "icrs" and "pmra" in astrometry.names:
        matrices = rotations(north_angles(positions, found.frame), values.shape[1])
        values = np.einsum("nji,nj->ni", matrices, values)  # the transpose turns back
    stars = Table()
    for key, unit, drawn in zip(astrometry.names, astrometry.units, values.T, strict=True):
        own = _from_parallax(drawn, unit) if key == "parallax" else drawn / in_mas_per_year(unit)
        if key == "pmra" and found.sources[key].lacks_cosine:
            own = own / latitude_cosines(positions, found.frame)
        name = found.values[key]
        stars[name] = Column(own, unit=table[name].unit)
    for name in found.correlations.values():
        stars[name] = np.zeros(len(values))
    return stars


def read_radial_velocity(table: Table, given: str | None = None) -> Measured | None:
    """Return the radial velocities that are named or recognised, with their errors, in km/s."""
    table, wanted = with_coordinate_motions(table), RADIAL_VELOCITY.unit
    if given is None:
        sources = candidates(table, RADIAL_VELOCITY)
    else:
        sources = [named_source(table, given, RADIAL_VELOCITY, "radial_velocity")]
    # R_V is also the slope of the extinction law, and a unit may say so.
    sources = [each for each in sources if (each.unit or wanted).is_equivalent(wanted)]
    if not sources:
        if given is not None:
            raise InputError(f"The column {given} is not in a unit of velocity.")
        return None
    source = find_errors(table, sources[0])
    cells, errors = read_source(table, source)
    unit, known = source.unit or wanted, np.abs(cells.values[np.isfinite(cells.values)])
    # Only a few stars of the Local Group reach 1,000 km/s, so such a median must be in m/s.
    if source.unit is None and len(known) and np.median(known) > 1000:
        unit = u.m / u.s
        warn(f"The radial velocities in {source.column} are too large for km/s; m/s is assumed.")
    return Measured(source.column, cells.values * unit.to(wanted), errors * unit.to(wanted))
