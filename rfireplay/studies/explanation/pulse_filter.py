"""A burst's S/N along its sweep, measured in the same way at every stage of a replay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from rfireplay.array_types import Doubles, Floats
from rfireplay.bursts import Burst
from rfireplay.kernels import sweeps as cutouts
from rfireplay.samples import Axes
from rfireplay.spans import Span

_FLANK, _FLANK_WIDTHS = 512, 4  # on either side: so long that the dip which a detrender digs is not the level
_TAIL = 1.26  # scattering times that the best boxcar takes in
_LEAST_OFF = 16  # samples: fewer say too little about a channel's noise
_SLOW_SIGMA = 2.5  # standard errors by which a channel must be slower than noise
_NEIGHBOURS, _OUTLIER_SIGMA = 15, 6.0  # channels that are compared, and what noise never adds to one of them
_SCINTLE = 8.0  # scintillation seldom makes a channel this much brighter than its neighbours


class PulseFilter:
    """A boxcar in each channel that matches a burst, and the stretches on either side that give the noise."""

    def __init__(self, burst: Burst, axes: Axes) -> None:
        self.burst, self.axes, freqs = burst, axes, axes.centres_mhz()
        self.centres = (burst.time_s - axes.time_to_edge_s(burst.dm - axes.ref_dm, freqs)) / axes.dt_s
        smear_s = np.abs(np.diff(axes.time_to_edge_s(burst.dm - axes.coherent_dm, axes.edges_mhz())))
        widths = np.maximum(np.maximum(smear_s, burst.width_s) / axes.dt_s, 1)
        self.lengths = widths + _TAIL * burst.tail_s(freqs) / axes.dt_s
        start = self.centres - widths / 2
        stop, flank = start + self.lengths, np.maximum(_FLANK, _FLANK_WIDTHS * self.lengths)
        before, after = start - self.lengths / 2 - 2, stop + self.lengths + 2  # clear of the pulse's wings
        self.marks = np.column_stack([before - flank, before, start, stop, after, after + flank])
        self.spectrum = burst.spectrum(freqs)

    @property
    def span(self) -> Span:
        return int(np.floor(self.marks.min())), int(np.ceil(self.marks.max()))

    def channels_in(self, start: int, stop: int) -> slice:
        """Those whose boxcar or flanks touch these samples."""
        rows = np.flatnonzero((self.marks[:, -1] > start) & (self.marks[:, 0] < stop))
        return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0, 0)


@dataclass(frozen=True)
class ChannelSums:
    """What a `PulseFilter` gathered in each channel, in the columns of `sum_around_pulse`."""

    pulse: PulseFilter
    sums: Doubles

    @property
    def kept(self) -> float:
        """The share of the sweep's samples that are there and not masked, within the burst's band."""
        shares = self.sums[:, cutouts.ON_FILTER] / self.pulse.lengths
        return float(np.average(shares, weights=self.pulse.spectrum > 0))

    @property
    def level(self) -> Doubles:
        return self.sums[:, cutouts.OFF_SUM] / np.maximum(self.sums[:, cutouts.OFF_COUNT], 1)

    @property
    def variance(self) -> Doubles:
        """Of one sample, and 0 in a channel that cannot be used."""
        count, level = self.sums[:, cutouts.OFF_COUNT], self.level
        variance = self.sums[:, cutouts.OFF_SQUARES] / np.maximum(count, 1) - level**2
        return np.where((count >= _LEAST_OFF) & (variance > 1e-12 * level**2), variance, 0)

    def inverse_noise(self) -> Doubles:
        variance = self.variance
        return np.where(variance > 0, variance, np.inf) ** -0.5

    def best_snr(self) -> float:
        """With the weights that suit the burst, under which channels with slow interference hardly count.

        Such interference adds to the variance, but not to the jumps from one sample to the next.
        """
        pairs, lengths = np.maximum(self.sums[:, cutouts.OFF_PAIRS], 1), self.pulse.lengths
        white = self.sums[:, cutouts.OFF_JUMPS] / (2 * pairs)
        slow = np.maximum(
            self.variance / np.where(white > 0, white, np.inf) - 1 - _SLOW_SIGMA / pairs**0.5, 0
        )
        weights = self.pulse.spectrum / lengths * self.inverse_noise() / (1 + slow * lengths)
        return self.snr(weights * ~self._outliers())

    def _outliers(self) -> NDArray[np.bool_]:
        """The channels that are far brighter on the sweep than their neighbours, as a keyed carrier is."""
        on_filter, outliers = self.sums[:, cutouts.ON_FILTER], np.zeros(len(self.sums), bool)
        seen = np.flatnonzero((self.variance > 0) & (on_filter > 0))
        if len(seen) > _NEIGHBOURS:
            heights = (self.sums[seen, cutouts.ON_SUM] / on_filter[seen] - self.level[seen]) / self.variance[
                seen
            ] ** 0.5
            usual = median_filter(heights, max(_NEIGHBOURS, len(seen) // 64), mode="mirror")
            limit = _OUTLIER_SIGMA / on_filter[seen] ** 0.5 + _SCINTLE * np.abs(usual)
            outliers[seen] = np.abs(heights - usual) > limit
        return outliers

    def snr(self, weights: Doubles, filled: Doubles | None = None) -> float:
        """With any weights. `filled` is each channel's variance, if masked samples are replaced by noise."""
        variance, on_filter = self.variance, self.sums[:, cutouts.ON_FILTER]
        signal = (self.sums[:, cutouts.ON_SUM] - self.level * on_filter) * (variance > 0)
        squares = self.sums[:, cutouts.ON_FILTER_SQUARED]
        if filled is not None:
            variance, squares = filled, squares + self.pulse.lengths - on_filter
        noise = np.sqrt(weights**2 @ (variance * squares))
        return float(weights @ signal / noise) if noise > 0 else 0.0


class Dedispersed:
    """The samples around a sweep, lined up and added in `bins` of `step` samples."""

    def __init__(self, pulse: PulseFilter, step: int, bins: int) -> None:
        self._pulse, self._step = pulse, step
        self._firsts = np.rint(pulse.centres - bins * step / 2).astype(np.int64)
        self._sums, self._counts = np.zeros((2, len(self._firsts), bins), np.float32)
        self._squares = np.zeros(len(self._firsts))
        self.time_edges_s = (np.arange(bins + 1) - bins / 2) * step * pulse.axes.dt_s
        self.span = int(self._firsts.min()), int(self._firsts.max()) + bins * step

    def add(self, start: int, intensity: Floats, kept: NDArray[np.bool_], rows: slice = slice(None)) -> None:
        """The arrays hold the channels `rows`, from sample `start` on."""
        sums = self._sums[rows], self._counts[rows], self._squares[rows]
        cutouts.gather_sweep(intensity, kept, self._firsts[rows] - start, self._step, *sums)

    def by_subband(self, count: int, spectrum: Doubles | float = 1.0) -> tuple[Doubles, Doubles, Doubles]:
        """Signal and variance by (subband, bin), and the subbands' edges in MHz."""
        total = np.maximum(self._counts.sum(axis=1, dtype=float), 1)
        mean = self._sums.sum(axis=1, dtype=float) / total
        variance = self._squares / total - mean**2
        usable = (total >= _LEAST_OFF) & (variance > 1e-9 * mean**2)
        # Channels that are far louder than most hold interference, and count for less still.
        usual = np.median(variance[usable]) if usable.any() else 1
        weights = (
            usable * spectrum / np.sqrt(np.maximum(variance, 1e-30) * np.maximum(variance / usual / 4, 1))
        )
        cuts = np.linspace(0, len(total), 1 + min(len(total), count)).astype(int)
        signal = np.add.reduceat(weights[:, None] * (self._sums - mean[:, None] * self._counts), cuts[:-1])
        noise = np.add.reduceat((weights**2 * variance)[:, None] * self._counts, cuts[:-1])
        return signal, noise, self._pulse.axes.edges_mhz()[cuts]
