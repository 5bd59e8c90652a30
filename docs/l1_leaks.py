"""Draw what two leaks do under each normalisation of `chime-l1`: python docs/l1_leaks.py."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from rfireplay.report import style
from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import Search, Searcher, load_search, starting_filler

AXES = Axes(64, 400.0, 800.0, 384 * 2.56e-6)
CHUNKS, ONSET, POINT_S = 1200, 150, 5.0
LEAKS = {
    "A steady leak": lambda chunk: chunk >= ONSET,
    "An intermittent leak: 5 s in every 100": lambda chunk: chunk >= ONSET and (chunk - ONSET) % 100 < 5,
}


def blocks(leak: str) -> Iterator[CleanBlock]:
    """Noise. The leak is a flicker that half of the channels share, and that no clipper has masked."""
    rng, mask = np.random.default_rng(1), np.full((AXES.nfreq, 128), 255, np.uint8)
    for chunk in range(CHUNKS):
        intensity = rng.standard_normal((AXES.nfreq, 1024), np.float32)
        intensity[AXES.nfreq // 2 :] += LEAKS[leak](chunk) * rng.standard_normal(1024, np.float32)
        yield CleanBlock(1024 * chunk, mask, intensity)


def peaks(leak: str, normalisation: str) -> np.ndarray:
    """The highest S/N in each POINT_S."""
    preset = load_search("chime-l1")
    assert preset and preset.running_variance
    running = preset.running_variance.model_dump() | {"normalisation": normalisation}
    search = Search.from_dict(preset.to_dict() | {"trees": [{"size": 256}], "running_variance": running})
    plan, span = search.plan(AXES), (0, 1024 * CHUNKS)
    filler = starting_filler(search, AXES, blocks(leak), seed=0)
    searcher = Searcher(plan, own=span, extent=span, filler=filler)
    for block in blocks(leak):
        searcher.feed(block)
    image = searcher.finish().dm_time
    snr, step = np.fmax.reduce(image.snr), round(POINT_S / AXES.dt_s / image.dt)
    return np.fmax.reduceat(snr, np.arange(0, len(snr), step))


def main() -> None:
    figure = style.new_figure(3.4)
    for ax, leak in zip(figure.subplots(1, 2, sharey=True), LEAKS, strict=True):
        for normalisation, colour, width in ("analytic", style.VERMILION, 2.4), ("measured", style.BLUE, 1.2):
            snr = peaks(leak, normalisation)
            minutes = np.linspace(0, 1024 * CHUNKS * AXES.dt_s / 60, len(snr) + 1)
            ax.stairs(snr, minutes, baseline=None, color=colour, linewidth=width, label=normalisation)
            above = minutes[1:][snr >= 10]
            print(f"{leak}, {normalisation}: S/N 10 or more until {above.max(initial=0):.1f} min; ", end="")
            print(f"peak {snr.max():.1f}, and {snr[len(snr) // 2 :].max():.1f} in the second half")
        ax.axhline(10, color=style.GREY, linestyle="--", linewidth=0.8)
        style.tidy(ax, f"Highest S/N in {POINT_S:g} s" * (leak == next(iter(LEAKS))), "Minutes", leak)
        ax.set(xlim=(0, 20), ylim=(0, None))
    style.legend(figure, ax.get_legend_handles_labels()[0], loc="outside upper right", ncols=2)
    Image.open(io.BytesIO(style.png_of(figure))).convert("RGB").quantize(64).save(
        Path(__file__).with_suffix(".png")
    )


if __name__ == "__main__":
    main()
