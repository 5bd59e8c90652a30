"""Draw the README's figure from a simulated storm: python docs/storm.py."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

import rfireplay
from rfireplay.products import Run
from rfireplay.report import style
from rfireplay.report.marks import EventKind
from rfireplay.studies import THRESHOLD, false_positives

OPTIONS: dict[str, Any] = {"search": "chime-l1", "inject": "n=8,dm=100:500,snr=20:60,seed=1"}
START, STOP = 12 * 1024 + 256, 13 * 1024  # the samples of the middle panel


def draw_events(ax: Axes, run: Run, title: str) -> None:
    bursts = rfireplay.recovery(run).query("found")
    kinds = [
        EventKind("false positives", false_positives(run), style.VERMILION, "^", 7),
        EventKind("bursts found", bursts, style.GREEN, "D", 6.5),
    ]
    style.tidy(ax, style.DM_LABEL, "Time (s)", title)
    style.dm_axis(ax, 10000)
    ax.set_xlim(0, run.beams[72].seconds)
    for kind in kinds:
        kind.draw(ax, kind.events["time_s"], kind.events["dm"], clip_on=False)
    style.legend(
        ax,
        [kind.handle() for kind in kinds],
        loc="upper left",
        title=f"Events at S/N ≥ {THRESHOLD:g}",
        title_fontsize=9,
        alignment="left",
    )


def draw_culprit(ax: Axes, run: Run, low: float, high: float) -> None:
    beam = run.beams[72]
    clean = rfireplay.read_interval(beam, START, STOP).clean
    cells = np.ma.masked_invalid(clean).reshape(len(clean), -1, 8).mean(axis=2).filled(np.nan)
    scale = 14 * np.nanmedian(np.abs(cells))
    extent = START * beam.axes.dt_s, STOP * beam.axes.dt_s, beam.axes.freq_lo_mhz, beam.axes.freq_hi_mhz
    colours = style.ramp("RdBu_r", 0.1, 0.9)
    ax.imshow(cells / scale, colours, vmin=-1, vmax=1, extent=extent, aspect="auto", interpolation="nearest")
    ax.set_ylim(low - 12, high + 12)
    style.tidy(ax, style.FREQ_LABEL, "Time (s)", "2. Find what leaks past the mask", grid=False)
    box = {"facecolor": "white", "edgecolor": style.GREY, "boxstyle": "round"}
    ax.text(sum(extent[:2]) / 2, high + 4, f"RFI at {low:.1f} to {high:.1f} MHz", ha="center", bbox=box)


def main() -> None:
    figure = style.new_figure(3.3)
    left, middle, right = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
    with tempfile.TemporaryDirectory() as scratch:
        data, hotfix = Path(scratch, "data"), Path(scratch, "hotfix.yaml")
        rfireplay.simulate_acquisition(data, "storm", bursts=None)
        before = rfireplay.run(data, Path(scratch, "before"), **OPTIONS)
        diagnosis = rfireplay.diagnose(before)
        assert diagnosis.hotfix
        hotfix.write_text(diagnosis.hotfix)
        after = rfireplay.run(data, Path(scratch, "after"), chain=hotfix, **OPTIONS)
        draw_events(left, before, "1. Replay the storm")
        draw_culprit(middle, before, *diagnosis.ranges.iloc[0][["low_mhz", "high_mhz"]])
        cost = after.beams[72].masked_fraction - before.beams[72].masked_fraction
        draw_events(right, after, f"3. Test a hotfix: {cost:.1%} more masked")
    Image.open(io.BytesIO(style.png_of(figure))).convert("RGB").save(
        Path(__file__).with_suffix(".png"), optimize=True
    )


if __name__ == "__main__":
    main()
