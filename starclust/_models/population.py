"""The stars of one isochrone as they are seen: single, or in binaries that are not resolved."""

import numpy as np

from starclust._base import Floats
from starclust._models.isochrone import Isochrone
from starclust._models.mass_function import mass_below, number_below

#: The share of stars that have a companion, whose mass ratio is uniform from 0 to 1. Raghavan et
#: al. (2010, ApJS 190, 1) find 44% and nearly flat ratios for stars like the Sun.
BINARY_FRACTION = 0.4


def with_companions(isochrone: Isochrone, primaries: Floats, companion_masses: Floats) -> Floats:
    """Return the combined magnitudes of pairs of stars.

    Parameters
    ----------
    isochrone : Isochrone
        With masses. A companion lighter than its lightest star adds no light.
    primaries : array of shape (n, n_bands)
        The absolute magnitudes of the heavier stars.
    companion_masses : array of shape (n,)

    Returns
    -------
    array of shape (n, n_bands)
    """
    companions = magnitudes_at(isochrone, companion_masses)
    return -2.5 * np.log10(10 ** (-0.4 * primaries) + 10 ** (-0.4 * companions))


def magnitudes_at(isochrone: Isochrone, masses: Floats) -> Floats:
    """Return absolute magnitudes, (n, n_bands), at some initial masses; infinite if too light."""
    assert isochrone.masses is not None
    bands = isochrone.magnitudes.T
    return np.column_stack([np.interp(masses, isochrone.masses, b, left=np.inf) for b in bands])


def draw_stars(
    isochrone: Isochrone, n: int, least_mass: float, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Draw stars from Kroupa's mass function above some mass, and give some of them companions.

    Returns
    -------
    magnitudes : array of shape (about n, n_bands)
        Absolute magnitudes. The few stars that fall into a jump of the isochrone are left out.
    mass : float
        The solar masses of the whole population, lighter stars included, that holds n such stars.
    """
    assert isochrone.masses is not None
    lightest, heaviest = max(least_mass, isochrone.masses[0]), isochrone.masses[-1]
    table = np.geomspace(lightest, heaviest, 2000)
    numbers = number_below(table)
    masses = np.interp(rng.uniform(numbers[0], numbers[-1], n), numbers, table)
    step = np.clip(np.searchsorted(isochrone.masses, masses) - 1, 0, len(isochrone.jumps) - 1)
    masses = masses[~isochrone.jumps[step]]

    ratios = rng.random(len(masses)) * (rng.random(len(masses)) < BINARY_FRACTION)
    magnitudes = with_companions(isochrone, magnitudes_at(isochrone, masses), ratios * masses)
    return magnitudes, float(n * living_mass(heaviest) / np.ptp(numbers))


def living_mass(heaviest: Floats | float) -> Floats:
    """Return the initial mass of all stars up to the heaviest alive, with their companions.

    It is on the scale of `number_below`. A companion has half its primary's mass on average.
    """
    return mass_below(heaviest) * (1 + BINARY_FRACTION / 2)
