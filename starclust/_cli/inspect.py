"""Measure the clusters of a result: profile, motion, members and age, with a page for each.

Give the directory that find wrote; the new files go there too, unless -o names another. Given a
catalogue, it searches first, with the options of find. Given the directory of a survey, it needs
--cluster, and each of several clusters gets a directory of its own, cluster_ID.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from starclust._cli import find, flags, options
from starclust._cli.console import say, say_table
from starclust._cli.flags import flag

if TYPE_CHECKING:
    from starclust._search.result import Result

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
    "distance": ".0f",
    "log_age": ".2f",
    "a_v": ".2f",
    "mass": ".0f",
    "flags": "<s",
}
MEASURING = "measuring the clusters (usual column names are recognised)"
#: The options of `starclust.analysis.inspect`. A method that is named shares those it has too.
_MEASURING_FLAGS = {
    "proper_motion": flag(str, "COLUMN", "in RA (times cos Dec) and in Dec", nargs=2),
    "parallax": flag(str, "COLUMN", "parallaxes"),
    "radial_velocity": flag(str, "COLUMN", "radial velocities"),
    "magnitude": flag(str, "COLUMN", "magnitudes"),
    "color": flag(str, "COLUMN", "a colour, or two magnitudes to subtract", nargs="+"),
    "mass": flag(str, "COLUMN", "masses, for mass segregation"),
    "bands": flag(
        flags.pair,
        "COLUMN=BAND",
        "the bands for the ages, as in g=sdss_g r=sdss_r (default: Gaia's, 2MASS's or Johnson's)",
        nargs="+",
    ),
    "isochrone": flag(str, "FILE", "from PARSEC, MIST, BaSTI or Dartmouth (default: built in)"),
    "metallicity": flag(float, "M/H", "the clusters' [M/H] (default: fitted)"),
}


class _Task(NamedTuple):
    """A result to inspect, the ids of its clusters (None for all), and where the files go."""

    result: "Result"
    clusters: Any
    output: Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser, otherwise="that of the result")
    add = parser.add_argument_group("the inspection").add_argument
    add("--cluster", type=int, nargs="+", metavar="ID", help="only these clusters (default: all)")
    add("--html", action="store_true", help="also write report.html, to explore in a browser")
    add("--known", **options.KNOWN)
    add("--catalog", dest="stars", metavar="PATH", help="a result's catalogue, if it has moved")
    add_measuring_options(parser.add_argument_group(MEASURING))
    options.add_search_options(parser, catalog="the directory of a result, a table or an image")
    parser.set_defaults(usage_error=parser.error)


def add_measuring_options(group: Any) -> None:
    """Add the flags that name the columns and the models of an inspection."""
    for name, settings in _MEASURING_FLAGS.items():
        group.add_argument(flags.spelling(name), **settings)


def measuring(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments for `starclust.analysis.inspect`."""
    given = flags.given(args, _MEASURING_FLAGS)
    return given | ({"bands": dict(args.bands)} if args.bands else {})


def require_two_dimensions(args: argparse.Namespace) -> None:
    """Refuse, before the search, what could not be inspected after it."""
    from starclust._base import InputError

    if options.dimensions(args) == 3:
        raise InputError(
            f"{args.verb} works in two dimensions. Leave out --ndim 3 and any third column, or use "
            "'starclust find'."
        )


def run(args: argparse.Namespace) -> None:
    """Open or search, inspect, print and write."""
    from starclust import _storage, analysis
    from starclust._results.summary import counted
    from starclust._storage.version import is_ours
    from starclust.analysis import _report
    from starclust.analysis._inspection import FILES

    source = Path(args.catalog).expanduser()
    if args.html:
        _report.require_bokeh()
    # An earlier report goes with the inspection that it shows, so it is written anew.
    had_report = args.overwrite and is_ours((args.output or source) / _report.FILE)
    with_report = args.html or (had_report and _report.is_available())
    files = [*FILES, _report.FILE] if with_report else FILES
    if _storage.is_survey(source):
        tasks = _from_survey(source, args, files)
    elif (source / "clusters.ecsv").is_file():
        tasks = _from_result(source, args, files)
    else:
        tasks = _from_search(args, files)
    for result, clusters, output in tasks:
        result = find.named(result, args)
        say(f"{result!r}\n")
        inspection = analysis.inspect(result, cluster=clusters, **measuring(args))
        if len(inspection.clusters):
            say_table(inspection.clusters, _SHOWN)
            say("n_members and r_half are those of the whole King profile, seen or not.")
            if any("no_single_isochrone" in text for text in inspection.clusters["flags"]):
                say("With no_single_isochrone, distance, log_age, a_v and mass are not reliable.")
        inspection._write(output, args.overwrite, report=with_report)
        pages = counted(len(inspection.clusters), "page")
        say(f"Wrote to {output}: {', '.join(files)} and {pages} (cluster_ID.png)")


def _from_search(args: argparse.Namespace, files: Sequence[str]) -> Iterator[_Task]:
    from starclust._base import InputError
    from starclust._search.find import find_clusters

    if args.output is None:
        args.usage_error(f"{args.catalog} is not the directory of a result, so -o is required")
    if args.stars:
        raise InputError("--catalog goes with the directory of a result. Leave it out.")
    require_two_dimensions(args)
    search = options.search_options(args)
    options.check_output(args, files)
    yield _Task(find_clusters(args.catalog, **search), args.cluster, args.output)


def _from_result(source: Path, args: argparse.Namespace, files: Sequence[str]) -> Iterator[_Task]:
    from starclust import _storage
    from starclust._search.reopening import with_catalog
    from starclust._search.result import Result

    _refuse_search_options(args, "A stored result")
    output = args.output or source
    _storage.check_writable(output, files, overwrite=args.overwrite)
    result = Result(_storage.read_findings(source))
    yield _Task(with_catalog(result, source, args.stars), args.cluster, output)


def _from_survey(source: Path, args: argparse.Namespace, files: Sequence[str]) -> Iterator[_Task]:
    from starclust import _storage
    from starclust._base import InputError
    from starclust.survey._output.reading import read_survey

    _refuse_search_options(args, "A survey")
    if not args.cluster:
        raise InputError("Name the survey's clusters to inspect by their id, as in --cluster 1 2.")
    survey, parent = read_survey(source), args.output or source
    outputs = {number: parent / f"cluster_{number}" for number in args.cluster}
    if args.output and len(outputs) == 1:
        outputs = dict.fromkeys(outputs, args.output)
    for output in outputs.values():
        _storage.check_writable(output, files, overwrite=args.overwrite)
    for number, output in outputs.items():
        yield _Task(survey.around(number, catalog=args.stars), number, output)


def _refuse_search_options(args: argparse.Namespace, subject: str) -> None:
    """Refuse the flags of a search where nothing is searched, but heed --threads."""
    from starclust._base import InputError

    if given := options.search_flags_given(args):
        raise InputError(
            f"{subject} is inspected as it was searched. Leave out the search options "
            f"({', '.join(given)}), or give the catalogue in place of the directory."
        )
    options.field_options(args)
