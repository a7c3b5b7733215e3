"""What the first lines of a plain text table look like when they are split in one way."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from starclust._io.text.cells import BLANKS, COMMENT, DECIMAL, Splitter, is_row
from starclust._io.text.matching import ABSURD, USUAL
from starclust._vocabulary.axes import names_positions
from starclust._vocabulary.values import is_null, is_numeric, split_angles

#: This many lines are sampled, not counting comments. A title may take up to half of them.
SAMPLE_LINES = 200
#: This many at the end of the sample are surely rows, and tell which columns hold numbers.
SURE_ROWS = 30

# The points that a way to split earns if all rows get the same number of cells, and if all digits
# end up in numbers. They were chosen by judgement, on the scale of the costs in `matching`. Numbers
# count for less, since a list in one cell, as in "1.2,3.4,5.6;M 67", inflates them.
_FOR_EVEN_ROWS, _FOR_NUMBERS = 4.0, 2.0


class Line(NamedTuple):
    """A line that is not blank, with its index in the file."""

    number: int
    text: str
    is_comment: bool


class RowShape(NamedTuple):
    """The rows under one splitter.

    Attributes
    ----------
    splitter
        How they were split.
    width
        The commonest number of cells.
    numeric
        The indices of the columns that hold mostly numbers.
    rows
        The cells of some typical rows of that width.
    score
        How much they look like a table; higher is better.
    """

    splitter: Splitter
    width: int
    numeric: list[int]
    rows: list[list[str]]
    score: float

    @property
    def has_separator(self) -> bool:
        """Whether cells end at a mark such as a comma, which leaves no doubt where they do."""
        return self.splitter.separator != BLANKS

    def above_numbers(self, cells: list[str]) -> list[str]:
        """Return the cells that a line has where the rows have numbers."""
        return [cells[k] for k in self.numeric if k < len(cells)]

    def numbers_and_words(self, cells: list[str]) -> tuple[int, int]:
        """Count the numbers and the words among those cells; blanks are neither."""
        filled = [cell for cell in self.above_numbers(cells) if not is_null(cell)]
        n_numbers = sum(map(is_value, filled))
        return n_numbers, len(filled) - n_numbers


def sample_lines(text: str) -> Iterator[Line]:
    """Yield the lines that are not blank, up to `SAMPLE_LINES` that are not comments."""
    count = 0
    for number, line in enumerate(text.split("\n")):
        if line.strip():
            is_comment = bool(COMMENT.match(line))
            yield Line(number, line, is_comment)
            count += not is_comment
            if count == SAMPLE_LINES:
                return


def is_value(cell: str) -> bool:
    """Tell ``12.3``, ``08:52:13`` and ``08 52 13 +11 40 51`` from names, such as ``J0852+1140``."""
    if is_numeric(cell):
        return True
    return len(cell) < 60 and not cell[:1].isalpha() and split_angles(cell) is not None


def row_shape(lines: list[Line], splitter: Splitter) -> RowShape | None:
    """Describe the last rows under a splitter; None if none has two cells and a number."""
    texts = [line.text for line in lines if is_row(line.text)][-SURE_ROWS:]
    rows = []  # the cells of each, and which of them are numbers
    for cells in map(splitter.split, texts):
        numbers = [k for k, cell in enumerate(cells) if is_value(cell)]
        if len(cells) > 1 and numbers:
            rows.append((cells, numbers))
    if not rows:
        return None

    widths = Counter(len(cells) for cells, _ in rows)
    width = max(widths, key=lambda n: (widths[n], n))

    n_numbers, n_words = Counter[int](), Counter[int]()
    for cells, numbers in rows:
        n_numbers.update(numbers)
        n_words.update(k for k, cell in enumerate(cells) if k not in numbers and not is_null(cell))
    numeric = [k for k in sorted(n_numbers) if n_numbers[k] > n_words[k]]

    # In a short file the header is among these lines, and may have a number: "ra dec 3.6 4.5".
    of_width = [(cells, numbers) for cells, numbers in rows if len(cells) == width]
    typical = [cells for cells, numbers in of_width if 2 * len(numbers) > len(numeric) - 2]
    typical = typical or [cells for cells, _ in of_width]

    digits_in_numbers = sum(_digits(cells[k]) for cells, numbers in rows for k in numbers)
    score = _FOR_NUMBERS * digits_in_numbers / max(_digits("".join(texts)), 1)
    score += _FOR_EVEN_ROWS * widths[width] / len(texts)
    if splitter.cuts or splitter.words:
        # These can force any line into shape, so they must not have mixed up the columns.
        score -= USUAL / 2 + ABSURD * any(map(_is_mixed_up, zip(*typical, strict=True)))
    if splitter.separator != BLANKS:
        score += USUAL  # "1.5, 2.5" splits at blanks too, but is meant to at the comma
    return RowShape(splitter, width, numeric, typical, score)


def _digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def _is_mixed_up(column: Sequence[str]) -> bool:
    """Tell a column with two measurements in a cell, or with measurements beside words.

    ``12.3 0.02`` is of the first kind, but not the angle ``08 52 13.1``. ``12.3`` above ``HD 1234``
    is of the second.
    """
    cells = [cell.split() for cell in column if not is_null(cell)]
    is_crowded = any(DECIMAL.fullmatch(word) for words in cells for word in words[:-1])
    has_decimals = any(DECIMAL.fullmatch(word) for words in cells for word in words)
    has_words = not all(is_numeric(" ".join(words)) for words in cells)
    return is_crowded or (has_decimals and has_words)


def first_sure_row(lines: list[Line], shape: RowShape) -> int:
    """Return the index among `lines` of the first that can be nothing but a row."""
    cells = [shape.splitter.split(line.text) for line in lines]
    uncommented = [k for k, line in enumerate(lines) if not line.is_comment]

    def is_mostly_numbers(k: int) -> bool:
        n_numbers, n_words = shape.numbers_and_words(cells[k])
        return n_numbers >= min(2, len(shape.numeric)) and n_numbers > n_words

    def like_rows(after: int = -1) -> Iterator[int]:
        """Yield the lines that look like rows, and then the last line in any case."""
        early = uncommented[: SAMPLE_LINES - SURE_ROWS // 2]
        yield from (k for k in early if k > after and is_mostly_numbers(k))
        yield uncommented[-1]

    # Two kinds of line only look like rows. So the rows begin below any names of positions.
    #     Field 3 2021 05 17           a title with numbers, above the header
    #     ra dec 3.6 4.5 5.8           a header with numbers for names
    first_full = next((k for k in like_rows() if len(cells[k]) == shape.width), uncommented[-1])
    for k in reversed([k for k in uncommented if k <= first_full]):
        if names_positions(cells[k] if k < first_full else shape.above_numbers(cells[k])):
            return next(like_rows(after=k))
    return next(like_rows())


def joined_cells(cells: list[str], runs: Sequence[int]) -> list[str]:
    """Join the cells that share a name: runs of 3 and 1 give ``08 52 13`` and one more cell."""
    rest = iter(cells)
    return [" ".join(next(rest, "") for _ in range(run)) for run in runs] or cells
