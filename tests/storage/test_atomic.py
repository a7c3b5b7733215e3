"""Either every file is written or nothing changes."""

import errno
import signal
from pathlib import Path

import pytest

from starclust import InputError
from starclust._storage import write_files


def contents(directory):
    return {path.name: path.read_text() for path in directory.iterdir()}


def writers(text, failure=None):
    def last(path):
        path.write_text(text)
        if failure:
            raise failure

    return {"a": lambda path: path.write_text(text), "b": last}


@pytest.fixture
def earlier(tmp_path):
    for name in ("a", "b", "mine"):
        (tmp_path / name).write_text("old")
    return tmp_path


OLD = {"a": "old", "b": "old", "mine": "old"}
NEW = {"a": "new", "b": "new", "mine": "old"}
FAILURES = [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt(), MemoryError()]


def test_only_overwrite_replaces_files(earlier):
    with pytest.raises(InputError, match=r"already holds a, b\..*--overwrite"):
        write_files(earlier, writers("new", AssertionError()), overwrite=False)
    assert contents(earlier) == OLD
    write_files(earlier, writers("new"), overwrite=True)
    assert contents(earlier) == NEW


@pytest.mark.parametrize("failure", FAILURES, ids=repr)
def test_a_failure_leaves_no_trace(earlier, failure):
    for directory in (earlier, earlier / "new" / "nested"):
        with pytest.raises(type(failure)):
            write_files(directory, writers("new", failure), overwrite=True)
        assert contents(earlier) == OLD


@pytest.mark.parametrize("step", range(5))
@pytest.mark.parametrize("interrupt", [False, True])
def test_trouble_while_the_files_are_moved(earlier, monkeypatch, step, interrupt):
    steps, move = iter(range(99)), Path.replace

    def troubled(source, target):
        if next(steps) == step:
            if not interrupt:
                raise PermissionError
            signal.raise_signal(signal.SIGINT)
        return move(source, target)

    monkeypatch.setattr(Path, "replace", troubled)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt if interrupt else PermissionError):
            write_files(earlier, writers("new"), overwrite=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert contents(earlier) == (NEW if interrupt else OLD)


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def slow(path):
        path.write_text("new")
        (tmp_path / "a").write_text("theirs")

    with pytest.raises(InputError, match="already holds a"):
        write_files(tmp_path, {"a": slow}, overwrite=False)
    assert contents(tmp_path) == {"a": "theirs"}


def test_places_that_cannot_take_the_files(earlier):
    with pytest.raises(InputError, match="mine is not a directory"):
        write_files(earlier / "mine" / "out", writers("new"), overwrite=True)
    (earlier / "out" / "a").mkdir(parents=True)
    with pytest.raises(InputError, match="a is a directory"):
        write_files(earlier / "out", writers("new"), overwrite=True)
