"""Exchange one set of files for another, so that not even a kill leaves a mixture of the two.

No file system renames several files at once. The new files are therefore written to a hidden
scratch folder, with a journal of the moves to come, and the exchange takes three steps:

1. The old files move into the scratch folder.
2. The journal is renamed. This single rename is the moment at which the exchange takes effect.
3. The new files move out of the scratch folder.

The directory never shows old and new files together. If the process dies, the name of the journal
tells `recover` whether to put the old files back or to bring in the rest of the new ones.
"""

import errno
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from starclust._storage.inputs import without_inputs
from starclust._storage.layout import CLUSTERS_FILE, SUBFOLDER, entries
from starclust._storage.locks import lock
from starclust._storage.version import is_ours

#: The start of the name of a scratch folder.
_SCRATCH = ".starclust-"
#: The file in it that its process holds locked for as long as it lives.
_OWNER = ".starclust.lock"
#: The names of the journal before and after the exchange takes effect.
_PLANNED, _COMMITTED = ".planned.json", ".committed.json"
#: Releases up to 8986dda kept no journal, and moved the old files to a folder named like this.
_SET_ASIDE = ".starclust-old-"


class _Move(NamedTuple):
    source: Path
    target: Path


@contextmanager
def scratch_folder(directory: Path) -> Iterator[Path]:
    """Provide a hidden folder in a directory, which `recover` can tell to be in use."""
    with ExitStack() as stack:
        is_held = False
        while not is_held:  # until it is locked, another run may take it for abandoned
            scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=directory))
            stack.callback(_discard, scratch)
            with suppress(FileNotFoundError):
                is_held = stack.enter_context(lock(scratch / _OWNER))
        yield scratch


def final_folder(path: Path) -> Path:
    """Return the folder in which a file will lie, though it may still be in a scratch folder."""
    return path.parent.parent if path.parent.name.startswith(_SCRATCH) else path.parent


def _discard(scratch: Path) -> None:
    """Remove a scratch folder, unless `recover` needs it because a failed swap was not undone."""
    if not _has_journal(scratch):
        shutil.rmtree(scratch, ignore_errors=True)


def _has_journal(scratch: Path) -> bool:
    return (scratch / _PLANNED).exists() or (scratch / _COMMITTED).exists()


def swap(scratch: Path, incoming: Mapping[Path, Path], stale: Collection[Path]) -> None:
    """Put new files in place and remove stale ones; undo it all if any move fails.

    Parameters
    ----------
    scratch
        From `scratch_folder`. All the other paths lie below its parent.
    incoming
        For each final path, where the new file is now.
    stale
        Files to remove, besides those that are replaced.
    """
    if len(incoming) == 1 and not stale:
        ((target, source),) = incoming.items()
        source.replace(target)
        return

    # The table of clusters leaves first and arrives last: while it is there, the rest is too.
    directory = scratch.parent
    table = directory / CLUSTERS_FILE
    outgoing = sorted(filter(os.path.lexists, {*incoming, *stale}), key=lambda p: (p != table, p))
    targets = sorted(incoming, key=lambda path: path == table)
    departures = [_Move(path, scratch / f".old-{k}") for k, path in enumerate(outgoing)]
    arrivals = [_Move(incoming[path], path) for path in targets]
    commit = _Move(scratch / _PLANNED, scratch / _COMMITTED)

    _write_journal(commit.source, {"departures": departures, "arrivals": arrivals}, directory)
    done = []
    try:
        for move in [*departures, commit, *arrivals]:
            _move(move.source, move.target)
            done.append(move)
    except BaseException:
        for move in reversed(done):
            _move(move.target, move.source)
        commit.source.unlink()
        raise
    commit.target.unlink()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        shutil.move(source, target)  # the folder of a survey's maps may be a link to another disk


def _write_journal(path: Path, steps: Mapping[str, Sequence[_Move]], directory: Path) -> None:
    """Save the moves by their paths within the directory, which may itself be moved or copied."""
    journal = {
        step: [[end.relative_to(directory).as_posix() for end in move] for move in moves]
        for step, moves in steps.items()
    }
    with path.open("w", encoding="utf-8") as stream:
        json.dump(journal, stream)
        stream.flush()
        os.fsync(stream.fileno())


def _read_journal(path: Path, step: str) -> list[_Move]:
    """Return the moves of one step, if they all keep to the folders that starclust writes in."""
    try:
        moves = json.loads(path.read_text(encoding="utf-8"))[step]
    except ValueError:  # the kill came while it was written, and so before any move
        return []
    scratch = path.parent
    allowed = rf"\.|{re.escape(scratch.name)}|{SUBFOLDER}"
    for end in (PurePosixPath(end) for move in moves for end in move):
        if not re.fullmatch(allowed, str(end.parent)) or end.name in ("", ".."):
            raise OSError(f"{path} is not a journal of starclust")
    return [_Move(scratch.parent / source, scratch.parent / target) for source, target in moves]


def recover(
    directory: Path,
    is_output: Callable[[str], bool] = lambda name: False,
    inputs: Collection[Path] = (),
) -> None:
    """Complete or undo the swaps of runs that were killed, and clear their scratch folders.

    Parameters
    ----------
    directory
        The output directory. Nothing is done if it cannot be changed.
    is_output
        Tells the names of output files. A scratch folder without a lock file may be from release
        1.0, or the user's own. So only files with such a name, or with starclust's mark, are taken.
    inputs
        Files that stay where they are.
    """
    with ExitStack() as locks:
        abandoned: dict[Path, list[Path]] = {}
        for folder in entries(directory, re.escape(_SCRATCH) + ".+"):
            if folder.is_symlink() or not folder.is_dir():
                continue
            with suppress(OSError):  # it may be another user's, or just gone
                is_marked = (folder / _OWNER).is_file()
                if is_marked and not locks.enter_context(lock(folder / _OWNER)):
                    continue
                _follow_journal(folder)
                files = [path for path in folder.iterdir() if path.name != _OWNER]
                files = [p for p in files if is_marked or is_output(p.name) or is_ours(p)]
                abandoned[folder] = without_inputs(files, inputs)
        try:
            _recover_without_journal(directory, abandoned)
        except OSError:
            return
        for folder, files in abandoned.items():
            with suppress(OSError):
                for path in [*files, folder / _OWNER]:
                    path.unlink(missing_ok=True)
                folder.rmdir()


def _follow_journal(scratch: Path) -> None:
    """Finish the swap of a scratch folder if it had taken effect, and otherwise undo it."""
    if (journal := scratch / _COMMITTED).exists():
        moves = _read_journal(journal, "arrivals")
    elif (journal := scratch / _PLANNED).exists():
        departures = _read_journal(journal, "departures")
        moves = [_Move(move.target, move.source) for move in reversed(departures)]
    else:
        return
    for source, target in moves:
        if os.path.lexists(source) and not os.path.lexists(target):
            _move(source, target)
    journal.unlink()


def _recover_without_journal(directory: Path, abandoned: Mapping[Path, list[Path]]) -> None:
    """Mend the swap of an earlier release, given the files in each abandoned folder.

    It moved all the old files aside before it brought in a new one. So if an old file has its place
    taken, the rest of the new ones are wanted, and otherwise the old ones.
    """
    old: list[Path] = []
    new: list[Path] = []
    for folder, files in abandoned.items():
        (old if folder.name.startswith(_SET_ASIDE) else new).extend(files)
    has_begun = any(os.path.lexists(directory / path.name) for path in old)
    for path in new if has_begun else old:
        if not os.path.lexists(directory / path.name):
            path.replace(directory / path.name)
