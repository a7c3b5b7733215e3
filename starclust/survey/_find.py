"""The survey from end to end: sort the stars, plan the tiles, search them, merge and write."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.table import QTable

from starclust import _storage
from starclust._background.template import Template
from starclust._base import InputError, require, warn
from starclust._field import Frame
from starclust._finders import Finder
from starclust._finders.options import require_integer, require_length
from starclust._results.known import name_clusters
from starclust._search.choice import as_finder
from starclust._vocabulary.frames import PLANE_FRAMES
from starclust.survey._input.footprint import as_footprint
from starclust.survey._input.selection import Selection
from starclust.survey._input.source import Source, open_source
from starclust.survey._output.publish import publish
from starclust.survey._output.rereading import describe_source
from starclust.survey._output.result import SurveyResult
from starclust.survey._run.engine import ClusterError, Engine
from starclust.survey._run.job import Job, json_writer
from starclust.survey._run.schedule import MOST_FAILURES, Schedule
from starclust.survey._run.workspace import claim
from starclust.survey._tiling.tiles import WIDEST_MARGIN

#: Smaller tiles have too few stars to tell a cluster from the field. Chosen by judgement.
_FEWEST_TILE_STARS = 1000


def find_clusters(
    catalog: Any,
    directory: _storage.PathLike,
    *,
    method: str | Finder | None = None,
    background: str | u.Quantity = "local",
    background_scale: u.Quantity | None = None,
    footprint: Any = None,
    columns: Sequence[str] | None = None,
    where: str | None = None,
    frame: Any = None,
    unit: Any = None,
    hdu: int | str | None = None,
    tile_stars: int = 1_000_000,
    margin: u.Quantity | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    template: Any = None,
    template_frame: Any = None,
    merge_radius: float | u.Quantity | None = None,
    known: Any = None,
) -> SurveyResult:
    """Find the star clusters in a catalogue of any size, tile by tile, and write the results.

    Finished tiles are kept, so the same call resumes a survey that was interrupted.

    Parameters
    ----------
    catalog : path or table
        A file, a folder of files, a HATS catalogue, or anything else with sky positions that
        `starclust.find_clusters` takes.
    directory : str or path
        The directory for the results, and for the work in progress.
    method : str or finder, optional
        As for `starclust.find_clusters`, but not ``"auto"``. Its ``false_alarm`` applies to each
        tile; ``clusters.meta["expected_false"]`` is the number to expect in the whole survey.
    background : str or `~astropy.units.Quantity`
        ``"local"``, ``"global"`` for one constant in each tile, or a density. A control field
        cannot be used.
    background_scale : `~astropy.units.Quantity`, optional
        As for `starclust.find_clusters`.
    footprint : MOC, region or path, optional
        The area observed, in any form that `starclust.find_clusters` takes; by default inferred
        from the stars. Stars outside it are not searched.
    columns, where, frame, unit, hdu : optional
        As for `starclust.find_clusters`.
    tile_stars : int
        Tiles are divided until they hold at most this many stars, margin included.
    margin : `~astropy.units.Quantity`, optional
        The smallest margin around a tile, at most 12 degrees. By default it is a tenth to a fifth
        of the tile's side. A cluster is complete if its radius is within the margin; a larger one
        is flagged ``large``, and a much larger one is taken for background. Tiles are never made
        smaller than this, so in dense fields a wide margin costs memory and time.
    workers : int, optional
        The number of local worker processes; by default one for each core, if memory allows.
    scheduler : str or ``distributed.Client``, optional
        An existing Dask cluster to use instead. Its workers must share the file system.
    overwrite : bool
        Whether the results of a different catalogue, options or version may be replaced. They are
        kept until the new ones are written. An input is never replaced.
    template, template_frame : optional
        As for `starclust.find_clusters`. How the counts depend on the map is fitted in each tile.
    merge_radius : `~astropy.units.Quantity`, optional
        As for `starclust.find_clusters`; by default each tile takes it from its stars.
    known : table or path, optional
        Known clusters to name the detections after, as in `~starclust.analysis.match_known`.
        Adding or changing the list does not repeat the search.

    Returns
    -------
    SurveyResult
        The clusters, most significant first. If a tile failed there is a warning, and
        `~SurveyResult.complete` is False.

    Raises
    ------
    InputError
        If the catalogue or an option cannot be used, or if no tile could be searched.

    See Also
    --------
    starclust.find_clusters : Searches one field, in memory.
    starclust.read_result : Opens a finished survey.

    Notes
    -----
    Whatever a method derives from the data, such as a bin size, is derived in each tile. The result
    does not depend on the number of workers. The rows of all members must fit in memory.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from starclust import simulate, survey
    >>> corner = SkyCoord(45, 0, unit="deg")  # four tiles meet here
    >>> cluster = simulate.King(n_stars=200, size=5 * u.arcmin)
    >>> stars = simulate.field(cluster, size=10 * u.deg, center=corner, seed=1)
    >>> result = survey.find_clusters(stars, "wide", workers=1)
    >>> len(result.tiles), len(result.clusters), result.complete
    (4, 1, True)
    """
    for module in ("distributed", "astropy_healpix", "mocpy"):
        require(module, "survey")
    _check(background, frame, tile_stars, workers, scheduler)
    if template is None and template_frame is not None:
        raise InputError("template_frame (--template-frame) needs a template. Leave it out.")

    # Describe the job.
    directory = Path(directory).expanduser().resolve()
    source = open_source(catalog, hdu, directory)
    finder = as_finder(method)
    reading = {"columns": columns, "frame": frame, "unit": unit}
    if columns is None:
        reading |= {key: value for key, value in source.defaults.items() if reading[key] is None}
    if not source.defaults.items() <= reading.items():
        source = replace(source, is_sorted=False)  # it is sorted by other positions than these
    area = None if footprint is None else as_footprint(footprint)
    job = Job(
        output=directory,
        finder=finder,
        background=background,
        background_scale=background_scale,
        selection=Selection(reading, where, area, finder, finder._astrometry),
        tile_stars=int(tile_stars),
        margin=_margin(margin),
        template=None if template is None else Template.open(template, template_frame),
        merge_radius=merge_radius,
        is_repeated=source.is_repeated,
    )
    if known is not None:  # a fault in the list should show before the search
        name_clusters(QTable({"ra": [], "dec": []}), [], [], known)

    # Run the job, or the part that an earlier run did not finish.
    inputs = source.files | _storage.files_among(finder, footprint, template, known)
    with claim(_with_position_columns(job, source), source, inputs, overwrite) as workspace:
        job = workspace.job
        with Engine(job, scheduler, workers) as engine:
            if workspace.is_new:
                engine.connect()
            workspace.begin()
            job.save(job.state, json_writer("source.json", describe_source(job, source)))
            schedule = Schedule(job, source, engine)
            try:
                summaries, tiles = schedule.plan()
                workspace.check_maps(tiles)
                records, errors = schedule.search(tiles)
            except InputError as error:
                if workspace.is_new and not isinstance(error, ClusterError):
                    workspace.abandon()
                raise
            result = publish(workspace, source, engine, summaries, tiles, records, errors, known)
        if not errors:
            workspace.tidy()
    for tile, text in list(errors.items())[:MOST_FAILURES]:
        warn(f"Tile {tile.name} failed, so the result is incomplete. {text}")
    return result


def _with_position_columns(job: Job, source: Source) -> Job:
    """Read the first rows, to choose the position columns and to find wrong options early."""
    if not source.pieces:
        return job
    columns = job.selection.load(source.pieces[0].head())[0].columns
    return replace(job, selection=replace(job.selection, preferred=tuple(columns)))


def _check(background: Any, frame: Any, tile_stars: int, workers: Any, scheduler: Any) -> None:
    is_named = isinstance(background, str) and background in ("local", "global")
    if not (is_named or isinstance(background, u.Quantity)):
        raise InputError(
            "The background of a survey is local, global or a density such as 1.5/arcmin2; one "
            "control field cannot represent all its tiles."
        )
    if isinstance(frame, str) and frame.lower() in PLANE_FRAMES:
        raise InputError("A survey needs sky positions. For x and y, use 'starclust find'.")
    require_integer("tile_stars", tile_stars, _FEWEST_TILE_STARS)
    if workers is not None:
        require_integer("workers", workers, 1)
        if scheduler is not None:
            raise InputError("A scheduler has workers of its own. Leave out workers (--workers).")


def _margin(margin: u.Quantity | None) -> float:
    """Return the least margin in arcminutes."""
    if margin is None:
        return 0.0
    require_length("margin", margin)
    arcmin = Frame(u.arcmin).length(margin, "margin")
    if arcmin * u.arcmin > WIDEST_MARGIN:
        raise InputError(
            f"margin can be at most {WIDEST_MARGIN:g}, so that a tile fits in one projection."
        )
    return arcmin
