"""The one place that reads what people type: configs, range lists, tables and run-lists.

Read `files.py` first, which turns bytes into text whose values know their line. `documents.py` reads YAML and
JSON, `tables.py` tables of numbers, and `ranges.py` lists of frequencies or channels to mask.
"""

from rfireplay.text.documents import (
    MAX_DEPTH,
    inline_yaml,
    load_json,
    load_yaml,
    parse_json,
    parse_yaml,
    tidy_numbers,
    validate,
)
from rfireplay.text.files import CommaDecimal, Located, decode_text, fault_at, line_of, read_text, warn_once
from rfireplay.text.ranges import (
    HOW_TO_GIVE_CHANNELS,
    parse_channels,
    parse_ranges,
    read_channel_list,
    read_ranges,
    warn_if_too_wide,
)
from rfireplay.text.tables import NUMBER, read_table
