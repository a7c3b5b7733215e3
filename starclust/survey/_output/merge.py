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

from starclust._base import Ints
from starclust._field.field import WIDEST_RADIUS
from starclust._geometry.polygons import polygonal
from starclust._results.measure import SHARED_FLAGS
from starclust._results.table import position_columns
from starclust.survey._run.records import Probabilities, Record, Sighting
from starclust.survey._tiling.tiles import Tile, locate, reach_of, reproject

# The three shares were chosen by judgement, on the cases of tests/survey/test_merge.py.

#: A sighting centred outside its own tile counts if the tile that holds the centre has this share
#: of its stars in a cluster too.
_CONFIRMED = 0.25
#: A sighting repeats a better one that has this share of its stars.
_SAME = 0.5
#: It also repeats better ones within it, if they hold its centre or this share of its excess.
_ACCOUNTED_FOR = 0.3
#: Marks a star that no cluster holds yet.
_FREE = -1


@dataclass
class _Candidate:
    """A sighting, whether its centre is in its own tile, and whether it exceeds the margin."""

    sighting: Sighting
    is_home: bool
    is_large: bool


def merge(tiles: list[Tile], records: dict[Tile, Record]) -> list[Sighting]:
    """Return the clusters, most significant first. No star belongs to two of them.

    The sightings are taken in turn, from the best. Each either repeats clusters already kept and is
    dropped, or continues one that was cut off and joins it, or becomes a cluster of its own.
    """
    passes = [list(group) for _, group in groupby(tiles, lambda tile: tile.parallax)]
    candidates = sorted((c for own in passes for c in _candidates(own, records)), key=_precedence)
    all_rows = _all_rows([candidate.sighting for candidate in candidates])
    holder = np.full(len(all_rows), _FREE)  # for each of those stars, its cluster's place in `kept`
    kept: list[_Candidate] = []
    for candidate in candidates:
        # The rivals are the clusters that already hold some of its stars.
        sighting = candidate.sighting
        stars = np.searchsorted(all_rows, sighting.rows)
        is_free = holder[stars] == _FREE
        places, n_shared = np.unique(holder[stars[~is_free]], return_counts=True)
        rivals = [kept[place].sighting for place in places]

        # The host is the rival with most of them, if this sighting continues it.
        host = int(n_shared.argmax()) if rivals else None
        if host is not None and not _continues(sighting, rivals[host]):
            host = None
        if not is_free.any() or (host is None and _repeats(sighting, rivals, n_shared)):
            continue

        for k, rival in enumerate(rivals):
            if k != host:
                sighting = _without(sighting, rival)
        if sighting.shape.is_empty:
            continue
        if host is None:
            holder[stars[is_free]] = len(kept)
            kept.append(replace(candidate, sighting=sighting))
        else:
            holder[stars[is_free]] = places[host]
            kept[places[host]].sighting = _joined(rivals[host], sighting)
    clusters = [_flagged(c.sighting, "large") if c.is_large else c.sighting for c in kept]
    return sorted(clusters, key=lambda s: (_is_doubtful(s), -s.values["significance"]))


def _precedence(candidate: _Candidate) -> tuple[float, ...]:
    """Order sightings from the best."""
    sighting = candidate.sighting
    if sighting.probabilities is None:
        return sighting.is_cut, not candidate.is_home, -sighting.values["significance"]
    # More members mean a more complete view, in whichever pass. A view that is cut off goes first
    # only if it has so many more that the whole view does not hold `_SAME` of them.
    size = len(sighting.rows) * (_SAME if sighting.is_cut else 1)
    is_poor_view = _is_doubtful(sighting) or "little_field" in _flags(sighting)
    return is_poor_view, not candidate.is_home, -size


def _is_doubtful(sighting: Sighting) -> bool:
    """Whether the finder flagged a sighting as a likely artefact.

    A cluster that fills its tile, and so leaves little field, is none the less real for that.
    """
    return bool(_flags(sighting) - {"large", "little_field", *SHARED_FLAGS})


def _flags(sighting: Sighting) -> set[str]:
    return set(sighting.values["flags"].split(",")) - {""}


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
    clustered = {tile: _all_rows(r.sightings) for tile, r in records.items() if r.subfields}
    candidates = []
    for (tile, sighting), index in zip(seen, locate(tiles, centers), strict=True):
        # Its home is the tile that holds its centre, if that was searched.
        home = tiles[index] if index >= 0 and tiles[index] in clustered else None
        is_large = sighting.is_cut or sighting.reach > (home or tile).margin
        if home is None:
            is_wanted = sighting.touches_core
        else:
            is_wanted = (
                home == tile
                or _share_in(sighting.rows, clustered[home]) >= _CONFIRMED
                # The tile at its centre is too small to have judged it.
                or (is_large and sighting.touches_core and not sighting.is_cut)
            )
        if is_wanted:
            candidates.append(_Candidate(sighting, home == tile, is_large))
    return candidates


def _repeats(sighting: Sighting, rivals: list[Sighting], n_shared: Ints) -> bool:
    """Whether a sighting is of clusters already kept, given the stars it shares with each."""
    within = [r for r, n in zip(rivals, n_shared, strict=True) if n > _SAME * len(r.rows)]
    excess = sum(rival.values["n_excess"] for rival in within)
    is_halo = not sighting.is_cut and any(
        shapely.contains_xy(r.shape, *r.frame.project(np.array([sighting.center]))[0])
        for r in within
    )
    is_blend = bool(within) and excess > _ACCOUNTED_FOR * sighting.values["n_excess"]
    return n_shared.sum() > _SAME * len(sighting.rows) or is_halo or is_blend


def _without(sighting: Sighting, other: Sighting) -> Sighting:
    """Return a sighting less the stars that another has, and less its area if that defines them.

    The counts are updated, but the significance stays as it was found.
    """
    rows = np.setdiff1d(sighting.rows, other.rows, assume_unique=True)
    if (probabilities := sighting.probabilities) is not None:  # its boundary may overlap
        lost = np.intersect1d(sighting.rows, other.rows, assume_unique=True)
        left = probabilities[~np.isin(probabilities.rows, lost)]
        n_field_stars_lost = float(np.sum(1 - probabilities.of(lost)))
        n_background = max(sighting.values["n_background"] - n_field_stars_lost, 0)
        return _recounted(replace(sighting, rows=rows, probabilities=left), n_background)
    shape = polygonal(sighting.shape - reproject(other.shape, other.frame, sighting.frame))
    rest = replace(sighting, shape=shape, rows=rows)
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
    whole = replace(sighting, values=values, rows=rows, shape=shape, reach=reach)

    # The field stars that the other part adds: by their probabilities, or else by its area.
    if sighting.probabilities is not None and other.probabilities is not None:
        both = Probabilities.join([sighting.probabilities, other.probabilities])
        whole = replace(whole, probabilities=both[both.highest()])
        gained = np.setdiff1d(other.rows, sighting.rows, assume_unique=True)
        added = np.sum(1 - other.probabilities.of(gained))
    else:
        added = other.values["n_background"] * (shape.area - sighting.shape.area) / other.shape.area
    return _recounted(whole, values["n_background"] + float(added))


def _recounted(sighting: Sighting, n_background: float) -> Sighting:
    """Bring the measures of a sighting into line with its shape and its stars."""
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
