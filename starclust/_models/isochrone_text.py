"""Read the text files of PARSEC, MIST, BaSTI and Dartmouth: numbers below a comment of names."""

import re
from pathlib import Path

import numpy as np
from astropy.table import Table

_COMMENT_MARKS = "#!"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
#: An age in a comment: "Age (Myr) = 3000" (BaSTI), "AGE=12.000" (Dartmouth), "Age = 1.3e+10 yr".
_STATED_AGE = re.compile(
    rf"\b(?:age|t(?= *\([mg]?yr))\s*(?:[(\[](?P<before>[mg]?yr)[)\]])?\s*=\s*(?P<age>{_NUMBER})"
    r"\s*(?P<after>[mg]?yr)?",
    re.IGNORECASE,
)
_METALLICITY_NAMES = ("[M/H]", "[Fe/H]")
_STATED_METALLICITY = re.compile(rf"\[(?:M|Fe)/H\]\s*=\s*({_NUMBER})", re.IGNORECASE)
YEARS = {"yr": 1.0, "myr": 1e6, "gyr": 1e9}
#: The names of the two columns that hold what the comments above each row state; NaN if nothing.
STATED_LOG_AGE, STATED_METALLICITY = "log age in comments", "metallicity in comments"


def read_commented_table(path: Path) -> Table | None:
    """Return the table of such a file, or None if it is laid out otherwise."""
    comments: list[list[str]] = []
    rows, stated, names = [], [], None
    log_age = metallicity = np.nan
    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        for line in filter(None, map(str.strip, stream)):
            if line[0] in _COMMENT_MARKS:
                comments.append(line.lstrip(_COMMENT_MARKS).split())
                log_age = _stated_log_age(line, otherwise=log_age)
                metallicity = _stated_metallicity(comments, otherwise=metallicity)
                continue
            rows.append(line.split())
            stated.append((log_age, metallicity))
            # The names are the last comment above the numbers that has a word for each column.
            names = names or next((c for c in comments[::-1] if len(c) == len(rows[0])), None)
            if names is None or len(rows[-1]) != len(names):
                return None
    if not rows:
        return None
    try:
        table = Table(np.array(rows, dtype=float), names=names)
    except ValueError:  # words among the numbers, or a name twice
        return None
    table[STATED_LOG_AGE], table[STATED_METALLICITY] = np.transpose(stated)
    return table


def years_per_unit(ages: np.ndarray | float) -> float:
    """Return the years in the unit of ages that come without one.

    Up to 20 they are in Gyr. No star is older, and none is younger than 100,000 years, so what lies
    between is in Myr.
    """
    oldest = np.nanmax(ages)
    return YEARS["gyr" if oldest <= 20 else "myr" if oldest < 1e5 else "yr"]


def _stated_log_age(line: str, otherwise: float) -> float:
    match = _STATED_AGE.search(line)
    if match is None or (age := float(match["age"])) <= 0:
        return otherwise
    if re.search(r"log(10)?[ (_]*$", line[: match.start()], re.IGNORECASE):
        return age
    unit = match["before"] or match["after"]
    return float(np.log10(age * (YEARS[unit.lower()] if unit else years_per_unit(age))))


def _stated_metallicity(comments: list[list[str]], otherwise: float) -> float:
    """Return the metallicity that the last comment gives.

    BaSTI writes ``[M/H] = -0.08``. Dartmouth and MIST write a line of names and one of values::

        #MIX-LEN  Y      Z          Zeff        [Fe/H] [a/Fe]
        # 1.9380  0.2453 1.7000E-04 1.7000E-04  -2.00   0.00
    """
    if match := _STATED_METALLICITY.search(" ".join(comments[-1])):
        return float(match[1])
    if len(comments) > 1 and len(comments[-2]) == len(comments[-1]):
        values = dict(zip(comments[-2], comments[-1], strict=True))
        for name in _METALLICITY_NAMES:
            if re.fullmatch(_NUMBER, values.get(name, ""), re.IGNORECASE):
                return float(values[name])
    return otherwise
