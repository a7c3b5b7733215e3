"""A survey across a simulated Galactic plane, whose tiles cut it at every angle and offset."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from scores import Figure, Run, generators, rate
from starclust import survey

N_STARS, N_CLUSTERS, N_MEMBERS, CLUSTER_SIGMA = 250_000, 10, 100, 0.05


def plane(rng: np.random.Generator) -> tuple[Table, SkyCoord]:
    """Return 80 by 30 degrees of a plane whose scale height is 1 to 4, and its clusters."""
    start, height = rng.uniform(0, 360), rng.uniform(1, 4)
    lon = rng.uniform(start, start + 80, 4 * N_STARS)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, len(lon)) * np.sin(np.radians(15))))
    is_kept = rng.random(len(lon)) < 0.15 + 0.85 / np.cosh(lat / height) ** 2
    field = np.column_stack([lon, lat])[is_kept][:N_STARS]
    centers = rng.uniform([start + 3, -2 * height], [start + 77, 2 * height], (N_CLUSTERS, 2))
    members = rng.normal(np.repeat(centers, N_MEMBERS, axis=0), CLUSTER_SIGMA)
    stars = SkyCoord(*np.vstack([field, members]).T, unit="deg", frame="galactic").icrs
    return Table({"ra": stars.ra, "dec": stars.dec}), SkyCoord(
        *centers.T, unit="deg", frame="galactic"
    )


def search(rng: np.random.Generator) -> tuple[list[bool], list[bool]]:
    """Return which clusters are found, and which tiles have a false one."""
    stars, centers = plane(rng)
    with tempfile.TemporaryDirectory() as folder:
        result = survey.find_clusters(stars, folder, tile_stars=60_000, workers=1)
    found = SkyCoord(result.clusters["ra"], result.clusters["dec"])
    is_near = centers[:, None].separation(found).deg < 3 * CLUSTER_SIGMA
    false_tiles = set(result.clusters["tile"][~is_near.any(axis=0)])
    return list(is_near.any(axis=1)), [name in false_tiles for name in result.tiles["tile"]]


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    found, false_tiles = zip(*run(search, generators("plane", 3)), strict=True)
    yield rate("Across a Galactic plane: clusters found", np.concatenate(found), "higher")
    yield rate(
        "Across a Galactic plane: tiles with a false alarm", np.concatenate(false_tiles), "lower"
    )
