"""Interstellar extinction in the bands that `standard_band` knows, for R_V = 3.1."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from starclust._base import Floats


def _system(name: str, bands: str, values: tuple[float, ...]) -> dict[str, float]:
    return {f"{name}_{band}": value for band, value in zip(bands.split(), values, strict=True)}


#: A_band / E(B-V). DECam's are as the LSST Science Pipelines have them, SDSS's and Pan-STARRS's
#: from Schlafly & Finkbeiner (2011), Gaia's from Casagrande & VandenBerg (2018), 2MASS's from Yuan
#: et al. (2013), and Johnson's from Cardelli et al. (1989).
PER_REDDENING = {
    **_system("decam", "u g r i z y", (3.994, 3.212, 2.164, 1.591, 1.211, 1.063)),
    **_system("sdss", "u g r i z", (4.239, 3.303, 2.285, 1.698, 1.263)),
    **_system("panstarrs", "g r i z y", (3.172, 2.271, 1.682, 1.322, 1.087)),
    **_system("gaia", "g bp rp", (2.740, 3.374, 2.035)),
    **_system("2mass", "j h ks", (0.72, 0.46, 0.306)),
    **_system("johnson", "u b v r i j h k", (4.747, 4.108, 3.1, 2.32, 1.49, 0.874, 0.589, 0.353)),
}
#: A_V / E(B-V) on the scale of each system's coefficients. The first three are meant for the map of
#: Schlegel et al. (1998), which overstates E(B-V); Schlafly & Finkbeiner give 2.742 for V.
_R_V = {
    "decam": 2.742,
    "sdss": 2.742,
    "panstarrs": 2.742,
    "gaia": 3.1,
    "2mass": 3.1,
    "johnson": 3.1,
}

#: Gaia's bands are so broad that k = A_band / A_V depends on a star's own colour X = (BP - RP)_0
#: and on A_V. Entry [i][j] multiplies A_V^i X^j. This is the law of Danielski et al. (2018, A&A
#: 614, A19), as in table 1 of Babusiaux et al. (2018, A&A 616, A10). ESA's later law rests on
#: another dust curve, and gives a tenth more A_V; this one is nearer the catalogues of clusters.
_GAIA_LAW = {
    "gaia_g": ((0.9761, -0.1704, 0.0086, 0.0011), (-0.0438, 0.0099), (0.0013,)),
    "gaia_bp": ((1.1517, -0.0871, -0.0333, 0.0173), (-0.0230, 0.0043), (0.0006,)),
    "gaia_rp": ((0.6104, -0.0170, -0.0026, -0.0017), (-0.0078, 0.0006), (0.00005,)),
}
#: The colours of the stars from 10,000 to 3,500 K that it was fitted to; beyond, it is held fixed.
_GAIA_COLORS = (-0.06, 2.5)
#: The Sun's BP - RP (Casagrande & VandenBerg 2018), for models that do not give that colour.
SOLAR_COLOR = 0.82
#: Every law is a polynomial in A_V with this many terms.
N_TERMS = 3


def extinction_law(band: str, bp_rp: Floats) -> Floats:
    """Return the coefficients c of A_band = A_V (c_0 + c_1 A_V + c_2 A_V^2).

    Parameters
    ----------
    band : str
        A standard name.
    bp_rp : array of shape (n_stars,)
        The stars' colours without extinction. Only Gaia's bands depend on them.

    Returns
    -------
    array of shape (n_stars, N_TERMS)
    """
    if band in _GAIA_LAW:
        color = np.clip(bp_rp, *_GAIA_COLORS)
        return np.column_stack([polyval(color, terms) for terms in _GAIA_LAW[band]])
    law = np.zeros((len(bp_rp), N_TERMS))
    law[:, 0] = PER_REDDENING[band] / _R_V[band.partition("_")[0]]
    return law


def extinction(law: Floats, a_v: Floats | float) -> Floats:
    """Return the magnitudes by which stars are dimmed, given their rows of `extinction_law`."""
    return a_v * polyval(a_v, law.T, tensor=False)
