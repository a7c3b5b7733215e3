"""Find the clusters in a catalogue or an image, measure them, and write a report.

This is find with --method auto, then inspect, then report.html for the browser: one search, and one
directory. It ends with a short table of the clusters. For example:

    starclust explore m67.fits -o m67 --known clusters.csv
"""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from starclust._cli import find, inspect, options
from starclust._cli.console import note, say, say_columns

if TYPE_CHECKING:
    from starclust._search.result import Result
    from starclust._storage import Writers
    from starclust.analysis import Inspection

#: The table ends after so many clusters; the report has them all.
_MOST_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser)
    find.add_extra_options(parser)
    inspect.add_measuring_options(parser.add_argument_group(inspect.MEASURING))
    options.add_search_options(parser, default_method="auto")


def run(args: argparse.Namespace) -> None:
    """Search, inspect, write and print."""
    from starclust._search.find import find_clusters

    inspect.require_two_dimensions(args)
    search = options.search_options(args)
    with_report = check_output(args, find.check_extras(args))
    say(f"Searching {args.catalog} ...")
    result = find.named(find_clusters(args.catalog, **search), args)
    finish(result, args, with_report, find.extra_writers(result, args), inspect.measuring(args))


def check_output(args: argparse.Namespace, extras: list[str]) -> bool:
    """Refuse if the files cannot be written; return whether the report will be one of them."""
    from starclust._search.result import FILES
    from starclust.analysis import _inspection, _report

    report = [_report.FILE] if _report.is_available() else []
    options.check_output(args, [*FILES, *extras, *_inspection.FILES, *report])
    return bool(report)


def finish(
    result: "Result",
    args: argparse.Namespace,
    with_report: bool,
    extras: "Writers",
    measuring: dict[str, Any],
) -> None:
    """Inspect a result, write everything at once, and print what was found."""
    from starclust import analysis
    from starclust._base import InputError
    from starclust._results.summary import counted, headline, remarks
    from starclust.analysis import _report

    say("\n".join(f"  {line}" for line in remarks(result._findings)))
    if len(result.clusters):
        say(f"Measuring {counted(len(result.clusters), 'cluster')} ...")
    try:
        with warnings.catch_warnings():
            # The table shows no Q, and has the flag field_dominates in place of this warning.
            warnings.filterwarnings("ignore", ".*so Q describes the field")
            inspection = analysis.inspect(result, **measuring)
    except InputError as error:
        # The search may have been long, and inspect can go on from its files.
        result._write(args.output, extras, args.overwrite)
        raise InputError(
            f"{error} The search is saved; go on with 'starclust inspect {args.output} --html'."
        ) from error

    if len(result.clusters) and result.stars is None:
        say(f"  {_source_of_ages(inspection)}")

    say(f"Writing to {args.output} ...")
    result._write(args.output, {**extras, **inspection._writers(with_report)}, args.overwrite)
    if with_report:
        say(f"  Open {args.output / _report.FILE} in a browser.")
    else:
        say(f"  See {args.output / 'overview.png'}, and cluster_ID.png for each cluster.")
        note(
            f"note: {_report.FILE} needs the extra 'report'. In the starclust checkout, run: pip "
            f'install ".[report]". Then run: starclust inspect {args.output} --html --overwrite'
        )
    say(f"\n{headline(result._findings)}")
    _say_digest(inspection)


def _source_of_ages(inspection: "Inspection") -> str:
    """Return a line on the columns that gave the ages, or on how to get any."""
    if bands := inspection.clusters.meta["inspected"].get("bands"):
        return f"Ages: from {', '.join(bands)}"
    return "Ages: none. If the table has magnitudes, name two, as in --bands g=sdss_g r=sdss_r."


def _say_digest(inspection: "Inspection") -> None:
    """Print the main figures of each cluster."""
    from starclust.analysis._report.digest import digest_of, footnote

    n_clusters = len(inspection.clusters)
    if not n_clusters:
        return
    entries = digest_of(inspection._findings, inspection.clusters)
    say_columns(
        [[entry.heading, entry.unit, *entry.texts[:_MOST_ROWS]] for entry in entries],
        is_text=[entry.key in ("name", "flags") for entry in entries],
    )
    if n_clusters > _MOST_ROWS:
        say(f"... and {n_clusters - _MOST_ROWS:,} more")
    if line := footnote(entries, _MOST_ROWS):
        say(line)
