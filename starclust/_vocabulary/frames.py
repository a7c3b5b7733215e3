"""Celestial frames: as the user names them, and as files declare them."""

import re
from contextlib import suppress
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import (
    ICRS,
    BaseCoordinateFrame,
    ConvertError,
    SkyCoord,
    SphericalRepresentation,
    UnitSphericalRepresentation,
    frame_transform_graph,
)
from astropy.table import Table
from astropy.time import Time

from starclust._base import Floats, InputError
from starclust._vocabulary.names import simplify

FrameLike: TypeAlias = str | BaseCoordinateFrame | type[BaseCoordinateFrame] | None

PLANE_FRAMES = ("plane", "image")  # "image" is ds9's word for pixels that count from 1
FRAME_KEY = "coosys"  # in the metadata of a table or a column: a name that `parse_frame` takes
MENTIONED_KEY = "mentioned_coosys"  # the same, if it only stands in a title or a comment
FIRST_FK5_YEAR = 1984  # the FITS standard reads an earlier equinox as FK4
FIRST_EPOCH_YEAR = 1990  # later years in column names (1991.25, 2016) are epochs of ICRS positions

_ALIASES = {
    "eqfk4": "fk4",
    "eqfk5": "fk5",
    "equatorial": "icrs",
    "gal": "galactic",
    "ecliptic": "barycentricmeanecliptic",
    "eclfk5": "barycentricmeanecliptic",
    "eclfk4": "barycentricmeanecliptic",  # but for its equinox; FK4 itself is off by under 1 arcsec
}
_EQUINOX = re.compile(r"([JB]?)(\d{4}(?:\.\d*)?)", re.IGNORECASE)
_OLD_EQUINOX = re.compile(
    r"""\b(?: equinox\W{0,3} | (?=[BJ]) | (?<=\() | (?=1950\.0\b) )  # equinox 1950, B1950, (1950)
    ([BJ]?1[89]\d[05]) (?:\.0)?\b
    (?![-+.]\d)  # but not the name of a source, such as B1950-2345
    """,
    re.IGNORECASE | re.VERBOSE,
)


def parse_frame(frame: Any) -> BaseCoordinateFrame:
    """Return the frame for a name such as ``galactic``, ``fk5:J1975`` or ``B1950``."""
    if isinstance(frame, SkyCoord):
        frame = frame.frame
    if isinstance(frame, BaseCoordinateFrame):
        return frame.replicate_without_data()
    if isinstance(frame, type) and issubclass(frame, BaseCoordinateFrame):
        return frame()
    system, _, equinox = str(frame).strip().partition(":")
    if _EQUINOX.fullmatch(system):
        system, equinox = _system_of(system), system
    is_fk4 = "fk4" in simplify(system)
    if simplify(system) == "eclfk4":
        equinox = equinox or "B1950"
    kind = frame_transform_graph.lookup_name(_ALIASES.get(simplify(system), simplify(system)))
    if kind is not None and not equinox:
        return kind()
    match = _EQUINOX.fullmatch(equinox.strip())
    if kind is None or match is None or "equinox" not in kind.frame_attributes:
        raise InputError(
            f"Unknown frame {frame!r}. Set frame (--frame) to icrs, galactic, ecliptic, fk5, fk4, "
            "one with an equinox such as fk5:J1975, plane, or image."
        )
    besselian = match[1].upper() == "B" if match[1] else is_fk4
    return kind(equinox=Time(float(match[2]), format="byear" if besselian else "jyear"))


def frame_name(system: str, equinox: str | None) -> str:
    """Join a declared system and equinox into a name for `parse_frame`."""
    return f"{system}:{equinox}" if equinox and "fk" in system.lower() else system


def frame_label(frame: BaseCoordinateFrame) -> str:
    """Return a frame's name for the user: ICRS, Galactic, FK4 B1950."""
    system = system_of_frame(frame)
    label = frame.name.upper() if system == "equatorial" else system.title()
    if (equinox := getattr(frame, "equinox", None)) is None:
        return label
    return f"{label} B{equinox.byear:g}" if "fk4" in frame.name else f"{label} J{equinox.jyear:g}"


def mentioned_frame(text: str) -> str | None:
    """Return the frame of an old equinox, if that is the only one that some prose mentions."""
    old = _OLD_EQUINOX.search(text)
    if re.search(r"(?i)\b(J2000|ICRS|2000\.0)\b", text):
        return None
    # A year in brackets is more often that of a paper.
    if old and (old[1] in ("1900", "1950") or not old[0][0].isdigit()):
        return old[1].upper()
    return "fk4" if re.search(r"(?i)\bFK4\b", text) else None


def system_of_frame(frame: BaseCoordinateFrame) -> str:
    """Say whether a frame is equatorial, galactic, ecliptic or supergalactic."""
    if "ra" in frame.representation_component_names:
        return "equatorial"
    return "ecliptic" if "ecliptic" in frame.name else str(frame.name)


def declared_frame(table: Table, longitude: str) -> BaseCoordinateFrame | None:
    """Return the frame that a column's metadata, its name or the table's keywords give.

    ``J2000`` in a name counts as ICRS, from which FK5 differs by only about 0.03 arcsec.
    """
    if declared := (table[longitude].info.meta or {}).get(FRAME_KEY):
        return parse_frame(declared)
    name = simplify(longitude)
    if "icrs" in name:
        return ICRS()
    if year := re.search(r"([jb]?)((?:18|19|20)\d\d)", name):
        is_epoch = int(year[2]) >= FIRST_EPOCH_YEAR or "ep" in name
        return ICRS() if is_epoch else parse_frame(year[0])
    if system := re.search("fk[45]", name):
        return parse_frame(system[0])
    return _frame_of_keywords(table)


def frame_of(table: Table, longitude: str, system: str) -> tuple[BaseCoordinateFrame, str]:
    """Return the frame of some columns of a `system`, and what to say if it is only assumed."""
    if system in ("galactic", "supergalactic"):
        return parse_frame(system), ""
    declared = declared_frame(table, longitude)
    if system == "ecliptic":
        if declared is not None and system_of_frame(declared) == system:
            return declared, ""
        year = re.search(r"[jb]?1[89]\d\d", simplify(longitude))
        return parse_frame(f"ecliptic:{year[0]}" if year else system), ""
    if declared is not None:
        is_other = system == "equatorial" and system_of_frame(declared) != system
        return ICRS() if is_other else declared, ""
    if system == "spherical":
        return ICRS(), (
            f"Column {longitude} and its latitude state no frame, so ICRS is assumed. To choose, "
            "set frame (--frame) to icrs, galactic or ecliptic."
        )
    if mentioned := table.meta.get(MENTIONED_KEY):
        return parse_frame(mentioned), (
            f"The text above the rows mentions {mentioned}, so the positions are taken to be in "
            f"that frame. To choose, set frame (--frame) to {mentioned} or icrs."
        )
    return ICRS(), ""


def to_icrs(lon: Floats, lat: Floats, frame: BaseCoordinateFrame) -> Floats:
    """Convert degrees in any frame to rows of ICRS right ascension and declination."""
    if not isinstance(frame, ICRS):
        direction = UnitSphericalRepresentation(lon << u.deg, lat << u.deg)
        icrs = _transform(SkyCoord(frame.realize_frame(direction)))
        lon, lat = icrs.lon.deg, icrs.lat.deg
    elif len(lon) and (lon.min() < 0 or lon.max() >= 360):
        lon = lon % 360
    return np.column_stack([lon, lat])


def coordinate_table(coords: SkyCoord) -> Table:
    """Tabulate ICRS ``ra``, ``dec`` and any ``distance``, with NaN for masked entries."""
    if coords.ndim != 1:
        raise InputError(f"The SkyCoord has shape {coords.shape}; give one position per star.")
    data = coords.data.without_differentials()
    parts = {name: _filled(getattr(data, name)) for name in data.components}
    data = type(data)(**parts)
    distance = None
    if isinstance(data, SphericalRepresentation) and not np.all(data.distance.value > 0):
        # An unknown distance would turn a known direction into NaN on its way through a rotation.
        distance, data = data.distance, data.represent_as(UnitSphericalRepresentation)
    icrs = _transform(SkyCoord(coords.frame.realize_frame(data)))
    table = Table({"ra": u.Quantity(icrs.lon, u.deg), "dec": u.Quantity(icrs.lat, u.deg)})
    distance = getattr(icrs, "distance", None) if distance is None else distance
    if distance is not None and distance.unit.is_equivalent(u.pc):
        table["distance"] = u.Quantity(distance)
    return table


def with_motions(table: Table, coords: SkyCoord) -> Table:
    """Return a table with the ICRS motions of some coordinates as columns, if they have any.

    They are pmra, pmdec, and perhaps parallax and radial_velocity. A column that the table has
    already is left as it is, and so is the table itself.
    """
    velocity = coords.data.differentials.get("s")
    if velocity is None:
        return table
    added = {}
    # Motions that cannot be turned into ICRS must not stop a search by position.
    with suppress(ValueError, TypeError, AttributeError):
        icrs = coords.icrs
        if velocity.components != ("d_distance",):
            added["pmra"] = _filled(icrs.pm_ra_cosdec).to(u.mas / u.yr)
            added["pmdec"] = _filled(icrs.pm_dec).to(u.mas / u.yr)
            if icrs.distance.unit.is_equivalent(u.pc):
                distance = u.Quantity(_filled(icrs.distance))
                added["parallax"] = distance.to(u.mas, u.parallax())
        if len(velocity.components) != 2:
            added["radial_velocity"] = _filled(icrs.radial_velocity).to(u.km / u.s)
    taken = {simplify(name) for name in table.colnames}
    if added := {name: values for name, values in added.items() if simplify(name) not in taken}:
        table = table.copy(copy_data=False)
        table.update(added)
    return table


def with_coordinate_motions(table: Table) -> Table:
    """Return a table `with_motions` of its first SkyCoord column, if it has one."""
    coords = next((c for c in table.itercols() if isinstance(c, SkyCoord)), None)
    return table if coords is None or "pmra" in table.colnames else with_motions(table, coords)


def galactic_cartesian(icrs: Floats, distance: Floats) -> Floats:
    """Return heliocentric x (to the Galactic centre), y (along the rotation) and z (north)."""
    directions = SkyCoord(*icrs.T, unit=u.deg).galactic.cartesian.xyz.value
    return np.ascontiguousarray((directions * distance).T)


def _filled(part: u.Quantity) -> u.Quantity:
    part = part.astype(float, copy=False)
    return part.filled(np.nan * part.unit) if hasattr(part, "unmasked") else part


def _transform(coords: SkyCoord) -> Any:
    """Return the spherical representation in ICRS."""
    try:
        data = coords.icrs.data
    except (ConvertError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"Positions in the frame {coords.frame.name} cannot be converted to ICRS ({error}). "
            "Give the frame all its attributes, or convert the positions first."
        ) from error
    if isinstance(data, UnitSphericalRepresentation):
        return data
    return data.represent_as(SphericalRepresentation)


def _system_of(equinox: str) -> str:
    """Return the system that an equinox such as B1950, J1975 or 1950 implies."""
    letter = equinox[0].upper()
    old = letter == "B" or (letter != "J" and float(equinox) < FIRST_FK5_YEAR)
    return "fk4" if old else "fk5"


def _frame_of_keywords(table: Table) -> BaseCoordinateFrame | None:
    """Read FITS and IPAC keywords, and the frame that a reader noted for the whole table."""
    keywords = {}
    ipac = table.meta.get("keywords")  # which has {"value": ...} for each
    for key, value in {**(ipac if isinstance(ipac, dict) else {}), **table.meta}.items():
        if str(key).upper() in ("RADESYS", "RADECSYS", "EQUINOX", FRAME_KEY.upper()):
            value = value.get("value", "") if isinstance(value, dict) else value
            keywords[str(key).upper()] = str(value).strip()
    system = keywords.get(FRAME_KEY.upper()) or keywords.get("RADESYS") or keywords.get("RADECSYS")
    equinox = _EQUINOX.fullmatch(keywords.get("EQUINOX", ""))
    if system:
        return parse_frame(frame_name(system, equinox[0] if equinox else None))
    if equinox:  # archives write EQUINOX = 2000 above ICRS positions
        return ICRS() if float(equinox[2]) == 2000 else parse_frame(equinox[0])
    return None
