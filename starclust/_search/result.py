"""The result of a search, as users see it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from starclust import _storage
from starclust._base import Floats, InputError, Ints
from starclust._geometry.polygons import Shape
from starclust._results import DensityMap, Findings, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from regions import Regions

#: The files of a written result.
FILES = (
    "clusters.ecsv",
    "members.fits",
    "clusters.reg",
    "cores.reg",
    "density.fits",
    "overview.png",
)
#: The files that the command line may add to them.
CUTOFF_FILE, IMAGE_FILE = "cutoff.png", "density_on_image.fits"


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Result:
    """The clusters found in a catalogue, with their members, boundaries and maps.

    Results come from `find_clusters` and `read_result`.
    """

    _findings: Findings
    _search: Any

    def __init__(self, findings: Findings, search: Any = None) -> None:
        object.__setattr__(self, "_findings", findings)
        object.__setattr__(self, "_search", search)

    @property
    def clusters(self) -> QTable:
        """The table of clusters, most significant first; its ``meta`` records the search.

        Detections that the method flags as doubtful, such as ``spike``, come after all the others.
        """
        return self._findings.clusters

    @property
    def labels(self) -> Ints:
        """The cluster id of each input row; 0 for field stars and rows that were not searched."""
        return self._findings.labels

    @property
    def probability(self) -> Floats | None:
        """The membership probability of each input row, for its most probable cluster.

        Rows with at least 0.5 have that cluster's id in `labels`. Rows that were not searched have
        0. It is None for the methods that use only positions.
        """
        return self._findings.probability

    @cached_property
    def regions(self) -> "Regions":
        """The boundaries as polygons: sky regions, or pixel regions in the table's own x and y.

        ``region.meta["text"]`` is the cluster's id, followed by its name if it has one. A hole
        follows its polygon and has ``region.meta["include"] == 0``. A cluster that the footprint
        cuts in two has two polygons, so take the id from the text and not from the order.
        """
        return self._as_regions(self._findings.boundaries)

    @cached_property
    def cores(self) -> "Regions":
        """For each cluster, the density contour that holds half of its members.

        The density is a Gaussian kernel estimate from the rows that have the cluster's id in
        `labels`. The polygons lie within the boundary, and are labelled as in `regions`; a core may
        have several. In three dimensions they are projected along z.
        """
        return self._as_regions(self._findings.cores)

    def _as_regions(self, shapes: list[Shape]) -> "Regions":
        frame = self._findings.frame
        return _storage.to_regions(_storage.rings(self.clusters, shapes, frame), frame.on_sky)

    @cached_property
    def density(self) -> DensityMap:
        """The maps of density, background, significance, coverage and labels."""
        return _storage.published_maps(self._findings)

    @property
    def stars(self) -> Table | None:
        """The stars that were detected in an image, in the order of `labels`; None for a table.

        ``x`` and ``y`` count from 0. ``flux`` is only approximate, and NaN for a saturated star.
        """
        return self._findings.table if "image" in self.clusters.meta else None

    @property
    def apertures(self) -> list[Any]:
        """A photutils aperture for each cluster: the circle of radius ``r_eq`` about its centre.

        They are on the sky or, without sky positions, in the pixels of `density`.
        """
        from photutils.aperture import CircularAperture, SkyCircularAperture

        clusters = self.clusters
        if self._findings.ndim == 3:
            raise InputError("photutils works on images, and this search has three dimensions.")
        if self._findings.frame.on_sky:
            centers = SkyCoord(clusters["ra"], clusters["dec"])
            return list(map(SkyCircularAperture, centers, clusters["r_eq"]))
        grid = _storage.ds9_grid(self._findings)
        centers = grid.to_pixel(np.column_stack([clusters["x"].value, clusters["y"].value]))
        return list(map(CircularAperture, centers, clusters["r_eq"].value / grid.pixel))

    @property
    def missed(self) -> QTable | None:
        """After a cross-match, the known clusters in the footprint that were not found."""
        return self._findings.missed

    def with_method(self, method: Any) -> "Result":
        """Search the same stars with another method, reusing the footprint and the background.

        Parameters
        ----------
        method : str or finder
            As for `find_clusters`.

        Returns
        -------
        Result
            A new result.
        """
        if self._search is None:
            raise InputError(
                "This result no longer has its catalogue, so it cannot be searched again. Call "
                "find_clusters on the catalogue."
            )
        return self._search.run(method)

    def plot(self) -> "Figure":
        """Draw the density map with the stars and the clusters.

        The outlines are the `cores` if the method gives probabilities, and otherwise the `regions`.
        Further panels show the proper motions, if they were used, and any colours and magnitudes.

        Returns
        -------
        matplotlib.figure.Figure
            A pyplot figure whose first axes are a `~astropy.visualization.wcsaxes.WCSAxes`.
        """
        from starclust import _plotting

        return _plotting.shown(_plotting.overview(self._findings))

    def plot_cutoff(self) -> "Figure":
        """Draw how the cutoff of a minimum spanning tree was chosen.

        Returns
        -------
        matplotlib.figure.Figure
            The distribution of edge lengths with the cutoff, and the fitted lines or the numbers of
            groups that led to it.
        """
        from starclust import _plotting

        return _plotting.shown(_plotting.cutoff_figure(self._findings))

    def write(self, directory: _storage.PathLike, *, overwrite: bool = False) -> None:
        """Write the result as six files. If any of them fails, none is written.

        They are ``clusters.ecsv``, ``members.fits``, ``clusters.reg``, ``cores.reg``,
        ``density.fits`` and ``overview.png``. The stars found in an image are written too, as
        ``stars.fits``.

        Parameters
        ----------
        directory : str or path
            Where to write; it is made if need be.
        overwrite : bool
            Whether an earlier result may be replaced. If so, starclust also removes its other files
            from that search or survey, and any inspection of another search. A file that the search
            read is never replaced or removed.
        """
        self._write(directory, {}, overwrite)

    def _write(
        self, directory: _storage.PathLike, extras: _storage.Writers, overwrite: bool
    ) -> None:
        """Write `FILES` together with any of the optional files."""
        writers = {**self._writers(), **extras}
        _storage.write_result(
            directory, writers, self.clusters, overwrite=overwrite, inputs=self._findings.inputs
        )

    def _writers(self) -> _storage.Writers:
        """Return the function that writes each of `FILES`, and the stars of an image."""
        from starclust import _plotting

        findings, text = self._findings, _storage.FORMAT_TEXT
        stars = {_storage.STARS_FILE: lambda path: _storage.write_stars(findings, path)}
        return {
            "clusters.ecsv": lambda path: _storage.write_ecsv(findings.clusters, path),
            "members.fits": lambda path: _storage.write_members(findings, self.density, path),
            "clusters.reg": lambda path: _storage.write_ds9(findings, path),
            "cores.reg": lambda path: _storage.write_ds9(
                replace(findings, boundaries=findings.cores), path
            ),
            "density.fits": lambda path: _storage.write_maps(self.density, path),
            "overview.png": lambda path: _plotting.save(_plotting.overview(findings), path, text),
            **({} if findings.picture is None else stars),
        }

    def __repr__(self) -> str:
        return summary.as_text(self._findings)

    def _repr_html_(self) -> str:
        return summary.as_html(self._findings)
