"""From any source of stars to a `Catalog`."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import ICRS, BaseCoordinateFrame, SkyCoord
from astropy.table import Table

from starclust._base import Bools, Floats, InputError, Ints, warn
from starclust._catalog.model import Catalog
from starclust._catalog.positions import converting
from starclust._catalog.positions.choosing import judge_columns
from starclust._catalog.positions.converting import Coordinate
from starclust._catalog.positions.pixels import ImageLike, pixels_to_icrs
from starclust._catalog.positions.placeholders import ends_in_totals, placeholders
from starclust._catalog.positions.plausibility import Verdict, is_running_number
from starclust._catalog.where import select_rows
from starclust._io.arrow import table_from_arrow
from starclust._io.files import read_table
from starclust._io.tables import OVERFLOW_KEY
from starclust._vocabulary import frames
from starclust._vocabulary.axes import OPTION, counts_from_one
from starclust._vocabulary.names import ucd_words
from starclust._vocabulary.units import UnitLike, option_units

#: Numbers of rows at which archives and their clients stop, by default or as a choice in a form.
USUAL_LIMITS = frozenset(
    [50, 2000, 9999, 10_000, 50_000, 50_001, 99_999, 100_000, 500_000, 3_000_000]
)


def load_catalog(
    source: Any,
    *,
    columns: Sequence[str] | None = None,
    where: str | None = None,
    frame: frames.FrameLike = None,
    unit: UnitLike = None,
    hdu: int | str | None = None,
    wcs: ImageLike | None = None,
    ndim: int = 2,
) -> Catalog:
    """Find the positions in a catalogue.

    Parameters
    ----------
    source
        A Table, QTable, SkyCoord, DataFrame, pyarrow Table or path, or an (n, 2) or (n, 3) array
        of x, y, z.
    columns
        The position columns, longitude or x first; recognised by default. Three give positions
        in space: x, y, z, or longitude, latitude and a distance or parallax.
    where
        An expression that selects rows, such as ``Gmag < 18``.
    frame
        An astropy frame or a name such as ``"galactic"`` or ``"fk5:J1975"``; ``"plane"`` for
        x, y; ``"image"`` for pixels that count from 1. It overrides what the table declares.
    unit
        The unit of the positions, or one for each column. It overrides what the table declares.
    hdu
        The number or name of the table, in a file that holds several.
    wcs
        A FITS image, header or WCS that puts pixel positions on the sky. Sky positions ignore it.
    ndim
        3 to look for x, y, z or for a SkyCoord with distances.

    Returns
    -------
    Catalog
        The table, which is never changed, and the positions of its usable rows. If a SkyCoord
        column has motions, the catalogue's table has those as further columns.
    """
    if ndim not in (2, 3):
        raise InputError(f"ndim (--ndim) must be 2 or 3, not {ndim!r}.")
    table, name = as_table(source, hdu)
    table = frames.with_coordinate_motions(table)
    if columns is None and _is_plain_array(source):
        columns = table.colnames
    elif columns is None and isinstance(source, SkyCoord | BaseCoordinateFrame):
        columns, frame, unit = _coordinate_columns(table, ndim), ICRS(), None

    # Choose the columns, by the values in the rows that are selected.
    plane = frame.lower() if isinstance(frame, str) and frame.lower() in frames.PLANE_FRAMES else ""
    sky_frame = None if plane or frame is None else frames.parse_frame(frame)
    system = "plane" if plane else None if sky_frame is None else frames.system_of_frame(sky_frame)
    selected = None if where is None else _selected(table, where)
    counted = None if selected is None else np.flatnonzero(selected)
    verdict = judge_columns(table, columns, system, ndim, counted, unit)
    choice = verdict.choice

    # Read them as numbers.
    if choice.system == "skycoord":
        expanded = frames.coordinate_table(table[choice.names[0]])
        coordinates = converting.read_coordinates(expanded, _coordinate_columns(expanded, ndim))
        sky_frame, unit = ICRS(), None
    else:
        coordinates = converting.read_coordinates(table, choice.names)
    if len(coordinates) < ndim:
        raise InputError(f"With ndim (--ndim) 3, {OPTION} must name three columns.")
    if choice.system != "plane":
        _check_running_numbers(coordinates, is_named=columns is not None)

    # Settle whether they lie on the sky, and in which units.
    if frame is not None:
        on_sky = not plane
    elif choice.system == "unknown":
        on_sky = wcs is None and _guess_on_sky(coordinates, unit, guessed=columns is None)
    else:
        on_sky = choice.system != "plane"
    units = option_units(unit, len(coordinates), on_sky)
    coordinates = [
        c if given_unit is None else c._replace(unit=given_unit, settled=True)
        for c, given_unit in zip(coordinates, units, strict=True)
    ]
    if verdict.note:
        warn(verdict.note)

    if on_sky:
        catalog = _on_sphere(table, coordinates, sky_frame, selected, verdict)
        _warn_of_usual_limit(table, name)
    else:
        one_based = plane == "image" or counts_from_one(table, choice.names[0])
        catalog = _in_plane(table, coordinates, choice.names, selected, one_based)
        catalog = catalog if wcs is None else _through_wcs(catalog, wcs)
    return replace(catalog, name=name, n_selected=None if counted is None else len(counted))


def count_dimensions(source: Any, columns: Sequence[str] | None, ndim: int | None) -> int:
    """Return the number of coordinates that `load_catalog` will give, without reading anything."""
    if not isinstance(columns, Collection):  # None, or an iterator that must not be used up here
        has_three = _is_plain_array(source) and source.shape[1:] == (3,)
    else:  # ["x", "y", "z"] or "x, y, z"
        names = [columns] if isinstance(columns, str) else list(columns)
        has_three = len(str(names[0]).split(",") if len(names) == 1 else names) == 3
    return 3 if has_three or ndim == 3 else 2


def _is_plain_array(source: Any) -> bool:
    return isinstance(source, np.ndarray) and source.dtype.names is None


def as_table(source: Any, hdu: int | str | None) -> tuple[Table, str]:
    """Return any source of stars as a table, with the name of its file."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, hdu=hdu), Path(source).name
    if hdu is not None:
        raise InputError("hdu chooses a table in a file; leave it out for a table in memory.")
    if isinstance(source, Table):
        return source, ""
    if isinstance(source, SkyCoord | BaseCoordinateFrame):
        coords = SkyCoord(source, copy=False)
        return frames.with_motions(frames.coordinate_table(coords), coords), ""
    if _is_plain_array(source):
        if source.ndim != 2 or source.shape[1] not in (2, 3):
            raise InputError(
                f"An array of positions must have shape (n, 2) or (n, 3), not {source.shape}."
            )
        return Table(list(source.T), names=list("xyz"[: source.shape[1]]), copy=False), ""
    try:
        if isinstance(source, np.ndarray | Mapping):
            return Table(source, copy=False), ""
        if hasattr(source, "iloc") and hasattr(source, "columns"):
            return Table.from_pandas(source.rename(columns=str)), ""
        if hasattr(source, "__arrow_c_stream__"):  # tables of pyarrow, polars and DuckDB
            import pyarrow as pa

            return table_from_arrow(pa.table(source)), ""
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot make a table of this {type(source).__name__}: {error}") from error
    raise InputError(
        f"Cannot take stars from a {type(source).__name__}. Give a Table, QTable, SkyCoord, "
        "DataFrame, pyarrow Table, the path of a file, or an array of x, y."
    )


def _coordinate_columns(table: Table, ndim: int) -> tuple[str, ...]:
    if ndim == 3 and "distance" not in table.colnames:
        raise InputError("The SkyCoord has no distances. Add them, or set ndim (--ndim) to 2.")
    return tuple(table.colnames[:ndim])


def _guess_on_sky(coordinates: list[Coordinate], unit: UnitLike, guessed: bool) -> bool:
    """Decide for columns whose names say nothing, and warn unless their values settle it."""
    lon, lat = coordinates[:2]
    known = option_units(unit, len(coordinates), True)[0] or lon.unit
    if known is not None:
        on_sky = bool(known.is_equivalent(u.deg))
    else:
        on_sky = lon.sexagesimal or (len(coordinates) == 2 and converting.could_be_sky(lon, lat))
    if (on_sky or guessed) and not (lon.sexagesimal and lat.sexagesimal and lon.name != lat.name):
        names = " and ".join(dict.fromkeys([lon.name, lat.name]))
        warn(
            f"Nothing says what the values in {names} are, so they are taken as "
            f"{'right ascension and declination' if on_sky else 'x and y'}. To choose, set "
            f"{OPTION + ' and ' if guessed else ''}frame (--frame): icrs, galactic or plane."
        )
    return on_sky


def _check_running_numbers(coordinates: list[Coordinate], is_named: bool) -> None:
    """Question a column that counts the rows; refuse it unless the user has named it."""
    for coordinate in coordinates:
        if is_running_number(coordinate.values):
            finding = f"Column {coordinate.name} counts the rows, so it is not a position."
            if not is_named:
                raise InputError(f"{finding} Name the position columns with {OPTION}.")
            warn(f"{finding} Check {OPTION}.")


def _on_sphere(
    table: Table,
    coordinates: list[Coordinate],
    frame: BaseCoordinateFrame | None,
    selected: Bools | None,
    verdict: Verdict,
) -> Catalog:
    """Return the catalogue with ICRS positions or, given distances, Galactic x, y and z."""
    names, system = verdict.choice
    if frame is None:
        frame, doubt = frames.frame_of(table, names[0], system)
        if doubt:
            warn(doubt)
    equatorial = frames.system_of_frame(frame) == "equatorial"

    lon, lat, *depth = coordinates
    angle_units = converting.angle_units(lon, lat, equatorial)
    values, unit = list(converting.in_degrees(lon, lat, equatorial)), u.deg
    if depth:
        distance, unit = converting.as_distance(depth[0])
        values.append(distance)
    rows, values = _usable_rows(coordinates, values, selected, on_sky=True)

    if equatorial and converting.could_be_hours(lon, rows):
        lon = lon._replace(unit=verdict.longitude_unit())
        if lon.unit == u.hourangle:
            values[0], angle_units = 15 * values[0], (u.hourangle, angle_units[1])
            warn(
                f"Column {lon.name} has no unit. It is read as hours, since it then agrees with "
                "the other positions in the table."
            )
    converting.check_ranges(values[0], values[1], (lon.name, lat.name), equatorial)
    converting.warn_of_doubtful_unit(table, lon, lat, rows, equatorial)

    positions = frames.to_icrs(values[0], values[1], frame)
    spelt = list(dict.fromkeys(map(str, angle_units)))
    if depth:
        positions = frames.galactic_cartesian(positions, values[2])
        spelt.append(str(depth[0].unit or "no unit"))
    read_as = f"{', '.join(spelt)}; {frames.frame_label(frame)}"
    return Catalog(table, rows, positions, not depth, unit, names, read_as=read_as)


def _in_plane(
    table: Table,
    coordinates: list[Coordinate],
    names: tuple[str, ...],
    selected: Bools | None,
    one_based: bool,
) -> Catalog:
    """Return the catalogue with x, y and perhaps z as they stand."""
    values, unit = converting.in_common_unit(coordinates)
    rows, values = _usable_rows(coordinates, values, selected, on_sky=False)
    read_as = "pixels that count from 1" if one_based else str(unit) or "no unit"
    positions = np.column_stack(values)
    return Catalog(table, rows, positions, False, unit, names, one_based, read_as=read_as)


def _through_wcs(catalog: Catalog, wcs: ImageLike) -> Catalog:
    """Put a catalogue of pixels on the sky."""
    if catalog.positions.shape[1] != 2 or catalog.unit not in (u.one, u.pix):
        names = ", ".join(catalog.columns)
        raise InputError(f"wcs (--wcs) needs two columns of pixels, not {names}.")
    icrs = pixels_to_icrs(catalog.positions, wcs, catalog.one_based)
    read_as = f"pixels that count from {int(catalog.one_based)}, put on the sky by the WCS"
    return replace(
        catalog, positions=icrs, on_sky=True, unit=u.deg, one_based=False, read_as=read_as
    )


def _selected(table: Table, where: str) -> Bools:
    selected = select_rows(table, where)
    if len(table) and not selected.any():
        raise InputError(
            f"where (--where) {where[:80]!r} selects none of the {len(table):,} rows. Relax the "
            "condition. Text is compared exactly, and a blank cell meets no condition."
        )
    return selected


def _usable_rows(
    coordinates: list[Coordinate], values: list[Floats], selected: Bools | None, on_sky: bool
) -> tuple[Ints, list[Floats]]:
    """Return the rows that are selected and have a position, and `values` at those rows."""
    x, y = (c.values for c in coordinates[:2])
    is_angular = all(c.unit in (None, u.deg, u.hourangle, u.rad) for c in coordinates[:2])
    is_placeholder = placeholders(x, y, on_sky and is_angular)
    # In space, rows with the same x and y but another z are stars along a line.
    is_in_space = len(coordinates) == 3 and not on_sky
    if is_in_space and np.any(coordinates[2].values[is_placeholder] != x[is_placeholder]):
        is_placeholder[:] = False
    usable = np.logical_and.reduce([~is_placeholder, *(np.isfinite(axis) for axis in values)])
    if has_totals := ends_in_totals(x, y):
        usable[-1] = False

    n_selected = len(usable)
    if selected is not None:
        usable, is_placeholder, n_selected = (
            usable & selected,
            is_placeholder & selected,
            int(selected.sum()),
        )
    rows = np.flatnonzero(usable)
    if len(rows) < n_selected:
        names = ", ".join(dict.fromkeys(c.name for c in coordinates))
        if not len(rows):
            raise InputError(f"No row has a position in {names}. Choose other {OPTION}.")
        odd = next((f", or text such as {c.unreadable!r}" for c in coordinates if c.unreadable), "")
        if is_placeholder.any():
            odd += f", or a placeholder such as {x[is_placeholder][0]:g}, {y[is_placeholder][0]:g}"
        if has_totals:
            odd += ", or the sums of the rows above"
        warn(
            f"{n_selected - len(rows):,} of {n_selected:,} rows have no usable position in {names} "
            f"(blank, masked or NaN{odd}) and are set aside."
        )
    return rows, values if len(rows) == len(usable) else [axis[rows] for axis in values]


def _warn_of_usual_limit(table: Table, name: str) -> None:
    """Point out a number of rows at which archives stop; a CSV file cannot say that one did."""
    is_from_archive = bool(name) or any(ucd_words(table, column) for column in table.colnames)
    is_exempt = table.meta.get(OVERFLOW_KEY) or "true_counts" in table.meta  # said, or simulated
    if len(table) in USUAL_LIMITS and is_from_archive and not is_exempt:
        warn(
            f"{name or 'The table'} has exactly {len(table):,} rows, a usual limit of archives. If "
            "the query was cut off there, parts of the field are missing; raise its row limit."
        )
