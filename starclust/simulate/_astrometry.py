"""Motions, parallaxes and magnitudes of simulated stars, as Gaia would measure them.

Field stars come from a small model of the Galaxy with round numbers. It gives a field the traits
that make a search hard, and is no prediction of star counts: distant stars crowd into a narrow
range of motions, near ones spread widely, and most stars are faint and poorly measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from numpy.random import Generator

from starclust._base import Floats, Ints
from starclust._catalog.uncertainties import ERROR_RATIOS, gaia_parallax_error
from starclust._finders.mixture.model.measurements import AU_PER_YEAR
from starclust.simulate._clusters import ClusterModel

KM_S = u.km / u.s
MAS_YR = u.mas / u.yr
# Galactic axes point to the centre, along the rotation and north. In kpc and km/s:
SUN_POSITION = np.array([-8.2, 0.0, 0.02])
SUN_VELOCITY = np.array([11.0, 245.0, 7.0])
# Dust dims G by this many magnitudes a kpc in the plane, and thins out over this height in kpc.
DIMMING, DUST_HEIGHT = 0.7, 0.125
# The range of G that Gaia measures, and the faintest absolute magnitude of a star.
BRIGHTEST, FAINTEST, FAINTEST_ABSOLUTE = 4.0, 21.0, 16.0
# The errors of stars of one magnitude scatter by this share.
ERROR_SCATTER = 0.15
# Correlations follow the scanning law, so a field shares them, with some scatter among its stars.
CORRELATION_OF_FIELD, CORRELATION_OF_STAR = 0.25, 0.15
CORRELATIONS = {
    "pmra_pmdec_corr": (0, 1),
    "parallax_pmra_corr": (0, 2),
    "parallax_pmdec_corr": (1, 2),
}


class Population(NamedTuple):
    """Stars of the Galaxy, with lengths in kpc and speeds in km/s."""

    share: float  # of the density at the Sun
    length: float  # the disc's scale length; 0 for a round halo that falls as r^-3
    height: float
    rotation: float
    dispersion: tuple[float, float, float]  # radial, along the rotation, vertical


YOUNG_DISC = Population(0.25, 3.0, 0.1, 230, (18, 12, 8))
POPULATIONS = (
    YOUNG_DISC,
    Population(0.70, 2.6, 0.3, 220, (38, 25, 20)),
    Population(0.05, 2.2, 0.9, 185, (63, 40, 38)),
    Population(0.002, 0, 0, 0, (150, 90, 90)),
)


def add_astrometry(
    table: Table,
    models: Sequence[ClusterModel],
    origin: SkyCoord,
    limit: float,
    correlations: bool,
    rng: Generator,
) -> None:
    """Give a simulated field on the sky Gaia's columns, and note the clusters' true values."""
    axes = _axes(np.asarray(table["ra"]), np.asarray(table["dec"]))
    labels = np.asarray(table["true_cluster"])
    distance, magnitude = np.empty((2, len(table)))
    velocity = np.empty((len(table), 3))

    rows = labels == 0
    sight = _axes(origin.ra.deg, origin.dec.deg)[0, 2]
    kinds, distance[rows], magnitude[rows] = _field_stars(int(rows.sum()), sight, limit, rng)
    for kind, population in enumerate(POPULATIONS):
        some = np.flatnonzero(rows)[kinds == kind]
        velocity[some] = _velocities(population, distance[some, None] * axes[some, 2], rng)

    truth = []
    for label, (model, center) in enumerate(zip(models, table.meta["true_centers"], strict=True)):
        rows = labels == label + 1
        middle = _axes(*center)[0]
        away, bulk = _bulk_motion(model, middle, rng)
        # A cluster is as deep as it is wide: each member takes another's offset on the sky.
        turn = rng.uniform(0, 2 * np.pi, rows.sum())
        across = axes[rows, 2] @ middle[:2].T
        depth = rng.permutation(np.hypot(*across.T)) * np.cos(turn)
        distance[rows] = away * np.exp(depth)
        velocity[rows] = bulk + rng.normal(0, _dispersion(model), (rows.sum(), 3))
        grid = np.linspace(BRIGHTEST, limit, 200)
        counts = _luminosity_function(grid[1:] - _modulus(away, middle[2]))
        magnitude[rows] = _within(grid, _choose(counts, int(rows.sum()), rng), rng)
        truth.append([*(middle[:2] @ bulk / (AU_PER_YEAR * away)).tolist(), 1 / away])

    motion = np.einsum("nij,nj->ni", axes[:, :2], velocity) / AU_PER_YEAR
    values = np.column_stack([motion, np.ones(len(table))]) / distance[:, None]
    _observe(table, values, magnitude, correlations, rng)
    table.meta["true_astrometry"] = truth


def _axes(ra: Floats | float, dec: Floats | float) -> Floats:
    """Return unit vectors east, north and outwards at ICRS degrees, along the Galactic axes."""
    a, d = np.radians(np.atleast_1d(ra)), np.radians(np.atleast_1d(dec))
    east = [-np.sin(a), np.cos(a), np.zeros_like(a)]
    north = [-np.sin(d) * np.cos(a), -np.sin(d) * np.sin(a), np.cos(d)]
    outwards = [np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)]
    to_galactic = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").galactic.cartesian.xyz.value
    return np.moveaxis(np.array([east, north, outwards]), -1, 0) @ to_galactic.T


def _luminosity_function(absolute: Floats) -> Floats:
    """Return relative numbers of stars: steeply rising to the Sun's magnitude, then nearly flat."""
    past = absolute - 1.3
    counts = 10 ** (0.04 * past) / (1 + 10 ** (-0.2 * past)) ** 3.4
    return counts / (1 + 10 ** (2 * (absolute - FAINTEST_ABSOLUTE)))


def _modulus(distance: Floats | float, sight: Floats) -> Floats:
    """Return G less the absolute magnitude, with the dimming by an exponential layer of dust."""
    path = DUST_HEIGHT / max(abs(sight[2]), DUST_HEIGHT / 4)  # a ray in the plane leaves the dust
    return 5 * np.log10(distance) + 10 - DIMMING * path * np.expm1(-distance / path)


def _choose(weights: Floats, n: int, rng: Generator) -> Ints:
    return rng.choice(weights.size, n, p=weights.ravel() / weights.sum())


def _within(edges: Floats, bins: Ints, rng: Generator) -> Floats:
    return rng.uniform(edges[bins], edges[bins + 1])


def _field_stars(
    n: int, sight: Floats, limit: float, rng: Generator
) -> tuple[Ints, Floats, Floats]:
    """Draw the population, distance and G of stars along a line of sight."""
    edges = np.geomspace(0.01, 50, 300)
    distances = np.sqrt(edges[1:] * edges[:-1])
    x, y, z = (SUN_POSITION + distances[:, None] * sight).T
    radius, sun = np.hypot(x, y), -SUN_POSITION[0]
    density = [
        p.share * np.exp((sun - radius) / p.length - np.abs(z) / p.height)
        if p.length
        else p.share * (sun**2 / (1 + radius**2 + z**2)) ** 1.5
        for p in POPULATIONS
    ]
    grid = np.linspace(BRIGHTEST, limit, 200)
    counts = _luminosity_function(grid[1:] - _modulus(distances, sight)[:, None])
    weights = (np.array(density) * np.diff(edges**3))[..., None] * counts
    kinds, shells, bins = np.unravel_index(_choose(weights, n, rng), weights.shape)
    return kinds, _within(edges, shells, rng), _within(grid, bins, rng)


def _velocities(population: Population, positions: Floats, rng: Generator) -> Floats:
    """Draw velocities relative to the Sun, for stars at positions relative to it."""
    x, y, _ = (SUN_POSITION + positions).T
    angle = np.arctan2(y, -x)
    inwards, forwards, up = rng.normal(0, population.dispersion, positions.shape).T
    forwards = forwards + population.rotation
    cos, sin = np.cos(angle), np.sin(angle)
    velocity = [inwards * cos + forwards * sin, forwards * cos - inwards * sin, up]
    return np.transpose(velocity) - SUN_VELOCITY


def _dispersion(model: ClusterModel) -> float:
    return 0.5 if model.dispersion is None else float(model.dispersion.to_value(KM_S))


def _bulk_motion(model: ClusterModel, axes: Floats, rng: Generator) -> tuple[float, Floats]:
    """Return a cluster's distance and velocity; what is not given is that of a young disc star."""
    distance = 1.0 if model.distance is None else float(model.distance.to_value(u.kpc))
    velocity = axes @ _velocities(YOUNG_DISC, distance * axes[2:], rng)[0]
    if model.proper_motion is not None:
        motion = u.Quantity(model.proper_motion).to_value(MAS_YR)
        velocity[:2] = AU_PER_YEAR * distance * motion
    if model.radial_velocity is not None:
        velocity[2] = model.radial_velocity.to_value(KM_S)
    return distance, velocity @ axes


def _observe(
    table: Table, values: Floats, magnitude: Floats, correlations: bool, rng: Generator
) -> None:
    """Add errors to true pmra, pmdec and parallax, and store all in the table."""
    scatter = rng.lognormal(0, ERROR_SCATTER, len(values))
    errors = np.outer(gaia_parallax_error(magnitude) * scatter, [*ERROR_RATIOS.values()])
    noise = rng.normal(size=values.shape)
    matrix = None
    if correlations:
        # Rows of unit length make L L^T a correlation matrix, whatever they hold.
        lower = rng.normal(0, CORRELATION_OF_FIELD, (3, 3))
        lower = lower + rng.normal(0, CORRELATION_OF_STAR, (len(values), 3, 3))
        lower = np.tril(lower, -1) + np.eye(3)
        lower /= np.linalg.norm(lower, axis=2, keepdims=True)
        noise, matrix = np.einsum("nij,nj->ni", lower, noise), lower @ lower.transpose(0, 2, 1)
    columns = {}
    for k, (name, unit) in enumerate({"pmra": MAS_YR, "pmdec": MAS_YR, "parallax": u.mas}.items()):
        columns[name] = Column(values[:, k] + errors[:, k] * noise[:, k], unit=unit)
        columns[f"{name}_error"] = Column(errors[:, k], unit=unit)
    if matrix is not None:
        columns |= {name: Column(matrix[:, i, j]) for name, (i, j) in CORRELATIONS.items()}
    columns["phot_g_mean_mag"] = Column(magnitude, unit=u.mag)
    table.add_columns(list(columns.values()), [2] * len(columns), list(columns))
