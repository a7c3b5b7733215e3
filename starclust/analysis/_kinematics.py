"""Proper motions and parallaxes: the test against the field, the mean, and membership."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Row, Table

from starclust._base import Floats, InputError, quietly
from starclust._catalog.astrometry import Astrometry, recorded_astrometry
from starclust._catalog.photometry import read_magnitude
from starclust._catalog.uncertainties import gaia_magnitude, with_errors
from starclust._field import RegionLike, region_to_shape
from starclust._finders import METHODS
from starclust._finders.mixture.model.measurements import turn_at
from starclust._finders.mixture.model.one_cluster import Circle
from starclust._results import Findings
from starclust._search.result import Result
from starclust.analysis._membership import fit_membership
from starclust.analysis._motion_test import FEWEST_STARS, ScanResult, scan
from starclust.analysis._neighborhood import FIELD_STARS, Neighborhood, findings_of, index_of
from starclust.analysis._polar_counts import Cells
from starclust.analysis._profile import Fitted

# Both were chosen by judgement.
# The stars inside are compared with so many times their number of the nearest field stars. More
# would add little power, and would let gradients across the field pass for a difference.
FIELD_FACTOR = 3
# Below this p-value the stars inside count as moving differently from the field.
SIGNIFICANT = 0.01


@dataclass(frozen=True)
class Kinematics:
    """The astrometry of a neighbourhood's stars, and what it says about the cluster.

    `values` and `variances` have the shape (n_stars, len(names)), and `mean` and `error` a value
    for each of `names`. `p_value` is that of `astrometric_test`. `is_from_search` says whether the
    means and the `probability` of each star are the finder's.
    """

    names: tuple[str, ...]
    values: Floats
    variances: Floats
    p_value: float
    mean: Floats
    error: Floats
    probability: Floats
    is_from_search: bool = False


def astrometric_test(
    result: Result,
    *,
    cluster: int | None = None,
    region: RegionLike | None = None,
    proper_motion: Sequence[str] | None = None,
    parallax: str | None = None,
) -> float:
    """Test whether the stars in a boundary share a motion or distance that those around do not.

    The test finds the clump in proper motion and parallax with the greatest excess of stars from
    inside, and compares it with what shuffling inside and surrounding stars gives. If the method
    names the members, they are the stars inside; if it chose them by their motion, all stars within
    the members' median radius are.

    Parameters
    ----------
    result : Result
        From `~starclust.find_clusters`, on a catalogue with proper motions, parallaxes or both.
    cluster : int, optional
        The id of the cluster to test.
    region : regions.Region or path, optional
        Any aperture to test instead.
    proper_motion : pair of str, optional
        The columns of proper motion in RA (times cos Dec) and in Dec, if not recognised.
    parallax : str, optional
        The column of parallaxes, if not recognised.

    Returns
    -------
    float
        The chance of so strong a clump if the stars inside were like those around. Values below
        0.001 are upper limits. NaN if either side has fewer than five stars with astrometry.
    """
    findings = findings_of(result, "astrometric_test")
    if (cluster is None) == (region is None):
        raise InputError("Give either cluster or region.")
    astrometry = astrometry_of(findings, proper_motion, parallax)
    if astrometry is None:
        raise InputError(
            "No proper motions or parallaxes were recognised. Name the columns with proper_motion "
            "or parallax."
        )
    if region is None:
        index = index_of(findings, cluster)
        near = Neighborhood.of_cluster(findings, index)
        near = _by_position(near) if found_by_motion(findings, index) else near
    else:
        near = Neighborhood.of_aperture(findings, region_to_shape(region, findings.frame, "source"))
    return float(_compare(near, *_local(near, astrometry)).p_value)


def astrometry_of(
    findings: Findings, proper_motion: Sequence[str] | None = None, parallax: str | None = None
) -> Astrometry | None:
    """Read the columns that are named, or else those that the search used, or the usual ones."""
    searched = findings.clusters.meta.get("parameters", {})
    return recorded_astrometry(findings.table, searched, proper_motion, parallax)


def searched_by_motion(findings: Findings) -> bool:
    """Say whether the method of a search measures the motions of its clusters."""
    finder = METHODS.get(findings.clusters.meta.get("method", ""))
    return finder is not None and finder._astrometry is not None


def found_by_motion(findings: Findings, index: int) -> bool:
    """Say whether the search has measured the motion of the cluster in a row of its table."""
    return searched_by_motion(findings) and bool(np.isfinite(findings.clusters["pmra"][index]))


def measure_motion(
    findings: Findings, near: Neighborhood, fitted: Fitted, astrometry: Astrometry
) -> Kinematics | None:
    """Test and fit the astrometry, unless too few stars inside have any."""
    values, variances = _local(near, astrometry)
    cells = Cells.around(fitted.center, near)
    usable = np.isfinite(values[:, 0]) & near.inside & (cells.ring_of_star >= 0)
    if usable.sum() < FEWEST_STARS:
        return None
    clump = _compare(near, values, variances)
    is_distinct = clump.p_value < SIGNIFICANT

    prior = (fitted.shares if near.probability is None else near.probability).copy()
    if is_distinct:  # the fit starts from the stars that made the test succeed
        prior[clump.stars] = 1
    radii = np.hypot(*(near.points[usable] - fitted.center).T)
    place = Circle(fitted.center, float(np.median(radii)))
    with_all_errors, are_estimated = _with_errors(astrometry, findings.table)
    # A cluster that moves like the field could grow without bound by taking the field's stars.
    fit = fit_membership(
        near, cells, place, with_all_errors, are_estimated, prior, hold_prior=not is_distinct
    )
    return Kinematics(
        astrometry.names, values, variances, clump.p_value, fit.mean, fit.error, fit.probability
    )


def _with_errors(astrometry: Astrometry, table: Table) -> tuple[Astrometry, bool]:
    """Estimate any errors that are missing, without a note, and say whether some were.

    Any magnitude may stand in for Gaia's G: what matters is that errors rise with it, since the fit
    finds their scale.
    """
    with quietly():
        if not gaia_magnitude(table) and (magnitude := read_magnitude(table, None)):
            table = Table({"phot_g_mean_mag": magnitude.values})
        complete, source = with_errors(astrometry, table)
    return complete, bool(source)


def adopt_motion(near: Neighborhood, row: Row, astrometry: Astrometry) -> Kinematics:
    """Take the means from a row of the cluster table, and the probabilities from its finder."""
    assert near.probability is not None
    values, variances = _local(near, astrometry)
    mean, error = (
        np.array([u.Quantity(row.get(name + end, np.nan)).value for name in astrometry.names])
        for end in ("", "_error")
    )
    # In a result that was read from its files, only the members of clusters have astrometry.
    has_field = np.isfinite(values[near.in_field]).any()
    p_value = _compare(_by_position(near), values, variances).p_value if has_field else np.nan
    return Kinematics(
        astrometry.names, values, variances, p_value, mean, error, near.probability, True
    )


def _by_position(near: Neighborhood) -> Neighborhood:
    """Count as inside what lies within the members' median radius, whatever its motion."""
    radii = np.hypot(*(near.points - near.center).T)
    return replace(near, inside=radii <= np.median(radii[near.inside]))


def _local(near: Neighborhood, astrometry: Astrometry) -> tuple[Floats, Floats]:
    """Return values and variances, with proper motions along east and north of the centre."""
    values, variances = astrometry.values[near.rows], astrometry.variances[near.rows]
    if "pmra" in astrometry.names:
        cos, sin = turn_at(near.frame, near.points)
        rotation = np.array([[cos, -sin], [sin, cos]])  # (2, 2, n_stars)
        values[:, :2] = np.einsum("ijn,nj->ni", rotation, values[:, :2])
        variances[:, :2] = np.einsum("ijn,nj->ni", rotation**2, variances[:, :2])
    return values, variances


def _compare(near: Neighborhood, values: Floats, variances: Floats) -> ScanResult:
    """Scan the stars inside together with the nearest stars outside."""
    measured = np.isfinite(values[:, 0])
    inside, outside = (np.flatnonzero(measured & side) for side in (near.inside, ~near.inside))
    by_distance = np.argsort(np.hypot(*(near.points[outside] - near.center).T))
    stars = np.append(inside, outside[by_distance[: max(FIELD_FACTOR * len(inside), FIELD_STARS)]])
    # A cluster is about as wide as the errors. Without them, 1 mas counts like 1 mas/yr.
    errors = np.sqrt(np.median(variances[stars], axis=0)) if len(stars) else np.zeros(1)
    clump = scan(values[stars] / (errors if errors.all() else 1), near.inside[stars])
    return ScanResult(clump.p_value, stars[clump.stars])
