"""How far a cluster reaches beyond its core, from profiles fitted to the counts in rings.

No one profile suits every cluster, and a faint cluster cannot tell them apart. So a whole family is
fitted,

    rho(r) proportional to r^-a exp(-(r / r0)^(1/n)),

with the cusp's slope a, the scale r0 and the Sersic index n. The radii at which they fade into the
field are averaged, weighted by their likelihoods.

Lengths are in radii of the core, and areas in its area. The rings run parallel to its rim, so "r"
is 1 plus the distance beyond the rim, whatever the shape.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import shapely
from scipy import special
from scipy.spatial import KDTree

from starclust._base import Floats
from starclust._finders.multiscale.pyramid import Maps
from starclust._geometry.polygons import Shape

# All of these were chosen by judgement.

#: The edges of the rings.
RING_EDGES = np.append(0, np.geomspace(0.3, 6, 30))
#: The slopes a and indices n. Without a slope the profiles are Sersic's, from a disc with a sharp
#: rim through the Gaussian (n = 0.5) to wide wings. With one, they are cusps that end.
_SLOPES_AND_INDICES = np.array(
    [
        *((0, index) for index in (0.08, 0.15, 0.25, 0.37, 0.5, 0.7, 1.0, 1.4, 2.0)),
        *((slope, index) for slope in (1.0, 1.5) for index in (0.1, 0.3)),
    ]
)
#: Each of them is tried with these half-member radii.
_HALF_RADII = np.geomspace(0.3, 2.5, 28)
#: The boundary lies where the members are this share of the field, 1 / sqrt(60). Farther out, a
#: ring would add more noise to the count than members, up to rings of 60 field stars.
_FAINTEST = 0.13
#: The steps of each fit.
_N_STEPS = 4
#: A profile with under this share of the best likelihood is left out of the mean radius.
_UNLIKELY = 1e-3
#: A ring with under this share of all the expected stars counts as unobserved.
_UNOBSERVED = 1e-6


class Rings(NamedTuple):
    """The stars counted, the stars expected and the area observed, each of the shape (n_rings,)."""

    counts: Floats
    expected: Floats
    area: Floats


class _Fits(NamedTuple):
    """The fitted profiles. The first two arrays are columns, to broadcast against the rings."""

    n_members: Floats  # (n_profiles, 1)
    field_factor: Floats  # (n_profiles, 1)
    log_likelihood: Floats  # (n_profiles,)


def count_rings(maps: Maps, core: Shape) -> Rings:
    """Sum maps in the rings about a core that has no holes."""
    core_radius = np.sqrt(core.area / np.pi)
    pixel = maps.grid.pixel

    # The distance of each pixel from the rim, which is negative inside.
    x, y = (axis.ravel() for axis in np.meshgrid(*maps.grid.axes))
    rim = KDTree(shapely.get_coordinates(shapely.segmentize(core, pixel)))
    distance, _ = rim.query(np.column_stack([x, y]))
    distance[shapely.contains_xy(core, x, y)] *= -1

    # A pixel that an edge runs through is shared between the rings: (n_rings, n_pixels).
    edge_distance = (RING_EDGES[1:, None] - 1) * core_radius
    share_within = np.clip((edge_distance - distance) / pixel + 0.5, 0, 1)
    share_in_ring = np.diff(share_within, axis=0, prepend=0)

    return Rings(
        counts=share_in_ring @ maps.counts.ravel(),
        expected=share_in_ring @ maps.expected.ravel(),
        area=share_in_ring @ maps.area.ravel() / core.area,
    )


def boundary_radius(
    rings: Rings, scatter: float, least_density: float, least_radius: float
) -> tuple[float, float]:
    """Return the radius of the boundary, and the error of the number of members beyond it.

    Parameters
    ----------
    rings
        The counts.
    scatter
        The field's fractional variance beyond Poisson.
    least_density
        A profile ends at this density, if it has not faded into the field before.
    least_radius
        The smallest radius to return.
    """
    is_observed = rings.expected > _UNOBSERVED * rings.expected.sum()
    if not is_observed.any():
        return least_radius, 0.0
    counts, expected, area = (values[is_observed] for values in rings)

    member_shares = _unit_profiles()[:, is_observed] * area  # (n_profiles, n_observed)
    fits = _fit(counts, expected, member_shares, scatter)
    weights = np.exp(fits.log_likelihood - fits.log_likelihood.max())

    # Find where each likely profile falls to its last density, by interpolating its logarithm.
    fading_density = _FAINTEST * fits.field_factor * expected.sum() / area.sum()
    last_density = np.maximum(least_density, fading_density)
    ratio = fits.n_members * _unit_profiles() / last_density  # (n_profiles, n_rings)
    log_shortfall = -np.log(np.maximum(ratio, 1e-3))  # it rises outwards, through 0
    ring_middles = (RING_EDGES[1:] + RING_EDGES[:-1]) / 2
    likely = np.flatnonzero(weights > _UNLIKELY)
    radii = [np.interp(0, log_shortfall[k], ring_middles) for k in likely]
    radius = max(float(np.average(radii, weights=weights[likely])), least_radius)

    # The error is half of the range that holds 68% of the profiles, by weight.
    share_beyond = np.clip((RING_EDGES[1:] - radius) / np.diff(RING_EDGES), 0, 1)
    n_beyond = (fits.n_members * member_shares) @ share_beyond[is_observed]  # (n_profiles,)
    one_sigma = special.ndtr([-1, 1])
    low, high = np.quantile(n_beyond, one_sigma, weights=weights, method="inverted_cdf")
    return radius, float(high - low) / 2


@cache
def _unit_profiles() -> Floats:
    """Return the mean density in each ring of profiles with one member: (n_profiles, n_rings).

    The share of the members beyond r is the regularised upper incomplete gamma function

        Q((2 - a) n, b (r / r_half)^(1/n)),

    where b makes it one half at r_half.
    """
    slope, index = _SLOPES_AND_INDICES.T[..., None, None]  # each (n_shapes, 1, 1)
    order = (2 - slope) * index
    b = special.gammaincinv(order, 0.5)
    scaled_edges = RING_EDGES / _HALF_RADII[:, None]  # (n_half_radii, n_rings + 1)
    share_beyond = special.gammaincc(order, b * scaled_edges ** (1 / index))
    densities = -np.diff(share_beyond) / np.diff(RING_EDGES**2)
    return densities.reshape(-1, len(RING_EDGES) - 1)


def _fit(counts: Floats, expected: Floats, member_shares: Floats, scatter: float) -> _Fits:
    """Fit every profile to the counts by Poisson likelihood.

    The model of the counts in the rings is

        mu = N s + f B,

    where s is a row of `member_shares`, of the shape (n_profiles, n_rings), and B is `expected`.
    The factor f, at least 1, allows for whatever surrounds the cluster. The field's fractional
    variance v makes the variance of a ring 1 + v B times that of Poisson, and its weight that much
    less: a quasi-likelihood.

    The method is iteratively reweighted least squares, with the weights 1 / mu of the step before.
    """
    ring_weights = 1 / (1 + scatter * expected)
    # The terms of the normal equations, named for the two of s, B and the counts n that they hold.
    terms = np.array(
        np.broadcast_arrays(
            member_shares**2,
            member_shares * expected,
            expected**2,
            member_shares * counts,
            expected * counts,
        )
    )

    model = np.broadcast_to(counts + expected, member_shares.shape)
    for _ in range(_N_STEPS):
        ss, sb, bb, sn, bn = np.sum(ring_weights / model * terms, axis=2, keepdims=True)
        determinant = np.maximum(ss * bb - sb**2, 1e-300)
        field_factor = np.maximum((ss * bn - sb * sn) / determinant, 1)
        n_members = (sn - field_factor * sb) / np.maximum(ss, 1e-300)
        n_members = np.maximum(n_members, 1e-3)  # positive, for the logarithm
        model = n_members * member_shares + field_factor * expected

    log_likelihood = (counts * np.log(model) - model) @ ring_weights
    return _Fits(n_members, field_factor, log_likelihood)
