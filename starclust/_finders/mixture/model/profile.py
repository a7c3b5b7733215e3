"""The spread of a cluster's members on the sky."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from starclust._base import Floats
from starclust._field import Field

#: The profiles tried, from a halo that falls as r^-3 to nearly a Gaussian. 2 is Plummer's.
FREEDOMS = (1.0, 2.0, 4.0, 16.0)
#: The prior on the shape counts like so many stars in a round cluster.
_ROUND_STARS = 15
#: Integrals over the footprint are sums over so many points of equal weight.
_NODES = 512


@dataclass(frozen=True)
class SkyProfile:
    """The elliptical density (1 + r^2 / a^2)^-(1 + freedom / 2) of Elson, Fall & Freeman (1987).

    It is a Student distribution in two dimensions. Half of the members lie in the ellipse
    ``offset @ inv(shape) @ offset < 1``.
    """

    field: Field
    center: Floats
    shape: Floats
    freedom: float = 2.0

    @classmethod
    def round(cls, field: Field, center: Floats, radius: float) -> "SkyProfile":
        """Return the Plummer profile with a half-member radius."""
        return cls(field, center, radius**2 * np.eye(2))

    @cached_property
    def radius(self) -> float:
        """The half-member radius, as the geometric mean of the axes."""
        (a, b), (_, c) = self.shape
        return float(a * c - b * b) ** 0.25

    @property
    def _steepness(self) -> float:
        """The square of the half-member radius over a."""
        return 2 ** (2 / self.freedom) - 1

    def _squares(self, offsets: Floats) -> Floats:
        """Return r^2 / a^2."""
        (a, b), (_, c) = (self.shape * (self._steepness / self.radius**4)).tolist()
        x, y = offsets.T
        return (c * x - 2 * b * y) * x + a * y * y

    def density(self, points: Floats) -> Floats:
        """Return the share per unit area of the members that are in the footprint."""
        observed = max(self._nodes[1].sum(), 1) / _NODES
        peak = self.freedom * self._steepness / (2 * np.pi * self.radius**2 * observed)
        return peak * (1 + self._squares(points - self.center)) ** (-1 - self.freedom / 2)

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats]:
        """Offsets that sample the profile, and the share of the observed members at each."""
        offsets = _unit_nodes(self.freedom) @ _root(self.shape)
        return offsets, self.field.grid.lookup(self.field.coverage, self.center + offsets) + 1e-9

    def _moments(self, offsets: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the sums whose expectations the likelihood equates, in the Student weighting."""
        tamed = weights * (self.freedom + 2) / (self.freedom * (1 + self._squares(offsets)))
        pulls = tamed[:, None] * offsets
        return pulls.sum(axis=0), pulls.T @ offsets * (self.freedom * self._steepness)

    def refit(self, points: Floats, weights: Floats, smallest: float) -> "SkyProfile":
        """Take one step towards the profile that fits some weighted stars best.

        The step is the difference between their moments and those that the profile predicts within
        the footprint, so that an edge biases nothing. One more star at the radius `smallest` keeps
        the profile from closing in on a pair, and it grows no wider than twice the footprint.
        """
        n = weights.sum() + 1
        nodes, seen = self._nodes
        first, second = self._moments(points - self.center, weights)
        first_expected, second_expected = self._moments(nodes, seen / seen.sum())
        center = self.center + (first - (n - 1) * first_expected) / n
        # Multiplying by a ratio of matrices, unlike adding a difference, keeps the shape positive.
        second = (second + smallest**2 * np.eye(2)) / n
        to_shape = _root(self.shape) @ np.linalg.inv(_root(second_expected + 1e-3 * self.shape))
        lengths, axes = np.linalg.eigh(to_shape @ second @ to_shape.T)
        mean = np.sqrt(lengths.prod())
        lengths = (n * lengths + _ROUND_STARS * mean) / (n + _ROUND_STARS)
        lengths *= min(mean, 4 * self.field.size / np.pi) / np.sqrt(lengths.prod())
        low, high = np.reshape(self.field.footprint.bounds, (2, 2))
        center = np.clip(center, low - (high - low) / 4, high + (high - low) / 4)
        return replace(self, center=center, shape=axes * lengths @ axes.T)

    def with_best_wings(self, points: Floats, weights: Floats) -> "SkyProfile":
        """Return the profile with the one of `FREEDOMS` that fits some weighted stars best."""
        trials = [replace(self, freedom=freedom) for freedom in FREEDOMS]
        return max(trials, key=lambda p: weights @ np.log(p.density(points)))

    def log_occam(self, points: Floats, weights: Floats) -> float:
        """Return the log of the share of the footprint to which some stars confine the centre."""
        squares = self._squares(points - self.center)
        slopes = (self.freedom + 2) ** 2 * squares / (1 + squares) ** 2
        information = weights**2 @ slopes * self._steepness / self.radius**2 / 2
        return -float(np.log1p(information * self.field.size / (2 * np.pi)))


def _root(matrix: Floats) -> Floats:
    """Return the symmetric square root of a positive 2 x 2 matrix."""
    (a, b), (_, c) = matrix.tolist()
    root = max(a * c - b * b, 0) ** 0.5
    return np.array([[a + root, b], [b, c + root]]) / (a + c + 2 * root) ** 0.5


@cache
def _unit_nodes(freedom: float) -> Floats:
    """Return quantiles of a round profile of half-member radius 1, along a golden spiral."""
    k = np.arange(_NODES) + 0.5
    radius = np.sqrt(((1 - k / _NODES) ** (-2 / freedom) - 1) / (2 ** (2 / freedom) - 1))
    turn = np.pi * (3 - np.sqrt(5)) * k
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn)])
