"""Read the catalogue of a stored result again.

The files of a result hold the position of every star, but the other columns of members only. To
compare a cluster with its field, an inspection needs those of the field stars too.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from starclust._base import InputError, quietly, warn
from starclust._catalog import as_table
from starclust._results import Findings
from starclust._search.result import Result
from starclust._storage import PathLike, files_among
from starclust._vocabulary.frames import with_coordinate_motions
from starclust._vocabulary.values import unmask


def with_catalog(result: Result, directory: Path, catalog: PathLike | None = None) -> Result:
    """Return the result that was read from a directory, with every column of every star.

    The catalogue is the one given, which must be the one that was searched. Otherwise it is looked
    for at its recorded path, beside the directory, and in the working directory. If it is in none
    of them, the result is returned as it is, with a warning.
    """
    findings, meta = result._findings, result.clusters.meta
    if "image" in meta:  # all the stars of an image are stored
        if catalog is not None:
            raise InputError("The stars of an image are stored with it. Leave out --catalog.")
        return result
    if catalog is not None:
        return _joined(findings, Path(catalog).expanduser())

    recorded, name = meta.get("source", {}).get("path"), meta.get("catalog")
    places = [Path(recorded)] if recorded else []
    places += [directory.absolute().parent / name, Path(name).absolute()] if name else []
    problem = "The search was made on a table in memory."
    if name:
        problem = f"The file {recorded or name} was not found."
    for path in filter(Path.is_file, dict.fromkeys(places)):
        try:
            return _joined(findings, path)
        except InputError as error:
            problem = str(error)
    warn(
        f"{directory} is inspected without its catalogue, so only the positions of the field stars "
        f"are known. {problem} Name the catalogue that was searched with --catalog."
    )
    return result


def _joined(findings: Findings, path: Path) -> Result:
    """Return a result with the table in a file, or raise `InputError` if that is another one."""
    with quietly():  # the search has remarked on this file
        table, _ = as_table(path, findings.clusters.meta.get("source", {}).get("hdu"))
        table = with_coordinate_motions(table)
    if difference := _difference(findings, table):
        raise InputError(f"{path} is not the catalogue that was searched: {difference}.")
    return Result(replace(findings, table=table, inputs=findings.inputs | files_among(path)))


def _difference(findings: Findings, table: Table) -> str:
    """Say how a table differs from the stored one in its length or in its members' numbers."""
    stored = findings.table
    if len(table) != len(stored):
        return f"it has {len(table):,} rows, and not {len(stored):,}"
    if absent := [name for name in findings.clusters.meta["columns"] if name not in table.colnames]:
        return f"it has no column {absent[0]}"
    members = np.flatnonzero(findings.labels)
    for name in [name for name in stored.colnames if name in table.colnames]:
        old, was_missing = unmask(stored[name][members])
        new, _ = unmask(table[name][members])
        are_numbers = {old.dtype.kind, new.dtype.kind} <= set("iuf") and old.shape == new.shape
        if are_numbers and not np.array_equal(old[~was_missing], new[~was_missing], equal_nan=True):
            return f"the members have other values in the column {name}"
    return ""
