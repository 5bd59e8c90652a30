"""A run's mask for other programs: as the files of PRESTO's rfifind, or as a list of channels to zap.

In rfifind's `.mask`, `.stats` and `.inf`, channel 0 is the lowest frequency, and numbers are in the machine's
byte order.
"""

import logging
import struct
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rfireplay import arguments
from rfireplay.acquisition import Fault
from rfireplay.array_types import Floats, Ints
from rfireplay.errors import InputError, suggest
from rfireplay.export.excerpt import BeamLike, Excerpt, check_destination, choose_excerpt, write_inf
from rfireplay.export.filterbank import BYTE_MEAN, BYTE_SIGMA, channel_levels, checked_bits
from rfireplay.formats import Filterbank, Psrfits, whole_file
from rfireplay.products import write_bytes
from rfireplay.remap import moved
from rfireplay.times import Time

# PRESTO masks this many spectra of a filterbank at once, or a row of PSRFITS, by the intervals at their two
# ends. It would pass over a shorter interval.
_PRESTO_SPECTRA = 2400
_VALUES_AT_ONCE = 2**23
STYLES = ("presto", "heimdall")  # of a channel list

log = logging.getLogger(__name__)


def export_rfifind(
    beam: BeamLike,
    path: str | Path,
    *,
    start: Time | None = None,
    stop: Time | None = None,
    channels: int | None = None,
    bits: int | None = None,
    interval_s: float = 2.0,
    masked_above: float = 0.5,
    overwrite: bool = False,
) -> float:
    """Write the run's mask for PRESTO's `-mask`, as rfifind's `.mask`, `.stats` and `.inf`.

    That format zaps a channel for a whole interval or not at all, so it is coarser than the run's mask.
    It is made for the run's input if PRESTO can read that and `start`, `stop`, `channels` and `bits` are
    left out. Otherwise it is made for the filterbank that `export_filterbank` writes with the same values.

    Args:
        beam: one of `run.beams`, or a run of one beam, or its folder.
        path: the file to write, such as `storm_rfifind.mask`. The other two take its stem.
        start: seconds from the beam's first sample (not samples), or a UTC time.
        stop: likewise, for the end.
        channels: the number of channels in the exported filterbank.
        bits: 8 or 32, as in the exported filterbank.
        interval_s: the length of an interval in seconds. It is rounded to what PRESTO reads at once,
            which is 2400 samples of a filterbank or a row of PSRFITS.
        masked_above: zap a channel in an interval if more than this share of it was masked or missing.
        overwrite: replace the files if they exist.

    Returns:
        The share of channels and intervals that is zapped.

    Example:
        >>> rfireplay.export_rfifind(run.beams[72], "storm_rfifind.mask", channels=1024)
    """
    excerpt = choose_excerpt(beam, start, stop, channels)
    share = _as_share(masked_above)
    interval_s = arguments.real("interval_s", interval_s, above=0)
    bits = None if bits is None else checked_bits(bits)
    excerpt.require_finished("a part of its mask")
    path, stats, inf = (check_destination(excerpt.beam, each, overwrite) for each in rfifind_files(path))
    for_input = bits is None and fits_input(excerpt)
    step = int(excerpt.keywords.get("nsblk", _PRESTO_SPECTRA)) if for_input else _PRESTO_SPECTRA
    points = step * max(round(min(interval_s / excerpt.axes.dt_s, excerpt.nt + step / 2, 2**30) / step), 1)
    edges = np.append(np.arange(excerpt.start, excerpt.stop, points), excerpt.stop)
    zapped = np.array([masked[::-1] > share for masked in _masked_shares(excerpt, edges)])
    if for_input:
        mean, rms = (each[:, ::-1] for each in _input_levels(excerpt, edges))
    else:
        levels = (0, 1) if bits == 32 else (BYTE_MEAN, BYTE_SIGMA)
        mean, rms = (np.broadcast_to(np.float32(level), zapped.shape) for level in levels)
    _write_stats(stats, mean, rms, points)
    write_inf(inf, excerpt)
    _write_mask(path, excerpt, zapped, points)
    return float(zapped.mean())


def rfifind_files(given: str | Path) -> tuple[Path, Path, Path]:
    path = arguments.path("path", given)
    if path.suffix in ("", ".stats", ".inf"):
        raise InputError(f"{path}: PRESTO needs a mask's name to have a suffix of its own; end it in .mask")
    return path, path.with_suffix(".stats"), path.with_suffix(".inf")


def fits_input(excerpt: Excerpt) -> bool:
    """Whether PRESTO can read the input itself. It refuses a mask of another start or other channels."""
    beam = excerpt.beam
    source = excerpt.beam.source
    whole = (excerpt.start, excerpt.stop, excerpt.axes) == (source.files[0].start, beam.nt, beam.axes)
    return whole and source.format in (Filterbank.name, Psrfits.name) and not source.files[0].nfreq


def _masked_shares(excerpt: Excerpt, edges: Ints) -> Iterator[NDArray[np.float64]]:
    """For each interval, the share of each exported channel that is masked or missing."""
    beam = excerpt.beam
    nfreq = excerpt.axes.nfreq
    for start, stop in pairwise(edges.tolist()):
        kept = np.zeros(beam.axes.nfreq, np.int64)
        for piece in beam.mask_pieces(start, stop):
            kept += piece.cut(start, stop).kept_by_channel()
        yield 1 - kept.reshape(nfreq, -1).mean(axis=1) / (stop - start)


def _input_levels(excerpt: Excerpt, edges: Ints) -> tuple[Floats, Floats]:
    """The input's mean and rms by interval and channel. PRESTO fills what it zaps from these means."""
    run = excerpt.beam.run
    nfreq = excerpt.axes.nfreq
    known = {moved(fault.path, run.remap) for fault in run.faults}

    def on_fault(fault: Fault) -> None:
        if fault.path not in known:
            raise InputError(f"{fault}; this needs the run's input, so put it back, or give --remap OLD=NEW")

    reader = excerpt.beam.source.reader(on_fault)
    step = max(_VALUES_AT_ONCE // nfreq, 1)
    mean, rms = np.empty((2, len(edges) - 1, nfreq), np.float32)
    for index, (start, stop) in enumerate(pairwise(edges.tolist())):
        reads = (reader.read(first, min(first + step, stop)) for first in range(start, stop, step))
        blocks = (block.decoded() for read in reads for block in read)
        mean[index], rms[index] = channel_levels(nfreq, ((each.intensity, each.weights) for each in blocks))
    with warnings.catch_warnings(action="ignore"):  # a dead channel has no median, and gets 0
        for levels in (mean, rms):
            np.copyto(levels, np.nan_to_num(np.nanmedian(levels, axis=0)), where=np.isnan(levels))
    return mean, rms


def _write_stats(path: Path, mean: Floats, rms: Floats, points: int) -> None:
    """rfifind's highest Fourier powers come first. We measure none, so they are 0."""
    intervals, nfreq = mean.shape
    with whole_file(path) as file:
        file.write(struct.pack("=5i", nfreq, intervals, points, 0, 0))
        for plane in (np.broadcast_to(np.float32(0), mean.shape), mean, rms):
            for row in plane:
                file.write(row.tobytes())


def _write_mask(path: Path, excerpt: Excerpt, zapped: NDArray[np.bool_], points: int) -> None:
    axes = excerpt.axes
    (intervals, nfreq) = zapped.shape
    thresholds = 0.0, 0.0  # rfifind's own, in time and in frequency, which nothing reads back
    where = excerpt.keywords["tstart"], points * axes.dt_s, axes.centres_mhz()[-1], axes.channel_mhz
    with whole_file(path) as file:
        file.write(struct.pack("=6d3i", *thresholds, *where, nfreq, intervals, points))
        for always in (zapped.all(axis=0), zapped.all(axis=1)):
            file.write(np.int32(always.sum()).tobytes() + np.flatnonzero(always).astype(np.int32).tobytes())
        file.write(zapped.sum(axis=1, dtype=np.int32).tobytes())
        for row in zapped:
            if not row.all():  # the count alone says that it is all of them
                file.write(np.flatnonzero(row).astype(np.int32).tobytes())


def export_channel_list(
    beam: BeamLike,
    path: str | Path,
    *,
    style: str = "presto",
    start: Time | None = None,
    stop: Time | None = None,
    channels: int | None = None,
    masked_above: float = 0.5,
    overwrite: bool = False,
) -> int:
    """Write the numbers of the channels that the run masked for most of an interval.

    Either style reads back as a mask, through `--mask-file`.

    Args:
        beam: one of `run.beams`, or a run of one beam, or its folder.
        path: the file to write.
        style: "presto" writes `0:3,100:150` for `-ignorechan`, where channel 0 is the lowest frequency.
            "heimdall" writes `-zap_chans 0 3`, where channel 0 is the highest. Ranges include both ends.
        start: seconds from the beam's first sample (not samples), or a UTC time. By default, the start of
            what was replayed.
        stop: likewise, for the end.
        channels: number the channels of a filterbank that was averaged down to this many.
        masked_above: list a channel if more than this share of its samples was masked. Gaps do not count.
        overwrite: replace the file if it exists.

    Returns:
        The number of channels listed.

    Example:
        >>> rfireplay.export_channel_list(run.beams[72], "zap.txt", style="heimdall")
    """
    excerpt = choose_excerpt(beam, start, stop, channels)
    share = _as_share(masked_above)
    if (style := str(style).strip().lower()) not in STYLES:
        raise InputError(f"there is no style of channel list {style!r}; {suggest(style, STYLES)}")
    excerpt.require_finished("a part of its mask")
    beam = excerpt.beam
    nfreq = excerpt.axes.nfreq
    path = check_destination(beam, path, overwrite)
    masked = beam.masked_by_channel(excerpt.start, excerpt.stop).reshape(nfreq, -1).mean(axis=1)
    if np.isnan(masked).any():
        raise InputError(f"beam {beam.label}: that interval is all a gap; choose one that holds data")
    zapped = masked > share
    if style == "heimdall":
        text = " ".join(f"-zap_chans {first} {last}" for first, last in _ranges(zapped))
    else:
        text = f"# presto channels of {nfreq}: channel 0 is the lowest frequency\n"
        text += ",".join(f"{a}:{b}" if b > a else str(a) for a, b in _ranges(zapped[::-1]))
        if not zapped.any():
            log.warning(
                "%s: it lists no channel, and PRESTO refuses an empty list; leave out -ignorechan", path
            )
    write_bytes(path, f"{text.rstrip()}\n".encode())
    return int(zapped.sum())


def _ranges(chosen: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and the last of each row of neighbours."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]


def _as_share(masked_above: object) -> float:
    share = arguments.real("masked_above", masked_above)
    if not 0 <= share < 1:
        raise InputError(f"--masked-above {share:g}: give a share of 0 or more and below 1, as in 0.5")
    return share
