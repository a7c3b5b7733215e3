"""A small model of the Galaxy, with round numbers, for the stars of a simulated field.

It gives a field the traits that make a search hard, and is no prediction of star counts: distant
stars crowd into a narrow range of motions, near ones spread widely, and most stars are faint.

Vectors are along the Galactic axes: to the centre, along the rotation, and north. Lengths are in
kpc, and speeds in km/s.
"""

from typing import NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.random import Generator

from starclust._base import Floats, Ints

SUN_POSITION = np.array([-8.2, 0.0, 0.02])
SUN_VELOCITY = np.array([11.0, 245.0, 7.0])
# Dust dims G by this many magnitudes a kpc in the plane, and thins out over this height.
DIMMING, DUST_HEIGHT = 0.7, 0.125
# The range of G that Gaia measures, and the faintest absolute magnitude of a star.
BRIGHTEST, FAINTEST, FAINTEST_ABSOLUTE = 4.0, 21.0, 16.0
# The number of edges of the bins in which magnitudes are drawn, and the edges of those in distance.
_N_MAGNITUDES, _DISTANCES = 200, np.geomspace(0.01, 50, 300)


class Population(NamedTuple):
    """One kind of star in the Galaxy."""

    share: float  # of the density at the Sun
    length: float  # the disc's scale length; 0 for a round halo that falls as r^-3
    height: float
    rotation: float
    dispersion: tuple[float, float, float]  # radial, along the rotation, vertical
    ages: tuple[float, ...]  # in Gyr
    metallicity: float


YOUNG_DISC = Population(0.25, 3.0, 0.1, 230, (18, 12, 8), (0.1, 0.3, 0.6, 1, 1.5), 0.0)
POPULATIONS = (
    YOUNG_DISC,
    Population(0.70, 2.6, 0.3, 220, (38, 25, 20), (2, 3, 5, 7, 9), -0.2),
    Population(0.05, 2.2, 0.9, 185, (63, 40, 38), (9, 12), -0.7),
    Population(0.002, 0, 0, 0, (150, 90, 90), (12,), -1.5),
)


def local_axes(ra: Floats | float, dec: Floats | float) -> Floats:
    """Return unit vectors east, north and outwards at ICRS degrees, of shape (n, 3 vectors, 3)."""
    a, d = np.radians(np.atleast_1d(ra)), np.radians(np.atleast_1d(dec))
    east = [-np.sin(a), np.cos(a), np.zeros_like(a)]
    north = [-np.sin(d) * np.cos(a), -np.sin(d) * np.sin(a), np.cos(d)]
    outwards = [np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)]
    to_galactic = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg").galactic.cartesian.xyz.value
    return np.moveaxis(np.array([east, north, outwards]), -1, 0) @ to_galactic.T


def true_modulus(distance: Floats | float) -> Floats:
    """Return the distance modulus for kpc."""
    return 5 * np.log10(distance) + 10


def dimming(distance: Floats | float, sight: Floats) -> Floats:
    """Return the extinction in G along a unit vector, through an exponential layer of dust."""
    # The distance over which the dust thins out. Even a ray in the plane leaves it in the end.
    path = DUST_HEIGHT / max(abs(sight[2]), DUST_HEIGHT / 4)
    return -DIMMING * path * np.expm1(-distance / path)


def draw_field_stars(
    n: int, sight: Floats, limit: float, rng: Generator
) -> tuple[Ints, Floats, Floats]:
    """Draw the index in `POPULATIONS`, the distance and the G of stars along a line of sight."""
    distances = np.sqrt(_DISTANCES[1:] * _DISTANCES[:-1])
    x, y, z = (SUN_POSITION + distances[:, None] * sight).T
    densities = np.array([_density(each, np.hypot(x, y), z) for each in POPULATIONS])
    in_shell = densities * np.diff(_DISTANCES**3)

    # The expected numbers have the shape (n_populations, n_shells, n_magnitudes).
    edges = np.linspace(BRIGHTEST, limit, _N_MAGNITUDES)
    moduli = true_modulus(distances) + dimming(distances, sight)
    expected = in_shell[..., None] * _luminosity_function(edges[1:] - moduli[:, None])
    kinds, shells, bins = np.unravel_index(_choose(expected, n, rng), expected.shape)
    return kinds, _within(_DISTANCES, shells, rng), _within(edges, bins, rng)


def draw_magnitudes(n: int, distance: float, sight: Floats, limit: float, rng: Generator) -> Floats:
    """Draw the G of stars at one distance, from the field's luminosity function."""
    edges = np.linspace(BRIGHTEST, limit, _N_MAGNITUDES)
    modulus = true_modulus(distance) + dimming(distance, sight)
    return _within(edges, _choose(_luminosity_function(edges[1:] - modulus), n, rng), rng)


def draw_velocities(population: Population, positions: Floats, rng: Generator) -> Floats:
    """Draw velocities relative to the Sun, for stars at positions (n, 3) relative to it."""
    x, y, _ = (SUN_POSITION + positions).T
    angle = np.arctan2(y, -x)
    inwards, forwards, up = rng.normal(0, population.dispersion, positions.shape).T
    forwards = forwards + population.rotation
    cos, sin = np.cos(angle), np.sin(angle)
    velocity = [inwards * cos + forwards * sin, forwards * cos - inwards * sin, up]
    return np.transpose(velocity) - SUN_VELOCITY


def _density(population: Population, radius: Floats, z: Floats) -> Floats:
    """Return the density at some distances from the Galaxy's axis and from its plane."""
    sun = -SUN_POSITION[0]
    if population.length:
        in_disc = np.exp((sun - radius) / population.length - np.abs(z) / population.height)
        return population.share * in_disc
    return population.share * (sun**2 / (1 + radius**2 + z**2)) ** 1.5


def _luminosity_function(absolute: Floats) -> Floats:
    """Return relative numbers of stars: steeply rising to the Sun's magnitude, then nearly flat."""
    past_knee = absolute - 1.3
    counts = 10 ** (0.04 * past_knee) / (1 + 10 ** (-0.2 * past_knee)) ** 3.4
    return counts / (1 + 10 ** (2 * (absolute - FAINTEST_ABSOLUTE)))


def _choose(weights: Floats, n: int, rng: Generator) -> Ints:
    """Draw flat indices of an array in proportion to its values."""
    return rng.choice(weights.size, n, p=weights.ravel() / weights.sum())


def _within(edges: Floats, bins: Ints, rng: Generator) -> Floats:
    """Draw a value evenly from each of some bins."""
    return rng.uniform(edges[bins], edges[bins + 1])
