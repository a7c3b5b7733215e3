"""Figures, and the pieces they are made of. Importing this loads matplotlib."""

from starclust._plotting.annotations import draw_labels, draw_scale_bar
from starclust._plotting.cutoff import cutoff_figure
from starclust._plotting.figures import escaped, new_figure, save, shown
from starclust._plotting.maps import (
    draw_boundaries,
    draw_colorbar,
    draw_density,
    draw_footprint,
    draw_stars,
    map_axes,
)
from starclust._plotting.overview import draw_map, overview
from starclust._plotting.panels import draw_color_magnitude, draw_motions

__all__ = [
    "cutoff_figure",
    "draw_boundaries",
    "draw_color_magnitude",
    "draw_colorbar",
    "draw_density",
    "draw_footprint",
    "draw_labels",
    "draw_map",
    "draw_motions",
    "draw_scale_bar",
    "draw_stars",
    "escaped",
    "map_axes",
    "new_figure",
    "overview",
    "save",
    "shown",
]
