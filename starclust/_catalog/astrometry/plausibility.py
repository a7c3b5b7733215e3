"""Check the sizes of proper motions and parallaxes against the units that they are taken to have.

The units in use differ by factors of 1,000 or more, and real fields by far less. The median star
moves at 2 to 15 mas/yr in the fields of Gaia, and at about 100 mas/yr in the nearest cluster. Its
tangential velocity, 4.74 km/s times motion over parallax, is some tens of km/s at any distance.
The limits below lie between these values and their thousandths, and were chosen by judgement.

So these checks find factors of a thousand. They cannot detect motions in units of 0.1 mas/yr, or a
missing cos(dec) below a declination of about 66 degrees. A unit that the file declares is kept even
if the values contradict it, with a warning.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np

from starclust._base import Floats, InputError
from starclust._catalog.astrometry.choosing import MAS_PER_YEAR, MOTION_OPTION, PARALLAX_OPTION
from starclust._catalog.resolver import Source
from starclust._vocabulary.names import words_of
from starclust._vocabulary.quantities import plain_name

#: The velocity in km/s of a star that moves by its parallax in a year.
_KM_PER_S = (u.au / u.yr).to(u.km / u.s)
#: In mas/yr: the median motion of a usual field, and the range outside which no field's lies.
_USUAL_MOTION, _SLOWEST_FIELD, _FASTEST_FIELD = 6.0, 0.1, 1500.0
#: In mas or mas/yr. Gaia DR3 measures its brightest stars to about this, and no survey does better.
_BEST_ERROR = 0.01
#: In km/s: the range outside which the median tangential velocity of no field lies.
_LOWEST_SPEED, _HIGHEST_SPEED = 0.7, 2500.0
#: In mas: the parallax of Proxima Centauri, which no star exceeds, rounded up.
_NEAREST_STAR = 770.0
#: Distances with a median below this are in kpc, as no cluster is nearer than 40 pc.
_FEWEST_PARSECS = 30.0
#: The most by which the spreads of a field's motions along two axes differ.
_MOST_ANISOTROPY = 2.5
#: Spreads that differ by more than this are in different units, even a degree from a pole.
_OTHER_UNIT = 200
#: Fewer values than this say too little about their unit.
_FEWEST_VALUES = 10
#: A median is taken of at most so many values, which give it to 0.4% of their spread.
_MOST_VALUES = 100_000

_DISTANCE = re.compile(r"dist|^r?(med|est|lo|hi)?(photo|p)?geo|^rest|^d(helio|sun)?$")
_MODULUS = re.compile(r"dist(ance)?mod|^(dm|mod|mu|modulus)\d*$")
_MOTION = re.compile(r"^(?!e_)(.*_)?(pm(?!em|ag)|mu_?(ra|de))")  # but not Pmemb or Pmag
_OTHER_AXIS = re.compile(r"lon|gal|phi|(pm|mu)l")
_ERROR = re.compile(r"err|sig|unc|ivar|snr")


class Settled(NamedTuple):
    """The unit in which a column is read, and a note for the user if that is a surprise."""

    unit: u.UnitBase
    note: str = ""


def in_mas_per_year(unit: u.UnitBase) -> float:
    """Return the size of a unit of proper motion. A second of time is 15 seconds of arc."""
    if unit.is_equivalent(u.s / u.yr):
        return 15_000 * float(unit.to(u.s / u.yr))
    return float(unit.to(MAS_PER_YEAR))


def cosine_note(sources: list[Source], motions: Floats, declinations: Floats) -> str:
    """Point out motions in right ascension that seem to lack the factor cos(dec).

    Without it, they are spread 1 / cos(dec) times too widely. A real field's motions are up to
    twice as spread along one axis as along the other, so this shows only near the poles.
    """
    east, north = sources
    spreads = [_median(np.abs(own - _median(own))) for own in motions.T]
    stretch = 1 / _median(np.cos(np.radians(declinations)))
    if east.given_unit or east.lacks_cosine or not spreads[1] > 0:
        return ""
    ratio = spreads[0] / spreads[1]
    if not (ratio > _MOST_ANISOTROPY and stretch / 2 < ratio < 2 * stretch and stretch > 2):
        return ""
    unit = str(east.unit or MAS_PER_YEAR).replace(" ", "")
    return (
        f"{east.column} is spread {ratio:.1f} times as widely as {north.column}, as if it lacked "
        f"the factor cos(dec). If so, write this in {MOTION_OPTION}: "
        f"'{east.column}[{unit} no cos]' {north.column}."
    )


def frame_note(sources: list[Source]) -> str:
    """Point out motions that are read as equatorial, though their names suggest other axes."""
    east, north = sources
    if east.has_usual_name or not _OTHER_AXIS.search(plain_name(east.column)):
        return ""
    return (
        f"{east.column} and {north.column} are taken as motions in RA and Dec. If they are "
        "Galactic, rename them to pml and pmb, and they will be converted."
    )


def motion_units(sources: list[Source], values: Floats, errors: Floats) -> list[Settled]:
    """Settle the units of the two components of a proper motion.

    Parameters
    ----------
    sources
        The two columns.
    values, errors
        As they stand in the table, each of shape (n_rows, 2), with NaN for what is missing.
    """
    for source, in_time in zip(sources, ([u.s / u.yr], []), strict=True):
        _refuse_other_quantity(source, MOTION_OPTION)
        _require_kind(source, [MAS_PER_YEAR, u.mas, *in_time], MOTION_OPTION)

    # A unit that one component states holds for the other too. But if the motion in RA is in
    # seconds of time a year, that in Dec is in arcsec/yr.
    east_unit, north_unit = (source.unit for source in sources)
    is_in_time = east_unit is not None and east_unit.is_equivalent(u.s / u.yr)
    stated = [east_unit or north_unit, north_unit or (u.arcsec / u.yr if is_in_time else east_unit)]
    # A name such as pmra_mas means mas/yr.
    units = [unit / u.yr if unit and unit.is_equivalent(u.mas) else unit for unit in stated]
    units = [unit or MAS_PER_YEAR for unit in units]
    scales = np.array([in_mas_per_year(unit) for unit in units])
    motion, error = _median(np.hypot(*(values * scales).T)), _median(errors * scales)
    as_stated = [Settled(unit) for unit in units]
    if any(source.given_unit for source in sources) or not motion > 0:
        return as_stated

    # The two components should be about equally spread.
    sizes = np.array([_median(np.abs(own - _median(own))) for own in (values * scales).T])
    if sizes.max() > _OTHER_UNIT * sizes.min() > 0:
        narrow, wide = (sources[k].column for k in np.argsort(sizes))
        note = (
            f"{wide} is spread {sizes.max() / sizes.min():,.0f} times as widely as {narrow}, as if "
            f"their units differed. If so, add the unit to each name in {MOTION_OPTION}, as in "
            f"'{narrow}[arcsec/yr]' '{wide}[mas/yr]', with the motion in RA first."
        )
        return [Settled(units[0], note), as_stated[1]]

    # The typical motion should be that of a field of stars. A small one with impossibly small
    # errors is in arcsec/yr too.
    is_too_slow = motion < _SLOWEST_FIELD or (motion < 1 and error < _BEST_ERROR / 5)
    if not is_too_slow and motion < _FASTEST_FIELD:
        return as_stated
    others = [unit / u.yr for unit in (u.uas, u.arcsec, u.deg, u.rad)]
    likely = _nearest(others, [motion * unit.to(MAS_PER_YEAR) for unit in others], _USUAL_MOTION)
    east, north = (source.column for source in sources)
    found = f"The typical proper motion in {east} and {north} is {motion:.2g}"

    def remedy(unit: u.UnitBase) -> str:
        text = str(unit).replace(" ", "")
        return f"give the unit in {MOTION_OPTION}: '{east}[{text}]' '{north}[{text}]'."

    # Motions relative to a distant cluster are small too, but have errors to match.
    if stated[0] is not None or (is_too_slow and error >= _BEST_ERROR):
        note = f"{found} mas/yr, which no field of stars shows. If it is in {likely}, "
        return [Settled(units[0], note + remedy(likely)), as_stated[1]]
    note = f"{found}, which no field of stars shows in mas/yr, so they are read in {likely}. "
    return [Settled(likely, f"{note}If that is wrong, {remedy(MAS_PER_YEAR)}"), Settled(likely)]


def parallax_unit(
    source: Source, values: Floats, errors: Floats, motions: Floats | None
) -> Settled:
    """Settle the unit of the column of parallaxes, which may turn out to hold distances.

    Parameters
    ----------
    source
        The column.
    values, errors
        As they stand in the table, of shape (n_rows,).
    motions
        The total proper motion of each row in mas/yr, if there is one.
    """
    _refuse_other_quantity(source, PARALLAX_OPTION)
    _require_kind(source, [u.mas, u.pc, u.mag], PARALLAX_OPTION)
    name, plain, typical = source.column, plain_name(source.column), _median(np.abs(values))
    by_size = _parallax_unit_by_size(values, errors, motions)

    # A stated unit is kept.
    if source.unit == u.mas and by_size != u.mas and not source.given_unit:
        finding = f"The column {name} is said to be in mas, but is typically {typical:.4g}"
        remedy = f"say so in {PARALLAX_OPTION}: '{name}[{by_size}]'"
        return Settled(u.mas, f"{finding}. If it is in {by_size}, {remedy}.")
    if source.unit is not None:
        return Settled(source.unit)

    # Otherwise go by a name such as "DM" or "r_med_geo", or else by the size of the values.
    if not source.has_usual_name and _MODULUS.search(plain):
        unit = u.mag
    elif not source.has_usual_name and _DISTANCE.search(plain):
        unit = u.kpc if typical < _FEWEST_PARSECS else u.pc
    elif (unit := by_size) == u.mas:
        return Settled(unit, "" if motions is None else _doubt(source, values, errors, motions))
    if unit.is_equivalent(u.mas):
        finding = f"is typically {typical:.2g}, which fits no field in mas, so it is read in {unit}"
    else:
        what = "distance moduli" if unit == u.mag else f"distances in {unit}"
        finding = f"seems to hold {what}, typically {typical:.4g}; they are turned into parallaxes"
    remedy = f"If that is wrong, give the unit in {PARALLAX_OPTION}: '{name}[mas]'"
    return Settled(unit, f"The column {name} {finding}. {remedy}.")


def _doubt(source: Source, values: Floats, errors: Floats, motions: Floats) -> str:
    """Point out parallaxes in mas that do not go with the motions, though no other unit is sure."""
    name, both = source.column, np.isfinite(values + motions)
    if both.sum() < _FEWEST_VALUES or not (typical := _median(values)) > 0:
        return ""
    speed = _KM_PER_S * _median(motions) / typical
    if speed > _HIGHEST_SPEED and typical > _median(errors):  # and so is not mere noise
        return (
            f"By their motions and {name}, the stars would typically move at {speed:,.0f} km/s. "
            f"Check both, and add the true unit to a name in {MOTION_OPTION} or {PARALLAX_OPTION}, "
            "as in 'pmra[0.01 mas/yr]'."
        )
    # Near stars move faster across the sky. By chance, a rank correlation is 0 +- 1 / sqrt(n).
    if not source.has_usual_name and values[both].min() > 0:
        ranks = [np.argsort(np.argsort(each[both])) for each in (values, motions)]
        if np.corrcoef(ranks).min() < -3 / np.sqrt(both.sum()):
            return (
                f"The larger {name} is, the slower the stars move, as if it were a distance. If it "
                f"is, give its unit in {PARALLAX_OPTION}: '{name}[kpc]'."
            )
    return ""


def like_motions(colnames: Sequence[str]) -> list[str]:
    """List the columns that the user might name as proper motions, though none is recognised."""
    similar = [name for name in colnames if _MOTION.search("_".join(words_of(name)))]
    return [name for name in similar if not _ERROR.search(plain_name(name))]


def like_parallaxes(colnames: Sequence[str]) -> list[str]:
    """List the columns that the user might name as the parallax, though none is recognised."""
    plain = {name: plain_name(name) for name in colnames}
    similar = [n for n in colnames if re.match("par|plx", plain[n]) or _DISTANCE.search(plain[n])]
    return [name for name in similar if not _ERROR.search(plain[name])]


def _parallax_unit_by_size(values: Floats, errors: Floats, motions: Floats | None) -> u.UnitBase:
    """Return mas, unless the stars would then be impossibly near, slow or fast."""
    known = values[np.isfinite(values)]
    if not _median(np.abs(known)) > 0:
        return u.mas
    is_too_near = np.mean(known > _NEAREST_STAR) > 0.05
    # Large values are distances in pc; but if some are negative, they are parallaxes in uas.
    large_unit = u.pc if known.min() > 0 else u.uas
    if motions is None:
        return large_unit if is_too_near else u.mas
    speed = _KM_PER_S * _median(motions) / _median(np.abs(values))
    # A cluster that happens to stand still on the sky is slow too, but not this near as well.
    if is_too_near or (speed < _LOWEST_SPEED and np.median(known) > _FEWEST_PARSECS):
        return large_unit
    # Distant stars seem fast by the noise in their parallaxes, but then have errors to match.
    is_too_fast = speed > _HIGHEST_SPEED and not _median(errors) >= _BEST_ERROR
    return u.arcsec if is_too_fast else u.mas


def _refuse_other_quantity(source: Source, option: str) -> None:
    """Refuse a column such as ``parallax_error`` or ``ra``, unless the user adds a unit to it."""
    if source.given_unit or source.has_usual_name:
        return
    name, stems = plain_name(source.column), source.quantity.stems
    if any(stem in name and (_ERROR.search(name) or name == f"e{stem}") for stem in stems):
        what = "errors"
    elif name in ("ra", "dec", "raicrs", "deicrs", "raj2000", "dej2000"):
        what = "positions"
    elif name.endswith("mag"):
        what = "magnitudes"
    else:
        return
    unit = str(source.quantity.unit).replace(" ", "")
    raise InputError(
        f"The column {source.column}, named in {option}, seems to hold {what}. Name another, or if "
        f"this is the one, add its unit: '{source.column}[{unit}]'."
    )


def _require_kind(source: Source, kinds: list[u.UnitBase], option: str) -> None:
    if source.unit is not None and not source.unit.is_equivalent(tuple(kinds)):
        usual = str(kinds[0]).replace(" ", "")
        raise InputError(
            f"The column {source.column!r} is in {source.unit}, which does not convert to "
            f"{kinds[0]}. Name the right column in {option}, or give the true unit there: "
            f"'{source.column}[{usual}]'."
        )


def _median(values: Floats) -> float:
    """Return the median of the values that are known, or NaN if there are too few."""
    known = values[np.isfinite(values)]
    if len(known) < _FEWEST_VALUES:
        return np.nan
    return float(np.median(known[:: len(known) // _MOST_VALUES + 1]))


def _nearest(units: list[u.UnitBase], sizes: list[float], usual: float) -> u.UnitBase:
    """Return the unit whose size is nearest to the usual one, by their ratio."""
    return units[int(np.argmin(np.abs(np.log(np.array(sizes) / usual))))]
