"""The simulator's ingredients and named scenes. Nothing heavy is imported, since `--help` lists them."""

from typing import Any

INGREDIENTS = {
    "bandpass": "a gain that varies across the band, between channels and slowly in time",
    "ripple": "the 30 MHz standing wave, and at 16384 channels the pattern within each coarse channel",
    "missing": "dead correlator nodes and dropped packets",
    "lte": "bright frames at 730 to 755 MHz",
    "tv": "fading 6 MHz stations",
    "narrowband": "keyed carriers",
    "broadband": "short, wide, undispersed sparks",
    "aircraft": "distant stations reflected for seconds",
    "pulsar": "a pulsar in the first beam",
    "storm": "signals that hop within coarse channels, in one band",
    "roaming": "the same signals, in other bands every 12 s",
    "flashes": "faint quarter-second flickers over 100 MHz",
}
_INSTRUMENT = ("bandpass", "ripple", "missing")
ORDINARY = (*_INSTRUMENT, "lte", "tv", "narrowband", "broadband")
_BURSTS = "snr=28:50,width_s=0.001:0.008,scattering_s=0:0.0001,spectral_index=-2:2"

PRESETS: dict[str, dict[str, Any]] = {
    "noise": {},
    "quiet": {"ingredients": _INSTRUMENT},
    "day": {"ingredients": (*ORDINARY, "aircraft", "pulsar"), "bursts": f"every_s=5,{_BURSTS}"},
    "storm": {
        "ingredients": (*ORDINARY, "storm"),
        "channels": 2048,
        "seconds": 24,
        "bursts": f"every_s=4,{_BURSTS}",
    },
}
