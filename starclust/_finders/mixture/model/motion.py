"""Members that share a motion through space and a distance.

A member's proper motion and parallax follow a Student distribution about the cluster's velocity as
seen in its direction, which allows for perspective. The squared scale is

    inflation * errors + diag(in_motion, in_motion, in_parallax) + depth * mean mean^T,

where the last term is the spread in distance, which scales motion and parallax together.
"""

import math
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.kernels import whiten
from starclust._finders.mixture.model.measurements import (
    AU_PER_YEAR,
    Measurements,
    as_matrices,
    as_rows,
    axes_at,
    turn_at,
)
from starclust._finders.mixture.model.populations import Populations, nearness
from starclust._finders.mixture.model.profile import SkyProfile
from starclust._finders.mixture.model.seeds import motion_seeds
from starclust._finders.mixture.model.traits import Doubt, Seeds
from starclust._parallel.threads import thread_count

#: The degrees of freedom tried. A search starts from the second; the wings stand for binaries, and
#: for errors that are now and then understated.
_FREEDOMS = (3.0, 6.0, 15.0, 100.0)
#: An open cluster's velocity dispersion and the spread of radial velocities, in km/s.
_DISPERSION, _RADIAL_VELOCITY = 0.6, 40.0
#: Gaia's systematic errors over a degree, in mas/yr and in mas (Lindegren et al. 2021).
_SYSTEMATIC = np.array([0.03, 0.02])
#: The prior's standard deviations of the logarithms of the inflation, the variances in motion and
#: parallax, and the depth: with errors that were given, and with errors that were estimated.
_PRIOR_WIDTHS = {False: np.array([0.3, 1.2, 1.0, 1.0]), True: np.array([1.2, 1.5, 1.5, 1.0])}
#: The share of stars with a resolved companion, for each factor of e in separation: some 2% in all.
_PAIRS_PER_E_FOLD = 0.005
#: A seed allows for members that are this share of their distance nearer or farther.
_SEED_DEPTH = 0.02


@dataclass(frozen=True)
class Motion:
    """What the members of a cluster share.

    Attributes
    ----------
    mean
        The velocity in space times the parallax, in mas/yr, and then the parallax.
    axes
        The directions of the components of proper motion at the cluster's centre.
    variances
        The inflation, in_motion, in_parallax and depth.
    tilt
        The mean normal score of the members' errors among all stars: negative if they are bright.
    freedom
        The degrees of freedom of the Student distribution.
    """

    mean: Floats
    axes: Floats
    variances: Floats
    tilt: float = 0.0
    freedom: float = _FREEDOMS[1]

    def seen(self, axes: Floats | None = None) -> Floats:
        """Return the proper motion and parallax at the centre, or where there are other `axes`."""
        return np.append((self.axes if axes is None else axes) @ self.mean[:3], self.mean[3])


class Motions:
    """The `Traits` of comoving stars."""

    #: It is about 1 where motions are shuffled. Real fields hold faint moving groups besides, which
    #: this many keep to the stated rate.
    trials = 1000.0
    #: Dust and depth hide the distant half of the stars, which so varies twice as much as all.
    doubt = Doubt(everywhere=0.4, in_place=0.2, patchiness=2.0)
    #: Akaike's 1 for each of seven parameters.
    least_gain = 7.0

    def __init__(self, stars: Measurements, frame: Frame, points: Floats) -> None:
        self.stars, self.frame, self.points = stars, frame, points
        self.populations = Populations(stars, points)
        self._used = (np.arange(3) < stars.ndim).astype(float)
        self._scores = ndtri(stars.faintness)
        self._can_tilt = bool(np.ptp(self._scores) > 0)
        self._widths = _PRIOR_WIDTHS[stars.are_estimated]
        self._small_errors = np.quantile(stars.errors[:, :3], 0.1, axis=0)
        self._radians = frame.unit.to(u.rad) if frame.on_sky else 0.0

    def fit_field(self, weights: Floats) -> None:
        """Fit the field's populations."""
        self._field = self.populations.fit(weights)

    def companions(self) -> Floats:
        """Return the intensity with which each star is the companion of a better measured one.

        A wide binary moves together too, and would pass for the core of a cluster. Separations
        are taken to be even in their logarithm (Opik's law).
        """
        values = self.stars.values
        variances = self.stars.errors[:, :3]
        fainter = self.stars.faintness
        apart, nearest = KDTree(self.points, balanced_tree=False).query(
            self.points, [2, 3], workers=thread_count()
        )
        intensity = np.zeros(len(values))
        own = self._seed_variances()
        index = np.arange(len(values))
        for separation, other in zip(apart.T, nearest.T, strict=True):
            scales = variances + own[other]
            squares = np.sum((values - values[other]) ** 2 / scales, axis=1)
            alike = np.exp(self._student(squares, _FREEDOMS[0])) / np.sqrt(scales.prod(axis=1))
            is_second = np.where(fainter == fainter[other], index > other, fainter > fainter[other])
            intensity += is_second * alike * _PAIRS_PER_E_FOLD / (2 * np.pi * separation**2)
        return intensity / self._field

    def _seed_variances(self) -> Floats:
        """Return the variances of a cluster's values, if it is known only by each one star."""
        values = self.stars.values
        _, in_motion, in_parallax, depth = self._usual_variances(values, _SEED_DEPTH)
        own = np.column_stack([in_motion, in_motion, in_parallax]) + depth[:, None] * values**2
        return (self.stars.errors[:, :3] + own) * self._used

    def _usual_variances(self, seen: Floats, depth: float) -> Floats:
        """Return the prior medians of `Motion.variances`, a column for each row of `seen`."""
        near = nearness(seen[..., :2], seen[..., 2], self.stars.ndim == 3)
        in_motion = (_DISPERSION / AU_PER_YEAR * near) ** 2 + _SYSTEMATIC[0] ** 2
        return np.array(np.broadcast_arrays(1.0, in_motion, _SYSTEMATIC[1] ** 2, depth**2 + 1e-8))

    def _prior(self, motion: Motion, profile: SkyProfile) -> Floats:
        """Return the log of the variances over their prior; a cluster is as deep as it is wide."""
        usual = self._usual_variances(motion.seen(), profile.radius * self._radians)
        return np.log(motion.variances / usual)

    def _terms(self, motion: Motion) -> Floats:
        """Return the three parts of a cluster's own covariance."""
        _, in_motion, in_parallax, depth = motion.variances
        seen = motion.seen()
        terms = np.zeros((3, 3, 3))
        terms[0, 0, 0] = terms[0, 1, 1] = in_motion
        terms[1, 2, 2] = in_parallax * self._used[2]
        terms[2] = depth * seen[:, None] * seen
        return terms

    def spread(self, motion: Motion) -> Floats:
        """Return the covariance of the members' true values."""
        return self._terms(motion).sum(axis=0) * motion.freedom / (motion.freedom - 2)

    def _whiten(self, motion: Motion, stars: Ints) -> Floats:
        out, all_stars = np.empty((11, len(stars))), self.stars
        inflation, own = motion.variances[0], as_rows(self._terms(motion).sum(axis=0))
        if all_stars.ndim == 2:
            own[2] = 1 - inflation  # keeps the variance of the missing parallax at 1
        measured = all_stars.values, all_stars.errors, all_stars.axes
        whiten(stars, *measured, motion.mean, inflation, own, out)
        return out

    def _student(self, squares: Floats, freedom: float) -> Floats:
        """Return the log density for unit scale, without the powers of 2 pi."""
        half = self.stars.ndim / 2
        peak = (
            math.lgamma(freedom / 2 + half)
            - math.lgamma(freedom / 2)
            - half * math.log(freedom / 2)
        )
        return peak - (freedom / 2 + half) * np.log1p(squares / freedom)

    def ratio(self, shared: Motion, stars: Ints) -> Floats:
        """Return the density of members over that of field stars, in astrometry and its errors."""
        squares, determinants = self._whiten(shared, stars)[:2]
        tilt = shared.tilt * (self._scores[stars] - shared.tilt / 2)
        density = np.exp(self._student(squares, shared.freedom) + tilt)
        return density / (np.sqrt(determinants) * self._field[stars])

    def _design(self, stars: Ints) -> Floats:
        """Return the matrices that turn `Motion.mean` into each star's values."""
        design = np.zeros((len(stars), 3, 4))
        design[:, :2, :3], design[:, 2, 3] = self.stars.axes[stars], self._used[2]
        return design

    def refit(
        self, shared: Motion, stars: Ints, weights: Floats, profile: SkyProfile, thorough: bool
    ) -> Motion:
        """Take a step of least squares in the mean, and of Fisher's scoring in the rest."""
        motion, whitened = shared, self._whiten(shared, stars)
        squares, pulls, inverse = whitened[0], whitened[2:5], whitened[5:]
        freedom, ndim = motion.freedom, self.stars.ndim
        if thorough:
            freedom = max(_FREEDOMS, key=lambda nu: weights @ self._student(squares, nu))
        tamed = weights * (freedom + ndim) / (freedom + squares)

        axes = axes_at(self.frame, profile.center[None])[0]
        design = self._design(stars)
        flat = design.reshape(-1, 4)
        normal = flat.T @ (as_matrices((inverse * tamed).T) @ design).reshape(-1, 4)
        # Only a wide cluster shows its radial velocity. The prior also holds a missing parallax.
        seen, outwards = motion.seen(), np.append(_outwards(axes), 0)
        near = nearness(seen[:2], seen[2], ndim == 3)
        radial = _RADIAL_VELOCITY / AU_PER_YEAR * near + _SYSTEMATIC[0]
        prior = np.outer(outwards, outwards) / radial**2
        slope = flat.T @ (pulls * tamed).T.ravel() - prior @ motion.mean
        mean = motion.mean + np.linalg.solve(normal + prior + 1e-9 * np.eye(4), slope)

        # For a term A of the covariance C, the score of log A is (pull.A.pull - tr(A / C)) / 2.
        twice = np.array([1, 1, self._used[2], 2, 2, 2])[:, None]
        products = pulls[[0, 1, 2, 0, 0, 1]] * pulls[[0, 1, 2, 1, 2, 2]]
        residuals = twice * (tamed * products - weights * inverse)
        errors = motion.variances[0] * self.stars.errors[stars].T
        terms = as_rows(self._terms(motion))
        score = np.append(np.sum(errors * residuals), terms @ residuals.sum(axis=1)) / 2
        parts = np.empty((4, ndim, len(stars)))
        parts[0], parts[1:] = errors[:ndim], terms[:, :ndim, None]
        shares = (parts * (np.sqrt(weights) / parts.sum(axis=0))).reshape(4, -1)
        information = shares @ shares.T / 2 + np.diag(self._widths**-2)
        step = np.linalg.solve(information, score - self._prior(motion, profile) / self._widths**2)
        tilt = float(weights @ self._scores[stars] / (weights.sum() + 1)) if self._can_tilt else 0.0
        return Motion(mean, axes, motion.variances * np.exp(np.clip(step, -1, 1)), tilt, freedom)

    def covariance(self, motion: Motion, stars: Ints, weights: Floats) -> Floats:
        """Return the covariance of the mean proper motion and parallax.

        Doubt about membership costs information: a star counts with its probability squared.
        """
        efficiency = (motion.freedom + self.stars.ndim) / (motion.freedom + self.stars.ndim + 2)
        information = as_matrices(self._whiten(motion, stars)[5:] @ weights**2) * efficiency
        return np.linalg.inv(information + 1e-9 * np.eye(3)) * np.outer(self._used, self._used)

    def log_prior(self, shared: Motion, stars: Ints, weights: Floats, profile: SkyProfile) -> float:
        """Return the log prior, in which a cluster is likely to move as the field's stars do."""
        covariance = self.covariance(shared, stars, weights) + np.diag(1 - self._used)
        usual = self.populations.overall(shared.seen(), as_rows(covariance))
        deviations = np.append(self._prior(shared, profile) / self._widths, shared.tilt)
        return float(
            np.log(usual * np.sqrt(np.linalg.det(covariance))) - deviations @ deviations / 2
        )

    def likeness(self, one: Motion | None, other: Motion | None, steps: Floats) -> Floats:
        """Return the densities of two motions along the line between them.

        They are blurred by a cluster's usual dispersion, which parts of one may well differ by.
        """
        if one is None or other is None:
            return np.full((2, len(steps)), float(one is other))
        halfway = (one.axes + other.axes) / 2
        apart = one.seen(halfway) - other.seen(halfway)
        densities = []
        for motion, way in (one, steps), (other, 1 - steps):
            inflated = np.where(self._used, self._small_errors, 1)
            stirred = self._usual_variances(motion.seen(), 0)[1] * np.array([1, 1, 0])
            scale = self._terms(motion).sum(axis=0) + np.diag(inflated + stirred)
            squares = way**2 * (apart @ np.linalg.solve(scale, apart))
            densities.append(
                np.exp(self._student(squares, motion.freedom)) / np.sqrt(np.linalg.det(scale))
            )
        return np.array(densities)

    def _like(self, star: int) -> Motion:
        """Return the motion of a cluster that is known only by one of its stars."""
        seen, axes = self.stars.values[star], self.stars.axes[star]
        variances = self._usual_variances(seen, _SEED_DEPTH)
        variances[1:3] += self.stars.errors[star, 1:3]
        return Motion(np.append(seen[:2] @ axes, seen[2]), axes, variances)

    def seeds(self) -> Seeds:
        """Return seeds that move like one star each."""
        values, errors = self.stars.values, self.stars.errors[:, :3]
        own = self._seed_variances()
        columns = np.vstack([self.points.T, values.T, errors.T, own.T])
        rarity = 1 / (self._field * np.sqrt((errors + own).prod(axis=1)))
        stars, score = motion_seeds(columns, self.stars.faintness, rarity, lambda: self._field)
        return Seeds(stars, score, lambda k: self._like(stars[k]))

    def guess(self, stars: Ints, weights: Floats) -> Motion:
        """Return the motion of the star, of the likeliest members, that most others share."""
        precision = weights * (1.1 - self.stars.faintness[stars])
        trials = [self._like(star) for star in stars[np.argsort(-precision, kind="stable")[:30]]]
        return max(trials, key=lambda m: np.log1p(weights * (self.ratio(m, stars) - 1)).sum())


def simulate_motions(
    frame: Frame, points: Floats, mean: Floats, variances: Floats, rng: np.random.Generator
) -> Floats:
    """Return pmra, pmdec and perhaps the parallax of a usual cluster, measured with some errors."""
    center = np.median(points, axis=0) if len(points) else np.zeros(2)
    parallax = mean[2] if len(mean) == 3 else 0.0
    velocity = mean[:2] @ axes_at(frame, center[None])[0]
    spread = _DISPERSION / AU_PER_YEAR * nearness(mean[:2], np.array(parallax), len(mean) == 3)
    x, y = (axes_at(frame, points) @ velocity + rng.normal(0, spread, (len(points), 2))).T
    cos, sin = turn_at(frame, points)
    true = np.column_stack([cos * x + sin * y, cos * y - sin * x, np.full(len(points), parallax)])
    if frame.on_sky:  # as deep as it is wide
        true *= np.exp(rng.permutation(points[:, 0] - center[0]) * frame.unit.to(u.rad))[:, None]
    return rng.normal(true[:, : len(mean)], np.sqrt(variances))


def _outwards(axes: Floats) -> Floats:
    (a, b, c), (d, e, f) = axes
    return np.array([b * f - c * e, c * d - a * f, a * e - b * d])
