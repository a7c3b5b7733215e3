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

#: The costs of what is usual, what happens, what is odd, and what the values contradict.
USUAL, POSSIBLE, ODD, ABSURD = 0.25, 1.5, 3.0, 5.0
#: A match that costs more than this, or has a rival within this much, is reported.
CLEAR = 1.0

_MOST_WORDS, _MOST_CELLS = 5, 7  # in one name, and under one name
_IDENTIFIER = re.compile(r".*(id|name)|n[or]?|num(ber)?|seq|star|obj(ect)?|source|index|row|i|")
_NO_NAME = re.compile(r"\(.*|[^(]*\)|[JB]?(19[05]0|2000)(\.0)?|mm?|ss?")  # a unit or an equinox
_QUALIFIER = re.compile(r"[jb]?\d{4}0?|icrs|fk[45]|mag|id|name|no|number|err(or)?|type|[hdms]{0,2}")


class Match(NamedTuple):
    """Names, and the number of cells that each takes; a column without a name has ``""``."""

    cost: float
    names: tuple[str, ...]
    runs: tuple[int, ...]


class _Cells(NamedTuple):
    """What one column of cells holds."""

    is_text: bool = False
    is_whole: bool = False  # whole numbers
    is_sign: bool = False
    is_index: bool = False  # rising whole numbers, or text that never repeats
    low: float = np.nan  # of the numbers, less the outermost tenth, which may be placeholders
    high: float = np.nan

    @classmethod
    def of(cls, column: Sequence[str]) -> "_Cells":
        cells = [cell for cell in column if not is_null(cell)]
        if {"+"} <= set(column) <= {"+", "-"} or set(column) == {"-"}:
            return cls(is_sign=True)
        numbers = [cell for cell in cells if is_numeric(cell)]
        if 2 * len(numbers) <= len(cells):
            return cls(is_text=bool(cells), is_index=1 < len(set(cells)) == len(column))
        values = parse_angles(np.array(numbers))[0]
        if not len(values := values[np.isfinite(values)]):
            return cls()
        is_whole = all(re.fullmatch(r"\D?\d+\D?", cell) for cell in numbers)
        is_index = is_whole and len(set(values)) == len(column)
        is_index = is_index and (bool(np.all(np.diff(values) > 0)) or values.max() > 360)
        low, high = np.quantile(values, [0.1, 0.9], method="nearest")
        return cls(False, is_whole, False, is_index, low, high)


def match_header(words: Sequence[str], rows: Sequence[Sequence[str]]) -> list[Match]:
    """Return the best match of some words to rows of one length, and the next best."""
    columns = [_Cells.of(column) for column in zip(*rows, strict=True)]
    if len(words) == len(columns):
        plain = Match(0.0, tuple(words), (1,) * len(words))
        axes = [(w, k) for k, w in enumerate(words) if sky_axis(w) is not None]
        if split_by_name(words) or not any(_is_angle(columns[k : k + 3], 3) for _, k in axes):
            return [plain]
    surplus = len(columns) - len(words)
    band = range(min(surplus, 0) - 2 * _MOST_WORDS, max(surplus, 0) + 2 * _MOST_CELLS)
    best = {(0, 0): [Match(0.0, (), ())]}  # for the first so many words and cells
    for i in range(len(words) + 1):
        names = list(_names(words[i : i + _MOST_WORDS]))
        for j in (i + offset for offset in band):
            if (i, j) not in best:
                continue
            for n_words, name, run, cost in _steps(names, columns, i, j):
                added = ((name,), (run,)) if run else ((), ())
                found = best.get((i + n_words, j + run), []) + [
                    Match(m.cost + cost, m.names + added[0], m.runs + added[1]) for m in best[i, j]
                ]
                best[i + n_words, j + run] = sorted(found)[:2]
    return best[len(words), len(columns)]


def _names(words: Sequence[str]) -> Iterator[tuple[int, str, float]]:
    """Yield the names that some words can begin with: how many words each has, and its cost."""
    cost, name = 0.0, ""
    for count, word in enumerate(words, start=1):
        joined = f"{name} {word}".strip()
        if not name or _is_open(name) or word[:1] in "([":
            pass
        elif usual_unit(word) or _QUALIFIER.fullmatch(simplify(word)):
            cost += USUAL if sky_axis(words[0]) is None else USUAL / 2
        elif sky_axis(word) is not None:
            cost += POSSIBLE if system_of_both(joined) else ABSURD
        else:
            cost += POSSIBLE
        name = joined
        yield count, name, cost + ODD * bool(_NO_NAME.fullmatch(words[0]) or _is_open(name))


def _is_open(name: str) -> bool:
    return name.count("(") + name.count("[") > name.count(")") + name.count("]")


def _steps(
    names: list[tuple[int, str, float]], columns: list[_Cells], i: int, j: int
) -> Iterator[tuple[int, str, int, float]]:
    """Yield the ways on from word `i` and cell `j`: words used, name, cells used, cost."""
    if j == len(columns):
        if names:
            yield 1, "", 0, POSSIBLE if sky_axis(names[0][1]) is None else 2 * ABSURD
    elif not names:
        is_blank = not columns[j].is_text and np.isnan(columns[j].low)
        yield 0, "", 1, 0.0 if is_blank else POSSIBLE
    else:
        if i == j == 0:
            is_named = _IDENTIFIER.fullmatch(simplify(names[0][1]))
            fits = columns[0].is_index and not (is_named and _is_measure(columns[1:2]))
            yield 0, "", 1, USUAL + POSSIBLE * bool(is_named) if fits else ODD
        for n_words, name, cost in names:
            for run, fit in _runs(name, columns[j : j + _MOST_CELLS]):
                yield n_words, name, run, cost + fit


def _runs(name: str, ahead: list[_Cells]) -> Iterator[tuple[int, float]]:
    """Yield the numbers of the next cells that a name can take, each with its cost."""
    first = ahead[0]
    axis = None if system_of_both(name) else sky_axis(name)
    if axis is not None:
        low, high = ((0, 360), (-90, 90))[axis]
        lead = ahead[1] if first.is_sign and len(ahead) > 1 else first
        misfit = 0.0 if low <= lead.low <= lead.high <= high else ABSURD
        if axis == 0 and -180 <= lead.low < 0:
            misfit = POSSIBLE
        yield 1, misfit + ODD * (first.is_whole or first.is_sign)
        misfit += POSSIBLE * (axis == 0 and lead.high > 24)  # sexagesimal degrees are rare
        for parts in (3, 2):
            if _is_angle(ahead[first.is_sign : first.is_sign + parts], parts):
                yield parts + first.is_sign, misfit
                misfit += POSSIBLE  # for leaving the seconds to the next name
        return
    if not _is_measure([first]):
        yield 1, 0.0
    elif system_of_both(name) and " " in name:
        yield 1, ABSURD
    else:
        yield 1, POSSIBLE * bool(_IDENTIFIER.fullmatch(simplify(name)))
    if system_of_both(name):
        for n, m in ((3, 3), (3, 2), (2, 2)):
            if _is_angle(ahead[:n], n) and _is_angle(ahead[n : n + m], m):
                yield n + m, USUAL * (6 - n - m)
        if len(ahead) > 1 and _is_measure(ahead[:2]) and -90 <= ahead[1].low <= ahead[1].high <= 90:
            yield 2, 0.0
    for run in range(2, len(ahead) + 1):  # a name such as HD 1234, or a date
        if _is_measure([ahead[run - 1]]) or _is_measure([first]):
            return
        yield run, (run - 1) * (2 * USUAL if first.is_text else POSSIBLE + USUAL)


def _is_measure(columns: list[_Cells]) -> bool:
    return all(np.isfinite(column.low) and not column.is_whole for column in columns)


def _is_angle(columns: list[_Cells], parts: int) -> bool:
    """Tell whether some columns can be degrees or hours, minutes, and perhaps seconds."""
    return (
        len(columns) == parts
        and all(column.is_whole for column in columns[:-1])
        and all(0 <= column.low <= column.high <= 60 for column in columns[1:])
    )
