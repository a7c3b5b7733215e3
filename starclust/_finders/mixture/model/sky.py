"""The stars of a search on the sky, and the density of the field among them."""

import numpy as np

from starclust._background import Background
from starclust._background.surface import fit_constant, fit_surface
from starclust._base import Floats, Ints
from starclust._field import Field
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._geometry.grid import block_sum, expand

#: A fit uses the stars within so many half-member radii, which leave out 1% of a Plummer profile.
_REACH = 10
#: Members can stand out far from the centre, so it uses at least about so many, by judgement.
_FEWEST_NEIGHBORS = 4000
#: The field's density is refitted on a map of about this many blocks, by judgement too few to show
#: a cluster.
_N_BLOCKS = 12**2


class Sky:
    """The positions of the stars that have features, and the field's density b(x) at each.

    Attributes
    ----------
    points
        Shape (n_stars, 2).
    density
        b, in stars per unit area, shape (n_stars,).
    """

    def __init__(self, field: Field, background: Background, stars: Ints) -> None:
        self.field, self.background = field, background
        self.points = field.points[stars]
        share_with_features = len(stars) / len(field.points)
        all_stars = field.grid.lookup(background.density, self.points).astype(float)
        self.density = all_stars * share_with_features
        self._by_x = np.argsort(self.points[:, 0], kind="stable")
        self._sorted_x, self._sorted_y = self.points[self._by_x].T.copy()

    def refit(self, in_field: Floats) -> None:
        """Multiply the background by a smooth correction, to fit the stars that are the field's.

        `in_field` is each star's probability of that. A background that the user gave is kept.
        """
        grid, background = self.field.grid, self.background
        if background.kind not in ("local", "global"):
            return
        factor = max(1, round(np.sqrt(self.field.coverage.size / _N_BLOCKS)))
        counts = block_sum(grid.count(self.points, in_field), factor).astype(float)
        expected = block_sum(background.density * self.field.coverage, factor) * grid.pixel_size
        mean_expected = float(expected[expected > 0].mean())
        fit = fit_constant if background.kind == "global" else fit_surface
        surface = fit(counts, expected.astype(float) / mean_expected)
        correction = expand(surface.rate / mean_expected, factor, grid.shape)
        self.density = grid.lookup(background.density * correction, self.points)

    def excess_variance(self, profile: SkyProfile) -> float:
        """Return the field's fractional variance, beyond Poisson, over the size of a cluster."""
        pixel = self.field.grid.index(profile.center[None])
        return float(self.background.scatter(pixel, profile.radius)[0])

    def spacing(self, center: Floats) -> float:
        """Return the radius that holds one field star, 1 / sqrt(pi b), near a place."""
        x, y = center
        # Of the hundred stars that are nearest in x, take b at the one that is nearest in y.
        strip = np.searchsorted(self._sorted_x, x) + np.arange(-50, 50)
        strip = np.clip(strip, 0, len(self.points) - 1)
        star = self._by_x[strip[np.argmin(np.abs(self._sorted_y[strip] - y))]]
        return float(np.pi * self.density[star]) ** -0.5

    def stars_around(self, profile: SkyProfile, fewest: int = _FEWEST_NEIGHBORS) -> Ints:
        """Return the stars within reach of a cluster, or about the `fewest` nearest if more."""
        mean_spacing = np.sqrt(self.field.size / len(self.points) / np.pi)
        reach = max(_REACH * profile.radius, mean_spacing * np.sqrt(fewest))
        x, y = profile.center
        strip = slice(*np.searchsorted(self._sorted_x, [x - reach, x + reach]))
        squared_radii = (self._sorted_x[strip] - x) ** 2 + (self._sorted_y[strip] - y) ** 2
        return self._by_x[strip][squared_radii < reach**2]
