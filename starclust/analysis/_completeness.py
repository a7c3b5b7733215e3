"""Completeness: inject simulated clusters into the user's field, and search it again."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from dataclasses import field as default
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
import numpy as np
import shapely
from astropy.table import Column, QTable, Table

from starclust import _storage, simulate
from starclust._base import Floats, InputError, Ints, StarclustWarning, progress
from starclust._catalog.measured import real_unit
from starclust._geometry.polygons import Shape, polygonal
from starclust._io.stacking import stack_tables
from starclust._results import Findings
from starclust._search.find import Search
from starclust._search.result import Result
from starclust.analysis._neighborhood import cluster_centers, equivalent_radius, findings_of
from starclust.simulate._clusters import ClusterModel, Doughnut
from starclust.simulate._field import Seed, generator

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The files of a completeness test.
FILES = ("completeness.ecsv", "completeness.png")
RICHNESS, N_TRIALS = (10, 20, 40, 80, 160), 10
# By default there are so many radii, of circles that hold from 2 to 200 field stars. None exceeds
# this share of the footprint's radius. All were chosen by judgement.
N_RADII, FIELD_STARS, LARGEST_SHARE = 3, (2, 200), 0.2
# Stars drawn to find the half-member radius of a model, good to 1%.
SIZING_STARS = 20_000
# No cluster has more members in a catalogue. So many searches take a day or more, and a few hundred
# for each row already fix its fraction to 0.03.
MOST_MEMBERS, MOST_SEARCHES = 1_000_000, 100_000
# Below this share of the field's diagonal, rounding puts the members of a cluster on one spot.
SMALLEST_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Completeness:
    """The share of simulated clusters that a search recovers, from `completeness`.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        One row for each ``n_stars`` and ``r_half``: ``n_recovered`` of ``n_trials``, and their
        ``fraction`` with its 68% (Wilson) limits ``fraction_low`` and ``fraction_high``.
    """

    table: QTable
    _inputs: frozenset[Path] = default(default=frozenset(), repr=False, kw_only=True)

    def plot(self) -> "Figure":
        """Draw the recovered fraction against richness, with a line for each radius.

        Returns
        -------
        matplotlib.figure.Figure
            A pyplot figure.
        """
        from starclust._plotting import shown

        return shown(_figure(self.table))

    def write(self, directory: _storage.PathLike, *, overwrite: bool = False) -> None:
        """Write ``completeness.ecsv`` and ``completeness.png``: both or, on failure, neither.

        Parameters
        ----------
        directory : str or path
            Where to write; it is made if need be.
        overwrite : bool
            Whether files of these names may be replaced.
        """
        from starclust._plotting import save

        writers = (
            partial(_storage.write_ecsv, self.table),
            partial(save, _figure(self.table), software=_storage.FORMAT_TEXT),
        )
        named = dict(zip(FILES, writers, strict=True))
        _storage.write_files(directory, named, overwrite=overwrite, inputs=self._inputs)


def completeness(
    result: Result,
    *,
    n_stars: int | Sequence[int] = RICHNESS,
    r_half: Any = None,
    model: ClusterModel | None = None,
    n_trials: int = N_TRIALS,
    seed: Seed = 0,
) -> Completeness:
    """Find out which clusters a search would have missed in this field.

    Each trial adds one simulated cluster to the real stars, at a random place in the footprint
    away from the clusters already found, and repeats the search with the same options. The cluster
    is recovered if a new detection has its centre within ``r_half`` of the true one, or holds it.

    Its stars get the other columns that the method reads, such as weights or motions. If the method
    names the members, clusters may overlap. The simulated one then falls anywhere, and is recovered
    if its stars are over half the members of a detection.

    It keeps all its members, whatever the extinction or crowding at its place. For an image, they
    are added to the table of stars and not to the pixels, so losses to blending are left out.

    Parameters
    ----------
    result : Result
        From `~starclust.find_clusters`.
    n_stars : int or sequence of int
        The numbers of members to try, up to a million. Those outside the footprint are lost.
    r_half : Quantity, optional
        The half-member radii to try; plain numbers if the positions have no unit. None may exceed
        the field's diagonal. By default three that suit the density and size of the field.
    model : cluster model, optional
        The shape, such as ``simulate.Fractal(dimension=1.6)``; by default ``simulate.King()``. Its
        own number of stars, centre and size are not used.
    n_trials : int
        The number of searches for each richness and radius; at most 100,000 in all.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table.

    Returns
    -------
    Completeness
        The table of recovered fractions, which can plot and write itself.
    """
    findings = findings_of(result, "completeness")
    if result._search is None:
        raise InputError(
            "completeness repeats the search, which a result read from files cannot do. Pass the "
            "result of find_clusters."
        )
    richness, model = check_trials(n_stars, r_half, model, n_trials)
    radii = _radii(findings, r_half)
    rng = generator(seed)
    sample = replace(model, n_stars=SIZING_STARS)._draw(2, np.random.default_rng(0))
    unit_radius = np.median(np.hypot(*sample.T))  # the half-member radius of the unscaled model
    places = {radius: _free_area(findings, radius) for radius in radii}

    cases = list(itertools.product(richness, radii))
    recovered = np.zeros(len(cases), int)
    for case in progress(np.repeat(range(len(cases)), n_trials), "Injecting"):
        count, radius = cases[case]
        center = _random_point(places[radius], rng)
        stars = center + replace(model, n_stars=count)._draw(2, rng) * radius / unit_radius
        stars = stars[shapely.contains_xy(findings.footprint, *stars.T)]
        after = _search_with(result._search, result.labels, stars, rng)
        if after.probability is None:
            recovered[case] += _is_outlined(findings, after, center, radius)
        else:
            recovered[case] += _is_named(after.labels, len(stars))
    table = _table(cases, recovered, n_trials, findings.frame.unit)
    table.meta.update(findings.clusters.meta, injected=type(model).__name__)
    table.meta["seed"] = int(seed) if isinstance(seed, Integral) else None
    return Completeness(table, _inputs=findings.inputs)


def _search_with(search: Search, labels: Ints, stars: Floats, rng: np.random.Generator) -> Findings:
    """Repeat a search with more stars, which come last and have every column that it reads."""
    field, finder = search.field, search.finder
    assert finder is not None
    positions = field.frame.deproject(np.concatenate([field.points[field.star_of_row], stars]))
    rows, donors = np.arange(len(positions)), field
    if finder._names_members and (is_free := labels[field.rows] == 0).mean() > 0.1:
        # Copy the columns from field stars only: copies of a real member would join its cluster.
        donors = replace(field, rows=field.rows[is_free], star_of_row=field.star_of_row[is_free])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StarclustWarning)  # the first search has given them all
        table = Table([rows])
        if names := list(dict.fromkeys(finder._reads(field.catalog.table))):
            table = Table(field.catalog.table[names][field.rows], meta={})
            if len(stars):
                table = stack_tables([table, finder._inject(donors, stars, rng)])
        catalog = replace(field.catalog, table=table, rows=rows, positions=positions)
        return search.repeat(field.remake(catalog, field.footprint))._findings


def check_trials(
    n_stars: Any = RICHNESS, r_half: Any = None, model: Any = None, n_trials: Any = N_TRIALS
) -> tuple[list[int], ClusterModel]:
    """Refuse what no field could allow; return the numbers of members, rising, and the model."""
    richness, model = np.atleast_1d(n_stars).tolist(), model or simulate.King()
    if not richness or not all(isinstance(n, int) and 0 < n <= MOST_MEMBERS for n in richness):
        raise InputError(
            f"n_stars must be positive whole numbers up to {MOST_MEMBERS:,}, not {n_stars!r}."
        )
    if not isinstance(n_trials, Integral) or int(n_trials) < 1:
        raise InputError(f"n_trials must be a whole number, 1 or more, not {n_trials!r}.")
    radii = [] if r_half is None else _lengths(r_half)
    searches = int(n_trials) * len(set(richness)) * (len(radii) or N_RADII)
    if searches > MOST_SEARCHES:
        raise InputError(
            f"That would take {searches:,} searches, and at most {MOST_SEARCHES:,} are allowed. "
            "Lower n_trials: 300 fix a fraction to 0.03."
        )
    for radius in radii:
        if radius.unit.is_equivalent(u.deg) and radius.value > u.deg.to(radius.unit, 180):
            raise InputError(f"r_half can be at most the field's diagonal, not {radius:g}.")
    if not isinstance(model, ClusterModel) or isinstance(model, Doughnut):
        raise InputError(
            "model must be simulate.King(), Gaussian(), Radial(), Elliptical() or Fractal(), "
            f"not {model!r}."
        )
    return sorted(set(richness)), model


def _lengths(given: Any) -> list[u.Quantity]:
    try:
        lengths = [u.Quantity(value) for value in (given if np.iterable(given) else [given])]
    except (TypeError, ValueError):
        lengths = []
    if not lengths or not all(r.isscalar and 0 < r.value < np.inf for r in lengths):
        raise InputError(f"r_half must be positive lengths, not {given}.")
    return lengths


def _radii(findings: Findings, given: Any) -> list[float]:
    """Return the half-member radii in plane units, in rising order."""
    if given is None:
        n_stars = findings.is_searched.sum()
        shares = np.minimum(
            np.sqrt(np.divide(FIELD_STARS, n_stars)), [LARGEST_SHARE / 4, LARGEST_SHARE]
        )
        radii = np.geomspace(shares[0], shares[1], N_RADII) * equivalent_radius(findings.footprint)
        return [float(f"{radius:.2g}") for radius in radii]
    chosen = sorted({findings.frame.length(value, "r_half") for value in _lengths(given)})
    unit, (left, bottom, right, top) = findings.frame.unit, findings.footprint.bounds
    diagonal = np.hypot(right - left, top - bottom)
    if chosen[-1] > diagonal:
        raise InputError(
            f"There is no room for a cluster with r_half = {chosen[-1] * unit:g}: it can be at "
            f"most the field's diagonal, {diagonal * unit:.4g}."
        )
    if chosen[0] < SMALLEST_SHARE * diagonal:
        raise InputError(
            f"r_half must be at least {SMALLEST_SHARE * diagonal * unit:.2g} in this field, not "
            f"{chosen[0] * unit:g}."
        )
    return chosen


def _free_area(findings: Findings, radius: float) -> Shape:
    """Return where a cluster of this radius cannot be mistaken for one that is already there."""
    rivals = findings.boundaries if findings.probability is None else []
    taken = shapely.union_all([boundary.buffer(radius) for boundary in rivals])
    free = polygonal(findings.footprint - taken)
    if free.area < 0.01 * findings.footprint.area:
        raise InputError(
            f"There is no room for a cluster with r_half = {radius * findings.frame.unit:g} beside "
            "those already found. Try smaller radii, or a larger field."
        )
    shapely.prepare(free)
    return free


def _random_point(area: Shape, rng: np.random.Generator) -> Floats:
    """Draw one point evenly from an area, by rejection."""
    while True:
        points = rng.uniform(area.bounds[:2], area.bounds[2:], (256, 2))
        if (inside := shapely.contains_xy(area, *points.T)).any():
            return points[inside][0]


def _is_outlined(before: Findings, after: Findings, center: Floats, radius: float) -> bool:
    """Say whether a detection is at the injected cluster, and is not an old one that has grown."""
    old_centers = cluster_centers(before)
    for found, boundary in zip(cluster_centers(after), after.boundaries, strict=True):
        offset = np.hypot(*(found - center))
        is_there = offset <= radius or shapely.contains_xy(boundary, *center)
        is_new = (np.hypot(*(old_centers - found).T) > offset).all()
        if is_there and is_new:
            return True
    return False


def _is_named(labels: Ints, n_injected: int) -> bool:
    """Say whether the last rows are over half the members of some detection."""
    everyone = np.bincount(labels)
    injected = np.bincount(labels[len(labels) - n_injected :], minlength=len(everyone))
    return bool((2 * injected > everyone)[1:].any())


def _table(
    cases: list[tuple[int, float]], recovered: Any, n_trials: int, unit: u.UnitBase
) -> QTable:
    from astropy.stats import binom_conf_interval

    richness, radii = zip(*cases, strict=True)
    low, high = binom_conf_interval(recovered, n_trials, interval="wilson")
    columns = [
        Column(richness, "n_stars", description="Members of the injected cluster"),
        Column(radii, "r_half", unit=real_unit(unit), description="Its half-member radius"),
        Column([n_trials] * len(cases), "n_trials", description="Clusters injected"),
        Column(recovered, "n_recovered", description="Clusters found again"),
        Column(recovered / n_trials, "fraction", description="Recovered fraction"),
        Column(low, "fraction_low", description="Lower 68% limit"),
        Column(high, "fraction_high", description="Upper 68% limit"),
    ]
    return QTable(columns)


def _figure(table: QTable) -> "Figure":
    from starclust._plotting import escaped, new_figure

    figure = new_figure(7, 4.5)
    ax = figure.add_subplot()
    for radius, marker in zip(np.unique(table["r_half"]), itertools.cycle("os^Dv")):
        rows = table[table["r_half"] == radius]
        (line,) = ax.plot(rows["n_stars"], rows["fraction"], marker=marker, label=f"{radius:g}")
        limits = rows["fraction_low"], rows["fraction_high"]
        ax.fill_between(rows["n_stars"], *limits, color=line.get_color(), alpha=0.15, lw=0)
    ax.set(xscale="log", ylim=(-0.03, 1.03), xlabel="Members", ylabel="Recovered fraction")
    ticks = np.unique(table["n_stars"])
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.set_xticks([], minor=True)
    searched = ", ".join(filter(None, (table.meta.get(key) for key in ("catalog", "method"))))
    ax.set_title(escaped(f"{table.meta['injected']} clusters recovered ({searched})"))
    figure.legend(loc="outside right upper", title="Half-member\nradius", frameon=False)
    return figure
