"""A catalogue once its format, column names and units are settled."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, Ints


@dataclass(frozen=True)
class Catalog:
    """The input table and the positions of its usable rows.

    Attributes
    ----------
    table
        Every input row and column, in input order.
    rows
        Ascending indices into `table` of the rows that are selected and have a position.
    positions
        One float64 row for each of `rows`: ICRS right ascension and declination in degrees on
        the sky, otherwise x, y and perhaps z as they stand in the table.
    on_sky
        Whether `positions` are celestial.
    unit
        The unit of `positions`; dimensionless for plain numbers.
    columns
        Names of the columns that gave the positions.
    one_based
        Whether `positions` are image pixels that count from 1, as SExtractor and DAOPHOT do.
    name
        The name of the file, or an empty string for a table in memory.
    repeated
        Whether the table is known to list a star once for each time it was detected.
    input_rows
        If `table` is a part of the input, the row there of each of its own.
    read_as
        The units and the frame in which `columns` were read, such as "hourangle, deg; fk5".
    n_selected
        The number of rows that ``where`` selected, if it was given.
    """

    table: Table
    rows: Ints
    positions: Floats
    on_sky: bool
    unit: u.UnitBase
    columns: tuple[str, ...]
    one_based: bool = False
    name: str = ""
    repeated: bool = False
    input_rows: Ints | None = None
    read_as: str = ""
    n_selected: int | None = None

    @property
    def row_positions(self) -> Floats:
        """The ICRS position of every row of `table`; NaN if it has none, or is not in `rows`."""
        positions = np.full((len(self.table), 2), np.nan)
        if self.on_sky:
            positions[self.rows] = self.positions
        return positions
