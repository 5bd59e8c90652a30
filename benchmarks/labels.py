"""How often are bursts labelled `rfi`, and how often are the events of a storm?

Each case is a minute or so of one kind of interference, with bursts of many kinds in it. Some are made here,
and the rest are the simulator's storms. The exit status is 1 if either rate misses its goal over all cases.
"""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import click
import numpy as np
import pandas as pd

import rfireplay
from rfireplay.bursts import Burst, associate, burst_table
from rfireplay.samples import Axes
from rfireplay.simulate.presets import ORDINARY

MOST_BURSTS_LOST, LEAST_STORM_CAUGHT, COUNTED_SNR = 0.02, 0.9, 10
CHIME = Axes(1024, 400, 800, 983.04e-6)
L_BAND = Axes(256, 1220, 1520, 256e-6)
SLOW = Axes(128, 300, 500, 0.008)
KINDS = "plain", "band-limited", "scattered", "wide", "low-DM", "very bright", "repeater"
SKY = (*KINDS, "like Catalog 1", "pulsar")
SIMULATED = "roaming", "ducting", "cellular", "radar", "gain_steps"

Generator = np.random.Generator
Interference = Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]  # of place in the band and time


def wander(rng: Generator, rows: int, t: np.ndarray, lasting_s: float) -> np.ndarray:
    """Series of variance 1 that change in about `lasting_s`."""
    knots = np.arange(t[0], t[-1] + lasting_s, lasting_s)
    return np.array([np.interp(t, knots, rng.normal(0, 1.2, len(knots))) for _ in range(rows)], np.float32)


def harmonics(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A switching power supply: lines across the band, which flare together."""
    return np.outer((x * 23 + rng.random()) % 1 < 0.12, np.maximum(wander(rng, 1, t, 0.05), 0))


def satellite(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A wide downlink that twinkles, and drifts through a third of the band."""
    centre = rng.uniform(0.1, 0.5) + (t - t[0]) / np.ptp(t) / 3
    return (np.abs(x[:, None] - centre) < 0.04) * wander(rng, 1, t, 0.03)


def time_slots(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Four networks, each of which fills a third of its 25 ms slots."""
    bands = np.abs(x[:, None] - rng.uniform(0.05, 0.95, 4)) < 0.025
    slots = (t / 0.025).astype(int)
    return bands.astype(np.float32) @ (rng.random((4, slots[-1] + 1)) < 1 / 3)[:, slots].astype(np.float32)


def breathing(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A bandpass whose shape changes several times a second."""
    modes = np.cos(np.pi * x[:, None] * rng.integers(10, 40, 6) + rng.uniform(0, 6, 6))
    return modes.astype(np.float32) @ wander(rng, 6, t, 0.15)


def sounder(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A transmitter that sweeps up and down a sixth of the band at a changing rate."""
    phase = np.cumsum(np.exp(0.4 * wander(rng, 1, t, 3)[0])) * (t[1] - t[0]) / 1.4
    centre = rng.uniform(0.1, 0.6) + np.abs(phase % 1 - 0.5) / 3
    return (np.abs(x[:, None] - centre) < 0.004).astype(np.float32)


def arcing(rng: Generator, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Undispersed flashes from a power line, each with a ragged spectrum of its own."""
    added = np.zeros((len(x), len(t)), np.float32)
    for first in rng.integers(len(t), size=round(1.5 * np.ptp(t))):
        length = int(rng.integers(2, 60))
        added[:, first : first + length] += (
            np.maximum(wander(rng, 1, x, rng.uniform(0.02, 0.2)), 0).T / length**0.5
        )
    return added


@dataclass(frozen=True)
class Case:
    axes: Axes
    seconds: float
    chain: str
    search: str
    interference: Interference | None = None
    level: float = 0.0  # in units of one sample's noise
    settings: tuple[str, ...] = ()


# The first kinds are just faint enough to leak through the chain. The clippers catch the others at any level
# that matters, so those are replayed without clippers.
LEAKING = {time_slots: 1.0, breathing: 0.11, sounder: 1.3}
UNCLIPPED = {harmonics: 1.6, satellite: 1.5, arcing: 8.0}
CASES = {
    f"{kind.__name__}, {search}": Case(
        CHIME, 64, "chime-2021-03", search, kind, level, ("rounds=0",) * (kind in UNCLIPPED)
    )
    for kind, level in (LEAKING | UNCLIPPED).items()
    for search in ("default", "chime-l1")
} | {
    "calm, chime-l1": Case(CHIME, 64, "chime-2021-03", "chime-l1"),
    "calm, burst-safe": Case(CHIME, 64, "burst-safe", "default"),
    "calm, 1.4 GHz": Case(L_BAND, 24, "generic", "default"),
    "arcing, 1.4 GHz": Case(L_BAND, 24, "none", "default", arcing, 3.0),
    "breathing, 1.4 GHz": Case(L_BAND, 24, "none", "default", breathing, 0.25),
    "breathing, 8 ms": Case(SLOW, 400, "none", "default", breathing, 0.5),
    "sounder, 8 ms": Case(SLOW, 400, "generic", "default", sounder, 2.0),
}


def draw_bursts(rng: Generator, case: Case) -> dict[Burst, str]:
    """Twenty bursts, with their kinds. The repeater keeps its DM and its part of the band."""
    axes, bursts = case.axes, {}
    span = axes.freq_hi_mhz - axes.freq_lo_mhz

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def band() -> dict[str, float]:
        width = rng.uniform(0.15, 0.5) * span
        low = axes.freq_lo_mhz + rng.uniform(0, span - width)
        return {"freq_lo_mhz": low, "freq_hi_mhz": low + width}

    repeater = band() | {"dm": between(100, 300)}
    for number in range(20):
        time_s = (number + 1 + rng.uniform(0, 0.6)) * case.seconds / 21.5
        burst = Burst(time_s, between(80, 600), between(1, 12) * axes.dt_s, between(13, 50))
        changes: dict[str, Any] = {
            "plain": {},
            "band-limited": band(),
            "scattered": {"scattering_s": between(5, 50) * axes.dt_s * (axes.freq_lo_mhz / 1000) ** 4},
            "wide": {"width_s": min(between(30, 100) * axes.dt_s, 0.1), "snr": between(30, 80)},
            "low-DM": {"dm": between(8, 50) * max(0.1 * 0.0195 / axes.sweep_s(1), 1), "snr": between(20, 60)},
            "very bright": {"snr": between(200, 5000)},
            "repeater": repeater,
        }
        kind = KINDS[rng.integers(len(KINDS))]
        bursts[replace(burst, **changes[kind])] = kind
    return bursts


def add_burst(array: np.ndarray, axes: Axes, burst: Burst) -> None:
    """A boxcar in each channel, smeared by the channel's width and followed by its scattering tail."""
    freqs = axes.centres_mhz()
    arrivals = (burst.time_s - axes.time_to_edge_s(burst.dm, freqs)) / axes.dt_s
    widths = np.hypot(burst.width_s, np.diff(axes.time_to_edge_s(burst.dm, axes.edges_mhz()))) / axes.dt_s
    tails = np.maximum(burst.tail_s(freqs) / axes.dt_s, 1e-3)
    samples = np.floor(arrivals - widths / 2)[:, None] + np.arange(int((widths + 8 * tails).max()) + 3)

    def integral(after: np.ndarray) -> np.ndarray:
        after = np.maximum(after, 0)
        return after + tails[:, None] * np.expm1(-after / tails[:, None])

    since, half = samples - arrivals[:, None], widths[:, None] / 2
    shape = (
        np.diff(integral(since + half) - integral(since - half)) * (burst.spectrum(freqs) / widths)[:, None]
    )
    rows, columns = np.nonzero((samples[:, :-1] >= 0) & (samples[:, :-1] < array.shape[1]))
    array[rows, samples[rows, columns].astype(int)] += (
        burst.snr * shape[rows, columns] / np.linalg.norm(shape)
    )


def labelled_events(case: Case, seed: int, number: int) -> pd.DataFrame:
    """The events at S/N 10 or more, with the `kind` of their burst, or "storm"."""
    rng, axes = np.random.default_rng([seed, number]), case.axes
    array = rng.standard_normal((axes.nfreq, round(case.seconds / axes.dt_s)), np.float32)
    if case.interference:
        onset = array.shape[1] // 8
        times = np.arange(onset, array.shape[1]) * axes.dt_s
        array[:, onset:] += case.level * case.interference(rng, np.linspace(0, 1, axes.nfreq), times)
    bursts = draw_bursts(rng, case)
    for burst in bursts:
        add_burst(array, axes, burst)
    options: dict[str, Any] = {
        "chain": case.chain,
        "settings": case.settings,
        "search": case.search,
        "dm_max": 2000 if case.search == "default" else None,
    }
    gains = np.linspace(1.2, 0.8, axes.nfreq) * (1 + 0.1 * np.sin(np.linspace(0, 80, axes.nfreq)))
    array = (array + 30) * gains[:, None].astype(np.float32)
    events = rfireplay.search_array(array, axes.centres_mhz(), axes.dt_s, **options)
    owner, detection = associate(events, burst_table(bursts), axes)
    kinds = np.where(detection, np.array([*bursts.values()])[owner], "storm")
    # With no interference, any other event is an echo of a burst.
    return events.assign(kind=kinds)[(events["snr"] >= COUNTED_SNR) & (detection | bool(case.interference))]


def simulated_events(storm: str, seed: int) -> pd.DataFrame:
    """The same for one of the simulator's storms, with a pulsar and with bursts like those of Catalog 1."""
    with tempfile.TemporaryDirectory() as folder:
        scene: dict[str, Any] = {"seed": seed, "ingredients": (*ORDINARY, storm, "pulsar"), "bursts": None}
        truth = rfireplay.simulate_acquisition(f"{folder}/data", storm, **scene)
        inject = f"chime,n=16,seed={seed}{SIMULATED.index(storm)},snr=15:80"
        run = rfireplay.run(
            truth.path, f"{folder}/run", search="chime-l1", inject=inject, waterfall="none", workers=1
        )
        events, injected = run.events, run.injections
    assert injected is not None
    pulses = burst_table(truth.scene.pulsar_pulses())
    owner, detection = associate(events, pd.concat([injected, pulses]), truth.scene.axes)
    kinds = np.where(detection, np.where(owner < len(injected), "like Catalog 1", "pulsar"), "storm")
    return events.assign(kind=kinds)[events["snr"] >= COUNTED_SNR]


def counts(events: pd.DataFrame) -> str:
    storm, bursts = events[events["kind"] == "storm"], events[events["kind"].isin(SKY)]
    labels = bursts["label"].value_counts()
    lost, unsure, caught = labels.get("rfi", 0), labels.get("unsure", 0), (storm["label"] == "rfi").sum()
    return f"{len(bursts)} | {lost} | {unsure} | {len(storm)} | {caught} |"


@click.command()
@click.argument("names", nargs=-1)
@click.option("--seed", default=1, show_default=True)
@click.option("--wrong", is_flag=True, help="List the events whose label is wrong.")
def main(names: tuple[str, ...], seed: int, wrong: bool) -> None:
    """NAMES are parts of the names of cases. All are run by default."""
    found = []
    print("| Case | Bursts | of them `rfi` | `unsure` | Storm events | of them `rfi` |\n|---|" + "---:|" * 5)
    for number, (name, case) in enumerate(CASES.items()):
        if not names or any(part in name for part in names):
            found.append(labelled_events(case, seed, number).assign(case=name))
            print(f"| {name} | {counts(found[-1])}", flush=True)
    for storm_name in SIMULATED:
        name = f"simulated {storm_name}, chime-l1"
        if not names or any(part in name for part in names):
            found.append(simulated_events(storm_name, seed).assign(case=name))
            print(f"| {name} | {counts(found[-1])}", flush=True)
    events = pd.concat(found)
    print(f"| All | {counts(events)}")
    bursts, storm = events[events["kind"].isin(SKY)], events[events["kind"] == "storm"]
    print("\n", pd.crosstab(bursts["kind"], bursts["label"]).to_string(), sep="")
    if wrong:
        mistakes = pd.concat([bursts[bursts["label"] == "rfi"], storm[storm["label"] != "rfi"]])
        print(mistakes[["case", "kind", "time_s", "dm", "snr", "width_s", "label", "reason"]].to_string())
    bursts = bursts[bursts["kind"] != "pulsar"]  # their many pulses would flatter the rate
    lost, caught = (bursts["label"] == "rfi").mean(), (storm["label"] == "rfi").mean()
    print(f"\nLabelled rfi: {lost:.1%} of the bursts and {caught:.1%} of the storm events.")
    sys.exit(bool(lost > MOST_BURSTS_LOST or caught < LEAST_STORM_CAUGHT))


if __name__ == "__main__":
    main()
