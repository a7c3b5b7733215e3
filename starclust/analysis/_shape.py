"""Centre, ellipticity and position angle, from a Poisson fit to counts in cells.

The model is the profile of Elson, Fall & Freeman (1987) made elliptical, on the background.
Its free slope spans cusps to Gaussians, and unlike King's it is smooth everywhere.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.special import kl_div

from starclust._base import Floats
from starclust.analysis._polar_counts import Cells

# Bounds on x, y, two components of the stretch, log scale, inverse slope, log peak and background.
# Lengths are in units of the first guess at the size, densities in units of the mean density.
_LOWER = (-1, -1, -2, -2, -6, 0.01, -10, 1e-9)
_UPPER = (1, 1, 2, 2, 2, 1.5, 25, 10)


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
    seen = cells.areas > 0
    x, y = (values[seen] / size for values in cells.nodes)
    counts = cells.counts[seen]
    flat, level = cells.areas[seen] * counts.sum() / cells.areas.sum(), cells.level[seen]

    def expected(parameters: Floats) -> Floats:
        x0, y0, e1, e2, log_scale, softness, log_peak, background = parameters
        dx, dy, stretch = x - x0, y - y0, max(np.hypot(e1, e2), 1e-12)
        squared = np.cosh(stretch) * (dx**2 + dy**2)
        squared -= np.sinh(stretch) / stretch * (e1 * (dy**2 - dx**2) + 2 * e2 * dx * dy)
        falloff = np.log1p(softness * squared * np.exp(-2 * log_scale)) / softness
        return flat * (background * level + np.exp(log_peak - falloff))

    def deviance_residuals(parameters: Floats) -> Floats:
        mean = expected(parameters)
        return np.sign(counts - mean) * np.sqrt(np.maximum(2 * kl_div(counts, mean), 0))

    core = np.hypot(x, y) < 0.7
    peak = (counts[core].sum() + 1) / (flat[core].sum() + 1e-3)
    start = (0, 0, 0.01, 0.01, np.log(0.6), 0.4, np.log(peak), 0.5)
    best = least_squares(deviance_residuals, start, bounds=(_LOWER, _UPPER), ftol=1e-6).x

    slopes = approx_fprime(best, expected) / np.sqrt(expected(best))[:, None]
    # The allowed range acts as a weak prior, which keeps a parameter without effect invertible.
    information = slopes.T @ slopes + np.diag(np.subtract(_UPPER, _LOWER) ** -2.0)
    covariance = np.linalg.inv(information)[2:4, 2:4]
    stretch, twice_angle = np.hypot(*best[2:4]), np.arctan2(best[3], best[2])
    along = np.array([np.cos(twice_angle), np.sin(twice_angle)])
    across = along[::-1] * (-1, 1)
    return Ellipse(
        offset=best[:2] * size,
        ellipticity=1 - np.exp(-stretch),
        ellipticity_error=np.exp(-stretch) * np.sqrt(along @ covariance @ along),
        angle=np.degrees(twice_angle / 2) % 180,
        angle_error=min(np.degrees(np.sqrt(across @ covariance @ across) / (2 * stretch)), 90),
    )
