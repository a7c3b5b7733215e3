"""Decide which detections of different methods are the same cluster."""

from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, QTable, vstack
from scipy import sparse

from starclust._base import Ints
from starclust._search.result import Result

#: Two detections are the same cluster if they share this fraction of the poorer one's stars.
#: By judgement.
_SHARED = 0.5
_COPIED = ("ra", "dec", "l", "b", "x", "y", "z", "r_eq", "n_stars", "n_excess", "significance")
_OF_ONE_METHOD = ("method", "parameters")


def agreement(results: dict[str, Result]) -> QTable:
    """Return the table that `Comparison.clusters` describes.

    The methods take turns, and each adds a row for those of its clusters that match no row yet.
    Matches are made with the detection that began a row and never with each other, so a method
    that runs two clusters together does not merge their rows.
    """
    members = {name: _membership(result) for name, result in results.items()}

    # Begin a row for each detection that matches none so far. `anchors` marks the rows' stars.
    n_input_rows = len(next(iter(results.values())).labels)
    anchors, parts = sparse.csr_array((0, n_input_rows)), []
    for name, result in results.items():
        is_new = _shared(anchors, members[name]).sum(axis=0) == 0
        anchors = sparse.vstack([anchors, members[name][np.flatnonzero(is_new)]], format="csr")
        parts.append(_rows(result.clusters[is_new], name))
    table = vstack(parts, metadata_conflicts="silent")  # methods explain n_stars in their own ways

    # Shape (n_methods, n_rows): the id that each method has for the cluster of each row, or 0.
    matched = np.array([_best(_shared(anchors, found)) for found in members.values()])
    n_methods = np.count_nonzero(matched, axis=0)
    order = np.lexsort((-table["significance"], -n_methods))
    table = table[order]
    table.add_column(Column(np.arange(1, len(table) + 1), "id", description="Number of the row"), 0)
    table["n_methods"] = Column(n_methods[order], description="Methods that found the cluster")
    for (name, result), ids in zip(results.items(), matched[:, order], strict=True):
        table[name] = Column(ids, description=f"The cluster's id in the result of {name}, or 0")
        table[f"{name}_n_excess"] = MaskedColumn(
            np.append(0, result.clusters["n_excess"])[ids],
            mask=ids == 0,
            description=f"n_excess according to {name}",
        )
    table.meta = _meta(results)
    return table


def _membership(result: Result) -> Any:
    """Return a sparse matrix of shape (n_clusters, n_input_rows), with 1 for each member."""
    rows = np.flatnonzero(result.labels)
    shape = len(result.clusters), len(result.labels)
    return sparse.csr_array((np.ones(len(rows)), (result.labels[rows] - 1, rows)), shape)


def _shared(first: Any, second: Any) -> Any:
    """Return the number of stars common to each pair of detections that match, and 0 for others.

    Both arguments are as from `_membership`; the sparse result has the shape (n_first, n_second).
    """
    common = (first @ second.T).tocoo()
    poorer = np.minimum(first.sum(axis=1)[common.row], second.sum(axis=1)[common.col])
    common.data[common.data < _SHARED * poorer] = 0
    common.eliminate_zeros()
    return common


def _best(shared: Any) -> Ints:
    """Return the column, from 1, of the largest entry in each row; 0 for an empty row."""
    # With the entries in falling order, the first that each row has is its largest.
    order = np.lexsort((shared.col, -shared.data))
    rows, first = np.unique(shared.row[order], return_index=True)
    best = np.zeros(shared.shape[0], dtype=int)
    best[rows] = shared.col[order][first] + 1
    return best


def _rows(clusters: QTable, name: str) -> QTable:
    """Return the columns that every method has, and the name of this one."""
    rows = QTable([clusters[column] for column in _COPIED if column in clusters.colnames])
    rows["method"] = Column(
        np.full(len(rows), name), description="The method that gave the position and the measures"
    )
    return rows


def _meta(results: dict[str, Result]) -> dict[str, Any]:
    """Return the metadata that the searches share, and under ``methods`` those of each."""
    metas = {name: result.clusters.meta for name, result in results.items()}
    common = next(iter(metas.values()))
    return {
        **{key: value for key, value in common.items() if key not in _OF_ONE_METHOD},
        "methods": {name: {key: m[key] for key in _OF_ONE_METHOD} for name, m in metas.items()},
    }
