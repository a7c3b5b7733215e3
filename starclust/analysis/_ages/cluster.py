"""From a catalogue and a cluster's neighbourhood to what the fit needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError
from starclust._catalog.uncertainties import gaia_parallax_error
from starclust._finders.mixture.model.diagram import Diagram
from starclust._models.bands import standard_band
from starclust._models.diagram_bands import DiagramBands, pair_bands, usual_bands
from starclust._models.isochrone_files import model_table
from starclust._models.parsec import parsec_table
from starclust._models.zero_point import PARALLAX_ZERO_POINT, SYSTEMATIC_ERROR
from starclust._results.table import plain
from starclust.analysis._ages.fit import IsochroneFit, fit_isochrone
from starclust.analysis._ages.models import ModelGrid
from starclust.analysis._ages.priors import Parallax
from starclust.analysis._ages.sample import Photometry, Stars
from starclust.analysis._kinematics import SIGNIFICANT, Kinematics
from starclust.analysis._neighborhood import Neighborhood

#: A half-member radius in standard deviations of a Gaussian cluster: sqrt(2 ln 2).
_HALF_RADIUS = 1.177
#: A star whose parallax has no error is taken to be measured like Gaia's of this magnitude.
_USUAL_MAGNITUDE = 17.0
#: A star whose parallax differs from the mean by this share is no member, or is badly measured.
#: Chosen by judgement.
_WILD_PARALLAX = 0.5
#: The change of the distance modulus with ln(distance).
_MAGNITUDES_PER_E_FOLD = 5 / np.log(10)


@dataclass(frozen=True)
class AgeFitter:
    """A catalogue's photometry and the isochrones in its bands, shared by all its clusters."""

    bands: DiagramBands
    grid: ModelGrid
    photometry: Photometry
    #: The options that would give this fitter, for the metadata.
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        table: Table,
        bands: Mapping[str, str] | None,
        isochrone: Any,
        metallicity: float | None,
    ) -> "AgeFitter | None":
        """Read the bands that are given or recognised. Return None if there are neither."""
        models = model_table(isochrone)
        if bands is None and (bands := usual_bands(table, models)) is None:
            if isochrone is None:
                return None
            raise InputError(
                "The catalogue and the isochrone have no known bands in common. Pair their columns "
                "with bands, as in --bands g=gmag r=rmag."
            )
        paired = pair_bands(bands, models)
        if paired.models is parsec_table():
            grid = _built_in_grid(paired.model_bands, metallicity)
        else:
            grid = ModelGrid.load(paired.models, paired.model_bands, paired.standard, metallicity)
        diagram = Diagram.read(table, paired, note_estimates=False)
        photometry = Photometry.of(diagram)
        options = {"bands": bands, "isochrone": isochrone, "metallicity": metallicity}
        return cls(paired, grid, photometry, plain(options))

    def fit(
        self, near: Neighborhood, probability: Floats, motion: Kinematics | None
    ) -> IsochroneFit | None:
        """Fit one cluster, given the probability that each of ``near.points`` is a member."""
        parallax = _true_parallax(motion)
        offset, variance = _depths(near, probability, motion if parallax else None)
        in_other_cluster = ~near.in_field & ~near.inside
        field_weight = np.where(in_other_cluster, 0, 1 - probability)
        stars = Stars(near.rows, probability, field_weight, offset, variance)
        return fit_isochrone(self.grid, self.photometry, stars, parallax)


@lru_cache(maxsize=2)
def _built_in_grid(bands: tuple[str, ...], metallicity: float | None) -> ModelGrid:
    """Return the built-in grid. It is cached, since its points take a second to compute."""
    return ModelGrid.load(parsec_table(), bands, tuple(map(standard_band, bands)), metallicity)


def _true_parallax(motion: Kinematics | None) -> Parallax | None:
    """Return the members' parallax less Gaia's zero point, unless it may be that of the field."""
    if motion is None or "parallax" not in motion.names:
        return None
    mean, error = motion.mean[-1], motion.error[-1]
    is_field = not motion.is_from_search and motion.p_value >= SIGNIFICANT
    if is_field or not np.isfinite(mean + error):
        return None
    return Parallax(mean - PARALLAX_ZERO_POINT, float(np.hypot(error, SYSTEMATIC_ERROR)))


def _depths(
    near: Neighborhood, probability: Floats, motion: Kinematics | None
) -> tuple[Floats, Floats]:
    """Return how much farther each star is than the centre, in magnitudes, and the variance.

    A cluster is taken to be as deep as it is wide. That is a Gaussian prior for each member's
    distance, which the member's own parallax updates. In the Hyades it narrows the main sequence
    from 0.2 mag to almost nothing; beyond a few hundred parsecs it does not matter.

    Both results have the shape (n_stars,). With the variances V of the prior and of the measured
    offset, the gain is K = V_prior / (V_prior + V_measured). The offset is K times the measured
    one, and its variance is (1 - K) V_prior.
    """
    n_stars = len(probability)
    if not near.frame.on_sky or not probability.any():
        return np.zeros(n_stars), np.zeros(n_stars)

    # The prior: an angular size in radians is a depth as a share of the distance.
    radii = np.hypot(*(near.points - near.center).T) * near.frame.unit.to("rad")
    half_radius = np.quantile(radii, 0.5, weights=probability, method="inverted_cdf")
    prior_variance = (_MAGNITUDES_PER_E_FOLD * half_radius / _HALF_RADIUS) ** 2
    if motion is None or motion.mean[-1] <= 0:
        return np.zeros(n_stars), np.full(n_stars, prior_variance)

    # The measurement. The parallax is the last column.
    mean = motion.mean[-1]
    parallaxes, variances = motion.values[:, -1], motion.variances[:, -1]
    variances = np.where(variances > 0, variances, gaia_parallax_error(_USUAL_MAGNITUDE) ** 2)
    measured_variance = variances * (_MAGNITUDES_PER_E_FOLD / mean) ** 2
    is_usable = np.abs(parallaxes / mean - 1) < _WILD_PARALLAX
    measured = 5 * np.log10(mean / np.where(is_usable, parallaxes, mean))

    gain = is_usable * prior_variance / (prior_variance + measured_variance)
    return gain * measured, (1 - gain) * prior_variance
