"""What all figures share. Nothing here uses pyplot, or changes matplotlib's backend or settings."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from rfireplay.times import DAY_S, Clock

# Okabe and Ito's colours, which stay apart under every common colour blindness.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
ORANGE = "#e69f00"
SKY = "#56b4e9"
PURPLE = "#cc79a7"
SERIES = BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "black"
GREY = "#8c939c"
PALE = "#e3e6ea"
INK = "#30363d"

WIDTH_IN = 11.0
DPI = 125
DM_LABEL = "DM (pc cm⁻³)"
FREQ_LABEL = "Frequency (MHz)"
SNR_COLOURS = colormaps["Blues"].with_extremes(bad="#c9ccd1")
_MARKERS = "osD^vP"
_UTC_STEPS_S = [10, 15, 30, *(60 * m for m in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720))]


class _NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png_of(self)


def new_figure(height_in: float, width_in: float = WIDTH_IN, *, fitted: bool = True) -> Figure:
    """A figure that is not `fitted` to its labels draws twice as fast, but must set its own margins."""
    figure = _NotebookFigure((width_in, height_in), DPI)
    figure.set_layout_engine("constrained" if fitted else "none")
    FigureCanvasAgg(figure)
    return figure


def png_of(figure: Figure) -> bytes:
    stored = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        FigureCanvasAgg(figure).print_png(stored)
    return stored.getvalue()


def plain(name: str, most: int = 40) -> str:
    """A user's name for something, shortened, and safe from matplotlib's mathtext."""
    name = "".join(character if character.isprintable() else "?" for character in name)
    if len(name) > most:
        name = f"{name[: most // 2 - 1]}…{name[-(most // 2) :]}"
    return name.replace("$", r"\$")


def ramp(name: str, low: float, high: float) -> Colormap:
    """Part of a colour map, without the dark ends that could be taken for the mask, which is black."""
    return ListedColormap(colormaps[name](np.linspace(low, high, 64))).with_extremes(bad="black")


def series_style(index: int, size: float = 5) -> dict[str, Any]:
    return {
        "color": SERIES[index % len(SERIES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": size,
    }


def tidy(ax: Axes, ylabel: str = "", xlabel: str = "", title: str = "", *, grid: bool = True) -> None:
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel)
    ax.set_title(title, loc="left", fontsize=10.5, fontweight="bold", color=INK)
    ax.tick_params(labelsize=9)
    ax.ticklabel_format(style="plain", useOffset=False)
    if grid:
        ax.set_axisbelow(True)
        ax.grid(color=PALE, linewidth=0.6)
        ax.spines[["top", "right"]].set_visible(False)


def snr_image(ax: Axes, times_s: np.ndarray, edges_mhz: np.ndarray, snr: np.ndarray, highest: float) -> None:
    """A dedispersed waterfall against milliseconds. Darker is brighter, and NaN is grey."""
    ax.pcolormesh(1e3 * times_s, edges_mhz, snr, cmap=SNR_COLOURS, vmin=-0.5, vmax=highest)


def say(ax: Axes, text: str) -> None:
    """Explain a panel that has nothing to show."""
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9}
    ax.text(0.5, 0.5, text, ha="center", va="center", color=INK, transform=ax.transAxes, bbox=box)


def legend(owner: Axes | Figure, handles: Sequence[Any] | None = None, **options: Any) -> None:
    style = {"fontsize": 9, "frameon": False, "handletextpad": 0.4, "columnspacing": 1.4}
    owner.legend(**({} if handles is None else {"handles": handles}), **style | options)


def dm_axis(ax: Axes, top: float) -> None:
    """A square-root scale, which has room both for pulsars near DM 0 and for storms at thousands."""
    ax.set_yscale("function", functions=(lambda dm: np.sign(dm) * np.abs(dm) ** 0.5, lambda y: y * np.abs(y)))
    ticks = [0.0]
    for dm in np.outer(10.0 ** np.arange(-2, 6), [1, 2, 5]).ravel():
        if dm <= top and math.sqrt(dm) - math.sqrt(ticks[-1]) > 0.085 * math.sqrt(top):
            ticks.append(dm)
    ax.set_yticks(ticks, [f"{dm:g}" for dm in ticks])
    ax.set_ylim(0, top)


def log_axis(ax: Axes, which: str, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers."""
    ax.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    axis = ax.xaxis if which == "x" else ax.yaxis
    subs = (1, 1.5, 2, 3, 5, 7) if high < 9 * low else (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=subs, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda x, _: np.format_float_positional(x, 8, trim="-")))
    axis.set_minor_formatter(NullFormatter())


def utc_text(clock: Clock, seconds: float = 0.0, digits: int = 0) -> str:
    """Like 2021-02-20 03:15:00, or empty if the data has no UTC."""
    iso = clock.iso(seconds) or ""
    return iso[: 20 + digits].rstrip(".").replace("T", " ")


def time_label(clock: Clock, origin: str = "the beam's first sample") -> str:
    return f"Time (s) from {origin}" + (f", {start} UTC" if (start := utc_text(clock, 0, 3)) else "")


def utc_axis(ax: Axes, clock: Clock, most: int = 8) -> None:
    """Round times of day along the top, if the data has them and the axis is long enough to need them."""
    start, stop = ax.get_xlim()
    if clock.unix_ns is None or stop - start < 20:
        return
    origin = clock.unix_ns / 1e9
    least = (stop - start) / most
    step = next((step for step in _UTC_STEPS_S if step >= least), DAY_S * math.ceil(least / DAY_S))
    ticks = np.arange(math.ceil((origin + start) / step) * step, origin + stop, step) - origin
    part = slice(11, 19) if step < 60 else slice(11, 16) if step < 6 * 3600 else slice(5, 16)
    top = ax.secondary_xaxis("top")
    top.set_xticks(ticks, [f"{utc_text(clock, tick + 0.5)[part]} UTC" for tick in ticks])
    top.spines[:].set_visible(False)
    top.tick_params(labelsize=8.5, labelcolor=INK)
