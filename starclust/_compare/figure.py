"""One map for each method, on a common colour scale."""

from dataclasses import replace

import numpy as np
from astropy.table import Column, QTable
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from starclust import _plotting
from starclust._plotting.maps import cluster_outlines, surface_density, view
from starclust._results import Findings
from starclust._results.summary import counted

#: In inches. Fixed margins spare a layout engine from computing the sky ticks several times.
_PANEL_SIDE = 3.6
_LEFT, _BOTTOM, _RIGHT, _TOP = 0.95, 0.65, 1.1, 0.4
_GAP, _TITLE = 0.12, 0.35
_BAR_WIDTH = 0.16
#: A narrow field still gets a column wide enough for its title.
_NARROWEST_COLUMN = 1.8
_LETTERS_PER_INCH = 10


def panels(findings: dict[str, Findings], table: QTable) -> Figure:
    """Draw each method's map, with the clusters of the table of agreement labelled."""
    first = next(iter(findings.values()))
    size = view(first)[1]
    panel = _PANEL_SIDE * size / size.max()
    step = np.array([max(panel[0], _NARROWEST_COLUMN) + _GAP, panel[1] + _TITLE])
    n_columns = int(np.ceil(np.sqrt(len(findings))))
    n_rows = -(-len(findings) // n_columns)
    grid = step * [n_columns, n_rows]
    page = grid + np.array([_LEFT + _RIGHT, _BOTTOM + _TOP])
    figure = _plotting.new_figure(page[0], page[1], layout="none")

    images = []
    for k, (name, found) in enumerate(findings.items()):
        row, column = divmod(k, n_columns)
        corner = step * [column, n_rows - 1 - row] + [_LEFT, _BOTTOM]
        ax = _plotting.map_axes(figure, found)
        ax.set_position(np.append(corner, panel) / np.tile(page, 2))
        images.append(_draw(ax, found, table[name]))
        title = f"{name}: {counted(len(found.clusters), 'cluster')}"
        ax.set_title(_plotting.escaped(title), fontsize="medium", y=1)
        is_outermost = k + n_columns >= len(findings), column == 0
        for coordinate, is_labelled in zip(ax.coords, is_outermost, strict=True):
            if not is_labelled:
                coordinate.set_ticklabel_visible(False)
                coordinate.set_axislabel(" ")

    # A method that names its members maps only some of the stars, so another sets the scale.
    scale = images[np.argmax([found.probability is None for found in findings.values()])]
    for image in images:
        image.set_norm(scale.norm)
    ax = figure.axes[0]
    _plotting.draw_scale_bar(ax, first)
    bar = np.array([_LEFT + grid[0], _BOTTOM, _BAR_WIDTH, grid[1] - _TITLE]) / np.tile(page, 2)
    _plotting.draw_colorbar(ax, scale, surface_density(first).unit, figure.add_axes(tuple(bar)))
    name = str(first.clusters.meta["catalog"])[: int(page[0] * _LETTERS_PER_INCH)]
    figure.suptitle(_plotting.escaped(name), y=1 - _GAP / page[1])
    return figure


def _draw(ax: WCSAxes, findings: Findings, own_ids: Column) -> AxesImage:
    """Draw one map; `own_ids` gives the method's cluster for each row of the table, or 0."""
    image = _plotting.draw_density(ax, findings)
    _plotting.draw_footprint(ax, findings)
    _plotting.draw_stars(ax, findings)
    _plotting.draw_boundaries(ax, findings)
    rows = np.flatnonzero(own_ids)
    listed = [cluster_outlines(findings)[number - 1] for number in own_ids[rows]]
    _plotting.draw_labels(
        ax,
        replace(findings, clusters=QTable({"id": rows + 1}), boundaries=listed, probability=None),
    )
    return image
