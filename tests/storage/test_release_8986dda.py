"""Results by motion, by isochrone and from an image, as release 8986dda wrote them, open whole."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib import pyplot
from storage.releases import unpack

import starclust
from starclust import analysis

CENTER = SkyCoord(120, -30, unit="deg")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack("8986dda", tmp_path_factory.mktemp("release"))


def assert_as_in_memory(result, path):
    """Compare a result with the arrays that the release held when it wrote the files."""
    with np.load(path) as held:
        for name in held["clusters"].dtype.names:
            np.testing.assert_array_equal(np.asarray(result.clusters[name]), held["clusters"][name])
        np.testing.assert_array_equal(result.labels, held["labels"])
        np.testing.assert_array_equal(result.density.data.value, held["density"])
        np.testing.assert_array_equal(result.probability, held.get("probability"))
        assert (result.stars is not None) == ("stars" in held)
        for name in held["stars"].dtype.names if "stars" in held else ():
            np.testing.assert_array_equal(result.stars[name], held["stars"][name])


@pytest.mark.parametrize("name", ["comoving", "isochrone", "image"])
def test_it_opens_is_drawn_and_is_written_again(name, release, tmp_path, monkeypatch):
    monkeypatch.setattr("starclust._plotting.figures._DPI", 20)
    result = starclust.read_result(release / name)
    assert_as_in_memory(result, release / f"{name}.npz")
    assert repr(result).startswith("1 cluster among")
    assert result.regions[0].contains(CENTER, result.density.wcs)

    result.write(tmp_path)
    assert_as_in_memory(starclust.read_result(tmp_path), release / f"{name}.npz")


def test_a_result_by_motion_keeps_its_names_and_members_and_can_be_inspected(release):
    result = starclust.read_result(release / "comoving")
    assert result.clusters["name"].tolist() == ["Found"]
    assert result.missed["name"].tolist() == ["Missed"]
    rows = np.flatnonzero(result.labels)
    assert result._findings.table["source_id"][rows].tolist() == [2**62 + r for r in rows.tolist()]

    (row,) = analysis.inspect(result).clusters
    assert u.isclose(row["pmra"], result.clusters["pmra"][0], atol=0.05 * u.mas / u.yr)


def test_a_result_by_isochrone_keeps_its_isochrone(release):
    result = starclust.read_result(release / "isochrone")
    sequences = result._findings.sequences
    assert (sequences.color, sequences.magnitude) == (("g", "r"), "g")
    color, magnitude = sequences.tracks[0].T
    # The turn-off of the made-up isochrone is at an absolute magnitude of 4.
    modulus = result.clusters["distance_modulus"][0].value
    assert magnitude[color.argmin()] - modulus == pytest.approx(4, abs=0.2)


def test_the_result_of_an_image_is_drawn_on_that_image(release):
    result = starclust.read_result(release / "image")
    figure = result.plot()
    assert result._findings.picture.data.shape in [
        image.get_array().shape for axes in figure.axes for image in axes.images
    ]
    pyplot.close(figure)
