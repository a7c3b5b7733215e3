"""Keep one consistent result in a directory.

The pages of an inspection name clusters by id, and so mean something only beside the search that
gave those ids. Without ``overwrite``, each of the following is refused. With it::

    Writing                         What is removed
    a result over another           all of the earlier one, with a survey's maps and state
    a result beside an inspection   that inspection, if it is of another search
    an inspection beside a result   that result, if it is another search (a survey is refused)
    an inspection over another      the earlier pages, and the report unless it is kept

The files of ``compare`` and ``completeness`` do not depend on the result, and always stay.
"""

import json
import re
import zlib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import InputError, warn
from starclust._storage import layout
from starclust._storage.atomic import PathLike, Writers, write_files
from starclust._storage.locks import lock
from starclust._storage.reading import is_survey, read_table
from starclust._storage.swap import recover
from starclust._storage.version import FORMAT_TEXT, LONGEST_HEADER, is_ours

#: The entries of a cluster table's metadata that tell one search from another: its options, and
#: measures of its field. A cross-match or an inspection adds others, and leaves these as they are.
_IDENTIFYING = (
    "starclust_version",
    "method",
    "parameters",
    "catalog",
    "columns",
    "where",
    "image",
    "template",
    "n_rows",
    "n_searched",
    "footprint_size",
    "background",
    "background_scale",
    "background_density",
    "tile_stars",
    "margin",
)
_REPLACE = "Choose another directory, or replace it with --overwrite (overwrite=True in Python)."


def _search_mark(meta: Mapping[str, Any]) -> str:
    """Return eight hexadecimal digits that differ between searches."""
    text = json.dumps([meta.get(key) for key in _IDENTIFYING], sort_keys=True, default=str)
    return f"{zlib.crc32(text.encode()):08x}"


def report_generator(clusters: Table) -> str:
    """Return the ``generator`` of a report, which names the program and the search it shows."""
    return f"{FORMAT_TEXT}, search {_search_mark(clusters.meta)}"


def write_result(
    directory: PathLike,
    writers: Writers,
    clusters: Table,
    *,
    overwrite: bool,
    inputs: Collection[Path] = (),
) -> None:
    """Write the files of a single search, and any of its inspection, all or none.

    With `overwrite`, the other files of an earlier search or survey go too, and so does an
    inspection unless it is of this same search. `clusters` is the table that is written.
    """
    directory = Path(directory).expanduser()

    def stale() -> list[Path]:
        outdated = outdated_inspections(directory, clusters, overwrite)
        if not overwrite:
            return []
        if layout.INSPECTION_FILE in writers:
            outdated += layout.own_files(directory, layout.INSPECTION_NAME)
        return [*outdated, *layout.result_files(directory), *_survey_leftovers(directory)]

    write_files(directory, writers, overwrite=overwrite, inputs=inputs, stale=stale)


def write_inspection(
    directory: PathLike,
    writers: Writers,
    clusters: Table,
    result_writers: Writers,
    *,
    overwrite: bool,
    inputs: Collection[Path] = (),
    keep_report: bool = False,
) -> None:
    """Write the files of an inspection, or its report alone, all or none.

    Parameters
    ----------
    directory, writers, overwrite, inputs
        As for `write_files`. With `overwrite`, the pages of an earlier inspection are removed.
    clusters
        The cluster table of the result that was inspected.
    result_writers
        The writers of that result. They are used if the directory holds another one, which
        `overwrite` then replaces. A survey is never replaced in this way.
    keep_report
        Whether a report of this same search stays when the rest of an inspection is replaced.
    """
    directory = Path(directory).expanduser()
    recover(directory, inputs=inputs)
    if _holds_another_result(directory, clusters):
        if is_survey(directory) or not overwrite:
            remedy = "Choose another directory." if is_survey(directory) else _REPLACE
            raise InputError(
                f"{directory} holds the result of another search, which this inspection does not "
                f"describe. {remedy} To inspect that result, run 'starclust inspect {directory}'."
            )
        write_result(
            directory, {**result_writers, **writers}, clusters, overwrite=True, inputs=inputs
        )
        warn(f"{directory} held the result of another search. It now holds the one inspected.")
        return

    def stale() -> list[Path]:
        outdated = outdated_inspections(directory, clusters, overwrite)
        if overwrite and layout.INSPECTION_FILE in writers:
            earlier = layout.own_files(directory, layout.INSPECTION_NAME)
            outdated += [p for p in earlier if not (keep_report and p.name == layout.REPORT_FILE)]
        return outdated

    write_files(directory, writers, overwrite=overwrite, inputs=inputs, stale=stale)


def _holds_another_result(directory: Path, clusters: Table) -> bool:
    """Whether a directory holds a result of another search, or one that lacks some `clusters`."""
    path = directory / layout.CLUSTERS_FILE
    if not is_ours(path):
        return False
    try:
        stored = read_table(path)
    except InputError:
        return True
    if _search_mark(stored.meta) != _search_mark(clusters.meta):
        return True
    return not _outline(clusters) <= _outline(stored)


def _outline(clusters: Table) -> set[tuple[float, ...]]:
    """Return the id, number of stars and significance of each cluster."""
    columns = [np.asarray(clusters[name], float) for name in ("id", "n_stars", "significance")]
    return set(map(tuple, np.nan_to_num(np.transpose(columns)).round(3).tolist()))


def outdated_inspections(directory: Path, clusters: Table | None, overwrite: bool) -> list[Path]:
    """Return the files of inspections that cannot be shown to describe a table of clusters.

    Without `overwrite` none is returned, and `InputError` is raised if one is known to describe
    another search. With None for `clusters`, every search is another.
    """
    wanted = "" if clusters is None else _search_mark(clusters.meta)
    subfolders = [p for p in layout.entries(directory, layout.INSPECTION_FOLDER) if p.is_dir()]
    # One with a table of clusters is a result of its own, whatever the user has called it.
    subfolders = [p for p in subfolders if not is_ours(p / layout.CLUSTERS_FILE)]
    outdated = []
    for folder in [directory, *(p for p in subfolders if not p.is_symlink())]:
        for path, mark in _marks(layout.own_files(folder, layout.INSPECTION_NAME)).items():
            if mark == wanted:
                continue
            if overwrite:
                outdated.append(path)
            elif mark is not None:
                raise InputError(f"{folder} holds the inspection of another search. {_REPLACE}")
    return outdated


def _marks(files: Iterable[Path]) -> dict[Path, str | None]:
    """Return the mark of the search that each file of one inspection describes, if it is known.

    A report names its search. All else, and a report of release 8986dda, go by ``inspection.ecsv``.
    """
    paths = {path.name: path for path in files}
    mark = None
    if table := paths.get(layout.INSPECTION_FILE):
        with suppress(InputError):
            mark = _search_mark(read_table(table).meta)
    marks: dict[Path, str | None] = dict.fromkeys(paths.values(), mark)
    if report := paths.get(layout.REPORT_FILE):
        with report.open("rb") as stream:
            stated = re.search(rb'format version \d+, search (\w+)">', stream.read(LONGEST_HEADER))
        if stated:
            marks[report] = stated[1].decode()
    return marks


def _survey_leftovers(directory: Path) -> list[Path]:
    """Return the maps and the state of a survey in a directory, unless it is still running."""
    state = directory / layout.STATE
    files = []
    if (held := state / layout.SURVEY_LOCK).is_file():
        with lock(held) as is_free:
            if not is_free:
                raise InputError(f"A survey is running in {directory}. Choose another directory.")
        files.append(held)
    replacement = state / layout.NEXT
    places = {state: directory / layout.MAPS, replacement: replacement / layout.NEXT_MAPS}
    for folder, maps in places.items():
        files += layout.survey_work(folder, maps)
        files += layout.entries(folder, re.escape(layout.PUBLISHED))
    return files
