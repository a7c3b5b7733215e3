"""Choose the stars that the report has room for, and pack their columns."""

import base64
import json
from typing import Any, NamedTuple

import numpy as np
from astropy.table import QTable

from starclust._base import Bools, Floats, Ints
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
# Four bytes each go to a star's row; to its place and probability in the view of its cluster; and
# to its place, probability and cluster in the view of the whole field.
BOOKKEEPING = 24
# The length of the ids is judged from this many stars.
SIZE_SAMPLE = 1000


class StarColumn(NamedTuple):
    """A number for each row of the catalogue, with its key in the script and its axis label."""

    key: str
    label: str
    values: Floats
    dtype: str = "<f4"


class _View(NamedTuple):
    """Some rows of the catalogue, and the probability that each is a member."""

    rows: Ints
    probability: Floats

    @property
    def is_likely(self) -> Bools:
        """Which of the rows are not plainly field stars."""
        return self.probability >= FIELD_PROBABILITY

    def of_rows(self, rows: Any) -> "_View":
        """Return some of the rows by rising probability, so that members are drawn on top."""
        kept = np.flatnonzero(np.isin(self.rows, rows))
        kept = kept[np.argsort(self.probability[kept], kind="stable")]
        return _View(self.rows[kept], self.probability[kept])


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
    """Return the stars' columns, and which stars each view shows, in about `room` bytes.

    There is one view for each cluster, and a last one for the whole field.
    """
    rng = np.random.default_rng(0)
    around = [_around(findings, dossier) for dossier in dossiers]
    searched = np.flatnonzero(findings.is_searched)
    whole = _View(searched, np.asarray(membership["probability"])[searched])
    views = [*around, whole]

    # Share out the room. The likely members come first, but the field keeps a part of it. Those of
    # the whole field are the ones kept around the clusters, so they take no room of their own.
    id_name = _id_column(findings)
    some = rng.choice(np.concatenate([view.rows for view in views]), SIZE_SAMPLE)
    most = room / _bytes_per_star(columns, _ids(findings, id_name, some))
    n_likely = np.array([view.is_likely.sum() for view in around], dtype=int)
    n_field = np.array([(~view.is_likely).sum() for view in views])
    wanted = np.minimum(n_field, [*[MOST_AROUND] * len(around), MOST_IN_FIELD])
    kept_likely = _shared(n_likely, most - min(FIELD_SHARE * most, wanted.sum()))
    kept_field = _shared(wanted, most - kept_likely.sum())

    # Draw that many stars for each view.
    likely = [
        rng.choice(view.rows[view.is_likely], count, replace=False)
        for view, count in zip(around, kept_likely, strict=True)
    ]
    likely.append(np.intersect1d(whole.rows[whole.is_likely], np.concatenate([[], *likely])))
    chosen = [
        view.of_rows(np.append(members, rng.choice(view.rows[~view.is_likely], n, replace=False)))
        for view, members, n in zip(views, likely, kept_field, strict=True)
    ]
    union = np.unique(np.concatenate([view.rows for view in chosen]))
    return {
        "row": _packed(union, "<u4"),
        "id": id_name and {"label": id_name, "values": _ids(findings, id_name, union)},
        "columns": [
            {"key": key, "label": label, **_packed(values[union], dtype)}
            for key, label, values, dtype in columns
        ],
        "views": [
            {
                "stars": _packed(np.searchsorted(union, kept.rows), "<u4"),
                "probability": _packed(kept.probability, "<f4"),
                **_thinning(kept, view),
            }
            for kept, view in zip(chosen, views, strict=True)
        ],
        "cluster_id": _packed(np.asarray(membership["cluster_id"])[chosen[-1].rows], "<u4"),
    }


def _id_column(findings: Findings) -> str | None:
    name = find_column(findings.table, ID_NAMES, ["meta.id;meta.main"])
    return name if name and np.ndim(findings.table[name]) == 1 else None


def _bytes_per_star(columns: list[StarColumn], some_ids: list[str]) -> float:
    """Return the room that a star takes in the page."""
    binary = BOOKKEEPING + sum(np.dtype(column.dtype).itemsize for column in columns)
    # Base 64 takes four characters for three bytes, and "<" is escaped in six.
    return 4 / 3 * binary + len(json.dumps(some_ids).replace("<", "<" * 6)) / SIZE_SAMPLE


def _around(findings: Findings, dossier: Dossier) -> _View:
    """Return the rows on a cluster's map, and its likely members anywhere."""
    near, probability = dossier.near, np.zeros(len(findings.positions))
    probability[near.all_rows] = dossier.probability[near.point_of_row]
    if findings.probability is not None:  # some may lie beyond the neighbourhood
        probability = np.where(findings.likeliest == dossier.id, findings.probability, 0)
    # The panel may be up to twice as wide as it is high.
    x, y = np.abs(findings.positions - center_of(findings, dossier)).T
    is_on_map = np.maximum(x / 2, y) <= dossier.map_reach
    rows = np.flatnonzero(is_on_map | (probability >= FIELD_PROBABILITY))
    return _View(rows, probability[rows])


def _shared(wanted: Ints, total: float) -> Ints:
    """Cap some numbers at one level, so that they add up to at most `total`.

    For example, 10, 50 and 90 with a total of 70 become 10, 30 and 30.
    """
    rising = np.sort(wanted)
    levels = (total - (np.cumsum(rising) - rising)) / np.arange(len(rising), 0, -1)
    return np.minimum(wanted, int(levels.max(initial=0)))


def _thinning(kept: _View, view: _View) -> dict[str, Any]:
    """Return a note on what a view lacks, and the probability from which it has every star."""
    kept_likely, n_likely = kept.is_likely.sum(), view.is_likely.sum()
    kept_field, n_field = len(kept.rows) - kept_likely, len(view.rows) - n_likely
    parts, complete_from = [], 0.0
    if kept_field < n_field:
        kind = f"field stars (probability below {FIELD_PROBABILITY})" if n_likely else "stars"
        parts.append(f"{kept_field:,} of {n_field:,} {kind}")
        complete_from = FIELD_PROBABILITY
    if kept_likely < n_likely:
        parts.append(f"{kept_likely:,} of {n_likely:,} likely members; membership.fits has all")
        complete_from = 2.0  # beyond any probability
    note = f"Thinned at random to {' and '.join(parts)}." if parts else ""
    return {"note": note, "complete_from": complete_from}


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
