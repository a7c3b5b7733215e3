"""What the package declares, and what it says when an extra is missing."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import starclust
from starclust import simulate

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def run_without_extras(directory, *arguments):
    script = (
        "import sys\n"
        "for name in 'astropy_healpix dask distributed mocpy pandas'.split():\n"
        "    sys.modules[name] = None\n"
        "from starclust._cli import main\n"
        "sys.exit(main())"
    )
    command = [sys.executable, "-c", script, *arguments, "-o", "out"]
    return subprocess.run(command, cwd=directory, capture_output=True, text=True)


@pytest.mark.parametrize(("verb", "extra"), [("find", "parquet"), ("survey", "survey")])
def test_a_missing_extra_names_itself(tmp_path, verb, extra):
    simulate.field(seed=1).write(tmp_path / "stars.parquet")
    done = run_without_extras(tmp_path, verb, "stars.parquet")
    assert done.returncode == 1
    assert f"[{extra}]" in done.stderr
    assert done.stderr.count("\n") == 1
    assert extra in PROJECT["optional-dependencies"]


def test_dependencies_are_exactly_what_is_imported():
    source = "\n".join(p.read_text(encoding="utf-8") for p in ROOT.glob("starclust/**/*.py"))
    statement = r'^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)[\w.]* import )|\brequire\("(\w+)'
    modules = {"".join(groups) for groups in re.findall(statement, source, re.MULTILINE)}
    modules -= {*sys.stdlib_module_names, "starclust", "mpl_toolkits", "distributed"}  # of others
    providers = packages_distributions()
    imported = {providers[module][0].lower().replace("_", "-") for module in modules}
    extras = PROJECT["optional-dependencies"]
    names = "archive", "parquet", "report", "survey"
    optional = [line for name in names for line in extras[name]]
    declared = [*PROJECT["dependencies"], *optional]
    assert imported == {re.match(r"[\w-]+", line)[0] for line in declared} - {"starclust"}


def test_the_citation_has_this_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_example_of_the_readme_runs(tmp_path, monkeypatch):
    readme = (ROOT / "README.rst").read_text(encoding="utf-8")
    example = re.search(r"code-block:: python\n((?:\n|   .*\n)+)", readme)[1]
    monkeypatch.chdir(tmp_path)
    simulate.model("R1.0_200", seed=1).write("stars.csv")
    exec(example.replace("\n   ", "\n"), {})
    assert starclust.read_result("out").clusters["n_excess"][0] == pytest.approx(200, rel=0.2)


def test_the_headline_figures_of_the_readme_are_in_the_measurements():
    readme = (ROOT / "README.rst").read_text(encoding="utf-8")
    headlines = " ".join(readme.partition("Headline figures")[2].partition("The manual")[0].split())
    pages = [*ROOT.glob("docs/results/*.[rc]s[tv]"), *ROOT.glob("docs/measurements/*.rst")]
    measured = " ".join(" ".join(page.read_text("utf-8").split()) for page in pages)
    figures = re.findall(r"\d+ of \d+|\d\.\d\d", headlines)
    assert len(figures) > 5
    assert [figure for figure in figures if figure not in measured] == []
