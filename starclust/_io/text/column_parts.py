"""Gather the parts of a column from the blocks of a text."""

import numpy as np
from astropy.table import Column
from numpy.dtypes import StringDType

from starclust._io.text.lines import Part
from starclust._vocabulary.values import EXACT_INTEGERS, make_column, parse_column, text_column


class ColumnParts:
    """The parts of one column, which need not be of one type.

    Numbers of one type go into a buffer that grows in place, so that they are never held twice.
    """

    def __init__(self) -> None:
        self._texts: list[Part] = []
        self._runs: list[tuple[np.dtype, bytearray]] = []
        self._missing = bytearray()
        self._kinds: set[str] = set()
        self._has_long_integers = False

    def add(self, part: Part) -> None:
        """Append the next rows."""
        if not np.ma.isMaskedArray(part):
            self._texts.append(part)
            return
        missing = np.ma.getmaskarray(part)
        if not missing.all():
            self._kinds.add(part.dtype.kind)
            if part.dtype.kind == "i":
                self._has_long_integers |= max(part.max(), -part.min()) >= EXACT_INTEGERS
        if not self._runs or self._runs[-1][0] != part.dtype:
            self._runs.append((part.dtype, bytearray()))
        self._runs[-1][1].extend(np.ascontiguousarray(part).data)
        self._missing.extend(missing.data)

    @property
    def is_mixed(self) -> bool:
        """Whether the parts cannot be joined without going back to their text."""
        fit_in_floats = self._kinds == {"i", "f"} and not self._has_long_integers
        return bool(self._texts and self._runs) or (len(self._kinds) > 1 and not fit_in_floats)

    def column(self, declared: np.dtype | None) -> Column:
        """Join the parts, in the `declared` type if there is one and the cells allow it."""
        is_text = declared is not None and declared.kind == "U"
        if self._texts or is_text:
            cells = self._cells()
            return text_column(cells) if is_text else parse_column(cells)
        kind = "f" if len(self._kinds) != 1 else next(iter(self._kinds))
        dtype = np.dtype({"f": float, "i": np.int64, "u": np.uint64, "b": bool}[kind])
        if declared is not None and (declared.kind == "f" or "f" not in self._kinds):
            dtype = declared
        with np.errstate(invalid="ignore", over="ignore"):
            runs = [np.frombuffer(run, own).astype(dtype, copy=False) for own, run in self._runs]
        data = runs[0] if len(runs) == 1 else np.concatenate([np.zeros(0, dtype), *runs])
        missing = np.frombuffer(self._missing, bool)
        data[missing] = np.nan if dtype.kind == "f" else 0
        return make_column(data, missing)

    def _cells(self) -> Part:
        texts, self._texts = self._texts, []
        if len({part.dtype.kind for part in texts}) > 1:
            texts = [part.astype(StringDType()) for part in texts]
        return np.concatenate(texts) if texts else np.zeros(0, str)
