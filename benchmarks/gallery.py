"""Make the manual's pictures of real sky, by running the commands that it shows beside them.

Usage: python benchmarks/gallery.py CATALOGUES [PICTURE ...]

Each file that a command names is looked for in CATALOGUES and the folders below it. The
picture of the report needs selenium, chromium and chromedriver. What the demo and the tutorial's
command print is stored too.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from starclust import _cli

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ("start/gallery.rst", "start/tutorial.rst")
#: The file that a picture shows, by the last word of its name. The others show the overview.
FIGURES = {"inspected": "cluster_1.png", "report": "report.html"}
#: These keep a picture near 150 kB.
MOST_PIXELS, COLORS = 750_000, 256


def pictures() -> Iterator[tuple[str, list[str]]]:
    """Yield the name of each picture, and the arguments of the last command before it."""
    for page in PAGES:
        text = (DOCS / page).read_text("utf-8").replace("\\\n", " ")
        for command, name in re.findall(r"\$ starclust (.+)|:: /gallery/(\w+)\.png", text):
            if command:
                arguments = shlex.split(command)
            else:
                yield name, arguments


def screenshot(page: Path) -> Path:
    """Save a picture of a report, as on the screen of a laptop, beside it."""
    from selenium import webdriver
    from selenium.webdriver.support.ui import WebDriverWait

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "--headless --hide-scrollbars --disable-background-networking --window-size=1400,1120"
    for flag in flags.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    is_drawn = "return document.body.dataset.ready && Bokeh.documents[0].is_idle"
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        browser.get(page.resolve().as_uri())
        WebDriverWait(browser, 60).until(lambda _: browser.execute_script(is_drawn))
        time.sleep(1)  # for the ticks and the labels
        browser.save_screenshot(page.with_suffix(".png"))
    return page.with_suffix(".png")


def run(arguments: list[str], files: dict[str, str]) -> str:
    """Run a command in the working directory, with links to its files; return what it printed."""
    for word in set(arguments) & set(files):
        Path(word).symlink_to(files[word])
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = _cli.main(arguments)
    print(f"\n$ starclust {shlex.join(arguments)}\n{printed.getvalue()}", flush=True)
    if status:
        sys.exit(status)
    return printed.getvalue()


def shrink(source: Path, target: Path) -> None:
    """Store a smaller copy of a figure."""
    with Image.open(source) as image:
        scale = min(1, (MOST_PIXELS / (image.width * image.height)) ** 0.5)
        size = round(image.width * scale), round(image.height * scale)
        small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    small = small.quantize(COLORS, Image.Quantize.FASTOCTREE)
    small.putpalette([255 if level > 250 else level for level in small.getpalette()])  # white paper
    small.save(target, optimize=True)


def main(folder: Path, wanted: list[str]) -> None:
    """Make the wanted pictures, or all."""
    files = {path.name: str(path) for path in folder.resolve().rglob("*") if path.is_file()}
    (DOCS / "gallery").mkdir(exist_ok=True)
    by_command: dict[tuple[str, ...], list[str]] = {}
    for name, arguments in [("demo", ["demo"]), *pictures()]:
        if name in wanted or not wanted:
            by_command.setdefault(tuple(arguments), []).append(name)
    for command, names in by_command.items():
        with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
            printed = run(list(command), files)
            if names == ["demo"]:
                (DOCS / "results" / "demo.txt").write_text(f"$ starclust demo\n{printed}", "utf-8")
                continue
            if "m67" in names:
                (DOCS / "results" / "m67.txt").write_text(printed, "utf-8")
            for name in names:
                output = Path(command[command.index("-o") + 1])
                figure = output / FIGURES.get(name.rpartition("_")[2], "overview.png")
                figure = screenshot(figure) if figure.suffix == ".html" else figure
                shrink(figure, DOCS / "gallery" / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
