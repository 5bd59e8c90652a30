"""The samples around events, dedispersed and binned so that a faint pulse stands out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.errors import InputError
from rfireplay.kernels.sweeps import gather_sweep
from rfireplay.products import BeamRun, Cell, Event, touched
from rfireplay.replay import stream_interval
from rfireplay.report.planes import unreadable
from rfireplay.spans import Span
from rfireplay.studies import BROADBAND

BUDGET = 2**33  # samples that one page may clean again: two of CHIME's longest sweeps
SLOT = 4096  # samples in time: the unit in which that is counted
CELL_SNR = 3.0  # the pulse should have this S/N in each subband
SUBBANDS = 8, 64
RESOLVED_SNR = 30.0  # a pulse this bright spans about three bins, and a fainter one just one
OFF_BINS = 48  # around a faint pulse
_STORED_VALUES = 2**22


@dataclass(frozen=True)
class Cutout:
    """S/N by subband and time, NaN where all is masked. Only one from the stored waterfall has a `note`."""

    event: Event
    snr: Doubles
    profile: Doubles  # of the whole band, in each bin
    spectrum: Doubles  # of the bins that hold the pulse, in each subband
    freq_edges_mhz: Doubles
    time_edges_s: Doubles  # from the event
    note: str


class _Sweep:
    """Collects the bins around one event from arrays whose cells are `cell` samples."""

    def __init__(self, event: Event, cell: Cell = (1, 1), note: str = "") -> None:
        axes, (df, self.dt) = event.beam.axes, cell
        self.event, self.note, self.dt_s = event, note, axes.dt_s * self.dt
        self.edges_mhz = axes.edges_mhz()[[*range(0, axes.nfreq, df), axes.nfreq]]
        width = event.width_s / self.dt_s
        self.step = max(1, round(width / (3 if event.snr >= RESOLVED_SNR else 1)))
        self.on = max(1, round(width / self.step))  # the bins that hold the pulse
        bins = self.on + OFF_BINS * min(self.on, 2)
        arrivals = event.time_s - axes.time_to_edge_s(
            event.excess_dm, (self.edges_mhz[:-1] + self.edges_mhz[1:]) / 2
        )
        self.firsts = np.rint(arrivals / self.dt_s - bins * self.step / 2).astype(np.int64)
        self.sums, self.counts = np.zeros((2, len(arrivals), bins), np.float32)
        self.squares = np.zeros(len(arrivals))

    @property
    def span(self) -> Span:
        """In samples, cut to the data."""
        stop = int(self.firsts.max()) + self.sums.shape[1] * self.step
        return max(int(self.firsts.min()) * self.dt, 0), min(stop * self.dt, self.event.beam.nt)

    def add(self, first: int, intensity: Floats, kept: NDArray[np.bool_]) -> None:
        gather_sweep(intensity, kept, self.firsts - first, self.step, self.sums, self.counts, self.squares)

    def cutout(self) -> Cutout:
        """Each channel is measured from its own mean, and weighted as the run's search weights it."""
        sums, counts = self.sums.astype(np.float64), self.counts.astype(np.float64)
        total = np.maximum(counts.sum(axis=1), 1)
        mean = sums.sum(axis=1) / total
        variance = self.squares / total - mean**2
        # From a few samples a variance can come out tiny, and its channel would then outweigh the band.
        usable = (total >= 8) & (variance > 1e-9 * mean**2)
        floor = np.median(variance[usable]) / 10 if usable.any() else 1
        search = self.event.beam.run.search
        weights = (usable / (1 if search and search.running_variance else np.maximum(variance, floor)))[
            :, None
        ]
        cuts = np.linspace(0, len(sums), 1 + min(len(sums), self._subbands())).astype(int)
        signal = np.add.reduceat(weights * (sums - mean[:, None] * counts), cuts[:-1])
        noise = np.add.reduceat(weights**2 * variance[:, None] * counts, cuts[:-1])
        bins = sums.shape[1]
        on = np.s_[:, (bins - self.on) // 2 : (bins + self.on) // 2]
        with np.errstate(invalid="ignore"):
            snr, profile = signal / np.sqrt(noise), signal.sum(axis=0) / np.sqrt(noise.sum(axis=0))
            spectrum = signal[on].sum(axis=1) / np.sqrt(noise[on].sum(axis=1))
        times = (np.arange(bins + 1) - bins / 2) * self.step * self.dt_s
        return Cutout(self.event, snr, profile, spectrum, self.edges_mhz[cuts], times, self.note)

    def _subbands(self) -> int:
        if self.event.concentration >= BROADBAND:
            return SUBBANDS[1]
        return int(np.clip((self.event.snr / CELL_SNR) ** 2 / self.on, *SUBBANDS))


def read_cutouts(events: Sequence[Event], budget: float = BUDGET) -> tuple[list[Cutout], list[str]]:
    """From the input while the budget lasts and the files are there, and else from the stored waterfall.

    Returns the cutouts in the order given, and a line for each event that can have none.
    """
    slots: dict[BeamRun, set[int]] = {}
    fine: list[_Sweep] = []
    reasons: dict[Event, str] = {}
    for sweep in map(_Sweep, events):
        beam = sweep.event.beam
        fresh = set(touched(*sweep.span, SLOT)) - slots.setdefault(beam, set())
        if (cost := len(fresh) * SLOT * beam.axes.nfreq) <= budget:
            budget -= cost
            slots[beam] |= fresh
            fine.append(sweep)
        else:
            reasons[sweep.event] = f"Its sweep is long: --event {sweep.event.id} draws it from the input."
    for beam, chosen in slots.items():
        for start, stop in _stretches(chosen):
            inside = [sweep for sweep in fine if sweep.event.beam is beam and start <= sweep.span[0] < stop]
            try:
                _read_input(beam, inside)
            except InputError as error:
                reasons |= {sweep.event: unreadable(error) for sweep in inside}
    cutouts = {sweep.event: sweep.cutout() for sweep in fine if sweep.event not in reasons}
    cutouts |= {
        event: _stored(event, event.beam.cell, why) for event, why in reasons.items() if event.beam.cell
    }
    lacking = [
        f"Event {event.id} has no cutout, as the run stored no waterfall. {reasons[event]}"
        for event in events
        if event not in cutouts
    ]
    return [cutouts[event] for event in events if event in cutouts], lacking


def _stretches(slots: set[int]) -> Iterator[Span]:
    for _, group in groupby(enumerate(sorted(slots)), lambda pair: pair[1] - pair[0]):
        run = [slot for _, slot in group]
        yield run[0] * SLOT, (run[-1] + 1) * SLOT


def _read_input(beam: BeamRun, sweeps: list[_Sweep]) -> None:
    starts, stops = zip(*(sweep.span for sweep in sweeps), strict=True)
    for piece in stream_interval(beam, min(starts), max(stops)):
        block, kept = piece.clean, piece.clean.kept()
        assert block.intensity is not None
        for sweep in sweeps:
            sweep.add(block.start, block.intensity, kept)


def _stored(event: Event, cell: Cell, reason: str) -> Cutout:
    sweep = _Sweep(event, cell, f"From the stored waterfall, which may blur the pulse. {reason}")
    columns, dt = touched(*sweep.span, sweep.dt), sweep.dt
    step = max(1, _STORED_VALUES // len(sweep.firsts))
    for first in columns[::step]:
        values = event.beam.waterfall(first * dt, min(first + step, columns.stop) * dt)
        sweep.add(first, values, np.isfinite(values))
    return sweep.cutout()
