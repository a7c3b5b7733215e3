"""Isochrones as clouds of weighted points in the colour-magnitude diagram."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, Ints
from starclust._models.diagram_bands import as_diagram
from starclust._models.extinction import SOLAR_COLOR, extinction, extinction_law
from starclust._models.isochrone import Isochrone
from starclust._models.isochrone_files import find_band, read_isochrones
from starclust._models.population import BINARY_FRACTION, with_companions

#: Real stars scatter about the best model by about this in colour and in magnitude, from rotation,
#: spots and errors of calibration (by judgement, as are the next two).
COLOR_WIDTH, MAGNITUDE_WIDTH = 0.02, 0.08
#: The colours of cool dwarfs are less sure: by nothing more at the first of these masses, and by
#: so many magnitudes at the second and below.
_DWARF_MASSES, _DWARF_WIDTH = (0.8, 0.4), 0.08
#: Those of evolved stars are unsure by this share of how far they have moved to the red.
_GIANT_WIDTH = 0.08
#: The middles of three equal bins of mass ratio from 0.5 to 1. A lighter companion adds under a
#: tenth of the light, and is left out.
_MASS_RATIOS = (7 / 12, 9 / 12, 11 / 12)
#: Points lie this many widths apart; a row of Gaussians so spaced is smooth to 0.1%.
_SPACING = 1.5
#: The cells in colour and magnitude within which points are merged for the first, coarse search.
COARSE_CELL = np.array([0.1, 0.3])


class Points(NamedTuple):
    """The points of all isochrones, one after the other. Each array but `starts` has a row each.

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
            prisms = [find_band(models, band) for band in ("gaia_bp", "gaia_rp")]
            names += filter(None, prisms) if all(prisms) else []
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
    def _clouds(self) -> list[_Cloud]:
        cell = _SPACING * np.array([COLOR_WIDTH, MAGNITUDE_WIDTH])
        return [_merged(_cloud(isochrone), cell) for isochrone in self.isochrones]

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

    def curve(self, index: int, a_v: float, modulus: float) -> Floats:
        """Return the colours and apparent magnitudes of one isochrone, (n, 2), for drawing."""
        magnitudes = self.isochrones[index].curve()
        shifts = [extinction(law, a_v) for law in self._laws(_bp_rp(magnitudes))]
        return as_diagram(magnitudes[:, :3] + modulus) + np.transpose(shifts)

    def _laws(self, bp_rp: Floats) -> tuple[Floats, Floats]:
        """Return the extinction laws of the colour and of the magnitude."""
        blue, red, magnitude = (extinction_law(band, bp_rp) for band in self.bands)
        return blue - red, magnitude

    def _joined(self, clouds: list[_Cloud], blur: Floats) -> Points:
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
            starts=np.cumsum([0, *(len(cloud.color) for cloud in clouds)]),
            magnitude_variance=float(MAGNITUDE_WIDTH**2 + blur[1] ** 2),
        )


def _bp_rp(magnitudes: Floats) -> Floats:
    """Return Gaia's colour from the two columns that follow the diagram's three, if there are."""
    if magnitudes.shape[1] == 3:
        return np.full(len(magnitudes), SOLAR_COLOR)
    return magnitudes[:, 3] - magnitudes[:, 4]


def _dwarfness(isochrone: Isochrone) -> Floats:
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


def _cloud(isochrone: Isochrone) -> _Cloud:
    """Return points along an isochrone, and along the sequences of its binaries above it."""
    color_steps, magnitude_steps = np.diff(as_diagram(isochrone.magnitudes[:, :3]), axis=0).T
    color_width = np.sqrt(_color_variance(isochrone)[1:])
    lengths = np.hypot(color_steps / color_width, magnitude_steps / MAGNITUDE_WIDTH)
    singles, n_stars = isochrone.resample(lengths / _SPACING)

    sequences, shares = [singles.magnitudes], [1.0]
    if singles.masses is not None:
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
    )


def _merged(cloud: _Cloud, cell: Floats) -> _Cloud:
    """Replace the points in each cell of the diagram by their weighted mean."""
    cloud = _Cloud(*(values[cloud.n_stars > 0] for values in cloud))
    column, row = np.floor(cloud.color / cell[0]), np.floor(cloud.magnitude / cell[1])
    _, cell_of_point = np.unique(row * (np.ptp(column) + 1) + column, return_inverse=True)
    n_stars = np.bincount(cell_of_point, cloud.n_stars)
    means = (np.bincount(cell_of_point, cloud.n_stars * values) / n_stars for values in cloud)
    return _Cloud(*means)._replace(n_stars=n_stars)
