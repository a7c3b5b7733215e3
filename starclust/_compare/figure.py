"""One map for each method, on a common colour scale."""

import math
from dataclasses import replace

import numpy as np
from astropy.table import Column, QTable
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from starclust import _plotting
from starclust._plotting.figures import placed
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
    # Lay the page out in inches, as a grid of cells that each hold a map and its title.
    first = next(iter(findings.values()))
    size = view(first).size
    width, height = _PANEL_SIDE * size / size.max()
    cell_width, cell_height = max(width, _NARROWEST_COLUMN) + _GAP, height + _TITLE
    n_columns = math.ceil(math.sqrt(len(findings)))
    n_rows = math.ceil(len(findings) / n_columns)
    grid_end, grid_top = _LEFT + n_columns * cell_width, _BOTTOM + n_rows * cell_height
    page_width, page_height = grid_end + _RIGHT, grid_top + _TOP
    figure = _plotting.new_figure(page_width, page_height, layout="none")

    images = []
    for k, (name, found) in enumerate(findings.items()):
        row, column = divmod(k, n_columns)
        left, bottom = _LEFT + column * cell_width, grid_top - (row + 1) * cell_height
        ax = _plotting.map_axes(figure, found)
        ax.set_position(placed(figure, left, bottom, width, height))
        images.append(_draw(ax, found, table[name]))
        title = f"{name}: {counted(len(found.clusters), 'cluster')}"
        ax.set_title(_plotting.escaped(title), fontsize="medium", y=1)

        # Only the lowest map of each column, and the first of each row, label that axis.
        is_lowest, is_first = k + n_columns >= len(findings), column == 0
        for coordinate, is_labelled in zip(ax.coords, (is_lowest, is_first), strict=True):
            if not is_labelled:
                coordinate.set_ticklabel_visible(False)
                coordinate.set_axislabel(" ")

    # A method that names its members maps only some of the stars, so another sets the scale.
    scale = images[np.argmax([not found.names_members for found in findings.values()])]
    for image in images:
        image.set_norm(scale.norm)
    ax = figure.axes[0]
    _plotting.draw_scale_bar(ax, first)
    bar = placed(figure, grid_end, _BOTTOM, _BAR_WIDTH, grid_top - _TITLE - _BOTTOM)
    _plotting.draw_colorbar(ax, scale, surface_density(first).unit, figure.add_axes(bar))
    name = str(first.clusters.meta["catalog"])[: int(page_width * _LETTERS_PER_INCH)]
    figure.suptitle(_plotting.escaped(name), y=1 - _GAP / page_height)
    return figure


def _draw(ax: WCSAxes, findings: Findings, own_ids: Column) -> AxesImage:
    """Draw one map; `own_ids` gives the method's cluster for each row of the table, or 0."""
    image = _plotting.draw_density(ax, surface_density(findings).value)
    _plotting.draw_footprint(ax, findings)
    _plotting.draw_stars(ax, findings)
    _plotting.draw_boundaries(ax, findings)
    rows = np.flatnonzero(own_ids)
    listed = [cluster_outlines(findings)[number - 1] for number in own_ids[rows]]
    # The labels are the rows of the comparison, and all in one colour.
    renumbered = QTable({"id": rows + 1})
    relabelled = replace(findings, clusters=renumbered, boundaries=listed, probability=None)
    _plotting.draw_labels(ax, relabelled)
    return image
