"""The files that a piece of work was read from, which writing must never replace or remove.

A file is recognised under any of its names, symbolic and hard links included.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

_command_inputs: ContextVar[frozenset[Path]] = ContextVar("inputs", default=frozenset())


def files_among(*options: Any) -> frozenset[Path]:
    """Return the files that some options name, also within sequences and the fields of a finder."""
    files: set[Path] = set()
    for option in options:
        if isinstance(option, str | os.PathLike):
            with suppress(OSError, RuntimeError, ValueError):  # any text may come here
                name = os.fsdecode(option)
                for spelling in (name, re.sub(r"\[[^[]*\]$", "", name)):  # image.fits[2]
                    if (path := Path(spelling).expanduser()).is_file():
                        files |= {path.absolute(), path.resolve()}
        elif isinstance(option, list | tuple):
            files |= files_among(*option)
        elif is_dataclass(option):
            files |= files_among(*(getattr(option, field.name, None) for field in fields(option)))
    return frozenset(files)


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Count some files among the inputs of everything that is written within the block."""
    token = _command_inputs.set(_command_inputs.get() | frozenset(inputs))
    try:
        yield
    finally:
        _command_inputs.reset(token)


def recorded_path(path: str | Path, folder: Path) -> str:
    """Return the path of an input as it is recorded in an output folder: relative to that folder.

    It then does not reveal the folders above both, and stays right when both are moved together.
    """
    path = Path(path).parent.resolve() / Path(path).name
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on Windows, there is no relative path to another drive
        return str(path)


def restored_path(recorded: str, folder: Path) -> str:
    """Invert `recorded_path`. An absolute path, as some releases recorded it, stays as it is."""
    return os.path.normpath(folder.resolve() / recorded)


def file_identity(path: Path) -> tuple[int, int] | None:
    """Return the device and inode, which all the names of a file share; None if it is absent."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def inputs_among(paths: Iterable[Path], inputs: Iterable[Path]) -> dict[Path, Path]:
    """Return those of some paths that lead to an input, each with the input's own name."""
    existing = {path: identity for path in paths if (identity := file_identity(path))}
    if not existing:
        return {}
    names = {file_identity(path): path for path in sorted({*inputs, *_command_inputs.get()})}
    return {path: names[identity] for path, identity in existing.items() if identity in names}


def without_inputs(paths: Iterable[Path], inputs: Iterable[Path]) -> list[Path]:
    """Return those of some paths that do not lead to an input."""
    paths = list(paths)
    spared = inputs_among(paths, inputs)
    return [path for path in paths if path not in spared]
