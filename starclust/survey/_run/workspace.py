"""The output directory of a survey: who may work in it, and what may be replaced, and when.

Everything is checked first and destroyed last. A survey that replaces another works in a folder of
its own, and takes the other's place in the same swap that brings in its results.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from astropy.table import Table

from starclust import _storage
from starclust._base import InputError, __version__, warn
from starclust._storage import atomic, layout
from starclust._storage.folder import outdated_inspections
from starclust._storage.locks import lock
from starclust._storage.swap import recover
from starclust._storage.version import is_ours
from starclust.survey._input.source import Source
from starclust.survey._run import identity
from starclust.survey._run.job import Job, json_writer, load_json
from starclust.survey._tiling.tiles import Tile

#: The files of a finished survey, beside the folder of maps.
FILES = layout.SURVEY_FILES
#: The name of any file that a survey writes, as a regular expression.
_ANY_NAME = "|".join(
    [layout.MAP_NAME, layout.RECORD_NAME, layout.STARS_NAME, *FILES, *layout.DESCRIPTION]
)


@contextmanager
def claim(
    job: Job, source: Source, inputs: frozenset[Path], overwrite: bool
) -> Iterator["Workspace"]:
    """Hold the output directory against other surveys, if this one may work in it."""
    recover(job.output, inputs=inputs)
    _storage.check_writable(job.output, FILES, overwrite=True, inputs=inputs)
    for folder in (layout.MAPS, layout.STATE):
        _storage.check_writable(job.output / folder, [], overwrite=True)
    lock_file = job.output / layout.STATE / layout.SURVEY_LOCK
    with atomic.made(lock_file.parent), lock(lock_file) as is_held:
        if not is_held:
            raise InputError(
                f"Another survey is running in {job.output}. Wait for it, or choose another "
                "directory."
            )
        try:
            yield Workspace.of(job, source, inputs, overwrite)
        finally:
            with suppress(OSError):
                lock_file.unlink()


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
        now = identity.identify(job, source)

        # Resume this survey: in place or, with overwrite, where it began to replace another.
        places = [job, replace(job, is_aside=True)] if overwrite else [job]
        for place in places:
            before = load_json(place.state / "job.json")
            if not before or identity.changes(before, now, place):
                continue
            if overwrite and not identity.is_certain(before):
                continue
            if before[identity.VERSION] != __version__:
                warn(
                    f"The finished tiles in {job.output} were searched by starclust "
                    f"{before[identity.VERSION]}, and are kept. To search them again, add "
                    "--overwrite."
                )
            resumed = cls(replace(place, identity=before), inputs, overwrite, is_new=False)
            resumed._check_results()
            return resumed

        # Start afresh, if whatever is there may be replaced.
        before = load_json(job.state / "job.json")
        has_records = bool(layout.entries(job.records, layout.RECORD_NAME))
        if before and has_records and not overwrite:
            raise InputError(
                f"{job.output} holds a survey made before a change in "
                f"{', '.join(identity.changes(before, now, job))}. Choose another directory, or "
                "start again with --overwrite (overwrite=True in Python)."
            )
        maps = [path.name for path in layout.own_files(job.maps, layout.MAP_NAME)]
        _storage.check_writable(job.output, FILES, overwrite=overwrite)
        _storage.check_writable(job.maps, maps[:3], overwrite=overwrite or bool(before))
        outdated_inspections(job.output, None, overwrite)
        has_result = bool(layout.result_files(job.output))
        is_aside = overwrite and (has_records or bool(maps) or has_result)
        return cls(replace(job, identity=now, is_aside=is_aside), inputs, overwrite, is_new=True)

    def begin(self) -> None:
        """Clear what killed runs left, and note whose work this is."""
        job = self.job
        self._recover(job)
        if self.is_new:
            self._discard_work()
            writers = json_writer("job.json", job.identity) | json_writer(layout.PUBLISHED, {})
            _storage.write_files(job.state, writers, overwrite=True, inputs=self.inputs)

    def abandon(self) -> None:
        """Leave no trace of this job's work."""
        self._discard_work()
        atomic.remove([self.job.state / layout.PUBLISHED], self.inputs)
        atomic.remove_if_empty(self.job.state)

    def check_maps(self, tiles: list[Tile]) -> None:
        """Refuse to put the map of a tile in the place of an input, or of a file of the user's."""
        folder, names = self.job.output / layout.MAPS, {tile.name for tile in tiles}
        taken = [
            path
            for path in layout.entries(folder, layout.MAP_NAME)
            if re.sub(layout.MAP_NAME, r"\1", path.name) in names
        ]
        _storage.check_writable(folder, [p.name for p in taken], overwrite=True, inputs=self.inputs)
        if foreign := [path for path in taken if not is_ours(path)]:
            raise InputError(
                f"{foreign[0]} was not written by starclust, and the map of a tile needs its name. "
                "Move it, or choose another directory."
            )

    def publish(self, clusters: Table, writers: _storage.Writers) -> None:
        """Write `FILES`, all or none, and take the place of any earlier search or survey."""
        job, final = self.job, replace(self.job, is_aside=False)
        digests = load_json(final.state / layout.PUBLISHED) or {}

        def write_and_note(name: str, writer: Callable[[Path], object], path: Path) -> None:
            writer(path)
            # Earlier digests stay, as this run may be killed before its files are in place.
            digests[name] = sorted({*digests.get(name, []), identity.file_digest(path)})
            if name == list(writers)[-1]:
                self._check_results()  # they may have changed during the search
                noted = json_writer(layout.PUBLISHED, digests)
                _storage.write_files(final.state, noted, overwrite=True, inputs=self.inputs)

        def stale() -> list[Path]:
            files = outdated_inspections(job.output, clusters, self.overwrite)
            if self.overwrite:
                files += layout.result_files(job.output)
            if job.is_aside:
                files += layout.survey_work(final.state, final.maps)
            return files

        _storage.write_files(
            job.output,
            {name: partial(write_and_note, name, writer) for name, writer in writers.items()},
            overwrite=True,
            inputs=self.inputs,
            stale=stale,
            ready=self._work_by_final_path() if job.is_aside else None,
        )
        if job.is_aside:
            self.abandon()

    def tidy(self) -> None:
        """Remove what only an unfinished survey needs."""
        job = replace(self.job, is_aside=False)
        self._recover(job)
        atomic.remove(layout.entries(job.stars, layout.STARS_NAME), self.inputs)
        atomic.remove_if_empty(job.stars)

    def _work_by_final_path(self) -> dict[Path, Path]:
        """Return the files of a job that works aside, by the path that each is to take."""
        aside, final = self.job, replace(self.job, is_aside=False)
        folders = {
            aside.state: final.state,
            aside.stars: final.stars,
            aside.records: final.records,
            aside.maps: final.maps,
        }
        work = layout.survey_work(aside.state, aside.maps)
        return {folders[path.parent] / path.name: path for path in work}

    def _check_results(self) -> None:
        """Refuse, without `overwrite`, to replace results that this survey did not write."""
        output = self.job.output
        digests = load_json(output / layout.STATE / layout.PUBLISHED)
        present = [name for name in FILES if (output / name).is_file()]
        if digests is not None:
            now = {name: identity.file_digest(output / name) for name in present}
            foreign = [name for name in present if now[name] not in digests.get(name, [])]
        # Release 1.0 kept no digests.
        elif layout.CLUSTERS_FILE in present and not _storage.is_survey(output):
            foreign = present
        else:
            foreign = [name for name in present if not is_ours(output / name)]
        _storage.check_writable(output, foreign, overwrite=self.overwrite)

    def _recover(self, job: Job) -> None:
        for folder in (job.output, job.state, job.stars, job.records, job.maps):
            recover(folder, lambda name: bool(re.fullmatch(_ANY_NAME, name)), self.inputs)

    def _discard_work(self) -> None:
        """Remove the state and the maps of this job, with ``job.json`` first."""
        job = self.job
        self._recover(job)
        atomic.remove(reversed(layout.survey_work(job.state, job.maps)), self.inputs)
        atomic.remove_if_empty(job.stars, job.records)
        if job.is_aside:
            atomic.remove_if_empty(job.maps)
