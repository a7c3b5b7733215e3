"""Folders that earlier releases wrote."""

import tarfile
from pathlib import Path


def unpack_8986dda(directory):
    """Put the folders ``comoving``, ``isochrone`` and ``image`` of that release in a directory."""
    with tarfile.open(Path(__file__).with_name("release_8986dda.tar.xz")) as archive:
        for member in archive:
            if member.isfile():
                path = directory / member.name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.extractfile(member).read())
    return directory
