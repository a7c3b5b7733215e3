"""The flags of the methods, made from what each finder declares."""

import argparse
import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import astropy.units as u

from starclust._base import InputError
from starclust._cli import flags
from starclust._cli.options import dimensions
from starclust._finders import AUTO, DEFAULTS, METHODS, PURPOSES, Finder
from starclust._finders.mixture.members import MixtureFinder
from starclust._finders.mixture.photometric import PhotometricFinder
from starclust._finders.options import Flag
from starclust._search.choice import Automatic

#: The methods that ``auto`` may choose.
_AUTOMATIC = ("comoving", *DEFAULTS.values())
#: The options that make ``comoving`` choose its members by their colours too.
_ISOCHRONE_OPTIONS = {each.name for each in dataclasses.fields(PhotometricFinder)} - {
    each.name for each in dataclasses.fields(MixtureFinder)
}


def option_flags() -> dict[str, dict[str, Flag]]:
    """Return, for each option, its flag in each method that has it; recommended methods first."""
    found: dict[str, dict[str, Flag]] = {}
    for method in filter(METHODS.__contains__, PURPOSES):
        for field in dataclasses.fields(METHODS[method]):
            found.setdefault(field.name, {})[method] = field.metadata["flag"]
    return found


def listing(names: Collection[str]) -> str:
    """Return a line for each of some methods that says what it is for."""
    return "\n".join(f"{name:12}{text}" for name, text in PURPOSES.items() if name in names)


def add_method_flag(parser: argparse.ArgumentParser, default: str | None, offer_auto: bool) -> None:
    """Add ``--method`` and the options of every method."""
    names = [name for name in PURPOSES if offer_auto or name != AUTO]
    group = parser.add_argument_group("the method", listing(names))
    has_ndim = any(action.dest == "ndim" for action in parser._actions)
    usual = f"{DEFAULTS[2]}, or {DEFAULTS[3]} with --ndim 3" if has_ndim else DEFAULTS[2]
    text = f"one of the above (default: {default or usual})"
    group.add_argument("--method", metavar="NAME", choices=names, default=default, help=text)
    add_option_flags(parser, group)


def add_option_flags(parser: argparse.ArgumentParser, group: Any) -> None:
    """Add the options of every method to a group of a parser.

    A flag that the command has already serves both, and is remembered in ``args.command_flags``.
    """
    options = option_flags()
    taken = frozenset(action.dest for action in parser._actions) & options.keys()
    parser.set_defaults(command_flags=frozenset(taken))
    for name, by_method in options.items():
        if name in taken:
            continue
        first = next(iter(by_method.values()))
        settings: dict[str, Any] = {"help": _help(name, by_method)}
        if first.kind is bool:
            settings["action"] = argparse.BooleanOptionalAction
        else:
            settings |= {"type": _parser(by_method), "metavar": first.metavar, "nargs": first.nargs}
        group.add_argument(flags.spelling(name), **settings)


def _help(name: str, by_method: dict[str, Flag]) -> str:
    """Return the help of a flag: each of its meanings, with the methods and their defaults."""
    parts = []
    for text, methods in _grouped((flag.help, method) for method, flag in by_method.items()):
        serves = "" if len(methods) == len(METHODS) else f"{', '.join(methods)}: "
        parts.append(serves + text + _defaults(name, methods))
    return "; ".join(parts).replace("%", "%%")


def _defaults(name: str, methods: list[str]) -> str:
    """Return a remark such as " (default: 5; multiscale 10)", or nothing if there is no default."""
    values = {method: getattr(METHODS[method], name) for method in methods}
    groups = _grouped((_shown(value), m) for m, value in values.items() if value is not None)
    texts = [f"{value} for {', '.join(names)}" for value, names in groups]
    if groups and None not in values.values():  # the commonest value needs no list of methods
        commonest = max(range(len(groups)), key=lambda k: len(groups[k][1]))
        del texts[commonest]
        texts.insert(0, groups[commonest][0])
    return f" (default: {'; '.join(texts)})" if texts else ""


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _grouped(pairs: Iterable[tuple[str, str]]) -> list[tuple[str, list[str]]]:
    """Collect the second items of some pairs under each first item."""
    groups: dict[str, list[str]] = {}
    for key, item in pairs:
        groups.setdefault(key, []).append(item)
    return list(groups.items())


def _parser(by_method: dict[str, Flag]) -> Callable[[str], Any]:
    """Return the function that reads a value which suits any of the methods."""
    kinds: set[Any] = {flag.kind for flag in by_method.values()}
    words = list(dict.fromkeys(word for flag in by_method.values() for word in flag.words))

    def word_or_length(text: str) -> Any:
        try:
            return text if text in words else flags.quantity(text)
        except argparse.ArgumentTypeError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a length such as 2arcmin, or one of {', '.join(words)}"
            ) from None

    if u.Quantity in kinds:
        return word_or_length if words else flags.quantity
    if dict[str, float] in kinds:
        return flags.number_or_pairs
    return flags.pair if dict in kinds else kinds.pop()


def chosen_finder(args: argparse.Namespace) -> Finder | Automatic:
    """Return the finder that the flags describe, or the options for one yet to be chosen."""
    method = args.method or DEFAULTS[dimensions(args)]
    if method == AUTO:
        options = _options_for(_AUTOMATIC, args, f"the method {AUTO}")
        # The command has some of the same flags for the ages. Unless one is given that only a
        # search has, search without them all, which leaves the colours as independent evidence.
        only_for_search = _ISOCHRONE_OPTIONS - args.command_flags
        if only_for_search.isdisjoint(options):
            options = {name: options[name] for name in options.keys() - _ISOCHRONE_OPTIONS}
        return Automatic(options, args.command_flags)
    return _configured(method, _options_for([method], args, f"the method {method}"))


def chosen_finders(methods: Sequence[str], args: argparse.Namespace) -> list[Finder]:
    """Return several finders, each with those of the flags that are its options."""
    options = _options_for(methods, args, "any of these methods", flag="--methods")
    return [_configured(method, options) for method in methods]


def _configured(method: str, options: dict[str, Any]) -> Finder:
    own = {field.name for field in dataclasses.fields(METHODS[method])} & options.keys()
    return dataclasses.replace(METHODS[method], **{name: options[name] for name in own})


def _options_for(
    methods: Sequence[str], args: argparse.Namespace, subject: str, flag: str = "--method"
) -> dict[str, Any]:
    """Return the options that were given; refuse one that no method and no other step can use."""
    options: dict[str, Any] = {}
    for name, by_method in option_flags().items():
        if (value := getattr(args, name)) is None:
            continue
        if owners := [method for method in methods if method in by_method]:
            is_pairs = by_method[owners[0]].kind is dict
            options |= {name: dict(value)} if is_pairs else flags.given(args, [name])
        elif name not in args.command_flags:
            raise InputError(
                f"{flags.spelling(name)} is not an option of {subject}. Leave it out, or use "
                f"{flag} {' or '.join(by_method)}."
            )
    return options
