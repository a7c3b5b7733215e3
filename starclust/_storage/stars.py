"""``stars.fits``: the stars that were found in an image, and a reduced copy of that image."""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from starclust._base import InputError
from starclust._geometry.grid import Grid
from starclust._images import Picture
from starclust._results import Findings
from starclust._storage.maps import native
from starclust._storage.version import stamp

STARS_FILE = "stars.fits"
#: The lowest corner of the picture, and the side of its pixels, in the plane.
_GRID_KEYWORDS = ("SCLEFT", "SCBOTTOM", "SCPIXEL")


def write_stars(findings: Findings, path: Path) -> None:
    """Write every star, in the order of the labels, and the picture of the overview."""
    assert findings.picture is not None
    stars = fits.table_to_hdu(findings.table)
    stars.name = "STARS"
    for number, column in enumerate(findings.table.itercols(), start=1):
        stars.header[f"TCOMM{number}"] = column.description
    stars.header["SCSEARCH"] = _mark(findings), "ties the stars to members.fits"
    grid = findings.picture.grid
    header = findings.frame.wcs(grid).to_header()
    header["BTYPE"] = "The image, reduced and less its median"
    header.update(zip(_GRID_KEYWORDS, (*grid.origin, grid.pixel), strict=True))
    hdus = fits.HDUList(
        [fits.PrimaryHDU(), stars, fits.ImageHDU(findings.picture.data, header, "PICTURE")]
    )
    stamp(hdus[0].header)
    hdus.writeto(path)


def with_stars(findings: Findings, hdus: fits.HDUList, path: Path) -> Findings:
    """Return stored findings with the table and the picture that `write_stars` wrote."""
    if hdus["STARS"].header["SCSEARCH"] != _mark(findings):
        raise InputError(f"{path} comes from another search. Remove it, or write the result again.")
    table = Table.read(hdus["STARS"], mask_invalid=False)
    for number, column in enumerate(table.itercols(), start=1):
        column.description = table.meta[f"TCOMM{number}"]
    table.meta.clear()
    left, bottom, pixel = (hdus["PICTURE"].header[keyword] for keyword in _GRID_KEYWORDS)
    data = native(hdus["PICTURE"].data)
    picture = Picture(data, Grid((left, bottom), pixel, data.shape))
    return replace(findings, table=table, picture=picture)


def _mark(findings: Findings) -> int:
    return zlib.crc32(np.ascontiguousarray(findings.positions, "<f8").data)
