"""Fit one cluster, and summarise its posterior as estimates with intervals."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from starclust._base import Floats, Ints
from starclust._models.extinction import extinction
from starclust._models.mass_function import number_below
from starclust._models.population import living_mass
from starclust.analysis._ages.likelihood import Trials, member_density
from starclust.analysis._ages.models import ModelGrid
from starclust.analysis._ages.posterior import draw_posterior
from starclust.analysis._ages.priors import Parallax, Parameters, Prior
from starclust.analysis._ages.sample import OUTLIERS, Photometry, Sample, Stars, make_sample
from starclust.analysis._rings import Estimate

#: A fit needs one more member than it has parameters of interest.
FEWEST_MEMBERS = 5
#: The errors of the models themselves, which no number of stars reduces, in log age and in the
#: distance modulus. These and the next are about the scatter between published catalogues;
#: benchmarks/ages.py checks how often the intervals hold.
_AGE_ERROR, _MODULUS_ERROR = 0.1, 0.1
#: That in A_V has a fixed part in magnitudes, and a share. It is more than simulated clusters need,
#: since real dust varies in its law.
_EXTINCTION_ERROR, _EXTINCTION_SHARE = 0.1, 0.05
#: That in log mass allows for the stars below the limit of completeness (by judgement).
_MASS_ERROR = 0.1
#: The further error in log age where no star is near the turn-off, which means above this share of
#: the heaviest mass alive (tuned on the clusters that benchmarks/ages.py makes from MIST).
_NO_TURNOFF_ERROR, _NEAR_TURNOFF = 0.3, 0.6
#: A grid has all the ages that clusters do if it spans these: 4 Myr to 12 Gyr.
_WHOLE_GRID = (6.6, 10.07)
#: Age, metallicity, extinction and distance.
_N_PARAMETERS = 4
#: The mass is worked out for so many of the draws.
_MASS_DRAWS = 48


@dataclass(frozen=True)
class IsochroneFit:
    """What a cluster's colour-magnitude diagram says about it.

    Attributes
    ----------
    log_age, a_v, distance, mass : Estimate
        The medians of the posterior, with 68% intervals that include the models' errors.
    metallicity : float
        The median [M/H].
    score : float
        The log of the odds that the colours follow the isochrone, rather than the field. It
        may be NaN if there is no field to compare with.
    curve : array of shape (n, 2)
        The colours and magnitudes of the isochrone that fits best.
    """

    log_age: Estimate
    a_v: Estimate
    distance: Estimate
    mass: Estimate
    metallicity: float
    score: float
    curve: Floats

    @property
    def label(self) -> str:
        """The best values in a line, such as "120 Myr, A_V = 0.15, 136 pc"."""
        years = 10**self.log_age.value
        scale, unit = (1e9, "Gyr") if years >= 0.995e9 else (1e6, "Myr")
        age = [f"{float(f'{years / scale:.2g}'):g} {unit}"] if np.isfinite(years) else []
        distance = float(f"{self.distance.value.value:.3g}")
        return ", ".join([*age, f"A_V = {self.a_v.value.value:.2f}", f"{distance:,.0f} pc"])


def fit_isochrone(
    grid: ModelGrid, photometry: Photometry, stars: Stars, parallax: Parallax | None
) -> IsochroneFit | None:
    """Fit a cluster, unless too few of its members have photometry."""
    sample = make_sample(photometry, stars)
    if sample is None or sample.probability.sum() < FEWEST_MEMBERS:
        return None

    prior = Prior(grid, parallax)
    draws, log_density = draw_posterior(prior, sample)
    trials = prior.trials(draws)
    best = _select(trials, np.array([log_density.argmax()]))

    # Count the members, with probabilities that include each star's place in the diagram.
    density = member_density(grid.points, grid.reddening_vector, sample, best)  # f_i
    as_member = (1 - OUTLIERS) * density + sample.outlier_density
    n_fitted = float(np.sum(as_member / (as_member + sample.field)))
    n_members = n_fitted / _share_with_color(photometry, stars, sample)

    # Scale the isochrones of some of the draws to that number. The arrays are (_MASS_DRAWS,).
    some = _select(trials, np.linspace(0, len(trials.a_v) - 1, _MASS_DRAWS).astype(int))
    normalization = _normalization(grid, sample, some, n_members)
    heaviest = grid.heaviest[some.isochrone]
    near_turnoff = number_below(heaviest) - number_below(_NEAR_TURNOFF * heaviest)
    turnoff_error = _turnoff_error(normalization * near_turnoff)

    log_age = Estimate(np.nan, np.nan, np.nan)
    if np.isfinite(grid.log_ages).all():
        log_age = _log_age(draws, prior, turnoff_error)
    # The clip makes it the given one if there is only that, and NaN if the models have none.
    metallicity = np.clip(np.median(draws.metallicity), *np.quantile(grid.metallicities, [0, 1]))
    offsets = best.age_offset[0], best.metallicity_offset[0]
    return IsochroneFit(
        log_age=log_age,
        a_v=_extinction(draws),
        distance=_distance(draws, parallax, turnoff_error),
        mass=_mass(normalization * living_mass(heaviest), n_fitted),
        metallicity=float(metallicity),
        score=_score(grid, sample, best, density),
        curve=grid.curve(best.isochrone[0], offsets, best.a_v[0], best.modulus[0]),
    )


def _select(trials: Trials, chosen: Ints) -> Trials:
    """Return some of the trials."""
    return Trials._make(values[chosen] for values in trials)


def _estimate(draws: Floats, model_error: float) -> Estimate:
    """Return the median and the central 68%, with an error added in quadrature to each side."""
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84]).tolist()
    below, above = np.hypot([median - low, high - median], model_error).tolist()
    return Estimate(median, median - below, median + above)


def _log_age(draws: Parameters, prior: Prior, turnoff_error: float) -> Estimate:
    """Return the age. Its interval is open on a side where a user's grid ends too soon."""
    value, low, high = _estimate(draws.log_age, np.hypot(_AGE_ERROR, turnoff_error))

    ages = prior.ages
    first, last = ages.cell(np.quantile(draws.log_age, [0.16, 0.84]))
    if first == 0 and ages.values[0] > _WHOLE_GRID[0]:
        low = -np.inf
    if last == len(ages.values) - 1 and ages.values[-1] < _WHOLE_GRID[1]:
        high = np.inf
    return Estimate(float(np.clip(value, *ages.values[[0, -1]])), low, high)


def _extinction(draws: Parameters) -> Estimate:
    """Return A_V, whose interval ends at 0."""
    model_error = np.hypot(_EXTINCTION_ERROR, _EXTINCTION_SHARE * np.median(draws.a_v))
    estimate = _estimate(draws.a_v, model_error)
    return Estimate(*(max(part, 0) * u.mag for part in estimate))


def _distance(draws: Parameters, parallax: Parallax | None, turnoff_error: float) -> Estimate:
    """Return the distance. The models' error is combined with the parallax's, by weights."""
    # A star that is still contracting fades by about a magnitude for each dex of age.
    model_error = np.hypot(_MODULUS_ERROR, turnoff_error)
    if parallax is not None and parallax.value > 0:
        parallax_error = 5 / np.log(10) * parallax.error / parallax.value
        model_error = (model_error**-2 + parallax_error**-2) ** -0.5
    moduli = _estimate(draws.modulus, model_error)
    return Estimate(*(10 ** (modulus / 5 + 1) * u.pc for modulus in moduli))


def _share_with_color(photometry: Photometry, stars: Stars, sample: Sample) -> float:
    """Return the share of the members between the limits that have a colour, and so were fitted."""
    color, magnitude = photometry.diagram.values[stars.rows].T
    magnitude = magnitude - stars.modulus_offset
    is_between = (magnitude >= sample.edges[0]) & (magnitude < sample.edges[-1])
    return float(np.average(np.isfinite(color), weights=stars.probability * is_between))


def _normalization(grid: ModelGrid, sample: Sample, trials: Trials, n_members: float) -> Floats:
    """Return N / N_iso for each trial: the members over the isochrone's stars, within the limits.

    Times a quantity of the whole isochrone, such as its mass, this gives that of the cluster. It is
    NaN where the isochrone has no stars between the limits.
    """
    points = grid.points
    bright, faint = sample.edges[[0, -1]]
    n_seen = []
    for isochrone, a_v, modulus in zip(trials.isochrone, trials.a_v, trials.modulus, strict=True):
        own = slice(points.starts[isochrone], points.starts[isochrone + 1])
        magnitude = points.magnitude[own] + modulus + extinction(points.magnitude_law[own], a_v)
        is_between = (magnitude >= bright) & (magnitude < faint)
        n_seen.append(points.n_stars[own] @ is_between or np.nan)
    return n_members / np.array(n_seen)


def _mass(masses: Floats, n_members: float) -> Estimate:
    """Return the mass from those of some trials, with the Poisson error of the members."""
    known = masses[np.isfinite(masses)]
    log_masses = np.log10(known if len(known) else np.full(1, np.nan))
    poisson_error = 1 / (np.log(10) * np.sqrt(n_members))  # in dex
    estimate = _estimate(log_masses, np.hypot(_MASS_ERROR, poisson_error))
    return Estimate(*(10**part * u.solMass for part in estimate))


def _turnoff_error(n_evolved: Floats) -> float:
    """Return the further error of a fit with N stars near the turn-off: 0.3 / sqrt(1 + N).

    Its age then rests on the light stars that have yet to reach the main sequence, for which sets
    of models differ by a factor of two. `n_evolved` is the N that each trial expects.
    """
    return float(_NO_TURNOFF_ERROR / np.sqrt(1 + np.median(np.nan_to_num(n_evolved))))


def _score(grid: ModelGrid, sample: Sample, best: Trials, density: Floats) -> float:
    """Return the log odds that the members' colours follow the isochrone, and not the field.

    Only the colour at each star's magnitude counts, since a search may favour bright stars. The
    fitted parameters are paid for as in the Bayesian information criterion:

        score = sum_i s(m_i) ln[1 - p_i + p_i f(c_i | m_i) / g(c_i | m_i)] - (4 / 2) ln(1 + N),

    where N is the members' total weight. `density` is f(c_i, m_i) for the `best` trial. After a
    search with isochrones this is no independent test, as the members were chosen by their colours.
    """
    # Get the marginal density f(m) by giving every star a huge error in colour. f(c, m) is then
    # f(m) times the peak of a Student t distribution with 4 degrees of freedom, 3 / (8 error).
    huge_error = 1e3
    blurred = sample._replace(color_variance=np.full(len(density), huge_error**2))
    blurred_density = member_density(grid.points, grid.reddening_vector, blurred, best)
    marginal = blurred_density * huge_error * 8 / 3

    # Add the outliers to both, and divide: f(c | m) = f(c, m) / f(m).
    joint = (1 - OUTLIERS) * density + sample.outlier_density
    marginal = (1 - OUTLIERS) * marginal + OUTLIERS / np.maximum(np.ptp(sample.edges), 1)
    conditional = joint / marginal

    ratios = 1 + sample.probability * (conditional / sample.field_color - 1)
    penalty = _N_PARAMETERS / 2 * np.log(sample.n_effective + 1)
    score = float(sample.weight @ np.log(ratios) - penalty)
    # Without a field, g is flat. A negative score then still counts, but a positive one does not.
    return score if sample.has_field or score < 0 else np.nan
