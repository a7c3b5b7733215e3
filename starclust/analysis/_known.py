"""Cross-match a result with a list of known clusters."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from starclust._base import Floats, InputError, StarclustWarning
from starclust._catalog.astrometry import ASTROMETRY, Astrometry
from starclust._results import Findings
from starclust._results.known import Means, name_clusters
from starclust._results.table import positions_in
from starclust._search.result import Result
from starclust._storage import files_among
from starclust.analysis._kinematics import SIGNIFICANT, astrometry_of, measure_motion
from starclust.analysis._neighborhood import Neighborhood, filled, findings_of
from starclust.analysis._profile import fit_neighborhood


def match_known(
    result: Result, known: Any, *, columns: Sequence[str] | None = None, name: str | None = None
) -> Result:
    """Name the detections after known clusters, and list the known clusters that were missed.

    A pair must agree in place, in size if the list has radii, and in motion and parallax if both
    sides have them. The pairs that agree best are matched first, and each cluster once.

    Parameters
    ----------
    result : Result
        From `~starclust.find_clusters` or `~starclust.read_result`.
    known : table or path
        Known clusters, in any form that `~starclust.find_clusters` reads.
    columns : pair of str, optional
        The list's position columns, if they are not recognised.
    name : str, optional
        The list's column of names, if it is not recognised.

    Returns
    -------
    Result
        A copy whose ``clusters`` have the columns ``name`` and ``separation`` (empty and NaN
        without a match). Its ``missed`` lists the unmatched known clusters in the footprint, but
        for those whose motion or parallax lies beyond the range of the stars searched.

    Notes
    -----
    The main tolerances follow; ``starclust/_results/known/likeness.py`` has them all, with reasons.

    - Position: the known centre is inside the boundary, or within 1.5 ``r_eq``. A listed radius R
      takes the place of that distance, kept between 1 and 4 ``r_eq``; the limit is then also 3 R.
    - Size: if R is below 0.2 or above 4 ``r_eq``, the centres are within the smaller of the two.
    - Proper motion: 0.3 mas/yr + 2 km/s, widened by the errors and by perspective.
    - Parallax: 0.1 mas + 10%, widened by the detection's error.

    Where motion and parallax both agree, any position within R is accepted.
    """
    findings = findings_of(result, "match_known")
    frame, boundaries = findings.frame, findings.boundaries
    astrometry = _readable_astrometry(findings)
    clusters, unmatched = name_clusters(
        findings.clusters,
        boundaries,
        [frame] * len(boundaries),
        known,
        columns=columns,
        name=name,
        plane=frame,
        measure=None if astrometry is None else partial(_measure, findings, astrometry),
        limits=None if astrometry is None else _limits(findings, astrometry),
    )
    points = frame.project(positions_in(unmatched, frame))
    # A hole in the footprint is often the crowded core of the very cluster, so it counts as inside.
    missed = unmatched[shapely.intersects_xy(filled(findings.footprint), *points.T)]
    inputs = findings.inputs | files_among(known)
    return Result(
        replace(findings, clusters=clusters, missed=missed, inputs=inputs), result._search
    )


def _readable_astrometry(findings: Findings) -> Astrometry | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StarclustWarning)  # nobody has asked for these columns
            return astrometry_of(findings)
    except InputError:
        return None


def _measure(findings: Findings, astrometry: Astrometry, index: int) -> Means:
    """Return the means of a detection, if its stars move unlike the field."""
    near = Neighborhood.of_cluster(findings, index)
    motion = measure_motion(findings, near, fit_neighborhood(near, near.probability), astrometry)
    if motion is None or not motion.p_value < SIGNIFICANT:
        return {}
    return dict(zip(motion.names, zip(motion.mean, motion.error, strict=True), strict=True))


def _limits(findings: Findings, astrometry: Astrometry) -> Floats:
    """Return the least and the greatest values of the stars searched, to which they may be cut.

    They are NaN if any star lacks astrometry, since that star could belong to any cluster.
    """
    values = astrometry.values[findings.is_searched]
    ends = dict(zip(astrometry.names, np.quantile(values, [0, 1], axis=0).T, strict=True))
    return np.transpose([ends.get(name, (np.nan, np.nan)) for name in ASTROMETRY])
