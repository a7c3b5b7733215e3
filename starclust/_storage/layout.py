"""The names of the files in an output directory, and which of them starclust wrote.

A directory holds one result, of a single search or of a survey, and perhaps an inspection of it.
"""

import re
from pathlib import Path

from starclust._storage.version import is_ours

CLUSTERS_FILE = "clusters.ecsv"
#: Every file that a single search may write.
SEARCH_FILES = (
    CLUSTERS_FILE,
    "members.fits",
    "clusters.reg",
    "cores.reg",
    "density.fits",
    "overview.png",
    "stars.fits",
    "cutoff.png",
    "density_on_image.fits",
)
#: The files of a finished survey, beside its two folders.
SURVEY_FILES = (
    CLUSTERS_FILE,
    "members.fits",
    "clusters.reg",
    "tiles.ecsv",
    "density_healpix.fits",
    "overview.png",
)
INSPECTION_FILE, REPORT_FILE = "inspection.ecsv", "report.html"
#: Every file that an inspection may write, as a regular expression.
INSPECTION_NAME = (
    r"inspection\.ecsv|subclusters\.ecsv|membership\.fits|report\.html|cluster_\d+\.png"
)
#: When several clusters of a survey are inspected, each gets a folder of this name.
INSPECTION_FOLDER = r"cluster_\d+"

#: A survey's folders: that of the tiles' maps, and that of everything that is needed to resume.
MAPS, STATE = "tiles", ".survey"
#: Within the state: the records of finished tiles, the sorted stars, and the state and the maps of
#: a survey that is to replace this one.
RECORDS, STARS, NEXT, NEXT_MAPS = "tiles", "stars", "next", "maps"
#: The file in the state that a running survey holds locked.
SURVEY_LOCK = "lock"
#: The files in the state that describe a survey. The last says that the others are all there.
DESCRIPTION = ("plan.json", "source.json", "job.json")
#: The digests of the `SURVEY_FILES` that a survey wrote, to tell them from others of those names.
PUBLISHED = "published.json"

#: Regular expressions. A tile is named by any pass, its order and its cell, as in "p5-1-22".
TILE_NAME = r"(?:p\d-)?(?:1[0-4]|[1-9])-(?:0|[1-9]\d*)"
MAP_NAME = rf"({TILE_NAME})(-\d+)?\.fits"
RECORD_NAME = rf"{TILE_NAME}\.npz"
STARS_NAME = r"\d+\.([\w.]+\.)?(json|npy)"

#: The folders below an output directory in which starclust has files, as a regular expression.
SUBFOLDER = (
    rf"{MAPS}|{INSPECTION_FOLDER}|{re.escape(STATE)}(/{NEXT})?(/({RECORDS}|{STARS}|{NEXT_MAPS}))?"
)


def entries(directory: Path, pattern: str) -> list[Path]:
    """Return what in a directory, if there is one, has a name that matches a regular expression."""
    try:
        return sorted(path for path in directory.iterdir() if re.fullmatch(pattern, path.name))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []


def own_files(directory: Path, pattern: str) -> list[Path]:
    """Return the files whose names match a regular expression and that bear starclust's mark."""
    return [path for path in entries(directory, pattern) if is_ours(path)]


def result_files(directory: Path) -> list[Path]:
    """Return the files of a search or a survey that starclust wrote directly in a directory."""
    return own_files(directory, "|".join(map(re.escape, SEARCH_FILES + SURVEY_FILES)))


def survey_work(state: Path, maps: Path) -> list[Path]:
    """Return a survey's maps and the files of its state, with ``job.json`` last."""
    work = [
        *own_files(maps, MAP_NAME),
        *entries(state / RECORDS, RECORD_NAME),
        *entries(state / STARS, STARS_NAME),
        *(state / name for name in DESCRIPTION),
    ]
    return [path for path in work if path.is_file() and not path.is_symlink()]
