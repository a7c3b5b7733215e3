"""Proper motion and parallax as the features of a search: a cluster's against the field's."""

import math
from dataclasses import replace
from functools import cached_property

import astropy.units as u
import numpy as np

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.mixture.model.cluster_motion import ClusterMotions, Motion, log_student
from starclust._finders.mixture.model.features import FieldScatter, Place, Seeds
from starclust._finders.mixture.model.field_motions import FieldMotions, least_spreads
from starclust._finders.mixture.model.measurements import Measurements, as_rows
from starclust._finders.mixture.model.seed_kernels import SeedStars
from starclust._finders.mixture.model.seeds import motion_seeds
from starclust._geometry.ordering import bounds
from starclust._geometry.pointset import PointSet
from starclust._parallel.threads import map_ranges

# These were chosen by judgement.
#: The share of stars with a resolved companion, for each factor of e in separation: some 2% in all.
_PAIRS_PER_E_FOLD = 0.005
#: Orbital motion gives the difference between two companions long wings, of so many degrees of
#: freedom.
_PAIR_DOF = 3.0
#: `Motions.initial_params` tries the motions of so many stars.
_TRIAL_STARS = 100


class Motions:
    """The `FeatureModel` of stars that move together.

    The stars lie at `points`, shape (n_stars, 2), and are a `sampled_share` of the table's.
    """

    #: It is about 1 where motions are shuffled. Real fields hold faint moving groups besides, and
    #: it was tuned on the real fields of benchmarks/motions.py to keep those out. At 100, their
    #: unlisted detections nearly double, and a tenth more of the clusters of 15 stars are found.
    trials_factor = 1000.0
    #: The first two were tuned on the same fields. Dust and depth hide the distant half of the
    #: stars, which therefore varies twice as much as all stars do.
    field_scatter = FieldScatter(uniform=0.4, local=0.2, patchiness=2.0)
    #: Akaike's criterion: 1 for each of seven parameters.
    parameter_penalty = 7.0

    def __init__(
        self, measurements: Measurements, frame: Frame, points: Floats, sampled_share: float = 1
    ) -> None:
        self.measurements, self.frame, self.points = measurements, frame, points
        square_degrees = np.inf
        if frame.on_sky:
            low, high = bounds(points)
            square_degrees = np.prod((high - low) * frame.unit.to(u.deg))
        self.field = FieldMotions(measurements, points, square_degrees * sampled_share)
        self._sampled_share = sampled_share
        self.cluster = ClusterMotions(measurements, frame)

    def fit_field(self, in_field: Floats) -> None:
        """Fit the field's Gaussians."""
        self.field_density = self.field.fit(in_field)

    def fit_broad_field(self, in_field: Floats) -> None:
        """Fit the field with Gaussians that are all several times as hot as a cluster."""
        self.field_density = self.field.fit(in_field, broad=True)

    def of_stars(self, stars: Ints) -> "Motions":
        """Return a new model of some of the stars."""
        share = self._sampled_share * len(stars) / len(self.points)
        return Motions(self.measurements.of_stars(stars), self.frame, self.points[stars], share)

    def sample(self, n: int) -> Ints:
        """Return at most n stars, with errors of all sizes."""
        return self.measurements.sample(n)

    def is_colder_than_field(self, params: Motion) -> bool:
        """Compare a cluster's velocity dispersion with the least that a field has."""
        return self.cluster.is_colder_than_field(params)

    def as_field_population(self, params: Motion) -> Motion:
        """Widen a cluster's motion and parallax to the least spread that a field has."""
        in_motion, _, in_parallax = (
            least_spreads(params.mean(), self.measurements.has_parallax) ** 2
        )
        variances = params.variances._replace(
            motion=max(params.variances.motion, in_motion),
            parallax=max(params.variances.parallax, in_parallax),
        )
        return replace(params, variances=variances)

    def companion_intensity(self) -> Floats:
        """Return the intensity of each star as the companion of a better measured one."""
        return self._companion_density / self.field_density

    @cached_property
    def _companion_density(self) -> Floats:
        """The density of companions at each star, in position and astrometry.

        A wide binary moves together too, and would pass for the core of a cluster. Separations s
        are taken to be even in their logarithm (Opik's law), so that the density of companions on
        the sky is `_PAIRS_PER_E_FOLD` / (2 pi s^2). A star's two nearest neighbours are tried.
        """
        neighbors = PointSet(self.points).neighbor_indices(2)
        seed_variances = self.cluster.seed_variances()
        measurements, points = self.measurements, self.points
        values, rank = measurements.values, measurements.error_rank

        def density(start: int, stop: int) -> Floats:
            """Return it for n stars: the sum over better measured neighbours of on_sky * in_motion.

            in_motion is a Student density of the difference in astrometry. The arrays have the
            shape (n, 2) for the two neighbours, and a last axis for vectors.
            """
            star, primary = np.arange(start, stop)[:, None], neighbors[start:stop]
            variances = measurements.variances[start:stop, None] + seed_variances.take(primary, 0)
            differences = values[start:stop, None] - values.take(primary, 0)
            chi2 = np.einsum("npi,npi->np", differences, differences / variances)
            in_motion = np.exp(log_student(chi2, _PAIR_DOF, measurements.ndim))
            in_motion /= np.sqrt(variances[..., 0] * variances[..., 1] * variances[..., 2])

            offsets = points[start:stop, None] - points.take(primary, 0)
            on_sky = _PAIRS_PER_E_FOLD / (2 * np.pi * np.einsum("npi,npi->np", offsets, offsets))
            is_tied = rank[star] == rank[primary]
            is_secondary = np.where(is_tied, star > primary, rank[star] > rank[primary])
            return np.einsum("np,np->n", is_secondary * in_motion, on_sky)

        return np.concatenate(map_ranges(density, len(points)))

    def likelihood_ratio(self, params: Motion, stars: Ints) -> Floats:
        """Return c / f, in astrometry and in the size of its errors."""
        return self.cluster.density(params, stars) / self.field_density[stars]

    def m_step(
        self, params: Motion, stars: Ints, membership: Floats, place: Place, thorough: bool
    ) -> Motion:
        """Take a step towards the most probable motion."""
        return self.cluster.m_step(params, stars, membership, place, thorough)

    def log_occam_factor(
        self, params: Motion, stars: Ints, membership: Floats, place: Place
    ) -> float:
        """Return the log Occam factor of a motion, by Laplace's approximation.

        A cluster is as likely to have a mean m as a field star is. With the covariance S of the
        fitted mean, the factor is f(m) sqrt(det S) exp(-chi^2 / 2), where chi^2 is that of the
        other parameters about their priors.
        """
        covariance = self.cluster.mean_covariance(params, stars, membership)
        covariance += np.diag(~self.measurements.is_measured)
        prior_density = self.field.mean_density(params.mean(), as_rows(covariance))
        posterior_volume = np.sqrt(np.linalg.det(covariance))
        chi2 = self.cluster.prior_chi2(params, place)
        return float(np.log(prior_density * posterior_volume) - chi2 / 2)

    def densities_between(self, one: Motion | None, other: Motion | None, steps: Floats) -> Floats:
        """Return c of two clusters along a line. One with a motion is apart from one without."""
        if one is None or other is None:
            return np.full((2, len(steps)), float(one is other))
        return self.cluster.densities_between(one, other, steps)

    def seeds(self) -> Seeds:
        """Return seeds that move like one star each."""
        measurements, seed_variances = self.measurements, self.cluster.seed_variances()
        seed_stars = SeedStars(
            self.points.T, measurements.values.T, measurements.variances.T, seed_variances.T
        )
        # The share of the field that matches a star is f times the volume of the match.
        volume = np.sqrt(math.prod((measurements.variances + seed_variances).T))
        rarity = 1 / (self.field_density * volume)
        stars, score = motion_seeds(
            seed_stars, measurements.by_error, rarity, lambda: self.field_density
        )
        return Seeds(stars, score, lambda k: self.cluster.like_star(stars[k]))

    def initial_params(self, stars: Ints, membership: Floats) -> Motion:
        """Return the motion that most stars share, of those of likely, well measured members."""
        promise = membership * (1.1 - self.measurements.error_rank[stars])
        # The ranks grow geometrically, as the best measured stars may all be in the foreground.
        ranks = np.unique(np.geomspace(1, max(len(stars) // 2, 1), _TRIAL_STARS).astype(int)) - 1
        tried = stars[np.argsort(-promise, kind="stable")[ranks]]

        def log_likelihood(motion: Motion) -> float:
            return np.log1p(membership * (self.likelihood_ratio(motion, stars) - 1)).sum()

        return max(map(self.cluster.like_star, tried), key=log_likelihood)
