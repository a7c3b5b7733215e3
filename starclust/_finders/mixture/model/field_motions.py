"""The proper motions and parallaxes of field stars, as a mixture of Gaussians.

For a star with the values t and the error covariance E, at the place x,

    f(t) = sum over k of w_k(E, x) N(t | mean_k, spread_k + E) / P(E) + outliers(t).

Widening each Gaussian by the star's own errors is "extreme deconvolution" (Bovy, Hogg & Roweis
2011). The weights w depend on the size of the errors, since faint stars lie farther away, and they
change slowly across the sky.

Tables are often cut to a range of parallax or motion, and P is the share of stars within it. The
Gaussians describe the stars before such a cut: those that it would have removed are drawn from the
model and fitted with the others (Melchior & Goulding 2018). The range is that of the values, so an
uncut table is no special case. A field of few stars would fit that range too well, so it is trusted
only as far as their number allows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.kernels import (
    LocalWeights,
    count_in_pixels,
    gaussian_densities,
    gaussian_gradients,
    weighted_means,
)
from starclust._finders.mixture.model.measurements import (
    AU_PER_YEAR,
    MOTION,
    N_ERROR_BINS,
    PARALLAX,
    Measurements,
    as_matrices,
    as_rows,
    error_factors,
    scale_parallax,
)
from starclust._geometry.grid import Grid, smooth
from starclust._geometry.ordering import bounds, stable_order
from starclust._parallel.threads import map_ranges


class _Stage(NamedTuple):
    """A stage of the fit: so many iterations on a sample of at most so many stars."""

    n_stars: int
    n_iterations: int


# Round figures for the Galaxy, chosen by judgement.
#: No population of the field has a smaller velocity dispersion than this, in km/s, or a smaller
#: depth than this share of its distance. So the field cannot mimic a nearby cluster.
LEAST_DISPERSION, LEAST_DEPTH = 5.0, 0.15
#: Farther populations are hotter: from the outer disc (20 km/s at 15 kpc) to the halo (100 km/s at
#: 80 kpc), none spreads less in proper motion than those limits give at this parallax, in mas.
_LIMITING_PARALLAX = 0.25
#: A broad fit raises the floor in motion by this factor, to the 20 km/s of the thin disc.
_BROADENING = 4.0
#: Quasars stand still, at Gaia's zero point of parallax and within its systematic errors.
_QUASAR_MEAN, _QUASAR_SPREAD = (0.0, 0.0, -0.02), 0.03
#: Quasars in a square degree, at most: a field of Gaia DR3 at b = -49 degrees has 88 candidates.
#: All that their Gaussian is allowed beyond the true number, it takes from a dwarf galaxy.
_MOST_QUASARS = 100

# The size of the model and the effort of the fit, chosen by judgement.
#: There is a Gaussian for so many stars, within these limits.
_STARS_PER_GAUSSIAN, _FEWEST_GAUSSIANS, _MOST_GAUSSIANS = 200, 4, 24
#: Stars are classed by their errors, with at least so many in each of at most so many classes.
_STARS_PER_CLASS, _MOST_CLASSES = 300, 8
#: P is worked out for this many levels of error in each class.
_LEVELS_PER_CLASS = 8
#: A star stands for at most so many before the cuts, or those drawn would swamp those observed.
_MOST_BEFORE_CUTS = 50
#: The first fit has both stages. Later ones start from the last fit, and have only the second.
_ROUGH, _FINE = _Stage(2500, 25), _Stage(12_000, 6)
#: A cut that removes less than this share of the stars is not worth filling in.
_NEGLIGIBLE_CUT = 0.005
#: A cut slows the fit, so each iteration is done 1 / P^2 times, but at most so often.
_MOST_REPEATS = 3
#: The weights at a place are averaged over about so many stars around it. So many more, of the
#: usual weights, keep a rare population from following its noise.
_STARS_PER_PLACE, _PRIOR_STARS = 4000, 10
#: So many stars, but at most this share, are taken to be outliers with a Cauchy distribution.
_N_OUTLIERS, _MOST_OUTLIERS = 10, 0.1


def least_spreads(means: Floats, has_parallax: bool) -> Floats:
    """Return the least standard deviations of field populations with these means, (..., 3)."""
    parallax = np.hypot(scale_parallax(means, has_parallax), _LIMITING_PARALLAX)
    in_motion = LEAST_DISPERSION / AU_PER_YEAR
    return parallax[..., None] * [in_motion, in_motion, LEAST_DEPTH]


class FieldMotions:
    """The distribution f of the field's astrometry.

    Parameters
    ----------
    stars, points
        The astrometry of the stars, and their positions, shape (n_stars, 2).
    square_degrees
        The area that holds so many stars, which limits the number of quasars among them.

    Attributes
    ----------
    means, spreads
        The mean and the covariance of each Gaussian before errors, shapes (n_gaussians, 3) and
        (n_gaussians, 3, 3). The last is that of the quasars, and is not fitted.
    weights
        The weights in each class of errors, shape (n_classes, n_gaussians).
    classes
        The class of each star, shape (n_stars,).
    """

    def __init__(self, stars: Measurements, points: Floats, square_degrees: float = np.inf) -> None:
        self.stars, self.points = stars, points
        n_stars = len(points)
        self._rng = np.random.default_rng(0)
        self._stages = [_ROUGH, _FINE]
        self._floor_factor = 1.0
        self._mean_in_range = 1.0  # P, averaged over the levels of error
        self._most_quasars = _MOST_QUASARS * square_degrees / n_stars  # as a share of the stars

        n_classes = int(np.clip(n_stars // _STARS_PER_CLASS, 1, _MOST_CLASSES))
        self.classes = (stars.error_rank * n_classes).astype(np.intp)
        levels = (stars.error_rank * n_classes * _LEVELS_PER_CLASS).astype(np.intp)
        _, self._star_of_level, self._level_of_star = np.unique(
            levels, return_index=True, return_inverse=True
        )

        self._n_classes = n_classes
        self._start()

        # The outliers spread as widely as nine in ten of the stars, and by 0.1 mas at least.
        self._median = np.median(stars.values, axis=0)
        self._outlier_scale = np.quantile(np.abs(stars.values - self._median), 0.9, axis=0) + 0.1
        self._outliers = self._outlier_density(stars.values)

        given = stars.as_given(stars.values, slice(None))
        self._lowest, self._highest = bounds(given)

    def fit(self, in_field: Floats, *, broad: bool = False) -> Floats:
        """Fit the stars, weighted by their probability of being field stars, and return f at each.

        Both arrays have the shape (n_stars,). A `broad` fit raises the floor on the Gaussians'
        widths.
        """
        floor_factor = _BROADENING if broad else 1.0
        if floor_factor != self._floor_factor:
            self._floor_factor, self._stages = floor_factor, [_ROUGH, _FINE]
            if broad:
                self._start()
        for stage in self._stages:
            sample = self.stars.sample(stage.n_stars)
            for _ in range(stage.n_iterations):
                in_range = self._share_in_range(sample)
                for repeat in range(min(round(in_range.mean() ** -2), _MOST_REPEATS)):
                    if repeat > 0:
                        in_range = self._share_in_range(sample)
                    self._em_step(sample, in_field[sample], in_range)
        self._stages = [_FINE]
        in_range = self._share_in_range(np.arange(len(in_field)))
        self._mean_in_range = in_range[self._star_of_level].mean()
        in_range = np.minimum(in_range * self._overfitting(in_field.sum()), 1)
        density = self._local_density(in_field) / in_range + self._outliers
        return density * self._error_ratio(in_field)

    def _overfitting(self, n_field: float) -> float:
        """Return the factor by which f within fitted cuts is too high at the stars of the fit.

        Fitting k parameters to n stars raises the log density of each by k / n (Akaike 1974). Here
        k counts the cuts and one Gaussian. Without this, a field that is confined to the range of
        a list of members would live on a handful of them.
        """
        d = self.stars.ndim
        n_parameters = 2 * d + d + d * (d + 1) / 2
        return float(np.exp(n_parameters / max(n_field, 1)))

    def _error_ratio(self, in_field: Floats) -> Floats:
        """Return for each star how much commoner its errors are in the field than in the table.

        That differs from 1 where clusters hold many of the bright stars, or of the faint ones.
        """
        bins = self.stars.error_bin
        in_table = np.bincount(bins, minlength=N_ERROR_BINS) / len(bins)
        return error_factors(bins, in_field, in_table)[bins]

    def mean_density(self, value: Floats, errors: Floats) -> float:
        """Return f, averaged over all stars, at one value, (3,), with a covariance, (6,)."""
        (densities,) = self._gaussian_densities(value[None], errors[None])
        density = densities @ self.weights.mean(axis=0)
        density /= self._mean_in_range
        return float(density + self._outlier_density(value))

    def _start(self) -> None:
        """Forget any fit, and give all Gaussians their initial shapes and equal weights."""
        wanted = len(self.points) // _STARS_PER_GAUSSIAN
        n_gaussians = int(np.clip(wanted, _FEWEST_GAUSSIANS, _MOST_GAUSSIANS))
        self.means, self.spreads = self._initial_gaussians(n_gaussians)
        self.weights: Floats = np.full((self._n_classes, len(self.means)), 1 / len(self.means))

    def _initial_gaussians(self, n_gaussians: int) -> tuple[Floats, Floats]:
        """Return the means and spreads of slices in parallax, each cut into shells in motion."""
        values = self.stars.values[self.stars.sample(_FINE.n_stars)]
        n_slices = {1: n_gaussians, 2: 1, 3: int(np.sqrt(n_gaussians))}[self.stars.ndim]
        # The outer shells hold fewer stars, so as to follow the long tails of the motions.
        shell_edges = 1 - np.linspace(1, 0, n_gaussians // n_slices + 1)[1:-1] ** 1.5
        by_parallax = values[np.argsort(values[:, PARALLAX], kind="stable")]
        groups = []
        for part in np.array_split(by_parallax, n_slices):
            motions = part[:, MOTION]
            speed = np.linalg.norm(motions - np.median(motions, axis=0), axis=1)
            groups += np.split(part[stable_order(speed)], (shell_edges * len(part)).astype(int))
        groups = [group for group in groups if len(group)]

        means = np.array([group.mean(axis=0) for group in groups])
        covariances = np.array([np.cov(group.T, ddof=0) for group in groups])
        spreads = self._widen_to_floor(means, covariances)
        quasar_mean = _QUASAR_MEAN * self.stars.is_measured
        quasar_spread = np.diag(_QUASAR_SPREAD**2 * self.stars.is_measured)
        return np.vstack([means, quasar_mean]), np.concatenate([spreads, [quasar_spread]])

    def _widen_to_floor(self, means: Floats, spreads: Floats) -> Floats:
        """Widen each Gaussian along any axis in which it is narrower than a field can be."""
        floor = least_spreads(means, self.stars.has_parallax)  # (n_gaussians, 3)
        floor[:, MOTION] *= self._floor_factor

        # In units of the floor, no eigenvalue may be less than 1.
        unit = floor[:, :, None] * floor[:, None, :]
        variances, axes = np.linalg.eigh(spreads / unit)
        widened = (axes * np.maximum(variances, 1)[:, None]) @ axes.transpose(0, 2, 1) * unit
        return widened * np.outer(self.stars.is_measured, self.stars.is_measured)

    def _outlier_density(self, values: Floats) -> Floats:
        """Return the outliers' term of f at some values, shape (..., 3).

        It is a Cauchy distribution in d dimensions: proportional to (1 + z^2)^(-(d + 1) / 2).
        """
        ndim, is_measured = self.stars.ndim, self.stars.is_measured
        scale = self._outlier_scale[is_measured]
        z2 = np.sum(((values - self._median)[..., is_measured] / scale) ** 2, axis=-1)
        peak = math.gamma((ndim + 1) / 2) * math.sqrt(2**ndim / math.pi) / scale.prod()
        share = min(_N_OUTLIERS / len(self.points), _MOST_OUTLIERS)
        return peak * (1 + z2) ** (-(ndim + 1) / 2) * share

    def _gaussian_densities(self, values: Floats, errors: Floats) -> Floats:
        """Return N(t | mean_k, spread_k + E) for n stars, shape (n, n_gaussians)."""
        densities = np.empty((len(values), len(self.means)), dtype=np.float32)
        means, spreads = self.means.T.copy(), as_rows(self.spreads).T.copy()
        map_ranges(gaussian_densities, len(values), values, errors, means, spreads, densities)
        return densities

    def _share_in_range(self, stars: Ints) -> Floats:
        """Return P for some stars: the chance that one with their errors passes the cuts."""
        is_measured, typical = self.stars.is_measured, self._star_of_level
        # One covariance for each level of error and each Gaussian.
        covariances = as_matrices(self.stars.errors[typical])[:, None] + self.spreads
        covariances = covariances[..., is_measured, :][..., is_measured]
        within = _share_in_box(self.means[:, is_measured], covariances, self._lowest, self._highest)
        by_level = np.sum(within * self.weights[self.classes[typical]], axis=1)
        return np.maximum(by_level, 1e-6)[self._level_of_star[stars]]

    def _draw(self, stars: Ints) -> Floats:
        """Return a value from the model for each of some stars, with its errors, shape (n, 3)."""
        cumulative = self.weights.cumsum(axis=1)[self.classes[stars], :-1]
        gaussian = np.sum(self._rng.random((len(stars), 1)) > cumulative, axis=1)
        # Take the symmetric square roots. The axes alone are arbitrary where two are equally long.
        variances, axes = np.linalg.eigh(self.spreads)
        square_roots = (axes * np.sqrt(np.maximum(variances, 0))[:, None]) @ axes.transpose(0, 2, 1)
        intrinsic, noise = self._rng.normal(size=(2, len(stars), 3))
        offsets = np.einsum("nij,nj->ni", square_roots[gaussian], intrinsic)
        noise *= np.sqrt(self.stars.variances[stars]) * self.stars.is_measured
        return self.means[gaussian] + offsets + noise

    def _em_step(self, sample: Ints, in_field: Floats, in_range: Floats) -> None:
        """Take one step of expectation-maximisation on some stars, and on those cut away."""
        n_in_table = len(sample)
        values = self.stars.values[sample]
        outliers = self._outliers[sample] * in_range  # the Gaussians are not divided by P here

        # Each star stands for 1 / P before the cuts. Draw one like it, and keep that if it is cut.
        in_range = np.maximum(in_range, 1 / _MOST_BEFORE_CUTS)
        if in_range.mean() < 1 - _NEGLIGIBLE_CUT:
            drawn = self._draw(sample)
            given = self.stars.as_given(drawn, sample)
            is_cut = np.any((given < self._lowest) | (given > self._highest), axis=1)
            values = np.vstack([values, drawn[is_cut]])
            outliers = np.append(outliers, np.full(is_cut.sum(), 1e-30))
            sample = np.append(sample, sample[is_cut])
            # Each cut has a star on it by construction. Those are no sign of any stars beyond it,
            # and would draw the Gaussians ever farther out.
            trust = max(1 - 2 * self.stars.ndim / (in_field.sum() + 1e-9), 0)
            in_field = np.append(in_field, (trust * in_field / in_range)[is_cut])

        # E step: each Gaussian's share of each star, shape (n, n_gaussians).
        errors, classes = self.stars.errors[sample], self.classes[sample]
        responsibilities = self._gaussian_densities(values, errors) * self.weights[classes]
        responsibilities *= (in_field / (responsibilities.sum(axis=1) + outliers))[:, None]
        self._m_step(values, errors, classes, responsibilities, n_in_table)

    def _m_step(
        self,
        values: Floats,
        errors: Floats,
        classes: Ints,
        responsibilities: Floats,
        n_in_table: int,
    ) -> None:
        """Update the weights, means and spreads, by the M step of extreme deconvolution.

        With V the spread, and g and G the means over a Gaussian's stars of the two gradients of
        `gaussian_gradients`, the mean moves by d = V g and the spread by V G V - d d^T. Of the
        stars, `n_in_table` were observed and the rest were drawn.
        """
        n_classes, n_gaussians = self.weights.shape
        counts = np.eye(n_classes)[:, classes] @ responsibilities  # (n_classes, n_gaussians)
        totals = counts.sum(axis=0) + 1

        # A Dirichlet prior gives each class a star for each Gaussian, shared out as in all classes.
        counts = counts + n_gaussians * totals / totals.sum()
        quasars = counts[:, -1]  # a view
        quasars *= min(1, self._most_quasars * n_in_table / quasars.sum())
        self.weights = counts / counts.sum(axis=1, keepdims=True)

        by_mean, by_spread = np.zeros((n_gaussians, 3)), np.zeros((n_gaussians, 6))
        gaussian_gradients(
            values, errors, self.means, as_rows(self.spreads), responsibilities, by_mean, by_spread
        )
        free = slice(0, -1)  # all but the quasars
        mean_gradient = by_mean[free] / totals[free, None]
        spread_gradient = as_matrices(by_spread[free] / totals[free, None])
        spreads = self.spreads[free]
        shift = np.einsum("kij,kj->ki", spreads, mean_gradient)
        change = spreads @ spread_gradient @ spreads - shift[:, :, None] * shift[:, None]
        self.means[free] += shift
        self.spreads[free] = self._widen_to_floor(self.means[free], spreads + change)

    def _local_density(self, in_field: Floats) -> Floats:
        """Return the sum of the Gaussians at each star, weighted as they are around it.

        The weights of a star's class are multiplied by a smooth map for each Gaussian. The maps
        come from two steps of iterative proportional fitting: each is multiplied by the ratio of
        the stars that its Gaussian has there to those that it is expected to have.
        """
        densities = self._gaussian_densities(self.stars.values, self.stars.errors)
        n_stars, n_gaussians = densities.shape
        if n_stars < _STARS_PER_PLACE:
            return np.einsum("nk,nk->n", densities, self.weights[self.classes])

        # A Gaussian kernel of sigma pixels averages over 4 pi sigma^2 of them.
        sigma = 2
        kernel_pixels = 4 * np.pi * sigma**2
        low, high = bounds(self.points)
        pixel = np.sqrt(np.prod(high - low) * _STARS_PER_PLACE / (kernel_pixels * n_stars))
        grid = Grid.covering(low, high, pixel, margin=0)

        def stars_around(counts: Floats) -> Floats:
            """Smooth counts of the shape (n_pixels, n_gaussians), and add the prior's stars."""
            smoothed = [smooth(image.reshape(grid.shape), sigma).ravel() for image in counts.T]
            return kernel_pixels * np.transpose(smoothed) + _PRIOR_STARS

        factors = np.ones((math.prod(grid.shape), n_gaussians))
        weights = LocalWeights(self.weights, factors, self.classes, grid.index(self.points))
        for _ in range(2):
            observed, expected = np.zeros((2, *factors.shape))
            count_in_pixels(densities, weights, in_field, observed, expected)
            factors *= stars_around(observed) / stars_around(expected)
        density = np.empty(n_stars)
        weighted_means(densities, weights, density)
        return density


def _share_in_box(means: Floats, covariances: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Return the share of Gaussians, shapes (..., d) and (..., d, d), that lies within a box.

    The box cuts one axis at a time. What passes is replaced by the Gaussian of the same mean and
    covariance, which is exact if the axes are independent, and close otherwise.
    """
    share = np.ones(covariances.shape[:-2])
    for axis, (low, high) in enumerate(zip(lowest, highest, strict=True)):
        sigma = np.sqrt(covariances[..., axis, axis])
        a, b = (low - means[..., axis]) / sigma, (high - means[..., axis]) / sigma
        passing = ndtr(b) - ndtr(a)
        share *= passing

        # The mean of a unit Gaussian that is cut to (a, b), and the variance that it loses.
        at_a, at_b = np.exp(-np.square([a, b]) / 2) / (np.sqrt(2 * np.pi) * (passing + 1e-12))
        shift = at_a - at_b
        lost_variance = np.clip(b * at_b - a * at_a + shift**2, 0, 1)

        # The other axes follow by their regression on this one.
        slopes = covariances[..., axis] / sigma[..., None]
        means = means + slopes * shift[..., None]
        outer = slopes[..., :, None] * slopes[..., None, :]
        covariances = covariances - outer * lost_variance[..., None, None]
    return share
