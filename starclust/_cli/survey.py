"""Search a whole survey, tile by tile.

The catalogue may be one file of any size, a folder of files or a HATS catalogue. Finished tiles are
kept, so the same command resumes a run that was interrupted. If a tile fails, the others are still
written and the exit status is 3.
"""

import argparse

from starclust._cli import options
from starclust._cli.console import note, say
from starclust._cli.options import CATALOG_FLAGS, FIELD_FLAGS, flag

#: The exit status if a tile failed; 1 and 2 mean that nothing was written.
INCOMPLETE = 3

_READING = {name: CATALOG_FLAGS[name] for name in ("columns", "where", "frame", "unit", "hdu")}
_SEARCH = {
    "background": FIELD_FLAGS["background"]
    | {"help": "local (default), global for one level in each tile, or a density"},
    "background_scale": FIELD_FLAGS["background_scale"],
    "footprint": flag(str, "FILE", "the observed area, as a MOC, a mask image or a ds9 file"),
    "merge_radius": flag(
        options.quantity, "ANGLE", "count rows this close as one star (default: from each tile)"
    ),
    "template": FIELD_FLAGS["template"],
    "template_frame": FIELD_FLAGS["template_frame"],
}
_TILES = {
    "tile_stars": flag(int, "N", "the most stars in a tile (default: 1000000)"),
    "margin": flag(
        options.quantity, "ANGLE", "the least margin, such as 1deg (default: a fifth of each tile)"
    ),
    "workers": flag(int, "N", "local workers (default: one per core, if memory allows)"),
    "scheduler": flag(str, "ADDRESS", "use the Dask cluster with this scheduler"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument("catalog", metavar="CATALOG", help="a file, a folder or a HATS catalogue")
    options.add_output_options(parser)
    options.add_group(parser, "reading the catalogue", _READING)
    options.add_group(parser, "the search", _SEARCH)
    options.add_group(parser, "tiles and workers", _TILES)
    options.add_method_options(parser)
    options.add_group(parser, "further output", {"known": options.KNOWN})


def run(args: argparse.Namespace) -> None:
    """Search, write and print."""
    from starclust.survey import find_clusters
    from starclust.survey._run.workspace import FILES

    given = options.given(args, [*_READING, *_SEARCH, *_TILES, "known"])
    result = find_clusters(
        args.catalog, args.output, method=options.finder(args), overwrite=args.overwrite, **given
    )
    say(f"Positions from the columns {', '.join(result.clusters.meta['columns'])}")
    say(repr(result))
    say(f"Wrote to {args.output}: {', '.join(FILES)}, tiles/")
    if not result.complete:
        note("error: The result is incomplete; tiles.ecsv says why. The same command tries again.")
        raise SystemExit(INCOMPLETE)
