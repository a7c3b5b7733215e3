"""Separation of the minimum spanning tree."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import astropy.units as u
import numpy as np

from starclust._background import Background
from starclust._base import Floats, InputError, Ints
from starclust._field import Field
from starclust._finders.adaptive import adaptive_maps
from starclust._finders.base import Detection, Finder, Meaning
from starclust._finders.classic.cutoff import LATTICE_TOLERANCE, Cutoff, at_break, for_most_groups
from starclust._finders.extents import connected_groups, from_hulls, split_by
from starclust._finders.options import (
    Length,
    min_members_option,
    option,
    require_length,
    require_number,
)

_RULES = ("mean", "break", "most-groups")


@dataclass(frozen=True, kw_only=True)
class MinimumSpanningTree(Finder):
    """Remove the long edges of the minimum spanning tree, and keep the large groups that remain.

    The boundary is the group's convex hull, widened to the normalised area of Hoffman & Jain
    (1983). The table gains ``g``, the mean edge of the whole tree over that of the group, and
    ``m``, which is ``g`` times the number of stars in the group (Campana et al. 2008).

    Parameters
    ----------
    cutoff : {"mean", "break", "most-groups"}, `~astropy.units.Quantity` or float, default "mean"
        Edges longer than this are removed: the mean edge, the break between two lines fitted to
        the distribution of edges, the length that gives the most groups, or a given length. With a
        local background the three rules give a local length, in proportion to the spacing of the
        field stars; a given length holds everywhere. The rules use the clusters' edges too, so they
        shorten as clusters fill more of the field: to compare fields, give a length.
    factor, nsigma : float, default 1 and 0
        With ``cutoff="mean"``, cut at `factor` times the mean edge plus `nsigma` times the
        standard deviation of the edges.
    min_g, min_m, max_elongation : float, optional
        Keep only the groups within these limits. Elongation is the ratio of the longest to the
        shortest principal axis.
    min_members : int, default 20
        The fewest stars in a group.

    See Also
    --------
    Result.plot_cutoff : Shows how the cutoff was chosen.
    starclust.analysis.q_parameter : Tells clumpy from concentrated clusters by the same tree.

    References
    ----------
    Zahn (1971), Battinelli (1991), Campana et al. (2008) and Gutermuth et al. (2009), as defined by
    Schmeja (2011), arXiv:1011.5533, section 2.4.

    Examples
    --------
    Two groups of young stars, with few others:

    >>> from starclust import MinimumSpanningTree, find_clusters, simulate
    >>> groups = [simulate.Gaussian(n_stars=60, size=0.15, center=(x, 0)) for x in (-2, 2)]
    >>> stars = simulate.field(groups, n_stars=100, seed=1)
    >>> finder = MinimumSpanningTree(cutoff="break", min_members=10)
    >>> len(find_clusters(stars, method=finder).clusters)
    2
    """

    _name: ClassVar[str] = "mst"
    _added: ClassVar = {
        "g": Meaning("Mean edge of the whole tree over that of the group"),
        "m": Meaning("g times the number of stars in the group"),
    }
    _has_cutoff: ClassVar[bool] = True
    cutoff: Literal["mean", "break", "most-groups"] | Length = option(
        "mean", u.Quantity, "RULE", "a length, mean, break or most-groups", words=_RULES
    )
    factor: float = option(1.0, float, "F", "cut at this multiple of the mean edge")
    nsigma: float = option(
        0.0, float, "K", "cut this many standard deviations above factor times the mean edge"
    )
    min_g: float | None = option(
        None, float, "G", "the least g, which is the mean edge of the tree over that of a group"
    )
    min_m: float | None = option(
        None, float, "M", "the least m, which is g times the stars in a group"
    )
    max_elongation: float | None = option(None, float, "E", "the greatest elongation")
    min_members: int = min_members_option(20)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.cutoff, str):
            require_length("cutoff", self.cutoff)
        elif self.cutoff not in _RULES:
            raise InputError(f"cutoff must be a length or one of {_RULES}, not {self.cutoff!r}.")
        require_number("factor", self.factor)
        require_number("nsigma", self.nsigma, above=-np.inf)
        if (self.factor, self.nsigma) != (1, 0) and self._rule != "mean":
            raise InputError("factor and nsigma apply only to the cutoff 'mean'.")
        for name, above in ("min_g", 0), ("min_m", 0), ("max_elongation", 1):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above)

    @property
    def _rule(self) -> str:
        return self.cutoff if isinstance(self.cutoff, str) else "length"

    @property
    def _fewest_stars(self) -> int:
        return max(self.min_members, 2)  # a group has an edge

    def _detect(self, field: Field, background: Background) -> Detection:
        links, lengths = field.stars.spanning_tree()  # (n_edges, 2) and (n_edges,)

        # Cut the tree. On an uneven background, a rule sees the edges scaled to its mean.
        has_rule = self._rule != "length"
        is_scaled = has_rule and bool(np.ptp(background.density) > 0)
        scaled = lengths * _to_mean_background(field, background, links) if is_scaled else lengths
        cutoff = replace(self._choose(field, links, scaled), is_scaled=is_scaled)
        is_kept = scaled <= cutoff.length
        if has_rule and np.ptp(lengths) < LATTICE_TOLERANCE * lengths.max():
            is_kept[:] = False  # in a lattice, rounding alone would decide

        # Gather the groups that remain.
        group_of_star = connected_groups(len(field.points), links[is_kept], self._fewest_stars)
        group_of_edge = np.where(is_kept, group_of_star[links[:, 0]], -1)
        groups = split_by(group_of_star, group_of_star.max() + 1)
        n_stars = np.array([len(stars) for stars in groups])

        def mean_by_group(values: Floats) -> Floats:
            """Average a value over the edges of each group: (n_edges,) to (n_groups,)."""
            in_group = group_of_edge >= 0
            totals = np.bincount(group_of_edge[in_group], values[in_group], len(groups))
            return totals / (n_stars - 1)

        # Apply the limits.
        g = scaled.mean() / mean_by_group(scaled)
        m = g * n_stars
        passes = (g >= (self.min_g or 0)) & (m >= (self.min_m or 0))
        if self.max_elongation is not None:
            elongations = np.array([_elongation(field.points[stars]) for stars in groups])
            passes &= elongations <= self.max_elongation

        # Small groups come first, so that one in the bay of a large group's hull is not lost.
        order = [k for k in np.argsort(n_stars, kind="stable") if passes[k]]
        return Detection(
            from_hulls(field, [groups[k] for k in order], mean_by_group(lengths)[order]),
            *adaptive_maps(field, background),
            columns={"g": g[order], "m": m[order]},
            resolved={"cutoff_length": cutoff.length * field.frame.unit},
            cutoff=cutoff,
        )

    def _choose(self, field: Field, links: Ints, lengths: Floats) -> Cutoff:
        """Apply the rule to the edges of the tree."""
        if self._rule == "most-groups":
            return for_most_groups(links, lengths, self._fewest_stars)
        edges = np.sort(lengths)
        if self._rule == "break":
            return at_break(edges)
        if self._rule == "length":
            return Cutoff("length", field.frame.length(self.cutoff, "cutoff"), edges)
        length = float(self.factor * edges.mean() + self.nsigma * edges.std())
        if length <= 0:
            raise InputError(f"nsigma={self.nsigma} makes the cutoff negative. Give a larger one.")
        return Cutoff("mean", length, edges)


def _to_mean_background(field: Field, background: Background, links: Ints) -> Floats:
    """Return the factors that give each edge the length it would have on the mean background.

    Spacings go as density^(-1/d) in d dimensions, so the factor is (density / mean)^(1/d), averaged
    over the two ends. `links` has the shape (n_edges, 2), and the result (n_edges,).
    """
    mean = np.average(background.density, weights=field.coverage)
    at_stars = (field.grid.lookup(background.density, field.points) / mean) ** (1 / field.ndim)
    first, second = links.T
    return (at_stars[first] + at_stars[second]) / 2


def _elongation(points: Floats) -> float:
    """Return the ratio of the longest to the shortest principal axis of some points."""
    variances = np.linalg.eigvalsh(np.cov(points.T))
    largest = variances.max()
    return float(np.sqrt(largest / max(variances.min(), 1e-30 * largest)))
