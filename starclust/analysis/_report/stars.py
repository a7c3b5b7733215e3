"""Choose the stars that the report has room for, and pack their columns."""

import base64
import json
from typing import Any, NamedTuple

import numpy as np
from astropy.table import QTable

from starclust._base import Floats, Ints
from starclust._results import Findings
from starclust._results.table import position_axes
from starclust._vocabulary.names import find_column
from starclust._vocabulary.values import unmask
from starclust.analysis._measurements import Dossier
from starclust.analysis._observables import Observables
from starclust.analysis._report.content import center_of, on_map

ID_NAMES = (
    *("source_id", "source", "gaiadr3", "gaiaedr3", "designation", "objid", "object_id"),
    *("star_id", "id", "name", "2mass", "hip", "number"),
)
# Stars below this probability are the field, which is thinned first.
FIELD_PROBABILITY = 0.1
# More field stars than this around a cluster, or in the whole field, hide the rest and draw slowly.
MOST_AROUND, MOST_IN_FIELD = 10_000, 20_000
# Where not even the members fit, the field keeps this share of the room.
FIELD_SHARE = 0.2
# A star's row, its place in a view and its probability there take four bytes each.
BOOKKEEPING = 12


class StarColumn(NamedTuple):
    """A number for each row of the catalogue: its key in the script, and its name for people."""

    key: str
    label: str
    values: Floats
    dtype: str = "<f4"


def star_columns(findings: Findings, observables: Observables) -> list[StarColumn]:
    """Return the positions, and whichever measurements the catalogue has."""
    frame, (x, y) = findings.frame, on_map(findings, findings.positions).T
    if frame.on_sky:
        columns = [StarColumn("x", "", x), StarColumn("y", "", y)]
        angles = zip(position_axes(frame), frame.deproject(findings.positions).T, strict=True)
        columns += [StarColumn(name, name, values, "<f8") for name, values in angles]
    else:
        columns = [StarColumn("x", "x", x, "<f8"), StarColumn("y", "y", y, "<f8")]
    if astrometry := observables.astrometry:
        named = zip(astrometry.names, astrometry.values.T, strict=True)
        columns += [StarColumn(name, name, values) for name, values in named]
    for key, found in (("magnitude", observables.magnitude), ("color", observables.color)):
        if found and np.isfinite(found.values).any():
            columns.append(StarColumn(key, found.label, found.values))
    return columns


def sample(
    findings: Findings,
    membership: QTable,
    dossiers: list[Dossier],
    columns: list[StarColumn],
    room: int,
) -> dict[str, Any]:
    """Return, in about `room` bytes, the stars and for each view those that it shows."""
    rng = np.random.default_rng(0)
    searched = np.flatnonzero(findings.is_searched)
    views = [_around(findings, dossier) for dossier in dossiers]
    views.append((searched, np.asarray(membership["probability"])[searched]))
    # The view of the whole field is an even sample, in which members count as any other star.
    kinds = [p >= FIELD_PROBABILITY for _, p in views[:-1]] + [np.zeros(len(searched), dtype=bool)]
    n_likely = np.array([likely.sum() for likely in kinds])
    n_field = np.array([(~likely).sum() for likely in kinds])

    id_name = find_column(findings.table, ID_NAMES, ["meta.id;meta.main"])
    if id_name and np.ndim(findings.table[id_name]) != 1:
        id_name = None
    some = np.concatenate([rows for rows, _ in views])
    some = rng.choice(some, min(len(some), 1000))
    # Base 64 takes four characters for three bytes.
    each = 4 / 3 * (BOOKKEEPING + sum(np.dtype(column.dtype).itemsize for column in columns))
    each += len(json.dumps(_ids(findings, id_name, some)).replace("<", "<" * 6)) / len(some)
    wanted = np.minimum(n_field, [*[MOST_AROUND] * len(dossiers), MOST_IN_FIELD])
    most = room / each
    kept_likely = _shared(n_likely, most - min(FIELD_SHARE * most, wanted.sum()))
    kept_field = _shared(wanted, most - kept_likely.sum())

    chosen = []
    for (rows, p), likely, *counts in zip(views, kinds, kept_field, kept_likely, strict=True):
        sides = zip((~likely, likely), counts, strict=True)
        kept = np.concatenate([rng.choice(np.flatnonzero(s), n, replace=False) for s, n in sides])
        kept = kept[np.argsort(p[kept], kind="stable")]  # members are drawn last, on top
        chosen.append((rows[kept], p[kept]))
    union = np.unique(np.concatenate([rows for rows, _ in chosen]))
    notes = map(_note, kept_likely, n_likely, kept_field, n_field)
    return {
        "row": _packed(union, "<u4"),
        "id": id_name and {"label": id_name, "values": _ids(findings, id_name, union)},
        "columns": [
            {"key": key, "label": label, **_packed(values[union], dtype)}
            for key, label, values, dtype in columns
        ],
        "views": [
            {
                "stars": _packed(np.searchsorted(union, rows), "<u4"),
                "probability": _packed(p, "<f4"),
                "note": note,
            }
            for (rows, p), note in zip(chosen, notes, strict=True)
        ],
        "cluster_id": _packed(np.asarray(membership["cluster_id"])[chosen[-1][0]], "<u4"),
    }


def _around(findings: Findings, dossier: Dossier) -> tuple[Ints, Floats]:
    """Return the rows on a cluster's map, and its likely members anywhere, with probabilities."""
    near, probability = dossier.near, np.zeros(len(findings.positions))
    probability[near.all_rows] = dossier.probability[near.point_of_row]
    x, y = np.abs(findings.positions - center_of(findings, dossier)).T
    rows = np.flatnonzero(
        (np.maximum(x, y) <= dossier.map_reach) | (probability >= FIELD_PROBABILITY)
    )
    return rows, probability[rows]


def _shared(wanted: Ints, total: float) -> Ints:
    """Cut the largest of some numbers to one level, so that together they come to `total`."""
    rising = np.sort(wanted)
    levels = (total - (np.cumsum(rising) - rising)) / np.arange(len(rising), 0, -1)
    return np.minimum(wanted, int(levels.max()))


def _note(kept_likely: int, n_likely: int, kept_field: int, n_field: int) -> str:
    parts = []
    if kept_likely < n_likely:
        parts.append(f"{kept_likely:,} of {n_likely:,} likely members")
    if kept_field < n_field:
        kind = f"field stars (probability below {FIELD_PROBABILITY})" if n_likely else "stars"
        parts.append(f"{kept_field:,} of {n_field:,} {kind}")
    return f"Thinned at random to {' and '.join(parts)}." if parts else ""


def _ids(findings: Findings, name: str | None, rows: Ints) -> list[str]:
    """Return ids as text, since the numbers of JavaScript cannot hold 64 bits."""
    if name is None:
        return []
    values, missing = unmask(findings.table[name][rows])
    texts = (
        v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()
    )
    return ["" if blank else text for text, blank in zip(texts, missing, strict=True)]


def _packed(values: Any, dtype: str) -> dict[str, str]:
    data = np.asarray(values).astype(dtype).tobytes()
    return {"type": dtype[1:], "data": base64.b64encode(data).decode()}
