"""Which of a run's segments no longer agree with the input, and so must be replayed again."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from rfireplay.acquisition import Beam, Fault
from rfireplay.bursts import Burst, PulseTrain
from rfireplay.products import Segment, SegmentFile
from rfireplay.replay.mending.timelines import differences, rewritten
from rfireplay.replay.stream import checksum
from rfireplay.spans import Span, common, joined, length, within, without

# Reading a whole archive again after `cp -r` would cost as much as the replay, so only this many values
# of a beam are checked (64 CHIME chunks), unless some of them turn out to differ.
_MOST_VALUES = 2**30


@dataclass(frozen=True)
class DataCheck:
    """How the data of a beam compares with what the run read, in samples."""

    changed: list[Span] = field(default_factory=list)  # new, or different
    equal: list[Span] = field(default_factory=list)  # read again, and found to be the same
    unreadable: list[Span] = field(default_factory=list)  # read by the run, but not readable now
    unchecked: list[Span] = field(default_factory=list)  # rewritten, and judged by its headers alone


def compare_data(before: Beam, after: Beam, done: Sequence[SegmentFile]) -> DataCheck:
    """The two beams have the same time zero. Only files that were rewritten are read."""
    if before == after:
        return DataCheck()
    changed = differences(before.files, after.files)
    suspects = rewritten(before.files, after.files)
    recorded: dict[Span, set[int]] = defaultdict(set)  # two segments may have seen two versions of a block
    for start, stop, crc in (row for file in done if suspects for row in file.checksums()):
        if within(suspects, start, stop):
            recorded[start, stop].add(crc)
    blocks = sorted(recorded)
    step = max(1, -(-length(blocks) * after.axes.nfreq // _MOST_VALUES))
    found = {block: _checksum_of(after, block) for block in blocks[::step]}
    if any(crc is None or recorded[block] != {crc} for block, crc in found.items()):
        found |= {block: _checksum_of(after, block) for block in blocks if block not in found}
    equal = [block for block, crc in found.items() if recorded[block] == {crc}]
    different = [block for block, crc in found.items() if crc is not None and recorded[block] != {crc}]
    used = common(suspects, [span for file in done for span in file.spans])
    return DataCheck(
        changed=joined([*changed, *different, (min(before.nt, after.nt), max(before.nt, after.nt))]),
        equal=without(equal, different),
        unreadable=joined(block for block, crc in found.items() if crc is None),
        unchecked=without(used, [*found, *changed]),
    )


def changed_bursts(before: Sequence[Burst], after: Sequence[Burst], beam: Beam) -> list[Span]:
    """Where only one of them adds something. A population spreads out anew as the data grows."""
    if not (others := list(set(before) ^ set(after))):
        return []

    return joined(PulseTrain(others, beam.axes).spans())


def outdated_segments(
    segments: Sequence[Segment],
    unread: dict[Segment, list[Span]],
    changed: list[Span],
    beam: Beam,
    needs: Callable[[Segment], Span],
) -> Iterator[Segment]:
    """Those that depend on `changed`, and those that failed to read a file that can now be read."""
    readable: dict[Span, bool] = {}
    for segment in segments:
        if within(changed, *needs(segment)):
            yield segment
            continue
        for span in unread.get(segment, []):
            if span not in readable:
                readable[span] = beam.is_readable(span)
            if readable[span]:
                yield segment
                break


def _checksum_of(beam: Beam, span: Span) -> int | None:
    """None if it cannot be read. If files now meet inside it, no checksum can be compared: that gives -1."""
    faults: list[Fault] = []
    blocks = beam.reader(faults.append).read(*span)
    return None if faults else checksum(blocks[0]) if len(blocks) == 1 else -1
