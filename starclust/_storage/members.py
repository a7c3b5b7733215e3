"""``members.fits``: the rows of the members, followed by what `read_result` needs besides.

The extra HDUs are images, so that the file has one table and readers need not be told which.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import shapely
from astropy.io import fits
from astropy.table import Column, Table

from starclust._base import Floats, Ints
from starclust._field import Frame
from starclust._finders.base import Sequences
from starclust._finders.classic.cutoff import Cutoff
from starclust._geometry.grid import Grid
from starclust._results import DensityMap, Findings
from starclust._storage.columns import Original, from_hdu, to_hdu
from starclust._storage.maps import checksum, grid_from, native
from starclust._storage.tables import from_ecsv, to_ecsv
from starclust._storage.version import stamp

#: The fields of `Findings` that have an HDU each if the finder named its members.
_MEMBERSHIP = {
    "likeliest": "Id of the likeliest cluster of each input row, or 0",
    "probability": "Probability that each input row belongs to that cluster",
}


def member_columns(ids: Ints, rows: Ints, probability: Floats | None) -> Table:
    """Return the columns that follow those of the input."""
    ours = Table()
    ours["cluster_id"] = Column(ids, description="id in clusters.ecsv")
    ours["row"] = Column(rows, description="Row of the input, counted from 0")
    if probability is not None:
        ours["probability"] = Column(probability, description="Of membership")
    return ours


def write_members(findings: Findings, maps: DensityMap, path: Path) -> None:
    """Write the members, all positions, the polygons, and the frame of the published `maps`."""
    rows = np.flatnonzero(findings.labels)
    chances = None if findings.probability is None else findings.probability[rows]
    ours = member_columns(findings.labels[rows], rows, chances)
    members, originals = to_hdu(ours, findings.table[rows])
    members.name = "MEMBERS"

    frame = findings.frame
    state = {
        "frame": {"unit": str(frame.unit), "center": frame.center, "one_based": frame.one_based},
        "grid": asdict(maps._grid),
        "companions": {"ids": findings.clusters["id"].tolist(), "maps": checksum(maps)},
        "columns": [asdict(original) for original in originals],
        "cutoff": findings.cutoff and _describe(findings.cutoff),
        "missed": None if findings.missed is None else to_ecsv(findings.missed),
    }
    if (sequences := findings.sequences) is not None:
        state["sequences"] = vars(sequences) | {"tracks": [t.tolist() for t in sequences.tracks]}

    shapes = shapely.GeometryCollection([findings.footprint, *findings.boundaries])
    hdus = fits.HDUList([fits.PrimaryHDU(), members])
    stamp(hdus[0].header)
    for name, data, meaning in [
        ("POSITIONS", findings.positions, "Plane coordinates of each input row"),
        ("POLYGONS", np.frombuffer(shapes.wkb, np.uint8), "Footprint and boundaries as WKB"),
        ("STATE", np.frombuffer(json.dumps(state).encode(), np.uint8), "Other details as JSON"),
    ]:
        hdus.append(fits.ImageHDU(data, fits.Header({"BTYPE": meaning}), name))
    if findings.cutoff is not None:
        header = fits.Header({"BTYPE": "Sorted edge lengths of the spanning tree"})
        hdus.append(fits.ImageHDU(findings.cutoff.edges, header, "EDGES"))
    for name, meaning in _MEMBERSHIP.items():
        if (values := getattr(findings, name)) is not None:
            hdus.append(fits.ImageHDU(values, fits.Header({"BTYPE": meaning}), name.upper()))
    hdus.writeto(path)


def _describe(cutoff: Cutoff) -> dict[str, Any]:
    """Return all of a cutoff but its edges, in plain types."""
    small = {name: value for name, value in vars(cutoff).items() if name != "edges"}
    return {name: np.asarray(value).tolist() for name, value in small.items()}


def _restore(described: dict[str, Any], edges: np.ndarray) -> Cutoff:
    """Invert `_describe`."""
    fields: dict[str, Any] = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in described.items()
    }
    return Cutoff(edges=native(edges), **fields)


class StoredMembers(NamedTuple):
    """What ``members.fits`` holds.

    Attributes
    ----------
    fields
        Those of `Findings`, but for the table of clusters and the maps.
    grid
        That of the maps.
    ids, maps_checksum
        The marks of the ``clusters.ecsv`` and the ``density.fits`` that were written with it.
    """

    fields: dict[str, Any]
    grid: Grid
    ids: list[int]
    maps_checksum: int


def members_from_hdulist(hdus: fits.HDUList, path: Path) -> StoredMembers:
    """Invert `write_members`; `path` is for messages."""
    state = json.loads(hdus["STATE"].data.tobytes())
    positions = native(hdus["POSITIONS"].data)  # (n_rows, ndim)
    footprint, *boundaries = shapely.from_wkb(hdus["POLYGONS"].data.tobytes()).geoms

    # Put the members back among the rows of the input.
    members = hdus["MEMBERS"]
    rows, ids = native(members.data["row"]), native(members.data["cluster_id"])
    labels = np.zeros(len(positions), dtype=ids.dtype)
    labels[rows] = ids
    table = from_hdu(members, [Original(**original) for original in state["columns"]])

    frame = state["frame"]
    center = frame["center"] and tuple(frame["center"])
    fields = {
        "labels": labels,
        "boundaries": boundaries,
        "frame": Frame(u.Unit(frame["unit"]), center, frame["one_based"]),
        "footprint": footprint,
        "table": _spread(table, rows, len(positions)),
        "positions": positions,
    }

    # What only some searches have.
    fields |= {name: native(hdus[name].data) for name in _MEMBERSHIP if name in hdus}
    if state["cutoff"]:
        fields["cutoff"] = _restore(state["cutoff"], hdus["EDGES"].data)
    if state["missed"]:
        fields["missed"] = from_ecsv(state["missed"], path)
    if sequences := state.get("sequences"):
        tracks = [np.reshape(track, (-1, 2)) for track in sequences["tracks"]]
        fields["sequences"] = Sequences(tuple(sequences["color"]), sequences["magnitude"], tracks)
    marks = state["companions"]
    return StoredMembers(fields, grid_from(state["grid"]), marks["ids"], marks["maps"])


def _spread(members: Table, rows: np.ndarray, length: int) -> Table:
    """Return a table as long as the input, in which all rows but the members' are masked."""
    columns = []
    for column in members.columns.values():
        values = np.ma.array(np.zeros((length, *column.shape[1:]), column.dtype), mask=True)
        values[rows] = column.data
        columns.append(column.copy(data=values, copy_data=False))
    return Table(columns, copy=False)
