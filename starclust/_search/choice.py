"""Turn the user's ``method`` into a finder, and make the choice for ``"auto"``."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from starclust._base import InputError, Ints, quietly
from starclust._catalog import Catalog
from starclust._catalog.astrometry import find_astrometry, read_astrometry
from starclust._catalog.astrometry.plausibility import like_motions
from starclust._finders import AUTO, DEFAULTS, METHODS, Finder

#: The search by motion sets aside the stars that have none, so it is chosen only if it keeps at
#: least this share. By judgement: below it, most of a cluster's stars would go uncounted.
_LEAST_SHARE_MOVING = 0.5
#: The fewest stars that the search by motion accepts.
_FEWEST_MOVING = 20


class Choice(NamedTuple):
    """A finder, and why it was chosen; the reason is empty if the user named it."""

    finder: Finder
    reason: str = ""


@dataclass(frozen=True)
class Automatic:
    """The method ``"auto"``, with options for whichever finder it chooses.

    An option that the chosen finder does not have is an error, unless it is `optional`. For
    example, ``explore`` needs ``--parallax`` for its measurements whichever finder is chosen.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()

    def choose(self, catalog: Catalog, rows: Ints, ndim: int = 2) -> Choice:
        """Return the finder that suits those rows of a catalogue which will be searched."""
        if ndim == 3:
            name, reason = DEFAULTS[3], "the search has three dimensions"
        else:
            has_motions, reason = self._motions(catalog, rows)
            name = "comoving" if has_motions else DEFAULTS[2]
        own = {option.name for option in fields(METHODS[name])}
        if foreign := sorted(set(self.options) - own - self.optional):
            raise InputError(
                f"The method is {name}, because {reason}, and --{foreign[0].replace('_', '-')} is "
                "not one of its options. Leave it out, or name another --method."
            )
        options = {key: value for key, value in self.options.items() if key in own}
        return Choice(replace(METHODS[name], **options), reason)

    def _motions(self, catalog: Catalog, rows: Ints) -> tuple[bool, str]:
        """Return whether the rows have usable proper motions, and a clause that says so."""
        named = self.options.get("proper_motion"), self.options.get("parallax")
        try:
            with quietly():  # whatever goes on to use these columns will remark on them
                astrometry = read_astrometry(catalog.table, *named, positions=catalog.row_positions)
        except InputError as error:
            if any(named):
                raise
            return False, f"the proper motions cannot be used ({str(error).rstrip('.')})"
        if astrometry is None or "pmra" not in astrometry.names:
            return False, f"the stars have no usable proper motions{_hint(catalog)}"

        motions = astrometry.values[rows, :2]
        motions = motions[np.isfinite(motions[:, 0])]
        share = f"{len(motions):,} of {len(rows):,} stars have proper motions"
        if len(motions) < max(_FEWEST_MOVING, _LEAST_SHARE_MOVING * len(rows)):
            return False, f"only {share}"
        if not np.ptp(motions, axis=0).all():
            return False, "a column of proper motion has the same value for every star"
        return True, "every star has a proper motion" if len(motions) == len(rows) else share


def _hint(catalog: Catalog) -> str:
    """Return a hint on columns that may be the motions, though they are not recognised."""
    table = catalog.table
    similar = like_motions(table.colnames)
    if len(similar) < 2 or find_astrometry(table).has_motions:
        return ""
    return f" (if two of {', '.join(similar[:4])} hold them, name those with --proper-motion)"


def as_method(method: str | Finder | Automatic | None, ndim: int = 2) -> Finder | Automatic:
    """Check a user's `method` as far as is possible without the catalogue."""
    if isinstance(method, str) and method.lower() == AUTO:
        return Automatic()
    return method if isinstance(method, Automatic) else as_finder(method, ndim)


def choose(method: Finder | Automatic, catalog: Catalog, rows: Ints, ndim: int = 2) -> Choice:
    """Return the finder for the rows of a catalogue that will be searched."""
    return method.choose(catalog, rows, ndim) if isinstance(method, Automatic) else Choice(method)


def as_finder(method: str | Finder | Automatic | None, ndim: int = 2) -> Finder:
    """Return the finder that a user's `method` names."""
    if method is None:
        method = DEFAULTS.get(ndim, DEFAULTS[2])
    if isinstance(method, Automatic) or method == AUTO:
        raise InputError(
            "The method auto works only for a single search of one field. Name a method: comoving "
            "if the stars have proper motions, and otherwise multiscale."
        )
    finder = METHODS.get(method.lower()) if isinstance(method, str) else method
    if not isinstance(finder, Finder):
        raise InputError(
            f"There is no method {method!r}. Choose one of {AUTO}, {', '.join(METHODS)}, or pass a "
            "finder such as NearestNeighbor(j=10)."
        )
    if ndim == 3 and ndim not in finder._ndims:
        able = [name for name, other in METHODS.items() if ndim in other._ndims]
        raise InputError(
            f"The {finder._name} method works in two dimensions only. In three, use "
            f"{', '.join(able[:-1])} or {able[-1]}."
        )
    return finder
