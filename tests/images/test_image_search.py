"""From an image to clusters, and back to photutils."""

import shutil
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from images import skies
from photutils.aperture import ApertureStats, aperture_photometry
from photutils.segmentation import SourceCatalog
from regions import CircleSkyRegion, PixCoord, Regions

import starclust
from starclust import InputError, analysis
from starclust._cli import main

SIZE = 256
WCS = skies.tangent((SIZE, SIZE), center=(0.0, -40.0), angle=25, axes=("GLON", "GLAT"))
CENTER = 0.6 * SIZE, 0.4 * SIZE


def exposure(n_members, wcs):
    rng = np.random.default_rng(1)
    points = skies.scatter(rng, SIZE, 200, n_members, width=0.05)
    return skies.expose(rng, skies.draw(SIZE, points, skies.heights(rng, len(points))), wcs)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "sky.fits"
    exposure(70, WCS).writeto(path)
    return path


@pytest.fixture(scope="module")
def result(path):
    return starclust.find_clusters(path)


@pytest.fixture(scope="module")
def bare():
    """An image without a WCS, whose blank border leaves the footprint smaller than itself."""
    hdu = exposure(70, None)
    hdu.data[:, -30:] = np.nan
    return hdu, starclust.find_clusters(hdu)


def test_the_cluster_is_found_on_the_sky(result):
    (cluster,) = result.clusters
    found = SkyCoord(cluster["ra"], cluster["dec"])
    assert found.separation(WCS.pixel_to_world(*CENTER)) < 6 * u.arcsec
    assert len(result.stars) == len(result.labels)
    placed = SkyCoord(result.stars["ra"], result.stars["dec"])
    pixels = WCS.pixel_to_world(result.stars["x"].value, result.stars["y"].value)
    assert placed.separation(pixels).max() < 1 * u.mas
    size = u.Quantity(result.clusters.meta["footprint_size"])
    assert u.isclose(size, (SIZE * u.arcsec) ** 2, rtol=1e-3)
    assert "FWHM" in repr(result)


def test_a_field_alone_has_no_cluster(tmp_path):
    result = starclust.find_clusters(exposure(0, WCS))
    assert len(result.clusters) == 0
    assert (result.apertures, result.density.segmentation.n_labels) == ([], 0)
    result.write(tmp_path)
    assert len(starclust.read_result(tmp_path).stars) == len(result.stars)


def test_the_stars_and_the_picture_are_stored(result, bare, tmp_path):
    result.write(tmp_path)
    again = starclust.read_result(tmp_path)
    for name in result.stars.colnames:
        np.testing.assert_array_equal(again.stars[name], result.stars[name])
    np.testing.assert_array_equal(again._findings.picture.data, result._findings.picture.data)
    again.write(tmp_path / "again")
    assert (tmp_path / "again" / "stars.fits").read_bytes() == (
        tmp_path / "stars.fits"
    ).read_bytes()
    searched = starclust.find_clusters(tmp_path / "stars.fits")
    assert searched.stars is None
    assert u.allclose(searched.clusters["dec"], result.clusters["dec"], atol=3 * u.arcsec)

    bare[1].write(tmp_path / "other")
    shutil.copy(tmp_path / "other" / "stars.fits", tmp_path)
    with pytest.raises(InputError, match="another search"):
        starclust.read_result(tmp_path)


def test_the_overview_shows_each_star_where_it_is(result):
    import matplotlib.pyplot as plt

    figure = result.plot()
    (ax,), stars = figure.axes, result.stars[result.stars["snr"] > 20]
    (image,) = ax.images
    x, y = ax.wcs.world_to_pixel(SkyCoord(stars["ra"], stars["dec"]))
    left, right, bottom, top = image.get_extent()
    height, width = image.get_array().shape
    row, column = (y - bottom) / (top - bottom) * height, (x - left) / (right - left) * width
    assert np.ma.median(image.get_array()[row.astype(int), column.astype(int)]) > 400
    plt.close(figure)


def test_segments_and_apertures_measure_the_image(result, path):
    data, (cluster,) = fits.getdata(path) - skies.SKY, result.clusters
    (source,) = SourceCatalog(data, result.density.on_image(path).segmentation)
    in_pixels = cluster["area"].to_value(u.arcsec**2)
    assert source.area.value == pytest.approx(in_pixels, rel=0.03)
    inside = result.regions[0].to_pixel(WCS).to_mask().to_image(data.shape)
    assert source.segment_flux == pytest.approx(np.sum(inside * data), rel=0.03)
    stats = ApertureStats(data, result.apertures[0], wcs=WCS)
    assert stats.sum_aper_area.value == pytest.approx(in_pixels, rel=0.01)
    assert stats.sum == pytest.approx(source.segment_flux, rel=0.2)


def test_without_a_wcs_everything_is_in_the_image_s_pixels(bare, tmp_path):
    hdu, result = bare
    (cluster,), (aperture,) = result.clusters, result.apertures
    assert np.hypot(*(aperture.positions - CENTER)) < 6
    assert tuple(aperture.positions) == (cluster["x"].value, cluster["y"].value)
    assert result.density.segmentation.shape == hdu.data.shape
    result.write(tmp_path)
    (region,) = Regions.read(tmp_path / "clusters.reg")
    inside = region.contains(PixCoord(result.stars["x"].value, result.stars["y"].value))
    np.testing.assert_array_equal(inside, result.labels == 1)


def test_photutils_measures_the_map_of_a_catalogue():
    result = starclust.find_clusters(starclust.simulate.model("R1.0_200", seed=1))
    maps, cluster = result.density, result.clusters[0]
    assert maps.segmentation.data[*np.rint(result.apertures[0].positions[::-1]).astype(int)] == 1
    flux = aperture_photometry(maps.data.value, result.apertures[0])["aperture_sum"][0]
    assert flux * maps._grid.pixel_size == pytest.approx(cluster["n_stars"], rel=0.15)


def test_photutils_needs_two_dimensions():
    points = np.random.default_rng(0).random((300, 3))
    result = starclust.find_clusters(points, ndim=3)
    for ask in (lambda: result.apertures, lambda: result.density.segmentation):
        with pytest.raises(InputError, match="three dimensions"):
            ask()


def test_where_and_footprint_select_among_the_stars(path, result):
    circle = CircleSkyRegion(WCS.pixel_to_world(SIZE - 0.5, SIZE / 2), 120 * u.arcsec)
    part = starclust.find_clusters(path, footprint=circle, where="snr > 10", fwhm=3)
    assert u.isclose(
        u.Quantity(part.clusters.meta["footprint_size"]), np.pi / 2 * circle.radius**2, rtol=0.03
    )
    wanted = circle.contains(SkyCoord(part.stars["ra"], part.stars["dec"]), WCS)
    assert part.clusters.meta["n_searched"] == np.sum(wanted & (part.stars["snr"] > 10))


def test_the_result_can_be_compared_inspected_and_tested(path, result):
    comparison = starclust.compare_methods(path, methods=["multiscale", "nn"], fwhm=3)
    assert comparison.clusters["n_methods"][0] == 2
    assert analysis.inspect(result).clusters["n_members"][0] > 30
    recovered = analysis.completeness(result, n_stars=80, r_half=8 * u.arcsec, n_trials=1)
    assert recovered.table["n_recovered"][0] == 1


def test_the_command(path, tmp_path, capsys):
    flags = ["--fwhm", "3arcsec", "--star-threshold", "8", "--on-image"]
    assert main(["find", str(path), "-o", str(tmp_path), *flags]) == 0
    assert "stars.fits" in capsys.readouterr().out
    assert Table.read(tmp_path / "stars.fits")["snr"].min() > 8
    assert Table.read(tmp_path / "clusters.ecsv").meta["image"]["fwhm"] == "3 pix"
    assert fits.getdata(tmp_path / "density_on_image.fits").shape == (SIZE, SIZE)


@pytest.mark.parametrize("option", [{"columns": ["x", "y"]}, {"frame": "icrs"}, {"ndim": 3}])
def test_options_of_tables_are_refused(path, option):
    with pytest.raises(InputError, match="only to a table"):
        starclust.find_clusters(path, **option)


def test_options_of_images_are_refused():
    with pytest.raises(InputError, match=r"fwhm \(--fwhm\) applies only to an image"):
        starclust.find_clusters(np.random.default_rng(0).random((50, 2)), fwhm=3)


def test_a_search_of_a_table_does_not_import_photutils():
    code = "import sys, starclust._search.find; sys.exit('photutils' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_m67_on_a_plate(catalogues):
    result = starclust.find_clusters(catalogues / "images" / "m67_plate.fits")
    (cluster,) = result.clusters
    center = SkyCoord(132.846, 11.814, unit="deg")
    assert SkyCoord(cluster["ra"], cluster["dec"]).separation(center) < 3 * u.arcmin
    gaia = Table.read(catalogues / "fields" / "m67_gaiadr3.csv")
    stars = result.stars[result.stars["snr"] > 20]
    real = SkyCoord(gaia["ra"], gaia["dec"], unit="deg")
    apart = SkyCoord(stars["ra"], stars["dec"]).match_to_catalog_sky(real)[1]
    assert np.mean(apart < 4 * u.arcsec) > 0.9


def test_m13_in_a_short_exposure(catalogues):
    result = starclust.find_clusters(catalogues / "images" / "m13_blue.fits")
    assert 9 < u.Quantity(result.clusters.meta["image"]["fwhm"]).value < 14
    assert len(result.clusters) == 1
    assert result.regions[0].contains(PixCoord(665, 515))


@pytest.mark.skipif(not (shutil.which("ds9") and shutil.which("xvfb-run")), reason="needs ds9")
def test_ds9_puts_the_boundary_round_the_members(path, result, tmp_path):
    result.write(tmp_path)
    command = ["xvfb-run", "-a", "ds9", path, "-regions", "load", "clusters.reg", "-regions"]
    command += ["system", "image", "-regions", "save", tmp_path / "back.reg", "-exit"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=120, capture_output=True)
    (line,) = (
        line for line in (tmp_path / "back.reg").read_text().splitlines() if "polygon" in line
    )
    (region,) = Regions.parse(f"image\n{line}", format="ds9")
    inside = region.contains(PixCoord(result.stars["x"].value, result.stars["y"].value))
    np.testing.assert_array_equal(inside, result.labels == 1)
