"""An isochrone as a probability density in the colour-magnitude diagram.

The isochrone is cut into short pieces k. A piece's share of the observed members is its number of
stars times the chance of seeing them, and the density is a sum of Gaussians,

    c(t) = sum over k of share_k N(t | t_k + (0, modulus), errors^2 + WIDTH^2),

where t is (colour, magnitude). `Colors` adds the outliers.
"""

from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.kernels import sequence_densities
from starclust._models.diagram_bands import as_diagram
from starclust._models.isochrone import Isochrone

#: Models miss real sequences, and binaries widen them, by about this in colour and magnitude (by
#: judgement).
WIDTH = np.array([0.035, 0.1])


class Placement(NamedTuple):
    """Which of the isochrones, at which distance modulus."""

    isochrone: int
    modulus: float


class IsochroneDensity:
    """An isochrone, as points one `WIDTH` apart with the number of stars at each.

    Its three bands are those of `Diagram`, with any extinction added.
    """

    def __init__(self, isochrone: Isochrone, diagram: Diagram) -> None:
        self.isochrone, self.diagram = isochrone, diagram
        steps = np.diff(as_diagram(isochrone.magnitudes), axis=0)
        points, n_stars = isochrone.resample(np.linalg.norm(steps / WIDTH, axis=1))

        # The kernel finds the points near a star by bisection, so they run from bright to faint.
        order = np.argsort(as_diagram(points.magnitudes)[:, 1], kind="stable")
        self._bands, self._n_stars = points.magnitudes[order], n_stars[order]

    def track(self, modulus: float) -> Floats:
        """Return the colours and apparent magnitudes to draw, (n, 2), with NaN between stages."""
        return as_diagram(self.isochrone.curve() + modulus)

    def seen(self, moduli: Floats) -> Floats:
        """Return each point's share of the observed members, (n_moduli, n_points).

        A row is all zeros if no member could be observed at that modulus.
        """
        apparent = self._bands + moduli[:, None, None]
        n_seen = self._n_stars * self.diagram.seen(apparent)
        return n_seen / np.maximum(n_seen.sum(axis=1, keepdims=True), 1e-300)

    def densities(self, moduli: Floats, stars: Ints) -> tuple[Floats, Floats]:
        """Return c(colour, magnitude) and c(magnitude) at some stars, which must have photometry.

        Each has the shape (n_moduli, n_stars).
        """
        values = self.diagram.values[stars]
        variances = self.diagram.variances[stars] + WIDTH**2
        colors, magnitudes = np.ascontiguousarray(as_diagram(self._bands).T)

        out = np.empty((2, len(moduli), len(stars)))
        sequence_densities(values, variances, colors, magnitudes, self.seen(moduli), moduli, out)
        joint, of_magnitude = out
        return joint, of_magnitude

    def draw(self, modulus: float, n: int, rng: np.random.Generator) -> Floats:
        """Return the true magnitudes, (n, 3), of members that would be observed."""
        (shares,) = self.seen(np.array([modulus]))
        points = rng.choice(len(shares), n, p=shares if shares.any() else None)
        between_points = rng.uniform(-0.5, 0.5, (n, 1)) * WIDTH[1]
        return self._bands[points] + modulus + between_points
