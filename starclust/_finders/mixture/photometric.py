"""The options that describe isochrones, for the finders that can use them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import astropy.units as u
import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError, Ints
from starclust._catalog.photometry import band_columns, is_color, simulated_bands
from starclust._finders.base import Meaning, Sequences
from starclust._finders.mixture.members import MixtureFinder
from starclust._finders.mixture.model.colors import MODULUS_STEP, Colors
from starclust._finders.mixture.model.diagram import Diagram
from starclust._finders.mixture.model.sequence import IsochroneDensity, Placement
from starclust._finders.options import option, require_number
from starclust._geometry.ordering import stable_order
from starclust._models.diagram_bands import (
    DiagramBands,
    as_diagram,
    pair_bands,
    spread_color,
    usual_bands,
)
from starclust._models.extinction import PER_REDDENING
from starclust._models.isochrone import Isochrone
from starclust._models.isochrone_files import model_table, read_isochrones

PLACEMENT_COLUMNS = {
    "distance_modulus": Meaning("True distance modulus of the isochrone that fits best", u.mag),
    "age": Meaning("Age of that isochrone", u.Gyr),
    "metallicity": Meaning("[M/H] of that isochrone"),
}
#: The moduli that can be scanned: 10 pc to 100 Mpc.
_MODULI = 0.0, 35.0
#: More isochrones than this take minutes, and differ by less than a search can tell.
_MOST_ISOCHRONES = 100
#: What a search takes from the built-in grid, unless it is told an age or a metallicity. Faint
#: dwarfs and halo clusters are 12 Gyr old and have [M/H] below -1 (Simon 2019, ARA&A 57, 375). For
#: the disc it takes the Sun's metals, and every third age: steps of 0.36 dex.
_OLD, _METAL_POOR, _SOLAR, _AGE_STRIDE = 12 * u.Gyr, -1.0, 0.0, 3
#: Nothing younger than this is taken to belong to the halo.
_YOUNGEST_IN_HALO = 8 * u.Gyr


@dataclass(frozen=True, kw_only=True)
class PhotometricFinder(MixtureFinder):
    """A finder that can set the stars' colours and magnitudes against isochrones."""

    #: Whether photometry is all that it goes by. If so it looks for the halo's systems. If not, it
    #: looks for the disc's, and uses photometry only if `isochrone` or `bands` is given.
    _needs_photometry: ClassVar[bool] = False

    isochrone: Any = option(
        None, str, "FILE", "isochrones from PARSEC, MIST, BaSTI or Dartmouth (default: built in)"
    )
    bands: Mapping[str, str] | None = option(
        None,
        dict,
        "COLUMN=BAND",
        "two or three columns, each with its band or colour in the isochrones, such as g=sdss_g "
        "r=sdss_r (Gaia's, 2MASS's and Johnson's are recognised)",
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
    reddening: float | Mapping[str, float] | None = option(
        None,
        dict[str, float],
        "E",
        "the stars' E(B-V), or the extinction in each column, such as g=0.06,r=0.04",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.metallicity is not None:
            require_number("metallicity", self.metallicity, -6, 2)
        if not self._uses_photometry:
            # A metallicity may be meant for the inspection that follows.
            for name in "distance", "age", "reddening":
                if getattr(self, name) is not None:
                    raise InputError(
                        f"{name} (--{name}) needs an isochrone (--isochrone) or bands (--bands)."
                    )
            return
        if self.age is not None:
            _require_positive("age", self.age, u.Gyr, "12 Gyr")
        self._moduli()

        # A faulty file or band is refused before the catalogue is read.
        if self.bands is not None:
            self._isochrones(pair_bands(self.bands, self._model_table))
        elif self.isochrone is not None:
            self._model_table  # noqa: B018

    @property
    def _uses_photometry(self) -> bool:
        return self._needs_photometry or self.isochrone is not None or self.bands is not None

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

    # The isochrones

    @cached_property
    def _own_table(self) -> Table:
        return model_table(self.isochrone)

    @property
    def _model_table(self) -> Table:
        """The table of isochrones. The built-in one is not kept, as a survey sends its finder."""
        return model_table(None) if self.isochrone is None else self._own_table

    @cached_property
    def _isochrones_by_axes(self) -> dict[tuple[str, ...], list[Isochrone]]:
        return {}

    def _bands(self, table: Table) -> dict[str, str]:
        """Return the option `bands`, or what it would be for the columns that are recognised."""
        if self.bands is not None:
            return dict(self.bands)
        if bands := usual_bands(table, self._model_table):
            return bands
        raise InputError(
            "No bands were recognised that the isochrones have too. Pair two columns of magnitudes "
            "with their bands, as in --bands g=sdss_g r=sdss_r or bands={'g': 'sdss_g', 'r': "
            "'sdss_r'}."
        )

    def _axes(self, table: Table) -> DiagramBands:
        """Return the columns of the diagram, and their bands in the isochrones."""
        axes = pair_bands(self._bands(table), self._model_table)
        for name in axes.columns:
            if is_color(table, name) and axes.color != (name,):
                raise InputError(
                    f"The column {name!r} is a colour, but bands (--bands) pairs it with a "
                    f"magnitude. Give the two bands of the colour, as in {name}=gaia_bp-gaia_rp."
                )
        return axes

    def _isochrones(self, axes: DiagramBands) -> list[Isochrone]:
        """Return the isochrones to try, in the three bands of `Diagram`, with extinction added."""
        key = (*axes.columns, *axes.model_bands)
        if key not in self._isochrones_by_axes:
            dimming, isochrones = self._extinction(axes), []
            for isochrone in self._chosen_isochrones(axes):
                magnitudes: Floats = isochrone.magnitudes + dimming
                if len(axes.color) == 1:  # as `Diagram.read` does with the stars
                    magnitudes = spread_color(*as_diagram(magnitudes).T)
                isochrones.append(replace(isochrone, magnitudes=magnitudes))
            self._isochrones_by_axes[key] = isochrones
        return self._isochrones_by_axes[key]

    def _chosen_isochrones(self, axes: DiagramBands) -> list[Isochrone]:
        """Return those of the given age and metallicity; the built-in grid has defaults."""

        def nearest(age: u.Quantity | None, metallicity: float | None) -> list[Isochrone]:
            return read_isochrones(axes.models, axes.model_bands, age, metallicity)

        if self.isochrone is not None:
            found = nearest(self.age, self.metallicity)
        elif self._needs_photometry and (self.age is None or self.age >= _YOUNGEST_IN_HALO):
            found = nearest(_OLD if self.age is None else self.age, self.metallicity)
            if self.metallicity is None:
                found = [each for each in found if each.metallicity < _METAL_POOR]
        else:
            found = nearest(self.age, _SOLAR if self.metallicity is None else self.metallicity)
            found = found[::_AGE_STRIDE]
        if len(found) > _MOST_ISOCHRONES:
            raise InputError(
                f"There are {len(found):,} isochrones, and at most {_MOST_ISOCHRONES} can be "
                "scanned. Choose among them with age (--age) or metallicity (--metallicity)."
            )
        return found

    def _extinction(self, axes: DiagramBands) -> Floats:
        """Return the extinction in the blue band, the red one and that of the magnitude."""
        given = self.reddening
        example = ",".join(f"{name}=0.1" for name in axes.columns)
        if given is None:
            return np.zeros(3)
        if isinstance(given, Mapping):
            if set(given) != set(axes.columns):
                raise InputError(
                    f"reddening must give the extinction in each of {', '.join(axes.columns)}, as "
                    f"in --reddening {example}."
                )
            values = np.array([_magnitudes(given[name]) for name in (*axes.color, axes.magnitude)])
            return values if len(values) == 3 else spread_color(*values[:, None])[0]

        color_excess, per_reddening = _magnitudes(given), []
        for band, standard in zip(axes.model_bands, axes.standard, strict=True):
            if standard is None:
                raise InputError(
                    f"The extinction law of the band {band!r} is not known. Give reddening as the "
                    f"extinction in each column, as in --reddening {example} (in Python, a "
                    "dictionary), or correct the magnitudes first."
                )
            per_reddening.append(PER_REDDENING[standard])
        return color_excess * np.array(per_reddening)

    # The stars

    def _photometric_columns(self, table: Table) -> tuple[str, ...]:
        """Return the columns of magnitudes and of their errors."""
        return tuple(band_columns(table, self._axes(table).columns))

    def _diagram(self, table: Table) -> Diagram:
        """Return the photometry of every row."""
        return Diagram.read(table, self._axes(table))

    def _colors(self, diagram: Diagram, rows: Ints, points: Floats) -> Colors:
        """Return the traits of some rows, for the moduli at which members could be among them."""
        diagram = diagram.of_rows(rows)
        if len(diagram.known) < 2:
            raise InputError(f"No stars have values in all of {', '.join(diagram.axes.columns)}.")
        sequences = [IsochroneDensity(each, diagram) for each in self._isochrones(diagram.axes)]

        moduli = self._moduli()
        is_seen = np.any([sequence.seen(moduli).any(axis=1) for sequence in sequences], axis=0)
        if not is_seen.any():
            bluest, brightest = np.nanmin(diagram.values, axis=0)
            reddest, faintest = np.nanmax(diagram.values, axis=0)
            raise InputError(
                f"At that distance no star of the isochrone has the table's colours ({bluest:.1f} "
                f"to {reddest:.1f}) and magnitudes ({brightest:.1f} to {faintest:.1f}). Check "
                "distance and bands."
            )
        return Colors(diagram, sequences, moduli[is_seen], points)

    def _placements(
        self, table: Table, colors: Colors, placements: list[Placement | None]
    ) -> tuple[dict[str, Floats], Sequences]:
        """Return `PLACEMENT_COLUMNS` and the isochrones to draw; a cluster may have none."""
        columns = {name: np.full(len(placements), np.nan) for name in PLACEMENT_COLUMNS}
        tracks: list[Floats] = [np.empty((0, 2)) for _ in placements]
        for k, placement in enumerate(placements):
            if placement is not None:
                sequence = colors.sequences[placement.isochrone]
                columns["distance_modulus"][k] = placement.modulus
                columns["age"][k] = 10 ** (sequence.isochrone.log_age - 9)
                columns["metallicity"][k] = sequence.isochrone.metallicity
                tracks[k] = sequence.track(placement.modulus)
        axes = colors.diagram.axes
        return columns, Sequences(axes.color, axes.magnitude, tracks)

    def _draw_photometry(
        self, table: Table, rows: Ints, n: int, modulus: float | None, rng: np.random.Generator
    ) -> Table:
        """Return the photometry of n simulated members, with the errors of rows that are as bright.

        Without a `modulus`, one is drawn from those that are searched.
        """
        colors = self._colors(self._diagram(table), rows, np.empty((0, 2)))
        diagram, sequence = colors.diagram, colors.sequences[rng.integers(len(colors.sequences))]
        true = sequence.draw(rng.choice(colors.moduli) if modulus is None else modulus, n, rng)

        # In each band, a member takes the error of the next fainter star of the table.
        donors = np.empty((n, 3), dtype=int)
        for band in range(3):
            by_magnitude = diagram.known[stable_order(diagram.bands[diagram.known, band])]
            place = np.searchsorted(diagram.bands[by_magnitude[:-1], band], true[:, band])
            donors[:, band] = by_magnitude[place]
        observed: Floats = rng.normal(true, diagram.errors[donors, range(3)])

        axes = diagram.axes
        names = [*axes.color, axes.magnitude]
        if len(axes.color) == 1:
            observed, donors = as_diagram(observed), donors[:, 1:]
        first = [names.index(name) for name in axes.columns]
        return simulated_bands(table, axes.columns, observed[:, first], rows[donors[:, first]])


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
