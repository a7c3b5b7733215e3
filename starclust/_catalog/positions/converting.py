"""Turn the chosen columns into numbers, and check that those can be what they are taken for."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Bools, Floats, InputError, Ints, warn
from starclust._vocabulary.axes import OPTION, SAMPLE_ROWS, is_in_degrees_by_custom, split_parts
from starclust._vocabulary.names import simplify
from starclust._vocabulary.units import column_unit
from starclust._vocabulary.values import (
    is_null,
    join_sexagesimal,
    parse_angles,
    split_angles,
    unmask,
)

# A field across RA = 0 may be written with negative angles, or run on beyond 360 degrees.
LONGITUDE_RANGE = (-360, 450)
# Hours read as degrees squeeze a field 15 times. One whose width over its height is in this range
# as it stands would be a strip of at least 7 to 1 if it were in hours.
SQUARE_ASPECT = (0.5, 2.0)
# A rectangle has 16% of its stars beyond 1.05 of its half-widths from the middle, and a round field
# hardly any. Of 100 stars, a rectangle has under 5% there less than once in 1,000 times.
ROUND_RADIUS, ROUND_CORNERS, ROUND_STARS = 1.05, 0.05, 100

_UNIT_MARKS = {"h\u02b0": u.hourangle, "d\xb0\xba": u.deg}


class Coordinate(NamedTuple):
    """One coordinate of every row, NaN where it is missing or unreadable."""

    name: str
    values: Floats
    unit: u.UnitBase | None
    sexagesimal: bool = False
    unreadable: str = ""  # the first cell that is neither a number nor blank
    settled: bool = False  # the unit is the user's, or is written in the cells


def read_coordinates(table: Table, names: tuple[str, ...], quiet: bool = False) -> list[Coordinate]:
    """Read two or three columns, or two coordinates that share one or are split over more."""
    if len(names) == 1:
        return _read_both(table, names[0])
    if len(names) <= 3:
        return [_read(table, name) for name in names]
    hours, sign, degrees = split_parts(names, table)
    ra = join_sexagesimal([_read(table, name).values for name in hours])
    dec = join_sexagesimal([_read(table, name).values for name in degrees])
    if sign is not None:
        signs = unmask(table[sign])[0]
        negative = np.isin(signs, ["-", "\u2212"]) if signs.dtype.kind == "U" else signs < 0
        dec = np.where(negative, -np.abs(dec), dec)
    else:
        whole, missing = unmask(table[degrees[0]])
        zero = (whole == 0) & ~missing if whole.dtype.kind == "i" else np.False_
        if not quiet and zero.any() and np.any(dec < 0) and not np.any(dec[zero] < 0):
            warn(
                f"Column {degrees[0]} holds integers, which cannot keep the sign of -00 degrees; "
                f"{zero.sum():,} stars are taken to be north of the equator. Pass the file itself, "
                "or add a column DE- of signs."
            )
    return [Coordinate(hours[0], ra, u.hourangle, True), Coordinate(degrees[0], dec, u.deg, True)]


def angle_units(
    lon: Coordinate, lat: Coordinate, equatorial: bool
) -> tuple[u.UnitBase, u.UnitBase]:
    """Return the units of two angles. Sexagesimal right ascension is in hours if it can be."""
    is_hours = lon.sexagesimal and equatorial and lon.unit is None and not np.any(lon.values > 24)
    lon_unit = lon.unit or (u.hourangle if is_hours else u.deg)
    return lon_unit, lat.unit or (u.rad if lon_unit == u.rad else u.deg)


def in_degrees(lon: Coordinate, lat: Coordinate, equatorial: bool) -> tuple[Floats, Floats]:
    """Convert two angles from their `angle_units` to degrees."""
    lon_unit, lat_unit = angle_units(lon, lat, equatorial)
    return _degrees(lon, lon_unit), _degrees(lat, lat_unit)


def could_be_sky(lon: Coordinate, lat: Coordinate) -> bool:
    """Tell whether plain numbers lie in the ranges of longitude and latitude."""
    return not (np.any(np.abs(lon.values) > 360) or np.any(np.abs(lat.values) > 90))


def on_sphere(lon: Floats, lat: Floats) -> Bools:
    """Tell which pairs of degrees are possible."""
    return (np.abs(lat) <= 90) & (lon >= LONGITUDE_RANGE[0]) & (lon <= LONGITUDE_RANGE[1])


def check_ranges(lon: Floats, lat: Floats, names: tuple[str, str], equatorial: bool) -> None:
    """Refuse angles that are not on the sphere, saying what is likely to be wrong.

    Swapped columns cannot be detected if all their values lie between 0 and 90.
    """
    if not len(lon):
        return
    west, east, south, north = lon.min(), lon.max(), lat.min(), lat.max()
    could_swap = max(-west, east) <= 90 and max(-south, north) <= 360
    swap = f"The columns look swapped; if so, set {OPTION} to {names[1]} {names[0]}"
    other = (
        "Leave out placeholders with where (--where), give the unit with unit (--unit), or set "
        "frame (--frame) to plane if these are not sky positions."
    )
    if max(-south, north) > 90:
        bad = lat[np.abs(lat) > 90]
        remedy = f"{swap} and frame (--frame) to their frame." if could_swap else other
        raise InputError(
            f"Column {names[1]} has {len(bad):,} latitudes beyond 90 degrees, such as "
            f"{bad[0]:g}. {remedy}"
        )
    if west < LONGITUDE_RANGE[0] or east > LONGITUDE_RANGE[1]:
        extreme = west if west < LONGITUDE_RANGE[0] else east
        raise InputError(
            f"Column {names[0]} has longitudes beyond 360 degrees, such as {extreme:g}. {other}"
        )
    if equatorial and could_swap and east < 0 <= south:
        warn(
            f"Every right ascension in {names[0]} is negative. {swap} and frame (--frame) to icrs."
        )


def could_be_hours(lon: Coordinate, rows: Ints) -> bool:
    """Tell whether a longitude has no unit and stays between 0 and 24 in some rows."""
    if lon.unit is not None or lon.sexagesimal or not len(rows):
        return False
    # The first rows settle the usual case without a full pass.
    return all(
        np.all((x >= 0) & (x <= 24)) for x in map(lon.values.take, (rows[:SAMPLE_ROWS], rows))
    )


def warn_of_doubtful_unit(
    table: Table, lon: Coordinate, lat: Coordinate, rows: Ints, equatorial: bool
) -> None:
    """Warn if numbers without a unit, which are read as degrees, may be radians or hours."""
    mislabelled = lon.sexagesimal and lon.unit == u.deg and equatorial and not lon.settled
    if mislabelled and not np.any(lon.values > 24):
        warn(
            f"Column {lon.name} is said to be in degrees, and is read so, but it looks like "
            "hours, minutes and seconds. To choose, set unit (--unit) to hourangle or deg."
        )
    if lon.unit is not None or lon.sexagesimal or len(rows) < 2:
        return
    if np.any(np.abs(lon.values[rows[:SAMPLE_ROWS]]) > 24):
        return
    x, y = lon.values[rows], lat.values[rows]
    rounding = 1 + 1e-4
    small = np.abs(x).max() <= 2 * np.pi * rounding and np.abs(y).max() <= np.pi / 2 * rounding
    hours = equatorial and could_be_hours(lon, rows)
    if small and lat.unit is None and not lat.sexagesimal:
        warn(
            f"Columns {lon.name} and {lat.name} have no unit and are small enough to be radians"
            f"{', or hours and degrees' if hours else ''}. They are read as degrees. To choose, "
            f"set unit (--unit) to rad{', hourangle' if hours else ''} or deg."
        )
    elif hours and not _is_shaped_as_degrees(x, y, is_in_degrees_by_custom(table, lon.name)):
        warn(
            f"Column {lon.name} has no unit and stays below 24, so it may be in hours. It is read "
            "as degrees. To choose, set unit (--unit) to hourangle or deg."
        )


def in_common_unit(coordinates: list[Coordinate]) -> tuple[list[Floats], u.UnitBase]:
    """Express plane coordinates in the unit of the first that has one."""
    unit = next((c.unit for c in coordinates if c.unit is not None), u.dimensionless_unscaled)
    for c in coordinates:
        if c.unit is not None and not c.unit.is_equivalent(unit):
            raise InputError(
                f"Column {c.name} is in {c.unit}, which does not convert to {unit}. Choose other "
                f"{OPTION}, or give their unit with unit (--unit)."
            )
    return [_scaled(c.values, (c.unit or unit).to(unit)) for c in coordinates], unit


def as_distance(depth: Coordinate) -> tuple[Floats, u.UnitBase]:
    """Return distances, from parallaxes if need be, with NaN for those that are not positive."""
    values = np.where(depth.values > 0, depth.values, np.nan)
    unit = depth.unit or (u.mas if simplify(depth.name) in ("parallax", "plx") else u.one)
    if unit.is_equivalent(u.mas):
        return 1 / (values * unit.to(u.arcsec)), u.pc
    if unit != u.one and not unit.is_equivalent(u.pc):
        raise InputError(
            f"Column {depth.name} is in {unit}. The third column must be a distance or a parallax."
        )
    return values, unit


def _read(table: Table, name: str) -> Coordinate:
    """Read one column of numbers, or of angles in text."""
    data, missing = unmask(table[name])
    unit = column_unit(table[name], name)
    if data.ndim == 2 and data.shape[1] == 1:
        data, missing = data[:, 0], missing[:, 0]
    if data.ndim != 1 or data.dtype.kind not in "iufU":
        raise InputError(f"Column {name} is not one number for each row. Choose other {OPTION}.")
    if data.dtype.kind != "U":
        values = data.astype(np.float64, copy=False)
        return Coordinate(
            name, np.where(missing, np.nan, values) if missing.any() else values, unit
        )
    return _parse(name, data, missing, unit)


def _read_both(table: Table, name: str) -> list[Coordinate]:
    """Read a column with cells such as ``08 52 13.1 +11 40 51``."""
    data, missing = unmask(table[name])
    cells = np.where(missing, "", data).tolist()
    # What cannot be split stays in the longitude, with a mark that keeps it from being read.
    pairs = [split_angles(cell) or ("" if is_null(cell) else f"{cell} ?", "") for cell in cells]
    unit = column_unit(table[name], name)
    both = [_parse(name, half, half == "", None) for half in np.array(pairs, str).reshape(-1, 2).T]
    return [c if c.sexagesimal or c.unit else c._replace(unit=unit) for c in both]


def _parse(name: str, data: Any, missing: Bools, unit: u.UnitBase | None) -> Coordinate:
    """Read angles in text. A mark in the cells, as in ``5h35m``, overrides the `unit`."""
    values, cells = np.full(len(data), np.nan), data[~missing]
    if not len(cells):
        return Coordinate(name, values, unit)
    values[~missing], sexagesimal = parse_angles(cells)
    unreadable = [cell for cell in data[np.isnan(values) & ~missing].tolist() if not is_null(cell)]
    if len(unreadable) > np.isfinite(values).sum():
        raise InputError(
            f"Column {name} holds text such as {unreadable[0][:40]!r}, which is neither a number "
            f"nor an angle like 05:35:17.3. Correct it, or choose other {OPTION}."
        )
    first = str(data[np.isfinite(values).argmax()]).lower()
    marked = next((meaning for marks, meaning in _UNIT_MARKS.items() if {*marks} & {*first}), None)
    example = unreadable[0][:40] if unreadable else ""
    return Coordinate(name, values, marked or unit, sexagesimal, example, marked is not None)


def _degrees(angle: Coordinate, unit: u.UnitBase) -> Floats:
    if not unit.is_equivalent(u.deg):
        raise InputError(
            f"Column {angle.name} is in {unit}, which is not an angle. Give its true unit with "
            "unit (--unit), or set frame (--frame) to plane."
        )
    return _scaled(angle.values, unit.to(u.deg))


def _scaled(values: Floats, factor: float) -> Floats:
    return values if factor == 1 else values * factor


def _is_shaped_as_degrees(ra: Floats, dec: Floats, customary: bool) -> bool:
    """Tell a field that is round in degrees or, under an archive's name for degrees, square.

    A square alone proves nothing, as a strip along the equator in hours looks the same.
    """
    if np.ptp(ra) > 23:  # as for a field across 0 h
        return False
    offsets = np.array([ra * np.cos(np.radians(dec.mean())), dec])  # of shape (2, n_stars)

    # The middle half of the stars shows the shape of a cluster, and all of them that of the field.
    spans = np.quantile(offsets, [0.75, 1], axis=1) - np.quantile(offsets, [0.25, 0], axis=1)
    narrowest, widest = SQUARE_ASPECT
    is_square = [0 < narrowest * height <= width <= widest * height for width, height in spans]
    if customary or not all(is_square):
        return customary and any(is_square)

    # A round field has no stars in the corners of the square around it.
    offsets -= (offsets.min(axis=1) + offsets.max(axis=1))[:, None] / 2
    in_corner = np.hypot(*(offsets / offsets.max(axis=1)[:, None])) > ROUND_RADIUS
    return bool(len(ra) >= ROUND_STARS and in_corner.mean() < ROUND_CORNERS)
