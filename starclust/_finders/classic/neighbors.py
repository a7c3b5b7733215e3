"""The density from the distance to the j-th nearest neighbour."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy import ndimage

from starclust._background import Background
from starclust._base import Floats, InputError
from starclust._field import Field
from starclust._finders.base import Detection, Finder, Meaning
from starclust._finders.classic.levels import FEWEST_FIELD_STARS, field_moments
from starclust._finders.extents import from_maps
from starclust._finders.options import nsigma_option, option, require_integer, require_number
from starclust._geometry.grid import ball_radius, ball_size, block_sum, expand
from starclust._vocabulary.names import resolve_column

_RULES = ("sigma", "ferreira")
#: Ferreira's cutoff lies this many standard deviations below the commonest distance in the field.
_FERREIRA_SIGMA = 1.5
_SAMPLES_PER_BALL = 64
#: The fractional scatter of the map of a random field, times the root of j, by dimensions.
_MAP_SCATTER = {2: 0.93, 3: 0.87}
#: Voids are looked for on a map of at most this many blocks of pixels.
_MOST_BLOCKS = 150_000


@dataclass(frozen=True, kw_only=True)
class NearestNeighbor(Finder):
    """Map the density ``(j - 1) / (pi r_j**2)`` of Casertano & Hut (1985), and outline its peaks.

    The centre of a cluster is its density centre, and the table gains ``r_density``.

    Parameters
    ----------
    j : int, default 20
        Which neighbour's distance is used; a star is not its own neighbour.
    nsigma : float, default 3
        The threshold, in standard deviations of the map in the field.
    cutoff : {"sigma", "ferreira"}, default "sigma"
        With ``"ferreira"``, the threshold is instead the density at a distance 1.5 standard
        deviations short of the commonest j-th neighbour distance in the field.
    weights : str, optional
        A column of masses or other weights. Each density is multiplied by the mean weight of the
        j neighbours over that of all stars, so that the map stays in stars per unit area.
    min_members : int, default 5
        The fewest stars inside a boundary.

    See Also
    --------
    Multiscale : Needs no choice of `j`, and has a known false-alarm rate.
    Voronoi : A density from each star's own cell, finer and noisier.

    References
    ----------
    Casertano & Hut (1985) and Ferreira (2010), as defined by Schmeja (2011), arXiv:1011.5533,
    section 2.2.

    Examples
    --------
    >>> from starclust import NearestNeighbor, find_clusters, simulate
    >>> stars = simulate.field(simulate.Gaussian(n_stars=200, size=0.3, center=(2, 1)), seed=1)
    >>> first = find_clusters(stars, method=NearestNeighbor(j=10)).clusters[0]
    >>> print(f"{first['x']:.0f}, {first['y']:.0f}; density radius {first['r_density']:.1f}")
    2, 1; density radius 0.3
    """

    _name: ClassVar[str] = "nn"
    _added: ClassVar = {"r_density": Meaning("Density-weighted mean distance from the centre", 1)}
    j: int = option(20, int, "J", "which neighbour measures the density")
    nsigma: float = nsigma_option(3.0)
    cutoff: Literal["sigma", "ferreira"] = option(
        "sigma", str, "RULE", "sigma or ferreira", words=_RULES
    )
    weights: str | None = option(None, str, "COLUMN", "weigh the stars by this, such as a mass")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("j", self.j, 2)
        require_number("nsigma", self.nsigma)
        if not (isinstance(self.cutoff, str) and self.cutoff in _RULES):
            raise InputError(f"cutoff must be 'sigma' or 'ferreira' for nn, not {self.cutoff!r}.")
        if self.cutoff != "sigma" and self.nsigma != NearestNeighbor.nsigma:
            raise InputError("nsigma applies only to the cutoff 'sigma'.")
        if not isinstance(self.weights, str | None):
            raise InputError("weights must be the name of a column.")

    def _reads(self, table: Table) -> tuple[str, ...]:
        if self.weights is None:
            return ()
        name = resolve_column(self.weights, table.colnames, "weights")
        if table[name].dtype.kind not in "iuf" or table[name].ndim != 1:
            raise InputError(f"The weights column {name!r} does not hold one number for each star.")
        return (name,)

    def _detect(self, field: Field, background: Background) -> Detection:
        if len(field.points) <= self.j:
            raise InputError(
                f"Too few stars: j is {self.j}, but there are only {len(field.points)} distinct "
                "positions. Give a smaller j."
            )
        radii = field.stars.neighbor_distance(self.j)
        at_stars = (self.j - 1) / (ball_size(radii, field.ndim) * _observed_share(field, radii))
        resolved, ceiling = {}, _ceiling(field, self.j)
        for name in self._reads(field.catalog.table):
            weights, resolved["mean_weight"] = _relative_weights(field, name)
            mean_weights = field.stars.neighbor_mean(self.j, weights)
            at_stars *= mean_weights
            ceiling *= mean_weights.max()
        density = np.minimum(field.stars.interpolate(at_stars, field.grid.axes), ceiling)
        ratio = density / background.density
        random = _random_moments(self.j, field.ndim)
        mean, deviation = field_moments(ratio[background.is_field], field, background, random)
        sigma = (ratio - mean) / deviation
        level = self.nsigma
        if self.cutoff == "ferreira":
            level = (self._ferreira_ratio(field, background, at_stars) - mean) / deviation
            resolved["nsigma"] = float(level)
        extents = from_maps(field, [(field.grid, sigma)], level)
        return Detection(extents, density, sigma, resolved=resolved, star_density=at_stars)

    def _ferreira_ratio(self, field: Field, background: Background, at_stars: Floats) -> float:
        """Return the threshold over the background, from distances scaled to a uniform field."""
        pixel = field.grid.index(field.points)
        ratios = (at_stars / background.density.ravel()[pixel])[background.is_field.ravel()[pixel]]
        distances = ratios ** (-1 / field.ndim)
        peak, deviation = 1.0, 1 / (field.ndim * np.sqrt(self.j))
        if len(distances) >= FEWEST_FIELD_STARS:
            deviation = max(distances.std(), deviation / 2)
            histogram, edges = np.histogram(distances, 400, (0, 2 * np.median(distances)))
            curve = ndimage.gaussian_filter1d(histogram.astype(float), deviation / 3 / edges[1])
            peak = (curve.argmax() + 0.5) * edges[1]
        return float(max(peak - _FERREIRA_SIGMA * deviation, peak / 10) ** -field.ndim)


def _random_moments(j: int, ndim: int) -> tuple[float, float]:
    """Return the mean and standard deviation of the map of a random field of unit density.

    The estimate is unbiased over the stars, but a map gives more room to those that stand apart.
    """
    mean = (j - 1) / j
    return mean, mean * _MAP_SCATTER[ndim] / j**0.5


def _ceiling(field: Field, j: int) -> Floats:
    """Return a map of the most that the density can be, given the distance to the nearest star.

    It is reached only in voids, which interpolation would fill with the density of their rims.
    """
    factor = int(np.ceil((field.counts.size / _MOST_BLOCKS) ** (1 / field.ndim)))
    blocks = ndimage.distance_transform_edt(block_sum(field.counts, factor) == 0)
    least = expand(blocks - np.sqrt(field.ndim), factor, field.grid.shape) * factor
    return (j - 1) / ball_size(np.maximum(least, 1e-12) * field.grid.pixel, field.ndim)


def _observed_share(field: Field, radii: Floats) -> Floats:
    """Return the fraction of the disc or sphere around each star that lies in the footprint."""
    near = np.flatnonzero(radii > field.clearance)
    centers, reach = field.grid.to_pixel(field.points[near]), radii[near] / field.grid.pixel
    total = np.zeros(len(near))
    for offset in _even_ball(field.ndim):
        samples = (centers + reach[:, None] * offset).T[::-1]
        total += ndimage.map_coordinates(field.coverage, samples, order=1)
    share = np.ones(len(radii))
    share[near] = np.maximum(total, 1) / _SAMPLES_PER_BALL
    return share


def _even_ball(ndim: int) -> Floats:
    """Return points spread evenly, along a golden spiral, through the unit disc or sphere."""
    k = np.arange(_SAMPLES_PER_BALL) + 0.5
    radius = ball_radius(k / _SAMPLES_PER_BALL * ball_size(1.0, ndim), ndim)
    turn = np.pi * (3 - np.sqrt(5)) * k
    height = 2 * (k * np.sqrt(2) % 1) - 1 if ndim == 3 else np.zeros_like(k)
    flat = np.sqrt(1 - height**2)
    return (radius * np.array([flat * np.cos(turn), flat * np.sin(turn), height])).T[:, :ndim]


def _relative_weights(field: Field, name: str) -> tuple[Floats, u.Quantity]:
    """Return each star's weight over the mean weight, and that mean."""
    column = field.catalog.table[name][field.rows]
    values = np.array(column, dtype=float)
    bad = ~(np.isfinite(values) & (values >= 0)) | np.asarray(getattr(column, "mask", False))
    if bad.any() or not values.any():
        raise InputError(
            f"The weights column {name!r} is blank or negative in {bad.sum()} rows, or zero in "
            f"all. Leave such rows out, for example with --where '{name} > 0'."
        )
    weights = np.bincount(field.star_of_row, values) / np.bincount(field.star_of_row)
    return weights / weights.mean(), u.Quantity(weights.mean(), column.unit)
