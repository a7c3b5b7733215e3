"""Keep other processes, and the user's Ctrl-C, from interrupting a step."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from starclust._storage.inputs import file_identity


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Try to lock a file, which is made if need be, and yield whether this process holds it.

    The system releases the lock when the process ends, however it does.
    """
    with path.open("ab") as stream:
        is_locked = _try_lock(stream)
        # The last holder may have removed the file since it was opened here.
        opened = os.fstat(stream.fileno())
        yield is_locked and file_identity(path) == (opened.st_dev, opened.st_ino)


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
