"""What every layer shares: the version, errors, array types and progress bars."""

import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from types import ModuleType
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

__version__ = version("starclust")

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

T = TypeVar("T")


class InputError(ValueError):
    """The catalogue or an option cannot be used; the message names the cause and the remedy."""

    __module__ = "starclust"


class StarclustWarning(UserWarning):
    """The work went on, but something about the input deserves a look."""

    __module__ = "starclust"


class EdgeWarning(StarclustWarning):
    """A remark on what lies beyond the edge of a field, which for a tile is only the next tile."""


def warn(message: str, category: type[StarclustWarning] = StarclustWarning) -> None:
    """Issue a `StarclustWarning`."""
    warnings.warn(message, category, stacklevel=3)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back `StarclustWarning`, for work whose notes the user is given elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StarclustWarning)
        yield


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]}, part of the '{extra}' extra. "
            f'In the starclust checkout, run: pip install ".[{extra}]". With a wheel or a git URL, '
            f"add [{extra}] to its name."
        ) from error


def progress(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Show a progress bar on a terminal once the work takes over a second."""
    from tqdm import tqdm

    return tqdm(items, desc=description, total=total, disable=None, delay=1, leave=False)
