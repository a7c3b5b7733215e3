"""Tell the header of a plain text table from the other lines above its rows.

Members of M 67, from the WEBDA          a title
# retrieved on 2021-05-17                a comment
ID   RA        Dec      V                the header
--   deg       deg      mag              a legend: units, types, or a rule
1    132.846   11.814   12.3             the first row
"""

import re
from typing import NamedTuple

from starclust._io.text.cells import BLANKS, RULE, is_row
from starclust._io.text.matching import ABSURD, CLEAR, USUAL, Match, match_header
from starclust._io.text.rows import Line, RowShape, is_value, joined_cells
from starclust._vocabulary.axes import names_positions, position_names
from starclust._vocabulary.units import usual_unit

#: One name between blanks, with any unit: ``RA (deg)``, ``pmRA [mas/yr]``; not ``J [3.6]``.
NAME_WITH_UNIT = re.compile(r"\S+(?:\s+\([^()]*\)|\s+\[[A-Za-z][^]]*\])?")

# Words that make a line a sentence, as in "RA and Dec of the members".
_PROSE = frozenset(["and", "are", "for", "from", "in", "of", "the"])
# What a row of units has for a column without one.
_NO_UNIT = frozenset(["", "-", "--", "[-]", "(-)"])
# What may stand before the names: "#", "%", "// columns:".
_COMMENT_MARK = re.compile(r"(?i)^\s*(#+|%|!|//)(\s*(col(umn)?s?|fields|format)\s*[:=])?")
# A cell in a row of types (float64), formats (%8.3f, F8.3) or UCDs (pos.eq.ra), which some archives
# put below the names.
_TYPE = re.compile(
    r"(?i)(u?(big|small|tiny)?int(eger)?|float|double|real|long|short|(unsigned)?byte|(var)?char|"
    r"str(ing)?|text|bool(ean)?|number|numeric|decimal|object|date(time)?)\d*(\(.*\)|\[.*\])?|"
    r"%[-+\d.]*[a-z]|[fe]\d+\.\d+|(pos|phot|meta|stat|src|time)\.[\w.;]+"
)


class Header(NamedTuple):
    """A line that can be the header. Of two, the better compares greater, field by field.

    Attributes
    ----------
    names_positions
        It has the names of positions, above numbers.
    is_plain
        It is no comment.
    fit
        The negative of the cost of matching it to the rows.
    order
        On a tie, which is to be taken.
    place
        Its index among the sampled lines.
    matches
        The best way to share out the cells among its words, and perhaps the next best.
    """

    names_positions: bool
    is_plain: bool
    fit: float
    order: int
    place: int
    matches: list[Match]


def find_header(above: list[Line], shape: RowShape) -> Header | None:
    """Return the best header among the lines above the rows, if any can be one."""
    # Any comment may happen to have the right number of words; a header is next to the rows, or
    # has only legends below it.
    last = max((k for k, line in enumerate(above) if not _is_legend(line, shape)), default=0)
    headers = (_as_header(line, k, k >= last, shape) for k, line in enumerate(above))
    return max(filter(None, headers), default=None)


def below_header(lines: list[Line], match: Match, shape: RowShape) -> tuple[int, list[str]]:
    """Pass over legends and descriptions; return the line on which the rows begin, and the units.

    `lines` run from the one below the header to the first that is surely a row.
    """
    units: list[str] = []
    for line in lines:
        cells = _words(line, shape)
        if _is_units(cells, shape):
            # Below "ID RA Dec", the line "deg deg" does not say which column has no unit.
            is_placed = shape.has_separator or len(cells) == len(match.names)
            units = cells if is_placed else []
            continue
        is_empty_legend = shape.width > 2 and set(cells) <= _NO_UNIT  # "-,-,-"
        if not is_row(line.text) or is_empty_legend:
            continue
        # "M 67,,," is a row with gaps, and "Name,Right ascension,Declination" a description.
        n_numbers, n_words = shape.numbers_and_words(cells)
        if n_numbers or 2 * n_words <= len(shape.above_numbers(cells)):
            return line.number, units
    return lines[-1].number, units


def _words(line: Line, shape: RowShape) -> list[str]:
    """Return the cells of a line above the rows, which need not be separated as those are."""
    splitter = shape.splitter._replace(words=None)
    text = _COMMENT_MARK.sub(lambda mark: " " * len(mark[0]), line.text)
    as_rows = splitter.split(text)

    options = [as_rows]
    if splitter.cuts and (len(as_rows) < 2 or not all(as_rows[1:])):
        options = []  # in an aligned table, the names do not stand above their columns
    if splitter.separator != BLANKS:
        options.append(splitter.split(line.text))  # "#,ra,dec": the mark names the running number
    if splitter.separator == BLANKS or len(as_rows) < 2:
        options += [
            text.replace(",", " ").split(),  # "ra, dec, mag" above "1.5 2.5 12"
            NAME_WITH_UNIT.findall(text),  # "RA (deg) Dec (deg)"
            re.split(r"\s{2,}|\t", text.strip()),  # "Star name   RA   Dec"
        ]
    words = next((found for found in options if len(found) == shape.width), options[0])

    for k in reversed(range(len(words) - 1)):
        if (words[k] + words[k + 1]).lower() == "rightascension":
            words[k : k + 2] = [" ".join(words[k : k + 2])]
    return words


def _as_header(line: Line, place: int, is_adjacent: bool, shape: RowShape) -> Header | None:
    """Return a line as a header, if it can be one; `is_adjacent` if it is next to the rows."""
    words = _words(line, shape)
    is_prose = not shape.has_separator and not _PROSE.isdisjoint(words)
    if not words or is_prose or _is_legend(line, shape):
        return None
    if not names_positions(words):
        matches = _match_unknown_names(words, line, is_adjacent, shape)
    elif shape.has_separator:
        matches = _match_separated_names(words, line, shape)
    else:
        matches = _match_names_between_blanks(words, line, is_adjacent, shape)
    if not matches:
        return None

    match = matches[0]
    # Names of positions that fit the rows in no way still mark the header, which is then refused.
    has_positions = _has_positions_above_numbers(match, shape) or match.cost >= ABSURD
    # Some archives count ra and dec among their types: "long, ra, dec, float". One name may be odd.
    n_odd = sum(not name or bool(_TYPE.fullmatch(name)) for name in match.names)
    misfit = abs(sum(match.runs) - shape.width)
    fit = -match.cost - misfit - USUAL * max(n_odd - 1, 0)
    # Of "ra,dec" above the descriptions "Right ascension,Declination", the first is the header.
    # Otherwise the last line is, as titles stand above it.
    takes_first = has_positions and shape.has_separator and not line.is_comment
    is_plain = not line.is_comment and match.cost < ABSURD
    return Header(has_positions, is_plain, fit, -place if takes_first else place, place, matches)


def _as_written(words: list[str]) -> list[Match]:
    return [Match(0.0, tuple(words), (1,) * len(words))]


def _match_unknown_names(
    words: list[str], line: Line, is_adjacent: bool, shape: RowShape
) -> list[Match]:
    """Match words such as ``a b c``, which only their number and place mark as a header."""
    if line.is_comment and not is_adjacent:
        return []
    n_unnamed = shape.width - len(words)
    if n_unnamed == 0:
        matches = _as_written(words)
    elif n_unnamed == 1 and is_adjacent and not line.is_comment:
        # "a b" above "0 1.5 2.5": pandas and R write an index without a name.
        matches = match_header(words, shape.rows)
        if matches[0].names[0]:
            return []
    else:
        return []
    # "M67 1.5 2.5" is a row: above the numbers, a header has mostly words.
    n_words = shape.numbers_and_words(list(matches[0].names))[1]
    return matches if 2 * n_words > len(shape.numeric) - n_unnamed else []


def _match_separated_names(words: list[str], line: Line, shape: RowShape) -> list[Match]:
    """Match a line such as ``ra,dec,mag``. Rows of another length are reported later."""
    matches = _as_written(words)
    if shape.width == len(words) + 1:
        # "ra,dec" above "1,132.8,11.8": R writes the names of rows without a name for them.
        indexed = match_header(words, shape.rows)
        if not indexed[0].names[0] and indexed[0].cost <= CLEAR:
            matches = indexed
    # "# ra, dec in degrees" above three cells is only a comment.
    return [] if line.is_comment and sum(matches[0].runs) != shape.width else matches


def _match_names_between_blanks(
    words: list[str], line: Line, is_adjacent: bool, shape: RowShape
) -> list[Match]:
    """Match a line such as ``Name RA Dec`` to a row such as ``HD 1234 08 52 13 +11 40 51``."""
    matches = match_header(words, shape.rows)
    # "# centre RA 132.8 Dec 11.8" far above the rows must fit them exactly to be their header.
    most_cost = ABSURD if is_adjacent else 0
    return [] if line.is_comment and matches[0].cost > most_cost else matches


def _has_positions_above_numbers(match: Match, shape: RowShape) -> bool:
    rows = (joined_cells(row, match.runs) for row in shape.rows)
    columns = dict(zip(match.names, zip(*rows, strict=False), strict=False))
    return any(
        all(any(map(is_value, columns.get(name, ()))) for name in names)
        for names in position_names(match.names)
    )


def _is_legend(line: Line, shape: RowShape) -> bool:
    """Tell a rule (``--- ---``), a row of types (``int float``) or one of units from names."""
    if RULE.fullmatch(line.text.lstrip("#")):
        return True
    cells = _words(line, shape)
    filled = [cell for cell in cells if cell]
    is_types = bool(filled) and all(map(_TYPE.fullmatch, filled))
    return is_types or _is_units(cells, shape)


def _is_units(cells: list[str], shape: RowShape) -> bool:
    """Tell a row such as ``-- deg deg mag`` by a usual unit above two columns of numbers."""
    # A lone letter is more often a name, such as the band H; but "h deg" are hours and degrees.
    units = [cell for cell in shape.above_numbers(cells) if len(cell) > 1 and usual_unit(cell)]
    has_hours = "h" in cells and "deg" in (cell.lower() for cell in cells)
    has_numbers = shape.numbers_and_words(cells)[0] > 0
    return len(units) + has_hours >= 2 and not has_numbers and not names_positions(cells)
