"""The proper motions and parallaxes of stars that share a motion through space and a distance.

A member's values follow a Student t distribution about the cluster's velocity as seen in the star's
direction, which allows for perspective. For a star with the error covariance E, its scale matrix is

    C = inflation * E + diag(motion, motion, parallax) + depth * m m^T,

where m is the mean. The last term is the spread in distance, which scales motion and parallax
together. The four factors are the `Variances`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from scipy.special import ndtr, ndtri

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.features import Place
from starclust._finders.mixture.model.field_motions import LEAST_DEPTH, LEAST_DISPERSION
from starclust._finders.mixture.model.kernels import XX, ZZ, Residuals, member_residuals
from starclust._finders.mixture.model.measurements import (
    AU_PER_YEAR,
    COLUMNS,
    MOTION,
    N_ERROR_BINS,
    PARALLAX,
    ROWS,
    Measurements,
    as_matrices,
    as_rows,
    axes_at,
    error_factors,
    scale_parallax,
    turn_at,
)


class Variances(NamedTuple):
    """The four factors of the scale matrix C, as numbers or as arrays of one shape.

    Attributes
    ----------
    inflation
        The factor by which the variances of the errors are understated.
    motion, parallax
        The variances of the members' own motion and parallax, in (mas/yr)^2 and mas^2.
    depth
        The variance of their distance, over its square.
    """

    inflation: Any
    motion: Any
    parallax: Any
    depth: Any


#: The degrees of freedom that are tried, and those at the start, chosen by judgement. The wings
#: stand for binaries, and for errors that are now and then understated.
_DEGREES_OF_FREEDOM, _INITIAL_DOF = (3.0, 6.0, 15.0, 100.0), 6.0
#: If all stars were given one error, the wings must stand for the whole range of the real errors,
#: and this is tried too. Tuned on benchmarks/vetting.py, with the errors withheld.
_DOF_WITHOUT_ERRORS = 2.0
#: An open cluster's velocity dispersion, and the spread of clusters' radial velocities, in km/s.
#: They are round figures, and only the centres of priors.
_DISPERSION, _RADIAL_VELOCITY_SPREAD = 0.6, 40.0
#: Gaia's systematic errors over a degree, in mas/yr and in mas (Lindegren et al. 2021).
_SYSTEMATIC_MOTION, _SYSTEMATIC_PARALLAX = 0.03, 0.02
#: The priors on the variances are lognormal, with these standard deviations of the logarithm,
#: chosen by judgement. They are wider if the table's errors had to be estimated.
_PRIOR_WIDTHS = Variances(inflation=0.3, motion=1.2, parallax=1.0, depth=1.0)
_PRIOR_WIDTHS_IF_ESTIMATED = Variances(inflation=1.2, motion=1.5, parallax=1.5, depth=1.0)
#: A seed allows for members that are this share of their distance nearer or farther, by judgement.
_SEED_DEPTH = 0.02


@dataclass(frozen=True)
class Motion:
    """The parameters of one cluster's astrometry.

    Attributes
    ----------
    velocity
        The velocity in space times the parallax, in mas/yr, shape (3,), in the axes of `axes_at`.
    parallax
        The mean parallax in mas.
    axes
        The directions of the components of proper motion at the cluster's centre, shape (2, 3).
    variances
        The factors of the scale matrix.
    error_shift
        The normal scores of the stars' errors are N(0, 1), and those of the members N(this, 1). It
        is negative if the members are brighter than the field.
    dof
        The degrees of freedom of the Student distribution.
    error_factors
        Factors that correct N(error_shift, 1) in each of `N_ERROR_BINS`. A thorough fit adds them.
    """

    velocity: Floats
    parallax: float
    axes: Floats
    variances: Variances
    error_shift: float = 0.0
    dof: float = _INITIAL_DOF
    error_factors: Floats | None = None

    def mean(self, axes: Floats | None = None) -> Floats:
        """Return m, shape (3,), at the centre or at a place that has other `axes`."""
        return np.append((self.axes if axes is None else axes) @ self.velocity, self.parallax)


def log_student(chi2: Floats, dof: float, ndim: int) -> Floats:
    """Return the log density of a Student distribution of unit scale, times (2 pi)^(ndim / 2).

    With nu degrees of freedom in d dimensions, that density is

        Gamma((nu + d) / 2) / (Gamma(nu / 2) (nu / 2)^(d / 2)) * (1 + chi^2 / nu)^(-(nu + d) / 2).
    """
    exponent = (dof + ndim) / 2
    log_peak = math.lgamma(exponent) - math.lgamma(dof / 2) - ndim / 2 * math.log(dof / 2)
    return log_peak - exponent * np.log1p(chi2 / dof)


class ClusterMotions:
    """The distribution c of a cluster's astrometry, and its fit, for the stars of one table.

    `stars` and `membership` are as in `FeatureModel`, each of the shape (n,).
    """

    def __init__(self, measurements: Measurements, frame: Frame) -> None:
        self.measurements, self.frame = measurements, frame
        self._error_scores = ndtri(measurements.error_rank)
        self._errors_vary = bool(np.ptp(self._error_scores) > 0)
        bin_sizes = np.bincount(measurements.error_bin, minlength=N_ERROR_BINS)
        self._bin_edges = ndtri(np.append(0, np.cumsum(bin_sizes)) / bin_sizes.sum())
        self._small_variances = np.quantile(measurements.variances, 0.1, axis=0)
        self._radians_per_unit = frame.unit.to(u.rad) if frame.on_sky else 0.0
        widths = _PRIOR_WIDTHS_IF_ESTIMATED if measurements.are_estimated else _PRIOR_WIDTHS
        self._prior_widths = np.array(widths)

    def density(self, motion: Motion, stars: Ints) -> Floats:
        """Return c at some stars, times the likelihood ratio of the size of their errors."""
        residuals = self._residuals(motion, stars)
        log_density = log_student(residuals.chi2, motion.dof, self.measurements.ndim)
        shift = motion.error_shift
        log_error_ratio = shift * (self._error_scores[stars] - shift / 2)  # N(shift, 1) / N(0, 1)
        density = np.exp(log_density + log_error_ratio) / np.sqrt(residuals.determinant)
        if motion.error_factors is not None:
            density *= motion.error_factors[self.measurements.error_bin[stars]]
        return density

    def m_step(
        self, motion: Motion, stars: Ints, membership: Floats, place: Place, thorough: bool
    ) -> Motion:
        """Take a step towards the most probable parameters; if `thorough`, choose the wings too."""
        ndim, dof = self.measurements.ndim, motion.dof
        residuals = self._residuals(motion, stars)
        if thorough:
            tried = _DEGREES_OF_FREEDOM + (() if self._errors_vary else (_DOF_WITHOUT_ERRORS,))
            dof = max(tried, key=lambda nu: membership @ log_student(residuals.chi2, nu, ndim))

        # E step of a Student distribution: a star far from the mean gets less weight,
        #     u = (nu + d) / (nu + chi^2)      (Peel & McLachlan 2000).
        robust_weights = membership * (dof + ndim) / (dof + residuals.chi2)

        (axes,) = axes_at(self.frame, place.center[None])
        velocity, parallax = self._step_mean(motion, stars, residuals, robust_weights, axes)
        variances = self._step_variances(
            motion, stars, residuals, membership, robust_weights, place
        )
        error_shift, factors = 0.0, None
        if self._errors_vary:  # its prior, N(0, 1), counts as one more star
            error_shift = float(membership @ self._error_scores[stars] / (membership.sum() + 1))
            if thorough or motion.error_factors is not None:
                expected = np.diff(ndtr(self._bin_edges - error_shift))
                factors = error_factors(self.measurements.error_bin[stars], membership, expected)
        return Motion(velocity, parallax, axes, variances, error_shift, dof, factors)

    def is_colder_than_field(self, motion: Motion) -> bool:
        """Return whether a cluster spreads less in velocity and in distance than a field can.

        Far away, a spread within twice the systematic errors counts as none.
        """
        parallax = scale_parallax(motion.mean(), self.measurements.has_parallax)
        least = np.hypot(LEAST_DISPERSION / AU_PER_YEAR * parallax, 2 * _SYSTEMATIC_MOTION)
        return bool(motion.variances.motion < least**2 and motion.variances.depth < LEAST_DEPTH**2)

    def _step_mean(
        self, motion: Motion, stars: Ints, residuals: Residuals, weights: Floats, axes: Floats
    ) -> tuple[Floats, float]:
        """Return the velocity and the parallax, by weighted least squares.

        A star's expected values are D theta, where theta is the velocity and then the parallax.
        With the prior precision Q, the step solves

            (sum of u D^T C^-1 D + Q) step = sum of u D^T C^-1 r - Q theta.
        """
        is_measured = self.measurements.is_measured
        theta = np.append(motion.velocity, motion.parallax)
        design = np.zeros((len(stars), 3, len(theta)))
        design[:, MOTION, :-1] = self.measurements.axes[stars]
        design[:, PARALLAX, -1] = 1
        design[:, ~is_measured] = 0
        stacked_design = design.reshape(-1, len(theta))  # (3 n, 4)
        precisions = as_matrices((residuals.precision * weights).T)  # (n, 3, 3)
        normal_matrix = stacked_design.T @ (precisions @ design).reshape(-1, len(theta))
        gradient = stacked_design.T @ (residuals.weighted * weights).T.ravel()

        # Only a wide cluster shows its radial velocity, so that has a Gaussian prior about 0.
        parallax = scale_parallax(motion.mean(), self.measurements.has_parallax)
        radial_spread = _RADIAL_VELOCITY_SPREAD / AU_PER_YEAR * parallax + _SYSTEMATIC_MOTION
        outwards = np.append(_cross(*axes), 0)
        prior_precision = np.outer(outwards, outwards) / radial_spread**2

        ridge = 1e-9 * np.eye(len(theta))  # holds still what was not measured
        theta = theta + np.linalg.solve(
            normal_matrix + prior_precision + ridge, gradient - prior_precision @ theta
        )
        return theta[:-1], float(theta[-1])

    def _step_variances(
        self,
        motion: Motion,
        stars: Ints,
        residuals: Residuals,
        membership: Floats,
        robust_weights: Floats,
        place: Place,
    ) -> Variances:
        """Return the variances after one step of Fisher's scoring in their logarithms.

        C is a sum of four terms A. With the membership p and the robust weights u,

            score(A)          = sum of (u r^T C^-1 A C^-1 r - p tr(C^-1 A)) / 2
            information(A, B) = sum of p tr(C^-1 A C^-1 B) / 2.

        The information only sets the length of the step, so it ignores correlations.
        """
        is_measured = self.measurements.is_measured
        error_terms = motion.variances.inflation * self.measurements.errors[stars].T  # (6, n)
        own_terms = as_rows(self._own_terms(motion))  # (3, 6)

        # Twice the gradient by each distinct element of C, of which those off the diagonal stand
        # for two; shape (6, n).
        multiplicity = np.where(ROWS == COLUMNS, is_measured[ROWS], 2)[:, None]
        outer = residuals.weighted[ROWS] * residuals.weighted[COLUMNS]
        gradient = multiplicity * (robust_weights * outer - membership * residuals.precision)
        score = np.append(np.sum(error_terms * gradient), own_terms @ gradient.sum(axis=1)) / 2

        # Each term's share of each star's variance in each dimension, shape (4, ndim, n).
        diagonal = np.arange(XX, ZZ + 1)[is_measured]
        terms = np.empty((len(score), len(diagonal), len(stars)))
        terms[0], terms[1:] = error_terms[diagonal], own_terms[:, diagonal, None]
        shares = (terms * (np.sqrt(membership) / terms.sum(axis=0))).reshape(len(score), -1)
        information = shares @ shares.T / 2

        prior_score = -self._log_excess(motion, place) / self._prior_widths**2
        prior_information = np.diag(self._prior_widths**-2)
        step = np.linalg.solve(information + prior_information, score + prior_score)
        return Variances(*(np.array(motion.variances) * np.exp(np.clip(step, -1, 1))))

    def prior_chi2(self, motion: Motion, place: Place) -> float:
        """Return the chi^2 of the variances and the error shift about their priors."""
        z = np.append(self._log_excess(motion, place) / self._prior_widths, motion.error_shift)
        return float(z @ z)

    def mean_covariance(self, motion: Motion, stars: Ints, membership: Floats) -> Floats:
        """Return the covariance of the fitted mean, shape (3, 3), with 0 for what is not measured.

        It is the inverse of Fisher's information, (nu + d) / (nu + d + 2) * sum of p^2 C^-1. A star
        counts with its probability squared, because doubt about membership costs information.
        """
        ndim, is_measured = self.measurements.ndim, self.measurements.is_measured
        efficiency = (motion.dof + ndim) / (motion.dof + ndim + 2)
        precision = self._residuals(motion, stars).precision
        information = as_matrices(precision @ membership**2) * efficiency
        return np.linalg.inv(information + 1e-9 * np.eye(3)) * np.outer(is_measured, is_measured)

    def intrinsic_covariance(self, motion: Motion) -> Floats:
        """Return the covariance of the members' true values, shape (3, 3)."""
        dof = max(motion.dof, min(_DEGREES_OF_FREEDOM))  # longer wings are those of the errors
        return self._own_terms(motion).sum(axis=0) * dof / (dof - 2)

    def densities_between(self, one: Motion, other: Motion, steps: Floats) -> Floats:
        """Return c of two clusters along the line between their means, shape (2, n_steps).

        They are blurred by a cluster's usual dispersion, which parts of one may well differ by.
        """
        halfway = (one.axes + other.axes) / 2
        separation = one.mean(halfway) - other.mean(halfway)
        densities = []
        for motion, fraction in (one, steps), (other, 1 - steps):
            blur = np.zeros(3)
            blur[MOTION] = self._prior_medians(motion.mean(), 0).motion
            scale = self._own_terms(motion).sum(axis=0) + np.diag(self._small_variances + blur)
            chi2 = fraction**2 * (separation @ np.linalg.solve(scale, separation))
            log_density = log_student(chi2, motion.dof, self.measurements.ndim)
            densities.append(np.exp(log_density) / np.sqrt(np.linalg.det(scale)))
        return np.array(densities)

    def like_star(self, star: int) -> Motion:
        """Return the parameters of a cluster that is known only by one of its stars."""
        values, axes = self.measurements.values[star], self.measurements.axes[star]
        _, motion_variance, parallax_variance = self.measurements.variances[star]
        usual = self._prior_medians(values, _SEED_DEPTH)
        variances = usual._replace(
            motion=usual.motion + motion_variance, parallax=usual.parallax + parallax_variance
        )
        return Motion(values[MOTION] @ axes, float(values[PARALLAX]), axes, variances)

    def seed_variances(self) -> Floats:
        """Return the variances of members' true values about each star's, shape (n_stars, 3)."""
        values = self.measurements.values
        usual = self._prior_medians(values, _SEED_DEPTH)
        own = usual.depth * values**2
        own[:, MOTION] += usual.motion[:, None]
        own[:, PARALLAX] += usual.parallax
        return (self.measurements.variances + own) * self.measurements.is_measured

    def _prior_medians(self, mean: Floats, depth: float) -> Variances:
        """Return the usual variances for means of the shape (..., 3), and a relative depth."""
        parallax = scale_parallax(mean, self.measurements.has_parallax)
        return Variances(
            inflation=1.0,
            motion=(_DISPERSION / AU_PER_YEAR * parallax) ** 2 + _SYSTEMATIC_MOTION**2,
            parallax=_SYSTEMATIC_PARALLAX**2,
            depth=depth**2 + 1e-8,  # positive, so that it has a logarithm off the sky too
        )

    def _log_excess(self, motion: Motion, place: Place) -> Floats:
        """Return the log of the variances over their prior medians, shape (4,).

        The prior takes a cluster to be as deep as it is wide.
        """
        usual = self._prior_medians(motion.mean(), place.radius * self._radians_per_unit)
        return np.log(np.divide(motion.variances, usual))

    def _own_terms(self, motion: Motion) -> Floats:
        """Return the terms of C for motion, parallax and depth, shape (3, 3, 3)."""
        variances, mean = motion.variances, motion.mean()
        has_motion, _, has_parallax = self.measurements.is_measured
        in_motion, in_parallax, in_depth = terms = np.zeros((3, 3, 3))
        in_motion[MOTION, MOTION] = variances.motion * has_motion * np.eye(2)
        in_parallax[PARALLAX, PARALLAX] = variances.parallax * has_parallax
        in_depth[:] = variances.depth * mean[:, None] * mean
        return terms

    def _residuals(self, motion: Motion, stars: Ints) -> Residuals:
        """Compare some stars with a cluster's mean."""
        measurements, n = self.measurements, len(stars)
        inflation = float(motion.variances.inflation)
        spread = as_rows(self._own_terms(motion).sum(axis=0))
        # The variance of a quantity that was not measured must stay 1.
        spread[XX : ZZ + 1][~measurements.is_measured] = 1 - inflation
        residuals = Residuals(np.empty(n), np.empty(n), np.empty((3, n)), np.empty((6, n)))
        member_residuals(
            stars,
            measurements.values,
            measurements.errors,
            measurements.axes,
            motion.velocity,
            motion.parallax,
            inflation,
            spread,
            residuals,
        )
        return residuals


def to_east_north(frame: Frame, center: Floats) -> Floats:
    """Return the matrix, shape (3, 3), that turns values at a place back to east and north."""
    (cos,), (sin,) = turn_at(frame, center[None])
    return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def simulate_motions(
    frame: Frame, points: Floats, mean: Floats, variances: Floats, rng: np.random.Generator
) -> Floats:
    """Return the measured astrometry of a usual cluster's members, shape (n, ndim).

    `mean`, shape (ndim,), is pmra, pmdec and perhaps the parallax. The members lie at `points`,
    shape (n, 2), and their errors have the `variances`, shape (n, ndim).
    """
    n_members, ndim = len(points), len(mean)
    center = np.median(points, axis=0) if n_members else np.zeros(2)
    padded = np.append(mean, np.zeros(3 - ndim))
    velocity = padded[MOTION] @ axes_at(frame, center[None])[0]
    dispersion = _DISPERSION / AU_PER_YEAR * scale_parallax(padded, has_parallax=ndim == 3)
    x, y = (axes_at(frame, points) @ velocity + rng.normal(0, dispersion, (n_members, 2))).T

    cos, sin = turn_at(frame, points)
    parallaxes = np.full(n_members, padded[PARALLAX])
    true = np.column_stack([cos * x + sin * y, cos * y - sin * x, parallaxes])
    if frame.on_sky:  # as deep as it is wide
        depths = rng.permutation(points[:, 0] - center[0]) * frame.unit.to(u.rad)
        true *= np.exp(depths)[:, None]
    return rng.normal(true[:, :ndim], np.sqrt(variances))


def _cross(one: Floats, other: Floats) -> Floats:
    """Return the cross product of two vectors, which `numpy.cross` is slow to do for one pair."""
    (ax, ay, az), (bx, by, bz) = one, other
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
