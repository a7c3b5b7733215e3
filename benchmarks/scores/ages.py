"""The fit of isochrones, against Cantat-Gaudin et al. (2020) in the real Gaia fields."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import age_fields
import numpy as np

from scores import Figure, Run, count


def median_offsets(label: str, clusters: list[age_fields.Cluster]) -> Iterator[Figure]:
    """Yield the median size of each offset. Its noise is its standard error, by the bootstrap."""
    sizes = np.abs([cluster.offsets for cluster in clusters])
    resampled = np.random.default_rng(0).choice(sizes, (200, len(sizes)))
    noises = np.median(resampled, axis=1).std(axis=0)
    for k, name in enumerate(("log age", "A_V", "modulus")):
        median = float(np.median(sizes[:, k]))
        yield Figure(
            f"{label}: median offset in {name}", median, noises[k], "lower", f"{median:.3f}"
        )
    n_close = int(np.sum(sizes[:, 0] <= 0.3))
    yield count(f"{label}: ages within 0.3 dex", n_close, "higher", len(sizes))


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""

    def fits(method: str, names: list[str]) -> list[age_fields.Cluster]:
        by_field = run(partial(age_fields.fit_field, catalogues, method), names)
        return [cluster for clusters in by_field for cluster in clusters]

    clusters = fits("comoving", age_fields.field_names(catalogues))
    open_clusters = [cluster for cluster in clusters if cluster.cantat_gaudin]
    yield from median_offsets("By motion", open_clusters)
    n_flagged = sum("no_single_isochrone" in cluster.ours["flags"] for cluster in clusters)
    yield count("By motion: flagged as following no isochrone", n_flagged, "lower", len(clusters))

    n_right = 0
    for cluster in clusters:
        if modulus := age_fields.GLOBULARS.get(cluster.file):
            log_age, _, ours = age_fields.fitted(cluster.ours)
            n_right += bool(log_age > np.log10(9e9) and abs(ours - modulus) <= 0.3)
    name = "Globulars older than 9 Gyr, and within 0.3 of their modulus"
    yield Figure(name, n_right, 0, "higher", f"{n_right} of {len(age_fields.GLOBULARS)}")

    yield from median_offsets(
        "By position, no astrometry", fits("multiscale", age_fields.BY_POSITION)
    )
