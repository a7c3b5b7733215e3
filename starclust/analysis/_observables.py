"""What a catalogue offers an inspection beside positions."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from starclust._base import Floats, InputError, warn
from starclust._catalog.astrometry import Astrometry, read_radial_velocity
from starclust._catalog.measured import Measured
from starclust._catalog.photometry import read_color, read_magnitude, read_mass
from starclust._finders.options import require_number
from starclust._results import Findings
from starclust.analysis._ages import AgeFitter

#: Gaia's bp_rp and the difference of its BP and RP agree to rounding, well within this.
_SAME_PHOTOMETRY = 0.005


@dataclass(frozen=True)
class Observables:
    """The columns that an inspection reads; None for those that the catalogue lacks.

    An isochrone can be drawn only in the diagram in which it was placed. `draws_fit` says whether
    `color` and `magnitude` are those of the `age_fitter`. If they are those of the search,
    `isochrones` has its track for each cluster.
    """

    astrometry: Astrometry | None
    mass: Measured | None
    magnitude: Measured | None
    color: Measured | None
    radial_velocity: Measured | None
    age_fitter: AgeFitter | None
    draws_fit: bool
    isochrones: list[Floats] | None

    def columns_used(self) -> dict[str, Any]:
        """Return the names of the columns, for the metadata."""
        used: dict[str, Any] = {"astrometry": [*self.astrometry.columns] if self.astrometry else []}
        for name in "mass", "magnitude", "color", "radial_velocity":
            if measured := getattr(self, name):
                used[name] = measured.label
        return used | (self.age_fitter.options if self.age_fitter else {})


def age_fitter_of(
    findings: Findings, bands: Mapping[str, str] | None, isochrone: Any, metallicity: float | None
) -> AgeFitter | None:
    """Prepare the fit of isochrones: as told, or else as searched, or else in the usual bands."""
    table, searched = findings.table, findings.clusters.meta.get("parameters", {})
    if metallicity is not None:
        require_number("metallicity", metallicity, -6, 2)
    if bands is None and searched.get("bands"):
        # The search's file may have gone, or be in bands whose extinction is not known.
        with suppress(InputError):
            source = searched.get("isochrone") if isochrone is None else isochrone
            return AgeFitter.of(table, searched["bands"], source, metallicity)
    if bands is None and isochrone is None and metallicity is None:
        try:
            return AgeFitter.of(table, None, None, None)
        except InputError as error:  # such as absolute magnitudes in a column named Gmag
            warn(f"No ages are fitted. {error}")
            return None
    return AgeFitter.of(table, bands, isochrone, metallicity)


def read_observables(
    findings: Findings,
    *,
    astrometry: Astrometry | None,
    magnitude: Any,
    color: Any,
    mass: Any,
    radial_velocity: str | None,
    age_fitter: AgeFitter | None,
) -> Observables:
    """Read the columns that are named, or else those of the isochrones, or the usual ones."""
    table, sequences = findings.table, findings.sequences
    axes = age_fitter.bands if age_fitter else sequences

    shown_color, shown_magnitude = read_color(table, color), read_magnitude(table, magnitude)
    if axes is not None:
        axis_color = read_color(table, axes.color)
        axis_magnitude = read_magnitude(table, axes.magnitude)
        if color is None and not _is_same(shown_color, axis_color):
            shown_color = axis_color
        if magnitude is None and not _is_same(shown_magnitude, axis_magnitude):
            shown_magnitude, magnitude = axis_magnitude, axes.magnitude

    def shows(diagram: Any) -> bool:
        """Say whether the axes of a `DiagramBands` or of `Sequences` are those to be shown."""
        if not _is_same(shown_color, read_color(table, diagram.color)):
            return False
        return _is_same(shown_magnitude, read_magnitude(table, diagram.magnitude))

    return Observables(
        astrometry=astrometry,
        mass=read_mass(table, mass, magnitude),
        magnitude=shown_magnitude,
        color=shown_color,
        radial_velocity=read_radial_velocity(table, radial_velocity),
        age_fitter=age_fitter,
        draws_fit=age_fitter is not None and shows(age_fitter.bands),
        isochrones=sequences.tracks if sequences and shows(sequences) else None,
    )


def _is_same(one: Measured | None, other: Measured | None) -> bool:
    """Say whether two columns have the same values wherever both have one."""
    if one is None or other is None:
        return False
    return not np.any(np.abs(one.values - other.values) > _SAME_PHOTOMETRY)
