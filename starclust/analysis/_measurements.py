"""Everything that is measured about one cluster."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
import shapely

from starclust._base import Bools, Floats
from starclust._finders.extents import MEMBERSHIP
from starclust._finders.multiscale import Subcluster, find_subclusters
from starclust._results import Findings
from starclust.analysis._ages import IsochroneFit
from starclust.analysis._kinematics import (
    SIGNIFICANT,
    Kinematics,
    adopt_motion,
    found_by_motion,
    measure_motion,
)
from starclust.analysis._neighborhood import Neighborhood, farthest
from starclust.analysis._observables import Observables
from starclust.analysis._profile import Fitted, fit_neighborhood
from starclust.analysis._structure import Segregation, field_dominates, q_of, segregation_of
from starclust.analysis._velocity import MeanVelocity, mean_velocity

#: What each flag of an inspection means.
FLAGS = {
    "field_dominates": "most stars inside its boundary belong to the field",
    "no_profile": "no radial profile could be fitted",
    "poor_fit": "a King profile does not describe it, so the errors of its radii mean little",
    "beyond_boundary": "half of its members lie beyond its boundary",
    "moves_like_field": "its stars move like those around it",
    "no_single_isochrone": (
        "its stars follow no single isochrone, so it may be a chance group and its age means little"
    ),
    "mass_truncated": "the field cuts the cluster off, so its mass is a lower limit",
}
# A mass is flagged if more than this share of the cluster is unobserved: about the error that the
# mass function alone gives it.
MOST_OUTSIDE = 0.1
# Below this p-value the King profile does not describe the cluster, and its errors mean little.
POOR_FIT = 0.001
# A map of a cluster reaches this many times as far as its boundary or its half-member radius.
MAP_REACH = 2.0


@dataclass(frozen=True)
class Dossier:
    """One cluster. `probability` and `used` follow ``near.points``; `peaks` index those used."""

    id: int
    name: str
    near: Neighborhood
    fitted: Fitted
    motion: Kinematics | None
    probability: Floats
    peaks: list[Subcluster]
    used: Bools
    q: float
    segregation: Segregation | None
    fit: IsochroneFit | None
    velocity: MeanVelocity | None
    isochrone: Floats | None
    flags: tuple[str, ...]

    @property
    def subclusters(self) -> list[Floats]:
        """The positions of each subcluster's stars."""
        return [self.near.points[self.used][peak.stars] for peak in self.peaks]

    @property
    def map_reach(self) -> float:
        """Half the side of a map of the cluster."""
        extent = np.abs(shapely.get_coordinates(self.near.boundary) - self.fitted.center).max()
        half = u.Quantity(self.fitted.profile.r_half.value).value
        return float(min(MAP_REACH * np.fmax(extent, half), self.near.radius))


def compile_dossier(findings: Findings, index: int, observables: Observables) -> Dossier:
    """Measure the cluster in a row of the cluster table."""
    near, row = Neighborhood.of_cluster(findings, index), findings.clusters[index]
    fitted = fit_neighborhood(near, near.probability)
    astrometry, motion = observables.astrometry, None
    if astrometry and found_by_motion(findings, index):
        motion = adopt_motion(near, row, astrometry)
    elif astrometry:
        motion = measure_motion(findings, near, fitted, astrometry)

    if near.probability is not None:
        probability = near.probability
    elif motion is None:
        probability = fitted.shares
    else:
        probability = motion.probability
        if motion.p_value < SIGNIFICANT:
            fitted = fit_neighborhood(near, probability)

    # Where members can be told from field stars, structure is measured on the members.
    used = near.inside & (probability >= MEMBERSHIP) if fitted.of_members else near.inside
    mass, points = observables.mass, near.points[used]
    segregation = segregation_of(points, mass.values[near.rows[used]]) if mass else None
    around = near.points[probability >= MEMBERSHIP] if fitted.of_members else near.points

    fitter, velocities = observables.age_fitter, observables.radial_velocity
    fit = fitter.fit(near, probability, motion) if fitter else None
    isochrone = observables.isochrones[index] if observables.isochrones else None
    if fit and observables.draws_fit:
        isochrone = fit.curve
    members = near.rows[probability >= MEMBERSHIP]

    reach = farthest(near.boundary, fitted.center)
    is_tested = motion is not None and not motion.is_from_search
    flags = {
        "field_dominates": not fitted.of_members and field_dominates(findings, index),
        "no_profile": np.isnan(fitted.profile.n_members.value),
        "poor_fit": fitted.profile.king_p_value < POOR_FIT,
        "beyond_boundary": u.Quantity(fitted.profile.r_half.value).value > reach,
        "moves_like_field": is_tested and motion and motion.p_value >= SIGNIFICANT,
        "no_single_isochrone": fit and fit.score < 0,
        "mass_truncated": fit and _share_outside(findings, near, probability) > MOST_OUTSIDE,
    }
    return Dossier(
        id=int(row["id"]),
        name=str(row["name"] or "") if "name" in row.colnames else "",
        near=near,
        fitted=fitted,
        motion=motion,
        probability=probability,
        peaks=find_subclusters(points, around),
        used=used,
        q=q_of(points),
        segregation=segregation,
        fit=fit,
        velocity=mean_velocity(velocities, members) if velocities else None,
        isochrone=isochrone,
        flags=tuple(flag for flag, raised in flags.items() if raised),
    )


def _share_outside(findings: Findings, near: Neighborhood, probability: Floats) -> float:
    """Return the share of a cluster that lies beyond the footprint.

    The cluster is taken to have Plummer's profile, with r^2 / (r^2 + a^2) of its members within a
    radius r, and a the median radius of the members that were seen.
    """
    positions = findings.positions[near.rows]
    center = np.average(positions, axis=0, weights=probability)
    distances = np.hypot(*(positions - center).T)
    half_radius = np.quantile(distances, 0.5, weights=probability, method="inverted_cdf")

    # A sunflower spiral of points that each stand for the same share of the members.
    n_points = 400
    enclosed = (np.arange(n_points) + 0.5) / n_points
    radii = half_radius * np.sqrt(enclosed / (1 - enclosed))
    angles = np.arange(n_points) * np.pi * (3 - np.sqrt(5))
    x, y = center[:, None] + radii * [np.cos(angles), np.sin(angles)]
    return float(1 - shapely.contains_xy(findings.footprint, x, y).mean())
