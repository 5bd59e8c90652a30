"""Judges each event alone, by its own measurements."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Ints
from rfireplay.samples import Axes
from rfireplay.search import Records
from rfireplay.sky.evidence import CHANCE_SNR, CURVED_WIDTHS, NARROW
from rfireplay.sky.names import BURST, RFI, UNSURE

SURE_SNR = 8.0  # and hours of white noise do not reach this
_DROP = 0.75  # an event owes its S/N to interference if less than this share survives the local noise
_REST_SNR, _REST_SHARE = 4.0, 0.3  # the band beside a narrow range holds nothing if it has less than either
_UNDISPERSED_WIDTHS = 0.7  # a shorter sweep costs a pulse under a tenth of its S/N if it is ignored
_DISPERSED_WIDTHS = 1.5  # a sweep must be this long before it tells a burst from an impulse
_RIVAL_WIDTHS = 40.0  # beside a longer sweep, an undispersed pulse that covers it counts as local noise
_FIT_GAIN, _FIT_SIGMA = (
    1.1,
    5.0,
)  # one shape beats another by more than rounding to cells, and noise, can give
_SEEN = 0.6  # of the event's S/N, that the line must have
_CLIPPED = 0.5  # of the subbands: chance masks one or two along a sweep

_RANGE = "{low_mhz:.0f}-{high_mhz:.0f} MHz"
_LOCAL = "S/N {local_snr:.1f} against the local noise"
# The label and the reason of each rule. Reasons have no commas, so that `cut` and `awk` can read the catalog.
_RULES = {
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
}


class Verdicts(NamedTuple):
    """A label and a reason for each event."""

    label: NDArray[np.object_]
    reason: NDArray[np.object_]

    def give(self, which: Ints | np.intp, label: str, reason: str) -> None:
        self.label[which], self.reason[which] = label, reason


def owes_much_to_noise(events: Records, evidence: Records) -> NDArray[np.bool_]:
    return evidence["local_snr"] < _DROP * np.maximum(evidence["loud_snr"], events["snr"])


def is_chirp(evidence: Records) -> NDArray[np.bool_]:
    """Whether a straight line fits clearly better than the dispersion law."""
    chirp, law = evidence["chirp_snr"], evidence["law_snr"]
    # The coarse waterfall blurs a sharp pulse, so the line must also have much of what the search found.
    return (chirp > _SEEN * evidence["local_snr"]) & _beats(chirp, law)


def may_be_chirp(evidence: Records) -> NDArray[np.bool_]:
    """Whether a straight line fits about as well as the dispersion law, or better."""
    return (evidence["bend_widths"] < CURVED_WIDTHS) & ~_beats(evidence["law_snr"], evidence["chirp_snr"])


def _beats(snr: Doubles, other: Doubles) -> NDArray[np.bool_]:
    return (snr > _FIT_GAIN * other) & (snr**2 > other**2 + _FIT_SIGMA**2)


def judge(events: Records, evidence: Records, axes: Axes) -> Verdicts:
    """The first rule that applies to an event decides."""
    local, band, sweep = evidence["local_snr"], evidence["band_snr"], evidence["sweep_widths"]
    coarse = evidence["coarse_snr"]
    # In data that is already dedispersed, the pulses of interest are the ones with no sweep.
    swept = axes.ref_dm == 0
    drowned = (local < CHANCE_SNR) & owes_much_to_noise(events, evidence)
    in_narrow_range = evidence["high_mhz"] <= (1 + NARROW) * evidence["low_mhz"]
    narrow = evidence["rest_snr"] < np.maximum(
        _REST_SNR, _REST_SHARE * np.where(in_narrow_range, band, local)
    )
    covered = (sweep < _RIVAL_WIDTHS) & (evidence["undispersed_snr"] > np.maximum(band, coarse))
    applies = {
        "unmeasured": ~evidence["measured"],
        "clipped": (evidence["clipped"] >= _CLIPPED) & (sweep >= _DISPERSED_WIDTHS),
        "drowned": drowned,
        "narrow": narrow & (local >= CHANCE_SNR),
        "unswept": swept & (sweep < _UNDISPERSED_WIDTHS),
        "undispersed": swept & covered,
        "chirp": swept & is_chirp(evidence),
        "faint": local < SURE_SNR,
        "short": swept & (sweep < _DISPERSED_WIDTHS),
        "dispersed": np.ones(len(events), bool),
    }
    chosen, rules = np.argmax(list(applies.values()), axis=0), [_RULES[name] for name in applies]
    names = evidence.dtype.names or ()
    reasons = [
        rules[rule][1].format(peak_mhz=peak, **dict(zip(names, row, strict=True)))
        for rule, row, peak in zip(chosen, evidence.tolist(), events["peak_freq_mhz"].tolist(), strict=True)
    ]
    labels = np.array([label for label, _ in rules], object)[chosen]
    return Verdicts(labels, np.array(reasons, object))
