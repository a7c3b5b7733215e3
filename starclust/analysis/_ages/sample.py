"""Choose and weigh the stars that an isochrone is fitted to.

A model's errors are shared by all stars of similar magnitude, so a thousand dwarfs say little more
than thirty, and would drown the few bright stars that hold the age. The stars are therefore
thinned: one of magnitude m counts s(m) = 1 / (1 + n(m) / n_0), where n(m) is the number of members
per magnitude. The model is thinned alike, so this loses precision but adds no bias.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from starclust._base import Bools, Floats, Ints
from starclust._finders.mixture.model.diagram import Diagram

#: n_0: no magnitude counts for more than so many stars (tuned on benchmarks/ages.py).
STARS_PER_MAGNITUDE = 10.0
#: epsilon: the share of the thinned members that may lie anywhere, such as blue stragglers, white
#: dwarfs and bad measurements, in a range of colour of at least so many magnitudes (by judgement).
OUTLIERS, _LEAST_COLOR_RANGE = 0.05, 2.0
#: s(m) is tabulated in bins of this many magnitudes, from n(m) smoothed over the second.
BIN, _SMOOTHING = 0.05, 0.5
#: A table is taken as complete while its counts per magnitude exceed this share of their peak, and
#: a list of members down to this quantile of their magnitudes (by judgement).
_COMPLETE_COUNTS, _COMPLETE_MEMBERS = 0.7, 0.95
#: Gaia's BP is too bright beyond this magnitude (Riello et al. 2021, A&A 649, A3).
_FAINTEST_BP = 20.3
#: Stars less likely than this to be members add time, but no information.
_LEAST_PROBABILITY = 0.02
#: With fewer field stars, their smoothed diagram is all but flat (see `Diagram.density`).
_FEWEST_FIELD_STARS = 20
#: Field stars make up to about this share of a list of members (by judgement).
_INTERLOPERS = 0.1


@dataclass(frozen=True)
class Photometry:
    """The diagram of a whole catalogue, and the magnitudes between which it is complete."""

    diagram: Diagram
    bright_limit: float
    faint_limit: float

    @classmethod
    def of(cls, diagram: Diagram) -> "Photometry":
        """Find the limits from the counts, which rise with magnitude until stars are lost."""
        magnitudes = diagram.values[diagram.known, 1]
        if not len(magnitudes):
            return cls(diagram, np.nan, np.nan)
        edges = _bin_edges(magnitudes.min(), magnitudes.max())
        counts = _per_magnitude(magnitudes, np.ones(len(magnitudes)), edges)
        last_full = np.flatnonzero(counts >= _COMPLETE_COUNTS * counts.max())[-1]
        return cls(diagram, float(edges[0]), float(edges[last_full + 1]))


@dataclass(frozen=True)
class Stars:
    """The stars in and around one cluster. Each array has a value for each.

    Attributes
    ----------
    rows
        Their rows in the catalogue.
    probability
        The probability of membership, from positions and any astrometry.
    field_weight
        The probability of belonging to no cluster.
    modulus_offset, modulus_variance
        How much farther than the cluster's centre a member is, in magnitudes, and the variance of
        that. Both matter only in the nearest clusters.
    """

    rows: Ints
    probability: Floats
    field_weight: Floats
    modulus_offset: Floats
    modulus_variance: Floats


class Sample(NamedTuple):
    """The stars of a fit, from bright to faint, as the likelihood takes them.

    Attributes
    ----------
    color, magnitude, color_variance, magnitude_variance : arrays of shape (n_stars,)
    weight : array of shape (n_stars,)
        s(m_i), by which its term in the log likelihood is multiplied.
    probability : array of shape (n_stars,)
        p_i, that of membership.
    field : array of shape (n_stars,)
        The field's term in the likelihood, ((1 - p_i) / p_i) s(m_i) g_i / t; see `make_sample`.
    field_color : array of shape (n_stars,)
        g(c_i | m_i), the density of the field's colours at each star's magnitude.
    outlier_density : float
        epsilon / A, the density of outliers, which is the same everywhere.
    has_field : bool
        Whether enough field stars have photometry for `field_color` to describe them.
    bright_limit : float
        Where the first bin starts.
    selection : array of shape (n_bins,)
        s(m) in bins of `BIN`, from the bright limit to the faint one.
    first_in_bin : array of shape (n_bins + 1,)
        The first star at or beyond the start of each bin.
    """

    color: Floats
    magnitude: Floats
    color_variance: Floats
    magnitude_variance: Floats
    weight: Floats
    probability: Floats
    field: Floats
    field_color: Floats
    outlier_density: float
    has_field: bool
    bright_limit: float
    selection: Floats
    first_in_bin: Ints

    @property
    def edges(self) -> Floats:
        """The edges of the bins."""
        return self.bright_limit + BIN * np.arange(len(self.selection) + 1)

    @property
    def n_effective(self) -> float:
        """The number of members after thinning."""
        return float(self.weight @ self.probability)

    def at_most(self, n_stars: int) -> "Sample":
        """Return about so many of the stars, weighted to stand for them all.

        Stars are kept in proportion to what they count, at even steps through the magnitudes
        (systematic sampling), so that the rare bright ones all stay.
        """
        if len(self.weight) <= n_stars:
            return self
        counts = self.weight * self.probability
        chance = np.minimum(counts * n_stars / counts.sum(), 1)
        is_kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        return self._replace(weight=self.weight / chance)._of(np.flatnonzero(is_kept))

    def _of(self, chosen: Ints) -> "Sample":
        """Return some of the stars. The attributes with a value for each star come first."""
        names = self._fields[: self._fields.index("outlier_density")]
        sample = self._replace(**{name: getattr(self, name)[chosen] for name in names})
        return sample._replace(first_in_bin=np.searchsorted(sample.magnitude, self.edges))


def _only_interlopers(stars: Stars, has_photometry: Bools) -> bool:
    """Whether the members that have photometry are few enough to be field stars among them."""
    of_members = stars.probability @ has_photometry / max(stars.probability.sum(), 1)
    of_field = stars.field_weight @ has_photometry / max(stars.field_weight.sum(), 1)
    return bool(of_members < _INTERLOPERS * of_field)


def make_sample(photometry: Photometry, stars: Stars) -> Sample | None:
    """Return the possible members between the limits of completeness, or None if there are none."""
    # Keep the stars that have photometry.
    whole = photometry.diagram
    has_photometry = np.isfinite(whole.values[stars.rows].sum(axis=1))
    if _only_interlopers(stars, has_photometry):
        return None
    stars = replace(stars, **{name: values[has_photometry] for name, values in vars(stars).items()})
    is_candidate = stars.probability >= _LEAST_PROBABILITY
    if not is_candidate.any():
        return None

    diagram = whole.of_rows(stars.rows)
    color, magnitude = diagram.values.T
    magnitude = magnitude - stars.modulus_offset
    probability = stars.probability * is_candidate

    # Choose the candidates above the faint limit, and sort them by magnitude.
    bright = min(photometry.bright_limit, magnitude[is_candidate].min())
    faint = _faint_limit(photometry, color, magnitude, probability)
    edges = _bin_edges(bright, max(faint, bright))
    chosen = np.flatnonzero(is_candidate & (magnitude < edges[-1]))
    if not len(chosen):
        return None
    chosen = chosen[np.argsort(magnitude[chosen], kind="stable")]
    color, magnitude, probability = color[chosen], magnitude[chosen], probability[chosen]

    members_per_magnitude = _per_magnitude(magnitude, probability, edges)  # n(m)
    selection = 1 / (1 + members_per_magnitude / STARS_PER_MAGNITUDE)
    weight = selection[np.searchsorted(edges, magnitude, side="right") - 1]

    # A star is a member or a field star: p t f + (1 - p) s g, where f and g are the densities of
    # thinned members and of the field, and t is the share of all members that the sample keeps.
    # Dividing by p t leaves f plus this term. It lets the fit work after a search by position,
    # where half of the stars inside a boundary may belong to the field.
    kept_share = weight @ probability / stars.probability[is_candidate].sum()
    field_odds = (1 - probability) / probability
    field = field_odds * weight * diagram.density(stars.field_weight)[chosen] / kept_share

    area = np.maximum(np.ptp(color), _LEAST_COLOR_RANGE) * np.maximum(np.ptp(edges), 1)
    color_variance, magnitude_variance = diagram.variances[chosen].T
    return Sample(
        color=color,
        magnitude=magnitude,
        color_variance=color_variance.copy(),
        magnitude_variance=magnitude_variance + stars.modulus_variance[chosen],
        weight=weight,
        probability=probability,
        field=field,
        field_color=diagram.density(stars.field_weight, at_magnitude=True)[chosen],
        outlier_density=float(OUTLIERS / area),
        has_field=bool(stars.field_weight[~is_candidate].sum() >= _FEWEST_FIELD_STARS),
        bright_limit=float(edges[0]),
        selection=selection,
        first_in_bin=np.searchsorted(magnitude, edges),
    )


def _faint_limit(
    photometry: Photometry, color: Floats, magnitude: Floats, probability: Floats
) -> float:
    """Return the magnitude down to which members are found, and are well measured."""
    limits = [photometry.faint_limit, _quantile(magnitude, probability, _COMPLETE_MEMBERS)]
    if photometry.diagram.axes.standard[0] == "gaia_bp":
        # BP is about G + (BP - RP) / 2. Cutting in it would remove the red side of the sequence,
        # so the cut is at the G where the first tenth of those too faint in BP have appeared.
        too_faint = probability * (magnitude + color / 2 > _FAINTEST_BP)
        if too_faint.sum() >= 1:
            limits.append(_quantile(magnitude, too_faint, 0.1))
    return min(limits)


def _quantile(values: Floats, weights: Floats, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def _bin_edges(bright: float, faint: float) -> Floats:
    """Return edges `BIN` apart that enclose both ends."""
    return bright - BIN / 2 + BIN * np.arange(int((faint - bright) / BIN) + 3)


def _per_magnitude(magnitudes: Floats, weights: Floats, edges: Floats) -> Floats:
    """Return the smoothed number of stars per magnitude in each bin."""
    counts, _ = np.histogram(magnitudes, edges, weights=weights)
    return gaussian_filter1d(counts / BIN, _SMOOTHING / BIN, mode="reflect")
