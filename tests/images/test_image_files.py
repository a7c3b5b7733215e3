"""Images as cameras and pipelines write them give the stars of the plain image, or say why not."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS
from images import skies

from starclust import InputError, StarclustWarning
from starclust._catalog import load_catalog
from starclust._images import is_image, load_image

SIZE = 160
Y, X = np.indices((SIZE, SIZE))
PROJECTION = skies.tangent((SIZE, SIZE))
POINTS = skies.scatter(np.random.default_rng(0), SIZE, 60)
LIGHT = skies.draw(SIZE, POINTS, skies.heights(np.random.default_rng(1), 60, 400))


def exposure(**cards):
    hdu = skies.expose(np.random.default_rng(2), LIGHT, PROJECTION)
    for keyword, value in cards.items():
        if value is None:
            hdu.header.remove(keyword)
        else:
            hdu.header[keyword] = value
    return hdu


@pytest.mark.parametrize(
    "table",
    [
        Table({"ALLSKY": np.zeros((1, 4, 4)), "XINTERP": np.zeros((1, 8))}),
        Table({"RA": [150.0, 150.1], "DEC": [30.0, 30.1]}),
        Table({"FILE": ["a.fits"] * 90, "EXPTIME": [30] * 90}),
    ],
    ids=["sky model", "guide stars", "exposures"],
)
def test_side_tables_do_not_make_a_catalogue(table):
    hdus = fits.HDUList([exposure(), fits.ImageHDU(np.ones(SIZE)), fits.BinTableHDU(table)])
    assert is_image(hdus)
    assert not is_image(hdus, has_columns=True)
    assert load_image(hdus, fwhm=3).record["hdus"] == [0]


def test_a_short_table_before_a_picture_is_a_catalogue_if_it_has_positions():
    for table, verdict in (Table(POINTS[:10], names=["x", "y"]), False), (Table({"A": [1]}), True):
        hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table), fits.ImageHDU(LIGHT)])
        assert is_image(hdus) == verdict


BORDERS = {"strip": X < 40, "corners": abs(X - 80) + abs(Y - 80) > 85, "thin": (X < 2) | (Y > 157)}


@pytest.mark.parametrize("border", BORDERS)
@pytest.mark.parametrize(
    ("fill", "level", "is_unpacked"),
    [(0, 16, False), (0, 1, False), (0, 4, True), (-999, 4, False)],
)
def test_a_border_is_blank_after_tile_compression(border, fill, level, is_unpacked, tmp_path):
    data = np.where(BORDERS[border], fill, exposure().data).astype(np.float32)
    packed = fits.CompImageHDU(data, quantize_level=level, quantize_method=1, dither_seed=1)
    packed.writeto(path := tmp_path / "image.fits.fz")
    assert np.ptp(fits.getdata(path)[BORDERS[border]]) > 0
    (chip,) = load_image(fits.ImageHDU(fits.getdata(path)) if is_unpacked else path, fwhm=3)._chips
    assert not np.isnan(chip.data[~BORDERS[border]]).any()
    assert np.isnan(chip.data[BORDERS[border]]).mean() > 0.97


def test_a_sky_at_zero_is_no_border(tmp_path):
    packed = fits.CompImageHDU(exposure().data - skies.SKY, quantize_level=0.5, quantize_method=1)
    packed.writeto(path := tmp_path / "image.fits.fz")
    assert np.isfinite(load_image(path, fwhm=3)._chips[0].data).all()


@pytest.mark.parametrize(
    ("sky", "cards"), [([[150, 400], [400, 250]], {}), ([[400] * 2] * 2, {"BAYERPAT": "GRBG"})]
)
def test_the_pattern_of_a_colour_camera_is_removed(sky, cards):
    gain, sky = (np.tile(cell, (SIZE // 2,) * 2) for cell in ([[0.6, 1], [1, 0.4]], sky))
    data = 1000 + np.random.default_rng(2).poisson(sky + gain * LIGHT)
    with pytest.warns(StarclustWarning, match="Bayer"):
        image = load_image(fits.ImageHDU(data, fits.Header(cards)))
    recall, false = skies.score(image.catalog.table, POINTS)
    assert recall > 0.85
    assert false == 0


SCAMP = {"PV1_0": 1e-4, "PV1_1": 1.001, "PV1_2": 1e-3, "PV2_0": -2e-4, "PV2_1": 0.999, "PV2_2": 0.0}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("route", ["header", "CCDData", "wcs of an image", "wcs of a table"])
def test_a_linear_solution_by_scamp_is_no_move_of_the_reference_point(route):
    hdu = exposure(LONPOLE=None, LATPOLE=None, **SCAMP)
    if route == "wcs of a table":
        x, y = POINTS.T
        found = load_catalog(Table({"x": x, "y": y}), wcs=hdu.header).positions
    else:
        source = CCDData(hdu.data, unit="adu", wcs=WCS(hdu.header)) if route == "CCDData" else hdu
        given = hdu.header if route == "wcs of an image" else None
        catalog = load_image(source, fwhm=3, wcs=given).catalog
        x, y, found = catalog.table["x"].value, catalog.table["y"].value, catalog.positions

    # SCAMP's polynomial, by hand: xi' = PV1_0 + PV1_1 xi + PV1_2 eta, and likewise for eta.
    xi, eta = -(x - (SIZE - 1) / 2) / 3600, (y - (SIZE - 1) / 2) / 3600
    xi, eta = 1e-4 + 1.001 * xi + 1e-3 * eta, -2e-4 + 0.999 * eta
    expected = PROJECTION.all_pix2world((SIZE - 1) / 2 - 3600 * xi, (SIZE - 1) / 2 + 3600 * eta, 0)
    np.testing.assert_allclose(found.T, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("cards", "reason"),
    [
        (dict.fromkeys(["PC1_1", "PC2_2", "CDELT1", "CDELT2"]), "no pixel scale"),
        ({"CRVAL1": None}, "no reference point"),
        ({"PC1_1": -0.8, "PC2_2": 0.8}, "pixels are 0.8 deg wide"),
        ({"CRPIX1": 1e6}, "middle of the image 78 deg from its reference point"),
        ({"PV1_2": 70.0}, "reference pixel 20 deg from its reference point"),
    ],
)
def test_a_wcs_that_cannot_be_right_is_not_used(cards, reason):
    hdu = exposure(**cards)
    with pytest.warns(StarclustWarning, match=f"WCS .* is not used.*{reason}.*--wcs"):
        assert not load_image(hdu, fwhm=3).frame.on_sky
    with pytest.raises(InputError, match=f"cannot be right.*{reason}"):
        load_image(exposure(), fwhm=3, wcs=hdu.header)
    assert load_image(hdu, fwhm=3, wcs=PROJECTION).frame.on_sky
