"""The few figures that describe each cluster, for the table of ``explore`` and for the report.

A search and an inspection measure some things in several ways. This chooses one of each, so that
the terminal and the page agree, and says in words what it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from starclust._base import Bools, Floats
from starclust._finders.extents import MEMBERSHIP, split_by
from starclust._results import Findings
from starclust._results.summary import one_line
from starclust._results.table import position_axes, positions_in, values_of
from starclust.analysis._measurements import FLAGS

#: What the flags of a search mean; `FLAGS` has those of an inspection.
SEARCH_FLAGS = {
    "edge": "it reaches the edge of the field, so only a part of it may have been measured",
    "poor_background": "little field surrounds it, so its background and its count are uncertain",
    "repeats": "some of its rows lie at one position, and count as one star",
    "spike": "its stars lie on thin straight lines, so it may be a diffraction spike or a trail",
    "plateau": "it is a flat rectangle, so it may be a deeper tile of a mosaic",
    "no_common_motion": "its stars do not move together, so it may be a gap in the dust",
    "no_sequence": "its stars fit the colours of the field better than the isochrone",
    "little_field": "the table holds almost no field stars to compare it with",
    "large": "it is wider than the margin of its tile, so the survey may have seen only a part",
}
#: A parallax gives a distance if it is this many times its error: 1 / parallax is then a fair
#: estimate (Bailer-Jones 2015). The error includes Gaia's systematic one over a small field, in mas
#: (Lindegren et al. 2021).
_PARALLAX_OVER_ERROR, _SYSTEMATIC_PARALLAX = 5, 0.015


#: A figure from an isochrone fit that has the flag no_single_isochrone ends in this mark, and has
#: this remark in place of its interval.
DOUBT_MARK, DOUBT = "?", "not reliable, as the stars follow no single isochrone"


class Entry(NamedTuple):
    """A column of the digest, with one item in each list for each inspected cluster.

    `values` are to sort by and `texts` to show; they are None and "" for what was not measured.
    `remarks` say what each figure is, or how well it is known.
    """

    key: str
    heading: str
    unit: str
    values: list[Any]
    texts: list[str]
    remarks: list[str]


def digest_of(findings: Findings, inspected: QTable) -> list[Entry]:
    """Return the columns that hold anything, for the clusters in the table of an inspection."""
    found = found_rows(findings, inspected)
    names = found["name"].tolist() if "name" in found.colnames else []
    flags = [", ".join(each) for each in flags_of(found, inspected)]
    sigma = values_of(found, "significance")
    entries = [
        _numbers("id", "id", "", found["id"], "{:.0f}".format),
        _words("name", [one_line(name) for name in names]),
        *_position(findings, found),
        *_members_and_radius(findings, found),
        _distance(found, inspected),
        _age(inspected),
        _numbers(
            "significance", "significance", "sigma", sigma, "{:.1f}".format, "above the field"
        ),
    ]
    return [*(entry for entry in entries if any(entry.texts)), _words("flags", flags)]


def footnote(entries: list[Entry], n_rows: int) -> str:
    """Return the line that explains `DOUBT_MARK`, if the first rows of a digest have one."""
    has_doubt = any(DOUBT in entry.remarks[:n_rows] for entry in entries)
    return f"A value with {DOUBT_MARK} is {DOUBT}." if has_doubt else ""


def found_rows(findings: Findings, inspected: QTable) -> QTable:
    """Return the search's row for each inspected cluster; both tables are in the same order."""
    return findings.clusters[np.isin(findings.clusters["id"], inspected["id"])]


def flags_of(found: QTable, inspected: QTable) -> list[list[str]]:
    """Return each cluster's flags from the search, and then those from the inspection."""
    both = zip(found["flags"].tolist(), inspected["flags"].tolist(), strict=True)
    return [[flag for text in pair for flag in (text or "").split(",") if flag] for pair in both]


def explained(flag: str) -> str:
    """Return a clause that says what a flag means."""
    return (SEARCH_FLAGS | FLAGS).get(flag, "see the manual")


def rounded(value: float, digits: int = 3) -> str:
    """Return a number to some significant digits, without an exponent: "1230", "0.0457"."""
    return np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")


def _numbers(
    key: str,
    heading: str,
    unit: str,
    column: Any,
    form: Callable[[float], str],
    remarks: str | list[str] = "",
) -> Entry:
    values = [value if np.isfinite(value) else None for value in np.asarray(column, float).tolist()]
    remarks = [remarks] * len(values) if isinstance(remarks, str) else remarks
    texts = [
        "" if value is None else form(value) + (DOUBT_MARK if remark == DOUBT else "")
        for value, remark in zip(values, remarks, strict=True)
    ]
    return Entry(key, heading, unit, values, texts, remarks)


def _words(key: str, texts: list[str]) -> Entry:
    return Entry(key, key, "", texts, texts, [""] * len(texts))


def _position(findings: Findings, found: QTable) -> list[Entry]:
    frame = findings.frame
    unit, form = ("deg", "{:.4f}") if frame.on_sky else (str(frame.unit), "{:.6g}")
    axes = zip(position_axes(frame), positions_in(found, frame).T, strict=True)
    return [_numbers(name, name, unit, values, form.format) for name, values in axes]


def _members_and_radius(findings: Findings, found: QTable) -> list[Entry]:
    """Return the search's count of members, and the radius that holds half of that count.

    The inspection's ``n_members`` and ``r_half`` are often larger. They describe the whole King
    profile, including the part beyond the boundary or the field.
    """
    if findings.names_members:
        members, meaning = found["n_stars"], f"stars with a probability of at least {MEMBERSHIP}"
    else:
        members, meaning = found["n_excess"], "stars in the boundary, less those of the field"
    radii, unit = _half_radii(findings, found), str(findings.frame.unit)
    return [
        _numbers("members", "members", "", members, "{:.0f}".format, meaning),
        _numbers("radius", "radius", unit, radii, rounded, "holds half of the members"),
    ]


def _half_radii(findings: Findings, found: QTable) -> Floats:
    """Return the radius of each cluster that holds half of its members.

    Where the method only outlines an area, the field stars in it are taken to be spread evenly:
    N_members(r) = N(r) - n_background min(1, r^2 / r_eq^2).
    """
    if findings.names_members:
        return values_of(found, "r_half")
    centers = findings.frame.project(positions_in(found, findings.frame))
    rows_by_id = split_by(findings.labels, int(np.max(found["id"], initial=0)) + 1)
    half_radii = np.full(len(found), np.nan)
    for k, (row, r_eq) in enumerate(zip(found, values_of(found, "r_eq"), strict=True)):
        radii = np.sort(np.hypot(*(findings.positions[rows_by_id[row["id"]]] - centers[k]).T))
        n_field = row["n_background"] * np.minimum(radii / r_eq, 1) ** 2
        has_half = np.arange(1, len(radii) + 1) - n_field >= row["n_excess"] / 2
        if row["n_excess"] > 0 and has_half.any():
            half_radii[k] = radii[has_half.argmax()]
    return half_radii


def _distance(found: QTable, inspected: QTable) -> Entry:
    """Return the best distance that each cluster has.

    In order, that is the distance of a good isochrone fit; 1 / parallax, with no zero point; that
    of a doubtful fit; and that of the search.
    """
    parallax = values_of(inspected, "parallax")
    error = np.hypot(values_of(inspected, "parallax_error"), _SYSTEMATIC_PARALLAX)
    # The mean parallax of stars that move like the field is the field's.
    is_usable = (parallax > _PARALLAX_OVER_ERROR * error) & ~_has(inspected, "moves_like_field")
    parallax[~is_usable] = np.nan
    fitted = values_of(inspected, "distance")
    fitted[_has(inspected, "no_single_isochrone") & is_usable] = np.nan
    sources = [
        (fitted, _intervals(inspected, "distance", lambda value: value, 3)),
        (1000 / parallax, ["from the parallax alone"] * len(found)),
        (10 ** (values_of(found, "distance_modulus") / 5 + 1), ["from the search"] * len(found)),
    ]
    distances, remarks = np.full(len(found), np.nan), [""] * len(found)
    for values, texts in reversed(sources):  # the better overwrites the worse
        for k in np.flatnonzero(np.isfinite(values)):
            distances[k], remarks[k] = values[k], texts[k]
    return _numbers("distance", "distance", str(u.pc), distances, rounded, remarks)


def _has(table: QTable, flag: str) -> Bools:
    return np.array([flag in (text or "").split(",") for text in table["flags"].tolist()], bool)


def _age(inspected: QTable) -> Entry:
    def in_myr(log_age: Floats) -> Floats:
        return 10 ** (log_age - 6)

    ages = in_myr(values_of(inspected, "log_age"))
    remarks = _intervals(inspected, "log_age", in_myr, 2)
    return _numbers("age", "age", "Myr", ages, lambda age: rounded(age, 2), remarks)


def _intervals(
    inspected: QTable, name: str, convert: Callable[[Floats], Floats], digits: int
) -> list[str]:
    """Return for each cluster the 68% interval of a fitted column as text, or else `DOUBT`."""
    is_doubtful = _has(inspected, "no_single_isochrone")
    lows, highs = (convert(values_of(inspected, name + end)) for end in ("_low", "_high"))
    return [
        DOUBT if doubtful else f"{rounded(low, digits)} to {rounded(high, digits)} (68%)"
        for low, high, doubtful in zip(lows, highs, is_doubtful, strict=True)
    ]
