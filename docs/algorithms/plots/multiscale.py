"""Two clusters: the windows that the scan finds on them, and the boundaries that follow."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Ellipse

from starclust import find_clusters, simulate
from starclust._background import estimate_background
from starclust._catalog import load_catalog
from starclust._field import make_field
from starclust._finders.multiscale.false_alarms import FalseAlarms
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._finders.multiscale.scan import Scan, _count_levels
from starclust._finders.multiscale.windows import RADII

LIMIT = 0.05

clusters = {
    "compact": simulate.Gaussian(n_stars=40, size=0.1, center=(-2.5, 2.5)),
    "elongated": simulate.Elliptical(n_stars=170, size=1.6, axis_ratio=3, center=(1.2, -1.5)),
}
stars = simulate.field(list(clusters.values()), seed=1)
field = make_field(load_catalog(stars))
background = estimate_background(field)
pyramid = Pyramid.of_field(field, background)
scan = Scan(pyramid, background, LIMIT)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for axes in (left, right):
    axes.plot(stars["x"], stars["y"], ".", color="gray", markersize=2, markeredgewidth=0)
    axes.set(xlim=(-5, 5), ylim=(-5, 5), xlabel="x", ylabel="y", aspect="equal")

for (name, cluster), color in zip(clusters.items(), ("tab:blue", "tab:orange"), strict=True):
    # The windows come in the order of falling significance, so the first of each radius is best.
    own = [w for w in scan.windows if np.hypot(*(w.center - cluster.center)) < 0.7]
    own = [w for w in own if w.radius < 3]  # the largest may hold both clusters
    radii, first = np.unique([window.radius for window in own], return_index=True)
    middle.plot(radii, [own[k].sigma for k in first], "o-", color=color, markersize=3, label=name)
    best = own[0]
    length, angle = 2 * best.semi_major_axis, np.degrees(best.kernel.angle)
    width = length / best.kernel.axis_ratio
    left.add_patch(Ellipse(best.center, length, width, angle=angle, color=color, fill=False, lw=2))
left.set(title="The best windows")

n_levels = _count_levels(pyramid)
chance = FalseAlarms(pyramid, background, n_levels)
thresholds = [chance.threshold(LIMIT, level) for level in range(n_levels)]
edges = [pyramid.pixel, *(1.12 * RADII[-1] * pyramid.pixel * 2.0 ** np.arange(n_levels))]
middle.stairs(thresholds, edges, baseline=None, color="black", label=f"false_alarm = {LIMIT}")
middle.set(
    title="Significance by size", xscale="log", xlabel="Radius", ylabel="$s$", ylim=(0, None)
)
middle.legend(frameon=False, loc="lower left", fontsize="small")

result = find_clusters(stars)
for regions, style in ((result.regions, "-"), (result.cores, ":")):
    for region in regions:
        right.fill(*region.vertices.xy, fill=False, color="tab:red", linestyle=style, linewidth=1.5)
right.set(title="Boundaries, cores (dotted)")
