"""The simulator's ingredients and named scenes. Nothing heavy is imported, since `--help` lists them."""

import re
from collections.abc import Iterable
from typing import Any

from rfireplay.errors import InputError, suggest

_EVERYDAY = {
    "bandpass": "a gain that varies across the band, between channels and slowly in time",
    "ripple": "the 30 MHz standing wave, and at 16384 channels the pattern within each coarse channel",
    "missing": "dead correlator nodes and dropped packets",
    "lte": "bright frames at 730 to 755 MHz",
    "tv": "fading 6 MHz stations",
    "narrowband": "keyed carriers",
    "broadband": "short, wide, undispersed sparks",
    "aircraft": "distant stations reflected for seconds",
    "pulsar": "a pulsar in the first beam",
}
STORMS = {
    "storm": "signals that hop within coarse channels, in one band",
    "roaming": "the same signals, in other bands every 12 s",
    "flashes": "faint quarter-second flickers over 100 MHz",
    "ducting": "16 distant television stations that fade within tens of milliseconds",
    "cellular": "a new band of ten carriers at 452 to 502 MHz",
    "radar": "slow chirps from 450 to 420 MHz",
    "gain_steps": "bands of 10 MHz whose gain jumps several times a second",
}
INGREDIENTS = _EVERYDAY | STORMS
_INSTRUMENT = ("bandpass", "ripple", "missing")
ORDINARY = (*_INSTRUMENT, "lte", "tv", "narrowband", "broadband")
_BURSTS = "snr=28:50,width_s=0.001:0.008,scattering_s=0:0.0001,spectral_index=-2:2"

PRESETS: dict[str, dict[str, Any]] = {
    "noise": {},
    "quiet": {"ingredients": _INSTRUMENT},
    "day": {"ingredients": (*ORDINARY, "aircraft", "pulsar"), "bursts": f"every_s=5,{_BURSTS}"},
}
PRESETS |= {
    name: {
        "ingredients": (*ORDINARY, name),
        "channels": 2048,
        "seconds": 24 if name == "storm" else 48,
        "bursts": f"every_s=4,{_BURSTS}",
    }
    for name in STORMS
}


def ingredient_names(lists: Iterable[Any]) -> list[str]:
    """From texts that each hold one name or several."""
    names = re.findall(r"[^,;\s]+", ",".join(map(str, lists)).lower().replace("-", "_"))
    for name in names:
        if name not in INGREDIENTS:
            raise InputError(f"there is no {name!r} among the ingredients; {suggest(name, INGREDIENTS)}")
    return names
