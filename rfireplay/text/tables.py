"""Tables of numbers, as typed by hand or saved by a spreadsheet in any locale."""

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path

from rfireplay.errors import InputError, suggest
from rfireplay.text.files import Located, fault_at, read_text
from rfireplay.text.rows import NUMBER, NumberParser, TextRow, split_rows

log = logging.getLogger(__name__)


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
