"""The stars in and around one boundary, in a plane centred on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import shapely

from starclust._base import Bools, Floats, InputError, Ints
from starclust._field import Frame
from starclust._geometry.polygons import Shape, polygonal
from starclust._results import Findings
from starclust._results.table import positions_in
from starclust._search.result import Result
from starclust._search.tiled import TiledResult

# These were all chosen by judgement.
# The surroundings reach 9 rough half-member radii, which is beyond the tidal radius of most
# clusters, or up to 20 if that is needed to take in so many field stars.
REACH = (9, 20)
FIELD_STARS = 300
# A rough half-member radius is kept within these shares of the boundary's equivalent radius. The
# second is that of a uniform disc.
HALF_SHARES = (0.1, 0.5**0.5)
# The background is nowhere taken to be below this share of its median: any star may be the field's.
LOWEST_LEVEL = 1e-3
# Other clusters are left out together with their outskirts, this many of their radii wide.
OUTSKIRTS = 0.5


def findings_of(result: Any, task: str) -> Findings:
    """Return the data of a two-dimensional result."""
    if isinstance(result, TiledResult):
        raise InputError(
            f"{task} works on one field. Take one from the survey with its method around, or name "
            "all its clusters by repeating the survey with known (--known)."
        )
    if not isinstance(result, Result):
        raise InputError(
            f"{task} needs the result of find_clusters or read_result, not {type(result).__name__}."
        )
    if result._findings.positions.shape[1] != 2:
        raise InputError(f"{task} works in two dimensions. Search again without ndim=3.")
    return result._findings


def index_of(findings: Findings, cluster: Any) -> int:
    """Return the row of the cluster table that has this id."""
    ids = np.asarray(findings.clusters["id"]).tolist()
    if not isinstance(cluster, Integral) or cluster not in ids:
        choice = f"give an id from {min(ids)} to {max(ids)}" if ids else "none was found"
        raise InputError(f"There is no cluster {cluster!r}: {choice}.")
    return ids.index(cluster)


def cluster_centers(findings: Findings) -> Floats:
    """Return the centres in the cluster table, in the plane of the search."""
    return findings.frame.project(positions_in(findings.clusters, findings.frame))


def equivalent_radius(shape: Shape) -> float:
    """Return the radius of a circle of the same area."""
    return float(np.sqrt(shape.area / np.pi))


def farthest(shape: Shape, center: Floats) -> float:
    """Return the greatest distance of a shape from a point."""
    return float(np.hypot(*(shapely.get_coordinates(shape) - center).T).max())


def filled(shape: Shape) -> Shape:
    """Return a shape without its holes."""
    return shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(shape))))


@dataclass(frozen=True)
class Neighborhood:
    """A boundary and its surroundings. On the sky, north is exactly up at `center`.

    Attributes
    ----------
    frame, center, radius
        The plane, and the circle in it that the surroundings fill.
    boundary, observed
        The boundary, and the part of the circle that was observed. Other clusters are cut out,
        unless the finder has told their members apart.
    background
        Gives the search's background at points of the plane, up to a factor.
    points, inside
        The distinct positions in `observed`, and which of them the search gave to this cluster:
        those in `boundary`, or its members.
    in_field
        Which of `points` the search gave to no cluster.
    probability
        For each of `points`, the finder's probability of membership, if it gives any.
    rows
        The catalogue's first row at each of `points`.
    all_rows, point_of_row
        Every row in `observed`, and which of `points` it is at.
    excess
        The number of distinct stars in `boundary` beyond those expected of the field.
    """

    frame: Frame
    center: Floats
    radius: float
    boundary: Shape
    observed: Shape
    background: Callable[[Floats], Floats]
    points: Floats
    inside: Bools
    in_field: Bools
    probability: Floats | None
    rows: Ints
    all_rows: Ints
    point_of_row: Ints
    excess: float = np.inf

    @classmethod
    def of_cluster(cls, findings: Findings, index: int) -> "Neighborhood":
        """Surround the cluster in a row of the cluster table."""
        number, boundary = findings.clusters["id"][index], findings.boundaries[index]
        members, center = findings.labels == number, cluster_centers(findings)[index]
        distances = np.hypot(*(findings.positions[members] - center).T)
        if findings.probability is not None:
            probability = np.where(findings.likeliest == number, findings.probability, 0)
            size = float(np.median(distances))
            return cls._around(findings, boundary, center, members, size, probability)
        n_field = findings.clusters["n_background"][index]
        size = _rough_half_radius(distances, n_field, equivalent_radius(boundary))
        near = cls._around(findings, boundary, center, members, size)
        return replace(near, excess=near.inside.sum() * (1 - n_field / max(len(distances), 1)))

    @classmethod
    def of_aperture(cls, findings: Findings, aperture: Shape) -> "Neighborhood":
        """Surround any area."""
        boundary = polygonal(aperture & findings.footprint)
        if boundary.is_empty:
            raise InputError("The region lies outside the footprint of the search.")
        members = shapely.intersects_xy(boundary, *findings.positions.T)
        center, size = boundary.centroid.coords[0], HALF_SHARES[1] * equivalent_radius(boundary)
        return cls._around(findings, boundary, np.array(center), members, size)

    @classmethod
    def _around(
        cls,
        findings: Findings,
        boundary: Shape,
        center: Floats,
        members: Bools,
        size: float,
        probability: Floats | None = None,
    ) -> "Neighborhood":
        """Surround a boundary whose stars are `members` and whose half-member radius is `size`."""
        # The area: a circle, within the footprint. It is a polygon, so it gets a margin of 1%.
        distances = np.hypot(*(findings.positions - center).T)
        radius = _reach(findings.footprint, boundary, center, size, distances[~members])
        radius = max(radius, distances[members].max(initial=0))
        observed = polygonal(shapely.Point(center).buffer(1.01 * radius) & findings.footprint)
        if findings.probability is None:
            observed = _without_others(findings, boundary, observed)
        shapely.prepare(observed)

        # The stars, each position once.
        rows = np.flatnonzero(distances <= 1.01 * radius)
        rows = rows[members[rows] | shapely.contains_xy(observed, *findings.positions[rows].T)]
        points, first, point_of_row = np.unique(
            findings.positions[rows], axis=0, return_index=True, return_inverse=True
        )

        # The plane, projected anew about the centre.
        frame = findings.frame
        if frame.on_sky:
            frame = Frame(frame.unit, tuple(frame.deproject(center[None])[0]))

        def recenter(plane: Floats) -> Floats:
            return frame.project(findings.frame.deproject(plane))

        return cls(
            background=partial(_background, findings, frame),
            probability=None if probability is None else probability[rows[first]],
            frame=frame,
            center=recenter(center[None])[0],
            radius=radius,
            boundary=polygonal(shapely.transform(boundary, recenter)),
            observed=polygonal(shapely.transform(observed, recenter)),
            points=recenter(points),
            inside=members[rows[first]],
            in_field=findings.labels[rows[first]] == 0,
            rows=rows[first],
            all_rows=rows,
            point_of_row=point_of_row.ravel(),
        )

    @cached_property
    def equal_area_field(self) -> tuple[Bools, float]:
        """The stars of an outer ring as large as the boundary, and the ratio of the two areas.

        The ratio is below 1 only where the footprint leaves too little field. Where the finder
        names the members, the field is the stars in the boundary itself that belong to no cluster.
        """
        if self.probability is not None:
            return shapely.contains_xy(self.boundary, *self.points.T) & self.in_field, 1.0
        field = polygonal(self.observed - self.boundary)
        outer = field
        if field.area > self.boundary.area:
            # Find by bisection the radius beyond which the field is as large as the boundary.
            low, high = 0.0, 2 * self.radius
            while high - low > 1e-5 * self.radius:
                middle = (low + high) / 2
                outer = field - shapely.Point(self.center).buffer(middle)
                low, high = (middle, high) if outer.area > self.boundary.area else (low, middle)
        chosen = shapely.contains_xy(outer, *self.points.T) & ~self.inside
        return chosen, outer.area / self.boundary.area


def _background(findings: Findings, frame: Frame, points: Floats) -> Floats:
    """Return the background at points of another plane, over its median there."""
    maps = findings.density
    values = maps._grid.lookup(
        maps.background.value, findings.frame.project(frame.deproject(points))
    )
    known = values[values > 0]
    typical = np.median(known) if len(known) else np.nan
    return np.maximum(np.nan_to_num(values / typical, nan=1), LOWEST_LEVEL)


def _rough_half_radius(distances: Floats, n_field: float, r_eq: float) -> float:
    """Return the radius with half the excess inside a boundary, which may be tight or generous."""
    radii = np.linspace(HALF_SHARES[0], HALF_SHARES[1]) * r_eq
    excess = np.searchsorted(np.sort(distances), radii) - n_field * (radii / r_eq) ** 2
    return float(radii[excess >= (len(distances) - n_field) / 2].min(initial=radii[-1]))


def _reach(
    footprint: Shape, boundary: Shape, center: Floats, size: float, field_distances: Floats
) -> float:
    """Return the radius of the surroundings: see `REACH`, and well beyond the boundary."""
    enough = np.inf
    if np.isfinite(field_distances).sum() > FIELD_STARS:
        enough = np.partition(field_distances, FIELD_STARS)[FIELD_STARS]
    radius = np.clip(enough, *np.multiply(REACH, size))
    extent = farthest(boundary, center)
    return max(min(max(radius, 1.5 * extent), farthest(footprint, center)), extent)


def _without_others(findings: Findings, boundary: Shape, area: Shape) -> Shape:
    """Leave out other clusters, except one that encloses this: it is this one's field or halo."""
    others = [s for s in findings.boundaries if s is not boundary and s.intersects(area)]
    others = [s for s in others if not filled(s).contains(boundary.representative_point())]
    outskirts = shapely.union_all([s.buffer(OUTSKIRTS * equivalent_radius(s)) for s in others])
    own = boundary.buffer(OUTSKIRTS * equivalent_radius(boundary))
    return polygonal((area - (outskirts - own) - shapely.union_all(others)) | boundary)
