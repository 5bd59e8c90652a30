"""A window and its margins before any cleaning, in units of the noise, for the burst guard to search.

A sample becomes (I - level) / noise, less what all channels share at that time. The level and the noise are
those of its channel without outliers, so that neither a pulse nor RFI can raise them. Times are in samples
from the start of the first margin.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.chain.frame import Resolution, Scratch
from rfireplay.chain.input_window import InputWindow
from rfireplay.chain.transforms.masks import DropoutMask
from rfireplay.chain.transforms.subbands import excess, is_dedispersed
from rfireplay.kernels.chain import burst_guard as kernels
from rfireplay.kernels.chain.burst_guard import SUMMED, Background, PulseModel, Strips
from rfireplay.samples import Block
from rfireplay.statistics import MAD_TO_SIGMA, centre_and_spread, median, running_median, split_evenly
from rfireplay.sweeps import share_of_sweep

MAX_SUBBANDS = 128
_OUTLIER_SIGMA = 3.5
_NEIGHBOURS = 9  # channels. A pulse is much alike in so many, and a narrow transmitter is not
_MORE_OUTLIERS = 0.03  # as a share of the time, than the neighbours have: the channel flickers
_MOST_OUTLIERS = 0.3  # of the time: no pulse lasts so long
_RESCALINGS = 2
_RESCALED_BELOW = 0.85  # of the noise as it was first measured, which is good to 10%
_LEAST_NOISE = 1e-3  # with less, the channels are copies of one another
_BUSY = 2.0  # times the usual variance, with outliers capped: a transmitter fills the subband
_BUSY_BINS = 1024  # in which that is measured
_MOST_REDNESS = 2.0  # times the band's ratio of slow to fast noise: the channel's level swells


class Track(NamedTuple):
    """A pulse reaches the lower band edge at sample `arrival`, after `sweep` samples in the band."""

    arrival: float
    sweep: float

    def times(self, delays: Doubles) -> Doubles:
        """When it passes the places that have these `NormalisedWindow.delays`."""
        return self.arrival - self.sweep * delays


class ChannelNoise(NamedTuple):
    """All four are NaN for a dead channel."""

    level: Floats
    noise: Floats  # per sample
    outliers: Floats  # their share of the time
    redness: Floats


def measure_channels(means: Floats) -> ChannelNoise:
    """From the means of every `SUMMED` samples, which are nearly Gaussian even if samples have one bit."""
    with np.errstate(all="ignore"):
        centre, spread = centre_and_spread(means)
    measured = np.empty((len(ChannelNoise._fields), len(means)), np.float32)
    kernels.clipped_moments(means, centre, _OUTLIER_SIGMA * spread, measured)
    return ChannelNoise(*measured)


@functools.cache
def _gaussian_draws() -> Floats:
    return np.random.default_rng(0).standard_normal(2**16, np.float32)


class NormalisedWindow:
    """`count` intervals of `interval` samples. A channel's level is measured anew in each.

    `delays` says, for each subband, what share of its sweep a pulse has still to go.
    """

    def __init__(self, resolution: Resolution, interval: int, count: int) -> None:
        axes = resolution.axes
        nfreq = resolution.nfreq
        self.resolution = resolution
        self.interval = interval
        self.nt = interval * count
        self.dedispersed = is_dedispersed(axes)
        self.edges = split_evenly(nfreq, min(nfreq, MAX_SUBBANDS))
        at_edges = share_of_sweep(axes, axes.edges_mhz()[:: resolution.df])
        self._channel_delays = (at_edges[1:] + at_edges[:-1]) / 2
        sizes = np.diff(self.edges)
        self.delays = np.add.reduceat(self._channel_delays, self.edges[:-1]) / sizes
        self.spans = -np.diff(at_edges[self.edges])  # the share of the sweep that lies in each subband
        self.smearing = self.spans / sizes  # and in one of its channels
        self._input = InputWindow(Resolution(axes), interval, interval, Scratch(), None)
        self._means = np.empty((nfreq, interval // SUMMED), np.float32)
        self._normalised = np.empty((nfreq, self.nt), np.float32)
        self._noise = np.zeros(nfreq, np.float32)
        self._usable: NDArray[np.bool_] = np.ones(nfreq, np.bool_)
        self._common = np.zeros(self.nt, np.float32)
        self._image, self._roots = np.empty((2, len(self.delays), self.nt), np.float32)  # of the counts
        self._white = np.zeros(nfreq, np.float32)  # the noise between neighbouring samples
        self._subtracted: Floats | None = None

    def open(self, blocks: Sequence[Block], start: int) -> Floats:
        """Read the samples from `start` on, and return their `image`."""
        intervals = [self._read(blocks, start, first) for first in range(0, self.nt, self.interval)]
        self._input.pieces = []
        self._subtracted = None
        measured = ChannelNoise(*np.stack(intervals, axis=2))
        noise = median(measured.noise)
        with np.errstate(all="ignore"):
            kernels.normalise(self._normalised, _knots(measured.level), np.reciprocal(noise))
        self._noise = np.nan_to_num(noise)
        outliers = _mean_of_present(measured.outliers.T)
        redness = _mean_of_present(measured.redness.T)
        self._usable = (
            (outliers < np.minimum(running_median(outliers, _NEIGHBOURS) + _MORE_OUTLIERS, _MOST_OUTLIERS))
            & (redness < _MOST_REDNESS * median(redness))
        )  # fmt: skip
        self._common.fill(0)
        image = self.image()
        busy = _busy_subbands(image)
        image[busy] = np.nan
        self._usable = self._usable & ~busy.repeat(np.diff(self.edges))
        if not self.dedispersed:
            self._remove_common(image)
        return image

    def _remove_common(self, image: Floats) -> None:
        """Take the wander that all channels share out of the image, lest it pass for a pulse or hide one."""
        for _ in range(_RESCALINGS):
            common = self._find_common(image)
            if not common.any():
                return
            self._common += common
            image -= self._roots * common
            # A strong wander was most of what had been measured as each channel's noise.
            sums = image.reshape(len(image), -1, SUMMED)[:, :: self.nt // 2048 + 1].sum(axis=2)
            noise = median(centre_and_spread(sums)[1]) / SUMMED**0.5
            if not _LEAST_NOISE < noise < _RESCALED_BELOW:
                return
            self._noise *= noise
            for each in self._normalised, self._common, image:
                each /= noise

    def _read(self, blocks: Sequence[Block], start: int, first: int) -> ChannelNoise:
        self._input.open(blocks, start + first)
        (piece,) = self._input.pieces
        if self.resolution.df > 1:
            plane = self._input.downsampled(self.resolution.df, 1)
        else:
            plane = self._input.load(piece)
            if piece.packed is None:
                DropoutMask().clip(plane)
        kernels.copy_samples(plane.arrays, self._normalised, first, self._means)
        return measure_channels(self._means)

    def _find_common(self, image: Floats) -> Floats:
        channels = np.add.reduceat(self._usable, self.edges[:-1], dtype=np.float32)
        if not channels.any():
            return np.zeros_like(self._common)
        live = image[channels > 0]
        roots = np.sqrt(channels[channels > 0])
        error = float(np.sqrt(np.pi / 2 / len(live)) / roots.mean())  # of the median
        series = median((live / roots[:, None]).T) / np.float32(error)
        # A blip or a pulse would be spread over its surroundings.
        usual = running_median(series, self.interval // 8 | 1)
        brief = np.abs(series - usual) > _OUTLIER_SIGMA * np.fmax(centre_and_spread(series - usual)[1], 1)
        series[brief] = usual[brief]
        return excess(series[None], np.empty((0, self.nt), np.float32), transients=False)[0] * error

    def image(self) -> Floats:
        """S/N by subband and sample, with NaN where there is no data. The next call replaces it."""
        sums = self._image
        counts = self._roots
        strips = Strips(np.zeros(len(self._normalised), np.int64), 1, self.edges)
        kernels.sum_strips(self._normalised, self._common, self._usable, strips, sums, counts)
        with np.errstate(invalid="ignore"):
            return np.divide(sums, np.sqrt(counts, out=counts), out=sums)

    def _strips(self, track: Track, binning: int, before: int, edges: Ints) -> Strips:
        starts = np.rint(track.times(self._channel_delays)).astype(np.int64) - before * binning
        return Strips(starts, binning, edges)

    def cutout(
        self, track: Track, binning: int, before: int, after: int, subbands: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """Dedispersed sums and counts by subband, in so many bins `before` and `after` the track."""
        first, stop, _ = subbands.indices(len(self.delays))
        sums, counts = np.empty((2, stop - first, before + after), np.float32)
        strips = self._strips(track, binning, before, self.edges[first : stop + 1])
        kernels.sum_strips(self._normalised, self._common, self._usable, strips, sums, counts)
        return sums, counts

    def subtract(self, track: Track, binning: int, before: int, model: PulseModel) -> None:
        """Take a pulse out of the data. Its model lies on the bins of a `cutout`."""
        if self._subtracted is None:
            self._subtracted = np.zeros(self._normalised.shape, np.float32)
            pairs = self._normalised.reshape(len(self._normalised), -1, 2)[:, :: max(1, self.nt // 1024)]
            squares = np.minimum(np.square(pairs[..., 0] - pairs[..., 1]) / 2, _OUTLIER_SIGMA**2)
            self._white = np.nan_to_num(np.sqrt(_mean_of_present(squares.T)))
        background = Background(self._common, self._white, _gaussian_draws())
        strips = self._strips(track, binning, before, self.edges)
        kernels.subtract_pulse(self._normalised, strips, model, background, self._subtracted)

    def subtracted(self) -> Floats | None:
        """All that was subtracted, in the input's units, or None if nothing was. Ask only once."""
        subtracted = self._subtracted
        self._subtracted = None
        if subtracted is not None:
            subtracted *= self._noise[:, None]
        return subtracted


def _knots(levels: Floats) -> Floats:
    """The levels at the start, middle and end of each interval. Steps between them would pass for pulses."""
    ends = np.pad(levels, ((0, 0), (1, 1)), constant_values=np.nan)
    halves = np.diff(ends) / 2
    # Where a neighbour has no data, the line goes on as it came.
    onward = np.pad(np.nan_to_num(halves), ((0, 0), (1, 1)))
    knots = np.empty((len(levels), 2 * levels.shape[1] + 1), np.float32)
    beside = np.where(np.isnan(ends[:, 1:]), ends[:, :-1] + onward[:, :-2], ends[:, 1:] - onward[:, 2:])
    knots[:, ::2] = np.where(np.isnan(halves), beside, ends[:, :-1] + halves)
    knots[:, 1::2] = levels
    return knots


def _busy_subbands(image: Floats) -> NDArray[np.bool_]:
    """Those that vary by much more than most, for longer than any pulse could make them."""
    while image.shape[1] > _BUSY_BINS:
        image = image[:, : image.shape[1] // 2 * 2]
        image = image[:, ::2] + image[:, 1::2]
    squares = np.square(image)
    usual = median(median(squares)) * MAD_TO_SIGMA**2
    power = _mean_of_present(np.minimum(squares, _OUTLIER_SIGMA**2 * usual).T)
    return power > _BUSY * median(power)


def _mean_of_present(values: Floats) -> Floats:
    """Down the columns, and NaN without a warning where a column has only NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / (values == values).sum(axis=0, dtype=np.float32)
