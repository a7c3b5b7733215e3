"""The order of the cluster table."""

from dataclasses import replace

import numpy as np

import starclust
from starclust import simulate


def test_a_flag_on_every_cluster_does_not_hide_a_doubt_about_one(monkeypatch):
    detect = starclust.Multiscale._detect

    def flagging_the_richest(self, field, background):
        detection = detect(self, field, background)
        is_left = np.array([extent.outline.centroid.x < 0 for extent in detection.extents])
        return replace(detection, flags={"spike": is_left, "little_field": np.ones_like(is_left)})

    monkeypatch.setattr(starclust.Multiscale, "_detect", flagging_the_richest)
    models = [
        simulate.Gaussian(n_stars=n, size=0.2, center=(x, 0)) for n, x in [(200, -2), (80, 2)]
    ]
    stars = simulate.field(models, n_stars=1000, seed=1)
    first, second = starclust.find_clusters(stars, background="global").clusters
    assert first["significance"] < second["significance"]
    assert (first["flags"], second["flags"]) == ("little_field", "spike,little_field")
