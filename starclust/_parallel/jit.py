"""Compile plain Python functions with numba, but not before one is needed.

Kernels release the interpreter lock and are spread over ordinary threads. Unlike numba's own
parallel loops, that is safe from any thread and after a fork. They allocate nothing: the caller
passes in all work space, so they run without reference counts, for which threads would compete.

numba renews a kernel's cache only when the kernel's own file changes. After editing a function that
kernels of other files use, delete the ``__pycache__`` beside those files.
"""

import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from tqdm import tqdm

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy"}

_unregistered: list[tuple[Callable[..., Any], bool]] = []
_dispatchers: dict[Callable[..., Any], Callable[..., Any]] = {}
_lock = threading.Lock()

if hasattr(os, "register_at_fork"):
    # Wait for a compilation in another thread, or the child would inherit numba's locks held.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def inline(function: Function) -> Function:
    """Let kernels use this function, copied into each place that calls it."""
    _unregistered.append((function, True))
    return function


def subroutine(function: Function) -> Function:
    """Let kernels call this function."""
    _unregistered.append((function, False))
    return function


def compiled(function: Function) -> Function:
    """Return the function as a kernel, which its first call compiles or loads from the cache."""

    def run(*arguments: Any) -> Any:
        if function not in _dispatchers:
            with _lock:
                if function not in _dispatchers:
                    _dispatchers[function] = _compile(function, arguments)
        return _dispatchers[function](*arguments)

    return run  # type: ignore[return-value]


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    import numba
    from numba.extending import register_jitable

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    while _unregistered:
        helper, forced = _unregistered.pop()
        register_jitable(forceinline=forced, **_OPTIONS)(helper)
    options: dict[str, Any] = {"nogil": True, **_OPTIONS}
    try:
        # numba caches beside the source or, if that is read-only, in the user's cache folder.
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither can be written
        dispatcher = numba.njit(**options)(function)
    dispatcher.compile(tuple(map(numba.typeof, arguments)))
    if dispatcher.stats.cache_misses:
        _explain_wait()
    return dispatcher


@cache
def _explain_wait() -> None:
    """Say, once and only on a terminal, why the first job pauses."""
    if sys.stderr is not None and sys.stderr.isatty():
        tqdm.write("Compiling the code for this search; later runs reuse it.", sys.stderr)
