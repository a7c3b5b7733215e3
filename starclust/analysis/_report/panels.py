"""The Bokeh figures of the report. They start empty: the page's script finds them by name."""

from typing import Any

import numpy as np
import shapely
from bokeh import models
from bokeh.document import Document
from bokeh.palettes import gray
from bokeh.plotting import figure
from bokeh.resources import Resources

from starclust._base import Floats
from starclust._geometry.grid import block_sum
from starclust._geometry.polygons import Shape
from starclust._plotting.maps import cluster_outlines
from starclust._results import Findings
from starclust.analysis._report.content import on_map

# The colour of fitted curves.
FIT = "#d55e00"
MAP_PIXELS = 1024
# Pixels for the labels of Dec, so that the map keeps its size when they change.
SKY_MARGIN = 80
# The map uses only this many of the lightest of 256 greys, so that the stars stay visible.
SHADES, UNOBSERVED = 75, "#e8eef4"
# The boundaries are simplified until they have at most this many corners in all.
MOST_CORNERS = 50_000


def library() -> str:
    """Return BokehJS, with its licence."""
    return "\n".join(Resources(mode="inline", components=["bokeh"]).js_raw[:1])


def document(findings: Findings, labels: dict[str, str]) -> Any:
    """Return the panels as a Bokeh document. `labels` has the axis label of each star column."""
    keys = [*labels, "row", "id", "cluster", "probability", "radius", "rug", "fill", "size"]
    stars = _source("stars", *keys)
    length = _in(findings.frame.unit)
    panels: list[Any] = [_sky(findings, stars)]
    if "pmra" in labels:
        panels.append(_panel("motion", "Proper motions", "pmra (mas/yr)", "pmdec (mas/yr)"))
        _scatter(panels[-1], stars, "pmra", "pmdec")
    if "parallax" in labels:
        other = "magnitude" if "magnitude" in labels else "radius"
        label = labels.get(other, f"Radius{length}")
        panels.append(_panel("parallax", "Parallaxes", "parallax (mas)", label))
        _scatter(panels[-1], stars, "parallax", other)
    if "color" in labels and "magnitude" in labels:
        names = labels["color"], labels["magnitude"]
        panels.append(_panel("diagram", "Colour and magnitude", *names))
        _scatter(panels[-1], stars, "color", "magnitude")
        track = _source("isochrone", "color", "magnitude")
        panels[-1].line("color", "magnitude", source=track, color=FIT, line_width=1.5)
    if len(findings.clusters):
        panels.append(_profile(findings, stars))
    page = Document()
    for panel in panels:
        page.add_root(panel)
    roots = [(panel.name, panel.id) for panel in panels]
    return {"document": page.to_json(deferred=False), "roots": roots}


def _source(name: str, *columns: str) -> models.ColumnDataSource:
    return models.ColumnDataSource({column: [] for column in columns}, name=name)


def _in(unit: Any) -> str:
    """Return the end of an axis label, such as " (arcmin)"."""
    return f" ({unit})" if str(unit) else ""


def _panel(name: str, title: str, x: str, y: str, **options: Any) -> figure:
    select = models.BoxSelectTool()
    zoom = models.WheelZoomTool(zoom_on_axis=name != "sky")  # the sky keeps its equal scales
    panel = figure(
        name=name,
        title=title,
        sizing_mode="stretch_both",
        toolbar_location="right",
        x_range=models.Range1d(start=1, end=2),
        y_range=models.Range1d(start=1, end=2),
        tools=[
            select,
            "lasso_select",
            "pan",
            models.BoxZoomTool(match_aspect=name == "sky"),
            zoom,
            "reset",
        ],
        active_drag=select,
        active_scroll=zoom,
        lod_threshold=None,
        **options,
    )
    # A plain string between dollar signs would be set as a formula.
    panel.xaxis.axis_label = models.PlainText(text=x)
    panel.yaxis.axis_label = models.PlainText(text=y)
    panel.axis.axis_label_text_font_style = "normal"
    panel.grid.visible = False
    panel.toolbar.update(logo=None, autohide=True)
    return panel


def _scatter(panel: figure, stars: models.ColumnDataSource, x: str, y: str, **options: Any) -> None:
    renderer = panel.scatter(
        x,
        y,
        source=stars,
        size="size",
        fill_color="fill",
        line_color=None,
        selection_fill_color="#e6007e",
        selection_line_color="#e6007e",
        nonselection_fill_alpha=0.25,
        name=f"{panel.name} stars",
        **options,
    )
    tips = [("id", "@id"), ("row", "@row{0}"), ("probability", "@probability{0.00}")]
    panel.add_tools(models.HoverTool(renderers=[renderer], tooltips=tips, limit=3, visible=False))
    for tool in panel.tools:
        if isinstance(tool, models.BoxSelectTool | models.LassoSelectTool):
            tool.renderers = [renderer]


def _sky(findings: Findings, stars: models.ColumnDataSource) -> figure:
    """Return the map: the density, the stars, and the clusters' outlines and labels."""
    frame = findings.frame
    title = "Sky" if frame.on_sky else "Map"
    if findings.names_members and len(findings.clusters):
        title += ", with half-member contours"
    if frame.on_sky:
        panel = _panel("sky", title, "Right ascension (ICRS)", "Declination")
        for axis in panel.axis:  # sky.js puts the ticks where RA and Dec are round
            axis.ticker = models.FixedTicker(ticks=[])
        panel.min_border_left = SKY_MARGIN
    else:
        panel = _panel("sky", title, "x" + _in(frame.unit), "y" + _in(frame.unit))
    panel.background_fill_color = UNOBSERVED
    _density(findings, panel)
    _scatter(panel, stars, "x", "y")

    _outlines(findings, panel)
    _labels(panel)
    return panel


def _outlines(findings: Findings, panel: figure) -> None:
    """Draw the clusters' outlines, simplified until they have few enough corners."""
    shapes = np.array(cluster_outlines(findings), dtype=object)
    tolerance = findings.density._grid.pixel / 8
    for _ in range(12):
        if shapely.get_num_coordinates(shapes).sum() > MOST_CORNERS:
            shapes, tolerance = shapely.simplify(shapes, tolerance), 2 * tolerance
    lines = [on_map(findings, _as_one_line(shape)) for shape in shapes]
    xs, ys = ([line[:, axis].copy() for line in lines] for axis in (0, 1))
    ids = findings.clusters["id"].tolist()
    columns = {
        "xs": xs,
        "ys": ys,
        "id": ids,
        "width": [1] * len(ids),
        "color": ["black"] * len(ids),
    }
    source = models.ColumnDataSource(columns, name="boundaries")
    panel.multi_line("xs", "ys", source=source, color="color", line_width="width")


def _labels(panel: figure) -> None:
    """Add the empty layer in which sky.js places the clusters' labels."""
    style: dict[str, Any] = {
        "anchor": "center",
        "text_font_size": "12px",
        "text_font_style": "bold",
        "text_color": "black",
        "background_fill_color": "white",
        "background_fill_alpha": 0.7,
        "padding": 1,
    }
    panel.text(source=_source("labels", "x", "y", "text"), **style)


def _as_one_line(shape: Shape) -> Floats:
    """Return the corners of a shape's rings, with a row of NaN after each."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    lines = [[*shapely.get_coordinates(ring), (np.nan, np.nan)] for ring in rings]
    return np.vstack([np.empty((0, 2)), *lines])


def _density(findings: Findings, panel: figure) -> None:
    """Draw the density in greys, binned to at most `MAP_PIXELS` a side."""
    maps = findings.density
    factor = -(-max(maps.data.shape) // MAP_PIXELS)
    grid, seen = maps._grid.binned(factor), block_sum(np.isfinite(maps.data.value) * 1.0, factor)
    density = block_sum(np.nan_to_num(maps.data.value, posinf=0), factor) / np.maximum(seen, 1)
    low, high = np.percentile(density[seen > 0], [1, 99.9])
    shade = np.sqrt(np.clip((density - low) / ((high - low) or 1), 0, 1)) * (SHADES - 1)
    image = np.where(seen > 0, shade, 255).astype(np.uint8)
    height, width = np.multiply(grid.shape, grid.pixel)
    x, y = grid.origin
    if findings.frame.on_sky:
        image, x = image[:, ::-1].copy(), -x - width
    palette = gray(256)[::-1][:SHADES]
    colors = models.LinearColorMapper(palette=palette, low=0, high=SHADES, high_color=UNOBSERVED)
    glyph = models.Image(image="image", x=x, y=y, dw=width, dh=height, color_mapper=colors)
    panel.add_glyph(models.ColumnDataSource({"image": [image]}), glyph)


def _profile(findings: Findings, stars: models.ColumnDataSource) -> figure:
    unit = findings.frame.unit
    panel = _panel(
        "profile",
        "Radial profile",
        f"Radius{_in(unit)}",
        f"Stars per {unit}²" if str(unit) else "Stars per unit area",
        x_axis_type="log",
        y_axis_type="log",
    )
    for axis in panel.axis:  # report.js puts the ticks at round numbers
        axis.ticker = models.FixedTicker(ticks=[])
    panel.axis.formatter = models.PrintfTickFormatter(format="%.4g")
    rings = _source("rings", "r", "density", "density_low", "density_high")
    panel.segment("r", "density_low", "r", "density_high", source=rings, color="black")
    panel.scatter("r", "density", source=rings, color="black", size=5)
    panel.line("r", "density", source=_source("king", "r", "density"), color=FIT, line_width=2)
    # The stars lie in a strip along the bottom, so that they can be selected by radius.
    panel.extra_y_ranges = {"strip": models.Range1d(start=0, end=1)}
    panel.extra_y_scales = {"strip": models.LinearScale()}
    _scatter(panel, stars, "radius", "rug", y_range_name="strip")
    return panel
