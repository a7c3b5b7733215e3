"""The five files, as other programs and read_result see them."""

import shutil
import subprocess
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
import regions
import shapely
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.wcs import WCS
from PIL import Image
from storage.handmade import make_result

from starclust import InputError, Result, StarclustWarning, read_result

FILES = {"clusters.ecsv", "members.fits", "clusters.reg", "density.fits", "overview.png"}
FILES |= {"cores.reg"}
NAMES = ["a}; circle(1,2,3) # {", "two\nlines $x^{ \\", "\u03b1 Per \u661f <b>'\" text={"]
needs_ds9 = pytest.mark.skipif(
    not (shutil.which("ds9") and shutil.which("xvfb-run")), reason="ds9 is not installed"
)


def label(polygons, x, y, wcs=None):
    """Apply included and excluded polygons to pixel positions."""
    labels = np.zeros(np.shape(x), int)
    for region in polygons:
        vertices = (region.to_pixel(wcs) if wcs else region).vertices
        inside = shapely.contains_xy(shapely.Polygon(np.transpose(vertices.xy)), x, y)
        labels[inside] = int(str(region.meta["text"]).split()[0]) * region.meta["include"]
    return labels


def through_ds9(directory, scratch):
    """Return the regions as ds9 places them on density.fits."""
    back = scratch / "back.reg"
    command = ["xvfb-run", "-a", "ds9", "density.fits[LABELS]", "-regions", "load", "clusters.reg"]
    command += ["-regions", "system", "image", "-regions", "save", back, "-exit"]
    subprocess.run(command, cwd=directory, check=True, timeout=120, capture_output=True)
    lines = [line for line in back.read_text(errors="replace").splitlines() if "polygon(" in line]
    return regions.Regions.parse("\n".join(["image", *lines]), format="ds9")


def assert_on_the_map(polygons, directory, wcs=None):
    expected = fits.getdata(directory / "density.fits", "LABELS")
    found = label(polygons, *np.indices(expected.shape)[::-1], wcs)
    # On an image's pixels, the labels keep the steps of the coarser grid of the search.
    assert (found != expected).sum() <= (0.06 if len(expected) > 500 else 0) * (found > 0).sum()
    assert set(found.ravel()) == {0, 1, 2, 3}


def assert_same(after, before):
    assert after.clusters.meta == before.clusters.meta
    assert after.clusters.pformat(max_width=-1) == before.clusters.pformat(max_width=-1)
    np.testing.assert_array_equal(after.labels, before.labels)
    assert list(after.regions) == list(before.regions)
    for name in ("data", "background", "significance", "coverage", "labels"):
        np.testing.assert_array_equal(getattr(after.density, name), getattr(before.density, name))
    assert after.density.wcs.to_header() == before.density.wcs.to_header()
    assert after._findings.frame == before._findings.frame
    assert after._findings.footprint == before._findings.footprint
    np.testing.assert_array_equal(after._findings.positions, before._findings.positions)


def test_fits_files_are_valid(written, fitsverify):
    assert {path.name for path in written[1].iterdir()} == FILES
    fitsverify(written[1] / "members.fits")
    fitsverify(written[1] / "density.fits")


def test_maps_put_members_in_their_clusters(written):
    result, directory = written
    members = Table.read(directory / "members.fits")
    with fits.open(directory / "density.fits") as hdus:
        assert [h.name for h in hdus[1:]] == ["BACKGROUND", "SIGNIFICANCE", "COVERAGE", "LABELS"]
        assert u.Unit(hdus[0].header["BUNIT"], format="fits") == result.density.data.unit
        np.testing.assert_array_equal(np.isnan(hdus[0].data), hdus["COVERAGE"].data == 0)
        for hdu in hdus:
            at = WCS(hdu.header).world_to_array_index_values(*members.columns[:2].values())
            assert np.mean(hdus["LABELS"].data[at] == members["cluster_id"]) > 0.93


def test_regions_hold_exactly_the_members(written):
    result = written[0]
    x, y = result._findings.table.columns.values()
    if not result._findings.frame.on_sky:
        np.testing.assert_array_equal(label(result.regions, x, y), result.labels)
        return
    for projection in ("TAN", "SIN", "STG"):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = f"RA---{projection}", f"DEC--{projection}"
        wcs.wcs.crval = x[0], y[0] - 10
        found = label(result.regions, *wcs.world_to_pixel_values(x, y), wcs)
        np.testing.assert_array_equal(found, result.labels)


def test_region_file_fits_the_map(written):
    result, directory = written
    read = regions.Regions.read(directory / "clusters.reg")
    assert [region.meta["include"] for region in read] == [1, 0, 1, 1, 1]
    on_sky = result._findings.frame.on_sky
    assert_on_the_map(read, directory, result.density.wcs if on_sky else None)
    for ours, theirs in zip(result.regions, read, strict=True):
        if on_sky:
            assert ours.vertices.separation(theirs.vertices).max() < 1 * u.uas
        else:
            back = result.density.wcs.pixel_to_world_values(*theirs.vertices.xy)
            np.testing.assert_allclose(back, ours.vertices.xy, atol=1e-8)


@pytest.mark.parametrize(("kind", "first"), [("sextractor", 1), ("pixels", 0), ("maybe_pixels", 0)])
def test_region_file_fits_the_original_image(kind, first, tmp_path):
    result = make_result(kind)
    result._writers()["clusters.reg"](tmp_path / "a.reg")
    x, y = result._findings.positions.T - first
    found = label(regions.Regions.read(tmp_path / "a.reg"), x, y)
    np.testing.assert_array_equal(found, result.labels)


def test_an_image_too_large_for_a_map_still_gets_its_regions(tmp_path):
    findings = make_result("sextractor")._findings
    result = Result(replace(findings, footprint=shapely.box(0, 0, 30_000, 30_000)))
    with pytest.warns(StarclustWarning, match="fits that image, but not density"):
        result._writers()["clusters.reg"](tmp_path / "a.reg")
    found = label(regions.Regions.read(tmp_path / "a.reg"), *(findings.positions.T - 1))
    np.testing.assert_array_equal(found, result.labels)
    assert result.density is findings.density


@needs_ds9
@pytest.mark.parametrize("kind", ["pole", "plain", "sextractor"])
def test_ds9_puts_polygons_and_holes_on_the_map(kind, tmp_path):
    make_result(kind, names=NAMES).write(tmp_path)
    back = through_ds9(tmp_path, tmp_path)
    assert sorted(region.meta["include"] for region in back) == [0, 1, 1, 1, 1]
    assert_on_the_map(sorted(back, key=lambda region: -region.meta["include"]), tmp_path)


def test_read_result_gives_the_result_back(written):
    assert_same(read_result(written[1]), written[0])


@pytest.mark.parametrize("kind", ["sky", "sextractor"])
def test_names_stay_text_through_two_round_trips(kind, tmp_path, fitsverify):
    result = make_result(kind, names=NAMES)
    result.write(tmp_path)
    read_result(tmp_path).write(tmp_path, overwrite=True)
    back = read_result(tmp_path)
    assert_same(back, result)
    assert back.clusters["name"].tolist() == NAMES
    assert back.missed["name"].tolist() == NAMES[:1]
    read = regions.Regions.read(tmp_path / "clusters.reg")
    assert [region.meta["text"][:3] for region in read] == [
        "1 a",
        "1 a",
        "2 t",
        "3 \u03b1",
        "3 \u03b1",
    ]
    fitsverify(tmp_path / "members.fits")


@pytest.mark.parametrize("kind", ["sky", "plain"])
def test_nothing_found(kind, tmp_path, fitsverify):
    result = make_result(kind, empty=True)
    result.write(tmp_path)
    assert QTable.read(tmp_path / "clusters.ecsv").colnames == result.clusters.colnames
    assert len(regions.Regions.read(tmp_path / "clusters.reg")) == len(result.regions) == 0
    assert_same(read_result(tmp_path), result)
    assert repr(result).startswith("No clusters among")
    fitsverify(tmp_path / "density.fits")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    directory = tmp_path_factory.mktemp("original")
    make_result().write(directory)
    return directory


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def test_every_file_has_the_format_version(original):
    assert QTable.read(original / "clusters.ecsv").meta["format_version"] == 1
    assert fits.getval(original / "members.fits", "SCFORMAT") == 1
    assert fits.getval(original / "density.fits", "SCFORMAT") == 1
    assert "format version 1" in (original / "clusters.reg").read_text()
    with Image.open(original / "overview.png") as image:
        assert "format version 1" in image.info["Software"]


@pytest.mark.parametrize("name", ["clusters.ecsv", "members.fits", "density.fits"])
def test_newer_damaged_and_absent_files_are_named(copy, name):
    path = copy / name
    whole = path.read_bytes()
    if name.endswith("fits"):
        fits.setval(path, "SCFORMAT", value=2)
    else:
        path.write_bytes(whole.replace(b"format_version: 1", b"format_version: 2"))
    with pytest.raises(InputError, match=f"{name} has format version 2.*Upgrade"):
        read_result(copy)
    for length in (0, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=name):
            read_result(copy)
    path.unlink()
    with pytest.raises(InputError, match=f"has no {name}"):
        read_result(copy)


@pytest.mark.parametrize("name", ["clusters.ecsv", "members.fits", "density.fits"])
def test_files_of_two_searches_are_not_mixed(copy, name):
    (copy / name).unlink()
    make_result(empty=True)._writers()[name](copy / name)
    with pytest.raises(InputError, match="do not belong together"):
        read_result(copy)


def test_a_sorted_table_is_not_matched_to_the_wrong_boundaries(copy):
    QTable.read(copy / "clusters.ecsv")[::-1].write(copy / "clusters.ecsv", overwrite=True)
    with pytest.raises(InputError, match="do not belong together"):
        read_result(copy)


def test_a_loaded_result_cannot_be_searched_again(original):
    with pytest.raises(InputError, match="find_clusters"):
        read_result(original).with_method("nn")


def test_summaries():
    result = make_result(names=NAMES)
    lines = repr(result).splitlines()
    assert lines[0] == f"3 clusters among {len(result.labels) - 1:,} stars (nn)"
    assert lines[-1] == f"Known but not found: {NAMES[0]}"
    assert len(lines) == 8
    assert lines[5].split()[-2:] == [str((result.labels == 2).sum()), "edge"]
    page = result._repr_html_()
    assert "&lt;b&gt;" in page
    assert page.count("<tr>") == 5


def galactic_image(center):
    """The header of a turned, distorted image in another frame."""
    center = SkyCoord(*center, unit="deg").galactic
    header = fits.Header({"NAXIS": 2, "NAXIS1": 701, "NAXIS2": 403, "CRPIX1": 300, "CRPIX2": 250})
    header.update(CTYPE1="GLON-TAN-SIP", CTYPE2="GLAT-TAN-SIP")
    header.update(CRVAL1=center.l.deg, CRVAL2=center.b.deg, A_ORDER=2, B_ORDER=2, A_2_0=1e-4)
    header.update(CD1_1=-0.0016, CD1_2=0.0012, CD2_1=0.0012, CD2_2=0.0016, B_1_1=-1e-4)
    return header


def test_maps_on_an_image(tmp_path, fitsverify):
    result = make_result("across_zero")
    maps, header = result.density, galactic_image(result._findings.frame.center)
    ramp = np.where(maps.coverage > 0, np.add(*np.indices(maps.data.shape)), np.nan)
    moved = replace(maps, significance=ramp).on_image(header)
    assert moved.data.shape == (403, 701)
    assert moved.data.unit == maps.data.unit
    x, y = maps.wcs.world_to_pixel(WCS(header).pixel_to_world(*np.indices((403, 701))[::-1]))
    radius = np.hypot(*(np.array([x, y]).T - (maps.wcs.wcs.crpix - 1)).T) * 0.47
    np.testing.assert_allclose(moved.significance[radius < 29], (x + y)[radius < 29], atol=0.005)
    inside = radius < 30
    nearest = maps.labels[np.rint(y[inside]).astype(int), np.rint(x[inside]).astype(int)]
    assert np.mean(moved.labels[inside] == nearest) > 0.999
    assert np.isnan(moved.data[radius > 30.5]).all()
    np.testing.assert_array_equal(np.isnan(moved.data), moved.coverage == 0)
    moved.to_hdulist().writeto(tmp_path / "a.fits")
    written = WCS(fits.getheader(tmp_path / "a.fits"))
    assert written.pixel_to_world(0, 0).separation(WCS(header).pixel_to_world(0, 0)) < 1 * u.mas
    fitsverify(tmp_path / "a.fits")


def test_images_that_cannot_take_a_map():
    maps, header = make_result().density, galactic_image((120, -30))
    with pytest.raises(InputError, match="does not overlap"):
        maps.on_image(galactic_image((300, 30)))
    with pytest.raises(InputError, match="no sky positions"):
        make_result("plain").density.on_image(header)
    header.update(NAXIS1=10**6, NAXIS2=10**6, CRPIX1=5e5, CRPIX2=5e5)
    with pytest.raises(InputError, match="limit"):
        maps.on_image(header)
    del header["NAXIS1"], header["NAXIS2"]
    with pytest.raises(InputError, match="size of the image is unknown"):
        maps.on_image(header)
