"""Writing and opening the single files of a run, and what all writers of products have in common."""

import csv
import gzip
import io
import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

from rfireplay.errors import InputError
from rfireplay.formats import whole_file

Stored = TypeVar("Stored")
Item = TypeVar("Item")


class DamagedProduct(InputError):
    """A file of a run that is lost or spoilt, as opposed to one that cannot be reached just now."""

    def __init__(self, path: object, state: str = "is damaged") -> None:
        super().__init__(path, state)

    def __str__(self) -> str:
        path, state = self.args
        return f"{path}: {state}; repeat the `rfireplay run` command of this run, which makes it again"


class ProductWriter(ABC, Generic[Item]):
    """Stores one product in a segment's file.

    It is given what the whole task makes, lead-in included and in order of time, and keeps the part that
    belongs to the segment. Most take the chain's `CleanBlock`s. The others take what the search gives.
    """

    @abstractmethod
    def add(self, item: Item) -> None: ...

    def finish(self) -> None:
        """Write what is still held back."""


def write_bytes(path: Path, content: bytes) -> None:
    with whole_file(path) as sink:
        sink.write(content)


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_bytes(path, json.dumps(content, indent=indent).encode() + b"\n")


def read_json(path: Path, build: Callable[[Any], Stored]) -> Stored:
    try:
        content = path.read_bytes()
        return build(json.loads(gzip.decompress(content) if path.suffix == ".gz" else content))
    except FileNotFoundError:
        raise DamagedProduct(path, "is missing") from None
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
        EOFError,
        gzip.BadGzipFile,
        zlib.error,
    ):
        raise DamagedProduct(path) from None


def count_rows(content: bytes) -> int:
    """Of a CSV file, without its header. Raises `ValueError` if it is cut inside a row, or garbled."""
    try:
        widths = [len(row) for row in csv.reader(io.StringIO(content.decode(), newline="")) if row]
    except csv.Error as error:
        raise ValueError(error) from None
    if len(set(widths)) != 1 or not content.endswith(b"\n") or b"\0" in content:
        raise ValueError("its rows are uneven")
    return len(widths) - 1


def read_csv_file(path: Path, rows: int | None) -> bytes:
    """One of a run's tables, which was written with `rows` rows. Versions 1 and 2 did not record that."""
    try:
        content = path.read_bytes()
        found = count_rows(content)
    except FileNotFoundError:
        raise DamagedProduct(path, "is missing") from None
    except ValueError:
        raise DamagedProduct(path) from None
    if rows is not None and found < rows:
        raise DamagedProduct(path, f"has {found} of its {rows} rows")
    return content


def is_as_written(path: Path, crc32: int | None) -> bool:
    """Whether a file is there, and has this checksum if one was recorded."""
    try:
        return crc32 in (None, zlib.crc32(path.read_bytes()))
    except FileNotFoundError:
        return False
