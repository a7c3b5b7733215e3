"""Measure the width of the stars in an image, with no guess to start from.

The stars may be 2 pixels wide or 20, and the wide ones of a short exposure may be lost in the noise
of every single pixel. So the image is first searched for blobs of all sizes, as maxima of a
difference of Gaussians over position and scale (Lindeberg 1998; Lowe 2004). Blends, galaxies and
saturated stars are all wider than a plain star, so the size of the stars is the smallest that is
common: over a third as common as any other. Gaussians are then fitted to some blobs of that size.
On a photographic plate this gives the width of the faint stars; most bright ones are saturated.
"""

from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage, optimize, special

from starclust._base import Floats, Ints
from starclust._images.shapes import ROUNDEST_RIDGE, Pixels, local_noise, median_height, roundness
from starclust._images.sky import binned, level_and_noise

#: In pixels. Narrower stars cannot be told from hot pixels.
NARROWEST = 1.5
#: The number of blobs that noise may give at each scale, if each pixel were a trial.
_FALSE_BLOBS = 0.1
#: Real noise has longer tails than a Gaussian, but its blobs still barely pass the threshold. One
#: with this margin is surely real. Chosen by judgement.
_SURE_MARGIN = 2
#: The least ratio of a blob's `median_height` to the filter's response. That ratio is 3 for a star
#: that matches the scale, and 1 for the narrowest star at the finest scale.
_LEAST_HEIGHT_RATIO = 0.7
#: What is one pixel wide and this many sigma high is a hot pixel, a cosmic ray or a bad column.
_SPIKE_SIGMA = 5
#: The sigmas of the Gaussians, in pixels of each octave's binned image. Each octave has two scales.
_SIGMAS = 2 ** (np.arange(-1, 5) / 2)
#: In binned pixels: the side of the boxes for the sky and the noise, 10 times the widest blob.
_BOX = 48
#: The image is binned by up to this factor, which serves stars of up to 40 pixels.
_COARSEST = 8
#: The median of so many fits is good to 5%, even for stars that barely count as blobs.
_N_FITTED = 40
#: In pixels. If the middle of a larger image has stars enough, the rest is not looked at.
_SAMPLE_SIDE = 1500


class _Blobs(NamedTuple):
    """Places (n, 2) as x and y in the image's pixels, and scales and margins (n,).

    A blob of scale k has a sigma of about 2^(k / 2) pixels. Its margin is the number of sigma by
    which it exceeds the threshold.
    """

    places: Floats
    scales: Ints
    margins: Floats


def measure_fwhm(data: Floats) -> float | None:
    """Return the full width at half maximum of the stars in pixels, or None if there are none.

    `data` is NaN where it is blank.
    """
    top, left = (max(n - _SAMPLE_SIDE, 0) // 2 for n in data.shape)
    middle = data[top : top + _SAMPLE_SIDE, left : left + _SAMPLE_SIDE]
    if middle.size < data.size and np.isfinite(middle).mean() > 0.5:
        blobs = _find_blobs(middle)
        if len(blobs.scales) >= 2 * _N_FITTED:
            return _fit_stars(middle, blobs)
    blobs = _find_blobs(data)
    return _fit_stars(data, blobs) if len(blobs.scales) else None


def _find_blobs(data: Floats) -> _Blobs:
    """Return the blobs of every scale, searching an image binned by 1, 2, 4 and so on."""
    is_blank = np.isnan(data)
    sky, noise = level_and_noise(data, _BOX, is_blank)

    # Remove hot pixels and cosmic rays, which a morphological opening of 2 x 2 pixels erases.
    filled = np.where(is_blank, sky, data)
    opened = ndimage.grey_opening(filled, 2)
    cleaned = np.where(filled - opened > _SPIKE_SIGMA * noise, opened, data)

    nothing = _Blobs(np.zeros((0, 2)), np.zeros(0, int), np.zeros(0))
    found = [nothing, *_blobs_of_octave(cleaned, 0)]
    for octave in range(1, _COARSEST.bit_length()):
        cleaned = binned(cleaned, 2)
        if min(cleaned.shape) < _BOX / 2 or np.isnan(cleaned).mean() > max(0.7, is_blank.mean()):
            break
        found += _blobs_of_octave(cleaned, octave)
    return _Blobs(*map(np.concatenate, zip(*found, strict=True)))


def _blobs_of_octave(image: Floats, octave: int) -> list[_Blobs]:
    """Return the blobs in an image that is binned by 2^octave, scale by scale.

    The filter is G(sigma) - G(2 sigma). For a Gaussian star of height A and width s it gives

        A s^2 [1 / (s^2 + sigma^2) - 1 / (s^2 + 4 sigma^2)],

    which is greatest, at A / 3, where s = sqrt(2) sigma.
    """
    is_blank = np.isnan(image)
    excess = np.where(is_blank, 0, image - level_and_noise(image, _BOX, is_blank)[0])
    smoothed = [ndimage.gaussian_filter(excess, sigma) for sigma in _SIGMAS]
    responses = [narrow - wide for narrow, wide in zip(smoothed, smoothed[2:], strict=False)]
    highest = [ndimage.maximum_filter(response, 3) for response in responses]

    # The first and last responses serve only for comparison, unless no finer octave exists.
    found = []
    threshold = -special.ndtri(_FALSE_BLOBS / image.size)
    for level in (0, 1, 2) if octave == 0 else (1, 2):
        response = responses[level]
        noise = level_and_noise(response, _BOX, is_blank)[1]
        is_blob = (response > threshold * noise) & ~is_blank
        for rival in highest[max(level - 1, 0) : level + 2]:
            is_blob &= response >= rival
        is_blob[:2] = is_blob[-2:] = is_blob[:, :2] = is_blob[:, -2:] = False
        if not is_blob.any():
            continue
        at = Pixels(*np.nonzero(is_blob))

        # Leave out ridges, the photon noise of a nebula, and the remains of cosmic rays.
        fwhm, heights = np.sqrt(2) * _SIGMAS[level] * gaussian_sigma_to_fwhm, response[at]
        margins = heights / local_noise(excess, noise, is_blank, at, fwhm) - threshold
        keep = (margins > 0) & (roundness(excess, at, fwhm) > ROUNDEST_RIDGE)
        keep &= median_height(excess, at, fwhm) > _LEAST_HEIGHT_RATIO * heights
        places = (np.column_stack([at.columns, at.rows])[keep] + 0.5) * 2**octave - 0.5
        scales = np.full(len(places), 2 * octave + level)
        found.append(_Blobs(places, scales, margins[keep]))
    return found


def _fit_stars(data: Floats, blobs: _Blobs) -> float:
    """Return the median FWHM of Gaussians fitted to blobs of about the smallest common scale."""
    # Count the sure blobs of each scale, or, if they are few, all, weighted by their margins.
    is_sure = blobs.margins > _SURE_MARGIN
    weights = np.minimum(blobs.margins / _SURE_MARGIN, 1) ** 2
    counts = np.bincount(blobs.scales, is_sure if is_sure.sum() >= _N_FITTED / 2 else weights)
    scale = int(np.argmax(counts > counts.max() / 3))
    rough_fwhm = 2 ** (scale / 2) * gaussian_sigma_to_fwhm

    # Blends are brighter, and saturation widens the brighter stars: take the fainter half.
    # Blobs that noise lifted over the threshold are too narrow: omit them if enough others remain.
    is_star = np.abs(blobs.scales - scale) <= 1
    is_sure &= is_star
    stars = np.flatnonzero(is_sure if is_sure.sum() >= _N_FITTED / 2 else is_star)
    stars = stars[np.argsort(blobs.margins[stars])]
    stars = stars[np.unique(np.linspace(0, len(stars) // 2, _N_FITTED).astype(int))]

    widths = np.array([_fitted_fwhm(data, place, rough_fwhm) for place in blobs.places[stars]])
    widths = widths[widths < 2 * rough_fwhm]  # wider fits are of a neighbour or a nebula
    return max(float(np.median(widths)) if len(widths) else rough_fwhm, NARROWEST)


def _fitted_fwhm(data: Floats, place: Floats, guess: float) -> float:
    """Return the FWHM of a round Gaussian on a constant, fitted to the pixels near a place (x, y).

    The constant takes up the sky and the glow of a cluster.
    """
    reach = max(3, round(1.25 * guess))
    left, top = np.maximum(np.rint(place).astype(int) - reach, 0)
    cutout = data[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
    rows, columns = np.nonzero(np.isfinite(cutout))
    values = cutout[rows, columns].astype(float)
    if len(values) < 9 or not np.ptp(values):
        return guess
    values = (values - np.median(values)) / np.ptp(values)

    def residuals(parameters: Floats) -> Floats:
        height, sky, x, y, fwhm = parameters
        squared = (columns - x) ** 2 + (rows - y) ** 2
        return sky + height * np.exp(-4 * np.log(2) * squared / fwhm**2) - values

    start = [0.5, 0, place[0] - left, place[1] - top, guess]
    return abs(float(optimize.least_squares(residuals, start, method="lm", max_nfev=120).x[-1]))
