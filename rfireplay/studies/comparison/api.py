"""Variants of a chain on the same data, side by side."""

import logging
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rfireplay import arguments
from rfireplay.bursts import match_events
from rfireplay.chain import ChainLike
from rfireplay.errors import InputError
from rfireplay.options import InjectChoice, Inputs, Options, SearchChoice, options_among
from rfireplay.phrases import printable
from rfireplay.products import BeamRun, Run, as_min_snr, as_run
from rfireplay.remap import RemapLike
from rfireplay.replay import replay, search_of
from rfireplay.sky import is_false_positive, is_sky
from rfireplay.spans import Span, within
from rfireplay.studies.comparison import differences
from rfireplay.studies.comparison.differences import MaskDifference, SharedBeam
from rfireplay.studies.comparison.result import Comparison
from rfireplay.studies.comparison.variants import distinct, make_variants, variant_chains
from rfireplay.studies.injections import THRESHOLD, completeness, recovery

log = logging.getLogger(__name__)
STATUSES = "kept", "gone", "new"


def compare(
    inputs: Inputs,
    out: str | Path,
    *,
    chains: ChainLike = (),
    settings: str | Sequence[str] | Mapping[str, Any] = (),
    vary: str | Sequence[str] | Mapping[str, Any] = (),
    mask: str | Sequence[Any] = (),
    mask_file: str | Path | None = None,
    min_snr: float = THRESHOLD,
    search: SearchChoice = "default",
    threshold: float | None = None,
    dm_min: float | None = None,
    dm_max: float | None = None,
    max_width_ms: float | None = None,
    waterfall: str | Sequence[int] | None = "16x16",
    triggers: bool = False,
    inject: InjectChoice = None,
    phase: int | str = 0,
    beams: int | str | Sequence[int] | None = (),
    start: float | str | datetime | None = None,
    stop: float | str | datetime | None = None,
    remap: RemapLike = (),
    ifs: str = "auto",
    strict: bool = False,
    segment_s: float | None = None,
    workers: int | None = None,
    scheduler: str | Path | None = None,
    cluster: str | Path | None = None,
    shard: str | Sequence[int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Comparison:
    """Replay several variants of a chain on the same data, as `rfireplay compare` does.

    Each variant is an ordinary run in `out/runs`, and one that is already there is not replayed again.
    The tables are written to `out` as CSV. `write_comparison_page` draws them.

    Args:
        inputs: a file, a folder, a glob, a stream file or a run-list, or a list of them.
        out: the folder for the runs and the tables.
        chains: presets, files or loaded chains. The first is the baseline. The default is `chime-2021-03`.
        settings: changes to every chain, as `--set` takes them. A single chain is compared with and
            without them.
        vary: values to try in every combination: `"rounds=4,6,8"`, a list of such, or `{"rounds": [4, 6]}`.
        mask: more ranges to mask, in MHz. They are applied like `settings`.
        mask_file: a file of ranges that replaces the static mask of every chain.
        min_snr: the S/N from which events count.
        start, stop: the part of the data to replay, in seconds (not samples) from each beam's first sample,
            or in UTC.
        search, threshold, dm_min, dm_max, max_width_ms, waterfall, triggers, inject, phase, beams, remap,
            ifs, strict, segment_s, workers, scheduler, cluster, shard, overwrite, progress: as for
            `rfireplay.run`.

    Returns:
        The comparison. Its `table` has one row for each variant.

    Example:
        >>> result = rfireplay.compare("storm", "trial", chains=["chime-2021-03", "fix.yaml"], inject="n=20")
        >>> result.table[["variant", "false_positives", "recovery"]]
    """
    options = options_among(locals())
    out = arguments.path("out", out)
    min_snr = as_min_snr(min_snr)
    check_min_snr(options, min_snr)
    variants = make_variants(out, variant_chains(chains, settings, vary, mask_file, mask), options)
    comparison = compare_variants(replay(inputs, variants, options), min_snr)
    comparison.write_tables(out)
    return comparison


def check_min_snr(options: Options, min_snr: float) -> None:
    """Refuse before the replay what `compare_runs` would refuse after it."""
    search = search_of(options)
    if search and search.threshold > min_snr:
        raise InputError(
            f"--min-snr {min_snr:g}: the search keeps no events below {search.threshold:g}; lower --threshold"
        )


def compare_runs(
    runs: Sequence[Run | str | Path], *, min_snr: float = THRESHOLD, bursts: pd.DataFrame | None = None
) -> Comparison:
    """Compare finished runs of the same data with the first of them. Nothing is written.

    Only the time that every run really read is compared. A warning names what that leaves out, and
    anything but the chain that differs between the runs.

    Args:
        runs: two or more runs, or their folders.
        min_snr: the S/N from which events count.
        bursts: those known to be in the data, such as `read_truth(folder).table()`. They stand in for
            injections.

    Returns:
        The comparison. Its `table` has one row for each run.

    Example:
        >>> rfireplay.compare_runs(["storm-run", "hotfix-run"]).table["false_positives"]
    """
    opened = [as_run(run) for run in arguments.listed(runs)]
    if bursts is not None and not {"beam", "time_s", "dm", "snr"} <= set(getattr(bursts, "columns", ())):
        raise InputError("bursts: give a table with beam, time_s, dm and snr, as read_truth(...).table() is")
    comparison = compare_variants(opened, as_min_snr(min_snr), bursts)
    for sentence in differences.same_chains({name: run.chain for name, run in comparison.runs.items()}):
        log.warning(sentence)
    return comparison


def compare_variants(runs: Sequence[Run], min_snr: float, bursts: pd.DataFrame | None = None) -> Comparison:
    """`compare_runs`, but with no warning of equal chains, which `make_variants` gives before the replay."""
    _check_comparable(runs, min_snr)
    names = [run.chain.name for run in runs]
    if len(set(names)) < len(names):
        names = distinct(printable(run.path.resolve().name) for run in runs)
    named = dict(zip(names, runs, strict=True))
    shared = differences.shared_beams(named)
    caveats = differences.caveats(named, shared, min_snr)
    for caveat in caveats:
        log.warning(caveat)
    caveats += differences.same_chains({name: run.chain for name, run in named.items()})

    masks = {
        name: {
            beam.baseline.label: differences.mask_difference(beam.baseline, beam.beams[name], beam.spans)
            for beam in shared
        }
        for name in names[1:]
    }
    changes = {name: _event_changes(shared, name, min_snr) for name in names[1:]}
    events = pd.concat([table.assign(variant=name) for name, table in changes.items()], ignore_index=True)
    events = events[["variant", "status", *events.columns.drop(["variant", "status"])]]
    curves = {
        name: completeness(_fair_bursts(shared, recovery(run, min_snr, bursts)))
        for name, run in named.items()
        if run.search and (run.recipe.inject or bursts is not None)
    }
    table = pd.DataFrame(
        {"variant": name}
        | _mask_columns(shared, name, list(masks.get(name, {}).values()))
        | _event_columns(shared, name, changes.get(name), min_snr, bursts)
        | _recovery_columns(curves.get(name))
        | _cost_columns(run)
        for name, run in named.items()
    )
    table["unbeaten"] = unbeaten(table["false_positives_per_hour"].to_numpy(), table["recovery"].to_numpy())
    tidy = pd.concat(curves, names=["variant"]).reset_index(0).reset_index(drop=True) if curves else None
    return Comparison(named, min_snr, table, events, tidy, masks, _seconds(shared), tuple(caveats))


def unbeaten(false_rates: np.ndarray, recoveries: np.ndarray) -> np.ndarray:
    """Which variants are on the Pareto front: no other is as good in both measures and better in one."""
    fewer = false_rates[:, None] - false_rates
    more = recoveries - recoveries[:, None]
    beaten = ((fewer >= 0) & (more >= 0) & (fewer + more > 0)).any(axis=1)
    return ~beaten & np.isfinite(false_rates + recoveries)


def _check_comparable(runs: Sequence[Run], min_snr: float) -> None:
    if len(runs) < 2:
        raise InputError(
            f"{runs[0].path if runs else 'runs'}: there is nothing to compare with; give two runs"
        )
    for run in runs:
        if not run.finished:
            raise InputError(f"{run.path}: the run is {run.state}; repeat its command to finish it")
        if run.search and run.search.threshold > min_snr:
            raise InputError(
                f"{run.path}: has no events below S/N {run.search.threshold:g}; raise --min-snr to that"
            )


def _seconds(shared: Sequence[SharedBeam]) -> float:
    return sum(beam.seconds for beam in shared)


def _event_changes(shared: Sequence[SharedBeam], name: str, min_snr: float) -> pd.DataFrame:
    tables = [
        differences.event_changes(beam.baseline.events, beam.beams[name].events, beam.baseline.axes, min_snr)
        for beam in shared
    ]
    # A run with no search has not lost the events of one that has.
    searched = bool(shared[0].baseline.run.search and shared[0].beams[name].run.search)
    return pd.concat(
        [table[beam.is_fair(table) & searched] for beam, table in zip(shared, tables, strict=True)]
    )


def _fair_bursts(shared: Sequence[SharedBeam], recovered: pd.DataFrame) -> pd.DataFrame:
    fair = np.zeros(len(recovered), bool)
    for beam in shared:
        same = recovered["beam"] == beam.baseline.number
        same &= recovered.get("acquisition", 0) == beam.baseline.acquisition
        fair |= same.to_numpy() & beam.is_fair(recovered)
    return recovered[fair]


def _kept(beam: BeamRun, spans: list[Span]) -> int:
    """How many samples of all channels were kept within `spans`."""
    if spans == beam.spans:
        return sum(segment.kept for segment in beam.segments)
    pieces = beam.mask_pieces(spans[0][0], spans[-1][1]) if spans else ()
    parts = (piece.cut(*span) for piece in pieces for span in within(spans, piece.start, piece.stop))
    return sum(int(part.kept_by_word().sum()) for part in parts)


def _mask_columns(shared: Sequence[SharedBeam], name: str, masks: Sequence[MaskDifference]) -> dict[str, Any]:
    masked_s = 0.0
    for beam in shared:
        own = beam.beams[name]
        masked_s += beam.seconds - _kept(own, beam.spans) / own.axes.nfreq * own.axes.dt_s
    changed = sum((d.by_channel.mean(axis=1) * d.samples for d in masks if d.samples), np.zeros(2))
    more, less = changed / max(1, sum(d.samples for d in masks))
    return {"masked_fraction": masked_s / _seconds(shared), "newly_masked": more, "newly_kept": less}


def _event_columns(
    shared: Sequence[SharedBeam],
    name: str,
    changes: pd.DataFrame | None,
    min_snr: float,
    bursts: pd.DataFrame | None,
) -> dict[str, Any]:
    count = false = sky = 0
    for beam in shared:
        own = beam.beams[name]
        events = own.events[beam.is_fair(own.events) & (own.events["snr"] >= min_snr)]
        suspects = events[is_false_positive(events)]
        if bursts is not None:
            suspects = suspects[match_events(suspects, bursts[bursts["beam"] == own.number], own.axes) < 0]
        count += len(events)
        false += len(suspects)
        sky += int(is_sky(events).sum())
    statuses = {"kept": count} if changes is None else changes["status"].value_counts().to_dict()
    columns = {
        "events": count,
        **{f"events_{status}": statuses.get(status, 0) for status in STATUSES},
        "events_faded": 0 if changes is None else int((changes["snr"] < min_snr).sum()),
        "sky_events": sky,
        "false_positives": false,
        "false_positives_per_hour": false * 3600 / _seconds(shared),
    }
    return columns if shared[0].beams[name].run.search else dict.fromkeys(columns, np.nan)


def _recovery_columns(curve: pd.DataFrame | None) -> dict[str, Any]:
    names = {
        "injected": "injected",
        "recovered": "found",
        "recovery": "completeness",
        "recovery_low": "completeness_low",
        "recovery_high": "completeness_high",
        "snr_ratio": "snr_ratio",
    }
    return {name: np.nan if curve is None else curve[source].iloc[0] for name, source in names.items()}


def _cost_columns(run: Run) -> dict[str, float]:
    seconds = sum(beam.seconds for beam in run.beams.values())
    return {"cpu_s": run.cpu_seconds, "cpu_per_data_s": run.cpu_seconds / seconds}
