"""The one place that reads what people type: configs, range lists, tables and run-lists."""

from rfireplay.text.documents import load_json, load_yaml, parse_yaml
from rfireplay.text.files import Located, decode_text, line_of, printable, read_text
from rfireplay.text.models import validate
from rfireplay.text.ranges import read_ranges
from rfireplay.text.tables import read_table

__all__ = [
    "Located",
    "decode_text",
    "line_of",
    "load_json",
    "load_yaml",
    "parse_yaml",
    "printable",
    "read_ranges",
    "read_table",
    "read_text",
    "validate",
]
