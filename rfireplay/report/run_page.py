"""The page of `rfireplay report`: a whole run, or the beam, interval or event that was asked for."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rfireplay.errors import InputError
from rfireplay.products.run import BeamKey, Run, open_run
from rfireplay.replay.progress import Progress
from rfireplay.report import facts, views
from rfireplay.report.overview import Timeline
from rfireplay.report.page import Page
from rfireplay.report.sections import Sections
from rfireplay.report.views import Band, View
from rfireplay.studies.completeness import THRESHOLD
from rfireplay.studies.selection import choose_beam, choose_event, choose_interval
from rfireplay.times import Time

TOP, MOST_TOP = 6, 200
MOST_BEAMS = 3  # drawn on the page of a whole run
Step = Callable[[], None]


def write_report(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    beam: BeamKey | str | None = None,
    start: Time | None = None,
    stop: Time | None = None,
    event: int | None = None,
    band: Band | None = None,
    full_resolution: bool = False,
    top: int = TOP,
    min_snr: float = THRESHOLD,
    progress: bool = False,
) -> Path:
    """Do what `rfireplay report` does, and return the path of the page.

    Args:
        out: a folder, or the page's own name if it ends in `.html`. By default, `report` inside the run.
        beam, start, stop, event: draw only this, on a page of its own. Times are seconds or UTC.
        band, full_resolution: as for `plot_beam`.
        top: how many events get a cutout.
        min_snr: the S/N from which an event counts.
    """
    if event is not None and (beam, start, stop) != (None, None, None):
        raise InputError("--event chooses the beam and the interval; leave out --beam, --start and --stop")
    if not 0 <= top <= MOST_TOP:
        raise InputError(f"--top {top}: give a number from 0 to {MOST_TOP}")
    if not 0 < min_snr < math.inf:
        raise InputError(f"--min-snr {min_snr}: give an S/N above 0")
    run = run if isinstance(run, Run) else open_run(run)
    view = None
    if event is not None:
        chosen = choose_event(run, event)
        view = View(chosen.beam, views.sweep_of(chosen), band, full_resolution, chosen)
    elif full_resolution or (beam, start, stop, band) != (None, None, None, None):
        shown = choose_beam(run, beam)
        view = View(shown, choose_interval(shown, start, stop), band, full_resolution)
    sections = Sections(_new_page(run, out, view), Timeline(run, min_snr))
    steps = _one_view(sections, view, top) if view else _whole_run(sections, top)
    with Progress("drawing", "parts", show=progress, quiet_start=True) as drawn:
        for done, step in enumerate(steps, 1):
            step()
            drawn.update(done, len(steps))
    return sections.page.write()


def _whole_run(sections: Sections, top: int) -> list[Step]:
    timeline, run = sections.timeline, sections.run
    sections.page.tiles += facts.tiles(timeline)
    counts, beams = facts.beam_counts(timeline), list(run.beams.values())
    ranks = counts.sort_values(["stormy", "strong", "all"], ascending=False, kind="stable").index
    shown = [beams[rank] for rank in ranks if beams[rank].samples][:MOST_BEAMS]
    return [
        sections.storms,
        partial(sections.events, views.top_events(timeline, run.events, top)),
        partial(sections.beams, counts, shown),
        *(partial(sections.beam, views.whole_beam(beam)) for beam in shown),
        *(partial(sections.close_up, beam) for beam in shown[:1]),
        sections.injections,
        sections.recipe,
    ]


def _one_view(sections: Sections, view: View, top: int) -> list[Step]:
    events, panels = view.beam.events, partial(sections.beam, view)
    if view.event:
        return [partial(sections.events, events[events["id"] == view.event.id], math.inf), panels]
    inside = events[events["time_s"].between(*view.seconds)]
    return [panels, partial(sections.events, views.top_events(sections.timeline, inside, top))]


def _new_page(run: Run, out: str | Path | None, view: View | None) -> Page:
    path, title = run.path / "report" if out is None else Path(out), run.path.resolve().name
    if path.suffix.lower() not in (".html", ".htm"):
        path /= f"{_file_name(view) if view else 'report'}.html"
    if view:
        title = f"Event {view.event.id} of {title}" if view.event else f"Beam {view.beam.label} of {title}"
    search = f"search {run.search.name}" if run.search else "no search"
    subtitle = f"Chain {run.chain.name}, {search}. Replayed on {run.record.created[:10]}."
    prefix = "" if path.stem == "report" and not view else f"{path.stem}_"
    return Page(path, title, subtitle, prefix, facts.alerts(run))


def _file_name(view: View) -> str:
    """Tells the files of one view from those of another."""
    parts = [f"event-{view.event.id}" if view.event else f"beam-{view.beam.label}"]
    if not view.event and view.span != (view.beam.start, view.beam.stop):
        parts.append("{:.3f}-{:.3f}s".format(*view.seconds))
    if view.band:
        parts.append("{:g}-{:g}MHz".format(*sorted(view.band)))
    return "_".join(parts + ["full"] * view.full_resolution)
