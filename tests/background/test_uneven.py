"""Whole searches of smooth and dusty fields, drawn at random."""

import numpy as np
import pytest
from scipy import stats

import starclust


def generators(case, count):
    return [np.random.default_rng([case, k]) for k in range(count)]


def assert_rarer_than_a_fifth(alarms):
    """At a true rate of 20%, this fails more than 19 times in 20."""
    assert stats.binom.cdf(sum(alarms), len(alarms), 0.2) < 0.05, f"{sum(alarms)} alarms"


def offsets(clusters, members):
    x, y = members.mean(axis=0)
    return np.hypot(clusters["x"] - x, clusters["y"] - y)


def test_smooth_fields_of_any_shape_seldom_raise_an_alarm(scenes):
    fields = [scenes.smooth_field(rng, most_stars=10_000)[0] for rng in generators(1, 70)]
    found = [starclust.find_clusters(scenes.as_table(field)).clusters for field in fields]
    assert_rarer_than_a_fifth([len(clusters) > 0 for clusters in found])


def test_a_slanted_band_is_no_cluster(scenes):
    """Taken for one, it would be sure at any threshold."""
    method = starclust.Multiscale(false_alarm=0.005)
    fields = [scenes.as_table(scenes.slanted_band(rng)) for rng in generators(2, 22)]
    found = [starclust.find_clusters(stars, method=method).clusters for stars in fields]
    assert_rarer_than_a_fifth([len(clusters) > 0 for clusters in found])


def test_a_cluster_on_a_smooth_field_has_its_true_count(scenes):
    pulls = []
    for rng in generators(3, 12):
        field, density = scenes.smooth_field(rng, most_stars=10_000)
        members = scenes.cluster_on(density, rng)
        clusters = starclust.find_clusters(scenes.as_table(members, field)).clusters
        (own,) = clusters[offsets(clusters, members) < 0.3]
        pulls.append((own["n_excess"] - len(members)) / own["n_excess_error"])
    assert abs(np.mean(pulls)) < 3 / np.sqrt(len(pulls))


@pytest.mark.parametrize("method", ["counts", "nn", "voronoi", "svt", "mst"])
def test_the_methods_of_the_paper_find_a_cluster_on_a_band(scenes, method):
    rng = np.random.default_rng(4)
    members = rng.normal((1, -0.5), 0.15, (200, 2))
    result = starclust.find_clusters(
        scenes.as_table(members, scenes.slanted_band(rng)), method=method
    )
    first, enclosed = result.clusters[0], np.sum(result.labels[:200] == 1)
    assert offsets(result.clusters, members)[0] < 0.15
    assert first["n_excess"] == pytest.approx(enclosed, abs=3 * first["n_excess_error"])


def test_a_cluster_stands_out_from_the_windows_in_dust(scenes):
    found, false = 0, 0
    for rng in generators(5, 30):
        field, members = scenes.dusty_field(rng), scenes.cluster_in_dust(rng)
        distances = offsets(
            starclust.find_clusters(scenes.as_table(members, field)).clusters, members
        )
        found, false = found + np.any(distances < 0.3), false + np.any(distances >= 0.3)
    assert found / 30 >= 21 / 60
    assert false / 30 <= 14 / 60
