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
from starclust._geometry.ordering import stable_order
from starclust._parallel.threads import map_ranges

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
#: So many stars are converted at a time, which fit in the processor's cache. It affects only the
#: speed.
_PIECE = 2**13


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
        turned, errors = np.empty((n_stars, 3)), np.empty((n_stars, 6))
        axes, turn = np.empty((n_stars, 2, 3)), np.empty((2, n_stars))

        def convert(start: int, stop: int) -> None:
            some = slice(start, stop)
            axes[some] = axes_at(frame, points[some])
            turn[:, some] = cos, sin = _turn_of(frame, axes[some])
            padded = _in_three_dimensions(values[some], variances[some], correlations[some])
            turned[some], errors[some] = _turned(*padded, cos, sin)

        map_ranges(convert, n_stars, size=_PIECE)

        # Stars with equal errors share the middle of their ranks.
        _, level, counts = np.unique(variances.sum(axis=1), return_inverse=True, return_counts=True)
        error_rank = ((np.cumsum(counts) - counts / 2) / n_stars)[level]
        # Their order comes from the last digits of their values, which say nothing about them.
        by_error = stable_order(level + values.sum(axis=1) * 1000 * np.pi % 1)
        return cls(turned, errors, is_measured, axes, turn, error_rank, by_error, are_estimated)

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


def _in_three_dimensions(
    values: Floats, variances: Floats, correlations: Floats
) -> tuple[Floats, Floats]:
    """Return values, (3, n), and their covariance, (6, n), from what `Measurements.of` is given."""
    n_stars, ndim = values.shape
    measured = np.flatnonzero(_MEASURED[ndim])
    padded, errors = np.zeros((3, n_stars)), np.zeros((6, n_stars))
    padded[measured] = values.T
    errors[[XX, YY, ZZ]] = 1
    errors[measured] = variances.T
    pairs = itertools.combinations(range(ndim), 2)
    for (i, j), correlation in zip(pairs, correlations.T, strict=False):
        errors[_ELEMENTS[i, j]] = correlation * np.sqrt(variances[:, i] * variances[:, j])
    return padded, errors


def _turned(values: Floats, errors: Floats, cos: Floats, sin: Floats) -> tuple[Floats, Floats]:
    """Rotate values and their covariance from east and north to the parallel axes.

    They come with the shapes (3, n) and (6, n), and are returned as (n, 3) and (n, 6).
    """
    east, north, parallax = values
    x, y = cos * east - sin * north, sin * east + cos * north
    xx, yy, zz, xy, xz, yz = errors
    turned_xx = cos**2 * xx - 2 * cos * sin * xy + sin**2 * yy
    turned_yy = xx + yy - turned_xx
    turned_xy = cos * sin * (xx - yy) + (cos**2 - sin**2) * xy
    turned_xz, turned_yz = cos * xz - sin * yz, sin * xz + cos * yz
    covariance = turned_xx, turned_yy, zz, turned_xy, turned_xz, turned_yz
    return np.transpose([x, y, parallax]), np.transpose(covariance)


def axes_at(frame: Frame, points: Floats) -> Floats:
    """Return east and north of the field's centre, carried along great circles to some points.

    The shape is (n, 2, 3): two unit vectors for each point, in the space whose axes are east, north
    and outwards at the centre. In a plane that is no part of the sky they are the same everywhere.
    """
    if not frame.on_sky:
        return np.tile(np.eye(3)[:2], (len(points), 1, 1))
    # In the equal-area projection, a point's radius is its chord from the centre. x is west.
    x, y = points.T * frame.unit.to(u.rad)
    versine = (x**2 + y**2) / 2  # 1 - c.d, for the centre c and the point's direction d
    shrink = np.sqrt(1 - versine / 2)
    east, north = -x * shrink, y * shrink  # the parts of d along the centre's axes

    # The rotation from c to d takes an axis e to e - (e.d) (c + d) / (1 + c.d).
    scale = 1 / (2 - versine)
    mixed = -scale * east * north
    axes = [[1 - scale * east**2, mixed, -east], [mixed, 1 - scale * north**2, -north]]
    return np.array(axes).transpose(2, 0, 1)


def turn_at(frame: Frame, points: Floats) -> tuple[Floats, Floats]:
    """Return the cosine and sine of the angle from the axes of `axes_at` to east and north.

    Near a pole it changes quickly: by 12 degrees over one degree at Dec 85.
    """
    return _turn_of(frame, axes_at(frame, points))


def _turn_of(frame: Frame, axes: Floats) -> tuple[Floats, Floats]:
    """Do as `turn_at` does, for `axes` of the shape (n, 2, 3).

    North is the direction of the pole p, less its part along the line of sight. In the centre's
    axes p = (0, cos Dec, sin Dec), and along a star's axes north is (-sin turn, cos turn).
    """
    if frame.center is None:
        return np.ones(len(axes)), np.zeros(len(axes))
    dec = np.radians(frame.center[1])
    pole_x, pole_y = (np.cos(dec) * axes[..., 1] + np.sin(dec) * axes[..., 2]).T
    turn = np.arctan2(-pole_x, pole_y)
    return np.cos(turn), np.sin(turn)
