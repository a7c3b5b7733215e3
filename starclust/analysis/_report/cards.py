"""What the report says in words: of each cluster, whether it is real and what it is."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import QTable, Row

from starclust._results import Findings
from starclust._results.summary import remarks
from starclust._results.table import position_axes
from starclust.analysis._kinematics import SIGNIFICANT
from starclust.analysis._report.digest import (
    DOUBT_MARK,
    Entry,
    explained,
    flags_of,
    found_rows,
    rounded,
)

#: The entries of the digest that lead a card, in this order.
_LEADING = ("distance", "age", "members", "radius", "significance")
#: Columns of the inspection for the foot of the page: what each is, and its significant digits.
_DETAILS = {
    "pmra": ("Proper motion in RA", 4),
    "pmdec": ("Proper motion in Dec", 4),
    "parallax": ("Parallax", 4),
    "radial_velocity": ("Radial velocity", 3),
    "a_v": ("Extinction in V", 2),
    "mass": ("Mass, with stars too faint to see", 2),
    "n_members": ("Stars in the whole King profile, seen or not", 3),
    "r_half": ("Half-member radius of the King profile", 3),
    "r_core": ("King core radius", 3),
    "ellipticity": ("Ellipticity", 2),
    "q": ("Structure parameter Q", 2),
}
#: Those of them that come from the fit of isochrones.
_FROM_ISOCHRONES = ("a_v", "mass")
#: The simulations that calibrate false alarms cannot vouch for a smaller probability than this.
_SMALLEST_CHANCE = 0.001


def cluster_cards(findings: Findings, inspected: QTable, entries: list[Entry]) -> list[Any]:
    """Return each cluster's leading figures, the notes on its reality, and its other figures."""
    by_key, found = {entry.key: entry for entry in entries}, found_rows(findings, inspected)
    cards = []
    for k, flags in enumerate(flags_of(found, inspected)):
        leading = (by_key[key] for key in _LEADING if key in by_key)
        notes = [{"text": text} for text in _evidence(findings, found[k], inspected[k])]
        notes += [{"flag": flag.replace("_", " "), "text": f"{explained(flag)}."} for flag in flags]
        axes = [by_key[name] for name in position_axes(findings.frame)]
        position = ", ".join(f"{axis.texts[k]} {axis.unit}".strip() for axis in axes)
        centre = "Centre (RA, Dec)" if findings.frame.on_sky else "Centre (x, y)"
        cards.append(
            {
                "facts": [_fact(entry, k) for entry in leading],
                "notes": notes,
                "details": [(centre, position), *_details(inspected[k])],
            }
        )
    return cards


def field_card(findings: Findings) -> dict[str, Any]:
    """Return the card of the whole field, which says what was read and searched."""
    lines = remarks(findings)
    if not len(findings.clusters):
        lines.insert(
            0, "No cluster was found. 'starclust completeness' tells what could be missed."
        )
    return {"facts": [], "notes": [{"text": line} for line in lines], "details": []}


def _fact(entry: Entry, k: int) -> dict[str, str]:
    if not entry.texts[k]:
        return {"heading": entry.heading, "text": "\N{EN DASH}", "remark": "not measured"}
    text, remark = entry.texts[k], entry.remarks[k]
    return {"heading": entry.heading, "text": text, "unit": entry.unit, "remark": remark}


def _evidence(findings: Findings, found: Row, inspected: Row) -> Iterator[str]:
    """Yield a sentence on each test of a cluster's reality; one that fails is a flag instead."""
    if np.isfinite(false_alarm := _value(found, "false_alarm")):
        yield (
            "The chance that a field without clusters shows anything as strong is "
            f"{_percent(false_alarm)}."
        )
    # Stars that were chosen for moving together would pass the test of motion in any case.
    p_value = _value(inspected, "astrometric_p_value")
    if not findings.names_members and p_value < SIGNIFICANT:
        yield f"Its stars share a motion or distance, unlike the field (p = {p_value:.1g})."
    is_tested = np.isfinite(_value(inspected, "isochrone_score"))
    if is_tested and "no_single_isochrone" not in inspected["flags"]:
        yield "Its stars follow one isochrone, as those of a cluster should."


def _percent(chance: float) -> str:
    if chance < _SMALLEST_CHANCE:
        return f"below {_SMALLEST_CHANCE:.1%}"
    return f"{rounded(100 * chance, 1)}%"


def _details(row: Row) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each further figure, with its error or its 68% interval."""
    for name, (heading, digits) in _DETAILS.items():
        if not np.isfinite(value := _value(row, name)):
            continue
        text = rounded(value, digits)
        error, low, high = (_value(row, name + end) for end in ("_error", "_low", "_high"))
        remark = ""
        if name in _FROM_ISOCHRONES and "no_single_isochrone" in row["flags"]:
            text, remark = text + DOUBT_MARK, " (not reliable)"
        elif np.isfinite(error):
            text += f" \N{PLUS-MINUS SIGN} {rounded(error, 1)}"
        elif np.isfinite([low, high]).all():
            text += f" ({rounded(low, digits)} to {rounded(high, digits)})"
        unit = str(row.table[name].unit or "").replace(" ", "").replace("solMass", "solar masses")
        yield heading, f"{text} {unit}".strip() + remark


def _value(row: Row, name: str) -> float:
    """Return a cell as a plain number, or NaN if the table has no such column."""
    return float(np.asarray(row[name])) if name in row.colnames else np.nan
