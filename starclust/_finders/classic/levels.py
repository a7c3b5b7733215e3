"""The mean and scatter of a density estimate in the field, which thresholds are set from."""

from typing import NamedTuple

import numpy as np

from starclust._background import Background
from starclust._base import Floats
from starclust._field import Field

#: With fewer stars in the field, a standard deviation is too uncertain to set a threshold by, and
#: quantiles stand in for it. Those need this many estimates. Both were chosen by judgement.
FEWEST_FIELD_STARS = 100
_FEWEST_ESTIMATES = 5
#: Derived: the share of a Gaussian below one sigma above its mean.
_ONE_SIGMA_QUANTILE = 0.841


class Moments(NamedTuple):
    """The mean and standard deviation of a density estimate, in units of the background."""

    mean: float
    deviation: float

    def significance(self, ratios: Floats) -> Floats:
        """Return how many standard deviations some estimates lie above the mean."""
        return (ratios - self.mean) / self.deviation


def field_moments(ratios: Floats, field: Field, background: Background, random: Moments) -> Moments:
    """Return the mean and standard deviation of estimates, in units of the background.

    Parameters
    ----------
    ratios : ndarray of shape (n_estimates,)
        Estimated density over background density, at places in the field.
    field, background
        Where they come from. If the field stars are denser than a background that was given, the
        moments are scaled back to it, so that the threshold follows the value given.
    random
        The moments for a random field. They are the least that is assumed where there are too few
        field stars for a standard deviation.
    """
    n_stars = float(field.counts[background.is_field].sum(dtype=float))
    expected = (background.density * field.coverage)[background.is_field].sum(dtype=float)
    scale = float(expected * field.grid.pixel_size / max(n_stars, 0.5))

    if n_stars >= FEWEST_FIELD_STARS and len(ratios) >= FEWEST_FIELD_STARS / 2:
        mean = float(np.mean(ratios, dtype=float) * scale)
        deviation = float(np.std(ratios, dtype=float) * scale)
        # A lattice has no scatter, and any rounding error would stand out from it.
        return Moments(mean, max(deviation, random.deviation / 2))

    if background.kind != "given":
        # The level rests on these few stars, so its one-sigma upper limit is taken (Gehrels 1986).
        upper_limit = n_stars + 1 + (n_stars + 0.75) ** 0.5
        margin = upper_limit / max(n_stars, 0.5)
        random = Moments(random.mean * margin, random.deviation * margin)
    if len(ratios) < _FEWEST_ESTIMATES:
        return random

    # In a list of members, the estimates between the groups are raised by the groups.
    median, upper = scale * np.quantile(ratios, [0.5, _ONE_SIGMA_QUANTILE])
    return Moments(max(float(median), random.mean), max(float(upper - median), random.deviation))
