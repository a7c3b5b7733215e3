"""The mean and scatter of a density estimate in the field, which thresholds are set from."""

import numpy as np

from starclust._background import Background
from starclust._base import Floats
from starclust._field import Field

#: With fewer stars in the field, a standard deviation is too uncertain to set a threshold by.
FEWEST_FIELD_STARS = 100
_FEWEST_ESTIMATES = 5
_ONE_SIGMA_QUANTILE = 0.841


def field_moments(
    ratios: Floats, field: Field, background: Background, random: tuple[float, float]
) -> tuple[float, float]:
    """Return the mean and standard deviation of estimates, in units of the background.

    Parameters
    ----------
    ratios
        Estimated density over background density, at places in the field.
    field, background
        Where they come from. If the field stars are denser than a background that was given, the
        moments are scaled back to it, so that the threshold follows the value given.
    random
        The moments for a random field. They are the least that is assumed where there are too few
        field stars for a standard deviation.
    """
    observed = float(field.counts[background.is_field].sum(dtype=float))
    expected = (background.density * field.coverage)[background.is_field].sum(dtype=float)
    scale = float(expected * field.grid.pixel_size / max(observed, 0.5))
    if observed < FEWEST_FIELD_STARS or len(ratios) < FEWEST_FIELD_STARS / 2:
        if background.kind != "given":
            # The level rests on these few stars, so its upper limit is taken (Gehrels 1986).
            margin = (observed + 1 + (observed + 0.75) ** 0.5) / max(observed, 0.5)
            random = random[0] * margin, random[1] * margin
        if len(ratios) < _FEWEST_ESTIMATES:
            return random
        # In a list of members, the estimates between the groups are raised by the groups.
        median, upper = scale * np.quantile(ratios, [0.5, _ONE_SIGMA_QUANTILE])
        return max(float(median), random[0]), max(float(upper - median), random[1])
    mean, deviation = np.mean(ratios, dtype=float) * scale, np.std(ratios, dtype=float) * scale
    # A lattice has no scatter, and any rounding error would stand out from it.
    return float(mean), max(float(deviation), random[1] / 2)
