"""Write a simulated catalogue whose clusters are known.

Name one of the models of Schmeja (2011), or describe a field and its clusters, as in: starclust
simulate --center 83.8 -5.4 --size 1deg --cluster king n_stars=200 size=1arcmin -o stars.ecsv
"""

import argparse
import dataclasses
import secrets
from functools import partial
from pathlib import Path
from typing import Any

from starclust._cli import options
from starclust._cli.console import say

SHAPES = ("radial", "fractal", "elliptical", "doughnut", "king", "gaussian")
_FORMATS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits", ".vot": "votable"}
_FIELD_OPTIONS = (
    "n_stars",
    "size",
    "gradient",
    "patchiness",
    "center",
    "ndim",
    "astrometry",
    "magnitude_limit",
    "correlations",
    "photometry",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    parser.add_argument(
        "model",
        metavar="MODEL",
        nargs="?",
        help="a named model, such as R1.0_100, F1.9_200, E2_50, D500 or gradient_R1.0_100",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        required=True,
        help=f"the file to write, ending in {', '.join(_FORMATS)}",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same stars")
    add = parser.add_argument_group("instead of a named model").add_argument
    add(
        "--cluster",
        nargs="+",
        action="append",
        metavar=("SHAPE", "NAME=VALUE"),
        help=f"add a cluster: one of {', '.join(SHAPES)}, then settings such as n_stars=200 "
        "size=0.5 center=2,-1; may be repeated",
    )
    add("--n-stars", type=int, metavar="N", help="the number of field stars (default: 4000)")
    add("--size", type=options.quantity, metavar="LENGTH", help="the field's side (default: 10)")
    add("--gradient", action="store_true", default=None, help="thin the field out towards +y")
    add("--patchiness", type=float, metavar="RMS", help="the fractional rms of patches")
    add(
        "--center",
        type=float,
        nargs=2,
        metavar=("RA", "DEC"),
        help="put the field on the sky at these ICRS degrees; lengths then need units, as in 1deg",
    )
    add("--ndim", type=int, choices=(2, 3), help="fill a square (default) or a cube")
    add(
        "--astrometry",
        action="store_true",
        default=None,
        help="add Gaia's motions, parallaxes, errors and G; needs --center. A cluster then takes "
        "distance=800pc proper_motion=3mas/yr,-2mas/yr radial_velocity=20km/s dispersion=0.5km/s",
    )
    add("--magnitude-limit", type=float, metavar="G", help="the faintest G (default: 20)")
    add("--correlations", action="store_true", default=None, help="correlate each star's errors")
    add(
        "--photometry",
        action="store_true",
        default=None,
        help="with --astrometry, add Gaia's BP and RP; implied if a cluster has age=300Myr, "
        "a_v=0.4 or metallicity=-0.2",
    )


def run(args: argparse.Namespace) -> None:
    """Simulate, write and print the truth."""
    from astropy.table import Table

    from starclust import _storage
    from starclust._base import InputError
    from starclust._results.summary import counted

    path = args.output
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"-o needs a file whose name ends in {', '.join(_FORMATS)}, not {path}.")
    _storage.check_writable(path.parent, [path.name], overwrite=args.overwrite)
    seed = secrets.randbits(31) if args.seed is None else args.seed
    table = _simulate(args, seed)
    table.meta["seed"] = seed
    truth = zip(table.meta["true_counts"], table.meta["true_centers"], strict=True)
    lines = [
        f"Cluster {number}: {count} stars about {', '.join(f'{value:.8g}' for value in center)}"
        for number, (count, center) in enumerate(truth, start=1)
    ]
    for k, (east, north, parallax) in enumerate(table.meta.get("true_astrometry", ())):
        lines[k] += f", moving {east:.3f}, {north:.3f} mas/yr, parallax {parallax:.4g} mas"
    for k, known in enumerate(table.meta.get("true_parameters", ())):
        lines[k] += ", log age {log_age:.2f}, A_V {a_v:.2f}, {mass:.0f} solar masses".format(
            **known
        )
    form = _FORMATS[path.suffix.lower()]
    if form != "ascii.ecsv":  # the others cannot hold nested metadata
        table = Table(table, meta={"comments": [f"Seed {seed}", *lines]})
    writers = {path.name: partial(table.write, format=form)}
    _storage.write_files(path.parent, writers, overwrite=args.overwrite)
    say("\n".join([*lines, f"Wrote {counted(len(table), 'star')} to {path} (seed {seed})"]))


def _simulate(args: argparse.Namespace, seed: int) -> Any:
    from astropy.coordinates import SkyCoord

    from starclust import simulate
    from starclust._base import InputError

    given = options.given(args, _FIELD_OPTIONS)
    if args.model is not None:
        if given or args.cluster:
            raise InputError("A named model takes only --seed. Leave out its name or the others.")
        return simulate.model(args.model, seed=seed)
    if args.center:
        if not (abs(args.center[0]) <= 360 and abs(args.center[1]) <= 90):
            raise InputError("--center needs RA from 0 to 360 and Dec from -90 to 90, in degrees.")
        given["center"] = SkyCoord(*args.center, unit="deg")
    return simulate.field(
        [parse_cluster(words) for words in args.cluster or ()], seed=seed, **given
    )


def parse_cluster(words: list[str]) -> Any:
    """Return the cluster model that a shape and its NAME=VALUE settings describe."""
    from starclust import simulate
    from starclust._base import InputError

    shape, *settings = " ".join(words).split() or [""]
    if shape.lower() not in SHAPES:
        raise InputError(f"There is no shape {shape!r}. Choose one of {', '.join(SHAPES)}.")
    kind = getattr(simulate, shape.title())
    names = [field.name for field in dataclasses.fields(kind)]
    values: dict[str, Any] = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        if name not in names:
            raise InputError(f"A {shape} cluster has no {name!r}. It has: {', '.join(names)}.")
        try:
            parts = [int(p) if p.isdecimal() else options.quantity(p) for p in text.split(",")]
        except argparse.ArgumentTypeError as error:
            raise InputError(f"In {setting}, {error}.") from None
        values[name] = parts if len(parts) > 1 else parts[0]
    return kind(**values)
