"""Finds the state of L1's mask filler at the beginning of a segment.

That state depends on all the data before it, which only has to go through the chain, not the search.
The tasks of one command leave checkpoints for each other, so this work is done about once for a beam.
A checkpoint only saves time: the state is the same, to the last bit, however it was reached.
"""

import contextlib
import fcntl
import io
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from rfireplay.acquisition import Beam
from rfireplay.bursts import Burst
from rfireplay.chain import DETRENDERS, ChainPlan
from rfireplay.products import weights_column_samples, write_bytes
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
    """One chain on one beam. `folder` holds the checkpoints, and must be new for each command.

    `faults` has the files that could not be read, with their causes. It gains those that the state
    depends on. If it is None, such a file is an error. `tick` is called often, and may raise to stop.
    """

    def __init__(
        self,
        beam: Beam,
        plan: ChainPlan,
        search: SearchPlan,
        *,
        bursts: Sequence[Burst],
        phase: int,
        folder: Path,
        faults: dict[str, str] | None,
        tick: Callable[[], None],
    ) -> None:
        assert search.search.running_variance
        self._beam = beam
        self._plan = plan
        self._search = search
        self._bursts = bursts
        self._settings = search.search.running_variance
        self._phase = phase
        self._folder = folder
        self._faults = faults
        self._tick = tick
        self._spacing = _COLUMNS_PER_CHECKPOINT * weights_column_samples(search)

    def filler(self, start: int, on_state: Callable[[FillerState], None]) -> MaskFiller:
        """A filler at the first block that begins at or after `start`. It hands its states to `on_state`."""
        target = -(-max(start, 0) // self._search.block) * self._search.block
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._turn(target):
            state = self._load(target) or self._first_state()
            filler = MaskFiller(self._settings, self._beam.axes, seed=self._beam.number, state=state)
            self._catch_up(filler, state.position, target)
        filler.watch(weights_column_samples(self._search), on_state)
        filler.watch(self._spacing, self._save)
        return filler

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
        if (position := self._latest(target)) is None:
            return None
        with np.load(self._folder / f"{position}.npz") as stored:
            if self._faults is not None:
                self._faults.update(json.loads(str(stored["faults"])))
            return FillerState(position, stored["values"])

    def _save(self, state: FillerState) -> None:
        if not (path := self._folder / f"{state.position}.npz").exists():
            np.savez(content := io.BytesIO(), values=state.values, faults=json.dumps(self._faults or {}))
            write_bytes(path, content.getvalue())
