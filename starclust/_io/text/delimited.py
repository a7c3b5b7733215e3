"""Read the rows of a plain text table whose layout is known, a block at a time."""

import functools
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from starclust._base import Ints, quietly
from starclust._io.text.blocks import Text
from starclust._io.text.column_parts import ColumnParts
from starclust._io.text.compiled import count_lines
from starclust._io.text.layout import Layout
from starclust._io.text.lines import TAIL_BYTES, Lines, Part, check_last_cell
from starclust._parallel.threads import map_ahead
from starclust._vocabulary.values import parse_numbers

#: So many threads parse blocks as fast as one can read and store them.
_PARSERS = 4


@dataclass(frozen=True)
class Delimited:
    """The rows of a text.

    Attributes
    ----------
    text, layout
        What to read, and how.
    name
        The name of the file, for warnings.
    meta
        The metadata of the table.
    declared
        Empty columns, by name, with the description that the file gives of them.
    is_typed
        Whether their types are declared as well.
    """

    text: Text
    layout: Layout
    name: str
    meta: dict[str, Any] = field(default_factory=dict)
    declared: dict[str, Column] = field(default_factory=dict)
    is_typed: bool = False

    @functools.cached_property
    def names(self) -> list[str]:
        """The names of the columns; the nameless go by their place, and repeats are numbered."""
        found: dict[str, None] = {}
        for place, name in enumerate(self.layout.names, start=1):
            name = name if self.is_typed else " ".join(name.split()) or f"col{place}"
            options = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
            found[next(option for option in options if option not in found)] = None
        return list(found)

    def read(self, names: list[str] | None = None, rows: Ints | None = None) -> Table:
        """Return the named columns of some rows, which ascend; by default all of either."""
        wanted = self._wanted(names)
        gathered = self._collect(wanted, (), rows)
        # A column may be numbers in one block and text in another: 1234, and later HD 5678.
        if mixed := [index for index in wanted if gathered[index].is_mixed]:
            with quietly():  # the warnings have been given
                gathered |= self._collect(mixed, mixed, rows)
        table = self._table(gathered)
        # Separators at the edges of a row, as in "|1.5|2.5|", make columns with no name or value.
        for label, name in zip(self.layout.names, self.names, strict=True):
            is_spare = names is None and rows is None and re.fullmatch(r"(col\d+)?", label)
            if is_spare and not self.is_typed and np.all(getattr(table[name], "mask", False)):
                table.remove_column(name)
        return table

    def chunks(self, names: list[str] | None = None) -> Iterator[Table]:
        """Yield the named columns, a block of rows at a time."""
        wanted = self._wanted(names)
        for parts in self._parts(wanted, ()):
            gathered = {index: ColumnParts() for index in wanted}
            for column, part in zip(gathered.values(), parts, strict=True):
                column.add(part)
            yield self._table(gathered)

    def sample(self) -> Table:
        """Return the first rows."""
        with quietly():  # the warnings come again with all rows
            first = next(self.chunks(), None)
        return self.read() if first is None else first

    def _wanted(self, names: list[str] | None) -> list[int]:
        return [i for i, name in enumerate(self.names) if names is None or name in names] or [0]

    def _collect(
        self, wanted: list[int], as_text: Collection[int], rows: Ints | None
    ) -> dict[int, ColumnParts]:
        """Gather some rows of the wanted columns, by their indices, from every block."""
        gathered = {index: ColumnParts() for index in wanted}
        start = 0
        for parts in self._parts(wanted, as_text):
            stop = start + len(parts[0])
            kept = None if rows is None else rows[(rows >= start) & (rows < stop)] - start
            for column, part in zip(gathered.values(), parts, strict=True):
                column.add(part if kept is None else part[kept])
            start = stop
            if self.is_typed and rows is not None and start > rows.max(initial=-1):
                break  # the rest can change no type
        return gathered

    def _table(self, gathered: dict[int, ColumnParts]) -> Table:
        """Join and describe the columns, letting go of the parts of each as it is done."""
        columns = {}
        for index in list(gathered):
            name, declared = self.names[index], self.declared.get(self.names[index])
            dtype = self.declared[name].dtype if self.is_typed else None
            column = gathered.pop(index).column(dtype)
            unit = self.layout.units[index] if index < len(self.layout.units) else ""
            unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip('"')  # (deg), [deg] or "h:m:s"
            if unit.strip("-"):
                column.unit = u.Unit(unit, parse_strict="silent")
            if declared is not None:
                column.unit = column.unit or declared.unit
                column.description, column.meta = declared.description, declared.meta.copy()
            columns[name] = column
        return Table(columns, meta=self.meta.copy(), copy=False)

    def _parts(self, wanted: list[int], as_text: Collection[int]) -> Iterator[list[Part]]:
        """Yield the wanted columns of each block."""
        layout = self.layout
        if self.is_typed:
            declared_text = (i for i in wanted if self.declared[self.names[i]].dtype.kind == "U")
            as_text = {*as_text, *declared_text}

        # A column may take several cells of a row, as "RA" takes "08 52 13.1". Those stay text.
        edges = np.cumsum([0, *(layout.runs or [1] * len(layout.names))]).tolist()
        places_of = {index: range(edges[index], edges[index + 1]) for index in wanted}
        places = [place for own in places_of.values() for place in own]
        text_columns = [i for i in wanted if i in as_text or len(places_of[i]) > 1]
        text_places = [place for index in text_columns for place in places_of[index]]

        lines = Lines(layout, edges[-1], self.name)

        def parse(pair: tuple[bytes, bytes]) -> tuple[bytes, bool, list[Part] | None]:
            """Return a block, whether it is the last, and its cells if pyarrow can tell them."""
            block, following = pair
            cells = None if self.text.is_short else lines.parse(block, places, text_places)
            return block, not following, cells

        blocks = itertools.chain(self.text.blocks(layout.first_line), [b""])
        line_number, tail = layout.first_line + 1, b""
        for block, is_last, cells in map_ahead(parse, itertools.pairwise(blocks), _PARSERS):
            if cells is None:
                cells = lines.split(block.decode(), places, line_number, is_last)
            line_number += count_lines(block)
            tail = tail[-TAIL_BYTES:] + block[-TAIL_BYTES:]

            cells_at = dict(zip(places, cells, strict=True))
            parts = []
            for index in wanted:
                part = functools.reduce(_beside, [cells_at[place] for place in places_of[index]])
                parts.append(part if index in as_text else _typed(part))
            yield parts
        lines.report()
        check_last_cell(tail.decode(errors="replace"), layout.splitter, self.name)


def _beside(left: Part, right: Part) -> Part:
    return left + " " + right


def _typed(part: Part) -> Part:
    """Convert text to numbers, unless it has commas: only the whole column tells what 1,234 is."""
    if np.ma.isMaskedArray(part):
        return part
    numbers = parse_numbers(part)
    if numbers is None or np.any(np.strings.find(part, ",") >= 0):
        return part
    return np.ma.MaskedArray(numbers.data)
