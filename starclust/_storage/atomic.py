"""The one way in which files are written, replaced and removed.

A set of files appears whole or not at all. A file that the work was read from, an *input*, is never
replaced or removed under any of its names. Only files that starclust wrote are removed.
"""

import errno
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import IO, Any

from starclust._base import InputError
from starclust._storage.version import is_ours

PathLike = str | os.PathLike[str]
Writers = Mapping[str, Callable[[Path], object]]

#: New files are written in a hidden folder of this name, and the old ones moved to a second.
_STAGING, _ASIDE = ".starclust-", ".starclust-old-"
#: The file in such a folder that its process holds locked for as long as it lives.
_OWNER = ".starclust.lock"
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


def _identity(path: Path) -> tuple[int, int] | None:
    """Return what all the names of a file share, symbolic and hard links included."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _inputs_among(paths: Iterable[Path], inputs: Iterable[Path]) -> dict[Path, Path]:
    """Return those of some paths that lead to an input, each with the input's own name."""
    found = {path: identity for path in paths if (identity := _identity(path))}
    if not found:
        return {}
    names = {_identity(path): path for path in sorted({*inputs, *_command_inputs.get()})}
    return {path: names[identity] for path, identity in found.items() if identity in names}


def check_writable(
    directory: PathLike, names: Iterable[str], *, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Raise `InputError` unless files of these names may be put in a directory."""
    directory = Path(directory).expanduser()
    nearest = next(p for p in (directory, *directory.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a directory. Choose another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} cannot be written to. Choose another place for the output.")
    taken = [name for name in names if os.path.lexists(directory / name)]
    for name in taken:
        if (directory / name).is_dir():
            raise InputError(f"{directory / name} is a directory. Move it, or write elsewhere.")
    for path, source in _inputs_among([directory / name for name in taken], inputs).items():
        what = "an input" if path.absolute() == source else f"the input {source}"
        raise InputError(f"{path} is {what}, which is never replaced. Choose another directory.")
    if taken and not overwrite:
        raise InputError(
            f"{directory} already holds {', '.join(taken)}. Choose another directory, or replace "
            f"{'it' if len(taken) == 1 else 'them'} with --overwrite (overwrite=True in Python)."
        )


def write_files(
    directory: PathLike,
    writers: Writers,
    *,
    overwrite: bool,
    optional: str = "",
    inputs: Collection[Path] = (),
    tidy: bool = True,
) -> None:
    """Write several files, all or none.

    Parameters
    ----------
    directory
        Where the files go; it is made if need be. Its other files are left alone.
    writers
        For each file name, a function that writes to the new path it is given.
    overwrite
        Whether existing files may be replaced.
    optional
        A regular expression for the names of files that only some runs write. With `overwrite`,
        those that an earlier run left are removed, since they would pass for part of this one.
    inputs
        The files that were read, from `files_among`.
    tidy
        Whether to clear what killed runs left, which takes a look at the whole directory.
    """
    directory = Path(directory).expanduser()
    if tidy:
        clear_abandoned(directory, lambda name: name in writers, inputs)
    check_writable(directory, writers, overwrite=overwrite, inputs=inputs)
    with made(directory), _scratch(directory, _STAGING) as staging:
        for name, write in writers.items():
            try:
                write(staging / name)
                with (staging / name).open("rb+") as stream:
                    os.fsync(stream.fileno())  # a full disk may not show until now
            except OSError as error:
                # numpy reports a short write without the reason for it.
                reason = error.strerror or f"Writing failed; the disk may be full ({error})"
                raise OSError(error.errno, reason, str(directory / name)) from error
        # Another run may have finished meanwhile.
        check_writable(directory, writers, overwrite=overwrite, inputs=inputs)
        stale = own_files(directory, optional) if overwrite and optional else []
        spared = _inputs_among(stale, inputs)
        with signals_held():
            _swap(staging, directory, list(writers), {p.name for p in stale if p not in spared})


def entries(directory: Path, pattern: str) -> list[Path]:
    """Return what in a directory, if there is one, has a name that matches a regular expression."""
    try:
        return sorted(path for path in directory.iterdir() if re.fullmatch(pattern, path.name))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []


def own_files(directory: Path, pattern: str) -> list[Path]:
    """Return the files whose names match a regular expression and that bear starclust's mark."""
    return [path for path in entries(directory, pattern) if is_ours(path)]


def remove(paths: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Remove files that starclust wrote, except any that have become inputs."""
    paths = [path for path in paths if path.is_file() and not path.is_symlink()]
    spared = _inputs_among(paths, inputs)
    for path in paths:
        if path not in spared:
            path.unlink(missing_ok=True)


def clear_abandoned(
    directory: Path, is_output: Callable[[str], bool], inputs: Collection[Path] = ()
) -> None:
    """Clear the hidden folders of runs that were killed, and put back what they had moved aside.

    A folder without the lock file is from release 1.0, or else the user's. Of its files, only those
    go that bear starclust's mark or have a name for which `is_output` holds.
    """
    for folder in entries(directory, re.escape(_STAGING) + ".+"):
        if folder.is_symlink() or not folder.is_dir():
            continue
        with suppress(OSError), ExitStack() as stack:  # it may be another user's, or just gone
            is_marked = (folder / _OWNER).is_file()
            if is_marked and not stack.enter_context(lock(folder / _OWNER)):
                continue
            files = [path for path in folder.iterdir() if path.name != _OWNER]
            files = [p for p in files if is_marked or is_output(p.name) or is_ours(p)]
            spared = _inputs_among(files, inputs)
            for path in set(files) - set(spared):
                if folder.name.startswith(_ASIDE) and not os.path.lexists(directory / path.name):
                    path.replace(directory / path.name)
                else:
                    path.unlink()
            (folder / _OWNER).unlink(missing_ok=True)
            folder.rmdir()


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Try to lock a file, which is made if need be, and yield whether this process holds it.

    The system releases the lock when the process ends, however it does.
    """
    with path.open("ab") as stream:
        # The last holder may have removed the file since it was opened here.
        yield _try_lock(stream) and _identity(path) == _identity_of_open(stream)


def _identity_of_open(stream: IO[bytes]) -> tuple[int, int]:
    status = os.fstat(stream.fileno())
    return status.st_dev, status.st_ino


def _try_lock(stream: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, on which the work must still go on.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


@contextmanager
def made(directory: Path) -> Iterator[None]:
    """Make a directory; on failure, remove it and any parents it needed."""
    new = [path for path in (directory, *directory.parents) if not path.exists()]
    try:
        directory.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def _scratch(directory: Path, prefix: str) -> Iterator[Path]:
    """Provide a folder on the same disk, which `clear_abandoned` can tell to be in use."""
    with ExitStack() as stack:
        is_held = False
        while not is_held:  # until it is locked, another run may take it for abandoned
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=directory))
            stack.callback(_discard, folder)
            with suppress(FileNotFoundError):
                is_held = stack.enter_context(lock(folder / _OWNER))
        yield folder


def _discard(folder: Path) -> None:
    if folder.name.startswith(_ASIDE):  # old files that could not be put back must stay
        with suppress(OSError):
            (folder / _OWNER).unlink(missing_ok=True)
            folder.rmdir()
    else:
        shutil.rmtree(folder, ignore_errors=True)


def _swap(staging: Path, directory: Path, names: list[str], stale: set[str]) -> None:
    """Move the old and stale files out and the new ones in; undo it all if that fails."""
    outgoing = [name for name in sorted({*names, *stale}) if os.path.lexists(directory / name)]
    with _scratch(directory, _ASIDE) as old:
        moves = [(directory / name, old / name) for name in outgoing]
        moves += [(staging / name, directory / name) for name in names]
        done = []
        try:
            for source, target in moves:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            raise
        for name in outgoing:
            (old / name).unlink()


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Ctrl-C and requests to terminate until the end of the block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not None]
    handlers = {n: signal.signal(n, lambda number, _: held.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in held:
            signal.raise_signal(caught)
