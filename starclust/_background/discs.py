"""Test whether one disc is higher than its surroundings, and whether it is so on every side."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from starclust._background.contrast import ANNULUS, Scatter
from starclust._background.tails import contrast_root, deviance_root
from starclust._base import Bools, Floats
from starclust._geometry.windows import offsets

#: Patches are taken to be log-normal up to this contrast c. Dust makes no peaks that tower higher,
#: so beyond it ln c is replaced by its tangent. Derived: the tangent at e is simply c / e.
TOWERING = np.e
#: A disc that is masked for exceeding all windows in the dust is then almost sure to be reported.
#: So its sigma^2 is reduced by a Bonferroni correction for 6 trials: 3 for the radii at which a
#: window shows, times 2 to go from the masks' false-alarm rate of 0.1 to the search's 0.05.
_WINDOW_PENALTY = 2 * np.log(6)
#: A side of an annulus is a sector this far to either side of its direction, so that sides overlap.
_HALF_SECTOR = np.pi / 8
#: Dense sides farther apart than this cannot be one neighbouring cluster. Chosen by judgement.
_WIDEST_NEIGHBOR = np.radians(120)


@dataclass(frozen=True)
class Surroundings:
    """The pixels around a point. All but `offsets` have the shape (n_pixels,).

    Attributes
    ----------
    offsets, distance
        From the point to each pixel, along the map's axes (n_pixels, ndim), and the length of that.
    counts, expected
        The stars, and those of the smooth model.
    exposure, area
        The share of the stars that could be counted, and of the area that was observed.
    is_free, on_rim
        Whether a pixel is not masked yet, and whether it is at the edge of the field.
    """

    offsets: Floats
    distance: Floats
    counts: Floats
    expected: Floats
    exposure: Floats
    area: Floats
    is_free: Bools
    on_rim: Bools


@dataclass(frozen=True)
class Patchiness:
    """What a disc must exceed besides Poisson noise; by default nothing.

    `scatter` is the fractional variance of discs against their annuli, and `of_windows` that of the
    densest discs against the model, as `contrast.window_variance` gives it.
    """

    scatter: Scatter = field(default_factory=Scatter)
    of_windows: float = np.inf


@dataclass(frozen=True)
class Comparison:
    """Discs about one point against their annuli; each array has the shape (n_radii,).

    Attributes
    ----------
    inner, outer
        Counts over expected counts, in each disc and in its annulus.
    poisson_sigma, sigma
        The significance of the disc without and with the field's patchiness.
    """

    inner: Floats
    outer: Floats
    poisson_sigma: Floats
    sigma: Floats


def compare(near: Surroundings, radii: float | Floats, patchiness: Patchiness) -> Comparison:
    """Compare the free part of discs of some `radii` with that of their annuli.

    In a patchy field a disc can stand out in two ways, and the greater significance counts. It may
    rise above its annulus by more than the patches do, or above every window in the dust.
    """
    # Each row of weights is a disc, with a soft edge one pixel wide: (2 n_radii, n_pixels).
    weights = np.append(radii, ANNULUS * radii)[:, None] + 0.5 - near.distance
    weights.clip(0, 1, out=weights)
    counts, all_counts = np.split(weights @ (near.counts * near.is_free), 2)
    expected, all_expected = np.split(weights @ (near.expected * near.is_free), 2)
    outer_counts = np.maximum(all_counts - counts, 0)
    outer_expected = np.maximum(all_expected - expected, 1e-9)

    inner = counts / np.maximum(expected, 1e-9)
    outer = outer_counts / outer_expected
    poisson_sigma = contrast_root(counts, outer_counts, expected / (expected + outer_expected))

    sigma = _with_scatter(poisson_sigma, _height(inner, outer), patchiness.scatter(radii))
    if np.isfinite(patchiness.of_windows):
        # Dust only hides stars, so its windows have a short tail: their scatter is linear.
        above = _with_scatter(deviance_root(counts, expected), inner - 1, patchiness.of_windows)
        above = np.sqrt(np.maximum(above * np.abs(above) - _WINDOW_PENALTY, 0))
        sigma = np.maximum(sigma, np.minimum(above, poisson_sigma))
    return Comparison(inner, outer, poisson_sigma, sigma)


def _height(inner: Floats, outer: Floats) -> Floats:
    """Return the height of discs above their annuli, on the scale in which patches are Gaussian.

    That is ln(contrast), or contrast / e for a towering one. The arguments are as in `Comparison`.
    """
    # Dust around a disc predicts the dust within it only in part. So an annulus below the model,
    # with outer < 1, is replaced by the geometric mean of the two.
    reference = np.maximum(outer, np.sqrt(outer))
    contrast = np.maximum(inner / np.maximum(reference, 1e-9), 1)
    return np.where(contrast < TOWERING, np.log(contrast), contrast / TOWERING)


def _with_scatter(poisson_sigma: Floats, height: Floats, variance: float | Floats) -> Floats:
    """Return sigma, where 1 / sigma^2 = 1 / poisson_sigma^2 + variance / height^2."""
    return poisson_sigma / np.sqrt(1 + variance * poisson_sigma**2 / np.maximum(height**2, 1e-9))


def falls_off(near: Surroundings, ring: Bools, halfway: float) -> bool:
    """Whether the density around a peak falls off on all sides, or on all but one.

    `ring` marks the pixels to test, (n_pixels,). A sector of it is dense if its counts / expected
    exceed `halfway` by one sigma. Dense sectors on one side may be a neighbouring cluster, but on
    opposite sides they are a ridge or a step. Masked stars count too, or each mask on a ridge would
    make the next piece of it look isolated.
    """
    directions = _directions(near.offsets.shape[1])
    cosines = directions @ near.offsets[ring].T
    in_side = cosines > np.cos(_HALF_SECTOR) * near.distance[ring]  # (n_sides, n_ring_pixels)
    maps = np.column_stack([near.counts, near.expected, near.area])
    counts, expected, area = (in_side @ maps[ring]).T
    is_dense = counts - np.sqrt(counts) > halfway * expected

    # A side that is mostly unobserved is taken to be like its opposite.
    is_dense = np.where(area < area[::-1] / 2, is_dense[::-1], is_dense)
    dense = directions[is_dense]  # (n_dense, ndim)
    return bool(np.all(dense @ dense.T > np.cos(_WIDEST_NEIGHBOR) - 1e-9))


@cache
def _directions(ndim: int) -> Floats:
    """Return unit vectors about 25 degrees apart; the last is opposite the first, and so on."""
    steps = offsets(2, ndim).reshape(ndim, -1).T
    steps = steps[np.abs(steps).max(axis=1) == 2]  # the rim of a square, or cube, of 5 pixels
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)
