"""What traced events say: which look like the sky, and which frequencies supply the others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rfireplay.array_types import Doubles
from rfireplay.samples import Axes
from rfireplay.sky import RFI
from rfireplay.studies.diagnosis.scales import inside
from rfireplay.studies.diagnosis.tracing import Traces, significance

Chosen = NDArray[np.bool_]

# Of the S/N that counts. A trace is within about 30% of the search's own S/N, so an event must fall this
# far to have gone.
GONE = 0.7

# These three tell a burst from RFI for events that no label settles.
SKY_BAND = 0.04  # of the band: 16 MHz at CHIME, under its narrowest bursts and over a television station
SKY_WIDTHS = 6  # of sweep across that part of the band; with fewer, an undispersed blip fits as well
SKY_QUIET = 1.6  # sigma of scatter in the controls, which 16 controls of pure noise seldom reach

# Subbands are scored in sigma over all events.
CAP = 4.0  # the most that one event gives, so that a single bright one cannot make a range
WARM = 3.0  # a range grows over subbands above this. Noise passes it in about one of 1024
HOT = 4.5  # a whole range must pass this, which noise does in one diagnosis of 300
RESTLESS = 1.6  # a range also grows over subbands whose controls scatter this much, as SKY_QUIET
GAP = 2  # subbands between two parts of one range: the guard band of neighbouring transmitters

STEADY = 0.5  # a range that is active over this share of a storm is not one that the culprit moved through
SMALL = 0.03  # of the band. Masking it costs bursts about 1.5% of their S/N, so it need not be steady
WIDE = 0.1  # of the band, or 5% of the S/N. Wider ranges are tried too, but only against more clippers
MOST = 0.8  # of the events or of their S/N. It leaves room for the tenth that is untraceable or by chance

RANGE_COLUMNS = "low_mhz high_mhz snr_share events first_s last_s band_fraction fixed"


def gone(before: Traces, after: Traces, min_snr: float) -> Chosen:
    """The events that a change removes. A trace may start below `min_snr`, as it is not the search."""
    return after.snr < GONE * np.minimum(before.snr, min_snr)


def from_the_sky(traces: Traces, axes: Axes) -> Chosen:
    """Events whose signal follows the dispersion law over a fair part of the band, in quiet data.

    This is for runs from before there were labels, and for `unsure` events. A label of `rfi` stands.
    """
    nbands = traces.sums.shape[2]
    cuts = np.unique(np.linspace(0, nbands, 129).astype(int))
    delay = axes.time_to_edge_s(1, traces.edges_mhz[cuts])
    verdicts = []
    for sums, variances, event in zip(
        traces.sums, traces.variances, traces.events.to_dict("records"), strict=True
    ):
        signal, noise = (
            np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))[:, cuts] for values in (sums, variances)
        )
        every_part = significance(signal[0] - signal[0, :, None], noise[0] - noise[0, :, None])
        top, bottom = np.unravel_index(np.argmax(every_part), every_part.shape)
        snr, *controls = significance(signal[:, bottom] - signal[:, top], noise[:, bottom] - noise[:, top])
        verdicts.append(
            cuts[bottom] - cuts[top] >= SKY_BAND * nbands
            and event["dm"] * (delay[top] - delay[bottom]) >= SKY_WIDTHS * event["width_s"]
            # The detrenders leave ripples beside a bright burst.
            and np.median(np.abs(controls)) / 0.6745 < SKY_QUIET + 0.02 * snr
        )
    return np.array(verdicts, bool) & (traces.events["label"] != RFI).to_numpy(bool)


def rank_ranges(traces: Traces, axes: Axes, min_snr: float) -> pd.DataFrame:
    """The ranges that supply the events, by their share of the S/N.

    `events` counts those to which a range gives the most, and `first_s` and `last_s` are when the first and
    the last of them passed through it, on the clock of `run_time_s`.
    """
    ranges = list(_hot_ranges(traces))
    if not ranges:
        return pd.DataFrame(columns=RANGE_COLUMNS.split())
    events, edges, on_sweep = traces.events, traces.edges_mhz, traces.sums[:, 0]
    shares = np.array([on_sweep[:, bands].sum(axis=1) / on_sweep.sum(axis=1) for bands in ranges])
    owner = np.where(shares.max(axis=0) > 1 - GONE, shares.argmax(axis=0), -1)
    delay = axes.time_to_edge_s(1, np.array([edges[bands].mean() for bands in ranges]))
    passed_s = events["run_time_s"].to_numpy() - events["dm"].to_numpy() * delay[owner]
    rows = []
    for i in np.flatnonzero(np.bincount(owner + 1, minlength=len(ranges) + 1)[1:] >= 2):
        bands, own = ranges[i], owner == i
        low, high = inside(edges[bands.stop], edges[bands.start], axes.channel_mhz)
        when, width = passed_s[own], (bands.stop - bands.start) / (len(edges) - 1)
        steady = any(
            _steady(passed_s[storm & own], passed_s[storm & (owner >= 0)]) for storm in _by_storm(events)
        )
        alone = np.median(shares[i, own]) >= MOST
        rows.append((low, high, shares[i].mean(), own.sum(), when.min(), when.max(), width, steady, alone))
    table = pd.DataFrame(rows, columns=[*RANGE_COLUMNS.split()[:-1], "steady", "alone"])
    table = table.sort_values("snr_share", ascending=False, ignore_index=True)
    return table.assign(fixed=_fixed(table, traces, min_snr))[RANGE_COLUMNS.split()]


def _fixed(table: pd.DataFrame, traces: Traces, min_snr: float) -> Chosen:
    """Steady or cheap ranges that together end the storm, or else steady ones that cause events alone."""
    steady, alone = table[["steady", "alone"]].to_numpy(bool).T
    widths = table["band_fraction"].to_numpy(float)
    together = steady | (widths.cumsum() <= SMALL)
    ended = gone(traces, traces.without(bands_in(table[together], traces)), min_snr).mean() >= MOST
    # Enough of any wide, faint RFI can be masked to bring it under `min_snr`, but that is no cure.
    worth_it = widths[together].sum() <= SMALL or table["snr_share"][together].sum() >= MOST
    chosen = together if ended and worth_it else steady & alone
    return chosen & ((widths * chosen).cumsum() <= WIDE)


def bands_in(ranges: pd.DataFrame, traces: Traces) -> Chosen:
    low, high = (ranges[name].to_numpy(float)[:, None] for name in ("low_mhz", "high_mhz"))
    return np.logical_or.reduce((traces.edges_mhz[:-1] > low) & (traces.edges_mhz[1:] < high))


def _hot_ranges(traces: Traces) -> Iterator[slice]:
    z, seen = significance(traces.sums, traces.variances), traces.variances > 0
    counts = np.maximum(seen[:, 0].sum(axis=0), 1)
    own = z[:, 0].clip(-CAP, CAP)
    # Events are the luckiest of many trials, which raises every band a little.
    score = (own.sum(axis=0) - counts * np.median(own[seen[:, 0]])) / np.sqrt(counts)
    trials = seen[:, 1:].sum(axis=(0, 1)) + 8  # so that a band with few cannot be restless by chance
    unrest = np.sqrt((z[:, 1:].clip(-CAP, CAP) ** 2).sum(axis=(0, 1)) / trials)
    live = np.flatnonzero(seen.any(axis=(0, 1)))  # what is masked already does not part a range
    warm = np.flatnonzero((score[live] > WARM) | (unrest[live] > RESTLESS))
    for run in np.split(warm, np.flatnonzero(np.diff(warm) > GAP + 1) + 1):
        if score[live[run]].sum() > HOT * np.sqrt(len(run)):
            yield slice(live[run[0]], live[run[-1]] + 1)


def _by_storm(events: pd.DataFrame) -> Iterator[Chosen]:
    return (events["storm"].to_numpy() == storm for storm in events["storm"].unique())


def _steady(own_s: Doubles, all_s: Doubles) -> bool:
    return len(own_s) >= 3 and bool(np.ptp(own_s) >= STEADY * np.ptp(all_s))
