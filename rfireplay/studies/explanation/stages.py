"""Follows one burst through one beam's chain and search, and measures its S/N alike at every stage.

A `PulseFilter` says where the burst is. `follow` gathers `ChannelSums` under it after each step of the chain,
and `searched_snr` weights the last of those as the search would.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst
from rfireplay.chain import Chain, StepView, watch_window
from rfireplay.products import BeamRun, has_weights
from rfireplay.replay import WindowGrid, stream_interval
from rfireplay.samples import Axes
from rfireplay.search import Search, Smearing
from rfireplay.spans import Span
from rfireplay.sweeps import PulseSums, SweepSums, block_of, passing_s, smearing_s

_FLANK = 512  # samples on either side: so many that the dip which a detrender digs is not the level
_FLANK_WIDTHS = 4  # the same, for a wide burst
_TAIL = 1.26  # scattering times that the best boxcar takes in
_LEAST_OFF = 16  # samples: fewer say too little about a channel's noise
_SLOW_SIGMA = 2.5  # standard errors by which a channel must be slower than noise
_NEIGHBOURS = 15  # channels that are compared
_OUTLIER_SIGMA = 6.0  # what noise never adds to one of them
_SCINTLE = 8.0  # scintillation seldom makes a channel this much brighter than its neighbours
_IMAGE_BINS = 49  # in the figure, where the burst fills three
StepKey = tuple[tuple[int, ...], str]  # a step's place in the chain, and its name


class PulseFilter:
    """A boxcar in each channel that matches a burst, and the flanks on either side that give the noise."""

    def __init__(self, burst: Burst, axes: Axes) -> None:
        self.burst = burst
        self.axes = axes
        freqs = axes.centres_mhz()
        self.centres = passing_s(axes, burst.time_s, burst.dm, freqs) / axes.dt_s
        widths = np.maximum(np.maximum(smearing_s(axes, burst.dm, freqs), burst.width_s) / axes.dt_s, 1)
        self.lengths = widths + _TAIL * burst.tail_s(freqs) / axes.dt_s
        start = self.centres - widths / 2
        stop = start + self.lengths
        flank = np.maximum(_FLANK, _FLANK_WIDTHS * self.lengths)
        before = start - self.lengths / 2 - 2  # clear of the pulse's wings
        after = stop + self.lengths + 2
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
        variance = self.off_squares / np.maximum(self.off_count, 1) - self.level**2
        return np.where((self.off_count >= _LEAST_OFF) & (variance > 1e-12 * self.level**2), variance, 0)

    def inverse_noise(self) -> Doubles:
        variance = self.variance
        return np.where(variance > 0, variance, np.inf) ** -0.5

    def best_snr(self) -> float:
        """With the weights that suit the burst, under which channels with slow interference hardly count.

        Such interference adds to the variance, but not to the jumps from one sample to the next.
        """
        pairs = np.maximum(self.off_pairs, 1)
        lengths = self.pulse.lengths
        white = self.off_jumps / (2 * pairs)
        slow = np.maximum(
            self.variance / np.where(white > 0, white, np.inf) - 1 - _SLOW_SIGMA / pairs**0.5, 0
        )
        weights = self.pulse.spectrum / lengths * self.inverse_noise() / (1 + slow * lengths)
        return self.snr(weights * ~self._outliers())

    def _outliers(self) -> NDArray[np.bool_]:
        """The channels that are far brighter on the sweep than their neighbours, as a keyed carrier is."""
        outliers = np.zeros(len(self.on_sum), bool)
        seen = np.flatnonzero((self.variance > 0) & (self.on_filter > 0))
        if len(seen) > _NEIGHBOURS:
            samples = self.on_filter[seen]
            heights = (self.on_sum[seen] / samples - self.level[seen]) / self.variance[seen] ** 0.5
            usual = median_filter(heights, max(_NEIGHBOURS, len(seen) // 64), mode="mirror")
            outliers[seen] = np.abs(heights - usual) > _OUTLIER_SIGMA / samples**0.5 + _SCINTLE * np.abs(
                usual
            )
        return outliers

    def snr(self, weights: Doubles, filled: Doubles | None = None) -> float:
        """With any weights: sum(weight * signal) / sqrt(sum(weight^2 * variance * filter^2)).

        `filled` is each channel's variance, if masked samples are replaced by noise.
        """
        variance = self.variance
        signal = np.where(variance > 0, self.on_sum - self.level * self.on_filter, 0)
        squares = self.on_filter_squared
        if filled is not None:
            variance = filled
            squares = squares + self.pulse.lengths - self.on_filter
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


@dataclass(frozen=True)
class StepSums:
    """What a chain did to a burst. The first of `steps` is the input, and the last the chain's result."""

    steps: dict[StepKey, ChannelSums]
    raw: Dedispersed
    clean: Dedispersed


def filter_for(beam: BeamRun, burst: Burst) -> PulseFilter:
    """For a real burst, with the smearing that the run's search assumes.

    Where the search cannot know it, there is none: a width that is fitted then takes in whatever there is.
    """
    axes = beam.axes
    search = beam.run.search or Search.model_validate({})
    if not Smearing.of(search, axes).known:
        axes = replace(axes, coherent_dm=burst.dm)
    elif search.coherent_dm is not None:
        axes = replace(axes, coherent_dm=search.coherent_dm)
    return PulseFilter(burst, axes)


def follow(beam: BeamRun, chain: Chain, pulse: PulseFilter, tick: Callable[[float], None]) -> StepSums:
    """Clean the windows that the sweep crosses again, and measure the burst after every step."""
    plan = chain.plan(beam.axes, prelude=beam.source.prelude)
    step = max(1, round(float(np.median(pulse.lengths)) / 3))
    sums = StepSums({}, Dedispersed(pulse, step, _IMAGE_BINS), Dedispersed(pulse, step, _IMAGE_BINS))
    first, last = pulse.span
    grid = WindowGrid(plan.window, beam.phase)
    # The stream reads and injects as the run did. Its cleaning gives no view between steps, so each of its
    # windows is cleaned once more under watch.
    pieces = stream_interval(beam, first, last, chain=chain, cell=(beam.axes.nfreq, 64))
    for start, window in groupby(pieces, lambda piece: grid.start(grid.index(piece.clean.start))):
        _add_window(sums, pulse, watch_window(plan, next(window).blocks, start), start, plan.window)
        tick(min((start + plan.window - first) / (last - first), 1))
    return sums


def _add_window(sums: StepSums, pulse: PulseFilter, views: Iterator[StepView], start: int, nt: int) -> None:
    """Inside a subpipeline only the mask counts, so the data outside is measured under that mask."""
    rows = pulse.channels_in(start, start + nt)
    inner_masks: list[NDArray[np.bool_]] = []  # of the subpipelines that are open, outermost first
    for view in views:
        del inner_masks[max(len(view.path) - 2, 0) :]
        if len(view.path) < 2:
            intensity = np.array(view.intensity[rows], order="C")
            kept = view.weights[rows] > 0
            inner = np.ones((1, nt), bool)
        else:
            inner = np.repeat(view.weights > 0, view.dt, axis=1)
            if inner_masks:
                inner = np.repeat(inner, len(inner_masks[-1]) // len(inner), axis=0) & inner_masks[-1]
            inner_masks.append(inner)
        if (key := (view.path, view.name)) not in sums.steps:
            sums.steps[key] = ChannelSums(pulse)
        sums.steps[key].add(start, rows, intensity, kept, inner)
        if not view.path:
            sums.raw.sums.add(block_of(start, intensity, kept), rows)
    sums.clean.sums.add(block_of(start, intensity, kept), rows)


def searched_snr(beam: BeamRun, clean: ChannelSums, band: tuple[float, float]) -> float:
    """The S/N with the weights that the run's search gives the channels in `band`, at its best spectrum."""
    search = beam.run.search
    freqs = beam.axes.centres_mhz()
    assert search is not None
    weights = clean.inverse_noise()
    filled = None
    if search.running_variance:
        weights, filled = _running_weights(beam, clean)
    weights = weights * ((freqs >= band[0]) & (freqs <= band[1]))
    return max(
        clean.snr(weights * (freqs / freqs.mean()) ** index, filled) for index in search.spectral_indices
    )


def _running_weights(beam: BeamRun, clean: ChannelSums) -> tuple[Doubles, Doubles]:
    """Each channel's weight and variance as the burst passed it. A run that stored none gets weights of 1."""
    if not has_weights([segment.path for segment in beam.segments]):
        return (clean.variance > 0).astype(np.float64), clean.variance
    dt = beam.search_weights_dt
    passing = np.clip(clean.pulse.centres, beam.start, beam.stop - 1).astype(int)
    # The state at the first sample of a beam is from before any data, so the next one is nearer the truth.
    start = int(passing.min())
    stop = int(passing.max()) + dt + 1
    weights = beam.search_weights(start, stop)
    variances = beam.search_variances(start, stop)
    place = np.arange(len(passing)), np.minimum((passing + dt // 2) // dt - start // dt, weights.shape[1] - 1)
    known = variances[place] > 0
    usable = np.where(np.isnan(weights[place]), clean.variance > 0, weights[place])
    return usable.astype(float), np.where(known, variances[place], clean.variance)
