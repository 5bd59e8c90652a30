"""What is drawn over a panel: events, as no more points than can be seen, and the time that was not read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from rfireplay.products import BeamRun, StoredRun
from rfireplay.report.style import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, VERMILION
from rfireplay.sky import BURST, PULSAR, RFI, UNSURE, is_injected
from rfireplay.spans import Span, length, without

_GRID = 500, 120  # points that share one of these cells of a panel would hide each other
_MANY = 400  # from this many points on, they are drawn smaller
_LABELLED_SHARE = 0.07  # of the axis, that a gap needs to hold its name
# Colour, marker and size, in the order of drawing: what is rare comes last, so that nothing hides it.
_LOOKS = {
    RFI: (VERMILION, "^", 7),
    UNSURE: (ORANGE, "s", 5.5),
    PULSAR: (PURPLE, "P", 7),
    BURST: (BLUE, "o", 7.5),
}


@dataclass(frozen=True)
class EventKind:
    """Events that are drawn alike. Shape and size tell kinds apart as well as colour does."""

    name: str
    events: pd.DataFrame
    colour: str
    marker: str
    size: float

    def handle(self) -> Line2D:
        return Line2D([], [], label=f"{self.name} ({len(self.events):,})", **self._style(1, True))

    def draw(self, ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> None:
        """The limits and scales of `ax` must be set already."""
        points = np.column_stack([x, y]).astype(float)
        place = (ax.transScale + ax.transLimits).transform(points)
        inside = ((place >= -0.01) & (place <= 1.01)).all(axis=1)
        cells = (place[inside] * _GRID).astype(np.int64) @ [2 * _GRID[1], 1]
        shown = points[inside][np.unique(cells, return_index=True)[1]]
        scale = float(np.clip((_MANY / max(len(shown), 1)) ** 0.3, 0.35, 1))
        look = self._style(scale, inside.sum() < _MANY) | style
        ax.plot(*shown.T, scalex=False, scaley=False, in_layout=False, **look)

    def _style(self, scale: float, outlined: bool) -> dict[str, Any]:
        edge = {"markeredgecolor": "white", "markeredgewidth": 0.5 if outlined else 0}
        return {"linestyle": "", "color": self.colour, "marker": self.marker, "ms": self.size * scale, **edge}


def kinds_of(
    run: StoredRun[BeamRun], events: pd.DataFrame, min_snr: float, stormy: ArrayLike = ()
) -> list[EventKind]:
    """In the order to draw them. `stormy` holds the ids of the events that belong to storms."""
    if run.search is None:
        return []
    injected = is_injected(events)
    strong = (events["snr"] >= min_snr).to_numpy()
    lowest = run.search.threshold
    kinds = []
    if lowest < min_snr:
        kinds.append(EventKind(f"S/N {lowest:g} to {min_snr:g}", events[~strong & ~injected], GREY, "o", 4))
    found = events[strong & ~injected]
    name = f"S/N ≥ {max(lowest, min_snr):g}"
    labelled = [EventKind(label, found[found["label"] == label], *look) for label, look in _LOOKS.items()]
    kinds += [kind for kind in labelled if len(kind.events)]
    # What is left is from a release that gave no labels.
    bare = found[found["label"] == ""]
    in_storm = bare["id"].isin(np.asarray(stormy))
    if in_storm.any():
        kinds.append(EventKind(f"{name}, during a storm", bare[in_storm], *_LOOKS[RFI]))
    if not in_storm.all() or found.empty:
        kinds.append(EventKind(f"{name}, other" if in_storm.any() else name, bare[~in_storm], BLUE, "o", 7))
    if run.recipe.inject:
        kinds.append(EventKind("injected", events[injected], GREEN, "D", 5.5))
    return kinds


def unread_spans(beam: BeamRun, span: Span) -> list[Span]:
    """Gaps between files, bad files and unfinished segments. None of that is masked."""
    return without([(max(span[0], 0), min(span[1], beam.nt))], beam.spans)


def unread_seconds(beam: BeamRun) -> float:
    return length(unread_spans(beam, (beam.start, beam.stop))) * beam.axes.dt_s


def shade_unread(ax: Axes, beam: BeamRun, span: Span) -> None:
    """Hatch what was not read over an axis of seconds, so that it cannot be taken for the mask."""
    dt_s = beam.axes.dt_s
    gaps = unread_spans(beam, span)
    if not gaps:
        return
    limits = ax.axis()
    bars = [(start * dt_s, (stop - start) * dt_s) for start, stop in gaps]
    look = {"facecolor": PALE, "edgecolor": GREY, "hatch": "//", "linewidth": 0, "zorder": 2.2}
    ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), **look)  # type: ignore[arg-type]
    ax.axis(limits)
    start, width = max(bars, key=lambda bar: bar[1])
    if width > _LABELLED_SHARE * (limits[1] - limits[0]):
        box = {"facecolor": PALE, "edgecolor": "none", "pad": 1}
        middle = start + width / 2
        ax.text(
            middle, 0.5, "not read", transform=ax.get_xaxis_transform(), ha="center", fontsize=9, bbox=box
        )
