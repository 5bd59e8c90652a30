"""A run's cleaned samples as a SIGPROC filterbank."""

import logging
import math
import shutil
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay import arguments
from rfireplay.array_types import Floats
from rfireplay.chain import Chain, load_chain
from rfireplay.errors import InputError
from rfireplay.export.excerpt import BeamLike, Excerpt, check_destination, choose_excerpt
from rfireplay.formats import write_filterbank
from rfireplay.products import as_beam, as_run, choose_event
from rfireplay.replay import stream_interval
from rfireplay.studies import SparedBurst
from rfireplay.times import Time

BYTE_MEAN = 128
BYTE_SIGMA = 16  # a byte then holds 8 sigma either way, and rounding costs 0.02% of S/N
LEAST_BYTE_SIGMA = 2  # to which a bright burst may lower that: rounding then costs 1%
EVENT_MARGIN_S = 1.0
HEIMDALL_CHANNELS = 8192  # the most that its dedispersion library takes
_GAP_STEP = 1024
# PRESTO stops at a keyword that it does not know, so these of the input's stay out of the header.
_NOT_FOR_PRESTO = ("telescope", "backend", "observer", "nsblk")

log = logging.getLogger(__name__)


def export_filterbank(
    beam: BeamLike,
    path: str | Path,
    *,
    start: Time | None = None,
    stop: Time | None = None,
    event: int | None = None,
    channels: int | None = None,
    bits: int = 8,
    overwrite: bool = False,
) -> int:
    """Write the cleaned samples of a beam as a SIGPROC filterbank, reading the run's input again.

    The header keeps the input's source, position and telescope. Masked samples and gaps hold the mean.

    Args:
        beam: one of `run.beams`, or a run of one beam, or its folder. If the input has moved, take the
            beam from `open_run(folder, remap=...)`.
        path: the file to write.
        start: seconds from the beam's first sample (not samples), or a UTC time. By default, the start of
            what was replayed.
        stop: likewise, for the end.
        event: the `id` of an event of this beam. Its pulse is hidden from the chain, and so comes out whole.
            The interval is then by default its sweep, and a second on each side.
        channels: average the band down to this many channels.
        bits: 8 gives each channel mean 128 and rms 16, or less if the event needs the room. 32 gives it
            mean 0, in the input's units.
        overwrite: replace the file if it exists.

    Returns:
        The number of samples written.

    Example:
        >>> rfireplay.export_filterbank(run.beams[72], "cut.fil", start=1, stop=3, channels=1024)
    """
    beam = as_beam(beam)
    chosen = None if event is None else choose_event(as_run(beam.run), event)
    if chosen:
        if chosen.beam is not beam:
            raise InputError(
                f"event {event} is in beam {chosen.beam.label}, not {beam.label}; give that beam"
            )
        first_s, last_s = chosen.extent_s(EVENT_MARGIN_S)
        start = first_s if start is None else start
        stop = last_s if stop is None else stop
    excerpt = choose_excerpt(beam, start, stop, channels)
    bits = checked_bits(bits)
    path = check_destination(excerpt.beam, path, overwrite)
    axes = excerpt.axes
    size = excerpt.nt * axes.nfreq * bits // 8
    if size > shutil.disk_usage(path.parent).free:
        raise InputError(f"{path}: {size / 1e9:.1f} GB will not fit on its disk; export a shorter interval")
    # With the user's own transforms, if it has any: without them this would not be the run's result.
    chain = load_chain(excerpt.beam.run.chain)
    _warn_of_limits(path, excerpt)
    keywords = {key: value for key, value in excerpt.keywords.items() if key not in _NOT_FOR_PRESTO}
    burst = SparedBurst(chosen) if chosen else None
    write_filterbank(path, _spectra(path, excerpt, chain, bits, burst), axes, keywords)
    return excerpt.nt


def checked_bits(given: object) -> int:
    if (bits := arguments.whole("bits", given)) not in (8, 32):
        raise InputError(f"a filterbank of {bits} bits cannot be written; choose 8 or 32")
    return bits


def _warn_of_limits(path: Path, excerpt: Excerpt) -> None:
    nfreq = excerpt.axes.nfreq
    keys = excerpt.keywords
    if nfreq > HEIMDALL_CHANNELS:
        fitting = next(n for n in range(HEIMDALL_CHANNELS, 0, -1) if nfreq % n == 0)
        limit = f"Heimdall refuses more than {HEIMDALL_CHANNELS} channels, and this has {nfreq}"
        log.warning("%s: %s; for Heimdall, give --channels %d", path, limit, fitting)
    if "telescope" in keys and not keys.get("telescope_id"):
        cause = f"SIGPROC has no number for the telescope {keys['telescope']}"
        log.warning("%s: %s, so it cannot be barycentred; use PRESTO's -nobary", path, cause)


class _ExcerptPart(NamedTuple):
    """A part of the excerpt that has data. `background` is the intensity without the spared burst."""

    start: int
    intensity: Floats
    background: Floats
    kept: NDArray[np.bool_]


def _cleaned(excerpt: Excerpt, chain: Chain, burst: SparedBurst | None) -> Iterator[_ExcerptPart]:
    start = excerpt.start
    stop = excerpt.stop
    plain = ((piece.clean, piece.clean) for piece in stream_interval(excerpt.beam, start, stop, chain=chain))
    for background, block in burst.cleaned(start, stop, chain) if burst else plain:
        assert block.intensity is not None and background.intensity is not None
        inside = np.s_[:, max(start - block.start, 0) : stop - block.start]
        first = max(start, block.start)
        yield _ExcerptPart(first, block.intensity[inside], background.intensity[inside], block.kept()[inside])


def channel_levels(nfreq: int, blocks: Iterable[tuple[Floats, NDArray[Any]]]) -> tuple[Floats, Floats]:
    """Each channel's mean and rms, or NaN. A block is intensity and weights, both 0 where masked."""
    count, total, squares = np.zeros((3, nfreq))
    for intensity, weights in blocks:
        count += np.count_nonzero(weights, axis=1)
        total += intensity.sum(axis=1, dtype=np.float64)
        squares += np.einsum("ft,ft->f", intensity, intensity, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        mean = total / count
        rms = np.sqrt(np.maximum(squares / count - mean**2, 0))
    return mean.astype(np.float32), rms.astype(np.float32)


def _spectra(
    path: Path, excerpt: Excerpt, chain: Chain, bits: int, burst: SparedBurst | None
) -> Iterator[NDArray[np.uint8] | Floats]:
    """The chain runs again and again, since one scale must hold for a file that may not fit in memory."""
    pieces = partial(_cleaned, excerpt, chain, burst)
    blocks = ((piece.background, piece.kept) for piece in pieces())
    mean, rms = np.nan_to_num(channel_levels(excerpt.beam.axes.nfreq, blocks))[..., None]
    channels = excerpt.axes.nfreq
    factor = excerpt.beam.axes.nfreq // channels
    gain = np.full_like(rms, 1 / factor)

    def scaled(intensity: Floats, kept: NDArray[np.bool_]) -> Floats:
        values = intensity - mean
        values *= gain
        values *= kept
        return values.reshape(channels, factor, -1).sum(axis=1) if factor > 1 else values

    if bits == 8:
        gain = np.divide(BYTE_SIGMA / math.sqrt(factor), rms, out=np.zeros_like(rms), where=rms > 0)
    if bits == 8 and burst:
        spared = (
            scaled(each.intensity, each.kept & (each.intensity != each.background)) for each in pieces()
        )
        gain *= _room_for(path, max((float(values.max()) for values in spared), default=0))

    def stored(values: Floats) -> NDArray[np.uint8] | Floats:
        if bits == 32:
            return values
        values += BYTE_MEAN
        return np.rint(values, out=values).clip(0, 255, out=values).astype(np.uint8)

    def gap(first: int, last: int) -> Iterator[NDArray[np.uint8] | Floats]:
        for edge in range(first, last, _GAP_STEP):
            yield stored(np.zeros((channels, min(_GAP_STEP, last - edge)), np.float32))

    written = excerpt.start
    for piece in pieces():
        yield from gap(written, piece.start)
        yield stored(scaled(piece.intensity, piece.kept))
        written = piece.start + piece.intensity.shape[1]
    yield from gap(written, excerpt.stop)


def _room_for(path: Path, peak: float) -> float:
    """The factor on the scale at which a byte holds a burst that would rise `peak` above the mean."""
    factor = (255 - BYTE_MEAN) / max(peak, 1)
    if factor >= 1:
        return 1
    if factor * BYTE_SIGMA < LEAST_BYTE_SIGMA:
        log.warning("%s: the burst is too bright for 8 bits, and its top is cut off; give --bits 32", path)
        return LEAST_BYTE_SIGMA / BYTE_SIGMA
    log.warning(
        "%s: the rms is %.1f, not %d, so that 8 bits hold the burst", path, factor * BYTE_SIGMA, BYTE_SIGMA
    )
    return factor
