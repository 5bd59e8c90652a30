"""Tables of numbers, as typed by hand or saved by a spreadsheet in any locale."""

import csv
import difflib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rfireplay.errors import InputError, suggest
from rfireplay.text.files import MAYBE_THOUSANDS, Located, fault_at, read_text

MAX_LINE_LENGTH = 4096

_NUMBER = re.compile(r"[-+]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_DASH = re.compile(r"(?<=[\d.])(?: ?MHz)? *(?:-|\u2013|\u2014|to) *(?=\d)", re.IGNORECASE)
_MHZ = re.compile(r"(?<=[\d.]) ?MHz\b", re.IGNORECASE)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Line:
    number: int
    cells: list[str]


def read_ranges(path: str | Path) -> list[tuple[float, float]]:
    """(low, high) from lines of two frequencies in either order. Words may follow them, as a note."""
    lines = _lines(_MHZ.sub("", _DASH.sub(";", read_text(path))), path)
    titles = next((index for index, line in enumerate(lines) if _starts_like_number(line)), len(lines))
    if lines and titles == len(lines) and any(map(_NUMBER.fullmatch, lines[-1].cells)):
        titles = 0  # these are ranges in a form that we do not know, not an empty list
    for line in lines[:titles]:
        if sum(bool(_NUMBER.fullmatch(cell)) for cell in line.cells) >= 2:
            raise fault_at(path, line.number, "a title or a range? Start it with #, or with its frequencies")
    numbers = _Numbers(path, lines[titles:])
    ranges = []
    for line in lines[titles:]:
        cells = [cell for cell in line.cells if cell]
        if len(cells) < 2 or (len(cells) > 2 and _NUMBER.fullmatch(cells[2])):
            remedy = "write it like 600.5, 606.0 or 600,5; 606,0"
            raise fault_at(path, line.number, f"a range is two frequencies in MHz; {remedy}")
        low, high = sorted(numbers.parse(cell, line) for cell in cells[:2])
        ranges.append((low, high))
    return ranges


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
    lines = _lines(read_text(path), path)
    matches = [sum(_plain(cell) in names for cell in line.cells) for line in lines[:100]]
    if not any(matches):
        raise InputError(f"{path}: no header was found; add the line {','.join(columns)}")
    top = matches.index(max(matches))
    header = _header(lines[top], names, columns, path)
    body = [line for line in lines[top + 1 :] if line.cells != lines[top].cells]
    numbers = _Numbers(path, body)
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


def _header(line: _Line, names: dict[str, str], required: Sequence[str], path: str | Path) -> list[str]:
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


def _starts_like_number(line: _Line) -> bool:
    return bool(_NUMBER.fullmatch(next(cell for cell in line.cells if cell)))


def _lines(text: str, path: str | Path) -> list[_Line]:
    """The cells of each line that holds any, without comments or empty cells at the end."""
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0]
        if len(line) > MAX_LINE_LENGTH:
            raise fault_at(path, number, f"longer than {MAX_LINE_LENGTH} characters; put one row on a line")
        cells = [cell.strip() for cell in _split(line.rstrip())]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append(_Line(number, cells))
    return lines


def _split(line: str) -> list[str]:
    words = line.split()
    if ";" in line:
        separator = ";"
    elif "\t" in line and not re.search(r",\s", line):
        separator = "\t"
    elif "," not in line or (len(words) > 1 and all(map(_NUMBER.fullmatch, words[:2])) and ", " not in line):
        return [word.strip('"') for word in words]
    else:
        separator = ","
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


class _Numbers:
    """Parses cells. The whole table decides whether a comma or a point marks decimals."""

    def __init__(self, path: str | Path, lines: Sequence[_Line]) -> None:
        self.path = path
        cells = (cell for line in lines for cell in line.cells if _NUMBER.fullmatch(cell))
        sure = "".join(cell for cell in cells if not MAYBE_THOUSANDS.fullmatch(cell))
        self.mark = "," if "," in sure else "."

    def parse(self, cell: str, line: _Line) -> float:
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            remedy = "write it like 1234.5, or start the line with # to skip it"
            raise fault_at(self.path, line.number, f"{cell[:40]!r} is not a number; {remedy}")
        if MAYBE_THOUSANDS.fullmatch(cell) and self.mark not in cell:
            readings = f"{value * 1000:.0f} or {value:.4f}"
            raise fault_at(self.path, line.number, f"{cell} is ambiguous; write {readings}")
        return value
