"""Measure every calibrated method, and compare the figures with those in the repository.

    python benchmarks/scorecard.py CATALOGUES [PART ...] [--processes N] [--write]

The parts are the modules in ``benchmarks/scores``; all use fixed seeds. A figure that is worse than
the stored one by more than its noise is marked, and the exit status is then 1. ``--write`` stores
the new figures in ``docs/results``. To score another version, put its source on PYTHONPATH.
"""

import argparse
import csv
import importlib
import os
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import scores
from scores import Figure

import starclust

STORED = Path(__file__).resolve().parent / "scores"
RESULTS = Path(__file__).resolve().parents[1] / "docs" / "results"
PARTS = [module.name for module in pkgutil.iter_modules(scores.__path__)]


def read_figures(part: str) -> dict[str, Figure]:
    """Return the stored figures of a part, by name."""
    path = STORED / f"{part}.csv"
    if not path.exists():
        return {}
    _, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return {
        name: Figure(name, float(value), float(noise), better, text)
        for name, value, noise, better, text in rows
    }


def write_figures(part: str, figures: list[Figure]) -> None:
    """Store the figures of a part: whole for the next run, and as a table for the manual."""
    whole = [f._replace(value=f"{f.value:.6g}", noise=f"{f.noise:.6g}") for f in figures]
    tables = {
        STORED / f"{part}.csv": [Figure._fields, *whole],
        RESULTS / f"scorecard_{part}.csv": [(figure.name, figure.text) for figure in figures],
    }
    for path, rows in tables.items():
        with path.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows(rows)


def is_worse(figure: Figure, stored: Figure) -> bool:
    """Whether a figure is worse than the stored one by more than the noise of that one."""
    loss = {
        "higher": stored.value - figure.value,
        "lower": figure.value - stored.value,
        "nearer zero": abs(figure.value) - abs(stored.value),
    }[figure.better]
    return not loss <= stored.noise  # a figure that is NaN is worse too


def hide_notes() -> None:
    """Leave out the notes on the catalogues, such as those of repeated positions."""
    warnings.simplefilter("ignore", starclust.StarclustWarning)


def main() -> int:
    """Print the figures of the parts that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalogues", type=Path, help="the folder of real catalogues")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--write", action="store_true", help="store the figures")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose among {', '.join(PARTS)}")

    n_worse = 0
    with ProcessPoolExecutor(args.processes, initializer=hide_notes) as pool:

        def run(function: Callable, cases: Iterable) -> list:
            return list(pool.map(function, cases))

        hide_notes()
        for part in args.parts or PARTS:
            print(f"\n{part:<72}{'now':>12}{'stored':>12}")
            stored, figures = read_figures(part), []
            for figure in importlib.import_module(f"scores.{part}").figures(run, args.catalogues):
                before = stored.get(figure.name)
                mark = "  WORSE" if before and is_worse(figure, before) else ""
                line = f"{figure.name:<72}{figure.text:>12}{before.text if before else '-':>12}"
                print(line + mark, flush=True)
                n_worse += bool(mark)
                figures.append(figure)
            if args.write:
                write_figures(part, figures)
    times = os.times()
    minutes = (times.user + times.system + times.children_user + times.children_system) / 60
    print(f"\n{n_worse} worse than stored. It took {minutes:.1f} minutes of CPU time.")
    return int(n_worse > 0)


if __name__ == "__main__":
    sys.exit(main())
