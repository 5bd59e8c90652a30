"""Cutouts for fitburst (CHIMEFRB/fitburst), which fits a burst, and FETCH (devanshkv/fetch), which grades it.

fitburst's file is what its `backend/generic.py` reads. FETCH's is what `your_candmaker.py` of
thepetabyteproject/your writes.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

from rfireplay import arguments
from rfireplay.chain import Chain, load_chain
from rfireplay.errors import InputError, suggest
from rfireplay.export.excerpt import PRESTO_K_DM, Excerpt, check_destination, choose_excerpt
from rfireplay.formats import Sink, remove_partials, whole_file
from rfireplay.phrases import counted
from rfireplay.products import Event, Run, as_run, choose_event
from rfireplay.progress import Progress
from rfireplay.samples import K_DM
from rfireplay.sky import LABELS
from rfireplay.studies import SparedBurst, lags_s, read_cutout
from rfireplay.sweeps import passing_s

SUFFIXES = {"fitburst": ".npz", "fetch": ".h5"}
FETCH_SIZE = 256
_MOST_BINS = 2**17  # that a sweep may last in FETCH's plane, which then takes 0.3 GB to make
_FIT_BINS = 512
_FIT_BINS_IN_WIDTH = 16  # such bins widen a pulse by 0.2%, and those of a picture by 3%
_LEAST_KEPT = 0.5  # of what the typical row keeps, in a row that fitburst is to use

log = logging.getLogger(__name__)


def export_cutouts(
    run: Run | str | Path,
    folder: str | Path,
    *,
    style: str = "fitburst",
    event: int | None = None,
    label: str | None = None,
    channels: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Path]:
    """Write the cutout of one event, or of all with a label, for fitburst or for FETCH.

    The input is cleaned again with the run's chain, from which the pulse is hidden. A file is named by its
    beam, time and DM, as in `beam0072_20210220T031506.300_dm250.0.npz`.

    Args:
        run: a run, or its folder. If the input has moved, open the run with `remap=`.
        folder: where to write. It is made if need be.
        style: `fitburst` or `fetch`.
        event: an `id` of events.csv.
        label: instead of `event`. Each group with this label gives one cutout, from its brightest beam.
        channels: for fitburst, add the band into this many rows. By default there are about 1024 at most.
        overwrite: write the files that exist again. Without it they are kept, with a warning.
        progress: show a progress bar.

    Returns:
        The paths of the cutouts.

    Example:
        >>> rfireplay.export_cutouts("storm-run", "cutouts", style="fetch", label="burst")
    """
    if style not in SUFFIXES:
        raise InputError(f"there is no style {style!r} of cutout; {suggest(style, SUFFIXES)}")
    if channels is not None and style == "fetch":
        raise InputError(f"FETCH always takes {FETCH_SIZE} channels; leave out channels")
    run = as_run(run)
    folder = arguments.path("folder", folder)
    events = {folder / f"{_name(each)}{SUFFIXES[style]}": each for each in _chosen(run, event, label)}
    excerpts = {each.beam: choose_excerpt(each.beam, None, None, channels) for each in events.values()}
    if not events:
        log.warning("%s: nothing is labelled %s, so there is no cutout to write", run.path, label)
        return []
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file; name a folder for the cutouts")
    chain = load_chain(run.chain)  # with the user's own transforms, if it has any
    folder.mkdir(parents=True, exist_ok=True)
    remove_partials(list(events))
    wanted = [path for path in events if overwrite or not path.exists()]
    if kept := len(events) - len(wanted):
        log.warning("%s: kept %s from before; --overwrite replaces such", folder, counted(kept, "cutout"))
    with Progress("exporting", "cutouts", show=progress, quiet_start=True) as bar:
        for done, path in enumerate(wanted, 1):
            each = events[path]
            if path.exists():
                check_destination(each.beam, path, overwrite)
            with whole_file(path) as sink:
                if style == "fetch":
                    _write_fetch(sink, each, excerpts[each.beam], chain)
                else:
                    _write_fitburst(sink, each, excerpts[each.beam], chain, channels)
            bar.update(done, len(wanted))
    return list(events)


def _chosen(run: Run, event: int | None, label: str | None) -> list[Event]:
    if (event is None) == (label is None):
        raise InputError("say which cutouts to write: give either --event ID or --label LABEL")
    if run.search is None:
        raise InputError(f"{run.path}: it was not searched, so has no events; replay it with a --search")
    if event is not None:
        return [choose_event(run, event)]
    if label not in LABELS:
        raise InputError(f"there is no label {label!r}; {suggest(str(label), LABELS)}")
    if (run.events["label"] == "").any():
        raise InputError(f"{run.path}: a release without labels made it; replay the data, or give --event ID")
    brightest = run.events["id"].isin(run.groups["event"][run.groups["label"] == label])
    return [Event.of(run, row) for row in run.events[brightest].to_dict("records")]


def _name(event: Event) -> str:
    """Not by its id, which changes when a run gains beams."""
    utc = event.beam.clock.utc(event.time_s)
    time = f"{utc:%Y%m%dT%H%M%S.%f}"[:-3] if utc else f"{event.time_s:.3f}s"
    return f"beam{event.beam.label}_{time}_dm{event.dm:.1f}"


def _write_fitburst(sink: Sink, event: Event, excerpt: Excerpt, chain: Chain, channels: int | None) -> None:
    axes = excerpt.axes
    time_s, dm = excerpt.physical(event.time_s, event.dm)
    sweep_s = passing_s(axes, time_s, dm, replace(axes, nfreq=event.beam.axes.nfreq).centres_mhz())
    burst = SparedBurst(event)
    step = max(1, round(burst.width_s / axes.dt_s / _FIT_BINS_IN_WIDTH))
    cut = read_cutout(burst, chain, rows=channels, step=step, bins=_FIT_BINS, passing_s=sweep_s)
    rows, bins = cut.sums.shape
    pulse = cut.peak.bins
    # fitburst knows no mask within a row, and would take the zeros there for quiet data.
    good = cut.counts[:, pulse].sum(axis=1) > 0
    if not good.any():
        raise InputError(
            f"{excerpt.beam.run.path}: all of event {event.id} is masked, so there is nothing to fit"
        )
    for kept in cut.counts.sum(axis=1), cut.counts[:, pulse].sum(axis=1):
        good &= kept >= _LEAST_KEPT * np.median(kept[good])
    data = cut.sums / np.maximum(cut.counts, 1) * good[:, None] * np.sqrt(cut.counts.max())
    height = max(data[good, pulse].mean(), 1e-3)
    metadata = {
        "num_freq": rows,
        "num_time": bins,
        "res_time": cut.bin_s,
        "times_bin0": event.beam.clock.mjd(float(time_s + cut.time_s[0])) or 0.0,
        "res_freq": (axes.freq_lo_mhz - axes.freq_hi_mhz) / rows,
        "freqs_bin0": axes.freq_hi_mhz,
        "bad_chans": np.flatnonzero(~good).tolist(),
        "is_dedispersed": True,
        "note": cut.note,
    }
    guesses = {
        "arrival_time": (pulse.start + pulse.stop - 1) / 2 * cut.bin_s,
        "ref_freq": axes.freq_lo_mhz,
        "burst_width": (pulse.stop - pulse.start)
        * cut.bin_s
        / 2.8,  # the Gaussian that this boxcar fits best
        "amplitude": math.log10(height),
        "dm": dm * K_DM / PRESTO_K_DM,  # fitburst has PRESTO's constant
        "dm_index": -2,
        "scattering_timescale": 0,
        "scattering_index": -4,
        "spectral_index": 0,
        "spectral_running": 0,
    }
    # The dicts are pickled, and so hold no NumPy values, which another release might not read.
    parameters = {name: [float(value)] for name, value in guesses.items()}
    dicts = {"metadata": np.array(metadata), "burst_parameters": np.array(parameters)}
    np.savez(sink, allow_pickle=True, data_full=data.astype(float), **dicts)


def _write_fetch(sink: Sink, event: Event, excerpt: Excerpt, chain: Chain) -> None:
    axes = event.beam.axes
    centres_mhz = axes.centres_mhz()
    dms = np.linspace(0, 2 * event.dm, FETCH_SIZE)
    # In samples: how far the sweeps of the first and the last trial lie from the event's, in each channel.
    lags = lags_s(event, dms[[0, -1]], centres_mhz[0], centres_mhz) / axes.dt_s
    burst = SparedBurst(event)
    width = max(1, round(burst.width_s / axes.dt_s))
    step = max(1, width // 2, math.ceil(2 * np.abs(lags).max() / _MOST_BINS))
    beside = math.ceil(np.abs(lags).max() / step)
    top_s = float(event.passing_s(centres_mhz[0]))
    sweeps = event.passing_s(centres_mhz) / axes.dt_s + lags
    span = int(sweeps.min()) - FETCH_SIZE * step // 2, int(sweeps.max()) + FETCH_SIZE * step // 2
    rows = min(axes.nfreq, FETCH_SIZE)
    cut = read_cutout(burst, chain, rows=rows, step=step, bins=FETCH_SIZE + 2 * beside, span=span)
    waterfall = np.nan_to_num(cut.binned(rows, bins=slice(beside, beside + FETCH_SIZE)).waterfall)
    images = {
        "data_freq_time": ndimage.zoom(waterfall, (FETCH_SIZE / rows, 1), order=1, mode="nearest").T,
        "data_dm_time": cut.swept(dms, centres_mhz[0], FETCH_SIZE)[0],
    }
    attributes = {
        "cand_id": _name(event),
        "tcand": top_s - excerpt.start * axes.dt_s,  # from `tstart`
        "dm": float(excerpt.physical(event.time_s, event.dm)[1]),
        "snr": event.snr,
        "width": width,
        "label": 0,  # is for FETCH's verdict
        "nchans": axes.nfreq,
        "tsamp": axes.dt_s,
        "bin_s": cut.bin_s,
        "note": cut.note,
    }
    with h5py.File(sink, "w") as file:
        file.attrs.update(excerpt.keywords | excerpt.position(event.time_s) | attributes)
        for (name, image), labels in zip(
            images.items(), [("time", "frequency"), ("dm", "time")], strict=True
        ):
            values = (image - np.median(image)) / (image.std() or 1)
            stored = file.create_dataset(name, data=values, dtype=np.float32, compression="gzip")
            for dimension, text in zip(stored.dims, labels, strict=True):
                dimension.label = text
