"""Random families of uneven fields, for the benchmarks and the tests.

Every scene is a square from -5 to 5 in plain x and y.
"""

from collections.abc import Callable

import numpy as np
from astropy.table import Table
from scipy import ndimage

#: The density at some x and y, as a share of its highest possible value.
Density = Callable[[np.ndarray, np.ndarray], np.ndarray]

HALF_SIDE = 5.0
SHAPES = ("band", "curved band", "step", "cusp", "lane")
#: The height of each shape, from 0 to 1, at a distance from its middle in units of its width.
_PROFILES = {
    "band": lambda s: 1 - np.tanh(s) ** 2,
    "curved band": lambda s: np.exp(-(s**2) / 2),
    "step": lambda s: (1 + np.tanh(s)) / 2,
    "cusp": lambda s: np.exp(-np.abs(s)),
    "lane": lambda s: 1 - np.exp(-(s**2) / 2),
}


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_density(shape: str, rng: np.random.Generator) -> Density:
    """Draw one of `SHAPES` at any angle and offset, 0.15 to 3 wide, with a contrast of 1.3 to 10.

    A curved band is a parabola, an arc of a circle or a wave. One scene in three also lies on a
    gradient in another direction.
    """
    angle, offset = rng.uniform(0, 2 * np.pi), rng.uniform(-4, 4)
    width, floor = log_uniform(0.15, 3, rng), 1 / log_uniform(1.3, 10, rng)
    curve = rng.choice(["parabola", "arc", "wave"]) if shape == "curved band" else "line"
    radius, phase = log_uniform(6, 25, rng), rng.uniform(0, 2 * np.pi)
    slope_x, slope_y = rng.normal(0, 0.05, 2) * (rng.random() < 1 / 3)

    def density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across = x * np.cos(angle) + y * np.sin(angle) - offset
        along = y * np.cos(angle) - x * np.sin(angle)
        if curve == "parabola":
            across = across - along**2 / (2 * radius)
        elif curve == "arc":
            across = radius - np.hypot(radius - across, along)
        elif curve == "wave":
            across = across - 6 / radius * np.sin(along / 2 + phase)
        gradient = np.exp(slope_x * x + slope_y * y - HALF_SIDE * (abs(slope_x) + abs(slope_y)))
        return gradient * (floor + (1 - floor) * _PROFILES[shape](across / width))

    return density


def thin(density: Density, n_points: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points evenly, and keep each with a probability equal to the density."""
    points = rng.uniform(-HALF_SIDE, HALF_SIDE, (n_points, 2))
    return points[rng.random(n_points) < density(*points.T)]


def mean_density(density: Density) -> float:
    """Return the mean of a density over the square."""
    return float(density(*np.meshgrid(*[np.linspace(-HALF_SIDE, HALF_SIDE, 200)] * 2)).mean())


def as_table(*groups: np.ndarray) -> Table:
    """Return groups of points as one table."""
    return Table(np.vstack(groups), names=("x", "y"))


def smooth_field(rng: np.random.Generator, most_stars: int = 300_000) -> tuple[np.ndarray, Density]:
    """Draw a smooth field of 1,000 stars or more, and return it with its stars per unit area."""
    shape = smooth_density(rng.choice(SHAPES), rng)
    n_points = round(log_uniform(1000, most_stars, rng) / mean_density(shape))
    return thin(shape, n_points, rng), lambda x, y: shape(x, y) * n_points / (2 * HALF_SIDE) ** 2


def cluster_on(density: Density, rng: np.random.Generator, sigmas: float = 12) -> np.ndarray:
    """Draw a Gaussian cluster of 0.08 to 0.3 that stands so many `sigmas` above a field."""
    center, size = rng.uniform(-3.5, 3.5, 2), log_uniform(0.08, 0.3, rng)
    field_stars = 4 * np.pi * size**2 * density(*center)  # those under a matched filter
    return rng.normal(center, size, (round(sigmas * np.sqrt(field_stars) + 25), 2))


def slanted_band(rng: np.random.Generator) -> np.ndarray:
    """Draw a Galactic plane that crosses the field at a slant: about 14,000 stars."""
    return thin(lambda x, y: 0.15 + 0.85 / np.cosh((0.5 * x + 0.87 * y) / 2) ** 2, 30_000, rng)


def dusty_field(
    rng: np.random.Generator, n_points: int = 40_000, depth: float = 0.9, size: float = 4
) -> np.ndarray:
    """Draw stars behind log-normal dust of a median optical `depth`.

    The dust is white noise on 200 by 200 pixels, smoothed with a Gaussian of `size` pixels.
    """
    noise = ndimage.gaussian_filter(rng.normal(size=(200, 200)), size)
    transmission = np.exp(-depth * np.exp(0.6 * noise / noise.std()))

    def density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        row, column = (((axis + HALF_SIDE) * 20).astype(int) for axis in (y, x))
        return transmission[row, column]

    return thin(density, n_points, rng)


def cluster_in_dust(rng: np.random.Generator, n_stars: int = 110, size: float = 0.2) -> np.ndarray:
    """Draw a Gaussian cluster in the central half of the field; 0.2 is four pixels of the dust."""
    return rng.normal(rng.uniform(-2.5, 2.5, 2), size, (n_stars, 2))
