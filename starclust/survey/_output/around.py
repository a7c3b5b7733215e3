"""One cluster of a finished survey, with the stars around it, as an ordinary result."""

from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.io import fits
from astropy.table import Column, Table
from astropy.wcs import WCS
from scipy import ndimage

from starclust._base import Floats, InputError, Ints, progress
from starclust._field import Frame
from starclust._field.frame import unit_vectors
from starclust._finders.base import Sequences
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, contour, coverage, paint, polygonal
from starclust._results import DensityMap, Findings
from starclust._search.result import Result
from starclust._storage.ds9 import Ring
from starclust._storage.layout import MAPS, STATE
from starclust._storage.maps import native
from starclust._storage.reading import open_fits
from starclust._vocabulary.frames import frame_name
from starclust.survey._input.selection import Selection, Stars
from starclust.survey._input.source import Source, open_source
from starclust.survey._output.reading import state_of
from starclust.survey._output.result import SurveyResult
from starclust.survey._output.tables import stacked, take_rows
from starclust.survey._run.job import Job, load_json
from starclust.survey._tiling import healpix
from starclust.survey._tiling.tiles import Pass, Tile, ranges_over, reach_of

#: An inspection looks at the field out to 20 half-member radii, each at most 0.71 of r_eq.
_SURROUNDINGS = 15
#: In arcminutes: as far as one projection is used.
_WIDEST = 2700.0
_PIXELS = 256
_MAP_NAMES = ("PRIMARY", "BACKGROUND", "SIGNIFICANCE", "COVERAGE")


def describe_source(job: Job, source: Source) -> dict[str, Any]:
    """Return the content of ``source.json``: where the catalogue is, and how it was read."""
    frame, unit = (job.selection.reading[name] for name in ("frame", "unit"))
    if not isinstance(frame, str | None):
        equinox = getattr(frame, "equinox", None)
        frame = frame_name(frame.name, None if equinox is None else equinox.jyear_str)
    if unit is not None:
        unit = [one and str(one) for one in unit] if isinstance(unit, list | tuple) else str(unit)
    columns = job.selection.reading["columns"]
    return {
        "path": source.path and str(source.path),
        "hdu": source.hdu,
        "reading": {"columns": columns and list(columns), "frame": frame, "unit": unit},
        "astrometry": job.selection.astrometry,
    }


def around(survey: SurveyResult, cluster: Any, catalog: Any) -> Result:
    """Do the work of `SurveyResult.around`."""
    clusters = survey.clusters
    if (
        isinstance(cluster, bool)
        or not isinstance(cluster, Integral)
        or cluster not in clusters["id"]
    ):
        choice = f"give an id from 1 to {len(clusters)}" if len(clusters) else "none was found"
        raise InputError(f"There is no cluster {cluster!r} in the survey: {choice}.")
    row = clusters[clusters["id"] == cluster][0]
    center = row["ra"].value, row["dec"].value
    frame, tile = Frame(u.arcmin, center), Tile.named(row["tile"], 0)
    own = _boundaries([r for r in survey._rings if _id(r) == cluster], frame)[int(cluster)]
    radius = max(_SURROUNDINGS * row["r_eq"].value, 1.1 * reach_of(own, frame, center))
    maps, footprint = _maps(survey.directory / MAPS / f"{row['tile']}.fits", frame, radius, own)
    stars, table, inputs = _read_stars(survey, catalog, tile, footprint, frame)

    with open_fits(survey.directory / "members.fits") as hdus:
        membership = _membership(hdus, stars.rows)
        sequences = state_of(hdus).get("sequences")
    points, labels = frame.project(stars.positions), membership["labels"]
    # In another catalogue, the rows of the members would be other stars, and lie elsewhere.
    found = shapely.intersects_xy(
        own.convex_hull.buffer(0.01 * radius), *points[labels == cluster].T
    )
    if found.sum() < row["n_stars"] / 2:
        raise _differs()
    boundaries = _neighbors(survey._rings, footprint, frame, min(radius, _WIDEST))
    ids = list(boundaries)
    labels[~np.isin(labels, ids)] = 0
    if "likeliest" in membership:
        unlisted = ~np.isin(membership["likeliest"], ids)
        membership["likeliest"][unlisted] = membership["probability"][unlisted] = 0
    painted = np.array([0, *ids], np.int32)[paint(list(boundaries.values()), maps._grid)]
    findings = Findings(
        clusters=clusters[np.isin(clusters["id"], ids)],
        boundaries=list(boundaries.values()),
        density=replace(maps, labels=painted),
        frame=frame,
        footprint=footprint,
        table=table,
        positions=points,
        sequences=_sequences([sequences[str(k)] for k in ids]) if sequences else None,
        inputs=inputs,
        **membership,
    )
    return Result(findings)


def _differs() -> InputError:
    return InputError(
        "The catalogue does not have the rows that the survey found in it. Give the one that was "
        "searched, as catalog (--catalog)."
    )


def _id(ring: Ring) -> int:
    return int(ring.label.split()[0])


def _boundaries(rings: list[Ring], frame: Frame) -> dict[int, Shape]:
    """Return the shape of each cluster that has some rings, by id."""
    parts: dict[int, list[list[Floats]]] = {}
    for ring in rings:
        polygons = parts.setdefault(_id(ring), [])
        if ring.is_outer:
            polygons.append([])
        polygons[-1].append(frame.project(ring.vertices))
    return {
        number: polygonal(
            shapely.union_all([shapely.make_valid(shapely.Polygon(p[0], p[1:])) for p in polygons])
        )
        for number, polygons in parts.items()
    }


def _neighbors(
    rings: list[Ring], footprint: Shape, frame: Frame, radius: float
) -> dict[int, Shape]:
    """Return what lies in a footprint of each boundary, by id."""
    ahead = unit_vectors(np.array([frame.center]))[0]
    least = np.cos(np.radians(radius / 60))
    near = {_id(ring) for ring in rings if (unit_vectors(ring.vertices) @ ahead).max() >= least}
    shapes = _boundaries([ring for ring in rings if _id(ring) in near], frame)
    shapes = {number: polygonal(shape & footprint) for number, shape in shapes.items()}
    return {number: shape for number, shape in shapes.items() if not shape.is_empty}


def _maps(path: Path, frame: Frame, radius: float, own: Shape) -> tuple[DensityMap, Shape]:
    """Return a tile's maps about a cluster, and what was observed within `radius` of it."""
    if not path.is_file():
        raise InputError(f"{path} is missing. The command that made the survey writes it again.")
    with open_fits(path) as hdus:
        wcs, unit = WCS(hdus[0].header), u.Unit(hdus[0].header["BUNIT"])
        *images, observed = (native(hdus[name].data) for name in _MAP_NAMES)
    height, width = observed.shape
    radius = min(radius, _WIDEST, 60 * abs(wcs.wcs.cdelt[1]) * np.hypot(height, width))
    grid = Grid.covering(np.full(2, -radius), np.full(2, radius), 2 * radius / _PIXELS, margin=2)
    centers = np.reshape(np.meshgrid(*grid.axes), (2, -1)).T
    at = np.reshape(wcs.world_to_pixel_values(*frame.deproject(centers).T)[::-1], (2, *grid.shape))
    share = ndimage.map_coordinates(observed, at, order=1)
    area = shapely.union_all(contour(share, 0.5, grid)) & shapely.Point(0, 0).buffer(radius)
    footprint = polygonal(area | own)
    covered = coverage(footprint, grid)
    # Pixels at the edge of the footprint take the value of the nearest that was observed.
    nearest = tuple(ndimage.distance_transform_edt(observed == 0, return_indices=True)[1])
    density, background, significance = (
        np.where(
            covered > 0, ndimage.map_coordinates(m[nearest], at, order=1, mode="nearest"), np.nan
        )
        for m in images
    )
    labels = np.zeros(grid.shape, np.int32)
    maps = density << unit, background << unit, significance, covered, labels
    return DensityMap(*maps, frame.wcs(grid), grid), footprint


def _open_catalog(survey: SurveyResult, catalog: Any) -> tuple[Source, Selection]:
    meta = survey.clusters.meta
    described = load_json(survey.directory / STATE / "source.json") or {}
    if catalog is None and survey._source is not None:
        source = survey._source
    else:
        if catalog is None:
            catalog = described.get("path")
            if catalog is None or not Path(catalog).exists():
                raise InputError(
                    "The stars around a cluster are read from the survey's catalogue, "
                    + (
                        f"which is no longer at {catalog}. "
                        if catalog
                        else "whose place is not known. "
                    )
                    + "Give it as catalog (--catalog)."
                )
        source = open_source(catalog, described.get("hdu"), survey.directory)
    usual = {"columns": meta["columns"], "frame": None, "unit": None} | source.defaults
    reading = described.get("reading") or usual
    return source, Selection(
        reading,
        meta["where"],
        astrometry=described.get("astrometry"),
        preferred=tuple(meta["columns"]),
    )


def _read_stars(
    survey: SurveyResult, catalog: Any, tile: Tile, footprint: Shape, frame: Frame
) -> tuple[Stars, Table, frozenset[Path]]:
    """Return the stars that a tile's pass searched in a footprint, their rows, and the files."""
    source, selection = _open_catalog(survey, catalog)
    sweep = Pass(tile.parallax, 0)
    if not sweep.parallax:
        selection = replace(selection, astrometry=None)
    elif selection.astrometry is None:
        selection = replace(selection, astrometry={})
    hull = footprint.convex_hull
    padded = hull.buffer(hull.length / 100, join_style="mitre", quad_segs=2).simplify(
        hull.length / 500
    )
    ranges = ranges_over(padded, frame, healpix.order_of_side(hull.length / 50))
    planned = (load_json(survey.directory / STATE / "plan.json") or {}).get("pieces", [])
    if len(planned) != len(source.pieces):  # the state is gone, or the rows are in other files
        planned = [None] * len(source.pieces)
    shapely.prepare(footprint)
    found, parts, first_row = [], [], 0
    for piece, plan in zip(progress(source.pieces, "Reading"), planned, strict=True):
        if plan and not (plan["span"] and healpix.overlap(ranges, *plan["span"])):
            first_row += plan["n_rows"]
            continue
        summary, stars, parallaxes = selection.load(piece)
        stars = stars[healpix.overlap(ranges, stars.cells, stars.cells) & sweep.takes(parallaxes)]
        stars = stars[shapely.intersects_xy(footprint, *frame.project(stars.positions).T)]
        if len(stars):
            parts.append(take_rows(None, piece, stars.rows))
            found.append(replace(stars, rows=stars.rows + first_row))
        first_row += summary.n_rows
    if first_row != survey.clusters.meta["n_rows"] or not found:
        raise _differs()
    stars, table = Stars.join(found), stacked(parts)
    table.add_column(
        Column(stars.rows, "survey_row", description="Row of the survey's input, counted from 0"),
        rename_duplicate=True,
    )
    return stars, table, source.files


def _membership(hdus: fits.HDUList, rows: Ints) -> dict[str, Any]:
    """Return the labels of some ascending input rows, and any likeliest ids and probabilities."""

    def spread(values: np.ndarray, of_rows: np.ndarray, dtype: type) -> np.ndarray:
        result: np.ndarray = np.zeros(len(rows), dtype)
        _, here, there = np.intersect1d(rows, of_rows.astype(np.int64), True, True)
        result[here] = values[there]
        return result

    members = hdus["MEMBERS"].data
    labels = spread(members["cluster_id"], members["row"], int)
    if members.names[-1] != "probability":
        return {"labels": labels}
    row, chance, number = (hdus["POSSIBLE"].data if "POSSIBLE" in hdus else np.zeros((0, 3))).T
    certain = spread(members["probability"], members["row"], float)
    return {
        "labels": labels,
        "likeliest": np.where(labels > 0, labels, spread(number, row, int)),
        "probability": np.where(labels > 0, certain, spread(chance, row, float)),
    }


def _sequences(stored: list[dict[str, Any]]) -> Sequences:
    tracks = [np.reshape(sequence["tracks"][0], (-1, 2)) for sequence in stored]
    return Sequences(tuple(stored[0]["color"]), stored[0]["magnitude"], tracks)
