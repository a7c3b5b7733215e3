"""The command line.

Each verb is a module with ``add_arguments(parser)`` and ``run(args)``; its docstring is its help.
Verbs import the rest of the package inside functions, so that ``--help`` answers at once.
"""

import argparse
import atexit
import gc
import importlib
import os
import shutil
import signal
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from starclust._cli.console import note
from starclust._cli.options import searches_image

VERBS = [
    "explore",
    "fetch",
    "find",
    "inspect",
    "demo",
    "compare",
    "completeness",
    "simulate",
    "survey",
]

#: By the shell's convention, a process stopped by a signal ends with this plus its number.
_SIGNALED = 128


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if argv is None:
        _spare_the_collector()
    try:
        parser = make_parser(sys.argv[1:] if argv is None else argv)
        args = parser.parse_args(argv)
        if args.verb is None:
            parser.print_help()
            return 0
        return _run(args)
    except KeyboardInterrupt:
        note("interrupted")
        return _SIGNALED + signal.SIGINT


def _spare_the_collector() -> None:
    """Save a quarter of a short run, in which the garbage collector would walk the libraries."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def make_parser(words: Sequence[str] = tuple(VERBS)) -> argparse.ArgumentParser:
    """Return the parser, with the flags of the verbs among `words`; those load the finders."""
    parser = _Parser(
        prog="starclust",
        description="Find star clusters in catalogues and images.",
        epilog="Try 'starclust demo', or 'starclust COMMAND --help' for a command's options.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    verbs = parser.add_subparsers(dest="verb", title="commands", metavar="COMMAND")
    for name in VERBS:
        module = importlib.import_module(f"starclust._cli.{name}")
        text = module.__doc__ or ""
        verb = verbs.add_parser(
            name,
            help=text.partition("\n")[0],
            description=_wrapped(text),
            formatter_class=argparse.RawDescriptionHelpFormatter,  # keeps the list of methods
            allow_abbrev=False,
        )
        if name in words:
            module.add_arguments(verb)
        verb.set_defaults(run=module.run)
    return parser


def _wrapped(text: str) -> str:
    """Fit the paragraphs of a text to the terminal, except for the indented ones."""
    width = max(shutil.get_terminal_size().columns - 2, 20)
    return "\n\n".join(
        part if part.startswith(" ") else textwrap.fill(part, width, break_on_hyphens=False)
        for part in text.strip().split("\n\n")
    )


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Give one line, where argparse would bury it under a screenful of flags."""
        note(f"error: {message}. See '{self.prog} --help'.")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("starclust", version("starclust"))
        parser.exit()


@contextmanager
def _orderly_termination() -> Iterator[None]:
    """Let a request to terminate unwind the stack, so that half-written files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNALED + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(args: argparse.Namespace) -> int:
    """Run a verb, turning warnings into notes and faults of the input into one message."""
    from starclust._base import InputError, StarclustWarning
    from starclust._storage import files_among, protecting

    # Whichever option names a file, that file is an input.
    inputs = files_among(*(value for name, value in vars(args).items() if name != "output"))
    try:
        with _orderly_termination(), protecting(inputs), warnings.catch_warnings():
            warnings.simplefilter("default", StarclustWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"note: {message}")
            args.run(args)
    except InputError as error:
        note(f"error: {error}")
    except MemoryError:
        note(f"error: Out of memory. {_memory_advice(args)}".strip())
    except OSError as error:
        place = f": {os.fsdecode(error.filename)}" if error.filename else ""
        note(f"error: {error.strerror or error}{place}")
    else:
        return 0
    return 1


def _memory_advice(args: argparse.Namespace) -> str:
    """Return the remedies for a lack of memory that suit the command and its input."""
    if args.verb == "survey":
        return "Use fewer --workers, or smaller tiles with --tile-stars."
    if args.verb == "fetch":
        return "Give a smaller --radius, or a brighter --magnitude-limit."
    if "catalog" not in args:
        return ""
    with suppress(MemoryError, OSError, ValueError):
        if searches_image(args):
            return "Search one chip with --hdu, or a part or a binned copy of the image."
    fewer = "Select fewer stars with --where or --footprint"
    return (
        f"{fewer}."
        if args.ndim == 3
        else f"{fewer}, or use 'starclust survey', which works in tiles."
    )
