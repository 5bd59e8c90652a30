"""Sets of samples, as ordered lists of (start, stop)."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence

Span = tuple[int, int]


def joined(spans: Iterable[Span]) -> list[Span]:
    """The same samples in order, with spans that meet or overlap made one."""
    whole: list[Span] = []
    for start, stop in sorted(spans):
        if whole and start <= whole[-1][1]:
            whole[-1] = whole[-1][0], max(stop, whole[-1][1])
        elif start < stop:
            whole.append((start, stop))
    return whole


def overlap(one: Span, other: Span) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def clipped(spans: Sequence[Span], start: int, stop: int) -> list[Span]:
    return [(max(a, start), min(b, stop)) for a, b in spans if max(a, start) < min(b, stop)]


def within(spans: Sequence[Span], start: int, stop: int) -> list[Span]:
    """Like `clipped`, but quick, for spans that are in order and apart."""
    first = bisect_right(spans, start, key=lambda span: span[1])
    return clipped(spans[first : bisect_left(spans, stop, key=lambda span: span[0])], start, stop)


def without(spans: Iterable[Span], removed: Iterable[Span]) -> list[Span]:
    holes = joined(removed)
    left = []
    for start, stop in joined(spans):
        i = bisect_right(holes, start, key=lambda hole: hole[1])
        while i < len(holes) and holes[i][0] < stop:
            left.append((start, holes[i][0]))
            start = holes[i][1]
            i = i + 1
        left.append((start, stop))
    return [(start, stop) for start, stop in left if start < stop]


def common(one: Sequence[Span], other: Iterable[Span]) -> list[Span]:
    """The samples that are in both."""
    return without(one, without(one, other))


def length(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)
