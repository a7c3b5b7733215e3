"""Inspect the clusters of a result: tables, a page for each cluster, and their files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from starclust import _storage
from starclust._base import InputError, progress, warn
from starclust._catalog.astrometry import Astrometry
from starclust._results import Findings
from starclust._search.result import Result
from starclust._search.tiled import TiledResult
from starclust._storage.columns import to_hdu
from starclust._storage.version import stamp
from starclust.analysis import _report, _tables
from starclust.analysis._kinematics import astrometry_of, searched_by_motion
from starclust.analysis._measurements import Dossier, compile_dossier
from starclust.analysis._neighborhood import findings_of, index_of
from starclust.analysis._observables import Observables, age_fitter_of, read_observables
from starclust.analysis._profile import Profile
from starclust.analysis._structure import warn_of_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The files of an inspection, beside one page for each cluster.
FILES = ("inspection.ecsv", "subclusters.ecsv", "membership.fits")
# Less probable members are left out of the file.
LEAST_WRITTEN = 0.01


@dataclass(frozen=True, eq=False)
class Inspection:
    """The measurements that `inspect` makes.

    Attributes
    ----------
    clusters : `~astropy.table.QTable`
        One row per cluster.
    subclusters : `~astropy.table.QTable`
        One row per subcluster, with the id of its ``parent``.
    membership : `~astropy.table.QTable`
        One row per input row, in input order: ``row``, the most probable ``cluster_id`` and that
        ``probability``. Both are 0 far from every cluster.
    """

    clusters: QTable
    subclusters: QTable = field(repr=False)
    membership: QTable = field(repr=False)
    _findings: Findings = field(repr=False)
    _dossiers: dict[int, Dossier] = field(repr=False)
    _observables: Observables = field(repr=False)

    @property
    def profiles(self) -> dict[int, Profile]:
        """The `Profile` of each cluster, by id."""
        return {number: dossier.fitted.profile for number, dossier in self._dossiers.items()}

    def plot(self, cluster: int) -> "Figure":
        """Draw a cluster's page: map, profile, astrometry and colour-magnitude diagrams.

        Parameters
        ----------
        cluster : int
            The id of the cluster.

        Returns
        -------
        matplotlib.figure.Figure
            A pyplot figure, with the panels that the catalogue's columns allow.
        """
        from starclust._plotting import shown
        from starclust.analysis._page import draw_page

        if cluster not in self._dossiers:
            raise InputError(
                f"Cluster {cluster!r} is not among those inspected: {[*self._dossiers]}."
            )
        return shown(draw_page(self._dossiers[cluster], self._observables))

    def write(self, directory: _storage.PathLike, *, overwrite: bool = False) -> None:
        """Write the tables and the pages: all of them or, on any failure, none.

        They are ``inspection.ecsv``, ``subclusters.ecsv``, ``cluster_1.png`` and so on, and
        ``membership.fits`` with the input rows whose probability is at least 0.01.

        Parameters
        ----------
        directory : str or path
            Where to write; it is made if need be.
        overwrite : bool
            Whether files of these names may be replaced. If so, the pages of an earlier inspection
            are removed, and the result of another search is replaced by the one inspected.
        """
        self._write(directory, overwrite, report=False, keep_report=True)

    def write_report(self, directory: _storage.PathLike, *, overwrite: bool = False) -> None:
        """Write ``report.html``, a page for exploring the clusters in a browser.

        It is one file of at most about 15 MB, and needs neither a network nor a server. Writing it
        needs the extra ``report``.

        Parameters
        ----------
        directory : str or path
            Where to write; it is made if need be.
        overwrite : bool
            Whether a file of this name may be replaced.
        """
        writers = {_report.FILE: self._write_report}
        self._store(directory, writers, overwrite)

    def _store(
        self,
        directory: _storage.PathLike,
        writers: _storage.Writers,
        overwrite: bool,
        keep_report: bool = False,
    ) -> None:
        """Write some files, but not beside a result that they do not describe."""
        _storage.write_inspection(
            directory,
            writers,
            self._findings.clusters,
            Result(self._findings)._writers(),
            overwrite=overwrite,
            inputs=self._findings.inputs,
            keep_report=keep_report,
        )

    def _write(
        self, directory: _storage.PathLike, overwrite: bool, report: bool, keep_report: bool = False
    ) -> None:
        self._store(directory, self._writers(report), overwrite, keep_report)

    def _writers(self, report: bool) -> _storage.Writers:
        """Return the function that writes each file, by its name."""
        from starclust._plotting import save
        from starclust.analysis._page import draw_page

        waiting = iter(progress(self._dossiers.values(), "Drawing"))

        def write_next_page(path: Path) -> None:
            save(draw_page(next(waiting), self._observables), path, _storage.FORMAT_TEXT)

        tables = (
            partial(_storage.write_ecsv, self.clusters),
            partial(_storage.write_ecsv, self.subclusters),
            self._write_membership,
        )
        writers: dict[str, Any] = dict(zip(FILES, tables, strict=True))
        writers |= {f"cluster_{number}.png": write_next_page for number in self._dossiers}
        if report:
            writers[_report.FILE] = self._write_report
        return writers

    def _write_report(self, path: Path) -> None:
        dossiers = list(self._dossiers.values())
        text = _report.render(
            self._findings, self.clusters, self.membership, dossiers, self._observables
        )
        path.write_text(text, encoding="utf-8", errors="replace")

    def _write_membership(self, path: Path) -> None:
        likely = self.membership[self.membership["probability"] >= LEAST_WRITTEN]
        hdu, _ = to_hdu(Table(likely), self._findings.table[likely["row"]])
        hdu.name = "MEMBERSHIP"
        primary = fits.PrimaryHDU()
        stamp(primary.header)
        fits.HDUList([primary, hdu]).writeto(path)


def inspect(
    result: Result,
    *,
    cluster: int | Iterable[int] | None = None,
    proper_motion: Sequence[str] | None = None,
    parallax: str | None = None,
    magnitude: Any = None,
    color: str | Sequence[str] | None = None,
    mass: Any = None,
    radial_velocity: str | None = None,
    bands: Mapping[str, str] | None = None,
    isochrone: Any = None,
    metallicity: float | None = None,
) -> Inspection:
    """Measure each cluster's structure, motion, members and age, from whatever columns there are.

    The usual names of columns are recognised; the options are for those that are not. If the method
    names the members, its probabilities are used. Otherwise they are fitted here, to positions and
    any astrometry. With a magnitude and a colour in known bands, isochrones are fitted to give
    ``log_age``, ``a_v``, ``distance`` and ``mass``; see :ref:`ages`.

    Parameters
    ----------
    result : Result
        From `~starclust.find_clusters`. One from `~starclust.read_result` has only the positions
        of field stars, so its astrometry is not tested. A survey needs the id of one `cluster`, and
        is read through `~starclust.survey.SurveyResult.around`.
    cluster : int or sequence of int, optional
        The ids of the clusters to inspect; by default all.
    proper_motion : pair of str, optional
        The columns of proper motion in RA (times cos Dec) and in Dec; mas/yr if they have no unit.
    parallax : str, optional
        The column of parallaxes; mas if it has no unit.
    magnitude : str or array, optional
        Magnitudes, for the colour-magnitude diagram and, without masses, for mass segregation.
    color : str or pair of str, optional
        A column of colours, or the two columns of magnitudes whose difference it is.
    mass : str or array, optional
        Masses, for mass segregation.
    radial_velocity : str, optional
        The column of radial velocities; km/s if it has no unit.
    bands : dict, optional
        Two or three columns of magnitudes, or a magnitude and a colour, each with its band in the
        isochrones: ``{"g": "sdss_g", "r": "sdss_r"}``. By default those of the search, or else
        Gaia's, Johnson's or 2MASS's if they are recognised.
    isochrone : path or `~astropy.table.Table`, optional
        Isochrones to fit, as for `~starclust.IsochroneFilter`. By default the search's file, or
        else the built-in grid.
    metallicity : float, optional
        Fit only the isochrones of the nearest [M/H]. By default it is marginalised over.

    Returns
    -------
    Inspection
        Tables of the clusters, their subclusters and their members, and a figure of each.
    """
    if isinstance(result, TiledResult):  # a survey, whose clusters have no plane in common
        if not isinstance(cluster, Integral):
            raise InputError("A survey is inspected one cluster at a time. Give its id as cluster.")
        result = result.around(cluster)
    findings = findings_of(result, "inspect")
    if cluster is None:
        cluster = findings.clusters["id"]
    ids = cluster if isinstance(cluster, Iterable) else [cluster]
    indices = sorted({index_of(findings, number) for number in ids})
    observables = read_observables(
        findings,
        astrometry=_astrometry(findings, proper_motion, parallax),
        magnitude=magnitude,
        color=color,
        mass=mass,
        radial_velocity=radial_velocity,
        age_fitter=age_fitter_of(findings, bands, isochrone, metallicity),
    )
    dossiers = [compile_dossier(findings, i, observables) for i in progress(indices, "Inspecting")]
    if dominated := [dossier.id for dossier in dossiers if "field_dominates" in dossier.flags]:
        warn_of_field(dominated)
    clusters = _tables.inspection_table(findings, dossiers, observables)
    clusters.meta.update(findings.clusters.meta, inspected=observables.columns_used())
    return Inspection(
        clusters,
        _tables.subcluster_table(findings, dossiers),
        _tables.membership_table(findings, dossiers),
        findings,
        {dossier.id: dossier for dossier in dossiers},
        observables,
    )


def _astrometry(findings: Findings, proper_motion: Any, parallax: Any) -> Astrometry | None:
    """Read the astrometry, unless it is of no use without that of the field."""
    astrometry = astrometry_of(findings, proper_motion, parallax)
    outside = (findings.labels == 0) & findings.is_searched
    lacks_field = astrometry and outside.any() and np.isnan(astrometry.values[outside]).all()
    if lacks_field and not searched_by_motion(findings):
        warn(
            "No field star has a proper motion or parallax, so astrometry is left out. A result "
            "that was read from its files has none: inspect the result of find_clusters instead, "
            "or give the command line the catalogue with --catalog."
        )
        return None
    return astrometry
