"""Give each peak a size and a shape, and join those that overlap.

A clump is an elliptical Gaussian, fitted to the excess by adaptive moments: the moments are
weighted by the Gaussian itself, again and again. Neighbours share the stars between them by their
responsibilities, as the components of a mixture do.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from starclust._base import Floats
from starclust._finders.multiscale.parents import knot_contrast
from starclust._finders.multiscale.peaks import Peak, height_lower_limit
from starclust._finders.multiscale.pyramid import Maps, Pyramid

# All of these were chosen by judgement.

#: A Gaussian is cut off at this many sigma, beyond which lie 0.2% of its stars.
CUTOFF_SIGMAS = 3.5
#: A neighbour is ignored where its density is under this share of a clump's own.
NEGLIGIBLE_SHARE = 0.01
#: Clumps are one if their centres are within this many (D) of their combined sigmas. Equal
#: Gaussians are then under 3.5 sigma apart, and their valley is over 40% as high as the peaks.
_OVERLAP = 2.5
#: A fit stays within these multiples of the width at which its peak is most significant, so that it
#: neither falls onto a few stars nor spreads over the surroundings.
_SIZE_LIMITS = (0.4, 1.3)
#: The prior that a clump is round weighs as much as data of this squared signal-to-noise ratio.
_ROUNDNESS_PRIOR = 10
#: A clump is fitted on maps with at least this many pixels to its sigma.
_PIXELS_PER_SIGMA = 3
#: A fit ends after this many steps, or when one changes it by under this share of its size.
_MOST_STEPS = 6
_TOLERANCE = 0.02


@dataclass(frozen=True)
class Clump:
    """A Gaussian of `excess` stars, and the `peaks` that it is made of.

    `center` has the shape (2,) and `covariance` (2, 2), in the units of the plane.
    """

    center: Floats
    covariance: Floats
    excess: float
    peaks: tuple[Peak, ...]

    @classmethod
    def of_peak(cls, peak: Peak) -> "Clump":
        """Return the round Gaussian that is as wide as a peak's smoothing, w.

        Smoothing doubles its variance, so N stars make a peak of the height N / (4 pi w^2).
        """
        excess = 4 * np.pi * peak.width**2 * (peak.height - peak.floor)
        return cls(peak.center, np.eye(2) * peak.width**2, excess, (peak,))

    @cached_property
    def size(self) -> float:
        """The sigma of a round Gaussian of the same area, det(covariance)^(1/4)."""
        (xx, xy), (_, yy) = self.covariance
        return float((xx * yy - xy**2) ** 0.25)

    @property
    def major_sigma(self) -> float:
        """The sigma along the long axis."""
        return np.sqrt(np.linalg.eigvalsh(self.covariance).max())

    @property
    def reach(self) -> Floats:
        """How far it extends along x and y before it is cut off."""
        return CUTOFF_SIGMAS * np.sqrt(np.diag(self.covariance))

    @property
    def height(self) -> float:
        """The excess density at the centre."""
        return self.excess / (2 * np.pi * self.size**2)

    @cached_property
    def sigma(self) -> float:
        """The significance of its peaks, added in quadrature."""
        return sum(peak.sigma**2 for peak in self.peaks) ** 0.5

    def chi2(self, x: Floats, y: Floats) -> Floats:
        """Return the squared Mahalanobis distances of points from the centre."""
        center_x, center_y = self.center
        return _chi2(x - center_x, y - center_y, self.covariance)

    def gaussian(self, x: Floats, y: Floats) -> Floats:
        """Return exp(-chi^2 / 2), which is 1 at the centre."""
        return np.exp(-self.chi2(x, y) / 2)

    def plummer(self, x: Floats, y: Floats) -> Floats:
        """Return the density of the Plummer profile with the same centre, height and excess.

        Neighbours divide the stars by this, since it has the wings that real clusters have and
        Gaussians lack.
        """
        return _plummer(self.height, self.chi2(x, y))


def _chi2(dx: Floats, dy: Floats, covariance: Floats) -> Floats:
    """Return d^T C^-1 d, for offsets that broadcast against covariances of shape (..., 2, 2)."""
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    return (yy * dx**2 + xx * dy**2 - 2 * xy * dx * dy) / (xx * yy - xy**2)


def _plummer(height: float | Floats, chi2: Floats) -> Floats:
    return height / (1 + chi2 / 2) ** 2


class ClumpMixture:
    """Clumps that share the stars of a field.

    Attributes
    ----------
    clumps : list of Clump
    centers, covariances, heights : ndarray
        Theirs, in the shapes (n_clumps, 2), (n_clumps, 2, 2) and (n_clumps,).
    """

    def __init__(self, clumps: list[Clump]) -> None:
        self.clumps = clumps
        self.centers = np.reshape([clump.center for clump in clumps], (-1, 2))
        self.covariances = np.reshape([clump.covariance for clump in clumps], (-1, 2, 2))
        self.heights = np.array([clump.height for clump in clumps])

    def neighbor_densities(self, k: int, maps: Maps) -> list[Floats]:
        """Return a map of the Plummer profile of each neighbour that matters to clump `k` there."""
        x, y = maps.centers
        low = np.array([x.min(), y.min()])
        high = np.array([x.max(), y.max()])

        # Compare each clump, where the maps come nearest to it, with clump k at their corners.
        dx, dy = (np.clip(self.centers, low, high) - self.centers).T
        highest = _plummer(self.heights, _chi2(dx, dy, self.covariances))
        own_lowest = self.clumps[k].plummer(*np.transpose([low, high])).min()
        matters = highest > NEGLIGIBLE_SHARE * own_lowest
        return [self.clumps[j].plummer(x, y) for j in np.flatnonzero(matters) if j != k]

    def separations(self, detail: float) -> Floats:
        """Return how many sigma apart each two clumps are, in the shape (n_clumps, n_clumps).

        That is sqrt(d^T (C_i + C_j)^-1 d), unless one of them is a knot in the other.
        """
        dx, dy = np.moveaxis(self.centers[:, None] - self.centers, 2, 0)

        # The size of a clump of n sigma is uncertain by about one part in n. Err on the wide side.
        widening = np.array([1 + 1 / clump.sigma for clump in self.clumps])
        covariances = self.covariances * widening[:, None, None] ** 2
        chi2 = _chi2(dx, dy, covariances[:, None] + covariances)

        # A far denser clump is a part of another only if it is that one's core. So where clump j
        # is a knot in clump i, their distance is measured in the sigmas of j alone.
        least_heights = np.array([height_lower_limit(c.height, c.sigma) for c in self.clumps])
        is_knot = least_heights > knot_contrast(detail) * self.heights[:, None]
        knot_chi2 = _chi2(dx, dy, covariances) * is_knot
        return np.sqrt(np.max([chi2, knot_chi2, knot_chi2.T], axis=0))


def fit(pyramid: Pyramid, clumps: list[Clump]) -> list[Clump]:
    """Fit the clumps to the stars, each against its neighbours as they were a step before."""
    size_limits = [np.multiply(_SIZE_LIMITS, clump.size) for clump in clumps]
    unsettled = list(range(len(clumps)))
    for _ in range(_MOST_STEPS):
        before = ClumpMixture(clumps)
        clumps = list(clumps)
        for k in unsettled:
            clumps[k] = _moments_step(pyramid, before, k, size_limits[k])
        unsettled = [k for k in unsettled if _change(before.clumps[k], clumps[k]) > _TOLERANCE]
        if not unsettled:
            break
    return clumps


def _change(before: Clump, after: Clump) -> float:
    """Return how far a clump has moved or its sigmas have changed, as a share of its size."""
    moved = np.linalg.norm(after.center - before.center) / after.size
    resized = np.abs(after.covariance - before.covariance).max() / (2 * after.size**2)
    return max(moved, resized)


def _moments_step(pyramid: Pyramid, mixture: ClumpMixture, k: int, size_limits: Floats) -> Clump:
    """Return clump `k` after one step of adaptive moments.

    The excess in each pixel is weighted by the clump's responsibility for it, and by its Gaussian.
    A Gaussian times itself has half of the stars and half of the covariance, so both are doubled.
    """
    clump = mixture.clumps[k]
    maps = pyramid.cutout(clump.center, clump.reach, clump.size / _PIXELS_PER_SIGMA)
    x, y = maps.centers

    own_density = clump.plummer(x, y)  # (n_rows, n_columns)
    total_density = sum(mixture.neighbor_densities(k, maps), own_density)
    weights = clump.gaussian(x, y) * own_density / total_density
    weighted_excess = weights * maps.excess
    total = weighted_excess.sum()
    if total <= 0:
        return clump

    center_x, center_y = clump.center
    shift, covariance = _moments(weighted_excess, x.ravel() - center_x, y.ravel() - center_y)
    squared_snr = total**2 / np.sum(weights**2 * maps.counts)

    # Noise can drive a variance to nothing. No step more than halves or doubles one, nor takes it
    # below half of a pixel squared.
    variances, axes = np.linalg.eigh(2 * covariance)
    minor, major = np.linalg.eigvalsh(clump.covariance)
    variances = np.clip(variances, max(minor, pyramid.pixel**2) / 2, 2 * major)

    # Shrink the shape of a faint clump towards a circle of the same area.
    round_variance = np.sqrt(variances.prod())
    variances += (round_variance - variances) * _ROUNDNESS_PRIOR / (_ROUNDNESS_PRIOR + squared_snr)

    # Keep the size within its limits, and move the centre by one sigma at most.
    size = variances.prod() ** 0.25
    variances *= (np.clip(size, *size_limits) / size) ** 2
    shift /= max(np.linalg.norm(shift) / clump.size, 1)

    return Clump(clump.center + shift, (axes * variances) @ axes.T, 2 * total, clump.peaks)


def _moments(image: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the mean (2,) and covariance (2, 2) of a map with columns at `x` and rows at `y`."""
    total = image.sum()
    by_column = image.sum(axis=0) / total
    by_row = image.sum(axis=1) / total
    mean = np.array([by_column @ x, by_row @ y])
    xx, yy = by_column @ x**2, by_row @ y**2
    xy = y @ image @ x / total
    return mean, np.array([[xx, xy], [xy, yy]]) - np.outer(mean, mean)


def join(clumps: list[Clump], detail: float) -> list[Clump]:
    """Join the closest two clumps, again and again, until none overlap at this `detail`."""
    while len(clumps) > 1:
        separations = ClumpMixture(clumps).separations(detail)
        np.fill_diagonal(separations, np.inf)
        i, j = divmod(int(separations.argmin()), len(clumps))
        if separations[i, j] >= _OVERLAP / np.sqrt(detail):
            break
        others = [clump for k, clump in enumerate(clumps) if k not in (i, j)]
        clumps = [_union(clumps[i], clumps[j]), *others]
    return clumps


def _union(first: Clump, second: Clump) -> Clump:
    """Return the Gaussian with the moments of the sum of two.

    If the second has the share f of the stars and lies at d from the first,

        C = (1 - f) C_1 + f C_2 + f (1 - f) d d^T.
    """
    excess = first.excess + second.excess
    share = second.excess / excess
    offset = second.center - first.center
    within = (1 - share) * first.covariance + share * second.covariance
    between = share * (1 - share) * np.outer(offset, offset)
    center = first.center + share * offset
    return Clump(center, within + between, excess, first.peaks + second.peaks)
