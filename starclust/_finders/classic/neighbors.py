"""The density from the distance to the j-th nearest neighbour."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy import ndimage

from starclust._background import Background
from starclust._base import Floats, InputError
from starclust._catalog.measured import holds_numbers, numbers
from starclust._field import Field
from starclust._finders.base import Detection, Finder, Meaning
from starclust._finders.classic.levels import FEWEST_FIELD_STARS, Moments, field_moments
from starclust._finders.extents import from_maps
from starclust._finders.options import nsigma_option, option, require_integer, require_number
from starclust._geometry.grid import ball_radius, ball_size, block_sum, expand
from starclust._vocabulary.names import resolve_column

_RULES = ("sigma", "ferreira")
#: The cutoff lies this many standard deviations below the commonest distance in the field. Cited:
#: Ferreira (2010).
_FERREIRA_SIGMA = 1.5
#: The fractional scatter of the map of a random field, times the root of j, by dimensions. Tuned on
#: simulated random fields, on which tests/finders/test_variants.py checks it.
_MAP_SCATTER = {2: 0.93, 3: 0.87}

# The rest were chosen by judgement.

#: The commonest distance is the peak of a histogram of so many bins, up to twice the median. It is
#: smoothed by the standard deviation of the distances divided by this.
_HISTOGRAM_BINS = 400
_HISTOGRAM_SMOOTHING = 3
#: Ferreira's cutoff is at least the commonest distance divided by this, so that it is positive.
_SHORTEST_CUTOFF = 10
#: The observed share of a disc or sphere is measured at this many points.
_SAMPLES_PER_BALL = 64
#: Voids are looked for on a map of at most this many blocks of pixels.
_MOST_BLOCKS = 150_000


@dataclass(frozen=True, kw_only=True)
class NearestNeighbor(Finder):
    """Map the density ``(j - 1) / (pi r_j**2)`` of Casertano & Hut (1985), and outline its peaks.

    The centre of a cluster is its density centre, and the table gains ``r_density``.

    Parameters
    ----------
    j : int, default 20
        Which neighbour's distance is used; a star is not its own neighbour. Small values show
        substructure, but below 6 the map is very noisy. Groups of under `j` stars are missed.
    nsigma : float, default 3
        The threshold, in standard deviations of the map in the field.
    cutoff : {"sigma", "ferreira"}, default "sigma"
        With ``"ferreira"``, the threshold is instead the density at a distance 1.5 standard
        deviations short of the commonest j-th neighbour distance in the field.
    weights : str, optional
        A column of masses or other weights. Each density is multiplied by the mean weight of the
        j neighbours over that of all stars, so that the map stays in stars per unit area. For a
        mass density, multiply it by ``clusters.meta["parameters"]["mean_weight"]``.
    min_members : int, default 5
        The fewest stars inside a boundary.

    See Also
    --------
    Multiscale : Needs no choice of `j`, and gives a false-alarm probability.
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
        if not holds_numbers(table[name]):
            raise InputError(f"The weights column {name!r} does not hold one number for each star.")
        return (name,)

    def _detect(self, field: Field, background: Background) -> Detection:
        if len(field.points) <= self.j:
            raise InputError(
                f"Too few stars: j is {self.j}, but there are only {len(field.points)} distinct "
                "positions. Give a smaller j."
            )

        # The density at each star is (j - 1) over the observed area within its j-th neighbour.
        radii = field.stars.neighbor_distance(self.j)  # (n_stars,)
        areas = ball_size(radii, field.ndim) * _observed_share(field, radii)
        at_stars = (self.j - 1) / areas
        ceiling = _ceiling(field, self.j)
        resolved = {}
        for name in self._reads(field.catalog.table):  # the weights, if there are any
            weights, resolved["mean_weight"] = _relative_weights(field, name)
            mean_weights = field.stars.neighbor_mean(self.j, weights)
            at_stars *= mean_weights
            ceiling *= mean_weights.max()
        density = np.minimum(field.stars.interpolate(at_stars, field.grid.axes), ceiling)

        # Compare the map with its scatter in the field.
        ratio = density / background.density
        random = _random_moments(self.j, field.ndim)
        moments = field_moments(ratio[background.is_field], field, background, random)
        sigma = moments.significance(ratio)

        level = self.nsigma
        if self.cutoff == "ferreira":
            threshold = self._ferreira_ratio(field, background, at_stars)
            level = (threshold - moments.mean) / moments.deviation
            resolved["nsigma"] = float(level)
        extents = from_maps(field, [(field.grid, sigma)], level)
        return Detection(extents, density, sigma, resolved=resolved, star_density=at_stars)

    def _ferreira_ratio(self, field: Field, background: Background, at_stars: Floats) -> float:
        """Return Ferreira's threshold as a multiple of the background.

        The rule is one on distances. They are scaled to a field of unit density, as ratio^(-1/d) in
        d dimensions, so that it holds on an uneven background too.
        """
        pixel = field.grid.index(field.points)
        ratios = at_stars / background.density.ravel()[pixel]
        distances = ratios[background.is_field.ravel()[pixel]] ** (-1 / field.ndim)

        # In a random field, the area within the j-th neighbour scatters by 1 / sqrt(j).
        mode = 1.0
        deviation = 1 / (field.ndim * np.sqrt(self.j))
        if len(distances) >= FEWEST_FIELD_STARS:
            deviation = max(distances.std(), deviation / 2)
            mode = _mode(distances, smoothing=deviation / _HISTOGRAM_SMOOTHING)

        cutoff = max(mode - _FERREIRA_SIGMA * deviation, mode / _SHORTEST_CUTOFF)
        return float(cutoff**-field.ndim)


def _mode(values: Floats, smoothing: float) -> float:
    """Return the peak of the histogram of positive values, after a Gaussian `smoothing`."""
    histogram, edges = np.histogram(values, _HISTOGRAM_BINS, (0, 2 * float(np.median(values))))
    bin_width = edges[1]
    curve = ndimage.gaussian_filter1d(histogram.astype(float), smoothing / bin_width)
    return (curve.argmax() + 0.5) * bin_width


def _random_moments(j: int, ndim: int) -> Moments:
    """Return the mean and standard deviation of the map of a random field of unit density.

    The estimate is unbiased over the stars, but a map gives more room to those that stand apart.
    """
    mean = (j - 1) / j
    return Moments(mean, mean * _MAP_SCATTER[ndim] / j**0.5)


def _ceiling(field: Field, j: int) -> Floats:
    """Return a map of the most that the density can be, given the distance to the nearest star.

    It is reached only in voids, which interpolation would fill with the density of their rims.
    """
    block = int(np.ceil((field.counts.size / _MOST_BLOCKS) ** (1 / field.ndim)))  # in pixels
    is_empty = block_sum(field.counts, block) == 0
    # A star may be nearer than the centres of the blocks are, by up to their diagonal.
    least_blocks = ndimage.distance_transform_edt(is_empty) - np.sqrt(field.ndim)
    least_pixels = expand(least_blocks, block, field.grid.shape) * block
    least_distance = np.maximum(least_pixels, 1e-12) * field.grid.pixel
    return (j - 1) / ball_size(least_distance, field.ndim)


def _observed_share(field: Field, radii: Floats) -> Floats:
    """Return the share of the disc or sphere around each star that lies in the footprint.

    `radii` and the result have the shape (n_stars,).
    """
    near_edge = np.flatnonzero(radii > field.clearance)
    centers = field.grid.to_pixel(field.points[near_edge])  # (n_near, ndim)
    pixel_radii = radii[near_edge, None] / field.grid.pixel

    n_observed = np.zeros(len(near_edge))
    for offset in _even_ball(field.ndim):
        samples = centers + pixel_radii * offset
        n_observed += ndimage.map_coordinates(field.coverage, samples.T[::-1], order=1)

    share = np.ones(len(radii))
    share[near_edge] = np.maximum(n_observed, 1) / _SAMPLES_PER_BALL
    return share


def _even_ball(ndim: int) -> Floats:
    """Return points spread evenly through the unit disc or sphere: (n_samples, ndim).

    Each encloses the same area more than the last, and is turned from it by the golden angle. In a
    sphere, the sine of the latitude steps on by another irrational number.
    """
    k = np.arange(_SAMPLES_PER_BALL) + 0.5
    radius = ball_radius(k / _SAMPLES_PER_BALL * ball_size(1.0, ndim), ndim)
    golden_angle = np.pi * (3 - np.sqrt(5))
    longitude = golden_angle * k
    sin_latitude = 2 * (k * np.sqrt(2) % 1) - 1 if ndim == 3 else np.zeros_like(k)
    cos_latitude = np.sqrt(1 - sin_latitude**2)
    directions = np.column_stack(
        [cos_latitude * np.cos(longitude), cos_latitude * np.sin(longitude), sin_latitude]
    )
    return radius[:, None] * directions[:, :ndim]


def _relative_weights(field: Field, name: str) -> tuple[Floats, u.Quantity]:
    """Return each star's weight over the mean weight, and that mean."""
    column = field.catalog.table[name][field.rows]
    values = numbers(column, f"The weights column {name!r}")
    bad = ~(values >= 0)
    if bad.any() or not values.any():
        raise InputError(
            f"The weights column {name!r} is blank or negative in {bad.sum()} rows, or zero in "
            f"all. Leave such rows out, for example with --where '{name} > 0'."
        )
    # Rows that count as one star give it their mean.
    weights = np.bincount(field.star_of_row, values) / np.bincount(field.star_of_row)
    return weights / weights.mean(), u.Quantity(weights.mean(), column.unit)
