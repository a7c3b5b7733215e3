"""What the columns of a table mean: positions, motions and magnitudes; and row selection."""

from starclust._catalog.load import as_table, count_dimensions, load_catalog
from starclust._catalog.model import Catalog
from starclust._catalog.positions.pixels import read_image_header
from starclust._catalog.where import select_rows, where_columns

__all__ = [
    "Catalog",
    "as_table",
    "count_dimensions",
    "load_catalog",
    "read_image_header",
    "select_rows",
    "where_columns",
]
