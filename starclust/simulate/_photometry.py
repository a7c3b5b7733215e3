"""Gaia's G, BP and RP for simulated stars, from the built-in isochrones."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column
from numpy.random import Generator

from starclust._base import Floats, InputError
from starclust._models.extinction import extinction, extinction_law
from starclust._models.isochrone import Isochrone
from starclust._models.isochrone_files import read_isochrones
from starclust._models.population import draw_stars

BANDS = ("gaia_g", "gaia_bp", "gaia_rp")
#: The errors in mag of G, BP and RP at some values of G, from ESA's summary of Gaia EDR3.
_ERRORS_AT = (13, 17, 20)
_ERRORS = ((0.0003, 0.001, 0.006), (0.0009, 0.012, 0.108), (0.0006, 0.006, 0.052))
#: A_V varies among the members by this share, and field stars' colours scatter by so many
#: magnitudes about those of the few isochrones that stand for them (by judgement).
_A_V_SPREAD, _FIELD_SCATTER = 0.05, 0.03
#: A field star takes the colours of a model star within so many magnitudes of its own.
_FIELD_WINDOW = 0.1
#: Two equal stars are this much brighter than one: 2.5 log10(2).
_TWINS = 0.753
_BATCH, _MOST_BATCHES = 20_000, 500


def nearest_isochrone(age: u.Quantity, metallicity: float) -> Isochrone:
    """Return an isochrone of the built-in grid, in G, BP and RP."""
    return read_isochrones(None, BANDS, age, metallicity)[0]


def reddened(magnitudes: Floats, a_v: Floats) -> Floats:
    """Add to G, BP and RP, of shape (n, 3), the extinction for each star's A_V."""
    _, bp, rp = magnitudes.T
    dimming = [extinction(extinction_law(band, bp - rp), a_v) for band in BANDS]
    return magnitudes + np.transpose(dimming)


def member_magnitudes(
    isochrone: Isochrone, moduli: Floats, a_v: float, limits: tuple[float, float], rng: Generator
) -> tuple[Floats, float]:
    """Draw members whose G lies between two limits, one for each of some distance moduli.

    Returns their G, BP and RP, of shape (n, 3), and the solar masses of the population that holds
    so many of them.
    """
    assert isochrone.masses is not None
    n, (bright, faint) = len(moduli), limits
    if n == 0:
        return np.empty((0, 3)), 0.0
    modulus = float(np.median(moduli))
    could_be_seen = isochrone.magnitudes[:, 0] + modulus - _TWINS < faint
    least_mass = isochrone.masses[max(int(could_be_seen.argmax()) - 1, 0)]

    batches, n_seen, mass = [], 0, 0.0
    for _ in range(_MOST_BATCHES if could_be_seen.any() else 0):
        absolute, batch_mass = draw_stars(isochrone, _BATCH, least_mass, rng)
        extinctions = a_v * rng.normal(1, _A_V_SPREAD, len(absolute))
        apparent = reddened(absolute, extinctions) + modulus
        batches.append(apparent[(apparent[:, 0] > bright) & (apparent[:, 0] < faint)])
        n_seen, mass = n_seen + len(batches[-1]), mass + batch_mass
        if n_seen >= n:
            return np.concatenate(batches)[:n] + (moduli - modulus)[:, None], mass * n / n_seen
    raise InputError(
        f"Hardly a star of that age, distance and a_v is brighter than G = {faint:g}. Bring the "
        "cluster nearer, or raise magnitude_limit."
    )


def field_magnitudes(
    isochrones: Sequence[Isochrone], absolute_g: Floats, a_v: Floats, rng: Generator
) -> Floats:
    """Return BP - G and RP - G, (n, 2), at some absolute G in an even mix of isochrones."""
    pieces = [
        isochrone.resample(np.abs(np.diff(isochrone.magnitudes[:, 0])) / _FIELD_WINDOW * 4)
        for isochrone in isochrones
    ]
    models = np.concatenate([middles.magnitudes for middles, _ in pieces])
    order = np.argsort(models[:, 0])
    models = models[order]
    brighter = np.cumsum(np.concatenate([n_stars for _, n_stars in pieces])[order])

    # Choose among the model stars in each window, in proportion to their numbers.
    ends = (
        np.interp(absolute_g + side * _FIELD_WINDOW, models[:, 0], brighter) for side in (-1, 1)
    )
    chosen = np.minimum(np.searchsorted(brighter, rng.uniform(*ends)), len(models) - 1)
    g, bp, rp = reddened(models[chosen], a_v).T
    scatter = rng.normal(0, _FIELD_SCATTER, len(g)) / 2
    return np.column_stack([bp - g + scatter, rp - g - scatter])


def observed_columns(magnitudes: Floats, rng: Generator) -> dict[str, Column]:
    """Add Gaia's errors to true G, BP and RP, (n, 3), and name them as its archive does."""
    columns = {}
    for band, true, usual in zip(("g", "bp", "rp"), magnitudes.T, _ERRORS, strict=True):
        errors = np.exp(np.interp(magnitudes[:, 0], _ERRORS_AT, np.log(usual)))
        columns[f"phot_{band}_mean_mag"] = Column(rng.normal(true, errors), unit=u.mag)
        columns[f"phot_{band}_mean_flux_over_error"] = Column(2.5 / np.log(10) / errors)
    return columns
