"""The astrometry of a field's stars, in axes that are parallel across the field."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from starclust._base import Floats, Ints
from starclust._field import Frame

#: In km/s: the speed of a star that moves 1 mas/yr at a parallax of 1 mas.
AU_PER_YEAR = float((u.au / u.yr).to(u.km / u.s))
_ROWS, _COLUMNS = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
_PLACES = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def as_rows(matrices: Floats) -> Floats:
    """Return symmetric 3 x 3 matrices as rows (xx, yy, zz, xy, xz, yz)."""
    return np.ascontiguousarray(matrices[..., _ROWS, _COLUMNS])


def as_matrices(rows: Floats) -> Floats:
    """Invert `as_rows`."""
    return rows[..., _PLACES]


@dataclass(frozen=True)
class Measurements:
    """Two components of proper motion in mas/yr, and the parallax in mas, for each star.

    Attributes
    ----------
    values, errors
        The values, and their covariance as `as_rows` gives it. Without parallaxes, the third value
        is 0 with variance 1, which leaves every density as it is in two dimensions.
    ndim
        3 with parallaxes, otherwise 2.
    axes
        The directions in space of the two components, as `axes_at` gives them.
    turn
        The cosine and sine of `turn_at`, a row each.
    faintness
        The share of the stars that have smaller errors.
    are_estimated
        Whether any of the errors were estimated.
    """

    values: Floats
    errors: Floats
    ndim: int
    axes: Floats
    turn: Floats
    faintness: Floats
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
        """Convert what `read_astrometry` gives for stars at some points of the plane."""
        n, ndim = values.shape
        full, errors = np.zeros((n, 3)), np.zeros((n, 6))
        full[:, :ndim], errors[:, 2], errors[:, :ndim] = values, 1, variances
        for k in range(correlations.shape[1]):
            scale = np.sqrt(variances[:, _ROWS[3 + k]] * variances[:, _COLUMNS[3 + k]])
            errors[:, 3 + k] = correlations[:, k] * scale
        cos, sin = turn_at(frame, points)
        east, north = full[:, :2].T.copy()
        full[:, 0], full[:, 1] = cos * east - sin * north, sin * east + cos * north
        xx, yy, _, xy, xz, yz = errors.T.copy()
        errors[:, 0] = cos**2 * xx - 2 * cos * sin * xy + sin**2 * yy
        errors[:, 1] = xx + yy - errors[:, 0]
        errors[:, 3] = cos * sin * (xx - yy) + (cos**2 - sin**2) * xy
        errors[:, 4], errors[:, 5] = cos * xz - sin * yz, sin * xz + cos * yz
        _, level, counts = np.unique(variances.sum(axis=1), return_inverse=True, return_counts=True)
        faintness = ((np.cumsum(counts) - counts / 2) / n)[level]
        axes, turn = axes_at(frame, points), np.array([cos, sin])
        return cls(full, errors, ndim, axes, turn, faintness, are_estimated)

    def as_given(self, values: Floats, stars: Ints | slice) -> Floats:
        """Return values at some of the stars along east and north, as the table has them."""
        (cos, sin), (x, y, parallax) = self.turn[:, stars], values.T
        return np.column_stack([cos * x + sin * y, cos * y - sin * x, parallax])[:, : self.ndim]


def axes_at(frame: Frame, points: Floats) -> Floats:
    """Return east and north of the field's centre, carried along great circles to some points.

    They are unit vectors in the space whose axes are east, north and outwards at the centre. In a
    plane that is no part of the sky they are the same everywhere.
    """
    if not frame.on_sky:
        return np.tile(np.eye(3)[:2], (len(points), 1, 1))
    chord = points * [-1, 1] * frame.unit.to(u.rad)
    half_square = np.sum(chord**2, axis=1, keepdims=True) / 2
    across = chord * np.sqrt(1 - half_square / 2)
    # The rotation from the centre c to the direction d takes e to e - (e.d) (c + d) / (1 + c.d).
    halfway = np.column_stack([across / (2 - half_square), np.ones(len(points))])
    return np.eye(3)[:2] - across[:, :, None] * halfway[:, None, :]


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
