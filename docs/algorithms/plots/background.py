"""A cluster on a band of stars: its mask, and the background that is fitted beneath it."""

import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table

from starclust._background import estimate_background
from starclust._catalog import load_catalog
from starclust._field import make_field

N_DRAWN, SIDE = 40_000, 10
CLUSTER_X, CUT_HALF_WIDTH = 1.5, 0.3


def kept_share(x: np.ndarray | float, y: np.ndarray) -> np.ndarray:
    """Return the density of a curved band, as a share of that on its crest."""
    return 0.2 + 0.8 / np.cosh(0.4 * x + 0.9 * y - 0.05 * x**2) ** 2


rng = np.random.default_rng(0)
points = rng.uniform(-SIDE / 2, SIDE / 2, (N_DRAWN, 2))
band = points[rng.random(N_DRAWN) < kept_share(*points.T)]
points = np.vstack([band, rng.normal((CLUSTER_X, 0.5), 0.2, (300, 2))])

field = make_field(load_catalog(Table(points, names=("x", "y"))))
background = estimate_background(field)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
left.plot(*points.T, ".", color="black", markersize=1, markeredgewidth=0)
left.axvspan(CLUSTER_X - CUT_HALF_WIDTH, CLUSTER_X + CUT_HALF_WIDTH, alpha=0.2, linewidth=0)
left.set(title="Stars and a strip", ylabel="y")

is_masked = ~background.is_field & (field.coverage > 0)
middle.pcolormesh(*field.grid.axes, background.density, cmap="Blues", vmin=0)
middle.contour(*field.grid.axes, is_masked, [0.5], colors="tab:red")
middle.set(title="Background and mask")
for axes in (left, middle):
    axes.set(xlim=(-5, 5), ylim=(-5, 5), xlabel="x", aspect="equal")

in_strip = np.abs(points[:, 0] - CLUSTER_X) < CUT_HALF_WIDTH
counts, edges = np.histogram(points[in_strip, 1], 40, (-5, 5))
y = np.linspace(-4.95, 4.95, 200)
fitted = field.grid.lookup(background.density, np.column_stack([np.full_like(y, CLUSTER_X), y]))
right.stairs(counts / (2 * CUT_HALF_WIDTH * np.diff(edges)), edges, color="gray", label="counts")
right.plot(y, fitted, label="fitted")
right.plot(y, kept_share(CLUSTER_X, y) * N_DRAWN / SIDE**2, "k:", label="true")
right.set(title="Along the strip", xlabel="y", ylabel="Stars per unit area", xlim=(-5, 5))
right.legend(frameon=False, loc="upper left")
