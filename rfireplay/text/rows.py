"""Lines of text cut into cells, and the numbers in them, in any locale."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rfireplay.text.files import MAYBE_THOUSANDS, fault_at

MAX_LINE_LENGTH = 4096

NUMBER = re.compile(r"[-+]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
COMMENT = re.compile(r"#(?!VALUE!|REF!|NUM!|NAME\?|DIV/0!|N/A).*")  # not a spreadsheet's error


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
