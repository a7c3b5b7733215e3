"""The search from end to end: catalogue, field, background, finder, result."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from threadpoolctl import ThreadpoolController

from starclust._background import Background, BackgroundLike, estimate_background
from starclust._background.template import Template
from starclust._background.template.fitting import fit_template
from starclust._base import InputError
from starclust._catalog import count_dimensions, load_catalog
from starclust._catalog.account import describe_input
from starclust._field import Field, make_field
from starclust._finders import Finder
from starclust._finders.base import Detection
from starclust._images import Picture, is_image, load_image
from starclust._results.measure import measure
from starclust._results.table import plain, search_meta
from starclust._search.choice import Choice, as_method, choose
from starclust._search.result import Result
from starclust._storage import files_among


def find_clusters(
    catalog: Any,
    *,
    method: str | Finder | None = None,
    background: BackgroundLike = "local",
    background_scale: float | u.Quantity | None = None,
    footprint: Any = None,
    merge_radius: float | u.Quantity | None = None,
    template: Any = None,
    template_frame: Any = None,
    columns: Sequence[str] | None = None,
    where: str | None = None,
    frame: Any = None,
    unit: Any = None,
    hdu: int | str | None = None,
    wcs: Any = None,
    ndim: int = 2,
    fwhm: float | u.Quantity | None = None,
    star_threshold: float | None = None,
) -> Result:
    """Find the star clusters in a catalogue or an image.

    Parameters
    ----------
    catalog : table, `~astropy.coordinates.SkyCoord`, DataFrame, image or path
        The stars, with positions on the sky or in a plane. For an image (a FITS image, an HDU or a
        `~astropy.nddata.CCDData`), the stars are first detected with photutils.
    method : str or finder, optional
        The default is ``"multiscale"``, or ``"nn"`` in three dimensions. For Gaia use
        ``"comoving"``, and for deep photometry an `IsochroneFilter`. ``"auto"`` chooses
        ``"comoving"`` if at least half of the stars have proper motions, and otherwise the default.
        The others are ``"counts"``, ``"voronoi"``, ``"svt"`` and ``"mst"``. To set a method's
        options, give a finder, such as ``NearestNeighbor(j=10)``.
    background : str, density or region, default "local"
        The density of field stars. ``"local"`` follows the gradients of the field, and ``"global"``
        is one constant; both are fitted with the clusters masked. A given density is used as it is.
        A region, or a ds9 file, marks a control field.
    background_scale : `~astropy.units.Quantity` or float, optional
        The width of the finest detail that the local background follows; by default chosen from
        the data.
    footprint : region, aperture, MOC, image HDU or path, optional
        The area observed, by default inferred from the stars. Stars outside it are not searched.
    merge_radius : `~astropy.units.Quantity` or float, optional
        Rows closer than this count as one star. Such rows occur where survey tiles overlap, or
        where a star has several epochs. By default the radius is estimated from the data. With 0,
        only rows at exactly the same position are merged.
    template : path or HDU, optional
        A FITS image or HEALPix map of extinction, depth or covered fraction, in any unit. The
        dependence of the star counts on it is fitted. Its blank pixels count as not observed.
    template_frame : str or coordinate frame, optional
        The frame of a HEALPix template that does not state it, such as ``"galactic"``.
    columns : sequence of str, optional
        The columns that hold the positions, if they are not recognised.
    where : str, optional
        Search only the rows for which this holds, such as ``"phot_g_mean_mag < 18"``.
    frame : str or coordinate frame, optional
        The frame of the positions, such as ``"galactic"``, ``"fk5:J1975"``, ``"plane"`` for x and
        y, or ``"image"`` for pixels that count from 1. It overrides what the catalogue declares.
    unit : unit or pair of units, optional
        The unit of the positions. It overrides what the catalogue declares.
    hdu : int or str, optional
        The number or name of a FITS HDU, or of a table in a VOTable or VizieR file (from 1). The
        default is the first table with positions, or else all images of the sky.
    wcs : path, `~astropy.io.fits.Header` or `~astropy.wcs.WCS`, optional
        The astrometric solution for a catalogue of pixel positions. For an image, it replaces the
        image's own.
    ndim : {2, 3}, default 2
        With 3, search in space, from x, y and z or from a SkyCoord with distances. Three `columns`
        imply it; they may be two angles and a distance or parallax. Sky positions then become
        heliocentric Galactic x, y and z.
    fwhm : float or `~astropy.units.Quantity`, optional
        The width of the stars in an image, in pixels or as an angle; by default measured.
    star_threshold : float, optional
        The detection threshold for the stars in an image, in sigma; by default 5.

    Returns
    -------
    Result
        The clusters, most significant first, with their members, boundaries and maps.

    Raises
    ------
    InputError
        If the catalogue or an option cannot be used.

    See Also
    --------
    compare_methods : Searches with several methods, and shows where they agree.
    starclust.analysis.inspect : Measures the profile, motion, members and age of each cluster.
    starclust.survey.find_clusters : Searches a catalogue of any size, tile by tile.

    References
    ----------
    Schmeja (2011), arXiv:1011.5533, for the classical methods. Each finder names its own sources.

    Examples
    --------
    >>> from starclust import find_clusters, simulate
    >>> stars = simulate.field(simulate.Gaussian(n_stars=200, size=0.2, center=(2, 1)), seed=1)
    >>> result = find_clusters(stars)
    >>> print(f"{result.clusters['x'][0]:.0f}, {result.clusters['y'][0]:.0f}")
    2, 1
    >>> inside = stars[result.labels == 1]
    """
    n_dimensions = count_dimensions(catalog, columns, ndim)
    asked = as_method(method, n_dimensions)
    inputs = files_among(catalog, background, footprint, wcs, template)
    if template is None:
        _refuse("a template", template_frame=template_frame)
    else:
        template = Template.open(template, template_frame)

    # Read the stars, and check the method against them before any slow work.
    reading: dict[str, Any] = {"where": where, "hdu": hdu, "wcs": wcs}
    image = None
    if is_image(catalog, hdu, has_columns=columns is not None):
        _refuse(
            "a table", columns=columns, frame=frame, unit=unit, ndim=None if ndim == 2 else ndim
        )
        image = load_image(catalog, fwhm=fwhm, threshold=star_threshold, **reading)
        stars = image.catalog
    else:
        _refuse("an image", fwhm=fwhm, star_threshold=star_threshold)
        stars = load_catalog(catalog, columns=columns, frame=frame, unit=unit, ndim=ndim, **reading)
    choice = choose(asked, stars, stars.rows, n_dimensions)
    choice.finder._reads(stars.table)  # raises if its columns are missing

    # Lay the stars out on a plane, within the area that was observed.
    record: dict[str, Any] = {"where": where}
    if image is None:
        field = make_field(stars, footprint, merge_radius=merge_radius)
        record["footprint"] = "inferred" if footprint is None else "given"
        if isinstance(catalog, str | os.PathLike):
            record["source"] = {"path": Path(catalog).expanduser().absolute(), "hdu": hdu}
    else:
        field = image.field(footprint, merge_radius)
        record["footprint"] = "image" if footprint is None else "given"
        record["image"] = image.record
    if field.merge_radius:
        record["merge_radius"] = field.merge_radius * field.frame.unit
    if template is not None:
        field = template.restrict(field)

    # Fit the background, and search against it.
    search = Search.prepare(field, background, background_scale, record, template=template)
    picture = None if image is None else image.picture(field.footprint)
    return replace(search, inputs=inputs, picture=picture).run_choice(choice)


def _refuse(subject: str, **options: Any) -> None:
    """Raise `InputError` if any of some options was given without what it applies to."""
    for name, value in options.items():
        if value is not None:
            flag = name.replace("_", "-")
            raise InputError(f"{name} (--{flag}) applies only to {subject}. Leave it out.")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _serial_algebra() -> Any:
    """Hold BLAS to one thread: the matrices are small, and its sums then never vary."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Search:
    """A field and its background, which any number of finders can search.

    Attributes
    ----------
    options
        The user's ``background`` and ``background_scale``.
    record
        The options that led to the field, for the metadata.
    finder
        Set only in the copy that a result keeps, so that `repeat` can search in the same way.
    inputs
        The files that were read.
    """

    field: Field
    background: Background
    options: tuple[BackgroundLike, float | u.Quantity | None]
    record: dict[str, Any]
    finder: Finder | None = None
    inputs: frozenset[Path] = frozenset()
    template: Template | None = None
    picture: Picture | None = None

    @classmethod
    def prepare(
        cls,
        field: Field,
        background: BackgroundLike = "local",
        background_scale: float | u.Quantity | None = None,
        record: dict[str, Any] | None = None,
        largest: float = np.inf,
        template: Template | None = None,
    ) -> "Search":
        """Estimate the background of a field whose clusters have at most the `largest` radius."""
        options, record = (background, background_scale), record or {}
        with _serial_algebra():
            if template is None:
                fitted = estimate_background(field, *options, largest)
            else:
                fitted, found = fit_template(field, template.sample(field), *options, largest)
                record = record | {"template": {"name": template.name, **found}}
        return cls(field, fitted, options, record, template=template)

    def repeat(self, field: Field) -> Result:
        """Search another field in the same way."""
        search = self.prepare(field, *self.options, self.record, template=self.template)
        return search.run(self.finder)

    def run(self, method: str | Finder | None) -> Result:
        """Search with one method."""
        field = self.field
        asked = as_method(method, field.ndim)
        return self.run_choice(choose(asked, field.catalog, field.rows, field.ndim))

    def run_choice(self, choice: Choice) -> Result:
        """Search with a finder, and record why it was chosen if the user left that open."""
        finder = choice.finder
        with _serial_algebra():
            detection = finder._detect(self.field, self.background)
            meta = self._meta(finder, detection)
            if choice.reason:
                meta["method_reason"] = choice.reason
            findings = measure(self.field, self.background, finder, detection, meta)
        findings = replace(findings, inputs=self.inputs | files_among(finder), picture=self.picture)
        return Result(findings, replace(self, finder=finder))

    def _meta(self, finder: Finder, detection: Detection) -> dict[str, Any]:
        """Return the metadata of the cluster table: how the search was made, and on what."""
        field, background = self.field, self.background
        unit = field.frame.unit
        scatter = background.subfields[0].scatter
        searched = search_meta(finder, detection.resolved)
        meta = {
            **searched,
            "catalog": field.catalog.name,
            "columns": field.catalog.columns,
            "input": describe_input(field.catalog, searched["parameters"], detection.astrometry),
            **self.record,
            "ndim": field.ndim,
            "n_rows": len(field.catalog.table),
            "n_searched": len(field.rows),
            "footprint_size": field.size * unit**field.ndim,
            "pixel_size": field.grid.pixel * unit,
            "background": background.kind,
            "background_scale": None if background.scale is None else background.scale * unit,
            "background_ridges": background.n_ridges,
            "background_density": np.average(background.density, weights=field.coverage)
            / unit**field.ndim,
            "excess_scatter": [
                {"radius": radius * unit, "rms": round(float(np.sqrt(variance)), 4)}
                for radius, variance in zip(scatter.radii, scatter.variances, strict=True)
                if variance > 0
            ],
        }
        return plain(meta)
