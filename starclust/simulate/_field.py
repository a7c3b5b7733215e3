"""Place field stars and clusters in a square or a cube, in the plane or on the sky."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from numpy.random import Generator

from starclust._base import Floats, InputError
from starclust.simulate._astrometry import add_astrometry
from starclust.simulate._clusters import ClusterModel, Doughnut, check_count, check_length
from starclust.simulate._galaxy import BRIGHTEST, FAINTEST

# The gradient is 1 / (y + 0.55) for y in sides of the field: a contrast of 21 from edge to edge.
GRADIENT_OFFSET = 0.55
# The correlation of the patches falls to 1/e over this fraction of the field's side.
PATCH_LENGTH = 0.1
# Cells along a side of the map of patches, by dimension: several to a correlation length.
PATCH_CELLS = {2: 256, 3: 64}
# The corners of a larger square would lie beyond the antipode of the equal-area projection.
LARGEST_SKY_FIELD = np.degrees(2 * np.sqrt(2))
DEFAULT_LIMIT = 20.0

Seed = int | Generator | None


def field(
    clusters: ClusterModel | Iterable[ClusterModel] = (),
    *,
    n_stars: int = 4000,
    size: float | u.Quantity = 10,
    gradient: bool = False,
    patchiness: float = 0,
    center: SkyCoord | None = None,
    ndim: int = 2,
    seed: Seed = None,
    astrometry: bool = False,
    magnitude_limit: float | None = None,
    correlations: bool = False,
    photometry: bool = False,
) -> Table:
    """Simulate a square field of stars with clusters in it.

    Parameters
    ----------
    clusters : cluster model or sequence of them
        `Radial`, `Fractal`, `Elliptical`, `Doughnut`, `King` or `Gaussian`. Members that fall
        outside the field are not observed.
    n_stars : int
        Number of field stars, before those in the hole of a `Doughnut` are removed.
    size : float or Quantity
        Side of the field. On the sky this and the clusters' lengths are angles. In the plane they
        are all plain numbers or all Quantities.
    gradient : bool
        Let the density of field stars fall by a factor of 21 towards +y (north), as
        ``1 / (y + 0.55 * size)``.
    patchiness : float
        Fractional rms of a log-normal modulation of the field, such as patchy extinction causes.
        Its correlation function falls to 1/e at a tenth of `size`.
    center : SkyCoord, optional
        Put the field on the sky here, as a square in the equal-area projection about this point.
    ndim : {2, 3}
        Fill a square or a cube.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table.
    astrometry : bool
        Give the stars of a field on the sky motions, parallaxes, errors and G magnitudes, as Gaia
        DR3 would measure them. The positions are the same with and without.
    magnitude_limit : float, optional
        The faintest G, by default 20. Errors grow with magnitude; `n_stars` stays as given.
    correlations : bool
        Correlate each star's errors, and add Gaia's three ``*_corr`` columns.
    photometry : bool
        With `astrometry`, add Gaia's BP and RP, draw the members from isochrones, and give the
        parallaxes Gaia's zero point. A cluster's ``age``, ``a_v`` or ``metallicity`` implies it.

    Returns
    -------
    astropy.table.Table
        One row per star, in random order: ``x``, ``y`` (and ``z``) centred on 0, or ICRS ``ra``,
        ``dec``; and ``true_cluster``, which counts `clusters` from 1 and is 0 for field stars.
        ``meta["true_centers"]`` and ``meta["true_counts"]`` give each cluster's position, in the
        table's coordinates, and its number of rows. `astrometry` adds ``pmra``, ``pmdec``,
        ``parallax``, their ``*_error``, ``phot_g_mean_mag``, and ``meta["true_astrometry"]``: the
        pmra, pmdec and parallax of each cluster's centre. `photometry` adds ``phot_bp_mean_mag``,
        ``phot_rp_mean_mag``, each band's ``*_flux_over_error``, and ``meta["true_parameters"]``:
        each cluster's ``log_age``, ``a_v``, ``distance`` in pc and ``mass`` in solar masses. ECSV
        files keep these metadata, but FITS files do not.

    Notes
    -----
    With `astrometry`, the field stars come from a simple Galaxy of three rotating discs, a halo and
    a layer of dust, seen along the field's central line of sight. A cluster is as deep as it is
    wide, and its members share one space velocity. Errors are Gaussian, with no outliers.

    With `photometry`, members follow Kroupa's mass function, with 40% binaries and a spread of 5%
    in extinction. A cluster's ``n_stars`` counts only those brighter than the limit, but its true
    ``mass`` includes the fainter ones.

    Examples
    --------
    >>> from starclust import simulate
    >>> stars = simulate.field(simulate.King(n_stars=150, center=(2, -1), size=0.2), seed=1)
    >>> len(stars), stars.meta["true_counts"]
    (4150, [150])
    """
    models = list(clusters) if isinstance(clusters, Iterable) else [clusters]
    _check(models, n_stars, size, patchiness, center, ndim)
    photometry |= any(value is not None for m in models for value in (m.age, m.a_v, m.metallicity))
    _check_astrometry(models, center, astrometry, magnitude_limit, correlations or photometry)
    origin = None if center is None else center.icrs
    unit = u.deg if origin is not None else getattr(size, "unit", None)
    side = float(_in_unit("size", size, unit))
    if origin is not None and side > LARGEST_SKY_FIELD:
        raise InputError(f"size can be at most {LARGEST_SKY_FIELD:.0f} deg on the sky, not {size}.")
    centers = np.reshape([_offset(model, origin, unit, ndim) for model in models], (-1, ndim))
    sizes = [float(_in_unit("A cluster's size", model.size, unit)) for model in models]

    rng = generator(seed)
    groups = [side * _field_stars(n_stars, gradient, patchiness, ndim, rng)]
    groups += [c + s * m._draw(ndim, rng) for m, c, s in zip(models, centers, sizes, strict=True)]
    points = np.concatenate(groups)
    labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])

    seen = (np.abs(points) <= side / 2).all(axis=1)
    for model, middle, radius in zip(models, centers, sizes, strict=True):
        if isinstance(model, Doughnut):
            seen &= np.linalg.norm(points - middle, axis=1) >= model.hole * radius
    rows = rng.permutation(np.flatnonzero(seen))
    points, labels = points[rows], labels[rows]

    if origin is not None:
        points, centers = _to_sky(points, origin), _to_sky(centers, origin)
    names = ("x", "y", "z")[:ndim] if origin is None else ("ra", "dec")
    table = Table([Column(v, name=n, unit=unit) for n, v in zip(names, points.T, strict=True)])
    table["true_cluster"] = Column(labels, description="Simulated cluster; 0 for field stars")
    table.meta["true_centers"] = centers.tolist()
    table.meta["true_counts"] = np.bincount(labels, minlength=len(groups))[1:].tolist()
    if astrometry:
        limit = DEFAULT_LIMIT if magnitude_limit is None else magnitude_limit
        add_astrometry(table, models, origin, limit, correlations, photometry, rng)
    return table


def _check(
    models: list[Any], n_stars: int, size: object, patchiness: object, center: object, ndim: int
) -> None:
    for model in models:
        if not isinstance(model, ClusterModel):
            raise InputError(
                f"clusters must be models such as simulate.King(n_stars=100), not {model!r}. "
                "For a named model, call simulate.model(name)."
            )
    check_count("n_stars", n_stars)
    check_length("size", size)
    if not isinstance(patchiness, Real) or not 0 <= float(patchiness) < np.inf:
        raise InputError(f"patchiness must be a number, 0 or more, not {patchiness!r}.")
    if ndim not in PATCH_CELLS:
        raise InputError(f"ndim must be 2 or 3, not {ndim!r}.")
    if center is not None and not (isinstance(center, SkyCoord) and center.isscalar):
        raise InputError(f"The field's center must be one SkyCoord, not {center!r}.")
    if center is not None and ndim == 3:
        raise InputError("A field on the sky has two dimensions: leave out center or ndim.")


def _check_astrometry(
    models: list[ClusterModel], center: object, wanted: bool, limit: object, extras: bool
) -> None:
    moving = ((m.distance, m.proper_motion, m.radial_velocity, m.dispersion) for m in models)
    settings = [limit, extras or None, *(value for values in moving for value in values)]
    if not wanted and any(value is not None for value in settings):
        raise InputError(
            "Distances, motions, ages, magnitude_limit, correlations and photometry need "
            "astrometry=True (--astrometry)."
        )
    if wanted and center is None:
        raise InputError(
            "astrometry needs a field on the sky: give its center, and angles as sizes."
        )
    if limit is not None and not (isinstance(limit, Real) and BRIGHTEST < float(limit) <= FAINTEST):
        raise InputError(
            f"magnitude_limit must be above {BRIGHTEST:g} and at most {FAINTEST:g}, not {limit!r}."
        )


def generator(seed: Seed) -> Generator:
    """Return the random numbers that a seed stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.") from error


def _in_unit(name: str, value: Any, unit: u.UnitBase | None) -> Floats:
    """Express a length in the field's unit; a bare number never stands in for a Quantity."""
    try:
        return np.asarray(u.Quantity(value).to_value(unit or u.one))
    except (TypeError, ValueError) as error:
        wanted = f"in {unit} or an equivalent unit" if unit else "without a unit, like the field's"
        raise InputError(f"{name} must be given {wanted}, not as {value!r}.") from error


def _offset(
    model: ClusterModel, origin: SkyCoord | None, unit: u.UnitBase | None, ndim: int
) -> Floats:
    """Return a cluster's centre in the plane of the field."""
    if model.center is None:
        return np.zeros(ndim)
    if not isinstance(model.center, SkyCoord):
        offset = _in_unit("A cluster's center", model.center, unit)
    elif origin is None:
        raise InputError("A cluster centred on a SkyCoord needs field(center=SkyCoord(...)) too.")
    else:
        radius = np.degrees(2 * np.sin(origin.separation(model.center.icrs).rad / 2))
        angle = origin.position_angle(model.center.icrs).rad
        offset = radius * np.array([np.sin(angle), np.cos(angle)])
    if offset.shape != (ndim,) or not np.isfinite(offset).all():
        raise InputError(f"A cluster's center must be {ndim} finite values, not {model.center!r}.")
    return offset


def _to_sky(points: Floats, origin: SkyCoord) -> Floats:
    """Turn equal-area offsets east and north, in degrees, into RA and Dec."""
    east, north = np.radians(points.T)
    separation = 2 * np.arcsin(np.minimum(np.hypot(east, north) / 2, 1))
    sky = origin.directional_offset_by(np.arctan2(east, north) * u.rad, separation * u.rad)
    return np.column_stack([sky.ra.deg, sky.dec.deg])


def _field_stars(n: int, gradient: bool, patchiness: float, ndim: int, rng: Generator) -> Floats:
    """Draw field stars in the unit square or cube about 0."""
    points = rng.random((n, ndim))
    low, high = GRADIENT_OFFSET - 0.5, GRADIENT_OFFSET + 0.5
    if patchiness:
        weights = _patches(patchiness, ndim, rng)
        side = len(weights)
        if gradient:
            by_y = np.diff(np.log(np.linspace(low, high, side + 1)))
            weights *= by_y.reshape(-1, *[1] * (ndim - 2))
        cells = rng.choice(weights.size, n, p=weights.ravel() / weights.sum())
        points = (points + np.transpose(np.unravel_index(cells, weights.shape))) / side
    elif gradient:
        points[:, 1] = low * (high / low) ** points[:, 1] - low
    return points - 0.5


def _patches(rms: float, ndim: int, rng: Generator) -> Floats:
    """Make a log-normal map of mean 1 that covers the field."""
    from scipy.ndimage import gaussian_filter1d

    cells = PATCH_CELLS[ndim]
    variance = np.log1p(rms**2)
    # Taking the exponential shortens the correlation, so its logarithm needs a longer one. White
    # noise smoothed with a Gaussian of this width has the correlation exp(-r^2 / (2 width)^2).
    log_correlation = np.log1p(rms**2 / math.e) / variance
    width = cells * PATCH_LENGTH / (2 * np.sqrt(-np.log(log_correlation)))
    margin = int(np.ceil(4 * width))
    noise = rng.normal(size=(cells + 2 * margin,) * ndim)
    for axis in range(ndim):
        noise = gaussian_filter1d(noise, width, axis).take(range(margin, margin + cells), axis)
    noise *= (2 * np.sqrt(np.pi) * width) ** (ndim / 2)
    return np.exp(np.sqrt(variance) * noise - variance / 2)
