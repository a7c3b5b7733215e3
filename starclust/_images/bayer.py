"""Recognise and remove the pattern of a colour camera.

Its pixels lie behind red, green and blue filters that repeat every 2 x 2 (Bayer's mosaic). Each of
these four *phases* has a sky level and a gain of its own, so that the raw image is a grid of peaks.
"""

import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy import ndimage

from starclust._base import Floats

_PHASES = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
#: Without the keyword, the sky levels must differ by this many sigma of a pixel. A smaller pattern
#: adds under 15% to the noise.
_LEAST_CONTRAST = 1.0
#: The gains are measured where the light is this many sigma above the sky, if there are so many
#: pixels of each phase. Both were chosen by judgement.
_BRIGHT_SIGMA, _FEWEST_BRIGHT = 5, 10


def has_color_pattern(data: Floats, header: fits.Header) -> bool:
    """Whether the four phases of an image differ, or its header names a Bayer pattern."""
    if not np.isfinite(data).any():
        return False
    if sorted(str(header.get("BAYERPAT", "")).strip().upper()) == [*"BGGR"]:
        return True
    # About 200 x 200 cells of 2 x 2 pixels, each less its mean; the shape is (4, n_cells).
    height, width = (n // 2 for n in data.shape)
    stride = max(1, round(np.sqrt(height * width) / 200))
    cells = np.array([data[phase][:height:stride, :width:stride].ravel() for phase in _PHASES])
    cells = cells[:, np.isfinite(cells).all(axis=0)]
    if not cells.size:
        return False
    cells = cells - cells.mean(axis=0)
    noise = np.mean(mad_std(cells, axis=1))
    return bool(np.ptp(np.median(cells, axis=1)) > _LEAST_CONTRAST * noise > 0)


def without_color_pattern(data: Floats) -> Floats:
    """Return an image with the phases at one sky level and one gain, and no loss of resolution.

    The gain of a phase is measured on the stars, against the luminance (R + 2 G + B) / 4. The
    kernel [1, 2, 1] / 4 along both axes gives that mixture at every pixel.
    """
    levels = [np.nanmedian(data[phase]) for phase in _PHASES]
    excess = data.copy()
    for phase, level in zip(_PHASES, levels, strict=True):
        excess[phase] -= level

    luminance = excess
    for axis in (0, 1):
        luminance = ndimage.correlate1d(luminance, [0.25, 0.5, 0.25], axis, mode="mirror")
    is_bright = luminance > _BRIGHT_SIGMA * mad_std(luminance[::3, ::3], ignore_nan=True)
    if min(np.sum(is_bright[phase]) for phase in _PHASES) >= _FEWEST_BRIGHT:
        ratios = [(excess[p] / np.where(is_bright[p], luminance[p], np.nan)) for p in _PHASES]
        gains = np.array([np.nanmedian(ratio) for ratio in ratios])
        # A phase that hardly sees the stars, as behind a narrow filter, would bring only noise.
        gains = np.maximum(gains / gains.mean(), 0.25)
        for phase, gain in zip(_PHASES, gains, strict=True):
            excess[phase] /= gain
    return excess + np.mean(levels)
