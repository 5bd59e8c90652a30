"""`rfireplay explain`: finds the burst that a user names, and follows it through each beam."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rfireplay import arguments
from rfireplay.bursts import LIMITS, Burst, associate, burst_table, bursts_of
from rfireplay.chain import load_chain
from rfireplay.errors import InputError
from rfireplay.products import BeamKey, BeamRun, Run, as_band, as_run, choose_beams, choose_event, choose_time
from rfireplay.progress import Progress
from rfireplay.remap import RemapLike
from rfireplay.studies.explanation.fit import fit_in_input
from rfireplay.studies.explanation.result import CATALOG, CHAIN, RAW, WEIGHTED, BeamAccount, Explanation
from rfireplay.studies.explanation.stages import PulseFilter, StepSums, filter_for, follow, searched_snr
from rfireplay.sweeps import extent_s, passing_s
from rfireplay.times import Time, common_origins_s

log = logging.getLogger(__name__)
MOST_BEAMS = 8  # that fit side by side
_FIRST_WIDTH_S = 0.004  # from which the width of a burst is fitted, if nothing gives one


def explain(
    run: Run | str | Path,
    *,
    beam: BeamKey | str | Sequence[BeamKey | str] | None = None,
    time: Time | None = None,
    dm: float | None = None,
    event: int | None = None,
    injection: int | None = None,
    width_ms: float | None = None,
    band: tuple[float, float] | str | None = None,
    remap: RemapLike = (),
    progress: bool = False,
) -> Explanation:
    """Measure a burst's S/N in the raw data, after each step of the chain, and in the search.

    Name the burst by `time` and `dm`, by `event` or by `injection`. The run's input is read again.

    Args:
        run: a run, or its folder.
        beam: a beam, several (as a list, or as in `"72,1072"`), or `"all"`. They are shown side by side,
            after the beam of an event or injection. A run of up to eight beams has them all by default.
        time: its arrival at the lower band edge, in seconds from the first beam's first sample, or UTC.
        dm: its dispersion measure, in pc cm^-3.
        event: an `id` of events.csv.
        injection: an `id` of injections.csv.
        width_ms: its width. By default that of the injection, or else the best fit to the raw data.
        band: its lowest and highest frequency in MHz. By default it is chosen like the width.
        remap: where the input is now, if it has moved: `"OLD=NEW"` or `{old: new}`.
        progress: show a progress bar.

    Returns:
        An `Explanation`, with a `table` of S/N by beam and stage, and `sentences` that name the step that
        cost most in each beam. `plot_explanation` draws it.

    Example:
        >>> print(rfireplay.explain("storm-run", beam=[72, 1072], time=12.5, dm=300))
    """
    run = as_run(run, remap=remap)
    beams, burst = _choose(run, beam, time, dm, event, injection)
    if (chosen_band := as_band(band)) is not None:
        burst = replace(burst, freq_lo_mhz=chosen_band[0], freq_hi_mhz=chosen_band[1])
    if width_ms is not None:
        burst = replace(burst, width_s=arguments.real("width_ms", width_ms, above=0) / 1e3)
    origins_s = common_origins_s([each.clock for each in beams])
    late_s = {each: origin_s - origins_s[0] for each, origin_s in zip(beams, origins_s, strict=True)}
    beams = _with_data(beams, burst, late_s, named=beam is not None)

    def in_beam(burst: Burst, beam: BeamRun, sign: int = -1) -> Burst:
        return replace(burst, time_s=max(burst.time_s + sign * late_s[beam], 0))

    chain = load_chain(run.chain)
    accounts = []
    with Progress("explaining", "s of data", show=progress, quiet_start=True) as bar:
        if width_ms is None and injection is None:
            # One fit for all beams, from the one that saw it best: a faint beam would fit its noise.
            fits = {each: fit_in_input(each, in_beam(burst, each)) for each in beams}
            best = max(beams, key=lambda each: fits[each][1])
            burst = in_beam(fits[best][0], best, +1)
        span_s = np.ptp(PulseFilter(burst, beams[0].axes).span) * beams[0].axes.dt_s
        for done, each in enumerate(beams):

            def tick(share: float, done: int = done) -> None:
                bar.update((done + share) * span_s, len(beams) * span_s)

            own = in_beam(burst, each)
            pulse = filter_for(each, own) if injection is None else PulseFilter(own, each.axes)
            accounts.append(_account(each, own, follow(each, chain, pulse, tick)))
    return Explanation(burst, accounts)


def _choose(
    run: Run, beam: Any, time: Time | None, dm: float | None, event: int | None, injection: int | None
) -> tuple[list[BeamRun], Burst]:
    """The beams, and the burst on the clock of the first."""
    if (time is None) != (dm is None) or sum(each is not None for each in (time, event, injection)) != 1:
        raise InputError("name one burst: give --time and --dm, or --event, or --injection")
    if time is not None:
        beams = choose_beams(run, "all" if beam is None else beam)
        time_s = choose_time(beams[0], "time", time)
        dm = arguments.real("dm", dm)
        if time_s < 0:
            raise InputError(
                f"--time {time}: is before the first sample of beam {beams[0].label}; give a later one"
            )
        return beams, Burst(time_s, dm, max(_FIRST_WIDTH_S, beams[0].axes.dt_s))
    if event is not None:
        chosen = choose_event(run, event)
        width_s = min(chosen.width_s, LIMITS["width_s"][1])
        own = chosen.beam
        burst = Burst(chosen.time_s, max(chosen.dm, 0), width_s)
    else:
        if run.injections is None:
            raise InputError(f"{run.path}: no bursts were injected; replay it with --inject, or give --event")
        rows = run.injections[run.injections["id"] == arguments.whole("injection", injection)]
        if rows.empty:
            raise InputError(
                f"{run.path}: it has no injection {injection}; see the column id of injections.csv"
            )
        own = run.beams[int(rows["beam"].iloc[0]), int(rows["acquisition"].iloc[0])]
        burst = bursts_of(rows)[0]
    return list(dict.fromkeys([own, *(() if beam is None else choose_beams(run, beam))])), burst


def _summed_band(event: dict[str, Any] | None, burst: Burst, beam: BeamRun) -> tuple[float, float]:
    """The frequencies that the search adds up: all, unless it has trials for parts of the band."""
    assert beam.run.search is not None
    low = event["freq_lo_mhz"] if event else burst.freq_lo_mhz
    high = event["freq_hi_mhz"] if event else burst.freq_hi_mhz
    if low and high and low < high and beam.run.search.plan(beam.axes).subband_trials:
        return low, high
    return 0, np.inf


def _with_data(
    beams: list[BeamRun], burst: Burst, late_s: dict[BeamRun, float], *, named: bool
) -> list[BeamRun]:
    """The beams that were replayed during some of the sweep. Another acquisition of a beam seldom was."""
    found = []
    for beam in beams:
        axes = beam.axes
        if not burst.spectrum(axes.centres_mhz()).any():
            whole = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
            raise InputError(f"--band: holds no channel of beam {beam.label}; keep within {whole}")
        first_s, last_s = extent_s(axes, burst.time_s - late_s[beam], burst.dm)
        if last_s >= beam.start * axes.dt_s and first_s < beam.stop * axes.dt_s:
            found.append(beam)
        elif named and len(beams) > 1:
            log.warning("beam %s was not replayed at that time, and is left out", beam.label)
    if not found:
        first, last = (sample * beams[0].axes.dt_s for sample in (beams[0].start, beams[0].stop))
        raise InputError(
            f"beam {beams[0].label}: {burst.time_s:g} s was not replayed; "
            f"give a time from {first:.3f} to {last:.3f} s"
        )
    if len(found) > MOST_BEAMS:
        raise InputError(f"{len(found)} beams do not fit side by side; choose up to {MOST_BEAMS} with --beam")
    return found


def _account(beam: BeamRun, burst: Burst, measured: StepSums) -> BeamAccount:
    steps = [
        (".".join(map(str, path)), name, sums.best_snr(), sums.kept)
        for (path, name), sums in measured.steps.items()
    ]
    steps = steps or [("", "", 0.0, 0.0)]  # the sweep lies in a gap
    rows = [("", RAW, *steps[0][2:]), *steps[1:], ("", CHAIN, *steps[-1][2:])]
    event = None
    unlisted = "the run was not searched"
    if beam.run.search:
        events = beam.events
        found = events[associate(events, burst_table([burst]), beam.axes)[1]].to_dict("records")
        event = {str(key): value for key, value in found[0].items()} if found else None
        band = _summed_band(event, burst, beam)
        snr = searched_snr(beam, list(measured.steps.values())[-1], band) if measured.steps else 0.0
        rows += [("", WEIGHTED, snr, rows[-1][3]), ("", CATALOG, event["snr"] if event else np.nan, np.nan)]
        unlisted = "" if event else _why_unlisted(beam, burst, snr)
    stages = pd.DataFrame(rows, columns=["step", "stage", "snr", "kept"])
    stages.insert(3, "change", stages["snr"].diff().mask(stages["stage"] == CHAIN))
    if beam.run.search and not event and (snr := stages["snr"].iloc[-2]) >= _reliable_snr(beam):
        stages.loc[len(stages) - 1, "change"] = -snr
    return BeamAccount(beam.label, stages, event, unlisted, measured.raw, measured.clean)


def _reliable_snr(beam: BeamRun) -> float:
    """A search loses up to a fifth between its trials, so a fainter burst may just miss its threshold."""
    assert beam.run.search is not None
    return beam.run.search.threshold / 0.8


def _why_unlisted(beam: BeamRun, burst: Burst, snr: float) -> str:
    assert beam.run.search is not None
    threshold = beam.run.search.threshold
    plan = beam.run.search.plan(beam.axes)
    if snr < _reliable_snr(beam):
        where = "under" if snr < threshold else "too near"
        return f"S/N {snr:.1f} is left, {where} the threshold of {threshold:g}"
    if burst.dm > plan.dm_max:
        return f"the search stops at DM {plan.dm_max:.0f}"
    if burst.dm < plan.dm_min:
        return f"the search starts at DM {plan.dm_min:g}"
    if 1e3 * burst.width_s > 2 * plan.max_width_ms and not plan.search.trees:
        return f"the search stops at a width of {plan.max_width_ms:g} ms"
    if not any(part.start <= burst.time_s / beam.axes.dt_s < part.stop for part in beam.segments):
        return "it arrives outside the time that was searched"
    events = beam.events
    ends_mhz = np.array([[beam.axes.freq_lo_mhz], [beam.axes.freq_hi_mhz]])
    apart_s = passing_s(beam.axes, events["time_s"], events["dm"], ends_mhz)
    apart_s -= passing_s(beam.axes, burst.time_s, burst.dm, ends_mhz)
    # Sweeps that cross, or pass within a detrender's window, can be grouped as one event.
    near = (apart_s.prod(axis=0) < 0) | (np.abs(apart_s).min(axis=0) < 1)
    brighter = events[near & (events["snr"] > snr)]
    if len(brighter):
        return f"it was probably grouped with the brighter event {brighter.nlargest(1, 'snr')['id'].item()}"
    return "none of the search's trials fits its width and DM well enough"
