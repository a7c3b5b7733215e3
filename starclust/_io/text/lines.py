"""Split a block of text into columns of cells.

A regular block goes to pyarrow's parser. A short file, and any block with something odd in it, is
split line by line, which can explain a fault.
"""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.dtypes import StringDType

from starclust._base import InputError, warn
from starclust._io.text.cells import BLANKS, COMMENT, Splitter, aligned_cuts, is_row
from starclust._io.text.compiled import parse_block
from starclust._io.text.layout import Layout
from starclust._vocabulary.values import is_numeric

BATCH = 10_000  # rows that are held as Python strings at one time
TAIL = 200  # rows against which the last one is checked
TAIL_BYTES = 2**18  # which hold them

#: One column of one block: numbers in a masked array, or text in a plain one.
Part: TypeAlias = Any
_Row = tuple[int, list[str]]  # the number of its line, and its cells


class Lines:
    """Splits the blocks of one table into columns, and remembers its short rows."""

    def __init__(self, layout: Layout, width: int, name: str) -> None:
        self.splitter, self.names = layout.splitter, layout.names
        self.width, self.name = width, name
        self.short: list[int] = []

    def parse(self, block: bytes, places: list[int], texts: list[int]) -> list[Part] | None:
        """Return the cells at some places in the rows, by pyarrow; None if it must be `split`."""
        if self.splitter.cuts or self.splitter.words:
            return None
        parts = parse_block(block, self.splitter.separator, self.width, places, texts)
        return None if parts is None or self._repeats_header(parts, places) else parts

    def _repeats_header(self, parts: list[Part], places: list[int]) -> bool:
        """Tell whether the header comes again among some rows, as where files were joined."""
        labels = self.names if len(self.names) == self.width else [""] * self.width
        named = [(labels[p], part) for p, part in zip(places, parts, strict=True) if labels[p]]
        # It would have made text of every column whose name is no number.
        if not named or not all(p.dtype.kind == "U" or is_numeric(label) for label, p in named):
            return False
        label, cells = named[0]
        return bool(np.any(np.strings.strip(cells.astype(str)) == label))

    def split(self, block: str, places: list[int], number: int, is_last: bool) -> list[Part]:
        """Return the cells at some places in the rows, which begin on line `number`."""
        lines, splitter = block.split("\n"), self.splitter
        try:
            return self._columns(_rows(lines, splitter, number, self.width), places, is_last)
        except InputError:
            if splitter.separator != BLANKS:
                raise
            cuts = aligned_cuts(list(filter(is_row, lines)))  # aligned cells may be empty
            if len(cuts) != self.width - 1:
                raise
        rows = _rows(lines, Splitter(BLANKS, cuts), number, self.width)
        return self._columns(rows, places, is_last)

    def report(self) -> None:
        """Warn of the rows that lacked their last cells."""
        if self.short:
            warn(
                f"{self.name} has {len(self.short):,} rows with fewer than {self.width} cells, the "
                f"first on line {self.short[0]:,}. Their last cells are taken to be blank."
            )

    def _columns(self, rows: Iterator[_Row], places: list[int], is_last: bool) -> list[Part]:
        regular = self._regular(rows, is_last)
        batches: list[Any] = [np.empty((0, self.width), dtype=StringDType())]
        while batch := list(itertools.islice(regular, BATCH)):
            batches.append(np.array(batch, dtype=StringDType()))
        return [np.concatenate([batch[:, place] for batch in batches]) for place in places]

    def _regular(self, rows: Iterator[_Row], is_last: bool) -> Iterator[list[str]]:
        """Yield rows of the header's length, and report the others."""
        width, separator = self.width, self.splitter.separator
        # Below "ra,dec,,", a row needs only two cells.
        n_nameless = len(list(itertools.takewhile(lambda name: not name, reversed(self.names))))
        n_needed = width - n_nameless
        header = " ".join(self.names).split()
        for (number, cells), following in itertools.pairwise(itertools.chain(rows, [(0, [])])):
            # With only two columns, an empty row is a star without a position, and keeps its place.
            if width > 2 and not cells[0].strip() and not "".join(cells).strip():
                continue
            if header and header[-1] in "".join(cells[-2:]) and " ".join(cells).split() == header:
                continue  # the header again, where files were joined
            ends_file = is_last and not following[0]
            if len(cells) == width:
                yield cells
            elif len(cells) < n_needed and ends_file and not self.short:
                warn(
                    f"{self.name} seems truncated: its last row, line {number:,}, has "
                    f"{len(cells)} of {width} cells and is left out."
                )
            elif separator == BLANKS or "".join(cells[width:]).strip():
                raise InputError(
                    f"line {number:,} has {len(cells)} cells where {width} are expected: "
                    f"{(separator or ' ').join(cells)[:60]!r}. Put quotes round text that holds "
                    'the separator, write an empty cell as "", or start the line with # to skip it.'
                )
            else:
                if len(cells) < n_needed:
                    self.short.append(number)
                yield (cells + [""] * width)[:width]


def _rows(lines: Sequence[str], splitter: Splitter, first: int, width: int) -> Iterator[_Row]:
    """Yield the rows, without blank lines, comments and rules."""
    number = first

    def filled() -> Iterator[str]:
        nonlocal number
        for number, line in enumerate(lines, start=first):  # noqa: B007
            if is_row(line):
                yield line + "\n"

    if splitter.separator == BLANKS:
        yield from ((number, splitter.split(line)) for line in filled())
        return
    for cells in csv.reader(filled(), delimiter=splitter.separator, skipinitialspace=True):
        # A quote that is never closed swallows the rows below it into one cell.
        if any("\n" in c and c.count(splitter.separator) >= width for c in cells):
            raise InputError(f"a quote above line {number:,} is never closed. Remove it.")
        yield number, cells


def check_last_cell(body: str, splitter: Splitter, name: str) -> None:
    """Warn if the file ends, without a newline, in a number with fewer decimals than any other.

    An example is ``11.8`` below rows that end like ``11.81425``. A file that is cut exactly between
    two rows cannot be told from a whole one.
    """
    if body.endswith("\n"):
        return
    lines = body[-TAIL_BYTES:].split("\n")[1:][-TAIL:]
    rows = [splitter.split(line) for line in lines if not COMMENT.match(line)]
    if len(rows) < TAIL // 10 or len(rows[-1]) != len(rows[-2]) or COMMENT.match(lines[-1]):
        return
    cells = [row[-1] for row in rows[1:] if row]  # the first may be the header
    *others, last = [len(re.split("[.,]|$", cell, maxsplit=1)[1]) for cell in cells]  # decimals
    # Where trailing zeros are dropped, the numbers of decimals vary, and one fewer is no surprise.
    allowance = 1 if len(set(others)) > 1 else 0
    if last < min(others, default=0) - allowance:
        warn(f"{name} seems truncated: it ends in {rows[-1][-1]!r}, in the middle of a number.")
