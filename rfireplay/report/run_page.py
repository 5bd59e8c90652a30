"""The page of `rfireplay report`: a whole run, or the beam, interval or event that was asked for."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from rfireplay.chain import chain_yaml
from rfireplay.errors import InputError
from rfireplay.products.beam import BeamRun
from rfireplay.products.manifest import Span
from rfireplay.products.run import BeamKey, Run, open_run
from rfireplay.report import facts
from rfireplay.report.cutouts import draw_cutout
from rfireplay.report.masking import draw_mask
from rfireplay.report.overview import Timeline, draw_overview
from rfireplay.report.page import Gallery, Listing, Page, Text, first_of
from rfireplay.report.panels import draw_panels
from rfireplay.report.planes import Band, channels_of, read_planes
from rfireplay.report.recovery import draw_bursts
from rfireplay.report.sweeps import BUDGET, read_cutouts
from rfireplay.studies.completeness import THRESHOLD, completeness, recovery
from rfireplay.studies.selection import Event, choose_beam, choose_event, choose_interval
from rfireplay.studies.storms import BROADBAND
from rfireplay.times import Time

log = logging.getLogger(__name__)

TOP, MOST_TOP, STORM_EXAMPLES = 6, 200, 3
MOST_BEAMS = 3  # drawn on the page of a whole run
CLOSE_UP = 2**15  # samples: a beam more than four times as long also gets a close-up of its busiest part
MOST_LINES = 200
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
    threshold: float = THRESHOLD,
    progress: bool = False,
) -> Path:
    """Do what `rfireplay report` does, and return the path of the page.

    Args:
        out: a folder, or the page's own name if it ends in `.html`. By default, `report` inside the run.
        beam, start, stop, event: draw only this, on a page of its own. Times are seconds or UTC.
        band, full_resolution: as for `plot_beam`.
        top: how many events get a cutout.
    """
    if event is not None and (beam, start, stop) != (None, None, None):
        raise InputError("--event chooses the beam and the interval; leave out --beam, --start and --stop")
    if not 0 <= top <= MOST_TOP:
        raise InputError(f"--top {top}: give a number from 0 to {MOST_TOP}")
    if not 0 < threshold < math.inf:
        raise InputError(f"--threshold {threshold}: give an S/N above 0")
    run = run if isinstance(run, Run) else open_run(run)
    if event is not None:
        chosen = choose_event(run, event)
        margin_s = max(0.1 * chosen.beam.axes.sweep_s(chosen.dm), 10 * chosen.width_s)
        view = _View(
            chosen.beam, choose_interval(chosen.beam, *chosen.extent_s(margin_s)), band, full_resolution
        )
        report = _Report(
            _page(run, out, f"event-{event}{view.suffix}", f"Event {event} of "), Timeline(run, threshold)
        )
        steps = [
            partial(report.events, run.events[run.events["id"] == event], math.inf),
            partial(report.beam, view),
        ]
    elif full_resolution or (beam, start, stop, band) != (None, None, None, None):
        shown = choose_beam(run, beam)
        view = _View(shown, choose_interval(shown, start, stop), band, full_resolution)
        interval = "" if start is None and stop is None else "_{:.3f}-{:.3f}s".format(*view.seconds)
        name = f"beam-{shown.label}{interval}{view.suffix}"
        report = _Report(_page(run, out, name, f"Beam {shown.label} of "), Timeline(run, threshold))
        inside = shown.events[shown.events["time_s"].between(*view.seconds)]
        steps = [partial(report.beam, view), partial(report.events, report.top_events(inside, top))]
    else:
        report = _Report(_page(run, out, "report"), Timeline(run, threshold))
        steps = report.whole_run(top)
    bar_format = "Drawing {percentage:3.0f}% |{bar}| {elapsed}"
    for step in tqdm(steps, bar_format=bar_format, leave=False, disable=None if progress else True):
        step()
    return report.page.write()


@dataclass(frozen=True)
class _View:
    beam: BeamRun
    span: Span
    band: Band | None = None
    full_resolution: bool = False

    @property
    def seconds(self) -> tuple[float, float]:
        return self.span[0] * self.beam.axes.dt_s, self.span[1] * self.beam.axes.dt_s

    @property
    def suffix(self) -> str:
        """Tells the files of one view from those of another."""
        channels_of(self.beam.axes, self.band)  # refuses a wrong band before anything is written
        return (
            "_{:g}-{:g}MHz".format(*sorted(self.band)) if self.band else ""
        ) + "_full" * self.full_resolution


def _page(run: Run, out: str | Path | None, name: str, part: str = "") -> Page:
    path = run.path / "report" if out is None else Path(out)
    if path.suffix.lower() not in (".html", ".htm"):
        path /= f"{name}.html"
    search = f"search {run.search.name}" if run.search else "no search"
    subtitle = f"Chain {run.chain.name}, {search}. Replayed on {run.record.created[:10]}."
    prefix = "" if path.stem == "report" else f"{path.stem}_"
    return Page(path, f"{part}{run.path.resolve().name}", subtitle, prefix, facts.alerts(run))


class _Report:
    """Each method adds a section to the page."""

    def __init__(self, page: Page, timeline: Timeline) -> None:
        self.page, self.timeline, self.run, self.threshold = page, timeline, timeline.run, timeline.threshold

    def whole_run(self, top: int) -> list[Step]:
        self.page.tiles += facts.tiles(self.timeline)
        counts, beams = facts.beam_counts(self.timeline), list(self.run.beams.values())
        ranks = counts.sort_values(["stormy", "strong", "all"], ascending=False, kind="stable").index
        shown = [beams[rank] for rank in ranks if beams[rank].samples][:MOST_BEAMS]
        steps: list[Step] = [self.storms, partial(self.beams, counts, shown)]
        steps.append(partial(self.events, self.top_events(self.run.events, top)))
        for beam in shown:
            steps.append(partial(self.beam, _View(beam, (beam.spans[0][0], beam.spans[-1][1]))))
            if beam is shown[0] and beam.spans[-1][1] - beam.spans[0][0] > 4 * CLOSE_UP:
                steps.append(partial(self.close_up, beam))
        return [*steps, self.injections, self.recipe]

    def storms(self) -> None:
        timeline, add = self.timeline, partial(self.page.add, "Storms" if self.run.search else "Overview")
        caption = "Grey bars show where each beam has data. The masked fraction has a line for each beam."
        if self.run.search is None:
            add(Text("This run was not searched, so it has no events. Replay it with a --search.", "note"))
        elif len(timeline.storms):
            add(facts.storm_rows(timeline))
            if len(timeline.storms) > facts.MOST_STORMS:
                add(
                    Text(
                        f"These are the largest {facts.MOST_STORMS} of {len(timeline.storms)} storms.", "note"
                    )
                )
            add(
                Text(
                    f"{facts.command('diagnose', self.run)}    # finds the cause, and writes a hotfix",
                    "command",
                )
            )
        else:
            add(Text("No storm was found."))
        if sources := facts.source_lines(timeline):
            add(Text(f"Taken for pulsars or repeaters, and not for storms: {'; '.join(sources)}."))
        add(self.page.picture(draw_overview(timeline), "overview", "All beams against time", caption))

    def beams(self, counts: pd.DataFrame, shown: list[BeamRun]) -> None:
        self.page.add("Beams", facts.beam_rows(self.timeline, counts))
        if shown:
            some = f"The {len(shown)} busiest are drawn below. " * (len(shown) < len(self.run.beams))
            start = math.floor(shown[0].spans[0][0] * shown[0].axes.dt_s)
            example = f"--beam {shown[0].label} --start {start} --stop {start + 2} --full-resolution"
            hint = Text(f"{some}To draw any beam or interval, in seconds or UTC:")
            self.page.add("Beams", hint, Text(facts.command("report", self.run, example), "command"))

    def beam(self, view: _View) -> None:
        section, label = f"Beam {view.beam.label}", view.beam.label
        self._panels(view, f"panels-{label}")
        caption = "Missing samples count as masked, and gaps between files are left out."
        figure = draw_mask(view.beam, view.span)
        self.page.add(
            section, self.page.picture(figure, f"mask-{label}", f"What was masked in beam {label}", caption)
        )

    def close_up(self, beam: BeamRun) -> None:
        events = beam.events
        samples = events["time_s"].to_numpy() / beam.axes.dt_s
        scores = (
            pd.Series(np.where(events["snr"] >= self.threshold, 1, 1e-3)).groupby(samples // CLOSE_UP).sum()
        )
        start = max(int(scores.idxmax()) * CLOSE_UP if len(scores) else 0, beam.spans[0][0])
        view = _View(beam, (start, min(start + CLOSE_UP, beam.spans[-1][1])))
        heading = "Close-up of {:.0f} to {:.0f} s".format(*view.seconds) + ", its busiest part" * bool(
            len(scores)
        )
        self.page.add(f"Beam {beam.label}", Text(heading, "heading"))
        self._panels(view, f"close-up-{beam.label}")

    def _panels(self, view: _View, name: str) -> None:
        planes = read_planes(view.beam, view.span, view.band, view.full_resolution)
        figure = draw_panels(view.beam, view.span, planes, view.band, view.full_resolution, self.threshold)
        picture = self.page.picture(figure, name, f"Intensity, mask and search of beam {view.beam.label}")
        self.page.add(f"Beam {view.beam.label}", *[Text(planes.note, "note")] * bool(planes.note), picture)

    def top_events(self, events: pd.DataFrame, top: int) -> pd.DataFrame:
        """The brightest, with injections behind the other strong events, and then a few from storms."""
        found = events["injection"].isna() if "injection" in events else True
        ranked = events.assign(first=found & (events["snr"] >= self.threshold)).nlargest(
            top, ["first", "snr"]
        )
        if not top:
            return ranked
        stormy = events[events["id"].isin(self.timeline.storm_ids)]
        stormy = stormy.assign(narrow=stormy["concentration"] >= BROADBAND)
        return pd.concat([ranked, stormy.nlargest(STORM_EXAMPLES, ["narrow", "snr"])]).drop_duplicates("id")

    def events(self, events: pd.DataFrame, budget: float = BUDGET) -> None:
        rows: list[dict[Any, Any]] = events.to_dict("records")
        if not rows:
            return
        cutouts, lacking = read_cutouts([Event.of(self.run, row) for row in rows], budget)
        pictures = [
            self.page.picture(
                draw_cutout(cutout),
                f"cutout-{rank:02d}",
                f"Event {cutout.event.id}, dedispersed",
                cutout.note,
            )
            for rank, cutout in enumerate(cutouts, 1)
        ]
        if rough := [*(cutout.note for cutout in cutouts if cutout.note), *lacking]:
            log.warning("%d of %d cutouts are coarse or absent. %s", len(rough), len(rows), rough[0])
        guide = (
            "A burst is an upright line across the band, and narrowband RFI a row of spots. Darker is "
            "brighter, and grey is masked or outside the data. Concentration is the share of the S/N from "
            "the strongest twelfth of the band."
        )
        blocks = facts.event_rows(self.run, rows, self.timeline.storm_ids), Text(guide), Gallery(pictures)
        self.page.add(
            "Top events" if len(rows) > 1 else "Event", *blocks, *(Text(line, "note") for line in lacking)
        )

    def injections(self) -> None:
        if self.run.injections is None or self.run.search is None:
            return
        bursts = recovery(self.run, self.threshold)
        if not len(bursts):
            self.page.add("Injected bursts", Text("None of them arrives in the data that was replayed."))
            return
        total = completeness(bursts).iloc[0]
        self.page.tiles.append((f"{total['found']:,} of {total['injected']:,}", "injected bursts found"))
        share = facts.recovery_text(*total[["completeness", "completeness_low", "completeness_high"]])
        text = (
            f"{share} of the injected bursts reach S/N {self.threshold:g}, with the 68% interval in brackets."
        )
        caption = "Injected S/N is that of an ideal search with no mask, so the ratio stays below 1."
        figure = draw_bursts(bursts, self.threshold)
        self.page.add(
            "Injected bursts", Text(text), self.page.picture(figure, "completeness", "Completeness", caption)
        )

    def recipe(self) -> None:
        chain = first_of(chain_yaml(self.run.chain).splitlines(), MOST_LINES)
        inputs = first_of(self.run.record.inputs, MOST_LINES)
        self.page.add("Set-up", Listing("Inputs", inputs), Listing(f"Chain {self.run.chain.name}", chain))
