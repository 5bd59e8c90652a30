"""The four labels, the rules that give them, and the judgement of each event by its own measurements."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky import limits

if TYPE_CHECKING:
    import pandas as pd

BURST, PULSAR, RFI, UNSURE = LABELS = "burst", "pulsar", "rfi", "unsure"

_RANGE = "{low_mhz:.0f}-{high_mhz:.0f} MHz"
_LOCAL = "S/N {local_snr:.1f} against the local noise"
_PERIODIC = "one of {count} pulses at DM {dm:.1f} with a period of {period_s:.4g} s"
# The label and the reason of each rule. Reasons have no commas, so that `cut` and `awk` can read the catalog.
RULES = {
    # From `judge`
    "unmeasured": ("", ""),
    "clipped": (BURST, "so bright that the chain masked its sweep in {clipped:.0%} of the band"),
    "drowned": (RFI, "noisy at {loud_low_mhz:.0f}-{loud_high_mhz:.0f} MHz: only " + _LOCAL),
    "narrow": (RFI, "narrowband: little is left without {peak_mhz:.0f} MHz"),
    "unswept": (RFI, f"not dispersed: its sweep over {_RANGE} is shorter than its width"),
    "undispersed": (RFI, "not dispersed: S/N {undispersed_snr:.1f} at DM 0 against {band_snr:.1f}"),
    "chirp": (RFI, "a chirp: S/N {chirp_snr:.1f} on a straight line against {law_snr:.1f} on a sweep"),
    "faint": (UNSURE, f"too faint to tell: {_LOCAL}"),
    "short": (UNSURE, "its sweep is too short to show that it is dispersed"),
    "dispersed": (BURST, f"dispersed over {_RANGE} with {_LOCAL}"),
    # From repetition.py
    "pulsar": (PULSAR, _PERIODIC),
    "radar": (RFI, f"{_PERIODIC} but a chirp in one part of the band only"),
    "repeater": (BURST, "{reason}; one of {count} at DM {dm:.1f} with no period"),
    # From neighbours.py
    "chirp train": (RFI, "one of {count} chirps at unrelated DMs in " + _RANGE),
    "like the storm": (RFI, "like {count} rfi events near it in width and band: only " + _LOCAL),
    "lone sweep": (UNSURE, f"it sweeps through {_RANGE} only: narrower than nearly all bursts"),
    # From coincidence.py
    "sidelobe": (UNSURE, "may be a sidelobe of a far brighter event in beam {beam}"),
    "many rows": (RFI, "about as bright in beams {one} and {other}: no source lights rows so far apart"),
}


class Verdicts(NamedTuple):
    """For each event: the rule that decided, and the label and the reason that follow from it."""

    rule: NDArray[np.object_]
    label: NDArray[np.object_]
    reason: NDArray[np.object_]

    @classmethod
    def blank(cls, count: int) -> Self:
        return cls(*np.full((3, count), "", object))

    def give(self, which: Ints | np.intp | int, rule: str, **facts: Any) -> None:
        """Decide these events by one of `RULES`, whose reason takes the `facts`."""
        label, reason = RULES[rule]
        self.rule[which] = rule
        self.label[which] = label
        self.reason[which] = reason.format(**facts)

    def passed(self, among: Ints | slice = slice(None)) -> NDArray[np.bool_]:
        """Which events may still be bursts."""
        return np.asarray((self.label[among] == BURST) | (self.label[among] == UNSURE))


def judge(events: Records, evidence: Records, axes: Axes) -> Verdicts:
    """The first rule that applies to an event decides."""
    local_snr = evidence["local_snr"]
    band_snr = evidence["band_snr"]
    sweep_widths = evidence["sweep_widths"]
    # Some sweep passes through any two blips, so it takes a third channel to show one.
    in_two_channels = evidence["high_mhz"] - evidence["low_mhz"] < 2.5 * axes.channel_mhz
    in_narrow_range = evidence["high_mhz"] <= (1 + limits.NARROW) * evidence["low_mhz"]
    least_rest = np.maximum(
        limits.REST_SNR, limits.REST_SHARE * np.where(in_narrow_range, band_snr, local_snr)
    )
    better_at_dm_0 = evidence["undispersed_snr"] > np.maximum(band_snr, evidence["coarse_snr"])
    applies = {
        "unmeasured": ~evidence["measured"],
        "clipped": (evidence["clipped"] >= limits.CLIPPED_SHARE) & (sweep_widths >= limits.DISPERSED_WIDTHS),
        "drowned": (local_snr < limits.CHANCE_SNR) & owes_much_to_noise(events, evidence),
        "narrow": (evidence["rest_snr"] < least_rest) & (local_snr >= limits.CHANCE_SNR),
        "unswept": sweep_widths < limits.UNDISPERSED_WIDTHS,
        "undispersed": (sweep_widths < limits.COVERED_WIDTHS) & better_at_dm_0,
        "chirp": is_chirp(evidence),
        "faint": local_snr < limits.SURE_SNR,
        "short": (sweep_widths < limits.DISPERSED_WIDTHS) | in_two_channels,
    }
    rules = np.select(list(applies.values()), list(applies), "dispersed").tolist()
    verdicts = Verdicts.blank(len(events))
    names = evidence.dtype.names or ()
    peaks_mhz = events["peak_freq_mhz"].tolist()
    for index, row in enumerate(evidence.tolist()):
        verdicts.give(index, rules[index], peak_mhz=peaks_mhz[index], **dict(zip(names, row, strict=True)))
    return verdicts


def owes_much_to_noise(events: Records, evidence: Records) -> NDArray[np.bool_]:
    return evidence["local_snr"] < limits.SURVIVING_SHARE * np.maximum(evidence["loud_snr"], events["snr"])


def is_chirp(evidence: Records) -> NDArray[np.bool_]:
    """Whether a straight line fits clearly better than the dispersion law."""
    chirp_snr = evidence["chirp_snr"]
    return (chirp_snr > limits.CHIRP_SHARE * evidence["local_snr"]) & _beats(chirp_snr, evidence["law_snr"])


def may_be_chirp(evidence: Records) -> NDArray[np.bool_]:
    """Whether a straight line fits about as well as the dispersion law, or better."""
    nearly_straight = evidence["bend_widths"] < limits.CURVED_WIDTHS
    return nearly_straight & ~_beats(evidence["law_snr"], evidence["chirp_snr"])


def _beats(snr: Doubles, other: Doubles) -> NDArray[np.bool_]:
    return (snr > limits.FIT_GAIN * other) & (snr**2 > other**2 + limits.FIT_SIGMA**2)


def is_sky(events: "pd.DataFrame") -> NDArray[np.bool_]:
    """Which events of a catalog are labelled `burst` or `pulsar`."""
    if "label" not in events:
        return np.zeros(len(events), bool)
    return events["label"].isin([BURST, PULSAR]).to_numpy(bool)


def is_injected(events: "pd.DataFrame") -> NDArray[np.bool_]:
    """Which events of a catalog an injected burst caused."""
    if "injection" not in events:
        return np.zeros(len(events), bool)
    return events["injection"].notna().to_numpy(bool)


def is_false_positive(events: "pd.DataFrame") -> NDArray[np.bool_]:
    """Which events are neither from the sky nor injected. Those that are `unsure` or have no label count."""
    return ~is_sky(events) & ~is_injected(events)
