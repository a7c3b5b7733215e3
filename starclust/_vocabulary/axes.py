"""What the columns of positions are called."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from starclust._vocabulary.names import find_column, simplify, split_unit, words_of
from starclust._vocabulary.values import unmask

OPTION = "columns (--columns)"
SAMPLE_ROWS = 1000  # enough to tell what a column holds


class Choice(NamedTuple):
    """Columns that give positions.

    Attributes
    ----------
    names
        Two or three coordinates; one SkyCoord, or one column of text with both angles; or the six
        or seven parts of h m s, sign, d m s.
    system
        A key of `AXES`; "skycoord"; or "unknown" if the names say nothing.
    """

    names: tuple[str, ...]
    system: str


# The words for the two axes of each system, in the order in which systems are preferred.
AXES = {
    "equatorial": ("rightascension|alpha|ra", "declination|delta|decl|dec|de"),
    "galactic": (
        "gal(?:actic)?l(?:on|ong|ongitude)?|glong?|lgal|lii|gl|l",
        "gal(?:actic)?(?:b|lat|latitude)|glat|bgal|bii|gb|b",
    ),
    "world": ("x(?:win)?world", "y(?:win)?world"),
    "ecliptic": ("ecl(?:iptic)?lon(?:gitude)?|elon", "ecl(?:iptic)?lat(?:itude)?|elat"),
    "supergalactic": ("sglon|sgl", "sglat|sgb"),
    "spherical": ("longitude|long|lon", "latitude|lat"),
    "plane": ("x", "y"),
}
UCDS = {
    "equatorial": [("pos.eq.ra", "pos.eq.dec"), ("pos_eq_ra_main", "pos_eq_dec_main")],
    "galactic": [("pos.galactic.lon", "pos.galactic.lat")],
    "ecliptic": [("pos.ecliptic.lon", "pos.ecliptic.lat")],
    "plane": [("pos.cartesian.x", "pos.cartesian.y")],
}
# What may follow the word for an axis, in a name without punctuation: first a kind of measurement
# and a frame, as in ALPHAWIN_J2000, raMean and X_IMAGE; then a unit, as in RAdeg.
_SKY_ENDING = (
    r"(?:win|peak|psf|model|mean|stack|m(?=deg))?(?:icrs|sky|fk[45]|[jb]?(?:18|19|20)\d\d\d?){0,2}"
)
_PLANE_ENDING = r"(?:(?:win|psf|peak|model)?image(?:dbl)?|cent(?:er|re|roid)|cen|c|fit|pos|coord)?"
_UNIT_ENDING = (
    r"(?:(?:decimal)?(?:deg|degrees?|hours?)|rad|radians?|hrs?|h|d|[hd]?ms|(?:hh|dd)mmss+|"
    r"pix|pixels?|px|k?pc|au|arcsec|arcmin)?"
)
_PATTERNS = {
    system: [
        re.compile(
            rf"(?:{words})({_PLANE_ENDING if system == 'plane' else _SKY_ENDING})({_UNIT_ENDING})"
        )
        for words in axes
    ]
    for system, axes in AXES.items()
}
# Words that show that a column is not a coordinate, as in ra_error or pm_ra.
_NOT_A_POSITION = re.compile(
    r"e|d|s|v|[a-z]*err(or)?|sig(ma)?|std|rms|unc|i?var|corr?|cov|pm|mu|vel|off(set)?|diff|delta|"
    r"min|max|flag|mag|flux|size|cosdec"
)
# The same for names without a break between their words, such as SIGPMRA.
_RUN_ON = re.compile(r"err|sig|std|rms|unc|var|cor|cov|pm|vel|off|diff|flag|mag|flux")
# A tag that is joined to the word for the axis: GAIARA and GAIADEC; posx and posy.
_RUN_ON_AXES = {
    "equatorial": (r"ra(.+)|(.+)ra", r"dec(.+)|(.+)dec"),
    "plane": (r"(pos|pix|pixel|image|ccd|cent(?:er|re|roid))x", r"(\w+)y"),
}
# One column with both angles: coord, sky_position, COO_ICRS, RA/Dec (J2000).
_BOTH_ANGLES = re.compile(
    r"(?:sky|eq|gal(?:actic)?|icrs|fk[45]|[jb]\d{4})?(?:co?ord(?:inate)?s?|coo|pos(?:ition)?s?)"
    r"(?:\d|icrs|fk[45]|gal|ecl|eq|[jb](?=\d)|deg|[hd]ms|actic|iptic)*|"
    r"ra(?:[jb]?\d{4})?(?:and)?dec?(?:icrs|fk[45]|[jb]?\d{4}|deg|[hd]ms)*"
)
# The names of each part of a position that is split over columns, as in CDS tables.
SPLIT_NAMES = [
    ["RAh", "RAhour", "RAhr"],
    ["RAm", "RAmin"],
    ["RAs", "RAsec"],
    ["DE-", "Dec-", "DEsign", "Decsign"],
    ["DEd", "Decd", "DEdeg", "Decdeg"],
    ["DEm", "Decm", "DEmin", "Decmin"],
    ["DEs", "Decs", "DEsec", "Decsec"],
]


def names_positions(names: Sequence[str]) -> bool:
    """Tell whether some of `names` are those of positions."""
    return next(position_names(names), None) is not None


def position_names(names: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Yield the pairs of `names`, and the single ones, that are called as positions are."""
    for system in AXES:
        yield from usual_pairs(names, system)
    if split := split_by_name(names):
        yield split[:2]
    for system in _RUN_ON_AXES:
        yield from decorated_pairs(names, system)
    yield from ((name,) for name in names if system_of_both(name))


def sky_axis(name: str) -> int | None:
    """Return 0 for a name of right ascension, 1 for one of declination, and otherwise None."""
    simple, words = simplify(name), words_of(name)
    if simple in ("rad", "alpha", "delta") or any(map(_NOT_A_POSITION.fullmatch, words[:1])):
        return None
    for axis, word in enumerate(("ra", "dec")):
        if _PATTERNS["equatorial"][axis].fullmatch(simple):  # RAJ2000
            return axis
        rest = [other for other in words if other != word]
        is_tagged = word in words and not any(map(_NOT_A_POSITION.fullmatch, rest))  # gaia_ra
        if is_tagged and not system_of_both(name):
            return axis
    return None


def system_of_both(name: str) -> str | None:
    """Return the system, if a name such as ``coord`` or ``RA/Dec`` is that of both angles."""
    simple = simplify(name)
    if not _BOTH_ANGLES.fullmatch(simple):
        return None
    return "galactic" if "gal" in simple else "ecliptic" if "ecl" in simple else "equatorial"


def is_in_degrees_by_custom(table: Table, longitude: str) -> bool:
    """Tell whether a column is named as in Gaia, VizieR or SExtractor, which all give degrees."""
    name = simplify(longitude)
    is_gaia = name == "ra" and find_column(table, ["phot_g_mean_mag", "source_id"]) is not None
    return is_gaia or name in ("raicrs", "alphaj2000", "alphawinj2000", "xworld")


def counts_from_one(table: Table, x: str) -> bool:
    """Tell whether a column holds SExtractor or DAOPHOT pixels; photutils counts from 0."""
    name = simplify(split_unit(x)[0])
    if name == "xcenter":
        return x.isupper() or find_column(table, ["MSKY", "MERR", "SHARPNESS"]) is not None
    return name.endswith(("image", "imagedbl"))


def usual_pairs(names: Sequence[str], system: str) -> list[tuple[str, str]]:
    """Pair names such as RAJ2000 and DEJ2000, by their endings as far as those agree."""
    # For each name of either axis, its two endings: that of the frame, and that of the unit.
    lons, lats = (
        {name: match.groups() for name in names if (match := pattern.fullmatch(simplify(name)))}
        for pattern in _PATTERNS[system]
    )
    pairs = list(itertools.product(lons, lats))
    # "alpha" may be a spectral slope and "delta" any difference, so they count only as a pair.
    pairs = [(a, b) for a, b in pairs if a.lower().startswith("al") == b.lower().startswith("del")]

    alike = [(a, b) for a, b in pairs if lons[a] == lats[b]]
    if not alike and system == "equatorial":  # RA (hms) with Dec (deg); "rad" is often a radius
        unlike = [(a, b) for a, b in pairs if simplify(a) != "rad"]
        in_one_frame = [(a, b) for a, b in unlike if lons[a][0] == lats[b][0]]
        alike = in_one_frame or unlike

    # Beside l and b there may be a magnitude B; beside RAJ2000 and DEJ2000, _RAJ2000 and _DEJ2000.
    styled = [(a, b) for a, b in alike if _style(a) == _style(b)]
    return sorted(styled or alike, key=lambda pair: simplify(pair[0]) == "alpha")


def _style(name: str) -> tuple[bool, bool]:
    """Return whether a name begins with an underscore, and whether with a capital."""
    return name.startswith("_"), name.lstrip("_")[:1].isupper()


def decorated_pairs(names: Sequence[str], system: str) -> list[tuple[str, str]]:
    """Pair names that differ only in the word for the axis, such as gaia_ra and gaia_dec."""
    lons, lats = (_by_tag(names, system, axis) for axis in (0, 1))
    pairs = [(name, lats[tag]) for tag, name in lons.items() if tag in lats]
    return [(a, b) for a, b in dict.fromkeys(pairs) if a != b]


def _by_tag(names: Sequence[str], system: str, axis: int) -> dict[tuple[str, ...], str]:
    """Return the names that have the word for an axis, by their other words."""
    found: dict[tuple[str, ...], str] = {}
    for name in names:  # gaia_ra, raGaia
        words = words_of(name)
        tag = tuple(word for word in words if not re.fullmatch(AXES[system][axis], word))
        if len(tag) == len(words) - 1 and not any(map(_NOT_A_POSITION.fullmatch, tag)):
            found.setdefault(tag, name)
    for name in names if system in _RUN_ON_AXES else ():  # GAIARA
        match = re.fullmatch(_RUN_ON_AXES[system][axis], simplify(name))
        rest = "".join(match.groups("")) if match else ""
        if rest and not (_NOT_A_POSITION.fullmatch(rest) or _RUN_ON.search(rest)):
            found.setdefault((rest,), name)
    return found


def split_by_name(names: Sequence[str]) -> tuple[str, ...]:
    """Find RAh, RAm, RAs, DE-, DEd, DEm, DEs; the sign and the seconds may be absent."""

    def key(name: str) -> str:
        return simplify(name.replace("-", "sign"))  # DE- must not become DE

    present = {key(name): name for name in names}
    parts = [
        next((present[key(n)] for n in usual if key(n) in present), "") for usual in SPLIT_NAMES
    ]
    ra_hours, ra_minutes, _, _, dec_degrees, dec_minutes, _ = parts
    is_whole = ra_hours and ra_minutes and dec_degrees and dec_minutes
    return tuple(filter(None, parts)) if is_whole else ()


def split_parts(names: Sequence[str], table: Table) -> tuple[list[str], str | None, list[str]]:
    """Divide the columns of a split position into right ascension, sign and declination."""
    signs = [name for name in names if _is_sign(table, name)]
    if signs:
        at = names.index(signs[0])
        return list(names[:at]), signs[0], list(names[at + 1 :])
    half = (len(names) + 1) // 2
    return list(names[:half]), None, list(names[half:])


def _is_sign(table: Table, name: str) -> bool:
    data, missing = unmask(table[name][:SAMPLE_ROWS])
    named = name.lower().endswith(("-", "sign"))
    return named or (data.dtype.kind == "U" and bool(np.all(np.isin(data, ["+", "-"]) | missing)))
