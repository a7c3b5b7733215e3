"""The finder's options, and its steps in order."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from starclust._background import Background
from starclust._field import Field
from starclust._finders.adaptive import adaptive_maps
from starclust._finders.base import FALSE_ALARM, Detection, Finder
from starclust._finders.extents import outlined, split_by
from starclust._finders.multiscale.hierarchy import select_clusters
from starclust._finders.multiscale.plateaus import is_plateau
from starclust._finders.multiscale.pyramid import Pyramid
from starclust._finders.multiscale.scan import Scan
from starclust._finders.multiscale.spikes import spikes
from starclust._finders.options import (
    false_alarm_option,
    min_members_option,
    option,
    require_number,
)
from starclust._geometry.polygons import locate


@dataclass(frozen=True, kw_only=True)
class Multiscale(Finder):
    """Search all sizes, round and elongated, and keep what chance is unlikely to have made.

    The table gains ``false_alarm``: the probability that a field without clusters shows anything
    as strong, anywhere and at any size. A detection is flagged ``spike`` if its stars lie on thin
    straight lines, and ``plateau`` if it is a flat rectangle, such as a deeper tile of a mosaic.

    Parameters
    ----------
    false_alarm : float, default 0.05
        The largest false-alarm probability to report.
    min_members : int, default 10
        The fewest stars inside a boundary.
    detail : float, default 1
        The level of the hierarchy that is reported. At 2, lumps and close pairs that would be one
        cluster come apart; at 0.5, neighbours are joined into complexes.

    See Also
    --------
    Comoving : Adds proper motions and parallaxes, and names the members.
    IsochroneFilter : Adds colours and magnitudes.

    References
    ----------
    Kulldorff (1997), Kulldorff et al. (2006) and Walther (2010), for the scan statistic; Chazal
    et al. (2013) for the merge tree.

    Examples
    --------
    A compact cluster and one five times as wide:

    >>> from starclust import Multiscale, find_clusters, simulate
    >>> small = simulate.Gaussian(n_stars=40, size=0.1, center=(-3, 2))
    >>> wide = simulate.Gaussian(n_stars=300, size=0.5, center=(2, -1))
    >>> stars = simulate.field([small, wide], seed=1)
    >>> len(find_clusters(stars, method=Multiscale(false_alarm=0.01)).clusters)
    2
    """

    _name: ClassVar[str] = "multiscale"
    _ndims: ClassVar = (2,)
    _added: ClassVar = {"false_alarm": FALSE_ALARM}
    false_alarm: float = false_alarm_option()
    min_members: int = min_members_option(10)
    detail: float = option(
        1.0, float, "D", "above 1, report the parts of clusters; below, complexes"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("false_alarm", self.false_alarm, below=1)
        require_number("detail", self.detail)

    def _detect(self, field: Field, background: Background) -> Detection:
        pyramid = Pyramid.of_field(field, background)
        scan = Scan(pyramid, background, self.false_alarm)
        clusters = select_clusters(scan, self.min_members, self.detail)
        shapes = [cluster.shape for cluster in clusters]
        stars = split_by(locate(shapes, field.points, field.grid), len(shapes))
        clumps = [cluster.clump for cluster in clusters]
        return Detection(
            outlined(shapes),
            *adaptive_maps(field, background),
            columns={"false_alarm": np.array([cluster.false_alarm for cluster in clusters])},
            flags={
                "spike": spikes([field.points[k] for k in stars], clumps),
                "plateau": np.array([is_plateau(pyramid, clump) for clump in clumps], dtype=bool),
            },
            boundary_errors=np.array([cluster.error for cluster in clusters]),
            centers=np.reshape([clump.center for clump in clumps], (-1, 2)),
        )
