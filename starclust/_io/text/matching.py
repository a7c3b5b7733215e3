"""Share out the cells of the rows among the words of a header that has more or fewer of them.

Between blanks, ``ID RA (B1950) Dec V`` may stand above eight numbers, and pandas and R write an
index without a name. Each departure from one word for one cell has a cost, which is low where the
words and the values both speak for it, and the cheapest match is found as an edit distance is.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from starclust._vocabulary.axes import sky_axis, split_by_name, system_of_both
from starclust._vocabulary.names import simplify
from starclust._vocabulary.units import usual_unit
from starclust._vocabulary.values import is_null, is_numeric, parse_angles

#: The costs of what is usual, what happens, what is odd, and what the values contradict. They were
#: chosen by judgement, and tests/io/test_plain_text.py holds the layouts that they must tell apart.
USUAL, POSSIBLE, ODD, ABSURD = 0.25, 1.5, 3.0, 5.0
#: The user is warned if a match costs more than this, or if another costs less than this much more.
CLEAR = 1.0

_MOST_WORDS, _MOST_CELLS = 5, 7  # in one name, and under one name
# Names of identifiers, without punctuation: "source_id", "Name", "No", "Seq", "#".
_IDENTIFIER = re.compile(r".*(id|name)|n[or]?|num(ber)?|seq|star|obj(ect)?|source|index|row|i|")
# Words that cannot begin a name: "(deg)", "J2000", "mm", "ss".
_NO_NAME = re.compile(r"\(.*|[^(]*\)|[JB]?(19[05]0|2000)(\.0)?|mm?|ss?")
# Words that often continue one: "RA J2000", "V mag", "Star ID".
_QUALIFIER = re.compile(r"[jb]?\d{4}0?|icrs|fk[45]|mag|id|name|no|number|err(or)?|type|[hdms]{0,2}")


class Match(NamedTuple):
    """Names, and the number of cells that each takes; a column without a name has ``""``."""

    cost: float
    names: tuple[str, ...]
    runs: tuple[int, ...]


class _Name(NamedTuple):
    """Some words of the header as one name, and the cost of taking them so."""

    text: str
    n_words: int
    cost: float


class _Step(NamedTuple):
    """One more name of a match. It may have no words, or no cells, but not neither."""

    name: str
    n_words: int
    n_cells: int
    cost: float


class _Column(NamedTuple):
    """What one column of cells holds."""

    is_text: bool = False
    is_whole: bool = False  # whole numbers
    is_sign: bool = False  # the "+" or "-" of a declination, standing alone
    is_index: bool = False  # whole numbers that rise or are large, or text, and never repeat
    low: float = np.nan  # of the numbers, less the outermost tenth, which may be placeholders
    high: float = np.nan

    @property
    def is_measure(self) -> bool:
        """Whether it holds numbers with decimals."""
        return bool(np.isfinite(self.low)) and not self.is_whole

    def lies_within(self, low: float, high: float) -> bool:
        return low <= self.low <= self.high <= high

    @classmethod
    def of(cls, cells: Sequence[str]) -> "_Column":
        if set(cells) in ({"+"}, {"-"}, {"+", "-"}):
            return cls(is_sign=True)
        filled = [cell for cell in cells if not is_null(cell)]
        numbers = [cell for cell in filled if is_numeric(cell)]
        if 2 * len(numbers) <= len(filled):
            return cls(is_text=bool(filled), is_index=1 < len(set(filled)) == len(cells))
        values = parse_angles(np.array(numbers))[0]
        values = values[np.isfinite(values)]
        if not len(values):
            return cls()
        is_whole = all(re.fullmatch(r"\D?\d+\D?", cell) for cell in numbers)  # also +11 and 08h
        never_repeats = len(set(values)) == len(cells)
        is_no_angle = bool(np.all(np.diff(values) > 0) or values.max() > 360)
        is_index = is_whole and never_repeats and is_no_angle
        low, high = np.quantile(values, [0.1, 0.9], method="nearest")
        return cls(is_whole=is_whole, is_index=is_index, low=low, high=high)


def match_header(words: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Match]:
    """Return the best match of some words to rows of one length, and the next best."""
    columns = [_Column.of(cells) for cells in zip(*rows, strict=True)]
    if len(words) == len(columns) and not _may_fit_by_chance(words, columns):
        return [Match(0.0, tuple(words), (1,) * len(words))]

    # best[i, j] holds the two cheapest matches of the first i words to the first j cells. Only j
    # near i can lead to a good match, which keeps the work in proportion to the number of words.
    best = {(0, 0): [Match(0.0, (), ())]}
    surplus = len(columns) - len(words)
    offsets = range(min(surplus, 0) - 2 * _MOST_WORDS, max(surplus, 0) + 2 * _MOST_CELLS)
    for i in range(len(words) + 1):
        names = list(_names(words[i : i + _MOST_WORDS]))
        for j in (i + offset for offset in offsets):
            if (i, j) not in best:
                continue
            for step in _steps(names, columns[j : j + _MOST_CELLS], is_start=i == j == 0):
                end = i + step.n_words, j + step.n_cells
                longer = [_extended(match, step) for match in best[i, j]]
                best[end] = sorted(best.get(end, []) + longer)[:2]
    return best[len(words), len(columns)]


def _may_fit_by_chance(words: Sequence[str], columns: list[_Column]) -> bool:
    """Tell ``RA (J2000) deg`` above ``08 52 13.1``: three words, but one name of three cells."""
    axes = [k for k, word in enumerate(words) if sky_axis(word) is not None]
    return not split_by_name(words) and any(_is_angle(columns[k : k + 3], 3) for k in axes)


def _extended(match: Match, step: _Step) -> Match:
    if not step.n_cells:
        return match._replace(cost=match.cost + step.cost)
    return Match(match.cost + step.cost, (*match.names, step.name), (*match.runs, step.n_cells))


def _names(words: Sequence[str]) -> Iterator[_Name]:
    """Yield the names that some words can begin with: of one word, of two, and so on."""
    cost, name = 0.0, ""
    for n_words, word in enumerate(words, start=1):
        joined = f"{name} {word}".strip()
        if not name or _is_open(name) or word[:1] in "([":  # "RA (decimal deg)"
            pass
        elif usual_unit(word) or _QUALIFIER.fullmatch(simplify(word)):  # "V mag", "RA deg"
            cost += USUAL if sky_axis(words[0]) is None else USUAL / 2
        elif sky_axis(word) is not None:  # "RA Dec" may name both angles; "V Dec" is no name
            cost += POSSIBLE if system_of_both(joined) else ABSURD
        else:  # "Spectral class"
            cost += POSSIBLE
        name = joined
        is_broken = bool(_NO_NAME.fullmatch(words[0])) or _is_open(name)
        yield _Name(name, n_words, cost + ODD * is_broken)


def _is_open(name: str) -> bool:
    return name.count("(") + name.count("[") > name.count(")") + name.count("]")


def _steps(names: list[_Name], ahead: list[_Column], is_start: bool) -> Iterator[_Step]:
    """Yield the possible next steps, given the `_names` of the next words and the next columns."""
    if not ahead:  # a word is left over, as "Notes" is where no row has any
        if names:
            yield _Step("", 1, 0, POSSIBLE if sky_axis(names[0].text) is None else 2 * ABSURD)
        return
    if not names:  # a column is left over
        is_blank = not ahead[0].is_text and np.isnan(ahead[0].low)
        yield _Step("", 0, 1, 0.0 if is_blank else POSSIBLE)
        return
    if is_start:
        yield _Step("", 0, 1, _cost_of_unnamed_index(names[0].text, ahead))
    for name in names:
        for n_cells, cost in _runs(name.text, ahead):
            yield _Step(name.text, name.n_words, n_cells, name.cost + cost)


def _cost_of_unnamed_index(first_name: str, columns: list[_Column]) -> float:
    """Return the cost of an index without a name, as in ``ra dec`` above ``0 1.5 2.5``."""
    if not columns[0].is_index:
        return ODD
    if not _IDENTIFIER.fullmatch(simplify(first_name)):
        return USUAL
    # In "ID ra ..." above "1 132.8 ...", the index has its name; in "0 1001 132.8" it may not.
    return ODD if all(column.is_measure for column in columns[1:2]) else USUAL + POSSIBLE


def _runs(name: str, ahead: list[_Column]) -> Iterator[tuple[int, float]]:
    """Yield the numbers of the next cells that a name can take, each with its cost."""
    is_both_angles, first = system_of_both(name) is not None, ahead[0]
    if not is_both_angles and (axis := sky_axis(name)) is not None:
        yield from _runs_of_an_angle(axis, ahead)
        return

    if not first.is_measure:
        yield 1, 0.0
    elif is_both_angles and " " in name:  # "RA Dec" above one number
        yield 1, ABSURD
    else:  # an "ID" of 132.846 is unusual
        yield 1, POSSIBLE * bool(_IDENTIFIER.fullmatch(simplify(name)))
    if is_both_angles:
        yield from _runs_of_both_angles(ahead)

    # A name such as "HD 1234", or a date such as "2021 05 17".
    for n_cells in range(2, len(ahead) + 1):
        if first.is_measure or ahead[n_cells - 1].is_measure:
            return
        yield n_cells, (n_cells - 1) * (2 * USUAL if first.is_text else POSSIBLE + USUAL)


def _runs_of_an_angle(axis: int, ahead: list[_Column]) -> Iterator[tuple[int, float]]:
    """Yield the runs for a right ascension (axis 0) or a declination (axis 1)."""
    first = ahead[0]
    n_signs = int(first.is_sign)  # "- 11 40 51"
    lead = ahead[1] if first.is_sign and len(ahead) > 1 else first
    if axis == 0 and -180 <= lead.low < 0:  # a field across RA 0 may be written so
        cost = POSSIBLE
    else:
        cost = 0.0 if lead.lies_within(*((0, 360), (-90, 90))[axis]) else ABSURD

    # "132.846"; a lone "08" is more likely the start of "08 52 13.1".
    yield 1, cost + ODD * (first.is_whole or first.is_sign)

    # "08 52 13.1" and "08 52.2"; "132 50 46", in degrees, is rare.
    cost += POSSIBLE * (axis == 0 and lead.high > 24)
    for n_parts in (3, 2):
        if _is_angle(ahead[n_signs : n_signs + n_parts], n_parts):
            yield n_signs + n_parts, cost
            cost += POSSIBLE  # for leaving the seconds to the next name


def _runs_of_both_angles(ahead: list[_Column]) -> Iterator[tuple[int, float]]:
    """Yield the runs for a name such as ``coord``: ``08 52 13 +11 40 51``, or ``132.8 11.8``."""
    for n, m in ((3, 3), (3, 2), (2, 2)):
        if _is_angle(ahead[:n], n) and _is_angle(ahead[n : n + m], m):
            yield n + m, USUAL * (6 - n - m)
    are_decimal = len(ahead) > 1 and ahead[0].is_measure and ahead[1].is_measure
    if are_decimal and ahead[1].lies_within(-90, 90):
        yield 2, 0.0


def _is_angle(columns: list[_Column], n_parts: int) -> bool:
    """Tell whether some columns can be degrees or hours, minutes, and perhaps seconds."""
    return (
        len(columns) == n_parts
        and all(column.is_whole for column in columns[:-1])
        and all(column.lies_within(0, 60) for column in columns[1:])
    )
