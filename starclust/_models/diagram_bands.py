"""Pair the columns of a catalogue with the bands of a set of models, to make one diagram.

A colour-magnitude diagram has three bands: the blue and the red of its colour, and that of its
magnitude, which may be one of the other two. A catalogue may give the colour itself instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._base import Floats, InputError
from starclust._catalog.measured import numbers
from starclust._catalog.photometry import known_bands
from starclust._models.bands import splits, standard_band
from starclust._models.isochrone_files import find_band, require_band

#: The diagrams that are recognised by the names of a catalogue's columns, the best first.
_USUAL_DIAGRAMS = (
    ("gaia_g", "gaia_bp", "gaia_rp"),
    ("gaia_g", "gaia_bp-gaia_rp"),
    ("gaia_bp", "gaia_rp"),
    ("gaia_g", "gaia_rp"),
    ("gaia_g", "gaia_g-gaia_rp"),
    ("johnson_v", "johnson_b-johnson_v"),
    ("johnson_b", "johnson_v"),
    ("2mass_j", "2mass_ks"),
    ("2mass_j", "2mass_j-2mass_ks"),
    ("2mass_j", "2mass_h"),
    ("2mass_h", "2mass_ks"),
)
#: A model's column is a colour if it spans less than this share of what the other column spans. In
#: the built-in grid, BP - RP spans under a third of G, and Ks over half of u.
_COLOR_SPAN = 0.4

_BAD_BANDS = (
    "bands (--bands) must pair two or three columns of the catalogue with as many of the "
    "isochrone, as in --bands g=sdss_g r=sdss_r, or a magnitude and a colour, as in --bands "
    "phot_g_mean_mag=gaia_g bp_rp=gaia_bp-gaia_rp."
)


@dataclass(frozen=True)
class DiagramBands:
    """The axes of a colour-magnitude diagram, in a catalogue and in the models.

    Attributes
    ----------
    color : tuple of str
        The catalogue's blue and red columns, or its one column of colours.
    magnitude : str
        The catalogue's column of magnitudes.
    models : Table
        The isochrones.
    model_bands : tuple of str
        Their columns for the blue band, the red band and the magnitude.
    standard : tuple
        The standard names of these three, or None for one that is not known.
    """

    color: tuple[str, ...]
    magnitude: str
    models: Table
    model_bands: tuple[str, ...]
    standard: tuple[str | None, ...]

    @property
    def columns(self) -> list[str]:
        """The catalogue's columns, each once."""
        return list(dict.fromkeys([*self.color, self.magnitude]))


def usual_bands(table: Table, models: Table) -> dict[str, str] | None:
    """Return the best diagram that both a catalogue and the models have, as a `bands` option."""
    known = known_bands(table)
    for diagram in _USUAL_DIAGRAMS:
        needed = [band for name in diagram for band in name.split("-")]
        if set(diagram) <= set(known) and all(find_band(models, band) for band in needed):
            return {known[name]: name for name in diagram}
    return None


def pair_bands(bands: Any, models: Table) -> DiagramBands:
    """Return the diagram that a `bands` option describes: a band or colour for each column."""
    is_valid = isinstance(bands, Mapping) and all(
        isinstance(name, str) for name in (*bands, *bands.values())
    )
    if not is_valid or len(bands) not in (2, 3):
        raise InputError(_BAD_BANDS)
    found = {column: _band_or_difference(models, name) for column, name in bands.items()}
    if len(set(found.values())) < len(found):
        raise InputError(_BAD_BANDS)

    colors = [column for column, names in found.items() if len(names) == 2]
    if not colors:
        spans = {column: _span(models, name) for column, (name,) in found.items()}
        colors = [c for c, span in spans.items() if span < _COLOR_SPAN * max(spans.values())]
    if not colors:
        return _of_magnitudes({column: name for column, (name,) in found.items()}, models)
    if len(colors) > 1 or len(found) > 2:
        raise InputError(_BAD_BANDS)

    (color,), (magnitude,) = colors, set(found) - set(colors)
    names = (*found[color], *found[magnitude])
    if len(names) == 2:
        return _of_color_column(color, magnitude, models, *names)
    return DiagramBands((color,), magnitude, models, names, tuple(map(standard_band, names)))


def _band_or_difference(models: Table, name: str) -> tuple[str, ...]:
    """Return the models' column of that name, or the two whose difference it names."""
    if band := find_band(models, name):
        return (band,)
    for halves in splits(name):
        blue, red = (find_band(models, half) for half in halves)
        if blue and red:
            return blue, red
    return (require_band(models, name),)


def _span(models: Table, name: str) -> float:
    """Return the range of a column, without the few remnants and dusty giants at its ends."""
    values = numbers(models[name], name)
    return float(np.ptp(np.nanpercentile(values, [5, 75]))) if np.isfinite(values).any() else 0.0


def _of_magnitudes(bands: dict[str, str], models: Table) -> DiagramBands:
    """Make the colour of the bluest and the reddest band; the magnitude is a third, or the blue."""
    # The faintest stars are cool, and so are brightest in the reddest band.
    magnitudes = np.column_stack([numbers(models[name], name) for name in bands.values()])
    magnitudes = magnitudes[np.isfinite(magnitudes).all(axis=1)]
    is_faint = magnitudes[:, 0] >= np.median(magnitudes[:, 0])
    order = np.argsort(-np.median(magnitudes[is_faint], axis=0), kind="stable")
    blue, *between, red = (list(bands)[k] for k in order)
    magnitude = between[0] if between else blue
    names = bands[blue], bands[red], bands[magnitude]
    return DiagramBands((blue, red), magnitude, models, names, tuple(map(standard_band, names)))


def _of_color_column(
    color: str, magnitude: str, models: Table, model_color: str, model_magnitude: str
) -> DiagramBands:
    """Give models that have a column of colours two bands whose difference that is."""
    blue, red, _ = spread_color(
        numbers(models[model_color], model_color), numbers(models[model_magnitude], model_magnitude)
    ).T
    names = f"blue band of {model_color}", f"red band of {model_color}", model_magnitude
    models = Table(models, copy=False)
    models[names[0]], models[names[1]] = blue, red
    halves = (tuple(map(standard_band, pair)) for pair in splits(model_color))
    standard = next((pair for pair in halves if all(pair)), (None, None))
    return DiagramBands(
        (color,), magnitude, models, names, (*standard, standard_band(model_magnitude))
    )


def spread_color(color: Floats, magnitude: Floats) -> Floats:
    """Return three bands, of shape (n, 3), that have a given colour and magnitude."""
    return np.column_stack([magnitude + color / 2, magnitude - color / 2, magnitude])


def as_diagram(bands: Floats) -> Floats:
    """Return the colour and the magnitude, (..., 2), for the three bands of a diagram, (..., 3)."""
    blue, red, magnitude = np.moveaxis(bands, -1, 0)
    return np.stack([blue - red, magnitude], axis=-1)
