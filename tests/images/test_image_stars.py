"""The stars of simulated images, against the truth; and the files that hold them."""

import gzip

import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from images import skies
from scipy import ndimage

import starclust
from starclust import InputError, StarclustWarning
from starclust._images import is_image, load_image
from starclust._images.width import measure_fwhm

SIZE = 200
Y, X = np.indices((SIZE, SIZE))


def scene(n_stars=80, fwhm=3.0, faintest=250, seed=0):
    rng = np.random.default_rng(seed)
    points = skies.scatter(rng, SIZE, n_stars)
    return rng, points, skies.draw(SIZE, points, skies.heights(rng, n_stars, faintest), fwhm)


def stars_of(source, **options):
    return load_image(source, **options).catalog.table


@pytest.mark.parametrize(("fwhm", "n_stars"), [(2, 80), (3, 80), (8, 25)])
def test_the_width_is_measured_and_the_stars_are_found(fwhm, n_stars):
    rng, points, light = scene(n_stars, fwhm)
    image = load_image(skies.expose(rng, light))
    assert image.record["fwhm"].value == pytest.approx(fwhm, rel=0.1)
    recall, false = skies.score(image.catalog.table, points, within=fwhm / 4)
    assert recall > 0.85
    assert false == 0


@pytest.mark.parametrize("seed", range(3))
def test_wide_stars_that_no_single_pixel_shows(seed):
    rng = np.random.default_rng(seed)
    points = skies.scatter(rng, 500, 25)
    hdu = skies.expose(rng, skies.draw(500, points, rng.uniform(25, 45, 25), fwhm=12))
    hdu.data[*rng.integers(0, 500, (2, 100))] += 300  # hot pixels
    image = load_image(hdu)
    assert image.record["fwhm"].value == pytest.approx(12, rel=0.15)
    recall, false = skies.score(image.catalog.table, points, within=4)
    assert recall > 0.75
    assert false <= 1


def test_the_width_is_that_of_the_faint_stars_where_most_are_bloated():
    rng, _, light = scene(40, faintest=150)
    bloated = skies.draw(SIZE, skies.scatter(rng, SIZE, 55), np.full(55, 20_000), fwhm=7)
    assert measure_fwhm(skies.expose(rng, light + bloated).data) == pytest.approx(3, rel=0.15)


def test_every_part_of_the_plate_of_m67_has_one_width(catalogues):
    plate = fits.getdata(catalogues / "images" / "m67_plate.fits").astype(np.float32)
    parts = plate[:600, :600], plate[330:730, 330:730], plate[430:630, 430:630]
    widths = [measure_fwhm(part) for part in parts]
    assert max(widths) < 1.2 * min(widths)


def cosmic_rays(rng):
    light = np.zeros((SIZE, SIZE))
    for row, column in rng.integers(5, SIZE - 5, (60, 2)):
        light[row, column : column + rng.integers(1, 3)] = 3000
        light[row + 1, column] = rng.choice([0, 3000])
    return light


NUISANCES = {
    "nebula": lambda rng: 4000 * np.exp(-((X - 90) ** 2 + (Y - 120) ** 2) / (2 * 22**2)),
    "trails": lambda rng: (
        900 * np.exp(-((X - Y - 20) ** 2) / 8) + 70 * np.exp(-((Y - 60) ** 2) / 4)
    ),
    "columns": lambda rng: 500.0 * (X == 50) - 300 * (X == 140),
    "cosmic rays": cosmic_rays,
}


@pytest.mark.parametrize("name", NUISANCES)
def test_what_is_no_star_is_not_found(name):
    rng, points, light = scene()
    recall, false = skies.score(stars_of(skies.expose(rng, light + NUISANCES[name](rng))), points)
    assert recall > 0.75
    assert false <= 1


@pytest.mark.parametrize("core", ["flat", "blank", "keyword", "rough"])
def test_a_saturated_star_is_one_star(core):
    rng, points, light = scene()
    hdu = skies.expose(rng, light + skies.glare(SIZE, (120, 80), 3e6), full_well=60000)
    is_full = hdu.data == 60000
    if core == "blank":
        hdu.data[is_full] = np.nan
    elif core == "keyword":  # the charge of a full pixel may read as anything
        hdu.data[is_full], hdu.header["SATURATE"] = rng.uniform(6e4, 2e5, is_full.sum()), 60000
    elif core == "rough":
        hdu.data[is_full] += rng.normal(0, 1500, is_full.sum())
    stars = stars_of(hdu)
    (bright,) = stars[stars["saturated"]]
    assert np.hypot(bright["x"] - 120, bright["y"] - 80) < 0.5
    assert skies.score(stars[~stars["saturated"]], points)[1] <= 2


def test_correlated_noise_makes_no_stars():
    rng, points, light = scene(20)
    hdu = skies.expose(rng, light)
    hdu.data = ndimage.gaussian_filter(hdu.data, 1.2)
    assert skies.score(stars_of(hdu), points)[1] == 0


def test_a_deep_part_shows_no_more_stars():
    rng, _, light = scene(300, faintest=15)
    is_deep = np.hypot(X - 100, Y - 100) < 50
    stars = stars_of(fits.ImageHDU(light + rng.normal(0, np.where(is_deep, 3, 20))), fwhm=3)
    share = np.mean(np.hypot(stars["x"] - 100, stars["y"] - 100) < 50)
    assert share < is_deep.mean() + 3 * np.sqrt(is_deep.mean() / len(stars))


@pytest.mark.parametrize("kind", ["no noise", "photons", "tiny units"])
def test_unusual_noise(kind):
    rng, points, light = scene()
    data = {
        "no noise": light,
        "photons": rng.poisson(light / 20 + 0.02).astype(np.int16),
        "tiny units": 1e-20 * (light + rng.normal(0, 20, light.shape)),
    }[kind]
    image = load_image(fits.ImageHDU(data))
    recall, false = skies.score(image.catalog.table, points)
    assert recall > 0.85
    assert false <= 1
    assert image.area.area == pytest.approx(SIZE**2)


@pytest.mark.parametrize("blank", ["nan", "zero", "BLANK", "weight", "mask"])
def test_blank_parts_leave_the_footprint(blank, tmp_path):
    rng, points, light = scene()
    data, path = skies.expose(rng, light).data, tmp_path / "image.fits"
    is_blank = (X < 40) | ((abs(X - 130) < 25) & (abs(Y - 100) < 25))
    hdus = fits.HDUList([fits.PrimaryHDU(data)])
    if blank == "BLANK":
        hdus[0].data = np.where(is_blank, -32768, data).astype(np.int16)
        hdus[0].header["BLANK"] = -32768
    elif blank == "weight":
        hdus.append(fits.ImageHDU(1.0 * ~is_blank, name="WHT"))
    elif blank == "mask":
        hdus = CCDData(data, unit="adu", mask=is_blank).to_hdu()
    else:
        data[is_blank] = np.nan if blank == "nan" else 0
    hdus.writeto(path)
    image = load_image(path, fwhm=3)
    assert image.area.area == pytest.approx(np.sum(~is_blank), rel=0.01)
    assert not shapely.contains_xy(image.area, [20, 130], [100, 100]).any()
    recall, false = skies.score(
        image.catalog.table, points[shapely.contains_xy(image.area, points)]
    )
    assert recall > 0.85
    assert false == 0


def test_a_blank_column_cuts_neither_stars_nor_the_footprint():
    rng = np.random.default_rng(0)
    points = np.column_stack([np.full(12, 100.2), np.arange(12) * 15 + 15])
    hdu = skies.expose(rng, skies.draw(SIZE, points, np.full(12, 2000)))
    hdu.data[:, 100] = np.nan
    image = load_image(hdu, fwhm=3)
    assert len(image.catalog.table) == 12
    assert skies.score(image.catalog.table, points) == (1, 0)
    assert image.area.area == pytest.approx(SIZE**2)


def mosaic(*offsets):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for number, offset in enumerate(offsets, start=1):
        rng, _, light = scene(seed=number)
        wcs = skies.tangent((SIZE, SIZE))
        wcs.wcs.crpix += (offset, 0)
        for name, data in [("SCI", skies.expose(rng, light).data), ("ERR", np.sqrt(400 + light))]:
            hdus.append(fits.ImageHDU(data, wcs.to_header(), name, ver=number))
    return hdus


def test_the_chips_of_a_mosaic_are_joined(tmp_path):
    hdus = mosaic(0, SIZE + 20)
    hdus.append(fits.BinTableHDU(Table({"RA_TARG": [1.0]}), name="HDRTAB"))
    hdus.writeto(path := tmp_path / "mosaic.fits")
    assert is_image(path)
    image = load_image(path, fwhm=3)
    assert image.record["hdus"] == [1, 3]
    assert image.area.area * 3600 == pytest.approx(2 * SIZE**2, rel=1e-3)
    assert np.isfinite(image.picture(image.area).data).mean() == pytest.approx(400 / 420, abs=0.02)
    second = image.catalog.table[image.catalog.table["hdu"] == 3]
    np.testing.assert_array_equal(stars_of(f"{path}[SCI,2]", fwhm=3)["ra"], second["ra"])
    with pytest.raises(InputError, match=r"no image 9.*1 \(SCI\)"):
        load_image(path, hdu=9)
    with pytest.raises(InputError, match="can place one image"):
        load_image(path, wcs=skies.tangent((SIZE, SIZE)))


def test_stars_are_not_counted_twice_where_images_overlap():
    with pytest.warns(StarclustWarning, match="overlap"):
        image = load_image(mosaic(0, SIZE / 2), fwhm=3)
    stars = image.catalog.table
    assert stars["x"][stars["hdu"] == 3].max() < SIZE / 2
    assert image.area.area * 3600 == pytest.approx(1.5 * SIZE**2, rel=1e-3)


def test_a_dead_chip_is_left_out():
    hdus = mosaic(0, SIZE + 20)
    hdus[1].data[:] = np.nan
    assert load_image(hdus, fwhm=3).record["hdus"] == [3]


def test_ecliptic_axes_are_not_taken_for_equatorial_ones():
    rng, _, light = scene()
    pole = skies.tangent((SIZE, SIZE), center=(0, 89.999), axes=("ELON", "ELAT"))
    stars = stars_of(skies.expose(rng, light, pole), fwhm=3)
    assert np.hypot(stars["ra"] - 270, stars["dec"] - 66.56).max() < 0.1
    with pytest.raises(InputError, match="axis HPLN"):
        load_image(skies.expose(rng, light, skies.tangent((SIZE, SIZE), axes=("HPLN", "HPLT"))))


def test_images_without_a_wcs_are_not_joined():
    rng, _, light = scene()
    hdus = fits.HDUList([skies.expose(rng, light), fits.ImageHDU(light)])
    with pytest.warns(StarclustWarning, match="Only HDU 0"):
        assert load_image(hdus, fwhm=3).record["hdus"] == [0]


def test_every_form_of_an_image_gives_the_same_stars(tmp_path):
    rng, _, light = scene()
    wcs = skies.tangent((SIZE, SIZE), angle=40)
    hdu = skies.expose(rng, light, wcs)
    whole = hdu.data.astype(np.uint16)
    fits.writeto(tmp_path / "a.fits", whole[None, None], hdu.header)
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    fits.CompImageHDU(whole, wcs.to_header()).writeto(tmp_path / "c.fits.fz")
    expected = stars_of(hdu, fwhm=3)["ra"]
    for source in [*tmp_path.iterdir(), CCDData(hdu.data, unit="adu", wcs=wcs)]:
        assert is_image(source)
        np.testing.assert_allclose(stars_of(source, fwhm=3 * u.arcsec)["ra"], expected, rtol=1e-9)
    np.testing.assert_allclose(stars_of(fits.ImageHDU(whole), fwhm=3, wcs=wcs)["ra"], expected)


def test_a_file_with_a_table_is_a_catalogue_unless_the_image_is_asked_for(tmp_path):
    rng, points, light = scene()
    table = fits.BinTableHDU(Table(points, names=["x", "y"]))
    fits.HDUList([skies.expose(rng, light), table]).writeto(path := tmp_path / "both.fits")
    with pytest.warns(StarclustWarning, match="--hdu 0"):
        assert starclust.find_clusters(path).stars is None
    assert starclust.find_clusters(path, hdu=0, fwhm=3).stars is not None


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 40, 50)), "is a cube: it has 50 x 40 x 3"),
        (np.ones(500), "not an image"),
        (np.ones((500, 2)), "too narrow"),
        (np.full((50, 50), np.nan), "blank"),
        (np.zeros((50, 50)), "No star"),
        (np.random.default_rng(0).normal(size=(100, 100)), "No star"),
    ],
)
def test_what_is_no_image_of_stars_is_explained(data, message, tmp_path):
    fits.writeto(path := tmp_path / "odd.fits", data)
    with pytest.raises(InputError, match=message):
        starclust.find_clusters(path)


def test_a_truncated_image_is_refused(tmp_path):
    fits.writeto(path := tmp_path / "cut.fits", scene()[2])
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(InputError, match="truncated"):
        starclust.find_clusters(path)


@pytest.mark.parametrize(
    "options",
    [{"fwhm": 0}, {"fwhm": "3"}, {"fwhm": 2 * u.arcsec}, {"fwhm": 500}, {"star_threshold": -1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=f"{next(iter(options))} .* must be"):
        starclust.find_clusters(fits.ImageHDU(scene()[2]), **options)
