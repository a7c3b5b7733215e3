"""The tables and figures of docs/measurements/paper.rst, written by ``paper.py --write``."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from astropy.table import Row, Table
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from paper_trials import EMPTY, METHODS, MODELS, NAMES, STRIPS, search

import starclust
from starclust import simulate

EXAMPLES = ("R1.0_100", "E3_100", "F1.9_200", "D500")
GRADIENTS = ("gradient_R1.0_100", "gradient_F1.9_200")
SYMBOLS = {"correct": "\N{BLACK CIRCLE}", "rough": "\N{WHITE CIRCLE}", "none": "\N{EN DASH}"}
DECIMALS = {"x": 3, "y": 3, "r_eq": 2, "n_excess": 0, "r_density": 3}
#: The field has 40 stars per unit area.
COLOR_SCALE = {"linear_width": 60, "vmin": 10, "vmax": 500}
DPI = 90


def write(directory: Path, summary: Table, table: Table, realisations: int) -> None:
    """Write everything that the manual includes."""
    directory.mkdir(parents=True, exist_ok=True)
    for method in METHODS:
        _write_csv(
            directory / f"paper_{method.lower()}.csv", _rows(table[table["method"] == method])
        )
    ours = {(row["model"], row["method"]): row for row in summary}
    _write_csv(directory / "paper_verdicts.csv", _verdicts(ours))
    _write_csv(directory / "paper_rates.csv", _rates(ours))
    _write_csv(directory / "paper_false_alarms.csv", _false_alarms(ours))
    (directory / "paper_summary.txt").write_text(_headline(ours, table, realisations), "utf-8")
    figures = {
        "agreement": _agreement(table),
        "examples": _panels([(name, name, STRIPS) for name in EXAMPLES], 2),
        "gradients": _panels(
            [
                (f"{name.removeprefix('gradient_')}, {label}", name, background)
                for name in GRADIENTS
                for label, background in (("one level", STRIPS), ("local", "local"))
            ],
            5,
        ),
    }
    for name, figure in figures.items():
        figure.savefig(directory / f"paper_{name}.png", dpi=DPI)


def _write_csv(path: Path, rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, lineterminator="\n").writerows(rows)


def _rows(table: Table) -> list[list[str]]:
    names = [name for name in DECIMALS if np.isfinite(table[f"paper_{name}"]).any()]

    def cell(row: Row, name: str) -> str:
        digits = DECIMALS[name]
        return "\n".join(
            f"| {row[key]:z.{digits}f} \N{PLUS-MINUS SIGN} {row[key + '_sd']:.{digits}f}"
            for key in (name, f"paper_{name}")
        )

    rows = [
        [row["model"], "| ours\n| paper", *(cell(row, name) for name in names), answer]
        for row, answer in zip(table, np.where(table["agrees"], "yes", "**no**"), strict=True)
    ]
    return [["Model", "", *names, "Agrees"], *rows]


def _verdicts(ours: dict) -> list[list[str]]:
    def cell(row: Row, method: str) -> str:
        mine, theirs = ours[row["model"], method]["verdict"], row[method]
        return SYMBOLS[mine] + ("" if mine == theirs else f" ({SYMBOLS[theirs]})")

    rows = [[row["model"], *(cell(row, method) for method in METHODS)] for row in MODELS]
    return [["Model", *METHODS], *rows]


def _rates(ours: dict) -> list[list[str]]:
    def cell(row: Row) -> str:
        return f"{100 * row['detected']:.0f} / {100 * row['first']:.0f}"

    rows = [[name, *(cell(ours[name, method]) for method in METHODS)] for name in NAMES]
    return [["Model", *METHODS], *rows]


def _false_alarms(ours: dict) -> list[list[str]]:
    empty = [ours[EMPTY, method] for method in METHODS]
    return [
        ["", *METHODS],
        ["Detections per field", *(f"{row['n_found']:.2f}" for row in empty)],
        ["Fields with any", *(f"{row['any_found']:.0%}" for row in empty)],
    ]


def _headline(ours: dict, table: Table, realisations: int) -> str:
    same = [
        ours[row["model"], method]["verdict"] == row[method] for row in MODELS for method in METHODS
    ]
    return (
        f"With {realisations} realisations of each model, **{table['agrees'].sum()} of the paper's "
        f"{len(table)} rows agree**, and {sum(same)} of its {len(same)} verdicts are the same.\n"
    )


def _agreement(table: Table) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), ("r_eq", "n_excess"), strict=True):
        ax.axline((0, 0), slope=1, color="0.7", linewidth=1)
        for method, marker in zip(METHODS, "os^vD", strict=True):
            rows = table[table["method"] == method]
            theirs, spread = rows[f"paper_{name}"], rows[f"paper_{name}_sd"]
            ax.errorbar(theirs, rows[name], xerr=spread, fmt=marker, ms=4, lw=0.6, label=method)
        ax.set(xlabel=f"{name}, Schmeja (2011)", ylabel=f"{name}, starclust")
    ax.legend()
    return figure


def _panels(columns: list[tuple[str, str, object]], reach: float) -> Figure:
    """Return a column for each title, model and background: its stars, then each method."""
    figure = Figure(figsize=(9, 13), layout="constrained")
    grid = figure.subplots(1 + len(METHODS), len(columns), sharex=True, sharey=True)
    for axes, (title, model, background) in zip(grid.T, columns, strict=True):
        stars = simulate.model(model, seed=simulate.MODELS.index(model))
        colors = np.where(stars["true_cluster"] > 0, "C3", "0.3")
        axes[0].scatter(stars["x"], stars["y"], s=6 / reach, c=colors, linewidths=0)
        axes[0].set_title(title, fontsize="medium")
        for ax, (_, result) in zip(axes[1:], search(stars, background), strict=True):
            _draw(ax, result)
    for ax in grid.flat:
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    for ax, label in zip(grid[:, 0], ["Stars", *METHODS], strict=True):
        ax.set_ylabel(label)
    bar = {"location": "bottom", "shrink": 0.5, "aspect": 30, "pad": 0.01, "format": "{x:g}"}
    image = grid[1, 0].images[0]
    figure.colorbar(
        image, ax=grid, label="Stars per unit area", ticks=[20, 50, 100, 200, 500], **bar
    )
    return figure


def _draw(ax: Axes, result: starclust.Result) -> None:
    maps = result.density
    x, y = maps.wcs.pixel_to_world_values(*(np.array([0, n]) - 0.5 for n in maps.data.shape[::-1]))
    norm = AsinhNorm(**COLOR_SCALE)
    ax.imshow(maps.data.value, "YlGnBu", norm, origin="lower", extent=(*x, *y))
    for region in result.regions:
        ax.fill(*region.vertices.xy, fill=False, edgecolor="C3", linewidth=1)
