"""Boundaries as `regions` objects and as a ds9 file.

The file is written here rather than by `regions`, which is slow for many sky vertices and does not
protect the text of a label.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from astropy.coordinates import SkyCoord
from astropy.table import Table

from starclust._base import Floats, warn
from starclust._field import Frame
from starclust._geometry.polygons import Shape
from starclust._results import Findings
from starclust._results.summary import one_line
from starclust._storage.maps import counts_pixels, ds9_grid, image_grid
from starclust._storage.version import FORMAT_TEXT

if TYPE_CHECKING:
    from regions import Regions

#: In arcminutes. A side this long that is straight in one projection departs from a straight side
#: in another by about 0.01 arcsec, unless it is close to a singular point of that projection.
_LONGEST_SKY_EDGE = 2.0
#: Characters that end or escape a label in ds9 or in `regions`, and their stand-ins.
_LABEL_SAFE = str.maketrans({"{": "(", "}": ")", "\\": "/", ";": ","})


class Ring(NamedTuple):
    """The rim of a cluster or of a hole in it, with the id and the label of that cluster.

    The vertices, (n, 2), are ICRS degrees, or x and y.
    """

    vertices: Floats
    cluster: int
    label: str
    is_outer: bool


def rings(clusters: Table, boundaries: Sequence[Shape], frame: Frame) -> list[Ring]:
    """Return the rings of some clusters, each hole after its rim."""
    shapes = np.array(boundaries, dtype=object)
    if frame.on_sky:
        shapes = shapely.segmentize(shapes, _LONGEST_SKY_EDGE)
    parts, cluster_of_part = shapely.get_parts(shapes, return_index=True)
    lines, part = shapely.get_rings(parts, return_index=True)
    ends = np.cumsum(shapely.get_num_coordinates(lines))
    closed = np.split(frame.deproject(shapely.get_coordinates(lines)), ends)[:-1]
    is_outer = (np.diff(part, prepend=-1) != 0).tolist()
    ids, labels = np.asarray(clusters["id"])[cluster_of_part[part]].tolist(), labels_by_id(clusters)
    return [
        Ring(vertices[:-1], number, labels[number], outer)
        for vertices, number, outer in zip(closed, ids, is_outer, strict=True)
    ]


def labels_by_id(clusters: Table) -> dict[int, str]:
    """Return the label of each cluster: its id, followed by its name if it has one."""
    names = clusters["name"].tolist() if "name" in clusters.colnames else [""] * len(clusters)
    pairs = zip(clusters["id"].tolist(), names, strict=True)
    return {number: one_line(f"{number} {name or ''}") for number, name in pairs}


def to_regions(rings: Sequence[Ring], on_sky: bool) -> "Regions":
    """Return rings as sky regions, or as pixel regions in the table's coordinates."""
    import regions

    # Slicing one SkyCoord is several times faster than making many.
    vertices = np.concatenate([np.zeros((0, 2)), *(ring.vertices for ring in rings)]).T
    ends = np.cumsum([len(ring.vertices) for ring in rings], dtype=int).tolist()
    if on_sky:
        kind, coordinates = regions.PolygonSkyRegion, SkyCoord(*vertices, unit="deg")
    else:
        kind, coordinates = regions.PolygonPixelRegion, regions.PixCoord(*vertices)
    polygons = []
    for ring, end in zip(rings, ends, strict=True):
        meta = regions.RegionMeta(text=ring.label, include=int(ring.is_outer))
        polygons.append(kind(coordinates[end - len(ring.vertices) : end], meta=meta))
    return regions.Regions(polygons)


def ds9_text(rings: Sequence[Ring], system: str = "icrs") -> str:
    """Return rings as ds9 polygons, with holes as excluded ones."""
    lines = ["# Region file format: DS9 version 4.1", f"# {FORMAT_TEXT}", system]
    for vertices, _, label, is_outer in rings:
        numbers = ",".join([f"{value:.10f}" for value in vertices.ravel().tolist()])
        sign = "" if is_outer else "-"
        lines.append(f"{sign}polygon({numbers}) # text={{{label.translate(_LABEL_SAFE)}}}")
    return "\n".join(lines) + "\n"


def write_ds9(findings: Findings, path: Path) -> None:
    """Write the boundaries in ICRS, or in the pixels of the user's image and of the map."""
    found = rings(findings.clusters, findings.boundaries, findings.frame)
    if findings.frame.on_sky:
        text = ds9_text(found)
    else:
        if counts_pixels(findings) and image_grid(findings) is None:
            warn(
                "The map cannot have the pixels of the original image, which is too large or "
                "starts below 0. clusters.reg fits that image, but not density.fits."
            )
        grid = ds9_grid(findings)
        # ds9 counts pixels from 1.
        in_pixels = [ring._replace(vertices=grid.to_pixel(ring.vertices) + 1) for ring in found]
        text = ds9_text(in_pixels, "image")
    path.write_text(text, encoding="utf-8")
