"""Time that a run never read: gaps between files, bad files and unfinished segments. None of it is masked."""

from matplotlib.axes import Axes

from rfireplay.products import BeamRun
from rfireplay.report import style
from rfireplay.spans import Span, length, without

_LABELLED_SHARE = 0.07  # of the axis, that a gap needs to hold its name


def unread_spans(beam: BeamRun, span: Span) -> list[Span]:
    return without([(max(span[0], 0), min(span[1], beam.nt))], beam.spans)


def unread_seconds(beam: BeamRun) -> float:
    return length(unread_spans(beam, (beam.start, beam.stop))) * beam.axes.dt_s


def shade_unread(ax: Axes, beam: BeamRun, span: Span) -> None:
    """Hatch it over an axis of seconds, so that it cannot be taken for the mask."""
    dt_s, gaps = beam.axes.dt_s, unread_spans(beam, span)
    if not gaps:
        return
    limits, bars = ax.axis(), [(start * dt_s, (stop - start) * dt_s) for start, stop in gaps]
    look = {"facecolor": style.PALE, "edgecolor": style.GREY, "hatch": "//", "linewidth": 0, "zorder": 2.2}
    ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), **look)  # type: ignore[arg-type]
    ax.axis(limits)
    start, width = max(bars, key=lambda bar: bar[1])
    if width > _LABELLED_SHARE * (limits[1] - limits[0]):
        box = {"facecolor": style.PALE, "edgecolor": "none", "pad": 1}
        ax.text(
            start + width / 2,
            0.5,
            "not read",
            transform=ax.get_xaxis_transform(),
            ha="center",
            fontsize=9,
            bbox=box,
        )
