"""The version of the file format, and the mark by which starclust knows its own files."""

import os
import re
from pathlib import Path

from astropy.io import fits

from starclust._base import InputError, __version__

#: Raised only by a change that earlier releases would misread.
FORMAT_VERSION = 1
FORMAT_TEXT = f"starclust {__version__}, format version {FORMAT_VERSION}"
FORMAT_KEYWORD = "SCFORMAT"
#: The mark of starclust, near the start of each kind of file that it writes.
_MARK = re.compile(
    rb"CREATOR = 'starclust "  # FITS
    rb"|tEXtSoftware\0starclust "  # PNG
    rb"|4\.1\r?\n# starclust "  # ds9
    rb'|<meta name="generator" content="starclust '  # HTML
    rb"|format_version: \d+\}\r?\n# (schema: |- __serialized_columns__)"  # ECSV
)
#: In bytes: how much of a file is searched for that mark. Our headers take a few thousand.
LONGEST_HEADER = 2**18


def stamp(header: fits.Header) -> None:
    """Record the program and the format version in a primary header."""
    header["CREATOR"] = f"starclust {__version__}"
    header[FORMAT_KEYWORD] = FORMAT_VERSION, "version of the starclust file format"


def is_ours(path: Path) -> bool:
    """Whether a path is a file that starclust wrote, and not a link to one."""
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as stream:
        return _MARK.search(stream.read(LONGEST_HEADER)) is not None


def check_version(found: object, path: Path) -> None:
    """Raise `InputError` unless a file's format version can be read."""
    if not isinstance(found, int):
        raise InputError(f"{path} has no format version, so it is not part of a starclust result.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, but starclust {__version__} reads only up to "
            f"version {FORMAT_VERSION}. Upgrade starclust."
        )
