"""Load a written result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import shapely
from astropy.io import fits
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning

from starclust._base import InputError
from starclust._results import Findings
from starclust._storage.atomic import PathLike
from starclust._storage.inputs import restored_path
from starclust._storage.maps import checksum, maps_from_hdulist
from starclust._storage.members import members_from_hdulist
from starclust._storage.stars import STARS_FILE, with_stars
from starclust._storage.swap import recover
from starclust._storage.tables import from_ecsv, with_catalog_path
from starclust._storage.version import FORMAT_KEYWORD, check_version

_NEEDED = ("clusters.ecsv", "members.fits", "density.fits")
_DAMAGE = (OSError, ValueError, TypeError, LookupError, EOFError, shapely.errors.ShapelyError)


def read_findings(directory: PathLike) -> Findings:
    """Read the files of a result, and check that they belong together."""
    directory = Path(directory).expanduser()
    if not directory.is_dir():
        raise InputError(f"{directory} is not a directory. Give the one a result was written to.")
    recover(directory)
    if absent := [name for name in _NEEDED if not (directory / name).is_file()]:
        raise InputError(f"{directory} is not a whole result: it has no {', '.join(absent)}.")
    table_path, members_path, maps_path = (directory / name for name in _NEEDED)
    clusters = read_table(table_path)
    with reporting_damage(table_path):
        ids = clusters["id"].tolist()
    with open_fits(members_path) as hdus:
        stored = members_from_hdulist(hdus, members_path)
    with open_fits(maps_path) as hdus:
        maps = maps_from_hdulist(hdus, stored.fields["frame"], stored.grid)
    if ids != stored.ids or checksum(maps) != stored.maps_checksum:
        raise InputError(
            f"The files in {directory} do not belong together: one was edited or comes from "
            "another search. Write the result again."
        )
    findings = Findings(clusters=clusters, density=maps, **stored.fields)
    if "image" in clusters.meta and (stars_path := directory / STARS_FILE).is_file():
        with open_fits(stars_path) as hdus:
            return with_stars(findings, hdus, stars_path)
    return findings


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report any fault in a file of a result as damage to it."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (*_DAMAGE, AstropyUserWarning) as error:
        raise InputError(f"{path} is damaged or was edited ({error}). Write it again.") from error


def read_table(path: Path) -> QTable:
    """Read an ECSV file of a result, if its format version can be read."""
    with reporting_damage(path):
        table = from_ecsv(path.read_text(encoding="utf-8"), path, comments=True)
        table.meta = with_catalog_path(table.meta, restored_path, path.parent)
    return table


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file of a result, if its format version can be read."""
    with reporting_damage(path), path.open("rb") as stream:
        # astropy only warns of a file that is cut short, or of a header that it cannot parse.
        with warnings.catch_warnings(action="error", category=AstropyUserWarning):
            hdus = fits.open(stream, memmap=False, lazy_load_hdus=False)
        with hdus:
            check_version(hdus[0].header.get(FORMAT_KEYWORD), path)
            yield hdus


def is_survey(directory: Path) -> bool:
    """Whether the table of clusters in a directory is that of a survey, which counts its tiles."""
    recover(directory)
    with suppress(OSError), (directory / "clusters.ecsv").open("rb") as stream:
        for line in stream:
            if not line.startswith(b"#") or line.startswith(b"# - {n_tiles:"):
                return line.startswith(b"#")
    return False
