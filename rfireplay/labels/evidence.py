"""The measurements on which one event is judged.

The search gives an event's S/N in each subband, at full resolution. The coarse waterfall shows what lies
around it: how noisy each subband is at the time, and whether another shape fits better than the sweep.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.labels.coarse import CoarseReader
from rfireplay.labels.tracks import CoarseWaterfall
from rfireplay.samples import Axes
from rfireplay.search import SearchPlan
from rfireplay.search.results import Records

EVIDENCE = np.dtype(
    [
        ("measured", "?"),  # the rest is 0 for an event of which nothing was stored
        ("low_mhz", "f8"),  # the range of subbands in which the event stands out most from the local noise
        ("high_mhz", "f8"),
        ("band_snr", "f8"),  # the S/N in that range
        ("local_snr", "f8"),  # the same, against the noise before and after the event
        ("loud_low_mhz", "f8"),  # the range that has the highest S/N against white noise
        ("loud_high_mhz", "f8"),
        ("loud_snr", "f8"),
        ("rest_snr", "f8"),  # `local_snr` without the strongest narrow range
        ("sweep_widths", "f8"),  # the sweep from `high_mhz` to `low_mhz`, over the event's width
        ("coarse_snr", "f8"),  # `band_snr` as the coarse waterfall has it
        ("undispersed_snr", "f8"),  # of the best undispersed pulse that covers the sweep
        ("chirp_snr", "f8"),  # of the best straight line through it
        ("clipped", "f8"),  # the share of the subbands that are masked far more on the sweep than beside it
    ]
)

NARROW = 0.085  # bandwidth over frequency: 34 MHz at 400. The narrowest burst of Catalog 1 spans 42 MHz
_BATCH, _BATCH_S = 256, 64.0  # events that are measured together, and the time within which they arrive
_FAR = 48  # samples of the noise on either side, which give its variance to 15%
_FAR_STEP_S = 0.08  # so they reach 4 s, in which even a slow radar comes round again
_NEAR = np.array([-7, -6, -5, -4, -3, -2, 2, 3, 4, 5, 6, 7])  # widths from the event
_NEAR_MARGIN = 1.0  # 2.5 standard errors of the variance of so few samples
_LEAST_CLIP = 4.0  # noise seldom passes this, so it is not clipped
_FLICKER_SAMPLES = 32  # flicker is measured 16 samples apart, and taken to last twice that
_FLICKER_MARGIN = 2.0  # standard errors
_CHIRP_SLOPES = np.array([0.7, 0.85, 1.0, 1.18, 1.4])  # over the sweep's mean slope in its range
_UNDISPERSED_LENGTHS = np.array([0.25, 0.5, 1.0, 2.0])  # over the time that the sweep spends in its range
_TRIED_SHIFTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])  # in lengths of a box
_MASKED_SIGMA, _MASKED_SHARE = 3.0, 0.1  # a dip in the kept share must pass both to count


class Spectrum(NamedTuple):
    """Each event's best range of subbands, from `first` up to `stop`, and its S/N there."""

    first: Ints
    stop: Ints
    snr: Doubles


def measure(events: Records, plan: SearchPlan, read: CoarseReader) -> Records:
    """A row of EVIDENCE for each of a beam's events, which are in time order."""
    axes, evidence = plan.axes, np.zeros(len(events), EVIDENCE)
    reach_s = (_FAR + 2) * _far_step_s(events, axes)
    sweep_s = _excess_dm(events, axes) * axes.sweep_s(1)
    starts = (events["time_s"] - np.maximum(sweep_s, 0) - reach_s) / axes.dt_s
    stops = (events["time_s"] - np.minimum(sweep_s, 0) + reach_s) / axes.dt_s
    for part in _batches(events["time_s"]):
        blocks = read(int(starts[part].min()) - 1, int(stops[part].max()) + 1)
        if blocks:
            waterfall = CoarseWaterfall(blocks, axes, plan.subbands)
            for first in range(part.start, part.stop, _BATCH):
                some = slice(first, min(first + _BATCH, part.stop))
                _Examination(events[some], plan, waterfall).fill(evidence[some])
    return evidence


def _batches(times_s: Doubles) -> Iterator[slice]:
    cuts = [0, *(np.flatnonzero(np.diff(times_s // _BATCH_S)) + 1).tolist(), len(times_s)]
    return (slice(start, stop) for start, stop in zip(cuts[:-1], cuts[1:], strict=True) if start < stop)


def _excess_dm(events: Records, axes: Axes) -> Doubles:
    """The DM whose sweep is still in the data."""
    return events["dm"].astype(float) - axes.ref_dm


def _far_step_s(events: Records, axes: Axes) -> Doubles:
    """Samples of the noise lie at least a width apart, and a sweep across one row widens a pulse."""
    row_s = np.abs(_excess_dm(events, axes)) * axes.sweep_s(1) / 96
    return np.maximum(np.maximum(events["width_s"], row_s), max(_FAR_STEP_S, 2 * axes.dt_s))


def best_range(signal: Doubles | Floats, variance: Doubles | Floats) -> Spectrum:
    """The consecutive subbands, along the last axis, whose summed signal has the highest S/N."""
    first, stop = np.triu_indices(signal.shape[-1] + 1, 1)
    padding = [(0, 0)] * (signal.ndim - 1) + [(1, 0)]
    signals, variances = (np.pad(np.cumsum(each, axis=-1), padding) for each in (signal, variance))
    snr = _ratio(signals[..., stop] - signals[..., first], variances[..., stop] - variances[..., first])
    # Of ranges that differ only by empty subbands, the shortest is meant.
    best = np.argmax(snr * (1 - 1e-6 * (stop - first)), axis=-1)
    return Spectrum(first[best], stop[best], np.take_along_axis(snr, best[..., None], -1)[..., 0])


def _ratio(signal: Doubles | Floats, variance: Doubles | Floats) -> Doubles:
    """S/N, or 0 where there is no data."""
    return np.where(variance > 1e-6, signal / np.sqrt(np.maximum(variance, 1e-6)), 0)


def _mean(values: Doubles, usable: np.ndarray) -> Doubles:
    return (values * usable).sum(axis=-1) / np.maximum(usable.sum(axis=-1), 1)


def _median(values: Doubles, usable: np.ndarray) -> Doubles:
    """Along the last axis, and 0 where nothing is usable."""
    count, ordered = usable.sum(axis=-1), np.sort(np.where(usable, values, np.inf), axis=-1)
    return np.where(count > 0, np.take_along_axis(ordered, count[..., None] // 2, -1)[..., 0], 0)


class _Examination:
    """Some events that lie in one coarse waterfall. Arrays have a row for each event."""

    def __init__(self, events: Records, plan: SearchPlan, waterfall: CoarseWaterfall) -> None:
        self.events, self.axes, self.waterfall = events, plan.axes, waterfall
        self.edges_mhz, self.channels = plan.axes.edges_mhz()[plan.subbands], np.diff(plan.subbands)
        snr = events["subband_snr"][:, : len(self.channels)].astype(float)
        self.usable, self.snr = np.isfinite(snr), np.nan_to_num(snr, posinf=0, neginf=0)
        self.dm, self.width_s = _excess_dm(events, plan.axes)[:, None], events["width_s"].astype(float)
        self.centres_s = self._passing_s(waterfall.centres_mhz)
        row_sweep_s = np.diff(self._passing_s(waterfall.edges_mhz))
        self.lengths = waterfall.columns(np.hypot(self.width_s[:, None], row_sweep_s))

    def _passing_s(self, freq_mhz: Doubles) -> Doubles:
        return self.events["time_s"][:, None] - self.dm * self.axes.time_to_edge_s(1, freq_mhz)

    def fill(self, evidence: Records) -> None:
        sums, kept = self._surroundings()
        noise = self._local_noise(sums, kept)
        weights = self.usable / noise
        band, loud = best_range(self.snr * weights, weights), best_range(self.snr, self.usable * 1.0)
        subbands = np.arange(len(self.channels))
        inside = (subbands >= band.first[:, None]) & (subbands < band.stop[:, None]) & self.usable
        evidence["measured"] = self.usable.any(axis=1) & (kept.sum(axis=(1, 2)) > 0)
        evidence["high_mhz"], evidence["low_mhz"] = self.edges_mhz[band.first], self.edges_mhz[band.stop]
        evidence["loud_high_mhz"], evidence["loud_low_mhz"] = self.edges_mhz[[loud.first, loud.stop]]
        evidence["loud_snr"] = loud.snr
        evidence["band_snr"] = _ratio((self.snr * inside).sum(axis=1), inside.sum(axis=1))
        shared = self._shared_noise(sums, kept, weights * inside, noise)
        evidence["local_snr"] = band.snr / shared
        evidence["rest_snr"] = self._rest_snr(weights) / shared
        evidence["clipped"] = self._clipped(kept)
        ends_s = self._passing_s(np.column_stack([evidence["high_mhz"], evidence["low_mhz"]]))
        evidence["sweep_widths"] = np.abs(np.diff(ends_s)[:, 0]) / self.width_s
        own = _ratio(sums[..., 0], kept[..., 0]) * weights * inside
        evidence["coarse_snr"] = _ratio(own.sum(axis=1), (weights * inside).sum(axis=1))
        evidence["undispersed_snr"] = self._undispersed_snr(ends_s, weights * inside)
        evidence["chirp_snr"] = self._chirp_snr(ends_s, band, weights)

    def _surroundings(self) -> tuple[Floats, Floats]:
        """Boxes on the sweep, and then on copies of it that pass a little and much earlier or later."""
        waterfall, steps = self.waterfall, np.r_[-_FAR - 1 : -1, 2 : _FAR + 2]
        # Uneven steps, so that they cannot keep time with a pulsar.
        far = (steps + steps**2 * 0.618 % 1 - 0.5) * _far_step_s(self.events, self.axes)[:, None]
        near = _NEAR * np.maximum(self.width_s, waterfall.column_s)[:, None]
        shifts = np.rint(np.column_stack([np.zeros(len(far)), near, far]) / waterfall.column_s)
        self.shifts = shifts.astype(np.int64)
        return waterfall.boxes(self.centres_s, self.lengths, self.shifts)

    def _local_noise(self, sums: Floats, kept: Floats) -> Doubles:
        """The variance of the event's filter in each subband around that time, where white noise has 1."""
        lengths = self.waterfall.by_subband(self.lengths)
        apart = (kept > 0) & (np.abs(self.shifts)[:, None] > 1.5 * lengths[..., None])
        # What is far brighter than the event, such as another burst, says little about the event's chance.
        limit = np.maximum(np.abs(_ratio(sums[..., :1], kept[..., :1])), _LEAST_CLIP)
        squares = np.minimum(_ratio(sums, kept) ** 2, limit**2)
        near, far = np.s_[..., 1 : 1 + len(_NEAR)], np.s_[..., 1 + len(_NEAR) :]
        variance = np.maximum(_mean(squares[far], apart[far]), _mean(squares[near], apart[near]) - _NEAR_MARGIN)
        # The search follows the sweep within a row, and so gathers less of what all its channels share.
        share = np.minimum(self.waterfall.columns(self.width_s)[:, None] / lengths, 1)
        error = _FLICKER_MARGIN / np.sqrt(self.channels * self.waterfall.block_samples)
        flicker = np.maximum(self.waterfall.flicker(self.centres_s) - error, 0)
        lasting = np.minimum(self.width_s / self.axes.dt_s, _FLICKER_SAMPLES)[:, None]
        return 1 + np.maximum(np.maximum(variance - 1, 0) * share, flicker * lasting)

    def _shared_noise(self, sums: Floats, kept: Floats, weights: Doubles, noise: Doubles) -> Doubles:
        """How much more the weighted sum of the subbands scatters than it would if they were independent."""
        far = np.s_[..., 1 + len(_NEAR) :]
        snr, usable = _ratio(sums[far], kept[far]), kept[far] > 0
        alone = np.maximum(_mean(np.minimum(snr**2, 1e4), usable), 1)
        series = _ratio(
            np.einsum("es,esk->ek", weights, snr), np.einsum("es,esk->ek", weights**2 * alone, usable)
        )
        # A median, which a pulsar's other pulses do not raise. Its standard error is 12%.
        scatter = _median(np.abs(series), series != 0) / 0.6745
        return np.maximum(scatter - 0.25, 1)

    def _rest_snr(self, weights: Doubles) -> Doubles:
        """Leaves out the strongest subband, and the next strongest, for as long as they count as narrow."""
        order = np.argsort(-self.snr * np.sqrt(weights), axis=1, kind="stable")[:, :2]
        widths = (-np.diff(self.edges_mhz) / self.edges_mhz[1:])[order]
        rest, narrow = weights.copy(), np.cumsum(widths, axis=1) <= NARROW
        np.put_along_axis(rest, order, np.take_along_axis(weights, order, 1) * ~narrow, 1)
        return best_range(self.snr * rest, rest).snr

    def _clipped(self, kept: Floats) -> Doubles:
        beside = kept[..., 1 + len(_NEAR) :]
        usual = _median(beside, beside >= 0)
        scatter = _median(np.abs(beside - usual[..., None]), beside >= 0) / 0.6745
        dip = usual - kept[..., 0] > np.maximum(_MASKED_SIGMA * scatter, _MASKED_SHARE * usual)
        return _mean(dip, usual > 0)

    def _rival_snr(self, centres_s: Doubles, lengths: Ints, steps: Ints) -> Doubles:
        """S/N by (event, rival, shift, subband) of tracks by (event, rival, row), moved by some `steps`."""
        events, rivals, rows = centres_s.shape
        shifts = np.rint(steps.reshape(-1, 1) * _TRIED_SHIFTS).astype(np.int64)
        lengths = np.broadcast_to(lengths, centres_s.shape).reshape(-1, rows)
        snr = _ratio(*self.waterfall.boxes(centres_s.reshape(-1, rows), lengths, shifts))
        snr = snr.reshape(events, rivals, len(self.channels), -1).swapaxes(2, 3)
        return snr

    def _undispersed_snr(self, ends_s: Doubles, weights: Doubles) -> Doubles:
        span_s = np.abs(np.diff(ends_s)) + self.width_s[:, None]
        lengths = self.waterfall.columns(span_s * _UNDISPERSED_LENGTHS)
        centres = np.broadcast_to(ends_s.mean(axis=1)[:, None, None], (*lengths.shape, self.lengths.shape[1]))
        snr = self._rival_snr(centres, lengths[..., None], lengths / 2)
        sums = np.einsum("erks,es->erk", snr, weights).max(axis=(1, 2))
        return _ratio(sums, weights.sum(axis=1))

    def _chirp_snr(self, ends_s: Doubles, band: Spectrum, weights: Doubles) -> Doubles:
        waterfall, high, low = self.waterfall, self.edges_mhz[band.first], self.edges_mhz[band.stop]
        slopes = (np.diff(ends_s) / (high - low)[:, None] * _CHIRP_SLOPES)[..., None]
        middle = ((high + low) / 2)[:, None]
        centres = self._passing_s(middle)[..., None] + slopes * (middle - waterfall.centres_mhz)[:, None]
        lengths = waterfall.columns(np.hypot(self.width_s[:, None, None], slopes * np.diff(waterfall.edges_mhz)))
        snr = self._rival_snr(centres, lengths, lengths.mean(axis=2) / 2)
        weights = weights[:, None, None]
        # The line must run through the event's range, and can go on to either side.
        limit = np.maximum(self.snr.max(axis=1), _LEAST_CLIP)[:, None, None, None]
        signal = np.minimum(snr, limit) * weights
        return best_range(signal, np.broadcast_to(weights, signal.shape)).snr.max(axis=(1, 2))
