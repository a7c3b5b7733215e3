"""Read the chosen columns as ICRS proper motions and parallaxes, with errors and correlations."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, position_angle
from astropy.table import Column, Table

from starclust._base import Floats, InputError, quietly, warn
from starclust._catalog.astrometry.choosing import (
    MAS_PER_YEAR,
    MOTION_OPTION,
    PARALLAX_OPTION,
    QUANTITIES,
    USABLE_SHARE,
    Columns,
    find_astrometry,
)
from starclust._catalog.astrometry.plausibility import Settled, motion_units, parallax_unit
from starclust._catalog.load import load_catalog
from starclust._catalog.measured import Measured, numbers
from starclust._catalog.resolver import (
    Quantity,
    Used,
    candidates,
    differ,
    find_errors,
    named_source,
    read_source,
    skipped_remarks,
    stated_unit,
)
from starclust._vocabulary.frames import parse_frame, with_coordinate_motions

RADIAL_VELOCITY = Quantity(
    ("radialvelocity", "rv", "vrad", "rvel", "radvel", "hrv", "vhelio", "vhelioavg", "vlos"),
    u.km / u.s,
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
    """

    names: tuple[str, ...]
    values: Floats
    variances: Floats
    columns: tuple[str, ...]
    correlations: Floats
    found: Columns | None = None
    units: tuple[u.UnitBase, ...] = ()
    used: list[Used] = field(default_factory=list)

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
        ICRS degrees of shape (n_rows, 2), which only motions in another frame need. By default they
        are recognised in the table.
    """
    table = with_coordinate_motions(table)
    found = find_astrometry(table, proper_motion, parallax)
    read = {key: read_source(table, source) for key, source in found.sources.items()}
    keys = _usable(found, {key: cells.values for key, (cells, _) in read.items()})
    if not keys:
        return None
    values = np.column_stack([read[key][0].values for key in keys])
    errors = np.column_stack([read[key][1] for key in keys])
    # Rows of zeros stand for no measurement, as in tables whose blanks were filled.
    values[~np.nan_to_num(values).any(axis=1)] = np.nan

    settled = _to_standard_units(found, keys, values, errors)
    values[np.abs(values) > [_LARGEST[key] for key in keys]] = np.nan
    variances = np.column_stack([_without_gaps(column) for column in errors.T]) ** 2
    correlations = _correlations(table, found, keys)
    if found.frame != "icrs" and "pmra" in keys:
        angles = _north_angles(_positions(table) if positions is None else positions, found.frame)
        values, variances, correlations = _rotated(values, variances, correlations, angles)
    values[np.isnan(values).any(axis=1)] = np.nan

    for note in filter(None, [*(each.note for each in settled), *_rival_notes(table, found, keys)]):
        warn(note)
    units = dict(zip(keys, (each.unit for each in settled), strict=True))
    used = [
        _used(found, group, units, [read[key][0] for key in group])
        for group in (_MOTION, ["parallax"])
        if group[0] in keys
    ]
    columns = tuple(found.values[key] for key in keys)
    return Astrometry(
        tuple(keys), values, variances, columns, correlations, found, tuple(units.values()), used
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
    keys = [key for key in values if counts[key] > USABLE_SHARE * max(counts.values())]
    if not set(_MOTION) <= set(keys):
        keys = [key for key in keys if key == "parallax"]
    if left_out := [name for key, name in found.values.items() if key not in keys]:
        warn(
            f"{' and '.join(left_out)} cannot be used: too many values, or a partner, are missing."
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
        scales = [each.unit.to(MAS_PER_YEAR) for each in settled]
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
    """Give a star without an error that of a poorly measured one; if none has any, return 0."""
    is_known = np.isfinite(errors)
    return np.where(is_known, errors, np.percentile(errors[is_known], 90) if is_known.any() else 0)


def _correlations(table: Table, found: Columns, keys: list[str]) -> Floats:
    """Return the correlations of the errors, which are 0 where they are not given."""
    pairs = list(itertools.combinations(keys, 2))
    correlations = np.zeros((len(table), len(pairs)))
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


def _north_angles(positions: Floats, frame: str) -> Floats:
    """Return the position angle, in radians, of another frame's north at some ICRS positions."""
    pole = SkyCoord(0 * u.deg, 90 * u.deg, frame=parse_frame(frame)).icrs
    ra, dec = np.radians(positions.T)
    return position_angle(ra, dec, pole.ra.rad, pole.dec.rad).rad


def _rotations(angles: Floats, n_quantities: int) -> Floats:
    """Return the matrices that turn motions to ICRS, of shape (n_rows, n_quantities, n_quantities).

    With the frame's north at the position angle t, and the parallax left as it is:

        pmra  =  cos(t) pm_east + sin(t) pm_north
        pmdec = -sin(t) pm_east + cos(t) pm_north
    """
    matrices = np.tile(np.eye(n_quantities), (len(angles), 1, 1))
    matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(angles)
    matrices[:, 0, 1], matrices[:, 1, 0] = np.sin(angles), -np.sin(angles)
    return matrices


def _rotated(
    values: Floats, variances: Floats, correlations: Floats, angles: Floats
) -> tuple[Floats, Floats, Floats]:
    """Turn motions to ICRS, with their covariance C as R C R^T; the shapes are `Astrometry`'s."""
    size = values.shape[1]
    rotations = _rotations(np.nan_to_num(angles), size)
    turned = np.einsum("nij,nj->ni", rotations, values)
    turned[np.isnan(angles)] = np.nan
    if not variances[:, :2].all():
        variances = variances * (np.arange(size) == 2)  # one error alone cannot be turned
        return turned, variances, np.zeros_like(correlations)

    first, second = np.triu_indices(size, 1)
    sigmas = np.sqrt(variances)
    covariances = np.eye(size) * variances[:, None]
    covariances[:, first, second] = correlations * sigmas[:, first] * sigmas[:, second]
    covariances[:, second, first] = covariances[:, first, second]
    covariances = rotations @ covariances @ rotations.transpose(0, 2, 1)

    variances = np.einsum("nii->ni", covariances).copy()
    products = np.sqrt(variances[:, first] * variances[:, second])
    return turned, variances, covariances[:, first, second] / np.where(products > 0, products, 1)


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


def _used(found: Columns, keys: list[str], units: dict[str, u.UnitBase], cells: list[Any]) -> Used:
    sources = [found.sources[key] for key in keys]
    remarks = skipped_remarks(sources, cells)
    if keys == _MOTION and found.frame != "icrs":
        remarks.insert(0, f"{found.frame.title()}, turned to ICRS")
    elif not units[keys[0]].is_equivalent((u.mas, MAS_PER_YEAR)):
        remarks.insert(0, "distances, turned into parallaxes")
    return Used(
        quantity="proper motion" if keys == _MOTION else "parallax",
        columns=[source.column for source in sources],
        unit=", ".join(dict.fromkeys(str(units[key]).replace(" ", "") for key in keys)),
        errors=list(dict.fromkeys(source.errors for source in sources if source.errors)),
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
        rotations = _rotations(_north_angles(positions, found.frame), values.shape[1])
        values = np.einsum("nji,nj->ni", rotations, values)
    stars = Table()
    for key, unit, drawn in zip(astrometry.names, astrometry.units, values.T, strict=True):
        own = _from_parallax(drawn, unit) if key == "parallax" else drawn / unit.to(MAS_PER_YEAR)
        name = found.values[key]
        stars[name] = Column(own, unit=table[name].unit)
    for name in found.correlations.values():
        stars[name] = np.zeros(len(values))
    return stars


def astrometry_unit(table: Table, columns: Columns, name: str, key: str) -> u.UnitBase:
    """Return the unit of a column of values or errors of the quantity `key`."""
    return stated_unit(table, name) or columns.sources[key].unit or QUANTITIES[key].unit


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
    # No star of the Local Group moves at 1,000 km/s but a few, which are no median.
    if source.unit is None and len(known) and np.median(known) > 1000:
        unit = u.m / u.s
        warn(f"The radial velocities in {source.column} are too large for km/s; m/s is assumed.")
    return Measured(source.column, cells.values * unit.to(wanted), errors * unit.to(wanted))
