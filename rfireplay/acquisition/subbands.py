"""Joins files that hold different subbands of the same time into one band."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from rfireplay.acquisition.grouping import DataFile, FileSeries, grouped, same_band, same_sample_time
from rfireplay.formats import MAX_CHANNELS, ON_GRID, channel_grid
from rfireplay.samples import Axes

# The MWA's scattered subbands fill a fifth of their band. Sparser ones come from different receivers.
_LEAST_FILLED = 1 / 8
# Breakthrough Listen records up to a fifth of its subbands twice. More repeats than this are other beams.
_MOST_REPEATED = 1 / 4
_APART = "{}: other bands of the same time are searched apart from it, since {}"


@dataclass(frozen=True)
class Acquisition:
    """What becomes one beam: one series of files, or one for each subband."""

    series: tuple[FileSeries, ...]
    channels: tuple[int, ...] = (0,)  # the row at which each series begins
    band: Axes | None = None  # of all subbands together

    @property
    def first(self) -> DataFile:
        return min(self.series, key=lambda series: series.start_s).first

    def files(self) -> Iterator[DataFile]:
        return (file for series in self.series for file in series.files.values())


def join_subbands(found: Iterable[FileSeries], notes: list[str]) -> list[Acquisition]:
    """What the user should hear is added to `notes`."""
    acquisitions = []
    for related in grouped(found, _kinship):
        for simultaneous in _overlapping(related):
            if all(same_band(simultaneous[0].first.header, each.first.header) for each in simultaneous):
                acquisitions += [Acquisition((series,)) for series in simultaneous]
            elif _why_apart(simultaneous):
                for neighbours in grouped(simultaneous, lambda series: series.first.origin):
                    acquisitions += _joined(neighbours, simultaneous, notes)
            else:
                acquisitions += _joined(simultaneous, simultaneous, notes)
    notes += _strangers(acquisitions)
    return acquisitions


def _strangers(acquisitions: Sequence[Acquisition]) -> Iterator[str]:
    """Other bands of one beam and time may be subbands, although their headers keep them apart."""
    timed = [each.series[0] for each in acquisitions if each.first.header.clock.unix_ns is not None]
    for related in grouped(timed, lambda series: (series.first.stream, series.first.header.beam)):
        for one, *others in _overlapping(related):
            for other in others:
                if _kinship(one) != _kinship(other) and not same_band(one.first.header, other.first.header):
                    yield _APART.format(one.first.path, "their formats or source names differ")
                    break


def _kinship(series: FileSeries) -> Hashable:
    file = series.first
    # Without UTC, equal times in different folders mean nothing.
    folder = file.origin if file.header.clock.unix_ns is None else None
    return file.stream, file.format, file.header.beam, series.observation, folder


def _overlapping(related: Sequence[FileSeries]) -> Iterator[list[FileSeries]]:
    group: list[FileSeries] = []
    for series in sorted(related, key=lambda series: series.start_s):
        if group and not any(_simultaneous(each, series) for each in group):
            yield group
            group = []
        group.append(series)
    yield group


def _simultaneous(one: FileSeries, other: FileSeries) -> bool:
    shared_s = min(one.stop_s, other.stop_s) - max(one.start_s, other.start_s)
    return shared_s > one.first.header.axes.dt_s / 2


def _repeats(group: Sequence[FileSeries]) -> list[FileSeries]:
    """Those that mostly cover the band and time of an earlier one."""

    def covers(one: Axes, other: Axes) -> bool:
        shared = min(one.freq_hi_mhz, other.freq_hi_mhz) - max(one.freq_lo_mhz, other.freq_lo_mhz)
        return shared > 0.75 * min(each.freq_hi_mhz - each.freq_lo_mhz for each in (one, other))

    repeats = {
        id(later): later
        for earlier, later in combinations(group, 2)
        if _simultaneous(earlier, later) and covers(earlier.first.header.axes, later.first.header.axes)
    }
    return list(repeats.values())


def _why_apart(group: Sequence[FileSeries]) -> str:
    headers = [series.first.header for series in group]
    width = headers[0].axes.channel_mhz
    for header in headers:
        same_width = math.isclose(header.axes.channel_mhz, width, rel_tol=ON_GRID / header.axes.nfreq)
        if not (same_width and same_sample_time(header, headers[0])):
            return "their channel widths or sample times differ"
        if header.axes.ref_dm:
            return "each was dedispersed by itself"
    if len(_repeats(group)) > _MOST_REPEATED * len(group):
        return "several of them hold the same subband; give each set a folder of its own"
    rows = (max(h.axes.freq_hi_mhz for h in headers) - min(h.axes.freq_lo_mhz for h in headers)) / width
    if round(rows) + 1 > MAX_CHANNELS:
        return f"together they would have more than {MAX_CHANNELS} channels"
    return "they lie too far apart" if sum(h.axes.nfreq for h in headers) < _LEAST_FILLED * rows else ""


def _joined(
    group: Sequence[FileSeries], simultaneous: Sequence[FileSeries], notes: list[str]
) -> list[Acquisition]:
    """One acquisition, apart from repeated subbands. If that cannot be, each series alone, with a warning."""
    path = group[0].first.path
    if reason := _why_apart(group if len(group) > 1 else simultaneous):
        if len(group) > 1 or group[0] is simultaneous[0]:
            notes.append(_APART.format(path, reason))
        return [Acquisition((series,)) for series in group]
    repeats = _repeats(group)
    notes += [
        f"{each.first.path}: another file holds its subband too, so it is searched alone" for each in repeats
    ]
    parts = [series for series in group if series not in repeats]
    parts.sort(key=lambda series: -series.first.header.axes.freq_hi_mhz)
    axes = [series.first.header.axes for series in parts]
    width = float(np.mean([each.channel_mhz for each in axes]))
    grid = channel_grid(np.concatenate([each.centres_mhz() for each in axes]), axes[0].dt_s, width)
    notes += [f"{path}: {note}" for note in grid.moves]
    sizes = np.array([each.nfreq for each in axes])
    rows = np.minimum(grid.rows[sizes.cumsum() - sizes], grid.axes.nfreq - sizes)  # whatever the rounding
    band = replace(grid.axes, coherent_dm=axes[0].coherent_dm)
    return [
        Acquisition(tuple(parts), tuple(rows.tolist()), band),
        *(Acquisition((each,)) for each in repeats),
    ]
