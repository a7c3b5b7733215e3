"""Units as people and archives write them."""

import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import astropy.units as u

from starclust._base import InputError
from starclust._vocabulary.names import simplify, split_unit

UnitLike: TypeAlias = str | u.UnitBase | Sequence[str | u.UnitBase] | None

_SPELLINGS = {
    r"d|deg|degs|degrees?|decimaldegrees?|dms|ddmmss+|angledeg": u.deg,
    r"h|hrs?|hours?|hourangle|decimalhours?|hms|hhmmss+": u.hourangle,
    r"rad|rads|radians?": u.rad,
    r"px|pix|pixels?": u.pix,
    r"arcmins?": u.arcmin,
    r"arcsecs?": u.arcsec,
    r"pc|parsecs?": u.pc,
    r"kpc": u.kpc,
}
# The unit at the end of the simplified name of a position: radeg, decrad, raj2000hms.
_NAME_ENDING = re.compile(
    r"(?:ra|dec?|decl|lon|lat|icrs|\d{4})(deg|degrees?|rad|radians?|hours?|hrs?|h|hms|dms)$"
)

# The unit at the end of the name of a measured quantity: pmra_masyr, plx_arcsec, rv_km_s, dist_kpc.
_MEASURED_ENDING = re.compile(
    r"(?i)(.+?)[ _/]+((?:mas|[m]?uas|arcsec|asec)(?:[ _/]*(?:per)?[ _]*(?:year|yr|y))?|"
    r"km[ _/]*s|k?pc|nmgy|nanomagg(?:y|ies)|[mun]?jy)"
)
# How people spell the parts of such a unit, and how astropy does. They are applied in this order.
_RESPELLINGS = {
    r"(?i)milli-?arc-?sec(ond)?s?|\bmas": "mas ",
    r"(?i)micro-?arc-?sec(ond)?s?|\b(mu|u|\u03bc|\xb5)as": "uas ",
    r"(?i)arc-?sec(ond)?s?|\basec|\bas\b|\"|''": "arcsec ",
    r"(?i)(?<=as |ec )[ _/.]*(per)?[ _]*(years?|yr|y|a)(\W*-1\W*)?$": "/ yr",
    r"(?i)^km[ _/.]*(sec|s)(\W*-1\W*)?$": "km / s",
    r"(?i)^(nmgy|nanomagg(y|ies))$": "nanomaggy",
    r"(?i)^(k?pc|mag)$": lambda match: match[0].lower(),
    r"(?i)^([mun]?)jy$": lambda match: f"{match[1].lower()}Jy",
}


def measured_unit(unit: Any) -> u.UnitBase | None:
    """Return the unit of a measured quantity, such as ``mas/y`` or ``"/yr``, if it is known."""
    if isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit):
        return None if unit == u.one else unit
    text = "" if unit is None else str(unit).strip()
    for written, standard in _RESPELLINGS.items():
        text = re.sub(written, standard, text)  # type: ignore[call-overload]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)
        parsed = u.Unit(text, parse_strict="silent")
    return _if_known(parsed)


def _if_known(unit: Any) -> u.UnitBase | None:
    """Return a unit, or None if it is dimensionless or astropy did not recognise it."""
    is_known = isinstance(unit, u.UnitBase) and not isinstance(unit, u.UnrecognizedUnit)
    return unit if is_known and unit.bases else None


@lru_cache(maxsize=4096)
def unit_in_name(name: str) -> tuple[str, u.UnitBase | None]:
    """Split a name such as ``pmra (mas/yr)`` or ``plx_arcsec`` into the rest and the unit."""
    ending = _MEASURED_ENDING.fullmatch(name)
    rest, text = ending.groups() if ending else split_unit(name)
    # Without brackets, the h of mag_h is no hour; and the J of mag(J) is no joule.
    is_unit = bool(ending) or (name.rstrip().endswith((")", "]")) and len(text) > 1)
    unit = measured_unit(text) if is_unit else None
    is_color = re.fullmatch(r"\w+-[A-Za-z]\w*", text) is not None  # as in E(B-V)
    return (name, None) if unit is None or is_color else (rest, unit)


def without_unit(name: str) -> str:
    """Return the name of a measured quantity without any unit in it."""
    return unit_in_name(name)[0]


def usual_unit(text: str) -> u.UnitBase | None:
    """Return the unit if `text` is some spelling of one that positions usually have."""
    word = simplify(text.replace("\xb0", "deg"))
    return next((unit for form, unit in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def parse_unit(unit: Any) -> u.UnitBase | None:
    """Return the unit that is meant, with hours as an angle, or None if it is blank or unknown."""
    text = "" if unit is None else str(unit).strip()
    if not text:
        return None
    if usual := usual_unit(text):
        return usual
    try:
        return _if_known(unit if isinstance(unit, u.UnitBase) else u.Unit(text))
    except (ValueError, TypeError):
        return None


def column_unit(column: Any, name: str) -> u.UnitBase | None:
    """Return the unit that a column declares or, failing that, has in its name."""
    ending = _NAME_ENDING.search(simplify(name))
    return (
        parse_unit(getattr(column, "unit", None))
        or parse_unit(split_unit(name)[1])
        or parse_unit(ending and ending[1])
    )


def option_units(unit: UnitLike, count: int, on_sky: bool) -> list[u.UnitBase | None]:
    """Spread the `unit` option over `count` coordinates."""
    if unit is None:
        return [None] * count
    given = re.split(r"\s*,\s*", unit) if isinstance(unit, str) else unit
    given = list(given) if isinstance(given, Sequence) else [given]
    units = [parse_unit(item) for item in given]
    if None in units or not 1 <= len(units) <= count:
        raise InputError(
            f"Cannot use unit (--unit) {unit!r}. Give one unit, or one for each coordinate, such "
            "as deg, hourangle, rad, pix or pc."
        )
    if len(units) == 1 and not on_sky:
        return units * count
    if len(units) == 1:  # no latitude is in hours
        units.append(u.deg if units[0] == u.hourangle else units[0])
    return units + [None] * (count - len(units))
