"""A stretch of one beam, which trials replay as if it were a whole acquisition."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from rfireplay.acquisition import Beam
from rfireplay.bursts import Burst
from rfireplay.formats import NT_CHUNK
from rfireplay.replay import MARGIN, BeamFeed
from rfireplay.samples import Block
from rfireplay.spans import clipped

MOST_HELD_BYTES = 2**30  # of input that a task keeps for its trials; more is read again for each


@dataclass(frozen=True)
class TrialInterval:
    """Samples `start` to `stop` of `beam`, in windows of `window`. Trials count time from `start`."""

    beam: Beam
    start: int
    stop: int
    window: int
    margin: int = 0  # that the chain reads on each side of a window

    def __str__(self) -> str:
        first, last = (max(sample, 0) * self.beam.axes.dt_s for sample in (self.start, self.stop))
        return f"beam {self.beam.label}, {first:.0f} to {last:.0f} s"

    @property
    def nt(self) -> int:
        return self.stop - self.start

    @property
    def origin_s(self) -> float:
        return self.start * self.beam.axes.dt_s

    @property
    def bytes_per_sample(self) -> int:
        """In memory: CHIME's chunks stay packed, and all else becomes floats with weights."""
        packed = all(file.nt == NT_CHUNK and file.stretch == 1 for file in self.beam.files)
        return self.beam.axes.nfreq * (1 if packed else 8)

    def spans_s(self) -> list[tuple[float, float]]:
        """The data, in seconds on the beam's clock."""
        dt_s = self.beam.axes.dt_s
        return [(a * dt_s, b * dt_s) for a, b in clipped(self.beam.spans(), self.start, self.stop)]

    @property
    def seconds(self) -> float:
        return sum(stop - start for start, stop in self.spans_s())

    def between(self, start: int, stop: int) -> "TrialInterval":
        """Those samples, widened to whole windows."""
        start -= (start - self.start) % self.window
        stop = min(stop + (self.start - stop) % self.window, self.stop)
        more = MARGIN + self.margin
        return replace(self, beam=self.beam.part(start - more, stop + more), start=start, stop=stop)

    def ending(self, samples: int) -> "TrialInterval":
        """About that many samples, up to the last that holds data."""
        stop = min(self.stop, self.beam.part(self.start, self.stop).files[-1].stop)
        return self.between(max(stop - samples, self.start), stop)


def masked_share(kept: int, intervals: Sequence[TrialInterval]) -> float:
    """Of the samples that the intervals' files hold, those that are not among the `kept`."""
    samples = sum(each.seconds / each.beam.axes.dt_s * each.beam.axes.nfreq for each in intervals)
    return 1 - kept / max(samples, 1)


class Windows:
    """The start and the blocks of each window of an interval, for as many passes as are wanted.

    Samples count from `origin`. Files that fail go into `faults` or, if that is None, are errors.
    """

    def __init__(
        self,
        interval: TrialInterval,
        faults: dict[str, str] | None,
        bursts: Sequence[Burst] = (),
        origin: int | None = None,
    ) -> None:
        self._interval, self._faults, self._bursts = interval, faults, bursts
        self._origin = interval.start if origin is None else origin
        self._held: list[tuple[int, list[Block]]] | None = None

    def __iter__(self) -> Iterator[tuple[int, list[Block]]]:
        if self._held is None and self._interval.nt * self._interval.bytes_per_sample <= MOST_HELD_BYTES:
            self._held = list(self._read())
        return self._read() if self._held is None else iter(self._held)

    def _read(self) -> Iterator[tuple[int, list[Block]]]:
        interval, origin = self._interval, self._origin
        feed = BeamFeed(interval.beam, self._bursts, self._faults)
        for start in range(interval.start, interval.stop, interval.window):
            blocks = feed.read(start - interval.margin, start + interval.window + interval.margin)
            yield start - origin, [replace(block, start=block.start - origin) for block in blocks]
