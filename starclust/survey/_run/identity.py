"""Tell whether a folder holds the work of this survey, or of one with another input or option."""

import hashlib
from dataclasses import fields
from pathlib import Path
from typing import Any

from astropy.table import Table

from starclust._base import __version__, require
from starclust._storage import files_among
from starclust.survey._input.source import Source
from starclust.survey._run.job import Job

#: Kept for the record. A later version resumes the work of an earlier one.
VERSION = "the version of starclust"


def file_digest(path: Path) -> str:
    """Return text that differs for files with different contents."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _text(value: Any) -> str:
    return str(list(value) if isinstance(value, tuple) else value)


def _fingerprint(value: Any) -> str:
    """Return an option as text, or a digest if it is a table or names a file."""
    if isinstance(value, Table):
        return require("dask.base", "survey").tokenize(value)
    return " ".join(sorted({*map(file_digest, files_among(value))})) or _text(value)


def identify(job: Job, source: Source) -> dict[str, str]:
    """Return everything that the result depends on, under the names that the user knows."""
    footprint = job.selection.footprint
    options = {**job.selection.reading, "hdu": source.hdu, "where": job.selection.where}
    for name in ("background", "background_scale", "merge_radius", "tile_stars", "margin"):
        options[name] = getattr(job, name)
    return {
        VERSION: __version__,
        "the catalogue": _digest(repr(source.signature).encode()),
        "method": type(job.finder).__name__,
        **{f.name: _fingerprint(getattr(job.finder, f.name)) for f in fields(job.finder)},
        "footprint": _text(footprint and _digest(bytes(footprint))),
        "template": _text(job.template and job.template.fingerprint()),
        **{name: _text(value) for name, value in options.items()},
    }


def changes(before: dict[str, str], now: dict[str, str], job: Job) -> list[str]:
    """Name what differs. An option that the earlier version did not have was at its default."""
    defaults = {option.name: _text(option.default) for option in fields(job.finder)}
    if before.get("method") != now["method"]:
        now = {name: value for name, value in now.items() if name not in defaults}
    return [
        name
        for name, value in now.items()
        if name != VERSION and before.get(name, defaults.get(name, "None")) != value
    ]
