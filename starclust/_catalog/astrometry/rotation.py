"""Turn proper motions, and the covariances of their errors, from another frame to ICRS."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, angular_separation, position_angle

from starclust._base import Floats
from starclust._vocabulary.frames import parse_frame


def _pole(frame: str) -> tuple[float, float]:
    """Return the ICRS position of a frame's north pole, in radians."""
    pole = SkyCoord(0 * u.deg, 90 * u.deg, frame=parse_frame(frame)).icrs
    return pole.ra.rad, pole.dec.rad


def latitude_cosines(positions: Floats, frame: str) -> Floats:
    """Return the cosine of the latitude in a frame, for ICRS degrees of shape (n_rows, 2)."""
    return np.sin(angular_separation(*np.radians(positions.T), *_pole(frame)))


def north_angles(positions: Floats, frame: str) -> Floats:
    """Return the position angle, in radians, of another frame's north at some ICRS positions."""
    return position_angle(*np.radians(positions.T), *_pole(frame)).rad


def rotations(angles: Floats, n_quantities: int) -> Floats:
    """Return the matrices that turn motions to ICRS, of shape (n_rows, n_quantities, n_quantities).

    With the frame's north at the position angle t, and the parallax left as it is:

        pmra  =  cos(t) pm_east + sin(t) pm_north
        pmdec = -sin(t) pm_east + cos(t) pm_north
    """
    matrices = np.tile(np.eye(n_quantities), (len(angles), 1, 1))
    matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(angles)
    matrices[:, 0, 1], matrices[:, 1, 0] = np.sin(angles), -np.sin(angles)
    return matrices


def rotated(
    values: Floats, variances: Floats, correlations: Floats, angles: Floats
) -> tuple[Floats, Floats, Floats]:
    """Turn motions to ICRS, with their covariance C as R C R^T; the shapes are `Astrometry`'s."""
    size = values.shape[1]
    matrices = rotations(np.nan_to_num(angles), size)
    turned = np.einsum("nij,nj->ni", matrices, values)
    turned[np.isnan(angles)] = np.nan
    if not variances[:, :2].all():
        variances = variances * (np.arange(size) == 2)  # one error alone cannot be turned
        return turned, variances, np.zeros_like(correlations)

    first, second = np.triu_indices(size, 1)
    sigmas = np.sqrt(variances)
    covariances = np.eye(size) * variances[:, None]
    covariances[:, first, second] = correlations * sigmas[:, first] * sigmas[:, second]
    covariances[:, second, first] = covariances[:, first, second]
    covariances = matrices @ covariances @ matrices.transpose(0, 2, 1)

    variances = np.einsum("nii->ni", covariances).copy()
    products = np.sqrt(variances[:, first] * variances[:, second])
    return turned, variances, covariances[:, first, second] / np.where(products > 0, products, 1)
