"""Star counts in polar cells, with the observed area and the background of each."""

from dataclasses import dataclass

import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust.analysis._neighborhood import Neighborhood

# Ring edges grow as the square of their number, so a core of 1% of the radius spans six rings.
# These numbers were chosen by judgement.
RINGS = 64
SECTORS = 32
# Each cell is tested against the footprint at this many points squared.
SAMPLES = 3


@dataclass(frozen=True)
class Cells:
    """Cells about a centre. The maps have one row per ring, and one column per sector.

    Attributes
    ----------
    edges
        The radii that bound the rings.
    ring_of_star, level_at_star
        For each star its ring, or -1 if it is not counted, and the value of `level` there.
    counts, areas
        The stars in each cell and its observed area, both times `purity`.
    level
        The search's background in each cell, over its mean in all of them. Probabilities have
        allowed for it already, so with them it is 1.
    purity
        If stars count as their probabilities p, sum(p^2) / sum(p); otherwise 1. A sum of
        probabilities tells the number of members as well as would a plain count in a survey that
        catches this share of them, so the Poisson fits hold for both.
    """

    edges: Floats
    ring_of_star: Ints
    level_at_star: Floats
    counts: Floats
    areas: Floats
    level: Floats
    purity: float

    @classmethod
    def around(
        cls, center: Floats, near: Neighborhood, probability: Floats | None = None
    ) -> "Cells":
        """Count the stars of a neighbourhood: all alike, or each as its `probability`."""
        edges = near.radius * np.linspace(0, 1, RINGS + 1) ** 2

        # Sample the footprint and the background at several points of each cell.
        x, y = _nodes(edges, SAMPLES)
        shapely.prepare(near.observed)
        seen = shapely.contains_xy(near.observed, center[0] + x, center[1] + y)
        field = seen.astype(float)
        if probability is None:
            field[seen] = near.background(center + np.column_stack([x[seen], y[seen]]))
        coverage, field = (
            values.reshape(RINGS, SAMPLES, SECTORS, SAMPLES).mean(axis=(1, 3))
            for values in (seen, field)
        )
        areas = coverage * (np.pi * np.diff(edges**2) / SECTORS)[:, None]
        level = np.divide(field, coverage, out=np.ones_like(field), where=coverage > 0)
        level /= np.average(level, weights=areas) if areas.any() else 1

        # Put each star into its cell, unless that is beyond the last ring or was not observed.
        x, y = (near.points - center).T
        ring = np.searchsorted(edges, np.hypot(x, y), side="right") - 1
        sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * SECTORS).astype(int) % SECTORS
        cell = np.minimum(ring, RINGS - 1) * SECTORS + sector
        counted = (ring < RINGS) & (areas.ravel()[cell] > 0)

        weights = counted * (1.0 if probability is None else probability)
        purity = float(weights @ weights / weights.sum()) if weights.any() else 1.0
        counts = np.bincount(cell, weights, areas.size).reshape(areas.shape)
        ring_of_star, at_star = np.where(counted, ring, -1), level.ravel()[cell]
        return cls(edges, ring_of_star, at_star, purity * counts, purity * areas, level, purity)

    @property
    def nodes(self) -> tuple[Floats, Floats]:
        """The offsets in x and y of the middle of each cell."""
        return _nodes(self.edges, 1)

    @property
    def ring_counts(self) -> Floats:
        """The number of stars in each ring."""
        return self.counts.sum(axis=1)

    @property
    def ring_areas(self) -> Floats:
        """The observed area of each ring."""
        return self.areas.sum(axis=1)

    @property
    def ring_field(self) -> Floats:
        """The field stars in each ring, for a mean density of 1."""
        return (self.areas * self.level).sum(axis=1)

    def observed_part(self, enclosed: Floats) -> Floats:
        """Turn a model's counts within each of `edges` (last axis) into those seen in each ring."""
        coverage = self.ring_areas / (np.pi * np.diff(self.edges**2))
        return np.maximum(np.diff(enclosed), 0) * coverage


def _nodes(edges: Floats, samples: int) -> tuple[Floats, Floats]:
    """Return points that stand for equal areas of each cell, `samples` squared to a cell."""
    steps = (np.arange(RINGS * samples) + 0.5) / samples
    radii = np.sqrt(np.interp(steps, np.arange(RINGS + 1), edges**2))
    angles = 2 * np.pi * (np.arange(SECTORS * samples) + 0.5) / (SECTORS * samples)
    return np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))
