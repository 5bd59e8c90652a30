"""An HTML page that needs no other file, with its figures also saved beside it."""

import base64
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from rfireplay import __version__
from rfireplay.errors import InputError
from rfireplay.products import write_bytes
from rfireplay.report.style import DPI, WIDTH_IN, png_of


@dataclass(frozen=True)
class Text:
    text: str
    kind: Literal["text", "note", "heading", "command"] = "text"


@dataclass(frozen=True)
class Listing:
    """Lines of a config, folded away, or of a diff, in colour."""

    title: str
    lines: list[str]
    kind: Literal["listing", "diff"] = "listing"


@dataclass(frozen=True)
class Table:
    """Rows by column title. `marked` are the positions of the rows to highlight."""

    rows: list[dict[str, str]]
    marked: Sequence[int] = ()
    kind: Literal["table"] = "table"

    @classmethod
    def filled(cls, rows: list[dict[str, str]], marked: Sequence[int] = ()) -> Self:
        """Without the columns that are empty throughout."""
        titles = [title for title in rows[0] if any(row[title] for row in rows)]
        return cls([{title: row[title] for title in titles} for row in rows], marked)


@dataclass(frozen=True)
class Picture:
    data: str  # a PNG file in base 64
    description: str
    caption: str
    oversized: bool  # to be scrolled, since shrinking it would lose its samples
    kind: Literal["picture"] = "picture"


PageItem = Text | Listing | Table | Picture


@dataclass
class Page:
    """Everything given to a page is text, and the template escapes it."""

    path: Path
    title: str
    subtitle: str
    prefix: str = ""  # of the names of its figures
    alerts: list[tuple[str, list[str]]] = field(default_factory=list)  # a headline, and details
    tiles: list[tuple[str, str]] = field(default_factory=list)  # a number, and what it is
    sections: dict[str, list[PageItem]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        make_folder(self.path.parent)

    def add(self, section: str, *blocks: PageItem) -> None:
        self.sections.setdefault(section, []).extend(blocks)

    def picture(self, figure: Figure, name: str, description: str, caption: str = "") -> Picture:
        """Save a figure, and return it for `add`."""
        png = png_of(figure)
        write_bytes(self.path.with_name(f"{self.prefix}{name}.png"), png)
        oversized = max(struct.unpack(">II", png[16:24])) > 1.2 * WIDTH_IN * DPI
        return Picture(base64.b64encode(png).decode(), description, caption, oversized)

    def add_figure(
        self, section: str, figure: Figure, name: str, description: str, caption: str = ""
    ) -> None:
        self.add(section, self.picture(figure, name, description, caption))

    def write(self) -> Path:
        templates = Environment(
            loader=PackageLoader(__package__),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        html = templates.get_template("page.html").render(page=self, version=__version__)
        write_bytes(self.path, html.encode(errors="replace"))  # a path need not be valid Unicode
        return self.path


def make_folder(folder: Path) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: is not a folder that you can write to; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)


def first_of(lines: Sequence[str], most: int) -> list[str]:
    if len(lines) <= most:
        return list(lines)
    return [*lines[:most], f"and {len(lines) - most:,} more"]
