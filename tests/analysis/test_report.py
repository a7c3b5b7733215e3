"""The report, used as a person would in a real browser."""

import csv
import json
import os
import re
import shutil
import sys
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

import starclust
from starclust import InputError, analysis, simulate
from starclust._cli import main
from starclust.analysis import _report
from starclust.analysis._report import cards, digest

pytest.importorskip("bokeh")

NAME = '=1+1</script><b id="bold">"é", $$x$$ @{row}'
COLOR = "$$c$$<i>"
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1800,1100"
)
MODEL = "const model = (name) => Bokeh.documents[0].get_model_by_name(name);"
TIPS = (
    "[...Bokeh.index.all_views()].filter((v) => v.model.type === 'Tooltip')"
    ".map((v) => v.shadow_el.textContent).join()"
)


@pytest.fixture(scope="module")
def inspected(tmp_path_factory):
    clusters = [
        simulate.Gaussian(
            n_stars=n,
            size=1 * u.arcmin,
            center=(east, 5) * u.arcmin,
            proper_motion=(pmra, 12) * u.mas / u.yr,
        )
        for n, east, pmra in [(200, 15, 20), (100, -15, -20)]
    ]
    sky = {"center": SkyCoord(0, 30, unit="deg"), "size": 1 * u.deg}
    stars = simulate.field(clusters, n_stars=1500, astrometry=True, seed=0, **sky)
    stars["source_id"] = 2**62 + 1 + np.arange(len(stars))
    stars[COLOR] = stars["phot_g_mean_mag"].value / 10
    ra, dec = stars.meta["true_centers"][1]
    result = starclust.find_clusters(stars, method=starclust.Multiscale(false_alarm=1e-4))
    result = analysis.match_known(result, Table({"name": [NAME], "ra": [ra], "dec": [dec]}))
    inspection, folder = analysis.inspect(result, color=COLOR), tmp_path_factory.mktemp("report")
    inspection.write_report(folder)
    return SimpleNamespace(stars=stars, inspection=inspection, path=folder / "report.html")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver")
    options, downloads = webdriver.ChromeOptions(), tmp_path_factory.mktemp("downloads")
    options.binary_location = chromium
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["--no-sandbox"] * is_root:
        options.add_argument(flag)
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield Page(chrome, downloads)


class Page:
    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def run(self, expression):
        return self.driver.execute_script(f"{MODEL} return {expression}")

    def wait(self, condition):
        from selenium.webdriver.support.ui import WebDriverWait

        return WebDriverWait(self.driver, 60, 0.1).until(lambda _: condition())

    def open(self, path):
        self.driver.get("about:blank")
        self.driver.get_log("performance")
        self.driver.get(path.as_uri())
        self.wait(lambda: self.run("document.body.dataset.ready && Bokeh.documents[0].is_idle"))

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def actions(self, *places):
        """Start with the pointer at a place in a panel, and drag it to any other."""
        from selenium.webdriver import ActionChains

        chain = ActionChains(self.driver, duration=50)
        for step, (panel, x, y) in enumerate(places):
            left, top = self.run(
                f"((v, box = v.canvas_view.el.getBoundingClientRect()) => [box.left + "
                f"v.frame.x_scale.compute({x}), box.top + v.frame.y_scale.compute({y})])"
                f"(Bokeh.index.find_one(model('{panel}')))"
            )
            if step:
                chain.click_and_hold().move_by_offset(5, 5)
            chain.w3c_actions.pointer_action.move_to_location(round(left), round(top))
        return chain.release() if len(places) > 1 else chain

    def save(self):
        self.find("#save").click()
        (path,) = self.wait(lambda: [p for p in self.downloads.glob("*.csv") if p.stat().st_size])
        rows = list(csv.DictReader(path.read_text("utf-8").splitlines()))
        path.unlink()
        return rows

    def check_quiet(self):
        assert self.driver.get_log("browser") == []
        events = [json.loads(e["message"])["message"] for e in self.driver.get_log("performance")]
        asked = [e["params"] for e in events if e["method"] == "Network.requestWillBeSent"]
        urls = [request["request"]["url"] for request in asked]
        assert urls[0] == self.driver.current_url
        assert all(url.startswith(("data:", "blob:")) for url in urls[1:])


def test_choosing_sorting_and_the_slider(browser, inspected):
    from selenium.webdriver import Keys

    browser.open(inspected.path)
    before = browser.find("#panels").screenshot_as_png
    browser.find("tbody tr:nth-child(2)").click()
    browser.wait(lambda: browser.find("#panels").screenshot_as_png != before)
    assert browser.find("#heading").text == f"Cluster 2: {NAME}"
    assert browser.run("document.getElementById('bold')") is None
    assert browser.run("model('diagram').below[0].axis_label.text") == COLOR
    east, west = browser.run("[model('sky').x_range.start, model('sky').x_range.end]")
    assert east > -15 > west

    membership = inspected.inspection.membership
    probability = membership["probability"][membership["cluster_id"] == 2]
    assert browser.find("#status").text.startswith(f"{np.sum(probability >= 0.5)} stars of")
    browser.find("#threshold").send_keys(Keys.HOME)
    assert re.match(r"([\d,]+) stars of \1 here", browser.find("#status").text)

    browser.find("th.members").click()  # rising
    assert browser.find("tbody td").text == "2"
    browser.find("body").send_keys(Keys.DOWN)
    assert browser.find("#heading").text == "Cluster 1"
    browser.check_quiet()


@pytest.mark.parametrize("width", [1500, 390])
def test_the_page_fits_the_screen_and_its_ticks_are_ra_and_dec(browser, inspected, width):
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        browser.open(inspected.path)
        found = inspected.inspection._findings.clusters[0]
        assert f"members\n{found['n_excess']:.0f}\n" in browser.find("#facts").text
        assert "King profile" in browser.find("#details").text
        browser.find("#whole").click()
        labels = "[...model('sky').{}[0].major_label_overrides]"
        browser.wait(lambda: min(browser.run(labels.format("left")), default=[0])[0] < -15)
        ra_ticks, dec_ticks = (browser.run(labels.format(side)) for side in ("below", "left"))
        ranges = "[model('sky').x_range, model('sky').y_range].map((r) => [r.start, r.end])"
        (east, west), (south, north) = browser.run(ranges)
        across, up = browser.run("[model('sky').inner_width, model('sky').inner_height]")
        overflows = "['html', '#list'].map((s) => document.querySelector(s))"
        assert browser.run(f"{overflows}.every((e) => e.scrollWidth <= e.clientWidth)")
    finally:
        browser.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert min(across, up) > min(0.55 * width, 450)
    assert (east - west) / across == pytest.approx((north - south) / up)

    # The map's x runs east, in arcminutes of the projection. This field lies across RA 0.
    wcs = WCS({"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CDELT1": 1 / 60, "CDELT2": 1 / 60})
    wcs.wcs.crval = inspected.inspection._findings.frame.center
    assert min(len(ra_ticks), len(dec_ticks)) >= 2
    for x, text in ra_ticks:
        offset = wcs.wcs_pix2world(x, south, 1)[0] - float(text[:-1])
        assert (offset + 180) % 360 == pytest.approx(180, abs=1e-4)
    for y, text in dec_ticks:
        assert wcs.wcs_pix2world(east, y, 1)[1] == pytest.approx(float(text[:-1]), abs=1e-4)


def test_the_ticks_of_the_profile_are_round_and_well_apart_at_any_zoom(browser, inspected):
    browser.open(inspected.path)
    assert len(browser.run("model('profile').left[0].ticker.ticks")) >= 3
    for ends, expected in {
        (0.003, 0.095): [0.005, 0.01, 0.02, 0.05],
        (0.5, 3000): [1, 10, 100, 1000],
        (4, 16): [5, 7, 10, 15],
    }.items():
        browser.run("model('profile').x_range.setv({{start: {}, end: {}}})".format(*ends))
        assert browser.run("model('profile').below[0].ticker.ticks") == expected


def test_hover_selection_zoom_and_csv(browser, inspected):
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    stars = inspected.stars
    browser.open(inspected.path)
    browser.find("tbody tr:nth-child(2)").click()
    members = np.flatnonzero(stars["true_cluster"] == 2)
    star = stars[members[np.argmin(stars["phot_g_mean_mag"][members])]]
    place = ("parallax", star["parallax"], star["phot_g_mean_mag"])
    browser.actions(place).perform()
    browser.wait(lambda: str(star["source_id"]) in browser.run(TIPS))

    browser.actions(("motion", -22, 14), ("motion", -18, 10)).perform()
    browser.wait(lambda: "selected" in browser.find("#save").text)
    linked = "['sky', 'parallax', 'diagram', 'profile'].map((n) => model(n + ' stars').data_source)"
    saved = browser.save()
    assert browser.run(f"{linked}.map((s) => s.selected.indices.length)") == [len(saved)] * 4
    rows = [int(line["row"]) for line in saved]
    assert len(set(rows) ^ set(members)) <= 5
    assert [int(line["source_id"]) for line in saved] == stars["source_id"][rows].tolist()
    for name in ("ra", "pmra", COLOR):
        assert [float(line[name]) for line in saved] == pytest.approx(stars[name][rows].tolist())
    assert saved[0]["cluster_name"] == f"'{NAME}"

    width = "model('motion').x_range.end - model('motion').x_range.start"
    before = browser.run(width)
    box = browser.run("Bokeh.index.find_one(model('motion')).el.getBoundingClientRect()")
    origin = ScrollOrigin.from_viewport(int(box["x"]) + 200, int(box["y"]) + 150)
    browser.actions().scroll_from_origin(origin, 0, -200).perform()
    browser.wait(lambda: browser.run(width) < before)
    browser.check_quiet()


def test_the_command_on_positions_alone_with_nothing_found(browser, tmp_path):
    path = tmp_path / "<u>&stars.csv"
    stars = simulate.field(n_stars=500, seed=0)
    stars["name"] = [f"{NAME} {row}" for row in range(500)]
    stars.write(path, format="ascii.csv")
    assert main(["inspect", str(path), "-o", str(tmp_path), "--html", "--false-alarm=1e-4"]) == 0
    browser.open(tmp_path / "report.html")
    assert browser.find("h1").text == "Clusters in <u>&stars.csv"
    assert browser.find("#summary").text.startswith("No clusters among 500 stars")
    panels = "['sky', 'motion', 'parallax', 'diagram', 'profile'].filter(model)"
    assert browser.run(panels) == ["sky"]
    assert browser.run("model('stars').get_length()") == 500
    browser.actions(("sky", stars["x"][7], stars["y"][7])).perform()
    browser.wait(lambda: f"{NAME} 7" in browser.run(TIPS))
    browser.actions(("sky", -2, 2), ("sky", 2, -2)).perform()
    browser.wait(lambda: "selected" in browser.find("#save").text)
    assert all(line["name"] == f"'{NAME} {line['row']}" for line in browser.save())
    browser.check_quiet()


@pytest.mark.parametrize(("room", "members_fit"), [(60_000, True), (20_000, False)])
def test_the_field_is_thinned_first_and_the_page_says_so(
    browser, inspected, tmp_path, monkeypatch, room, members_fit
):
    monkeypatch.setattr(_report, "MOST_BYTES", 0)
    monkeypatch.setattr(_report, "FEWEST_STAR_BYTES", room)
    inspected.inspection.write_report(tmp_path)
    text = (tmp_path / "report.html").read_text("utf-8")
    stars = re.search(r'id="stars">(.*?)</script>', text)[1]
    assert room / 2 < len(stars) < room + 1500  # the notes and the names of columns
    notes = [view["note"] for view in json.loads(stars)["views"]]
    assert "field stars" in notes[-1]
    assert ("likely members" not in notes[0]) == ("likely members" not in notes[-1]) == members_fit

    # The whole field keeps its members, or else its button and its file say that it does not.
    browser.open(tmp_path / "report.html")
    browser.find("#whole").click()
    assert ("thinned" not in browser.find("#save").text) == members_fit
    members = np.flatnonzero(inspected.inspection.membership["probability"] >= 0.5).tolist()
    assert ([int(line["row"]) for line in browser.save()] == members) == members_fit


def test_figures_from_a_flagged_fit_of_isochrones_are_marked(inspected):
    findings, table = inspected.inspection._findings, inspected.inspection.clusters.copy()
    for name, value in {"log_age": 9.0, "a_v": 0.5, "distance": 800 * u.pc}.items():
        for end, factor in {"": 1, "_low": 0.99, "_high": 1.01}.items():
            table[name + end] = np.full(2, factor) * value
    table["flags"] = ["", "no_single_isochrone"]
    table["parallax"][:] = 0
    entries = digest.digest_of(findings, table)
    texts = {entry.key: entry.texts for entry in entries}
    assert (texts["age"], texts["distance"]) == (["1000", "1000?"], ["800", "800?"])
    assert not digest.footnote(entries, 1)
    assert "? is not reliable" in digest.footnote(entries, 2)

    good, flagged = cards.cluster_cards(findings, table, entries)
    assert "not reliable" not in str(good)
    assert ["not reliable" in fact["remark"] for fact in flagged["facts"][:2]] == [True, True]
    assert dict(flagged["details"])["Extinction in V"] == "0.5? (not reliable)"


def test_nothing_is_replaced_unasked_or_written_without_bokeh(inspected, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="already holds"):
        inspected.inspection.write_report(inspected.path.parent)
    monkeypatch.setitem(sys.modules, "bokeh", None)
    with pytest.raises(InputError, match=r"\[report\]"):
        inspected.inspection.write_report(tmp_path)
    assert not any(tmp_path.iterdir())
