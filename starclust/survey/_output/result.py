"""The result of a survey, as users see it."""

import html
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import astropy.units as u
from astropy.table import QTable

from starclust import _storage
from starclust._catalog.account import input_lines
from starclust._results.summary import counted, more_rows, one_line, short_table
from starclust._search.result import Result
from starclust._search.tiled import TiledResult
from starclust._storage.ds9 import Ring
from starclust._vocabulary.names import listing
from starclust.survey._input.source import Source
from starclust.survey._output.around import findings_around
from starclust.survey._output.maps import SkyMap
from starclust.survey._tiling.tiles import Tile

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from regions import Regions

_DECIMALS = 4


@dataclass(frozen=True, repr=False, eq=False)
class SurveyResult(TiledResult):
    """The clusters of a survey. Their members and the maps are files in `directory`.

    Attributes
    ----------
    clusters : `~astropy.table.QTable`
        The table that `starclust.find_clusters` gives, and the ``tile`` that shows each cluster.
        Its ``meta`` records the search, with ``expected_false``, the smallest ``margin`` and any
        ``failed_tiles``.
    tiles : `~astropy.table.QTable`
        The position, margin, number of stars and status of every tile.
    directory : `~pathlib.Path`
        Where the files are.
    missed : `~astropy.table.QTable` or None
        With a list of known clusters, those in the observed area that were not found.
    """

    clusters: QTable
    tiles: QTable
    directory: Path
    missed: QTable | None = field(default=None, kw_only=True)
    _rings: list[Ring] = field(kw_only=True)
    _sky: SkyMap = field(kw_only=True)
    _source: Source | None = field(default=None, kw_only=True)

    @property
    def complete(self) -> bool:
        """True if no tile failed. Running the same survey again retries the failed tiles."""
        return not self.clusters.meta["failed_tiles"]

    @cached_property
    def regions(self) -> "Regions":
        """The boundaries as sky polygons, labelled as in `starclust.Result.regions`."""
        return _storage.to_regions(self._rings, on_sky=True)

    def around(self, cluster: int, *, catalog: Any = None) -> Result:
        """Return one cluster with the stars around it, to plot or inspect like any other result.

        This is also the way to a cluster's `~starclust.Result.cores`. It reads only the maps of one
        tile and the nearby parts of the catalogue, and does not search again.

        Parameters
        ----------
        cluster : int
            The id of the cluster.
        catalog : path or table, optional
            The survey's catalogue, if it has moved or was a table in memory.

        Returns
        -------
        Result
            The cluster and its neighbours, with the ids, boundaries and members that they have in
            the survey. The stars have all their columns, and their input row as ``survey_row``.
        """
        catalog = self._source if catalog is None else catalog
        return Result(findings_around(cluster, self.clusters, self._rings, self.directory, catalog))

    def plot(self) -> "Figure":
        """Draw the density of the survey with its tiles and clusters.

        Returns
        -------
        matplotlib.figure.Figure
            A pyplot figure whose first axes are a `~astropy.visualization.wcsaxes.WCSAxes`.
        """
        from starclust import _plotting

        return _plotting.shown(self._figure())

    def _figure(self) -> "Figure":
        from starclust.survey._output.figure import survey_overview

        tiles = list(map(Tile.named, self.tiles["tile"], self.tiles["margin"].value))
        return survey_overview(self.clusters, self._rings, self._sky, tiles, self._headline())

    def _headline(self) -> str:
        meta, count = self.clusters.meta, len(self.clusters)
        return (
            f"{counted(count, 'cluster') if count else 'No clusters'} among "
            f"{counted(meta['n_searched'], 'star')} in "
            f"{counted(meta['n_tiles'], 'tile')} ({meta['method']})"
        )

    def _remarks(self) -> list[str]:
        meta = self.clusters.meta
        margins = self.tiles["margin"][self.tiles["status"] == "done"]
        least, most = _angle(margins.min()), _angle(margins.max())
        n_large = sum("large" in flags.split(",") for flags in self.clusters["flags"])
        remarks = [
            f"Clusters up to {least} in radius are seen whole"
            + ("" if least == most else f", and up to {most} in the largest tiles")
            + (
                f"; {n_large:,} that exceed their tile's margin are flagged large."
                if n_large
                else "."
            ),
            f"Expected false detections: {meta['expected_false']:.2g}"
            if meta["expected_false"] is not None
            else "Expected false detections: unknown; this method has no calibrated rate.",
        ]
        if template := meta.get("template"):
            maps = counted(template["n_used"], "tile")
            remarks.append(
                f"The counts follow the template {one_line(template['name'])} in {maps}."
            )
        if self.missed is not None and len(self.missed):
            names = listing([one_line(name) for name in self.missed["name"].tolist()])
            remarks.append(f"Known but not found: {names}")
        remarks += map(one_line, input_lines(meta))
        if failed := meta["failed_tiles"]:
            remarks.append(f"INCOMPLETE: {counted(len(failed), 'tile')} failed: {listing(failed)}")
        return remarks

    def __repr__(self) -> str:
        lines = [self._headline()]
        if len(self.clusters):
            lines += short_table(self.clusters, _DECIMALS).pformat(max_lines=-1, max_width=-1)
        lines += more_rows(self.clusters) + self._remarks()
        return "\n".join(line.rstrip() for line in lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _angle(angle: u.Quantity) -> str:
    return f"{angle.to(u.deg if angle >= 1 * u.deg else u.arcmin):.3g}"
