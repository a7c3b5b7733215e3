"""Statistics of the minimum spanning tree: Q and the mass segregation ratio."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial.distance import pdist

from starclust._base import Floats, InputError, Ints, warn
from starclust._catalog import load_catalog
from starclust._catalog.photometry import read_mass
from starclust._field import Frame
from starclust._geometry import spanning_tree
from starclust._results import Findings
from starclust._search.result import Result
from starclust.analysis._neighborhood import findings_of, index_of

# Q needs a triangle.
FEWEST_FOR_Q = 3
# Beyond this many pairs the mean separation comes from a sample of them, good to 0.03%.
MOST_PAIRS = 4_000_000
# The stars in a set, by default, and the number of random sets: with the massive stars' own they
# make 500, so the least p-value is 0.002. Both were chosen by judgement.
N_MASSIVE = 10
RANDOM_SETS = 499


class Segregation(NamedTuple):
    """The mass segregation ratio, its error, and the chance of one as high without segregation."""

    ratio: float
    error: float
    p_value: float


def q_parameter(
    source: Any, *, cluster: int | None = None, columns: Sequence[str] | None = None
) -> float:
    """Measure the structure parameter Q of Cartwright & Whitworth (2004).

    Q is the normalised mean edge of the minimum spanning tree over the normalised mean separation.
    It is below about 0.8 for clumpy clusters and above for centrally concentrated ones.

    Parameters
    ----------
    source : Result, or positions
        A result, or bare positions: an array of shape (n, 2) or any catalogue that
        `~starclust.find_clusters` reads.
    cluster : int, optional
        With a result, the id of the cluster; the stars inside its boundary are used.
    columns : pair of str, optional
        With a catalogue, its position columns, if they are not recognised.

    Returns
    -------
    float
        Q. A repeated position counts once.

    Warns
    -----
    StarclustWarning
        If most stars inside the boundary are field stars, which draw Q towards 0.73.

    Examples
    --------
    >>> from starclust import analysis, simulate
    >>> stars = simulate.field(simulate.Radial(n_stars=1000, alpha=1), n_stars=0, seed=1)
    >>> 0.82 < analysis.q_parameter(stars) < 0.88
    True
    """
    _, _, points = _stars(source, cluster, columns, "q_parameter")
    points = np.unique(points, axis=0)
    if len(points) < FEWEST_FOR_Q:
        raise InputError(f"Q needs at least {FEWEST_FOR_Q} distinct positions, not {len(points)}.")
    if cluster is not None and field_dominates(
        source._findings, index_of(source._findings, cluster)
    ):
        warn_of_field([cluster])
    return q_of(points)


def mass_segregation(
    source: Any,
    *,
    cluster: int | None = None,
    mass: Any = None,
    magnitude: Any = None,
    n_massive: int = N_MASSIVE,
    columns: Sequence[str] | None = None,
) -> Segregation:
    """Measure the mass segregation ratio of Allison et al. (2009).

    It is the mean length of the minimum spanning tree of random stars over that of as many of the
    most massive, and above 1 if these lie closer together. The random sets are the same in every
    call.

    Parameters
    ----------
    source, cluster, columns
        As for `q_parameter`.
    mass, magnitude : str or array, optional
        A column's name, or a value for each input row. By default a column of masses is looked for,
        then one of magnitudes. Stars without a value are left out.
    n_massive : int
        How many of the most massive, or brightest, stars to take.

    Returns
    -------
    Segregation
        ``ratio``; ``error``, the scatter of the random lengths over the massive stars' length; and
        ``p_value``, the share of random sets that are at least as compact.
    """
    table, rows, points = _stars(source, cluster, columns, "mass_segregation")
    weights = read_mass(table, mass, magnitude)
    if weights is None:
        raise InputError("No masses or magnitudes were recognised. Give mass or magnitude.")
    known = np.isfinite(weights.values[rows]).sum()
    if not isinstance(n_massive, int | np.integer) or not 2 <= n_massive < known:
        raise InputError(
            f"n_massive is {n_massive!r}, but must be a whole number from 2 to less than the "
            f"{known} stars that have a value of {weights.label}."
        )
    return segregation_of(points, weights.values[rows], n_massive)


def q_of(points: Floats) -> float:
    """Return Q of distinct points, of shape (n, 2), or NaN for too few.

    Q = [L / sqrt(n pi R^2)] / [s / R], for a tree of length L and a mean separation s. The
    cluster's radius R cancels out.
    """
    n = len(points)
    if n < FEWEST_FOR_Q:
        return np.nan
    if n * (n - 1) // 2 <= MOST_PAIRS:
        separation = pdist(points).mean()
    else:
        rng = np.random.default_rng(0)
        # Every star is the first of equally many pairs, whose second is any other star.
        first = np.arange(MOST_PAIRS // n * n or n) % n
        second = (first + rng.integers(1, n, len(first))) % n
        separation = np.hypot(*(points[first] - points[second]).T).mean()
    return float(spanning_tree(points)[1].sum() / (np.sqrt(np.pi * n) * separation))


def segregation_of(points: Floats, masses: Floats, n_massive: int = N_MASSIVE) -> Segregation:
    """Return the mean length of the trees of random stars over that of the most massive.

    Only the points whose mass is known count, and the result is NaN if they are too few.
    """
    rng = np.random.default_rng(0)
    # Shuffled, so that stars of equal mass are not picked in the order of the catalogue.
    known = rng.permutation(np.flatnonzero(np.isfinite(masses)))
    if len(known) <= n_massive:
        return Segregation(np.nan, np.nan, np.nan)
    sets = [known[np.argsort(-masses[known], kind="stable")[:n_massive]]]
    sets += [rng.choice(known, n_massive, replace=False) for _ in range(RANDOM_SETS)]
    lengths = np.array([spanning_tree(points[stars])[1].sum() for stars in sets])
    massive, random = lengths[0] or np.nan, lengths[1:]
    p_value = float(np.mean(lengths <= lengths[0]))
    return Segregation(float(random.mean() / massive), float(random.std() / massive), p_value)


def field_dominates(findings: Findings, index: int) -> bool:
    """Say whether over half of the stars inside a boundary are expected to be field stars."""
    row = findings.clusters[index]
    return bool(row["n_background"] > row["n_stars"] / 2)


def warn_of_field(ids: Sequence[int]) -> None:
    """Warn that Q says little about these clusters."""
    which = f"cluster{'s' if len(ids) > 1 else ''} {', '.join(map(str, ids))}"
    warn(
        f"Most stars inside {which} are field stars, so Q describes the field more than the "
        "cluster. Select likely members first."
    )


def _stars(
    source: Any, cluster: int | None, columns: Sequence[str] | None, task: str
) -> tuple[Table, Ints, Floats]:
    """Return the input table, the rows to use and their positions in a plane."""
    if isinstance(source, Result) or cluster is not None:
        findings = findings_of(source, f"{task} with cluster")
        if cluster is None:
            raise InputError(f"Say which cluster of the result, as in {task}(result, cluster=1).")
        index_of(findings, cluster)
        rows: Ints = np.flatnonzero(findings.labels == cluster)
        table, frame = findings.table, findings.frame
        positions = frame.deproject(findings.positions[rows])
        on_sky = frame.on_sky
    else:
        if isinstance(source, list | tuple):
            source = np.asarray(source)
        if isinstance(source, np.ndarray) and not source.dtype.names and source.shape[1:] != (2,):
            raise InputError(f"Positions must have the shape (n, 2), not {source.shape}.")
        catalog = load_catalog(source, columns=columns)
        table, rows, positions = catalog.table, catalog.rows, catalog.positions
        on_sky = catalog.on_sky
    if on_sky and len(rows):
        positions = Frame.around(positions).project(positions)
    return table, rows, positions
