"""Tables of numbers, as typed by hand or saved by a spreadsheet in any locale.

`split_rows` cuts lines into cells and `NumberParser` reads their numbers, also for lists of ranges.
"""

import csv
import difflib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from rfireplay.errors import InputError, suggest
from rfireplay.text.files import MAYBE_THOUSANDS, Located, fault_at, read_text

MAX_LINE_LENGTH = 4096

NUMBER = re.compile(r"[-+]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
COMMENT = re.compile(r"#(?!VALUE!|REF!|NUM!|NAME\?|DIV/0!|N/A).*")  # not a spreadsheet's error

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextRow:
    number: int
    cells: list[str]
    spaced: bool  # rather than cut by commas, semicolons or tabs


def split_rows(text: str, path: str | Path) -> list[TextRow]:
    """The cells of each line that holds any, without comments or empty cells at the end."""
    rows = [COMMENT.sub("", row).rstrip() for row in text.split("\n")]
    for number, row in enumerate(rows, 1):
        if len(row) > MAX_LINE_LENGTH:
            raise fault_at(path, number, f"longer than {MAX_LINE_LENGTH} characters; put one row on a line")
    table = [_split(row) for row in rows]
    unquoted = (cell for row, cells in zip(rows, table, strict=True) if '"' not in row for cell in cells)
    if any("," in cell and NUMBER.fullmatch(cell) for cell in unquoted):  # then 600,5 is one number
        table = [[row] if NUMBER.fullmatch(row) else cells for row, cells in zip(rows, table, strict=True)]
    numbered = enumerate(zip(rows, table, strict=True), 1)
    return [TextRow(number, cells, _separator(row) == " ") for number, (row, cells) in numbered if cells]


def _split(row: str) -> list[str]:
    separator = _separator(row)
    cells = next(csv.reader([row], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(row: str) -> str:
    if ";" in row:
        return ";"
    if "\t" in row.strip() and not re.search(r", *\t|\t,(?!\d)", row):
        return "\t"
    words = row.split()
    spaced_numbers = len(words) > 1 and all(map(NUMBER.fullmatch, words[:2])) and not words[0].endswith(",")
    return "," if "," in row and not spaced_numbers else " "


class NumberParser:
    """Parses cells. The whole table decides whether a comma or a point marks decimals."""

    def __init__(self, path: str | Path, lines: Sequence[TextRow]) -> None:
        self.path = path
        cells = (cell for line in lines for cell in line.cells if NUMBER.fullmatch(cell))
        sure = "".join(cell for cell in cells if not MAYBE_THOUSANDS.fullmatch(cell))
        self.mark = "," if "," in sure else "."

    def parse(self, cell: str, line: TextRow) -> float:
        if not NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            remedy = "write it like 1234.5, or start the line with # to skip it"
            raise fault_at(self.path, line.number, f"{cell[:40]!r} is not a number; {remedy}")
        if MAYBE_THOUSANDS.fullmatch(cell) and self.mark not in cell:
            readings = f"{value * 1000:.0f} or {value:.4f}"
            raise fault_at(self.path, line.number, f"{cell} is ambiguous; write {readings}")
        return value


def read_table(
    path: str | Path,
    columns: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> list[Located]:
    """The rows under a header, as numbers by column. An empty cell of an optional column is left out.

    Headings match in any case and punctuation (`Time (s)` is `time_s`), or through `aliases`.
    """
    names = {_plain(name): name for name in (*columns, *optional)}
    names |= {_plain(alias): name for alias, name in (aliases or {}).items()}
    text = read_text(path)
    lines = split_rows(text, path)
    # NumPy's savetxt writes its header as a comment.
    top = _likeliest_header(lines, names) or _likeliest_header(split_rows(text.replace("#", ""), path), names)
    if top is None:
        raise InputError(f"{path}: no header was found; add the line {','.join(columns)}")
    header = _header(top, names, columns, path)
    body = [line for line in lines if line.number > top.number and line.cells != top.cells]
    numbers = NumberParser(path, body)
    rows = []
    for line in body:
        if len(line.cells) > len(header):
            remedy = "with decimal commas, separate the columns with semicolons"
            raise fault_at(path, line.number, f"{len(line.cells)} values in {len(header)} columns; {remedy}")
        row = Located(line.number)
        cells = zip(header, line.cells, strict=False)
        row.update((name, numbers.parse(cell, line)) for name, cell in cells if name and cell)
        if absent := [name for name in columns if name not in row]:
            raise fault_at(path, line.number, f"{absent[0]} has no value; fill it in")
        rows.append(row)
    return rows


def _likeliest_header(lines: Sequence[TextRow], names: Mapping[str, str]) -> TextRow | None:
    """The line that names the most columns, above the first row of numbers."""

    def score(line: TextRow) -> int:
        return sum(_plain(cell) in names for cell in line.cells)

    above = takewhile(lambda line: not all(map(NUMBER.fullmatch, filter(None, line.cells))), lines)
    return max(filter(score, above), key=score, default=None)


def _header(line: TextRow, names: dict[str, str], required: Sequence[str], path: str | Path) -> list[str]:
    """The name of each column, or "" for one that is not ours."""
    header = [names.get(_plain(cell), "") for cell in line.cells]
    absent = set(names.values()) - set(header)
    for cell, name in zip(line.cells, header, strict=True):
        if name and header.count(name) > 1:
            raise fault_at(path, line.number, f"the column {name} is given twice; remove one")
        if cell and not name:
            if difflib.get_close_matches(cell.lower(), absent):
                raise fault_at(path, line.number, f"unknown column {cell!r}; {suggest(cell, absent)}")
            log.warning("%s, line %d: the column %r is not used", path, line.number, cell)
    if missing := [name for name in required if name in absent]:
        raise fault_at(path, line.number, f"the column {missing[0]} is missing; add it")
    return header


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())
