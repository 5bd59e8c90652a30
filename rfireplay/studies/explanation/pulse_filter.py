"""A burst's S/N along its sweep, measured in the same way at every stage of a replay."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst
from rfireplay.samples import Axes
from rfireplay.spans import Span
from rfireplay.sweeps import PulseSums, SweepSums, passing_s, smearing_s

_FLANK, _FLANK_WIDTHS = 512, 4  # on either side: so long that the dip which a detrender digs is not the level
_TAIL = 1.26  # scattering times that the best boxcar takes in
_LEAST_OFF = 16  # samples: fewer say too little about a channel's noise
_SLOW_SIGMA = 2.5  # standard errors by which a channel must be slower than noise
_NEIGHBOURS, _OUTLIER_SIGMA = 15, 6.0  # channels that are compared, and what noise never adds to one of them
_SCINTLE = 8.0  # scintillation seldom makes a channel this much brighter than its neighbours


class PulseFilter:
    """A boxcar in each channel that matches a burst, and the stretches on either side that give the noise."""

    def __init__(self, burst: Burst, axes: Axes) -> None:
        self.burst = burst
        self.axes = axes
        freqs = axes.centres_mhz()
        self.centres = passing_s(axes, burst.time_s, burst.dm, freqs) / axes.dt_s
        widths = np.maximum(np.maximum(smearing_s(axes, burst.dm, freqs), burst.width_s) / axes.dt_s, 1)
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


class ChannelSums(PulseSums):
    """What a `PulseFilter` gathered in each channel, and the S/N that follows."""

    def __init__(self, pulse: PulseFilter) -> None:
        super().__init__(pulse.marks)
        self.pulse = pulse

    @property
    def kept(self) -> float:
        """The share of the sweep's samples that are there and not masked, within the burst's band."""
        shares = self.on_filter / self.pulse.lengths
        return float(np.average(shares, weights=self.pulse.spectrum > 0))

    @property
    def level(self) -> Doubles:
        return self.off_sum / np.maximum(self.off_count, 1)

    @property
    def variance(self) -> Doubles:
        """Of one sample, and 0 in a channel that cannot be used."""
        count, level = self.off_count, self.level
        variance = self.off_squares / np.maximum(count, 1) - level**2
        return np.where((count >= _LEAST_OFF) & (variance > 1e-12 * level**2), variance, 0)

    def inverse_noise(self) -> Doubles:
        variance = self.variance
        return np.where(variance > 0, variance, np.inf) ** -0.5

    def best_snr(self) -> float:
        """With the weights that suit the burst, under which channels with slow interference hardly count.

        Such interference adds to the variance, but not to the jumps from one sample to the next.
        """
        pairs, lengths = np.maximum(self.off_pairs, 1), self.pulse.lengths
        white = self.off_jumps / (2 * pairs)
        slow = np.maximum(
            self.variance / np.where(white > 0, white, np.inf) - 1 - _SLOW_SIGMA / pairs**0.5, 0
        )
        weights = self.pulse.spectrum / lengths * self.inverse_noise() / (1 + slow * lengths)
        return self.snr(weights * ~self._outliers())

    def _outliers(self) -> NDArray[np.bool_]:
        """The channels that are far brighter on the sweep than their neighbours, as a keyed carrier is."""
        on_filter, outliers = self.on_filter, np.zeros(len(self.on_sum), bool)
        seen = np.flatnonzero((self.variance > 0) & (on_filter > 0))
        if len(seen) > _NEIGHBOURS:
            heights = (self.on_sum[seen] / on_filter[seen] - self.level[seen]) / self.variance[seen] ** 0.5
            usual = median_filter(heights, max(_NEIGHBOURS, len(seen) // 64), mode="mirror")
            limit = _OUTLIER_SIGMA / on_filter[seen] ** 0.5 + _SCINTLE * np.abs(usual)
            outliers[seen] = np.abs(heights - usual) > limit
        return outliers

    def snr(self, weights: Doubles, filled: Doubles | None = None) -> float:
        """With any weights. `filled` is each channel's variance, if masked samples are replaced by noise."""
        variance, on_filter = self.variance, self.on_filter
        signal = (self.on_sum - self.level * on_filter) * (variance > 0)
        squares = self.on_filter_squared
        if filled is not None:
            variance, squares = filled, squares + self.pulse.lengths - on_filter
        noise = np.sqrt(weights**2 @ (variance * squares))
        return float(weights @ signal / noise) if noise > 0 else 0.0


class Dedispersed:
    """The samples around a sweep, lined up and added in `bins` of `step` samples."""

    def __init__(self, pulse: PulseFilter, step: int, bins: int) -> None:
        self._axes = pulse.axes
        self.sums = SweepSums.image(pulse.centres, step, bins)
        self.time_edges_s = self.sums.edges() * pulse.axes.dt_s

    def by_subband(self, count: int, spectrum: Doubles | float = 1.0) -> tuple[Doubles, Doubles, Doubles]:
        """Signal and variance by (subband, bin), and the subbands' edges in MHz."""
        means, variances = self.sums.moments(_LEAST_OFF)
        usable = variances > 0
        # Channels that are far louder than most hold interference, and count for less still.
        usual = np.median(variances[usable]) if usable.any() else 1
        weights = (
            usable * spectrum / np.sqrt(np.maximum(variances, 1e-30) * np.maximum(variances / usual / 4, 1))
        )
        bounds = np.linspace(0, len(means), 1 + min(len(means), count)).astype(int)
        signal, noise = self.sums.by_subband(bounds, weights, means, variances)
        return signal, noise, self._axes.edges_mhz()[bounds]
