"""An event's cutout: the samples around it, dedispersed and binned so that a faint pulse stands out."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rfireplay.array_types import Doubles
from rfireplay.errors import InputError
from rfireplay.products import BeamRun, Cell, Event, Run, as_run, choose_event, touched
from rfireplay.replay import stream_interval
from rfireplay.report import style
from rfireplay.spans import Span, joined, length, without
from rfireplay.studies import BROADBAND
from rfireplay.sweeps import SweepSums, block_of

log = logging.getLogger(__name__)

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
    spans: dict[BeamRun, list[Span]] = {}  # that are to be read
    fine: list[_Sweep] = []
    reasons: dict[Event, str] = {}  # why it cannot come from the input
    for sweep in map(_Sweep, events):
        beam = sweep.event.beam
        slots = touched(*sweep.span, SLOT)
        fresh = without([(slots.start * SLOT, slots.stop * SLOT)], spans.setdefault(beam, []))
        if (cost := length(fresh) * beam.axes.nfreq) <= budget:
            budget -= cost
            spans[beam] += fresh
            fine.append(sweep)
        else:
            reasons[sweep.event] = f"Its sweep is long: --event {sweep.event.id} draws it from the input."
    for beam, chosen in spans.items():
        for start, stop in joined(chosen):
            inside = [sweep for sweep in fine if sweep.event.beam is beam and start <= sweep.span[0] < stop]
            try:
                _read_input(beam, inside)
            except InputError as error:
                reasons |= {sweep.event: f"The input cannot be read again: {error}." for sweep in inside}
    cutouts = {sweep.event: sweep.cutout() for sweep in fine if sweep.event not in reasons}
    lacking = []
    for event, reason in reasons.items():
        if event.beam.cell:
            cutouts[event] = _stored(event, event.beam.cell, reason)
        else:
            lacking.append(f"Event {event.id} has no cutout, as the run stored no waterfall. {reason}")
    return [cutouts[event] for event in events if event in cutouts], lacking


def _read_input(beam: BeamRun, sweeps: list[_Sweep]) -> None:
    starts, stops = zip(*(sweep.span for sweep in sweeps), strict=True)
    for piece in stream_interval(beam, min(starts), max(stops)):
        for sweep in sweeps:
            sweep.image.add(piece.clean)


def _stored(event: Event, cell: Cell, reason: str) -> Cutout:
    sweep = _Sweep(event, cell, f"From the stored waterfall, which may blur the pulse. {reason}")
    columns = touched(*sweep.span, sweep.dt)
    step = max(1, _STORED_VALUES // len(sweep.image.sums))
    for first in columns[::step]:
        values = event.beam.waterfall(first * sweep.dt, min(first + step, columns.stop) * sweep.dt)
        sweep.image.add(block_of(first, values, np.isfinite(values)))
    return sweep.cutout()


def plot_event(run: Run | str | Path, event: int) -> Figure:
    """Draw an event, dedispersed at its DM and binned to suit its width and S/N.

    Args:
        run: a run, or its folder. The input is read again, so open the run with `remap=` if that has moved.
        event: an `id` of events.csv.

    Returns:
        A Matplotlib figure of the cutout, with its profile above and its spectrum beside it.

    Example:
        >>> rfireplay.plot_event(run, run.events.id[run.events.snr.idxmax()])
    """
    run = as_run(run)
    cutouts, lacking = read_cutouts([choose_event(run, event)], math.inf)
    if lacking:
        raise InputError(f"{run.path}: {lacking[0]}")
    if cutouts[0].note:
        log.warning("event %d: %s", event, cutouts[0].note)
    return draw_cutout(cutouts[0])


def draw_cutout(cutout: Cutout) -> Figure:
    event = cutout.event
    freqs = cutout.freq_edges_mhz
    times = 1e3 * cutout.time_edges_s
    figure = style.new_figure(4.3, 4.2, fitted=False)
    margins = {"left": 0.165, "right": 0.97, "top": 0.865, "bottom": 0.115, "hspace": 0.11, "wspace": 0.06}
    grid = figure.add_gridspec(2, 2, width_ratios=[4.2, 1], height_ratios=[1, 3], **margins)
    image = figure.add_subplot(grid[1, 0])
    profile = figure.add_subplot(grid[0, 0], sharex=image)
    spectrum = figure.add_subplot(grid[1, 1], sharey=image)

    brightest = np.nanpercentile(np.append(cutout.snr[:, len(times) // 2 - 1], 0), 90)
    style.snr_image(image, cutout.time_edges_s, freqs, cutout.snr, max(4.0, brightest))
    style.tidy(image, style.FREQ_LABEL, "Time from the event (ms)", grid=False)
    image.locator_params(axis="x", nbins=5)
    line: dict[str, Any] = {"baseline": None, "color": style.BLUE, "linewidth": 1.1}
    profile.stairs(cutout.profile, times, **line)
    style.tidy(profile, "S/N")
    profile.tick_params(labelbottom=False)
    spectrum.stairs(cutout.spectrum, freqs, orientation="horizontal", **line)
    spectrum.axvline(0, color=style.GREY, linewidth=0.6)
    style.tidy(spectrum, "", "S/N")
    spectrum.tick_params(labelleft=False)
    peak = max(2, int(np.nanmax(cutout.spectrum, initial=0)))
    spectrum.set(xticks=[0, peak], xlim=(-0.4 * peak, 1.3 * peak))
    image.set(xlim=(times[0], times[-1]), ylim=(freqs[-1], freqs[0]))

    heading = f"Event {event.id}: S/N {event.snr:.1f}, DM {event.dm:.1f} pc cm⁻³"
    details = f"Beam {event.beam.label} at {event.time_s:.3f} s, {1e3 * event.width_s:.3g} ms wide"
    if event.label:
        details += f": {event.label}"
    if cutout.note:
        details += " (coarse)"
    figure.text(0.03, 0.945, heading, fontsize=10.5, fontweight="bold", color=style.INK)
    figure.text(0.03, 0.9, details, fontsize=9.5, color=style.INK)
    if event.beam.run.chain.left_out_note() and not cutout.note:
        warning = "Cleaned without the user's own transforms"
        figure.text(0.03, 0.865, warning, fontsize=8, color=style.VERMILION)
    return figure
