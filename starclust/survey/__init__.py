"""Search catalogues that exceed one projection or one machine's memory, in HEALPix tiles."""

# The work flows through four subpackages. `_input` reads the catalogue in *pieces*. `_tiling` cuts
# the sky into *tiles*, each a HEALPix cell, its *core*, with a *margin*. `_run` searches the tiles
# and keeps a *record* of each, with a *sighting* of every cluster that it saw. `_output` merges the
# sightings into clusters, and writes and reads the files. A search by motion makes further *passes*
# over the sky, with only the near stars and wider margins (`_tiling.tiles.PASSES`).

from starclust.survey._find import find_clusters
from starclust.survey._output.result import SurveyResult

__all__ = ["SurveyResult", "find_clusters"]
