"""The members that a finder named: on the map, in proper motion, and in colour and magnitude."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from starclust._base import Floats, InputError, quietly
from starclust._catalog.astrometry import recorded_astrometry
from starclust._catalog.photometry import read_color, read_magnitude
from starclust._plotting import panels
from starclust._plotting.figures import HALO
from starclust._plotting.maps import BOUNDARY_COLOR, to_pixels
from starclust._results import Findings

Panel = Callable[[Axes], None]

#: Colours that show on the map, which runs from yellow to blue. They repeat.
CLUSTER_COLORS = np.array(
    [
        *("#d62728", "#ff7f0e", "#e7298a", "#006d2c", "#8c510a"),
        *("#000000", "#b39b00", "#c77cff", "#00a5a5", "#fa8072"),
    ]
)
#: Beyond this many clusters, labels and isochrones would hide the stars of a panel.
_MOST_LABELS = 20


def cluster_colors(findings: Findings, ids: Any) -> np.ndarray:
    """Return the colours of some clusters; if the method only outlines them, one for all."""
    if not findings.names_members:
        return np.full(np.shape(ids), BOUNDARY_COLOR)
    return CLUSTER_COLORS[(np.asarray(ids) - 1) % len(CLUSTER_COLORS)]


def draw_members(ax: Axes, findings: Findings) -> None:
    """Draw each member on the map, in its cluster's colour."""
    points = to_pixels(findings, findings.positions)
    members, _, colors = _split(findings, points)
    panels.draw_members(ax, members, colors)


def panels_of(findings: Findings) -> list[Panel]:
    """Return the functions that draw the motions, if they were searched, and any photometry."""
    found = []
    for prepare in (_motion_panel, _color_magnitude_panel):
        # The search has remarked on the columns that it used, and a fault in any other column
        # must not cost the result its figure.
        with quietly(), suppress(InputError):
            found.append(prepare(findings))
    return [panel for panel in found if panel is not None]


def _split(findings: Findings, points: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Divide a point for each input row into members and field; add the members' colours.

    The members of the most significant cluster come first, so that poorer ones lie on top.
    """
    rows = np.flatnonzero(findings.labels)
    rows = rows[np.argsort(findings.labels[rows], kind="stable")]
    is_field = findings.is_searched & (findings.labels == 0)
    return points[rows], points[is_field], cluster_colors(findings, findings.labels[rows])


def _motion_panel(findings: Findings) -> Panel | None:
    """Return the panel of proper motions, if the search records that it used some."""
    parameters = findings.clusters.meta.get("parameters", {})
    if parameters.get("proper_motion") is None:
        return None
    positions = findings.frame.deproject(findings.positions) if findings.frame.on_sky else None
    astrometry = recorded_astrometry(findings.table, parameters, positions=positions)
    if astrometry is None or "pmra" not in astrometry.names:
        return None
    return partial(_draw_motions, findings, astrometry.values[:, :2])


def _draw_motions(findings: Findings, motions: Floats, ax: Axes) -> None:
    panels.draw_motions(ax, *_split(findings, motions))
    style: dict[str, Any] = {"textcoords": "offset points", "size": "small", "path_effects": HALO}
    for row in findings.clusters[:_MOST_LABELS]:
        mean = row["pmra"].value, row["pmdec"].value
        if np.isfinite(mean).all():
            color = str(cluster_colors(findings, row["id"]))
            ax.annotate(str(row["id"]), mean, (10, 10), color=color, **style)


def _color_magnitude_panel(findings: Findings) -> Panel | None:
    """Return the diagram that the search used, or else the usual one of the table, if any."""
    sequences = findings.sequences
    if sequences is None and not len(findings.clusters):
        return None
    color = read_color(findings.table, sequences.color if sequences else None)
    magnitude = read_magnitude(findings.table, sequences.magnitude if sequences else None)
    if color is None or magnitude is None:
        return None
    points = np.column_stack([color.values, magnitude.values])
    if not np.isfinite(points).all(axis=1).any():
        return None
    tracks = sequences.tracks[:_MOST_LABELS] if sequences else []
    isochrones = zip(tracks, cluster_colors(findings, np.arange(len(tracks)) + 1), strict=True)
    members, field, colors = _split(findings, points)
    labels = color.label, magnitude.label

    def draw(ax: Axes) -> None:
        panels.draw_color_magnitude(ax, members, field, colors, labels, isochrones)
        if not findings.names_members:
            ax.set_title("Red: all stars inside the boundaries", fontsize="medium")

    return draw
