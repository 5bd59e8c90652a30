"""Replaying an interval of a run again from its inputs, at full resolution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfireplay.acquisition import Fault
from rfireplay.chain import Chain, Cleaner
from rfireplay.errors import InputError
from rfireplay.products.beam import BeamRun
from rfireplay.products.cells import Cell
from rfireplay.products.places import moved
from rfireplay.products.sources import read_bursts
from rfireplay.replay.feed import BlockFeed
from rfireplay.replay.segments import WindowGrid
from rfireplay.samples import Block, CleanBlock, Floats

MAX_VALUES = 2**30


@dataclass(frozen=True)
class CleanedPiece:
    """The arrays of `clean` are the chain's own buffers, and the next piece replaces them."""

    clean: CleanBlock
    blocks: list[Block]

    def raw(self) -> Floats:
        """The input, with any injected bursts, and NaN where it is missing."""
        start, stop = self.clean.start, self.clean.start + self.clean.nt
        raw = np.full((len(self.clean.mask), self.clean.nt), np.nan, np.float32)
        for block in self.blocks:
            a, b = max(start, block.start), min(stop, block.start + block.nt)
            if a < b:
                floats, inside = block.decoded(), np.s_[:, a - block.start : b - block.start]
                intensity, weights = floats.intensity[inside], floats.weights[inside]
                present = (weights > 0) & np.isfinite(weights) & np.isfinite(intensity)
                np.copyto(raw[:, a - start : b - start], intensity, where=present)
        return raw


@dataclass(frozen=True)
class Samples:
    """Intensity by channel and sample from `start` on: `raw` is NaN where missing, `clean` where masked."""

    start: int
    raw: Floats
    clean: Floats


def stream_interval(
    beam: BeamRun, start: int, stop: int, *, chain: Chain | None = None, cell: Cell | None = None
) -> Iterator[CleanedPiece]:
    """The pieces that touch `start` to `stop`, with the run's chain, phase and injections.

    They hold the detrended intensity or, with `cell`, the far cheaper binned waterfall and raw input.
    Windows with no data are left out. A file that was a gap in the run is one here, and any other that
    cannot be read is an `InputError`.
    """
    run, source = beam.run, beam.source
    plan = (chain or run.chain).plan(beam.axes, prelude=source.prelude)
    known = {moved(fault.path, run.remap) for fault in run.faults}

    def on_fault(fault: Fault) -> None:
        if fault.path not in known:
            raise InputError(f"{fault}; this needs the run's input, so put it back, or give --remap OLD=NEW")

    samples = BlockFeed(source, read_bursts(run.directory, beam.label), on_fault)
    cleaner, grid = (
        Cleaner(plan, intensity=cell is None, waterfall=cell, raw=cell),
        WindowGrid(plan.window, beam.phase),
    )
    for first in map(grid.start, grid.occupied(source.spans(), start, stop)):
        blocks = samples.read(first, first + plan.window)
        for clean in cleaner.clean(blocks, first):
            if clean.start >= stop:
                return
            if clean.start + clean.nt > start:
                yield CleanedPiece(clean, blocks)


def read_interval(beam: BeamRun, start: int, stop: int, *, chain: Chain | None = None) -> Samples:
    """Samples `start` to `stop` of a beam, before and after the chain. They may reach outside the data."""
    if not 0 <= (stop - start) * beam.axes.nfreq <= MAX_VALUES:
        most = MAX_VALUES // beam.axes.nfreq
        raise InputError(f"samples {start} to {stop} cannot be held at once; ask for 0 to {most} of them")
    raw, clean = np.full((2, beam.axes.nfreq, stop - start), np.nan, np.float32)
    for piece in stream_interval(beam, start, stop, chain=chain):
        block = piece.clean
        assert block.intensity is not None
        a, b = max(start, block.start), min(stop, block.start + block.nt)
        there, here = np.s_[:, a - block.start : b - block.start], np.s_[:, a - start : b - start]
        raw[here] = piece.raw()[there]
        np.copyto(clean[here], block.intensity[there], where=block.kept()[there])
    return Samples(start, raw, clean)
