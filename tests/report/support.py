import base64
from html.parser import HTMLParser

import numpy as np
import pandas as pd

import rfireplay
from rfireplay.products.catalog import group_stored_events, read_groups


class Parsed(HTMLParser):
    """What a browser would make of a page."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.images, self.rows, self.text = set(), [], [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]
        if tag == "img":
            self.images.append(base64.b64decode(dict(attrs)["src"].removeprefix("data:image/png;base64,")))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.lasttag == "td" and data.strip():
            self.rows[-1].append(data)


def with_events(run, **columns):
    """The same run with another catalog."""
    other = rfireplay.open_run(run.path)
    table = pd.DataFrame(run.events.iloc[0].to_dict() | columns)
    other.events = table.assign(id=np.arange(len(table)) + 1)
    other.groups = read_groups(group_stored_events(other, other.events))
    return other


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
