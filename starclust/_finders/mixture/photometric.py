"""The options that describe an isochrone, for the finders that can use one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, Ints
from starclust._catalog.photometry import find_magnitude_errors, read_bands
from starclust._finders.base import Meaning, Sequences
from starclust._finders.mixture.members import MixtureFinder
from starclust._finders.mixture.model.colors import MODULUS_STEP, Colors
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.sequence import IsochroneDensity, Placement
from starclust._finders.options import option, require_number
from starclust._models.isochrone_files import Isochrone, extinction_per_reddening, read_isochrones
from starclust._vocabulary.names import resolve_column

PLACEMENT_COLUMNS = {
    "distance_modulus": Meaning("True distance modulus of the isochrone that fits best", u.mag),
    "age": Meaning("Age of that isochrone", u.Gyr),
    "metallicity": Meaning("[M/H] of that isochrone"),
}
#: The moduli that can be scanned: 10 pc to 100 Mpc.
_MODULI = 0.0, 35.0
#: More isochrones than this take minutes, and differ by less than a search can tell.
_MOST_ISOCHRONES = 100


@dataclass(frozen=True, kw_only=True)
class PhotometricFinder(MixtureFinder):
    """A finder that can set the stars' colours and magnitudes against isochrones."""

    isochrone: Any = option(
        None, str, "FILE", "isochrones from PARSEC, MIST or BaSTI, or any table"
    )
    bands: Mapping[str, str] | None = option(
        None,
        dict,
        "COLUMN=BAND",
        "two or three columns, each with its band in that file",
        nargs="+",
    )
    distance: Any = option(
        None,
        u.Quantity,
        "DISTANCE",
        "one, or a range such as 20kpc 300kpc (default: all)",
        nargs="+",
    )
    age: u.Quantity | None = option(None, u.Quantity, "AGE", "use the nearest age, such as 12Gyr")
    metallicity: float | None = option(None, float, "M/H", "use the nearest [M/H]")
    reddening: float | Mapping[str, float] | None = option(None, float, "E", "the stars' E(B-V)")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.isochrone is None:
            for name in "bands", "distance", "age", "metallicity", "reddening":
                if getattr(self, name) is not None:
                    raise InputError(f"{name} (--{name}) needs an isochrone (--isochrone).")
            return
        bands = self.bands if isinstance(self.bands, Mapping) else {}
        if len(set(bands.values())) not in (2, 3) or len(set(bands.values())) < len(bands):
            raise InputError(
                "bands (--bands) must pair two or three columns of the catalogue with as many of "
                "the isochrone, as in {'g': 'gmag', 'r': 'rmag'} (--bands g=gmag r=rmag)."
            )
        if self.age is not None:
            _require_positive("age", self.age, u.Gyr, "12 Gyr")
        if self.metallicity is not None:
            require_number("metallicity", self.metallicity, -6, 2)
        self._moduli()
        self._models  # noqa: B018  (a faulty file is refused before the catalogue is read)

    def _moduli(self) -> Floats:
        """Return the distance moduli to try."""
        ends = list(_MODULI)
        if self.distance is not None:
            given = list(self.distance) if np.iterable(self.distance) else [self.distance]
            for distance in given:
                _require_positive("distance", distance, u.kpc, "50 kpc")
            ends = [5 * np.log10(distance.to_value(u.pc)) - 5 for distance in given]
            if len(ends) not in (1, 2) or not -5 < min(ends) <= max(ends) < 40:
                raise InputError("distance must be one distance, or the two ends of a range.")
        return np.linspace(min(ends), max(ends), round(np.ptp(ends) / MODULUS_STEP) + 1)

    @cached_property
    def _models(self) -> tuple[list[str], list[Isochrone]]:
        """The catalogue's columns in the order of `Diagram`, and the isochrones in those bands."""
        assert self.bands is not None
        found = read_isochrones(
            self.isochrone, list(self.bands.values()), self.age, self.metallicity
        )
        if len(found) > _MOST_ISOCHRONES:
            raise InputError(
                f"There are {len(found):,} isochrones, and at most {_MOST_ISOCHRONES} can be "
                "scanned. Choose among them with age (--age) or metallicity (--metallicity)."
            )
        # The faintest stars are cool, and so are brightest in the reddest band.
        faintest = found[0].magnitudes[found[0].magnitudes[:, 0].argmax()]
        blue, *between, red = np.argsort(-faintest, kind="stable").tolist()
        order, dimming = [blue, red, *(between or [blue])], self._extinction(self.bands)
        models = [replace(each, magnitudes=(each.magnitudes + dimming)[:, order]) for each in found]
        return [list(self.bands)[k] for k in order], models

    def _extinction(self, bands: Mapping[str, str]) -> Floats:
        given = self.reddening
        if isinstance(given, Mapping):
            if set(given) != set(bands):
                raise InputError(
                    f"reddening must give the extinction in each of {', '.join(bands)}."
                )
            return np.array([_magnitudes(given[name]) for name in bands])
        if given is None:
            return np.zeros(len(bands))
        return _magnitudes(given) * np.array([*map(extinction_per_reddening, bands.values())])

    def _band_columns(self, table: Table) -> list[str]:
        return [resolve_column(name, table.colnames, "bands") for name in self._models[0]]

    def _photometric_columns(self, table: Table) -> tuple[str, ...]:
        """Return the columns of magnitudes and of their errors."""
        names = self._band_columns(table)
        errors = (find_magnitude_errors(table, name) for name in names)
        return tuple(dict.fromkeys([*names, *filter(None, errors)]))

    def _diagram(self, table: Table) -> Diagram:
        """Return the photometry of every row."""
        names = self._band_columns(table)
        distinct = list(dict.fromkeys(names))
        order = [distinct.index(name) for name in names]
        return Diagram(*(part[:, order] for part in read_bands(table, distinct)))

    def _colors(self, diagram: Diagram, rows: Ints, points: Floats) -> Colors:
        """Return the traits of some rows, for the moduli at which members could be among them."""
        diagram = Diagram(diagram.bands[rows], diagram.errors[rows])
        if len(diagram.known) < 2:
            raise InputError(f"No stars have magnitudes in all of {', '.join(self.bands or ())}.")
        sequences = [IsochroneDensity(model, diagram) for model in self._models[1]]
        moduli = self._moduli()
        moduli = moduli[np.any([each.seen(moduli).any(axis=1) for each in sequences], axis=0)]
        if not len(moduli):
            low, high = np.nanmin(diagram.values, axis=0), np.nanmax(diagram.values, axis=0)
            raise InputError(
                f"At that distance no star of the isochrone has the table's colours "
                f"({low[0]:.1f} to {high[0]:.1f}) and magnitudes ({low[1]:.1f} to {high[1]:.1f}). "
                "Check distance and bands."
            )
        return Colors(diagram, sequences, moduli, points)

    def _placements(
        self, table: Table, colors: Colors, placements: list[Placement | None]
    ) -> tuple[dict[str, Floats], Sequences]:
        """Return `PLACEMENT_COLUMNS` and the isochrones to draw; a cluster may have none."""
        values, tracks = np.full((len(placements), 3), np.nan), list[Floats]()
        for row, placement in zip(values, placements, strict=True):
            tracks.append(np.empty((0, 2)))
            if placement is not None:
                sequence = colors.sequences[placement.isochrone]
                model, tracks[-1] = sequence.isochrone, sequence.track(placement.modulus)
                row[:] = placement.modulus, 10 ** (model.log_age - 9), model.metallicity
        blue, red, magnitude = self._band_columns(table)
        columns = dict(zip(PLACEMENT_COLUMNS, values.T, strict=True))
        return columns, Sequences((blue, red), magnitude, tracks)

    def _draw_photometry(
        self, table: Table, rows: Ints, n: int, modulus: float | None, rng: np.random.Generator
    ) -> Table:
        """Return the magnitudes of members, with the errors of the rows that are as bright.

        Without a `modulus`, one is drawn from those that are searched.
        """
        colors = self._colors(self._diagram(table), rows, np.empty((0, 2)))
        diagram, sequence = colors.diagram, colors.sequences[rng.integers(len(colors.sequences))]
        true = sequence.draw(rng.choice(colors.moduli) if modulus is None else modulus, n, rng)
        members = Table()
        for k, name in enumerate(self._band_columns(table)):
            if name in members.colnames:
                continue
            known = diagram.known[np.argsort(diagram.bands[diagram.known, k])]
            donors = known[np.searchsorted(diagram.bands[known[:-1], k], true[:, k])]
            members[name] = rng.normal(true[:, k], diagram.errors[donors, k])
            members[name].unit = table[name].unit
            if errors := find_magnitude_errors(table, name):
                members[errors] = table[errors][rows[donors]]
        return members


def _require_positive(name: str, value: Any, unit: u.UnitBase, example: str) -> None:
    is_quantity = (
        isinstance(value, u.Quantity) and value.isscalar and value.unit.is_equivalent(unit)
    )
    if not (is_quantity and 0 < value.value < np.inf):
        raise InputError(
            f"{name} must be positive and have a unit, such as {example}, not {value!r}."
        )


def _magnitudes(value: Any) -> float:
    number = value.value if isinstance(value, u.Quantity) and value.unit == u.mag else value
    require_number("reddening", number, -1e-9, 100)
    return float(number)
