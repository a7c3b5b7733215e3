"""Search position, proper motion and parallax together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import shapely
from astropy.table import Table

from starclust._background import Background
from starclust._base import EdgeWarning, Floats, InputError, warn
from starclust._catalog.astrometry import (
    ASTROMETRY,
    Astrometry,
    find_astrometry,
    read_astrometry,
    require_motions,
    simulated_astrometry,
)
from starclust._catalog.uncertainties import gaia_magnitude, with_errors
from starclust._field import Field
from starclust._finders.base import Detection, Meaning
from starclust._finders.mixture.members import (
    MEMBER_COLUMNS,
    Cluster,
    clusters_of,
    detection_of,
    usable_stars,
)
from starclust._finders.mixture.model.cluster_motion import simulate_motions, to_east_north
from starclust._finders.mixture.model.colored_motions import ColoredMotions
from starclust._finders.mixture.model.dominant import DOMINANT_SHARE
from starclust._finders.mixture.model.measurements import Measurements
from starclust._finders.mixture.model.motions import Motions
from starclust._finders.mixture.model.search import Overdensity
from starclust._finders.mixture.model.sky import Sky
from starclust._finders.mixture.photometric import PLACEMENT_COLUMNS, PhotometricFinder
from starclust._finders.multiscale import Multiscale
from starclust._finders.options import option

#: The search by motion and that by position alone may each use this share of the false alarms.
_FALSE_ALARM_SHARE = 0.5
#: A peak lies beyond the edge if that raises the log likelihood by this much, which is one sigma.
_PLAINLY_BEYOND = 0.5
#: It lies within if it is so many standard errors from the edge. They are those of a whole cluster,
#: and for one that the edge cuts in half they are about half too small, so this is one sigma too.
_PLAINLY_WITHIN = 2
_QUANTITIES = {
    "pmra": "proper motion in RA, times cos Dec",
    "pmdec": "proper motion in Dec",
    "parallax": "parallax",
}
_COLUMNS = {
    name + suffix: Meaning(text.format(quantity), ASTROMETRY[name][0])
    for name, quantity in _QUANTITIES.items()
    for suffix, text in {
        "": "Mean {}",
        "_error": "Standard error of the mean {}",
        "_spread": "Spread of the members' {}, without their errors",
    }.items()
}


@dataclass(frozen=True, kw_only=True)
class Comoving(PhotometricFinder):
    """Find groups of stars that lie together, move together and share a distance.

    Position, proper motion and parallax are searched together, with each star's errors. Every star
    gets a probability of membership, and the boundaries, which enclose the members, may overlap.
    The table gains ``n_members``, ``r_half``, ``false_alarm``, and ``pmra``, ``pmdec`` and
    ``parallax``, each with its ``_error`` and ``_spread``.

    Parameters
    ----------
    false_alarm : float, default 0.05
        The largest false-alarm probability to report: the chance that a field without clusters
        shows anything as strong.
    min_members : int, default 5
        The fewest stars with a probability of at least 0.5.
    proper_motion : pair of str, optional
        The columns of proper motion in RA (times cos Dec) and in Dec, if they are not recognised.
    parallax : str, optional
        The column of parallaxes, if it is not recognised. A table may have none.
    isochrone, bands, distance, age, metallicity, reddening : optional
        An isochrone as further evidence, as for `IsochroneFilter`. A cluster that it does not fit
        is found without it, and has NaN for its ``distance_modulus``.

    See Also
    --------
    Multiscale : The search by position alone, whose detections this one includes.
    IsochroneFilter : The same likelihood, with colours and magnitudes.

    References
    ----------
    Bovy, Hogg & Roweis (2011), Annals of Applied Statistics 5, 1657, for the model of the field.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from starclust import Comoving, find_clusters, simulate
    >>> cluster = simulate.King(n_stars=40, size=3 * u.arcmin, distance=500 * u.pc)
    >>> center = SkyCoord(100, 10, unit="deg")
    >>> stars = simulate.field(cluster, size=1 * u.deg, center=center, astrometry=True, seed=1)
    >>> result = find_clusters(stars, method=Comoving(false_alarm=0.01))
    >>> print(f"{result.clusters['parallax'][0]:.1f}")
    2.0 mas
    """

    _name: ClassVar[str] = "comoving"
    _added: ClassVar = MEMBER_COLUMNS | _COLUMNS | PLACEMENT_COLUMNS
    proper_motion: Sequence[str] | None = option(
        None, str, "COLUMN", "the columns of motion in RA (times cos Dec) and in Dec", nargs=2
    )
    parallax: str | None = option(None, str, "COLUMN", "the column of parallaxes")

    @property
    def _astrometry(self) -> dict[str, Any]:
        return {"proper_motion": self.proper_motion, "parallax": self.parallax}

    def _reads(self, table: Table) -> tuple[str, ...]:
        columns = require_motions(table, self.proper_motion, self.parallax)
        magnitude = None if columns.errors else gaia_magnitude(table)
        photometry = self._photometric_columns(table) if self._uses_photometry else ()
        return tuple(dict.fromkeys([*columns.names, *filter(None, [magnitude]), *photometry]))

    def _advice(self, table: Table) -> str | None:
        if {"pmra", "pmdec"} <= set(find_astrometry(table).values):
            return "The table has proper motions; --method comoving would use them."
        return None

    def _detect(self, field: Field, background: Background) -> Detection:
        table = field.catalog.table
        astrometry, source = self._read_astrometry(field)
        is_measured = np.isfinite(astrometry.values[:, 0])
        stars, rows = usable_stars(
            field, is_measured, f"a value in {', '.join(astrometry.columns)}"
        )
        points = field.points[stars]
        measurements = Measurements.of(
            field.frame, points, *astrometry.of_rows(rows), are_estimated=bool(source)
        )
        if not self._uses_photometry:
            motions = Motions(measurements, field.frame, points)
        else:
            colors = self._colors(self._diagram(table), rows, points)
            motions = ColoredMotions(measurements, field.frame, colors)

        overdensities = self._overdensities(field, background)
        mixture = self._mixture(field, background, stars, motions, _FALSE_ALARM_SHARE)
        mixture.search(overdensities)
        found = clusters_of(mixture, _FALSE_ALARM_SHARE)
        in_field = (_within_field(mixture.sky, motions, each, overdensities) for each in found)
        clusters = [cluster for cluster in in_field if cluster is not None]

        described = [_describe_motion(motions, cluster) for cluster in clusters]
        columns = {name: np.array([row[name] for row in described]) for name in _COLUMNS}
        sequences = None
        if self._uses_photometry:
            placements = [getattr(cluster.main.params, "placement", None) for cluster in clusters]
            placed, sequences = self._placements(table, colors, placements)
            columns |= placed
        resolved = {**astrometry.options, "errors_from": source or "the table"}
        flags = {"no_common_motion": np.isnan(columns["pmra"])}
        detection = detection_of(mixture, stars, clusters, columns, flags)
        return replace(detection, resolved=resolved, sequences=sequences, astrometry=astrometry)

    def _overdensities(self, field: Field, background: Background) -> list[Overdensity]:
        """Return what a search by position alone finds and does not flag."""
        finder = Multiscale(false_alarm=_FALSE_ALARM_SHARE * self.false_alarm)
        found = finder._detect(field, background)
        assert found.centers is not None
        # The Bayes factor that would give a cluster found by motion the same false-alarm rate.
        n_by_chance = -np.log1p(-found.columns["false_alarm"])
        log_bayes_factors = -np.log(n_by_chance / Motions.trials_factor + 1e-300)
        return [
            Overdensity(extent.outline, found.centers[k], log_bayes_factors[k])
            for k, extent in enumerate(found.extents)
            if extent.outline.area > 0 and not any(flag[k] for flag in found.flags.values())
        ]

    def _inject(self, field: Field, points: Floats, rng: np.random.Generator) -> Table:
        """Give the members the errors of field stars, and the motion of a well measured one."""
        table = field.catalog.table
        astrometry, _ = self._read_astrometry(field)
        rows = field.rows[np.isfinite(astrometry.values[field.rows, 0])]
        donors = rng.choice(rows, len(points))
        noise = astrometry.variances[rows].sum(axis=1)
        mean = astrometry.values[rng.choice(rows[noise <= np.quantile(noise, 0.25)])]
        values = simulate_motions(field.frame, points, mean, astrometry.variances[donors], rng)
        members = Table({name: table[name][donors] for name in self._reads(table)})
        positions = field.frame.deproject(points)
        members.update(simulated_astrometry(table, astrometry, values, positions))
        if self._uses_photometry:
            modulus = 10 - 5 * np.log10(mean[2]) if len(mean) == 3 and mean[2] > 0 else None
            members.update(self._draw_photometry(table, rows, len(points), modulus, rng))
        return members

    def _read_astrometry(self, field: Field) -> tuple[Astrometry, str]:
        """Return the astrometry, and what any missing errors were estimated from."""
        table, positions = field.catalog.table, field.catalog.row_positions
        self._reads(table)
        astrometry = read_astrometry(table, self.proper_motion, self.parallax, positions=positions)
        if astrometry is None or "pmra" not in astrometry.names:
            raise InputError("Too few rows have a proper motion. Use another method.")
        return with_errors(astrometry, table)


def _within_field(
    sky: Sky, motions: Motions, cluster: Cluster, overdensities: list[Overdensity]
) -> Cluster | None:
    """Return a cluster whose peak lies in the field. If it lies beyond, say so instead.

    A few stars that spread over much of the field, and merely grow denser towards its edge, are a
    moving group or the outskirts of something else. A rich cluster that is nearly even across the
    field has no well defined centre, and if its fit drifts outside it gets the best centre inside.
    """
    field, profile = sky.field, cluster.main.profile
    points, probability = sky.points[cluster.stars], cluster.probability
    center, hull = shapely.Point(profile.center), field.footprint.convex_hull
    if any(each.outline.distance(center) < profile.radius for each in overdensities):
        return cluster

    is_rich = probability.sum() >= DOMINANT_SHARE * len(sky.points)
    if hull.contains(center):
        is_compact = profile.radius < np.sqrt(field.size / np.pi) / 2
        margin = _PLAINLY_WITHIN * profile.center_error(points, probability)
        if is_rich or is_compact or hull.exterior.distance(center) > margin:
            return cluster
    elif is_rich:
        inside = profile.confined_to(hull, points, probability, sky.spacing(profile.center))
        log_ratio = probability @ np.log(profile.density(points) / inside.density(points))
        if log_ratio < _PLAINLY_BEYOND:
            return cluster._replace(main=replace(cluster.main, profile=inside))

    ((x, y),) = field.frame.deproject(profile.center[None])
    motion = _describe_motion(motions, cluster)
    warn(
        f"About {cluster.probability.sum():.0f} stars share the motion ({motion['pmra']:.2f}, "
        f"{motion['pmdec']:.2f}) but peak at or beyond the edge, towards ({x:.2f}, {y:.2f}), so "
        "they are not listed. Search a wider field to see what they belong to.",
        EdgeWarning,
    )
    return None


def _describe_motion(motions: Motions, cluster: Cluster) -> dict[str, float]:
    """Return a cluster's `_COLUMNS`, along east and north at its centre."""
    row, motion = dict.fromkeys(_COLUMNS, np.nan), cluster.main.params
    if motion is None:
        return row
    rotation = to_east_north(motions.frame, cluster.main.profile.center)
    of_mean = motions.cluster.mean_covariance(motion, cluster.stars, cluster.probability)
    of_members = motions.cluster.intrinsic_covariance(motion)
    means = rotation @ motion.mean()
    errors = np.sqrt(np.diag(rotation @ of_mean @ rotation.T))
    spreads = np.sqrt(np.diag(rotation @ of_members @ rotation.T))
    for k, name in enumerate(_QUANTITIES):
        if motions.measurements.is_measured[k]:
            row |= {name: means[k], f"{name}_error": errors[k], f"{name}_spread": spreads[k]}
    return row
