"""The stars of a search on the sky, and the density of the field among them."""

import numpy as np

from starclust._background import Background
from starclust._background.surface import fit_constant, fit_surface
from starclust._base import Floats, Ints
from starclust._field import Field
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._geometry.grid import block_sum, expand

#: A fit looks at the stars within so many half-member radii, which leave out 1% of a Plummer
#: profile, and at least at about so many stars, as members can stand out far from the centre.
_REACH, _NEIGHBORS = 10, 4000
#: The field's density is refitted on a map of about this many blocks, too few to show a cluster.
_BLOCKS = 12**2


class Sky:
    """The stars that have traits, and the density of field stars at each."""

    def __init__(self, field: Field, background: Background, stars: Ints) -> None:
        self.field, self.background = field, background
        self.points = points = field.points[stars]
        share = len(stars) / len(field.points)
        self.density = field.grid.lookup(background.density, points).astype(float) * share
        self._order = np.argsort(points[:, 0], kind="stable")
        self._x, self._y = points[self._order].T.copy()

    def refit(self, weights: Floats) -> None:
        """Correct the density smoothly, to fit the stars as far as they belong to the field."""
        grid, background = self.field.grid, self.background
        if background.kind not in ("local", "global"):
            return
        factor = max(1, round(np.sqrt(self.field.coverage.size / _BLOCKS)))
        counts = block_sum(grid.count(self.points, weights), factor).astype(float)
        expected = block_sum(background.density * self.field.coverage, factor) * grid.pixel_size
        scale = float(expected[expected > 0].mean())
        fit = fit_constant if background.kind == "global" else fit_surface
        correction = expand(
            fit(counts, expected.astype(float) / scale).rate / scale, factor, grid.shape
        )
        self.density = grid.lookup(background.density * correction, self.points)

    def scatter(self, profile: SkyProfile) -> float:
        """Return the fractional variance of the field's density over the size of a cluster."""
        pixel = self.field.grid.index(profile.center[None])
        return float(self.background.scatter(pixel, profile.radius)[0])

    def spacing(self, center: Floats) -> float:
        """Return the radius that holds one field star."""
        near = np.searchsorted(self._x, center[0]) + np.arange(-50, 50)
        near = np.clip(near, 0, len(self._x) - 1)
        star = self._order[near[np.argmin(np.abs(self._y[near] - center[1]))]]
        return float(np.pi * self.density[star]) ** -0.5

    def around(self, profile: SkyProfile, n_stars: int = _NEIGHBORS) -> Ints:
        """Return the stars that a cluster's fit looks at."""
        mean_spacing = np.sqrt(self.field.size / len(self.points) / np.pi)
        reach = max(_REACH * profile.radius, mean_spacing * np.sqrt(n_stars))
        x, y = profile.center
        strip = slice(*np.searchsorted(self._x, [x - reach, x + reach]))
        return self._order[strip][(self._x[strip] - x) ** 2 + (self._y[strip] - y) ** 2 < reach**2]
