"""The version of the file format."""

import os
from pathlib import Path

from astropy.io import fits

from starclust._base import InputError, __version__

#: Raised only by a change that earlier releases would misread.
FORMAT_VERSION = 1
FORMAT_TEXT = f"starclust {__version__}, format version {FORMAT_VERSION}"
FORMAT_KEYWORD = "SCFORMAT"
#: How `stamp` and `FORMAT_TEXT` appear near the start of a FITS, a PNG and a ds9 file.
_SIGNATURES = (b"CREATOR = 'starclust ", b"tEXtSoftware\0starclust ", b"4.1\n# starclust ")
_LONGEST_HEADER = 2**16


def stamp(header: fits.Header) -> None:
    """Record the program and the format version in a primary header."""
    header["CREATOR"] = f"starclust {__version__}"
    header[FORMAT_KEYWORD] = FORMAT_VERSION, "version of the starclust file format"


def is_ours(path: Path) -> bool:
    """Whether a path is a FITS, PNG or ds9 file that starclust wrote, and not a link to one."""
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as stream:
        start = stream.read(_LONGEST_HEADER)
    return any(signature in start for signature in _SIGNATURES)


def check_version(found: object, path: Path) -> None:
    """Raise `InputError` unless a file's format version can be read."""
    if not isinstance(found, int):
        raise InputError(f"{path} has no format version, so it is not part of a starclust result.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, but starclust {__version__} reads only up to "
            f"version {FORMAT_VERSION}. Upgrade starclust."
        )
