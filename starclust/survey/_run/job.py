"""What every task of a survey needs to know."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u

from starclust._background.template import Template
from starclust._base import InputError
from starclust._finders import Finder
from starclust._storage import Writers, layout, write_files
from starclust.survey._input.selection import Selection
from starclust.survey._tiling.tiles import PASSES, Pass


@dataclass(frozen=True)
class Job:
    """The options of a survey, and where it works.

    Attributes
    ----------
    is_repeated
        Whether the catalogue is known to have a row for each time that a star was seen.
    identity
        The content of ``job.json``, which tells the survey that a folder belongs to.
    is_aside
        Whether it works in a folder of its own, because the survey that it is to replace must stay
        whole until this one is done.
    """

    output: Path
    finder: Finder
    background: Any
    background_scale: u.Quantity | None
    selection: Selection
    tile_stars: int
    margin: float
    template: Template | None = None
    merge_radius: float | u.Quantity | None = None
    is_repeated: bool = False
    identity: dict[str, str] | None = None
    is_aside: bool = False

    @property
    def passes(self) -> tuple[Pass, ...]:
        """The passes over the sky that the finder may need."""
        return PASSES[:1] if self.selection.astrometry is None else PASSES

    @property
    def state(self) -> Path:
        """The folder of everything that is needed to resume."""
        return self.output / layout.STATE / (layout.NEXT if self.is_aside else "")

    @property
    def stars(self) -> Path:
        """The folder of sorted positions, which goes once the survey is complete."""
        return self.state / layout.STARS

    @property
    def records(self) -> Path:
        """The folder with a file for each finished tile."""
        return self.state / layout.RECORDS

    @property
    def maps(self) -> Path:
        """The folder of the tiles' maps."""
        return self.state / layout.NEXT_MAPS if self.is_aside else self.output / layout.MAPS

    def save(self, folder: Path, writers: Writers) -> None:
        """Write a task's files, unless another survey has taken the folder since the task began."""
        if load_json(self.state / "job.json") != self.identity:
            raise InputError(f"Another survey has taken over {self.output}.")
        write_files(folder, writers, overwrite=True, tidy=False)


def json_writer(name: str, value: Any) -> dict[str, Callable[[Path], object]]:
    """Return what `write_files` needs to save a value."""
    return {name: lambda path: path.write_text(json.dumps(value))}


def load_json(path: Path) -> Any:
    """Return what `json_writer` saved, or None if there is no such file."""
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
