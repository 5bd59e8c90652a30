"""The sections of a run's page."""

import logging
import math
from functools import partial

import pandas as pd

from rfireplay.chain import chain_yaml
from rfireplay.products import BeamRun, Event
from rfireplay.report import facts, views
from rfireplay.report.cutouts import draw_cutout
from rfireplay.report.masking import draw_mask
from rfireplay.report.overview import Timeline, draw_overview
from rfireplay.report.page import Gallery, Listing, Page, Text, first_of
from rfireplay.report.panels import draw_panels
from rfireplay.report.planes import read_planes
from rfireplay.report.recovery import draw_bursts
from rfireplay.report.sweeps import BUDGET, read_cutouts
from rfireplay.report.views import View
from rfireplay.report.weights import weights_section
from rfireplay.studies import completeness, recovery

log = logging.getLogger(__name__)
MOST_LINES = 200
_CUTOUT_GUIDE = (
    "A burst is an upright line across the band, and narrowband RFI a row of spots. Darker is brighter, and "
    "grey is masked or outside the data."
)
_LABEL_GUIDE = (
    "Injected bursts are not in this table. The events that are rfi or unsure count as false positives."
)
_UNLABELLED = (
    "Some events were found by a release that gave no labels, and count as false positives. "
    "Replay the data to label them."
)


class Sections:
    """Each public method adds to the page."""

    def __init__(self, page: Page, timeline: Timeline) -> None:
        self.page, self.timeline, self.run, self.min_snr = page, timeline, timeline.run, timeline.min_snr

    def storms(self) -> None:
        timeline, section = self.timeline, "Storms" if self.run.search else "Overview"
        add, count = partial(self.page.add, section), len(timeline.storms)
        if self.run.search is None:
            add(Text("This run was not searched, so it has no events. Replay it with a --search.", "note"))
        elif count:
            add(facts.storm_rows(timeline))
            if count > facts.MOST_STORMS:
                add(Text(f"These are the largest {facts.MOST_STORMS} of {count} storms.", "note"))
            hints = {
                "diagnose": ("", "a quick look at the cause"),
                "tune": ("--out tuned", "search for a hotfix"),
            }
            lines = [
                f"{facts.command(name, self.run, more)}    # {why}" for name, (more, why) in hints.items()
            ]
            add(Text("\n".join(lines), "command"))
        else:
            add(Text("No storm was found."))
        caption = "Grey bars show the time that was read. The masked fraction has a line for each beam."
        add(self.page.picture(draw_overview(timeline), "overview", "All beams against time", caption))
        if view := views.culprit(timeline):
            add(Text("Where most narrowband events come from", "heading"))
            self._panels(section, view, "culprit", searched=False)

    def sky(self) -> None:
        add, sources = partial(self.page.add, "Sky or interference"), self.timeline.sorting.sources
        if facts.is_labelled(self.run):
            add(facts.label_rows(self.timeline), Text(_LABEL_GUIDE))
        if (self.run.events["label"] == "").any():
            add(Text(_UNLABELLED, "note"))
        if len(sources):
            add(
                Text("These repeat at one DM, and are not counted in storms:"),
                facts.source_rows(self.timeline),
            )
            if len(sources) > facts.MOST_SOURCES:
                add(Text(f"These are the busiest {facts.MOST_SOURCES} of {len(sources)}.", "note"))

    def beams(self, counts: pd.DataFrame, shown: list[BeamRun]) -> None:
        self.page.add("Beams", facts.beam_rows(self.timeline, counts))
        if shown:
            some = f"The {len(shown)} busiest are drawn below. " * (len(shown) < len(self.run.beams))
            start = math.floor(views.whole_beam(shown[0]).seconds[0])
            example = f"--beam {shown[0].label} --start {start} --stop {start + 2} --full-resolution"
            hint = Text(f"{some}To draw any beam or interval, in seconds or UTC:")
            self.page.add("Beams", hint, Text(facts.command("report", self.run, example), "command"))

    def beam(self, view: View) -> None:
        label = view.beam.label
        self._panels(f"Beam {label}", view, f"panels-{label}")
        caption = (
            "Samples that are missing inside a file count as masked. Time that was not read is left out."
        )
        picture = self.page.picture(draw_mask(view.beam, view.span), f"mask-{label}", "The mask", caption)
        self.page.add(f"Beam {label}", picture)
        if not view.event:
            origin, number = self.timeline.origins[view.beam], view.beam.number
            storms = self.timeline.storms.to_dict("records")
            own = [(s["start_s"] - origin, s["stop_s"] - origin) for s in storms if number in s["beams"]]
            self.page.add(f"Beam {label}", *weights_section(self.page, view.beam, view.span, own))

    def close_up(self, beam: BeamRun) -> None:
        if view := views.busiest_part(beam, self.min_snr):
            why = ", its busiest part" * bool(len(beam.events))
            heading = "Close-up of {:.0f} to {:.0f} s".format(*view.seconds) + why
            self.page.add(f"Beam {beam.label}", Text(heading, "heading"))
            self._panels(f"Beam {beam.label}", view, f"close-up-{beam.label}")

    def events(self, events: pd.DataFrame, budget: float = BUDGET) -> None:
        if not (rows := events.to_dict("records")):
            return
        add = partial(self.page.add, "Top events" if len(rows) > 1 else "Event")
        cutouts, lacking = read_cutouts([Event.of(self.run, row) for row in rows], budget)
        reasons = {row["id"]: f"{row['label']}: {row['reason']}. " * bool(row["label"]) for row in rows}
        pictures = [
            self.page.picture(
                draw_cutout(each),
                f"cutout-{rank:02d}",
                f"Event {each.event.id}",
                reasons[each.event.id] + each.note,
            )
            for rank, each in enumerate(cutouts, 1)
        ]
        if rough := [*(cutout.note for cutout in cutouts if cutout.note), *lacking]:
            log.warning("%d of %d cutouts are coarse or absent. %s", len(rough), len(rows), rough[0])
        add(facts.event_rows(self.run, rows, self.timeline.storm_ids), Text(_CUTOUT_GUIDE))
        if note := self.run.chain.left_out_note():
            add(Text(note, "note"))
        add(Gallery(pictures))
        add(*(Text(line, "note") for line in lacking))
        hint = facts.command("explain", self.run, f"--event {rows[0]['id']}")
        add(Text(f"{hint}    # what the chain and the search cost it", "command"))

    def injections(self) -> None:
        if self.run.injections is None or self.run.search is None:
            return
        add, bursts = partial(self.page.add, "Injected bursts"), recovery(self.run, self.min_snr)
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

    def _panels(self, section: str, view: View, name: str, searched: bool = True) -> None:
        planes = read_planes(view)
        if planes.note:
            self.page.add(section, Text(planes.note, "note"))
        figure = draw_panels(view, planes, self.min_snr if searched else None)
        self.page.add(
            section, self.page.picture(figure, name, f"Intensity and mask of beam {view.beam.label}")
        )
