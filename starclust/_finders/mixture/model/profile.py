"""The spread of a cluster's members on the sky."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import shapely

from starclust._base import Floats
from starclust._field import Field

#: The values of nu tried, from a halo that falls as r^-3 to nearly a Gaussian. 2 is Plummer's.
DEGREES_OF_FREEDOM = (1.0, 2.0, 4.0, 16.0)
#: The prior on the axis ratio counts like so many stars in a round cluster, by judgement.
_ROUND_STARS = 15
#: Integrals over the footprint are sums over so many points of equal weight, so they resolve 0.2%.
_N_NODES = 512
#: The M steps of `SkyProfile.confined_to`, by judgement.
_CONFINED_STEPS = 20


class _Nodes(NamedTuple):
    """Offsets from the centre that sample a profile, (n, 2), and the coverage at each, (n,)."""

    offsets: Floats
    coverage: Floats


@dataclass(frozen=True)
class SkyProfile:
    """The elliptical density (1 + r^2 / a^2)^-(1 + nu / 2) of Elson, Fall & Freeman (1987).

    It is a Student distribution in two dimensions, with nu degrees of freedom.

    Attributes
    ----------
    field
        The field, within whose footprint the density is normalised.
    center
        Shape (2,).
    shape
        Shape (2, 2). Half of all members, observed or not, have ``offset @ inv(shape) @ offset``
        below 1.
    dof
        nu.
    """

    field: Field
    center: Floats
    shape: Floats
    dof: float = 2.0

    @classmethod
    def round(cls, field: Field, center: Floats, radius: float) -> "SkyProfile":
        """Return the Plummer profile with a half-member radius."""
        return cls(field, center, radius**2 * np.eye(2))

    @cached_property
    def radius(self) -> float:
        """The half-member radius, as the geometric mean of the axes."""
        (xx, xy), (_, yy) = self.shape
        return float(xx * yy - xy * xy) ** 0.25

    def density(self, points: Floats) -> Floats:
        """Return p at points, shape (n, 2): the share of the observed members per unit area."""
        observed_share = max(self._nodes.coverage.sum(), 1) / _N_NODES
        # The density of all members at the centre is nu / (2 pi a^2).
        peak = self.dof * _half_radius_squared(self.dof) / (2 * np.pi * self.radius**2)
        falloff = (1 + self._scaled_squares(points - self.center)) ** (-1 - self.dof / 2)
        return peak / observed_share * falloff

    def m_step(self, points: Floats, membership: Floats, smallest: float) -> "SkyProfile":
        """Take one step towards the profile that fits some stars best.

        The step is the difference between their moments and those that the profile predicts within
        the footprint, so that an edge biases nothing. One more star, at the radius `smallest`,
        keeps the profile from closing in on a pair. The shapes are (n, 2) and (n,).

        Clusters of N stars are as common as N^-2 (Selman & Melnick 2008), so a profile's prior is
        the share of it that is observed. That amounts to one star for which the edge is not allowed
        for, and keeps a weak fit from drifting out of the field.
        """
        n = membership.sum() + 1
        first, second = self._moments(points - self.center, membership)
        offsets, coverage = self._nodes
        first_expected, second_expected = self._moments(offsets, coverage / coverage.sum())

        # The centre may leave the field, by a quarter of its width.
        center = self.center + (first - (n - 2) * first_expected) / n
        low, high = np.reshape(self.field.footprint.bounds, (2, 2))
        center = np.clip(center, low - (high - low) / 4, high + (high - low) / 4)

        # Multiplying by a ratio of matrices, unlike adding a difference, keeps the shape positive.
        second = (second + smallest**2 * np.eye(2)) / n
        second_expected = ((n - 1) * second_expected + self.shape) / n
        expected_root = _square_root(second_expected + 1e-3 * self.shape)
        correction = _square_root(self.shape) @ np.linalg.inv(expected_root)
        squared_axes, directions = np.linalg.eigh(correction @ second @ correction.T)

        # Draw the axes towards a circle, of at most twice the radius of the footprint.
        squared_radius = np.sqrt(squared_axes.prod())
        squared_axes = (n * squared_axes + _ROUND_STARS * squared_radius) / (n + _ROUND_STARS)
        squared_radius = min(squared_radius, 4 * self.field.size / np.pi)
        squared_axes *= squared_radius / np.sqrt(squared_axes.prod())
        return replace(self, center=center, shape=directions * squared_axes @ directions.T)

    def confined_to(
        self, area: shapely.Geometry, points: Floats, membership: Floats, smallest: float
    ) -> "SkyProfile":
        """Return the profile that fits some stars best, of those centred within a convex `area`."""

        def moved_inside(profile: SkyProfile) -> SkyProfile:
            nearest, _ = shapely.shortest_line(area, shapely.Point(profile.center)).coords
            return replace(profile, center=np.array(nearest))

        profile = moved_inside(self)
        for _ in range(_CONFINED_STEPS):
            profile = moved_inside(profile.m_step(points, membership, smallest))
        return profile

    def with_best_dof(self, points: Floats, membership: Floats) -> "SkyProfile":
        """Return the profile with the one of `DEGREES_OF_FREEDOM` that fits some stars best."""
        trials = [replace(self, dof=dof) for dof in DEGREES_OF_FREEDOM]
        return max(trials, key=lambda profile: membership @ np.log(profile.density(points)))

    def center_error(self, points: Floats, membership: Floats) -> float:
        """Return the standard error of each coordinate of the centre, 1 / sqrt(I).

        The information I is half the sum of the squared gradients of ln p, each weighted by the
        square of the membership.
        """
        squares = self._scaled_squares(points - self.center)
        per_a_squared = _half_radius_squared(self.dof) / self.radius**2
        squared_gradients = (self.dof + 2) ** 2 * squares / (1 + squares) ** 2 * per_a_squared
        information = membership**2 @ squared_gradients / 2
        return float(information + 1e-300) ** -0.5

    def log_occam_factor(self, points: Floats, membership: Floats) -> float:
        """Return the log of the share of the footprint to which some stars confine the centre.

        Its posterior covers the area a = 2 pi error^2, so in an area A the factor is a / (a + A).
        """
        posterior_area = 2 * np.pi * self.center_error(points, membership) ** 2
        return -float(np.log1p(self.field.size / posterior_area))

    def _scaled_squares(self, offsets: Floats) -> Floats:
        """Return r^2 / a^2 for offsets from the centre, shape (n, 2)."""
        # The inverse of the shape is its adjugate over its determinant, which is radius^4.
        scale = _half_radius_squared(self.dof) / self.radius**4
        (xx, xy), (_, yy) = (self.shape * scale).tolist()
        x, y = offsets.T
        return (yy * x - 2 * xy * y) * x + xx * y * y

    @cached_property
    def _nodes(self) -> _Nodes:
        offsets = _unit_nodes(self.dof) @ _square_root(self.shape)
        coverage = self.field.grid.lookup(self.field.coverage, self.center + offsets)
        return _Nodes(offsets, coverage + 1e-9)

    def _moments(self, offsets: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the sums of u d, shape (2,), and of u d d^T, shape (2, 2), over offsets d.

        u is the given weight times the Student weight (nu + 2) / (nu (1 + r^2 / a^2)). The second
        sum is scaled so that, without edges, its expectation for one star is `shape`.
        """
        dof = self.dof
        robust_weights = weights * (dof + 2) / (dof * (1 + self._scaled_squares(offsets)))
        weighted = robust_weights[:, None] * offsets
        return weighted.sum(axis=0), weighted.T @ offsets * (dof * _half_radius_squared(dof))


def _half_radius_squared(dof: float) -> float:
    """Return (r / a)^2 at which the share outside, (1 + r^2 / a^2)^(-nu / 2), is a half."""
    return 2 ** (2 / dof) - 1


def _square_root(matrix: Floats) -> Floats:
    """Return the symmetric square root of a positive 2 x 2 matrix M.

    It is (M + s I) / sqrt(tr M + 2 s), where s = sqrt(det M).
    """
    (xx, xy), (_, yy) = matrix.tolist()
    s = max(xx * yy - xy * xy, 0) ** 0.5
    return np.array([[xx + s, xy], [xy, yy + s]]) / (xx + yy + 2 * s) ** 0.5


@cache
def _unit_nodes(dof: float) -> Floats:
    """Return quantiles of a round profile of half-member radius 1, along a golden spiral."""
    k = np.arange(_N_NODES) + 0.5
    share_outside = 1 - k / _N_NODES
    radius = np.sqrt((share_outside ** (-2 / dof) - 1) / _half_radius_squared(dof))
    angle = np.pi * (3 - np.sqrt(5)) * k
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
