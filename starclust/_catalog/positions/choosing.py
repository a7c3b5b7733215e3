"""Choose the columns that hold the positions, by their names and by their values."""

import itertools
import re
from collections.abc import Iterator, Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust._base import InputError, Ints
from starclust._catalog.positions.plausibility import FEWEST_COUNTED, Candidate, Verdict, weigh
from starclust._vocabulary.axes import (
    AXES,
    OPTION,
    SAMPLE_ROWS,
    SPLIT_NAMES,
    UCDS,
    Choice,
    decorated_pairs,
    split_by_name,
    system_of_both,
    usual_pairs,
)
from starclust._vocabulary.names import (
    columns_with_ucd,
    find_column,
    listing,
    resolve_column,
    ucd_words,
)
from starclust._vocabulary.units import UnitLike, column_unit
from starclust._vocabulary.values import is_numeric, split_angles, unmask

_PROBE = 50  # cells of a text column that tell whether it holds angles


def choose_columns(
    table: Table,
    columns: Sequence[str] | None = None,
    system: str | None = None,
    ndim: int = 2,
) -> list[Choice]:
    """Return the best position columns, followed by any that are as good."""
    verdict = judge_columns(table, columns, system, ndim)
    return [verdict.choice, *verdict.rivals]


def judge_columns(
    table: Table,
    columns: Sequence[str] | None = None,
    system: str | None = None,
    ndim: int = 2,
    rows: Ints | None = None,
    unit: UnitLike = None,
) -> Verdict:
    """Weigh all the columns that could be the positions.

    Parameters
    ----------
    table
        The catalogue.
    columns
        The user's choice, which is not questioned.
    system
        Consider only the system of the frame that the user gave.
    ndim
        The number of coordinates.
    rows
        The rows whose values count; by default all.
    unit
        The unit that the user gave.
    """
    rows = np.arange(len(table)) if rows is None else rows
    # At random, since a regular step could coincide with a pattern in the rows.
    some = np.random.default_rng(0).choice(len(rows), min(len(rows), SAMPLE_ROWS), replace=False)
    sample = table[rows[np.sort(some)]]
    candidates: dict[Choice, Candidate] = {}
    for rank, group in enumerate(_candidates(table)):
        for choice in group:
            whole = choice if ndim == 2 else _with_depth(table, choice)
            if whole is not None:
                candidates.setdefault(whole, Candidate(sample, whole, rank, unit))
    others = list(candidates.values())
    if columns is not None:
        return Verdict(Candidate(sample, _named(table, columns, system)), others)
    if suitable := [found for found in others if _suits(found.choice, system)]:
        return weigh(suitable)._replace(others=others)
    if ndim == 2 and (guess := _guess(table)):
        return Verdict(Candidate(sample, guess))
    if ndim == 3:
        wanted = "three: x, y and z, or longitude, latitude and distance"
    else:
        wanted = f"the two {system} coordinates" if system else "them, longitude or x first"
    raise InputError(
        f"No position columns were recognised among: {listing(table.colnames)}. "
        f"With {OPTION}, name {wanted}."
    )


def _suits(choice: Choice, system: str | None) -> bool:
    """Tell whether columns can be in the user's system; lon and lat can be in any on the sky."""
    if system in (None, choice.system):
        return True
    return system != "plane" and choice.system in ("skycoord", "world", "spherical")


def _candidates(table: Table) -> Iterator[list[Choice]]:
    """Yield groups of equally good choices, from the best down."""
    yield [Choice((n,), "skycoord") for n in table.colnames if isinstance(table[n], SkyCoord)]
    split = split_by_name(table.colnames)
    names = [name for name in table.colnames if name not in split]
    for system in AXES:
        described = [pair for pair in _described(table, system) if not set(pair) & set(split)]
        main = [pair for pair in described if "meta.main" in ucd_words(table, pair[0])]
        usual = sorted(usual_pairs(names, system), key=lambda pair: _rank(table, pair[0]))
        for pairs in (main, usual, described):
            yield [Choice(pair, system) for pair in pairs]
        if system == "equatorial" and split:
            yield [Choice(split, system)]
        both = [name for name in names if system_of_both(name) == system]
        yield [Choice((name,), system) for name in both if _holds_both(table, name)]
        if system in ("galactic", "plane"):  # after plain l, b: those are surely the star's own
            kind = "equatorial" if system == "galactic" else system
            yield [Choice(pair, kind) for pair in decorated_pairs(names, kind)]


def _described(table: Table, system: str) -> Iterator[tuple[str, str]]:
    """Yield the pairs of columns whose UCDs are those of a system's axes."""
    for lon, lat in UCDS.get(system, []):
        yield from zip(columns_with_ucd(table, lon), columns_with_ucd(table, lat), strict=False)


def _rank(table: Table, name: str) -> tuple[bool, ...]:
    """Return a key that sorts the best names first: ``ra``, ``RAJ2000``, ``_RAJ2000``, ``RA1950``.

    VizieR marks with _ the columns that it computes. Columns of text come last.
    """
    is_text = getattr(table[name], "dtype", np.dtype(object)).kind not in "fiu"
    return is_text, bool(re.search(r"1[89]\d\d", name)), name.startswith("_"), "2000" in name


def _with_depth(table: Table, choice: Choice) -> Choice | None:
    """Add z to x and y; a SkyCoord brings its own distances."""
    if choice.system == "skycoord":
        return choice if table[choice.names[0]].distance.unit != u.one else None
    if choice.system != "plane":
        return None
    x, y = choice.names
    z = "".join(b if a == b else "z" for a, b in zip(x, y, strict=False))  # pos_x, pos_y: pos_z
    found = find_column(table, [z])
    return Choice((x, y, found), "plane") if found else None


def _named(table: Table, columns: Sequence[str], wanted: str | None) -> Choice:
    """Resolve the columns that the user named, and tell their system."""
    given = [columns] if isinstance(columns, str) else list(columns)
    if len(given) == 1 and given[0] not in table.colnames:
        given = re.split(r"\s*,\s*", str(given[0]))
    names = tuple(resolve_column(str(name), table.colnames, OPTION) for name in given)
    if len(names) == 1 and isinstance(table[names[0]], SkyCoord):
        return Choice(names, "skycoord")
    if len(names) == 1 and _holds_both(table, names[0]):
        return Choice(names, system_of_both(names[0]) or "unknown")
    if not 2 <= len(names) <= len(SPLIT_NAMES) or len(set(names)) < len(names):
        raise InputError(
            f"{OPTION} needs two different columns, or three in space, but got: {listing(names)}."
        )
    if len(names) > 3:
        return Choice(names, "equatorial")
    first, second = names[:2]
    if (system := _system_of_pair(table, first, second)) is not None:
        return Choice(names, system)
    swapped = _system_of_pair(table, second, first)
    if swapped not in (None, "plane") and wanted is None:
        raise InputError(
            f"{OPTION} look swapped: the longitude comes first, as in {second} {first}. If the "
            "order is right and the names are wrong, give frame (--frame) as well."
        )
    return Choice(names, swapped or "unknown")


def _system_of_pair(table: Table, first: str, second: str) -> str | None:
    """Return the system in which two columns are longitude and latitude, or x and y, if any."""
    for system in AXES:
        described = any(
            first in columns_with_ucd(table, lon) and second in columns_with_ucd(table, lat)
            for lon, lat in UCDS.get(system, [])
        )
        pairs = usual_pairs([first, second], system) or decorated_pairs([first, second], system)
        if described or (first, second) in pairs:
            return system
    # Other names lie in a plane if they differ only in x, y or z, or if their unit is no angle.
    differences = {
        pair for pair in zip(first.lower(), second.lower(), strict=False) if len(set(pair)) == 2
    }
    unit = column_unit(table[first], first)
    is_length = unit is not None and not unit.is_equivalent(u.deg)
    in_plane = differences in ({("x", "y")}, {("x", "z")}, {("y", "z")})
    return "plane" if in_plane or is_length else None


def _guess(table: Table) -> Choice | None:
    """Find positions by their values, where the names are absent or say nothing."""
    names, sample = table.colnames, table[:SAMPLE_ROWS]
    unnamed = all(re.fullmatch(r"(col)?\d+", name) for name in names)
    if unnamed or len(names) == 6:  # 08 52 13.1 11 40 51
        for start in range(len(names) - 5):
            if _is_sexagesimal(sample, names[start : start + 6]):
                return Choice(tuple(names[start : start + 6]), "equatorial")
    if unnamed:  # 1 132.846 11.814 12.3
        for pair in itertools.pairwise(names):
            if len(names) == 2 or all(_is_fractional(sample, name) for name in pair):
                return Choice(pair, "unknown")
    # 2MASS J08521315+1140515
    return next((Choice((n,), "unknown") for n in names if _holds_both(sample, n)), None)


def _holds_both(table: Table, name: str) -> bool:
    """Tell whether most cells of a column are text with two angles."""
    if getattr(table[name], "dtype", np.dtype(float)).kind not in "USOT":
        return False
    data, missing = unmask(table[name][:_PROBE])
    cells = data[~missing].tolist() if data.ndim == 1 and data.dtype.kind == "U" else []
    return 2 * sum(split_angles(cell) is not None for cell in cells) > len(cells)


def _is_sexagesimal(table: Table, names: Sequence[str]) -> bool:
    """Tell whether six columns can be h, m, s, d, m, s, of which only the seconds have decimals."""
    limits = [(0, 24), (0, 60), (0, 60), (-90, 90), (-60, 60), (-60, 60)]
    for index, (name, (low, high)) in enumerate(zip(names, limits, strict=True)):
        data, missing = unmask(table[name])
        data = data[~missing]
        if data.dtype.kind == "U" and np.strings.isdecimal(data).all():  # degrees such as 010
            data = data.astype(float)
        if data.dtype.kind not in "iuf" or not np.all((data >= low) & (data <= high)):
            return False
        if index % 3 < 2 and np.any(data % 1):
            return False
    return True


def _is_fractional(table: Table, name: str) -> bool:
    """Tell measurements from running numbers and names."""
    data, missing = unmask(table[name])
    if data.dtype.kind == "U":  # 08:52:13.1 is a measurement, and 007 an identifier
        cells = data[~missing].tolist()
        return all(map(is_numeric, cells)) and 2 * sum(map(str.isdecimal, cells)) <= len(cells)
    if data.dtype.kind != "f":
        return False
    # numpy.savetxt writes a running number as 1.000e+00, and a gap makes floats of identifiers.
    known = data[~missing]
    is_count = np.all(known == known.round()) and (
        np.all(np.diff(known) > 0) or np.all(known > 2**31)
    )
    return not (is_count and len(known) >= FEWEST_COUNTED)
