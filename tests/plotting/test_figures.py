"""What the figures show, and where."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib import pyplot
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from storage.handmade import make_result

import starclust
from starclust import InputError, Result, _plotting, simulate
from starclust._plotting.figures import MOST_STARS


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("kind", ["across_zero", "pole", "parsec", "sextractor"])
def test_stars_and_boundaries_are_where_the_axes_say(kind):
    result = make_result(kind)
    ax = result.plot().axes[0]
    assert isinstance(ax, WCSAxes)
    world = np.delete(np.column_stack(list(result._findings.table.columns.values())), 3, axis=0)
    drawn = ax.lines[0].get_xydata()
    np.testing.assert_allclose(drawn, ax.wcs.wcs_world2pix(world, 0), atol=1e-6)
    ring, hole, *_ = (shapely.Polygon(line) for line in ax.collections[-1].get_segments())
    inside = shapely.contains_xy(ring - hole, *drawn.T)
    np.testing.assert_array_equal(inside, np.delete(result.labels, 3) == 1)
    assert [text.get_text() for text in ax.texts] == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("kind", "text", "length"),
    [("sky", "10\N{PRIME}", 10), ("wide", "10\N{DEGREE SIGN}", 600), ("plain", "1", 1)],
)
def test_the_scale_bar_is_as_long_as_it_says(kind, text, length):
    result = make_result(kind)
    (bar,) = result.plot().findobj(AnchoredSizeBar)
    assert bar.txt_label.get_text() == text
    width = bar.size_bar.get_children()[0].get_width() * result.density._grid.pixel
    assert width == pytest.approx(length)


def test_only_plot_involves_pyplot(tmp_path):
    result = make_result()
    result.write(tmp_path)
    assert pyplot.get_fignums() == []
    assert result.plot() is pyplot.gcf()


def test_names_are_drawn_as_text():
    figure = make_result(names=["$x^{ $", "a\nb", "\u03b1 \u661f"]).plot()
    figure.canvas.draw()
    texts = [text.get_text() for text in figure.axes[0].texts]
    assert texts == [r"1 \$x^{ \$", "2 a b", "3 \u03b1 \\u661f", r"\$x^{ \$"]


def test_a_crowded_figure_stays_legible():
    findings = make_result()._findings
    rng = np.random.default_rng(1)
    shapes = list(shapely.buffer(shapely.points(rng.uniform(-20, 20, (500, 2))), 0.2))
    clusters = findings.clusters[np.zeros(500, int)]
    clusters["id"] = np.arange(1, 501)
    positions = rng.uniform(-20, 20, (2 * MOST_STARS, 2))
    crowded = replace(findings, clusters=clusters, boundaries=shapes, positions=positions)
    figure = Result(crowded).plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    assert len(ax.collections[-1].get_segments()) == 500
    assert f"{len(ax.lines[0].get_xdata()):,} drawn" in ax.get_title()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 30
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("corner", [(30, 0.3), (0.3, 30), (30, 30)])
def test_nothing_falls_off_the_page(corner):
    findings = make_result("across_zero", names=["W" * 9 + "x" * 200] * 3)._findings
    footprint = shapely.box(*np.negative(corner), *corner)
    figure = Result(replace(findings, footprint=footprint)).plot()
    figure.canvas.draw()
    used = figure.get_tightbbox()
    assert (used.min >= 0).all()
    assert (used.max <= figure.get_size_inches()).all()


def test_a_cube_is_shown_as_stars_per_area():
    cluster = simulate.Gaussian(n_stars=100, size=1 * u.pc)
    stars = simulate.field(cluster, n_stars=3000, size=10 * u.pc, ndim=3, seed=1)
    figure = starclust.find_clusters(stars, ndim=3).plot()
    assert np.ma.median(figure.axes[0].images[0].get_array()) == pytest.approx(30, rel=0.1)
    assert "pc^{-2}" in figure.axes[1].get_ylabel()


def test_maps_can_share_a_figure():
    figure = _plotting.new_figure(8, 4)
    for index, kind in enumerate(["sky", "plain"], 1):
        findings = make_result(kind)._findings
        _plotting.draw_map(_plotting.map_axes(figure, findings, 1, 2, index), findings)
    canvas = _plotting.shown(figure).canvas
    canvas.draw()
    left, right = (ax.get_tightbbox(canvas.get_renderer()) for ax in figure.axes)
    assert 0 <= left.x0 < left.x1 < right.x0


@pytest.mark.parametrize(("rule", "n_lines"), [("mean", 3), ("break", 4), ("most-groups", 2)])
def test_the_cutoff_figure_survives_writing(rule, n_lines, tmp_path):
    stars = simulate.field(simulate.Radial(n_stars=200), n_stars=800, seed=1)
    result = starclust.find_clusters(stars, method=starclust.MinimumSpanningTree(cutoff=rule))
    result.write(tmp_path)
    before, after = (r.plot_cutoff() for r in (result, starclust.read_result(tmp_path)))
    lines = before.axes[0].lines
    assert len(lines) == n_lines
    assert lines[-1].get_xdata()[0] == result._findings.cutoff.length
    for one, other in zip(before.axes, after.axes, strict=True):
        for ours, theirs in zip(one.lines, other.lines, strict=True):
            np.testing.assert_array_equal(ours.get_xydata(), theirs.get_xydata())
    with pytest.raises(InputError, match="mst"):
        result.with_method("counts").plot_cutoff()
