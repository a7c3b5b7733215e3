"""Work out the separator, the header and the first row of a plain text table.

Each way to split the lines gives a *reading* of the table. A reading earns points for rows that are
even and full of numbers (`rows`), and for a header (`header`), less the cost of matching its words
to the cells (`matching`). The reading with the most points is taken, and if another comes close,
the user is shown how a row was read.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from starclust._base import InputError, warn
from starclust._io.text.cells import BLANKS, Splitter, aligned_cuts, is_row
from starclust._io.text.header import NAME_WITH_UNIT, Header, below_header, find_header
from starclust._io.text.matching import ABSURD, CLEAR, POSSIBLE
from starclust._io.text.rows import (
    Line,
    RowShape,
    first_sure_row,
    is_value,
    joined_cells,
    row_shape,
    sample_lines,
)
from starclust._vocabulary.axes import names_positions, position_names
from starclust._vocabulary.names import listing
from starclust._vocabulary.values import split_angles

#: On a tie the earlier wins: in "1,5;2,5" the commas are decimal.
SEPARATORS = ("\t", ";", "|", ",", BLANKS)

# The points for names of positions above numbers, which outweigh all others together, and for any
# header. They were chosen by judgement, on the scale of the costs in `matching`.
_FOR_POSITIONS, _FOR_HEADER = 10.0, 2.5

_REMEDY = "Give each column one name, or put commas between the columns."


class Layout(NamedTuple):
    """How to read the rows of a text table.

    Attributes
    ----------
    splitter
        How a line is split into cells.
    names, units
        Those of the columns; there may be no units.
    first_line
        The index of the line on which the rows begin.
    runs
        The number of cells under each name, unless it is always one.
    """

    splitter: Splitter
    names: Sequence[str]
    first_line: int
    units: Sequence[str] = ()
    runs: Sequence[int] = ()


class _Reading(NamedTuple):
    score: float
    layout: Layout
    shape: RowShape
    header: Header | None = None

    def example(self) -> list[tuple[str, str]]:
        """Return one row as pairs of a name and its cell."""
        cells = joined_cells(self.shape.rows[-1], self.layout.runs)
        return list(zip(self.layout.names, cells, strict=False))

    def example_position(self) -> list[str] | None:
        """Return the words of that row which are taken for its position."""
        cells = dict(self.example())
        names = next(position_names(list(cells)), None)
        return None if names is None else " ".join(cells[name] for name in names).split()


def find_layout(text: str, name: str) -> Layout:
    """Find the layout from the first lines of a table; `name` is for warnings."""
    lines = list(sample_lines(text))
    readings = list(filter(None, (_reading(lines, Splitter(mark)) for mark in SEPARATORS)))
    if not readings:
        return _layout_without_numbers(lines)
    if not readings[-1].shape.has_separator:
        splitters = dict.fromkeys(_splitters_for_blanks(text, lines, readings[-1]))
        readings += filter(None, (_reading(lines, splitter) for splitter in splitters))

    best, *others = sorted(readings, key=lambda reading: -reading.score)
    if best.header is not None:
        if best.header.matches[0].cost >= ABSURD:
            raise InputError(
                f"the names on line {lines[best.header.place].number + 1:,} do not fit the "
                f"{best.shape.width} cells in the rows below. {_REMEDY}"
            )
        if _is_doubtful(best, best.header, others):
            cells = listing(f"{label or 'no name'} = {cell}" for label, cell in best.example())
            warn(
                f"The header of {name} can be matched to its rows in more than one way. It is read "
                f"so that a row has {cells}. If that is wrong: {_REMEDY.lower()}"
            )
    return best.layout


def _reading(lines: list[Line], splitter: Splitter) -> _Reading | None:
    """Return the best header and layout for one way to split, unless that yields no numbers."""
    shape = row_shape(lines, splitter)
    if shape is None:
        return None
    first = first_sure_row(lines, shape)
    header = find_header(lines[:first], shape)

    if header is None:
        while first and _is_row_with_gaps(lines[first - 1], shape):
            first -= 1
        names = [f"col{n + 1}" for n in range(shape.width)]
        return _Reading(shape.score, Layout(splitter, names, lines[first].number), shape)

    match = header.matches[0]
    first_line, units = below_header(lines[header.place + 1 : first + 1], match, shape)
    runs = match.runs if max(match.runs) > 1 else ()
    score = shape.score + _FOR_POSITIONS * header.names_positions + _FOR_HEADER
    score -= min(match.cost, ABSURD)
    if sum(match.runs) != shape.width:  # "ra,dec,mag" above "1.5,2.5"
        score -= POSSIBLE
    return _Reading(score, Layout(splitter, match.names, first_line, units, runs), shape, header)


def _is_row_with_gaps(line: Line, shape: RowShape) -> bool:
    """Tell a line such as ``M67,,nan``, which has too few numbers to be surely a row."""
    cells = shape.splitter.split(line.text)
    has_words_for_numbers = shape.numbers_and_words(cells)[1] > 0
    is_full = len(cells) == shape.width and all(cells[:1])
    return is_full and not has_words_for_numbers and not line.is_comment


def _splitters_for_blanks(text: str, lines: list[Line], plain: _Reading) -> Iterator[Splitter]:
    """Yield the ways to split that allow for empty cells, and for blanks within a cell.

    `plain` is the reading that splits at every blank.
    """
    first_line = plain.layout.first_line

    # A rule just above the rows shows where the columns begin:
    #     ------- ----- -----
    #     HD 1234 132.8  11.8
    above = [line.text for line in lines if line.number < first_line]
    if above and re.fullmatch(r" *[-=]+( +[-=]+)+ *", above[-1]):
        starts = [dashes.start() for dashes in re.finditer(r"\S+", above[-1])]
        yield Splitter(BLANKS, cuts=tuple(starts[1:]))

    # Rows of different lengths may have names of one word or more, in their first column of text:
    #     Sirius 101.3 -16.7
    #     Eta Car 161.3 -59.7
    sampled = [line.text for line in lines if line.number >= first_line and is_row(line.text)]
    rows = [plain.layout.splitter.split(row) for row in sampled[:-1]]  # the last may break off
    if len({len(cells) for cells in rows}) > 1:
        shortest = min(rows, key=len)
        column = next((k for k, cell in enumerate(shortest) if not is_value(cell)), None)
        if column is not None:
            yield Splitter(BLANKS, words=(column, len(shortest) - column - 1))
    elif plain.header is None or not plain.header.matches[0].cost:
        return  # the rows are even, and fit their header: nothing is left to explain

    # Or the columns are aligned, and some cells empty. A column that is empty throughout shows only
    # by its name, so the header is tried with the rows first.
    #     ra     dec   rv    mag
    #     132.8  11.8        12.3
    all_rows = list(filter(is_row, text.split("\n")[first_line:]))
    if plain.header is not None:
        header = lines[plain.header.place].text.replace("#", " ")
        cuts = aligned_cuts([header, *all_rows])
        if cuts and len(cuts) + 1 == len(NAME_WITH_UNIT.findall(header)):
            yield Splitter(BLANKS, cuts)
    if cuts := aligned_cuts(all_rows):
        yield Splitter(BLANKS, cuts)


def _is_doubtful(best: _Reading, header: Header, others: list[_Reading]) -> bool:
    """Tell whether the header fits badly, in two ways, or as well under another splitter."""
    match, *next_best = header.matches
    if match.cost > CLEAR or any(other.cost - match.cost < CLEAR for other in next_best):
        return True
    if best.shape.has_separator:  # in "1.5, 2.5" the blanks are only padding
        others = [other for other in others if other.shape.has_separator]
    close = [other for other in others if other.score > best.score - CLEAR]
    return any(other.example_position() not in (None, best.example_position()) for other in close)


def _layout_without_numbers(lines: list[Line]) -> Layout:
    """Take the first line as the header of a table that has no rows, or only text."""
    if rows := [line for line in lines if is_row(line.text)]:
        first, last = rows[0], rows[-1]
        separator = max(SEPARATORS[:-1], key=first.text.count)
        splitter = Splitter(separator if separator in first.text else BLANKS)
        names = splitter.split(first.text)
        # The line "name" above "J08521315+1140515" is a header too.
        ends_in_angles = any(map(split_angles, splitter.split(last.text)))
        is_above_angles = ends_in_angles and not any(map(split_angles, names))
        if names_positions(names) or is_above_angles:
            return Layout(splitter, names, first.number + 1)
    raise InputError(
        "it holds no rows with two or more numbers. Give a table with a row for each star, and "
        "columns separated by commas, semicolons, tabs, bars or blanks."
    )
