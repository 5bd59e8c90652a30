"""Quantities, lists and tables as people read them."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from rfireplay.spans import joined

# What a terminal takes as a command: C0 and C1 codes, less tab and new line, and those that reverse text.
_CONTROL_CODES = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def without_control_codes(text: str) -> str:
    """Each is spelt out, as in `\\x1b`. The name or the header of a file may hold anything."""
    return _CONTROL_CODES.sub(lambda match: ascii(match[0])[1:-1], text)


def printable(name: str) -> str:
    """The name of a file as text that any output takes, even if its bytes are Latin-1 and not UTF-8."""
    return without_control_codes(name.encode(errors="surrogateescape").decode(errors="replace"))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def named(noun: str, names: Sequence[object], most: int = 5) -> str:
    """Like "beam 72", or "beams 72, 73 and 4 more"."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    text = f"{noun}s {', '.join(map(str, names[:most]))}"
    return f"{text} and {len(names) - most} more" if len(names) > most else text


def ranges(numbers: Iterable[int]) -> str:
    """Like "1-3,7", which `--beams` and a job array take."""
    runs = joined((number, number + 1) for number in numbers)
    return ",".join(f"{start}-{stop - 1}" if stop - start > 1 else str(start) for start, stop in runs)


def duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def html_table(rows: Sequence[dict[str, str]], notes: Iterable[str] = ()) -> str:
    """What a notebook shows: rows that all have the same headings, and paragraphs below them."""
    lines = ["".join(f"<th>{escape(heading)}</th>" for heading in row) for row in rows[:1]]
    lines += ["".join(f"<td>{escape(text)}</td>" for text in row.values()) for row in rows]
    table = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{table}</table>" + "".join(f"<p>{escape(note)}</p>" for note in notes)


def titled_lines(sections: dict[str, list[str]], width: int) -> str:
    """The lines of each section, with its title in a column of `width` beside the first."""
    return "\n".join(
        f"{'' if i else title:{width}}{line}"
        for title, lines in sections.items()
        for i, line in enumerate(lines)
    )
