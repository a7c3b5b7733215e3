"""What the models of ridges and of clusters share: the cells that they fit, and their result."""

from dataclasses import dataclass

import numpy as np

from starclust._base import Floats
from starclust._geometry.grid import block_sum


@dataclass(frozen=True)
class Term:
    """A fitted factor of the density: the map of its `rate`, and the log of its Occam factor.

    The Occam factor is the penalty for its parameters: marginal likelihood / best likelihood.
    """

    rate: Floats
    log_occam: float


@dataclass(frozen=True)
class Cells:
    """The observed blocks of a two-dimensional map.

    Attributes
    ----------
    places
        The centroid of the exposure in each block, as (row, column) in pixels: (n_cells, 2).
    counts, exposure
        Their sums over each block: (n_cells,).
    """

    places: Floats
    counts: Floats
    exposure: Floats

    @classmethod
    def of(cls, counts: Floats, exposure: Floats, side: float = np.inf) -> "Cells":
        """Gather the pixels of two maps into about `side` by `side` blocks, or keep each one."""
        factor = max(1, round(np.sqrt(counts.size) / side))
        total = block_sum(exposure, factor)
        observed = total > 0
        moments = [block_sum(exposure * axis, factor) for axis in np.indices(counts.shape)]
        places = np.column_stack([moment[observed] / total[observed] for moment in moments])
        return cls(places, block_sum(counts, factor)[observed], total[observed])


def pixel_places(shape: tuple[int, ...]) -> Floats:
    """Return the (row, column) of every pixel of a map: (n_pixels, 2)."""
    return np.indices(shape, dtype=float).reshape(2, -1).T
