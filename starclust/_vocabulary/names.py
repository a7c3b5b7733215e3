"""Match column names and UCDs, however they are spelt."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from astropy.table import Table

from starclust._base import InputError

MAX_LISTED = 30  # names in one message; Gaia tables have some 150

_GREEK = str.maketrans(
    {"\u03bc": " mu ", "\u03b1": " alpha ", "\u03b4": " delta ", "\u03c0": " parallax "}
    | {"\u03c3": " sigma "}
)
_BRACKETED_UNIT = re.compile(r"(.*\w.*?)\s*[(\[]([^()\[\]]+)[)\]]")
_TRAILING_UNIT = re.compile(
    r"(.+?)[ _/]+(deg|degs|degrees?|rad|radians?|h|hrs?|hours?|hms|dms|pix|pixels?|px|k?pc)",
    re.IGNORECASE,
)


def simplify(name: str) -> str:
    """Reduce a name to lower-case letters and digits: ``R.A. (J2000)`` becomes ``raj2000``."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def words_of(name: str) -> list[str]:
    """Split a name at punctuation, digits and camel case: ``pmRA_dr3`` gives pm, ra, dr, 3."""
    name = unicodedata.normalize("NFKC", name).translate(_GREEK)
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def split_unit(name: str) -> tuple[str, str]:
    """Split ``RA (deg)`` or ``ra_deg`` into the name and what may be a unit."""
    match = _BRACKETED_UNIT.fullmatch(name.strip()) or _TRAILING_UNIT.fullmatch(name.strip())
    return (match[1], match[2].strip()) if match else (name, "")


def ucd_words(table: Table, name: str) -> list[str]:
    """Return the words of a column's unified content descriptor, in lower case."""
    ucd = str((table[name].info.meta or {}).get("ucd") or "")
    ucd = ucd.lower().replace("pos.parallax.trig", "pos.parallax")  # VizieR writes the longer one
    return [word.strip() for word in ucd.split(";") if word.strip()]


def columns_with_ucd(table: Table, ucd: str) -> list[str]:
    """List the columns that `ucd` describes, those marked ``meta.main`` first.

    The first words must agree, so that ``stat.error;pos.eq.ra`` is no right ascension.
    """
    wanted = ucd.lower().split(";")
    described = {name: ucd_words(table, name) for name in table.colnames}
    found = [n for n, words in described.items() if words[:1] == wanted[:1]]
    found = [n for n in found if set(wanted) <= set(described[n])]
    return sorted(found, key=lambda name: "meta.main" not in described[name])


def find_column(table: Table, names: Sequence[str], ucds: Sequence[str] = ()) -> str | None:
    """Find a column by name or, failing that, by UCD.

    Parameters
    ----------
    table
        The table to search.
    names
        Accepted names, best first. Case, blanks, punctuation and a unit in the name are ignored.
    ucds
        Accepted UCDs, best first.

    Returns
    -------
    str or None
        The name as it stands in the table, or None if there is no such column.
    """
    for name in names:
        if found := _spellings(name, table.colnames):
            return found[0]
    for ucd in ucds:
        if found := columns_with_ucd(table, ucd):
            return found[0]
    return None


def resolve_column(name: str, colnames: Sequence[str], option: str) -> str:
    """Return the one column that the user means by `name` in `option`."""
    found = _spellings(name, colnames)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{name!r} in {option} could mean {listing(found)}. Give the exact name.")
    close = difflib.get_close_matches(name, colnames, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(
        f"There is no column {name!r}, named in {option}.{hint} "
        f"The columns are: {listing(colnames)}."
    )


def listing(names: Iterable[str]) -> str:
    """Join names for a message, cutting a long list short."""
    names = [name[:40] for name in names]
    rest = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + rest


def _spellings(name: str, colnames: Sequence[str]) -> list[str]:
    """List the columns that match `name` at the strictest level at which any does."""
    simple = simplify(name)
    return (
        [c for c in colnames if c == name]
        or [c for c in colnames if c.strip().casefold() == name.strip().casefold()]
        or [c for c in colnames if simple and simplify(c) == simple]
        or [c for c in colnames if simple and simplify(split_unit(c)[0]) == simple]
    )
