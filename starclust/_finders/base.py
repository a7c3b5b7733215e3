"""What every finder declares, what it is given and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from dataclasses import field as default
from typing import Any, ClassVar, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._background import Background
from starclust._base import Bools, Floats, Ints
from starclust._catalog.astrometry import Astrometry
from starclust._field import Field
from starclust._finders.classic.cutoff import Cutoff
from starclust._finders.extents import Extent
from starclust._finders.options import min_members_option, require_integer


class Meaning(NamedTuple):
    """The description of a column, and its unit: a fixed one, or a power of the plane's length."""

    description: str
    unit: int | u.UnitBase = 0


FALSE_ALARM = Meaning("Probability that a field without clusters shows anything as strong")


@dataclass(frozen=True)
class Sequences:
    """The isochrone of each cluster, to be drawn over its stars.

    `color` names the catalogue's column of colours, or the two whose difference is the colour, and
    `magnitude` the one to set against it. Each of `tracks` has rows of that colour and magnitude.
    """

    color: tuple[str, ...]
    magnitude: str
    tracks: list[Floats]

    def of(self, chosen: Ints) -> "Sequences":
        """Return the sequences of some of the clusters."""
        return replace(self, tracks=[self.tracks[k] for k in chosen])


@dataclass(frozen=True)
class Detection:
    """What a finder takes to be clusters, and the maps it judged them by.

    Attributes
    ----------
    extents
        One for each cluster.
    density, significance : ndarray of shape grid.shape
        Maps on the field's grid.
    columns
        A value for each extent in the columns that the finder adds, or in shared columns that it
        knows better.
    resolved
        Parameters that were worked out from the data, to be recorded beside the finder's own.
    flags
        For each reason to doubt a detection, the extents that it applies to. They rank last.
    star_density : ndarray of shape (n_stars,)
        The density at each star, where centres and radii are to be weighted by it.
    centers : ndarray of shape (n_extents, 2)
        The centre of each extent, where the finder knows better than the mean of its stars.
    boundary_errors : ndarray of shape (n_extents,), or float
        The error of the number of members beyond each extent, where the finder can tell it.
    background
        The map that `density` would show without clusters, if it counts only some of the stars.
    cutoff
        How a spanning tree was cut.
    sequences
        The isochrone of each extent, if one was fitted.
    astrometry
        The motions and parallaxes, if the finder read them.
    """

    extents: list[Extent]
    density: Floats
    significance: Floats
    columns: dict[str, Floats] = default(default_factory=dict)
    resolved: dict[str, Any] = default(default_factory=dict)
    flags: dict[str, Bools] = default(default_factory=dict)
    star_density: Floats | None = None
    centers: Floats | None = None
    boundary_errors: Floats | float = 0.0
    background: Floats | None = None
    cutoff: Cutoff | None = None
    sequences: Sequences | None = None
    astrometry: Astrometry | None = None


@dataclass(frozen=True, kw_only=True)
class Finder(ABC):
    """A way of deciding which parts of a field are clusters.

    Its fields are its options. The command line, comparisons, surveys and injections know a finder
    only by those and by what it declares here.
    """

    #: The name of the method.
    _name: ClassVar[str]
    #: The numbers of dimensions that it works in.
    _ndims: ClassVar[tuple[int, ...]] = (2, 3)
    #: The columns that it may add to the cluster table.
    _added: ClassVar[Mapping[str, Meaning]] = {}
    #: Whether it gives each star a probability, and does not only outline an area.
    _names_members: ClassVar[bool] = False
    #: Whether its detections have a `Cutoff` to draw.
    _has_cutoff: ClassVar[bool] = False

    min_members: int = min_members_option(5)

    def __post_init__(self) -> None:
        require_integer("min_members", self.min_members, 1)

    @property
    def _method(self) -> str:
        """The name under which results record this finder with these options."""
        return self._name

    @property
    def _astrometry(self) -> dict[str, Any] | None:
        """The options that name the columns of motion and parallax, if the finder uses those.

        A survey then searches the near stars again, in wider tiles.
        """
        return None

    def _reads(self, table: Table) -> tuple[str, ...]:
        """Return the columns needed besides the positions, or raise `InputError` for their lack.

        `table` may be a sample of the catalogue. Tiles and injections carry these columns under
        their own names, so that `_detect` finds them in ``field.catalog.table``.
        """
        return ()

    def _advice(self, table: Table) -> str | None:
        """Return a line that recommends this finder for a table, if it would make more of it."""
        return None

    def _inject(self, field: Field, points: Floats, rng: np.random.Generator) -> Table:
        """Return the columns of `_reads` for the members of a cluster simulated at `points`.

        By default they are those of random stars of the field.
        """
        table, donors = field.catalog.table, rng.choice(field.rows, len(points))
        return Table({name: table[name][donors] for name in self._reads(table)})

    @abstractmethod
    def _detect(self, field: Field, background: Background) -> Detection:
        """Search a field."""
