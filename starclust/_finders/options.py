"""Declare and check the options of a finder."""

import dataclasses
from numbers import Integral, Real
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from starclust._base import InputError

Length = float | u.Quantity


class Flag(NamedTuple):
    """How an option is given on the command line.

    `kind` is int, float, str, bool or Quantity, or dict for pairs such as ``g=DES-g``. Any of the
    `words` may stand in place of such a value. `nargs` is as for `argparse`.
    """

    kind: type
    metavar: str | None
    help: str
    words: tuple[str, ...] = ()
    nargs: int | str | None = None


def option(default: Any, kind: type, metavar: str | None, text: str, **more: Any) -> Any:
    """Return a field of a finder's dataclass, from which the command line makes a `Flag`."""
    return dataclasses.field(default=default, metadata={"flag": Flag(kind, metavar, text, **more)})


def min_members_option(default: int) -> Any:
    """Return the option that every finder has."""
    return option(default, int, "N", "the fewest stars in a cluster")


def false_alarm_option() -> Any:
    """Return the option of the finders whose false-alarm rate is calibrated."""
    return option(0.05, float, "P", "the chance of a false cluster in the field")


def nsigma_option(default: float) -> Any:
    """Return the option of the finders that cut at a threshold."""
    return option(default, float, "K", "the threshold in standard deviations")


def require_integer(name: str, value: object, least: int) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_number(name: str, value: object, above: float = 0, below: float = np.inf) -> None:
    """Refuse an option that is not a number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not above < float(value) < below:
        ends = {"above": above, "below": below}
        limits = " and".join(f" {word} {end:g}" for word, end in ends.items() if np.isfinite(end))
        raise InputError(f"{name} must be a number{limits}, not {value!r}.")


def require_length(name: str, value: object) -> None:
    """Refuse an option that is not one positive number, with or without a unit."""
    require_number(name, value.value if isinstance(value, u.Quantity) else value)


def require_flag(name: str, value: object) -> None:
    """Refuse an option that is not True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
