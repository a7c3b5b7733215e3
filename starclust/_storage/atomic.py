"""The one way in which files are written, replaced and removed.

A set of files appears whole or not at all. A file that the work was read from, an *input*, is never
replaced or removed under any of its names. Only files that starclust wrote are removed.
"""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from starclust._base import InputError
from starclust._storage.inputs import inputs_among, without_inputs
from starclust._storage.locks import signals_held
from starclust._storage.swap import recover, scratch_folder, swap

PathLike = str | os.PathLike[str]
#: For each file name, a function that writes that file to the path it is given.
Writers = Mapping[str, Callable[[Path], object]]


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
    for path, source in inputs_among([directory / name for name in taken], inputs).items():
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
    inputs: Collection[Path] = (),
    stale: Callable[[], Iterable[Path]] = list,
    ready: Mapping[Path, Path] | None = None,
    tidy: bool = True,
) -> None:
    """Write several files, all or none.

    Parameters
    ----------
    directory
        Where the files go; it is made if need be.
    writers
        For each file name, a function that writes to the new path it is given.
    overwrite
        Whether existing files may be replaced.
    inputs
        The files that were read, from `files_among`.
    stale
        Returns the files below the directory that are to go as the new ones come. It is called
        before and after the writing, and may raise `InputError`.
    ready
        Files below the directory that are written already, by the path that each is to take.
    tidy
        Whether to `recover` from killed runs first, which takes a look at the whole directory.
    """
    directory = Path(directory).expanduser()
    if tidy:
        recover(directory, lambda name: name in writers, inputs)
    check_writable(directory, writers, overwrite=overwrite, inputs=inputs)
    stale()
    with made(directory), scratch_folder(directory) as scratch:
        for name, write in writers.items():
            _write_to_disk(write, scratch / name, directory / name)

        # Another run may have finished meanwhile.
        check_writable(directory, writers, overwrite=overwrite, inputs=inputs)
        outgoing = without_inputs(stale(), inputs)
        incoming = {**(ready or {}), **{directory / name: scratch / name for name in writers}}
        with signals_held():
            swap(scratch, incoming, outgoing)
    remove_if_empty(*sorted({path.parent for path in outgoing} - {directory}, reverse=True))


def _write_to_disk(write: Callable[[Path], object], path: Path, final: Path) -> None:
    """Write a file and wait until the disk has it. An error names the `final` path."""
    try:
        write(path)
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())  # a full disk may not show until now
    except OSError as error:
        # numpy reports a short write without the reason for it.
        reason = error.strerror or f"Writing failed; the disk may be full ({error})"
        raise OSError(error.errno, reason, str(final)) from error


def remove(paths: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Remove files that starclust wrote, except any that have become inputs."""
    files = [path for path in paths if path.is_file() and not path.is_symlink()]
    for path in without_inputs(files, inputs):
        path.unlink(missing_ok=True)


def remove_if_empty(*folders: Path) -> None:
    """Remove those of some folders, in turn, that hold nothing."""
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def made(directory: Path) -> Iterator[None]:
    """Make a directory; on failure, remove it and any parents it needed."""
    new = [path for path in (directory, *directory.parents) if not path.exists()]
    try:
        directory.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        remove_if_empty(*new)
        raise
