"""Motions, parallaxes and magnitudes of simulated stars, as Gaia would measure them."""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from numpy.random import Generator

from starclust._base import Floats, Ints
from starclust._catalog.uncertainties import ERROR_RATIOS, gaia_parallax_error
from starclust._finders.mixture.model.measurements import AU_PER_YEAR
from starclust._models.zero_point import PARALLAX_ZERO_POINT
from starclust.simulate import _galaxy as galaxy
from starclust.simulate._clusters import ClusterModel
from starclust.simulate._photometry import (
    field_magnitudes,
    member_magnitudes,
    nearest_isochrone,
    observed_columns,
)

KM_S = u.km / u.s
MAS_YR = u.mas / u.yr
# What a cluster has unless it is told otherwise; the first two in kpc and km/s.
DEFAULT_DISTANCE, DEFAULT_DISPERSION, DEFAULT_AGE = 1.0, 0.5, 300 * u.Myr
# The extinction in G over that in V, for a star like the Sun (Danielski et al. 2018).
G_OVER_V = 0.84
# The errors of stars of one magnitude scatter by this share (by judgement, as are the next two).
ERROR_SCATTER = 0.15
# Correlations follow the scanning law, so a field shares them, with some scatter among its stars.
CORRELATION_OF_FIELD, CORRELATION_OF_STAR = 0.25, 0.15
CORRELATIONS = {
    "pmra_pmdec_corr": (0, 1),
    "parallax_pmra_corr": (0, 2),
    "parallax_pmdec_corr": (1, 2),
}


class _Stars(NamedTuple):
    """The truth about some stars: kpc (n,), km/s along the Galactic axes (n, 3), and G (n,)."""

    distance: Floats
    velocity: Floats
    magnitude: Floats


def add_astrometry(
    table: Table,
    models: Sequence[ClusterModel],
    origin: SkyCoord,
    limit: float,
    correlations: bool,
    photometry: bool,
    rng: Generator,
) -> None:
    """Give a simulated field on the sky Gaia's columns, and note the clusters' true values."""
    axes = galaxy.local_axes(np.asarray(table["ra"]), np.asarray(table["dec"]))
    labels, n = np.asarray(table["true_cluster"]), len(table)
    sight = galaxy.local_axes(origin.ra.deg, origin.dec.deg)[0, 2]

    kinds, field = _field_stars(axes[labels == 0], sight, limit, rng)
    groups, table.meta["true_astrometry"] = [field], []
    for label, (model, center) in enumerate(
        zip(models, table.meta["true_centers"], strict=True), 1
    ):
        center_axes = galaxy.local_axes(*center)[0]
        members, truth = _members(model, axes[labels == label], center_axes, limit, rng)
        groups.append(members)
        table.meta["true_astrometry"].append(truth)

    # Put the groups back into the order of the table.
    stars, by_label = (
        _Stars(np.empty(n), np.empty((n, 3)), np.empty(n)),
        np.argsort(labels, stable=True),
    )
    for whole, parts in zip(stars, zip(*groups, strict=True), strict=True):
        whole[by_label] = np.concatenate(parts)

    # A speed of AU_PER_YEAR at 1 kpc is 1 mas/yr, and the parallax there is 1 mas.
    across = np.einsum("nij,nj->ni", axes[:, :2], stars.velocity) / AU_PER_YEAR
    true = np.column_stack([across, np.ones(n)]) / stars.distance[:, None]

    if photometry:
        bands = np.empty((n, 3))
        bands[labels == 0] = _field_bands(field, kinds, sight, rng)
        table.meta["true_parameters"] = []
        for label, model in enumerate(models, start=1):
            bands[labels == label], parameters = _member_bands(
                model, groups[label], sight, limit, rng
            )
            table.meta["true_parameters"].append(parameters)
        # The fit of distances takes the zero point out again.
        true[:, 2] += PARALLAX_ZERO_POINT
        columns = _observed_astrometry(true, bands[:, 0], correlations, rng)
        columns |= observed_columns(bands, rng)
    else:
        columns = _observed_astrometry(true, stars.magnitude, correlations, rng)
        columns["phot_g_mean_mag"] = Column(stars.magnitude, unit=u.mag)
    table.add_columns(list(columns.values()), [2] * len(columns), list(columns))


def _field_stars(axes: Floats, sight: Floats, limit: float, rng: Generator) -> tuple[Ints, _Stars]:
    """Draw the field stars that have some `local_axes`, and say which population each is of."""
    kinds, distance, magnitude = galaxy.draw_field_stars(len(axes), sight, limit, rng)
    positions, velocity = distance[:, None] * axes[:, 2], np.empty((len(axes), 3))
    for kind, population in enumerate(galaxy.POPULATIONS):
        velocity[kinds == kind] = galaxy.draw_velocities(population, positions[kinds == kind], rng)
    return kinds, _Stars(distance, velocity, magnitude)


def _distance(model: ClusterModel) -> float:
    return DEFAULT_DISTANCE if model.distance is None else float(model.distance.to_value(u.kpc))


def _members(
    model: ClusterModel, axes: Floats, center_axes: Floats, limit: float, rng: Generator
) -> tuple[_Stars, list[float]]:
    """Draw a cluster's members, and return them with the pmra, pmdec and parallax of its centre."""
    n, distance = len(axes), _distance(model)
    east_north, outwards = center_axes[:2], center_axes[2]
    bulk = _bulk_velocity(model, distance, center_axes, rng)

    # A cluster is as deep as it is wide: each member takes another's offset on the sky, in radians,
    # turned by a random angle.
    turn = rng.uniform(0, 2 * np.pi, n)
    offsets = np.hypot(*(axes[:, 2] @ east_north.T).T)
    depth = rng.permutation(offsets) * np.cos(turn)

    dispersion = DEFAULT_DISPERSION if model.dispersion is None else model.dispersion.to_value(KM_S)
    velocity = bulk + rng.normal(0, dispersion, (n, 3))
    magnitude = galaxy.draw_magnitudes(n, distance, outwards, limit, rng)
    motion = east_north @ bulk / (AU_PER_YEAR * distance)
    return _Stars(distance * np.exp(depth), velocity, magnitude), [*motion.tolist(), 1 / distance]


def _bulk_velocity(model: ClusterModel, distance: float, axes: Floats, rng: Generator) -> Floats:
    """Return a cluster's velocity; what is not given is that of a young star of the disc."""
    position = distance * axes[2:]
    local = axes @ galaxy.draw_velocities(galaxy.YOUNG_DISC, position, rng)[0]  # east, north, out
    if model.proper_motion is not None:
        local[:2] = AU_PER_YEAR * distance * u.Quantity(model.proper_motion).to_value(MAS_YR)
    if model.radial_velocity is not None:
        local[2] = model.radial_velocity.to_value(KM_S)
    return local @ axes


def _field_bands(field: _Stars, kinds: Ints, sight: Floats, rng: Generator) -> Floats:
    """Return the field stars' G, BP and RP, (n, 3), with the colours of their populations."""
    dimming = galaxy.dimming(field.distance, sight)
    absolute = field.magnitude - galaxy.true_modulus(field.distance) - dimming
    bands = np.repeat(field.magnitude[:, None], 3, axis=1)
    for kind, population in enumerate(galaxy.POPULATIONS):
        isochrones = [
            nearest_isochrone(age * u.Gyr, population.metallicity) for age in population.ages
        ]
        own = kinds == kind
        bands[own, 1:] += field_magnitudes(isochrones, absolute[own], dimming[own] / G_OVER_V, rng)
    return bands


def _member_bands(
    model: ClusterModel, members: _Stars, sight: Floats, limit: float, rng: Generator
) -> tuple[Floats, dict[str, float]]:
    """Return the members' G, BP and RP, (n, 3), and the truth about the cluster."""
    distance = _distance(model)
    age = DEFAULT_AGE if model.age is None else model.age
    isochrone = nearest_isochrone(age, model.metallicity or 0.0)
    a_v = galaxy.dimming(distance, sight) / G_OVER_V if model.a_v is None else model.a_v
    a_v = float(u.Quantity(a_v, u.mag).value)
    moduli = galaxy.true_modulus(members.distance)
    bands, mass = member_magnitudes(isochrone, moduli, a_v, (galaxy.BRIGHTEST, limit), rng)
    truth = {"log_age": isochrone.log_age, "a_v": a_v, "distance": 1000 * distance, "mass": mass}
    return bands, truth


def _observed_astrometry(
    true: Floats, magnitude: Floats, correlations: bool, rng: Generator
) -> dict[str, Column]:
    """Add errors to true pmra, pmdec and parallax, (n, 3), and return Gaia's columns."""
    scatter = rng.lognormal(0, ERROR_SCATTER, len(true))
    errors = np.outer(gaia_parallax_error(magnitude) * scatter, [*ERROR_RATIOS.values()])
    noise, correlation_columns = rng.normal(size=true.shape), {}
    if correlations:
        # A lower triangle L with rows of unit length makes L L^T a correlation matrix, whatever it
        # holds, and L times white noise has those correlations.
        lower = rng.normal(0, CORRELATION_OF_FIELD, (3, 3))
        lower = lower + rng.normal(0, CORRELATION_OF_STAR, (len(true), 3, 3))
        lower = np.tril(lower, -1) + np.eye(3)
        lower /= np.linalg.norm(lower, axis=2, keepdims=True)
        noise, matrix = np.einsum("nij,nj->ni", lower, noise), lower @ lower.transpose(0, 2, 1)
        correlation_columns = {n: Column(matrix[:, i, j]) for n, (i, j) in CORRELATIONS.items()}

    columns = {}
    for k, (name, unit) in enumerate({"pmra": MAS_YR, "pmdec": MAS_YR, "parallax": u.mas}.items()):
        columns[name] = Column(true[:, k] + errors[:, k] * noise[:, k], unit=unit)
        columns[f"{name}_error"] = Column(errors[:, k], unit=unit)
    return columns | correlation_columns
