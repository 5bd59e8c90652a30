"""The time, memory and page size of `rfireplay report` for a long campaign.

Replaying tens of beam-hours would take hours, so half a minute of one beam is replayed, and its products
are repeated. All beams share those files, and the catalog is drawn at random, with three storms.
"""

import resource
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import click
import h5py
import numpy as np
import pandas as pd

import rfireplay
from rfireplay.formats import chime_axes
from rfireplay.products import BeamSource, Run, Segment, write_source

SAMPLES = 2**15


def lengthen(run: Run, copies: int, beams: int) -> None:
    """Turn a run of one segment of one beam into one of many."""
    directory, (beam,) = run.directory, run.beams.values()
    shifts = range(0, copies * beam.nt, beam.nt)
    segments = [Segment(shift, shift + beam.nt, 1) for shift in shifts]
    for segment in segments[1:]:
        path = shutil.copy(beam.segments[0].path, directory.segment(beam.label, segment))
        with h5py.File(path, "r+") as file:
            file.attrs.update(start=segment.start, stop=segment.stop)
            for name in "spans", "mask/start", "steps/start", "steps/stop":
                file[name][...] += segment.start
            for name in "raw", "waterfall", "dm_time":
                file[name].attrs["first_column"] += segment.start // file[name].attrs["dt"]
    files = tuple(
        piece._replace(start=piece.start + shift) for shift in shifts for piece in beam.source.files
    )
    nt = segments[-1].stop
    write_source(directory, BeamSource(replace(beam.source, nt=nt, files=files), []))
    entry = replace(beam.entry, nt=nt, stop=nt, segments=segments)
    entries = [replace(entry, number=beam.number + i, label=f"{beam.number + i:04d}") for i in range(beams)]
    for other in entries[1:]:
        directory.folder(other.label).symlink_to(beam.label)
    directory.write_manifest(replace(run.record, beams=entries))


def invent_events(run: Run, count: int) -> None:
    """Nine in ten are in storms, at high DM and in one part of the band."""
    rng, beam = np.random.default_rng(0), next(iter(run.beams.values()))
    stormy = rng.random(count) < 0.9
    share = np.where(
        stormy, rng.choice([0.15, 0.5, 0.8], count) + rng.triangular(-0.06, 0, 0.06, count), rng.random(count)
    )
    constant = dict.fromkeys(["acquisition", "spectral_index", "scattering_ms", "tree"], 0) | {"n_beams": 1}
    events = pd.DataFrame(
        {
            "id": np.arange(1, count + 1),
            "beam": rng.choice(list(run.beams), count),
            "time_s": share * beam.seconds,
            "utc": beam.clock.iso(0),
            "dm": np.where(stormy, rng.uniform(2000, 13000, count), 13000 * rng.random(count) ** 3),
            "snr": 7 + rng.exponential(np.where(stormy, 2.5, 0.2)),
            "width_s": rng.choice([0.002, 0.016, 0.064], count),
            "masked_fraction": 0.2,
            "concentration": np.where(stormy, 0.9, 0.15),
            "peak_freq_mhz": 425.0,
            "label": np.where(stormy, "rfi", "unsure"),
            "reason": "drawn at random",
            **constant,
        }
    )
    events.to_csv(run.directory.events, index=False, float_format="%.6f")


def make_campaign(folder: Path, hours: float, beams: int, events: int, channels: int) -> None:
    data, out, dt_s = folder / "data", folder / "run", chime_axes(1).dt_s
    rfireplay.simulate_acquisition(data, "day", seconds=(SAMPLES - 1) * dt_s, channels=channels, bursts=None)
    lengthen(rfireplay.run(data, out, workers=1), max(1, round(hours * 3600 / (SAMPLES * dt_s))), beams)
    invent_events(rfireplay.open_run(out), events)


@click.command(help=__doc__)
@click.option("--hours", default=3.0, show_default=True, help="Of each beam. An hour takes 1.1 GB of disk.")
@click.option("--beams", default=13, show_default=True)
@click.option("--events", default=1_000_000, show_default=True)
@click.option("--channels", default=16384, show_default=True)
@click.option("--keep", type=Path, help="Leave the campaign in this folder, or use the one that is there.")
def main(hours: float, beams: int, events: int, channels: int, keep: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        if not (folder / "run").exists():
            with ProcessPoolExecutor(1) as other:  # so that its memory is not counted
                other.submit(make_campaign, folder, hours, beams, events, channels).result()
        run = rfireplay.open_run(folder / "run")
        size = rfireplay.write_report(run).stat().st_size
        seconds, usage = (
            sum(beam.seconds for beam in run.beams.values()),
            resource.getrusage(resource.RUSAGE_SELF),
        )
    click.echo(f"{seconds / 3600:.1f} hours in {len(run.beams)} beams, with {len(run.events)} events")
    cpu_s, peak_gib = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
    click.echo(f"{cpu_s:.0f} s of CPU, {peak_gib:.2f} GiB at most, and a page of {size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
