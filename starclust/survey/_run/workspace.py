"""The output directory of a survey: who may work in it, and what may be replaced, and when.

Everything is checked first and destroyed last. A survey that replaces another works in a folder of
its own, and takes the other's place only when its results have been written.
"""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from starclust import _storage
from starclust._base import InputError, __version__, warn
from starclust._storage import atomic
from starclust._storage.version import is_ours
from starclust.survey._input.source import Source
from starclust.survey._run.identity import VERSION, changes, file_digest, identify
from starclust.survey._run.job import MAPS, STATE, Job, json_writer, load_json
from starclust.survey._tiling.tiles import TILE_NAME, Tile

#: The files of a finished survey, beside the folder of maps.
FILES = (
    "clusters.ecsv",
    "members.fits",
    "clusters.reg",
    "tiles.ecsv",
    "density_healpix.fits",
    "overview.png",
)
_MAP_NAME = rf"({TILE_NAME})(-\d+)?\.fits"
_RECORD_NAME = rf"{TILE_NAME}\.npz"
_STARS_NAME = r"\d+\.([\w.]+\.)?(json|npy)"
#: The files that describe a survey. The last says that the others are all there.
_DESCRIPTION = ("plan.json", "source.json", "job.json")
#: The digests of the `FILES` that a survey wrote, to tell them from others of those names.
_PUBLISHED = "published.json"


@contextmanager
def claim(
    job: Job, source: Source, inputs: frozenset[Path], overwrite: bool
) -> Iterator["Workspace"]:
    """Hold the output directory against other surveys, if this one may work in it."""
    _storage.check_writable(job.output, FILES, overwrite=True, inputs=inputs)
    for folder in (MAPS, STATE):
        _storage.check_writable(job.output / folder, [], overwrite=True)
    lock = job.output / STATE / "lock"
    with atomic.made(lock.parent), atomic.lock(lock) as is_held:
        if not is_held:
            raise InputError(
                f"Another survey is running in {job.output}. Wait for it, or choose another "
                "directory."
            )
        try:
            yield Workspace.of(job, source, inputs, overwrite)
        finally:
            with suppress(OSError):
                lock.unlink()


@dataclass(frozen=True)
class Workspace:
    """A job with its place in the output directory, and whether it starts there afresh."""

    job: Job
    inputs: frozenset[Path]
    overwrite: bool
    is_new: bool

    @classmethod
    def of(cls, job: Job, source: Source, inputs: frozenset[Path], overwrite: bool) -> "Workspace":
        """Tell a new survey from one that resumes, and refuse to lose an earlier one's work."""
        now = identify(job, source)
        for place in (job, replace(job, is_aside=True))[: 1 + overwrite]:
            before = load_json(place.state / "job.json")
            if not before or changes(before, now, job):
                continue
            if before[VERSION] != __version__:
                if overwrite:
                    continue
                warn(
                    f"The finished tiles in {job.output} were searched by starclust "
                    f"{before[VERSION]}, and are kept. To search them again, add --overwrite."
                )
            resumed = cls(replace(place, identity=before), inputs, overwrite, is_new=False)
            resumed._check_results()
            return resumed
        before = load_json(job.state / "job.json")
        has_records = bool(atomic.entries(job.records, _RECORD_NAME))
        if before and has_records and not overwrite:
            raise InputError(
                f"{job.output} holds a survey made before a change in "
                f"{', '.join(changes(before, now, job))}. Choose another directory, or start again "
                "with --overwrite (overwrite=True in Python)."
            )
        maps = [path.name for path in atomic.own_files(job.maps, _MAP_NAME)]
        _storage.check_writable(job.output, FILES, overwrite=overwrite)
        _storage.check_writable(job.maps, maps[:3], overwrite=overwrite or bool(before))
        is_aside = overwrite and (has_records or bool(maps))
        return cls(replace(job, identity=now, is_aside=is_aside), inputs, overwrite, is_new=True)

    def begin(self) -> None:
        """Clear what killed runs left, and note whose work this is."""
        job = self.job
        self._clear_abandoned(job)
        if self.is_new:
            self._discard(job)
            writers = json_writer("job.json", job.identity) | json_writer(_PUBLISHED, {})
            _storage.write_files(job.state, writers, overwrite=True, inputs=self.inputs)

    def abandon(self) -> None:
        """Leave no trace of this job's work."""
        self._discard(self.job)
        atomic.remove([self.job.state / _PUBLISHED], self.inputs)
        _remove_if_empty(self.job.state)

    def check_maps(self, tiles: list[Tile]) -> None:
        """Refuse to put the map of a tile in the place of an input, or of a file of the user's."""
        folder, names = self.job.output / MAPS, {tile.name for tile in tiles}
        taken = [
            path
            for path in atomic.entries(folder, _MAP_NAME)
            if re.sub(_MAP_NAME, r"\1", path.name) in names
        ]
        _storage.check_writable(folder, [p.name for p in taken], overwrite=True, inputs=self.inputs)
        if foreign := [path for path in taken if not is_ours(path)]:
            raise InputError(
                f"{foreign[0]} was not written by starclust, and the map of a tile needs its name. "
                "Move it, or choose another directory."
            )

    def publish(self, writers: _storage.Writers) -> None:
        """Write `FILES`, all or none, and take the place of any earlier survey."""
        job, digests = self.job, load_json(self.job.output / STATE / _PUBLISHED) or {}

        def write(name: str, writer: Callable[[Path], object], path: Path) -> None:
            writer(path)
            # Earlier digests stay, as this run may be killed before its files are in place.
            digests[name] = sorted({*digests.get(name, []), file_digest(path)})
            if name == list(writers)[-1]:
                self._check_results()  # they may have changed during the search
                noted = json_writer(_PUBLISHED, digests)
                _storage.write_files(job.output / STATE, noted, overwrite=True, inputs=self.inputs)

        noting = {name: partial(write, name, writer) for name, writer in writers.items()}
        _storage.write_files(job.output, noting, overwrite=True, inputs=self.inputs)
        if job.is_aside:
            with atomic.signals_held():
                self._promote()

    def tidy(self) -> None:
        """Remove what only an unfinished survey needs."""
        job = replace(self.job, is_aside=False)
        self._clear_abandoned(job)
        atomic.remove(atomic.entries(job.stars, _STARS_NAME), self.inputs)
        _remove_if_empty(job.stars)

    def _check_results(self) -> None:
        """Refuse, without `overwrite`, to replace results that this survey did not write."""
        output = self.job.output
        digests = load_json(output / STATE / _PUBLISHED)
        present = [name for name in FILES if (output / name).is_file()]
        if digests is not None:
            foreign = [n for n in present if file_digest(output / n) not in digests.get(n, [])]
        elif "clusters.ecsv" in present and not _storage.is_survey(
            output
        ):  # release 1.0 kept no digests
            foreign = present
        else:
            foreign = [n for n in present if not (n.endswith(".ecsv") or is_ours(output / n))]
        _storage.check_writable(output, foreign, overwrite=self.overwrite)

    def _clear_abandoned(self, job: Job) -> None:
        pattern = "|".join([_MAP_NAME, _RECORD_NAME, _STARS_NAME, *FILES, *_DESCRIPTION])
        for folder in (job.output, job.state, job.stars, job.records, job.maps):
            atomic.clear_abandoned(folder, lambda n: bool(re.fullmatch(pattern, n)), self.inputs)

    def _discard(self, job: Job) -> None:
        """Remove the state and the maps of a survey."""
        self._clear_abandoned(job)
        atomic.remove(reversed(_work_of(job)), self.inputs)
        _remove_if_empty(job.stars, job.records, *[job.maps] * job.is_aside)

    def _promote(self) -> None:
        aside, final = self.job, replace(self.job, is_aside=False)
        self._discard(final)
        places = {
            getattr(aside, n): getattr(final, n) for n in ("state", "stars", "records", "maps")
        }
        for path in _work_of(aside):
            places[path.parent].mkdir(exist_ok=True)
            shutil.move(path, places[path.parent] / path.name)
        self.abandon()


def _work_of(job: Job) -> list[Path]:
    """Return the files of a survey's work, with ``job.json`` last."""
    return [
        *atomic.own_files(job.maps, _MAP_NAME),
        *atomic.entries(job.records, _RECORD_NAME),
        *atomic.entries(job.stars, _STARS_NAME),
        *(job.state / name for name in _DESCRIPTION if (job.state / name).exists()),
    ]


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
