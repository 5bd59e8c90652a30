"""What several runs have in common, and how they differ within that.

A `SharedBeam` is the time that all of them read. Only that is compared, and sentences say what it leaves out
and what else than the chain differs. `mask_difference` and `event_changes` then compare two runs of a beam.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.acquisition import FileSpan
from rfireplay.array_types import Bytes, Doubles
from rfireplay.chain import Chain
from rfireplay.errors import InputError
from rfireplay.phrases import counted, duration
from rfireplay.products import BeamRun, MaskPiece, Run, edges_of, recorded
from rfireplay.samples import Axes
from rfireplay.spans import Span, clipped, common, joined, length, within, without
from rfireplay.sweeps import duration_s, extent_s, passing_s


@dataclass(frozen=True)
class SharedBeam:
    """One beam in each of the runs, by the name of the variant."""

    beams: dict[str, BeamRun]
    spans: list[Span]  # what every run read
    interval: Span  # what every run was asked to replay
    unread: dict[str, list[Span]]  # what each run lost, in all or part of the band, though another read it

    @classmethod
    def of(cls, beams: dict[str, BeamRun]) -> "SharedBeam":
        read = joined(span for beam in beams.values() for span in beam.spans)
        subbands = {name: _read_by_subband(beam) for name, beam in beams.items()}
        unread = {}
        spans = read
        for name, beam in beams.items():
            lacking = without(read, beam.spans)
            for other in subbands.values():
                for channel, theirs in other.items():
                    lacking += without(theirs, subbands[name].get(channel, []))
            unread[name] = clipped(joined(lacking), beam.start, beam.stop)
            spans = without(spans, lacking)
        interval = max(beam.start for beam in beams.values()), min(beam.stop for beam in beams.values())
        return cls(beams, spans, interval, unread)

    @property
    def baseline(self) -> BeamRun:
        return next(iter(self.beams.values()))

    @property
    def seconds(self) -> float:
        return length(self.spans) * self.baseline.axes.dt_s

    def is_fair(self, pulses: pd.DataFrame) -> NDArray[np.bool_]:
        """Which events or bursts every run had the same data for.

        A storm's event can owe all its S/N to one second of its sweep, so no part of that may be lost.
        """
        axes = self.baseline.axes
        start, stop = self.interval
        arrival = pulses["time_s"].to_numpy(float) / axes.dt_s
        first, last = np.divide(extent_s(axes, pulses["time_s"], pulses["dm"]), axes.dt_s)
        # An arrival time can lie outside the data, if only a part of the sweep is in it.
        whole = all(beam.nt == stop for beam in self.beams.values())
        inside = ((arrival >= start) | (start <= 0)) & ((arrival <= stop) | whole)
        starts, stops = np.reshape(joined(span for each in self.unread.values() for span in each), (-1, 2)).T
        touches_lost = np.searchsorted(starts, last, "right") > np.searchsorted(stops, first, "right")
        return inside & ~touches_lost & bool(self.spans)


def _files_read(beam: BeamRun) -> list[FileSpan]:
    faults = {fault.path for fault in beam.run.faults}
    return [file for file in beam.source.files if file.path not in faults]


def _read_by_subband(beam: BeamRun) -> dict[int, list[Span]]:
    """By first channel. It is empty unless the band is split among files."""
    spans: dict[int, list[Span]] = {}
    for file in _files_read(beam):
        if file.nfreq:
            spans.setdefault(file.channel, []).append((file.start, file.stop))
    return {channel: common(joined(own), beam.spans) for channel, own in spans.items()}


def _same_time_line(old: BeamRun, new: BeamRun) -> bool:
    """A run of release 0.1 knows neither the DMs in a header, nor the UTC of a dump's binned chunks."""
    axes, other_axes = (replace(beam.axes, coherent_dm=0, ref_dm=0) for beam in (old, new))
    known = old.clock.unix_ns is not None and new.clock.unix_ns is not None
    same_start = old.clock == new.clock or (
        not known and old.clock.first_fpga == new.clock.first_fpga is not None
    )
    return axes == other_axes and same_start


def shared_beams(runs: Mapping[str, Run]) -> list[SharedBeam]:
    """The beams that are in every run. Raises `InputError` if they are not the same data."""
    baseline, *others = runs.values()
    keys = [key for key in baseline.beams if all(key in run.beams for run in others)]
    for run in others:
        mine = [(baseline.beams[key], run.beams[key]) for key in baseline.beams if key in run.beams]
        if not mine or not all(_same_time_line(*pair) for pair in mine):
            raise InputError(
                f"{run.path}: its beams, channels or first sample are not those of {baseline.path}; "
                "replay the same data"
            )
    shared = [SharedBeam.of({name: run.beams[key] for name, run in runs.items()}) for key in keys]
    if not any(beam.spans for beam in shared):
        raise InputError(
            f"{others[-1].path}: it shares no time with {baseline.path} in which both read the whole band; "
            "replay the same interval, with all of its files"
        )
    return shared


def caveats(runs: Mapping[str, Run], shared: list[SharedBeam], min_snr: float) -> list[str]:
    return [*left_out(runs, shared, min_snr), *other_data(shared), *other_settings(runs)]


def left_out(runs: Mapping[str, Run], shared: list[SharedBeam], min_snr: float) -> Iterator[str]:
    """Sentences on the time and the events that are not compared."""
    compared = sum(beam.seconds for beam in shared)
    for name, run in runs.items():
        unread = sum(length(beam.unread[name]) * beam.baseline.axes.dt_s for beam in shared)
        if unread:
            files = f" ({counted(len(run.faults), 'bad file')})" if run.faults else ""
            yield f"{name} did not read {duration(unread)} of data that another run read{files}"
    for name, run in runs.items():
        own = [(beam, beam.beams[name]) for beam in shared]
        if len(run.beams) > len(shared) or any(mine.spans != beam.spans for beam, mine in own):
            bright = int((run.events["snr"] >= min_snr).sum())
            fair = sum(
                (beam.is_fair(mine.events) & (mine.events["snr"] >= min_snr)).sum() for beam, mine in own
            )
            extra = sum(beam.seconds for beam in run.beams.values()) - compared
            events = f" and {counted(bright - int(fair), 'event')}" if run.search else ""
            yield (
                f"only the {duration(compared)} that every run read is compared, "
                f"which leaves out {duration(extra)}{events} of {name}"
            )


def other_data(shared: list[SharedBeam]) -> Iterator[str]:
    """A sentence on each run whose files hold other samples than the baseline's files of the same time."""
    first, *others = shared[0].beams
    for name in others:
        for beam in shared:
            before = {(file.start, file.channel): file.fingerprint for file in _files_read(beam.baseline)}
            files = _files_read(beam.beams[name])
            if odd := [f for f in files if before.get((f.start, f.channel), f.fingerprint) != f.fingerprint]:
                yield f"{name} read other data than {first}, such as {odd[0].path}"
                break


def other_settings(runs: Mapping[str, Run]) -> Iterator[str]:
    """Sentences on all that differs between the runs, apart from the chain, and could change the result."""
    (first, baseline), *others = ((name, _settings(run)) for name, run in runs.items())
    for name, settings in others:
        searched = settings["search"][0] and baseline["search"][0]
        for what, (value, shown) in settings.items():
            if value != baseline[what][0] and (searched or what != "threshold"):
                both = f" ({shown} against {baseline[what][1]})" if shown != baseline[what][1] else ""
                yield f"{name} differs from {first} in its {what}{both}, so not every change is the chain's"
    unlabelled = [name for name, run in runs.items() if (run.events["label"] == "").any()]
    if 0 < len(unlabelled) < len(runs):
        yield f"{unlabelled[0]} has no labels, so its real bursts and pulsars count as false positives"


def _settings(run: Run) -> dict[str, tuple[Any, str]]:
    """Each setting's value, and a few words for it."""
    search = run.search
    version = run.record.program_version
    trials = search and search.model_dump(exclude={"name", "description", "threshold"})
    phases = sorted({beam.phase for beam in run.beams.values()})
    ifs = sorted({beam.source.ifs for beam in run.beams.values()})
    return {
        "search": (trials, search.name if search else "none"),
        "threshold": (search and search.threshold, f"{search.threshold:g}" if search else "none"),
        "phase": (phases, ", ".join(map(str, phases))),
        "injections": (run.recipe.inject, "some" if run.recipe.inject else "none"),
        "way of adding IFs": (ifs, ", ".join(ifs)),
        "version of rfireplay": (version, version),
    }


def same_chains(chains: Mapping[str, Chain]) -> Iterator[str]:
    """Sentences on the variants that repeat an earlier one."""
    named = list(chains.items())
    for position, (name, chain) in enumerate(named):
        if twin := next((other for other, each in named[:position] if each.steps == chain.steps), None):
            yield f"{name} is the same chain as {twin}, step for step"


TIME_BINS = 500
# One pulse, found twice, differs in arrival by the widths and by this share of its sweep, up to a limit.
SWEEP_SLACK = 0.02
MAX_SLACK_S = 0.25


@dataclass(frozen=True)
class MaskDifference:
    """Fractions of a beam's samples. Row 0 is masked by the variant only, and row 1 by the baseline only."""

    axes: Axes
    samples: int  # in all channels
    by_channel: Doubles
    time_edges_s: Doubles
    by_time: Doubles  # NaN in gaps


def mask_difference(baseline: BeamRun, variant: BeamRun, spans: Sequence[Span]) -> MaskDifference:
    """Over `spans`, which both runs have read."""
    axes = baseline.axes
    edges = edges_of(spans[0][0] if spans else 0, spans[-1][1] if spans else 1, TIME_BINS, 8)
    by_channel = np.zeros((2, axes.nfreq))
    by_time = np.zeros((2, len(edges) - 1))
    for old, new, first, last in _overlapping(baseline, variant, spans):
        # Work on the runs of channels in which neither mask changes.
        ends = np.union1d(old.repeats.cumsum(), new.repeats.cumsum())
        before = _rows(old, ends, first, last)
        after = _rows(new, ends, first, last)
        repeats = np.diff(ends, prepend=0)
        bins = np.searchsorted(edges, np.arange(first, last, 8), "right") - 1
        for side, changed in enumerate((before & ~after, after & ~before)):
            counts = np.bitwise_count(changed).astype(np.float32)
            by_channel[side] += np.repeat(counts.sum(axis=1), repeats)
            by_time[side] += np.bincount(bins, repeats @ counts, by_time.shape[1])
    samples = recorded(spans, edges)
    with np.errstate(invalid="ignore"):
        by_channel /= samples.sum()
        by_time /= samples * axes.nfreq
    edges_s = edges.astype(np.float64) * axes.dt_s
    return MaskDifference(axes, int(samples.sum()) * axes.nfreq, by_channel, edges_s, by_time)


def _overlapping(
    baseline: BeamRun, variant: BeamRun, spans: Sequence[Span]
) -> Iterator[tuple[MaskPiece, MaskPiece, int, int]]:
    """Pieces of the two masks, and the samples that they share. Other windows cut a mask in other places."""
    whole = (spans[0][0], spans[-1][1]) if spans else (0, 0)
    olds = baseline.mask_pieces(*whole)
    news = variant.mask_pieces(*whole)
    old = next(olds, None)
    new = next(news, None)
    while old and new:
        for first, last in within(spans, max(old.start, new.start), min(old.stop, new.stop)):
            yield old, new, first, last
        if old.stop <= new.stop:
            old = next(olds, None)
        else:
            new = next(news, None)


def _rows(piece: MaskPiece, ends: NDArray[np.int64], start: int, stop: int) -> Bytes:
    """The packed mask from `start` to `stop` of the channels just before `ends`."""
    rows = piece.rows[np.searchsorted(piece.repeats.cumsum(), ends)]
    if (start, stop) == (piece.start, piece.stop):
        return rows
    kept = np.unpackbits(rows, axis=1, bitorder="little")[:, start - piece.start : stop - piece.start]
    return np.packbits(kept, axis=1, bitorder="little")


def event_changes(old: pd.DataFrame, new: pd.DataFrame, axes: Axes, min_snr: float) -> pd.DataFrame:
    """The events that reach `min_snr` in either catalog, with a `status` and their `baseline_snr`.

    The status is kept or new for a row of `new`, and gone for a row of `old`. The whole catalogs are
    matched, so an event that only sinks below `min_snr` is kept.
    """
    partner = match_catalogs(old, new, axes)
    before = np.full(len(new), np.nan)
    before[partner[partner >= 0]] = old["snr"].to_numpy()[partner >= 0]
    gone = old[partner < 0]
    changes = pd.concat(
        [
            new.assign(status=np.where(np.isnan(before), "new", "kept"), baseline_snr=before),
            gone.assign(status="gone", baseline_snr=gone["snr"].astype(float)),
        ]
    )
    return changes[np.fmax(changes["snr"], changes["baseline_snr"]) >= min_snr].sort_values("time_s")


def match_catalogs(old: pd.DataFrame, new: pd.DataFrame, axes: Axes) -> NDArray[np.int64]:
    """For each old event, the position of the new one with the same sweep, or -1. No event is used twice."""
    order = np.argsort(new["time_s"].to_numpy(), kind="stable")
    columns = ["time_s", "dm", "width_s", "snr"]
    time, dm, width, snr = old[columns].to_numpy(float).T
    new_time, new_dm, new_width, new_snr = new[columns].to_numpy(float)[order].T
    top = passing_s(axes, time, dm, axes.freq_hi_mhz)
    new_top = passing_s(axes, new_time, new_dm, axes.freq_hi_mhz)
    slack = width + 4 * axes.dt_s + np.minimum(SWEEP_SLACK * duration_s(axes, dm), MAX_SLACK_S)
    reach = slack + new_width.max(initial=0)
    firsts, stops = np.searchsorted(new_time, [time - reach, time + reach])
    partner = np.full(len(old), -1)
    taken = np.zeros(len(new), bool)
    for i in np.argsort(-snr, kind="stable"):
        near = slice(firsts[i], stops[i])
        apart = np.maximum(abs(new_time[near] - time[i]), abs(new_top[near] - top[i]))  # at either band edge
        apart /= slack[i] + new_width[near]
        # In a storm several events are near enough, so a similar S/N counts too.
        unlike = np.where(taken[near] | (apart > 1), np.inf, apart + abs(np.log(new_snr[near] / snr[i])))
        if np.isfinite(unlike).any():
            best = firsts[i] + unlike.argmin()
            partner[i] = order[best]
            taken[best] = True
    return partner
