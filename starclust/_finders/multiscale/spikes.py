"""Tell diffraction spikes and trails from clusters: the sky draws no thin, straight lines.

Lines of every angle are laid through a clump, as in a Hough transform. The stars on each are
compared with those in the strips beside it, separately for its two arms, so that a lump on one side
does not pass for a line.

Lengths are in sigmas of the clump's long axis.
"""

import numpy as np

from starclust._background.tails import contrast_root
from starclust._base import Bools, Floats, Ints
from starclust._finders.multiscale.clumps import CUTOFF_SIGMAS, Clump

#: Each arm of a line stands this many sigma above the strips beside it. Derived: of the 30,000
#: lines that are tried, chance lifts both arms of one that high in under one cluster in 300.
_ARM_SIGMA = 3.4

# The rest were chosen by judgement.

#: The widths of the lines that are tried. Embedded clusters lie along filaments too, but those are
#: several times thicker.
_LINE_WIDTHS = (1 / 8, 1 / 24)
#: A line is also this many times as dense as the strips, which the crest of a filament is not.
_LINE_CONTRAST = 3
#: The fewest stars on each arm.
_FEWEST_ON_ARM = 4
#: Lines pass within this distance of the centre.
_LARGEST_OFFSET = 1 / 2
#: From one angle to the next, a line moves by its width at this distance from the centre.
_ARM_LENGTH = 3
#: Stars within this distance of the centre are left out, since every line runs through a cusp.
_CUSP_RADIUS = 1 / 3
#: A line is this many bins wide, and the strip on either side of it this many.
_LINE_BINS = 2
_STRIP_BINS = 6
#: A few thousand stars show any line that makes up a fair share of them.
_MOST_STARS = 2000


def spikes(stars: list[Floats], clumps: list[Clump]) -> Bools:
    """Return which clumps are thin lines, or further pieces of one.

    `stars` has the positions of each clump's stars, in the shape (n_stars, 2).
    """
    is_spike = np.array([_is_line(*each) for each in zip(stars, clumps, strict=True)], dtype=bool)

    # Pass the flag on to clumps that lie on a flagged one's long axis, near enough to touch it.
    centers = np.reshape([clump.center for clump in clumps], (-1, 2))
    pending = list(np.flatnonzero(is_spike))
    while pending:
        clump = clumps[pending.pop()]
        variances, axes = np.linalg.eigh(clump.covariance)  # the short axis first
        across, along = np.abs((centers - clump.center) @ axes / np.sqrt(variances)).T
        continues = (across < 1) & (along < 2 * CUTOFF_SIGMAS) & ~is_spike
        is_spike |= continues
        pending += list(np.flatnonzero(continues))
    return is_spike


def _is_line(points: Floats, clump: Clump) -> bool:
    """Whether some of the `points` lie on a thin line through a clump, on both sides of it."""
    sample = points[:: 1 + len(points) // _MOST_STARS]
    offsets = (sample - clump.center) / clump.major_sigma
    offsets = offsets[np.hypot(*offsets.T) > _CUSP_RADIUS]
    return any(_best_line_sigma(offsets, width) > _ARM_SIGMA for width in _LINE_WIDTHS)


def _best_line_sigma(offsets: Floats, width: float) -> float:
    """Return the significance of the weaker arm of the best line of one width."""
    counts = _count_across(offsets, width)  # (n_angles, 2, n_bins)
    running = np.pad(counts.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])

    # Slide the pattern (strip, line, strip) across the bins: each is (n_angles, 2, n_lines).
    pattern_bins = _LINE_BINS + 2 * _STRIP_BINS
    n_lines = counts.shape[2] - pattern_bins + 1

    def count_in(first_bin: int, n_bins: int) -> Ints:
        stop = first_bin + n_bins
        return running[..., stop : stop + n_lines] - running[..., first_bin : first_bin + n_lines]

    left = count_in(0, _STRIP_BINS)
    on_line = count_in(_STRIP_BINS, _LINE_BINS)
    right = count_in(_STRIP_BINS + _LINE_BINS, _STRIP_BINS)
    # The fuller strip stands for both, so that an edge does not pass for a line.
    beside = 2 * np.maximum(left, right)

    has_enough = on_line.min(axis=1, keepdims=True) >= _FEWEST_ON_ARM
    is_dense = on_line * 2 * _STRIP_BINS > _LINE_CONTRAST * beside * _LINE_BINS
    is_tested = has_enough & is_dense
    line_share = np.array(_LINE_BINS / pattern_bins)
    sigma = np.zeros(on_line.shape)
    sigma[is_tested] = contrast_root(on_line[is_tested], beside[is_tested], line_share)
    return float(sigma.min(axis=1).max())


def _count_across(offsets: Floats, width: float) -> Ints:
    """Return histograms of the stars' distances across lines through the centre.

    `offsets` has the shape (n_stars, 2). The result has (n_angles, 2, n_bins): a histogram for each
    angle and each arm, in bins that suit lines of this `width`.
    """
    angles = np.arange(0, np.pi, width / _ARM_LENGTH)[:, None]
    x, y = offsets.T
    along = x * np.cos(angles) + y * np.sin(angles)  # (n_angles, n_stars)
    across = y * np.cos(angles) - x * np.sin(angles)

    bin_width = width / _LINE_BINS
    bins_per_side = round(_LARGEST_OFFSET / bin_width) + _LINE_BINS // 2 + _STRIP_BINS
    n_angles, n_bins = len(angles), 2 * bins_per_side
    bins = np.floor(across / bin_width).astype(int) + bins_per_side
    histogram = 2 * np.arange(n_angles)[:, None] + (along > 0)
    flat_index = (histogram * n_bins + bins)[(bins >= 0) & (bins < n_bins)]
    return np.bincount(flat_index, minlength=n_angles * 2 * n_bins).reshape(n_angles, 2, n_bins)
