"""What a search found, in the form that is exported, plotted and analysed."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy.table import QTable, Table

from starclust._base import Bools, Floats, Ints
from starclust._field import Frame
from starclust._finders.base import Sequences
from starclust._finders.classic.cutoff import Cutoff
from starclust._geometry.polygons import Shape
from starclust._images import Picture
from starclust._results.cores import cores_of
from starclust._results.density import DensityMap


@dataclass(frozen=True)
class Findings:
    """The data of a result. Plane coordinates are those of `frame`.

    Attributes
    ----------
    clusters
        The cluster table, most significant first. Its metadata, plain YAML types only, hold the
        version, the method and every parameter as resolved.
    labels
        The cluster id of each input row, or 0.
    boundaries
        The polygon of each cluster in the plane, in the order of `clusters`. It may have holes, and
        several parts where the footprint cuts it. In three dimensions, the outline seen along z.
    density
        The maps.
    frame
        The relation of the plane to the catalogue's coordinates.
    footprint
        The observed area in the plane.
    table
        The input, every row and column.
    positions
        The plane coordinates of each input row; NaN for rows that were not searched.
    cutoff
        How the spanning tree was cut, if one was.
    missed
        After a cross-match, the known clusters in the footprint that were not found.
    likeliest, probability
        For each input row, the id of the cluster that it is likeliest to belong to, or 0, and the
        probability that it does. Both are None if the method only outlines an area.
    sequences
        The isochrone of each cluster, if one was fitted.
    inputs
        The files that were read, which writing must not replace.
    picture
        The image that the stars were found in, if they were.
    """

    clusters: QTable
    labels: Ints
    boundaries: list[Shape]
    density: DensityMap
    frame: Frame
    footprint: Shape
    table: Table
    positions: Floats
    cutoff: Cutoff | None = None
    missed: QTable | None = None
    likeliest: Ints | None = None
    probability: Floats | None = None
    sequences: Sequences | None = None
    inputs: frozenset[Path] = frozenset()
    picture: Picture | None = None

    @property
    def is_searched(self) -> Bools:
        """Whether each input row was searched."""
        return np.isfinite(self.positions[:, 0])

    @property
    def ndim(self) -> int:
        """The number of dimensions that were searched."""
        return self.positions.shape[1]

    @property
    def names_members(self) -> bool:
        """Whether the method gave each star a probability, and did not only outline areas."""
        return self.probability is not None

    @cached_property
    def cores(self) -> list[Shape]:
        """The contour that holds half of each cluster's members, in the order of `clusters`."""
        ids = np.asarray(self.clusters["id"])
        return cores_of(self.positions[:, :2], self.labels, ids, self.boundaries)
