"""A matched filter in position, colour and magnitude."""

from dataclasses import dataclass, replace
from typing import ClassVar

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._background import Background
from starclust._base import Floats
from starclust._field import Field
from starclust._finders.base import Detection, Meaning
from starclust._finders.mixture.members import (
    MEMBER_COLUMNS,
    Cluster,
    clusters_of,
    detection_of,
    usable_stars,
)
from starclust._finders.mixture.model.colors import MODULUS_STEP, Colors
from starclust._finders.mixture.photometric import PLACEMENT_COLUMNS, PhotometricFinder


@dataclass(frozen=True, kw_only=True)
class IsochroneFilter(PhotometricFinder):
    """Find groups of stars that lie together and along one isochrone, such as faint dwarfs.

    Every star gets a probability of membership. The table gains ``n_members``, ``r_half``,
    ``false_alarm``, ``distance_modulus`` with its ``_error``, and the ``age`` and ``metallicity``
    of the isochrone that fits best. The field's colours and the magnitude limit come from the
    table.

    Parameters
    ----------
    isochrone : path or `~astropy.table.Table`, optional
        A file from PARSEC, MIST, BaSTI or Dartmouth as downloaded, or any table of absolute
        magnitudes and initial masses. If it holds several isochrones, all are tried. By default
        the built-in grid serves, at 12 Gyr and with [M/H] below -1.
    bands : dict, optional
        The catalogue's columns of magnitudes, each with the isochrone's name for that band, as in
        ``{"g": "sdss_g", "r": "sdss_r"}``. With three, the colour is of the bluest and the reddest,
        and the magnitude is the third. One magnitude and a colour serve too: ``{"Gmag": "gaia_g",
        "BP-RP": "gaia_bp-gaia_rp"}``. Gaia's, 2MASS's and Johnson's columns are recognised.
    distance : `~astropy.units.Quantity` or pair of them, optional
        One distance, or a range to scan. By default, all at which members could be in the table.
    age : `~astropy.units.Quantity`, optional
        Use only the isochrones of the nearest age. Below 8 Gyr, the built-in grid takes the
        Sun's metallicity.
    metallicity : float, optional
        Use only the isochrones of the nearest [M/H].
    reddening : float or dict, optional
        E(B-V), or the extinction in each of the catalogue's columns. By default there is none.
    false_alarm : float, default 0.05
        The largest false-alarm probability to report: the chance that a field without clusters
        shows anything as strong, with any of the isochrones at any of the distances.
    min_members : int, default 5
        The fewest stars with a probability of at least 0.5.

    See Also
    --------
    Comoving : The same likelihood, with proper motions and parallaxes.

    References
    ----------
    Kroupa (2001), MNRAS 322, 231, for the mass function.

    Examples
    --------
    A straight giant branch stands in for a real isochrone here.

    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.table import Table
    >>> from starclust import IsochroneFilter, find_clusters, simulate
    >>> g = np.linspace(4, -2, 50)
    >>> model = Table({"mass": np.linspace(0.75, 0.8, 50), "g": g, "r": g - 0.9 + 0.15 * g})
    >>> stars = simulate.field(simulate.Gaussian(n_stars=30, size=0.2), seed=1)
    >>> rng, is_member = np.random.default_rng(1), stars["true_cluster"] > 0
    >>> stars["g"] = rng.uniform(18, 24, len(stars))
    >>> color = np.where(is_member, 0.9 - 0.15 * (stars["g"] - 20), rng.uniform(0, 1.5, len(stars)))
    >>> stars["r"], stars["g_err"], stars["r_err"] = stars["g"] - color, 0.02, 0.02
    >>> finder = IsochroneFilter(
    ...     isochrone=model, bands={"g": "g", "r": "r"}, distance=(20 * u.kpc, 300 * u.kpc)
    ... )
    >>> print(f"{find_clusters(stars, method=finder).clusters['distance_modulus'][0]:.0f}")
    20 mag
    """

    _name: ClassVar[str] = "isochrone"
    _needs_photometry: ClassVar[bool] = True
    _added: ClassVar = {
        **MEMBER_COLUMNS,
        **PLACEMENT_COLUMNS,
        "distance_modulus_error": Meaning("Its standard error, if the isochrone is right", u.mag),
    }

    def _reads(self, table: Table) -> tuple[str, ...]:
        return self._photometric_columns(table)

    def _inject(self, field: Field, points: Floats, rng: np.random.Generator) -> Table:
        """Draw the members from one of the isochrones, at one of the distances."""
        return self._draw_photometry(field.catalog.table, field.rows, len(points), None, rng)

    def _detect(self, field: Field, background: Background) -> Detection:
        table = field.catalog.table
        diagram = self._diagram(table)
        is_measured = np.isfinite(diagram.bands.sum(axis=1))
        stars, rows = usable_stars(
            field, is_measured, f"a value in {', '.join(diagram.axes.columns)}"
        )
        colors = self._colors(diagram, rows, field.points[stars])
        mixture = self._mixture(field, background, stars, colors, false_alarm_share=1)
        mixture.search()
        clusters = clusters_of(mixture, false_alarm_share=1)

        moduli, errors = np.reshape([_modulus(colors, c) for c in clusters], (-1, 2)).T
        placements = [
            None if cluster.main.params is None else cluster.main.params._replace(modulus=modulus)
            for cluster, modulus in zip(clusters, moduli, strict=True)
        ]
        columns, sequences = self._placements(table, colors, placements)
        columns = {"distance_modulus": moduli, "distance_modulus_error": errors} | columns
        flags = {"no_sequence": np.isnan(moduli)}
        detection = detection_of(mixture, stars, clusters, columns, flags)
        return replace(detection, resolved={"bands": self._bands(table)}, sequences=sequences)


def _modulus(colors: Colors, cluster: Cluster) -> tuple[float, float]:
    """Return the median of the modulus's posterior, and half the width of its central 68%."""
    if cluster.main.params is None:
        return np.nan, np.nan
    log_posterior = colors.log_posterior(cluster.main.params, cluster.stars, cluster.probability)
    posterior = np.exp(log_posterior).sum(axis=0)  # over the isochrones
    cumulative = (np.cumsum(posterior) - posterior / 2) / posterior.sum()
    low, median, high = np.interp([0.16, 0.5, 0.84], cumulative, colors.moduli)
    return float(median), float(max(high - low, MODULUS_STEP) / 2)
