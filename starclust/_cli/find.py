"""Find the clusters in a catalogue or an image."""

import argparse
from typing import TYPE_CHECKING

from starclust._cli import options
from starclust._cli.console import say

if TYPE_CHECKING:
    from starclust._search.result import Result
    from starclust._storage import Writers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser)
    options.add_search_options(parser)
    add_extra_options(parser)


def add_extra_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name the clusters, or ask for further files."""
    extras = parser.add_argument_group("further output")
    extras.add_argument("--known", **options.KNOWN)
    extras.add_argument(
        "--on-image",
        metavar="IMAGE",
        nargs="?",
        const=True,
        help="also write density_on_image.fits, the maps on the pixels of this FITS image "
        "(default: the image of --wcs, or the one searched)",
    )
    extras.add_argument(
        "--plot-cutoff",
        action="store_true",
        help="mst: also write cutoff.png, which shows how the cutoff was chosen",
    )


def run(args: argparse.Namespace) -> None:
    """Search, print and write."""
    from starclust._search.find import find_clusters
    from starclust._search.result import FILES

    search = options.search_options(args)
    options.check_output(args, [*FILES, *check_extras(args)])
    result = named(find_clusters(args.catalog, **search), args)
    extras = extra_writers(result, args)
    say(repr(result))
    result._write(args.output, extras, args.overwrite)
    say(f"Wrote to {args.output}: {', '.join([*result._writers(), *extras])}")


def named(result: "Result", args: argparse.Namespace) -> "Result":
    """Return a result with the names from any list of known clusters."""
    if not args.known:
        return result
    from starclust.analysis import match_known

    return match_known(result, args.known)


def _image(args: argparse.Namespace) -> str:
    """Return the image that --on-image names or implies."""
    if args.on_image is not True:
        return args.on_image
    if args.wcs or not options.searches_image(args):
        return args.wcs
    return args.catalog if args.hdu is None else f"{args.catalog}[{args.hdu}]"


def check_extras(args: argparse.Namespace) -> list[str]:
    """Refuse what would fail only after the search; return the names of the further files."""
    from starclust._base import InputError
    from starclust._finders import METHODS
    from starclust._io import read_table
    from starclust._results.density import image_geometry
    from starclust._search.result import CUTOFF_FILE, IMAGE_FILE
    from starclust._storage import STARS_FILE

    names = [STARS_FILE] if options.searches_image(args) else []
    if args.known:
        read_table(args.known)
    if args.plot_cutoff:
        if args.method not in METHODS or not METHODS[args.method]._has_cutoff:
            raise InputError("--plot-cutoff shows the cutoff of a spanning tree. Add --method mst.")
        names.append(CUTOFF_FILE)
    if args.on_image:
        if not _image(args):
            raise InputError("--on-image needs the name of a FITS image, unless --wcs gives one.")
        image_geometry(_image(args))
        names.append(IMAGE_FILE)
    return names


def extra_writers(result: "Result", args: argparse.Namespace) -> "Writers":
    """Return the functions that write the further files."""
    from starclust import _plotting, _storage
    from starclust._search.result import CUTOFF_FILE, IMAGE_FILE

    writers = {}
    if args.on_image:
        maps = result.density.on_image(_image(args))
        writers[IMAGE_FILE] = lambda path: _storage.write_maps(maps, path)
    if args.plot_cutoff:
        figure = _plotting.cutoff_figure(result._findings)
        writers[CUTOFF_FILE] = lambda path: _plotting.save(figure, path, _storage.FORMAT_TEXT)
    return writers
