"""The likelihood of a colour-magnitude diagram, given one isochrone and where it is placed.

The model's points k are moved to the trial's age and metallicity, reddened, and put at the
cluster's distance. The density of the thinned members at a star i is then

    f_i = sum_k n_k s(m_k) T(x_i - x_k; C_ik) / Z,        Z = sum_k n_k s(m_k),

where x is (colour, magnitude), n_k the number of stars at a point, and s the sample's selection. T
is a Student t distribution with 4 degrees of freedom. Its scale matrix C is the sum of the star's
errors, the model's widths and the differential reddening, which lies along the reddening vector.
The log likelihood is

    sum_i w_i ln[(1 - epsilon) f_i + outliers + field_i].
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
    """Placements of isochrones to try. Each array has the shape (n_trials,).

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
        The numbers of stars are multiplied by exp(tilt * magnitude). It is negative for a cluster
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


def log_likelihoods(points: Points, vector: Floats, sample: Sample, trials: Trials) -> Floats:
    """Return the log likelihood of each trial. `vector` is the reddening vector."""
    return _evaluate(points, vector, sample, trials)[0]


def member_density(points: Points, vector: Floats, sample: Sample, trial: Trials) -> Floats:
    """Return f_i at each star, for one trial."""
    return _evaluate(points, vector, sample, trial)[1]


def _evaluate(
    points: Points, vector: Floats, sample: Sample, trials: Trials
) -> tuple[Floats, Floats]:
    """Return the log likelihood of each trial, and the densities f_i of the last."""
    out, density = np.empty(len(trials.a_v)), np.empty(len(sample.color))
    trials = Trials._make(map(np.ascontiguousarray, trials))
    _kernel(points, vector, sample, trials, np.empty(len(sample.selection)), density, out)
    return out, density


@inline
def _extinction(law: Floats, k: int, a_v: float) -> float:
    """Return the extinction of point k, as `extinction` does."""
    return a_v * (law[k, 0] + a_v * (law[k, 1] + a_v * law[k, 2]))


@compiled
def _kernel(
    points: Points,
    vector: Floats,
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
        older, richer = trials.age_offset[trial], trials.metallicity_offset[trial]

        # The part of the scale matrix that all stars and points share.
        spread_color = trials.a_v_spread[trial] * vector[0]
        spread_magnitude = trials.a_v_spread[trial] * vector[1]
        covariance = spread_color * spread_magnitude
        shared_variance = points.magnitude_variance + spread_magnitude**2
        reach = int(_REACH * math.sqrt(shared_variance + typical_variance) / BIN)

        factor, factor_per_bin = 1.0, math.exp(trials.tilt[trial] * BIN)
        for b in range(n_bins):
            selection[b] = sample.selection[b] * factor
            factor *= factor_per_bin

        for i in range(n_stars):
            density[i] = 0.0
        total = 1e-300
        for k in range(points.starts[isochrone], points.starts[isochrone + 1]):
            magnitude = points.magnitude[k] + trials.modulus[trial]
            magnitude += older * points.per_log_age[k, 1] + richer * points.per_metallicity[k, 1]
            magnitude += _extinction(points.magnitude_law, k, a_v)
            place = (magnitude - sample.bright_limit) / BIN
            if not 0 <= place < n_bins:
                continue
            b = int(place)
            n_selected = points.n_stars[k] * selection[b]
            total += n_selected

            color = points.color[k] + _extinction(points.color_law, k, a_v)
            color += older * points.per_log_age[k, 0] + richer * points.per_metallicity[k, 0]
            color += points.dwarfness[k] * trials.dwarf_shift[trial]
            point_variance = points.color_variance[k] + spread_color**2
            first = sample.first_in_bin[max(b - reach, 0)]
            for i in range(first, sample.first_in_bin[min(b + reach + 1, n_bins)]):
                color_variance = sample.color_variance[i] + point_variance
                magnitude_variance = sample.magnitude_variance[i] + shared_variance
                determinant = color_variance * magnitude_variance - covariance**2
                dc, dm = sample.color[i] - color, sample.magnitude[i] - magnitude
                # chi^2 times the determinant; T is (1 + chi^2 / 4)^-3 / (2 pi sqrt(determinant)).
                form = (
                    dc * (dc * magnitude_variance - 2 * dm * covariance) + dm * dm * color_variance
                )
                height = determinant * determinant * math.sqrt(determinant)
                density[i] += n_selected * height / (determinant + form / 4) ** 3

        log_likelihood = 0.0
        for i in range(n_stars):
            density[i] /= 2 * math.pi * total
            mixture = (1 - OUTLIERS) * density[i] + sample.outlier_density + sample.field[i]
            log_likelihood += sample.weight[i] * math.log(mixture)
        out[trial] = log_likelihood
