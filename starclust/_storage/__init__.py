"""Results as files, and back.

`tables`, `members`, `columns`, `maps`, `stars` and `ds9` are the formats, and `reading` loads them.
`atomic` writes a set of files whole by way of `swap`, and `folder` decides what that set replaces,
among the names in `layout`.
"""

from starclust._storage.atomic import PathLike, Writers, check_writable, write_files
from starclust._storage.ds9 import ds9_text, rings, to_regions, write_ds9
from starclust._storage.folder import report_generator, write_inspection, write_result
from starclust._storage.inputs import files_among, protecting
from starclust._storage.maps import ds9_grid, published_maps, write_maps
from starclust._storage.members import write_members
from starclust._storage.reading import is_survey, read_findings
from starclust._storage.stars import STARS_FILE, write_stars
from starclust._storage.tables import write_ecsv
from starclust._storage.version import FORMAT_TEXT

__all__ = [
    "FORMAT_TEXT",
    "STARS_FILE",
    "PathLike",
    "Writers",
    "check_writable",
    "ds9_grid",
    "ds9_text",
    "files_among",
    "is_survey",
    "protecting",
    "published_maps",
    "read_findings",
    "report_generator",
    "rings",
    "to_regions",
    "write_ds9",
    "write_ecsv",
    "write_files",
    "write_inspection",
    "write_maps",
    "write_members",
    "write_result",
    "write_stars",
]
