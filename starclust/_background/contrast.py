"""Compare discs of every size with the annuli around them.

This needs no background level, so it can come first. It shows where the clusters are, and how much
more than Poisson the rest of the field scatters.
"""

from dataclasses import dataclass

import numpy as np

from starclust._background.tails import contrast_root
from starclust._base import Bools, Floats
from starclust._geometry.grid import ball_size, block_sum
from starclust._geometry.windows import WindowSums, ball

#: Disc radii in the pixels of each level of a pyramid: two to the octave.
_RADII = (2.1, 2.9)
#: The outer radius of an annulus over that of its disc. Derived: it then has four times the area,
#: and adds only a quarter to the variance.
ANNULUS = 2.2
#: The largest disc has this radius, as a share of the map's side, and so covers the map.
_LARGEST_DISC = 0.55
#: A disc is compared if it has half a pixel observed, and its annulus a tenth of that area. It is
#: whole if 80% of both is observed. Chosen by judgement.
_LEAST_DISC, _LEAST_ANNULUS, _WHOLE = 0.5, 0.1, 0.8
#: Scatter is measured where discs hold this many stars, and the field this many discs. Chosen by
#: judgement: with fewer, neither the Gaussian form nor the variance can be trusted.
_FEWEST_STARS = 4
_FEWEST_DISCS = 15
#: The excess scatter fades in between these significances. A switch would let a few stars decide
#: how the whole field is judged. Chosen by judgement, so that even fields seldom have any.
_PATCHY_SIGMAS = (2.5, 4.5)
#: In an even field the variance of sigma is up to this much above 1, as counts are whole numbers.
_DISCRETENESS = 0.05
#: Overlapping discs measure a variance as well as this many times the separate discs that would
#: fill the field. This and the last are estimates.
_OVERLAP = 2.5
#: Scatter beyond this fraction is taken to be made by clusters: dust can only hide stars, so it
#: makes deep holes but no towering peaks. Chosen by judgement.
_LARGEST_SCATTER = 0.35
#: Huber's estimate limits values to this many sigma, and takes so many steps. Chosen by judgement.
_CLIP, _HUBER_STEPS = 2.5, 4
#: Derived for a unit Gaussian: the median of its square, and its variance once it is so limited.
_MEDIAN_SQUARE, _CLIPPED_VARIANCE = 0.455, 0.9776
#: The windows in the dust are measured at this quantile, which is so many sigma of a Gaussian.
_UPPER_QUANTILE, _UPPER_SIGMAS = 0.95, 1.645


@dataclass(frozen=True)
class Contrast:
    """Discs of one `radius`, in pixels, centred on blocks of `factor` pixels.

    Attributes
    ----------
    counts, expected
        The stars in each disc, and those that the model has there. Like all that follow, they are
        maps of the blocks.
    sigma
        The Poisson significance of each disc against its annulus.
    weight
        mu (1 - q), where mu is `expected` and q the disc's share of what is expected in disc and
        annulus. A fractional variance v of the density gives `sigma` the variance 1 + v weight.
    is_whole
        Whether a disc and its annulus are mostly observed.
    """

    radius: float
    factor: int
    counts: Floats
    expected: Floats
    sigma: Floats
    weight: Floats
    is_whole: Bools

    @property
    def shows_scatter(self) -> Bools:
        """The discs that the scatter is measured in."""
        return self.is_whole & (self.weight > _FEWEST_STARS)


@dataclass(frozen=True)
class Scatter:
    """The fractional variance of the field's density, beyond Poisson, in discs of given radii."""

    radii: tuple[float, ...] = ()
    variances: tuple[float, ...] = ()

    def __call__(self, radius: float | Floats) -> Floats:
        """Interpolate to any radius, holding the values at the ends."""
        if not self.radii:
            return np.zeros(np.shape(radius))
        return np.interp(np.log(np.maximum(radius, 1e-300)), np.log(self.radii), self.variances)

    def extrapolated(self) -> "Scatter":
        """Return the scatter continued beyond its last radius, with a variance as 1 / radius.

        That is cautious: the mean of independent patches has a variance as 1 / radius^2.
        """
        if not self.radii:
            return self
        steps = 2.0 ** np.arange(1, 6)
        return Scatter(
            radii=(*self.radii, *(self.radii[-1] * steps)),
            variances=(*self.variances, *(self.variances[-1] / steps)),
        )


def contrasts(counts: Floats, expected: Floats, area: Floats) -> list[Contrast]:
    """Return the contrast maps for radii from two pixels to half the size of the field.

    The arguments are maps of the stars, of those in a model, and of the share that is observed.
    """
    found = []
    largest = _LARGEST_DISC * max(counts.shape)

    # Try the same radii on maps whose blocks double in size.
    factor = 1
    while factor * _RADII[0] < largest:
        maps = np.array([counts, expected, area], dtype=np.float32)
        sums = WindowSums(maps, int(ANNULUS * _RADII[-1]))
        radii = [radius for radius in _RADII if radius * factor < largest]
        found += [_contrast(sums, area > 0, radius, factor) for radius in radii]
        counts, expected, area = (block_sum(image, 2) for image in (counts, expected, area))
        factor *= 2
    return found


def _contrast(sums: WindowSums, is_observed: Bools, radius: float, factor: int) -> Contrast:
    """Compare the discs of one `radius`, in blocks of `factor` pixels, with their annuli."""
    ndim = is_observed.ndim
    disc, annulus = ball(radius, ndim), ball(ANNULUS * radius, ndim, inner=radius)
    counts, expected, area = np.maximum(sums(disc), 0, dtype=float)
    outer_counts, outer_expected, outer_area = np.maximum(sums(annulus), 0, dtype=float)

    share = expected / np.maximum(expected + outer_expected, 1e-9)  # q
    is_usable = is_observed & (area > _LEAST_DISC) & (outer_area > _LEAST_ANNULUS * area)
    sigma = np.where(is_usable, contrast_root(counts.round(), outer_counts.round(), share), 0)

    per_block = _WHOLE * factor**ndim  # the least observed area, in pixels
    is_whole = (area > per_block * disc.sum()) & (outer_area > per_block * annulus.sum())
    weight = expected * (1 - share)
    return Contrast(radius * factor, factor, counts, expected, sigma, weight, is_usable & is_whole)


def measure_scatter(maps: list[Contrast]) -> Scatter:
    """Return the scatter by radius; none unless it is significant at one of them.

    At each radius it is v = (var(sigma) - 1) / mean(weight).
    """
    radii: list[float] = []
    variances: list[float] = []
    significance = 0.0
    for contrast in maps:
        used = contrast.shows_scatter
        n_discs = used.sum() / ball_size(contrast.radius / contrast.factor, used.ndim)
        if n_discs < _FEWEST_DISCS:
            continue

        # The variance of n Gaussian values has the standard error sqrt(2 / n).
        excess = _robust_variance(contrast.sigma[used]) - 1
        error = np.sqrt(2 / (_OVERLAP * n_discs))
        significance = max(significance, (excess - _DISCRETENESS) / error)

        variance = max(excess, 0) / np.mean(contrast.weight[used])
        radii.append(contrast.radius)
        variances.append(float(min(variance, _LARGEST_SCATTER**2)))

    strength = float(np.interp(significance, _PATCHY_SIGMAS, [0, 1]))
    if strength == 0:
        return Scatter()
    return Scatter(tuple(radii), tuple(strength * v for v in variances))


def window_variance(maps: list[Contrast], scatter: Scatter) -> float:
    """Return the fractional variance of the windows in the dust; infinite in an even field.

    Windows are the clearest places, so only the upper tail of counts / expected is used. With its
    95th percentile R, the variance of a Gaussian with that tail, less the Poisson part, is

        v = ((R - 1) / 1.645)^2 - 1 / mean(expected).

    The discs have the radius of the greatest `scatter`, which is that of the patches.
    """
    if not scatter.radii:
        return np.inf
    radius = scatter.radii[int(np.argmax(scatter.variances))]
    discs = next(contrast for contrast in maps if contrast.radius == radius)
    counts, expected = discs.counts[discs.shows_scatter], discs.expected[discs.shows_scatter]
    upper = np.quantile(counts / expected, _UPPER_QUANTILE)
    variance = (max(upper - 1, 0) / _UPPER_SIGMAS) ** 2 - 1 / expected.mean()
    # Clusters may raise the model above most of the field, which does not make the field even.
    return float(max(variance, max(scatter.variances)))


def _robust_variance(values: Floats) -> float:
    """Return Huber's estimate of the variance, in which clusters count only as mild outliers."""
    squares = (values - np.median(values)) ** 2
    variance = float(np.median(squares)) / _MEDIAN_SQUARE
    for _ in range(_HUBER_STEPS):
        variance = float(np.minimum(squares, _CLIP**2 * variance).mean()) / _CLIPPED_VARIANCE
    return variance
