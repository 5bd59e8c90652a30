"""The picture of an event: its cutout, binned so that a faint pulse stands out, its bow tie and its beams."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rfireplay.products import Run, as_run
from rfireplay.report import style
from rfireplay.report.groups import draw_beam_map, position_text
from rfireplay.report.overview import Timeline
from rfireplay.studies import BROADBAND, THRESHOLD, Cutout, cutout

CELL_SNR = 3.0  # the pulse should have this S/N in each subband
SUBBANDS = 8, 64
RESOLVED_SNR = 30.0  # a pulse this bright spans about four bins, and a fainter one just one
OFF_BINS = 40  # on either side of the pulse


def plot_event(run: Run | str | Path, event: int) -> Figure:
    """Draw an event's `cutout`, binned to suit its width and S/N.

    Args:
        run: a run, or its folder. The input is read again, so open the run with `remap=` if that has moved.
        event: an `id` of events.csv.

    Returns:
        A Matplotlib figure of the dedispersed waterfall with its profile and spectrum, the DM-time plane
        and, for a run of several CHIME beams, a map of those that saw it.

    Example:
        >>> rfireplay.plot_event(run, run.events.id[run.events.snr.idxmax()])
    """
    run = as_run(run)
    return draw_cutout(cutout(run, event), Timeline(run, THRESHOLD))


def for_the_eye(fine: Cutout) -> Cutout:
    """With bins that fit the pulse, and as many rows as its S/N can fill."""
    snr, pulse = fine.peak
    width = pulse.stop - pulse.start
    step = max(1, width // 4 if snr >= RESOLVED_SNR else width)
    rows = int(np.clip((snr / CELL_SNR) ** 2 * step / width, *SUBBANDS))
    if fine.event.concentration >= BROADBAND:
        rows = SUBBANDS[1]
    first = pulse.start - step * min(OFF_BINS, pulse.start // step)
    stop = pulse.start + step * min(OFF_BINS + width // step, (len(fine.time_s) - pulse.start) // step)
    return fine.binned(rows, step, slice(first, stop))


def draw_cutout(fine: Cutout, timeline: Timeline) -> Figure:
    event = fine.event
    group = timeline.group_of(event)
    mapped = event.beam in timeline.pointings
    figure = style.new_figure(3.9, fitted=False)
    margins = {"left": 0.065, "right": 0.985, "top": 0.82, "bottom": 0.13, "hspace": 0.1, "wspace": 0.04}
    widths = [4, 0.8, 1.05, 4, *([0.9, 2] if mapped else [])]
    grid = figure.add_gridspec(2, len(widths), width_ratios=widths, height_ratios=[1, 3], **margins)
    image = figure.add_subplot(grid[1, 0])
    profile = figure.add_subplot(grid[0, 0], sharex=image)
    spectrum = figure.add_subplot(grid[1, 1], sharey=image)
    _waterfall(image, profile, spectrum, fine)
    _bow_tie(figure.add_subplot(grid[:, 3]), fine)
    if mapped:
        draw_beam_map(figure.add_subplot(grid[:, 5]), timeline, event, group["group"])

    heading = f"Event {event.id}: S/N {event.snr:.1f}, DM {event.dm:.1f} pc cm⁻³"
    if event.label:
        heading += f", {event.label}"
    details = [
        f"Beam {event.beam.label} at {event.time_s:.3f} s, {1e3 * event.width_s:.3g} ms wide",
        f"S/N {fine.peak.snr:.1f} in this {'coarse ' if fine.coarse else ''}cutout",
    ]
    if np.isfinite(group["ra_deg"]):
        details.append("RA {}, Dec {}".format(*position_text(group)))
    figure.text(0.012, 0.94, heading, fontsize=10.5, fontweight="bold", color=style.INK)
    figure.text(0.012, 0.888, ". ".join(details), fontsize=9.5, color=style.INK)
    if event.beam.run.chain.left_out_note() and not fine.coarse:
        warning = "Cleaned without the user's own transforms"
        figure.text(0.985, 0.94, warning, fontsize=9, color=style.VERMILION, ha="right")
    return figure


def _waterfall(image: Axes, profile: Axes, spectrum: Axes, fine: Cutout) -> None:
    shown = for_the_eye(fine)
    freqs = shown.freq_edges_mhz
    times = 1e3 * shown.time_edges_s
    pulse = fine.peak.bins
    by_row = fine.binned(len(freqs) - 1, pulse.stop - pulse.start, pulse).waterfall[:, 0]
    brightest = np.percentile(np.nan_to_num(shown.waterfall).max(axis=1), 90)
    style.snr_image(image, shown.time_edges_s, freqs, shown.waterfall, max(4.0, float(brightest)))
    style.tidy(image, style.FREQ_LABEL, "Time from the event (ms)", grid=False)
    image.locator_params(axis="x", nbins=5)
    line: dict[str, Any] = {"baseline": None, "color": style.BLUE, "linewidth": 1.1}
    profile.stairs(shown.profile, times, **line)
    style.tidy(profile, "S/N")
    profile.tick_params(labelbottom=False)
    spectrum.stairs(by_row, freqs, orientation="horizontal", **line)
    spectrum.axvline(0, color=style.GREY, linewidth=0.6)
    style.tidy(spectrum, "", "S/N")
    spectrum.tick_params(labelleft=False)
    peak = max(2, int(np.nanmax(by_row, initial=0)))
    spectrum.set(xticks=[0, peak], xlim=(-0.4 * peak, 1.3 * peak))
    image.set(xlim=(times[0], times[-1]), ylim=(freqs[-1], freqs[0]))


def _bow_tie(ax: Axes, fine: Cutout) -> None:
    """The middle half of the plane. A square-root scale shows the wings of a bright pulse."""
    rows, bins = (slice(size // 4, -(size // 4)) for size in fine.dm_time.shape)
    snr = fine.dm_time[rows, bins]
    stretched = np.sqrt(np.maximum(snr, 0) + 4) - 2
    highest = np.nanmax(stretched, initial=1)
    ax.pcolormesh(
        1e3 * fine.time_s[bins], fine.dms[rows], stretched, cmap=style.SNR_COLOURS, vmin=0, vmax=highest
    )
    style.tidy(ax, style.DM_LABEL, "Time at the middle of the sweep (ms)", grid=False)
    ax.locator_params(nbins=5)
