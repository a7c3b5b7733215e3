"""The text of a file, decoded, in blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO, TypeAlias

from starclust._base import InputError

#: Opens a file anew, at the start of its unpacked content.
Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]

BLOCK = 2**23  # bytes that are parsed at one time
HEAD = 2**20  # bytes that are searched for the marks of a format, and for the header
SHORT = HEAD  # bytes that Python splits in less time than it takes to import pyarrow
QUOTED_LINES = 100  # a cell that runs over so many lines is still kept within one block

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Text:
    """A text that can be gone through more than once, without being held in memory.

    Attributes
    ----------
    head
        Its first lines.
    is_short
        Whether it is so short that importing pyarrow would take longer than parsing it in Python.
    """

    def __init__(self, opener: Opener) -> None:
        self._opener = opener
        with opener() as stream:
            start = stream.read(HEAD) + stream.readline(BLOCK)
        if _wide_encoding(start) or (b"\r" in start and b"\n" not in start):
            recoded = self.whole().encode()  # its lines do not end in the byte of a newline
            self._opener = lambda: io.BytesIO(recoded)
            start = recoded[: recoded.find(b"\n", HEAD) + 1 or None]
        self.head = decode(start)
        self.is_short = len(start) < SHORT

    @classmethod
    def of(cls, text: str) -> "Text":
        """Wrap text that is already in memory."""
        data = text.encode()
        return cls(lambda: io.BytesIO(data))

    def whole(self) -> str:
        """Return all of the text."""
        with self._opener() as stream:
            return decode(read_all(stream))

    def blocks(self, first_line: int) -> Iterator[bytes]:
        """Yield the text from the line with this index on, as UTF-8."""
        with self._opener() as stream:
            while block := _next_block(stream):
                if not block.isascii() or b"\0" in block or block.endswith(b"\x1a"):
                    block = decode(block).encode()
                elif b"\r" in block:
                    block = _with_newlines(block)
                if first_line:
                    *skipped, block = block.split(b"\n", first_line)
                    first_line -= len(skipped)
                if block and not first_line:
                    yield block


def read_all(stream: IO[bytes]) -> bytes:
    """Read to the end in steps, so that a limit on the size can act."""
    content = io.BytesIO()
    while block := stream.read(BLOCK):
        content.write(block)
    return content.getvalue()


def decode(data: bytes) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Windows-1252; lines end in a newline.

    Text in another code page may get wrong letters in its names, but its numbers are right.
    """
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data)
        cut_short = error.reason == "unexpected end of data" and error.start > 0
        # UTF-8 that only breaks off within its last letter is still UTF-8.
        fallback = "utf-8" if cut_short else "cp1252"
        if declared:  # <?xml version="1.0" encoding="ISO-8859-1"?>
            fallback = declared[1].decode()
        text = data.decode(encoding or fallback, errors="replace")
    if "\r" in text:
        text = _with_newlines(text.encode()).decode()
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks of the start and the end of a file
    # A few NULs are the padding of text cells; a long run is a hole left by a failed transfer.
    if "\0" in text and (re.search("[\x01-\x08]", text[:HEAD]) or "\0" * 256 in text):
        raise InputError(
            "it is a binary file of no known format, or damaged. Give a FITS, VOTable, Parquet, "
            "CSV or other text table."
        )
    return text.replace("\0", "")


def _wide_encoding(data: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 by their mark, or UTF-16 by every other byte being zero."""
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    # In UTF-16, "ra" is 72 00 61 00 or 00 72 00 61.
    start = data[:200]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding is None and max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return encoding


def _with_newlines(data: bytes) -> bytes:
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _next_block(stream: IO[bytes]) -> bytes:
    """Read on to the end of a line, and if possible to one that is outside any quotes."""
    parts = [stream.read(BLOCK), stream.readline(BLOCK)]
    quotes = sum(part.count(b'"') for part in parts if b'"' in part)
    while quotes % 2 and parts[-1] and len(parts) < QUOTED_LINES:
        parts.append(stream.readline(BLOCK))
        quotes += parts[-1].count(b'"')
    return b"".join(parts)
