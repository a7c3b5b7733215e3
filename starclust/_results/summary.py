"""A result in a few lines, for a terminal or a notebook."""

import html
from typing import Any

import numpy as np
from astropy.table import Table

from starclust._catalog.account import input_lines
from starclust._finders import METHODS
from starclust._results.findings import Findings

_MOST_ROWS = 20
_COORDINATES = ("ra", "dec", "x", "y", "z")
#: The columns worth a glance, and how they are shown.
_SHOWN = {
    "id": "d",
    "name": "",
    **dict.fromkeys(_COORDINATES, "f"),
    "r_eq": ".3g",
    "n_stars": "d",
    "n_excess": ".1f",
    "significance": ".1f",
    **dict.fromkeys(("pmra", "pmdec", "parallax", "distance_modulus"), ".2f"),
    "flags": "",
}


def counted(number: int, noun: str) -> str:
    """Return a phrase such as "1 cluster" or "2,000 stars"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(findings: Findings, *remarks: str) -> str:
    """Say how many clusters were found, among how many stars and by which method."""
    n_clusters, meta = len(findings.clusters), findings.clusters.meta
    stars = counted(int(findings.is_searched.sum()), "star")
    found = counted(n_clusters, "cluster") if n_clusters else "No clusters"
    details = ", ".join(filter(None, [meta.get("method"), *remarks]))
    return f"{found} among {stars}" + (f" ({details})" if details else "")


def as_text(findings: Findings) -> str:
    """Return the summary as plain text."""
    lines = [headline(findings)]
    if len(findings.clusters):
        lines += _short_table(findings).pformat(max_lines=-1, max_width=-1)
    lines += more_rows(findings.clusters) + remarks(findings)
    return "\n".join(line.rstrip() for line in lines)


def as_html(findings: Findings) -> str:
    """Return the summary as HTML."""
    parts = [f"<p><b>{html.escape(headline(findings))}</b></p>"]
    if len(findings.clusters):
        parts += _short_table(findings).pformat(max_lines=-1, max_width=-1, html=True)
    lines = more_rows(findings.clusters) + remarks(findings)
    parts += [f"<p>{html.escape(line)}</p>" for line in lines]
    return "\n".join(["<div>", *parts, "</div>"])


def _short_table(findings: Findings) -> Table:
    # Positions are given to a tenth of a map pixel or so, whatever the size of the field.
    pixel = findings.density._grid.pixel / (60 if findings.frame.on_sky else 1)
    return short_table(findings.clusters, max(0, int(np.ceil(-np.log10(pixel))) + 1))


def short_table(clusters: Table, decimals: int) -> Table:
    """Return the first clusters and their main columns, with `decimals` for positions."""
    clusters = Table(clusters[:_MOST_ROWS])
    shown = Table([clusters[name] for name in _SHOWN if name in clusters.colnames])
    for name, column in list(shown.columns.items()):
        if _SHOWN[name]:
            column.format = f".{decimals}f" if name in _COORDINATES else _SHOWN[name]
        else:
            shown[name] = [one_line(text) for text in column.tolist()]
            shown[name].format = "<s"
    return shown


def more_rows(clusters: Table) -> list[str]:
    """Return the line that counts the clusters which `short_table` leaves out, if there are any."""
    n_more = len(clusters) - _MOST_ROWS
    return [f"... and {n_more:,} more"] if n_more > 0 else []


def remarks(findings: Findings) -> list[str]:
    """Return the lines below the table of clusters: what was read, and what else is of note."""
    meta = findings.clusters.meta
    lines = [one_line(line) for line in input_lines(meta)]
    if findings.missed is not None and len(findings.missed):
        missed = findings.missed
        names = [one_line(name) for name in missed["name"][:_MOST_ROWS].tolist()]
        rest = f" and {len(missed) - len(names):,} more" if len(missed) > len(names) else ""
        lines.append(f"Known but not found: {', '.join(names)}{rest}")
    if image := meta.get("image"):
        lines.append(
            f"Stars found in the image at {image['star_threshold']:g} sigma, with a FWHM of "
            f"{image['fwhm']}; {image['n_saturated']:,} are saturated."
        )
    if template := meta.get("template"):
        lines.append(
            f"The template explains {template['explained']:.0%} of the field's variation."
            if template["used"]
            else "The template adds nothing to the background, and was not fitted."
        )
    if reason := meta.get("method_reason"):
        lines.append(f"The method is {meta['method']}, because {reason}.")
    elif findings.probability is None and findings.frame.on_sky:
        lines += filter(None, (finder._advice(findings.table) for finder in METHODS.values()))
    return lines


def one_line(text: Any) -> str:
    """Return a user's text without line breaks, control characters and spare blanks."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text or "")).split())
