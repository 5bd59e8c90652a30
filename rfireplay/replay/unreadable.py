"""Beams of which not even a header could be read, so that only their folders and streams tell of them."""

import os
import re
from collections import defaultdict
from pathlib import Path

from rfireplay.acquisition import Fault, Survey
from rfireplay.options import Options
from rfireplay.replay.selection import is_chosen


def unreadable_beams(survey: Survey, options: Options) -> dict[str, str]:
    """Why each failed, by its label, or by the name of its folder or stream if that has no number."""
    if not survey.faults:
        return {}
    found = {beam.number for beam in survey.beams}
    failures: dict[str, str] = {}
    labels = defaultdict(set)
    for beam in survey.beams:
        for folder in {os.path.dirname(path) for path in beam.sizes}:  # noqa: PTH120  (Path is slow)
            labels[Path(folder)].add(beam.label)
    for place, fault in {_place(fault): fault for fault in reversed(survey.faults)}.items():
        if place in labels:
            continue
        if named := re.findall(r"beam[_-]?(\d{1,6})(?!\d)", f"{place.name}/{Path(fault.path).name}".lower()):
            if (number := int(named[-1])) not in found and is_chosen(number, options):
                failures[f"{number:04d}"] = unread_cause(fault)
        elif not options.beams and (place.suffix.lower() == ".json" or _holds_a_beam(place, labels)):
            failures[place.name] = unread_cause(fault)
    return failures


def unread_cause(fault: Fault) -> str:
    cause = fault.cause.partition(";")[0]
    return f"none of its files could be read ({fault.path}: {cause}); put them back, and repeat the command"


def _place(fault: Fault) -> Path:
    """A fault names a stream file, a folder that could not be listed, or a data file in its folder."""
    path = Path(fault.path)
    return path if path.suffix.lower() == ".json" or os.path.isdir(path) else path.parent  # noqa: PTH112


def _holds_a_beam(folder: Path, labels: dict[Path, set[str]]) -> bool:
    """Whether the folders beside it hold a beam each. If they hold the hours of one, it is only a gap."""
    beside = [label for other, own in labels.items() if other.parent == folder.parent for label in own]
    return 0 < len(beside) == len(set(beside))
