"""Match detections with a list of known clusters, by place, size, motion and parallax."""

from starclust._results.known.matching import Means, name_clusters

__all__ = ["Means", "name_clusters"]
