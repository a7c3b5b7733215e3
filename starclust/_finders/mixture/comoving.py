"""Search position, proper motion and parallax together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import shapely
from astropy.table import Column, Table

from starclust._background import Background
from starclust._base import EdgeWarning, Floats, InputError, warn
from starclust._catalog.astrometry import (
    ASTROMETRY,
    Astrometry,
    astrometry_unit,
    find_astrometry,
    read_astrometry,
)
from starclust._catalog.measured import find_numeric
from starclust._catalog.uncertainties import GAIA_MAGNITUDES, with_errors
from starclust._field import Field
from starclust._finders.base import Detection, Meaning
from starclust._finders.mixture.members import (
    MEMBER_COLUMNS,
    Group,
    detection_of,
    groups_of,
    usable_stars,
)
from starclust._finders.mixture.model.colors import ColoredMotions
from starclust._finders.mixture.model.measurements import Measurements, turn_at
from starclust._finders.mixture.model.motion import Motions, simulate_motions
from starclust._finders.mixture.model.search import Crowd
from starclust._finders.mixture.photometric import PLACEMENT_COLUMNS, PhotometricFinder
from starclust._finders.multiscale import Multiscale
from starclust._finders.options import option
from starclust._vocabulary.names import listing

#: The search by motion and that by position alone may each use this share of the false alarms.
_SHARE = 0.5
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

    def _reads(self, table: Table) -> tuple[str, ...]:
        columns = find_astrometry(table, self.proper_motion, self.parallax)
        if not {"pmra", "pmdec"} <= set(columns.values):
            east, north = (", ".join(ASTROMETRY[key][1]) for key in ("pmra", "pmdec"))
            raise InputError(
                f"The method comoving needs two columns of proper motion. It looked for {east} and "
                f"for {north}, among: {listing(table.colnames)}. Name them with proper_motion "
                "(--proper-motion), or use another method."
            )
        magnitude = None if columns.errors else find_numeric(table, GAIA_MAGNITUDES)
        photometry = () if self.isochrone is None else self._photometric_columns(table)
        return tuple(dict.fromkeys([*columns.names, *filter(None, [magnitude]), *photometry]))

    def _advice(self, table: Table) -> str | None:
        if {"pmra", "pmdec"} <= set(find_astrometry(table).values):
            return "The table has proper motions; --method comoving would use them."
        return None

    def _detect(self, field: Field, background: Background) -> Detection:
        table = field.catalog.table
        astrometry, source = self._astrometry(table)
        is_measured = np.isfinite(astrometry.values[:, 0])
        stars, rows = usable_stars(
            field, is_measured, f"a value in {', '.join(astrometry.columns)}"
        )
        points, correlations = field.points[stars], astrometry.correlations[rows]
        values, variances = astrometry.values[rows], astrometry.variances[rows]
        measured = Measurements.of(
            field.frame, points, values, variances, correlations, bool(source)
        )
        if self.isochrone is None:
            motions = Motions(measured, field.frame, points)
        else:
            colors = self._colors(self._diagram(table), rows, points)
            motions = ColoredMotions(measured, field.frame, colors)
        mixture = self._mixture(field, background, stars, motions, _SHARE)
        mixture.search(crowds := self._crowds(field, background))
        groups = [g for g in groups_of(mixture, _SHARE) if _has_peak(field, motions, g, crowds)]

        means = np.reshape([_mean_motion(motions, group) for group in groups], (-1, len(_COLUMNS)))
        columns, sequences = dict(zip(_COLUMNS, means.T, strict=True)), None
        if self.isochrone is not None:
            placements = [getattr(group.main.shared, "placement", None) for group in groups]
            placed, sequences = self._placements(table, colors, placements)
            columns |= placed
        resolved = {
            "proper_motion": astrometry.columns[:2],
            "parallax": next(iter(astrometry.columns[2:]), None),
            "errors_from": source or "the table",
        }
        flags = {"no_common_motion": np.array([g.main.shared is None for g in groups], dtype=bool)}
        return detection_of(
            mixture, stars, groups, columns, resolved=resolved, flags=flags, sequences=sequences
        )

    def _crowds(self, field: Field, background: Background) -> list[Crowd]:
        """Return what a search by position alone finds and does not doubt."""
        found = Multiscale(false_alarm=_SHARE * self.false_alarm)._detect(field, background)
        assert found.centers is not None
        by_chance = -np.log1p(-found.columns["false_alarm"]) / Motions.trials
        return [
            Crowd(extent.outline, found.centers[k], -np.log(by_chance[k] + 1e-300))
            for k, extent in enumerate(found.extents)
            if extent.outline.area > 0 and not any(flag[k] for flag in found.flags.values())
        ]

    def _inject(self, field: Field, points: Floats, rng: np.random.Generator) -> Table:
        """Give the members the errors of field stars, and the motion of a well measured one."""
        table = field.catalog.table
        columns = find_astrometry(table, self.proper_motion, self.parallax)
        astrometry, _ = self._astrometry(table)
        rows = field.rows[np.isfinite(astrometry.values[field.rows, 0])]
        donors = rng.choice(rows, len(points))
        noise = astrometry.variances[rows].sum(axis=1)
        mean = astrometry.values[rng.choice(rows[noise <= np.quantile(noise, 0.25)])]
        values = simulate_motions(field.frame, points, mean, astrometry.variances[donors], rng)
        members = Table({name: table[name][donors] for name in self._reads(table)})
        for key, name, drawn in zip(astrometry.names, astrometry.columns, values.T, strict=True):
            scale = ASTROMETRY[key][0].to(astrometry_unit(table, columns, name, key))
            members[name] = Column(drawn * scale, unit=table[name].unit)
        for name in set(columns.correlations.values()):
            members[name] = np.zeros(len(points))
        if self.isochrone is not None:
            modulus = 10 - 5 * np.log10(mean[2]) if len(mean) == 3 and mean[2] > 0 else None
            members.update(self._draw_photometry(table, rows, len(points), modulus, rng))
        return members

    def _astrometry(self, table: Table) -> tuple[Astrometry, str]:
        """Return the astrometry, and what any missing errors were estimated from."""
        self._reads(table)
        astrometry = read_astrometry(table, self.proper_motion, self.parallax)
        if astrometry is None or "pmra" not in astrometry.names:
            raise InputError("Too few rows have a proper motion. Use another method.")
        return with_errors(astrometry, table)


def _has_peak(field: Field, motions: Motions, group: Group, crowds: list[Crowd]) -> bool:
    """Whether a group peaks within the field. If it only grows denser towards an edge, say so."""
    profile = group.main.profile
    center = shapely.Point(profile.center)
    if field.footprint.convex_hull.contains(center) or any(
        crowd.outline.distance(center) < profile.radius for crowd in crowds
    ):
        return True
    (place,) = field.frame.deproject(profile.center[None])
    pmra, pmdec, _ = _mean_motion(motions, group)[::3]
    warn(
        f"About {group.probability.sum():.0f} stars share the motion ({pmra:.2f}, {pmdec:.2f}) but "
        f"peak beyond the edge, towards ({place[0]:.2f}, {place[1]:.2f}), so they are not listed. "
        "Search a wider field to see what they belong to.",
        EdgeWarning,
    )
    return False


def _mean_motion(motions: Motions, group: Group) -> Floats:
    """Return a cluster's row of `_COLUMNS`, along east and north at its centre."""
    motion, profile = group.main.shared, group.main.profile
    if motion is None:
        return np.full(len(_COLUMNS), np.nan)
    (cos,), (sin,) = turn_at(motions.frame, profile.center[None])
    back = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    covariances = motions.covariance(motion, group.stars, group.probability), motions.spread(motion)
    rows = np.column_stack(
        [back @ motion.seen(), *(np.sqrt(np.diag(back @ c @ back.T)) for c in covariances)]
    )
    rows[motions.stars.ndim :] = np.nan
    return rows.ravel()
