"""Folders that earlier releases wrote."""

import os
import tarfile
from pathlib import Path


def unpack(release, directory):
    """Put the files that a release, such as "8986dda", wrote in a directory."""
    with tarfile.open(Path(__file__).with_name(f"release_{release}.tar.xz")) as archive:
        for member in archive:
            if member.isfile():
                path = directory / member.name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
                os.utime(path, (member.mtime, member.mtime))
    return directory
