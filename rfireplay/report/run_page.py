"""The page of `rfireplay report`: a whole run, or the beam, interval or event that was asked for."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.products import (
    BeamKey,
    Run,
    as_band,
    as_min_snr,
    as_run,
    choose_beam,
    choose_event,
    choose_interval,
)
from rfireplay.progress import Progress
from rfireplay.remap import RemapLike
from rfireplay.report import facts, views
from rfireplay.report.overview import Timeline
from rfireplay.report.page import Page
from rfireplay.report.sections import Sections
from rfireplay.report.views import MegahertzRange, View
from rfireplay.studies import THRESHOLD
from rfireplay.times import Time

TOP, MOST_TOP = 6, 200
MOST_BEAMS = 3  # drawn on the page of a whole run
PagePart = Callable[[], None]


def write_report(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    beam: BeamKey | str | None = None,
    start: Time | None = None,
    stop: Time | None = None,
    event: int | None = None,
    band: MegahertzRange | str | None = None,
    full_resolution: bool = False,
    top: int = TOP,
    min_snr: float = THRESHOLD,
    remap: RemapLike = (),
    progress: bool = False,
) -> Path:
    """Draw a run as one HTML page, as `rfireplay report` does.

    With `beam`, `start`, `stop`, `event` or `band`, only that part is drawn, on a page of its own.

    Args:
        run: a run, or its folder.
        out: a folder, or the page's own name if it ends in `.html`. By default, `report` inside the run.
        beam: a beam's number, or `"72-1"` for the next acquisition of beam 72.
        start: in seconds (not samples) from the beam's first sample, or UTC.
        stop: likewise.
        event: an `id` of events.csv.
        band: show only the frequencies between these two, in MHz.
        full_resolution: clean the input again, and give each sample a pixel.
        top: how many events get a cutout.
        min_snr: the S/N from which an event counts.
        remap: where the input is now, if it has moved: `"OLD=NEW"` or `{old: new}`.
        progress: show a progress bar.

    Returns:
        The path of the page. Its figures lie beside it as PNG files.

    Example:
        >>> rfireplay.write_report("storm-run", beam=72, start=2, stop=4)
    """
    placed = any(each is not None for each in (beam, start, stop))
    if event is not None and placed:
        raise InputError("--event chooses the beam and the interval; leave out --beam, --start and --stop")
    if not 0 <= (top := arguments.whole("top", top)) <= MOST_TOP:
        raise InputError(f"--top {top}: give a number from 0 to {MOST_TOP}")
    band, min_snr, full_resolution = as_band(band), as_min_snr(min_snr), bool(full_resolution)
    out = None if out is None else arguments.path("out", out)
    run = as_run(run, remap=remap)
    view = None
    if event is not None:
        chosen = choose_event(run, event)
        view = View(chosen.beam, views.sweep_of(chosen), band, full_resolution, chosen)
    elif full_resolution or placed or band:
        shown = choose_beam(run, beam)
        view = View(shown, choose_interval(shown, start, stop), band, full_resolution)
    sections = Sections(_new_page(run, out, view), Timeline(run, min_snr))
    steps = _one_view(sections, view, top) if view else _whole_run(sections, top)
    with Progress("drawing", "parts", show=progress, quiet_start=True) as drawn:
        for done, step in enumerate(steps, 1):
            step()
            drawn.update(done, len(steps))
    return sections.page.write()


def _whole_run(sections: Sections, top: int) -> list[PagePart]:
    timeline, run = sections.timeline, sections.run
    sections.page.tiles += facts.tiles(timeline)
    counts, beams = facts.beam_counts(timeline), list(run.beams.values())
    ranks = counts.sort_values(["stormy", "strong", "all"], ascending=False, kind="stable").index
    shown = [beams[rank] for rank in ranks if beams[rank].samples][:MOST_BEAMS]
    return [
        sections.storms,
        sections.sky,
        partial(sections.events, views.top_events(timeline, run.events, top)),
        partial(sections.beams, counts, shown),
        *(partial(sections.beam, views.whole_beam(beam)) for beam in shown),
        *(partial(sections.close_up, beam) for beam in shown[:1]),
        sections.injections,
        sections.recipe,
    ]


def _one_view(sections: Sections, view: View, top: int) -> list[PagePart]:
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
