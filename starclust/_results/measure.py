"""Count, locate and rank the clusters that a finder outlined."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
import shapely

from starclust._background import Background, significance
from starclust._base import Bools, Floats, Ints
from starclust._field import Field
from starclust._finders import Detection, Extent, Finder
from starclust._finders.extents import MEMBERSHIP
from starclust._geometry.grid import ball_radius
from starclust._geometry.polygons import Shape, integrate, locate, paint, polygonal
from starclust._results.density import DensityMap
from starclust._results.findings import Findings
from starclust._results.table import described_table

#: The background counts as poorly known if it is uncertain by this fraction under the cluster, or
#: if less than this share of the footprint is free of clusters. Both are chosen by judgement.
_POOR_BACKGROUND = 0.2
_LITTLE_FIELD = 0.45
#: The flags that any method's clusters may have. Clusters with a finder's own flags rank last.
SHARED_FLAGS = ("edge", "poor_background", "repeats")


@dataclass(frozen=True)
class _Contents:
    """What lies in each extent.

    Attributes
    ----------
    outlines
        The observed part of each extent.
    owner
        Shape (n_stars,): the extent that each star is a member of, or -1.
    size, expected, on_edge
        Shape (n_extents,): the area or volume, the number of field stars expected among the
        members, and whether the footprint cuts the extent.
    likeliest, probability
        Shape (n_stars,), if the finder names members: each star's likeliest extent, or -1, and its
        probability of belonging there.
    """

    outlines: list[Shape]
    owner: Ints
    size: Floats
    expected: Floats
    on_edge: Bools
    likeliest: Ints | None = None
    probability: Floats | None = None


def measure(
    field: Field,
    background: Background,
    finder: Finder,
    detection: Detection,
    meta: dict[str, Any],
) -> Findings:
    """Return the findings of a search, with `meta` recorded in the cluster table."""
    extents = detection.extents
    if field.ndim == 3:
        contents = _in_space(field, background, extents)
    elif finder._names_members:
        contents = _by_probability(field, extents, finder.min_members)
    else:
        contents = _in_plane(field, background, extents)
    values = _values(field, background, detection, contents)

    # Rank by significance, with the doubtful last, and leave out those with too few stars.
    is_doubtful = np.zeros(len(extents), dtype=bool)
    for is_flagged in detection.flags.values():
        if not np.all(is_flagged):  # a flag on all, such as little_field, would hide the others
            is_doubtful |= is_flagged
    order = np.lexsort((-values["significance"], is_doubtful))
    order = order[values.pop("n_distinct")[order] >= max(finder.min_members, 2)]
    ids = np.zeros(len(extents) + 1, dtype=np.int32)  # by extent; the last is that of owner -1
    ids[order] = np.arange(1, len(order) + 1)

    by_row = partial(_by_row, field)
    boundaries = [contents.outlines[k] for k in order]
    if field.ndim == 2:
        image = paint(boundaries, field.grid)
    else:
        image = np.zeros(field.grid.shape, dtype=np.int32)
        for k in order:
            image.ravel()[extents[k].voxels] = ids[k]
    kept = {name: column[order] for name, column in values.items()}
    return Findings(
        clusters=described_table(kept, field.frame, finder._added, meta),
        labels=by_row(ids[contents.owner], 0),
        boundaries=boundaries,
        density=_maps(field, background, detection, image),
        frame=field.frame,
        footprint=field.footprint,
        table=field.catalog.table,
        positions=by_row(field.points, np.nan),
        cutoff=detection.cutoff,
        sequences=detection.sequences and detection.sequences.of(order),
        likeliest=None if contents.likeliest is None else by_row(ids[contents.likeliest], 0),
        probability=None if contents.probability is None else by_row(contents.probability, 0.0),
    )


def _by_row(field: Field, of_stars: np.ndarray, otherwise: float) -> np.ndarray:
    """Give each input row the value of its star, or `otherwise` if it was not searched."""
    of_rows = np.full((len(field.catalog.table), *of_stars.shape[1:]), otherwise)
    searched = field.rows if len(field.rows) < len(of_rows) else slice(None)  # far quicker
    of_rows[searched] = of_stars.take(field.star_of_row, axis=0)
    return of_rows


def _observed_outlines(field: Field, extents: list[Extent]) -> tuple[np.ndarray, Bools]:
    """Return the part of each outline within the footprint, and which of them were cut."""
    shapely.prepare(field.footprint)
    shapes = np.array([extent.outline for extent in extents], dtype=object)
    on_edge = ~shapely.contains_properly(field.footprint, shapes)
    clipped = shapely.intersection(shapes[on_edge], field.footprint)
    shapes[on_edge] = [polygonal(shape) for shape in clipped]
    return shapes, on_edge


def _in_plane(field: Field, background: Background, extents: list[Extent]) -> _Contents:
    """Give each extent the stars inside it, and the integral of the background over it."""
    shapes, on_edge = _observed_outlines(field, extents)
    remains = np.flatnonzero(~shapely.is_empty(shapes))
    solid = list(shapes[remains])
    place = locate(solid, field.points, field.grid)
    owner = np.append(remains, -1)[place]  # a star in none has the place -1, and so the owner -1
    expected = np.zeros(len(shapes))
    expected[remains] = integrate(solid, background.density, field.grid)
    return _Contents(list(shapes), owner, shapely.area(shapes), expected, on_edge)


def _by_probability(field: Field, extents: list[Extent], min_members: int) -> _Contents:
    """Give each star to its likeliest extent, of those with enough members to be reported."""
    shapes, on_edge = _observed_outlines(field, extents)
    likeliest, best = np.full(len(field.points), -1), np.zeros(len(field.points))
    for k, extent in enumerate(extents):
        assert extent.stars is not None
        assert extent.probability is not None
        if np.count_nonzero(extent.probability >= MEMBERSHIP) >= max(min_members, 2):
            likelier = extent.probability > best[extent.stars]
            stars = extent.stars[likelier]
            likeliest[stars], best[stars] = k, extent.probability[likelier]
    owner = np.where(best >= MEMBERSHIP, likeliest, -1)
    # Each member is a field star with the probability 1 - p.
    expected = np.bincount(owner + 1, 1 - best, len(extents) + 1)[1:].astype(float)
    return _Contents(list(shapes), owner, shapely.area(shapes), expected, on_edge, likeliest, best)


def _in_space(field: Field, background: Background, extents: list[Extent]) -> _Contents:
    """Give each volume its own stars, and the mean background of its voxels."""
    owner = np.full(len(field.points), -1)
    size, expected = np.zeros((2, len(extents)))
    on_edge = np.zeros(len(extents), dtype=bool)
    for k, extent in enumerate(extents):
        assert extent.voxels is not None
        owner[extent.stars], size[k] = k, extent.size
        voxels = np.union1d(extent.voxels, field.grid.index(field.points[extent.stars]))
        expected[k] = size[k] * background.density.ravel()[voxels].mean()
        on_edge[k] = field.coverage.ravel()[voxels].min() < 1
    return _Contents([extent.outline for extent in extents], owner, size, expected, on_edge)


def _values(
    field: Field, background: Background, detection: Detection, contents: _Contents
) -> dict[str, Any]:
    """Return the columns of the table, in plane units and in the order of the extents.

    The number of field stars among the members has the variance

        expected + (scatter + fit_variance) expected^2:

    Poisson noise, the field's relative variance on the scale of the extent, and that of the fitted
    background.
    """
    members = np.flatnonzero(contents.owner >= 0)
    owner, points, n_extents = contents.owner[members], field.points[members], len(contents.size)
    density = detection.star_density
    weights = np.ones(len(members)) if density is None else density[members]

    def mean(values: Floats) -> Floats:
        """Return the weighted mean over each extent of a value for each member."""
        total_weight = np.maximum(np.bincount(owner, weights, n_extents), 1e-300)
        return np.bincount(owner, weights * values, n_extents) / total_weight

    # Place and size.
    center = detection.centers
    if center is None:
        center = np.column_stack([mean(axis) for axis in points.T])
    r_eq = ball_radius(contents.size, field.ndim)

    # Counts. The significance counts each star once; the table counts every row of it.
    rows_per_star = np.bincount(field.star_of_row)
    n_distinct = np.bincount(owner, minlength=n_extents)
    n_stars = np.bincount(owner, rows_per_star[members], n_extents).astype(int)
    repeats, expected = _rows_per_field_star(rows_per_star), contents.expected

    # Their uncertainty.
    pixels = field.grid.index(center)
    scatter, fit_variance = background.scatter(pixels, r_eq), background.variance.ravel()[pixels]
    field_error = np.sqrt(expected + (scatter + fit_variance) * expected**2)

    values = {
        "center": center,
        "area" if field.ndim == 2 else "volume": contents.size,
        "r_eq": r_eq,
        "n_distinct": n_distinct,
        "n_stars": n_stars,
        "n_background": repeats * expected,
        "n_excess": n_stars - repeats * expected,
        "n_excess_error": repeats * np.hypot(field_error, detection.boundary_errors),
        "significance": significance(n_distinct, expected, scatter),
        **detection.columns,
    }
    if density is not None:
        values["r_density"] = mean(np.linalg.norm(points - center[owner], axis=1))

    is_poor = _has_poor_background(field, background, fit_variance)
    is_poor &= contents.probability is None  # a finder of members fits the field under them
    shared = contents.on_edge, is_poor, n_stars > n_distinct
    flags = dict(zip(SHARED_FLAGS, shared, strict=True)) | detection.flags
    names = [",".join(name for name in flags if flags[name][k]) for k in range(n_extents)]
    return {**values, "flags": np.array(names, dtype=str)}


def _rows_per_field_star(rows_per_star: Ints) -> float:
    """Return the mean number of rows for a star, clipped so that a few outliers do not raise it."""
    if rows_per_star.max() == 1:
        return 1.0
    return float(np.minimum(rows_per_star, np.median(rows_per_star) + 2).mean())


def _has_poor_background(field: Field, background: Background, fit_variance: Floats) -> Bools:
    """Return where the background is poorly known, given its relative variance at each extent."""
    free_share = field.coverage[background.is_field].sum() / field.coverage.sum()
    is_estimated = background.kind in ("local", "global")
    return (fit_variance > _POOR_BACKGROUND**2) | (is_estimated and free_share < _LITTLE_FIELD)


def _maps(field: Field, background: Background, detection: Detection, labels: Ints) -> DensityMap:
    """Return the maps with their units, and with NaN where nothing was observed."""
    observed = field.coverage > 0
    unit = field.frame.unit**-field.ndim
    level = background.density if detection.background is None else detection.background

    def clipped(image: Floats) -> Floats:
        return np.where(observed, image, np.nan).astype(np.float32, copy=False)

    return DensityMap(
        data=u.Quantity(clipped(detection.density), unit, copy=False),
        background=u.Quantity(clipped(level), unit, copy=False),
        significance=clipped(detection.significance),
        coverage=field.coverage,
        labels=labels,
        wcs=field.frame.wcs(field.grid),
        _grid=field.grid,
    )
