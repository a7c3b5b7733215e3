"""The one-page figure of a cluster."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import LogLocator, NullFormatter

from starclust._base import Floats
from starclust._catalog.astrometry import ASTROMETRY
from starclust._catalog.measured import Measured
from starclust._finders.extents import MEMBERSHIP
from starclust._plotting import draw_color_magnitude, draw_motions, escaped, new_figure
from starclust.analysis._kinematics import Kinematics
from starclust.analysis._measurements import Dossier
from starclust.analysis._observables import Observables
from starclust.analysis._rings import Estimate

COLUMNS, PANEL_INCHES, TEXT_INCHES = 3, 4.2, 1.6
# The summary is about so many letters wide, with so many between its blocks.
TEXT_LETTERS, TEXT_GAP = 150, 4
KING, GAUSSIAN, FIELD = "#d55e00", "#0072b2", "0.6"
COLORS = LinearSegmentedColormap.from_list("membership", ["#b8b8b8", "#56b4e9", "#1b1464"])
# The parallaxes span these percentiles of their stars, so that outliers do not squeeze the rest.
SPAN = (5, 95)
# A logarithmic axis shorter than this is also labelled at 2 and 5.
FEW_DECADES = 2.5


def draw_page(dossier: Dossier, observables: Observables) -> Figure:
    """Draw the panels that the data allow, below a summary."""
    panels: list[Callable[[Axes], None]] = [partial(_map, dossier), partial(_profile, dossier)]
    motion, color, magnitude = dossier.motion, observables.color, observables.magnitude
    if motion and "pmra" in motion.names:
        panels.append(partial(_proper_motions, dossier, motion))
    if motion and "parallax" in motion.names:
        panels.append(partial(_parallaxes, dossier, motion))
    n_panels = len(panels) + (2 if color and magnitude else 0)

    # The two colour-magnitude diagrams come last, and this keeps them side by side.
    columns = 2 if n_panels in (2, 4) else COLUMNS
    rows = math.ceil(n_panels / columns)
    figure = new_figure(COLUMNS * PANEL_INCHES, rows * PANEL_INCHES + TEXT_INCHES)
    grid = figure.add_gridspec(
        rows + 1, columns, height_ratios=[TEXT_INCHES * 0.8, *[PANEL_INCHES] * rows]
    )
    axes = [figure.add_subplot(grid[columns + place]) for place in range(n_panels)]
    for draw, ax in zip(panels, axes, strict=False):
        draw(ax)
    if color and magnitude:
        _color_magnitude(dossier, color, magnitude, *axes[-2:])
    _summary(dossier, figure.add_subplot(grid[0, :]))
    return figure


def _interval(estimate: Estimate) -> str:
    value, low, high = (getattr(part, "value", part) for part in estimate)
    unit = f" {getattr(estimate.value, 'unit', '')}".rstrip().replace("solMass", r"$M_\odot$")
    if np.isnan(value):
        return "not measured"
    if np.isinf(low):
        return f"{value:.3g}{unit}" + ("" if np.isinf(high) else " or less")
    if np.isinf(high):
        return f"> {low:.3g}{unit}"
    step = max(high - low, abs(value) / 1000) or 1
    digits = max(0, 1 - int(np.floor(np.log10(step))))
    return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f}){unit}"


def _summary(dossier: Dossier, ax: Axes) -> None:
    profile, motion, segregation = dossier.fitted.profile, dossier.motion, dossier.segregation
    size = [
        f"Members, by King fit: {_interval(profile.n_members)}",
        f"Half-member radius: {_interval(profile.r_half)}",
        f"Core radius: {_interval(profile.r_core)}",
        f"Tidal radius: {_interval(profile.r_tidal)}",
    ]
    shape = [
        f"Ellipticity: {_interval(profile.ellipticity)}",
        f"Position angle: {_interval(profile.position_angle)}",
        f"Q: {dossier.q:.2f};  subclusters: {len(dossier.peaks)}",
    ]
    if segregation and np.isfinite(segregation.ratio):
        shape.append(f"Mass segregation: {segregation.ratio:.2f} ± {segregation.error:.2f}")
    moving = []
    if motion:
        moving = [f"Astrometry like the field's: p = {motion.p_value:.2g}"]
        for name, mean, error in zip(motion.names, motion.mean, motion.error, strict=True):
            moving.append(f"{name}: {mean:.3f} ± {error:.3f} {_unit(name)}")
    if (velocity := dossier.velocity) and velocity.n_stars:
        mean_text = f"{velocity.value:.1f} ± {velocity.error:.1f} km/s"
        moving.append(f"Radial velocity: {mean_text} ({velocity.n_stars:,})")
    blocks = [size, shape, moving]
    if fit := dossier.fit:
        names = {"log_age": "log age", "a_v": "$A_V$", "distance": "Distance", "mass": "Mass"}
        blocks.append([f"{text}: {_interval(getattr(fit, name))}" for name, text in names.items()])
    center = ", ".join(
        f"{value:.5f}" if dossier.near.frame.on_sky else f"{value:.5g}"
        for value in np.asarray(profile.center)
    )
    title = f"Cluster {dossier.id}" + (f" ({dossier.name})" if dossier.name else "")
    ax.set_title(escaped(f"{title} at {center}"), loc="left", fontsize="x-large")
    ax.set_title(", ".join(dossier.flags).replace("_", " "), loc="right", color=KING)

    # Each block of text is as wide as its longest line, and the gaps between them are equal.
    blocks = [lines for lines in blocks if lines]
    widths = np.array([max(map(len, lines)) + TEXT_GAP for lines in blocks])
    lefts = (np.cumsum(widths) - widths) / max(widths.sum(), TEXT_LETTERS)
    style: dict[str, Any] = {
        "fontsize": "medium" if len(blocks) <= COLUMNS else 9,
        "linespacing": 1.5,
    }
    for left, lines in zip(lefts, blocks, strict=True):
        ax.text(left, 0.95, "\n".join(lines), va="top", in_layout=False, **style)
    ax.set_axis_off()


def _inside(dossier: Dossier) -> str:
    return "Inside" if dossier.near.probability is None else "Members"


def _unit(name: str) -> str:
    return str(ASTROMETRY[name].unit).replace(" ", "")


def _with_unit(label: str, unit: Any) -> str:
    return f"{label} ({unit})" if str(unit) else label


def _stars(ax: Axes, xy: Floats, probability: Floats, crowd: int) -> Any:
    """Draw stars coloured by probability, the likeliest on top, at a size that suits so many."""
    order = np.argsort(probability)
    is_member = probability[order] >= MEMBERSHIP
    size = np.clip(6000 / np.maximum(np.where(is_member, is_member.sum(), crowd), 1), 1.5, 14)
    x, y = xy[order].T
    return ax.scatter(x, y, s=size, c=probability[order], cmap=COLORS, vmin=0, vmax=1, lw=0)


def _map(dossier: Dossier, ax: Axes) -> None:
    near, profile, center = dossier.near, dossier.fitted.profile, dossier.fitted.center
    reach = dossier.map_reach
    # On the sky the axes are offsets, east to the left; in the plane, the table's own coordinates.
    origin, sign = (center, np.array([-1, 1])) if near.frame.on_sky else (0, np.ones(2))

    def place(points: Floats) -> Floats:
        return (points - origin) * sign

    shown = np.abs(near.points - center).max(axis=1) <= reach
    stars = _stars(ax, place(near.points[shown]), dossier.probability[shown], shown.sum())
    bar = ax.inset_axes((0, 1.03, 1, 0.04))
    ax.figure.colorbar(stars, bar, label="Membership probability", location="top")
    for ring in shapely.get_rings(shapely.get_parts(near.boundary)):
        ax.plot(*place(shapely.get_coordinates(ring)).T, color="black", lw=1)
    ax.lines[-1].set_label("Boundary")
    for number, points in enumerate(dossier.subclusters):
        hull = shapely.get_coordinates(shapely.multipoints(points).convex_hull)
        ax.plot(*place(hull).T, color="#009e73", lw=1.2, label="" if number else "Subclusters")
    stretch = np.sqrt(1 - profile.ellipticity.value)
    width = 2 * u.Quantity(profile.r_half.value).value
    x, y = place(center)
    angle = -profile.position_angle.value.value
    if np.isfinite(width):
        style: dict[str, Any] = {"fill": False, "ec": KING, "ls": "--", "label": "Half the members"}
        ax.add_patch(Ellipse((x, y), width * stretch, width / stretch, angle=angle, **style))
    names = ("East", "North") if near.frame.on_sky else ("x", "y")
    ax.set(xlim=x + sign[0] * np.array([-reach, reach]), ylim=(y - reach, y + reach), aspect=1)
    ax.set(
        xlabel=_with_unit(names[0], near.frame.unit), ylabel=_with_unit(names[1], near.frame.unit)
    )
    ax.legend(loc="lower left", fontsize="small")


def _profile(dossier: Dossier, ax: Axes) -> None:
    profile, unit = dossier.fitted.profile, dossier.near.frame.unit
    table, radius = profile.table, dossier.fitted.ring_radii
    density, low, high = (table["density" + end].value for end in ("", "_low", "_high"))
    errors = [np.maximum(density - low, 0), high - density]
    ax.errorbar(radius, density, errors, fmt="o", color="black", ms=3, lw=1)
    radii = np.geomspace(radius[0] / 2, table["r_outer"].value[-1], 200)
    for name, color, style in (("King", KING, "-"), ("Gaussian", GAUSSIAN, "--")):
        p_value = getattr(profile, f"{name.lower()}_p_value")
        label = name + (f" (p = {p_value:.2g})" if np.isfinite(p_value) else "")
        ax.plot(radii, dossier.fitted.density(name.lower(), radii), style, color=color, label=label)
    bottom = max(low.min(), high.min() / 10) / 1.5
    if (background := profile.king[1].amplitude.value) > bottom:
        ax.axhline(background, color=FIELD, ls=":", label="Background")
    ax.set(xscale="log", yscale="log", ylim=(bottom, high.max() * 2))
    ax.set(xlabel=_with_unit("Radius", unit), title="Radial profile")
    counted = "Members" if dossier.fitted.of_members else "Stars"
    ax.set_ylabel(f"{counted} per {unit}²" if str(unit) else f"{counted} per unit area")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        if np.ptp(np.log10(axis.get_view_interval())) < FEW_DECADES:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.legend(loc="best", fontsize="small")


def _limits(values: Floats, percentiles: tuple[int, int], also: Any = ()) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    ends = np.append(np.percentile(known, percentiles) if len(known) else 0, also)
    margin = 0.12 * np.ptp(ends) or 1
    return ends.min() - margin, ends.max() + margin


def _bulk(dossier: Dossier, values: Floats) -> Floats:
    """Return the range of most members, which may lie far from the field."""
    known = values[(dossier.probability >= MEMBERSHIP) & np.isfinite(values)]
    return np.percentile(known, SPAN) if len(known) else np.empty(0)


def _members(dossier: Dossier, values: Floats) -> tuple[Floats, Floats]:
    """Return the values of the stars inside and their colours, with the likeliest last."""
    inside = np.flatnonzero(dossier.near.inside)
    order = inside[np.argsort(dossier.probability[inside], kind="stable")]
    return values[order], COLORS(dossier.probability[order])


def _proper_motions(dossier: Dossier, motion: Kinematics, ax: Axes) -> None:
    values, (field, _) = motion.values[:, :2], dossier.near.equal_area_field
    members, colors = _members(dossier, values)
    draw_motions(ax, members, values[field], colors)
    ax.axvline(motion.mean[0], color=KING, lw=0.6)
    ax.axhline(motion.mean[1], color=KING, lw=0.6, label="Mean")
    ax.set_title("Proper motions" + (" inside" if dossier.near.probability is None else ""))
    ax.legend(loc="upper right", markerscale=2)


def _parallaxes(dossier: Dossier, motion: Kinematics, ax: Axes) -> None:
    values, inside = motion.values[:, -1], dossier.near.inside
    known = np.isfinite(values)
    field, ratio = dossier.near.equal_area_field
    limits = _limits(values[inside | field], SPAN, _bulk(dossier, values))
    bins = np.linspace(*limits, int(np.clip(2 * np.sqrt(inside.sum()), 10, 60))).tolist()
    if (field & known).any():
        label = "Field, same area"
        if dossier.near.probability is not None:  # the members may be one star in a hundred
            ratio, label = field.sum() / inside.sum(), "Field, same number"
        weights = np.full((field & known).sum(), 1 / ratio)
        ax.hist(values[field & known], bins, weights=weights, color="0.8", label=label)
    ax.hist(values[inside & known], bins, histtype="step", color="black", label=_inside(dossier))
    ax.axvline(motion.mean[-1], color=KING, lw=0.8, label="Mean")
    ax.set(xlim=limits, xlabel="parallax (mas)", ylabel="Stars", title="Parallaxes")
    ax.margins(y=0.35)
    ax.legend(loc="upper right")


def _color_magnitude(
    dossier: Dossier, color: Measured, magnitude: Measured, ax: Axes, field_ax: Axes
) -> None:
    """Draw the stars inside with their isochrone, and beside them the field on the same axes."""
    near, labels = dossier.near, (color.label, magnitude.label)
    values = np.column_stack([color.values[near.rows], magnitude.values[near.rows]])
    (members, colors), (field, ratio) = _members(dossier, values), near.equal_area_field

    tracks = [] if dossier.isochrone is None else [(dossier.isochrone, KING)]
    draw_color_magnitude(ax, members, values[:0], colors, labels, tracks)
    ax.set_title(f"{_inside(dossier)}: {near.inside.sum():,} stars")
    if tracks:
        ax.legend(handles=ax.lines[:], loc="lower left")

    draw_color_magnitude(field_ax, values[:0], values[field], colors[:0], labels)
    area = "equal area" if ratio > 0.99 else f"{ratio:.0%} of the area"
    field_ax.set_title(f"Field, {area}: {field.sum():,} stars")
    if np.isfinite(members).all(axis=1).any():
        field_ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
