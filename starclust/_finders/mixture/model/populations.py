"""The motions and parallaxes of field stars, as a sum of Gaussians.

Each Gaussian is widened by each star's own errors ("extreme deconvolution"; Bovy, Hogg & Roweis
2011). Their weights depend on the size of a star's errors, since faint stars lie farther away, and
change slowly across the sky.

Tables are often cut to a range of parallax or motion. The Gaussians describe the stars before such
a cut: those that it would have removed are drawn from the model and fitted with the others
(Melchior & Goulding 2018). The range is that of the values, so an uncut table is no special case.
"""

import numpy as np
from scipy.special import ndtr

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.kernels import gaussian_densities, gaussian_scores
from starclust._finders.mixture.model.measurements import (
    AU_PER_YEAR,
    Measurements,
    as_matrices,
    as_rows,
)
from starclust._geometry.grid import Grid, smooth
from starclust._parallel.threads import map_ranges

#: There is a Gaussian for so many stars, within these limits.
_STARS_PER_GAUSSIAN, _GAUSSIANS = 200, (4, 24)
#: Stars are classed by their errors, with at least so many in each of at most so many classes.
_STARS_PER_CLASS, _MOST_CLASSES = 300, 8
#: The steps of the first fit, as the number of stars used and of iterations. Later fits repeat the
#: last.
_SCHEDULE = (2500, 25), (12_000, 6)
#: No population of the Galaxy is colder than this, in km/s, or confined to less than this share of
#: its distance. So the field cannot mimic a nearby cluster, even one that fills the frame.
_COLDEST, _THINNEST = 5.0, 0.15
#: Farther populations are hotter: from the outer disc (20 km/s at 15 kpc) to the halo (100 km/s at
#: 80 kpc), none spreads less in proper motion than those limits give at this parallax, in mas.
_FARTHEST = 0.25
#: Without parallaxes, distances are guessed from a transverse speed of this many km/s.
_TYPICAL_SPEED = 40.0
#: Quasars stand still, at Gaia's zero point of parallax and within its systematic errors.
_QUASARS, _QUASAR_SPREAD = (0.0, 0.0, -0.02), 0.03
#: The weights at a place are averaged over about so many stars around it.
_STARS_PER_PLACE = 4000
#: A cut that removes less than this share of the stars is not worth filling in.
_NEGLIGIBLE_CUT = 0.005
_MOST_REPEATS = 3
#: So many stars are taken to belong to a broad tail, which keeps the density of outliers sensible.
_STRAYS = 10


def nearness(motion: Floats, parallax: Floats, has_parallax: bool) -> Floats:
    """Return the parallax in mas that sets the scale of motions, guessing it if there is none."""
    guess = np.linalg.norm(motion, axis=-1) * AU_PER_YEAR / _TYPICAL_SPEED
    return np.maximum(parallax, 0) if has_parallax else guess


class Populations:
    """The field's distribution of astrometry. The last Gaussian is that of the quasars."""

    def __init__(self, stars: Measurements, points: Floats) -> None:
        self.stars, self.points = stars, points
        n = len(points)
        n_classes = int(np.clip(n // _STARS_PER_CLASS, 1, _MOST_CLASSES))
        self.classes = (stars.faintness * n_classes).astype(np.intp)
        # Stars of nearly equal errors, in steps finer than the classes, and one of each step.
        steps = (stars.faintness * n_classes * 8).astype(np.intp)
        _, self._typical, self._levels = np.unique(steps, return_index=True, return_inverse=True)
        self._rng = np.random.default_rng(0)
        self.means, self.spreads = self._start(int(np.clip(n // _STARS_PER_GAUSSIAN, *_GAUSSIANS)))
        self.weights = np.full((n_classes, len(self.means)), 1 / len(self.means))
        self._middle = np.median(stars.values, axis=0)
        self._width = np.quantile(np.abs(stars.values - self._middle), 0.9, axis=0) + 0.1
        self._tail = self._strays(stars.values) * min(_STRAYS / n, 0.1)
        self._schedule = list(_SCHEDULE)
        given = stars.as_given(stars.values, slice(None))
        self._range = given.min(axis=0), given.max(axis=0)

    def _start(self, count: int) -> tuple[Floats, Floats]:
        """Return Gaussians for slices in parallax, each cut into shells about its median."""
        values = self.stars.values[self._sample(_SCHEDULE[-1][0])]
        n_slices = int(np.sqrt(count)) if self.stars.ndim == 3 else 1
        groups = []
        for part in np.array_split(values[np.argsort(values[:, 2], kind="stable")], n_slices):
            speed = np.linalg.norm(part[:, :2] - np.median(part[:, :2], axis=0), axis=1)
            shells = 1 - np.linspace(1, 0, count // n_slices + 1)[1:-1] ** 1.5
            groups += np.split(part[np.argsort(speed)], (shells * len(part)).astype(int))
        groups = [group for group in groups if len(group)]
        means = np.array([group.mean(axis=0) for group in groups])
        spreads = self._no_colder(means, np.array([np.cov(g.T, ddof=0) for g in groups]))
        used = np.arange(3) < self.stars.ndim
        quasars = np.diag(_QUASAR_SPREAD**2 * used)
        return np.vstack([means, _QUASARS * used]), np.concatenate([spreads, [quasars]])

    def _sample(self, n: int) -> Ints:
        return np.unique(np.linspace(0, len(self.points) - 1, n).astype(np.intp))

    def _no_colder(self, means: Floats, spreads: Floats) -> Floats:
        """Widen each Gaussian along any axis in which it is narrower than a field can be."""
        has_parallax = self.stars.ndim == 3
        near = np.hypot(nearness(means[:, :2], means[:, 2], has_parallax), _FARTHEST)
        least = near[:, None] * [_COLDEST / AU_PER_YEAR, _COLDEST / AU_PER_YEAR, _THINNEST]
        scale = least[:, :, None] * least[:, None, :]
        variances, axes = np.linalg.eigh(spreads / scale)
        spreads = (axes * np.maximum(variances, 1)[:, None]) @ axes.transpose(0, 2, 1) * scale
        spreads[:, self.stars.ndim :] = spreads[:, :, self.stars.ndim :] = 0
        return spreads

    def _strays(self, values: Floats) -> Floats:
        """Return a Cauchy density, in the units of `gaussian_densities`."""
        ndim, width = self.stars.ndim, self._width[: self.stars.ndim]
        squares = np.sum(((values - self._middle)[..., :ndim] / width) ** 2, axis=-1)
        peak = 1.0 if ndim == 2 else np.sqrt(8 / np.pi)
        return peak / width.prod() * (1 + squares) ** (-(ndim + 1) / 2)

    def _densities(self, values: Floats, errors: Floats) -> Floats:
        out = np.empty((len(values), len(self.means)), dtype=np.float32)
        spreads = as_rows(self.spreads)
        map_ranges(gaussian_densities, len(values), values, errors, self.means, spreads, out)
        return out

    def fit(self, weights: Floats) -> Floats:
        """Fit stars of these weights, and return the density at each."""
        for n, iterations in self._schedule:
            sample = self._sample(n)
            for _ in range(iterations):
                # The more stars a cut has removed, the less a step gains.
                for _ in range(min(round(1 / self._in_range(sample).mean()), _MOST_REPEATS)):
                    self._step(sample, weights[sample])
        del self._schedule[:-1]
        return self._by_place(weights) / self._in_range(np.arange(len(weights))) + self._tail

    def _step(self, sample: Ints, weights: Floats) -> None:
        """Take one step of expectation-maximisation on some stars, and on those cut away."""
        values, tail = self.stars.values[sample], self._tail[sample]
        kept = self._in_range(sample)
        if kept.mean() < 1 - _NEGLIGIBLE_CUT:
            drawn = self._draw(sample)
            given = self.stars.as_given(drawn, sample)
            cut = np.any((given < self._range[0]) | (given > self._range[1]), axis=1)
            values = np.vstack([values, drawn[cut]])
            tail = np.append(tail, np.full(cut.sum(), 1e-30))
            sample = np.append(sample, sample[cut])
            weights = np.append(weights, (weights / kept)[cut])
        errors, classes = self.stars.errors[sample], self.classes[sample]
        shares = self._densities(values, errors) * self.weights[classes]
        shares *= (weights / (shares.sum(axis=1) + tail))[:, None]
        self._maximize(values, errors, shares, np.eye(len(self.weights))[:, classes] @ shares)

    def _in_range(self, stars: Ints) -> Floats:
        """Return the share of stars with the errors of these that would fall within the range."""
        ndim, like = self.stars.ndim, self._typical
        variances = (
            self.stars.errors[like, None, :ndim] + np.einsum("kii->ki", self.spreads)[:, :ndim]
        )
        low, high = (ndtr((end - self.means[:, :ndim]) / np.sqrt(variances)) for end in self._range)
        shares = np.sum((high - low).prod(axis=2) * self.weights[self.classes[like]], axis=1)
        return np.maximum(shares, 0.02)[self._levels[stars]]

    def _draw(self, stars: Ints) -> Floats:
        """Return a value from the model for each of some stars, measured with its errors."""
        limits = self.weights.cumsum(axis=1)[self.classes[stars], :-1]
        chosen = np.sum(self._rng.random((len(stars), 1)) > limits, axis=1)
        variances, axes = np.linalg.eigh(self.spreads)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        true, noise = self._rng.normal(size=(2, len(stars), 3))
        noise *= np.sqrt(self.stars.errors[stars, :3]) * (np.arange(3) < self.stars.ndim)
        return self.means[chosen] + np.einsum("nij,nj->ni", roots[chosen], true) + noise

    def _maximize(self, values: Floats, errors: Floats, shares: Floats, counts: Floats) -> None:
        """Take the maximisation step, given the stars that each Gaussian has in each class."""
        total = counts.sum(axis=0) + 1
        counts = counts + len(total) * total / total.sum()  # a star for each, in every class
        self.weights = counts / counts.sum(axis=1, keepdims=True)
        scores = np.zeros((len(total), 9))
        gaussian_scores(values, errors, self.means, as_rows(self.spreads), shares, scores)
        scores, spreads = (scores / total[:, None])[:-1], self.spreads[:-1]
        shift = np.einsum("kij,kj->ki", spreads, scores[:, :3])
        change = spreads @ as_matrices(scores[:, 3:]) @ spreads - shift[:, :, None] * shift[:, None]
        self.means[:-1] += shift
        self.spreads[:-1] = self._no_colder(self.means[:-1], spreads + change)

    def _by_place(self, weights: Floats) -> Floats:
        """Return the density at each star, with the Gaussians weighted as they are around it."""
        densities = self._densities(self.stars.values, self.stars.errors)
        usual: Floats = self.weights.astype(np.float32)[self.classes]
        if len(weights) < _STARS_PER_PLACE:
            return np.einsum("nk,nk->n", densities, usual).astype(float)
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        # A Gaussian of two pixels averages over 16 pi of them.
        pixel = np.sqrt(np.prod(high - low) * _STARS_PER_PLACE / (16 * np.pi * len(weights)))
        grid = Grid.covering(low, high, pixel, margin=0)
        pixels = grid.index(self.points)
        local: Floats = usual
        order = np.argsort(pixels, kind="stable")
        occupied, first = np.unique(pixels[order], return_index=True)

        def around(shares: Floats) -> Floats:
            shares *= (weights / np.maximum(shares.sum(axis=1), 1e-30)).astype(np.float32)[:, None]
            maps = np.zeros((shares.shape[1], np.prod(grid.shape)), dtype=np.float32)
            maps[:, occupied] = np.add.reduceat(shares[order], first).T
            # Ten stars keep the weight of a rare population from following its noise.
            return np.array(
                [16 * np.pi * smooth(m.reshape(grid.shape), 2).ravel() + 10 for m in maps]
            ).T

        factors: Floats = np.ones(1, dtype=np.float32)
        for _ in range(2):
            factors = factors * (around(densities * local) / around(local.copy())).astype(
                np.float32
            )
            local = usual * factors[pixels]
        return np.einsum("nk,nk->n", densities, local).astype(float) / local.sum(axis=1)

    def overall(self, value: Floats, errors: Floats) -> float:
        """Return the density of all field stars at a value with some errors."""
        density = self._densities(value[None], errors[None])[0] @ self.weights.mean(axis=0)
        density /= self._in_range(self._typical).mean()
        return float(density + self._strays(value) * min(_STRAYS / len(self.points), 0.1))
