"""The astrometry of a field's stars, in axes that are parallel across the field.

East and north turn from place to place, so that equal motions have different components. Here each
star's axes are those of the field's centre, carried to the star along a great circle.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import astropy.units as u
import numpy as np

from starclust._base import Bools, Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.kernels import XX, XY, XZ, YY, YZ, ZZ

#: In km/s: the speed of a star that moves 1 mas/yr at a parallax of 1 mas.
AU_PER_YEAR = float((u.au / u.yr).to(u.km / u.s))
#: The columns of `Measurements.values`: the two of proper motion, and that of the parallax.
MOTION, PARALLAX = slice(0, 2), 2
#: Which quantities a table has, by the number of its columns of astrometry.
_MEASURED = {1: (False, False, True), 2: (True, True, False), 3: (True, True, True)}
#: Where each element of a symmetric matrix is stored, and the row and column of each stored one.
_ELEMENTS = np.array([[XX, XY, XZ], [XY, YY, YZ], [XZ, YZ, ZZ]])
ROWS, COLUMNS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
#: Without parallaxes, distances are guessed from this transverse speed in km/s. It is a round
#: figure for stars of the disc.
_TYPICAL_SPEED = 40.0
#: How common errors of each size are, in the field and in a cluster, is counted in so many bins.
#: By judgement: for Gaia they are about half a magnitude wide.
N_ERROR_BINS = 10
#: The prior on those counts weighs as much as so many stars, by judgement.
_ERROR_PRIOR_STARS = 50


def as_rows(matrices: Floats) -> Floats:
    """Return the distinct elements, shape (..., 6), of symmetric matrices, shape (..., 3, 3)."""
    return np.ascontiguousarray(matrices[..., ROWS, COLUMNS])


def as_matrices(rows: Floats) -> Floats:
    """Invert `as_rows`."""
    return rows[..., _ELEMENTS]


def scale_parallax(values: Floats, has_parallax: bool) -> Floats:
    """Return the parallax in mas that turns speeds into proper motions, for values (..., 3).

    It is never negative, and is guessed from the proper motion if the table has none.
    """
    if has_parallax:
        return np.maximum(values[..., PARALLAX], 0)
    return np.linalg.norm(values[..., MOTION], axis=-1) * AU_PER_YEAR / _TYPICAL_SPEED


def error_factors(bins: Ints, weights: Floats, expected: Floats) -> Floats:
    """Return the share of a population in each bin of errors, over the `expected` share.

    `bins` and `weights`, shape (n,), are each star's bin and its probability of belonging. The
    shares have a Dirichlet prior about those expected, so only a rich population departs from them.
    """
    expected = expected + 1e-12
    counts = np.bincount(bins, weights, N_ERROR_BINS)
    shares = (counts + _ERROR_PRIOR_STARS * expected) / (counts.sum() + _ERROR_PRIOR_STARS)
    return shares / expected


@dataclass(frozen=True)
class Measurements:
    """Two components of proper motion in mas/yr, and the parallax in mas, for each of n stars.

    A quantity that the table lacks has the value 0 and the variance 1, which leaves every density
    as it is in the other dimensions. All densities of astrometry in this package omit the factor
    (2 pi)^(-ndim / 2), which cancels in their ratios.

    Attributes
    ----------
    values
        Shape (n, 3).
    errors
        The covariance of the errors as `as_rows` gives it, shape (n, 6).
    is_measured
        Which of the three quantities the table has, shape (3,).
    axes
        The directions in space of the two components, as `axes_at` gives them, shape (n, 2, 3).
    turn
        The cosine and the sine of `turn_at`, shape (2, n).
    error_rank
        The share of the stars that have smaller errors, shape (n,). It stands for faintness.
    by_error
        The stars in the order of their errors, shape (n,). It depends on the astrometry alone, so
        that samples taken from it are the same wherever the stars lie, and in whatever order.
    are_estimated
        Whether any of the errors were estimated.
    """

    values: Floats
    errors: Floats
    is_measured: Bools
    axes: Floats
    turn: Floats
    error_rank: Floats
    by_error: Ints
    are_estimated: bool

    @classmethod
    def of(
        cls,
        frame: Frame,
        points: Floats,
        values: Floats,
        variances: Floats,
        correlations: Floats,
        are_estimated: bool,
    ) -> "Measurements":
        """Convert what `read_astrometry` gives for stars at some points of the plane.

        `values` and `variances` have one column (the parallax), two (the proper motion) or three.
        `correlations` has a column for each pair of those.
        """
        n_stars, ndim = values.shape
        is_measured = np.array(_MEASURED[ndim])
        padded = np.zeros((n_stars, 3))
        padded[:, is_measured] = values
        errors = np.zeros((n_stars, 6))
        errors[:, [XX, YY, ZZ]] = 1
        errors[:, np.flatnonzero(is_measured)] = variances
        pairs = itertools.combinations(range(ndim), 2)
        for (i, j), correlation in zip(pairs, correlations.T, strict=False):
            errors[:, _ELEMENTS[i, j]] = correlation * np.sqrt(variances[:, i] * variances[:, j])

        # Rotate the motions and their covariance from east and north to the parallel axes.
        cos, sin = turn_at(frame, points)
        east, north = padded[:, MOTION].T.copy()
        padded[:, MOTION] = np.column_stack([cos * east - sin * north, sin * east + cos * north])
        xx, yy, _, xy, xz, yz = errors.T.copy()
        errors[:, XX] = cos**2 * xx - 2 * cos * sin * xy + sin**2 * yy
        errors[:, YY] = xx + yy - errors[:, XX]
        errors[:, XY] = cos * sin * (xx - yy) + (cos**2 - sin**2) * xy
        errors[:, XZ] = cos * xz - sin * yz
        errors[:, YZ] = sin * xz + cos * yz

        # Stars with equal errors share the middle of their ranks.
        _, level, counts = np.unique(variances.sum(axis=1), return_inverse=True, return_counts=True)
        error_rank = ((np.cumsum(counts) - counts / 2) / n_stars)[level]
        # Their order comes from the last digits of their values, which say nothing about them.
        by_error = np.argsort(level + values.sum(axis=1) * 1000 * np.pi % 1)
        axes, turn = axes_at(frame, points), np.array([cos, sin])
        return cls(padded, errors, is_measured, axes, turn, error_rank, by_error, are_estimated)

    @property
    def ndim(self) -> int:
        """The number of quantities that were measured."""
        return int(self.is_measured.sum())

    @property
    def has_parallax(self) -> bool:
        """Whether the table has parallaxes."""
        return bool(self.is_measured[PARALLAX])

    @property
    def variances(self) -> Floats:
        """The diagonal of `errors`, shape (n, 3)."""
        return self.errors[:, XX : ZZ + 1]

    @cached_property
    def error_bin(self) -> Ints:
        """The one of `N_ERROR_BINS` equal bins of `error_rank` that each star is in."""
        return (self.error_rank * N_ERROR_BINS).astype(np.intp)

    def sample(self, n: int) -> Ints:
        """Return at most n of the stars, evenly spaced in the order of their errors."""
        return self.by_error[np.unique(np.linspace(0, len(self.values) - 1, n).astype(np.intp))]

    def of_stars(self, stars: Ints) -> "Measurements":
        """Return the measurements of a fair sample of the stars, which keep their ranks."""
        place_in_order = np.argsort(self.by_error)[stars]
        return replace(
            self,
            values=self.values[stars],
            errors=self.errors[stars],
            axes=self.axes[stars],
            turn=self.turn[:, stars],
            error_rank=self.error_rank[stars],
            by_error=np.argsort(place_in_order),
        )

    def as_given(self, values: Floats, stars: Ints | slice) -> Floats:
        """Turn values at some stars, shape (n, 3), back into the table's columns, (n, ndim)."""
        cos, sin = self.turn[:, stars]
        x, y, parallax = values.T
        given = np.column_stack([cos * x + sin * y, cos * y - sin * x, parallax])
        return given[:, self.is_measured]


def axes_at(frame: Frame, points: Floats) -> Floats:
    """Return east and north of the field's centre, carried along great circles to some points.

    The shape is (n, 2, 3): two unit vectors for each point, in the space whose axes are east, north
    and outwards at the centre. In a plane that is no part of the sky they are the same everywhere.
    """
    if not frame.on_sky:
        return np.tile(np.eye(3)[:2], (len(points), 1, 1))
    # In the equal-area projection, a point's radius is its chord from the centre. x is west.
    chord = points * [-1, 1] * frame.unit.to(u.rad)
    versine = np.einsum("ni,ni->n", chord, chord)[:, None] / 2  # 1 - c.d
    across = chord * np.sqrt(1 - versine / 2)  # the parts of d along east and north
    # The rotation from the centre c to the direction d takes e to e - (e.d) (c + d) / (1 + c.d).
    halfway = np.column_stack([across / (2 - versine), np.ones(len(points))])
    return np.eye(3)[:2] - np.einsum("ni,nj->nij", across, halfway)


def turn_at(frame: Frame, points: Floats) -> tuple[Floats, Floats]:
    """Return the cosine and sine of the angle from the axes of `axes_at` to east and north.

    Near a pole it changes quickly: by 12 degrees over one degree at Dec 85.
    """
    if frame.center is None:
        return np.ones(len(points)), np.zeros(len(points))
    ra, dec = np.radians(frame.deproject(points)).T
    ra0, dec0 = np.radians(frame.center)
    half = (ra - ra0) / 2
    turn = 2 * np.arctan2(
        np.sin(half) * np.sin((dec + dec0) / 2), np.cos(half) * np.cos((dec - dec0) / 2)
    )
    return np.cos(turn), np.sin(turn)
