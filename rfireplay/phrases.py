"""Quantities, lists and tables as people read them."""

from collections.abc import Iterable, Sequence
from html import escape


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def named(noun: str, names: Sequence[object], most: int = 5) -> str:
    """Like "beam 72", or "beams 72, 73 and 4 more"."""
    if len(names) == 1:
        return f"{noun} {names[0]}"
    text = f"{noun}s {', '.join(map(str, names[:most]))}"
    return f"{text} and {len(names) - most} more" if len(names) > most else text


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
