"""A poor cluster in position, proper motion and parallax, coloured by membership."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord

from starclust import find_clusters, simulate

cluster = simulate.King(
    n_stars=80, size=7 * u.arcmin, distance=1.5 * u.kpc, proper_motion=(1.5, -3) * u.mas / u.yr
)
center = SkyCoord(100, 10, unit="deg")
stars = simulate.field(
    cluster, n_stars=3000, size=1 * u.deg, center=center, astrometry=True, seed=1
)
probability = find_clusters(stars, method="comoving").probability

# Draw the possible members over the field, and the likeliest on top.
order = np.argsort(probability)
shown = order[probability[order] > 0.05]

figure, (sky, motion, parallax) = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
panels = {sky: ("ra", "dec"), motion: ("pmra", "pmdec"), parallax: ("phot_g_mean_mag", "parallax")}
for axes, (x, y) in panels.items():
    axes.plot(stars[x], stars[y], ".", color="gray", markersize=2, markeredgewidth=0, zorder=0)
    members = axes.scatter(
        stars[x][shown], stars[y][shown], c=probability[shown], s=9, cmap="plasma_r", vmin=0, vmax=1
    )
sky.set(title="Position", xlabel="RA (deg)", ylabel="Dec (deg)")
sky.invert_xaxis()
motion.set(title="Proper motion", xlabel="pmra (mas/yr)", ylabel="pmdec (mas/yr)")
motion.set(xlim=(-4, 5), ylim=(-7, 2))
parallax.set(title="Parallax", xlabel="G (mag)", ylabel="Parallax (mas)", ylim=(-1, 2.5))
figure.colorbar(members, label="Membership probability $q$")
