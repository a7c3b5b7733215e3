"""An isochrone as a density in the colour-magnitude diagram."""

from typing import NamedTuple

import numpy as np

from starclust._base import Floats, Ints
from starclust._finders.mixture.model.diagram import Diagram, as_diagram
from starclust._finders.mixture.model.kernels import sequence_densities
from starclust._models.isochrone_files import Isochrone

#: Models miss real sequences, and binaries widen them, by about this in colour and magnitude.
WIDTH = np.array([0.035, 0.1])
#: The slopes of Kroupa's (2001) mass function, below and above this many solar masses.
_SLOPES, _BREAK = (1.3, 2.3), 0.5
#: Without masses, the number of stars grows by this many dex a magnitude, as on a giant branch.
_DEX_PER_MAGNITUDE = 0.3
#: Fading by more than this many magnitudes in one step is a jump to another stage.
_JUMP = 1.5


class Placement(NamedTuple):
    """Which of the isochrones, at which distance modulus."""

    isochrone: int
    modulus: float


class IsochroneDensity:
    """An isochrone, as evenly spaced points with the number of stars at each.

    Its three bands are those of `Diagram`, with any extinction added.
    """

    def __init__(self, isochrone: Isochrone, diagram: Diagram) -> None:
        self.isochrone, self.diagram = isochrone, diagram
        bands = isochrone.magnitudes
        lengths = np.linalg.norm(np.diff(as_diagram(bands), axis=0) / WIDTH, axis=1)
        if isochrone.masses is None:
            stars = lengths * 10 ** (_DEX_PER_MAGNITUDE * bands[1:, 2]) * ~self._jumps()
        else:
            masses = isochrone.masses[1:] / _BREAK
            stars = np.abs(np.diff(isochrone.masses)) * masses ** -np.where(masses < 1, *_SLOPES)
        along = np.append(0, np.cumsum(lengths + 1e-9))
        edges = np.linspace(0, along[-1], int(along[-1]) + 2)
        middles = (edges[1:] + edges[:-1]) / 2
        points = np.column_stack([np.interp(middles, along, band) for band in bands.T])
        order = np.argsort(points[:, 2])
        self._bands = points[order]
        self._stars = np.diff(np.interp(edges, along, np.append(0, np.cumsum(stars))))[order]

    def _jumps(self) -> np.ndarray:
        steps = np.diff(self.isochrone.magnitudes[:, 2])
        return steps > max(_JUMP, 3 * np.median(np.abs(steps)))

    def track(self, modulus: float) -> Floats:
        """Return the colours and apparent magnitudes to draw, with NaN between stages."""
        line = as_diagram(self.isochrone.magnitudes + modulus)
        return np.insert(line, np.flatnonzero(self._jumps()) + 1, np.nan, axis=0)

    def seen(self, moduli: Floats) -> Floats:
        """Return for each modulus the share of the observed members at each point, or zeros."""
        stars = self._stars * self.diagram.seen(self._bands + moduli[:, None, None])
        return stars / np.maximum(stars.sum(axis=1, keepdims=True), 1e-300)

    def densities(self, moduli: Floats, stars: Ints) -> tuple[Floats, Floats]:
        """Return the density of members at some stars, and that of their magnitudes alone.

        Each has a row for each modulus. The stars must have photometry.
        """
        out = np.empty((2, len(moduli), len(stars)))
        values, variances = self.diagram.values[stars], self.diagram.variances[stars] + WIDTH**2
        colors, magnitudes = np.ascontiguousarray(as_diagram(self._bands).T)
        sequence_densities(values, variances, colors, magnitudes, self.seen(moduli), moduli, out)
        return out[0], out[1]

    def draw(self, modulus: float, n: int, rng: np.random.Generator) -> Floats:
        """Return the true magnitudes of members that would be observed."""
        (shares,) = self.seen(np.array([modulus]))
        chosen = rng.choice(len(shares), n, p=shares if shares.any() else None)
        return self._bands[chosen] + modulus + rng.uniform(-0.5, 0.5, (n, 1)) * WIDTH[1]
