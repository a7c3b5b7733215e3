"""How the cutoff of a minimum spanning tree was chosen."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from starclust._base import InputError
from starclust._finders.classic.cutoff import Cutoff
from starclust._plotting.figures import new_figure
from starclust._plotting.maps import BOUNDARY_COLOR
from starclust._results import Findings

#: The few longest edges would squeeze all the others into a corner.
_SHOWN_SHARE = 0.995
_CURVE_POINTS = 1000
_RULES = {
    "length": "as given",
    "mean": "from the mean edge",
    "break": "at the break in the distribution",
    "most-groups": "where the groups are most numerous",
}


def cutoff_figure(findings: Findings) -> Figure:
    """Return the distribution of edge lengths with the cutoff and what it was chosen from."""
    cutoff = findings.cutoff
    if cutoff is None:
        raise InputError("Only a search with the method mst has a cutoff to plot.")
    unit = str(findings.frame.unit)
    longest = max(float(np.quantile(cutoff.edges, _SHOWN_SHARE)), 1.2 * cutoff.length)
    figure = new_figure(6, 5.5)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    _draw_cumulative(upper, cutoff, longest)
    if cutoff.trials is not None and cutoff.n_groups is not None:
        lower.plot(cutoff.trials, cutoff.n_groups, ".-", color="black", linewidth=1)
        lower.set(ylabel="Groups at this cutoff", ylim=(0, None))
        lower.locator_params(axis="y", integer=True)
    else:
        bins = int(np.clip(np.sqrt(len(cutoff.edges)), 10, 80))
        lower.stairs(*np.histogram(cutoff.edges, bins, (0, longest)), fill=True, color="0.65")
        lower.set(ylabel="Edges")
    for ax in (upper, lower):
        ax.axvline(cutoff.length, color=BOUNDARY_COLOR, label="cutoff")
    scaled = ", scaled to the mean background" if cutoff.is_scaled else ""
    lower.set(xlim=(0, longest), xlabel=f"Edge length{scaled}" + (f" ({unit})" if unit else ""))
    length = f"{cutoff.length:.3g} {unit}".strip()
    upper.set_title(f"Cutoff {length}, {_RULES[cutoff.rule]}", fontsize="medium")
    upper.legend(loc="lower right", fontsize="small")
    return figure


def _draw_cumulative(ax: Axes, cutoff: Cutoff, longest: float) -> None:
    lengths = np.linspace(0, longest, _CURVE_POINTS)
    fraction = np.searchsorted(cutoff.edges, lengths, side="right") / len(cutoff.edges)
    ax.plot(lengths, fraction, color="black", label=f"{len(cutoff.edges):,} edges")
    if cutoff.lines is not None:
        for (intercept, slope), part in zip(cutoff.lines, ("short", "long"), strict=True):
            ax.plot(lengths, intercept + slope * lengths, "--", linewidth=1, label=f"fit, {part}")
    if cutoff.rule == "mean":
        ax.axvline(cutoff.edges.mean(), color="0.4", linestyle=":", label="mean edge", zorder=3)
    ax.set(ylim=(0, 1.03), ylabel="Fraction of edges shorter")
