"""Cluster models. Each draws its members at unit size; `field` scales and places them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.random import Generator

from starclust._base import Floats, InputError

# Scatter of a fractal's child about the middle of its box, in box sides. It hides the grid.
FRACTAL_JITTER = 0.2
# Radii at which the King profile is integrated: the drawn distribution is right to about 1e-5.
KING_STEPS = 2048


def check_count(name: str, value: object) -> None:
    """Refuse anything but a whole number of stars."""
    if not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"{name} must be a whole number, 0 or more, not {value!r}.")


def check_length(name: str, value: object) -> None:
    """Refuse anything but one positive, finite number or Quantity."""
    number = value.value if isinstance(value, u.Quantity) else value
    if not isinstance(number, Real) or not 0 < float(number) < np.inf:
        raise InputError(f"{name} must be one positive number or Quantity, not {value!r}.")


def _check_range(name: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low <= float(value) < high:
        raise InputError(f"{name} must be at least {low} and below {high}, not {value!r}.")


def _check_measure(name: str, value: Any, unit: str, shape: tuple[int, ...], least: float) -> None:
    """Refuse anything but None, or finite values of this kind and shape from `least` upwards."""
    if value is None:
        return
    try:
        numbers = u.Quantity(value).to_value(unit)
    except (TypeError, ValueError):
        numbers = np.nan
    if np.shape(numbers) != shape or not np.all(np.isfinite(numbers) & (numbers >= least)):
        bound = f", at least {least:g} {unit}" if least > -np.inf else ""
        count = "two values" if shape else "one value"
        raise InputError(
            f"{name} must be {count} with a unit such as {unit}{bound}, not {value!r}."
        )


def _isotropic(radii: Floats, ndim: int, rng: Generator) -> Floats:
    """Give each radius a random direction."""
    directions = rng.normal(size=(len(radii), ndim))
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def _power_law(n: int, alpha: float, inner: float, ndim: int, rng: Generator) -> Floats:
    """Draw points with density proportional to r^-alpha between `inner` and 1."""
    if alpha >= ndim:
        raise InputError(f"alpha must be below {ndim} in {ndim} dimensions, not {alpha}.")
    power = ndim - alpha
    return _isotropic(rng.uniform(inner**power, 1, n) ** (1 / power), ndim, rng)


@dataclass(frozen=True, kw_only=True)
class ClusterModel(ABC):
    """What all cluster models share."""

    n_stars: int = 100
    center: Sequence[float] | u.Quantity | SkyCoord | None = None
    size: float | u.Quantity = 1.0
    distance: u.Quantity | None = None
    proper_motion: u.Quantity | Sequence[u.Quantity] | None = None
    radial_velocity: u.Quantity | None = None
    dispersion: u.Quantity | None = None
    age: u.Quantity | None = None
    a_v: float | u.Quantity | None = None
    metallicity: float | None = None

    def __post_init__(self) -> None:
        check_count("n_stars", self.n_stars)
        check_length("size", self.size)
        _check_measure("distance", self.distance, "pc", (), 1)
        _check_measure("proper_motion", self.proper_motion, "mas/yr", (2,), -np.inf)
        _check_measure("radial_velocity", self.radial_velocity, "km/s", (), -np.inf)
        _check_measure("dispersion", self.dispersion, "km/s", (), 0)
        _check_measure("age", self.age, "Myr", (), 1)
        if self.a_v is not None:
            is_in_mag = isinstance(self.a_v, u.Quantity) and self.a_v.unit == u.mag
            _check_range("a_v", u.Quantity(self.a_v).value if is_in_mag else self.a_v, 0, 20)
        if self.metallicity is not None:
            _check_range("metallicity", self.metallicity, -2.4, 0.5)

    @abstractmethod
    def _draw(self, ndim: int, rng: Generator) -> Floats:
        """Return the members' offsets from the centre, in units of `size`."""


@dataclass(frozen=True, kw_only=True)
class Radial(ClusterModel):
    """A cluster whose density falls as a power of the radius.

    Parameters
    ----------
    n_stars : int
        Number of members.
    center : sequence, Quantity or SkyCoord, optional
        Offset from the middle of the field, by default none. On the sky it is a pair of angles
        (east, north), or a position.
    size : float or Quantity
        Outer radius.
    alpha : float
        Density is proportional to ``r**-alpha``; 0 is uniform. It must be below the number of
        dimensions.
    distance : Quantity, optional
        By default 1 kpc. This and all following parameters need a field with ``astrometry=True``.
    proper_motion : Quantity, optional
        The motion of the centre, east and north in ICRS.
    radial_velocity : Quantity, optional
        It causes the perspective contraction or expansion of a wide cluster. By default, this and
        `proper_motion` are those of a random young disc star at the cluster's position.
    dispersion : Quantity, optional
        The members' velocity dispersion along each axis, by default 0.5 km/s.
    age : Quantity, optional
        From 3 Myr to 16 Gyr. By default 300 Myr. The members are drawn from the nearest built-in
        isochrone. Setting `age`, `a_v` or `metallicity` adds Gaia's BP and RP for all stars.
    a_v : float, optional
        The mean extinction in V, in magnitudes. By default that of the field at its distance.
    metallicity : float, optional
        [M/H], by default the Sun's.
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range("alpha", self.alpha, 0, 3)

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        return _power_law(self.n_stars, self.alpha, 0, ndim, rng)


@dataclass(frozen=True, kw_only=True)
class Doughnut(ClusterModel):
    """A `Radial` cluster whose crowded core was not resolved: the hole lacks field stars too.

    Parameters
    ----------
    n_stars : int
        Number of members outside the hole.
    center : sequence, Quantity or SkyCoord, optional
        As for `Radial`.
    size : float or Quantity
        Outer radius.
    alpha : float
        As for `Radial`.
    hole : float
        Radius of the hole as a fraction of `size`.
    distance, proper_motion, radial_velocity, dispersion : Quantity, optional
        As for `Radial`.
    age, a_v, metallicity : optional
        As for `Radial`.
    """

    alpha: float = 1.5
    hole: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range("alpha", self.alpha, 0, 3)
        _check_range("hole", self.hole, 0, 1)

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        return _power_law(self.n_stars, self.alpha, self.hole, ndim, rng)


@dataclass(frozen=True, kw_only=True)
class Elliptical(ClusterModel):
    """A uniformly filled ellipse, or in three dimensions a prolate spheroid.

    Parameters
    ----------
    n_stars : int
        Number of members.
    center : sequence, Quantity or SkyCoord, optional
        As for `Radial`.
    size : float or Quantity
        Semi-major axis.
    axis_ratio : float
        Major over minor axis, 1 or more.
    position_angle : Quantity, optional
        Direction of the major axis: from north through east, or from +y towards +x.
        By default it lies east-west, or along x.
    distance, proper_motion, radial_velocity, dispersion : Quantity, optional
        As for `Radial`.
    age, a_v, metallicity : optional
        As for `Radial`.
    """

    axis_ratio: float = 2.0
    position_angle: u.Quantity | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range("axis_ratio", self.axis_ratio, 1, np.inf)
        angle = self.position_angle
        if angle is not None and not (
            isinstance(angle, u.Quantity) and angle.isscalar and angle.unit.is_equivalent(u.deg)
        ):
            raise InputError(f"position_angle must be an angle such as 30 * u.deg, not {angle!r}.")

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        points = _power_law(self.n_stars, 0, 0, ndim, rng)
        points[:, 1:] /= self.axis_ratio
        turn = 0 if self.position_angle is None else np.pi / 2 - self.position_angle.to_value(u.rad)
        points[:, :2] = points[:, :2] @ [
            [np.cos(turn), np.sin(turn)],
            [-np.sin(turn), np.cos(turn)],
        ]
        return points


@dataclass(frozen=True, kw_only=True)
class Fractal(ClusterModel):
    """A clumpy cluster: the box fractal of Goodwin & Whitworth (2004), cut to a circle.

    Parameters
    ----------
    n_stars : int
        Number of members.
    center : sequence, Quantity or SkyCoord, optional
        As for `Radial`.
    size : float or Quantity
        Outer radius.
    dimension : float
        Fractal dimension, from 1 (very clumpy) to the number of dimensions (smooth).
    distance, proper_motion, radial_velocity, dispersion : Quantity, optional
        As for `Radial`.
    age, a_v, metallicity : optional
        As for `Radial`.
    """

    dimension: float = 1.9

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range("dimension", self.dimension, 1, np.inf)

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        if self.dimension > ndim:
            raise InputError(
                f"dimension can be at most {ndim} in {ndim} dimensions, not {self.dimension}."
            )
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=ndim)))
        points = inside = np.empty((0, ndim))
        while len(inside) < self.n_stars:
            if not len(inside):  # the tree has died, or has left the circle
                points, side = np.zeros((1, ndim)), 2.0
            side /= 2
            children = (points[:, None] + side * corners).reshape(-1, ndim)
            children = children[rng.random(len(children)) < 2.0 ** (self.dimension - ndim)]
            points = children + rng.normal(0, FRACTAL_JITTER * side, children.shape)
            inside = points[np.linalg.norm(points, axis=1) <= 1]
        return rng.permutation(inside)[: self.n_stars]


@dataclass(frozen=True, kw_only=True)
class King(ClusterModel):
    """A cluster with the profile of King (1962); in three dimensions, its space density.

    Parameters
    ----------
    n_stars : int
        Number of members.
    center : sequence, Quantity or SkyCoord, optional
        As for `Radial`.
    size : float or Quantity
        Core radius.
    tidal_ratio : float
        Tidal radius over core radius.
    distance, proper_motion, radial_velocity, dispersion : Quantity, optional
        As for `Radial`.
    age, a_v, metallicity : optional
        As for `Radial`.
    """

    tidal_ratio: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_range("tidal_ratio", self.tidal_ratio, 1, np.inf)

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        # Shells in core radii, fine in the core and wider outside. With King's (1962) z, the
        # density is (1 / z - 1)^2 on the sky, and (arccos(z) / z - sqrt(1 - z^2)) / z^2 in space.
        edges = np.sinh(np.linspace(0, np.arcsinh(self.tidal_ratio), KING_STEPS + 1))
        radii = (edges[1:] + edges[:-1]) / 2
        z = np.sqrt((1 + radii**2) / (1 + self.tidal_ratio**2))
        density = (1 / z - 1) ** 2 if ndim == 2 else (np.arccos(z) / z - np.sqrt(1 - z**2)) / z**2
        enclosed = np.append(0, np.cumsum(density * np.diff(edges**ndim)))
        drawn = np.interp(rng.uniform(0, enclosed[-1], self.n_stars), enclosed, edges)
        return _isotropic(drawn, ndim, rng)


@dataclass(frozen=True, kw_only=True)
class Gaussian(ClusterModel):
    """A round cluster with a Gaussian profile.

    Parameters
    ----------
    n_stars : int
        Number of members.
    center : sequence, Quantity or SkyCoord, optional
        As for `Radial`.
    size : float or Quantity
        Standard deviation along each axis.
    distance, proper_motion, radial_velocity, dispersion : Quantity, optional
        As for `Radial`.
    age, a_v, metallicity : optional
        As for `Radial`.
    """

    def _draw(self, ndim: int, rng: Generator) -> Floats:
        return rng.normal(size=(self.n_stars, ndim))
