"""Open a finished survey from its files. Neither the catalogue nor the state is needed."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from starclust._base import InputError
from starclust._storage.ds9 import Ring
from starclust._storage.reading import open_fits, reporting_damage
from starclust._storage.tables import from_ecsv
from starclust.survey._output.maps import SkyMap
from starclust.survey._output.result import SurveyResult

_NEEDED = ("clusters.ecsv", "tiles.ecsv", "clusters.reg", "members.fits", "density_healpix.fits")
_POLYGON = re.compile(r"^(-?)polygon\(([-+.,e\d]+)\) # text=\{(\d+[^}]*)\}$", re.MULTILINE)


def read_survey(directory: Path) -> SurveyResult:
    """Read the files of a survey, and check that they belong together."""
    if absent := [name for name in _NEEDED if not (directory / name).is_file()]:
        raise InputError(
            f"{directory} is not a whole survey: it has no {', '.join(absent)}. The command that "
            "made it writes them again."
        )
    clusters, tiles = (_table(directory / name) for name in _NEEDED[:2])
    with reporting_damage(directory / "clusters.reg"):
        text = (directory / "clusters.reg").read_text(encoding="utf-8")
        rings = [
            Ring(np.array(numbers.split(","), float).reshape(-1, 2), label, not sign)
            for sign, numbers, label in _POLYGON.findall(text)
        ]
    with open_fits(directory / "density_healpix.fits") as hdus:
        sky = SkyMap.from_hdu(hdus["DENSITY"])
    with open_fits(directory / "members.fits") as hdus:
        counts = np.bincount(hdus["MEMBERS"].data["cluster_id"], minlength=len(clusters) + 1)[1:]
        missed = state_of(hdus).get("missed")
    with reporting_damage(directory / "clusters.ecsv"):
        ids = clusters["id"].tolist()
        if (
            ids != list(dict.fromkeys(int(ring.label.split()[0]) for ring in rings))
            or counts.tolist() != clusters["n_stars"].tolist()
            or len(tiles) != clusters.meta["n_tiles"]
        ):
            raise InputError(
                f"The files in {directory} do not belong together: one was edited or comes from "
                "another search. Repeat the survey's command with --overwrite."
            )
    missed = None if missed is None else from_ecsv(missed, directory / "members.fits")
    return SurveyResult(clusters, tiles, directory.resolve(), missed=missed, _rings=rings, _sky=sky)


def _table(path: Path) -> QTable:
    with reporting_damage(path):
        return from_ecsv(path.read_text(encoding="utf-8"), path)


def state_of(members: fits.HDUList) -> dict[str, Any]:
    """Return the details that follow the table in ``members.fits``."""
    return json.loads(members["STATE"].data.tobytes()) if "STATE" in members else {}
