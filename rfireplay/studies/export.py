"""A run's cleaned data and events, in the formats of PRESTO and Heimdall."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rfireplay.errors import InputError
from rfireplay.formats.filterbank import write_filterbank
from rfireplay.products.beam import BeamRun
from rfireplay.products.files import write_bytes
from rfireplay.replay.interval import stream_interval
from rfireplay.samples import Axes, Floats
from rfireplay.studies.selection import choose_interval
from rfireplay.times import Time

BYTE_MEAN, BYTE_SIGMA = 128, 16
_GAP_STEP = 1024
_SINGLEPULSE_HEADER = "# DM      Sigma      Time (s)     Sample    Downfact\n"


def export_filterbank(
    beam: BeamRun,
    path: str | Path,
    *,
    start: Time | None = None,
    stop: Time | None = None,
    channels: int | None = None,
    bits: int = 8,
    overwrite: bool = False,
) -> int:
    """Write the cleaned samples from `start` to `stop` (seconds or UTC), and return how many there are.

    At 8 bits each channel has mean 128 and rms 16. At 32 it has mean 0, in the input's units. Masked
    samples and gaps hold the mean. `channels` averages the band down to that many.
    """
    axes = _averaged(beam.axes, channels)
    if bits not in (8, 32):
        raise InputError(f"a filterbank of {bits} bits cannot be written; choose 8 or 32")
    first, last = choose_interval(beam, start, stop)
    check_destination(beam, path, overwrite)
    size = (last - first) * axes.nfreq * bits // 8
    if size > shutil.disk_usage(Path(path).parent).free:
        raise InputError(f"{path}: {size / 1e9:.1f} GB will not fit on its disk; export a shorter interval")
    write_filterbank(
        path,
        _spectra(beam, first, last, axes.nfreq, bits),
        axes,
        {"tstart": beam.clock.mjd(first * axes.dt_s) or 0.0, "ibeam": beam.number},
    )
    return last - first


def export_singlepulse(
    beam: BeamRun,
    path: str | Path,
    *,
    start: Time | None = None,
    stop: Time | None = None,
    channels: int | None = None,
    overwrite: bool = False,
) -> int:
    """Write the events whose sweep touches the interval, and return how many there are.

    As in PRESTO, times are at the centre of the highest channel. They count from `start`, so that they
    fit the filterbank of the same `start` and `channels`.
    """
    if beam.run.search is None:
        raise InputError(f"{beam.run.path}: it was not searched, so has no events; replay it with a --search")
    first, last = choose_interval(beam, start, stop)
    if len(beam.segments) < len(beam.entry.segments):
        raise InputError(f"{beam.run.path}: beam {beam.label} is unfinished, so lacks events; finish the run")
    check_destination(beam, path, overwrite)
    axes, events = _averaged(beam.axes, channels), beam.events
    bottom_s = events["time_s"] - first * axes.dt_s
    top_s = bottom_s - events["dm"] * float(axes.time_to_edge_s(1.0, axes.centres_mhz()[0]))
    events = events.assign(top_s=top_s)[(bottom_s >= 0) & (top_s < (last - first) * axes.dt_s)]
    rows = events.sort_values("top_s")[["dm", "snr", "top_s", "width_s"]].to_numpy().tolist()
    lines = [_SINGLEPULSE_HEADER]
    for dm, snr, time_s, width_s in rows:
        sample, downfact = round(time_s / axes.dt_s), max(round(width_s / axes.dt_s), 1)
        lines.append(f"{dm:7.2f} {snr:7.2f} {time_s:13.6f} {sample:10d}     {downfact:3d}\n")
    write_bytes(Path(path), "".join(lines).encode())
    return len(rows)


def check_destination(beam: BeamRun, path: str | Path, overwrite: bool) -> None:
    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist; make it first")
    if not path.exists():
        return
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name a file")
    sources = [
        *beam.run.record.inputs,
        *(name for each in beam.run.beams.values() for name in each.source.sizes),
    ]
    if any(Path(source).exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path}: it is an input of the run; choose another name")
    if not overwrite:
        raise InputError(f"{path}: it exists; choose another name, or replace it with --overwrite")


def _averaged(axes: Axes, channels: int | None) -> Axes:
    if channels is not None and (channels < 1 or axes.nfreq % channels):
        raise InputError(f"{axes.nfreq} channels cannot be averaged to {channels}; choose a divisor")
    return replace(axes, nfreq=channels or axes.nfreq)


def _cleaned(beam: BeamRun, start: int, stop: int) -> Iterator[tuple[int, Floats, NDArray[np.bool_]]]:
    """The position, intensity and mask of each stretch that has data."""
    for piece in stream_interval(beam, start, stop):
        block = piece.clean
        assert block.intensity is not None
        inside = np.s_[:, max(start - block.start, 0) : stop - block.start]
        yield max(start, block.start), block.intensity[inside], block.kept()[inside]


def _levels(beam: BeamRun, start: int, stop: int) -> tuple[Floats, Floats]:
    """The mean and rms of each channel's kept samples, as columns."""
    count, total, squares = np.zeros((3, beam.axes.nfreq))
    for _, intensity, kept in _cleaned(beam, start, stop):
        count += kept.sum(axis=1)
        total += intensity.sum(axis=1, dtype=np.float64)
        squares += np.einsum("ft,ft->f", intensity, intensity, dtype=np.float64)
    mean = total / np.maximum(count, 1)
    rms = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, 0))
    return mean.astype(np.float32)[:, None], rms.astype(np.float32)[:, None]


def _spectra(
    beam: BeamRun, start: int, stop: int, channels: int, bits: int
) -> Iterator[NDArray[np.uint8] | Floats]:
    """The chain runs twice, because one scale must hold for the whole file."""
    mean, rms = _levels(beam, start, stop)
    factor = beam.axes.nfreq // channels
    gain = np.full_like(rms, 1 / factor)
    if bits == 8:
        gain = np.divide(BYTE_SIGMA / math.sqrt(factor), rms, out=np.zeros_like(rms), where=rms > 0)

    def stored(values: Floats) -> NDArray[np.uint8] | Floats:
        return np.rint(values + BYTE_MEAN).clip(0, 255).astype(np.uint8) if bits == 8 else values

    def gap(first: int, last: int) -> Iterator[NDArray[np.uint8] | Floats]:
        for edge in range(first, last, _GAP_STEP):
            yield stored(np.zeros((channels, min(_GAP_STEP, last - edge)), np.float32))

    written = start
    for position, intensity, kept in _cleaned(beam, start, stop):
        yield from gap(written, position)
        yield stored(((intensity - mean) * gain * kept).reshape(channels, factor, -1).sum(axis=1))
        written = position + intensity.shape[1]
    yield from gap(written, stop)
