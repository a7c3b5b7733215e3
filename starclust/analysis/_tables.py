"""The tables of an inspection. Each has all its columns even when it has no rows."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, QTable

from starclust._catalog.astrometry import ASTROMETRY, Astrometry
from starclust._catalog.measured import real_unit
from starclust._results import Findings
from starclust._results.table import position_axes
from starclust.analysis._measurements import Dossier
from starclust.analysis._observables import Observables
from starclust.analysis._rings import Estimate

_ESTIMATES = {
    "n_members": "Members under the King profile",
    "r_half": "Radius that holds half of n_members",
    "r_core": "King core radius",
    "r_tidal": "King tidal radius",
    "sigma": "Standard deviation of the Gaussian profile",
    "ellipticity": "One minus the ratio of the axes",
    "position_angle": "Major axis, from north through east or from +y towards +x",
}
_FITTED = {
    "log_age": ("log10 of the age in years", None),
    "a_v": ("Mean extinction in V", u.mag),
    "distance": ("Distance, from the isochrone and any parallax", u.pc),
    "mass": ("Mass of the members, with those below the magnitude limit", u.solMass),
}
_SEGREGATION = {
    "segregation": "Mass segregation ratio of the 10 most massive stars",
    "segregation_error": "Error of segregation",
    "segregation_p_value": "Chance of so high a ratio without segregation",
}


def _add(
    table: QTable, name: str, values: Any, text: str, unit: Any = None, dtype: Any = float
) -> None:
    plain = [getattr(value, "value", value) for value in values]
    table[name] = Column(plain, dtype=dtype, unit=real_unit(unit), description=text)


def _add_estimates(table: QTable, name: str, values: list[Estimate], text: str, unit: Any) -> None:
    """Add the three columns of a value with an interval."""
    _add(table, name, [each.value for each in values], text, unit)
    _add(table, f"{name}_low", [each.low for each in values], f"Lower 68% limit of {name}", unit)
    _add(table, f"{name}_high", [each.high for each in values], f"Upper 68% limit of {name}", unit)


def _add_positions(table: QTable, findings: Findings, positions: Sequence[Any], text: str) -> None:
    unit = u.deg if findings.frame.on_sky else findings.frame.unit
    for axis, name in enumerate(position_axes(findings.frame)):
        _add(table, name, [position[axis] for position in positions], text, unit)


def inspection_table(
    findings: Findings, dossiers: list[Dossier], observables: Observables
) -> QTable:
    """Return one row for each cluster."""
    table, profiles = QTable(), [dossier.fitted.profile for dossier in dossiers]
    _add(table, "id", [d.id for d in dossiers], "Cluster id of the search", dtype=int)
    if "name" in findings.clusters.colnames:
        _add(table, "name", [d.name for d in dossiers], "Name of the known cluster", dtype=str)
    _add_positions(table, findings, [p.center for p in profiles], "Fitted centre")
    units = {"n_members": None, "ellipticity": None, "position_angle": u.deg}
    for name, text in _ESTIMATES.items():
        estimates = [getattr(profile, name) for profile in profiles]
        _add_estimates(table, name, estimates, text, units.get(name, findings.frame.unit))
    for model in ("King", "Gaussian"):
        name = f"{model.lower()}_p_value"
        _add(table, name, [getattr(p, name) for p in profiles], f"Goodness of the {model} fit")
    _add(
        table,
        "n_used",
        [d.used.sum() for d in dossiers],
        "Stars behind q and segregation",
        dtype=int,
    )
    _add(table, "q", [d.q for d in dossiers], "Cartwright & Whitworth's Q")
    _add(table, "n_subclusters", [len(d.peaks) for d in dossiers], "Subclusters", dtype=int)
    if observables.mass:
        for part, (name, text) in enumerate(_SEGREGATION.items()):
            _add(table, name, [d.segregation[part] for d in dossiers if d.segregation], text)
    if observables.astrometry:
        _add_astrometry(table, dossiers, observables.astrometry)
    if observables.radial_velocity:
        _add_velocities(table, dossiers)
    if observables.age_fitter:
        _add_isochrone_fits(table, dossiers)
    _add(table, "flags", [",".join(d.flags) for d in dossiers], "Reasons for caution", dtype=str)
    return table


def _add_astrometry(table: QTable, dossiers: list[Dossier], astrometry: Astrometry) -> None:
    motions = [dossier.motion for dossier in dossiers]
    p_values = [motion.p_value if motion else np.nan for motion in motions]
    _add(table, "astrometric_p_value", p_values, "Chance of such a clump among field stars")
    for axis, name in enumerate(astrometry.names):
        means = [motion.mean[axis] if motion else np.nan for motion in motions]
        errors = [motion.error[axis] if motion else np.nan for motion in motions]
        _add(table, name, means, f"Mean {name} of the members", ASTROMETRY[name].unit)
        _add(table, f"{name}_error", errors, f"Random error of {name}", ASTROMETRY[name].unit)


def _add_velocities(table: QTable, dossiers: list[Dossier]) -> None:
    means = [dossier.velocity for dossier in dossiers if dossier.velocity]
    speed, name = u.km / u.s, "radial_velocity"
    _add(table, name, [mean.value for mean in means], "Robust mean of the members", speed)
    _add(table, f"{name}_error", [mean.error for mean in means], f"Random error of {name}", speed)
    _add(table, f"n_{name}", [mean.n_stars for mean in means], "Members with a velocity", dtype=int)


def _add_isochrone_fits(table: QTable, dossiers: list[Dossier]) -> None:
    fits, unknown = [dossier.fit for dossier in dossiers], Estimate(np.nan, np.nan, np.nan)
    for name, (text, unit) in _FITTED.items():
        _add_estimates(table, name, [getattr(fit, name, unknown) for fit in fits], text, unit)
    metallicities = [fit.metallicity if fit else np.nan for fit in fits]
    _add(table, "metallicity", metallicities, "[M/H] of the isochrones that fit")
    scores = [fit.score if fit else np.nan for fit in fits]
    _add(table, "isochrone_score", scores, "Log odds of one isochrone against the field's colours")


def subcluster_table(findings: Findings, dossiers: list[Dossier]) -> QTable:
    """Return one row for each subcluster."""
    table = QTable()
    owners = [dossier for dossier in dossiers for _ in dossier.peaks]
    groups = [points for dossier in dossiers for points in dossier.subclusters]
    centers = [np.median(points, axis=0) for points in groups]
    positions = [d.near.frame.deproject(c[None])[0] for d, c in zip(owners, centers, strict=True)]
    radii = [np.median(np.hypot(*(p - c).T)) for p, c in zip(groups, centers, strict=True)]
    contrasts = [peak.contrast for dossier in dossiers for peak in dossier.peaks]
    _add(table, "id", range(1, len(groups) + 1), "Number of the subcluster", dtype=int)
    _add(table, "parent", [d.id for d in owners], "Id of the cluster that holds it", dtype=int)
    _add_positions(table, findings, positions, "Median position")
    _add(
        table,
        "n_stars",
        map(len, groups),
        "Stars given to it, within two sigma of its Gaussian",
        dtype=int,
    )
    _add(table, "r_half", radii, "Radius that holds half of n_stars", findings.frame.unit)
    _add(table, "contrast", contrasts, "Density at the peak over that in the valley")
    return table


def membership_table(findings: Findings, dossiers: list[Dossier]) -> QTable:
    """Return, for each input row, the cluster that it most probably belongs to."""
    n_rows = len(findings.table)
    ids, best = np.zeros(n_rows, int), np.zeros(n_rows)
    if findings.likeliest is not None and findings.probability is not None:
        inspected = np.isin(findings.likeliest, [dossier.id for dossier in dossiers])
        ids[inspected] = findings.likeliest[inspected]
        best[inspected] = findings.probability[inspected]
    else:
        for dossier in dossiers:
            rows = dossier.near.all_rows
            probability = dossier.probability[dossier.near.point_of_row]
            higher = probability > best[rows]
            ids[rows[higher]], best[rows[higher]] = dossier.id, probability[higher]
    return QTable(
        [
            Column(np.arange(n_rows), name="row", description="Row of the input, from 0"),
            Column(ids, name="cluster_id", description="The most probable cluster, or 0"),
            Column(best, name="probability", description="Probability of being its member"),
        ]
    )
