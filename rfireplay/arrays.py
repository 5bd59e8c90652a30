"""Cleaning and searching an array that is already in memory."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay import arguments
from rfireplay.acquisition import ArrayInput
from rfireplay.array_types import Floats
from rfireplay.chain import DEFAULT_CHAIN, ChainLike, ChainPlan, Settings, load_chain
from rfireplay.errors import InputError
from rfireplay.replay import ChainStream, caveats
from rfireplay.samples import CleanBlock
from rfireplay.search import Search, Searcher, group_events, load_search, starting_filler
from rfireplay.sky import Labeller

if TYPE_CHECKING:
    import pandas as pd


NEARLY_ALL = 0.85  # more than RFI takes: production masks about half of CHIME's samples
log = logging.getLogger(__name__)


class CleanedArray(NamedTuple):
    """What `clean` returns. Both arrays have the shape and the order of channels of its input.

    Attributes:
        intensity: float32, detrended, and NaN where masked.
        mask: True where a sample was kept.
    """

    intensity: Floats
    mask: NDArray[np.bool_]

    def __repr__(self) -> str:
        return f"<cleaned array of shape {self.mask.shape}: intensity and mask, {self.mask.mean():.1%} kept>"


def clean(
    array: ArrayLike,
    freq_mhz: ArrayLike,
    dt_s: float,
    *,
    chain: ChainLike = DEFAULT_CHAIN,
    settings: Settings = (),
    weights: ArrayLike | None = None,
    time_axis: int | None = None,
    phase: int = 0,
    ref_dm: float = 0.0,
) -> CleanedArray:
    """Run a chain on an array, as a run would on a file of the same samples. The array is not changed.

    Args:
        array: intensity of any real dtype, as channel by time or time by channel. Samples that are NaN
            or infinite, or masked in a masked array, are missing.
        freq_mhz: the centre of each channel in MHz, in the array's order, which may rise or fall.
        dt_s: the seconds in one sample.
        chain: a chain, or anything that `load_chain` takes. Use `"generic"` for data that is not CHIME's.
        settings: changes to the chain, as `load_chain` takes them.
        weights: one for each sample, or one for each channel. A sample of weight 0, or False, is missing.
        time_axis: 0 or 1. It is needed only if the array is square.
        phase: how many samples before the array's first one the chain's first window begins.
        ref_dm: the DM in pc cm^-3 at which the array is already dedispersed, if it is.

    Returns:
        `intensity, mask`, both laid out as the array is. The intensity is float32, detrended, and NaN where
        it is masked. The mask is True where a sample was kept.

    Example:
        >>> array = np.random.default_rng(0).normal(100, 1, (256, 5000))
        >>> intensity, mask = rfireplay.clean(array, np.linspace(1500, 1200, 256), 0.001, chain="generic")
    """
    data = ArrayInput(array, freq_mhz, dt_s, weights, time_axis)
    axes = replace(data.axes, ref_dm=arguments.real("ref_dm", ref_dm))
    phase = arguments.whole("phase", phase, least=0)
    plan = load_chain(chain, settings=settings).plan(axes)
    cleaned = CleanedArray(np.full(data.shape, np.nan, np.float32), np.zeros(data.shape, np.bool_))
    intensity, mask = map(data.as_ours, cleaned)
    for block in _cleaned(data, plan, phase):
        start = max(block.start, 0)
        stop = min(block.start + block.nt, data.nt)
        if start < stop:
            assert block.intensity is not None
            inside = np.s_[:, start - block.start : stop - block.start]
            mask[:, start:stop] = kept = block.kept()[inside]
            np.copyto(intensity[:, start:stop], block.intensity[inside], where=kept)
    return cleaned


def search_array(
    array: ArrayLike,
    freq_mhz: ArrayLike,
    dt_s: float,
    *,
    chain: ChainLike = DEFAULT_CHAIN,
    settings: Settings = (),
    search: str | Path | Search | Mapping[str, Any] = "default",
    threshold: float | None = None,
    dm_min: float | None = None,
    dm_max: float | None = None,
    max_width_ms: float | None = None,
    weights: ArrayLike | None = None,
    time_axis: int | None = None,
    phase: int = 0,
    ref_dm: float = 0.0,
    coherent_dm: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Clean an array and search it for dispersed pulses, as a run would a file of the same samples.

    Args:
        array: intensity of any real dtype, as channel by time or time by channel. Samples that are NaN
            or infinite, or masked in a masked array, are missing.
        freq_mhz: the centre of each channel in MHz, in the array's order, which may rise or fall.
        dt_s: the seconds in one sample.
        chain: a chain, or anything that `load_chain` takes. Use `"generic"` for data that is not CHIME's,
            and `"none"` for the intensity that `clean` returned.
        settings: changes to the chain, as `load_chain` takes them.
        search: the name of a preset, the path of a search file, or a dict with its keys.
        threshold: the S/N of the faintest event that is kept, in place of the search's own.
        dm_min: the lowest DM in pc cm^-3, in place of the search's own.
        dm_max: the highest DM in pc cm^-3, in place of the search's own.
        max_width_ms: the widest pulse in milliseconds, in place of the search's own.
        weights: one for each sample, or one for each channel. A sample of weight 0, or False, is missing.
        time_axis: 0 or 1. It is needed only if the array is square.
        phase: how many samples before the array's first one the chain's first window begins.
        ref_dm: the DM in pc cm^-3 at which the array is already dedispersed, if it is.
        coherent_dm: the DM in pc cm^-3 that was removed inside each channel, if any.
        seed: for the noise with which `chime-l1` fills the mask. A run uses the beam's number.

    Returns:
        A row for each event, with the columns of `run.events` that need no beam and no clock. `time_s` is
        the arrival at the lower edge of the band, in seconds from the array's first sample.

    Example:
        >>> array = np.random.default_rng(0).normal(100, 1, (256, 5000))
        >>> events = rfireplay.search_array(array, np.linspace(1500, 1200, 256), 0.001, chain="generic")
    """

    data = ArrayInput(array, freq_mhz, dt_s, weights, time_axis)
    axes = replace(
        data.axes,
        ref_dm=arguments.real("ref_dm", ref_dm),
        coherent_dm=arguments.real("coherent_dm", coherent_dm),
    )
    phase = arguments.whole("phase", phase, least=0)
    seed = arguments.whole("seed", seed, least=0)
    loaded = load_search(search, threshold=threshold, dm_min=dm_min, dm_max=dm_max, max_width_ms=max_width_ms)
    if loaded is None:
        raise InputError(f"search={search!r}: give a search such as 'default', or call clean")
    plan = load_chain(chain, settings=settings).plan(axes)
    search_plan = loaded.plan(axes)
    for caveat in [*search_plan.omissions(data.nt), *caveats(plan, search_plan)]:
        log.warning("%s", caveat)
    filler = starting_filler(loaded, axes, _cleaned(data, plan, phase), seed=seed)
    own = -(phase % plan.window), data.nt + -(data.nt + phase) % plan.window
    searcher = Searcher(search_plan, own=own, extent=(0, data.nt), filler=filler)
    labeller = Labeller(search_plan)
    for block in _cleaned(data, plan, phase):
        searcher.feed(block)
        labeller.feed(block)
    return labeller.table(group_events([searcher.finish().candidates], search_plan, plan))


def _cleaned(data: ArrayInput, plan: ChainPlan, phase: int) -> Iterator[CleanBlock]:
    stream = ChainStream(data, plan, phase, intensity=True)
    present = masked = 0
    for start in stream.window_starts(0, data.nt):
        yield from (piece.clean for piece in stream.window(start))
        present += stream.cleaner.present
        masked += int(stream.cleaner.masked.sum())
    if not present:
        log.warning("every sample of the array is missing; check it for NaNs, and its weights for zeros")
    elif masked > NEARLY_ALL * present:
        log.warning(
            "the chain masked %.0f%% of the array, whose %d samples it cleans in windows of %d; "
            "try chain='generic', a shorter window, or more data",
            *(100 * masked / present, data.nt, plan.window),
        )
