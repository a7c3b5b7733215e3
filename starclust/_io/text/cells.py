"""Split the lines of a plain text table into cells."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLANKS = ""  # as a separator: any run of blanks and tabs

# A line that begins with #, but not with a spreadsheet's error such as #N/A, which is a cell.
COMMENT = re.compile(r"[ \t]*#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
# A line such as "-----+-----" or "=== ===", or the fence of a block of code in Markdown.
RULE = re.compile(r"[-=+|:;,\s]*(---|===)[-=+|:;,\s]*|```\w*\s*")
DECIMAL = re.compile(r"[+-]?\d*[.,]\d+([eE][+-]?\d+)?")

# One cell between blanks: "HD 1234", 'HD 1234' or HD1234.
_BLANK_SEPARATED = re.compile(r'"((?:[^"]|"")*)"(?!\S)|\'([^\']*)\'(?!\S)|(\S+)')
_LINES_AT_ONCE = 500


class Splitter(NamedTuple):
    """One way to split lines.

    Attributes
    ----------
    separator
        One character, or `BLANKS`.
    cuts
        In a table that is aligned with blanks, where on a line the columns after the first begin.
    words
        Between blanks, the index of a column whose text has any number of words, and the number
        of columns after it. For ``Eta Car 161.3 -59.7`` that is (0, 2).
    """

    separator: str
    cuts: tuple[int, ...] = ()
    words: tuple[int, int] | None = None

    def split(self, line: str) -> list[str]:
        """Return the stripped cells of one line, minding quotes."""
        if self.separator != BLANKS:  # Python's csv module allows 131,072 characters in a cell
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])
            return [cell.strip() for cell in cells]
        if self.cuts:
            if any(
                line[cut - 1 : cut].strip() and line[cut : cut + 1].strip() for cut in self.cuts
            ):
                return [line.strip()]  # it does not keep to the columns
            return [line[a:b].strip() for a, b in itertools.pairwise([0, *self.cuts, None])]
        if '"' in line or "'" in line:
            cells = [a.replace('""', '"') or b or c for a, b, c in _BLANK_SEPARATED.findall(line)]
        else:
            cells = line.split()
        if self.words:
            start, stop = self.words[0], len(cells) - self.words[1]
            if stop > start + 1 and not any(map(DECIMAL.fullmatch, cells[start:stop])):
                cells[start:stop] = [" ".join(cells[start:stop])]
        return cells


def is_row(line: str) -> bool:
    """Tell a line that holds cells from a blank line, a comment and a rule."""
    return bool(line.strip()) and not COMMENT.match(line) and not RULE.fullmatch(line)


def aligned_cuts(lines: Sequence[str]) -> tuple[int, ...]:
    """Return the middle of each gap that runs through all the lines."""
    used = np.zeros(max(map(len, lines), default=0) + 1, dtype=bool)
    for start in range(0, len(lines), _LINES_AT_ONCE):
        some = np.array(lines[start : start + _LINES_AT_ONCE])
        codes = some.view(np.uint32).reshape(len(some), -1)
        used[: codes.shape[1]] |= codes.max(axis=0) > ord(" ")
    edges = np.flatnonzero(np.diff(used, prepend=False))  # the start and the end of each column
    gap_starts, gap_ends = edges[1:-1:2], edges[2::2]
    return tuple(((gap_starts + gap_ends + 1) // 2).tolist())
