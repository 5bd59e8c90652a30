"""The numbers and tables of a run's page."""

import shlex
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rfireplay.phrases import counted, duration
from rfireplay.products import BeamRun, Run
from rfireplay.report.groups import MOST_ROWS, beams_text, lone_bursts
from rfireplay.report.marks import unread_seconds
from rfireplay.report.overview import Timeline
from rfireplay.report.page import Table, first_of
from rfireplay.report.style import DM_LABEL, utc_text
from rfireplay.sky import LABELS, is_injected
from rfireplay.studies import false_positives

MOST_FAULTS = 10
MOST_STORMS = 100
_NEARLY_ALL = 0.9  # real CHIME data loses about half


def alerts(run: Run) -> list[tuple[str, list[str]]]:
    """What a reader must know before trusting the page: headlines, each with its details."""
    found: dict[str, list[str]] = {}
    if run.state == "unfinished":
        done, total = run.segments_done()
        found[f"This run is unfinished: {done} of {total} segments are done, and the rest show as gaps."] = []
    if failures := [f"Beam {label}: {cause}" for label, cause in run.failures.items()]:
        found[f"{counted(len(failures), 'beam')} failed."] = failures
    if faults := list(map(str, run.faults)):
        files = counted(len(faults), "file")
        found[f"{files} could not be read. Each is a gap, listed in manifest.json."] = faults
    if blind := [beam for beam in run.beams.values() if beam.masked_fraction > _NEARLY_ALL]:
        lines = [f"Beam {beam.label}: {beam.masked_fraction:.1%}" for beam in blind]
        found["Nearly everything is masked, so little could be found."] = lines
    if note := run.chain.left_out_note():
        found[note] = []
    return [(headline, first_of(details, MOST_FAULTS)) for headline, details in found.items()]


def tiles(timeline: Timeline) -> list[tuple[str, str]]:
    """The numbers at the top of the page, each with what it is."""
    run = timeline.run
    min_snr = timeline.min_snr
    beams = [beam for beam in run.beams.values() if beam.samples]
    seconds = sum(beam.seconds for beam in beams)
    found = [(duration(seconds), in_beams(beams))]
    if unread := sum(map(unread_seconds, run.beams.values())):
        found.append((duration(unread), "not read, and not counted as masked"))
    if not beams:
        return found
    masked = np.average([beam.masked_fraction for beam in beams], weights=[beam.seconds for beam in beams])
    found.append((f"{masked:.1%}", "masked or missing"))
    if run.search is None:
        return found
    sky = []
    if is_labelled(run):
        sky.append((counted(lone_bursts(timeline.groups).sum(), "burst"), "that did not repeat"))
        sky.append((counted(timeline.groups["source"].nunique(), "source"), "pulsars and repeaters"))
    stormy = f", with {len(timeline.storm_ids):,} events" if len(timeline.storms) else ""
    sky.append((counted(len(timeline.storms), "storm"), f"found{stormy}"))
    strong = int((run.events["snr"] >= min_snr).sum())
    lowest = run.search.threshold
    found.append((f"{strong:,}", f"events at S/N ≥ {max(lowest, min_snr):g}"))
    if lowest < min_snr:
        found.append((f"{len(run.events) - strong:,}", f"events at S/N {lowest:g} to {min_snr:g}"))
    if is_labelled(run):
        found.append((f"{len(false_positives(run, min_snr)):,}", "false positives"))
    return sky + found


def is_labelled(run: Run) -> bool:
    return bool((run.events["label"] != "").any())


def storm_rows(timeline: Timeline) -> Table:
    """The largest storms, in order of time."""
    rows = []
    for index, storm in timeline.storms.nlargest(MOST_STORMS, "events").sort_index().to_dict("index").items():
        row = {
            "Storm": f"{int(str(index)) + 1}",
            "From (s)": f"{storm['start_s']:.1f}",
            "To (s)": f"{storm['stop_s']:.1f}",
            "Start (UTC)": utc_text(timeline.clock, storm["start_s"]),
            "Beams": beams_text(storm["beams"]),
            "Events": f"{storm['events']:,}",
            "Per minute": f"{storm['per_minute']:,.0f}",
            f"{DM_LABEL}, 90% of events": f"{storm['dm_low']:.0f} to {storm['dm_high']:.0f}",
            "Highest S/N": f"{storm['peak_snr']:.1f}",
        }
        rows.append(row)
    return Table.filled(rows)


def unlabelled_source_rows(timeline: Timeline) -> Table:
    """For a run without labels: what repeats at one DM in one beam, and so is not counted in storms."""
    rows = [
        {
            "Beam": timeline.run.beams[each["beam"], each["acquisition"]].label,
            DM_LABEL: f"{each['dm']:.1f}",
            f"Pulses at S/N ≥ {timeline.min_snr:g}": f"{each['pulses']:,}",
            "Highest S/N": f"{each['peak_snr']:.1f}",
        }
        for each in timeline.sorting.sources.nlargest(MOST_ROWS, "pulses").to_dict("records")
    ]
    return Table(rows)


def label_rows(timeline: Timeline) -> Table:
    """How many events have each label, with the reason of the brightest as an example."""
    events = timeline.run.events[~is_injected(timeline.run.events)]
    rows = []
    for label in LABELS:
        own = events[events["label"] == label]
        best = own.nlargest(1, "snr").to_dict("records")
        row = {
            "Label": label,
            "Events": f"{len(own):,}",
            f"S/N ≥ {timeline.min_snr:g}": f"{(own['snr'] >= timeline.min_snr).sum():,}",
            "The brightest, and why": f"event {best[0]['id']}: {best[0]['reason']}" if best else "",
        }
        rows.append(row)
    return Table.filled(rows)


def beam_counts(timeline: Timeline) -> pd.DataFrame:
    """How many events each beam has, in the order of `run.beams`: `stormy`, `strong` and `all`."""
    events = timeline.run.events
    flags = {"stormy": events["id"].isin(timeline.storm_ids), "strong": events["snr"] >= timeline.min_snr}
    counts = pd.DataFrame(flags | {"all": True}).groupby([events["beam"], events["acquisition"]]).sum()
    keys = [(beam.number, beam.acquisition) for beam in timeline.run.beams.values()]
    return counts.reindex(pd.MultiIndex.from_tuples(keys), fill_value=0).reset_index(drop=True)


def beam_rows(timeline: Timeline, counts: pd.DataFrame) -> Table:
    rows = []
    for beam, count in zip(timeline.run.beams.values(), counts.to_dict("records"), strict=True):
        axes = beam.axes
        row = {
            "Beam": beam.label,
            "First sample (UTC)": utc_text(beam.clock),
            "Data": duration(beam.seconds),
            "Gaps": f"{max(len(beam.spans) - 1, 0)}",
            "Not read": duration(unread) if (unread := unread_seconds(beam)) else "",
            "Band (MHz)": f"{axes.freq_lo_mhz:.5g} to {axes.freq_hi_mhz:.5g}",
            "Resolution": f"{axes.nfreq} channels, {1e3 * axes.dt_s:.3g} ms",
            "Masked": f"{beam.masked_fraction:.1%}" if beam.samples else "",
        }
        if timeline.run.search:
            row["Events"] = f"{count['all']:,}"
            row[f"S/N ≥ {timeline.min_snr:g}"] = f"{count['strong']:,}"
            row["During storms"] = f"{count['stormy']:,}"
        rows.append(row)
    return Table.filled(rows)


def in_beams(beams: Iterable[BeamRun]) -> str:
    count = len({beam.number for beam in beams})
    return f"of data, summed over {count} beams" if count > 1 else "of data"


def recovery_text(share: float, low: float, high: float) -> str:
    return "" if np.isnan(share) else f"{share:.0%} ({low:.0%} to {high:.0%})"


def command(name: str, run: Run, options: str = "", why: str = "") -> str:
    """One that a reader can paste, with a comment that says why."""
    line = f"rfireplay {name} {shlex.quote(str(run.path))} {options}".strip()
    return f"{line}    # {why}" if why else line
