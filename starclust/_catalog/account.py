"""The account of what a search read: columns, units, rows set aside, and what was missing.

It is kept as ``meta["input"]`` of the cluster table, in plain types, and printed with the result.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from starclust._base import Bools, quietly
from starclust._catalog.astrometry import Astrometry, find_astrometry, read_astrometry
from starclust._catalog.astrometry.choosing import PARALLAX, why_unread
from starclust._catalog.astrometry.plausibility import like_parallaxes
from starclust._catalog.model import Catalog
from starclust._catalog.photometry import read_bands, used_bands
from starclust._catalog.resolver import Used
from starclust._vocabulary.names import listing


def describe_input(
    catalog: Catalog, parameters: Mapping[str, Any], astrometry: Astrometry | None = None
) -> dict[str, Any]:
    """Return the account of a search, given its finder's options and any `astrometry` that it read.

    Returns
    -------
    dict
        ``used`` has the fields of `Used` for each quantity; ``missing`` the quantities that were
        looked for in vain, each with a reason; and ``set_aside`` the number of rows by reason.
    """
    table, rows = catalog.table, catalog.rows
    used = [Used("position", list(catalog.columns), catalog.read_as)]
    missing: dict[str, str] = {}
    n_selected = len(table) if catalog.n_selected is None else catalog.n_selected
    set_aside = rows_set_aside(len(table), n_selected, len(rows))

    with quietly():  # the finder reads the same columns, and gives the notes
        if "proper_motion" in parameters:
            motions, missing, is_measured = _astrometry(catalog, parameters, astrometry)
            used += motions
            what = " or ".join(each.quantity for each in motions)
            set_aside[f"without a {what}"] = int(np.count_nonzero(~is_measured[rows]))
            rows = rows[is_measured[rows]]
        if bands := list(parameters.get("bands") or ()):
            used += used_bands(table, bands)
            # A search by motion keeps the stars that have no photometry.
            if "proper_motion" not in parameters:
                has_gap = np.isnan(read_bands(table, bands)[0][rows]).any(axis=1)
                set_aside["without photometry"] = int(np.count_nonzero(has_gap))
    if weights := parameters.get("weights"):
        used.append(Used("weight", [weights], ""))
    return {
        "used": [asdict(each) for each in used],
        "missing": missing,
        "set_aside": {reason: count for reason, count in set_aside.items() if count},
    }


def rows_set_aside(n_rows: int, n_selected: int, n_placed: int) -> dict[str, int]:
    """Count, by reason, the rows that are lost before any measurement is read."""
    counts = {"not selected": n_rows - n_selected, "without a position": n_selected - n_placed}
    return {reason: count for reason, count in counts.items() if count > 0}


def _astrometry(
    catalog: Catalog, parameters: Mapping[str, Any], astrometry: Astrometry | None
) -> tuple[list[Used], dict[str, str], Bools]:
    """Return what is used, what is missing and why, and which rows have all that is used."""
    table, names = catalog.table, (parameters["proper_motion"], parameters.get("parallax"))
    astrometry = astrometry or read_astrometry(table, *names, positions=catalog.row_positions)
    if astrometry is None:
        return [], {"proper motion": "no values"}, np.ones(len(table), dtype=bool)
    missing = {}
    if "parallax" not in astrometry.names:
        if column := find_astrometry(table, *names).values.get("parallax"):
            reason = f"too few rows have a value in {column}"
        else:
            reason = why_unread(table, PARALLAX).rstrip(".").replace("The ", "the ", 1)
        similar = listing(like_parallaxes(table.colnames)[:3])
        advice = "name one with --parallax" + (f", perhaps {similar}" if similar else "")
        missing["parallax"] = reason or f"no column has a known name; {advice}"
    return astrometry.used, missing, np.isfinite(astrometry.values[:, 0])


def joined_input(accounts: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Return the account of a catalogue that was read in pieces, from those of the pieces."""
    accounts = [account for account in accounts if account]
    if not accounts:
        return None
    set_aside: Counter[str] = Counter()
    used: dict[str, dict[str, Any]] = {}
    for account in accounts:
        set_aside.update(account["set_aside"])
        for each in account["used"]:
            # Remarks with counts of rows hold for one piece only.
            remarks = [text for text in each["remarks"] if len(accounts) == 1 or "row" not in text]
            entry = {**each, "remarks": remarks}
            used.setdefault(repr(entry), entry)
    missing = {key: why for account in accounts for key, why in account["missing"].items()}
    return {"used": list(used.values()), "missing": missing, "set_aside": dict(set_aside)}


def input_lines(meta: Mapping[str, Any]) -> list[str]:
    """Return the account in a cluster table's metadata as lines of text.

    Results of early releases have no account, and name only their position columns.
    """
    account = meta.get("input")
    if "image" in meta:  # its stars have no columns of the user's
        account = account and {**account, "used": account["used"][1:]}
    elif not account and meta.get("columns"):
        return [f"Position: {', '.join(meta['columns'])}"]
    if not account:
        return []
    lines = [_line(Used(**each)) for each in account["used"]]
    lines += [f"{what.capitalize()}: not used ({why})" for what, why in account["missing"].items()]

    set_aside = dict(account["set_aside"])
    # The footprint is applied to the rows that have a position, whatever else they lack.
    placed = meta["n_rows"] - set_aside.get("not selected", 0)
    placed -= set_aside.get("without a position", 0)
    if placed > meta["n_searched"]:
        set_aside["outside the footprint or repeated"] = placed - meta["n_searched"]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in set_aside.items())
    if reasons:
        lines.append(f"Rows: {meta['n_rows']:,} read; set aside: {reasons}")
    elif "image" not in meta:
        lines.append(f"Rows: {meta['n_rows']:,} read")
    return lines


def _line(used: Used) -> str:
    """Return a line such as "Parallax: Plx (mas); errors: e_Plx"."""
    parts = [", ".join(used.columns) + (f" ({used.unit})" if used.unit else "")]
    if used.errors:
        parts.append(f"errors: {', '.join(used.errors)}")
    elif used.quantity not in ("position", "weight"):
        parts.append("errors: estimated")
    return f"{used.quantity.capitalize()}: {'; '.join(parts + used.remarks)}"
