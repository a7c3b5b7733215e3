"""Search a catalogue with several methods, and show where they agree."""

import argparse

from starclust._cli import flags, options
from starclust._cli.console import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    from starclust._cli import methods
    from starclust._finders import METHODS

    options.add_output_options(parser)
    options.add_catalog_options(parser)
    options.add_image_options(parser)
    options.add_field_options(parser)
    group = parser.add_argument_group("the methods", methods.listing(METHODS))
    group.add_argument(
        "--methods",
        nargs="+",
        choices=list(METHODS),
        metavar="NAME",
        help="two or more of the above (default: all that need only positions). Each takes those "
        "of the flags below that are its options",
    )
    methods.add_option_flags(parser, group)


def run(args: argparse.Namespace) -> None:
    """Search, print and write."""
    from starclust._catalog.account import input_lines
    from starclust._cli import methods
    from starclust._compare import FILES, compare_methods
    from starclust._compare.comparison import usual_methods

    options.check_output(args, FILES)
    search = (
        options.catalog_options(args) | options.image_options(args) | options.field_options(args)
    )
    names = args.methods or usual_methods(options.dimensions(args))
    finders = methods.chosen_finders(names, args)
    # Of the usual methods as they come, one that cannot search this field is only left out.
    is_usual = not args.methods and not flags.given(args, methods.option_flags())
    comparison = compare_methods(args.catalog, methods=None if is_usual else finders, **search)
    say(repr(comparison))
    # Each line on what was read is given once, however many methods read it.
    metas = (result.clusters.meta for result in comparison.results.values())
    say("\n".join(dict.fromkeys(line for meta in metas for line in input_lines(meta))))
    comparison.write(args.output, overwrite=args.overwrite)
    say(f"Wrote to {args.output}: {', '.join(FILES)}")
