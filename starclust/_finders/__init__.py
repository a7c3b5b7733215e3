"""The methods. Each decides which areas or stars are clusters, and nothing else."""

from starclust._finders.base import Detection, Finder, Meaning
from starclust._finders.classic.counts import StarCounts
from starclust._finders.classic.neighbors import NearestNeighbor
from starclust._finders.classic.tree import MinimumSpanningTree
from starclust._finders.classic.voronoi import Voronoi
from starclust._finders.extents import Extent
from starclust._finders.mixture.comoving import Comoving
from starclust._finders.mixture.isochrone import IsochroneFilter
from starclust._finders.multiscale import Multiscale

#: The finders that can be asked for by name.
METHODS: dict[str, Finder] = {
    "multiscale": Multiscale(),
    "counts": StarCounts(),
    "nn": NearestNeighbor(),
    "voronoi": Voronoi(),
    "svt": Voronoi(smooth=True),
    "mst": MinimumSpanningTree(),
    "comoving": Comoving(),
    "isochrone": IsochroneFilter(),
}
#: The name that leaves the choice of a method to the table.
AUTO = "auto"
#: What each method is for, with the recommended ones first.
PURPOSES = {
    AUTO: "comoving if the stars have proper motions, otherwise multiscale",
    "comoving": "for Gaia: position, proper motion and parallax together",
    "multiscale": "for positions alone: overdensities of every size",
    "isochrone": "for deep photometry: faint, old systems along an isochrone",
    "mst": "for young stars with little field: the minimum spanning tree",
    "counts": "star counts in bins, as in Schmeja (2011)",
    "nn": "the density to the j-th nearest neighbour, as in Schmeja (2011)",
    "voronoi": "the sizes of Voronoi cells, as in Schmeja (2011)",
    "svt": "the same, smoothed over neighbouring cells",
}
#: The method used if none is named, by the number of dimensions.
DEFAULTS = {2: "multiscale", 3: "nn"}
#: The methods that need nothing but positions.
POSITIONAL = {name: finder for name, finder in METHODS.items() if not finder._names_members}

__all__ = [
    "AUTO",
    "DEFAULTS",
    "METHODS",
    "POSITIONAL",
    "PURPOSES",
    "Detection",
    "Extent",
    "Finder",
    "Meaning",
]
