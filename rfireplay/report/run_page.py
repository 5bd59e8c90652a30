"""The page of `rfireplay report`: a whole run, or the beam, interval or event that was asked for."""

import logging
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from rfireplay import arguments
from rfireplay.chain import chain_yaml
from rfireplay.errors import InputError
from rfireplay.products import (
    BeamKey,
    BeamRun,
    Event,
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
from rfireplay.report import facts, groups, views
from rfireplay.report.cutouts import draw_cutout
from rfireplay.report.overview import Timeline, draw_overview
from rfireplay.report.page import Listing, Page, Text, first_of
from rfireplay.report.panels import draw_mask, draw_panels
from rfireplay.report.recovery import draw_bursts
from rfireplay.report.views import MegahertzRange, View, read_planes
from rfireplay.report.weights import weights_section
from rfireplay.studies import THRESHOLD, best_cutout, completeness, input_span, recovery
from rfireplay.times import Time

TOP = 6
MOST_TOP = 200
MOST_BEAMS = 3  # drawn on the page of a whole run
MOST_LINES = 200
BUDGET = 2**33  # samples that one page may read again for cutouts: two of CHIME's longest sweeps
LEAST_READ = 4096  # samples in time that a cutout costs at least, since a chain cleans whole windows
_CUTOUT_GUIDE = (
    "A burst is an upright line across the band, and a bow tie in DM and time. Narrowband RFI is a row of "
    "spots. Darker is brighter, and grey is masked or outside the data."
)
_MAP_GUIDE = " In a map of the beams, those that saw nothing are grey, and those with no data are white."
_POSITION_GUIDE = (
    "A row is one pulse, with the time, DM and S/N of its brightest beam, which is named first. Positions "
    "are J2000. An error is an angle on the sky. In simulations it holds the truth nine times in ten."
)
_LABEL_GUIDE = (
    "Injected bursts are not in this table. The events that are rfi or unsure count as false positives."
)
_MASK_GUIDE = "Samples that are missing inside a file count as masked. Time that was not read is left out."
_UNLABELLED = (
    "Some events were found by a release that gave no labels, and count as false positives. "
    "Replay the data to label them."
)
PagePart = Callable[[], None]

log = logging.getLogger(__name__)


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
        top: how many events get a cutout: bursts first, then a pulse of each source.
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
    top = arguments.whole("top", top)
    if not 0 <= top <= MOST_TOP:
        raise InputError(f"--top {top}: give a number from 0 to {MOST_TOP}")
    band = as_band(band)
    min_snr = as_min_snr(min_snr)
    full_resolution = bool(full_resolution)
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


class Sections:
    """The sections of a run's page. Each public method adds one."""

    def __init__(self, page: Page, timeline: Timeline) -> None:
        self.page = page
        self.timeline = timeline
        self.run = timeline.run
        self.min_snr = timeline.min_snr
        self.budget: float = BUDGET
        self._drawn = 0

    def bursts(self, shown: pd.DataFrame) -> None:
        add = partial(self.page.add, "Bursts")
        bursts = self.timeline.groups[groups.lone_bursts(self.timeline.groups)]
        if (self.run.events["label"] == "").any():
            add(Text(_UNLABELLED, "note"))
        elif bursts.empty:
            add(Text("No burst was found, apart from any pulses of the sources below and injected ones."))
        if len(bursts):
            add(groups.group_rows(self.timeline, bursts, labelled=False), Text(_POSITION_GUIDE))
            self._left_out("Bursts", len(bursts))
        self.cutouts("Bursts", shown)
        if len(shown) < len(bursts):
            more = facts.command("report", self.run, "--top N", "draw more, or any one with --event ID")
            add(Text(more, "command"))

    def sources(self, shown: pd.DataFrame) -> None:
        add = partial(self.page.add, "Sources")
        if count := self.timeline.groups["source"].nunique():
            add(groups.source_rows(self.timeline), Text("DM, S/N and position are of the brightest pulse."))
            self._left_out("Sources", count)
        elif not facts.is_labelled(self.run) and len(self.timeline.sorting.sources):
            add(Text("These repeat at one DM, and are not counted in storms:"))
            add(facts.unlabelled_source_rows(self.timeline))
        else:
            add(Text("No pulsar or repeater was found."))
        self.cutouts("Sources", shown)

    def storms(self, shown: pd.DataFrame) -> None:
        timeline = self.timeline
        section = "Storms" if self.run.search else "Overview"
        add = partial(self.page.add, section)
        count = len(timeline.storms)
        if self.run.search is None:
            add(Text("This run was not searched, so it has no events. Replay it with a --search.", "note"))
        elif count:
            add(facts.storm_rows(timeline))
            if count > facts.MOST_STORMS:
                add(Text(f"These are the largest {facts.MOST_STORMS} of {count} storms.", "note"))
            diagnose = facts.command("diagnose", self.run, why="a quick look at the cause")
            tune = facts.command("tune", self.run, "--out tuned", why="search for a hotfix")
            add(Text(f"{diagnose}\n{tune}", "command"))
        else:
            add(Text("No storm was found."))
        caption = "Grey bars show the time that was read. Each line of the masked fraction is one beam."
        add(self.page.picture(draw_overview(timeline), "overview", "All beams against time", caption))
        if view := views.culprit(timeline):
            add(Text("Where most narrowband events come from", "heading"))
            self._panels(section, view, "culprit", searched=False)
        self.cutouts(section, shown)

    def other_events(self, shown: pd.DataFrame) -> None:
        if facts.is_labelled(self.run):
            self.page.add("Other events", facts.label_rows(self.timeline), Text(_LABEL_GUIDE))
        self.events("Other events", shown)

    def beams(self, counts: pd.DataFrame, shown: list[BeamRun]) -> None:
        self.page.add("Beams", facts.beam_rows(self.timeline, counts))
        if shown:
            some = f"The {len(shown)} busiest are drawn below. " if len(shown) < len(self.run.beams) else ""
            start = math.floor(views.whole_beam(shown[0]).seconds[0])
            example = f"--beam {shown[0].label} --start {start} --stop {start + 2} --full-resolution"
            hint = Text(f"{some}To draw any beam or interval, in seconds or UTC:")
            self.page.add("Beams", hint, Text(facts.command("report", self.run, example), "command"))

    def beam(self, view: View) -> None:
        beam = view.beam
        section = f"Beam {beam.label}"
        self._panels(section, view, f"panels-{beam.label}")
        figure = draw_mask(beam, view.span)
        self.page.add_figure(section, figure, f"mask-{beam.label}", "The mask", _MASK_GUIDE)
        if not view.event:
            origin = self.timeline.origins[beam]
            storms = self.timeline.storms.to_dict("records")
            own = [(s["start_s"] - origin, s["stop_s"] - origin) for s in storms if beam.number in s["beams"]]
            self.page.add(section, *weights_section(self.page, beam, view.span, own))

    def close_up(self, beam: BeamRun) -> None:
        if view := views.busiest_part(beam, self.min_snr):
            why = ", its busiest part" if len(beam.events) else ""
            heading = "Close-up of {:.0f} to {:.0f} s".format(*view.seconds) + why
            self.page.add(f"Beam {beam.label}", Text(heading, "heading"))
            self._panels(f"Beam {beam.label}", view, f"close-up-{beam.label}")

    def events(self, section: str, shown: pd.DataFrame) -> None:
        if len(shown):
            self.page.add(section, groups.group_rows(self.timeline, self.timeline.groups.loc[shown["group"]]))
        self.cutouts(section, shown)

    def cutouts(self, section: str, shown: pd.DataFrame) -> None:
        """From the input while the budget lasts and it is there, and else from the stored waterfall."""
        for row in shown.to_dict("records"):
            event = Event.of(self.run, row)
            start, stop = input_span(event)
            cost = max(stop - start, LEAST_READ) * event.beam.axes.nfreq
            try:
                cutout = best_cutout(event, from_input=cost <= self.budget)
            except InputError as error:
                log.warning("%s", error)
                self.page.add(section, Text(str(error), "note"))
                continue
            if cutout.coarse:
                log.warning("event %d: %s", event.id, cutout.note)
            else:
                self.budget -= cost
            self._drawn += 1
            reason = f"{row['label']}: {row['reason']}. " if row["label"] else ""
            figure = draw_cutout(cutout, self.timeline)
            name = f"cutout-{self._drawn:02d}"
            self.page.add_figure(section, figure, name, f"Cutout of event {event.id}", reason + cutout.note)
            if self._drawn == 1:
                why = "what the chain and the search cost it"
                explain = facts.command("explain", self.run, f"--event {event.id}", why)
                guide = _CUTOUT_GUIDE + (_MAP_GUIDE if self.timeline.pointings else "")
                self.page.add(section, Text(guide), Text(explain, "command"))

    def injections(self) -> None:
        if self.run.injections is None or self.run.search is None:
            return
        add = partial(self.page.add, "Injected bursts")
        bursts = recovery(self.run, self.min_snr)
        if not len(bursts):
            add(Text("None of them arrives in the data that was replayed."))
            return
        total = completeness(bursts).iloc[0]
        self.page.tiles.append((f"{total['found']:,} of {total['injected']:,}", "injected bursts found"))
        share = facts.recovery_text(*total[["completeness", "completeness_low", "completeness_high"]])
        add(Text(f"{share} of them reach S/N {self.min_snr:g}, with the 68% interval in brackets."))
        caption = "Injected S/N is that of an ideal search with no mask, so the ratio tends to stay below 1."
        add(self.page.picture(draw_bursts(bursts, self.min_snr), "completeness", "Completeness", caption))

    def recipe(self) -> None:
        chain = first_of(chain_yaml(self.run.chain).splitlines(), MOST_LINES)
        inputs = first_of(self.run.record.inputs, MOST_LINES)
        self.page.add("Set-up", Listing("Inputs", inputs), Listing(f"Chain {self.run.chain.name}", chain))

    def _left_out(self, section: str, count: int) -> None:
        if count > groups.MOST_ROWS:
            text = f"These are the brightest {groups.MOST_ROWS} of {count:,}. All are in groups.csv."
            self.page.add(section, Text(text, "note"))

    def _panels(self, section: str, view: View, name: str, searched: bool = True) -> None:
        planes = read_planes(view)
        if planes.note:
            self.page.add(section, Text(planes.note, "note"))
        figure = draw_panels(view, planes, self.min_snr if searched else None)
        self.page.add_figure(section, figure, name, f"Intensity and mask of beam {view.beam.label}")


def _whole_run(sections: Sections, top: int) -> list[PagePart]:
    timeline = sections.timeline
    run = sections.run
    sections.page.tiles += facts.tiles(timeline)
    counts = facts.beam_counts(timeline)
    beams = list(run.beams.values())
    ranks = counts.sort_values(["stormy", "strong", "all"], ascending=False, kind="stable").index
    shown = [beams[rank] for rank in ranks if beams[rank].samples][:MOST_BEAMS]
    events = groups.top_events(timeline, run.events[run.events["id"].isin(timeline.groups["event"])], top)
    repeats = events["source"].notna()
    stormy = events["id"].isin(timeline.storm_ids) & ~events["burst"] & ~repeats
    sky = [partial(sections.bursts, events[events["burst"]]), partial(sections.sources, events[repeats])]
    return [
        *(sky if run.search else ()),
        partial(sections.storms, events[stormy]),
        partial(sections.other_events, events[~(events["burst"] | repeats | stormy)]),
        partial(sections.beams, counts, shown),
        *(partial(sections.beam, views.whole_beam(beam)) for beam in shown),
        *(partial(sections.close_up, beam) for beam in shown[:1]),
        sections.injections,
        sections.recipe,
    ]


def _one_view(sections: Sections, view: View, top: int) -> list[PagePart]:
    events = view.beam.events
    panels = partial(sections.beam, view)
    if view.event:
        sections.budget = math.inf
        return [partial(sections.events, "Event", events[events["id"] == view.event.id]), panels]
    inside = events[events["time_s"].between(*view.seconds)]
    return [panels, partial(sections.events, "Top events", groups.top_events(sections.timeline, inside, top))]


def _new_page(run: Run, out: str | Path | None, view: View | None) -> Page:
    path = run.path / "report" if out is None else Path(out)
    title = run.path.resolve().name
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
    if view.full_resolution:
        parts.append("full")
    return "_".join(parts)
