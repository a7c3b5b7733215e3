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
#: The method used if none is named, by the number of dimensions.
DEFAULTS = {2: "multiscale", 3: "nn"}
#: The methods that need nothing but positions.
POSITIONAL = {name: finder for name, finder in METHODS.items() if not finder._names_members}

__all__ = ["DEFAULTS", "METHODS", "POSITIONAL", "Detection", "Extent", "Finder", "Meaning"]
