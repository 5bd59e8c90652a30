"""Finds the state of L1's mask filler at the beginning of a segment.

That state depends on all the data before it, which only has to go through the chain, not the search.
Tasks leave checkpoints for each other in the run directory, so this work is done about once for a beam,
however many shards or resumed commands share it.
A checkpoint only saves time: the state is the same, to the last bit, however it was reached.
"""

import contextlib
import fcntl
import io
import itertools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from rfireplay import __version__
from rfireplay.acquisition import FileList, digest_of
from rfireplay.chain import DETRENDERS, ChainPlan
from rfireplay.products import BeamEntry, BeamSource, weights_column_samples, write_bytes
from rfireplay.replay.stream import BeamFeed, ChainStream
from rfireplay.samples import CleanBlock
from rfireplay.search import FillerState, MaskFiller, Reblocker, SearchPlan, first_state, warm_up_samples

_COLUMNS_PER_CHECKPOINT = 8  # half a minute of data, which the chain catches up with in a second
_POLL_S = 0.1


def depends_on(span: tuple[int, int], search: SearchPlan | None) -> tuple[int, int]:
    """The samples that decide what the search makes of those in `span`."""
    if not search or not (settings := search.search.running_variance):
        return span
    return min(span[0], 0), max(span[1], warm_up_samples(settings, search.axes))


def caveats(plan: ChainPlan, search: SearchPlan | None) -> list[str]:
    """What a user must know about this chain in front of this search."""
    # Detrending inside a subpipeline changes only its copy.
    detrended = any(isinstance(step, DETRENDERS) for step in plan.head + plan.tail)
    if detrended or not search or not search.search.running_variance:
        return []
    return [
        f"search {search.search.name} takes the mean of each channel to be 0, as L1 does, but the chain has "
        "no detrender, so its S/N is wrong unless the data is already detrended; add one, or use "
        "--search default"
    ]


class FirstPass:
    """One chain on one beam of a run, whose folder `scratch` holds the checkpoints.

    `faults` has the files that could not be read, with their causes. It gains those that the state
    depends on. If it is None, such a file is an error. `tick` is called often, and may raise to stop.
    """

    def __init__(
        self,
        source: BeamSource,
        entry: BeamEntry,
        plan: ChainPlan,
        search: SearchPlan,
        *,
        scratch: Path,
        faults: dict[str, str] | None,
        tick: Callable[[], None],
    ) -> None:
        assert search.search.running_variance
        self._beam, self._bursts = source
        self._phase = entry.phase
        self._plan = plan
        self._search = search
        self._settings = search.search.running_variance
        self._faults = faults
        self._tick = tick
        # A run has one recipe, so nothing else decides the states. A changed file makes this another folder.
        decisive = FileList.of(self._beam.files).compressed, self._bursts, entry.phase, __version__
        self._folder = scratch / f"{entry.label}-{digest_of(*decisive)}"
        self._spacing = _COLUMNS_PER_CHECKPOINT * weights_column_samples(search)
        # A state is half a megabyte at CHIME, so only the last one before each lead-in is kept.
        lead_ins = (self._block_start(segment.start - search.lead_in) for segment in entry.segments)
        self._worth_keeping = {0, *(start - start % self._spacing for start in lead_ins)}

    def filler(self, start: int, on_state: Callable[[FillerState], None]) -> MaskFiller:
        """A filler at the first block that begins at or after `start`. It hands its states to `on_state`."""
        target = self._block_start(start)
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._turn(target):
            state = self._load(target) or self._first_state()
            filler = MaskFiller(self._settings, self._beam.axes, seed=self._beam.number, state=state)
            self._catch_up(filler, state.position, target)
        filler.watch(weights_column_samples(self._search), on_state)
        filler.watch(self._spacing, self._save)
        return filler

    def _block_start(self, sample: int) -> int:
        return -(-max(sample, 0) // self._search.block) * self._search.block

    def _first_state(self) -> FillerState:
        axes = self._beam.axes
        state = first_state(self._settings, axes, self._cleaned(0, warm_up_samples(self._settings, axes)))
        self._save(state)
        return state

    def _catch_up(self, filler: MaskFiller, start: int, stop: int) -> None:
        reblocker = Reblocker(self._search)
        whole = itertools.chain.from_iterable(map(reblocker.add, self._cleaned(start, stop)))
        for block in itertools.chain(whole, reblocker.flush()):
            if start <= (first := block.index * self._search.block) < stop:
                filler.follow(first, block.intensity, block.mask)
                if (first + self._search.block) % self._spacing == 0:
                    self._save(filler.state)
        filler.skip_to(stop)

    def _cleaned(self, start: int, stop: int) -> Iterator[CleanBlock]:
        """The windows that hold data of samples `start` to `stop`."""
        if start >= stop:
            return
        feed = BeamFeed(self._beam, self._bursts, self._faults)
        for block in ChainStream(feed, self._plan, self._phase, intensity=True).blocks(start, stop):
            yield block
            self._tick()

    @contextlib.contextmanager
    def _turn(self, target: int) -> Iterator[None]:
        """Wait while another task is making the pass, until it has come close to `target`."""
        with (self._folder / "lock").open("a") as lock:
            while (latest := self._latest(target)) is None or target - latest >= self._spacing:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    self._tick()
                    time.sleep(_POLL_S)
                except OSError:  # this file system has no locks, so the tasks repeat some work
                    break
            yield

    def _latest(self, target: int) -> int | None:
        positions = (int(path.stem) for path in self._folder.glob("*.npz") if path.stem.isdecimal())
        return max((position for position in positions if position <= target), default=None)

    def _load(self, target: int) -> FillerState | None:
        """The latest checkpoint up to `target` that still holds. Any later one that does not is deleted."""
        while (position := self._latest(target)) is not None:
            path = self._folder / f"{position}.npz"
            with contextlib.suppress(OSError, ValueError, KeyError, EOFError, BadZipFile):
                stored = np.load(io.BytesIO(path.read_bytes()))
                state = FillerState(position, stored["values"])
                faults = json.loads(str(stored["faults"]))
                if self._are_still_bad(faults):
                    if self._faults is not None:
                        self._faults.update(faults)
                    return state
            path.unlink(missing_ok=True)
        return None

    def _are_still_bad(self, faults: dict[str, str]) -> bool:
        """A state that was reached during an outage must not outlive it, nor serve `--strict`."""
        if not faults:
            return True
        spans = [(file.start, file.stop) for file in self._beam.files if file.path in faults]
        return self._faults is not None and not any(map(self._beam.is_readable, spans))

    def _save(self, state: FillerState) -> None:
        path = self._folder / f"{state.position}.npz"
        if state.position in self._worth_keeping and not path.exists():
            np.savez(content := io.BytesIO(), values=state.values, faults=json.dumps(self._faults or {}))
            write_bytes(path, content.getvalue())
