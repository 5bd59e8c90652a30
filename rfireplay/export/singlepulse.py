"""A run's events as PRESTO's `.singlepulse`."""

from pathlib import Path

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.export.excerpt import BeamLike, Excerpt, check_destination, choose_excerpt, write_inf
from rfireplay.products import write_bytes
from rfireplay.sweeps import passing_s
from rfireplay.times import Time

_HEADER = "# DM      Sigma      Time (s)     Sample    Downfact\n"


def export_singlepulse(
    beam: BeamLike,
    path: str | Path,
    *,
    start: Time | None = None,
    stop: Time | None = None,
    channels: int | None = None,
    overwrite: bool = False,
) -> int:
    """Write the events whose sweep touches an interval as PRESTO's `.singlepulse`, with its `.inf`.

    As in PRESTO, times are at the centre of the highest channel. They count from `start`, so that they
    fit the filterbank of the same `start` and `channels`.

    Args:
        beam: one of `run.beams`, or a run of one beam, or its folder.
        path: the file to write. The `.inf` takes its name, without `.singlepulse`.
        start: seconds from the beam's first sample (not samples), or a UTC time. By default, the start of
            what was replayed.
        stop: likewise, for the end.
        channels: the number of channels in the filterbank that the times should fit.
        overwrite: replace the files if they exist.

    Returns:
        The number of events written.

    Example:
        >>> rfireplay.export_singlepulse(run.beams[72], "beam72.singlepulse")
    """
    excerpt = choose_excerpt(beam, start, stop, channels)
    beam = excerpt.beam
    dt_s = excerpt.axes.dt_s
    check_events(excerpt)
    path, inf = (check_destination(beam, each, overwrite) for each in singlepulse_files(path))
    events = beam.events
    bottom_s, dms = excerpt.physical(events["time_s"] - excerpt.start * dt_s, events["dm"])
    top_s = passing_s(excerpt.axes, bottom_s, dms, excerpt.axes.centres_mhz()[0])
    events = events.assign(dm=dms, top_s=top_s, bottom_s=bottom_s)
    ends = events[["top_s", "bottom_s"]]
    events = events[(ends.max(axis=1) >= 0) & (ends.min(axis=1) < excerpt.nt * dt_s)]
    rows = events.sort_values("top_s")[["dm", "snr", "top_s", "width_s"]].to_numpy().tolist()
    lines = [_HEADER]
    for dm, snr, time_s, width_s in rows:
        sample = round(time_s / dt_s)
        downfact = max(round(width_s / dt_s), 1)
        lines.append(f"{dm:7.2f} {snr:7.2f} {time_s:13.6f} {sample:10d}     {downfact:3d}\n")
    # PRESTO expects one DM to a file, and its plot shows only DMs near that of the .inf.
    write_inf(inf, excerpt, max(rows, key=lambda row: row[1])[0] if rows else 0.0)
    write_bytes(path, "".join(lines).encode())
    return len(rows)


def check_events(excerpt: Excerpt) -> None:
    run = excerpt.beam.run
    if run.search is None:
        raise InputError(f"{run.path}: it was not searched, so has no events; replay it with a --search")
    excerpt.require_finished("events")


def singlepulse_files(given: str | Path) -> tuple[Path, Path]:
    """The file, and the `.inf` that PRESTO looks for."""
    path = arguments.path("path", given)
    return path, Path(f"{str(path).removesuffix('.singlepulse')}.inf")
