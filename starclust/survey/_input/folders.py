"""Which files make up a folder of catalogues, or a HATS catalogue."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from starclust._base import InputError, warn
from starclust._vocabulary.names import listing

_TABLE = re.compile(
    r"\.(fits?|fts|parquet|parq|pq|e?csv|tsv|vot|votable|xml|tbl|dat|txt|cat)(\.(gz|bz2|xz|zip))?$",
    re.IGNORECASE,
)
#: Hidden files, the bookkeeping of Parquet writers, and the notes that come with a download.
_NOT_DATA = re.compile(r"[._]|readme|licen[cs]e|citation|md5sum|sha\d+sum", re.IGNORECASE)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
#: The values of HATS's ``dataproduct_type`` that are no catalogue of stars.
_NOT_STARS = {
    "margin": "margin cache, which holds only copies of the stars near the edges of partitions",
    "index": "index, which tells where rows are and holds no positions",
    "association": "association table, which links the rows of two catalogues",
    "map": "map, whose rows are cells of the sky and not stars",
}


def table_files(folder: Path, output: Path) -> list[Path]:
    """Return the tables in and below a folder, apart from the `output`, in order of name."""
    if folder.name == "dataset":
        _require_stars(folder.parent)
    found = []
    maps = (output / "tiles").resolve()
    for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
        if Path(parent).resolve() in (output, maps):
            raise InputError(
                f"The output would be mixed with the catalogue in {parent}. Choose another "
                "directory."
            )
        _require_stars(Path(parent))
        folders[:] = [
            f for f in folders if f[0] not in "._" and Path(parent, f).resolve() != output
        ]
        found += [Path(parent, name) for name in names if not _NOT_DATA.match(name)]
    found.sort(key=_natural)
    tables = [path for path in found if _TABLE.search(path.name)]
    if not tables:
        raise InputError(
            f"{folder} holds no tables. Their names must end in .fits, .parquet, .csv or the like."
        )
    if others := [path.name for path in found if not _TABLE.search(path.name)]:
        warn(
            f"Files in {folder.name} that are not named as tables are left out: {listing(others)}."
        )
    return tables


def _refuse(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}. Make it readable.")


def _natural(path: Path) -> list[tuple[str, int]]:
    """Order part2 before part10."""
    return [(text, int(number or -1)) for text, number in re.findall(r"(\D*)(\d*)", str(path))]


def partition_keys(files: list[Path]) -> list[dict[str, Any]]:
    """Return for each file the columns that folders such as ``band=g`` stand for, as in Hive.

    A column holds whole numbers if it can, or else numbers, or else text. Values may be masked.
    """
    spelt = [_folder_keys(file) for file in files]
    columns = {}
    for name in dict.fromkeys(name for keys in spelt for name in keys if name):
        text = np.array([keys.get(name, _HIVE_NULL) for keys in spelt])
        missing = text == _HIVE_NULL
        values = np.where(missing, "", text)
        for kind in (float, np.int64):
            with suppress(ValueError, OverflowError):
                if not any("_" in value for value in text[~missing]):  # Python would allow 1_2
                    values = np.where(missing, "0", text).astype(kind)
        columns[name] = np.ma.array(values, mask=missing)
    return [{name: c[k : k + 1] for name, c in columns.items()} for k in range(len(files))]


def _folder_keys(file: Path) -> dict[str, str]:
    """Return {"band": "g", "year": "2021"} for ``band=g/year=2021/part0.parquet``."""
    split = (folder.partition("=") for folder in file.parts[:-1])
    return {unquote(key): unquote(value) for key, equals, value in split if equals}


@dataclass(frozen=True)
class Hats:
    """A HATS catalogue: its folder of data, and what its properties say."""

    dataset: Path
    kind: str
    columns: tuple[str, str]
    n_rows: int | None

    @classmethod
    def at(cls, folder: Path) -> "Hats | None":
        """Return the catalogue in a folder, or the main one of a collection, if there is one."""
        primary = _properties(folder / "collection.properties").get("hats_primary_table_url")
        folder = folder / (primary or "")
        found = _hats_properties(folder)
        _require_stars(folder)
        if "hats_col_ra" in found and "hats_col_dec" in found:
            n_rows = int(n) if (n := found.get("hats_nrows", "")).isdecimal() else None
            columns = found["hats_col_ra"], found["hats_col_dec"]
            kind = found.get("dataproduct_type", "object").lower()
            return cls(folder / "dataset", kind, columns, n_rows)
        if primary:
            raise InputError(
                f"The collection's main catalogue, {primary}, is missing. Fetch it too."
            )
        return None

    def partitions(self, output: Path) -> list[Path]:
        """Return the files of the partitions, without any sample of rows that lies beside them."""
        files = table_files(self.dataset, output)
        return [p for p in files if p.relative_to(self.dataset).parts[0].startswith("Norder=")]


def _require_stars(folder: Path) -> None:
    """Refuse a folder that is a HATS table of something other than stars."""
    found = _hats_properties(folder)
    if what := _NOT_STARS.get(found.get("dataproduct_type", "").lower()):
        main = found.get("hats_primary_table_url")
        raise InputError(
            f"{folder} is a HATS {what}. Give the catalogue of objects"
            + (f", {main}, instead." if main else " instead.")
        )


def _hats_properties(folder: Path) -> dict[str, str]:
    return _properties(folder / "hats.properties") or _properties(folder / "properties")


def _properties(path: Path) -> dict[str, str]:
    if not path.is_file():
        return {}
    text = path.read_text(encoding="utf-8", errors="replace")
    pairs = re.findall(r"^\s*(\w+)\s*=\s*(.*?)\s*$", text, re.MULTILINE)
    return {key: re.sub(r"\\(.)", r"\1", value) for key, value in pairs}
