"""Tell whether a folder holds the work of this survey, or of one with another input or option."""

import hashlib
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import InputError, __version__, require
from starclust._storage import files_among, layout
from starclust._storage.reading import read_table
from starclust.survey._input.source import Source
from starclust.survey._run.job import Job, load_json

#: Kept for the record. A later version resumes the work of an earlier one.
VERSION = "the version of starclust"
#: Releases up to 8986dda recorded neither of these.
_NAME, _CONTENT = "the catalogue's name", "the catalogue's content"
#: In bytes: how much of a catalogue is read to tell it from another, in blocks of what size.
#: Chosen by judgement, to take about a second on a local disk.
_SAMPLE, _BLOCK = 2**27, 2**16


def file_digest(path: Path) -> str:
    """Return text that differs for files with different contents."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _content_digest(source: Source) -> str:
    """Return a digest of a catalogue's files: all of a small one, and a sample of a large one.

    Size and time do not tell files apart: FITS tables with equally many rows have one size, and
    unpacking an archive can give them one time.
    """
    files = sorted({path.resolve() for path in source.files if path.is_file()})
    n_blocks = max(_SAMPLE // _BLOCK // max(len(files), 1), 1)
    digests = []
    for path in files:
        size = path.stat().st_size
        if size <= n_blocks * _BLOCK:
            digests.append(file_digest(path))
            continue
        # A block from the middle of each of so many equal parts.
        starts = (np.arange(n_blocks) + 0.5) * size / n_blocks - _BLOCK / 2
        sample = hashlib.sha256()
        with path.open("rb") as stream:
            for start in starts.astype(int).tolist():
                stream.seek(start)
                sample.update(stream.read(_BLOCK))
        digests.append(sample.hexdigest())
    return _digest(" ".join(digests).encode())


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
        _NAME: source.path.name if source.path else "",
        _CONTENT: _content_digest(source),
        "method": type(job.finder).__name__,
        **{f.name: _fingerprint(getattr(job.finder, f.name)) for f in fields(job.finder)},
        "footprint": _text(footprint and _digest(bytes(footprint))),
        "template": _text(job.template and job.template.fingerprint()),
        **{name: _text(value) for name, value in options.items()},
    }


def is_certain(before: dict[str, str]) -> bool:
    """Whether earlier work is known to come from this version, and from the same file content.

    If so, and `changes` finds nothing, searching its tiles again would give the same result.
    """
    return before[VERSION] == __version__ and _CONTENT in before


def changes(before: dict[str, str], now: dict[str, str], job: Job) -> list[str]:
    """Name what differs between the survey in a job's folder, `before`, and the job itself."""
    option_defaults = {option.name: _text(option.default) for option in fields(job.finder)}
    if before.get("method") != now["method"]:
        now = {name: value for name, value in now.items() if name not in option_defaults}

    # An option that the earlier version did not have was at its default.
    assumed = option_defaults | {_CONTENT: now[_CONTENT]}
    if _NAME not in before:
        assumed[_NAME] = _earlier_name(job) or now[_NAME]
    changed = [
        name
        for name, value in now.items()
        if name != VERSION and before.get(name, assumed.get(name, "None")) != value
    ]
    if "the catalogue" in changed:
        return [name for name in changed if name not in (_NAME, _CONTENT)]
    return changed


def _earlier_name(job: Job) -> str | None:
    """Return the name of an earlier release's catalogue, if its state or its result has it."""
    if path := (load_json(job.state / "source.json") or {}).get("path"):
        return Path(path).name
    with suppress(InputError):
        meta = read_table(job.output / layout.CLUSTERS_FILE).meta
        return meta["catalog"] if "n_tiles" in meta else None
    return None
