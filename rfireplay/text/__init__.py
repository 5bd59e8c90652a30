"""The one place that reads what people type: configs, range lists, tables and run-lists.

Read `files.py` first, which turns bytes into text whose values know their line.
"""

from rfireplay.text.channel_lists import HOW_TO_GIVE_CHANNELS, parse_channels, read_channel_list
from rfireplay.text.documents import (
    MAX_DEPTH,
    inline_yaml,
    load_json,
    load_yaml,
    parse_json,
    parse_yaml,
    tidy_numbers,
)
from rfireplay.text.files import (
    CommaDecimal,
    Located,
    decode_text,
    fault_at,
    line_of,
    printable,
    read_text,
    warn_once,
)
from rfireplay.text.models import validate
from rfireplay.text.ranges import parse_ranges, read_ranges, warn_if_too_wide
from rfireplay.text.rows import NUMBER
from rfireplay.text.tables import read_table
