"""Events as points, in a number that does not grow with the catalog."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from rfireplay.products import BeamRun, StoredRun
from rfireplay.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, VERMILION
from rfireplay.sky import BURST, PULSAR, RFI, UNSURE, is_injected

_GRID = 500, 120  # points that share one of these cells of a panel would hide each other
_CROWD = 400  # from this many points on, they are drawn smaller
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
        scale = float(np.clip((_CROWD / max(len(shown), 1)) ** 0.3, 0.35, 1))
        ax.plot(
            *shown.T,
            scalex=False,
            scaley=False,
            in_layout=False,
            **self._style(scale, inside.sum() < _CROWD) | style,
        )

    def _style(self, scale: float, outlined: bool) -> dict[str, Any]:
        edge = {"markeredgecolor": "white", "markeredgewidth": 0.5 * outlined}
        return {"linestyle": "", "color": self.colour, "marker": self.marker, "ms": self.size * scale, **edge}


def kinds_of(
    run: StoredRun[BeamRun], events: pd.DataFrame, min_snr: float, stormy: ArrayLike = ()
) -> list[EventKind]:
    """In the order to draw them. `stormy` holds the ids of the events that belong to storms."""
    if run.search is None:
        return []
    injected, strong = is_injected(events), (events["snr"] >= min_snr).to_numpy()
    lowest, kinds = run.search.threshold, []
    if lowest < min_snr:
        kinds.append(EventKind(f"S/N {lowest:g} to {min_snr:g}", events[~strong & ~injected], GREY, "o", 4))
    found, name = events[strong & ~injected], f"S/N ≥ {max(lowest, min_snr):g}"
    labelled = [EventKind(label, found[found["label"] == label], *look) for label, look in _LOOKS.items()]
    kinds += [kind for kind in labelled if len(kind.events)]
    # What is left is from a release that gave no labels.
    bare = found[found["label"] == ""]
    in_storm = bare["id"].isin(np.asarray(stormy))
    if in_storm.any():
        kinds.append(EventKind(f"{name}, during a storm", bare[in_storm], *_LOOKS[RFI]))
    if not in_storm.all() or found.empty:
        kinds.append(EventKind(name + ", other" * bool(in_storm.any()), bare[~in_storm], BLUE, "o", 7))
    if run.recipe.inject:
        kinds.append(EventKind("injected", events[injected], GREEN, "D", 5.5))
    return kinds
