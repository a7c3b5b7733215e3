"""Test whether one disc is higher than its surroundings, and whether it is so on every side."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from starclust._background.contrast import ANNULUS, Scatter
from starclust._background.tails import contrast_root, deviance_root
from starclust._base import Bools, Floats
from starclust._geometry.windows import offsets

#: Patches are log-normal up to this contrast. Dust makes no peaks that tower higher, so beyond it
#: the logarithm goes on as its tangent. Derived: this is where the tangent passes through zero.
TOWERING = np.e
#: A disc that stands above all windows of the field is as good as detected once it is masked. So
#: it pays 2 ln 6 in sigma squared: for the three radii that a window shows at, and to bring the
#: chance from the masks' one field in ten to the search's one in twenty.
_WINDOW_HANDICAP = 2 * np.log(6)
#: A side of an annulus is a sector this far to either side of its direction, so that sides overlap.
_HALF_SECTOR = np.pi / 8
#: Dense sides that are farther apart than this are no neighbour. Chosen by judgement.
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
    rise above its annulus by more than the patches do, or above every window of the field.
    """
    # Each row of weights is a disc, with a soft edge one pixel wide: (2 n_radii, n_pixels).
    weights = np.append(radii, ANNULUS * radii)[:, None] + 0.5 - near.distance
    weights.clip(0, 1, out=weights)
    counts, all_counts = np.split(weights @ (near.counts * near.is_free), 2)
    expected, all_expected = np.split(weights @ (near.expected * near.is_free), 2)
    outer_counts = np.maximum(all_counts - counts, 0)
    outer_expected = np.maximum(all_expected - expected, 1e-9)
    inner, outer = counts / np.maximum(expected, 1e-9), outer_counts / outer_expected
    poisson_sigma = contrast_root(counts, outer_counts, expected / (expected + outer_expected))

    sigma = _with_scatter(poisson_sigma, _height(inner, outer), patchiness.scatter(radii))
    if np.isfinite(patchiness.of_windows):
        # Dust only hides stars, so its windows have a short tail: their scatter is linear.
        above = _with_scatter(deviance_root(counts, expected), inner - 1, patchiness.of_windows)
        above = np.sqrt(np.maximum(above * np.abs(above) - _WINDOW_HANDICAP, 0))
        sigma = np.maximum(sigma, np.minimum(above, poisson_sigma))
    return Comparison(inner, outer, poisson_sigma, sigma)


def _height(inner: Floats, outer: Floats) -> Floats:
    """Return the height of discs above their annuli, on the scale in which patches are Gaussian.

    That is ln(contrast), or contrast / e for a towering one. Dust around a disc says only so much
    about the dust within it, so an annulus below the model is taken halfway back, in the logarithm.
    """
    contrast = np.maximum(inner / np.maximum(np.maximum(outer, np.sqrt(outer)), 1e-9), 1)
    return np.where(contrast < TOWERING, np.log(contrast), contrast / TOWERING)


def _with_scatter(poisson_sigma: Floats, height: Floats, variance: float | Floats) -> Floats:
    """Return sigma, where 1 / sigma^2 = 1 / poisson_sigma^2 + variance / height^2."""
    return poisson_sigma / np.sqrt(1 + variance * poisson_sigma**2 / np.maximum(height**2, 1e-9))


def falls_off(near: Surroundings, ring: Bools, halfway: float) -> bool:
    """Whether the sides of a `ring` that are denser than `halfway` up to its peak all lie one way.

    That may be a neighbour. Dense sides that are far apart are a ridge or a step. Masked stars
    count, or the masks on a ridge would hide it from each other.
    """
    directions = _directions(near.offsets.shape[1])
    cosines = directions @ near.offsets[ring].T
    in_side = cosines > np.cos(_HALF_SECTOR) * near.distance[ring]  # (n_sides, n_ring_pixels)
    maps = np.column_stack([near.counts, near.expected, near.area])
    counts, expected, area = (in_side @ maps[ring]).T
    is_dense = counts - np.sqrt(counts) > halfway * expected

    # A side that is mostly unobserved is taken to be like its opposite.
    is_dense = np.where(area < area[::-1] / 2, is_dense[::-1], is_dense)
    dense = directions[is_dense]
    return bool(np.all(dense @ dense.T > np.cos(_WIDEST_NEIGHBOR) - 1e-9))


@cache
def _directions(ndim: int) -> Floats:
    """Return unit vectors about 25 degrees apart; the last is opposite the first, and so on."""
    steps = offsets(2, ndim).reshape(ndim, -1).T
    steps = steps[np.abs(steps).max(axis=1) == 2]
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)
