"""Declaring flags, and parsing their values."""

import argparse
from collections.abc import Iterable
from typing import Any


def quantity(text: str) -> Any:
    """Parse a number, or a number with a unit such as ``2arcmin``."""
    try:
        return float(text)
    except ValueError:
        import astropy.units as u

    try:
        return u.Quantity(text)
    except (TypeError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a number with a unit such as 2arcmin"
        ) from None


def pair(text: str) -> tuple[str, str]:
    """Parse a pair such as ``g=sdss_g``."""
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return key, value


def number_or_pairs(text: str) -> float | dict[str, float]:
    """Parse a number, or a number for each of some names, as in ``g=0.06,r=0.04``."""
    try:
        if "=" not in text:
            return float(text)
        return {name: float(value) for name, value in map(pair, text.split(","))}
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or of the form NAME=NUMBER,NAME=NUMBER"
        ) from None


def flag(kind: Any, metavar: str | None, text: str, **more: Any) -> dict[str, Any]:
    """Return the settings of a flag, as `add_group` takes them."""
    return {"type": kind, "metavar": metavar, "help": text, **more}


def spelling(name: str) -> str:
    """Return the flag that stands for a keyword argument."""
    return "--" + name.replace("_", "-")


def add_group(
    parser: argparse.ArgumentParser, title: str, flags: dict[str, dict[str, Any]]
) -> None:
    """Add a group of flags, given by the names of their keyword arguments."""
    group = parser.add_argument_group(title)
    for name, settings in flags.items():
        group.add_argument(spelling(name), **settings)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the flags that were given; a list of one value stands for that value."""
    values = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    for name, value in values.items():
        if isinstance(value, list):
            values[name] = value[0] if len(value) == 1 and name != "columns" else tuple(value)
    return values
