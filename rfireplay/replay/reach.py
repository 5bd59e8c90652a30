"""Which samples of the input decide the products of a segment."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rfireplay.chain import ChainPlan
from rfireplay.products import Cell, raw_cell
from rfireplay.replay.stream import MARGIN, WindowGrid
from rfireplay.samples import Axes
from rfireplay.spans import Span

if TYPE_CHECKING:
    from rfireplay.search import SearchPlan


def replayed(own: Span, axes: Axes, search: SearchPlan | None, waterfall: Cell | None) -> Span:
    """What goes through the chain for the sake of `own`: the search's lead-in, and cells across a cut."""
    start, stop = (own[0] - search.lead_in, own[1] + search.lead_out) if search else own
    for _, dt in [waterfall, raw_cell(axes)] if waterfall else []:
        start, stop = min(start, own[0] - own[0] % dt), max(stop, own[1] + -own[1] % dt)
    return start, stop


def depended_on(own: Span, axes: Axes, search: SearchPlan | None, waterfall: Cell | None) -> Span:
    """That, and what L1's mask filler remembers of the rest of the beam."""
    span = replayed(own, axes, search, waterfall)
    if search is None:
        return span
    from rfireplay.replay.first_pass import depends_on  # a run with no search starts sooner without it

    return depends_on(span, search)


def input_of(span: Span, plan: ChainPlan, phase: int, injected: bool) -> Span:
    """All the input that decides what the chain makes of `span`."""
    start, stop = WindowGrid(plan.window, phase).widen(*span)
    span = start - plan.margin, stop + plan.margin
    return WindowGrid(MARGIN, 0).widen(*span) if injected else span
