"""The age fit of a simulated cluster: its diagram, the weights of its stars, and the posterior."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord

from starclust import simulate
from starclust.analysis._ages import AgeFitter
from starclust.analysis._ages.fit import fit_isochrone
from starclust.analysis._ages.posterior import draw_posterior
from starclust.analysis._ages.priors import Parallax, Prior
from starclust.analysis._ages.sample import Stars, make_sample

LOG_AGE, A_V, PARSECS = 9.0, 0.5, 900

cluster = simulate.King(
    n_stars=400, size=2 * u.arcmin, distance=PARSECS * u.pc, age=10**LOG_AGE * u.yr, a_v=A_V
)
center = SkyCoord(100, 10, unit="deg")
table = simulate.field(cluster, size=1 * u.deg, center=center, astrometry=True, seed=1)

# The true members stand in for the result of a search.
probability, zeros = 1.0 * (table["true_cluster"] > 0), np.zeros(len(table))
stars = Stars(np.arange(len(table)), probability, 1 - probability, zeros, zeros)
parallax = Parallax(1000 / PARSECS, error=0.015)
fitter = AgeFitter.of(table, bands=None, isochrone=None, metallicity=None)
sample = make_sample(fitter.photometry, stars)
draws, _ = draw_posterior(Prior(fitter.grid, parallax), sample)
fit = fit_isochrone(fitter.grid, fitter.photometry, stars, parallax)

figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(9, 3.6), width_ratios=(3, 1.5, 3), layout="constrained"
)
color, magnitude = fitter.photometry.diagram.values.T
is_member = probability > 0
left.plot(color[~is_member], magnitude[~is_member], ".", color="0.8", ms=2, label="field")
left.plot(color[is_member], magnitude[is_member], ".", color="black", ms=3, label="members")
left.plot(*fit.curve.T, color="tab:red", linewidth=1, label="best fit")
left.set(xlabel="BP - RP", ylabel="G", xlim=(0, 3.2), ylim=(21, 8))
left.legend(frameon=False, fontsize="small", loc="lower left")

middle.stairs(sample.selection, sample.edges, orientation="horizontal", fill=True, alpha=0.5)
middle.set(xlabel="Weight $s(m)$", xlim=(0, 1), ylim=left.get_ylim())

right.plot(draws.log_age, draws.a_v, ".", markersize=2, alpha=0.3, label="posterior")
right.plot(LOG_AGE, A_V, "k+", markersize=14, label="truth")
right.set(xlabel="log age", ylabel="$A_V$")
right.legend(fontsize="small")
