"""The stars of a search on the sky, and the density of the field among them."""

from dataclasses import replace

import numpy as np

from starclust._background import Background
from starclust._background.surface import fit_constant, fit_surface
from starclust._base import Floats, Ints
from starclust._field import Field
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._geometry.grid import block_sum, expand
from starclust._geometry.ordering import Runs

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
    n_field
        The integral of b over the footprint.
    """

    def __init__(self, field: Field, background: Background, stars: Ints) -> None:
        self.field, self.background, self.stars = field, background, stars
        self.points = field.points[stars]
        share_with_features = len(stars) / len(field.points)
        all_stars = field.grid.lookup(background.density, self.points).astype(float)
        self.density = all_stars * share_with_features
        self.n_field = self._integral(background.density) * share_with_features
        self._runs = Runs(self.points)
        self._doubts_background = False

    def of_stars(self, stars: Ints) -> "Sky":
        """Return the sky of a fair sample of the stars, without the shape of a fitted background.

        It is for the fit of a cluster that fills the frame, which that shape may have followed.
        """
        background = self.background
        if self._is_fitted:
            even = np.full_like(background.density, len(self.field.points) / self.field.size)
            background = replace(background, density=even)
        return Sky(self.field, background, self.stars[stars])

    def flatten(self, in_field: Floats) -> None:
        """Make b even, because the background may have followed a cluster that fills the frame.

        `in_field` is each star's probability of being a field star. From here on, `refit` returns
        to the background only if that suits the field stars better.
        """
        if self._is_fitted:
            self._doubts_background = True
            self.n_field = float(in_field.sum() + 1)
            self.density = np.full(len(in_field), self.n_field / self.field.size)

    def refit(self, in_field: Floats) -> None:
        """Multiply the background by a smooth correction, to fit the stars that are the field's."""
        if not self._is_fitted:
            return
        self.n_field = float(max(in_field.sum(), 1))
        trials = [self._corrected(self.background.density, in_field)]
        if self._doubts_background:
            trials.append(self._corrected(np.ones_like(self.background.density), in_field))
        # All hold the same number of stars, so this is their Poisson log likelihood.
        self.density = max(trials, key=lambda density: in_field @ np.log(density))

    @property
    def _is_fitted(self) -> bool:
        """Whether the background came from these stars. One that the user gave is kept."""
        return self.background.kind in ("local", "global")

    def _corrected(self, image: Floats, in_field: Floats) -> Floats:
        """Return at each star a map on the field's grid, times the surface that fits it best."""
        grid = self.field.grid
        factor = max(1, round(np.sqrt(self.field.coverage.size / _N_BLOCKS)))
        counts = block_sum(grid.count(self.points, in_field), factor).astype(float)
        expected = block_sum(image * self.field.coverage, factor) * grid.pixel_size
        mean_expected = float(expected[expected > 0].mean())
        fit = fit_constant if self.background.kind == "global" else fit_surface
        surface = fit(counts, expected.astype(float) / mean_expected)
        density = image * expand(surface.rate / mean_expected, factor, grid.shape)
        return grid.lookup(density, self.points) * (self.n_field / self._integral(density))

    def _integral(self, image: Floats) -> float:
        """Return the integral over the footprint of a map on the field's grid."""
        return float(
            np.nansum(image * self.field.coverage, dtype=float) * self.field.grid.pixel_size
        )

    def excess_variance(self, profile: SkyProfile) -> float:
        """Return the field's fractional variance, beyond Poisson, over the size of a cluster."""
        pixel = self.field.grid.index(profile.center[None])
        return float(self.background.scatter(pixel, profile.radius)[0])

    def spacing(self, center: Floats) -> float:
        """Return the radius that holds one star near a place: 1 / sqrt(pi b).

        b is taken to be at least the mean density of all stars, as a table may have no field.
        """
        star = self._runs.nearest(center)
        density = max(self.density[star], len(self.points) / self.field.size)
        return float(np.pi * density) ** -0.5

    def stars_around(self, profile: SkyProfile, fewest: int = _FEWEST_NEIGHBORS) -> Ints:
        """Return the stars within reach of a cluster, or about the `fewest` nearest if more."""
        mean_spacing = np.sqrt(self.field.size / len(self.points) / np.pi)
        reach = max(_REACH * profile.radius, mean_spacing * np.sqrt(fewest))
        return self._runs.within(profile.center, reach)
