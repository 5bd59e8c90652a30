"""Replays held against the mask that L1 computed live and stored in its files.

That mask depends on where L1's windows began, so each chain is first tried at every phase on a few windows.
The best phase is then measured on many.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfireplay import arguments
from rfireplay.acquisition import Beam
from rfireplay.chain import Chain, ChainLike, load_chain, until_last_counter
from rfireplay.errors import InputError
from rfireplay.formats import NT_CHUNK
from rfireplay.options import Inputs, Options, as_inputs
from rfireplay.phrases import counted
from rfireplay.progress import Progress
from rfireplay.remap import RemapLike
from rfireplay.replay import BeamFeed, ChainStream, select_beams
from rfireplay.studies.comparison.variants import distinct

CHIME_PRESETS = "chime-2021-03", "chime-2021-03-aux", "paper", "paper-aux"
MAX_WINDOWS = 100
PROBE_WINDOWS = 3  # on which a phase is tried
SAME = 1e-5  # production's float32 sums can tip this share of a mask the other way


@dataclass(frozen=True)
class Agreement:
    """One chain on one beam. `phase` is how many samples before the first one L1's window began."""

    beam: str
    chain: str
    phase: int
    windows: int
    samples: int  # of the stored mask in those windows
    differing: int
    header_phase: bool = False  # the phase is the one that the FPGA count gives, as with `--phase l1`

    @property
    def fraction(self) -> float:
        """The share of the stored mask that the replay reproduces."""
        return 1 - self.differing / self.samples

    @property
    def matches(self) -> bool:
        return self.differing <= SAME * self.samples


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It prints as its `summary()`."""

    agreements: tuple[Agreement, ...]  # by beam, the best first

    def __repr__(self) -> str:
        return self.summary()

    @property
    def best(self) -> dict[str, Agreement]:
        """By the label of the beam."""
        return {each.beam: each for each in reversed(self.agreements)}

    def summary(self) -> str:
        width = max(len(each.chain) for each in self.agreements)
        lines = []
        for beam, best in sorted(self.best.items()):
            tried = [each for each in self.agreements if each.beam == beam]
            lines.append(f"beam {beam}")
            lines += [
                f"  {each.chain:{width}}  phase {each.phase:5}  {each.fraction:9.4%} agree: "
                f"{each.differing} of {each.samples} differ in {counted(each.windows, 'whole window')}"
                for each in tried
            ]
            lines += [f"  {line}" for line in _verdict(best, tried)]
        return "\n".join(lines)


def _verdict(best: Agreement, tried: Sequence[Agreement]) -> Iterator[str]:
    equals = [each.chain for each in tried if each.fraction == best.fraction]
    how = "fully" if not best.differing else "to rounding"
    if not best.matches:
        yield f"None of these chains was running. The closest is {best.chain}; try others with --chain."
        return
    if len(equals) > 1:
        yield f"{' and '.join(equals)} agree {how}: this data cannot tell them apart."
    else:
        yield f"{best.chain} was running: it agrees {how} on whole windows."
    start = f"The data starts {counted(best.phase // NT_CHUNK, 'chunk')} into a window"
    if best.header_phase:
        yield f"{start}, as its headers say. To replay it as L1 saw it, run with --phase l1."
    else:
        yield f"{start}, which its headers do not show. To get this mask, run with --phase {best.phase}."


def verify(
    inputs: Inputs,
    *,
    chains: ChainLike | Sequence[ChainLike] = (),
    beams: int | str | Sequence[int] | None = (),
    windows: int = MAX_WINDOWS,
    remap: RemapLike = (),
    progress: bool = False,
) -> Verification:
    """Compare replays with the mask that L1 stored, to learn which chain was running and at what phase.

    The phase that follows from the headers is tried first, and the others only if it does not agree.

    Args:
        inputs: version 2 chunks that L1 saved: a file, a folder, a glob, a stream file or a list of them.
        chains: the chains to try, each a preset's name, a file or a loaded chain. The default is CHIME's
            four presets. Each is run up to its last mask counter.
        beams: only these: `72`, `[72, 73]` or `"72,1072-1075"`. The default is all.
        windows: compare at most this many whole windows of a beam, spread evenly over it; 0 for all.
        remap: where files are now, if a stream file places them elsewhere: `"OLD=NEW"` or `{old: new}`.
        progress: whether to show a progress bar.

    Returns:
        An `Agreement` for each beam and chain, in `agreements`. `best` has the closest for each beam, with
        its `chain`, its `phase` in samples, and whether it `matches`.

    Example:
        >>> found = rfireplay.verify("beam_0029", chains=["chime-2021-03", "paper"])
        >>> found.best["0029"].matches
    """
    windows = arguments.whole("windows", windows, least=0)
    options = Options(beams=beams, remap=remap)
    loaded = [load_chain(chain) for chain in arguments.listed(chains) or CHIME_PRESETS]
    names = distinct(chain.name for chain in loaded)
    loaded = [replace(chain, name=name) for chain, name in zip(loaded, names, strict=True)]
    stored = [beam for beam in map(_with_stored_masks, select_beams(inputs, options).beams) if beam.files]
    if not stored:
        which = " of those beams" if options.beams else ""
        raise InputError(
            f"{as_inputs(inputs)[0]}: no file{which} holds a real-time mask; give version 2 chunks that "
            "L1 saved"
        )
    agreements: list[Agreement] = []
    with Progress("verifying", "beams", show=progress, quiet_start=True) as bar:
        for done, beam in enumerate(stored):
            bar.update(done, len(stored))
            tried = [_agreement(beam, chain, windows) for chain in loaded]
            agreements += sorted(tried, key=lambda each: -each.fraction)
        bar.update(len(stored), len(stored))
    return Verification(tuple(agreements))


def _with_stored_masks(beam: Beam) -> Beam:
    return replace(beam, files=tuple(f for f in beam.files if f.has_realtime_mask and f.binning == 1))


def _agreement(beam: Beam, chain: Chain, most: int) -> Agreement:
    chain.plan(beam.axes)  # so that a misfit is told of the chain as it was given
    plan = replace(chain, steps=until_last_counter(chain)).plan(beam.axes)
    window = plan.window
    expected = None if beam.l1_phase is None else beam.l1_phase % window

    def trial(phase: int, count: int) -> Agreement:
        # Only in a whole window do we have all the data that L1 had.
        starts = [
            s for a, b in beam.spans() for s in range(a + -(a + phase) % window, b - window + 1, window)
        ]
        chosen = np.linspace(0, len(starts) - 1, min(count or len(starts), len(starts))).astype(int)
        stream = ChainStream(BeamFeed(beam), plan, phase)
        counts = np.array([_compare_window(beam, stream, starts[i]) for i in chosen], int).reshape(-1, 2)
        samples, differing = map(int, counts.sum(axis=0))
        return Agreement(beam.label, chain.name, phase, len(counts), samples, differing, phase == expected)

    trials = []
    # Any stream begins with a whole chunk, also one that offline rf_pipelines read.
    for phase in sorted(range(0, window, NT_CHUNK), key=lambda phase: phase != expected):
        if (each := trial(phase, PROBE_WINDOWS)).samples:
            trials.append(each)
            if each.header_phase and each.matches:
                break
    if not trials:
        raise InputError(
            f"{beam.origin}: beam {beam.label} has no whole window of {chain.name}; "
            f"give {2 * window // NT_CHUNK - 1} or more consecutive chunks"
        )
    return trial(max(trials, key=lambda each: each.fraction).phase, most)


def _compare_window(beam: Beam, stream: ChainStream, start: int) -> tuple[int, int]:
    """The size of the stored mask in one window, and how much of it differs from the replay's."""
    stored = beam.reader().realtime_mask(start, start + stream.plan.window)
    assert stored is not None
    if beam.axes.nfreq % len(stored.kept):
        raise InputError(
            f"{beam.origin}: its stored masks have {len(stored.kept)} channels, which do not divide the "
            f"data's {beam.axes.nfreq}; verify other files"
        )
    # A coarse sample has weight as long as any of its fine ones is kept.
    coarse = [
        np.bitwise_or.reduce(block.mask.reshape(len(stored.kept), -1, block.mask.shape[1]), axis=1)
        for block in stream.blocks(start, start + stream.plan.window)
    ]
    differing = np.hstack(coarse) ^ np.packbits(stored.kept, axis=1, bitorder="little")
    return stored.kept.size, int(np.bitwise_count(differing).sum())
