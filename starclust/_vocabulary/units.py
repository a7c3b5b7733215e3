"""Units as people and archives write them."""

import re
from collections.abc import Sequence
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
_NAME_ENDING = re.compile(
    r"(?:ra|dec?|decl|lon|lat|icrs|\d{4})(deg|degrees?|rad|radians?|hours?|hrs?|h|hms|dms)$"
)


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
        parsed = unit if isinstance(unit, u.UnitBase) else u.Unit(text)
    except (ValueError, TypeError):
        return None
    known = isinstance(parsed, u.UnitBase) and not isinstance(parsed, u.UnrecognizedUnit)
    return parsed if known and parsed.bases else None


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
