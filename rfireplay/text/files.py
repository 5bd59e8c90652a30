"""Bytes to text, however an editor or a spreadsheet saved them, and values that know their line."""

import codecs
import functools
import logging
import re
from pathlib import Path
from typing import Any

from rfireplay.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {"\ufeff": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "\r\n": "\n", "\r": "\n"}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# 1,420 may be 1420 or 1.42. Nothing that we read is as large as 600,125, so that is a decimal.
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d?[,.]\d{3}")


class Located(dict[str, Any]):
    """A mapping that remembers the line on which it, and each of its keys, was written."""

    def __init__(self, line: int | None = None) -> None:
        super().__init__()
        self.line = line
        self.key_lines: dict[str, int] = {}


class CommaDecimal(float):
    """A number such as `0,5`. It keeps its text, since a list of two numbers may have been meant."""

    text: str


def line_of(mapping: object, key: str | None = None) -> int | None:
    """The line of `key`, or else of the mapping. None if it did not come from a file."""
    if not isinstance(mapping, Located):
        return None
    return mapping.line if key is None else mapping.key_lines.get(key, mapping.line)


@functools.lru_cache(maxsize=256)
def warn_once(message: str) -> None:
    """For a remark on a file, which one command may read many times: once for each variant, for example."""
    logging.getLogger(__name__).warning("%s", message)


def fault_at(name: object, line: int | None, message: str) -> InputError:
    return InputError(f"{name}, line {line}: {message}" if line else f"{name}: {message}")


def decode_text(raw: bytes) -> str:
    """Text with plain spaces and line ends.

    Bytes that are not UTF-8 are read as Windows-1252. Those that mean nothing there either become U+FFFD.
    """
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    if encoding == "utf-8":
        escaped = raw.decode(errors="surrogateescape")
        text = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), escaped)
    else:
        text = raw.decode(encoding, errors="replace")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text. A byte that did not decode is harmless in a comment, so each parser judges U+FFFD."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if len(raw) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB; is it the right file?")
    text = decode_text(raw)
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as plain text in UTF-8")
    return re.sub(r"(?m)^```\w* *$", "", text)  # the fence of text that was pasted from a chat or a page
