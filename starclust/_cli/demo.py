"""Explore a simulated field of Gaia stars, to try the program out. It needs no network."""

import argparse

from starclust._cli import explore, options
from starclust._cli.console import say, say_columns


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    options.add_output_options(parser, default="demo")


def run(args: argparse.Namespace) -> None:
    """Simulate, print the truth, and explore."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord

    from starclust import simulate
    from starclust._search.find import find_clusters

    with_report = explore.check_output(args, [])
    old = simulate.King(
        n_stars=400,
        center=[8, 7] * u.arcmin,
        size=1.5 * u.arcmin,
        distance=850 * u.pc,
        proper_motion=[-11, -3] * u.mas / u.yr,
        age=2500 * u.Myr,
        a_v=0.1,
    )
    young = simulate.King(
        n_stars=200,
        center=[-12, -11] * u.arcmin,
        size=1.5 * u.arcmin,
        distance=450 * u.pc,
        proper_motion=[6, -9] * u.mas / u.yr,
        age=100 * u.Myr,
        a_v=0.4,
    )
    sky = {"size": 1 * u.deg, "center": SkyCoord(100, 10, unit="deg")}
    stars = simulate.field([old, young], n_stars=4000, astrometry=True, seed=1, **sky)

    say("Simulated one square degree of Gaia stars, with these clusters:")
    ra, dec = zip(*stars.meta["true_centers"], strict=True)
    truth = [
        ["ra", "deg", *map("{:.4f}".format, ra)],
        ["dec", "deg", *map("{:.4f}".format, dec)],
        ["members", "", *map(str, stars.meta["true_counts"])],
        [
            "distance",
            "pc",
            *(f"{u.Quantity(cluster.distance).value:g}" for cluster in (old, young)),
        ],
        ["age", "Myr", *(f"{u.Quantity(cluster.age).value:g}" for cluster in (old, young))],
    ]
    say_columns(truth, is_text=[False] * len(truth))
    say("\nSearching ...")
    explore.finish(find_clusters(stars, method="auto"), args, with_report, {}, {})
