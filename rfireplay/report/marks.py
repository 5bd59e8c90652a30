"""Events as points, in a number that does not grow with the catalog."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from rfireplay.products.run import Run
from rfireplay.report.style import BLUE, GREEN, GREY, VERMILION

_GRID = 500, 120  # points that share one of these cells of a panel would hide each other
_CROWD = 400  # from this many points on, they are drawn smaller


@dataclass(frozen=True)
class Kind:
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


def kinds_of(run: Run, events: pd.DataFrame, min_snr: float, stormy: ArrayLike = ()) -> list[Kind]:
    """In the order to draw them. `stormy` holds the ids of the events that belong to storms."""
    if run.search is None:
        return []
    injected = events["injection"].notna() if "injection" in events else pd.Series(False, events.index)
    strong, in_storm = events["snr"] >= min_snr, events["id"].isin(np.asarray(stormy))
    lowest, kinds = run.search.threshold, []
    if lowest < min_snr:
        kinds.append(Kind(f"S/N {lowest:g} to {min_snr:g}", events[~strong & ~injected], GREY, "o", 4))
    name = f"S/N ≥ {max(lowest, min_snr):g}"
    if in_storm.any():
        kinds.append(Kind(f"{name}, during a storm", events[in_storm], VERMILION, "^", 7))
    kinds.append(
        Kind(name + ", other" * bool(in_storm.any()), events[strong & ~injected & ~in_storm], BLUE, "o", 7)
    )
    if run.recipe.inject:
        kinds.append(Kind("from injected bursts", events[injected], GREEN, "D", 5.5))
    return kinds
