"""Kroupa's (2001, MNRAS 322, 231) initial mass function, dN/dm ~ m^-alpha."""

import numpy as np

from starclust._base import Floats

#: The slope alpha below and above the break, which is in solar masses (Kroupa's equation 2).
_LOW_SLOPE, _HIGH_SLOPE, _BREAK = 1.3, 2.3, 0.5
#: The hydrogen-burning limit in solar masses, where the lower slope ends (the same equation).
LEAST_MASS = 0.08


def number_below(mass: Floats | float) -> Floats:
    """Return the number of stars from `LEAST_MASS` up to a mass, on an arbitrary scale."""
    return _integral(mass, power=0)


def mass_below(mass: Floats | float) -> Floats:
    """Return the solar masses in the stars that `number_below` counts."""
    return _BREAK * _integral(mass, power=1)


def _integral(mass: Floats | float, power: int) -> Floats:
    """Return the integral of x^(power - alpha) dx from `LEAST_MASS`, where x = m / `_BREAK`."""
    x, least = np.asarray(mass) / _BREAK, LEAST_MASS / _BREAK
    low, high = power + 1 - _LOW_SLOPE, power + 1 - _HIGH_SLOPE
    below_break = (np.minimum(x, 1) ** low - least**low) / low
    above_break = (np.maximum(x, 1) ** high - 1) / high
    return below_break + above_break
