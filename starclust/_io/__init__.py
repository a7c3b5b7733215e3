"""From bytes to tables. What the columns mean is left to `starclust._catalog`."""

from starclust._io.arrow import from_arrow
from starclust._io.files import read_table, stream_table

__all__ = ["from_arrow", "read_table", "stream_table"]
