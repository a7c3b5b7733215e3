"""Choose the columns of proper motion and parallax, keeping those of one catalogue together."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust._base import InputError, quietly
from starclust._catalog.measured import holds_numbers, read_cells
from starclust._catalog.resolver import Quantity, Source, candidates, find_errors, named_source
from starclust._vocabulary.axes import decorated_pairs
from starclust._vocabulary.frames import with_coordinate_motions
from starclust._vocabulary.names import columns_with_ucd, listing
from starclust._vocabulary.quantities import ErrorKind, plain_name, spelling_of
from starclust._vocabulary.values import unmask

MOTION_OPTION, PARALLAX_OPTION = "proper_motion (--proper-motion)", "parallax (--parallax)"
MAS_PER_YEAR = u.mas / u.yr


def _motion(stems: str, axis: str) -> Quantity:
    return Quantity(MAS_PER_YEAR, tuple(stems.split()), f"pos.pm;pos.{axis}")


#: For each frame, the motion along its longitude (times the cosine of the latitude) and latitude.
#: A name that mentions the cosine comes first: beside it, the other is the motion without.
MOTIONS = {
    "icrs": (
        _motion(
            "pmracosdec pmracosde pmracosd pmracd pmrastar muracosdec mualphacosdelta muacosd "
            "mualphastar pmra mura mualpha pmalpha rapm propermotionra",
            "eq.ra",
        ),
        _motion("pmdec pmde pmdecl mudec mudelta mud pmdelta decpm propermotiondec", "eq.dec"),
    ),
    "galactic": (
        _motion("pmlcosb mulcosb mulstar pmglon pmgl pml mul", "galactic.lon"),
        _motion("pmglat pmgb pmb mub", "galactic.lat"),
    ),
    "ecliptic": (
        _motion("pmelon pmlambda mulambda", "ecliptic.lon"),
        _motion("pmelat pmbeta mubeta", "ecliptic.lat"),
    ),
}
PARALLAX = Quantity(u.mas, ("parallax", "plx", "varpi", "prlx"), "pos.parallax")
#: The quantities as they are returned, in order.
ASTROMETRY = {"pmra": MOTIONS["icrs"][0], "pmdec": MOTIONS["icrs"][1], "parallax": PARALLAX}

#: A column is of use if it has values for more than this share of the rows that the fullest has.
#: Chosen by judgement: a star is searched only if it has every quantity that is used.
USABLE_SHARE = 0.5


@dataclass(frozen=True)
class Columns:
    """The astrometric columns of a table.

    Attributes
    ----------
    sources
        By key of `ASTROMETRY`. In another `frame`, pmra and pmdec stand for its own two axes.
    correlations
        The columns of the correlations between errors, by pair of keys.
    frame
        The frame of the motions, a key of `MOTIONS`.
    rivals
        By key, the best column that was passed over.
    """

    sources: dict[str, Source]
    correlations: dict[tuple[str, str], str]
    frame: str
    rivals: dict[str, Source]

    @property
    def values(self) -> dict[str, str]:
        """The names of the columns of values."""
        return {key: source.column for key, source in self.sources.items()}

    @property
    def errors(self) -> dict[str, str]:
        """The names of the columns of errors."""
        return {key: source.errors for key, source in self.sources.items() if source.errors}

    @property
    def names(self) -> tuple[str, ...]:
        """The names of all the columns that are read."""
        names = [*self.values.values(), *self.errors.values(), *self.correlations.values()]
        return tuple(dict.fromkeys(names))

    @property
    def has_motions(self) -> bool:
        """Whether there are both components of the proper motion."""
        return "pmra" in self.sources and "pmdec" in self.sources


class _Pair(NamedTuple):
    """The two components of a proper motion."""

    east: Source
    north: Source
    frame: str


def find_astrometry(
    table: Table, proper_motion: Sequence[str] | None = None, parallax: str | None = None
) -> Columns:
    """Return the astrometric columns that are named or recognised."""
    table = with_coordinate_motions(table)
    if parallax:
        parallaxes = [named_source(table, parallax, PARALLAX, PARALLAX_OPTION)]
    else:
        parallaxes = candidates(table, PARALLAX)
    if proper_motion is None:
        pairs = _ranked_pairs(table, parallaxes)
    else:
        pairs = [_named_pair(table, proper_motion)]

    # The parallax comes from the same catalogue as the motions, if that has one.
    tag = pairs[0].east.spelling.tag if pairs else ""
    parallaxes.sort(key=lambda source: source.spelling.tag != tag)
    parallaxes = [parallaxes[k] for k in _usable_first(table, parallaxes)]

    # The same motions in another frame are no rivals.
    pairs = [pair for pair in pairs if pair.frame == pairs[0].frame]
    ranked = {
        "pmra": [pair.east for pair in pairs],
        "pmdec": [pair.north for pair in pairs],
        "parallax": parallaxes,
    }
    if not pairs:  # one component alone cannot be used, but is kept so that the user is warned
        lone = {key: candidates(table, ASTROMETRY[key])[:1] for key in ("pmra", "pmdec")}
        ranked |= {} if all(lone.values()) else lone
    sources = {key: _with_errors(table, key, found[0]) for key, found in ranked.items() if found}
    rivals = {key: found[1] for key, found in ranked.items() if len(found) > 1}
    frame = pairs[0].frame if pairs else "icrs"
    return Columns(sources, _correlations(table, sources), frame, rivals)


def require_motions(
    table: Table, proper_motion: Sequence[str] | None = None, parallax: str | None = None
) -> Columns:
    """Return the astrometric columns, or refuse a table without proper motions."""
    columns = find_astrometry(table, proper_motion, parallax)
    if columns.has_motions:
        return columns
    faults = "".join(
        f" {fault}" for quantity in MOTIONS["icrs"] if (fault := why_unread(table, quantity))
    )
    raise InputError(
        "The method comoving needs two columns of proper motion. It looked for pmra, pm_ra_cosdec, "
        "pml and the like, and for pmdec, pmDE, pmb and the like, among: "
        f"{listing(table.colnames)}.{faults} Name them with {MOTION_OPTION}, or use another method."
    )


def why_unread(table: Table, quantity: Quantity) -> str:
    """Explain why a column that has a quantity's name was passed over, if there is one."""
    for name in table.colnames:
        if spelling_of(name, quantity.stems) and not holds_numbers(table[name]):
            data, missing = unmask(table[name])
            if data.dtype.kind == "U" and data.ndim == 1:
                return f"The column {name!r} holds text such as {str(data[~missing][0])[:40]!r}."
    return ""


def _ranked_pairs(table: Table, parallaxes: list[Source]) -> list[_Pair]:
    """List the pairs of columns that could be the proper motion, best first."""
    pairs = []
    for frame, (along, across) in MOTIONS.items():
        easts, norths = candidates(table, along), candidates(table, across)
        alike = [
            (east, north)
            for east, north in itertools.product(easts, norths)
            if east.has_usual_name and north.has_usual_name
            if east.spelling.tag == north.spelling.tag
        ]
        # Columns with other names may still have the UCDs. They are paired in their order.
        paired = {source.column for pair in alike for source in pair}
        rest = ([each for each in own if each.column not in paired] for own in (easts, norths))
        described = list(zip(*rest, strict=False)) if columns_with_ucd(table, along.ucd) else []
        pairs += [_Pair(east, north, frame) for east, north in alike + described]

    with_parallax = {source.spelling.tag for source in parallaxes}
    positions = decorated_pairs(table.colnames, "equatorial")
    of_positions = plain_name(positions[0][0]) if positions else ""

    def rank(pair: _Pair) -> tuple[bool, ...]:
        """Prefer ICRS, a plain name, a tag that a parallax has, and the tag of the positions."""
        spelling = pair.east.spelling
        return (
            pair.frame != "icrs",
            spelling.tag != "",
            spelling.tag not in with_parallax,
            spelling.with_stem("ra") != of_positions,
        )

    pairs.sort(key=rank)
    return [pairs[k] for k in _usable_first(table, [pair.east for pair in pairs])]


def _usable_first(table: Table, sources: list[Source]) -> list[int]:
    """Return the order of some sources in which those that mostly have no value come last."""
    if len(sources) < 2:
        return list(range(len(sources)))
    with quietly():  # the notes are given for the column that is used
        filled = np.array([np.isfinite(read_cells(table, s.column).values).sum() for s in sources])
    return np.argsort(filled <= USABLE_SHARE * filled.max(), kind="stable").tolist()


def _named_pair(table: Table, given: Sequence[str]) -> _Pair:
    """Return the two columns that the user names, in the frame that their names or UCDs tell."""
    if isinstance(given, str) or len(given) != 2:
        raise InputError("proper_motion must name two columns: in RA (times cos Dec) and in Dec.")
    given = [_for_skycoord(table, name) for name in given]
    for frame, (along, across) in MOTIONS.items():
        east = named_source(table, given[0], along, MOTION_OPTION)
        north = named_source(table, given[1], across, MOTION_OPTION)
        easts, norths = ([each.column for each in candidates(table, q)] for q in (along, across))
        if east.column == north.column:
            raise InputError(f"{MOTION_OPTION} names {east.column} twice. Name two columns.")
        if east.column in norths and north.column in easts:
            raise InputError(
                f"The columns in {MOTION_OPTION} look swapped: the motion along the longitude "
                f"comes first, as in {north.column} {east.column}."
            )
        if east.column in easts or north.column in norths:
            return _Pair(east, north, frame)
    along, across = MOTIONS["icrs"]
    return _Pair(replace(east, quantity=along), replace(north, quantity=across), "icrs")


def _for_skycoord(table: Table, name: str) -> str:
    """Translate ``coord.pm_dec``, a part of the SkyCoord column ``coord``, to ``pmdec``."""
    owner, _, part = str(name).rpartition(".")
    if name not in table.colnames and isinstance(table.columns.get(owner), SkyCoord):
        return "pmdec" if part in ("pm_dec", "pm_b", "pm_lat") else "pmra"
    return name


def _with_errors(table: Table, key: str, source: Source) -> Source:
    """Add a source's errors. Some catalogues give one for both motions; VizieR has RPlx."""
    if key != "parallax":
        return find_errors(table, source, [source.spelling.with_stem("pm")])
    found = find_errors(table, source)
    if found.errors is None and (ratio := f"R{source.column}") in table.colnames:
        return replace(found, errors=ratio, error_kind=ErrorKind.SIGNAL_TO_NOISE)
    return found


def _correlations(table: Table, sources: dict[str, Source]) -> dict[tuple[str, str], str]:
    """Find columns such as ``pmra_pmdec_corr_gaia`` and ``PlxpmRAcor``."""
    found: dict[tuple[str, str], str] = {}
    named = {name: plain_name(name) for name in table.colnames if "cor" in name.lower()}
    with_errors = [key for key, source in sources.items() if source.errors]
    for pair in itertools.combinations(with_errors, 2):
        first, second = (sources[key] for key in pair)
        if first.spelling.tag != second.spelling.tag:
            continue
        a, b = ("|".join({each.spelling.stem, *each.quantity.stems}) for each in (first, second))
        both = f"(?:(?:{a})(?:{b})|(?:{b})(?:{a}))"
        for name, plain in named.items():
            rest = re.sub("corr?(elation)?", "", plain, count=1)
            if re.fullmatch(first.spelling.with_stem(both), rest) and holds_numbers(table[name]):
                found.setdefault(pair, name)
    return found
