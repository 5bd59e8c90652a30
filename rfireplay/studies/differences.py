"""How two replays of one beam differ: in their masks, and in their events."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.products.beam import BeamRun
from rfireplay.products.images import edges_of, recorded
from rfireplay.products.masks import MaskPiece
from rfireplay.samples import Axes, Bytes

Doubles = NDArray[np.float64]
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


def common_interval(first: BeamRun, second: BeamRun) -> tuple[int, int]:
    start = max(first.start, second.start)
    return start, max(start, min(first.stop, second.stop))


def mask_difference(baseline: BeamRun, variant: BeamRun) -> MaskDifference:
    axes, (start, stop) = baseline.axes, common_interval(baseline, variant)
    edges = edges_of(start, max(stop, start + 1), TIME_BINS, 8)
    by_channel, by_time = np.zeros((2, axes.nfreq)), np.zeros((2, len(edges) - 1))
    for old, new in _overlapping(baseline.mask_pieces(start, stop), variant.mask_pieces(start, stop)):
        first, last = max(old.start, new.start, start), min(old.stop, new.stop, stop)
        # Work on the runs of channels in which neither mask changes.
        ends = np.union1d(old.repeats.cumsum(), new.repeats.cumsum())
        before, after = _rows(old, ends, first, last), _rows(new, ends, first, last)
        repeats = np.diff(ends, prepend=0)
        bins = np.searchsorted(edges, np.arange(first, last, 8), "right") - 1
        for side, changed in enumerate((before & ~after, after & ~before)):
            counts = np.bitwise_count(changed).astype(np.float32)
            by_channel[side] += np.repeat(counts.sum(axis=1), repeats)
            by_time[side] += np.bincount(bins, repeats @ counts, by_time.shape[1])
    samples = recorded(baseline.spans, edges)
    with np.errstate(invalid="ignore"):
        by_channel /= samples.sum()
        by_time /= samples * axes.nfreq
    edges_s = edges.astype(np.float64) * axes.dt_s
    return MaskDifference(axes, int(samples.sum()) * axes.nfreq, by_channel, edges_s, by_time)


def _overlapping(
    firsts: Iterator[MaskPiece], seconds: Iterator[MaskPiece]
) -> Iterator[tuple[MaskPiece, MaskPiece]]:
    """Chains with different windows cut their masks in different places."""
    first, second = next(firsts, None), next(seconds, None)
    while first and second:
        if first.start < second.stop and second.start < first.stop:
            yield first, second
        if first.stop <= second.stop:
            first = next(firsts, None)
        else:
            second = next(seconds, None)


def _rows(piece: MaskPiece, ends: NDArray[np.int64], start: int, stop: int) -> Bytes:
    """The packed mask from `start` to `stop` of the channels just before `ends`."""
    rows = piece.rows[np.searchsorted(piece.repeats.cumsum(), ends)]
    if (start, stop) == (piece.start, piece.stop):
        return rows
    kept = np.unpackbits(rows, axis=1, bitorder="little")[:, start - piece.start : stop - piece.start]
    return np.packbits(kept, axis=1, bitorder="little")


def event_changes(baseline: BeamRun, variant: BeamRun, min_snr: float) -> pd.DataFrame:
    """The events at or above `min_snr` with a `status`: kept or new (the variant's), or gone."""
    first, last = common_interval(baseline, variant)
    # A refined arrival time can lie just outside the data.
    start = first * baseline.axes.dt_s if first > 0 else -np.inf
    stop = last * baseline.axes.dt_s if last < baseline.nt else np.inf
    old, new = (
        events[(events["snr"] >= min_snr) & events["time_s"].between(start, stop)]
        for events in (baseline.events, variant.events)
    )
    partner = match_catalogs(old, new, baseline.axes)
    status = np.where(np.isin(np.arange(len(new)), partner), "kept", "new")
    return pd.concat([new.assign(status=status), old[partner < 0].assign(status="gone")]).sort_values(
        "time_s"
    )


def match_catalogs(old: pd.DataFrame, new: pd.DataFrame, axes: Axes) -> NDArray[np.int64]:
    """For each old event, the position of the new one with the same sweep, or -1. No event is used twice."""
    order = np.argsort(new["time_s"].to_numpy(), kind="stable")
    (time, dm, width), (new_time, new_dm, new_width) = (
        events[["time_s", "dm", "width_s"]].to_numpy(float).T for events in (old, new.iloc[order])
    )
    sweep, widest = axes.sweep_s(1), new_width.max(initial=0)
    slack = width + 4 * axes.dt_s + np.minimum(SWEEP_SLACK * sweep * dm, MAX_SLACK_S)
    firsts, stops = np.searchsorted(new_time, [time - slack - widest, time + slack + widest])
    partner, taken = np.full(len(old), -1), np.zeros(len(new), bool)
    for i in np.argsort(-old["snr"].to_numpy(), kind="stable"):
        near = slice(firsts[i], stops[i])
        late = new_time[near] - time[i]
        apart = np.maximum(abs(late), abs(late - sweep * (new_dm[near] - dm[i])))  # at either band edge
        apart[taken[near] | (apart > slack[i] + new_width[near])] = np.inf
        if np.isfinite(apart).any():
            best = firsts[i] + apart.argmin()
            partner[i], taken[best] = order[best], True
    return partner
