"""The measurements on which one event is judged.

The search gives an event's S/N in each subband, at full resolution. The coarse waterfall shows what lies
around it: how noisy each subband is at the time, and whether another shape fits better than the sweep.

With S/N s in a subband whose variance is v times that of white noise, the best weight is 1 / v, and

    local S/N = sum(s / v) / sqrt(sum(1 / v))

over the range of subbands in which that is highest. v is measured on copies of the sweep before and after it.
Where the noise is skewed, it is also at most the Gaussian S/N which chance reaches as seldom as the event's.

Shapes are compared as the telescope saw them. In a file that is dedispersed, an impulse sweeps backwards.
"""

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS, Records, SearchPlan
from rfireplay.sky import limits
from rfireplay.sky.coarse import ROWS, TAIL_TO_SKEWNESS, CoarseReader, CoarseWaterfall, column_samples
from rfireplay.statistics import Reals
from rfireplay.sweeps import best_range, duration_s, extent_s, passing_s, snr_of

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
        ("sweep_widths", "f8"),  # the sweep from `high_mhz` to `low_mhz` at the telescope, over the width
        ("bend_widths", "f8"),  # how far the middle of that sweep is from a straight line, over the width
        ("coarse_snr", "f8"),  # `band_snr` as the coarse waterfall has it
        ("undispersed_snr", "f8"),  # of the best undispersed pulse that covers the sweep
        ("chirp_snr", "f8"),  # of the best straight line through it, in the coarse waterfall
        ("law_snr", "f8"),  # of the best dispersion sweep, found in the same way
        ("clipped", "f8"),  # the share of the subbands that are masked far more on the sweep than beside it
        ("noise", "f4", (SUBBANDS,)),  # the local variance in each subband
    ]
)

_BATCH = 256  # events that are measured together,
_BATCH_S = 64.0  # and the time within which they arrive

# The copies of a sweep are its "near" ones and its "far" ones. Along their axis the sweep itself comes first.
_NEAR_WIDTHS = np.array([-7, -6, -5, -4, -3, -2, 2, 3, 4, 5, 6, 7])
_FAR_COPIES = 48  # on either side, which give the variance to 15%
_FAR_STEP_S = 0.08  # so they reach 4 s, in which even a slow radar comes round again
_NEAR = np.s_[..., 1 : 1 + len(_NEAR_WIDTHS)]
_FAR = np.s_[..., 1 + len(_NEAR_WIDTHS) :]
_COMPONENTS = 3  # of a burst, that may lie among the near copies
_LOWEST_MEAN = 0.42  # without the highest three, the mean square of Gaussian noise is this
_NEAR_MARGIN = 1.2  # 2.5 standard errors of the variance of so few samples
_LEAST_CLIP = 4.0  # noise seldom passes this, so it is not clipped
_FLICKER_SAMPLES = 32  # flicker is measured 16 samples apart, and taken to last twice that
_FLICKER_MARGIN = 2.0  # standard errors
_MEDIAN_SIGMA = 0.6745  # the median size of Gaussian noise
_SKEW_MARGIN = 0.15  # the error of a skewness that is measured in one block
_COARSE_SHARE = 0.7  # of its S/N, that a pulse keeps in a box which is rounded to whole cells
_SHARED_MARGIN = 0.25  # two standard errors of such a median

# The other shapes that are tried
_SLOPES = np.array([0.75, 0.83, 0.91, 1.0, 1.1, 1.21, 1.33])  # over the sweep's mean slope in its range
_UNDISPERSED_LENGTHS = np.array([0.25, 0.5, 1.0, 2.0])  # over the time that the sweep spends in its range
_SHIFTS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])  # in half lengths of a box


def measure(
    events: Records, plan: SearchPlan, read: CoarseReader, least_noise: Doubles | None = None
) -> Records:
    """A row of EVIDENCE for each of a beam's events, which are in time order.

    `least_noise` is a lower limit to the local variance, by (event, subband).
    """
    axes = plan.axes
    evidence = np.zeros(len(events), EVIDENCE)
    if least_noise is None:
        least_noise = np.ones((len(events), 1))
    first_s, last_s = extent_s(axes, events["time_s"], events["dm"])
    reach_s = (_FAR_COPIES + 2) * _far_step_s(events, axes)
    starts = (first_s - reach_s) / axes.dt_s
    stops = (last_s + reach_s) / axes.dt_s
    _, firsts, counts = np.unique(events["time_s"] // _BATCH_S, return_index=True, return_counts=True)
    for first, stop in zip(firsts, firsts + counts, strict=True):
        if blocks := read(int(starts[first:stop].min()) - 1, int(stops[first:stop].max()) + 1):
            waterfall = CoarseWaterfall(blocks, axes, plan.subbands)
            for start in range(first, stop, _BATCH):
                batch = slice(start, min(start + _BATCH, stop))
                _EventBatch(events[batch], plan, waterfall).fill(evidence[batch], least_noise[batch])
    return evidence


def _far_step_s(events: Records, axes: Axes, data_s: float = np.inf) -> Doubles:
    """The far copies lie at least a width apart, and a sweep across one row widens a pulse.

    Where there is little data they close up, or else nearly all would lie outside it.
    """
    row_s = duration_s(axes, events["dm"]) / ROWS
    usual_s = max(min(_FAR_STEP_S, data_s / _FAR_COPIES), max(column_samples(axes), 2) * axes.dt_s)
    return np.maximum(np.maximum(events["width_s"], row_s), usual_s)


class _EventBatch:
    """Some events that lie in one coarse waterfall. Arrays have a row for each event.

    `sums` and `kept` are the signal and its variance on white noise, by (event, subband, copy of the sweep).
    """

    def __init__(self, events: Records, plan: SearchPlan, waterfall: CoarseWaterfall) -> None:
        self.events = events
        self.plan = plan
        self.waterfall = waterfall
        self.edges_mhz = plan.axes.edges_mhz()[plan.subbands]
        snr = events["subband_snr"][:, : len(plan.subbands) - 1].astype(float)
        self.usable = np.isfinite(snr)
        self.snr = np.where(self.usable, snr, 0)
        self.width_s = events["width_s"].astype(float)[:, None]
        self.centres_s = self._passing_s(waterfall.centres_mhz)
        self.lengths = waterfall.columns(
            np.hypot(self.width_s, np.diff(self._passing_s(waterfall.edges_mhz)))
        )

        steps = np.r_[-_FAR_COPIES - 1 : -1, 2 : _FAR_COPIES + 2]
        # Uneven steps, so that they cannot keep time with a pulsar.
        far_s = (steps + steps**2 * 0.618 % 1 - 0.5) * _far_step_s(events, plan.axes, waterfall.data_s)[
            :, None
        ]
        near_s = _NEAR_WIDTHS * np.maximum(self.width_s, waterfall.column_s)
        shifts_s = np.column_stack([np.zeros(len(events)), near_s, far_s])
        self.shifts = np.rint(shifts_s / waterfall.column_s).astype(np.int64)
        self.sums, self.kept = waterfall.boxes(self.centres_s, self.lengths, self.shifts)

    def fill(self, evidence: Records, least_noise: Doubles) -> None:
        noise, share = self._local_noise()
        weights = self.usable / np.maximum(noise, least_noise)
        band = best_range(self.snr * weights, weights)
        loud = best_range(self.snr, self.usable.astype(float))
        subbands = np.arange(self.snr.shape[1])
        inside = (subbands >= band.first[:, None]) & (subbands < band.stop[:, None]) & self.usable
        band_weights = weights * inside
        shared = self._shared_noise(band_weights, share)
        ranges_mhz = self.edges_mhz[np.column_stack([band.first, band.stop])]
        ends_s = self._received_s(ranges_mhz)
        middle_s = self._received_s(ranges_mhz.mean(axis=1, keepdims=True))
        on_sweep = snr_of(self.sums[..., 0], self.kept[..., 0])

        evidence["measured"] = self.usable.any(axis=1) & self.kept.any(axis=(1, 2))
        evidence["high_mhz"], evidence["low_mhz"] = ranges_mhz.T
        evidence["loud_high_mhz"], evidence["loud_low_mhz"] = self.edges_mhz[[loud.first, loud.stop]]
        evidence["noise"][:, subbands] = np.maximum(noise, least_noise)
        evidence["loud_snr"] = loud.snr
        evidence["band_snr"] = snr_of((self.snr * inside).sum(axis=1), inside.sum(axis=1))
        evidence["coarse_snr"] = snr_of((on_sweep * band_weights).sum(axis=1), band_weights.sum(axis=1))
        ceilings = (
            self._as_gaussian(evidence["band_snr"], inside),
            self._confirmed(evidence["coarse_snr"], inside),
        )
        evidence["local_snr"] = np.minimum.reduce([band.snr / shared, *ceilings])
        evidence["rest_snr"] = self._rest_snr(weights) / shared
        evidence["clipped"] = self._clipped()
        evidence["bend_widths"] = np.abs(ends_s.mean(axis=1) - middle_s[:, 0]) / self.width_s[:, 0]
        evidence["sweep_widths"] = np.abs(np.diff(ends_s)[:, 0]) / self.width_s[:, 0]

        # Other shapes are dear to try, and most of a storm is condemned without them.
        if (rest := np.flatnonzero(evidence["local_snr"] >= limits.CHANCE_SNR)).size:
            evidence["undispersed_snr"][rest] = self._undispersed_snr(rest, ends_s[rest], band_weights[rest])
        if (rest := rest[evidence["bend_widths"][rest] < limits.CURVED_WIDTHS]).size:
            for name, power in ("chirp_snr", 1), ("law_snr", -2):
                slopes = np.diff(ends_s[rest]) / np.diff(ranges_mhz[rest] ** power)
                middle = middle_s[rest], ranges_mhz[rest].mean(axis=1)
                evidence[name][rest] = self._power_law_snr(rest, power, slopes, *middle, weights[rest])

    def _passing_s(self, freq_mhz: Doubles) -> Doubles:
        return passing_s(self.plan.axes, self.events["time_s"][:, None], self.events["dm"][:, None], freq_mhz)

    def _received_s(self, freq_mhz: Doubles) -> Doubles:
        """When the pulse passed these frequencies at the telescope, before any dedispersion."""
        return self._passing_s(freq_mhz) - self._removed_s(freq_mhz)

    def _removed_s(self, freq_mhz: Doubles) -> Doubles:
        return self.plan.axes.time_to_edge_s(self.plan.axes.ref_dm, freq_mhz)

    def _as_gaussian(self, snr: Doubles, inside: NDArray[np.bool_]) -> Doubles:
        """A sum of n samples of skewness g has the skewness G = g / sqrt(n), and nearly a gamma distribution.

        The cube root of that is close to normal, so S/N s is as rare as 6 / G * ((1 + G s / 2)^(1/3) - 1).
        """
        axes = self.plan.axes
        channels = np.diff(self.plan.subbands)
        lasting = np.maximum(self.width_s / axes.dt_s, 1)
        # The event's own samples are in the block too, and say nothing of the noise.
        block = min(self.waterfall.block_samples, self.waterfall.data_s / axes.dt_s + 1)
        own = (
            TAIL_TO_SKEWNESS * (np.maximum(self.snr, 0) / np.sqrt(channels * lasting)) ** 3 * lasting / block
        )
        skewness = mean_of(np.maximum(self.waterfall.skewness(self.centres_s) - own, 0), inside)
        of_sum = (skewness - _SKEW_MARGIN) / np.sqrt(np.maximum(inside @ channels, 1) * lasting[:, 0])
        root = np.cbrt(1 + np.maximum(of_sum * snr, 0) / 2)
        return np.asarray(3 * snr / (root**2 + root + 1))  # the same formula, in a form that holds at G = 0

    def _confirmed(self, coarse_snr: Doubles, inside: NDArray[np.bool_]) -> Doubles:
        """The most S/N that a pulse can have, if the coarse waterfall shows so much of it.

        A search leaves outliers out of a channel's level. In skewed noise that level is too low, and a wide
        filter sums the difference. The waterfall has lost its plain mean, and so shows nothing there.
        """
        width_s = self.width_s[:, 0]
        box_s = mean_of(self.waterfall.by_subband(self.lengths), inside) * self.waterfall.column_s
        in_mean = width_s / (self.waterfall.block_samples * self.plan.axes.dt_s)
        share = _COARSE_SHARE * np.sqrt(width_s / np.maximum(box_s, width_s)) * (1 - in_mean)
        return np.divide(
            np.maximum(coarse_snr, 0) + 1,
            share,
            out=np.full(len(share), np.inf),
            where=share > _COARSE_SHARE / 2,
        )

    def _local_noise(self) -> tuple[Doubles, Doubles]:
        """The variance of the event's filter in each subband around that time, where white noise has 1.

        The second array is the share of a box's excess variance that the filter has too.
        """
        lengths = self.waterfall.by_subband(self.lengths)
        apart = (self.kept > 0) & (np.abs(self.shifts)[:, None] > 1.5 * lengths[..., None])
        snr = snr_of(self.sums, self.kept)
        # What is far brighter than the event, such as another burst, says little about the event's chance.
        clip = np.maximum(np.abs(snr[..., :1]), _LEAST_CLIP)
        squares = np.minimum(snr**2, clip**2)
        lowest = np.sort(squares[_NEAR] * apart[_NEAR], axis=-1)[..., :-_COMPONENTS].mean(axis=-1)
        variance = np.maximum(mean_of(squares[_FAR], apart[_FAR]), lowest / _LOWEST_MEAN - _NEAR_MARGIN)
        # The search follows the sweep within a row, and so gathers less of what all its channels share.
        share = np.minimum(self.waterfall.columns(self.width_s) / lengths, 1)
        share *= self._share_within_column(snr[_FAR], apart[_FAR], clip)

        # Single channels that flicker are lost in a row's sum, but show in their autocorrelation.
        by_power = self.plan.search.running_variance is not None
        error = _FLICKER_MARGIN / np.sqrt(np.diff(self.plan.subbands) * self.waterfall.block_samples)
        flicker = np.maximum(self.waterfall.flicker(self.centres_s, by_power=by_power) - error, 0)
        lasting = np.minimum(self.width_s / self.plan.axes.dt_s, _FLICKER_SAMPLES)
        return 1 + np.maximum(np.maximum(variance - 1, 0) * share, flicker * lasting), share

    def _share_within_column(self, snr: Doubles, usable: NDArray[np.bool_], clip: Doubles) -> Doubles:
        """A pulse shorter than a column meets all of its fast interference, but less of the slow.

        What is fast shows in the difference between a box and the next one.
        """
        share = np.ones(snr.shape[:2])
        fraction = self.width_s / self.waterfall.column_s
        if (short := np.flatnonzero(fraction < 1)).size:
            lengths = self.lengths[short]
            next_s = self.centres_s[short] + lengths * self.waterfall.column_s
            sums, kept = self.waterfall.boxes(next_s, lengths, self.shifts[short][_FAR])
            one = np.clip(snr[short], -clip[short], clip[short])
            next_one = np.clip(snr_of(sums, kept), -clip[short], clip[short])
            both = usable[short] & (kept > 0)
            fast_excess = mean_of((one - next_one) ** 2 / 2, both) - 1
            fast = np.clip(fast_excess / np.maximum(mean_of(one**2, both) - 1, 1e-3), 0, 1)
            share[short] = fast + (1 - fast) * fraction[short]
        return share

    def _shared_noise(self, weights: Doubles, share: Doubles) -> Doubles:
        """How much more the weighted sum of the subbands scatters than it would if they were independent."""
        squares = weights**2
        signal = np.einsum("es,esk->ek", weights, snr_of(self.sums[_FAR], self.kept[_FAR]))
        series = snr_of(signal, np.einsum("es,esk->ek", squares, self.kept[_FAR] > 0))
        # A median, which a pulsar's other pulses do not raise.
        excess = np.maximum((_upper_median(np.abs(series), series != 0) / _MEDIAN_SIGMA) ** 2 - 1, 0)
        variance = squares.sum(axis=1) + excess * (squares * share).sum(axis=1)
        return np.maximum(snr_of(np.sqrt(variance), weights.sum(axis=1)) - _SHARED_MARGIN, 1)

    def _rest_snr(self, weights: Doubles) -> Doubles:
        """Leaves out the strongest subband, and the next strongest, for as long as they count as narrow."""
        order = np.argsort(-self.snr * np.sqrt(weights), axis=1, kind="stable")[:, :2]
        bandwidths = (-np.diff(self.edges_mhz) / self.edges_mhz[1:])[order]
        rest = weights.copy()
        rest[np.arange(len(rest))[:, None], order] *= np.cumsum(bandwidths, axis=1) > limits.NARROW
        return best_range(self.snr * rest, rest).snr

    def _clipped(self) -> Doubles:
        """The share of the subbands that are masked far more on the sweep than beside it."""
        on_sweep = self.kept[..., 0]
        beside = self.kept[_FAR]
        usual = _upper_median(beside, beside >= 0)
        scatter = _upper_median(np.abs(beside - usual[..., None]), beside >= 0) / _MEDIAN_SIGMA
        # A mask that covers the whole band for a while also covers the sweep run backwards.
        backwards_s = self.centres_s[:, :1] + self.centres_s[:, -1:] - self.centres_s
        backwards = self.waterfall.boxes(backwards_s, self.lengths, self.shifts[:, :1])[1][..., 0]
        margin = np.maximum(limits.MASK_DIP_SIGMA * scatter, limits.MASK_DIP_SHARE * usual)
        return mean_of((usual - on_sweep > margin) & (backwards - on_sweep > margin / 2), usual > 0)

    def _undispersed_snr(self, events: Ints, ends_s: Doubles, weights: Doubles) -> Doubles:
        """Of the best pulse that is in all the weighted subbands at once, while the sweep crosses them."""
        span_s = np.abs(np.diff(ends_s)) + self.width_s[events]
        snr = self._shape_snr(
            ends_s.mean(axis=1)[:, None, None], (span_s * _UNDISPERSED_LENGTHS)[..., None], np.zeros(1)
        )
        return snr_of(np.einsum("erks,es->erk", snr, weights).max(axis=(1, 2)), weights.sum(axis=1))

    def _power_law_snr(
        self, events: Ints, power: int, slopes: Doubles, time_s: Doubles, mhz: Doubles, weights: Doubles
    ) -> Doubles:
        """Of the best track t(f) = time_s + slope * (f^power - mhz^power), with about these slopes.

        The track may go on beyond the event's range. No subband counts for more than the event's strongest,
        so that a blip which the track happens to meet does not decide.
        """
        waterfall = self.waterfall
        slopes = (slopes * _SLOPES)[..., None]
        centres_s = time_s[..., None] + slopes * (waterfall.centres_mhz**power - mhz[:, None, None] ** power)
        crossing_s = slopes * np.diff(waterfall.edges_mhz**power)
        clip = np.maximum(self.snr[events].max(axis=1), _LEAST_CLIP)[:, None, None, None]
        snr = np.minimum(self._shape_snr(centres_s, self.width_s[events, None], crossing_s), clip)
        weights = np.broadcast_to(weights[:, None, None], snr.shape)
        return best_range(snr * weights, weights).snr.max(axis=(1, 2))

    def _shape_snr(self, centres_s: Doubles, width_s: Doubles, crossing_s: Doubles) -> Doubles:
        """S/N by (event, shape, shift, subband) of pulses as they were received, by (event, shape, row).

        `crossing_s` is how much later each leaves a row than it enters it.
        """
        waterfall = self.waterfall
        lengths = waterfall.columns(
            np.hypot(width_s, crossing_s + np.diff(self._removed_s(waterfall.edges_mhz)))
        )
        shape = lengths.shape
        centres_s = np.broadcast_to(centres_s + self._removed_s(waterfall.centres_mhz), shape)
        centres_s = centres_s.reshape(-1, shape[2])
        lengths = lengths.reshape(-1, shape[2])
        shifts = np.rint(lengths.mean(axis=1)[:, None] / 2 * _SHIFTS).astype(np.int64)
        snr = snr_of(*self.waterfall.boxes(centres_s, lengths, shifts))
        return snr.reshape(*shape[:2], -1, len(_SHIFTS)).swapaxes(2, 3)


def mean_of(values: Reals | NDArray[np.bool_], usable: NDArray[np.bool_]) -> Doubles:
    """Along the last axis, and 0 where nothing is usable."""
    return (values * usable).sum(axis=-1) / np.maximum(usable.sum(axis=-1), 1)


def _upper_median(values: Floats | Doubles, usable: NDArray[np.bool_]) -> Doubles:
    """Like `mean_of`. Of an even number it is the higher of the middle two, which errs towards more noise."""
    count = usable.sum(axis=-1)
    ordered = np.sort(np.where(usable, values, np.inf), axis=-1)
    return np.where(count > 0, np.take_along_axis(ordered, count[..., None] // 2, -1)[..., 0], 0)
