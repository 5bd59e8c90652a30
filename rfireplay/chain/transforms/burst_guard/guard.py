"""The step that keeps dispersed pulses from being clipped or detrended."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from rfireplay.array_types import Floats
from rfireplay.chain.frame import Misfit, Resolution
from rfireplay.chain.input_window import GuardedPulses
from rfireplay.chain.transforms.base import Window, Windowed
from rfireplay.chain.transforms.burst_guard.finder import Detection, PulseLimits, SweepFinder
from rfireplay.chain.transforms.burst_guard.normalised import NormalisedWindow, Track
from rfireplay.chain.transforms.burst_guard.pulse_fit import BEFORE, fit_pulse, is_pulse, model_pulse
from rfireplay.chain.transforms.subbands import FEWEST_CHANNELS
from rfireplay.samples import Block

_PASSES = 3  # a bright pulse can hide its neighbours until it has been taken out
_HIDING_SNR = 30.0  # a fainter one does not saturate the subbands
_MOST_PULSES = 128  # in a window. This and the next bound the cost of a pulsar and of a storm
_MOST_REJECTED = 16
_TAIL_BINS = 16
_MARGIN_UNIT = 256  # samples whose mask the kernels take at once


class BurstGuard(Windowed):
    """Take dispersed pulses out of the chain's input, and add them to its output.

    The output is chain(I - P) + P on the kept samples, where P is the model of the pulses. The `Cleaner` does
    both, with a `PulseExtractor`, so the step's place in the list does not matter. The method is our own.
    """

    kind = "burst_guard"
    needs_plane = False
    masks = False

    channels: int = Field(0, ge=0, le=2**20)  # at which it works; 0 for all of the input's
    sigma: float = Field(8, ge=5)
    min_sweep: float = Field(6, gt=0)  # in widths of the pulse, across the part of the band that it lights
    min_band_sweep: float = Field(6, gt=0)  # a lower limit for one that lights the whole band
    window: Window = 4096

    def fitted(self, resolution: Resolution) -> Self:
        channels = min(self.channels or resolution.nfreq, resolution.nfreq)
        if resolution.nfreq % channels:
            raise Misfit(
                f"{resolution.nfreq} channels cannot be downsampled to {channels}",
                "use `--set burst_guard.channels=0`, or `--chain generic`, which fits any data",
            )
        return super().fitted(resolution).model_copy(update={"channels": channels})

    def remarks(self, resolution: Resolution) -> list[str]:
        few = f"does nothing, since a sweep cannot be made out in under {FEWEST_CHANNELS} channels"
        return [] if self.margin else [few]

    @property
    def margin(self) -> int:
        """The samples on each side of a window that it reads too, so as to know a pulse that is cut there."""
        if self.channels < FEWEST_CHANNELS:
            return 0
        return math.ceil(self.length / 4 / _MARGIN_UNIT) * _MARGIN_UNIT

    @property
    def memory_bytes(self) -> int:
        """Two float copies of the window and its margins, the images, and a plane of one margin."""
        return (self.length + 3 * self.margin) * (8 * self.channels + 3000)


class _Tried(NamedTuple):
    track: Track
    reach: float  # samples to either side
    binning: int | None  # of a rejected detection. The same pulse may still be recognised at another


class PulseExtractor:
    """Owns the buffers of a fitted `BurstGuard` on one beam. It remembers nothing of earlier windows."""

    def __init__(self, step: BurstGuard, resolution: Resolution) -> None:
        self._step = step
        coarse = resolution.downsampled(resolution.nfreq // step.channels, 1)
        self._data = NormalisedWindow(coarse, step.margin, math.ceil(step.length / step.margin) + 2)
        self._limits = PulseLimits(step.sigma, step.min_sweep, min(step.min_band_sweep, step.min_sweep))
        self._finder = SweepFinder(self._data, self._limits)

    def extract(self, blocks: Sequence[Block], start: int, nt: int) -> GuardedPulses | None:
        """The pulses in `nt` samples, which are a whole number of the step's windows."""
        length = self._step.length
        margin = self._step.margin
        parts = [self._pulses_in(blocks, first - margin) for first in range(start, start + nt, length)]
        if all(part is None for part in parts):
            return None
        nothing = np.zeros((self._step.channels, length), np.float32)
        own = [nothing if part is None else part[:, margin : margin + length] for part in parts]
        return GuardedPulses(start, self._data.resolution.df, own[0] if len(own) == 1 else np.hstack(own))

    def _pulses_in(self, blocks: Sequence[Block], start: int) -> Floats | None:
        """Find, fit and subtract pulses, the best first. Returns their sum, with the margins."""
        data = self._data
        image = data.open(blocks, start)
        count = 0
        rejected: list[_Tried] = []
        for _ in range(_PASSES):
            taken: list[_Tried] = []
            brightest = 0.0
            for detection in self._finder.find(image):
                if count + len(taken) >= _MOST_PULSES or len(rejected) >= _MOST_REJECTED:
                    break
                tried = any(self._repeats(detection, each) for each in taken + rejected)
                if tried or self._in_margin(detection):
                    continue
                fit = fit_pulse(data, detection)
                if fit and is_pulse(data, detection, fit, self._limits):
                    data.subtract(fit.track, fit.binning, BEFORE, model_pulse(data, fit))
                    taken.append(_Tried(fit.track, fit.width * fit.binning, None))
                    brightest = max(brightest, fit.snr)
                else:
                    rejected.append(_Tried(detection.track, 0, detection.binning))
            if brightest < _HIDING_SNR:
                break
            image = data.image()
            count += len(taken)
        return data.subtracted()

    def _in_margin(self, detection: Detection) -> bool:
        """Whether all of the track, with room for a tail, misses the window."""
        arrival, sweep = detection.track
        reach = _TAIL_BINS * detection.binning
        margin = self._step.margin
        return arrival + reach < margin or arrival - sweep - reach > margin + self._step.length

    def _repeats(self, detection: Detection, tried: _Tried) -> bool:
        """Whether it lies along a track that was tried before."""
        delays = self._data.delays[detection.lit]
        apart = np.abs(detection.track.times(delays) - tried.track.times(delays))
        close = apart < tried.reach + 2 * detection.binning
        if tried.binning is None:
            return bool(close.mean() > 0.3)
        return tried.binning == detection.binning and bool(close.mean() > 0.7)
