"""Check whether the values in some columns can be the positions of stars."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import ICRS, angular_separation
from astropy.table import Table

from starclust._base import Floats, InputError
from starclust._catalog.positions import converting
from starclust._catalog.positions.placeholders import placeholders
from starclust._vocabulary import frames
from starclust._vocabulary.axes import OPTION, SAMPLE_ROWS, Choice
from starclust._vocabulary.units import UnitLike, option_units
from starclust._vocabulary.values import unmask

# All these limits were chosen by judgement.
# Two pairs of columns describe the same stars if they typically agree this well. It allows for
# proper motion between epochs and for positions rounded to a second of time.
SAME_POSITION = 15 * u.arcsec
# One pair can stand in for another if they agree as well as two measurements do.
SAME_MEASUREMENT = 1 * u.arcsec
# Columns in which the typical value is shared by this many rows describe a field, not a star.
MANY_SHARING = 20
# From Sirius to the deepest images.
MAGNITUDES = (-2, 35)
# Magnitudes in two bands correlate far better than this, and the axes of a field seldom do.
CORRELATED = 0.6
# A handful of stars may have been typed in at 1, 2, 3.
FEWEST_COUNTED = 20

_BAND = re.compile(r"[UVRIJHKM]")


def is_running_number(values: Floats) -> bool:
    """Tell whole numbers that rise from row to row, mostly by 1, as an index does after a cut."""
    first = values[:SAMPLE_ROWS]
    if len(first) < FEWEST_COUNTED or np.any(first != np.round(first)):
        return False
    steps = np.diff(first)
    return bool(np.all(steps > 0) and np.mean(steps == 1) > 0.5)


@dataclass(frozen=True)
class Candidate:
    """Some columns in a sample of the rows.

    The lower the `rank`, the better their names. `unit` is the one that the user gave.
    """

    sample: Table
    choice: Choice
    rank: int = 0
    unit: UnitLike = None

    @property
    def label(self) -> str:
        """The names, for a message."""
        return ", ".join(self.choice.names)

    @cached_property
    def positions(self) -> Floats:
        """ICRS degrees or x, y, with NaN for what is no position."""
        return self.read()

    def read(self, lon_unit: u.UnitBase | None = None) -> Floats:
        """Return the positions, perhaps with the longitude in another unit."""
        table, (names, system) = self.sample, self.choice
        try:
            if system == "skycoord":
                table, names = frames.coordinate_table(table[names[0]]), ("ra", "dec")
            lon, lat = converting.read_coordinates(table, names, quiet=True)[:2]
            x, y = lon.values, lat.values
            if system != "plane":
                given = option_units(None if system == "skycoord" else self.unit, 3, on_sky=True)
                lon = lon._replace(unit=lon_unit or given[0] or lon.unit)
                lat = lat._replace(unit=given[1] or lat.unit)
                x, y = converting.in_degrees(lon, lat, system == "equatorial")
            usable = np.isfinite(x + y) & ~placeholders(x, y, system != "plane")
            if system == "plane":
                return np.where(usable, [x, y], np.nan).T
            usable &= converting.on_sphere(x, y)
            frame = ICRS() if system == "skycoord" else frames.frame_of(table, names[0], system)[0]
            x, y = np.where(usable, [x, y], np.nan)
            return frames.to_icrs(x, y, frame)
        except InputError:
            return np.full((len(table), 2), np.nan)

    @property
    def is_in_known_unit(self) -> bool:
        """Whether the longitude surely has the unit it is read in; a bare RA may be in hours."""
        if self.choice.system in ("skycoord", "galactic", "ecliptic"):
            return True
        if not self.n_usable:
            return False
        lon = converting.read_coordinates(self.sample, self.choice.names, quiet=True)[0]
        return lon.unit is not None or lon.sexagesimal

    @cached_property
    def n_usable(self) -> int:
        """The number of rows with a position."""
        return int(np.isfinite(self.positions[:, 0]).sum())

    @cached_property
    def flaw(self) -> str:
        """Why these cannot be the positions of the stars, if there is a reason."""
        usable = self.positions[np.isfinite(self.positions[:, 0])]
        if not len(usable):
            return "hold no positions" if len(self.sample) else ""
        distinct = len(np.unique(usable, axis=0))
        if distinct * MANY_SHARING <= len(usable) or distinct == 1 < len(usable):
            return "are the same for many rows"
        if (bands := self.as_magnitudes) is not None:
            is_correlated = bands.std(axis=1).all() and np.min(np.corrcoef(bands)) > CORRELATED
            # L and B in capitals, beside V or K.
            has_bands = self.label.isupper() and any(map(_BAND.fullmatch, self.sample.colnames))
            if has_bands or (is_correlated and bands.shape[1] >= MANY_SHARING):
                return "look like magnitudes"
        return ""

    @cached_property
    def as_magnitudes(self) -> Floats | None:
        """The values, of shape (2, n), of columns called just L and B that could be magnitudes."""
        if self.label.lower() != "l, b":
            return None
        columns = [self.sample[name] for name in self.choice.names]
        if any(c.dtype.kind != "f" or c.ndim > 1 or c.unit is not None for c in columns):
            return None
        values = np.array(
            [np.where(missing, np.nan, data) for data, missing in map(unmask, columns)]
        )
        values = values[:, np.isfinite(values).all(axis=0)]
        inside = np.all((values > MAGNITUDES[0]) & (values < MAGNITUDES[1]), axis=0)
        absent = np.any(np.isin(np.abs(values).round(), (99, 100, 999, 9999)), axis=0)
        return values[:, inside] if inside.any() and np.all(inside | absent) else None

    def agrees(self, other: Floats, limit: u.Quantity = SAME_POSITION) -> bool:
        """Tell whether other positions for the same rows are typically the same as these."""
        a, b = self.positions, other
        if self.choice.system == "plane":  # two ways of centroiding differ by less than a pixel
            apart, most = np.hypot(*(a - b).T), min(1.0, 0.01 * np.ptp(np.nan_to_num(a)))
        else:
            apart = angular_separation(*np.radians(a.T), *np.radians(b.T))
            most = limit.to_value(u.rad)
        apart = apart[np.isfinite(apart)]
        return bool(len(apart) and np.median(apart) <= most)


class Verdict(NamedTuple):
    """The columns to use, every candidate, the equally good ones, and a note for the user."""

    chosen: Candidate
    others: Sequence[Candidate] = ()
    rivals: Sequence[Choice] = ()
    note: str = ""

    @property
    def choice(self) -> Choice:
        """The columns to use."""
        return self.chosen.choice

    def longitude_unit(self) -> u.UnitBase | None:
        """Return degrees or hours, if other sky positions in the table show which is meant."""
        for other in self.others:
            if other.choice.system == "plane" or {*other.choice.names} & {*self.choice.names}:
                continue
            if other.agrees(self.chosen.read(u.hourangle)):
                return u.hourangle
            # Two right ascensions without a unit may well be in hours alike.
            if other.is_in_known_unit and other.agrees(self.chosen.positions):
                return u.deg
        return None


def weigh(candidates: Sequence[Candidate]) -> Verdict:
    """Take the best-named columns whose values are plausible. `candidates` come best first."""
    first = candidates[0]
    best = next((c for c in candidates if len(candidates) > 1 and not c.flaw), first)
    peers = [c for c in candidates if c.rank == best.rank and c is not best]
    rivals = [c.choice for c in peers]
    remedy = f"To choose, set {OPTION}."

    # The best-named columns may have values that cannot be positions.
    if best is not first:
        note = f"Columns {first.label} {first.flaw}, so {best.label} are used. {remedy}"
        return Verdict(best, candidates, rivals, note)

    # They may have gaps that another measurement of the same stars does not.
    alike = [c for c in candidates if c.choice.system == best.choice.system and c is not best]
    if alike and best.n_usable < len(best.sample):
        fuller = [c for c in alike if c.n_usable > best.n_usable and not c.flaw]
        if fuller := [c for c in fuller if c.agrees(best.positions, SAME_MEASUREMENT)]:
            best = max(fuller, key=lambda c: c.n_usable)
            note = (
                f"Columns {first.label} have blanks or placeholders, so {best.label} are used, "
                f"which agree with them and have fewer. {remedy}"
            )
            return Verdict(best, candidates, [first.choice], note)

    # L and B may be magnitudes, and then any x and y are equally good.
    if best.as_magnitudes is not None:
        if best.flaw:
            note = f"Columns {best.label} {best.flaw}, but are taken as Galactic coordinates."
            return Verdict(best, candidates, rivals, f"{note} {remedy}")
        peers += [c for c in candidates if c.choice.system == "plane"][:1]

    # Columns with equally good names may hold other positions.
    for peer in peers:
        if peer.n_usable and not peer.flaw and not best.agrees(peer.positions):
            note = (
                f"Both {best.label} and {peer.label} could be the positions, and they differ. "
                f"The first are used; choose with {OPTION}."
            )
            return Verdict(best, candidates, rivals, note)
    return Verdict(best, candidates, rivals)
