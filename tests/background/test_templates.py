"""Maps are read where they belong, and the background follows them."""

import gzip
import pickle
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
import shapely
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from images import skies
from scipy import ndimage

import starclust
from starclust import InputError, StarclustWarning, analysis
from starclust._background import estimate_background
from starclust._background.template import Template
from starclust._background.template.fitting import fit_template
from starclust._catalog import load_catalog
from starclust._cli import main
from starclust._field import make_field
from starclust._finders import POSITIONAL

SIZE = 100
PROJECTION = skies.tangent((SIZE, SIZE), center=(0.0, 62.0), pixel=0.1, angle=20)
NSIDE = 64
MARK = SkyCoord(40, 30, unit="deg")


@pytest.fixture(scope="module")
def field():
    pixels = np.random.default_rng(0).uniform(0, SIZE - 1, (2, 2000))
    return make_field(load_catalog(PROJECTION.pixel_to_world(*pixels)))


def truth(sky):
    """The quantity in the maps that are read: degrees from a point outside the field."""
    return sky.separation(MARK, origin_mismatch="ignore").deg


def error(template, field, reading="linear"):
    points = np.stack(np.meshgrid(*field.grid.axes), axis=-1).reshape(-1, 2)
    expected = truth(field.frame.to_sky(points)).reshape(field.grid.shape)
    return np.abs(template.sample(field)[reading] - expected)[field.coverage > 0.5].max()


def healpix(order="RING", frame="galactic", **cards):
    centers = HEALPix(NSIDE, order.lower(), frame).healpix_to_skycoord(np.arange(12 * NSIDE**2))
    header = fits.Header({"PIXTYPE": "HEALPIX", "NSIDE": NSIDE, "ORDERING": order, **cards})
    return truth(centers), header, centers


def table(header, **columns):
    return fits.BinTableHDU(Table(columns), header)


@pytest.mark.parametrize(
    ("order", "frame", "coordsys"),
    [("RING", "galactic", "G"), ("NESTED", "icrs", "C"), ("RING", "barycentricmeanecliptic", "E")],
)
def test_healpix_in_any_order_and_frame(field, order, frame, coordsys):
    values, header, _ = healpix(order, frame, COORDSYS=coordsys)
    template = Template.open(table(header, T=values.reshape(-1, 1024)))
    assert error(template, field) < 0.03
    assert 0.2 < error(template, field, "nearest") < 1
    assert template.restrict(field) is field


def test_healpix_as_a_packed_image_with_keywords_of_its_own(field, tmp_path):
    header = fits.Header({"NSIDE": NSIDE, "NESTED": True, "FRAME": "icrs"})
    with gzip.open(path := tmp_path / "map.fits.gz", "wb", compresslevel=1) as stream:
        fits.PrimaryHDU(healpix("NESTED", "icrs")[0], header).writeto(stream)
    assert error(Template.open(path), field) < 0.03


def test_a_frame_and_a_column_can_be_stated(field, tmp_path):
    values, header, _ = healpix()
    table(header, OTHER=0 * values, EBV=values).writeto(path := tmp_path / "map.fits")
    with pytest.raises(InputError, match=r"does not state its frame.*--template-frame"):
        Template.open(path)
    template = Template.open(f"{path}[ebv]", "galactic")
    assert error(template, field) < 0.03
    sent = pickle.dumps(template)
    assert len(sent) < 1000
    assert error(pickle.loads(sent), field) < 0.03
    with pytest.warns(StarclustWarning, match=r"OTHER is used.*map.fits\[EBV\]"):
        assert template.fingerprint() != Template.open(path, "galactic").fingerprint()
    with pytest.raises(InputError, match="no map in an HDU or column 'AV'"):
        Template.open(f"{path}[AV]", "galactic")


def test_a_rewritten_file_is_read_again(field, tmp_path):
    for level in (1.0, 2.0):
        data = np.full((SIZE + int(level), SIZE), level)
        fits.writeto(tmp_path / "map.fits", data, PROJECTION.to_header(), overwrite=True)
        assert (Template.open(tmp_path / "map.fits").sample(field)["linear"] == level).all()


@pytest.mark.parametrize("blank", ["absent", -1.6375e30, np.nan, -99])
def test_where_a_healpix_map_is_blank_nothing_was_observed(field, blank):
    values, header, centers = healpix(
        COORDSYS="GALACTIC", **({"BAD_DATA": -99} if blank == -99 else {})
    )
    known = np.flatnonzero(centers.icrs.dec.deg > 62)[::-1]
    if blank == "absent":
        hdu = table(header, PIXEL=known, SIGNAL=values[known])
    else:
        hdu = table(header, T=np.where(centers.icrs.dec.deg > 62, values, blank).astype("f4"))
    template = Template.open(hdu)
    with pytest.warns(StarclustWarning, match="taken as not observed"):
        part = template.restrict(field)
    sky = SkyCoord(*field.catalog.positions.T, unit="deg")
    is_known = np.isin(HEALPix(NSIDE, "ring", "galactic").skycoord_to_healpix(sky), known)
    assert len(np.setxor1d(part.rows, np.flatnonzero(is_known))) < 10
    assert part.size / field.size == pytest.approx(is_known.mean(), abs=0.03)
    assert error(template, part) < 1


@pytest.mark.parametrize(
    "axes", [("GLON-CAR", "GLAT-CAR"), ("DEC--CAR", "RA---CAR"), ("ELON-CAR", "ELAT-CAR")]
)
def test_an_image_of_the_whole_sky(field, axes):
    wcs = WCS(naxis=2)
    shape = (360, 720) if "LON" in axes[0] else (720, 360)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = axes, (0.5, 0.5), (np.array(shape[::-1]) + 1) / 2
    world = wcs.wcs_pix2world(*np.indices(shape)[::-1], 0)[:: 1 if "LON" in axes[0] else -1]
    frame = {"G": "galactic", "D": "icrs", "E": "barycentricmeanecliptic"}[axes[0][0]]
    values = truth(SkyCoord(*world, unit="deg", frame=frame))
    assert error(Template.open(fits.ImageHDU(values, wcs.to_header())), field) < 0.01


def test_a_hole_in_an_image_leaves_the_footprint(field):
    data = np.ones((SIZE, SIZE))
    data[20:50, 30:70] = np.nan
    shape = Template.open(fits.ImageHDU(data, PROJECTION.to_header())).observed(field)
    assert (field.footprint.area - shape.area) / 36 == pytest.approx(30 * 40, rel=0.03)
    inside = PROJECTION.pixel_to_world(50, 35)
    assert not shapely.contains_xy(shape, field.frame.project([[inside.ra.deg, inside.dec.deg]]))


@pytest.mark.parametrize("rotation", [0, 30])
def test_a_cut_out_beyond_180_degrees_from_the_reference_point(field, rotation):
    wcs = skies.tangent((90, 90), center=(175.0, 0.0), pixel=0.5, angle=rotation)
    wcs.wcs.ctype = "RA---CAR", "DEC--CAR"
    inverse = np.linalg.inv(wcs.wcs.cd)
    wcs.wcs.crpix = 45.5 - inverse @ [185, 62]  # the middle is at RA 0, Dec 62
    pixels = np.indices((90, 90))[::-1].reshape(2, -1) + 1
    lon, lat = wcs.wcs.cd @ (pixels - wcs.wcs.crpix[:, None])
    values = truth(SkyCoord(175 + lon, np.minimum(lat, 90), unit="deg")).reshape(90, 90)
    assert error(Template.open(fits.ImageHDU(values, wcs.to_header())), field) < 0.01


@pytest.mark.parametrize("names", [("PIXEL", "RA", "DEC"), ("glon", "glat", "HPX_64")])
def test_the_positions_of_the_pixels_are_not_the_map(field, names):
    values, header, _ = healpix(COORDSYS="G")
    order = np.random.default_rng(0).permutation(len(values))
    columns = {name: order if "X" in name else 0.1 * order for name in names}
    assert error(Template.open(table(header, **columns, EBV=values[order])), field) < 0.03


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_only_one_column_of_a_file_is_held_in_memory(name, tmp_path, monkeypatch):
    monkeypatch.setattr("starclust._background.template.reading._BLOCK", 2**16)
    monkeypatch.setattr("starclust._background.template.blanks._SAMPLE", 2**12)
    values = np.random.default_rng(0).random((12 * NSIDE**2 // 1024, 1024), np.float32)
    header = fits.Header({"NSIDE": NSIDE, "ORDERING": "RING", "COORDSYS": "G"})
    columns = {f"C{k}": np.zeros_like(values) for k in range(30)}
    table(header, **columns | {"C7": values}).writeto(tmp_path / name)
    tracemalloc.start()
    template = Template.open(f"{tmp_path / name}[C7]")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(template._map().values, values.ravel())
    assert peak < 30 * values.nbytes / 3


def test_scaled_integers_on_disk(field, tmp_path):
    values, header, _ = healpix(COORDSYS="G")
    table(header, T=np.rint(100 * values).astype(np.int16)).writeto(tmp_path / "map.fits")
    fits.setval(tmp_path / "map.fits", "TSCAL1", value=0.01, ext=1)
    assert error(Template.open(tmp_path / "map.fits"), field) < 0.03


def dust(seed, kind):
    clouds = skies.clouds(np.random.default_rng(seed), SIZE, 1.5 + seed)
    return {
        "smooth": np.exp(0.45 * clouds),
        "noisy": 0.3 * (1 + clouds + np.random.default_rng(seed).normal(size=clouds.shape)),
        "rounded": np.rint(4 * clouds),
        "cut off": np.clip(clouds + 0.5, 0, 1),
        "tiles": np.kron(np.random.default_rng(seed).integers(0, 3, (10, 10)), np.ones((10, 10))),
    }[kind]


@pytest.mark.parametrize(
    ("kind", "fill"),
    [("smooth", 0), ("smooth", -1), ("smooth", 99.9), ("noisy", 0), ("tiles", -999)],
)
@pytest.mark.parametrize("seed", range(3))
def test_padding_is_blank(kind, fill, seed):
    is_outside = np.hypot(*(np.indices((SIZE, SIZE)) - 20 * seed)) > 60
    padded = np.where(is_outside, fill, dust(seed, kind)).astype(np.float32)
    with pytest.warns(StarclustWarning, match="taken as blank"):
        template = Template.open(fits.ImageHDU(padded))
    np.testing.assert_array_equal(np.isnan(template._map().data), is_outside)


@pytest.mark.parametrize("kind", ["cut off", "tiles", "rounded"])
@pytest.mark.parametrize("seed", range(5))
def test_real_zeros_are_kept(kind, seed):
    assert np.isfinite(Template.open(fits.ImageHDU(dust(seed, kind)))._map().data).all()


def test_zeros_are_blank_after_tile_compression(tmp_path):
    padded = dust(0, "smooth").astype(np.float32)
    padded[:, :30] = 0
    fits.CompImageHDU(padded, quantize_method=1, dither_seed=1).writeto(path := tmp_path / "map.fz")
    assert fits.getdata(path)[:, :30].any()
    with pytest.warns(StarclustWarning, match="exactly zero"):
        np.testing.assert_array_equal(np.isnan(Template.open(path)._map().data), padded == 0)


@pytest.mark.parametrize("order", ["RING", "NESTED"])
def test_zeros_in_a_healpix_map_are_blank_only_if_it_jumps_to_them(order):
    values, header, _ = healpix(order, COORDSYS="G")
    assert np.isfinite(
        Template.open(table(header, T=np.maximum(values - 40, 0)))._map().values
    ).all()
    with pytest.warns(StarclustWarning, match="exactly zero"):
        template = Template.open(table(header, T=values * (values > 40)))
    np.testing.assert_array_equal(np.isnan(template._map().values), values <= 40)


def broken(**cards):
    header = fits.Header({"NSIDE": 2, "ORDERING": "RING", "COORDSYS": "G"})
    header.update(cards)
    return table(header, T=np.ones(48))


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (fits.ImageHDU(np.ones((9, 9)), skies.tangent((9, 9)).to_header()), "misses the field"),
        (fits.ImageHDU(np.ones((9, 9))), "no celestial WCS"),
        (fits.ImageHDU(np.ones((3, 9, 9))), "is a cube"),
        (fits.BinTableHDU(Table({"a": [1]})), "neither an image nor"),
        (broken(ORDERING=""), "order of its pixels"),
        (broken(ORDERING="NUNIQ"), "multi-order"),
        (broken(NSIDE=4), "do not fit its NSIDE"),
        (broken(NSIDE=3), "power of 2"),
        (np.ones((9, 9)), "not ndarray"),
        ("absent.fits", "There is no file"),
        (__file__, "Cannot read"),
    ],
)
def test_a_map_that_cannot_be_used_is_explained(field, template, message):
    with pytest.raises(InputError, match=message):
        starclust.find_clusters(field.catalog.table, template=template)


def test_a_map_must_suit_the_positions():
    points = np.random.default_rng(0).random((200, 3))
    with pytest.raises(InputError, match="no sky positions"):
        starclust.find_clusters(points[:, :2], template=broken())
    with pytest.raises(InputError, match="two dimensions"):
        starclust.find_clusters(points, template=broken(), ndim=3)
    with pytest.raises(InputError, match="only to a template"):
        starclust.find_clusters(points[:, :2], template_frame="icrs")


def behind(rng, rate, n_stars=4000):
    """Pixel positions of stars that follow a map."""
    pixel = rng.choice(rate.size, n_stars, p=rate.ravel() / rate.sum())
    return np.column_stack(np.divmod(pixel, SIZE)[::-1]) + rng.uniform(-0.5, 0.5, (n_stars, 2))


def fitted(points, values, background="local"):
    """The background at the pixels of a map, in stars a pixel; and the record."""
    field = make_field(load_catalog(points), shapely.box(-0.5, -0.5, SIZE - 0.5, SIZE - 0.5))
    found, record = fit_template(
        field, Template.open(fits.ImageHDU(values)).sample(field), background
    )
    centers = np.column_stack([axis.ravel() for axis in np.indices((SIZE, SIZE))[::-1]])
    return field.grid.lookup(found.density, centers).reshape(SIZE, SIZE), record


@pytest.fixture(scope="module")
def dusty():
    rng = np.random.default_rng(0)
    extinction = np.exp(0.45 * skies.clouds(rng, SIZE, 2.5))
    rate = np.exp(-extinction + np.arange(SIZE) / SIZE)
    rate *= 4000 / rate.sum()
    return extinction, rate, behind(rng, rate)


def departure(density, rate):
    return np.sqrt(np.average(np.log(density / rate) ** 2, weights=rate))


def test_the_fit_needs_no_unit_or_sign(dusty):
    extinction, rate, points = dusty
    density, record = fitted(points, extinction)
    assert departure(density, rate) < 0.08 < 0.3 < departure(rate.mean(), rate)
    assert record["response"] == sorted(record["response"], reverse=True)
    assert 0.5 < record["explained"] < 0.95  # the gradient is not the map's
    np.testing.assert_allclose(fitted(points, 25 - 1e-3 * extinction)[0], density, rtol=1e-3)
    assert departure(fitted(points, np.log(extinction))[0], density) < 0.02


def test_wild_values_do_not_reach_the_background(dusty):
    extinction, rate, points = dusty
    wild = extinction.copy()
    wild[10:13, 10:13], wild[60:62, 70:73] = 3e11, -750
    density, record = fitted(points, wild)
    assert "without wild values" in record["reading"]
    assert departure(density, rate) < 0.08
    assert np.abs(np.log(density / rate))[wild != extinction].max() < 1


@pytest.mark.parametrize("kind", ["tiles", "rare holes", "hump"])
def test_any_dependence_is_followed(kind):
    rng = np.random.default_rng(1)
    if kind == "hump":
        values = skies.clouds(rng, SIZE, 3)
        rate = 0.3 + np.exp(-(values**2))
    else:
        levels = [1, 2, 3] if kind == "tiles" else [1.0] * 12 + [0.999] * 12 + [0.1]
        values = np.kron(rng.choice(levels, (10, 10)), np.ones((10, 10)))
        rate = values.copy()
    rate *= 4000 / rate.sum()
    assert departure(fitted(behind(rng, rate), values, "global")[0], rate) < 0.1


def test_a_map_of_tiles_is_not_interpolated():
    rng = np.random.default_rng(1)
    depth = rng.uniform(1, 3, (10, 10))
    points = (behind(rng, np.kron(depth, np.ones((10, 10)))) + 0.5) / 10 - 0.5
    field = make_field(load_catalog(points))
    record = fit_template(field, Template.open(fits.ImageHDU(depth)).sample(field))[1]
    assert record["reading"] == "nearest"


@pytest.mark.parametrize("kind", ["unrelated", "constant"])
def test_a_map_that_explains_nothing_changes_nothing(dusty, kind):
    values = skies.clouds(np.random.default_rng(5), SIZE, 2.5) * (kind == "unrelated")
    field = make_field(load_catalog(dusty[2]))
    found, record = fit_template(field, Template.open(fits.ImageHDU(values)).sample(field))
    assert (record["used"], record["explained"]) == (False, 0)
    np.testing.assert_array_equal(found.density, estimate_background(field).density)


@pytest.mark.parametrize("n_members", [25, 400])
def test_a_cluster_on_the_peak_of_a_map_is_not_explained_by_it(n_members):
    rng = np.random.default_rng(2)
    points = np.vstack([behind(rng, np.ones((SIZE, SIZE))), rng.normal(40, 2, (n_members, 2))])
    bump = np.exp(-np.sum((np.indices((SIZE, SIZE)) - 40) ** 2, axis=0) / (2 * 3**2))
    assert not fitted(points, bump + rng.normal(0, 0.01, bump.shape))[1]["used"]


@pytest.mark.parametrize("n_members", [0, 150])
def test_one_deeper_tile_is_no_cluster_though_it_may_hold_one(n_members):
    rng, depth = np.random.default_rng(2), np.ones((SIZE, SIZE))
    depth[25:55, 25:55] = 2
    points = np.vstack([behind(rng, depth), rng.normal(40, 2, (n_members, 2))])
    density, _ = fitted(points, 23 + depth + rng.normal(0, 0.02, depth.shape))
    assert departure(density, 4000 * depth / depth.sum()) < 0.1


def test_a_cluster_does_not_bend_a_real_response(dusty):
    extinction, rate, points = dusty
    deeper = extinction + 2 * np.exp(-np.sum((np.indices(rate.shape) - 50) ** 2, axis=0) / 50)
    rng, rate = np.random.default_rng(3), rate * np.exp(extinction - deeper)
    points = np.vstack([behind(rng, rate), rng.normal(50, 3, (25, 2))])
    core = np.s_[46:55, 46:55]
    assert fitted(points, deeper)[0][core].sum() < 1.5 * 4000 * rate[core].sum() / rate.sum()


@pytest.fixture(scope="module")
def files(dusty, tmp_path_factory):
    """Stars behind dust, with a cluster in a dark place; and the map, in Galactic coordinates."""
    extinction, rate, points = dusty
    wcs = skies.tangent((SIZE, SIZE), pixel=0.01, axes=("GLON", "GLAT"))
    dark = ndimage.gaussian_filter(rate, 3)[20:80, 20:80]
    center = 20 + np.array(np.unravel_index(dark.argmin(), dark.shape)[::-1])
    members = np.random.default_rng(4).normal(center, 1.5, (25, 2))
    sky, folder = wcs.pixel_to_world(*np.vstack([points, members]).T), tmp_path_factory.mktemp("d")
    Table({"ra": sky.icrs.ra, "dec": sky.icrs.dec}).write(folder / "stars.ecsv")
    fits.writeto(folder / "dust.fits", extinction, wcs.to_header())
    return folder / "stars.ecsv", folder / "dust.fits", wcs.pixel_to_world(*center)


def test_the_map_reveals_a_cluster_to_every_method(files):
    stars, dust, center = files

    def nearest(result):
        found = SkyCoord(result.clusters["ra"], result.clusters["dec"])
        return np.min(found.separation(center).deg, initial=9)

    assert nearest(starclust.find_clusters(stars)) > 0.03
    result = starclust.find_clusters(stars, template=dust)
    assert len(result.clusters) == 1
    for method in POSITIONAL:
        again = result.with_method(method)
        assert nearest(again) < 0.03, method
        assert again.clusters.meta["template"]["name"] == "dust.fits"
    repeated = result._search.repeat(result._search.field)
    np.testing.assert_array_equal(repeated.density.background, result.density.background)
    recovered = analysis.completeness(result, n_stars=80, r_half=1 * u.arcmin, n_trials=1)
    assert recovered.table["n_recovered"][0] == 1


def test_the_command(files, tmp_path, capsys):
    assert main(["find", str(files[0]), "--template", str(files[1]), "-o", str(tmp_path)]) == 0
    assert "The template explains" in capsys.readouterr().out
    assert starclust.read_result(tmp_path).clusters.meta["template"]["used"]


def test_the_real_maps_agree(catalogues):
    """Three maps of the dust in Perseus, in three formats and two frames."""
    rng, folder = np.random.default_rng(0), catalogues / "maps"
    sky = SkyCoord(
        rng.uniform(157, 161, 500), rng.uniform(-23, -17, 500), unit="deg", frame="galactic"
    )
    field = make_field(load_catalog(sky))
    first, *others = (
        np.log(np.maximum(Template.open(folder / name, frame).sample(field)["linear"], 0.1))[
            field.coverage > 0
        ]
        for name, frame in [
            ("planck_ebv_nside256_ring_icrs.fits.gz", None),
            ("sfd_ebv_nside64_ring_galactic.fits", "galactic"),
            ("perseus_2mass_extinction.fits", None),
        ]
    )
    assert all(np.corrcoef(first, other)[0, 1] > 0.7 for other in others)
