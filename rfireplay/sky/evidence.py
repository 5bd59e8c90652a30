"""The measurements on which one event is judged.

The search gives an event's S/N in each subband, at full resolution. The coarse waterfall shows what lies
around it: how noisy each subband is at the time, and whether another shape fits better than the sweep.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.samples import Axes
from rfireplay.search import Records, SearchPlan
from rfireplay.sky.coarse import ROWS, CoarseReader
from rfireplay.sky.rivals import Rivals
from rfireplay.sky.tracks import CoarseWaterfall
from rfireplay.statistics import best_range, mean_of, median_of, ratio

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
        ("bend_widths", "f8"),  # how far the middle of that sweep is from a straight line, over the width
        ("coarse_snr", "f8"),  # `band_snr` as the coarse waterfall has it
        ("undispersed_snr", "f8"),  # of the best undispersed pulse that covers the sweep
        ("chirp_snr", "f8"),  # of the best straight line through it, in the coarse waterfall
        ("law_snr", "f8"),  # of the best dispersion sweep, found in the same way
        ("clipped", "f8"),  # the share of the subbands that are masked far more on the sweep than beside it
    ]
)

CHANCE_SNR = 6.5  # the best of a search's many trials reaches this against any noise
CURVED_WIDTHS = 3.5  # no straight line stays on a sweep that bends by more
NARROW = 0.085  # bandwidth over frequency: 34 MHz at 400. The narrowest burst of Catalog 1 spans 42 MHz
_BATCH, _BATCH_S = 256, 64.0  # events that are measured together, and the time within which they arrive
_FAR = 48  # samples of the noise on either side, which give its variance to 15%
_FAR_STEP_S = 0.08  # so they reach 4 s, in which even a slow radar comes round again
_NEAR = np.array([-7, -6, -5, -4, -3, -2, 2, 3, 4, 5, 6, 7])  # widths from the event
_COMPONENTS, _LOWEST_MEAN = 3, 0.42  # without the highest three, the mean square of Gaussian noise is this
_NEAR_MARGIN = 1.2  # 2.5 standard errors of the variance of so few samples
_LEAST_CLIP = 4.0  # noise seldom passes this, so it is not clipped
_FLICKER_SAMPLES = 32  # flicker is measured 16 samples apart, and taken to last twice that
_FLICKER_MARGIN = 2.0  # standard errors
_MEDIAN_SIGMA = 0.6745  # the median size of Gaussian noise
_SHARED_MARGIN = 0.25  # two standard errors of such a median
_MASKED_SIGMA, _MASKED_SHARE = 3.0, 0.1  # a dip in the kept share must pass both to count


def measure(
    events: Records, plan: SearchPlan, read: CoarseReader, least_noise: Doubles | None = None
) -> Records:
    """A row of EVIDENCE for each of a beam's events, which are in time order.

    `least_noise` is a lower limit to the local variance, by (event, subband).
    """
    axes, evidence = plan.axes, np.zeros(len(events), EVIDENCE)
    least_noise = np.ones((len(events), 1)) if least_noise is None else least_noise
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
                _Examination(events[some], plan, waterfall).fill(evidence[some], least_noise[some])
    return evidence


def same_range(evidence: Records, others: Records) -> NDArray[np.bool_]:
    """Whether their loudest ranges share more than half of what they cover together."""
    lows, highs = (
        np.broadcast_arrays(evidence[key], others[key]) for key in ("loud_low_mhz", "loud_high_mhz")
    )
    return np.minimum(*highs) - np.maximum(*lows) > (np.maximum(*highs) - np.minimum(*lows)) / 2


def _batches(times_s: Doubles) -> Iterator[slice]:
    cuts = [0, *(np.flatnonzero(np.diff(times_s // _BATCH_S)) + 1).tolist(), len(times_s)]
    return (slice(start, stop) for start, stop in itertools.pairwise(cuts) if start < stop)


def _excess_dm(events: Records, axes: Axes) -> Doubles:
    """The DM whose sweep is still in the data."""
    return events["dm"].astype(float) - axes.ref_dm


def _far_step_s(events: Records, axes: Axes) -> Doubles:
    """Samples of the noise lie at least a width apart, and a sweep across one row widens a pulse."""
    row_s = np.abs(_excess_dm(events, axes)) * axes.sweep_s(1) / ROWS
    return np.maximum(np.maximum(events["width_s"], row_s), max(_FAR_STEP_S, 2 * axes.dt_s))


class _Examination:
    """Some events that lie in one coarse waterfall. Arrays have a row for each event."""

    def __init__(self, events: Records, plan: SearchPlan, waterfall: CoarseWaterfall) -> None:
        self.events, self.axes, self.waterfall = events, plan.axes, waterfall
        self.by_power = plan.search.running_variance is not None
        self.edges_mhz, self.channels = plan.axes.edges_mhz()[plan.subbands], np.diff(plan.subbands)
        snr = events["subband_snr"][:, : len(self.channels)].astype(float)
        self.usable, self.snr = np.isfinite(snr), np.nan_to_num(snr, posinf=0, neginf=0)
        self.dm, self.width_s = _excess_dm(events, plan.axes)[:, None], events["width_s"].astype(float)
        self.centres_s = self._passing_s(waterfall.centres_mhz)
        row_sweep_s = np.diff(self._passing_s(waterfall.edges_mhz))
        self.lengths = waterfall.columns(np.hypot(self.width_s[:, None], row_sweep_s))

    def _passing_s(self, freq_mhz: Doubles) -> Doubles:
        return self.events["time_s"][:, None] - self.dm * self.axes.time_to_edge_s(1, freq_mhz)

    def fill(self, evidence: Records, least_noise: Doubles) -> None:
        sums, kept = self._surroundings()
        noise, share = self._local_noise(sums, kept)
        weights = self.usable / np.maximum(noise, least_noise)
        band, loud = best_range(self.snr * weights, weights), best_range(self.snr, self.usable * 1.0)
        subbands = np.arange(len(self.channels))
        inside = (subbands >= band.first[:, None]) & (subbands < band.stop[:, None]) & self.usable
        evidence["measured"] = self.usable.any(axis=1) & (kept.sum(axis=(1, 2)) > 0)
        evidence["high_mhz"], evidence["low_mhz"] = self.edges_mhz[band.first], self.edges_mhz[band.stop]
        evidence["loud_high_mhz"], evidence["loud_low_mhz"] = self.edges_mhz[[loud.first, loud.stop]]
        evidence["loud_snr"] = loud.snr
        evidence["band_snr"] = ratio((self.snr * inside).sum(axis=1), inside.sum(axis=1))
        shared = self._shared_noise(sums, kept, weights * inside, share)
        evidence["local_snr"] = band.snr / shared
        evidence["rest_snr"] = self._rest_snr(weights) / shared
        evidence["clipped"] = self._clipped(kept)
        ranges = np.column_stack([evidence["high_mhz"], evidence["low_mhz"]])
        ends_s, middle_s = self._passing_s(ranges), self._passing_s(ranges.mean(axis=1, keepdims=True))
        evidence["bend_widths"] = np.abs(ends_s.mean(axis=1) - middle_s[:, 0]) / self.width_s
        evidence["sweep_widths"] = np.abs(np.diff(ends_s)[:, 0]) / self.width_s
        own = ratio(sums[..., 0], kept[..., 0]) * weights * inside
        evidence["coarse_snr"] = ratio(own.sum(axis=1), (weights * inside).sum(axis=1))
        # Other shapes are dear to try, and most of a storm is condemned without them.
        if (rest := np.flatnonzero(evidence["local_snr"] >= CHANCE_SNR)).size:
            rivals = Rivals(self.waterfall, ends_s[rest], self.width_s[rest])
            evidence["undispersed_snr"][rest] = rivals.undispersed_snr((weights * inside)[rest])
        if (rest := rest[evidence["bend_widths"][rest] < CURVED_WIDTHS]).size:
            rivals = Rivals(self.waterfall, ends_s[rest], self.width_s[rest])
            limit = np.maximum(self.snr.max(axis=1), _LEAST_CLIP)
            for name, power in ("chirp_snr", 1), ("law_snr", -2):
                evidence[name][rest] = rivals.track_snr(
                    power, ranges[rest], middle_s[rest], weights[rest], limit[rest]
                )

    def _surroundings(self) -> tuple[Floats, Floats]:
        """Boxes on the sweep, and then on copies of it that pass a little and much earlier or later."""
        waterfall, steps = self.waterfall, np.r_[-_FAR - 1 : -1, 2 : _FAR + 2]
        # Uneven steps, so that they cannot keep time with a pulsar.
        far = (steps + steps**2 * 0.618 % 1 - 0.5) * _far_step_s(self.events, self.axes)[:, None]
        near = _NEAR * np.maximum(self.width_s, waterfall.column_s)[:, None]
        shifts = np.rint(np.column_stack([np.zeros(len(far)), near, far]) / waterfall.column_s)
        self.shifts = shifts.astype(np.int64)
        return waterfall.boxes(self.centres_s, self.lengths, self.shifts)

    def _local_noise(self, sums: Floats, kept: Floats) -> tuple[Doubles, Doubles]:
        """The variance of the event's filter in each subband around that time, where white noise has 1.

        The second array is the share of a box's excess variance that the filter has too.
        """
        lengths = self.waterfall.by_subband(self.lengths)
        apart = (kept > 0) & (np.abs(self.shifts)[:, None] > 1.5 * lengths[..., None])
        # What is far brighter than the event, such as another burst, says little about the event's chance.
        limit = np.maximum(np.abs(ratio(sums[..., :1], kept[..., :1])), _LEAST_CLIP)
        squares = np.minimum(ratio(sums, kept) ** 2, limit**2)
        near, far = np.s_[..., 1 : 1 + len(_NEAR)], np.s_[..., 1 + len(_NEAR) :]
        # A burst may have other components beside it, so the highest of the near samples are left out.
        lowest = np.sort(squares[near] * apart[near], axis=-1)[..., :-_COMPONENTS].mean(axis=-1)
        variance = np.maximum(mean_of(squares[far], apart[far]), lowest / _LOWEST_MEAN - _NEAR_MARGIN)
        # The search follows the sweep within a row, and so gathers less of what all its channels share.
        share = np.minimum(self.waterfall.columns(self.width_s)[:, None] / lengths, 1)
        share = share * self._share_within_column(ratio(sums[far], kept[far]), apart[far], limit)
        error = _FLICKER_MARGIN / np.sqrt(self.channels * self.waterfall.block_samples)
        flicker = np.maximum(self.waterfall.flicker(self.centres_s, by_power=self.by_power) - error, 0)
        lasting = np.minimum(self.width_s / self.axes.dt_s, _FLICKER_SAMPLES)[:, None]
        return 1 + np.maximum(np.maximum(variance - 1, 0) * share, flicker * lasting), share

    def _share_within_column(self, snr: Doubles, usable: NDArray[np.bool_], limit: Doubles) -> Doubles:
        """A pulse shorter than a column meets all of its fast interference, but less of the slow.

        What is fast shows in the difference between a box and the next one.
        """
        share, fraction = np.ones(snr.shape[:2]), self.width_s / self.waterfall.column_s
        if (short := np.flatnonzero(fraction < 1)).size:
            lengths, shifts = self.lengths[short], self.shifts[short, 1 + len(_NEAR) :]
            sums, kept = self.waterfall.boxes(
                self.centres_s[short] + lengths * self.waterfall.column_s, lengths, shifts
            )
            one, next_one = (
                np.clip(each, -limit[short], limit[short]) for each in (snr[short], ratio(sums, kept))
            )
            both = usable[short] & (kept > 0)
            fast, whole = mean_of((one - next_one) ** 2 / 2, both) - 1, mean_of(one**2, both) - 1
            fast = np.clip(fast / np.maximum(whole, 1e-3), 0, 1)
            share[short] = fast + (1 - fast) * fraction[short, None]
        return share

    def _shared_noise(self, sums: Floats, kept: Floats, weights: Doubles, share: Doubles) -> Doubles:
        """How much more the weighted sum of the subbands scatters than it would if they were independent."""
        far, squares = np.s_[..., 1 + len(_NEAR) :], weights**2
        series = ratio(
            np.einsum("es,esk->ek", weights, ratio(sums[far], kept[far])),
            np.einsum("es,esk->ek", squares, kept[far] > 0),
        )
        # A median, which a pulsar's other pulses do not raise.
        excess = np.maximum((median_of(np.abs(series), series != 0) / _MEDIAN_SIGMA) ** 2 - 1, 0)
        variance = squares.sum(axis=1) + excess * (squares * share).sum(axis=1)
        return np.maximum(ratio(np.sqrt(variance), weights.sum(axis=1)) - _SHARED_MARGIN, 1)

    def _rest_snr(self, weights: Doubles) -> Doubles:
        """Leaves out the strongest subband, and the next strongest, for as long as they count as narrow."""
        order = np.argsort(-self.snr * np.sqrt(weights), axis=1, kind="stable")[:, :2]
        widths = (-np.diff(self.edges_mhz) / self.edges_mhz[1:])[order]
        rest, narrow = weights.copy(), np.cumsum(widths, axis=1) <= NARROW
        np.put_along_axis(rest, order, np.take_along_axis(weights, order, 1) * ~narrow, 1)
        return best_range(self.snr * rest, rest).snr

    def _clipped(self, kept: Floats) -> Doubles:
        beside = kept[..., 1 + len(_NEAR) :]
        usual = median_of(beside, beside >= 0)
        scatter = median_of(np.abs(beside - usual[..., None]), beside >= 0) / _MEDIAN_SIGMA
        # A mask that covers the whole band for a while also covers the sweep run backwards.
        backwards_s = self.centres_s[:, :1] + self.centres_s[:, -1:] - self.centres_s
        backwards = self.waterfall.boxes(backwards_s, self.lengths, self.shifts[:, :1])[1][..., 0]
        margin = np.maximum(_MASKED_SIGMA * scatter, _MASKED_SHARE * usual)
        dip = (usual - kept[..., 0] > margin) & (backwards - kept[..., 0] > margin / 2)
        return mean_of(dip, usual > 0)
