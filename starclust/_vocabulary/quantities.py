"""What the columns of measured quantities, and of their errors, are called.

A name is a *stem*, such as ``pmra``, perhaps with a *tag* before or after it that tells which
catalogue it came from: ``gaia_pmra``, ``pmra_2``. The name of its errors is the same but for one
more word, which may stand anywhere: ``e_pmra_2``, ``gaia_pmra_error``, ``pmra_ivar_2``.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from starclust._vocabulary.names import words_of
from starclust._vocabulary.units import without_unit


class ErrorKind(Enum):
    """What a column of errors holds. Each value matches the words that say so, best first."""

    SIGMA = "errors?|err|sigma|sig|uncertainty|uncert|unc|stddev|std|sd|rms"
    INVERSE_VARIANCE = "ivar|invvar|inversevariance"
    SIGNAL_TO_NOISE = "overerror|overerr|snr"
    VARIANCE = "variance|var"


class Spelling(NamedTuple):
    """A column's name in lower case and without punctuation, split round the stem."""

    prefix: str
    stem: str
    suffix: str

    @property
    def tag(self) -> str:
        """What the columns of one catalogue have in common; "" for a plain name."""
        return self.prefix + self.suffix

    def with_stem(self, stem: str) -> str:
        """Return the name that another quantity would have in the same catalogue."""
        return self.prefix + stem + self.suffix


# Words that add nothing, as in SIMBAD's plx_value.
_FILLERS = frozenset(["value", "val"])
# Words of a tag that name a survey or its release. Any number of them may come together.
_SURVEY = re.compile(r"gaia|(gaia)?e?dr|source|\d+")
# Words that show that a column is not the quantity: parallax_error, ra_pmra_corr, plx_bibcode.
_NOT_THE_VALUE = re.compile(
    "|".join(kind.value for kind in ErrorKind)
    + r"|e|over|ra|dec?|pm.*|cov|factor|flags?|qual(ity)?|prec|ref|bibcode|id|type|"
    r"min|max|lo|low(er)?|hi|high|upp?(er)?|zpt?|zero|offset|bias|correction|diff|delta|resid.*|"
    r"abs|excess|n|nb|num|has|is|ok|good|mask|weight|true|model|pred.*|lim(it)?|disp.*|spread"
)
# VizieR puts a letter before a name for its error, flag, count and so on: e_pmRA, o_Gmag, RPlx.
_VIZIER_PREFIXES = frozenset("bdeflnoqrsuwx")
# Stems this long do not turn up by chance at the end of another word, as "rv" does in "observ".
_LONG_STEM = 4


def spelling_of(name: str, stems: Sequence[str]) -> Spelling | None:
    """Split the name of a column round one of some stems, unless it names something else."""
    name = re.sub(r"(?<=[A-Z])(?<!E)(E?DR\d)", r"_\1", without_unit(name))  # as in RVDR2
    words = [word for word in words_of(name) if word not in _FILLERS]
    joined = "".join(words)
    breaks = list(itertools.accumulate(map(len, words), initial=0))  # where words begin in `joined`
    for stem in sorted(stems, key=len, reverse=True):
        start = joined.find(stem)
        stop = start + len(stem)
        # The stem ends a word, and begins one too unless the tag runs on, as in GaiapmRA.
        if start < 0 or stop not in breaks or (start not in breaks and len(stem) < _LONG_STEM):
            continue
        before = [joined[a : min(b, start)] for a, b in itertools.pairwise(breaks) if a < start]
        after = [joined[a:b] for a, b in itertools.pairwise(breaks) if a >= stop]
        is_tag = _is_tag(before, stem, after)
        return Spelling(joined[:start], stem, joined[stop:]) if is_tag else None
    return None


def _is_tag(before: list[str], stem: str, after: list[str]) -> bool:
    """Tell whether the words round a stem could only say where the column came from."""
    if len(before) == 1 and before[0] in _VIZIER_PREFIXES:
        return False
    others = [word for word in before + after if not _SURVEY.fullmatch(word)]
    if any(map(_NOT_THE_VALUE.fullmatch, others)):
        return False
    # parallax_corr is a corrected parallax, but parallax_pseudocolour_corr a correlation; and two
    # letters begin too many other names, such as rv_template_teff.
    allows_two = len(stem) > 2 and not {"cor", "corr", "correlation"} & set(others)
    return len(others) <= (2 if allows_two else 1)


def plain_name(name: str) -> str:
    """Return a name without case, punctuation and unit: ``Plx_value (mas)`` becomes ``plx``."""
    return "".join(word for word in words_of(without_unit(name)) if word not in _FILLERS)


def error_columns(
    colnames: Sequence[str], value_names: Iterable[str]
) -> list[tuple[str, ErrorKind]]:
    """List the columns that are named as the errors of a value, best first.

    `value_names` are the plain names that the value may go by, best first.
    """
    described = {name: _errors_of(name) for name in colnames}
    return [
        (name, kind)
        for value in dict.fromkeys(value_names)
        for kind in ErrorKind
        for name in sorted(colnames, key=lambda name: name.startswith("E_"))  # the upper error
        if (value, kind) in described[name]
    ]


@lru_cache(maxsize=4096)
def _errors_of(name: str) -> set[tuple[str, ErrorKind]]:
    """Return the plain names of the values that a column could hold the errors of."""
    plain = plain_name(name)
    found = {
        (plain[: match.start()] + plain[match.end() :], kind)
        for kind in ErrorKind
        for match in re.finditer(kind.value, plain)
    }
    # A single letter, as in e_pmRA, E_PMRA, eV, dpmra and pmra_e; but E(B-V) is a reddening.
    if re.match(r"e|E_|E(?=PM|PLX)|d(?=pm|plx|rv)", name):
        found.add((plain[1:], ErrorKind.SIGMA))
    if re.search(r"[_ ][eE]$", name):
        found.add((plain[:-1], ErrorKind.SIGMA))
    return found
