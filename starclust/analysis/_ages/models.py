"""Isochrones as clouds of weighted points in the colour-magnitude diagram."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from starclust._base import Floats, InputError, Ints
from starclust._models.diagram_bands import as_diagram
from starclust._models.extinction import SOLAR_COLOR, extinction, extinction_law
from starclust._models.isochrone import Isochrone
from starclust._models.isochrone_files import find_band, read_isochrones
from starclust._models.population import BINARY_FRACTION, with_companions

#: Real stars scatter about the best model by about this in colour and in magnitude, from rotation,
#: spots and errors of calibration (by judgement, as are the next two).
COLOR_WIDTH, MAGNITUDE_WIDTH = 0.02, 0.08
_WIDTHS = np.array([COLOR_WIDTH, MAGNITUDE_WIDTH])
#: The colours of cool dwarfs are less certain. Their further error rises from 0 at the first of
#: these masses to so many magnitudes at the second and below.
_DWARF_MASSES, _DWARF_WIDTH = (0.8, 0.4), 0.08
#: Those of evolved stars are uncertain by this share of how far they have moved to the red.
_GIANT_WIDTH = 0.08
#: The middles of three equal bins of mass ratio from 0.5 to 1. A lighter companion adds under a
#: tenth of the light, and is left out.
_MASS_RATIOS = (7 / 12, 9 / 12, 11 / 12)
#: Points lie this many widths apart; a row of Gaussians so spaced is smooth to 0.1%.
_SPACING = 1.5
#: Isochrones farther apart than so many dex are too unlike to interpolate between (by judgement).
_WIDEST_STEP = 0.35
#: The cells in colour and magnitude within which points are merged for the first, coarse search.
COARSE_CELL = np.array([0.1, 0.3])


class Points(NamedTuple):
    """The points of all isochrones, one after the other. One row is one point.

    Attributes
    ----------
    color, magnitude : arrays of shape (n_points,)
        Without extinction, and at 10 pc.
    n_stars : array of shape (n_points,)
        The number of stars and binaries, on the scale of `number_below`.
    color_variance : array of shape (n_points,)
        The square of the model's width in colour.
    dwarfness : array of shape (n_points,)
        Rises from 0 to 1 down the lower main sequence, as the model's colours grow less sure.
    color_law, magnitude_law : arrays of shape (n_points, N_TERMS)
        The coefficients of `extinction_law`.
    per_log_age, per_metallicity : arrays of shape (n_points, 2)
        How far a point moves in colour and magnitude for each dex; see `ModelGrid.slopes`.
    starts : array of shape (n_isochrones + 1,)
        Isochrone k has the points from ``starts[k]`` up to ``starts[k + 1]``.
    magnitude_variance : float
        The square of the models' width in magnitude.
    """

    color: Floats
    magnitude: Floats
    n_stars: Floats
    color_variance: Floats
    dwarfness: Floats
    color_law: Floats
    magnitude_law: Floats
    per_log_age: Floats
    per_metallicity: Floats
    starts: Ints
    magnitude_variance: float


class _Cloud(NamedTuple):
    """The points of one isochrone; `bp_rp` is what Gaia's extinction depends on."""

    color: Floats
    magnitude: Floats
    color_variance: Floats
    dwarfness: Floats
    bp_rp: Floats
    n_stars: Floats
    per_log_age: Floats
    per_metallicity: Floats


@dataclass(frozen=True)
class ModelGrid:
    """The isochrones to choose from.

    Their magnitudes are the three `bands` of the diagram, and then Gaia's BP and RP if the
    extinction needs them and the models have them.
    """

    isochrones: list[Isochrone]
    bands: tuple[str, ...]

    @classmethod
    def load(
        cls,
        models: Table,
        bands: tuple[str, ...],
        standard: tuple[str | None, ...],
        metallicity: float | None,
    ) -> "ModelGrid":
        """Read all isochrones, or those of the nearest metallicity; see `DiagramBands`."""
        for name, known in zip(bands, standard, strict=True):
            if known is None:
                raise InputError(
                    f"The extinction in the band {name!r} is not known, so it cannot be fitted. "
                    "Use bands of Gaia, 2MASS, SDSS, DECam, Pan-STARRS or Johnson."
                )
        standard_names = tuple(filter(None, standard))
        names = list(bands)
        if any(name.startswith("gaia") for name in standard_names):
            bp, rp = find_band(models, "gaia_bp"), find_band(models, "gaia_rp")
            names += [bp, rp] if bp and rp else []
        return cls(read_isochrones(models, names, None, metallicity), standard_names)

    @cached_property
    def log_ages(self) -> Floats:
        """The log age of each isochrone; NaN if unknown."""
        return np.array([isochrone.log_age for isochrone in self.isochrones])

    @cached_property
    def metallicities(self) -> Floats:
        """The [M/H] of each isochrone; NaN if unknown."""
        return np.array([isochrone.metallicity for isochrone in self.isochrones])

    @cached_property
    def heaviest(self) -> Floats:
        """The greatest initial mass of each isochrone; NaN if unknown."""
        return np.array([np.nan if i.masses is None else i.masses.max() for i in self.isochrones])

    @cached_property
    def _singles(self) -> list[tuple[Isochrone, Floats]]:
        """Evenly spaced single stars along each isochrone, and the number that each stands for."""
        return [_evenly_spaced(isochrone) for isochrone in self.isochrones]

    @cached_property
    def _trees(self) -> list[KDTree]:
        """For finding the nearest of `_singles`, in units of the widths."""
        diagrams = (as_diagram(each.magnitudes[n > 0, :3]) for each, n in self._singles)
        return [KDTree(diagram / _WIDTHS) for diagram in diagrams]

    def slopes(self, index: int, places: Floats) -> tuple[Floats, Floats]:
        """Return how an isochrone moves with log age and with [M/H], at some places on it, (n, 2).

        Each place is taken to move to the nearest point of the next isochrone on either side. That
        interpolates the curve, and needs no labels for the stages of evolution.
        """
        return (
            self._slope(index, places, varied=self.log_ages, fixed=self.metallicities),
            self._slope(index, places, varied=self.metallicities, fixed=self.log_ages),
        )

    def _slope(self, index: int, places: Floats, varied: Floats, fixed: Floats) -> Floats:
        """Return the central difference along one axis of the grid; one-sided at its ends.

        `varied` and `fixed` have the label of each isochrone on that axis and on the other.
        """
        is_in_line = np.isclose(fixed, fixed[index], equal_nan=True)

        def neighbor(side: int) -> tuple[float, Floats]:
            """Return the step to the next isochrone on one side, and its nearest points."""
            steps = np.where(is_in_line, side * (varied - varied[index]), np.nan)
            steps = np.where((steps > 0) & (steps <= _WIDEST_STEP), steps, np.inf)
            if not np.isfinite(steps.min()):
                return 0.0, places
            tree = self._trees[steps.argmin()]
            _, nearest = tree.query(places / _WIDTHS)
            return steps.min(), tree.data[nearest] * _WIDTHS

        step_down, below = neighbor(-1)
        step_up, above = neighbor(1)
        return (above - below) / (step_down + step_up or 1)

    @cached_property
    def _clouds(self) -> list[_Cloud]:
        """The points of each isochrone, with its binaries."""
        clouds = []
        for k, (singles, n_stars) in enumerate(self._singles):
            slopes = self.slopes(k, as_diagram(singles.magnitudes[:, :3]))
            cloud = _with_binaries(self.isochrones[k], singles, n_stars, slopes)
            clouds.append(_merged(cloud, _SPACING * _WIDTHS))
        return clouds

    @cached_property
    def points(self) -> Points:
        """The points for the fit."""
        return self._joined(self._clouds, blur=np.zeros(2))

    @cached_property
    def coarse_points(self) -> Points:
        """Fewer and wider points, for a first search on a coarse grid of parameters."""
        clouds = [_merged(cloud, COARSE_CELL) for cloud in self._clouds]
        return self._joined(clouds, blur=COARSE_CELL / 2)

    @cached_property
    def reddening_vector(self) -> Floats:
        """How far a magnitude of A_V moves a star like the Sun, in colour and in magnitude."""
        return np.array([law[0, 0] for law in self._laws(np.array([SOLAR_COLOR]))])

    def curve(self, index: int, offsets: tuple[float, float], a_v: float, modulus: float) -> Floats:
        """Return colours and apparent magnitudes to draw, (n, 2), with NaN between stages.

        `offsets` are the dex by which log age and [M/H] exceed those of the isochrone `index`.
        """
        magnitudes = self.isochrones[index].curve()
        curve = as_diagram(magnitudes[:, :3])
        is_star = np.isfinite(curve).all(axis=1)
        for offset, slope in zip(offsets, self.slopes(index, curve[is_star]), strict=True):
            # Nearest points come in steps, which would show as kinks.
            curve[is_star] += offset * gaussian_filter1d(slope, 2, axis=0, mode="nearest")
        dimming = [extinction(law, a_v) for law in self._laws(_bp_rp(magnitudes))]
        return curve + np.transpose(dimming) + [0, modulus]

    def _laws(self, bp_rp: Floats) -> tuple[Floats, Floats]:
        """Return the extinction laws of the colour and of the magnitude."""
        blue, red, magnitude = (extinction_law(band, bp_rp) for band in self.bands)
        return blue - red, magnitude

    def _joined(self, clouds: list[_Cloud], blur: Floats) -> Points:
        """Put the clouds end to end, and widen them by `blur` in colour and magnitude, (2,)."""
        joined = _Cloud(*map(np.concatenate, zip(*clouds, strict=True)))
        color_law, magnitude_law = self._laws(joined.bp_rp)
        return Points(
            color=joined.color,
            magnitude=joined.magnitude,
            n_stars=joined.n_stars,
            color_variance=joined.color_variance + blur[0] ** 2,
            dwarfness=joined.dwarfness,
            color_law=color_law,
            magnitude_law=magnitude_law,
            per_log_age=joined.per_log_age,
            per_metallicity=joined.per_metallicity,
            starts=np.cumsum([0, *(len(cloud.color) for cloud in clouds)]),
            magnitude_variance=float(MAGNITUDE_WIDTH**2 + blur[1] ** 2),
        )


def _bp_rp(magnitudes: Floats) -> Floats:
    """Return BP - RP from the columns after the diagram's three; without them, the Sun's."""
    if magnitudes.shape[1] == 3:
        return np.full(len(magnitudes), SOLAR_COLOR)
    return magnitudes[:, 3] - magnitudes[:, 4]


def _dwarfness(isochrone: Isochrone) -> Floats:
    """Return `Points.dwarfness` for each row."""
    if isochrone.masses is None:
        return np.zeros(len(isochrone.magnitudes))
    return np.interp(isochrone.masses, _DWARF_MASSES[::-1], (1, 0))


def _color_variance(isochrone: Isochrone) -> Floats:
    """Return the square of the model's width in colour at each row."""
    color = as_diagram(isochrone.magnitudes[:, :3])[:, 0]
    if isochrone.masses is None:
        return np.full(len(color), COLOR_WIDTH**2)
    dwarf = _DWARF_WIDTH * _dwarfness(isochrone)
    giant = _GIANT_WIDTH * (color - np.minimum.accumulate(color))
    return COLOR_WIDTH**2 + dwarf**2 + giant**2


def _evenly_spaced(isochrone: Isochrone) -> tuple[Isochrone, Floats]:
    """Resample an isochrone at `_SPACING` times its widths."""
    color_steps, magnitude_steps = np.diff(as_diagram(isochrone.magnitudes[:, :3]), axis=0).T
    color_width = np.sqrt(_color_variance(isochrone)[1:])
    lengths = np.hypot(color_steps / color_width, magnitude_steps / MAGNITUDE_WIDTH)
    return isochrone.resample(lengths / _SPACING)


def _with_binaries(
    isochrone: Isochrone, singles: Isochrone, n_stars: Floats, slopes: tuple[Floats, Floats]
) -> _Cloud:
    """Return points along an isochrone, and along the sequences of its binaries above it."""
    per_log_age, per_metallicity = slopes
    sequences, shares = [singles.magnitudes], [1.0]
    if singles.masses is not None:
        # Half of the companions have a mass ratio above 0.5. The rest count as single stars.
        share = BINARY_FRACTION / 2 / len(_MASS_RATIOS)
        for ratio in _MASS_RATIOS:
            sequences.append(with_companions(isochrone, singles.magnitudes, ratio * singles.masses))
        shares = [1 - BINARY_FRACTION / 2, *[share] * len(_MASS_RATIOS)]

    magnitudes = np.concatenate(sequences)
    color, magnitude = as_diagram(magnitudes[:, :3]).T
    return _Cloud(
        color=color,
        magnitude=magnitude,
        color_variance=np.tile(_color_variance(singles), len(shares)),
        dwarfness=np.tile(_dwarfness(singles), len(shares)),
        bp_rp=_bp_rp(magnitudes),
        n_stars=np.outer(shares, n_stars).ravel(),
        per_log_age=np.tile(per_log_age, (len(shares), 1)),
        per_metallicity=np.tile(per_metallicity, (len(shares), 1)),
    )


def _merged(cloud: _Cloud, cell: Floats) -> _Cloud:
    """Replace the points in each cell of the diagram by their weighted mean."""
    cloud = _Cloud(*(values[cloud.n_stars > 0] for values in cloud))
    column, row = np.floor(cloud.color / cell[0]), np.floor(cloud.magnitude / cell[1])
    _, cell_of_point = np.unique(row * (np.ptp(column) + 1) + column, return_inverse=True)
    n_stars = np.bincount(cell_of_point, cloud.n_stars).astype(float)
    weights = cloud.n_stars / n_stars[cell_of_point]

    def mean(values: Floats) -> Floats:
        if values.ndim == 2:
            return np.column_stack([mean(column) for column in values.T])
        return np.bincount(cell_of_point, weights * values).astype(float)

    return _Cloud(*map(mean, cloud))._replace(n_stars=n_stars)
