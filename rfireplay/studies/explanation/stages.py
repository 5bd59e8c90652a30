"""Follows one burst through one beam's chain and search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.bursts import Burst
from rfireplay.chain import Chain, StepView, watch_window
from rfireplay.products import BeamRun, has_weights
from rfireplay.replay import WindowGrid, stream_interval
from rfireplay.samples import CleanBlock
from rfireplay.search import Search, Smearing
from rfireplay.studies.explanation.fit import fitted, profile_for_fit
from rfireplay.studies.explanation.pulse_filter import ChannelSums, Dedispersed, PulseFilter

_IMAGE_BINS = 49
StepKey = tuple[tuple[int, ...], str]  # a step's place in the chain, and its name


@dataclass(frozen=True)
class Passage:
    """What a chain did to a burst. The first of `steps` is the input, and the last the chain's result."""

    steps: dict[StepKey, ChannelSums]
    raw: Dedispersed
    clean: Dedispersed


def filter_for(beam: BeamRun, burst: Burst) -> PulseFilter:
    """For a real burst, with the smearing that the run's search assumes.

    Where the search cannot know it, there is none: a width that is fitted then takes in whatever there is.
    """
    axes, search = beam.axes, beam.run.search or Search.model_validate({})
    if not Smearing.of(search, axes).known:
        axes = replace(axes, coherent_dm=burst.dm)
    elif search.coherent_dm is not None:
        axes = replace(axes, coherent_dm=search.coherent_dm)
    return PulseFilter(burst, axes)


def fit_in_input(beam: BeamRun, burst: Burst) -> tuple[Burst, float]:
    """The burst with the width and time that fit the raw data best, and its rough S/N there."""
    pulse = PulseFilter(burst, beam.axes)
    profile = profile_for_fit(pulse)
    for piece in stream_interval(beam, *profile.sums.span, chain="none"):
        profile.sums.add(piece.clean)
    return fitted(pulse, profile)


def follow(beam: BeamRun, chain: Chain, pulse: PulseFilter, tick: Callable[[float], None]) -> Passage:
    """Clean the windows that the sweep crosses again, and measure the burst after every step."""
    plan = chain.plan(beam.axes, prelude=beam.source.prelude)
    step = max(1, round(float(np.median(pulse.lengths)) / 3))
    passage = Passage({}, Dedispersed(pulse, step, _IMAGE_BINS), Dedispersed(pulse, step, _IMAGE_BINS))
    (first, last), grid, done = pulse.span, WindowGrid(plan.window, beam.phase), set()
    for piece in stream_interval(beam, first, last, chain=chain, cell=(beam.axes.nfreq, 64)):
        if (start := grid.start(grid.index(piece.clean.start))) not in done:
            done.add(start)
            _add_window(passage, pulse, watch_window(plan, piece.blocks, start), start, plan.window)
            tick(min((start + plan.window - first) / (last - first), 1))
    return passage


def _add_window(passage: Passage, pulse: PulseFilter, views: Iterator[StepView], start: int, nt: int) -> None:
    """Inside a subpipeline only the mask counts, so the data outside is measured under that mask."""
    rows = pulse.channels_in(start, start + nt)
    masks: list[tuple[NDArray[np.bool_], int]] = []  # of the copies that are open, with their `df`
    intensity: Floats
    for view in views:
        del masks[max(len(view.path) - 2, 0) :]
        if len(view.path) < 2:
            intensity, kept = np.array(view.intensity[rows], order="C"), view.weights[rows] > 0
            inner, df = np.ones((1, nt), bool), pulse.axes.nfreq
        else:
            inner, df = view.weights > 0, view.df
            inner = np.repeat(inner, view.dt, axis=1) if view.dt > 1 else inner
            if masks:
                inner, df = np.repeat(inner, df // masks[-1][1], axis=0) & masks[-1][0], masks[-1][1]
            masks.append((inner, df))
        if (key := (view.path, view.name)) not in passage.steps:
            passage.steps[key] = ChannelSums(pulse)
        passage.steps[key].add(start, rows, intensity, kept, inner)
        if not view.path:
            passage.raw.sums.add(
                CleanBlock(start, np.packbits(kept, axis=1, bitorder="little"), intensity), rows
            )
    passage.clean.sums.add(CleanBlock(start, np.packbits(kept, axis=1, bitorder="little"), intensity), rows)


def searched_snr(beam: BeamRun, clean: ChannelSums, band: tuple[float, float]) -> float:
    """The S/N with the weights that the run's search gives the channels in `band`, at its best spectrum."""
    search, freqs = beam.run.search, beam.axes.centres_mhz()
    assert search is not None
    weights, filled = clean.inverse_noise(), None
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
    dt, passing = beam.search_weights_dt, np.clip(clean.pulse.centres, beam.start, beam.stop - 1).astype(int)
    # The state at the first sample of a beam is from before any data, so the next one is nearer the truth.
    start, stop = int(passing.min()), int(passing.max()) + dt + 1
    weights, variances = beam.search_weights(start, stop), beam.search_variances(start, stop)
    place = np.arange(len(passing)), np.minimum((passing + dt // 2) // dt - start // dt, weights.shape[1] - 1)
    known = variances[place] > 0
    usable = np.where(np.isnan(weights[place]), clean.variance > 0, weights[place])
    return usable.astype(float), np.where(known, variances[place], clean.variance)
