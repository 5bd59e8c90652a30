"""Draw each preset's selection function: the share of a burst's S/N that it leaves, by DM, width and S/N.

Each burst is added to white noise in CHIME's band, at 1024 channels. Its S/N is measured with its own shape
as the filter, less what the same filter finds in the cleaned noise alone, so the search plays no part.
"""

import functools
import itertools
from pathlib import Path

import click
import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.bursts import Burst
from rfireplay.bursts.model import Pulse
from rfireplay.chain import Cleaner, load_chain, presets
from rfireplay.report.style import DM_LABEL, new_figure
from rfireplay.samples import Axes, FloatBlock

AXES = Axes(1024, 400.0, 800.0, 0.00098304)
LEVEL = 28  # times the noise of one sample
WINDOW = 4096  # the noise repeats after this, which every preset's windows divide
DMS, WIDTHS_MS, SNRS = (10, 30, 100, 300, 1000), (1, 10, 30, 100), (12, 40, 300, 5000)
NOISE = np.random.default_rng(0).standard_normal((AXES.nfreq, WINDOW), np.float32) + np.float32(LEVEL)


@functools.cache
def cleaner(preset: str) -> Cleaner:
    return Cleaner(load_chain(preset).plan(AXES), intensity=True)


def cleaned(preset: str, data: Floats) -> Floats:
    """All but the first and last window, which serve as margins."""
    blocks, chosen = [FloatBlock(0, data, np.ones_like(data))], cleaner(preset)
    starts = range(WINDOW, data.shape[1] - WINDOW, chosen.plan.window)
    return np.hstack([np.array(block.intensity) for start in starts for block in chosen.clean(blocks, start)])


def measure(names: list[str]) -> Doubles:
    """By preset, S/N, width and DM."""
    rng, shares = np.random.default_rng(1), np.empty((len(names), len(SNRS), len(WIDTHS_MS), len(DMS)))
    quiet = [cleaned(name, np.tile(NOISE, 3)) for name in names]
    for (j, width_ms), (k, dm) in itertools.product(enumerate(WIDTHS_MS), enumerate(DMS)):
        time_s = WINDOW * AXES.dt_s + AXES.sweep_s(dm) + rng.uniform(0.2, 2)
        windows = int((time_s + 0.2) / AXES.dt_s) // WINDOW
        shape = np.zeros((AXES.nfreq, (windows + 2) * WINDOW), np.float32)
        Pulse(Burst(time_s, dm, width_ms / 1000, 1), AXES).add_to(shape, 0)
        inside = shape[:, WINDOW:-WINDOW].ravel()
        offsets = [inside @ np.tile(each, windows).ravel() for each in quiet]
        for i, snr in enumerate(SNRS):
            data = np.tile(NOISE, windows + 2) + snr * shape
            for row, name in enumerate(names):
                shares[row, i, j, k] = (inside @ cleaned(name, data).ravel() - offsets[row]) / snr
    return shares


def draw(names: list[str], shares: Doubles, path: Path) -> None:
    figure = new_figure(1.55 * len(names) + 0.7, 10)
    panels = figure.subplots(len(names), len(SNRS), sharex=True, sharey=True)
    for (row, column), panel in np.ndenumerate(panels):
        image = panel.imshow(
            shares[row, column], vmin=0, vmax=1, origin="lower", aspect="auto", cmap="viridis"
        )
        for (j, k), share in np.ndenumerate(shares[row, column]):
            colour = "black" if share > 0.55 else "white"
            panel.text(k, j, f"{max(share, 0):.2f}", ha="center", va="center", fontsize=8, color=colour)
        panel.set_xticks(range(len(DMS)), map(str, DMS))
        panel.set_yticks(range(len(WIDTHS_MS)), map(str, WIDTHS_MS))
        panel.set_title(f"S/N {SNRS[column]}" if row == 0 else "")
        panel.set_ylabel(f"{names[row]}\nwidth (ms)" if column == 0 else "")
        panel.set_xlabel(DM_LABEL if row == len(names) - 1 else "")
    figure.colorbar(image, ax=panels, label="Share of the S/N that the chain leaves", aspect=50)
    figure.savefig(path, dpi=100)


@click.command(help=__doc__)
@click.option("--out", type=click.Path(path_type=Path), default="docs/presets.png", show_default=True)
def main(out: Path) -> None:
    ours = ["burst-safe", "generic"]
    names = [name for name in presets() if name not in (*ours, "none")] + ours
    draw(names, measure(names), out)


if __name__ == "__main__":
    main()
