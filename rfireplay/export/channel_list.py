"""The channels that a run mostly masked, as a zap list for PRESTO or Heimdall."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rfireplay.errors import InputError, suggest
from rfireplay.export.destination import check_destination
from rfireplay.export.excerpt import BeamLike, as_share, choose_excerpt
from rfireplay.products import write_bytes
from rfireplay.times import Time

STYLES = ("presto", "heimdall")

log = logging.getLogger(__name__)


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
    excerpt, share = choose_excerpt(beam, start, stop, channels), as_share("masked_above", masked_above)
    if (style := str(style).strip().lower()) not in STYLES:
        raise InputError(f"there is no style of channel list {style!r}; {suggest(style, STYLES)}")
    excerpt.require_finished("a part of its mask")
    beam, nfreq = excerpt.beam, excerpt.axes.nfreq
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
