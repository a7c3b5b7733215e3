"""Centre, ellipticity and position angle, from a Poisson fit to counts in cells.

The model is the profile of Elson, Fall & Freeman (1987) made elliptical, on the background.
Its free slope spans cusps to Gaussians, and unlike King's it is smooth everywhere:

    density = background * level + peak (1 + softness r^2 / scale^2)^(-1 / softness).

r is measured along axes that are stretched by exp(e / 2) and squeezed by as much, so that b / a is
exp(-e). The fit varies (e1, e2) = e (cos 2 theta, sin 2 theta), which is smooth at a circle.
Since e cannot be negative, the ellipticity is biased upwards when it is not well above its error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.special import kl_div

from starclust._base import Floats
from starclust.analysis._polar_counts import Cells


class _Shape(NamedTuple):
    """The parameters. The unit of length is the first guess at the size; of density, the mean."""

    x: float
    y: float
    e1: float
    e2: float
    log_scale: float
    softness: float
    log_peak: float
    background: float


# The bounds, and the radius within which the peak is first guessed, were chosen by judgement.
_LOWER = _Shape(-1, -1, -2, -2, log_scale=-6, softness=0.01, log_peak=-10, background=1e-9)
_UPPER = _Shape(1, 1, 2, 2, log_scale=2, softness=1.5, log_peak=25, background=10)
_CORE = 0.7


@dataclass(frozen=True)
class Ellipse:
    """The fit. `angle`, in degrees, runs from +y towards +x; `ellipticity` is 1 - b/a."""

    offset: Floats
    ellipticity: float
    ellipticity_error: float
    angle: float
    angle_error: float


def fit_ellipse(cells: Cells, size: float) -> Ellipse:
    """Fit a cluster of radius about `size`, whose centre is within that of the cells' centre."""
    is_seen = cells.areas > 0
    x, y = (values[is_seen] / size for values in cells.nodes)
    counts, level = cells.counts[is_seen], cells.level[is_seen]
    at_mean_density = cells.areas[is_seen] * counts.sum() / cells.areas.sum()

    def expected(parameters: Floats) -> Floats:
        return at_mean_density * _density(_Shape(*parameters), x, y, level)

    def deviance_residuals(parameters: Floats) -> Floats:
        """Return what least squares needs in order to maximise the Poisson likelihood."""
        mean = expected(parameters)
        return np.sign(counts - mean) * np.sqrt(np.maximum(2 * kl_div(counts, mean), 0))

    in_core = np.hypot(x, y) < _CORE
    peak = (counts[in_core].sum() + 1) / (at_mean_density[in_core].sum() + 1e-3)
    start = _Shape(
        0, 0, 0.01, 0.01, np.log(0.6), softness=0.4, log_peak=np.log(peak), background=0.5
    )
    best = least_squares(deviance_residuals, start, bounds=(_LOWER, _UPPER), ftol=1e-6).x

    # The Fisher information of Poisson counts m is the sum of (dm / da) (dm / db) / m. The allowed
    # range acts as a weak prior, which keeps a parameter without effect invertible.
    slopes = approx_fprime(best, expected) / np.sqrt(expected(best))[:, None]
    information = slopes.T @ slopes + np.diag(np.subtract(_UPPER, _LOWER) ** -2.0)
    both = [_Shape._fields.index("e1"), _Shape._fields.index("e2")]
    return _ellipse(_Shape(*best), np.linalg.inv(information)[np.ix_(both, both)], size)


def _density(shape: _Shape, x: Floats, y: Floats, level: Floats) -> Floats:
    """Return the model's density at some points, where the background has some level."""
    dx, dy = x - shape.x, y - shape.y
    stretch = max(np.hypot(shape.e1, shape.e2), 1e-12)  # e

    # r^2 = exp(-e) along^2 + exp(e) across^2, in terms of the sum and difference of those squares.
    along_less_across = (shape.e1 * (dy**2 - dx**2) + 2 * shape.e2 * dx * dy) / stretch
    radius2 = np.cosh(stretch) * (dx**2 + dy**2) - np.sinh(stretch) * along_less_across
    falloff = np.log1p(shape.softness * radius2 * np.exp(-2 * shape.log_scale)) / shape.softness
    return shape.background * level + np.exp(shape.log_peak - falloff)


def _ellipse(shape: _Shape, covariance: Floats, size: float) -> Ellipse:
    """Turn (e1, e2) and their covariance, (2, 2), into an ellipticity and an angle with errors."""
    stretch, twice_angle = np.hypot(shape.e1, shape.e2), np.arctan2(shape.e2, shape.e1)
    radial = np.array([np.cos(twice_angle), np.sin(twice_angle)])
    tangential = np.array([-np.sin(twice_angle), np.cos(twice_angle)])
    stretch_error = np.sqrt(radial @ covariance @ radial)
    angle_error = np.sqrt(tangential @ covariance @ tangential) / (2 * stretch)
    return Ellipse(
        offset=np.array([shape.x, shape.y]) * size,
        ellipticity=1 - np.exp(-stretch),
        ellipticity_error=np.exp(-stretch) * stretch_error,
        angle=np.degrees(twice_angle / 2) % 180,
        angle_error=min(np.degrees(angle_error), 90),
    )
