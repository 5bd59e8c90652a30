"""Lists of channel numbers, as PRESTO and Heimdall take them. Both ends of a span are included."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rfireplay.text.files import fault_at, read_text

HOW_TO_GIVE_CHANNELS = "for channel numbers, start the file with the line `# PRESTO channels`"

# Strict, since a list in MHz may well mention these programs in a comment.
_HEADING = re.compile(r"(?im)^#\s*(presto|heimdall) channels(\s*$| of \d+.*|[,:] (?:channel )?0 is.*)")
_PRESTO_FLAG = re.compile(r"(?i)--?(?:ignorechan|zapchan)\b")
_HEIMDALL_FLAG = re.compile(r"(?i)--?zap_chans\s+(\d+)\s+(\d+)")
_SPAN = re.compile(r"(\d{1,9})|(\d{0,9}):(\d{0,9})(?::([1-9]\d{0,8}))?")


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
        start, last = int(span[1] or span[2] or 0), span[1] or span[3]
        if last and int(last) < start:
            raise ValueError(f"the span {word} runs backward; write {last}:{start}")
        parts.append(slice(start, int(last) + 1 if last else None, int(span[4] or 1)))
    return parts


def read_channel_list(path: str | Path) -> ChannelList | None:
    """The file's channel numbers, or None if nothing shows that its numbers are channels and not MHz."""
    text = read_text(path)
    heading, lines = _HEADING.search(text), [line.partition("#")[0] for line in text.split("\n")]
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
