"""The sky of an image and its noise, with photutils."""

import math
import warnings

import numpy as np
from astropy.stats import SigmaClip
from astropy.utils.exceptions import AstropyUserWarning
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from starclust._base import Bools, Floats, InputError
from starclust._geometry.grid import block_sum

#: A box counts if this percentage of it is not masked. Chosen by judgement.
_LEAST_FREE = 25
#: Larger boxes are sampled at about this many pixels a side, which give the noise to 5%.
_SAMPLES_A_SIDE = 20
#: Single precision keeps seven digits, so this share of the brightest pixel stands in for the noise
#: of a model that has none.
_LEAST_NOISE = 1e-6
#: The side of the boxes in which the sky is measured, in FWHM: a star covers a tenth of one.
_SKY_BOX = 7
#: In pixels. So many give the sky to 8% of the noise.
_SMALLEST_SKY_BOX = 16


def sky_box(fwhm: float) -> float:
    """Return the side, in pixels, of the boxes in which to measure the sky under stars."""
    return max(_SKY_BOX * fwhm, _SMALLEST_SKY_BOX)


def level_and_noise(data: Floats, box: float, mask: Bools) -> tuple[Floats, Floats]:
    """Return the clipped median and the scatter of the unmasked pixels, in boxes of a side.

    All four arrays have the shape of the image.
    """
    from photutils.background import Background2D, MADStdBackgroundRMS, MedianBackground

    floor = _LEAST_NOISE * float(np.abs(data[~mask]).max(initial=0)) or 1.0

    # Thin the image, and choose along each axis a side that nearly divides it.
    step = max(1, int(box // _SAMPLES_A_SIDE))
    sample, is_masked = data[::step, ::step], mask[::step, ::step]
    n_boxes = [max(1, round(n * step / box)) for n in sample.shape]
    sides = [math.ceil(n / count) for n, count in zip(sample.shape, n_boxes, strict=True)]
    # Boxes that do not divide the image are completed by its mirror image.
    spare = [(0, -n % side) for n, side in zip(sample.shape, sides, strict=True)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)  # that NaN are masked
            sky = Background2D(
                np.pad(sample, spare, "symmetric"),
                sides,
                mask=np.pad(is_masked, spare, "symmetric"),
                exclude_percentile=100 - _LEAST_FREE,
                filter_size=1,
                sigma_clip=SigmaClip(3, maxiters=3),
                bkg_estimator=MedianBackground(),
                bkg_rms_estimator=MADStdBackgroundRMS(),
            )
    except ValueError as error:
        raise InputError(
            "The image is nearly all blank, so its sky cannot be measured. Check that it is the "
            "right file, or choose another part with hdu (--hdu)."
        ) from error

    def enlarged(mesh: Floats) -> Floats:
        """Filter and interpolate as Background2D does, but an axis at a time, which is faster."""
        mesh = ndimage.median_filter(mesh, 3, mode="nearest").astype(np.float32)
        for n, side in zip(data.shape, sides, strict=True):
            centers = (np.arange(len(mesh)) * side + (side - 1) / 2) * step
            spline = make_interp_spline(centers, mesh, min(3, len(mesh) - 1))
            mesh = spline(np.clip(np.arange(n), centers[0], centers[-1])).T.astype(np.float32)
        return np.ascontiguousarray(mesh)

    log_noise = np.log(np.maximum(sky.background_rms_mesh, floor))
    return enlarged(sky.background_mesh), np.exp(enlarged(log_noise))


def binned(data: Floats, factor: int) -> Floats:
    """Return the means of squares of pixels; NaN where fewer than half of them are known."""
    if factor == 1:
        return data
    is_known = np.isfinite(data)
    total = block_sum(np.where(is_known, data, 0), factor)
    count = block_sum(is_known.astype(np.float32), factor)
    return np.where(2 * count >= factor**2, total / np.maximum(count, 1), np.nan)
