"""Run several methods on one catalogue."""

import html
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable, Table

from starclust import _storage
from starclust._base import InputError, progress, warn
from starclust._catalog import count_dimensions
from starclust._compare.matching import agreement
from starclust._finders import METHODS, POSITIONAL, Finder
from starclust._results.summary import counted
from starclust._search.choice import as_finder
from starclust._search.find import find_clusters
from starclust._search.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The files of a written comparison.
FILES = ("comparison.ecsv", "comparison.png")
_MOST_ROWS = 20
_FORMATS = {
    "id": "d",
    **dict.fromkeys(["ra", "dec"], ".4f"),
    **dict.fromkeys("xyz", ".5g"),
    "r_eq": ".3g",
    "significance": ".1f",
    "n_methods": "d",
}


class Comparison:
    """What several methods found in one catalogue, and where they agree.

    Comparisons come from `compare_methods`.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)
        self._clusters = agreement(self._results)

    @property
    def results(self) -> dict[str, Result]:
        """The whole result of each method, by its name."""
        return dict(self._results)

    @property
    def clusters(self) -> QTable:
        """A row for each cluster that any method found, those found by most methods first.

        The position and the measures are those of ``method``, the first method that found the
        cluster, and ``n_methods`` counts all that did. Each method has two columns, such as ``nn``
        and ``nn_n_excess``: the cluster's id in its result, or 0, and its count of members. Two
        detections are the same cluster if they share at least half the stars of the poorer one.
        Where a method breaks a cluster up, its largest piece is listed.
        """
        return self._clusters

    def plot(self) -> "Figure":
        """Draw each method's density map and boundaries, labelled with the ids of `clusters`.

        Returns
        -------
        matplotlib.figure.Figure
            A pyplot figure with a panel for each method.
        """
        from starclust import _plotting

        return _plotting.shown(self._figure())

    def write(self, directory: _storage.PathLike, *, overwrite: bool = False) -> None:
        """Write ``comparison.ecsv`` and ``comparison.png``. If one fails, neither is written.

        Parameters
        ----------
        directory : str or path
            Where to write; it is made if need be.
        overwrite : bool
            Whether files of these names may be replaced.
        """
        from starclust import _plotting

        writers: _storage.Writers = {
            FILES[0]: lambda path: _storage.write_ecsv(self.clusters, path),
            FILES[1]: lambda path: _plotting.save(self._figure(), path, _storage.FORMAT_TEXT),
        }
        inputs = [path for result in self._results.values() for path in result._findings.inputs]
        _storage.write_files(directory, writers, overwrite=overwrite, inputs=inputs)

    def _figure(self) -> "Figure":
        from starclust._compare.figure import panels

        return panels({name: r._findings for name, r in self._results.items()}, self.clusters)

    def _summary(self, *, as_html: bool) -> list[str]:
        """Return the lines of a short table, with each method's n_excess under its name."""
        clusters = Table(self.clusters[:_MOST_ROWS])
        shown = Table([clusters[name] for name in _FORMATS if name in clusters.colnames])
        for column in shown.itercols():
            column.format = _FORMATS[column.name]
        for name in self._results:
            counts = clusters[f"{name}_n_excess"].tolist()
            shown[name] = np.array(["-" if n is None else f"{n:.0f}" for n in counts], dtype=str)
        n_agreed = np.count_nonzero(self.clusters["n_methods"] == len(self._results))

        def sentence(text: str) -> str:
            return f"<p>{html.escape(text)}</p>" if as_html else text

        if not len(shown):
            return [sentence("No method found a cluster.")]
        found = f"{counted(len(self.clusters), 'cluster')}, {n_agreed} found by all."
        lines = [sentence(f"{found} Under each method is its n_excess.")]
        lines += shown.pformat(max_lines=-1, max_width=-1, html=as_html)
        if more := len(self.clusters) - len(shown):
            lines.append(sentence(f"... and {more:,} more"))
        return lines

    def __repr__(self) -> str:
        return "\n".join(line.rstrip() for line in self._summary(as_html=False))

    def _repr_html_(self) -> str:
        return "\n".join(["<div>", *self._summary(as_html=True), "</div>"])


def usual_methods(ndim: int) -> list[str]:
    """Return the methods that are compared unless others are named."""
    return [name for name, finder in POSITIONAL.items() if ndim in finder._ndims]


def compare_methods(
    catalog: Any, *, methods: Iterable[str | Finder] | None = None, **options: Any
) -> Comparison:
    """Search one catalogue with several methods, on the same footprint and background.

    Parameters
    ----------
    catalog : table, `~astropy.coordinates.SkyCoord`, DataFrame, image or path
        The stars, as for `find_clusters`.
    methods : sequence of str or finder, optional
        By default every method that needs only positions, with its default options. A method may
        come more than once; it is then named ``nn``, ``nn_2`` and so on.
    **options
        Any option of `find_clusters` other than ``method``.

    Returns
    -------
    Comparison
        Each method's result, and the table of which methods agree on each cluster.

    Raises
    ------
    InputError
        If the catalogue or an option cannot be used.
    """
    if "method" in options:
        raise InputError("A comparison takes a list of methods, such as methods=['nn', 'mst'].")
    if methods is None:
        ndim = count_dimensions(catalog, options.get("columns"), options.get("ndim"))
        finders = [METHODS[name] for name in usual_methods(ndim)]
    else:
        is_one = isinstance(methods, str) or not isinstance(methods, Iterable)
        finders = [] if is_one else [as_finder(method) for method in methods]
    if len(finders) < 2:
        raise InputError(f"A comparison needs two or more methods, out of {', '.join(METHODS)}.")

    found = [find_clusters(catalog, method=finders[0], **options)]
    for finder in progress(finders[1:], "Methods"):
        try:
            found.append(found[0].with_method(finder))
        except InputError as error:
            if methods is not None:
                raise
            warn(f"The method {finder._name} is left out. {error}")
    results: dict[str, Result] = {}
    times_used: Counter[str] = Counter()
    for result in found:
        name = result.clusters.meta["method"]
        times_used[name] += 1
        results[name if times_used[name] == 1 else f"{name}_{times_used[name]}"] = result
    return Comparison(results)
