"""Find clusters and judge them: profile, structure, motion and members, with a page for each.

It repeats the search, so give it the catalogue and the options that find was given. Or give the
directory of a finished survey and --cluster: nothing is searched then, and each of several clusters
gets a directory of its own, cluster_ID.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from starclust._cli import options
from starclust._cli.console import say, say_table

#: The columns worth a glance, and how they are shown.
_SHOWN = {
    "id": "d",
    "name": "<s",
    "n_members": ".0f",
    "r_half": ".3g",
    "q": ".2f",
    "astrometric_p_value": ".2g",
    "pmra": ".3f",
    "pmdec": ".3f",
    "parallax": ".3f",
    "flags": "<s",
}
_COLUMNS = ("proper_motion", "parallax", "magnitude", "color", "mass")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser)
    add = parser.add_argument_group(
        "the inspection (usual column names are recognised)"
    ).add_argument
    add("--cluster", type=int, nargs="+", metavar="ID", help="inspect only these clusters")
    add("--html", action="store_true", help="also write report.html, to explore in a browser")
    add("--known", **options.KNOWN)
    add("--proper-motion", nargs=2, metavar="COLUMN", help="in RA (times cos Dec) and in Dec")
    add("--parallax", metavar="COLUMN", help="parallaxes")
    add("--magnitude", metavar="COLUMN", help="magnitudes")
    add("--color", nargs="+", metavar="COLUMN", help="a colour, or two magnitudes to subtract")
    add("--mass", metavar="COLUMN", help="masses, for mass segregation")
    add("--catalog", dest="stars", metavar="PATH", help="a survey's catalogue, if it has moved")
    options.add_search_options(parser)


def run(args: argparse.Namespace) -> None:
    """Search, inspect, print and write."""
    from starclust import analysis
    from starclust._results.summary import counted
    from starclust.analysis import _report
    from starclust.analysis._inspection import FILES

    files = [*FILES, _report.FILE] if args.html else FILES
    if args.html:
        _report.require_bokeh()
    for result, cluster, output in _results(args, files):
        if args.known:
            result = analysis.match_known(result, args.known)
        say(f"{result!r}\n")
        columns = {name: getattr(args, name) for name in _COLUMNS}
        inspection = analysis.inspect(result, cluster=cluster, **columns)
        if len(inspection.clusters):
            say_table(inspection.clusters, _SHOWN)
        inspection._write(output, args.overwrite, report=args.html)
        pages = counted(len(inspection.clusters), "page")
        say(f"Wrote to {output}: {', '.join(files)} and {pages} (cluster_ID.png)")


def _results(args: argparse.Namespace, files: Sequence[str]) -> Iterator[tuple[Any, Any, Path]]:
    """Yield each result to inspect, with the ids of its clusters and the directory to write to."""
    from starclust import _storage
    from starclust._base import InputError
    from starclust._search.find import as_finder, find_clusters

    directory, search = Path(args.catalog).expanduser(), options.search_options(args)
    if not _storage.is_survey(directory):
        if args.stars:
            raise InputError("--catalog goes with the directory of a survey. Leave it out.")
        if (directory / "clusters.ecsv").is_file():
            raise InputError(
                f"{args.catalog} holds a result, which lacks the columns of the field stars. Give "
                "inspect the catalogue itself, with the --method and other options of that search."
            )
        options.check_output(args, files)
        yield find_clusters(args.catalog, **search), args.cluster, args.output
        return
    from starclust.survey._output.reading import read_survey

    if search != {"method": as_finder(None)}:
        raise InputError("A survey is inspected as it was searched. Leave out the search options.")
    if not args.cluster:
        raise InputError("Name the survey's clusters to inspect by their id, as in --cluster 1 2.")
    survey, is_one = read_survey(directory), len(args.cluster) == 1
    outputs = {k: args.output if is_one else args.output / f"cluster_{k}" for k in args.cluster}
    for output in outputs.values():
        _storage.check_writable(output, files, overwrite=args.overwrite)
    for number, output in outputs.items():
        yield survey.around(number, catalog=args.stars), number, output
