"""How alike a detection and some known clusters are.

Each comparison has a tolerance, beyond which the two cannot be the same cluster. Of the pairs that
remain, the likeliest is that with the least chi-square.
"""

from typing import NamedTuple

import numpy as np

from starclust._base import Bools, Floats
from starclust._finders.mixture.model.measurements import AU_PER_YEAR

#: A boundary's r_eq is typically this many half-member radii. By judgement.
BOUNDARY_PER_HALF = 2.5
#: Sizes agree if the listed radius is within these multiples of r_eq. That is a factor of two below
#: the typical ratio, and ten above, as a boundary may hold only a cluster's core.
_SMALLEST_RATIO, _LARGEST_RATIO = 0.2, 4.0
#: Not even the boundary of a rich globular cluster is wider than this many half-member radii.
_WIDEST_BOUNDARY = 25
#: A Plummer profile has nine tenths of its members within this many half-member radii.
_LISTED_REACH = 3.0
#: A cluster that is listed without a radius may lie this many r_eq away. By judgement.
_REACH_WITHOUT_RADIUS = 1.5
#: Of the 1,714 clusters that Cantat-Gaudin et al. (2020) and Hunt & Reffert (2023) share, 99.6%
#: agree within 0.3 mas/yr + 2 km/s, and 99.7% within 0.1 mas + 10% in parallax.
_MOTION_FLOOR, _SPEED, _PARALLAX_FLOOR, _PARALLAX_SHARE = 0.3, 2.0, 0.1, 0.1
#: Lists leave systematic errors out. Motions from before Gaia (Kharchenko et al. 2013) differ from
#: Gaia's by up to about this many times the list's median error.
_UNDERSTATED = 15
#: A cluster's typical speeds along and across the line of sight, in km/s. By judgement.
_RADIAL_SPEED, _TRANSVERSE_SPEED = 40.0, 20.0
#: Every tolerance stands for this many standard deviations.
_SIGMAS = 3


class Misfit(NamedTuple):
    """Differences over their tolerances, of shape (n_known,); NaN where a side has no value."""

    motion: Floats
    parallax: Floats

    @property
    def disagrees(self) -> Bools:
        """Whether either difference is known to be too large."""
        return (self.motion > 1) | (self.parallax > 1)

    @property
    def agrees(self) -> Bools:
        """Whether both differences are known, and small enough."""
        return (self.motion <= 1) & (self.parallax <= 1)


def astrometric_misfit(
    found: Floats, errors: Floats, listed: Floats, listed_error: float, angles: Floats | float
) -> Misfit:
    """Compare a detection's motion and parallax with those of some known clusters.

    The tolerances are, with each "(+)" a sum in quadrature,

        motion:    0.3 mas/yr + (2 km/s + 40 km/s angle) parallax / 4.74  (+)  15 listed_error
                   (+)  3 error
        parallax:  0.1 mas + 0.1 parallax  (+)  3 error.

    The term in the angle is perspective: a radial velocity changes the motion across a cluster.

    Parameters
    ----------
    found
        pmra, pmdec and parallax: shape (3,), or (n_known, 3) for other values beside each cluster.
    errors
        Shape (3,): the errors of `found`, or NaN.
    listed, listed_error
        Shape (n_known, 3): the known clusters' values. And the list's median error of a motion.
    angles
        The distance of each known cluster from the detection, in radians.
    """
    found_motion, found_parallax = found[..., :2], found[..., 2]
    listed_motion, listed_parallax = listed[:, :2], listed[:, 2]
    pmra_error, pmdec_error, parallax_error = np.nan_to_num(errors)
    parallax = np.fmax(np.fmax(found_parallax, listed_parallax), 0)

    # The proper motion of 1 km/s. Without a parallax, the cluster is taken to have a typical speed.
    without_parallax = np.hypot(*found_motion.T) / _TRANSVERSE_SPEED
    per_km_s = np.where(parallax > 0, parallax / AU_PER_YEAR, without_parallax)

    systematic = _MOTION_FLOOR + (_SPEED + _RADIAL_SPEED * angles) * per_km_s
    random = np.hypot(_UNDERSTATED * listed_error, _SIGMAS * max(pmra_error, pmdec_error))
    motion_tolerance = np.hypot(systematic, random)
    systematic = _PARALLAX_FLOOR + _PARALLAX_SHARE * parallax
    parallax_tolerance = np.hypot(systematic, _SIGMAS * parallax_error)
    return Misfit(
        motion=np.hypot(*(listed_motion - found_motion).T) / motion_tolerance,
        parallax=np.abs(listed_parallax - found_parallax) / parallax_tolerance,
    )


def chi_square(
    distances: Floats, radii: Floats, r_eq: float, is_inside: Bools, misfit: Misfit
) -> Floats:
    """Return how unlike a detection some known clusters are; infinite for those it cannot be.

    Centres scatter by a half-member radius r_half = r_eq / 2.5, and sizes by a factor of two:

        chi^2 = (distance / r_half)^2 + log2(radius / r_half)^2
                + (3 misfit.motion)^2 + (3 misfit.parallax)^2.

    A term that the list leaves unknown counts as 1.

    Parameters
    ----------
    distances, radii, is_inside
        Each of shape (n_known,): the distances of the known centres from the detection's, the
        listed half-member radii or NaN, and whether those centres lie within the boundary.
    r_eq, misfit
        The radius of the detection, and the comparison of the astrometry.
    """
    r_half = r_eq / BOUNDARY_PER_HALF
    deviations = np.array(
        [
            distances / r_half,
            np.log2(radii / r_half),
            _SIGMAS * misfit.motion,
            _SIGMAS * misfit.parallax,
        ]
    )
    total = np.nan_to_num(deviations**2, nan=1).sum(axis=0)
    is_far_smaller = radii * _WIDEST_BOUNDARY < r_eq
    is_close = _is_close(distances, radii, r_eq, is_inside, misfit)
    return np.where(is_close & ~misfit.disagrees & ~is_far_smaller, total, np.inf)


def _is_close(
    distances: Floats, radii: Floats, r_eq: float, is_inside: Bools, misfit: Misfit
) -> Bools:
    """Return which known clusters lie close enough. Comparisons with a NaN radius are all false."""
    # Things of like size may be as far apart as the radius of the larger.
    ratio = radii / r_eq
    reach = r_eq * np.nan_to_num(np.clip(ratio, 1, _LARGEST_RATIO), nan=_REACH_WITHOUT_RADIUS)
    is_close = (is_inside | (distances <= reach)) & ~(distances > _LISTED_REACH * radii)

    # Things of unlike size overlap by chance, so the centre of each must lie within the other.
    is_unlike = (ratio < _SMALLEST_RATIO) | (ratio > _LARGEST_RATIO)
    is_close = np.where(is_unlike, distances <= np.minimum(radii, r_eq), is_close)

    # A part of a cluster, such as the corner that a field shows, is told by motion and parallax.
    return is_close | (misfit.agrees & (distances <= radii))
