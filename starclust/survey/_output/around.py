"""One cluster of a finished survey, with the stars around it, as an ordinary result."""

from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import QTable
from astropy.wcs import WCS
from scipy import ndimage

from starclust._base import Floats, InputError
from starclust._field import Frame
from starclust._field.field import WIDEST_RADIUS
from starclust._field.frame import unit_vectors
from starclust._geometry.grid import Grid
from starclust._geometry.polygons import Shape, contour, coverage, paint, polygonal
from starclust._results import DensityMap, Findings
from starclust._storage.ds9 import Ring
from starclust._storage.layout import MAPS
from starclust._storage.maps import native
from starclust._storage.reading import open_fits
from starclust.survey._output.members import read_membership, read_sequences
from starclust.survey._output.rereading import OtherCatalogError, SurveyedCatalog
from starclust.survey._tiling.tiles import Tile, reach_of

#: In r_eq. An inspection looks at the field out to 20 half-member radii, each at most 0.71 of it.
_SURROUNDINGS = 15
#: In arcminutes: as far as one projection is used.
_WIDEST = float(WIDEST_RADIUS.to_value(u.arcmin))
#: The side of the maps, which gives a cluster's radius some 8 pixels.
_PIXELS = 256


def findings_around(
    cluster: Any, clusters: QTable, rings: list[Ring], directory: Path, catalog: Any
) -> Findings:
    """Return one cluster, by id, with its surroundings, in a projection about its centre.

    `clusters` and `rings` are those of the survey in `directory`, and `catalog` is as for
    `SurveyedCatalog.open`.
    """
    is_integer = isinstance(cluster, Integral) and not isinstance(cluster, bool)
    if not is_integer or cluster not in clusters["id"]:
        choice = f"give an id from 1 to {len(clusters)}" if len(clusters) else "none was found"
        raise InputError(f"There is no cluster {cluster!r} in the survey: {choice}.")

    # The area: a circle about the cluster, as far as its tile's maps cover that.
    row = clusters[clusters["id"] == cluster][0]
    center = row["ra"].value, row["dec"].value
    frame = Frame(u.arcmin, center)
    boundary = _boundaries([ring for ring in rings if ring.cluster == cluster], frame)[cluster]
    radius = max(_SURROUNDINGS * row["r_eq"].value, 1.1 * reach_of(boundary, frame, center))
    maps, footprint = _maps(directory / MAPS / f"{row['tile']}.fits", frame, radius, boundary)
    boundaries = _neighbors(rings, footprint, frame, min(radius, _WIDEST))
    ids = list(boundaries)

    # The stars in it, and their clusters.
    surveyed = SurveyedCatalog.open(directory, clusters.meta, catalog)
    stars, table = surveyed.stars_in(footprint, frame, Tile.named(row["tile"], 0))
    points = frame.project(stars.positions)
    with open_fits(directory / "members.fits") as hdus:
        labels, likeliest, probability = read_membership(hdus, stars.rows)
        sequences = read_sequences(hdus, ids)

    # In another catalogue, the rows of the members would be other stars, and lie elsewhere.
    hull = boundary.convex_hull.buffer(0.01 * radius)
    if shapely.intersects_xy(hull, *points[labels == cluster].T).sum() < row["n_stars"] / 2:
        raise OtherCatalogError

    # Clusters whose boundaries lie outside the area are left out, and so are their stars' labels.
    labels[~np.isin(labels, ids)] = 0
    if likeliest is not None and probability is not None:
        is_unlisted = ~np.isin(likeliest, ids)
        likeliest[is_unlisted] = probability[is_unlisted] = 0
    painted = np.array([0, *ids], np.int32)[paint(list(boundaries.values()), maps._grid)]
    return Findings(
        clusters=clusters[np.isin(clusters["id"], ids)],
        labels=labels,
        boundaries=list(boundaries.values()),
        density=replace(maps, labels=painted),
        frame=frame,
        footprint=footprint,
        table=table,
        positions=points,
        likeliest=likeliest,
        probability=probability,
        sequences=sequences,
        inputs=surveyed.source.files,
    )


def _boundaries(rings: list[Ring], frame: Frame) -> dict[int, Shape]:
    """Return the shape of each cluster that has some rings, by id."""
    parts: dict[int, list[tuple[Floats, list[Floats]]]] = {}  # each a rim and its holes
    for ring in rings:
        vertices = frame.project(ring.vertices)
        if ring.is_outer:
            holes: list[Floats] = []
            parts.setdefault(ring.cluster, []).append((vertices, holes))
        else:
            holes.append(vertices)
    return {
        number: polygonal(shapely.union_all([shapely.make_valid(shapely.Polygon(*p)) for p in own]))
        for number, own in parts.items()
    }


def _neighbors(
    rings: list[Ring], footprint: Shape, frame: Frame, radius: float
) -> dict[int, Shape]:
    """Return what lies in a footprint of each boundary that comes within a radius, by id."""
    center = unit_vectors(np.array([frame.center]))[0]
    least_cosine = np.cos(np.radians(radius / 60))
    near = {r.cluster for r in rings if (unit_vectors(r.vertices) @ center).max() >= least_cosine}
    shapes = _boundaries([ring for ring in rings if ring.cluster in near], frame)
    shapes = {number: polygonal(shape & footprint) for number, shape in shapes.items()}
    return {number: shape for number, shape in shapes.items() if not shape.is_empty}


def _maps(path: Path, frame: Frame, radius: float, boundary: Shape) -> tuple[DensityMap, Shape]:
    """Return a tile's maps about a cluster, and what was observed within `radius` of it."""
    if not path.is_file():
        raise InputError(f"{path} is missing. The command that made the survey writes it again.")
    with open_fits(path) as hdus:
        wcs, unit = WCS(hdus[0].header), u.Unit(hdus[0].header["BUNIT"])
        density, background, significance, observed = (
            native(hdus[name].data)
            for name in ("PRIMARY", "BACKGROUND", "SIGNIFICANCE", "COVERAGE")
        )

    # The new grid, and the row and column in the tile's maps of each of its pixels.
    diagonal = 60 * abs(wcs.wcs.cdelt[1]) * np.hypot(*observed.shape)
    radius = min(radius, _WIDEST, diagonal)
    grid = Grid.covering(np.full(2, -radius), np.full(2, radius), 2 * radius / _PIXELS, margin=2)
    centers = np.reshape(np.meshgrid(*grid.axes), (2, -1)).T
    columns, rows = wcs.world_to_pixel_values(*frame.deproject(centers).T)
    at = np.reshape([rows, columns], (2, *grid.shape))

    share = ndimage.map_coordinates(observed, at, order=1)
    area = shapely.union_all(contour(share, 0.5, grid)) & shapely.Point(0, 0).buffer(radius)
    footprint = polygonal(area | boundary)
    covered = coverage(footprint, grid)

    # Pixels at the edge of the footprint take the value of the nearest that was observed.
    nearest = tuple(ndimage.distance_transform_edt(observed == 0, return_indices=True)[1])

    def resampled(image: Floats) -> Floats:
        values = ndimage.map_coordinates(image[nearest], at, order=1, mode="nearest")
        return np.where(covered > 0, values, np.nan)

    maps = DensityMap(
        data=resampled(density) << unit,
        background=resampled(background) << unit,
        significance=resampled(significance),
        coverage=covered,
        labels=np.zeros(grid.shape, np.int32),
        wcs=frame.wcs(grid),
        _grid=grid,
    )
    return maps, footprint
