"""Open a finished survey from its files. Neither the catalogue nor the state is needed."""

import re
from pathlib import Path

import numpy as np

from starclust._base import InputError
from starclust._storage.ds9 import Ring
from starclust._storage.reading import open_fits, read_table, reporting_damage
from starclust.survey._output.maps import SkyMap
from starclust.survey._output.members import read_missed, read_rings
from starclust.survey._output.result import SurveyResult

_NEEDED = ("clusters.ecsv", "tiles.ecsv", "members.fits", "density_healpix.fits")
#: A line such as ``-polygon(10.1,20.2,...) # text={3 NGC 188}``, in which the minus marks a hole.
_POLYGON = re.compile(r"^(-?)polygon\(([-+.,e\d]+)\) # text=\{((\d+)[^}]*)\}$", re.MULTILINE)


def read_survey(directory: Path) -> SurveyResult:
    """Read the files of a survey, and check that they belong together."""
    _require(directory, *_NEEDED)
    clusters = read_table(directory / "clusters.ecsv")
    tiles = read_table(directory / "tiles.ecsv")
    with open_fits(directory / "density_healpix.fits") as hdus:
        sky = SkyMap.from_hdu(hdus["DENSITY"])
    with open_fits(directory / "members.fits") as hdus:
        counts = np.bincount(hdus["MEMBERS"].data["cluster_id"], minlength=len(clusters) + 1)[1:]
        missed = read_missed(hdus, directory / "members.fits")
        rings = read_rings(hdus, clusters)
    if rings is None:
        rings = _rings_of_earlier_release(directory)

    with reporting_damage(directory / "clusters.ecsv"):
        if (
            clusters["id"].tolist() != list(dict.fromkeys(ring.cluster for ring in rings))
            or clusters["n_stars"].tolist() != counts.tolist()
            or clusters.meta["n_tiles"] != len(tiles)
        ):
            raise InputError(
                f"The files in {directory} do not belong together: one was edited or comes from "
                "another search. Repeat the survey's command with --overwrite."
            )
    return SurveyResult(clusters, tiles, directory.resolve(), missed=missed, _rings=rings, _sky=sky)


def _require(directory: Path, *names: str) -> None:
    if absent := [name for name in names if not (directory / name).is_file()]:
        raise InputError(
            f"{directory} is not a whole survey: it has no {', '.join(absent)}. The command that "
            "made it writes them again."
        )


def _rings_of_earlier_release(directory: Path) -> list[Ring]:
    """Return the boundaries from the ds9 file. Releases up to 8986dda kept them only there."""
    _require(directory, "clusters.reg")
    with reporting_damage(directory / "clusters.reg"):
        text = (directory / "clusters.reg").read_text(encoding="utf-8")
        return [
            Ring(np.array(numbers.split(","), float).reshape(-1, 2), int(number), label, not minus)
            for minus, numbers, label, number in _POLYGON.findall(text)
        ]
