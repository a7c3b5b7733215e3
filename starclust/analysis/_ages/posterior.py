"""Draw from the posterior: a coarse grid finds its peaks, and sequential Monte Carlo refines them.

The grid is searched with blurred models and a few stars. Walkers start from its posterior, with
the likelihood raised to a small power that makes it broad. That power, the inverse temperature,
then rises to 1 in stages. At each the walkers are resampled and take some Metropolis steps
(Del Moral, Doucet & Jasra 2006, JRSS B 68, 411).
"""

import numpy as np
from scipy.special import softmax

from starclust._base import Floats, Ints
from starclust.analysis._ages.likelihood import log_likelihoods
from starclust.analysis._ages.models import COARSE_CELL
from starclust.analysis._ages.priors import (
    MODULI,
    MOST_EXTINCTION,
    TYPICAL_SPREAD,
    Parameters,
    Prior,
)
from starclust.analysis._ages.sample import Sample

#: The most stars in the coarse search, and in the fit. These and the numbers of walkers and steps
#: were chosen for a fit of half a second, whose own noise is well within the models' errors.
_COARSE_STARS, _FITTED_STARS = 40, 150
_WALKERS, _STEPS_PER_STAGE, _FINAL_STEPS = 256, 5, 12
#: At the start, the likelihood is tempered to that of so many stars. Its power then doubles.
_FIRST_STARS = 10
#: The coarse grid leaves out what the prior puts this far below its best, in natural logarithms.
_NEGLIGIBLE = 8.0
#: Its steps in [M/H] and log age. These and the next two were chosen for speed.
_METALLICITY_STEP, _AGE_STEP = 0.55, 0.1
#: With more moduli than this, its step is doubled below this log age, where a diagram is mostly
#: main sequence.
_MANY_MODULI, _FIRST_GIANTS = 15, 8.7
#: It tries low metallicities only above this log age.
_FIRST_HALO = 9.8
#: At the moduli that it tries, the brightest member is brighter than the first of these absolute
#: magnitudes, and the faintest is fainter than the second (by judgement).
_BRIGHTEST_MEMBER, _FAINTEST_MEMBER = 10.0, -3.0
#: The step in modulus at which the parallax's likelihood is looked up.
_FINE_STEP = 0.005


def draw_posterior(prior: Prior, sample: Sample) -> tuple[Parameters, Floats]:
    """Return draws from the posterior, and its log density at each; the same every time."""
    rng = np.random.default_rng(0)
    power = min(_FIRST_STARS / sample.n_effective, 1.0)
    start = _from_coarse_grid(prior, sample.at_most(_COARSE_STARS), power, rng)
    walkers = _Walkers(prior, sample.at_most(_FITTED_STARS), start, rng)
    while True:
        for _ in range(_STEPS_PER_STAGE):
            walkers.step(power)
        if power == 1:
            break
        rise = min(power, 1 - power)  # the importance weights are likelihood^rise
        walkers.resample(softmax(rise * walkers.log_likelihood))
        power = min(2 * power, 1.0)

    draws, log_densities = [], []
    for _ in range(_FINAL_STEPS):
        walkers.step(power)
        draws.append(walkers.values.copy())
        log_densities.append(walkers.log_likelihood + walkers.log_prior)
    return Parameters(*np.concatenate(draws).T), np.concatenate(log_densities)


class _Walkers:
    """Points in the space of the parameters; `values` has the shape (n_walkers, n_parameters)."""

    def __init__(
        self, prior: Prior, sample: Sample, start: Parameters, rng: np.random.Generator
    ) -> None:
        self.prior, self.sample, self.rng = prior, sample, rng
        self.values = np.column_stack(start)
        self.log_prior, self.log_likelihood = self._evaluate(self.values)
        # Replace any that start out of bounds.
        self.resample(softmax(np.where(np.isfinite(self.log_prior), 0, -np.inf)))

    def _evaluate(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the log prior and the log likelihood, which is not computed out of bounds."""
        log_prior = self.prior.log_density(Parameters(*values.T))
        is_allowed, grid = np.isfinite(log_prior), self.prior.grid
        trials = self.prior.trials(Parameters(*values[is_allowed].T))
        log_likelihood = np.zeros(len(values))
        log_likelihood[is_allowed] = log_likelihoods(
            grid.points, grid.reddening_vector, self.sample, trials
        )
        return log_prior, log_likelihood

    def resample(self, weights: Floats) -> None:
        """Replace the walkers by copies of them, in proportion to some weights."""
        chosen = _systematic_choice(weights, len(weights), self.rng)
        self.values = self.values[chosen]
        self.log_prior, self.log_likelihood = self.log_prior[chosen], self.log_likelihood[chosen]

    def step(self, power: float) -> None:
        """Take a Metropolis step in prior x likelihood^power.

        Each walker proposes to move by a multiple of the difference between two others, which
        follows the posterior's own shape (differential evolution; ter Braak 2006). The multiple is
        near 1 for jumps between peaks, and small for steps within a narrow one.
        """
        n, rng = len(self.values), self.rng
        multiple = 10 ** rng.uniform(-1, 0.1, (n, 1))
        difference = self.values[rng.permutation(n)] - self.values[rng.permutation(n)]
        proposed = self.values + multiple * difference + rng.normal(0, 1e-3, self.values.shape)

        log_prior, log_likelihood = self._evaluate(proposed)
        log_ratio = log_prior - self.log_prior + power * (log_likelihood - self.log_likelihood)
        moves = -rng.exponential(size=n) < log_ratio  # the left side is ln(uniform)
        self.values[moves] = proposed[moves]
        self.log_prior[moves], self.log_likelihood[moves] = log_prior[moves], log_likelihood[moves]


def _systematic_choice(weights: Floats, n: int, rng: np.random.Generator) -> Ints:
    """Choose n indices in proportion to weights that sum to 1, by systematic resampling."""
    marks = (np.arange(n) + rng.random()) / n
    return np.minimum(np.searchsorted(np.cumsum(weights), marks), len(weights) - 1)


def _from_coarse_grid(
    prior: Prior, sample: Sample, power: float, rng: np.random.Generator
) -> Parameters:
    """Draw the walkers' first places from the tempered posterior on a coarse grid."""
    grid = prior.grid
    extinctions, a_v_step = _coarse_extinctions(prior, sample)
    moduli, modulus_step = _coarse_moduli(prior, sample)
    log_ages, metallicities = _coarse_isochrones(prior, sparse=len(moduli) > _MANY_MODULI)

    # List every combination, with the last three parameters at their most probable values.
    shape = len(log_ages), len(extinctions), len(moduli)
    isochrone, in_a_v, in_modulus = np.indices(shape).reshape(3, -1)  # each (n_nodes,)
    a_v, modulus = extinctions[in_a_v], moduli[in_modulus]
    zeros = np.zeros(len(a_v))
    nuisances = zeros + np.log(TYPICAL_SPREAD), zeros, zeros
    nodes = Parameters(log_ages[isochrone], metallicities[isochrone], a_v, modulus, *nuisances)

    log_likelihood = log_likelihoods(
        grid.coarse_points, grid.reddening_vector, sample, prior.trials(nodes)
    )
    weights = softmax(prior.log_density(nodes) + power * log_likelihood)
    chosen = _systematic_choice(weights, _WALKERS, rng)

    def scattered(values: Floats, step: float) -> Floats:
        """Return the values of the chosen nodes, each moved at random within its cell."""
        return values[chosen] + step * rng.uniform(-0.5, 0.5, _WALKERS)

    age_step = min(_AGE_STEP, np.ptp(prior.ages.edges))
    metallicity_step = min(_METALLICITY_STEP, np.ptp(prior.metallicities.edges))
    return Parameters(
        scattered(nodes.log_age, age_step),
        scattered(nodes.metallicity, metallicity_step),
        np.abs(scattered(nodes.a_v, a_v_step)),
        scattered(nodes.modulus, modulus_step),
        *prior.draw_nuisances(_WALKERS, rng),
    )


def _coarse_isochrones(prior: Prior, sparse: bool) -> tuple[Floats, Floats]:
    """Return the log ages and the metallicities of the isochrones to try; fewer if `sparse`."""

    def spaced(values: Floats, step: float, anchor: float) -> Floats:
        """Return the values that are nearest to even steps from an anchor."""
        cell = np.round((values - anchor) / step)
        order = np.argsort(np.abs(values - anchor - cell * step), kind="stable")
        return values[order][np.unique(cell[order], return_index=True)[1]]

    ages = prior.ages.values
    young = spaced(ages[ages < _FIRST_GIANTS], _AGE_STEP * (2 if sparse else 1), anchor=9)
    ages = np.append(young, spaced(ages[ages >= _FIRST_GIANTS], _AGE_STEP, anchor=9))
    metallicities = spaced(prior.metallicities.values, _METALLICITY_STEP, anchor=0)
    log_age, metallicity = (axis.ravel() for axis in np.meshgrid(ages, metallicities))
    # All but the oldest clusters have nearly solar metallicity, from which the walkers can move.
    is_solar = metallicity == metallicities[np.abs(metallicities).argmin()]
    is_tried = is_solar | ((log_age > _FIRST_HALO) & (metallicity < 0))
    return log_age[is_tried], metallicity[is_tried]


def _coarse_extinctions(prior: Prior, sample: Sample) -> tuple[Floats, float]:
    """Return values of A_V, and their step: up to where the bluest model is as red as the stars."""
    reddening_per_a_v = abs(prior.grid.reddening_vector[0])
    step = COARSE_CELL[0] / reddening_per_a_v
    typical = np.average(sample.color, weights=sample.weight * sample.probability)
    # The reddening per magnitude of A_V falls by up to a quarter in Gaia's bands.
    most = (typical - prior.grid.coarse_points.color.min()) / (0.75 * reddening_per_a_v)
    return np.arange(step / 4, np.clip(most, step, MOST_EXTINCTION), step), step


def _coarse_moduli(prior: Prior, sample: Sample) -> tuple[Floats, float]:
    """Return the moduli that the magnitudes and the parallax allow, and their step."""
    fine = np.arange(MODULI[0], MODULI[1], _FINE_STEP)
    log_density = prior.log_parallax_likelihood(fine)
    low, high = fine[log_density > log_density.max() - _NEGLIGIBLE][[0, -1]]

    plausible = sample.magnitude[0] - _BRIGHTEST_MEMBER, sample.magnitude[-1] - _FAINTEST_MEMBER
    low, high = np.clip(plausible, low, high)
    n_steps = int((high - low) / COARSE_CELL[1]) + 1
    step = max(high - low, _FINE_STEP) / n_steps
    return low + step * (np.arange(n_steps) + 0.5), step
