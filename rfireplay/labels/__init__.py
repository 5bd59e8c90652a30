"""Tells the sky from interference: a label and a reason for each event."""

from rfireplay.labels.labeller import Labeller
from rfireplay.labels.names import BURST, LABELS, PULSAR, RFI, UNSURE, is_false_positive, is_injected, is_sky

__all__ = [
    "BURST",
    "LABELS",
    "PULSAR",
    "RFI",
    "UNSURE",
    "Labeller",
    "is_false_positive",
    "is_injected",
    "is_sky",
]
