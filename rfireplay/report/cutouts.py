"""An event's dedispersed cutout, with its profile above and its spectrum beside it."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rfireplay.errors import InputError
from rfireplay.products import Run, as_run, choose_event
from rfireplay.report import style
from rfireplay.report.sweeps import Cutout, read_cutouts

log = logging.getLogger(__name__)
_COLOURS = style.ramp("Blues", 0, 1).with_extremes(bad="#c9ccd1")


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
        raise InputError(f"{run.path}: {lacking[0]} Put the input back, or give --remap OLD=NEW")
    if cutouts[0].note:
        log.warning("event %d: %s", event, cutouts[0].note)
    return draw_cutout(cutouts[0])


def draw_cutout(cutout: Cutout) -> Figure:
    event, freqs, times = cutout.event, cutout.freq_edges_mhz, 1e3 * cutout.time_edges_s
    figure = style.new_figure(4.3, 4.2, fitted=False)
    margins = {"left": 0.165, "right": 0.97, "top": 0.865, "bottom": 0.115, "hspace": 0.11, "wspace": 0.06}
    grid = figure.add_gridspec(2, 2, width_ratios=[4.2, 1], height_ratios=[1, 3], **margins)
    image = figure.add_subplot(grid[1, 0])
    profile, spectrum = (
        figure.add_subplot(grid[0, 0], sharex=image),
        figure.add_subplot(grid[1, 1], sharey=image),
    )

    brightest = np.nanpercentile(np.append(cutout.snr[:, len(times) // 2 - 1], 0), 90)
    image.pcolormesh(times, freqs, cutout.snr, cmap=_COLOURS, vmin=-0.5, vmax=max(4.0, brightest))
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
    details += f": {event.label}" * bool(event.label)
    figure.text(0.03, 0.945, heading, fontsize=10.5, fontweight="bold", color=style.INK)
    figure.text(0.03, 0.9, details + " (coarse)" * bool(cutout.note), fontsize=9.5, color=style.INK)
    if event.beam.run.chain.left_out_note() and not cutout.note:
        figure.text(
            0.03, 0.865, "Cleaned without the user's own transforms", fontsize=8, color=style.VERMILION
        )
    return figure
