"""Mask the clusters, wings and all, so that they do not raise the background.

A pass fits the *free* pixels, which are those not yet masked, compares discs with their annuli, and
masks the peaks. Unmasked clusters bend the fit and inflate the scatter, so passes are repeated
until nothing changes. The first passes fit a plane, which cannot absorb a large cluster. The later
ones fit a stiff spline, which can follow a curved gradient.

All places and lengths are in pixels, along the axes of the map.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from starclust._background.contrast import (
    ANNULUS,
    Contrast,
    contrasts,
    measure_scatter,
    window_variance,
)
from starclust._background.discs import Patchiness, Surroundings, compare, falls_off
from starclust._background.surface import Surface, fit_plane, fit_surface
from starclust._base import Bools, Floats
from starclust._geometry.grid import ball_size
from starclust._geometry.windows import local_maxima

#: At least this share of the field stays free. Derived: the corners around a disc that fills a
#: square are 1 - pi / 4 of it.
LEAST_FIELD = 0.2
#: A mask is this many times as wide as its disc. Derived: the disc of best contrast ends at 1.8
#: sigma of a Gaussian, so 3% of the stars remain outside the mask.
_MARGIN = 1.5
#: A disc is at the edge if the centroid of its observed annulus is this many radii off its centre.
#: Derived: that is the offset when a straight edge touches the disc.
_LOPSIDED = 0.4
#: At the edge, the end of a curved gradient looks like a peak, but not like one of this contrast.
#: The model is an extrapolation there, so a disc needs more sigma too. Tuned on gradient fields.
_EDGE_CONTRAST, _EDGE_SIGMA = 2.0, 1.0
#: A mask widens by this factor while the ring it would gain is a peak. The place of the ring is
#: known, so its sigma needs no allowance for the number of places tried. Wings that add less than
#: a tenth to the field are like its swells, and are left to the surface. Chosen by judgement.
_WING, _WING_SIGMA, _WING_CONTRAST = 1.3, 2.0, 1.1
#: An annulus that reaches this share of the field has no unseen sides that matter. Its place is
#: then taken by the rim of the field, which is this many pixels wide. Chosen by judgement.
_NEARLY_ALL, _RIM = 0.9, 3
#: A candidate is refined in so many steps, which may raise its significance by this many sigma.
#: Chosen by judgement.
_REFINING_STEPS, _REFINING_SIGMA = 3, 1.0
#: Each step tries these multiples of the first radius, which reach the next radii scanned.
_REFINING_RADII = 2 ** np.linspace(-0.5, 0.5, 5)
#: A mask needs a likelihood ratio of this many times the number of discs that fill the field, which
#: is counted as at least the second number. Chosen by judgement: about one even field in ten then
#: has a disc of a given size that passes.
_ODDS, _FEWEST_DISCS = 20, 3
#: Each fit is repeated at most so often. Chosen for speed.
_MOST_PASSES = 4


@dataclass
class Mask:
    """A disc that holds a cluster.

    Attributes
    ----------
    center, radius
        Its place (ndim,) and size.
    log_likelihood_ratio
        That of the cluster's core against the annulus around that, by Poisson statistics.
    """

    center: Floats
    radius: float
    log_likelihood_ratio: float


@dataclass(frozen=True)
class Masks:
    """The masked `pixels`, and the `discs` that cover them; the last may be masked only in part."""

    pixels: Bools
    discs: list[Mask]

    def only(self, discs: list[Mask]) -> "Masks":
        """Return the masks of some of the discs."""
        covered = np.zeros_like(self.pixels)
        for disc in discs:
            box, steps = box_around(disc.center, disc.radius, covered.shape)
            covered[box] |= np.sqrt(np.sum(steps**2, axis=0)) <= disc.radius
        return Masks(self.pixels & covered, discs)


def mask_clusters(counts: Floats, exposure: Floats, area: Floats, largest: float = np.inf) -> Masks:
    """Return the masks of a field.

    Parameters
    ----------
    counts, exposure, area
        Maps of the stars, of the share of them that could be counted, and of the share of each
        pixel that was observed.
    largest
        Structure beyond this radius is background.
    """
    masker = _Masker(counts, exposure, area, largest)
    for fit in (fit_plane, partial(fit_surface, stiff=True)):
        for _ in range(_MOST_PASSES):
            if not masker.run_pass(fit):
                break
    return Masks(~masker.is_free, masker.masks)


def box_around(
    center: Floats, reach: float, shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], Floats]:
    """Return the box of a map within `reach` of a point, and its offsets (ndim, *box shape)."""
    box = tuple(
        slice(max(int(middle - reach), 0), min(int(middle + reach) + 2, length))
        for middle, length in zip(center, shape, strict=True)
    )
    steps = np.empty((len(box), *(side.stop - side.start for side in box)))
    for axis, side in enumerate(box):
        np.moveaxis(steps[axis], axis, -1)[...] = np.arange(side.start, side.stop) - center[axis]
    return box, steps


@dataclass(frozen=True)
class _Disc:
    """A candidate for a mask, with its significance."""

    center: Floats
    radius: float
    sigma: float


class _Masker:
    """The masks so far, and the model of the free pixels in the current pass."""

    def __init__(self, counts: Floats, exposure: Floats, area: Floats, largest: float) -> None:
        self._counts, self._exposure, self._area, self._largest = counts, exposure, area, largest
        self._on_rim = (area > 0) & ~ndimage.binary_erosion(area > 0, iterations=_RIM)
        self._total_area = area.sum()
        self._width = self._total_area ** (1 / area.ndim)

        self.is_free = np.ones(counts.shape, dtype=bool)
        self.masks: list[Mask] = []
        self._spare_area = (1 - LEAST_FIELD) * self._total_area  # what may still be masked
        self._expected = np.zeros_like(exposure)
        self._patchiness = Patchiness()

    def run_pass(self, fit: Callable[[Floats, Floats], Surface]) -> bool:
        """Mask new peaks, the strongest first, then widen the masks; say if anything changed."""
        spare_before, expected_before = self._spare_area, self._expected
        counts = self._counts * self.is_free
        self._expected = fit(counts, self._exposure * self.is_free).rate * self._exposure
        if self._spare_area <= 0 or np.array_equal(expected_before, self._expected):
            return False

        maps = contrasts(counts, self._expected * self.is_free, self._area * self.is_free)
        scatter = measure_scatter(maps)
        # A large cluster adds to the scatter, and would hide itself if that did not fade with size.
        self._patchiness = Patchiness(scatter.extrapolated())
        if fit is fit_plane:  # a spline follows the dust, so windows would stand out against it
            self._patchiness = replace(self._patchiness, of_windows=window_variance(maps, scatter))

        candidates = [disc for contrast in maps for disc in self._candidates(contrast)]
        for disc in sorted(candidates, key=lambda disc: -disc.sigma):
            self._mask_if_peak(disc)

        for mask in self.masks:
            while self._spare_area > 0 and self._widen(mask):
                self._apply(mask)
        return bool(self._spare_area < spare_before)

    def _needed_sigma(self, radius: float) -> float:
        """Return the threshold for discs of one size, at which exp(sigma^2 / 2) = `_ODDS` n."""
        n_discs = self._total_area / ball_size(radius, self._counts.ndim)
        return float(np.sqrt(2 * np.log(_ODDS * max(n_discs, _FEWEST_DISCS))))

    def _candidates(self, contrast: Contrast) -> list[_Disc]:
        """Return the peaks of a contrast map that might prove significant."""
        variance = self._patchiness.scatter(contrast.radius)
        sigma = contrast.sigma / np.sqrt(1 + variance * contrast.weight)
        peaks = local_maxima(sigma, self._needed_sigma(contrast.radius) - _REFINING_SIGMA)
        centers = (np.column_stack(peaks) + 0.5) * contrast.factor - 0.5
        return [_Disc(c, contrast.radius, s) for c, s in zip(centers, sigma[peaks], strict=True)]

    def _mask_if_peak(self, candidate: _Disc) -> None:
        """Refine a candidate, and mask it if it is a significant peak."""
        if self._spare_area <= 0 or candidate.radius > _MARGIN * self._largest:
            return
        needed = self._needed_sigma(candidate.radius)
        disc = self._refine(candidate, needed - _REFINING_SIGMA)
        if disc is None:
            return
        near = self._surroundings(disc.center, ANNULUS * disc.radius)

        # The sparse end of a curved gradient is a peak beside a plane, but not in the bare counts.
        bare = compare(replace(near, expected=near.exposure), disc.radius, Patchiness())
        if bare.sigma.item() < needed:
            return

        # Star counts may double across a field: a cluster rises more steeply than that.
        least_contrast = 1 + disc.radius / self._width
        if self._is_peak(near, disc.radius, needed, least_contrast, self._patchiness):
            core = compare(near, disc.radius, Patchiness())
            mask = Mask(disc.center, _MARGIN * disc.radius, core.sigma.item() ** 2 / 2)
            self.masks.append(mask)
            self._apply(mask)

    def _refine(self, disc: _Disc, least_sigma: float) -> _Disc | None:
        """Return a disc at the place and size of best contrast, or None if that is too low."""
        radii = disc.radius * _REFINING_RADII
        last_pixel = np.array(self._counts.shape) - 1
        for _ in range(_REFINING_STEPS):
            near = self._surroundings(disc.center, ANNULUS * radii[-1])
            trials = compare(near, radii, self._patchiness)
            best = trials.sigma.argmax()
            if trials.sigma[best] < least_sigma:
                return None
            radius = float(np.average(radii, weights=np.exp(trials.sigma - trials.sigma[best])))

            # Move to the centroid of the excess over the annulus, under an Epanechnikov kernel.
            kernel = np.maximum(1 - (near.distance / (_MARGIN * radius)) ** 2, 0) * near.is_free
            excess = kernel * (near.counts - trials.outer[best] * near.expected)
            if excess.sum() <= 0:
                return None
            shift = np.clip(excess @ near.offsets / excess.sum(), -radii[0], radii[0])
            disc = _Disc(np.clip(disc.center + shift, 0, last_pixel), radius, trials.sigma[best])
        return disc

    def _widen(self, mask: Mask) -> bool:
        """Widen a mask if it has wings. Patchiness is ignored, as the wings add to it."""
        near = self._surroundings(mask.center, ANNULUS * _WING * mask.radius)
        is_beyond = near.is_free & (near.area > 0) & (near.distance > mask.radius)
        if not is_beyond.any():
            return False
        # Where the field ends sooner, the ring and its annulus share what there is of it.
        radius = min(_WING * mask.radius, float(np.median(near.distance[is_beyond])))
        has_wings = self._is_peak(near, radius, _WING_SIGMA, _WING_CONTRAST, Patchiness())
        if has_wings:
            mask.radius = radius
        return has_wings

    def _is_peak(
        self,
        near: Surroundings,
        radius: float,
        least_sigma: float,
        least_contrast: float,
        patchiness: Patchiness,
    ) -> bool:
        """Whether the free part of a disc stands above its annulus, and does so on every side."""
        in_reach = near.distance < ANNULUS * radius
        annulus = in_reach & (near.distance > radius) & (near.area > 0)
        if radius > _MARGIN * self._largest or not annulus.any():
            return False

        # Choose the pixels in which the density must have fallen off.
        if near.area[in_reach].sum() > _NEARLY_ALL * self._total_area:
            sides = near.on_rim  # nothing lies beyond, and a ridge shows by running into the edges
        else:
            sides = annulus & (near.distance > _MARGIN * radius)
            middle = np.average(near.offsets[annulus], axis=0, weights=near.area[annulus])
            if np.linalg.norm(middle) > _LOPSIDED * radius:
                least_contrast, least_sigma = _EDGE_CONTRAST, least_sigma + _EDGE_SIGMA

        disc = compare(near, radius, patchiness)
        inner, outer = disc.inner.item(), disc.outer.item()
        is_high = disc.sigma.item() >= least_sigma and inner > least_contrast * outer
        return is_high and falls_off(near, sides, halfway=(inner + outer) / 2)

    def _surroundings(self, center: Floats, reach: float) -> Surroundings:
        """Return the pixels of the box that extends `reach` to each side of a point."""
        box, steps = box_around(center, reach, self._counts.shape)
        steps = steps.reshape(len(box), -1)
        return Surroundings(
            offsets=steps.T,
            distance=np.sqrt(np.sum(steps**2, axis=0)),
            counts=self._counts[box].ravel(),
            expected=self._expected[box].ravel(),
            exposure=self._exposure[box].ravel(),
            area=self._area[box].ravel(),
            is_free=self.is_free[box].ravel(),
            on_rim=self._on_rim[box].ravel(),
        )

    def _apply(self, mask: Mask) -> None:
        """Mask a disc from the centre outwards, until only `LEAST_FIELD` is free."""
        box, steps = box_around(mask.center, mask.radius, self._counts.shape)
        distance = np.sqrt(np.sum(steps**2, axis=0))
        is_new = self.is_free[box] & (distance <= mask.radius)
        outwards = np.argsort(distance[is_new])
        area_so_far = np.cumsum(self._area[box][is_new][outwards])
        n_allowed = np.count_nonzero(area_so_far <= self._spare_area)
        if n_allowed:
            self.is_free[box] &= distance > distance[is_new][outwards[n_allowed - 1]]
        self._spare_area -= self._area[box][is_new].sum()
