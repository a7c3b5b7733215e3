"""Download the stars around a name or a position from Gaia DR3.

This is the only command that uses the network. It needs the extra 'archive'. For example:

    starclust fetch M67 --radius 1deg -o m67.fits
    starclust fetch 132.85 11.81 --radius 30arcmin --magnitude-limit 19 -o m67.fits
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from starclust._cli.console import say
from starclust._cli.flags import quantity

if TYPE_CHECKING:
    from astropy.table import Table

_ENDINGS = (".fits", ".ecsv", ".vot", ".csv")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    from starclust._archive.gaia import ESA_URL, MAX_ROWS, RADIUS, TIMEOUT

    add = parser.add_argument
    add(
        "target",
        metavar="TARGET",
        nargs="+",
        help="a name, RA and Dec in degrees, or '08:51:23 +11:48:50' in quotes",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        required=True,
        help=f"the file to write, ending in {', '.join(_ENDINGS)}",
    )
    add("--overwrite", action="store_true", help="replace an existing file")
    add(
        "--radius",
        type=quantity,
        metavar="ANGLE",
        default=RADIUS,
        help=f"several times that of the cluster (default: {RADIUS.value:g}deg)",
    )
    add("--magnitude-limit", type=float, metavar="G", help="the faintest G (default: all stars)")
    add("--url", help=f"a TAP service with gaiadr3.gaia_source (default: {ESA_URL})")
    add(
        "--max-rows",
        type=int,
        metavar="N",
        default=MAX_ROWS,
        help=f"refuse a cone with more stars (default: {MAX_ROWS})",
    )
    add(
        "--timeout",
        type=float,
        metavar="SECONDS",
        default=TIMEOUT,
        help=f"how long to wait for the archive (default: {TIMEOUT:g})",
    )


def run(args: argparse.Namespace) -> None:
    """Download and write."""
    import shlex
    from functools import partial

    from starclust import _storage
    from starclust._archive.gaia import download
    from starclust._base import InputError

    path = args.output
    if path.suffix.lower() not in _ENDINGS:
        raise InputError(f"-o needs a file whose name ends in {', '.join(_ENDINGS)}, not {path}.")
    _storage.check_writable(path.parent, [path.name], overwrite=args.overwrite)
    target = " ".join(args.target)
    stars = download(
        target, args.radius, args.magnitude_limit, args.url, args.max_rows, args.timeout, say
    )
    _storage.write_files(path.parent, {path.name: partial(_write, stars)}, overwrite=args.overwrite)
    say(f"Wrote {len(stars):,} stars to {path}, with the query and the credit for ESA/Gaia/DPAC.")
    say(f"Next: {shlex.join(['starclust', 'explore', str(path), '-o', str(path.with_suffix(''))])}")


def _write(stars: "Table", path: Path) -> None:
    """Write the stars, with the query and the credit wherever the format has room for them."""
    lines = [f"{key}: {text}" for key, text in stars.meta.items()]
    stars = stars.copy(copy_data=False)
    match path.suffix.lower():
        case ".fits":
            stars.meta = {key.upper(): text for key, text in stars.meta.items()}
            stars.meta["LONGSTRN"] = "OGIP 1.0"  # declares values that continue over several cards
            stars.write(path, format="fits")
        case ".vot":
            stars.meta = {"description": "\n".join(lines)}
            stars.write(path, format="votable", tabledata_format="binary2")
        case ".csv":
            stars.meta = {"comments": lines}
            stars.write(path, format="ascii.csv", comment="# ")
        case _:
            stars.write(path, format="ascii.ecsv")
