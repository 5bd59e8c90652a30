"""Replays held against the mask that L1 computed live and stored in its files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rfireplay.acquisition import Beam, find_beams
from rfireplay.chain import Chain, Cleaner, load_chain
from rfireplay.chain.edits import until_stored_mask
from rfireplay.errors import InputError
from rfireplay.formats.chime import NT_CHUNK
from rfireplay.phrases import counted
from rfireplay.replay.progress import Progress
from rfireplay.studies.variants import distinct

CHIME_PRESETS = "chime-2021-03", "chime-2021-03-aux", "paper", "paper-aux"
MAX_WINDOWS = 100
PROBE_WINDOWS = 3  # on which each phase is tried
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

    @property
    def fraction(self) -> float:
        """The share of the stored mask that the replay reproduces."""
        return 1 - self.differing / self.samples

    @property
    def matches(self) -> bool:
        return self.differing <= SAME * self.samples


@dataclass(frozen=True)
class Verification:
    agreements: tuple[Agreement, ...]  # by beam, the best first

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
    chunks = counted(best.phase // NT_CHUNK, "chunk")
    yield f"The data starts {chunks} into a window. To replay it as L1 saw it, run with --phase {best.phase}."


def verify(
    inputs: Sequence[str | Path] | str | Path,
    *,
    chains: Sequence[str | Path | Chain] = (),
    beams: Sequence[int] = (),
    windows: int = MAX_WINDOWS,
    remap: Sequence[tuple[str, str]] = (),
    progress: bool = False,
) -> Verification:
    """Find the phase of L1's windows for each chain, by default CHIME's presets, and how well it agrees.

    Args:
        windows: compare at most so many whole windows of a beam, spread evenly over it; 0 for all.
    """
    loaded = [chain if isinstance(chain, Chain) else load_chain(chain) for chain in chains or CHIME_PRESETS]
    names = distinct(chain.name for chain in loaded)
    loaded = [
        replace(c, name=name, steps=until_stored_mask(c.steps)) for c, name in zip(loaded, names, strict=True)
    ]
    paths = [inputs] if isinstance(inputs, str | Path) else inputs
    found = [beam for beam in find_beams(paths, remap=remap).beams if not beams or beam.number in beams]
    stored = [beam for beam in map(_with_stored_masks, found) if beam.files]
    if not stored:
        which = " of those beams" if beams else ""
        raise InputError(
            f"{paths[0]}: no file{which} holds a real-time mask; give version 2 chunks that L1 saved"
        )
    agreements: list[Agreement] = []
    with Progress("verifying", "beams", show=progress, quiet_start=True) as bar:
        for done, beam in enumerate(stored):
            bar.update(done, len(stored))
            agreements += sorted(
                (_agreement(beam, chain, windows) for chain in loaded), key=lambda a: -a.fraction
            )
        bar.update(len(stored), len(stored))
    return Verification(tuple(agreements))


def _with_stored_masks(beam: Beam) -> Beam:
    return replace(beam, files=tuple(f for f in beam.files if f.has_realtime_mask and f.stretch == 1))


def _agreement(beam: Beam, chain: Chain, most: int) -> Agreement:
    cleaner = Cleaner(chain.plan(beam.axes))
    window = cleaner.plan.window

    def trial(phase: int, count: int) -> Agreement:
        # Only in a whole window do we have all the data that L1 had.
        starts = [
            s for a, b in beam.spans() for s in range(a + -(a + phase) % window, b - window + 1, window)
        ]
        chosen = np.unique(
            np.linspace(0, len(starts) - 1, min(count or len(starts), len(starts))).astype(int)
        )
        counts = np.array([_compare_window(beam, cleaner, starts[i]) for i in chosen], int).reshape(-1, 2)
        return Agreement(beam.label, chain.name, phase, len(counts), *map(int, counts.sum(axis=0)))

    # L1's stream begins with a whole chunk.
    trials = [each for phase in range(0, window, NT_CHUNK) if (each := trial(phase, PROBE_WINDOWS)).samples]
    if not trials:
        raise InputError(
            f"{beam.origin}: beam {beam.label} has no whole window of {chain.name}; "
            f"give {2 * window // NT_CHUNK - 1} or more consecutive chunks"
        )
    return trial(max(trials, key=lambda each: each.fraction).phase, most)


def _compare_window(beam: Beam, cleaner: Cleaner, start: int) -> tuple[int, int]:
    """The size of the stored mask in one window, and how much of it differs from the replay's."""
    reader, stop = beam.reader(), start + cleaner.plan.window
    stored = reader.realtime_mask(start, stop)
    assert stored is not None
    if beam.axes.nfreq % len(stored.kept):
        raise InputError(
            f"{beam.origin}: its stored masks have {len(stored.kept)} channels, which do not divide the "
            f"data's {beam.axes.nfreq}; verify other files"
        )
    # A coarse sample has weight as long as any of its fine ones is kept.
    coarse = [
        np.bitwise_or.reduce(piece.mask.reshape(len(stored.kept), -1, piece.mask.shape[1]), axis=1)
        for piece in cleaner.clean(reader.read(start, stop), start)
    ]
    differing = np.hstack(coarse) ^ np.packbits(stored.kept, axis=1, bitorder="little")
    return stored.kept.size, int(np.bitwise_count(differing).sum())
