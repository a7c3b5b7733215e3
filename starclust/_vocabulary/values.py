"""Plain arrays from table columns, and numbers from text however it is typed."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn
from numpy.dtypes import StringDType

from starclust._base import Bools, Floats

# What stands for "no value" among numbers. In a column of text only the first two do.
NULLS: tuple[str, ...] = ("", "null", "nan", "none", "na", "n/a", "#n/a", "<na>", "indef", "\\n")
NULLS += ("-", "--", "---", "...", "?", "~", "\u2013", "\u2014")
NULLS += ("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
#: A float holds every whole number below this.
EXACT_INTEGERS = 2**53
#: A whole number of this many digits that begins with 0, such as 007, is an identifier or a set of
#: flags. Two digits are not enough, because hours and minutes are written as 08 and 05.
PADDED_DIGITS = 3

MINUS_SIGNS = "\u2212\u2013\u2010\u2011"

_PLAIN = str.maketrans(MINUS_SIGNS + "\xa0\u202f", "----  ")
_PLAIN |= {ord(c) + 0xFEE0: ord(c) for c in "0123456789+-.,"}  # their full-width forms
_THOUSANDS_GAP = re.compile(r"(?<=\d)[\xa0\u202f](?=\d{3})")
# 12, -1.5e3, 1,5, 1,234.5, Fortran's 1.5D3, inf.
_NUMBER = re.compile(
    r"[+-]?((\d+([.,]\d{3})*([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?|inf(inity)?)", re.IGNORECASE
)
# What stands between the fields of an angle: 5h35m17s, 5:35:17, and their typographic forms.
_MARKS = "hHdDmMsS:\xb0\xba'\"\u2032\u2033\u2019\u201d\u02b0\u1d50\u02e2"
_TO_BLANKS = str.maketrans(_MARKS + ",", " " * len(_MARKS) + ".") | _PLAIN
# A sign and up to three fields, once the marks are blanks.
_FIELDS = re.compile(r"([+-]?) *(\d+\.?\d*)(?: +(\d+\.?\d*))?(?: +(\d+\.?\d*))?")
# What stands before and from the last sign that is not of an exponent.
_LAST_SIGN = re.compile(r"(.*[^\seE,;])[\s,;]*([+-].*)")
# As in the IAU's names for sources: J085213.15+114051.5, or without the decimal points.
_DESIGNATION = re.compile(
    r"(?:.*J|.*[a-zA-Z] )?(\d\d)([0-5]\d)([0-6]\d)\.?(\d*) ?([+-]\d\d)([0-5]\d)([0-6]\d)\.?(\d*)"
)
# A whole number of 16 digits or more, but not a fill value written in full: a power of ten, nines,
# or 1e20 or the largest number in float32.
_LONG_IDENTIFIER = re.compile(r"[+-]?(?!(10*|9+)\b|100000002004|340282346638)\d{16,}(\.0*)?")
# Commas between thousands, as in 1,234.5; and points between them, as in 1.234,5.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_GROUPING_POINT = re.compile(r"\.(?=\d{3}(\.\d{3})*,\d)")
_TRUTHS = ("true", "false")
_STRIPPED_AT_ONCE = 2**14
_PROBE = 50  # cells that are looked at one by one before a whole column is converted


def unmask(column: Any) -> tuple[Any, Bools]:
    """Return the values of any kind of column, text stripped, and which are masked or NaN."""
    data = np.asarray(getattr(column, "unmasked", column))
    missing = np.broadcast_to(getattr(column, "mask", False), data.shape)
    if data.dtype.kind == "O" and data.ndim == 1:
        cells = [item.decode("latin-1") if isinstance(item, bytes) else str(item) for item in data]
        typed = parse_column(np.where(missing, "", np.array(cells, dtype=str)))
        return unmask(typed)
    if data.dtype.kind == "S":
        try:
            data = data.astype(str)
        except UnicodeDecodeError:
            data = np.strings.decode(data, "utf-8", "replace")
    if data.dtype.kind == "T":
        data = np.array(data.tolist(), dtype=str)
    if data.dtype.kind == "U":
        data = np.strings.strip(data)
        return data, missing | (data == "")
    return data, (missing | np.isnan(data)) if data.dtype.kind == "f" else missing


def is_null(cell: str) -> bool:
    """Tell whether a cell among numbers stands for no value."""
    return cell.lower() in NULLS


def is_numeric(cell: str) -> bool:
    """Tell whether a cell holds a number or a sexagesimal angle."""
    return bool(_is_number(cell) or _FIELDS.fullmatch(_unmarked(cell)))


def make_column(data: Any, missing: Bools) -> Column:
    """Wrap an array in a column, which is masked only if it has to be."""
    return (
        MaskedColumn(data, mask=missing, copy=False) if missing.any() else Column(data, copy=False)
    )


def spellings(words: Sequence[str]) -> list[str]:
    """List lower-case words in every case in which they are written."""
    return sorted({f(w) for w in words for f in (str, str.upper, str.title, _as_nan)})


def parse_column(cells: Any) -> Column:
    """Turn an array of text into integers, floats or booleans if every cell allows it."""
    typed = parse_numbers(cells)
    return text_column(cells) if typed is None else typed


def parse_numbers(cells: Any) -> Column | None:
    """Turn an array of text into integers, floats or booleans, or return None.

    Identifiers give None if a number would lose any of their digits, leading zeros included.
    """
    probe = [cell for cell in np.strings.strip(cells[:_PROBE]).tolist() if not is_null(cell)]
    if not all(_is_number(c) or c.lower() in _TRUTHS for c in probe):
        return None
    cells = np.strings.strip(cells.astype(StringDType()))
    missing = _among(cells, NULLS)
    present = cells[~missing]
    values = _numbers(present)
    if values is not None and _has_leading_zeros(present) and are_whole(values):
        return None
    if values is None and _among(present, _TRUTHS).all():
        values = _among(present, _TRUTHS[:1])
    if values is None:
        return None
    data = np.full(len(cells), np.nan if values.dtype.kind == "f" else 0, dtype=values.dtype)
    data[~missing] = values
    return make_column(data, missing)


def _has_leading_zeros(cells: Any) -> bool:
    """Tell whether any cell is like ``007``; ``08``, ``0.07`` and ``007.5`` are not."""
    from_zero = cells[np.strings.startswith(cells, "0")]
    has_enough_digits = np.strings.str_len(from_zero) >= PADDED_DIGITS
    return bool(np.any(has_enough_digits & np.strings.isdecimal(from_zero)))


def are_whole(values: Any) -> bool:
    """Tell whether all of some numbers are whole, or NaN."""
    return values.dtype.kind in "iu" or np.array_equal(values, values.round(), equal_nan=True)


def numbers_among_words(cells: Any) -> tuple[Floats, Bools]:
    """Read stripped text in which some cells are no numbers.

    Returns the values, which are NaN for blanks and words, and which cells are words.
    """
    is_number = np.array([_is_number(cell) for cell in cells.tolist()], dtype=bool)
    values = np.full(len(cells), np.nan)
    numbers = _numbers(cells[is_number].astype(StringDType()))
    if numbers is None:  # long identifiers, or decimal commas and points together
        is_number[:] = False
    else:
        values[is_number] = numbers
    return values, ~is_number & ~_among(cells, NULLS)


def text_column(cells: Any) -> Column:
    """Strip an array of text, and wrap it in a column with the blank cells masked."""
    for start in range(0, len(cells), _STRIPPED_AT_ONCE):  # in place, as wide text is heavy
        some = cells[start : start + _STRIPPED_AT_ONCE]
        some[:] = np.strings.strip(some)
    width = max(1, np.strings.str_len(cells).max(initial=0))
    return make_column(cells.astype(f"U{width}", copy=False), _among(cells, NULLS[:2]))


def split_angles(cell: str) -> tuple[str, str] | None:
    """Split text such as ``08 52 13.1 +11 40 51`` or ``(133.05, 11.68)`` into its two angles."""
    cell = cell.translate(_PLAIN).strip("()[] ")
    if match := _DESIGNATION.fullmatch(cell):
        return match.expand(r"\1 \2 \3.\4"), match.expand(r"\5 \6 \7.\8")
    options = []
    if signed := _LAST_SIGN.fullmatch(cell):  # at the sign: 08 52 13.1 +11 40 51
        options.append(list(signed.groups()))
    options.append(re.split(r"\s*[,;]\s*", cell))  # at a comma: 133.05, 11.68
    words = cell.split()
    half, is_odd = divmod(len(words), 2)
    if not is_odd:  # in the middle: 08 52 13.1 11 40 51
        options.append([" ".join(words[:half]), " ".join(words[half:])])
    for parts in options:
        # Whole numbers alone, as in 12-34 and 5,3, are a name or one number.
        if len(parts) == 2 and all(is_numeric(p) and not p.lstrip("+-").isdigit() for p in parts):
            return parts[0], parts[1]
    return None


def parse_angles(cells: Any) -> tuple[Floats, bool]:
    """Read text such as ``-00 30 00``, ``5h35m17s`` or ``83,82``, with NaN for what is neither.

    Returns the values in the unit of their first field, and whether they are sexagesimal.
    """
    lines = [_unmarked(cell) for cell in cells.tolist()]
    try:  # the quick way, if every cell has the same number of fields
        fields = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError:
        fields = np.empty((0, 0))
    if len(fields) != len(lines) or fields.shape[1] > 3:
        fields = np.array([_fields(line) for line in lines])
    has_minutes = np.isfinite(fields[:, 1:]).any(axis=1)  # fields has the shape (n_cells, 1 to 3)
    sexagesimal = bool(2 * has_minutes.sum() > np.isfinite(fields[:, 0]).sum())
    values = join_sexagesimal([fields[:, 0], *np.nan_to_num(fields[:, 1:]).T])
    # A lone decimal among sexagesimal hours could be in hours or in degrees, so it is not read.
    return np.where(has_minutes == sexagesimal, values, np.nan), sexagesimal


def join_sexagesimal(parts: list[Floats]) -> Floats:
    """Add up degrees or hours, minutes and seconds; a minus on any, even on zero, is the sign."""
    total, negative = np.abs(parts[0]), np.signbit(parts[0])
    for place, part in enumerate(parts[1:], start=1):
        # Rounding makes 60.0 of 59.99, so exactly sixty is allowed.
        total = total + np.where(np.abs(part) <= 60, np.abs(part), np.nan) / 60**place
        negative = negative | np.signbit(part)
    return np.where(negative, -total, total)


def _is_number(cell: str) -> bool:
    plain = cell if cell.isascii() else _THOUSANDS_GAP.sub("", cell).translate(_PLAIN)
    return bool(_NUMBER.fullmatch(plain))


def _as_nan(word: str) -> str:
    return word.replace("nan", "NaN")


def _unmarked(cell: str) -> str:
    """Turn ``5h35m17s`` into ``5 35 17``. A name such as ``M 67`` gives ``nan``."""
    if cell[:1] in _MARKS or cell.endswith(","):
        return "nan"
    return cell.translate(_TO_BLANKS).rstrip()


def _fields(line: str) -> list[float]:
    """Return the three numbers of ``- 0 30 12.5``, with NaN for those that are absent."""
    if match := _FIELDS.fullmatch(line):
        sign, whole, minutes, seconds = match.groups()
        return [float(sign + whole), float(minutes or "nan"), float(seconds or "nan")]
    is_decimal = re.fullmatch(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?", line)
    return [float(line) if is_decimal else np.nan, np.nan, np.nan]


def _among(cells: Any, words: tuple[str, ...]) -> Bools:
    """Find the cells that equal one of the lower-case `words`, in any case."""
    short = np.flatnonzero(np.strings.str_len(cells) <= max(map(len, words)))
    found = np.zeros(len(cells), dtype=bool)
    found[short] = np.isin(cells[short].astype(f"U{max(map(len, words))}"), spellings(words))
    return found


def _numbers(cells: Any) -> Any:
    """Convert text to integers or floats, or return None if any cell is no number."""
    if not len(cells):
        return np.empty(0)
    if not _is_number(cells[0]):
        return None
    if np.any(np.strings.find(cells, "_") >= 0):  # Python would read the name 12_34 as 1234
        return None
    values = _cast(cells)
    return _cast(_standard_notation(cells)) if values is None else values


def _cast(cells: Any) -> Any:
    """Convert text in the standard notation to the first type that keeps every digit, or None."""
    for dtype in (np.int64, np.uint64):
        try:
            values = cells.astype(dtype)
        except OverflowError:
            continue
        except ValueError:
            return _floats(cells)
        # The degrees in "-00 30 00" carry a sign that only a float can keep.
        signed_zero = np.strings.startswith(cells[values == 0], "-").any()
        is_small = np.abs(values.astype(float)).max() < EXACT_INTEGERS
        return cells.astype(float) if signed_zero and is_small else values
    return None  # identifiers beyond 64 bits stay text, which keeps every digit


def _floats(cells: Any) -> Any:
    """Convert text to floats, unless it is no number or holds identifiers that they would round."""
    try:
        values = cells.astype(float)
    except ValueError:
        return None
    has_identifiers = any(map(_LONG_IDENTIFIER.fullmatch, cells[is_long(values)].tolist()))
    return None if has_identifiers else values


def is_long(values: Floats) -> Bools:
    """Mark the numbers that are too large for a float to hold their last digit."""
    return (np.abs(values) >= EXACT_INTEGERS) & np.isfinite(values)


def _standard_notation(cells: Any) -> Any:
    """Respell typographic minus signs, Fortran exponents, decimal commas and grouped thousands."""
    table = _PLAIN | str.maketrans("dD", "ee")
    texts = [_THOUSANDS_GAP.sub("", cell).translate(table) for cell in cells.tolist()]
    if with_comma := [text for text in texts if "," in text]:
        look_grouped = all(map(_GROUPED.fullmatch, with_comma))
        # A column with three decimals also looks grouped, but then nearly every cell has a comma.
        has_points = any("." in text for text in texts)
        if look_grouped and (has_points or len(with_comma) < 0.9 * len(texts)):  # 1,234.5
            texts = [text.replace(",", "") for text in texts]
        else:  # 1.234,5
            texts = [_GROUPING_POINT.sub("", text).replace(",", ".") for text in texts]
    return np.array(texts, dtype=StringDType())
