"""Select rows with an expression, which is parsed and walked but never executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from starclust._base import Bools, InputError
from starclust._catalog.measured import holds_numbers, numbers
from starclust._vocabulary.names import resolve_column
from starclust._vocabulary.values import EXACT_INTEGERS, unmask

OPTION = "where (--where)"
MAX_LENGTH = 100_000  # characters: room for a list of some 4,000 Gaia ids
MAX_DEPTH = 100  # levels of operators, well within Python's recursion limit
MAX_OPERATIONS = 1000  # each is a pass over the table

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_TRUTH_WORDS = {"true": True, "false": False}
_TYPOGRAPHY = str.maketrans("\u2212\u201c\u201d\u2018\u2019\xa0\n\r\t", "-\"\"''    ")
_RESPELT = {"=": "==", "<>": "!=", "&&": " and ", "||": " or ", "\u2264": "<=", "\u2265": ">="}
# Quoted text, a name in backticks, an unusual column name, an operator, a word, or anything else.
_TOKEN = r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|{odd}|[<>=!]=|<>|=|&&|\|\||[\w.]+|."""


class _Value(NamedTuple):
    """An array or a constant, and where it is not missing."""

    data: Any
    known: Any = np.True_


def select_rows(table: Table, where: str) -> Bools:
    """Find the rows for which an expression is true.

    Missing values follow SQL: a comparison with one is neither true nor false. A stray word among
    numbers is missing, but a fill value such as -999 is compared as it stands. ``BP-RP`` is the
    column of that name if there is one, whereas ``BP - RP`` is always a difference.

    Parameters
    ----------
    table
        The table; columns are compared in their own units.
    where
        An expression such as ``phot_g_mean_mag < 18 and Type != "III"``.

    Returns
    -------
    numpy.ndarray
        One boolean for each row.
    """
    tree, names = _parse(where, table.colnames)
    columns = {key: _column(table, name) for key, name in names.items()}
    try:
        with np.errstate(all="ignore"):
            result = _condition(_evaluate(tree, columns))
    except (TypeError, OverflowError) as error:
        raise _refusal(where, "it applies an operator to values that do not suit it") from error
    except InputError as error:
        raise _refusal(where, str(error)) from None
    return np.broadcast_to(result.data & result.known, len(table)).copy()


def where_columns(where: str, colnames: Sequence[str]) -> list[str]:
    """List the columns, among `colnames`, that an expression needs."""
    return list(dict.fromkeys(_parse(where, list(colnames))[1].values()))


def _refusal(where: str, reason: str) -> InputError:
    shown = where if len(where) <= 80 else where[:77] + "..."
    return InputError(f"Cannot use {OPTION} {shown!r}: {reason}.")


def _parse(where: str, colnames: Sequence[str]) -> tuple[ast.expr, dict[str, str]]:
    """Return the syntax tree, and the column for each name in it."""
    if not isinstance(where, str):
        raise InputError(f"{OPTION} must be text such as 'Gmag < 18', not {type(where).__name__}.")
    if len(where) > MAX_LENGTH:
        raise _refusal(where, f"it is longer than {MAX_LENGTH:,} characters; shorten it")
    source, aliases = _respell(where, colnames)
    too_deep = _refusal(where, f"it is nested more than {MAX_DEPTH} levels deep; simplify it")
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        if "nested" in str(error):
            raise too_deep from None
        raise _refusal(
            where,
            'it is not an expression like Gmag < 18 and Type != "III". Put text in quotes, and '
            "unusual column names in backticks",
        ) from None
    nodes, level = [], list[ast.AST]([tree])
    for _ in range(MAX_DEPTH):
        nodes += level
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    if sum(isinstance(n, ast.operator | ast.cmpop | ast.Name) for n in nodes) > MAX_OPERATIONS:
        raise _refusal(where, f"it has over {MAX_OPERATIONS:,} terms; write x in (1, 2, ...)")
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    used = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    keys = dict.fromkeys(node.id for node in sorted(used, key=lambda node: node.col_offset))
    try:
        return tree, {key: resolve_column(aliases.get(key, key), colnames, OPTION) for key in keys}
    except InputError as error:
        raise InputError(f"{error} Put text in quotes, and odd names in backticks.") from None


def _respell(where: str, colnames: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Rewrite as Python syntax, with aliases for column names such as ``BP-RP`` or ``class``."""
    odd = [n for n in colnames if not n.isidentifier() and re.search(r"[^\d\s.,+()=<>*/-]", n)]
    longest_first = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    aliases: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        token = match[0]
        if match["text"]:
            return repr(token[1:-1])
        if match["quoted"] or match["odd"] or (token in colnames and token.isidentifier()):
            alias = f"_column_{len(aliases)}"
            aliases[alias] = match["quoted"] or token
            return f" {alias} "
        if token.lower() in ("and", "or", "not", "in", *_FUNCTIONS):
            return token.lower()
        if token.lower() in _TRUTH_WORDS:
            return token.title()
        return "?" if token == "#" else _RESPELT.get(token, token)  # "#" would hide the rest

    pattern = _TOKEN.format(odd=rf"(?P<odd>{longest_first})(?![\w.])")
    return re.sub(pattern, replace, where.translate(_TYPOGRAPHY)), aliases


def _column(table: Table, name: str) -> _Value:
    data, missing = unmask(table[name])
    if data.ndim != 1 or data.dtype.kind not in "biufU":
        raise InputError(f"Column {name!r} in {OPTION} is not one number or text for each row.")
    return _Value(data, ~missing)


def _evaluate(node: ast.expr, columns: dict[str, _Value]) -> _Value:
    match node:
        case ast.Constant(value=bool() | int() | float() | str() as value):
            return _Value(value)
        case ast.Name(id=name):
            return columns[name]
        case ast.BoolOp(op=op, values=operands):
            parts = (_evaluate(operand, columns) for operand in operands)
            return functools.reduce(_both if isinstance(op, ast.And) else _either, parts)
        case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
            return _negate(_evaluate(operand, columns))
        case ast.UnaryOp(op=op, operand=operand):
            sign = ast.Sub() if isinstance(op, ast.USub) else ast.Add()
            return _calculate(sign, _Value(0), _evaluate(operand, columns))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _calculate(op, _evaluate(left, columns), _evaluate(right, columns))
        case ast.Compare():
            return _chain(node, columns)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _call(name, _evaluate(argument, columns))
    raise InputError(
        "it may hold only columns, numbers, quoted text, + - * / // % ** & |, comparisons, "
        f"in (...), and, or, not, and the functions {', '.join(_FUNCTIONS)}, missing"
    )


def _kind(value: _Value) -> str:
    return np.asarray(value.data).dtype.kind


def _condition(value: _Value) -> _Value:
    if _kind(value) == "U" and np.ndim(value.data):
        words = np.strings.lower(value.data)
        if np.all(np.isin(words, list(_TRUTH_WORDS)) | ~value.known):
            return _Value(words == "true", value.known)
    if _kind(value) != "b":
        raise InputError("a value is not a condition; compare it, as in Gmag < 18")
    return _Value(np.asarray(value.data), value.known)


def _negate(value: _Value) -> _Value:
    return _Value(~_condition(value).data, value.known)


def _both(left: _Value, right: _Value) -> _Value:
    """Return SQL's AND: false if either side is, and otherwise unknown if either side is."""
    left, right = _condition(left), _condition(right)
    false = (left.known & ~left.data) | (right.known & ~right.data)
    return _Value(~false, false | (left.known & right.known))


def _either(left: _Value, right: _Value) -> _Value:
    return _negate(_both(_negate(left), _negate(right)))


def _call(name: str, value: _Value) -> _Value:
    if name == "missing":
        return _Value(~value.known)
    if name not in _FUNCTIONS:
        raise InputError(f"{name} is none of the functions {', '.join(_FUNCTIONS)}, missing")
    value = _as_numbers(value)
    data = _FUNCTIONS[name](_widen(value))
    return _Value(data, value.known & ~np.isnan(data))


def _widen(value: _Value) -> Any:
    """Return numbers in a type in which sums do not wrap round as those of small integers do."""
    if _kind(value) == "U":
        raise InputError("it does arithmetic on text")
    if isinstance(value.data, np.ndarray) and _kind(value) in "biu":
        fits_signed = value.data.max(initial=0) <= np.iinfo(np.int64).max
        return value.data.astype(np.int64) if fits_signed else value.data
    return float(value.data) if _kind(value) == "O" else value.data


def _calculate(op: ast.operator, left: _Value, right: _Value) -> _Value:
    left, right = _as_numbers(left), _as_numbers(right)
    if isinstance(op, ast.BitAnd | ast.BitOr):
        if _kind(left) == _kind(right) == "b":
            return (_both if isinstance(op, ast.BitAnd) else _either)(left, right)
        if not {_kind(left), _kind(right)} <= set("iu"):
            raise InputError("& and | bind more tightly than comparisons; write and, or")
    a, b = _widen(left), _widen(right)
    data = _ARITHMETIC[type(op)](a, b)
    if isinstance(op, ast.Pow) and type(a) is type(b) is int and b >= 0 and abs(data) < 2**63:
        return _Value(a**b)  # exactly, as source_id // 2**35 needs
    if isinstance(op, ast.Mult) and data.dtype.kind in "iu":  # use floats if integers overflow
        rounded = np.multiply(a, b, dtype=float)
        data = rounded if np.any(np.abs(rounded) >= 2.0**63) else data
    known = left.known & right.known & ~np.isnan(data)
    if isinstance(op, ast.Div | ast.FloorDiv | ast.Mod):
        known = known & (b != 0)
    if np.ndim(data):
        return _Value(data, known)
    if not (known and np.isfinite(data)):
        raise InputError("a number in it is too large or undefined")
    return _Value(data.item())  # a Python number takes on the precision of the column it meets


def _chain(node: ast.Compare, columns: dict[str, _Value]) -> _Value:
    """Evaluate ``a < b <= c`` and ``a in (1, 2)``."""
    left, result = _evaluate(node.left, columns), _Value(np.True_)
    for index, (op, operand) in enumerate(zip(node.ops, node.comparators, strict=True), start=1):
        if isinstance(op, ast.In | ast.NotIn):
            listed = isinstance(operand, ast.Tuple | ast.List | ast.Set)
            items = operand.elts if listed else [operand]  # type: ignore[attr-defined]
            found = _member(left, [_evaluate(item, columns) for item in items])
            result = _both(result, found if isinstance(op, ast.In) else _negate(found))
            continue
        if type(op) not in _COMPARISONS:
            raise InputError("'is' cannot be used; write == or missing(column)")
        bitwise = isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr)
        if bitwise and index < len(node.ops):
            raise InputError("& and | bind more tightly than comparisons; write and, or")
        right = _evaluate(operand, columns)
        has_number = {_kind(left), _kind(right)} & set("biuf")
        if has_number or (_is_digits(left) and _is_digits(right)):
            as_numbers = _as_numbers(left), _as_numbers(right)
            if "U" not in map(_kind, as_numbers):  # long identifiers stay text
                left, right = as_numbers
        a, b = _comparable(left, right), _comparable(right, left)
        compared = _Value(np.asarray(_COMPARISONS[type(op)](a, b)), left.known & right.known)
        left, result = right, _both(result, compared)
    return result


def _is_digits(value: _Value) -> bool:
    """Tell a column of text in which every cell that is filled is a whole number, such as 007."""
    if _kind(value) != "U" or not np.ndim(value.data):
        return False
    is_whole = np.strings.isdecimal(np.strings.lstrip(value.data, "+-"))
    return bool(np.all(is_whole | ~np.asarray(value.known)))


def _as_numbers(value: _Value) -> _Value:
    """Read a column of text that holds numbers, such as ``007``. Stray words count as missing."""
    if _kind(value) != "U" or not np.ndim(value.data) or not holds_numbers(value.data):
        return value
    with suppress(ValueError, OverflowError):  # integers keep every digit
        return _Value(np.where(value.known, value.data, "0").astype(np.int64), value.known)
    data = numbers(np.where(value.known, value.data, ""), f"A column in {OPTION}")
    if np.any(np.abs(data) >= EXACT_INTEGERS):  # identifiers, whose last digits a float would lose
        return value
    return _Value(data, ~np.isnan(data))


def _comparable(value: _Value, other: _Value) -> Any:
    """Return the data of `value` in a form that can be compared with `other`."""
    if _kind(value) != "U" or _kind(other) == "U":
        return value.data
    if _kind(other) == "b":
        text = isinstance(value.data, str)
        return _condition(_Value(np.array([value.data]), value.known) if text else value).data
    raise InputError("it compares text with a number; text needs quotes and numbers have none")


def _member(value: _Value, items: list[_Value]) -> _Value:
    if any(np.ndim(item.data) for item in items):
        raise InputError("'in' needs a list of numbers or quoted texts, as in Type in ('I', 'II')")
    if all(_kind(item) != "U" for item in items):
        value = _as_numbers(value)
    if any((_kind(item) == "U") != (_kind(value) == "U") for item in items):
        raise InputError("it compares text with a number; text needs quotes and numbers have none")
    data, wanted = np.asarray(value.data), [item.data for item in items]
    if data.dtype.kind in "iu":  # never through floats, which would round 64-bit ids
        limits = np.iinfo(data.dtype)
        wanted = [int(x) for x in wanted if limits.min <= x <= limits.max and x == int(x)]
    dtype = data.dtype if data.dtype.kind in "iuf" else None
    return _Value(np.isin(data, np.array(wanted, dtype=dtype)), value.known)
