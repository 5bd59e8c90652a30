"""Draw the figure of the page on dedispersion: python docs/dedispersion.py."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

LOW, HIGH, SWEEP = 400.0, 800.0, 100.0
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#999999"


def time_at(freq_mhz: np.ndarray) -> np.ndarray:
    return SWEEP * (freq_mhz**-2.0 - LOW**-2) / (LOW**-2 - HIGH**-2)


def draw_sweep(ax: Axes) -> None:
    edges = np.linspace(HIGH, LOW, 5)
    for upper, lower in itertools.pairwise(edges):
        freqs = np.linspace(upper, lower, 30)
        times, centre = time_at(freqs), time_at(np.array([upper, lower])).mean()
        span = np.ptp(times)
        slopes = np.arange(0, 1.3 * span + 3, 6) / span
        for slope in slopes:
            chosen = slope == slopes[np.abs(slopes - 1).argmin()]
            line: dict[str, Any] = (
                {"color": ORANGE, "lw": 3, "zorder": 3} if chosen else {"color": GREY, "lw": 0.8}
            )
            ax.plot(centre + slope * (times - centre), freqs, **line)
        middle = (upper + lower) / 2
        ax.annotate("", (0, middle), (centre, middle), arrowprops={"arrowstyle": "->", "color": BLUE})
        ax.axhline(lower, color="black", lw=0.4)
    ax.text(-50, 757, "waits in a ring buffer", color=BLUE, ha="center")
    ax.set_title("A trial (orange) takes one of each subband's sums")
    ax.set(xlabel="Time before arrival, as % of the sweep", ylabel="Frequency (MHz)")
    ax.set(xlim=(-105, 0), ylim=(LOW, HIGH))


def draw_rings(ax: Axes) -> None:
    edges, row = np.linspace(LOW, HIGH, 5), 0
    for lower, upper in itertools.pairwise(edges):
        times = time_at(np.array([lower, upper]))
        count = round(np.ptp(times) / 3) + 1
        lengths = 3 - times.mean() * np.linspace(0, 1, count)
        ax.barh(row + np.arange(count), lengths, height=0.7, color=BLUE)
        ax.text(100, row + (count - 1) / 2, f"{lower:.0f} to {upper:.0f} MHz", va="center")
        row += count + 1
    ax.set_title("Each sum's ring is as long as its wait")
    ax.set(xlabel="Length, as % of the longest sweep", ylabel="Rings, by subband and rising DM")
    ax.set(xlim=(0, 135), xticks=range(0, 101, 25), yticks=[])


def main() -> None:
    figure = Figure((10, 3.8), dpi=90, layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_sweep(left)
    draw_rings(right)
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
