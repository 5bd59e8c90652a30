"""What to mask, from a list in a file or from a flag: ranges of frequency in MHz, or channel numbers.

Channel numbers are as PRESTO and Heimdall take them, and both ends of a span are included.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Literal

from rfireplay.text.files import MAYBE_THOUSANDS, fault_at, read_text, warn_once
from rfireplay.text.tables import COMMENT, NUMBER, NumberParser, TextRow, split_rows

MhzRange = tuple[float, float]
# No transmitter spans two octaves, while a width is nearly always under a quarter of its centre.
WIDEST_RATIO = 4

_END = r"(?:\d+(?:[.,]\d+|\.)?|\.\d+)"
_DASH = r" *(?:-|\u2013|\u2014|to) *"
_DASHED = re.compile(rf"(?<![-\w.])({_END}){_DASH}({_END})(?![-\d]|\.\d)", re.IGNORECASE)
_MHZ = re.compile(r"(?<=[\d.]) ?MHz\b", re.IGNORECASE)
_JOINING_WORD = re.compile(r"(?i)(and|or|also|&|\+|/|)")
# What shows that a dashed pair in a note is not in MHz, or may not be.
_OTHER_UNIT = re.compile(r"(?i) *(%|(db|dbm|ms|s|min|h|utc?|am|pm)\b)")
_OTHER_NOUN = re.compile(r"(?i)\b(beam|ch|chan|channel)s?\.? *$")
_MONTH = re.compile(r"20\d\d-[01]\d")
_DATES = re.compile(rf"{_MONTH.pattern}|20[0-4]\d-20[0-4]\d")
_NOT_A_NAME = re.compile(r"(?i)[-+\d.,oli ]*\d[\d.,oli ]*|[-+]?(nan|inf)|#.*")  # but a number gone wrong
_INDEX_HEADING = re.compile(r"(?i)|i|id|idx|index|n|no\.?|nr\.?|num|number|row")
_WIDTH_HEADING = re.compile(r"(?i)width|(?<![a-z])(bw|cent(re|er))(?![a-z])")
_END_HEADING = re.compile(r"(?i)(?<![a-z])f?(hi|high|max|stop|end|upper)(?![a-z])")
_NOT_A_RANGE = "a range is two frequencies in MHz; write it like 600.5, 606.0 or 600,5; 606,0"

HOW_TO_GIVE_CHANNELS = "for channel numbers, start the file with the line `# PRESTO channels`"

# Strict, since a list in MHz may well mention these programs in a comment.
_HEADING = re.compile(r"(?im)^#\s*(presto|heimdall) channels(\s*$| of \d+.*|[,:] (?:channel )?0 is.*)")
_PRESTO_FLAG = re.compile(r"(?i)--?(?:ignorechan|zapchan)\b")
_HEIMDALL_FLAG = re.compile(r"(?i)--?zap_chans\s+(\d+)\s+(\d+)")
_SPAN = re.compile(r"(\d{1,9})|(\d{0,9}):(\d{0,9})(?::([1-9]\d{0,8}))?")
log = logging.getLogger(__name__)


def parse_ranges(text: str) -> list[MhzRange]:
    """`600.5-606 MHz`, `600.5, 606`, `[600.5, 606]` or several dashed ranges. Raises ValueError."""
    text = _MHZ.sub("", text).strip().removeprefix("[").removesuffix("]")
    pairs = _DASHED.findall(text)
    if not all(map(_JOINING_WORD.fullmatch, re.split(r"[\s,;]+", _DASHED.sub(" ", text)))):
        ends = re.split(r" *; *|,? +", text.strip())
        pairs = [ends if len(ends) > 1 else text.split(",")]
    if any("," in end and MAYBE_THOUSANDS.fullmatch(end) for pair in pairs for end in pair):
        raise ValueError("the commas are ambiguous")
    numbers = [sorted(float(end.replace(",", ".")) for end in pair) for pair in pairs]
    return [(low, high) for low, high in numbers]


def warn_if_too_wide(low: float, high: float, place: str) -> None:
    if 0 < low < high / WIDEST_RATIO:
        warn_once(
            f"{place}: the range {low:g} to {high:g} MHz is very wide; if these are a centre and a width, "
            f"write {high - low / 2:g}-{high + low / 2:g}, and to mask all below {high:g}, write 0-{high:g}"
        )


def read_ranges(path: str | Path) -> list[MhzRange]:
    """(low, high) from lines of two frequencies in either order.

    A name or an index may come before them, and a note or more dashed ranges after them.
    """
    lines = [COMMENT.sub("", line) for line in _MHZ.sub("", read_text(path)).split("\n")]
    rows = split_rows("\n".join(map(_undashed, lines, _may_be_named(lines))), path)
    titles = _titles(rows)
    for row in titles:
        if any(map(str.isdigit, "".join(row.cells))):
            if len(titles) == len(rows):
                raise fault_at(path, row.number, _NOT_A_RANGE)
            log.warning("%s, line %d is taken as a title; start it with #", path, row.number)
    heading = " ".join(titles[-1].cells) if titles else ""
    if _WIDTH_HEADING.search(heading) and not _END_HEADING.search(heading):
        remedy = "each row is read as the two ends of a range, so give those"
        log.warning("%s, line %d: the heading speaks of a width, but %s", path, titles[-1].number, remedy)
    rows = [_without_name(row) for row in _without_index(rows[len(titles) :], titles)]
    numbers = NumberParser(path, rows)
    ranges = []
    for row in rows:
        for low, high in _ranges_of(row, numbers):
            warn_if_too_wide(low, high, f"{path}, line {row.number}")
            ranges.append((low, high))
    if not ranges:
        log.warning("%s holds no ranges", path)
    return ranges


def _may_be_named(lines: Sequence[str]) -> list[bool]:
    """`CHIME 400-800` is a title above plain ranges, but a named range below one or among named ones."""
    plain = next((i for i, line in enumerate(lines) if _starts_with_range(line)), -1)
    return [i >= plain for i in range(len(lines))]


def _starts_with_range(line: str) -> bool:
    return bool(re.match(rf'\s*"?{NUMBER.pattern}"?({_DASH}|[\s,;"]+)\d+(?![-\d])', line))


def _undashed(line: str, may_be_named: bool) -> str:
    """A line whose first range has a dash, as cells between semicolons."""
    first = _DASHED.search(re.sub(r"^\s*\d+,(?=\d+\.)", lambda index: " " * len(index[0]), line))
    if first is None or _MONTH.fullmatch(first[0]):
        return line
    before = line[: first.start()]
    after = line[first.end() :]
    name = before.strip(' \t,;:"')
    in_own_cell = before.rstrip(' "').endswith((",", ";", "\t"))
    if re.search(r'\d"?[\s,;"]+\d', name) or (name and not (may_be_named or in_own_cell)):
        return line  # the dash is in a note or a title
    cells = [first[1], first[2], after.replace('"', "").lstrip(" \t,;")]
    return ";".join([name, *cells] if name else cells)


def _titles(rows: list[TextRow]) -> list[TextRow]:
    """The prose at the top. Below the headings of columns, a row with a number is data however it looks."""
    titles = []
    headed = False
    for row in takewhile(_is_prose, rows):
        in_columns = len(row.cells) > 1 and not row.spaced
        has_digits = re.search(r"\d", "".join(row.cells))
        if headed and in_columns and any(map(NUMBER.fullmatch, row.cells)):
            break
        titles.append(row)
        headed = in_columns and not has_digits
    return titles


def _is_prose(row: TextRow) -> bool:
    """Words, or no digits at all. Two numbers side by side, or one in a short row, are data."""
    text = " ".join(row.cells)
    numeric = [bool(NUMBER.fullmatch(cell)) for cell in row.cells]
    wordy = re.search(r"[^\W\d]{2}", text) or not re.search(r"\d", text)
    short_row = any(numeric) and not row.spaced and len(text.split()) <= 3
    return bool(wordy) and not short_row and not any(map(all, pairwise(numeric)))


def _without_index(rows: list[TextRow], titles: list[TextRow]) -> list[TextRow]:
    """Drop a first column that counts the rows. `600,5,606` has none: that is a decimal comma."""
    firsts = [row.cells[0] for row in rows]
    if not rows or not all(first.isdecimal() and len(first) < 9 for first in firsts):
        return rows
    headed = titles and len(titles[-1].cells) > 2 and _INDEX_HEADING.fullmatch(titles[-1].cells[0])
    counts = int(firsts[0]) <= 1 and all(int(a) < int(b) for a, b in pairwise(firsts))
    rest = [replace(row, cells=row.cells[1:]) for row in rows]
    pairs = [list(map(NUMBER.fullmatch, _without_name(row).cells[:2])) for row in rest]
    return rest if (headed or counts) and all(len(pair) == 2 and all(pair) for pair in pairs) else rows


def _without_name(row: TextRow) -> TextRow:
    cells = [cell for cell in row.cells if cell]
    name = list(takewhile(lambda cell: not NUMBER.fullmatch(cell), cells))
    named = len(cells) - len(name) >= 2 and not any(map(_NOT_A_NAME.fullmatch, name))
    return replace(row, cells=cells[len(name) :] if named else cells)


def _ranges_of(row: TextRow, numbers: NumberParser) -> list[MhzRange]:
    """The first two cells, and any dashed range that stands alone in the rest of the line."""
    if len(row.cells) < 2 or (len(row.cells) > 2 and NUMBER.fullmatch(row.cells[2])):
        hint = f", or {HOW_TO_GIVE_CHANNELS}" if all(map(str.isdecimal, row.cells)) else ""
        raise fault_at(numbers.path, row.number, _NOT_A_RANGE + hint)

    def parsed(ends: Sequence[str]) -> MhzRange:
        low, high = sorted(numbers.parse(end, row) for end in ends)
        return low, high

    ranges = [parsed(row.cells[:2])]
    note = (" " if row.spaced else "; ").join(row.cells[2:])

    def like_frequencies(*ends: str) -> bool:
        """Unlike the numbers of `TV channels 35-36` or of a date."""
        low, high = ranges[0]
        return all(low / WIDEST_RATIO < float(end.replace(",", ".")) < high * WIDEST_RATIO for end in ends)

    unread = ""
    position = 0
    for dashed in _DASHED.finditer(note):
        before = note[position : dashed.start()]
        position = dashed.end()
        alone = _JOINING_WORD.fullmatch(re.split(r"[,;]", before)[-1].strip())
        if _OTHER_UNIT.match(note, position) or _OTHER_NOUN.search(before):
            unread += f"{before} | "
        elif alone and not _DATES.fullmatch(dashed[0]):
            ranges.append(parsed(dashed.groups()))
            unread += f"{before} | "
        else:
            unread += before + dashed[0]
    for pair in re.finditer(rf"(?<![\d.])(?=({_END})(?:{_DASH}|[\s,;:]+)({_END}))", unread + note[position:]):
        if like_frequencies(pair[1], pair[2]):
            cause = f"{pair[1]} to {pair[2]} may be a second range"
            remedy = "put it on a line of its own, or put # before it if it is a note"
            raise fault_at(numbers.path, row.number, f"{cause}; {remedy}")
    return ranges


@dataclass(frozen=True)
class ChannelList:
    numbers: str  # as `parse_channels` takes them
    first: Literal["lowest", "highest"]  # the frequency of channel 0
    out_of: int  # the number of channels that the list was made for, or 0 if it does not say


def parse_channels(text: str) -> list[slice]:
    """`7,100:150,300:` as slices. A third number after another colon is a stride, as in PRESTO."""
    parts = []
    for word in text.replace(",", " ").split():
        if not (span := _SPAN.fullmatch(word)):
            raise ValueError(f"{word[:40]!r} is not a channel or a span of them; write them like 7,100:150")
        start = int(span[1] or span[2] or 0)
        last = span[1] or span[3]
        if last and int(last) < start:
            raise ValueError(f"the span {word} runs backward; write {last}:{start}")
        parts.append(slice(start, int(last) + 1 if last else None, int(span[4] or 1)))
    return parts


def read_channel_list(path: str | Path) -> ChannelList | None:
    """The file's channel numbers, or None if nothing shows that its numbers are channels and not MHz."""
    text = read_text(path)
    heading = _HEADING.search(text)
    lines = [line.partition("#")[0] for line in text.split("\n")]
    body = " ".join(lines)
    heimdall = "-zap_chans" in body.lower() or bool(heading and heading[1].lower() == "heimdall")
    spans_only = ":" in body and re.fullmatch(r"[\d\s,;:]*", body)
    if not (heading or heimdall or spans_only or _PRESTO_FLAG.search(body)):
        return None
    if heimdall and _PRESTO_FLAG.search(body):
        raise fault_at(path, None, "PRESTO and Heimdall count from opposite ends; keep the flags of one")
    words = []
    for number, line in enumerate(lines, 1):
        spans = _HEIMDALL_FLAG.sub(r" \1:\2 ", _PRESTO_FLAG.sub(" ", line))
        spans = re.sub(r"(?<=\d) *[-:] *(?=\d)", ":", re.sub(r"[,;\\\"']", " ", spans))
        try:
            parse_channels(spans)
        except ValueError as error:
            raise fault_at(path, number, str(error)) from None
        words += spans.split()
    count = re.search(r"of (\d{1,9})", heading[2]) if heading else None
    return ChannelList(",".join(words), "highest" if heimdall else "lowest", int(count[1]) if count else 0)
