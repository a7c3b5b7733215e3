"""The radial profile and the shape of a cluster."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.special import chdtrc, kl_div

from starclust._base import Floats, InputError, Ints
from starclust._catalog.measured import real_unit
from starclust._search.result import Result
from starclust.analysis._neighborhood import (
    Neighborhood,
    equivalent_radius,
    findings_of,
    index_of,
)
from starclust.analysis._polar_counts import RINGS, Cells
from starclust.analysis._rings import Estimate, RingFit, fit_gaussian, fit_king
from starclust.analysis._shape import fit_ellipse

if TYPE_CHECKING:
    from astropy.modeling import Model

# These were all chosen by judgement.
# The bins of the table hold at least so many stars by the fit, and widen outwards by this factor.
STARS_PER_BIN, BIN_GROWTH = 10, 1.15
# A profile of members has at least about so many bins, none wider than this factor in radius.
FEWEST_BINS, WIDEST_BIN = 6, 2
# This share of a finder's members may lie flat, beyond the profile. With none, one stray would set
# the tidal radius; with no limit, a cluster that fills the field would pass for background.
STRAYS = 0.05
# A boundary at even half the half-member radius holds a fifth of a King cluster. A fit that allows
# more than this many times the excess within the boundary describes the surroundings instead.
MOST_MEMBERS_PER_EXCESS = 10


@dataclass(frozen=True)
class Profile:
    """A cluster's radial profile and shape, from `fit_profile`.

    Each `Estimate` is a value with its 68% interval; a limit that the data do not set is infinite.
    Lengths are Quantities, or plain numbers if the positions have no unit. The radii and the number
    of members are NaN if the detection has no profile of its own: if the fit allows over ten times
    as many members as the boundary's excess of stars.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        One row per ring: ``r_inner``, ``r_outer``, ``n_stars``, the observed ``area``, and
        ``density`` with its 68% Poisson limits ``density_low`` and ``density_high``. In a profile
        of the members, each star counts as its probability.
    king, gaussian : `~astropy.modeling.Model`
        Density as a function of radius: `~astropy.modeling.functional_models.Gaussian1D` or
        `~astropy.modeling.functional_models.KingProjectedAnalytic1D`, plus the mean background.
    center : `~astropy.units.Quantity` or `~numpy.ndarray`
        The fitted centre: ICRS right ascension and declination, or x and y.
    r_core, r_tidal : Estimate
        The radii of the King profile.
    sigma : Estimate
        The standard deviation of the Gaussian.
    n_members, r_half : Estimate
        The number of members under the King profile out to the last ring, observed or not, and
        the radius that holds half of them.
    ellipticity : Estimate
        One minus the ratio of the axes.
    position_angle : Estimate
        The direction of the major axis: from north through east, or from +y towards +x.
    king_p_value, gaussian_p_value : float
        The chance that stars drawn from the model fit it worse than the observed ones do.
    """

    table: QTable
    king: "Model"
    gaussian: "Model"
    center: u.Quantity | Floats
    r_core: Estimate
    r_tidal: Estimate
    sigma: Estimate
    n_members: Estimate
    r_half: Estimate
    ellipticity: Estimate
    position_angle: Estimate
    king_p_value: float
    gaussian_p_value: float


@dataclass(frozen=True)
class Fitted:
    """A profile, its centre in the plane, and the members' share of the stars where each star is.

    `of_members` tells whether the stars counted as their probabilities.
    """

    profile: Profile
    center: Floats
    shares: Floats
    of_members: bool

    @property
    def ring_radii(self) -> Floats:
        """The radius that halves the area of each ring of the table, in the units of the plane."""
        inner, outer = (self.profile.table[name].value for name in ("r_inner", "r_outer"))
        return np.sqrt((inner**2 + outer**2) / 2)

    def density(self, model: str, radii: Floats) -> Floats:
        """Evaluate the "king" or the "gaussian" model, in the units of the plane."""
        unit = getattr(self.profile.table["r_outer"], "unit", None) or 1
        return np.asarray(getattr(self.profile, model)(radii * unit))


def fit_profile(result: Result, *, cluster: int) -> Profile:
    """Fit King and Gaussian profiles to a cluster, and measure its shape.

    The fits maximise the Poisson likelihood of the stars within about nine half-member radii, on
    the search's background. Areas that were not observed, or that hold other clusters, are allowed
    for. If the method names the members, each star counts as its probability.

    Parameters
    ----------
    result : Result
        From `~starclust.find_clusters` or `~starclust.read_result`.
    cluster : int
        The id of the cluster.

    Returns
    -------
    Profile
        The binned profile, the models and their parameters.
    """
    findings = findings_of(result, "fit_profile")
    near = Neighborhood.of_cluster(findings, index_of(findings, cluster))
    return fit_neighborhood(near, near.probability).profile


def fit_neighborhood(near: Neighborhood, probability: Floats | None = None) -> Fitted:
    """Find the centre and shape first, then fit rings about that centre.

    With a `probability` for each of ``near.points``, each star counts as that.
    """
    cells = Cells.around(near.center, near, probability)
    if not cells.counts.any():
        raise InputError("The boundary of this cluster holds no stars, so it has no profile.")
    ellipse = fit_ellipse(cells, equivalent_radius(near.boundary))
    # A finder that names the members has fitted their centre, with all that it knows of them.
    center = near.center + (ellipse.offset if near.probability is None else 0)

    cells = Cells.around(center, near, probability)
    least_share = 0 if near.probability is None else 1 - STRAYS
    king, gaussian = fit_king(cells, least_share), fit_gaussian(cells, least_share)
    of_members = probability is not None
    is_own = of_members or king.n_members.high <= MOST_MEMBERS_PER_EXCESS * near.excess

    # The rings are too narrow to test a fit on, or to show, so they are grouped into bins.
    expected = king.cluster_counts + king.background * cells.ring_field
    tested_bins = _bin_starts(cells.edges, expected)
    shown_bins = _member_bin_starts(cells, expected) if of_members else tested_bins

    length = real_unit(near.frame.unit) or 1.0

    def own(estimate: Estimate, unit: u.UnitBase | float = length) -> Estimate:
        """Give an estimate its unit; it is NaN if the fit describes the surroundings."""
        return Estimate(*(np.multiply(estimate, 1 if is_own else np.nan) * unit))

    (r_core, r_tidal), (sigma,) = king.radii, gaussian.radii
    king_model, gaussian_model = _astropy_models(king, gaussian, length)
    angle = -ellipse.angle % 180 if near.frame.on_sky else ellipse.angle  # east is -x on the sky
    value_low_high = np.array([0, -1, 1])
    ellipticities = ellipse.ellipticity + value_low_high * ellipse.ellipticity_error
    profile = Profile(
        table=_table(cells, shown_bins, length),
        king=king_model,
        gaussian=gaussian_model,
        center=near.frame.deproject(center[None])[0] * (u.deg if near.frame.on_sky else length),
        r_core=own(r_core),
        r_tidal=own(r_tidal),
        sigma=own(sigma),
        n_members=own(king.n_members, unit=1.0),
        r_half=own(king.r_half),
        ellipticity=Estimate(*np.clip(ellipticities, 0, 1)),
        position_angle=Estimate(*((angle + value_low_high * ellipse.angle_error) * u.deg)),
        king_p_value=_goodness(cells, king, tested_bins),
        gaussian_p_value=_goodness(cells, gaussian, tested_bins),
    )
    if is_own:
        shares = _member_shares(cells, king)
    else:  # all that is known is the excess of stars within the boundary
        shares = near.inside * np.clip(near.excess / max(near.inside.sum(), 1), 0, 1)
    return Fitted(profile, center, shares, of_members)


def _astropy_models(
    king: RingFit, gaussian: RingFit, length: u.UnitBase | float
) -> tuple["Model", "Model"]:
    """Return the density of each fit as a function of radius, with its mean background."""
    from astropy.modeling.models import Const1D, Gaussian1D, KingProjectedAnalytic1D

    density = length**-2
    king_model = KingProjectedAnalytic1D(king.amplitude * density, *king.best_radii * length)
    bell = Gaussian1D(gaussian.amplitude * density, 0 * length, *gaussian.best_radii * length)
    return (
        king_model + Const1D(king.background * density),
        bell + Const1D(gaussian.background * density),
    )


def _member_shares(cells: Cells, fit: RingFit) -> Floats:
    """Return at each star the density of members over that of all stars; 0 beyond the rings."""
    has_field = fit.background * cells.ring_field > 0
    by_ring = np.divide(fit.cluster_counts, cells.ring_areas, out=np.zeros(RINGS), where=has_field)
    members = np.where(cells.ring_of_star >= 0, by_ring[cells.ring_of_star], 0)
    return members / (members + fit.background * cells.level_at_star)


def _bin_starts(edges: Floats, expected: Floats) -> Ints:
    """Group the narrow rings into bins; return the first ring of each."""
    starts = [0]
    for ring in range(1, RINGS):
        full = min(expected[starts[-1] : ring].sum(), expected[ring:].sum()) >= STARS_PER_BIN
        if full and edges[ring] >= BIN_GROWTH * edges[starts[-1]]:
            starts.append(ring)
    return np.array(starts)


def _member_bin_starts(cells: Cells, expected: Floats) -> Ints:
    """Bin the members alone, who may be few, and thin out to nothing far from the centre."""
    enough, starts = np.clip(expected.sum() / FEWEST_BINS, 1, STARS_PER_BIN), [0]
    for ring in np.flatnonzero(cells.ring_areas)[1:]:
        inner, outer = cells.edges[[starts[-1], ring]]
        is_full = expected[starts[-1] : ring].sum() >= enough and outer >= BIN_GROWTH * inner
        if is_full or 0 < WIDEST_BIN * inner <= outer:
            starts.append(ring)
    return np.array(starts)


def _table(cells: Cells, starts: Ints, unit: u.UnitBase | float) -> QTable:
    from astropy.stats import poisson_conf_interval

    counts = np.add.reduceat(cells.ring_counts, starts)
    area = np.add.reduceat(cells.ring_areas, starts) * unit**2
    n_stars = counts / cells.purity
    low, high = poisson_conf_interval(counts, "frequentist-confidence")
    return QTable(
        {
            "r_inner": cells.edges[starts] * unit,
            "r_outer": cells.edges[np.append(starts[1:], RINGS)] * unit,
            "n_stars": n_stars if (n_stars % 1).any() else n_stars.astype(int),
            "area": area / cells.purity,
            "density": counts / area,
            "density_low": low / area,
            "density_high": high / area,
        }
    )


def _goodness(cells: Cells, fit: RingFit, starts: Ints) -> float:
    """Compare the deviance over the bins with chi-squared; NaN if there are too few bins."""
    counts = np.add.reduceat(cells.ring_counts, starts)
    expected = np.add.reduceat(fit.cluster_counts + fit.background * cells.ring_field, starts)
    deviance = 2 * kl_div(counts, expected).sum()
    freedom = len(starts) - len(fit.radii) - 2
    return float(chdtrc(freedom, deviance)) if freedom > 0 else np.nan
