"""The parameters of the fit, their priors, and the likelihood of the parallax.

The priors were chosen with the real clusters of benchmarks/ages.py in view.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from starclust._base import Bools, Floats, Ints
from starclust.analysis._ages.likelihood import Trials
from starclust.analysis._ages.models import ModelGrid

#: The age of the Universe, 13.8 Gyr (Planck Collaboration 2020).
_OLDEST = 10.14
#: A lone age or metallicity stands for so many dex on either side, as in the built-in grid.
_HALF_STEP = 0.06
#: An isochrone is not moved by more dex than this, where a grid has a gap (by judgement).
_FARTHEST = 0.2
#: Near the Sun, [M/H] of open clusters scatters about 0 by these values at these log ages. These
#: and the next are round values after Netopil et al. (2016, A&A 585, A150).
_DISC_SCATTERS, _DISC_AGES = (0.06, 0.2), (8.0, 9.7)
#: The disc's gradient adds so many dex for each kpc, in quadrature.
_DISC_GRADIENT = 0.06
#: Globular clusters and dwarf galaxies have these shares of the prior at these log ages, and are
#: spread evenly over so many dex of [M/H] (by judgement).
_HALO_SHARES, _HALO_AGES = (0.0, 0.7), (9.7, 10.0)
_HALO_RANGE = 2.5
#: The most A_V for which the extinction law holds.
MOST_EXTINCTION = 20.0
#: The distance moduli of 10 pc and 10 Mpc.
MODULI = (0.0, 30.0)
#: The spread of A_V among members is log-normal about this share of it, with this standard
#: deviation of its natural logarithm (by judgement).
TYPICAL_SPREAD, _SPREAD_SCATTER = 0.06, 0.7
#: The tilt per magnitude is normal with this deviation. Main-sequence stars are 13% lighter for
#: each magnitude, so it allows the slope of the mass function to differ by about 1 from Kroupa's.
TILT_SCATTER = 0.15
#: Models miss the colours of M dwarfs by about this, and all the same way. Left fixed, that error
#: would pass for extinction or youth (by judgement).
_DWARF_SCATTER = 0.1
#: In a disc, the clusters per unit modulus grow as the square of the distance. Beyond so many kpc
#: catalogues lose them, and all moduli are taken as equally likely (by judgement).
_EVEN_BEYOND = 1.0
#: Dust dims by about a magnitude of A_V for each kpc, until the sight line leaves the disc. The
#: prior has that median, up to the second value, and a tail as A_V^-2 for clouds (by judgement).
_DUST_PER_KPC, _MOST_TYPICAL_DUST = 1.0, 2.0


class Parameters(NamedTuple):
    """Values of the parameters, each of shape (n,). `log_spread` is ln(spread of A_V / A_V)."""

    log_age: Floats
    metallicity: Floats
    a_v: Floats
    modulus: Floats
    log_spread: Floats
    tilt: Floats
    dwarf_shift: Floats


class Parallax(NamedTuple):
    """A cluster's true parallax in mas, with its whole error."""

    value: float
    error: float


class Axis:
    """The ages or the metallicities of a grid. Each stands for the values nearest to it.

    `labels` has the value of each isochrone, `values` the distinct ones in rising order, and
    `edges` the limits of their cells.
    """

    def __init__(self, labels: Floats) -> None:
        self.labels, self.values = labels, np.unique(labels)
        steps = np.diff(self.values) if len(self.values) > 1 else np.array([2 * _HALF_STEP])
        middles = (self.values[1:] + self.values[:-1]) / 2
        ends = self.values[0] - steps[0] / 2, self.values[-1] + steps[-1] / 2
        self.edges = np.concatenate([ends[:1], middles, ends[1:]])

    def cell(self, values: Floats) -> Ints:
        """Return the cell that each of some values lies in."""
        return np.searchsorted(self.edges[1:-1], values)


@dataclass(frozen=True)
class Prior:
    """Uniform in log age, and for the rest as the constants above set out; with any parallax."""

    grid: ModelGrid
    parallax: Parallax | None

    @cached_property
    def ages(self) -> Axis:
        """The grid's log ages. Isochrones without any get arbitrary ones, to tell them apart."""
        labels = self.grid.log_ages
        return Axis(np.linspace(9, 10, len(labels)) if np.isnan(labels).any() else labels)

    @cached_property
    def metallicities(self) -> Axis:
        """The grid's metallicities; the Sun's if they are unknown."""
        return Axis(np.nan_to_num(self.grid.metallicities))

    @cached_property
    def _nearest_isochrone(self) -> Ints:
        """The isochrone for each cell, (n_ages, n_metallicities), as a grid may have gaps."""
        in_age = self.ages.values[:, None, None] - self.ages.labels
        in_metallicity = self.metallicities.values[:, None] - self.metallicities.labels
        return np.hypot(in_age, in_metallicity).argmin(axis=-1)

    def trials(self, parameters: Parameters) -> Trials:
        """Express parameters as the nearest isochrones of the grid, and offsets from those."""
        cells = self.ages.cell(parameters.log_age), self.metallicities.cell(parameters.metallicity)
        spread = parameters.a_v * np.exp(parameters.log_spread)
        isochrone = self._nearest_isochrone[cells]
        age_offset = parameters.log_age - self.ages.labels[isochrone]
        metallicity_offset = parameters.metallicity - self.metallicities.labels[isochrone]
        return Trials(
            isochrone=isochrone,
            age_offset=np.clip(age_offset, -_FARTHEST, _FARTHEST),
            metallicity_offset=np.clip(metallicity_offset, -_FARTHEST, _FARTHEST),
            a_v=parameters.a_v,
            modulus=parameters.modulus,
            a_v_spread=spread,
            tilt=parameters.tilt,
            dwarf_shift=parameters.dwarf_shift,
        )

    def log_density(self, parameters: Parameters) -> Floats:
        """Return the log of the prior, up to a constant; minus infinity outside its bounds."""
        log_age, metallicity, a_v, modulus, log_spread, tilt, dwarf_shift = parameters
        oldest = min(self.ages.edges[-1], max(_OLDEST, self.ages.edges[1]))
        is_allowed = (
            _between(log_age, self.ages.edges[0], oldest)
            & _between(metallicity, *self.metallicities.edges[[0, -1]])
            & _between(a_v, 0, MOST_EXTINCTION)
            & _between(modulus, *MODULI)
        )

        modulus = np.clip(modulus, *MODULI)
        kiloparsecs = 10 ** (modulus / 5 - 2)
        typical_dust = np.minimum(_DUST_PER_KPC * kiloparsecs, _MOST_TYPICAL_DUST)

        log_density = self.log_parallax_likelihood(modulus)
        log_density += 2 * np.log(np.minimum(kiloparsecs, _EVEN_BEYOND))
        log_density += np.log(typical_dust / (typical_dust + np.abs(a_v)) ** 2)  # a / (a + A_V)^2
        log_density += self._log_metallicity_density(metallicity, log_age, kiloparsecs)
        log_density -= ((log_spread - np.log(TYPICAL_SPREAD)) / _SPREAD_SCATTER) ** 2 / 2
        log_density -= (tilt / TILT_SCATTER) ** 2 / 2
        log_density -= (dwarf_shift / _DWARF_SCATTER) ** 2 / 2
        return np.where(is_allowed, log_density, -np.inf)

    def draw_nuisances(self, n: int, rng: np.random.Generator) -> list[Floats]:
        """Draw `log_spread`, `tilt` and `dwarf_shift` from their priors."""
        log_spread = rng.normal(np.log(TYPICAL_SPREAD), _SPREAD_SCATTER, n)
        return [log_spread, rng.normal(0, TILT_SCATTER, n), rng.normal(0, _DWARF_SCATTER, n)]

    def _log_metallicity_density(
        self, metallicity: Floats, log_age: Floats, kiloparsecs: Floats
    ) -> Floats:
        """Return the log density of [M/H], given age and distance; flat if there is no choice."""
        if len(self.metallicities.values) == 1:
            return np.zeros(len(log_age))
        from_gradient = np.minimum(_DISC_GRADIENT * kiloparsecs, _HALO_RANGE / 2)
        scatter = np.hypot(np.interp(log_age, _DISC_AGES, _DISC_SCATTERS), from_gradient)
        disc = np.exp(-((metallicity / scatter) ** 2) / 2) / (np.sqrt(2 * np.pi) * scatter)
        halo_share = np.interp(log_age, _HALO_AGES, _HALO_SHARES)
        return np.log((1 - halo_share) * disc + halo_share / _HALO_RANGE + 1e-300)

    def log_parallax_likelihood(self, modulus: Floats) -> Floats:
        """Return the log likelihood of the parallax, or zeros if there is none."""
        if self.parallax is None:
            return np.zeros(len(modulus))
        expected = 10 ** (2 - modulus / 5)  # in mas
        return -(((expected - self.parallax.value) / self.parallax.error) ** 2) / 2


def _between(values: Floats, low: float, high: float) -> Bools:
    return (values >= low) & (values <= high)
