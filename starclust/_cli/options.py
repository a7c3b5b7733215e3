"""Options that several verbs share.

Each ``add_*_options`` declares a group of flags, and its partner turns the parsed flags into the
keyword arguments of the same names.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from starclust._cli.flags import add_group, flag, given, quantity, spelling


def _background(text: str) -> Any:
    if text in ("local", "global") or Path(text).is_file():
        return text
    try:
        return quantity(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not local, global, a density such as 1.5/arcmin2, or a ds9 region file "
            "that exists"
        ) from None


def dimensions(args: argparse.Namespace) -> int:
    """Return the number of dimensions that ``--columns`` and any ``--ndim`` ask for."""
    from starclust._catalog import count_dimensions

    return count_dimensions(None, args.columns, getattr(args, "ndim", None))


def _hdu(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


CATALOG_FLAGS = {
    "columns": flag(str, "NAME", "the position columns (default: recognised)", nargs="+"),
    "where": flag(str, "EXPR", "select rows, as in 'phot_g_mean_mag < 18 and Type != \"III\"'"),
    "frame": flag(str, "NAME", "the frame of the positions, such as galactic, fk5:J1975 or plane"),
    "unit": flag(str, "UNIT", "the unit of the positions, or one for each column", nargs="+"),
    "hdu": flag(_hdu, "HDU", "the number or name of the table or image in a FITS file"),
    "wcs": flag(str, "IMAGE", "a FITS image whose WCS puts pixel positions on the sky"),
    "ndim": flag(int, None, "3 searches x, y and z (default: 2)", choices=(2, 3)),
}
FIELD_FLAGS = {
    "background": flag(
        _background,
        "KIND",
        "local (default), global, a density such as 1.5/arcmin2, or a ds9 file of a control field",
    ),
    "background_scale": flag(quantity, "LENGTH", "the scale of the local background"),
    "footprint": flag(
        str, "FILE", "the observed area: a ds9 file, a MOC or a mask image (default: inferred)"
    ),
    "merge_radius": flag(
        quantity, "LENGTH", "rows this close are one star (default: from the data; 0: off)"
    ),
    "template": flag(str, "MAP", "a FITS image or HEALPix map of extinction, depth or coverage"),
    "template_frame": flag(str, "NAME", "the frame of a HEALPix template, such as galactic"),
}
IMAGE_FLAGS = {
    "fwhm": flag(quantity, "WIDTH", "of the stars, in pixels or as 2arcsec (default: measured)"),
    "star_threshold": flag(float, "K", "the sigma that a star must reach (default: 5)"),
}
KNOWN = flag(str, "LIST", "name the clusters from this table of known ones")
_CATALOG = "a table of stars in any usual format, or a FITS image"


def add_catalog_options(parser: argparse.ArgumentParser, text: str = _CATALOG) -> None:
    """Add the catalogue argument and the flags that say how to read it."""
    parser.add_argument("catalog", metavar="CATALOG", help=text)
    add_group(parser, "reading the catalogue", CATALOG_FLAGS)


def catalog_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that read ``args.catalog``."""
    return given(args, CATALOG_FLAGS)


def add_image_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to find the stars in an image."""
    add_group(parser, "if CATALOG is a FITS image", IMAGE_FLAGS)


def image_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that find the stars in an image."""
    return given(args, IMAGE_FLAGS)


def searches_image(args: argparse.Namespace) -> bool:
    """Whether ``args.catalog`` is an image, whose stars have to be found first."""
    from starclust._images import is_image

    return is_image(args.catalog, args.hdu, has_columns=args.columns is not None)


def add_field_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the background, the footprint and the number of threads."""
    threads = flag(int, "N", "the number of threads (default: every core)")
    add_group(parser, "the search", {**FIELD_FLAGS, "threads": threads})


def field_options(args: argparse.Namespace) -> dict[str, Any]:
    """Set the number of threads, and return the background and footprint arguments."""
    from starclust._parallel.threads import set_threads

    set_threads(args.threads)
    return given(args, FIELD_FLAGS)


def add_method_options(
    parser: argparse.ArgumentParser, default: str | None = None, *, offer_auto: bool = False
) -> None:
    """Add ``--method`` and a flag for every option of every finder."""
    from starclust._cli import methods  # it loads the finders, which --help must not wait for

    methods.add_method_flag(parser, default, offer_auto)


def finder(args: argparse.Namespace) -> Any:
    """Return the finder that the flags describe."""
    from starclust._cli import methods

    return methods.chosen_finder(args)


def add_search_options(
    parser: argparse.ArgumentParser, default_method: str | None = None, catalog: str = _CATALOG
) -> None:
    """Add the catalogue argument and every flag of `find_clusters`."""
    add_catalog_options(parser, catalog)
    add_image_options(parser)
    add_field_options(parser)
    add_method_options(parser, default_method, offer_auto=True)


def search_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments for ``find_clusters(args.catalog, ...)``."""
    reading = catalog_options(args) | image_options(args)
    return {"method": finder(args), **field_options(args), **reading}


def search_flags_given(args: argparse.Namespace) -> list[str]:
    """Return the flags that were given, of those that serve only to search."""
    from starclust._cli import methods

    names = ["method", *CATALOG_FLAGS, *IMAGE_FLAGS, *FIELD_FLAGS, *methods.option_flags()]
    return [spelling(name) for name in given(args, names) if name not in args.command_flags]


def add_output_options(
    parser: argparse.ArgumentParser, default: str | None = None, *, otherwise: str | None = None
) -> None:
    """Add ``-o DIR`` and ``--overwrite``.

    ``-o`` is required unless it has a `default`, or the command works one out, which `otherwise`
    describes.
    """
    shown = default or otherwise
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        default=default,
        required=shown is None,
        help="the directory to write to" + (f" (default: {shown})" if shown else ""),
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def check_output(args: argparse.Namespace, names: Iterable[str]) -> None:
    """Refuse, before any work is done, if these files cannot be written."""
    from starclust._storage import check_writable

    check_writable(args.output, names, overwrite=args.overwrite)
