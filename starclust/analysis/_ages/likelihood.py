"""The likelihood of a colour-magnitude diagram, given one isochrone and where it is placed.

The model's points k are moved to the trial's age and metallicity, reddened, and put at the
cluster's distance. The density of the thinned members at a star i is then

    f_i = sum_k n_k s(m_k) exp(beta m_k) T(x_i - x_k; C_ik) / sum_k n_k s(m_k) exp(beta m_k),

where x is (colour, magnitude), n_k the number of stars at a point, s the sample's selection and
beta the tilt. T is a Student t distribution with 4 degrees of freedom. Its scale matrix C is the
sum of the star's errors, the model's widths and the differential reddening, which lies along the
reddening vector. With the share epsilon of outliers in an area A, the log likelihood is

    sum_i s(m_i) ln[(1 - epsilon) f_i + epsilon / A + field_i].

`Sample` has s(m_i) as its `weight`, and gives the last two terms.
"""

import math
from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._parallel.jit import compiled, inline
from starclust.analysis._ages.models import Points
from starclust.analysis._ages.sample import BIN, OUTLIERS, Sample

#: A point reaches stars within this many widths in magnitude, which holds 96% of T.
_REACH = 3.0


class Trials(NamedTuple):
    """Sets of parameters at which to evaluate the likelihood. Each array has the shape (n_trials,).

    Attributes
    ----------
    isochrone
        The index of the isochrone.
    age_offset, metallicity_offset
        How many dex the log age and the [M/H] are above the isochrone's own.
    a_v, modulus
        The mean extinction, and the true distance modulus.
    a_v_spread
        The standard deviation of A_V among the members.
    tilt
        beta: the numbers of stars are multiplied by exp(beta m). It is negative for a cluster
        that has lost its light stars, or whose faint members were missed.
    dwarf_shift
        How much redder than the model the coolest dwarfs are.
    """

    isochrone: Ints
    age_offset: Floats
    metallicity_offset: Floats
    a_v: Floats
    modulus: Floats
    a_v_spread: Floats
    tilt: Floats
    dwarf_shift: Floats


def log_likelihoods(points: Points, reddening: Floats, sample: Sample, trials: Trials) -> Floats:
    """Return the log likelihood of each trial. `reddening` is the vector for A_V = 1."""
    return _evaluate(points, reddening, sample, trials)[0]


def member_density(points: Points, reddening: Floats, sample: Sample, trial: Trials) -> Floats:
    """Return f_i at each star, for one trial."""
    return _evaluate(points, reddening, sample, trial)[1]


def _evaluate(
    points: Points, reddening: Floats, sample: Sample, trials: Trials
) -> tuple[Floats, Floats]:
    """Return the log likelihood of each trial, and the densities f_i of the last."""
    out = np.empty(len(trials.a_v))
    density = np.empty(len(sample.color))
    selection = np.empty(len(sample.selection))
    trials = Trials._make(map(np.ascontiguousarray, trials))
    _kernel(points, reddening, sample, trials, selection, density, out)
    return out, density


@inline
def _extinction(law: Floats, k: int, a_v: float) -> float:
    """Return the extinction of point k, as `extinction` does."""
    return a_v * (law[k, 0] + a_v * (law[k, 1] + a_v * law[k, 2]))


@compiled
def _kernel(
    points: Points,
    reddening: Floats,
    sample: Sample,
    trials: Trials,
    selection: Floats,
    density: Floats,
    out: Floats,
) -> None:
    """Fill `out` with the log likelihoods; `selection` and `density` are work space."""
    n_bins, n_stars = len(selection), len(density)
    typical_variance = sample.magnitude_variance[n_stars // 2]
    for trial in range(len(out)):
        a_v, isochrone = trials.a_v[trial], trials.isochrone[trial]
        d_age, d_metals = trials.age_offset[trial], trials.metallicity_offset[trial]

        # The part of the scale matrix that all stars and points share.
        spread_color = trials.a_v_spread[trial] * reddening[0]
        spread_magnitude = trials.a_v_spread[trial] * reddening[1]
        covariance = spread_color * spread_magnitude
        shared_variance = points.magnitude_variance + spread_magnitude**2
        reach = int(_REACH * math.sqrt(shared_variance + typical_variance) / BIN)  # in bins

        # Tabulate s(m) exp(beta m), up to a factor that cancels.
        factor, factor_per_bin = 1.0, math.exp(trials.tilt[trial] * BIN)
        for b in range(n_bins):
            selection[b] = sample.selection[b] * factor
            factor *= factor_per_bin

        for i in range(n_stars):
            density[i] = 0.0
        total = 1e-300  # the denominator of f_i
        for k in range(points.starts[isochrone], points.starts[isochrone + 1]):
            # Find the point's apparent magnitude, and so its weight.
            magnitude = points.magnitude[k] + trials.modulus[trial]
            magnitude += d_age * points.per_log_age[k, 1] + d_metals * points.per_metallicity[k, 1]
            magnitude += _extinction(points.magnitude_law, k, a_v)
            place = (magnitude - sample.bright_limit) / BIN
            if not 0 <= place < n_bins:
                continue
            b = int(place)
            n_selected = points.n_stars[k] * selection[b]
            total += n_selected

            color = points.color[k] + _extinction(points.color_law, k, a_v)
            color += d_age * points.per_log_age[k, 0] + d_metals * points.per_metallicity[k, 0]
            color += points.dwarfness[k] * trials.dwarf_shift[trial]
            point_variance = points.color_variance[k] + spread_color**2

            # Add the point to the stars within reach, which are sorted by magnitude.
            start = sample.first_in_bin[max(b - reach, 0)]
            stop = sample.first_in_bin[min(b + reach + 1, n_bins)]
            for i in range(start, stop):
                color_variance = sample.color_variance[i] + point_variance
                magnitude_variance = sample.magnitude_variance[i] + shared_variance
                det = color_variance * magnitude_variance - covariance**2
                dc, dm = sample.color[i] - color, sample.magnitude[i] - magnitude

                # 2 pi T = (1 + chi^2 / 4)^-3 / sqrt(det) = det^(5/2) / (det + det chi^2 / 4)^3.
                # The second form needs only one division.
                det_chi2 = dc * (dc * magnitude_variance - 2 * dm * covariance)
                det_chi2 += dm * dm * color_variance
                numerator = det * det * math.sqrt(det)
                density[i] += n_selected * numerator / (det + det_chi2 / 4) ** 3

        log_likelihood = 0.0
        for i in range(n_stars):
            density[i] /= 2 * math.pi * total
            mixture = (1 - OUTLIERS) * density[i] + sample.outlier_density + sample.field[i]
            log_likelihood += sample.weight[i] * math.log(mixture)
        out[trial] = log_likelihood
