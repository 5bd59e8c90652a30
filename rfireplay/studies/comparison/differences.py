"""How two replays of one beam differ: in their masks, and in their events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.array_types import Bytes, Doubles
from rfireplay.products import BeamRun, MaskPiece, edges_of, recorded
from rfireplay.samples import Axes
from rfireplay.spans import Span

TIME_BINS = 500
# One pulse, found twice, differs in arrival by the widths and by this share of its sweep, up to a limit.
SWEEP_SLACK, MAX_SLACK_S = 0.02, 0.25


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
    axes, (start, stop) = baseline.axes, (spans[0][0], spans[-1][1]) if spans else (0, 1)
    edges = edges_of(start, stop, TIME_BINS, 8)
    by_channel, by_time = np.zeros((2, axes.nfreq)), np.zeros((2, len(edges) - 1))
    for old, new, first, last in _overlapping(baseline, variant, spans):
        # Work on the runs of channels in which neither mask changes.
        ends = np.union1d(old.repeats.cumsum(), new.repeats.cumsum())
        before, after = _rows(old, ends, first, last), _rows(new, ends, first, last)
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
    for start, stop in spans:
        olds, news = baseline.mask_pieces(start, stop), variant.mask_pieces(start, stop)
        old, new = next(olds, None), next(news, None)
        while old and new:
            first, last = max(old.start, new.start, start), min(old.stop, new.stop, stop)
            if first < last:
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
    partner, before = match_catalogs(old, new, axes), np.full(len(new), np.nan)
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
    (time, dm, width), (new_time, new_dm, new_width) = (
        events[["time_s", "dm", "width_s"]].to_numpy(float).T for events in (old, new.iloc[order])
    )
    sweep, widest = axes.sweep_s(1), new_width.max(initial=0)
    slack = width + 4 * axes.dt_s + np.minimum(SWEEP_SLACK * sweep * dm, MAX_SLACK_S)
    firsts, stops = np.searchsorted(new_time, [time - slack - widest, time + slack + widest])
    snr, new_snr = old["snr"].to_numpy(float), new["snr"].to_numpy(float)[order]
    partner, taken = np.full(len(old), -1), np.zeros(len(new), bool)
    for i in np.argsort(-snr, kind="stable"):
        near = slice(firsts[i], stops[i])
        late = new_time[near] - time[i]
        apart = np.maximum(abs(late), abs(late - sweep * (new_dm[near] - dm[i])))  # at either band edge
        apart /= slack[i] + new_width[near]
        # In a storm several events are near enough, so likeness in S/N counts too.
        unlike = np.where(taken[near] | (apart > 1), np.inf, apart + abs(np.log(new_snr[near] / snr[i])))
        if np.isfinite(unlike).any():
            best = firsts[i] + unlike.argmin()
            partner[i], taken[best] = order[best], True
    return partner
