"""The two diagrams in which members stand out from the field: motion, and colour and magnitude.

Both take plain arrays, so that the overview and the page of a cluster draw them alike. Rows with
NaN are left out. Members are drawn in the order given, on top of the field.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from starclust._base import Bools, Floats, Ints
from starclust._plotting.figures import MOST_STARS, escaped

FIELD_COLOR = "0.65"
# The rest are chosen by eye. A view spans these central shares of the stars, so that outliers do
# not squeeze it: the field's motions have long tails, and the few brightest members show the age.
_FIELD_MOTIONS, _MEMBER_MOTIONS = 0.9, 0.98
_COLORS, _FIELD_MAGNITUDES, _MEMBER_MAGNITUDES = 0.995, 0.995, 1.0
#: The margin of a view, as a share of its span.
_MARGIN = 0.08
#: The dots of one kind cover about this many square points together, within limits for each dot.
_INK = 3000
#: An axis label of more letters than this is set smaller.
_LONG_LABEL = 36


def draw_motions(ax: Axes, members: Floats, field: Floats, colors: Any) -> None:
    """Draw a vector point diagram.

    Parameters
    ----------
    members, field
        Shapes (n_members, 2) and (n_field, 2): pmra (times cos Dec) and pmdec, in mas/yr.
    colors
        One matplotlib colour, or one for each member.
    """
    _draw_stars(ax, members, field, colors)
    xlim, ylim = (
        _limits(members[:, axis], _MEMBER_MOTIONS, field[:, axis], _FIELD_MOTIONS)
        for axis in (0, 1)
    )
    ax.set(xlim=xlim, xlabel=r"$\mu_{\alpha*}$ (mas yr$^{-1}$)")
    ax.set(ylim=ylim, ylabel=r"$\mu_\delta$ (mas yr$^{-1}$)")


def draw_color_magnitude(
    ax: Axes,
    members: Floats,
    field: Floats,
    colors: Any,
    labels: tuple[str, str],
    isochrones: Iterable[tuple[Floats, Any]] = (),
) -> None:
    """Draw a colour-magnitude diagram, with bright stars at the top.

    Parameters
    ----------
    members, field
        Shapes (n_members, 2) and (n_field, 2): colour and magnitude.
    colors
        One matplotlib colour, or one for each member.
    labels
        The names of the colour and of the magnitude, which may be a user's text.
    isochrones
        Pairs of a track, of shape (n_points, 2), and the matplotlib colour of its line.
    """
    _draw_stars(ax, members, field, colors)
    for track, color in isochrones:
        ax.plot(*track.T, color=color, linewidth=0.9, zorder=3, label="Isochrone")
    members, field = members[_is_complete(members)], field[_is_complete(field)]
    bright, faint = _limits(members[:, 1], _MEMBER_MAGNITUDES, field[:, 1], _FIELD_MAGNITUDES)
    ax.set(xlim=_limits(members[:, 0], _COLORS, field[:, 0], _COLORS), ylim=(faint, bright))
    size = "medium" if len(labels[0]) <= _LONG_LABEL else "x-small"
    ax.set_xlabel(escaped(labels[0]), fontsize=size)
    ax.set_ylabel(escaped(labels[1]), fontsize=size)
    if not len(members) + len(field):
        ax.text(0.5, 0.5, "No photometry", ha="center", transform=ax.transAxes)


def draw_members(ax: Axes, points: Floats, colors: Any) -> None:
    """Draw members at `points`, of shape (n, 2), as dots whose size suits their number."""
    rgba = np.broadcast_to(to_rgba_array(colors), (len(points), 4))
    shown = _thinned(points)
    size = float(np.clip(_INK / max(len(shown), 1), 1.5, 8))
    x, y = points[shown].T
    ax.scatter(x, y, s=size, c=rgba[shown], linewidths=0, zorder=2.5)


def _draw_stars(ax: Axes, members: Floats, field: Floats, colors: Any) -> None:
    """Draw the field in grey, and the members on it."""
    x, y = field[_thinned(field)].T
    size = float(np.clip(_INK / max(len(x), 1), 0.5, 4))
    ax.scatter(x, y, s=size, c=FIELD_COLOR, linewidths=0, rasterized=True, label="Field")
    draw_members(ax, members, colors)
    ax.tick_params(labelsize="small")


def _is_complete(points: Floats) -> Bools:
    return np.asarray(np.isfinite(points).all(axis=1))


def _thinned(points: Floats) -> Ints:
    """Return the indices of the complete rows, or of an even sample of very many."""
    rows = np.flatnonzero(_is_complete(points))
    return rows[:: len(rows) // MOST_STARS + 1]


def _limits(
    members: Floats, member_share: float, field: Floats, field_share: float
) -> tuple[float, float]:
    """Return the ends of an axis that shows these central shares of members and field."""
    ends: list[float] = []
    for values, share in ((members, member_share), (field, field_share)):
        known = values[np.isfinite(values)]
        if len(known):
            ends += np.quantile(known, [(1 - share) / 2, (1 + share) / 2]).tolist()
    low, high = min(ends, default=0), max(ends, default=1)
    margin = _MARGIN * (high - low) or 1
    return low - margin, high + margin
