"""Measure what a search would miss, by adding simulated clusters to the catalogue."""

import argparse

from starclust._cli import flags, options
from starclust._cli.console import say, say_table
from starclust._cli.simulate import parse_cluster

_SHOWN = {"n_stars": "d", "r_half": "g", "n_trials": "d", "n_recovered": "d", "fraction": ".2f"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser)
    add = parser.add_argument_group("the simulated clusters").add_argument
    add(
        "--n-stars",
        type=int,
        nargs="+",
        metavar="N",
        help="members, up to a million (default: 10 20 40 80 160)",
    )
    add(
        "--r-half",
        type=flags.quantity,
        nargs="+",
        metavar="LENGTH",
        help="half-member radii, such as 1arcmin 3arcmin (default: three that suit the field)",
    )
    add(
        "--model",
        nargs="+",
        metavar=("SHAPE", "NAME=VALUE"),
        help="king (default), gaussian, radial, elliptical or fractal, then settings such as "
        "dimension=1.6",
    )
    add(
        "--n-trials",
        type=int,
        metavar="N",
        help="searches per richness and radius, up to 100,000 in all (default: 10)",
    )
    add("--seed", type=int, metavar="N", help="the same seed gives the same table (default: 0)")
    options.add_search_options(parser)


def run(args: argparse.Namespace) -> None:
    """Search, inject, print and write."""
    from starclust import analysis
    from starclust._search.find import find_clusters
    from starclust.analysis._completeness import FILES, check_trials

    given = flags.given(args, ("n_stars", "r_half", "n_trials", "seed"))
    if args.model:
        given["model"] = parse_cluster(args.model)
    check_trials(**{name: value for name, value in given.items() if name != "seed"})
    search = options.search_options(args)
    options.check_output(args, FILES)
    result = find_clusters(args.catalog, **search)
    say(f"{result!r}\n")
    recovered = analysis.completeness(result, **given)
    say_table(recovered.table, _SHOWN)
    recovered.write(args.output, overwrite=args.overwrite)
    say(f"Wrote to {args.output}: {', '.join(FILES)}")
