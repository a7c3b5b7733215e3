"""What code that works on single results needs to know of a survey."""

from abc import ABC, abstractmethod
from typing import Any

from starclust._search.result import Result


class TiledResult(ABC):
    """Clusters that were found tile by tile, and so have no projection or maps in common."""

    @abstractmethod
    def around(self, cluster: int, *, catalog: Any = None) -> Result:
        """Return one cluster with the stars around it, as the result of a single search."""
