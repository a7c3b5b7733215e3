"""Tell the text formats apart, and read those that describe themselves."""

import re
from pathlib import Path
from typing import Any

from astropy.io import ascii as astropy_ascii
from astropy.table import Column, Table

from starclust._base import InputError, warn
from starclust._io import tables
from starclust._io.text.blocks import HEAD, Text, decode
from starclust._io.text.cells import BLANKS, Splitter, is_row
from starclust._io.text.delimited import Delimited
from starclust._io.text.layout import Layout, find_layout
from starclust._io.text.lines import check_last_cell
from starclust._io.votable import read_votable
from starclust._vocabulary.axes import names_positions
from starclust._vocabulary.frames import FRAME_KEY, MENTIONED_KEY, frame_name, mentioned_frame
from starclust._vocabulary.values import MINUS_SIGNS

_CDS_MARK = "Byte-by-byte Description of file"
# "#   3 X_IMAGE   Object position along x   [pixel]": number, name, description and unit.
_SEXTRACTOR_COLUMN = re.compile(
    r"^# +(\d+) +([A-Za-z]\w*)(?: +(.*?) *(?:\[(.*)\])?)? *$", re.MULTILINE
)
_NULL_FILLS = [("", "0"), ("null", "0")]


def open_text(text: Text, path: Path, hdu: int | str | None) -> Table | Delimited:
    """Return the table in a text or, if the format allows, its rows yet to be read."""
    head, name = text.head.lstrip(), path.name
    if not head:
        raise InputError("the file is empty. Fetch or save it again.")
    if head.startswith("<") and re.search(r"<(\w+:)?VOTABLE", head):
        return read_votable(text.whole(), name, hdu)
    if re.match(r'(?i)<(!doctype|html|\?xml|table)|\{\s*"|\[\s*[\[{]', head):
        raise InputError(
            "it is a web page, XML or JSON, not a catalogue. If a download went wrong, fetch it "
            "again as CSV, FITS or VOTable."
        )
    if "VizieR Astronomical Server" in head or re.search(r"(?m)^#(Coosys|Column)\t", head):
        return _read_vizier(text.whole(), name, hdu)
    if hdu is not None:
        raise InputError("this format holds one table. Leave out hdu (--hdu).")
    if head.startswith("# %ECSV"):
        return _open_ecsv(text, name)
    # IRAF's DAOPHOT has lines of keywords (#K), names (#N) and units (#U).
    if head.startswith(("#K ", "#N ")) and re.search(r"(?m)^#U ", head):
        return _read_daophot(text.whole(), name)
    # DAOPHOT II begins " NL   NX   NY  LOWBAD ...", and a 1 below NL marks a list of stars.
    if re.match(r"NL +NX +NY .*\n +1 ", head):
        return _open_daophot_ii(text, name)
    if _CDS_MARK in head and not head.startswith("#"):
        return _read_with_astropy(text.whole(), name, format="cds")
    # IPAC has lines such as "\fixlen = T", and then "|  ra  |  dec  |" above rows without bars.
    if re.match(r"(?:\\.*\n|[ \t]*\n)*(?:\|.*\n)+(?![|+])", head) and _is_ipac(head):
        return _read_ipac(text.whole(), name)
    if described := _sextractor_columns(head):
        return _open_sextractor(text, name, described)
    if (table := _read_with_readme(text, path)) is not None:
        return table
    layout = find_layout(text.head, name)
    frame = mentioned_frame("\n".join(text.head.split("\n", layout.first_line)[:-1]))
    return Delimited(text, layout, name, {MENTIONED_KEY: frame} if frame else {})


def _open_ecsv(text: Text, name: str) -> Table | Delimited:
    """Leave the header to astropy, and the rows too if they are few or hold arrays or objects."""
    splitter = Splitter("," if re.search("delimiter: ['\"]?,", text.head) else " ")
    lines = text.head.split("\n")
    count = next((n for n, line in enumerate(lines, start=1) if is_row(line)), 0)
    if count and not text.is_short:
        empty = astropy_ascii.read(list(filter(None, lines[:count])), format="ecsv", guess=False)
        is_plain = all(
            isinstance(column, Column) and column.ndim == 1 and column.dtype.kind in "biufU"
            for column in empty.itercols()
        )
        if is_plain and empty.colnames == splitter.split(lines[count - 1]):
            layout = Layout(splitter, empty.colnames, count)
            return Delimited(text, layout, name, empty.meta, dict(empty.columns), is_typed=True)
    whole = text.whole()
    check_last_cell(whole, splitter, name)
    return _read_with_astropy(whole, name, format="ecsv", fill_values=_NULL_FILLS)


def _read_with_astropy(text: str, name: str, **options: Any) -> Table:
    """Read with astropy, leaving out a last line that breaks off."""
    lines = text.replace(MINUS_SIGNS[0], "-").lstrip("\n").split("\n")
    ends_whole = not lines[-1].strip()
    while not lines[-1].strip():
        lines.pop()
    # Among lines of one length, a shorter last line without a newline has been cut.
    lengths = {len(line) for line in lines[-10:-1]}
    is_cut = not ends_whole and len(lengths) == 1 and len(lines[-1]) < max(lengths)
    if not is_cut:
        try:
            return astropy_ascii.read(lines, guess=False, **options)
        except ValueError:
            if ends_whole:
                raise
    table = astropy_ascii.read(lines[:-1], guess=False, **options)
    warn(f"{name} seems truncated: its last line is incomplete and is left out.")
    return table


def _is_ipac(head: str) -> bool:
    """Tell IPAC, where only the header has bars, from a table with bars on every line."""
    rows = (line for line in head.split("\n", 5000)[:-1] if line.strip())
    return head.startswith("\\") or any(not line.startswith(("|", "+")) for line in rows)


def _read_ipac(text: str, name: str) -> Table:
    table = _read_with_astropy(text, name, format="ipac")
    promised = re.search(r"(?m)^\\RowsRetrie?ved *= *(\d+)", text[:HEAD])
    if promised and int(promised[1]) > len(table):
        tables.warn_of_missing_rows(name, int(promised[1]), len(table))
    return table


def _read_daophot(text: str, name: str) -> Table:
    """Read IRAF's format, in which a backslash continues a record on the next line."""
    lines = text.rstrip("\n").split("\n")
    ends = [n for n, line in enumerate(lines) if not line.rstrip().endswith("\\")]
    # The last line of a cut file has no backslash either. It shows by being shorter than the end
    # of the record before, or by being a first line where records have several.
    last, before = (lines[end].rstrip() for end in (ends[-1], ends[-2]))
    starts_record = lines[ends[-2] - 1].rstrip().endswith("\\") and ends[-1] == ends[-2] + 1
    if not text.endswith("\n") and (starts_record or len(last) < len(before)):
        ends.pop()
    if ends[-1] < len(lines) - 1:
        warn(f"{name} seems truncated: its last record is incomplete and is left out.")
    return astropy_ascii.read(lines[: ends[-1] + 1], format="daophot", guess=False)


def _open_daophot_ii(text: Text, name: str) -> Delimited:
    """Open the lists of Stetson's own programs: two lines of header, then id, x, y and more."""
    first = text.head[: text.head.index("NL")].count("\n") + 2
    width = len(next(filter(is_row, text.head.split("\n")[first:]), "").split())
    names = ["ID", "XCENTER", "YCENTER", *(f"col{n}" for n in range(4, width + 1))]
    return Delimited(text, Layout(Splitter(BLANKS), names, first), name)


def _sextractor_columns(head: str) -> list[tuple[str, ...]]:
    """Return the number, name, description and unit of each column in a SExtractor header.

    Lines such as ``# 1 ra`` in lower case count only if they name positions.
    """
    described = _SEXTRACTOR_COLUMN.findall(head) if re.match(r"# +1 +[A-Za-z]", head) else []
    names = [column[1] for column in described]
    is_header = all(name[0].isupper() for name in names) or names_positions(names)
    return described if len(described) > 1 and is_header else []


def _open_sextractor(text: Text, name: str, described: list[tuple[str, ...]]) -> Delimited:
    """Name the columns from the numbered header.

    A gap in the numbers is a vector: ``# 2 FLUX_APER`` above ``# 5 X_IMAGE`` has three columns.
    """
    width = len(next(filter(is_row, text.head.split("\n")), "").split())
    starts = [int(column[0]) for column in described]
    ends = [*starts[1:], max(width, starts[-1]) + 1]
    names, units = [], []
    for (_, label, _, unit), start, end in zip(described, starts, ends, strict=True):
        names += [label, *(f"{label}_{n}" for n in range(1, end - start))]
        units += [unit] * (end - start)
    declared = {label: Column(description=words or None) for _, label, words, _ in described}
    first = next((n for n, line in enumerate(text.head.split("\n")) if is_row(line)), 0)
    return Delimited(text, Layout(Splitter(BLANKS), names, first, units), name, {}, declared)


def _read_with_readme(text: Text, path: Path) -> Table | None:
    """Read a CDS data file if the ReadMe beside it describes it."""
    readme, stem = path.with_name("ReadMe"), re.sub(r"\.(gz|bz2|xz|zip)$", "", path.name)
    if not readme.is_file():
        return None
    description = decode(readme.read_bytes())
    for section in description.split(_CDS_MARK)[1:]:
        title, _, rest = section.partition("\n")
        if any(Path(stem).match(pattern) for pattern in re.findall(r"[^\s:,]+", title)):
            # Its description is put on top of the data, as in a machine-readable table.
            rule = re.findall(r"(?m)^-{20,}", rest)[0]
            heading, columns = re.split(r"(?m)^-{20,}.*\n", rest)[1:3]
            header = f"{_CDS_MARK}: {stem}\n{rule}\n{heading}{rule}\n{columns}{rule}\n"
            table = _read_with_astropy(header + text.whole(), path.name, format="cds")
            # "table1.dat  132  4567  Members": the length of a line, and the number of rows.
            summary = re.search(rf"(?m)^ *{re.escape(stem)} +\d+ +(\d+) ", description)
            if summary and int(summary[1]) > len(table):
                tables.warn_of_missing_rows(path.name, int(summary[1]), len(table))
            return table
    return None


def _read_vizier(text: str, name: str, hdu: int | str | None) -> Table:
    """Read one table of a VizieR export, with the UCDs and the frame in its comments."""
    preamble, *sections = re.split(r"\n#Table[ \t]+", text)
    names = {n: s[: s.find("\n")].strip(": \t") for n, s in enumerate(sections, start=1)} or {1: ""}
    number = tables.choose_table(names, hdu)
    if hdu is None and len(sections) > 1:
        tables.warn_of_other_tables(name, len(sections))
    if sections:  # blank lines stand in for what goes before, so that line numbers stay true
        before = sum(part.count("\n") + 1 for part in [preamble, *sections[: number - 1]])
        section = "\n" * before + "#" + sections[number - 1] + "\n" * (number < len(sections))
    else:
        section = text
    rows = Text.of(section)
    table = Delimited(rows, find_layout(rows.head, name), name).read()

    # "#Column  RA_ICRS  (F15.11)  Right ascension  [ucd=pos.eq.ra;meta.main]"
    details = re.findall(r"(?m)^(?:#Column\t|#? {4})(\S+)\s.*\[ucd=([^\]]*)\]", section[:HEAD])
    labels = [label for label, _ in details]
    if len(set(labels)) == len(table.colnames) and not set(labels) & set(table.colnames):
        table.rename_columns(table.colnames, labels)  # the plain-text form wraps its names
    for label, ucd in details:
        if label in table.colnames:
            table[label].meta["ucd"] = ucd

    # "#Coosys  J2000:  eq_FK5 J2000"
    found = re.findall(r"(?m)^#Coosys\s+\S+\s+(\w+)[ \t]*([JB]?[\d.]*)", text[:HEAD])
    if len(systems := {frame_name(*system) for system in found}) == 1:
        table.meta[FRAME_KEY] = systems.pop()
    if re.search(r"(?mi)^#INFO.*(truncated result|OVERFLOW)", section[:HEAD] + section[-5000:]):
        tables.warn_of_row_limit(name, table)
    return table
