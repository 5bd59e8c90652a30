"""Replaying an interval of a run again from its inputs, at full resolution."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rfireplay import arguments
from rfireplay.acquisition import Fault
from rfireplay.array_types import Floats
from rfireplay.chain import ChainLike, as_chain
from rfireplay.errors import InputError
from rfireplay.products import BeamRun, Cell, Run, as_beam, read_source
from rfireplay.replay.stream import BeamFeed, ChainStream, CleanedPiece
from rfireplay.spans import joined, within

log = logging.getLogger(__name__)
MAX_VALUES = 2**30


@dataclass(frozen=True)
class Samples:
    """Intensity by channel and sample from `start` on: `raw` is NaN where missing, `clean` where masked."""

    start: int
    raw: Floats
    clean: Floats

    def __repr__(self) -> str:
        channels, nt = self.raw.shape
        return f"<samples {self.start} to {self.start + nt} of {channels} channels: .raw and .clean>"


def stream_interval(
    beam: BeamRun, start: int, stop: int, *, chain: ChainLike | None = None, cell: Cell | None = None
) -> Iterator[CleanedPiece]:
    """The pieces that touch `start` to `stop`, with the run's chain, phase and injections.

    They hold the detrended intensity or, with `cell`, the far cheaper binned waterfall and raw input.
    Windows with no data are left out. A file that was a gap in the run is one here, and any other that
    cannot be read is an `InputError`.
    """
    source = beam.source
    chosen = beam.run.chain.without_code() if chain is None else as_chain(chain)
    plan = chosen.plan(beam.axes, prelude=source.prelude)
    unread = joined(span for segment in beam.segments for span in segment.spans_unread(source, (0, beam.nt)))
    failed = {file.path for span in unread for file in source.part(*span).files}
    if unread:  # what the run could not read stays a gap here, even if it is back
        seen = (f for f in source.files if f.path not in failed or within(beam.spans, f.start, f.stop))
        source = replace(source, files=tuple(seen))

    faults: dict[str, str] = {}
    feed = BeamFeed(source, read_source(beam.run.directory, beam.label).bursts, faults)
    stream = ChainStream(feed, plan, beam.phase, intensity=cell is None, waterfall=cell, raw=cell)
    for piece in stream.pieces(start, stop):
        for path in sorted(faults.keys() - failed):
            remedy = "this needs the run's input, so put it back, or give --remap OLD=NEW"
            raise InputError(f"{Fault(path, faults[path])}; {remedy}")
        yield piece


def read_interval(
    beam: BeamRun | Run | str | Path, start: int, stop: int, *, chain: ChainLike | None = None
) -> Samples:
    """Make an interval of a run again from its input files, at full resolution, before and after the chain.

    The run's window phase and injected bursts are used. If the input has moved, open the run with `remap=`.

    Args:
        beam: a beam of a run, such as `run.beams[72]`. A run of one beam, or its path, will also do.
        start: the first sample (not second), counted from the beam's first. It may lie outside the data.
        stop: the sample after the last.
        chain: another chain to try: a preset's name, a file or a loaded chain. The default is the run's.

    Returns:
        `raw` and `clean`, float32 by channel (highest frequency first) and sample. `raw` is NaN where the
        input is missing, and `clean` is detrended and NaN where it is masked.

    Example:
        >>> beam = rfireplay.open_run("storm-run").beams[72]
        >>> samples = rfireplay.read_interval(beam, 4096, 5120, chain="paper")
        >>> plt.imshow(samples.clean, aspect="auto")
    """
    if isinstance(start, float) or isinstance(stop, float):
        log.warning("start and stop are samples here; for seconds, give beam.sample_at of them")
    try:
        start = arguments.whole("start", start)
        stop = arguments.whole("stop", stop)
    except InputError as error:
        raise InputError(f"{error} of samples; for seconds, give beam.sample_at(seconds)") from None
    beam = as_beam(beam)
    if stop < start:
        raise InputError(f"stop={stop} is before start={start}; give samples from the beam's first, in order")
    if (stop - start) * beam.axes.nfreq > MAX_VALUES:
        most = MAX_VALUES // beam.axes.nfreq
        raise InputError(f"samples {start} to {stop} cannot be held at once; ask for 0 to {most} of them")
    raw, clean = np.full((2, beam.axes.nfreq, stop - start), np.nan, np.float32)
    for piece in stream_interval(beam, start, stop, chain=chain):
        block = piece.clean
        assert block.intensity is not None
        a = max(start, block.start)
        b = min(stop, block.start + block.nt)
        there = np.s_[:, a - block.start : b - block.start]
        here = np.s_[:, a - start : b - start]
        raw[here] = piece.raw()[there]
        np.copyto(clean[here], block.intensity[there], where=block.kept()[there])
    return Samples(start, raw, clean)
