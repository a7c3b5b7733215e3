"""A dwarf galaxy in the colour-magnitude diagram, the filter's weights, and its members."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.table import Table
from matplotlib.colors import LogNorm

from starclust import IsochroneFilter, find_clusters, simulate
from starclust._finders.mixture.model.colors import Colors
from starclust._finders.mixture.model.sequence import Placement

MODULUS, LIMIT = 19.0, 24.0
rng = np.random.default_rng(1)
finder = IsochroneFilter(
    bands={"g": "sdss_g", "r": "sdss_r"}, metallicity=-2, distance=(30 * u.kpc, 120 * u.kpc)
)

# The field has the halo's blue turn-off stars and the disc's red dwarfs.
stars = simulate.field(simulate.Gaussian(n_stars=50, size=0.5), n_stars=5000, seed=1)
n_stars, is_member = len(stars), stars["true_cluster"] > 0
is_red = rng.random(n_stars) < 0.6
color = rng.normal(np.where(is_red, 1.3, 0.55), 0.22)
stars["g"] = LIMIT - 7 * (1 - np.sqrt(rng.random(n_stars)))
stars["r"], stars["g_err"], stars["r_err"] = stars["g"] - color, 0.03, 0.03


def model_of(table: Table) -> Colors:
    """Return the filter's model of a table's colours and magnitudes."""
    points = np.column_stack([table["x"], table["y"]])
    return finder._colors(finder._diagram(table), np.arange(len(table)), points)


# Draw the members from the isochrone.
(sequence,) = model_of(stars).sequences
g, r, _ = rng.normal(sequence.draw(MODULUS, is_member.sum(), rng), 0.03).T
stars["g"][is_member], stars["r"][is_member] = g, r

model = model_of(stars)
model.fit_field(np.ones(n_stars))
ratios = model.likelihood_ratio(Placement(0, MODULUS), np.arange(n_stars))
probability = find_clusters(stars, method=finder).probability

figure, (diagram, sky) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
weights = diagram.scatter(
    *model.diagram.values.T, c=ratios, s=4, linewidths=0, cmap="viridis_r", norm=LogNorm(0.02, 30)
)
diagram.plot(*sequence.track(MODULUS).T, color="tab:red", linewidth=0.8)
diagram.set(xlim=(-0.4, 2), ylim=(LIMIT, 17), xlabel="g - r", ylabel="g")
figure.colorbar(weights, label="Likelihood ratio $c/f$")

shown = probability > 0.05
sky.plot(stars["x"], stars["y"], ".", color="gray", markersize=2, markeredgewidth=0, zorder=0)
members = sky.scatter(
    stars["x"][shown], stars["y"][shown], c=probability[shown], s=9, cmap="plasma_r", vmin=0, vmax=1
)
sky.set(xlim=(-3, 3), ylim=(-3, 3), xlabel="x", ylabel="y", aspect="equal")
figure.colorbar(members, label="Membership probability $q$")
