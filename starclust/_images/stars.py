"""Find the stars in one array, with the DAOFIND of photutils (Stetson 1987).

False stars harm a search for clusters more than missing ones do, because they come in groups: along
the spikes and in the halo of a bright star, round a saturated core, on the filaments of a nebula.
A deeper part of the image would look like a cluster too, so most of it shares one threshold.

Galaxies and compact knots of a nebula count as stars. Blended stars do not, so a crowded core has
too few, and a cluster in a confused field can be missed. That needs PSF photometry.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from starclust._base import Bools, Floats, Ints
from starclust._images.shapes import (
    ROUNDEST_RIDGE,
    Pixels,
    local_noise,
    median_height,
    roundness,
    windows,
)
from starclust._images.sky import binned, level_and_noise, sky_box

# The constants of the tests below were chosen by judgement, on the simulated images of
# tests/images, unless a reason is given.

#: In pixels. Stars twice as wide or more are binned down towards it, which loses nothing.
_WELL_SAMPLED = 3
#: The radius of DAOFIND's kernel in sigma of a star. Stetson's separates close stars, but has a
#: third of the signal to noise of the best filter; the wide one has 80% of it.
_NARROW_KERNEL, _WIDE_KERNEL = 1.5, 3.5
#: An image with fewer stars than this is shallow, not crowded, so the wide kernel is tried.
_FEW_STARS = 50
#: The wide kernel is kept if it finds this many times as many stars.
_CLEARLY_MORE = 1.25
#: The side, in FWHM, of a box that holds enough independent pixels to give the noise to 10%.
_NOISE_BOX = 12
#: The least noisy part of the image, of this share, has one threshold. The rest has a higher one.
_EVEN_SHARE = 0.75
#: The least ratio of `median_height` to DAOFIND's height. For a star of 5 sigma it is 1 +- 0.25.
_LEAST_HEIGHT_RATIO = 0.4
#: A core is saturated where it reaches this share of the highest level in the image. The plateaus
#: of a photographic plate differ by a tenth.
_PLATEAU = 0.8
#: A saturated core must also be this many sigma above the sky.
_LEAST_SATURATION = 30
#: A blank area is the core of a star if all its rim is this many sigma above the sky.
_RIM_SIGMA = 5


@dataclass(frozen=True)
class ChipStars:
    """The stars of one array, as columns, and the pixels in which none could have been found."""

    columns: dict[str, np.ndarray]
    is_hidden: Bools


def find_stars(data: Floats, fwhm: float, threshold: float) -> ChipStars:
    """Return the stars that stand `threshold` sigma above the noise; `data` is NaN if blank."""
    factor = max(1, int(fwhm // _WELL_SAMPLED))

    # In a unit such as erg / s / cm2, the squares of the pixels would underflow single precision.
    # So scale the brightest pixel to about 2^15, by a power of two, which changes no digit.
    unit = 2.0 ** np.frexp(np.nanmax(np.abs(data), initial=0))[1] / 2**15
    found = _find_well_sampled(binned(data, factor) / np.float32(unit), fwhm / factor, threshold)

    # Go back to the pixels and the unit of the image.
    columns = found.columns | {axis: (found.columns[axis] + 0.5) * factor - 0.5 for axis in "xy"}
    columns["flux"] = columns["flux"] * unit * factor**2
    is_hidden = found.is_hidden.repeat(factor, axis=0).repeat(factor, axis=1)
    return ChipStars(columns, is_hidden[: data.shape[0], : data.shape[1]])


def _find_well_sampled(data: Floats, fwhm: float, threshold: float) -> ChipStars:
    """Return the saturated stars and then the others, in an image that needs no more binning."""
    is_blank = np.isnan(data)
    sky, noise = level_and_noise(data, sky_box(fwhm), is_blank)
    excess = np.where(is_blank, 0, data - sky)

    # Saturated stars, and the pixels in which no other can be sought.
    cores = _saturated_cores(excess, sky, float(np.median(noise[::4, ::4])), is_blank, fwhm)
    bright = _core_stars(cores)
    is_gap = ndimage.grey_opening(is_blank & (cores == 0), max(2, round(fwhm)))
    # The rim of a plateau curves like a chain of stars.
    is_near_core = ndimage.maximum_filter(cores > 0, 2 * int(np.ceil(fwhm / 2)) + 1)
    is_hidden = is_gap | is_near_core

    # The other stars. The wide kernel is kept only if it brings out clearly more.
    excess = _mended(excess, is_blank, is_gap)
    faint = _peaks(excess, is_hidden, fwhm, threshold, _NARROW_KERNEL)
    if len(faint["x"]) < _FEW_STARS:
        deeper = _peaks(excess, is_hidden, fwhm, threshold, _WIDE_KERNEL)
        faint = deeper if len(deeper["x"]) > _CLEARLY_MORE * len(faint["x"]) else faint

    columns: dict[str, np.ndarray] = {name: np.append(bright[name], faint[name]) for name in faint}
    columns["saturated"] = np.arange(len(columns["x"])) < len(bright["x"])
    return ChipStars(columns, is_hidden)


def _mended(excess: Floats, is_blank: Bools, is_gap: Bools) -> Floats:
    """Bridge the blanks that are narrower than a star, so that it is not cut in two."""
    if not is_blank.any():
        return excess
    known = ndimage.gaussian_filter((~is_blank).astype(np.float32), 1)
    bridged = ndimage.gaussian_filter(excess, 1) / np.maximum(known, 1e-3)
    return np.where(is_blank & ~is_gap, bridged, excess)


def _saturated_cores(
    excess: Floats, sky: Floats, noise: float, is_blank: Bools, fwhm: float
) -> Ints:
    """Label the plateaus that are wider than a star, and the blanks in the middle of one."""
    level = excess + sky - np.median(sky[::4, ::4])
    highest = ndimage.minimum_filter(np.where(is_blank, 0, level), 2).max()  # of 2 x 2 pixels

    # Plateaus. A nebula may be as bright, but is then part of the sky.
    is_high = (level > _PLATEAU * highest) & (excess > max(highest / 2, _LEAST_SATURATION * noise))
    plateaus, _ = ndimage.label(is_high)
    is_plateau = np.bincount(plateaus.ravel()) > np.pi / 4 * fwhm**2
    is_plateau[plateaus[level * _PLATEAU > highest]] = False  # a peak above it is not flat
    is_core = is_high & is_plateau[plateaus]

    # Blanks with a bright rim.
    blanks, n_blanks = ndimage.label(is_blank, np.ones((3, 3)))
    if n_blanks:
        rims = ndimage.maximum_filter(blanks, 3) * ~is_blank
        is_dim = (rims > 0) & (excess < _RIM_SIGMA * noise)
        has_dim_rim = np.bincount(rims[is_dim], minlength=n_blanks + 1) > 0
        is_large = np.bincount(blanks.ravel()) > 2  # a bad pixel may lie anywhere on a bright star
        is_core |= is_blank & (is_large & ~has_dim_rim)[blanks]
    return ndimage.label(ndimage.binary_fill_holes(is_core), np.ones((3, 3)))[0]


def _core_stars(cores: Ints) -> dict[str, Floats]:
    """Return a star at the thickest part of each core, which a bleeding column does not move."""
    found = []
    for label, box in enumerate(ndimage.find_objects(cores), start=1):
        depth = ndimage.distance_transform_edt(np.pad(cores[box] == label, 1))[1:-1, 1:-1]
        row, column = ndimage.center_of_mass(np.maximum(depth - depth.max() / 2, 0))
        found.append((column + box[1].start, row + box[0].start))
    x, y = np.reshape(found, (-1, 2)).T
    return {"x": x, "y": y, "flux": np.full(len(x), np.nan), "snr": np.full(len(x), np.inf)}


def _peaks(
    excess: Floats, mask: Bools, fwhm: float, threshold: float, kernel_radius: float
) -> dict[str, Floats]:
    """Return the stars that DAOFIND finds, less those on ridges and those in noisy spots.

    Its kernel gives at each pixel the *height* of the Gaussian that, with a constant, fits the
    pixels around it best. `excess` is the image less its sky.
    """
    from photutils.detection import DAOStarFinder
    from photutils.utils import NoDetectionsWarning

    # Find the peaks, to one depth over most of the image.
    kernel = DAOStarFinder(0, fwhm, sigma_radius=kernel_radius).kernel.data
    height = ndimage.convolve(excess, kernel, mode="constant")
    noise = _height_noise(height, mask, fwhm, threshold)
    even_noise = np.maximum(noise, np.quantile(noise[::4, ::4][~mask[::4, ::4]], _EVEN_SHARE))
    finder = DAOStarFinder(
        threshold * even_noise,
        fwhm,
        sigma_radius=kernel_radius,
        min_separation=0,
        roundness_range=None,
        # Sharpness rests on one pixel, which is mostly noise in a star that needs the wide kernel.
        **({} if kernel_radius == _NARROW_KERNEL else {"sharpness_range": None}),
        scale_threshold=False,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        table = finder(excess, mask=mask)
    if table is None:
        return {name: np.zeros(0) for name in ("x", "y", "flux", "snr")}
    x, y, flux = (np.asarray(table[name], float) for name in ("x_centroid", "y_centroid", "flux"))
    at = Pixels(
        rows=np.clip(np.rint(y).astype(int), 0, excess.shape[0] - 1),
        columns=np.clip(np.rint(x).astype(int), 0, excess.shape[1] - 1),
    )

    # Keep those that stand out from the noise right around them, and have the shape of a star.
    peak_height = windows(height, at, 1).max(axis=(1, 2))
    snr = peak_height / local_noise(excess, noise, mask, at, fwhm)
    keep = snr > threshold
    keep &= roundness(excess, at, fwhm) > ROUNDEST_RIDGE
    keep &= median_height(excess, at, fwhm) > _LEAST_HEIGHT_RATIO * peak_height

    # A star with a flat top gives several peaks, whose centroids agree. The weaker of two goes.
    pairs = KDTree(np.column_stack([x, y])[keep]).query_pairs(fwhm, output_type="ndarray")
    one, other = np.flatnonzero(keep)[pairs.T]
    keep[np.where(snr[one] < snr[other], one, other)] = False
    return {"x": x[keep], "y": y[keep], "flux": flux[keep], "snr": snr[keep]}


def _height_noise(height: Floats, mask: Bools, fwhm: float, threshold: float) -> Floats:
    """Return the scatter of the filtered image, away from its stars.

    Measured after the filter, it allows for pixels that resampling has correlated, and for the
    fine structure of a nebula.
    """
    box = max(_NOISE_BOX * fwhm, 32)
    noise = level_and_noise(height, box, mask)[1]
    is_star = ndimage.maximum_filter(height > threshold * noise, 2 * round(fwhm) + 1)
    is_taken = mask | is_star
    return noise if is_taken[~mask].mean() > 0.5 else level_and_noise(height, box, is_taken)[1]
