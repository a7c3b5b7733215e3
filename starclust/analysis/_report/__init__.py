"""The report for the browser: one HTML file with its data, its script and BokehJS inside."""

import html
import json
from importlib.resources import files
from string import Template
from typing import Any

from astropy.table import QTable

from starclust import _storage
from starclust._base import InputError, require
from starclust._results import Findings
from starclust.analysis._measurements import Dossier
from starclust.analysis._observables import Observables
from starclust.analysis._report.digest import digest_of

FILE = "report.html"
# The page should stay under 15 MB. The stars are thinned to fit into what the rest of the page
# leaves of `MOST_BYTES`, but always get `FEWEST_STAR_BYTES`. Both were chosen by judgement.
MOST_BYTES, FEWEST_STAR_BYTES = 14_000_000, 2_000_000


def is_available() -> bool:
    """Whether the extra that a report needs is installed."""
    try:
        require_bokeh()
    except InputError:
        return False
    return True


def require_bokeh() -> None:
    """Raise `InputError` unless a report can be made."""
    require("bokeh", "report")


def render(
    findings: Findings,
    clusters: QTable,
    membership: QTable,
    dossiers: list[Dossier],
    observables: Observables,
) -> str:
    """Return the text of the page."""
    require_bokeh()
    from starclust._plotting.members import CLUSTER_COLORS
    from starclust.analysis._report import cards, content, panels, stars

    columns = stars.star_columns(findings, observables)
    catalog = clusters.meta.get("catalog")
    title = f"Clusters in {catalog}" if catalog else "Clusters"
    entries = digest_of(findings, clusters)
    about_clusters = zip(dossiers, cards.cluster_cards(findings, clusters, entries), strict=True)
    data = {
        "table": content.table(entries),
        "views": [
            *(content.cluster_view(findings, dossier) | card for dossier, card in about_clusters),
            content.field_view(findings) | cards.field_card(findings),
        ],
        "plots": panels.document(findings, {column.key: column.label for column in columns}),
        "labels": content.labels(findings),
        "colors": CLUSTER_COLORS.tolist(),
        "origin": findings.frame.center,
    }
    own = files(__package__)
    parts = {
        "generator": _storage.report_generator(findings.clusters),
        "title": html.escape(title),
        "summary": html.escape(content.summary(findings, len(dossiers))),
        "style": own.joinpath("report.css").read_text("utf-8"),
        "script": "\n".join(
            own.joinpath(name).read_text("utf-8") for name in ("sky.js", "report.js")
        ),
        "library": panels.library(),
        "data": _as_json(data),
    }
    room = MOST_BYTES - sum(len(part.encode(errors="replace")) for part in parts.values())
    chosen = stars.sample(findings, membership, dossiers, columns, max(room, FEWEST_STAR_BYTES))
    page = Template(own.joinpath("report.html").read_text("utf-8"))
    return page.substitute(parts, stars=_as_json(chosen))


def _as_json(data: Any) -> str:
    """Return JSON in which no text can end the script element that holds it."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
