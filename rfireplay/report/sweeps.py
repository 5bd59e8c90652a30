"""The samples around events, dedispersed and binned so that a faint pulse stands out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rfireplay.array_types import Doubles
from rfireplay.errors import InputError
from rfireplay.products import BeamRun, Cell, Event, touched
from rfireplay.replay import stream_interval
from rfireplay.report.planes import unreadable
from rfireplay.samples import CleanBlock
from rfireplay.spans import Span
from rfireplay.studies import BROADBAND
from rfireplay.sweeps import SweepSums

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
        axes = event.beam.axes
        df, self.dt = cell
        self.event = event
        self.note = note
        self.dt_s = axes.dt_s * self.dt
        self.edges_mhz = axes.edges_mhz()[[*range(0, axes.nfreq, df), axes.nfreq]]
        width = event.width_s / self.dt_s
        step = max(1, round(width / (3 if event.snr >= RESOLVED_SNR else 1)))
        self.on = max(1, round(width / step))  # the bins that hold the pulse
        centres_s = event.passing_s((self.edges_mhz[:-1] + self.edges_mhz[1:]) / 2)
        self.image = SweepSums.image(centres_s / self.dt_s, step, self.on + OFF_BINS * min(self.on, 2))

    @property
    def span(self) -> Span:
        """In samples, cut to the data."""
        start, stop = self.image.span
        return max(start * self.dt, 0), min(stop * self.dt, self.event.beam.nt)

    def cutout(self) -> Cutout:
        """Each channel is measured from its own mean, and weighted as the run's search weights it."""
        means, variances = self.image.moments(least_samples=8)
        usable = variances > 0
        weights = usable.astype(float)
        search = self.event.beam.run.search
        if usable.any() and not (search and search.running_variance):
            # From a few samples a variance can come out tiny, and its channel would then outweigh the band.
            weights /= np.maximum(variances, np.median(variances[usable]) / 10)
        bounds = np.linspace(0, len(means), 1 + min(len(means), self._subbands())).astype(int)
        signal, noise = self.image.by_subband(bounds, weights, means, variances)
        bins = signal.shape[1]
        on = np.s_[:, (bins - self.on) // 2 : (bins + self.on) // 2]
        with np.errstate(invalid="ignore"):
            snr = signal / np.sqrt(noise)
            profile = signal.sum(axis=0) / np.sqrt(noise.sum(axis=0))
            spectrum = signal[on].sum(axis=1) / np.sqrt(noise[on].sum(axis=1))
        times_s = self.image.edges() * self.dt_s
        return Cutout(self.event, snr, profile, spectrum, self.edges_mhz[bounds], times_s, self.note)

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
        for sweep in sweeps:
            sweep.image.add(piece.clean)


def _stored(event: Event, cell: Cell, reason: str) -> Cutout:
    sweep = _Sweep(event, cell, f"From the stored waterfall, which may blur the pulse. {reason}")
    columns, dt = touched(*sweep.span, sweep.dt), sweep.dt
    step = max(1, _STORED_VALUES // len(sweep.image.sums))
    for first in columns[::step]:
        values = event.beam.waterfall(first * dt, min(first + step, columns.stop) * dt)
        sweep.image.add(
            CleanBlock(first, np.packbits(np.isfinite(values), axis=1, bitorder="little"), values)
        )
    return sweep.cutout()
