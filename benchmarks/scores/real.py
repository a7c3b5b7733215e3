"""The search by position on the real fields: what it finds, and whether it finds that twice."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import real_fields
from astropy.table import Table

import starclust
from scores import Figure, Run, count, mean

TURNS = 4


def search_region(region: Table) -> tuple[int, int, int, float]:
    """Return a region's published groups found and missed, its detections and their agreement."""
    result = starclust.find_clusters(region)
    hits, misses = real_fields.recovered(result.labels, np.array(region["group"].filled("X")))
    _, agreement = real_fields.repeatability(result, "multiscale", TURNS)
    return len(hits), len(misses), len(result.clusters), agreement


def figures(run: Run, catalogues: Path) -> Iterator[Figure]:
    """Yield the figures."""
    files = real_fields.field_files(catalogues)
    scores = run(partial(real_fields.score_field, catalogues, "multiscale", TURNS), files)
    found, missed = sum(len(s.found) for s in scores), sum(len(s.missed) for s in scores)
    yield count("Listed objects found", found, "higher", found + missed)
    controls = [s.n_detections for f, s in zip(files, scores, strict=True) if "control" in f]
    yield count("Detections in the control fields", sum(controls), "lower")
    # Young stars and Eridanus II have many real groups that no list names.
    stars = [s for f, s in zip(files, scores, strict=True) if f.startswith(("fields", "gaia"))]
    others = sum(s.n_detections - len(s.found) for s in stars)
    yield count("Other detections in the Gaia and 2MASS fields", others, "lower")
    agreements = np.array([s.agreement for s in scores])
    yield mean("Agreement after turning and thinning: mean", agreements, "higher")
    median = float(np.nanmedian(agreements))
    yield Figure(
        "Agreement after turning and thinning: median", median, 0.02, "higher", f"{median:.2f}"
    )

    regions = Table.read(catalogues / "labelled" / "sfincs_getman2018.csv").group_by("region")
    hits, misses, detections, agreements = np.transpose(run(search_region, regions.groups))
    yield count("Young groups found", int(hits.sum()), "higher", int(hits.sum() + misses.sum()))
    yield count("Young groups: other detections", int(detections.sum() - hits.sum()), "lower")
    yield mean("Young groups: agreement", agreements, "higher")
