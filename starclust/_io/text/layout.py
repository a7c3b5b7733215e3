"""Work out the separator, the header and the first row of a plain text table.

Each way to split the lines gives a reading. The readings are scored, and the best one is taken.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from starclust._base import InputError, warn
from starclust._io.text.cells import BLANKS, COMMENT, DECIMAL, RULE, Splitter, aligned_cuts, is_row
from starclust._io.text.header import ABSURD, CLEAR, POSSIBLE, USUAL, Match, match_header
from starclust._vocabulary.axes import names_positions, position_names
from starclust._vocabulary.names import listing
from starclust._vocabulary.units import usual_unit
from starclust._vocabulary.values import is_null, is_numeric, split_angles

SEPARATORS = ("\t", ";", "|", ",", BLANKS)  # on a tie, the earlier wins
SAMPLE_LINES = 200  # that are not comments; titles above the header must take fewer than half
VOTERS = 30  # of those lines, the last so many tell the separator and which columns hold numbers

# The points of a reading, on the scale of the costs in `header`. Names of positions above numbers
# outweigh the rest together; a header outweighs numbers, which a list in one cell can inflate.
_FOR_POSITIONS, _FOR_EVEN_ROWS, _FOR_HEADER, _FOR_NUMBERS = 10.0, 4.0, 2.5, 2.0

_PROSE = frozenset(["and", "are", "for", "from", "in", "of", "the"])  # never in a header
_NO_UNIT = frozenset(["", "-", "--", "[-]", "(-)"])
_NAME_WITH_UNIT = re.compile(r"\S+(?:\s+\([^()]*\)|\s+\[[A-Za-z][^]]*\])?")  # RA (deg)
_COMMENT_MARK = re.compile(r"(?i)^\s*(#+|%|!|//)(\s*(col(umn)?s?|fields|format)\s*[:=])?")
# A cell in a row of types, formats or UCDs, which some archives put below the names.
_TYPE = re.compile(
    r"(?i)(u?(big|small|tiny)?int(eger)?|float|double|real|long|short|(unsigned)?byte|(var)?char|"
    r"str(ing)?|text|bool(ean)?|number|numeric|decimal|object|date(time)?)\d*(\(.*\)|\[.*\])?|"
    r"%[-+\d.]*[a-z]|[fe]\d+\.\d+|(pos|phot|meta|stat|src|time)\.[\w.;]+"
)


class Layout(NamedTuple):
    """How to read the rows of a text table."""

    splitter: Splitter
    names: Sequence[str]
    first_line: int  # the index of the line on which the rows begin
    units: Sequence[str] = ()
    runs: Sequence[int] = ()  # the number of cells under each name, unless it is always one


class _Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


class _Shape(NamedTuple):
    """What the rows look like when split in one way."""

    splitter: Splitter
    width: int
    numeric: list[int]  # the columns that hold numbers
    rows: list[list[str]]  # some of that width
    score: float


class _Header(NamedTuple):
    """A line that can be the header; the better one compares greater."""

    named: bool  # it has the names of positions, above numbers
    plain: bool  # it is no comment
    fit: float
    order: int
    place: int  # among the sampled lines
    matches: list[Match]


class _Reading(NamedTuple):
    score: float
    layout: Layout
    shape: _Shape
    header: _Header | None = None


def find_layout(text: str, name: str) -> Layout:
    """Find the layout from the first lines of a table; `name` is for warnings."""
    lines = list(_sample(text))
    readings = [r for mark in SEPARATORS if (r := _reading(lines, Splitter(mark)))]
    if not readings:
        return _layout_without_numbers(lines)
    if readings[-1].layout.splitter.separator == BLANKS:
        splitters = dict.fromkeys(_other_splitters(text, lines, readings[-1]))
        readings += [r for splitter in splitters if (r := _reading(lines, splitter))]
    best, *others = sorted(readings, key=lambda reading: -reading.score)
    if best.header:
        _report(name, lines[best.header.place], best, others)
    return best.layout


def _report(name: str, line: _Line, best: _Reading, others: list[_Reading]) -> None:
    """Refuse a header that fits in no way, and say so if it fits in more than one."""
    assert best.header is not None
    match, *rivals = best.header.matches
    remedy = "Give each column one name, or put commas between the columns."
    if match.cost >= ABSURD:
        raise InputError(
            f"the names on line {line.number + 1:,} do not fit the {best.shape.width} cells in "
            f"the rows below. {remedy}"
        )
    row = _first_cells(best)
    if best.layout.splitter.separator != BLANKS:  # blanks beside a separator are only padding
        others = [other for other in others if other.layout.splitter.separator != BLANKS]
    is_close = any(
        other.score > best.score - CLEAR and _positions(other) not in (None, _positions(best))
        for other in others
    )
    if is_close or match.cost > CLEAR or any(r.cost - match.cost < CLEAR for r in rivals):
        cells = listing(f"{label or 'no name'} = {cell}" for label, cell in row)
        warn(
            f"The header of {name} can be matched to its rows in more than one way. It is read "
            f"so that a row has {cells}. If that is wrong: {remedy.lower()}"
        )


def _first_cells(reading: _Reading) -> list[tuple[str, str]]:
    layout = reading.layout
    return list(zip(layout.names, _joined(reading.shape.rows[-1], layout.runs), strict=False))


def _positions(reading: _Reading) -> list[str] | None:
    """Return the cells of one row that a reading takes for the position."""
    cells = dict(_first_cells(reading))
    names = next(position_names(list(cells)), None)
    return names and " ".join(cells[name] for name in names).split()  # type: ignore[return-value]


def _joined(cells: list[str], runs: Sequence[int]) -> list[str]:
    rest = iter(cells)
    return [" ".join(next(rest, "") for _ in range(run)) for run in runs] or cells


def _sample(text: str) -> Iterator[_Line]:
    count = 0
    for number, line in enumerate(text.split("\n")):
        if line.strip():
            is_comment = bool(COMMENT.match(line))
            yield _Line(number, line, is_comment)
            count += not is_comment
            if count == SAMPLE_LINES:
                return


def _other_splitters(text: str, lines: list[_Line], plain: _Reading) -> Iterator[Splitter]:
    """Yield the ways to split at blanks that allow for empty cells and for blanks in names."""
    first = plain.layout.first_line
    rows = [line.text for line in lines if line.number >= first and is_row(line.text)]
    above = [line for line in lines if line.number < first]
    if above and re.fullmatch(r" *[-=]+( +[-=]+)+ *", above[-1].text):
        yield Splitter(BLANKS, tuple(m.start() for m in re.finditer(r"\S+", above[-1].text))[1:])
    cells = [plain.layout.splitter.split(row) for row in rows]
    widths = sorted(map(len, cells[:-1]))  # the last may break off
    if widths and widths[0] < widths[-1]:
        shortest = next(row for row in cells if len(row) == widths[0])
        column = next((k for k, cell in enumerate(shortest) if not _is_value(cell)), None)
        if column is not None:
            yield Splitter(BLANKS, words=(column, widths[0] - column - 1))
    elif plain.header is None or not plain.header.matches[0].cost:
        return
    rows = list(filter(is_row, text.split("\n")[first:]))
    if plain.header:  # a column that is empty throughout shows only by its name
        header = lines[plain.header.place].text.replace("#", " ")
        cuts = aligned_cuts([header, *rows])
        if cuts and len(cuts) + 1 == len(_NAME_WITH_UNIT.findall(header)):
            yield Splitter(BLANKS, cuts)
    if cuts := aligned_cuts(rows):
        yield Splitter(BLANKS, cuts)


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or (
        len(cell) < 60 and not cell[:1].isalpha() and bool(split_angles(cell))
    )


def _shape(lines: list[str], splitter: Splitter) -> _Shape | None:
    rows = [cells for line in lines if len(cells := splitter.split(line)) > 1]
    numbers = [[i for i, cell in enumerate(cells) if _is_value(cell)] for cells in rows]
    data = [(cells, found) for cells, found in zip(rows, numbers, strict=True) if found]
    if not data:
        return None
    widths = Counter(len(cells) for cells, _ in data)
    width = max(widths, key=lambda n: (widths[n], n))
    votes = Counter(i for _, found in data for i in found)
    texts = Counter(
        i for cells, found in data for i, c in enumerate(cells) if not (is_null(c) or i in found)
    )
    numeric = [i for i in sorted(votes) if votes[i] > texts[i]]
    even = [c for c, found in data if len(c) == width and 2 * len(found) > len(numeric) - 2]
    even = even or [cells for cells, _ in data if len(cells) == width]
    digits = sum(c.isdigit() for cells, found in data for i in found for c in cells[i])
    score = _FOR_NUMBERS * digits / max(sum(map(str.isdigit, "".join(lines))), 1)
    score += _FOR_EVEN_ROWS * widths[width] / len(lines)
    if splitter.cuts or splitter.words:
        # These can force any line into shape, so they must not have mixed up the columns.
        score -= USUAL / 2 + ABSURD * any(map(_is_mixed, zip(*even, strict=True)))
    return _Shape(splitter, width, numeric, even, score + USUAL * (splitter.separator != BLANKS))


def _is_mixed(column: Sequence[str]) -> bool:
    """Tell whether a column has measurements beside words, or several in one cell."""
    words = [cell.split() for cell in column if not is_null(cell)]
    has_decimal = [any(map(DECIMAL.fullmatch, cell)) for cell in words]
    is_crowded = any(DECIMAL.fullmatch(word) for cell in words for word in cell[:-1])
    return is_crowded or (any(has_decimal) and not all(is_numeric(" ".join(c)) for c in words))


def _count(cells: list[str], shape: _Shape) -> tuple[int, int]:
    """Count the numbers and the words that a line has where the rows have numbers."""
    found = [cells[i] for i in shape.numeric if i < len(cells) and not is_null(cells[i])]
    numbers = sum(map(_is_value, found))
    return numbers, len(found) - numbers


def _reading(lines: list[_Line], splitter: Splitter) -> _Reading | None:
    """Return the best header and layout for one way to split, unless that yields no numbers."""
    shape = _shape([line.text for line in lines if is_row(line.text)][-VOTERS:], splitter)
    if shape is None:
        return None
    cells = [splitter.split(line.text) for line in lines]
    first = _first_row(lines, cells, shape)
    # Any comment may happen to have the right number of words; a header is next to the rows.
    last = max((i for i in range(first) if not _is_legend(lines[i], shape)), default=0)
    headers = [h for i in range(first) if (h := _as_header(lines[i], i, i >= last, shape))]
    if not headers:
        while first and not lines[first - 1].is_comment and _is_gap(cells[first - 1], shape):
            first -= 1
        names = [f"col{n + 1}" for n in range(shape.width)]
        return _Reading(shape.score, Layout(splitter, names, lines[first].number), shape)
    header = max(headers)
    match = header.matches[0]
    start, units = _below_header(lines[header.place + 1 : first + 1], match, shape)
    runs = match.runs if max(match.runs) > 1 else ()
    score = shape.score + _FOR_POSITIONS * header.named + _FOR_HEADER - min(match.cost, ABSURD)
    if sum(match.runs) != shape.width:
        score -= POSSIBLE
    return _Reading(score, Layout(splitter, match.names, start, units, runs), shape, header)


def _below_header(lines: list[_Line], match: Match, shape: _Shape) -> tuple[int, list[str]]:
    """Pass over units, types and descriptions; return where the rows begin, and the units."""
    units: list[str] = []
    for line in lines:
        cells = _words(line, shape)
        numbers, words = _count(cells, shape)
        if _is_units(cells, shape):
            # Between blanks, a column without a unit would shift the units of the others.
            is_placed = shape.splitter.separator != BLANKS or len(cells) == len(match.names)
            units = cells if is_placed else []
        elif not is_row(line.text) or (shape.width > 2 and {*cells} <= _NO_UNIT):
            continue
        elif numbers or 2 * words <= len([i for i in shape.numeric if i < len(cells)]):
            return line.number, units
    return lines[-1].number, units


def _first_row(lines: list[_Line], cells: list[list[str]], shape: _Shape) -> int:
    """Return the index of the first line that is surely a row."""
    plain = [i for i, line in enumerate(lines) if not line.is_comment]

    def rows(after: int = -1) -> Iterator[int]:
        for i in plain[: SAMPLE_LINES - VOTERS // 2]:
            numbers, words = _count(cells[i], shape) if i > after else (0, 0)
            if numbers >= min(2, len(shape.numeric)) and numbers > words:
                yield i
        yield plain[-1]

    # A header with numbers for names, or below a title with numbers in it, is known by its names.
    end = next((i for i in rows() if len(cells[i]) == shape.width), plain[-1])
    for i in reversed([i for i in plain if i <= end]):
        above_numbers = [cells[i][k] for k in shape.numeric if k < len(cells[i])]
        if names_positions(cells[i] if i < end else above_numbers):
            return next(rows(i))
    return next(rows())


def _words(line: _Line, shape: _Shape) -> list[str]:
    """Return the cells of a line above the rows, which need not be separated as those are."""
    splitter = shape.splitter._replace(words=None)
    text = _COMMENT_MARK.sub(lambda mark: " " * len(mark[0]), line.text)
    options = [
        splitter.split(text),
        splitter.split(line.text),  # "#" may be the name of the running number
        text.replace(",", " ").split(),
        _NAME_WITH_UNIT.findall(text),
        re.split(r"\s{2,}|\t", text.strip()),
    ]
    if splitter.separator == BLANKS:
        del options[1]
    elif len(options[0]) > 1:
        del options[2:]
    if splitter.cuts and (len(options[0]) < 2 or not all(options[0][1:])):
        del options[0]  # the names do not stand above their columns
    words = next((found for found in options if len(found) == shape.width), options[0])
    for k in reversed(range(len(words) - 1)):
        if (words[k] + words[k + 1]).lower() == "rightascension":
            words[k : k + 2] = [" ".join(words[k : k + 2])]
    return words


def _as_header(line: _Line, index: int, is_adjacent: bool, shape: _Shape) -> _Header | None:
    """Return the names on a line, if it can be the header."""
    words, is_marked = _words(line, shape), shape.splitter.separator != BLANKS
    is_prose = not is_marked and not _PROSE.isdisjoint(words)
    if not words or is_prose or _is_legend(line, shape):
        return None
    as_written = [Match(0.0, tuple(words), (1,) * len(words))]
    is_named, surplus = names_positions(words), shape.width - len(words)
    if not is_named:
        is_indexed = surplus == 1 and is_adjacent and not line.is_comment
        matches = match_header(words, shape.rows) if is_indexed else as_written
        if (surplus and (matches[0].names[0] or not is_indexed)) or (
            line.is_comment and not is_adjacent
        ):
            return None
        if 2 * _count(list(matches[0].names), shape)[1] <= len(shape.numeric) - surplus:
            return None
    elif is_marked:
        # A separator leaves no doubt but for R's row names; rows of another length are reported.
        matches = match_header(words, shape.rows) if surplus == 1 else as_written
        if matches[0].names[0] or matches[0].cost > CLEAR:
            matches = as_written
        if line.is_comment and sum(matches[0].runs) != shape.width:
            return None
    else:
        matches = match_header(words, shape.rows)
        if line.is_comment and matches[0].cost > (ABSURD if is_adjacent else 0):
            return None
    match = matches[0]
    columns = dict(zip(match.names, zip(*(_joined(r, match.runs) for r in shape.rows))))  # noqa: B905
    found = list(position_names(match.names))
    above_numbers = any(all(any(map(_is_value, columns.get(n, ()))) for n in p) for p in found)
    named = above_numbers or match.cost >= ABSURD
    # Some archives count ra and dec among their types.
    n_odd = sum(not name or bool(_TYPE.fullmatch(name)) for name in match.names)
    fit = -match.cost - abs(sum(match.runs) - shape.width) - USUAL * max(n_odd - 1, 0)
    # Below the names there may be descriptions; above them, a title.
    order = -index if named and is_marked and not line.is_comment else index
    return _Header(named, not line.is_comment and match.cost < ABSURD, fit, order, index, matches)


def _is_legend(line: _Line, shape: _Shape) -> bool:
    """Tell a rule, or a row of units or types, from a row of names."""
    if RULE.fullmatch(line.text.lstrip("#")):
        return True
    cells = [cell for cell in _words(line, shape) if cell]
    is_types = bool(cells) and all(map(_TYPE.fullmatch, cells))
    return is_types or _is_units(_words(line, shape), shape)


def _is_units(cells: list[str], shape: _Shape) -> bool:
    """Tell a row of units by a usual unit in at least two columns of numbers."""
    units = [usual_unit(cells[i]) for i in shape.numeric if i < len(cells) and len(cells[i]) > 1]
    if [cell.lower() for cell in cells].count("deg") and "h" in cells:
        units.append(usual_unit("h"))
    has_units = sum(unit is not None for unit in units) >= 2
    return has_units and not _count(cells, shape)[0] and not names_positions(cells)


def _is_gap(cells: list[str], shape: _Shape) -> bool:
    """Tell whether a line is a row in which most numbers are missing."""
    return len(cells) == shape.width and not _count(cells, shape)[1] and all(cells[:1])


def _layout_without_numbers(lines: list[_Line]) -> Layout:
    """Take the first line as the header of a table that has no rows, or only text."""
    if rows := [line for line in lines if is_row(line.text)]:
        separator = max(SEPARATORS[:-1], key=rows[0].text.count)
        splitter = Splitter(separator if separator in rows[0].text else BLANKS)
        names = splitter.split(rows[0].text)
        has_angles = [any(map(split_angles, splitter.split(rows[k].text))) for k in (0, -1)]
        if names_positions(names) or has_angles == [False, True]:
            return Layout(splitter, names, rows[0].number + 1)
    raise InputError(
        "it holds no rows with two or more numbers. Give a table with a row for each star, and "
        "columns separated by commas, semicolons, tabs, bars or blanks."
    )
