"""Make one list of clusters from the sightings of all tiles.

A cluster near an edge is seen by several tiles, each with a slightly different centre and boundary.
Keeping it in the tile that holds its centre would report it twice or never when the centres fall on
different sides. So sightings are matched by the stars that they share, and the best is kept. Two
clusters on one line of sight share none, if the method names its members, and so both stay.
"""

from dataclasses import dataclass, replace
from itertools import groupby

import astropy.units as u
import numpy as np
import shapely

from starclust._base import Floats, Ints
from starclust._field.field import WIDEST_RADIUS
from starclust._geometry.polygons import polygonal
from starclust._results.measure import SHARED_FLAGS
from starclust._results.table import position_columns
from starclust.survey._run.records import Record, Sighting
from starclust.survey._tiling.tiles import Tile, locate, reach_of, reproject

#: A sighting centred outside its own tile counts if the tile that holds the centre has this share
#: of its stars in a cluster too.
_CONFIRMED = 0.25
#: A sighting repeats a better one that has this share of its stars.
_SAME = 0.5
#: It also repeats better ones within it, if they hold its centre or this share of its excess.
_ACCOUNTED_FOR = 0.3


@dataclass
class _Candidate:
    """A sighting, whether its centre is in its own tile, and whether it exceeds the margin."""

    sighting: Sighting
    is_home: bool
    is_large: bool


def merge(tiles: list[Tile], records: dict[Tile, Record]) -> list[Sighting]:
    """Return the clusters, most significant first. No star belongs to two of them."""
    passes = [list(group) for _, group in groupby(tiles, lambda tile: tile.parallax)]
    candidates = sorted((c for own in passes for c in _candidates(own, records)), key=_precedence)
    stars = _all_rows([candidate.sighting for candidate in candidates])
    holder = np.full(len(stars), -1)
    kept: list[_Candidate] = []
    for candidate in candidates:
        sighting = candidate.sighting
        index = np.searchsorted(stars, sighting.rows)
        is_free = holder[index] < 0
        others, shared = np.unique(holder[index][~is_free], return_counts=True)
        rivals = [kept[k].sighting for k in others]
        host = int(shared.argmax()) if rivals else None
        if host is not None and not _continues(sighting, rivals[host]):
            host = None
        if not is_free.any() or (host is None and _repeats(sighting, rivals, shared)):
            continue
        for k, rival in enumerate(rivals):
            sighting = sighting if k == host else _without(sighting, rival)
        if sighting.shape.is_empty:
            continue
        if host is None:
            holder[index[is_free]] = len(kept)
            kept.append(replace(candidate, sighting=sighting))
        else:
            holder[index[is_free]] = others[host]
            kept[others[host]].sighting = _joined(rivals[host], sighting)
    clusters = [_flagged(c.sighting, "large") if c.is_large else c.sighting for c in kept]
    return sorted(clusters, key=lambda s: (_is_doubtful(s), -s.values["significance"]))


def _precedence(candidate: _Candidate) -> tuple[float, ...]:
    """Order sightings from the best."""
    sighting = candidate.sighting
    if sighting.odds is None:
        return sighting.is_cut, not candidate.is_home, -sighting.values["significance"]
    # Members tell how complete a view is, whichever pass it is from. One that is cut goes first
    # only if a whole one would not repeat it.
    size = len(sighting.rows) * (_SAME if sighting.is_cut else 1)
    return _is_doubtful(sighting), not candidate.is_home, -size


def _is_doubtful(sighting: Sighting) -> bool:
    return not set(sighting.values["flags"].split(",")) <= {"", "large", *SHARED_FLAGS}


def _all_rows(sightings: list[Sighting]) -> Ints:
    """Return the rows in any of some sightings. Sorting is far quicker than numpy's `unique`."""
    rows = np.sort(np.concatenate([np.zeros(0, np.int64), *(s.rows for s in sightings)]))
    return rows[np.diff(rows, prepend=-1) > 0]


def _share_in(rows: Ints, others: Ints) -> float:
    """Return the share of some rows that are among `others`, which ascend."""
    return float(np.mean(np.searchsorted(others, rows, "right") - np.searchsorted(others, rows)))


def _candidates(tiles: list[Tile], records: dict[Tile, Record]) -> list[_Candidate]:
    """Return a pass's sightings, leaving out what only a neighbour's margin showed."""
    seen = [(tile, s) for tile in tiles if tile in records for s in records[tile].sightings]
    centers = np.reshape([s.center for _, s in seen], (-1, 2))
    clustered = {tile: _all_rows(r.sightings) for tile, r in records.items() if r.patches}
    candidates = []
    for (tile, sighting), index in zip(seen, locate(tiles, centers), strict=True):
        home = tiles[index] if index >= 0 and tiles[index] in clustered else None
        is_large = sighting.is_cut or sighting.reach > (home or tile).margin
        if home is None:
            counts = sighting.touches_core
        else:
            counts = (
                home == tile
                or _share_in(sighting.rows, clustered[home]) >= _CONFIRMED
                # The tile at its centre is too small to have judged it.
                or (is_large and sighting.touches_core and not sighting.is_cut)
            )
        if counts:
            candidates.append(_Candidate(sighting, home == tile, is_large))
    return candidates


def _repeats(sighting: Sighting, rivals: list[Sighting], shared: Ints) -> bool:
    """Whether a sighting is of clusters already kept, given the stars it shares with each."""
    within = [r for r, n in zip(rivals, shared, strict=True) if n > _SAME * len(r.rows)]
    excess = sum(rival.values["n_excess"] for rival in within)
    is_halo = not sighting.is_cut and any(
        shapely.contains_xy(r.shape, *r.frame.project(np.array([sighting.center]))[0])
        for r in within
    )
    is_blend = bool(within) and excess > _ACCOUNTED_FOR * sighting.values["n_excess"]
    return shared.sum() > _SAME * len(sighting.rows) or is_halo or is_blend


def _without(sighting: Sighting, other: Sighting) -> Sighting:
    """Give up the area and the stars that a neighbour from another tile has."""
    if sighting.odds is not None:  # its boundary may overlap
        lost = np.intersect1d(sighting.rows, other.rows, True)
        odds = sighting.odds[~np.isin(sighting.odds[:, 0], lost)]
        rest = replace(sighting, rows=np.setdiff1d(sighting.rows, lost, True), odds=odds)
        interlopers = np.sum(1 - sighting.probability(lost))
        return _recounted(rest, max(sighting.values["n_background"] - interlopers, 0))
    shape = polygonal(sighting.shape - reproject(other.shape, other.frame, sighting.frame))
    rest = replace(sighting, shape=shape, rows=np.setdiff1d(sighting.rows, other.rows, True))
    share = shape.area / sighting.shape.area if shape.area else 0
    return _recounted(rest, sighting.values["n_background"] * share)


def _continues(sighting: Sighting, other: Sighting) -> bool:
    """Whether two overlapping sightings are parts of something too large for either tile."""
    if not (sighting.is_cut and other.is_cut):
        return False
    fits = reach_of(sighting.shape, sighting.frame, other.center) * u.arcmin < WIDEST_RADIUS
    return bool(fits)


def _joined(sighting: Sighting, other: Sighting) -> Sighting:
    """Unite two parts. The whole is centred on its boundary, and as significant as the first."""
    frame = sighting.frame
    shape = polygonal(sighting.shape | reproject(other.shape, other.frame, frame))
    center = position_columns(shapely.get_coordinates(shape.centroid), frame)
    values = sighting.values | {name: float(angle[0]) for name, angle in center.items()}
    reach = reach_of(shape, frame, (values["ra"], values["dec"]))
    rows = _all_rows([sighting, other])
    added = other.values["n_background"] * (shape.area - sighting.shape.area) / other.shape.area
    whole = replace(sighting, values=values, rows=rows, shape=shape, reach=reach)
    if sighting.odds is not None and other.odds is not None:
        whole = replace(whole, odds=likeliest_odds(np.concatenate([sighting.odds, other.odds])))
        added = np.sum(1 - other.probability(np.setdiff1d(other.rows, sighting.rows, True)))
    return _recounted(whole, values["n_background"] + added)


def likeliest_odds(odds: Floats) -> Floats:
    """Keep the likeliest of the rows, which start with input row and probability, for each star."""
    odds = odds[np.lexsort([-odds[:, 1], odds[:, 0]])]
    return odds[np.diff(odds[:, 0], prepend=-1) > 0]


def _recounted(sighting: Sighting, n_background: float) -> Sighting:
    area, n_stars = sighting.shape.area, len(sighting.rows)
    counts = {
        "area": area,
        "r_eq": np.sqrt(area / np.pi),
        "n_stars": n_stars,
        "n_background": n_background,
        "n_excess": n_stars - n_background,
    }
    return replace(sighting, values=sighting.values | counts)


def _flagged(sighting: Sighting, flag: str) -> Sighting:
    flags = ",".join(filter(None, [sighting.values["flags"], flag]))
    return replace(sighting, values=sighting.values | {"flags": flags})
