"""The overview figure."""

from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from starclust._plotting import annotations, maps, members
from starclust._plotting.figures import HALO, MOST_STARS, escaped, new_figure, placed
from starclust._results import Findings
from starclust._results.summary import headline

#: In inches. Fixed margins spare a layout engine from computing the sky ticks several times.
_MAP_SIDE = 5.6
_LEFT, _BOTTOM, _RIGHT, _TOP = 0.95, 0.65, 1.15, 0.6
_BAR_GAP, _BAR_WIDTH = 0.12, 0.16
_PANEL_GAP, _PANEL_WIDTH, _PANEL_END = 0.7, 3.9, 0.2
#: A narrow map still needs a wide title, so its margins grow until it takes this much room.
_NARROWEST = 4.6
#: The letters of a title that fit into an inch.
_LETTERS_PER_INCH = 11


def draw_map(ax: WCSAxes, findings: Findings) -> AxesImage:
    """Draw the density and the stars, or their image; the footprint; the labelled clusters."""
    if findings.picture is None:
        image = maps.draw_density(ax, maps.surface_density(findings).value)
        maps.draw_stars(ax, findings)
    else:
        image = maps.draw_picture(ax, findings)
    maps.draw_footprint(ax, findings)
    if findings.names_members:
        members.draw_members(ax, findings)
        colors = members.cluster_colors(findings, findings.clusters["id"])
        cores = maps.draw_boundaries(ax, findings, colors, path_effects=HALO)
        if len(colors):
            cores.set_label("holds half of the members")
    else:
        maps.draw_boundaries(ax, findings)
    annotations.draw_labels(ax, findings)
    return image


def overview(findings: Findings) -> Figure:
    """Return the map with its title and scales, beside panels of motion and of photometry."""
    # Lay the page out in inches: the map between its margins, and then the panels in a row.
    size = maps.view(findings).size
    width, height = _MAP_SIDE * size / size.max()
    left = max(_LEFT, (_NARROWEST - width) / 2)
    map_end = left + width + max(_RIGHT, left)
    panels = members.panels_of(findings)
    panel_step, panel_height = _PANEL_GAP + _PANEL_WIDTH, max(height, _PANEL_WIDTH / 2)
    if panels:
        page = map_end + len(panels) * panel_step + _PANEL_END, _BOTTOM + panel_height + _TOP
    else:
        page = map_end, _BOTTOM + height + _TOP
    figure = new_figure(*page, layout="none")

    ax = maps.map_axes(figure, findings)
    ax.set_position(placed(figure, left, _BOTTOM, width, height))
    image = draw_map(ax, findings)
    if findings.picture is None:
        bar = figure.add_axes(placed(figure, left + width + _BAR_GAP, _BOTTOM, _BAR_WIDTH, height))
        is_selected = findings.names_members and len(findings.clusters)
        name = "Stars like the members" if is_selected else "Density"
        maps.draw_colorbar(ax, image, maps.surface_density(findings).unit, bar, name)
    annotations.draw_scale_bar(ax, findings)
    ax.set_title(_title(findings, int(map_end * _LETTERS_PER_INCH)), fontsize="medium", y=1)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", fontsize="x-small", handletextpad=0.4)

    for k, draw in enumerate(panels):
        start = map_end + _PANEL_GAP + k * panel_step
        draw(figure.add_axes(placed(figure, start, _BOTTOM, _PANEL_WIDTH, panel_height)))
    return figure


def _title(findings: Findings, letters: int) -> str:
    """Return the name of the catalogue, cut to so many letters, above what was found in it."""
    remarks = ["seen along z"] if findings.ndim == 3 else []
    if findings.picture is None and findings.is_searched.sum() > MOST_STARS:
        remarks.append(f"{MOST_STARS:,} drawn")
    text = headline(findings, *remarks)
    name = str(findings.clusters.meta.get("catalog") or "")
    name = name if len(name) <= letters else name[: letters - 3] + "..."
    return f"{escaped(name)}\n{escaped(text)}".strip()
