"""The number of threads, and a way to spread work over them."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from starclust._base import InputError, progress

T = TypeVar("T")

#: The usual length of a piece of work for one thread. Chosen by judgement.
_PIECE = 2**15

_chosen: int | None = None


def set_threads(n: int | None) -> None:
    """Set the number of threads used on large catalogues. Results do not depend on it.

    Parameters
    ----------
    n : int or None
        The number of threads. `None` restores the default: the environment variable
        ``STARCLUST_THREADS`` if it is set, and otherwise every core this process may use.
    """
    global _chosen
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise InputError(f"The number of threads must be a whole number, 1 or more, not {n!r}.")
    _chosen = None if n is None else int(n)


def thread_count() -> int:
    """Return the number of threads to use now."""
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("STARCLUST_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(
                f"STARCLUST_THREADS is {text!r}. Set it to a whole number, 1 or more, or unset it."
            )
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_threads(function: Callable[[Any], T], items: Iterable[Any], label: str = "") -> list[T]:
    """Apply a function that releases the interpreter lock to each item.

    The pool lives only for this call, so nothing is shared between callers or lost in a fork.
    Work that has a label shows its progress.
    """
    items = list(items)

    def collect(results: Iterable[T]) -> list[T]:
        return list(progress(results, label, len(items)) if label else results)

    workers = min(thread_count(), len(items))
    if workers <= 1:
        return collect(map(function, items))
    with ThreadPoolExecutor(workers) as pool:
        return collect(pool.map(function, items))


def map_ahead(function: Callable[[Any], T], items: Iterable[Any], most: int) -> Iterator[T]:
    """Yield results in order; from the second on, at `most` so many threads work ahead."""
    items, workers = iter(items), min(thread_count(), most)
    yield from map(function, islice(items, 1 if workers > 1 else None))
    with ThreadPoolExecutor(workers) as pool:
        pending = [pool.submit(function, item) for item in islice(items, workers)]
        while pending:
            pending += [pool.submit(function, item) for item in islice(items, 1)]
            yield pending.pop(0).result()


def map_ranges(
    function: Callable[..., T], n: int, *arguments: Any, size: int = _PIECE, label: str = ""
) -> list[T]:
    """Call ``function(start, stop, *arguments)`` on consecutive pieces of ``range(n)``.

    The pieces do not depend on the number of threads, and so neither do the results.
    """
    return map_threads(
        lambda start: function(start, min(start + size, n), *arguments), range(0, n, size), label
    )


def map_shares(function: Callable[..., Any], n: int, *arguments: Any) -> None:
    """Call ``function(start, stop, *arguments)`` on one piece of ``range(n)`` for each thread."""
    map_ranges(function, n, *arguments, size=max(math.ceil(n / thread_count()), 1))
