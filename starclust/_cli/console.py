"""Text for the terminal."""

import os
import sys
from typing import Any, TextIO


def say(text: str = "") -> None:
    """Print to standard output."""
    _print(text, sys.stdout)


def say_table(table: Any, formats: dict[str, str]) -> None:
    """Print those of some columns that a table has."""
    import numpy as np
    from astropy.table import MaskedColumn, Table

    shown = Table(table)[[name for name in formats if name in table.colnames]]
    for name in shown.colnames:
        if shown[name].dtype.kind == "f":
            shown[name] = MaskedColumn(shown[name], mask=np.isnan(shown[name].data))
        shown[name].format = formats[name]
    say("\n".join(line.rstrip() for line in shown.pformat(max_lines=-1, max_width=-1)))


def say_columns(columns: list[list[str]], is_text: list[bool]) -> None:
    """Print columns of cells side by side, with numbers aligned to the right.

    Each column begins with its heading and its unit. A missing number is shown as a dash.
    """
    padded = []
    for (heading, unit, *cells), left in zip(columns, is_text, strict=True):
        cells = cells if left else [cell or "-" for cell in cells]
        width = max(map(len, [heading, unit, *cells]))
        lines = [heading, unit, "-" * width, *cells]
        padded.append([line.ljust(width) if left else line.rjust(width) for line in lines])
    rows = ("  ".join(row).rstrip() for row in zip(*padded, strict=True))
    say("\n".join(filter(None, rows)))


def note(text: str) -> None:
    """Print one line to standard error."""
    _print("starclust: " + " ".join(line.strip() for line in text.splitlines()), sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """Escape what the terminal would obey or cannot encode, and outlive a reader such as head."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
