"""What is written on a map: the clusters' labels, known clusters and the scale bar."""

import astropy.units as u
import numpy as np
import shapely
from astropy.visualization.wcsaxes import WCSAxes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from starclust._base import Floats
from starclust._plotting.figures import HALO, escaped
from starclust._plotting.maps import cluster_outlines, to_pixels, view
from starclust._plotting.members import cluster_colors
from starclust._results import Findings
from starclust._results.table import positions_in

MISSED_COLOR = "#6a3d9a"
#: Beyond these, labels hide the map; the most significant clusters come first.
_MOST_LABELS = 60
_LONGEST_NAME = 24
#: In points. A line of text is 1.2 times as high, and a typical letter 0.65 times as wide.
_FONT_SIZE = 8
_LINE_HEIGHT, _LETTER_WIDTH = 1.2 * _FONT_SIZE, 0.65 * _FONT_SIZE
_POINTS_PER_INCH = 72
#: Above, below, right and left: the sides on which a label is tried.
_SIDES = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])
#: The middle of a label lies this many times its half size from what it names.
_STANDOFF = 1.2


class _Labeler:
    """Put labels beside things, inside the axes, leaving out those that have no room.

    All places and sizes are in map pixels.
    """

    def __init__(self, ax: WCSAxes, findings: Findings) -> None:
        self.ax = ax
        self.corner, self.size = view(findings)
        inches = ax.get_position().size * ax.figure.get_size_inches()
        self.pixels_per_point = (self.size / (_POINTS_PER_INCH * inches)).max()
        self.taken: list[shapely.Polygon] = []
        shapes = cluster_outlines(findings)[:_MOST_LABELS]
        self.clusters = shapely.transform(shapes, lambda points: to_pixels(findings, points))

    def add(self, text: str, outline: Floats, color: str) -> None:
        """Label the thing with these vertices, of shape (n, 2): on a side, or else within."""
        half = np.array([len(text) * _LETTER_WIDTH, _LINE_HEIGHT]) * self.pixels_per_point / 2
        outermost = outline[np.argmax(outline @ _SIDES.T, axis=0)]
        spots = outermost + _SIDES * half * _STANDOFF

        # A label on a neighbour would be read as that one's, so clear sides come first.
        boxes = shapely.box(*(spots - half).T, *(spots + half).T)
        n_covered = shapely.intersects(boxes[:, None], self.clusters).sum(axis=1)
        for spot in (*spots[np.argsort(n_covered, kind="stable")], outline.mean(axis=0)):
            low, high = spot - half, spot + half
            is_inside = (low > self.corner).all() and (high < self.corner + self.size).all()
            box = shapely.box(*low, *high)
            if is_inside and not shapely.intersects(box, self.taken).any():
                self.taken.append(box)
                style = {"ha": "center", "va": "center", "path_effects": HALO, "zorder": 4}
                self.ax.text(*spot, text, color=color, fontsize=_FONT_SIZE, **style)
                return


def _short(name: object) -> str:
    text = str(name or "")
    return escaped(text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "...")


def draw_labels(ax: WCSAxes, findings: Findings) -> None:
    """Label the clusters by id and name, and mark the known clusters that were not found."""
    labeler = _Labeler(ax, findings)
    clusters = findings.clusters[:_MOST_LABELS]
    names = clusters["name"].tolist() if "name" in clusters.colnames else [""] * len(clusters)
    shapes = cluster_outlines(findings)
    for number, name, shape in zip(clusters["id"], names, shapes, strict=False):
        if shape.is_empty:
            continue
        color = str(cluster_colors(findings, number))
        body = max(shapely.get_parts(shape), key=shapely.area)
        outline = to_pixels(findings, shapely.get_coordinates(body))
        labeler.add(f"{number} {_short(name)}".strip(), outline, color)
    if findings.missed is None or not len(findings.missed):
        return
    frame = findings.frame
    spots = to_pixels(findings, frame.project(positions_in(findings.missed, frame)))
    ax.plot(*spots.T, "x", color=MISSED_COLOR, markersize=5, label="known, not found", zorder=4)
    mark = _SIDES * _LINE_HEIGHT * labeler.pixels_per_point / 3  # the outline of a cross
    for name, spot in zip(findings.missed["name"][:_MOST_LABELS].tolist(), spots, strict=False):
        labeler.add(_short(name), spot + mark, MISSED_COLOR)


def draw_scale_bar(ax: WCSAxes, findings: Findings) -> None:
    """Draw a bar of a round length, up to a fifth of the map's width."""
    frame, pixel = findings.frame, findings.density._grid.pixel
    longest = view(findings).size[0] * pixel / 5 * frame.unit
    symbol = f" {frame.unit.to_string('latex_inline')}" if frame.unit != u.one else ""
    if frame.on_sky:
        symbols = {u.deg: "\N{DEGREE SIGN}", u.arcmin: "\N{PRIME}", u.arcsec: "\N{DOUBLE PRIME}"}
        unit = next((unit for unit in symbols if longest >= 1 * unit), u.arcsec)
        longest, symbol = longest.to(unit), symbols[unit]

    # The longest of 1, 2 and 5 times a power of ten that fits, allowing for rounding.
    decade = 10 ** np.floor(np.log10(longest.value))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= longest.value * 1.001)
    bar = AnchoredSizeBar(
        ax.transData,
        (length * longest.unit).to_value(frame.unit) / pixel,
        f"{length:g}{symbol}",
        "lower left",
        pad=0.3,
        borderpad=0.7,
        sep=3,
        label_top=True,
        size_vertical=view(findings).size.max() / 500,
        fontproperties={"size": "small"},
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    ax.add_artist(bar)
