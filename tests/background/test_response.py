"""A known response, such as that of dust, is divided out of every step."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from shapely import box

import starclust
from starclust import simulate
from starclust._background import estimate_background
from starclust._catalog import load_catalog
from starclust._field import make_field
from starclust._search.find import Search


def transmission(x, y):
    """Clouds about a unit across that hide up to five stars in six."""
    return 6 ** (-0.5 + 0.5 * np.sin(4 * x + np.sin(3 * y)) * np.cos(5 * y))


def dusty(clusters, seed):
    stars = simulate.field(clusters, n_stars=12_000, seed=seed)
    chance = np.random.default_rng([1, seed]).random(len(stars))
    stars = stars[chance < transmission(stars["x"], stars["y"])]
    field = make_field(load_catalog(stars), box(-5, -5, 5, 5))
    return field, transmission(*np.meshgrid(*field.grid.axes))


def search(field, response, method):
    background = estimate_background(field, response=response)
    return replace(Search.prepare(field, 1.0), background=background).run(method)


@pytest.mark.parametrize("kind", ["local", "global", 120])
def test_the_density_includes_the_response(kind):
    field, response = dusty(simulate.Gaussian(n_stars=1500, size=0.3), 0)
    background = estimate_background(field, kind, response=response)
    assert np.allclose(background.density, 120 * response, rtol=0.05)
    assert not any(background.subfields[0].scatter.variances)


def test_only_relative_values_matter():
    field, response = dusty(simulate.Gaussian(n_stars=500, size=0.3), 1)
    first, second = (estimate_background(field, response=k * response) for k in (1, 1e-4))
    assert np.allclose(first.density, second.density, rtol=1e-4)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_a_response_is_positive(value):
    field, response = dusty([], 2)
    response[5, 5] = value
    with pytest.raises(starclust.InputError, match="response"):
        estimate_background(field, response=response)


def test_gaps_between_clouds_are_no_clusters():
    method = starclust.Multiscale(false_alarm=0.2)
    results = [search(*dusty([], seed), method) for seed in range(10)]
    alarms = sum(len(result.clusters) > 0 for result in results)
    assert stats.binomtest(alarms, 10, 0.2, "greater").pvalue > 0.01
    assert np.nanstd(results[0].density.significance) < 1.1


def test_a_cluster_behind_the_clouds_is_counted():
    field, response = dusty(simulate.Gaussian(n_stars=400, size=0.3), 3)
    found = search(field, response, "multiscale").clusters[0]
    truth = np.count_nonzero(field.catalog.table["true_cluster"])
    assert abs(found["n_excess"] - truth) < 3 * found["n_excess_error"]
