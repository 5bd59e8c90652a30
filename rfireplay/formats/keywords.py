"""What a header says about the source and the telescope, under SIGPROC's names for every format."""

import math
import re
from collections.abc import Mapping
from typing import Any

from rfireplay.formats.base import Keyword

CHIME_TELESCOPE_ID = 20
# SIGPROC's numbers as PRESTO reads them.
TELESCOPES = {
    1: "Arecibo",
    2: "Ooty",
    3: "Nancay",
    4: "Parkes",
    5: "Jodrell",
    6: "GBT",
    7: "GMRT",
    8: "Effelsberg",
    9: "ATA",
    10: "SRT",
    11: "LOFAR",
    12: "VLA",
    CHIME_TELESCOPE_ID: "CHIME",
    21: "FAST",
    30: "MWA",
    64: "MeerKAT",
    65: "KAT-7",
}
_OTHER_NAMES = {
    "PKS": 4,
    "MURRIYANG": 4,
    "AO": 1,
    "GREENBANK": 6,
    "LOVELL": 5,
    "NRT": 3,
    "UGMRT": 7,
    "EVLA": 12,
}
_TELESCOPE_IDS = {name.upper().replace("-", ""): number for number, name in TELESCOPES.items()} | _OTHER_NAMES
# What describes the observation. The rest describes the stored samples, and so not a cleaned copy.
_TYPES: dict[str, type[Keyword]] = {
    **dict.fromkeys(["source_name", "rawdatafile", "telescope"], str),
    **dict.fromkeys(["telescope_id", "machine_id", "barycentric", "pulsarcentric", "nbeams", "ibeam"], int),
    **dict.fromkeys(["src_raj", "src_dej", "az_start", "za_start", "tstart", "fch1", "foff"], float),
}
_SEXAGESIMAL = re.compile(r"\s*([-+]?)(\d{1,3})[: ](\d\d?)(?:[: ](\d\d?(?:\.\d*)?))?\s*")

Keywords = tuple[tuple[str, Keyword], ...]


def keywords_of_sigproc(keys: Mapping[str, Any]) -> Keywords:
    """Those that a cleaned copy should keep. One whose value makes no sense is left out."""
    return tuple(
        (key, kind(keys[key]))
        for key, kind in _TYPES.items()
        if isinstance(keys.get(key), str if kind is str else int | float)
        and (kind is str or abs(keys[key]) < 2**31)
    )


def keywords_of_psrfits(primary: Mapping[str, Any]) -> Keywords:
    names = {"source_name": "SRC_NAME", "telescope": "TELESCOP", "backend": "BACKEND", "observer": "OBSERVER"}
    found: dict[str, Keyword] = {key: str(primary[card]) for key, card in names.items() if primary.get(card)}
    if number := _TELESCOPE_IDS.get(re.sub(r"[\W_]", "", str(found.get("telescope"))).upper()):
        found["telescope_id"] = number
    for key, card in (("src_raj", "RA"), ("src_dej", "DEC")):
        if parts := _SEXAGESIMAL.fullmatch(str(primary.get(card))):
            packed = int(parts[2]) * 10000 + int(parts[3]) * 100 + float(parts[4] or 0)
            found[key] = -packed if parts[1] == "-" else packed
    return tuple(found.items())


def packed_angle(angle: float) -> float:
    """Hours or degrees as SIGPROC writes them: 5.5 is 53000.0, for 05:30:00.0."""
    minutes, seconds = divmod(round(abs(angle) * 3600, 6), 60)
    return math.copysign(round(minutes // 60 * 10000 + minutes % 60 * 100 + seconds, 6), angle)


def sexagesimal(packed: float) -> str:
    """SIGPROC's -53000.0 is -05:30:00.0000."""
    digits = f"{abs(packed):011.4f}"
    return f"{'-' if packed < 0 else ''}{digits[:-9]}:{digits[-9:-7]}:{digits[-7:]}"
