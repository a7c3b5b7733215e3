"""A survey's ``members.fits``: the rows of the members, then what `read_result` needs besides.

As in the file of a single search, the further HDUs are images, so that there is only one table.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from starclust._base import Floats, Ints, warn
from starclust._finders.base import Sequences
from starclust._finders.extents import MEMBERSHIP
from starclust._io.stacking import stack_tables
from starclust._storage.columns import to_hdu
from starclust._storage.ds9 import Ring, labels_by_id
from starclust._storage.maps import native
from starclust._storage.members import member_columns
from starclust._storage.tables import from_ecsv, to_ecsv
from starclust._storage.version import stamp
from starclust._vocabulary.names import listing
from starclust.survey._input.pieces import Piece
from starclust.survey._input.selection import collected_warnings
from starclust.survey._run.records import Probabilities, Sighting


class Membership(NamedTuple):
    """The fields of `Findings` that say which cluster each of some stars belongs to."""

    labels: Ints
    likeliest: Ints | None = None
    probability: Floats | None = None


def member_rows(clusters: list[Sighting], with_probability: bool) -> Table:
    """Return the ``cluster_id``, input ``row`` and any probability of members, in input order.

    For a folder, the rows are counted through all its files, in the order of their names.
    """
    rows = np.concatenate([np.zeros(0, np.int64), *(cluster.rows for cluster in clusters)])
    ids = np.repeat(np.arange(len(clusters)) + 1, [len(cluster.rows) for cluster in clusters])
    order, probability = np.argsort(rows), None
    if with_probability:
        parts = [c.probabilities.of(c.rows) for c in clusters if c.probabilities]
        probability = np.concatenate([[], *parts])[order]
    return member_columns(ids[order], rows[order], probability)


def take_rows(piece: Piece, rows: Ints) -> Table:
    """Read some rows of a piece in full. Its warnings were given when it was first read."""
    with collected_warnings():
        table = piece.take(rows)
    table.meta.clear()
    return table


def write_members(
    ours: Table,
    parts: list[Table],
    clusters: list[Sighting],
    rings: list[Ring],
    missed: QTable | None,
    path: Path,
) -> None:
    """Write the members' rows from every piece, followed by `ours`, which `member_rows` gave."""
    _warn_of_mixed_units(parts)
    members = to_hdu(ours, stack_tables(parts))[0]
    members.name = "MEMBERS"
    hdus = fits.HDUList([fits.PrimaryHDU(), members])
    stamp(hdus[0].header)

    def add(name: str, data: np.ndarray, meaning: str) -> None:
        if len(data):
            hdus.append(fits.ImageHDU(data, fits.Header({"BTYPE": meaning}), name))

    state = {
        "missed": None if missed is None else to_ecsv(missed),
        "sequences": {k + 1: c.sequence for k, c in enumerate(clusters) if c.sequence},
    }
    if any(state.values()):
        add("STATE", np.frombuffer(json.dumps(state).encode(), np.uint8), "Other details as JSON")
    add("POSSIBLE", _possible_members(clusters), "Row, probability and cluster of possible members")
    described = [(ring.cluster, ring.is_outer, len(ring.vertices)) for ring in rings]
    vertices = np.concatenate([np.zeros((0, 2)), *(ring.vertices for ring in rings)])
    add("RINGS", np.array(described, np.int64), "Cluster, 1 for a rim or 0 for a hole, and length")
    add("VERTICES", vertices, "ICRS degrees of the rings, end to end")
    hdus.writeto(path)


def _possible_members(clusters: list[Sighting]) -> Floats:
    """Return the stars that fall short of membership: (n, 3) of row, probability and cluster."""
    parts = {k: c.probabilities for k, c in enumerate(clusters, start=1) if c.probabilities}
    stars = Probabilities.join(list(parts.values()))
    ids = np.repeat(list(parts), [len(part.rows) for part in parts.values()])
    chosen = stars.highest()
    chosen = chosen[stars.values[chosen] < MEMBERSHIP]
    return np.column_stack([stars.rows, stars.values, ids])[chosen]


def _warn_of_mixed_units(parts: list[Table]) -> None:
    units: dict[str, u.UnitBase] = {}
    mixed = {
        name
        for part in parts
        for name, column in part.columns.items()
        if (unit := getattr(column, "unit", None)) is not None
        and units.setdefault(name, unit) != unit
    }
    if mixed:
        warn(
            f"The files give different units to {listing(sorted(mixed))}. members.fits has the "
            "numbers as they stand in each file, under the unit of the last."
        )


def read_rings(hdus: fits.HDUList, clusters: Table) -> list[Ring] | None:
    """Return the boundaries of some clusters; None for a file from a release up to 8986dda."""
    if "RINGS" not in hdus:
        return None if len(clusters) else []
    ids, are_outer, lengths = native(hdus["RINGS"].data).T
    loops = np.split(native(hdus["VERTICES"].data), np.cumsum(lengths)[:-1])
    labels = labels_by_id(clusters)
    return [
        Ring(vertices, number, labels.get(number, ""), bool(is_outer))
        for vertices, number, is_outer in zip(loops, ids.tolist(), are_outer, strict=True)
    ]


def read_missed(hdus: fits.HDUList, path: Path) -> QTable | None:
    """Return the known clusters that were not found, if a list of them was given."""
    text = _state(hdus).get("missed")
    return None if text is None else from_ecsv(text, path)


def read_sequences(hdus: fits.HDUList, ids: list[int]) -> Sequences | None:
    """Return the isochrones of some clusters, if any were fitted."""
    if not (stored := _state(hdus).get("sequences")):
        return None
    chosen = [stored[str(number)] for number in ids]
    tracks = [np.reshape(sequence["tracks"][0], (-1, 2)) for sequence in chosen]
    return Sequences(tuple(chosen[0]["color"]), chosen[0]["magnitude"], tracks)


def _state(hdus: fits.HDUList) -> dict[str, Any]:
    return json.loads(hdus["STATE"].data.tobytes()) if "STATE" in hdus else {}


def read_membership(hdus: fits.HDUList, rows: Ints) -> Membership:
    """Return the membership of some input rows, which ascend."""

    def spread(values: np.ndarray, of_rows: np.ndarray, dtype: type) -> np.ndarray:
        """Return the values at `rows`, and 0 for a row that has none."""
        result: np.ndarray = np.zeros(len(rows), dtype)
        _, here, there = np.intersect1d(
            rows, of_rows.astype(np.int64), assume_unique=True, return_indices=True
        )
        result[here] = values[there]
        return result

    members = hdus["MEMBERS"].data
    labels = spread(members["cluster_id"], members["row"], int)
    # Ours are the last columns; one of the user's may be called probability too.
    if members.names[-1] != "probability":
        return Membership(labels)
    possible = hdus["POSSIBLE"].data if "POSSIBLE" in hdus else np.zeros((0, 3))
    possible_rows, probabilities, ids = possible.T
    of_members = spread(members["probability"], members["row"], float)
    return Membership(
        labels=labels,
        likeliest=np.where(labels > 0, labels, spread(ids, possible_rows, int)),
        probability=np.where(labels > 0, of_members, spread(probabilities, possible_rows, float)),
    )
