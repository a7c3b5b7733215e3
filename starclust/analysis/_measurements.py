"""Everything that is measured about one cluster."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
import shapely

from starclust._base import Bools, Floats
from starclust._catalog.astrometry import Astrometry
from starclust._catalog.measured import Measured
from starclust._finders.extents import MEMBERSHIP
from starclust._finders.multiscale import Subcluster, find_subclusters
from starclust._results import Findings
from starclust.analysis._kinematics import (
    SIGNIFICANT,
    Kinematics,
    adopt_motion,
    found_by_motion,
    measure_motion,
)
from starclust.analysis._neighborhood import Neighborhood, farthest
from starclust.analysis._profile import Fitted, fit_neighborhood
from starclust.analysis._structure import Segregation, field_dominates, q_of, segregation_of

# Below this p-value the King profile does not describe the cluster, and its errors mean little.
POOR_FIT = 0.001
# A map of a cluster reaches this many times as far as its boundary or its half-member radius.
MAP_REACH = 2.0


@dataclass(frozen=True)
class Observables:
    """What the catalogue offers beside positions, and each cluster's track in that photometry."""

    astrometry: Astrometry | None
    mass: Measured | None
    magnitude: Measured | None
    color: Measured | None
    isochrones: list[Floats] | None = None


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
    if astrometry and found_by_motion(row):
        motion = adopt_motion(near, row, astrometry)
    elif astrometry:
        motion = measure_motion(near, fitted, astrometry)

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

    reach = farthest(near.boundary, fitted.center)
    is_tested = motion is not None and not found_by_motion(row)
    flags = {
        "field_dominates": not fitted.of_members and field_dominates(findings, index),
        "no_profile": np.isnan(fitted.profile.n_members.value),
        "poor_fit": fitted.profile.king_p_value < POOR_FIT,
        "beyond_boundary": u.Quantity(fitted.profile.r_half.value).value > reach,
        "moves_like_field": is_tested and motion and motion.p_value >= SIGNIFICANT,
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
        isochrone=observables.isochrones[index] if observables.isochrones else None,
        flags=tuple(flag for flag, raised in flags.items() if raised),
    )
