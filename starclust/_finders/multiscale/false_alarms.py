"""From the significance of a window to the probability that chance makes one like it anywhere.

Overlapping windows exceed a threshold together, in clumps (Aldous 1989). In a field without
clusters, the expected number of clumps above s sigma on level l of the pyramid is

    N_l(s) = T_l (s / s0)^p Q(s),

where Q is the Gaussian tail and T_l the level's effective number of independent windows. s0, p and
the tables behind T_l are tuned on simulated Poisson maps, by ``benchmarks/calibrate.py``.

Small windows far outnumber large ones, and would use up all of the false alarms under a common
threshold. So each level gets its own (Walther 2010), by a weighted Bonferroni correction:

    P(false alarm) = 1 - exp(-c N_l(s) sum_k(w_k^2) / w_l).

The weight w_l is the share of a level's windows that are able to raise an alarm. It enters twice:
a level is allowed alarms in proportion to w_l, and raises only w_l of those that it is allowed. The
factor c is tuned by the same benchmark, on whole searches of empty fields.
"""

import json
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from scipy import special

from starclust._background import Background
from starclust._base import Floats
from starclust._finders.multiscale.pyramid import Maps, Pyramid
from starclust._finders.multiscale.windows import RADII

#: The weight even of a level that should raise no alarms. Chosen by judgement.
_LEAST_WEIGHT = 0.12
#: Between these numbers of stars a pixel, a level goes from never having enough stars in a chance
#: window to always having them. It is judged by this quantile of its pixels. Chosen by judgement.
_SPARSE_RATES = (0.01, 0.15)
_RATE_QUANTILE = 0.75
#: Derived: a smoother of width w absorbs 1.4 (r / w)^2 of the variance in a window of radius r. At
#: 4.5 sigma, the logarithm of the tail falls by 4.5^2 / 2 = 10 times as much.
_ABSORPTION = 14
#: The power law (s / s0)^p is measured near 4.3 sigma, and is held constant outside this range.
#: Chosen by judgement.
_POWER_LAW_SIGMAS = (2, 8)
#: Thresholds are looked up among these, in steps of 0.05 sigma. Q underflows beyond the last.
_THRESHOLDS = np.linspace(2, 38, 721)
#: T_l is estimated from about this many pixels at most. It affects only the speed.
_SAMPLED_PIXELS = 50_000


@cache
def calibration() -> dict[str, Any]:
    """Return the constants that ``benchmarks/calibrate.py`` measures.

    ``sigma`` and ``power`` are s0 and p. ``first`` and ``later`` are the independent windows per
    pixel, on the first level and on any other, at each of the ``rates`` in stars per pixel.
    ``overlap`` is c for fields with each of the numbers of ``stars``.
    """
    return json.loads(resources.files(__package__).joinpath("calibration.json").read_text())


class FalseAlarms:
    """The false-alarm probabilities of a scan over the first `n_levels` of a pyramid."""

    def __init__(self, pyramid: Pyramid, background: Background, n_levels: int) -> None:
        n_windows = np.empty(n_levels)  # T_l
        weights = np.empty(n_levels)  # w_l
        for level, maps in enumerate(pyramid.levels[:n_levels]):
            rates, stride = _sampled_rates(maps)
            n_windows[level] = stride * _windows_per_pixel(rates, first=level == 0).sum()
            weights[level] = _weight(rates, maps.grid.pixel, background)

        table = calibration()
        n_stars = max(float(pyramid.levels[-1].expected.sum()), 1)
        overlap = np.interp(np.log(n_stars), np.log(table["stars"]), table["overlap"])  # c
        self._n_trials = overlap * n_windows * np.sum(weights**2) / weights

    def probability(self, sigma: Floats, level: int) -> Floats:
        """Return the chance that an empty field has a window as remarkable as each of these."""
        table = calibration()
        power_law = (np.clip(sigma, *_POWER_LAW_SIGMAS) / table["sigma"]) ** table["power"]
        expected_alarms = self._n_trials[level] * power_law * special.ndtr(-sigma)
        return -np.expm1(-expected_alarms)

    def threshold(self, limit: float, level: int) -> float:
        """Return a significance just short of that at which the probability falls to `limit`."""
        is_too_likely = self.probability(_THRESHOLDS, level) > limit
        return float(_THRESHOLDS[is_too_likely].max(initial=_THRESHOLDS[0]))


def _sampled_rates(maps: Maps) -> tuple[Floats, int]:
    """Return the stars expected in a whole pixel, for every n-th pixel that was observed, and n."""
    stride = 1 + maps.area.size // _SAMPLED_PIXELS
    expected = maps.expected.ravel()[::stride]
    area = maps.area.ravel()[::stride]
    is_observed = area > 0
    return expected[is_observed] / area[is_observed] * maps.grid.pixel_size, stride


def _windows_per_pixel(rates: Floats, first: bool) -> Floats:
    """Return what pixels with these expected counts each add to T_l."""
    table = calibration()
    return np.interp(np.log(rates), np.log(table["rates"]), table["first" if first else "later"])


def _weight(rates: Floats, pixel: float, background: Background) -> float:
    """Return w_l, the share of a level's windows that are able to raise a false alarm.

    Two things silence a level. Its windows may be so small that what chance puts in them is too
    few stars to report, or so large that the local background takes up their fluctuations.
    """
    log_rate = np.log(np.quantile(rates, _RATE_QUANTILE))
    has_enough_stars = np.interp(log_rate, np.log(_SPARSE_RATES), [0, 1])

    middle_radius = RADII[1] * pixel
    smoothing = background.scale if background.scale and background.absorbs_noise else np.inf
    unabsorbed = np.exp(-_ABSORPTION * (middle_radius / smoothing) ** 2)

    return max(has_enough_stars * unabsorbed, _LEAST_WEIGHT)
