"""Search catalogues that exceed one projection or one machine's memory, in HEALPix tiles."""

from starclust.survey._find import find_clusters
from starclust.survey._output.result import SurveyResult

__all__ = ["SurveyResult", "find_clusters"]
